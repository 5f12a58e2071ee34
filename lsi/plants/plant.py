"""The base class of all plants."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lsi.algebra.blocks import as_block, as_state_matrix, counted, size_of
from lsi.algebra.offsets import Offset
from lsi.algebra.spatial_tf import SpatialTF
from lsi.lattices import export
from lsi.plants.circulant import blocks_of_ring
from lsi.sampling import as_sampling_time

if TYPE_CHECKING:
    import control

BLOCKS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")


class LTSIPlant:
    """A linear, time- and space-invariant plant on the lattice.

    Its equations are::

        x+   = A  x + B1  w + B2  u
        zeta = C1 x + D11 w + D12 u
        y    = C2 x + D21 w + D22 u

    A subclass works out the blocks from its physical parameters and passes them to this
    constructor; there is nothing to override. From then on, no attribute can be changed.

    Parameters
    ----------
    A, B1, B2, C1, C2 : array_like, mapping or SpatialTF
        Each block is a matrix (on-site only), ``{offset: matrix}``, or a static `SpatialTF`.
        Nested lists may hold `SpatialTF` entries. The plant keeps copies, as `SpatialTF`.
    D12, D21, D11, D22 : array_like, mapping or SpatialTF, optional
        Zero if left out.
    dt : float
        The sampling time. It only labels time: costs are sums over steps. None and True mean
        that it is unspecified, and fits any; `dt` is then True, which counts as 1.

    See Also
    --------
    standard_channels : All blocks from A, B2 and C2 alone.

    Examples
    --------
    >>> class Beads(lsi.LTSIPlant):
    ...     def __init__(self, spring):
    ...         pull = spring * (lsi.shift(1) - 2 + lsi.shift(-1))
    ...         super().__init__(**lsi.standard_channels([[1, 1], [pull, 1]], [0, 1], [1, 0]))
    >>> Beads(0.1)
    <Beads on Z^1: 2 states, 1 input and 1 measurement per site, extent 1, dt=1>
    """

    A: SpatialTF
    B1: SpatialTF
    B2: SpatialTF
    C1: SpatialTF
    C2: SpatialTF
    D11: SpatialTF
    D12: SpatialTF
    D21: SpatialTF
    D22: SpatialTF
    dt: float

    def __init__(
        self,
        A: Any,
        B1: Any,
        B2: Any,
        C1: Any,
        C2: Any,
        D12: Any = None,
        D21: Any = None,
        D11: Any = None,
        D22: Any = None,
        dt: float | None = 1.0,
    ) -> None:
        A, x = as_state_matrix(A)
        B1, B2 = as_block(B1, "B1", rows=x), as_block(B2, "B2", rows=x)
        C1, C2 = as_block(C1, "C1", columns=x), as_block(C2, "C2", columns=x)
        blocks = {"A": A, "B1": B1, "B2": B2, "C1": C1, "C2": C2}
        for name, block in blocks.items():
            if 0 in block.shape:
                raise ValueError(f"{name} is empty; every signal needs at least one entry per site")
        w, u = size_of("B1", B1.shape[1], "column"), size_of("B2", B2.shape[1], "column")
        zeta, y = size_of("C1", C1.shape[0], "row"), size_of("C2", C2.shape[0], "row")
        blocks |= {"D11": as_block(D11, "D11", zeta, w), "D12": as_block(D12, "D12", zeta, u)}
        blocks |= {"D21": as_block(D21, "D21", y, w), "D22": as_block(D22, "D22", y, u)}
        self.__dict__.update(blocks, dt=as_sampling_time(dt) or True)
        for name, block in blocks.items():
            if block.dimension not in (0, self.dimension):
                raise ValueError(
                    f"offsets of mixed dimension: those of {name} have {block.dimension} entries, "
                    f"but another block's have {self.dimension}; give one int per lattice axis"
                )

    def __setattr__(self, name: str, value: object) -> None:
        built = all(key in self.__dict__ for key in BLOCKS)
        # A subclass may well store its dt after passing it on.
        if built and name in self.__dict__ and not (name == "dt" and (value or True) == self.dt):
            raise AttributeError(f"a plant is immutable; build a new one to change {name}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a plant is immutable; cannot delete {name}")

    @property
    def blocks(self) -> dict[str, SpatialTF]:
        """All nine blocks by name, fit for ``LTSIPlant(**blocks)``."""
        return {name: getattr(self, name) for name in BLOCKS}

    @property
    def dimension(self) -> int:
        """The number of lattice axes; 1 if no block names an offset."""
        return max(1, *(block.dimension for block in self.blocks.values()))

    @property
    def extent(self) -> int:
        """The largest extent of a block."""
        return max(block.extent for block in self.blocks.values())

    @property
    def nstates(self) -> int:
        """The size of x per site."""
        return self.A.shape[0]

    @property
    def ninputs(self) -> int:
        """The size of u per site."""
        return self.B2.shape[1]

    @property
    def nmeasurements(self) -> int:
        """The size of y per site."""
        return self.C2.shape[0]

    @property
    def ndisturbances(self) -> int:
        """The size of w per site."""
        return self.B1.shape[1]

    @property
    def nregulated(self) -> int:
        """The size of zeta per site."""
        return self.C1.shape[0]

    def to_control(
        self, sites: Offset | None = None, *, theta: Any = None, state_feedback: bool = False
    ) -> "control.StateSpace":
        """The python-control system from [w; u] to [zeta; y].

        Parameters
        ----------
        sites : int or tuple of int
            The size of a ring or torus. Each signal is stacked site by site, and all of w comes
            before all of u, so that ``lft`` closes the loop with a controller.
        theta : float or array_like
            In place of `sites`: one spatial frequency, at which the plant must be real.
        state_feedback : bool
            Whether the last outputs are x in place of y, for a controller that reads the state.
        """
        seen, label = (measuring_state(self), "x") if state_feedback else (self, "y")
        return export.to_control(
            self.A,
            {"w": self.B1, "u": self.B2},
            {"zeta": self.C1, label: seen.C2},
            [[self.D11, self.D12], [seen.D21, seen.D22]],
            state="x",
            dt=self.dt,
            dimension=max(block.dimension for block in self.blocks.values()),
            sites=sites,
            theta=theta,
        )

    @staticmethod
    def from_control(
        system: "control.StateSpace", sites: Offset, *, ninputs: int = 1, nmeasurements: int = 1
    ) -> "LTSIPlant":
        """The plant whose ring is `system`: the inverse of `to_control`.

        Parameters
        ----------
        system : control.StateSpace
            A circulant system from [w; u] to [zeta; y], each stacked site by site.
        sites : int or tuple of int
            The size of its ring or torus, more than twice the reach of its coupling.
        ninputs, nmeasurements : int
            The sizes of u and y per site.
        """
        return LTSIPlant(**blocks_of_ring(system, sites, ninputs, nmeasurements))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} on Z^{self.dimension}: {counted(self.nstates, 'state')}, "
            f"{counted(self.ninputs, 'input')} and {counted(self.nmeasurements, 'measurement')} "
            f"per site, extent {self.extent}, dt={self.dt is True or format(self.dt, 'g')}>"
        )


def measuring_state(plant: LTSIPlant) -> LTSIPlant:
    """The plant with ``y = x``."""
    sensors = {"C2": np.eye(plant.nstates), "D21": None, "D22": None}
    return LTSIPlant(**(plant.blocks | sensors), dt=plant.dt)
