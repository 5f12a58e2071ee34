"""The base class of all plants."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi._base.arguments import as_sampling_time
from lsi._base.names import Names
from lsi._base.reporting import waiting_clock
from lsi.plants import integral_action, variants
from lsi.plants import variants as cells
from lsi.plants import variants as delays
from lsi.plants import variants as weights
from lsi.plants.conversion import blocks_of_ring, discretize, realize_plant
from lsi.plants.parts import SIGNALS, Notes, Parts, as_parts
from lsi.spatial import folding as export
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.offsets import Offset
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import counted

if TYPE_CHECKING:
    import control


BLOCKS = tuple(SIGNALS)


class LTSIPlant:
    """A linear, time- and space-invariant plant on the lattice.

    Its equations are::

        x+   = A  x + B1  w + B2  u
        zeta = C1 x + D11 w + D12 u
        y    = C2 x + D21 w + D22 u

    A subclass works out the blocks from its physical parameters and passes them to this
    constructor; there is nothing to override. It may also build a plant by `from_continuous`,
    `delayed` and their kin, and pass that alone. From then on, no attribute can be changed.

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
    names : mapping, optional
        For any of "x", "w", "u", "zeta" and "y", one name per entry. A name then serves wherever
        that entry's index does, and appears in exports, plots and errors.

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

    _notes = Notes()

    def __init__(
        self,
        A: Any,
        B1: Any = None,
        B2: Any = None,
        C1: Any = None,
        C2: Any = None,
        D12: Any = None,
        D21: Any = None,
        D11: Any = None,
        D22: Any = None,
        dt: float | None = 1.0,
        *,
        names: Mapping[str, Sequence[str] | str] | None = None,
    ) -> None:
        others = [B1, B2, C1, C2, D11, D12, D21, D22]
        if isinstance(A, Parts):
            parts = A
        elif not isinstance(A, LTSIPlant):
            parts = as_parts([A, *others], dt, names)
        elif dt not in (1.0, A.dt) or any(value is not None for value in [*others, names]):
            raise TypeError("a whole plant is passed alone; to change it, use its method replace")
        else:
            parts = parts_of(A)
        self.__dict__.update(parts.blocks, dt=parts.dt or True, _notes=parts.notes)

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

    # Plain properties would keep a subclass from using these two names for its own data.

    @cached_property
    def names(self) -> Mapping[str, tuple[str, ...]]:
        """The names of the entries, for each signal that has them."""
        return self._notes.names

    @cached_property
    def cut_error(self) -> float:
        """By how much, at most, cutting off far taps changed an entry; see `from_continuous`."""
        return self._notes.cut_error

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
        self,
        sites: Offset | None = None,
        *,
        boundary: Any = "periodic",
        theta: Any = None,
        state_feedback: bool = False,
    ) -> "control.StateSpace":
        """Return the python-control system from [w; u] to [zeta; y].

        Parameters
        ----------
        sites : int or tuple of int
            The size of the lattice. Each signal is stacked site by site, and all of w comes
            before all of u, so that ``lft`` closes the loop with a controller.
        boundary : str, or a sequence
            The ends, as for `Machine`.
        theta : float or array_like
            In place of `sites`: one spatial frequency, at which the plant must be real.
        state_feedback : bool
            Whether the last outputs are x in place of y, for a controller that reads the state.
        """
        seen, label = (measuring_state(self), "x") if state_feedback else (self, "y")
        dimension = max(block.dimension for block in self.blocks.values())
        return export.to_control(
            self.A,
            {"w": self.B1, "u": self.B2},
            {"zeta": self.C1, label: seen.C2},
            [[self.D11, self.D12], [seen.D21, seen.D22]],
            state="x",
            dt=self.dt,
            place=export.as_place(sites, boundary, theta, dimension),
            names=self._notes.names,
        )

    @staticmethod
    def from_control(
        system: "control.StateSpace", sites: Offset, *, ninputs: int = 1, nmeasurements: int = 1
    ) -> "LTSIPlant":
        """Find the plant whose ring is `system`, which undoes `to_control`.

        Parameters
        ----------
        system : control.StateSpace
            A circulant system from [w; u] to [zeta; y], each stacked site by site.
        sites : int or tuple of int
            The size of its ring or torus. Each coupling is taken to go the shorter way round; that
            between opposite sites goes half each way, with a warning, since the ring cannot tell.
        ninputs, nmeasurements : int
            The sizes of u and y per site.
        """
        return LTSIPlant(**blocks_of_ring(system, sites, ninputs, nmeasurements))

    @staticmethod
    @waiting_clock("from_continuous")
    def from_continuous(
        A: Any,
        B1: Any,
        B2: Any,
        C1: Any,
        C2: Any,
        D12: Any = None,
        D21: Any = None,
        D11: Any = None,
        D22: Any = None,
        *,
        dt: float,
        method: str = "zoh",
        tolerance: float = 1e-10,
        names: Mapping[str, Sequence[str] | str] | None = None,
    ) -> "LTSIPlant":
        """Sample the plant ``dx/dt = A x + B1 w + B2 u``, where w is white of unit intensity.

        B1, D11 and D21 are divided by ``sqrt(dt)``, so that the cost tends to the continuous H2
        norm as `dt` falls. A signal w(t) is therefore simulated as ``sqrt(dt) w(t)``.

        Parameters
        ----------
        A, B1, B2, C1, C2, D12, D21, D11, D22, names
            As for `LTSIPlant`, or from `standard_channels`.
        dt : float
            The sampling time.
        method : {"zoh", "euler", "on_site"}
            "zoh" is exact for held inputs on a lattice of equal sites; a `Machine` warns where it
            is not. It has far taps, and so is for `tune`. "euler" keeps the model's taps. "on_site"
            is exact within a site, and holds the neighbours' states like inputs.
        tolerance : float
            For "zoh": far taps are cut while no entry of ``A - I``, B1 or B2 changes by more than
            this share of the sum of its taps' moduli. The result states the change as
            `cut_error`. Values at theta = 0 are kept, so that a drift stays one.

        Warns
        -----
        UserWarning
            If the method makes a mode grow that does not grow in continuous time.

        Examples
        --------
        >>> heat = lsi.standard_channels(A=lsi.shift(1) - 2 + lsi.shift(-1), B2=1, C2=1)
        >>> lsi.LTSIPlant.from_continuous(**heat, dt=0.1, tolerance=1e-6)
        <LTSIPlant on Z^1: 1 state, ... extent 4, dt=0.1, cut error 8e-07>
        """
        model = as_parts([A, B1, B2, C1, C2, D11, D12, D21, D22], None, names)
        return LTSIPlant(discretize(model, dt, method, tolerance))

    @staticmethod
    @waiting_clock("from_transfer")
    def from_transfer(
        P: Any,
        ninputs: int = 1,
        nmeasurements: int = 1,
        *,
        dt: float | None = None,
        names: Mapping[str, Sequence[str] | str] | None = None,
    ) -> "LTSIPlant":
        """Return a plant with the fewest states that has the transfer function `P`.

        Parameters
        ----------
        P : SpatialTF, or nested lists of them
            A causal map from [w; u] to [zeta; y].
        ninputs, nmeasurements : int
            The sizes of u and y per site.
        dt : float, optional
            By default that of `P`, if it has one.
        names : mapping, optional
            As for `LTSIPlant`.

        Examples
        --------
        >>> G = (1 + 0.3 * lsi.shift(1)) / (lsi.z - 1.2)
        >>> lsi.LTSIPlant.from_transfer([[G, 0, G], [0, 0, 1], [G, 1, G]]).nstates
        1
        """
        return LTSIPlant(realize_plant(P, ninputs, nmeasurements, dt, names))

    def replace(self, **changes: Any) -> "LTSIPlant":
        """Return the plant with other blocks, or another `dt` or `names`, as for `LTSIPlant`.

        It keeps integral action, and the names of each signal that keeps its size. With integral
        action, the blocks are those of the plant without it.

        Examples
        --------
        >>> rod = lsi.plants.HeatRod(names={"x": "heat", "u": "heater", "y": "heat"})
        >>> rod.replace(C2=(1 + lsi.shift(1)) / 2).names["u"]
        ('heater',)
        """
        return LTSIPlant(variants.replace_blocks(parts_of(self), changes))

    def delayed(self, inputs: Any = 0, measurements: Any = 0) -> "LTSIPlant":
        """Return the plant with dead time on u, on y, or on both.

        The delay lines are its last states.

        The cost keeps weighing the commanded u: D12 is not delayed, nor is a filter on it from
        `weighted`. A measurement is delayed together with its noise.

        Parameters
        ----------
        inputs, measurements : int, sequence or mapping
            Steps: one number for all entries, one per entry, or ``{name or index: steps}``.

        Examples
        --------
        >>> lsi.plants.HeatRod().delayed(inputs=2, measurements=1).nstates
        4
        """
        return LTSIPlant(delays.add_dead_time(parts_of(self), inputs, measurements))

    def weighted(self, regulated: Any = None, disturbances: Any = None) -> "LTSIPlant":
        """Return the plant with ``W zeta`` as its regulated output, and driven by ``V w``.

        The filters' states come after the plant's.

        Parameters
        ----------
        regulated, disturbances : float, array_like, SpatialTF, python-control system or mapping
            W and V: causal, stable, and free to depend on theta. A scalar acts on every entry. A
            flat list is a diagonal, and so is ``{name: scalar}``, with 1 for the other entries.
            Whole numbers as keys are offsets, with a warning if they could be meant as indices.

        Examples
        --------
        A slowly varying load, where w is [sensor noise; load]:

        >>> lsi.plants.HeatRod().weighted(disturbances=[1, 0.2 / (lsi.z - 0.98)]).nstates
        2
        """
        return LTSIPlant(weights.add_weights(parts_of(self), regulated, disturbances))

    def grouped(self, sites: Offset, inputs: Any = None, measurements: Any = None) -> "LTSIPlant":
        """Return the plant whose sites are cells of several sites.

        Offsets and costs are then per cell.

        Each signal of a cell is stacked site by site, and a name gets its site's number.

        Parameters
        ----------
        sites : int or tuple of int
            The size of a cell along each axis.
        inputs, measurements : sequence, optional
            The sites of a cell that keep their u, or their y; by default all. They count from 0,
            on a grid in lexicographic order or as tuples.

        Examples
        --------
        >>> lsi.plants.HeatRod().grouped(2, inputs=[0])
        <LTSIPlant on Z^1: 2 states, 1 input and 2 measurements per site, extent 1, dt=1>
        """
        return LTSIPlant(cells.group_sites(parts_of(self), sites, inputs, measurements))

    def with_integral_action(
        self, measurements: Any = None, weight: Any = 1.0, *, leak: Any = 0.0
    ) -> "LTSIPlant":
        """Return the plant for which `tune` and ``synthesize`` return controllers with integrators.

        The integrals of the `measurements` over time are its last states, measurements and
        regulated outputs, so they count in its cost. The controller that comes back contains
        them as its last states, and runs on the original plant. There a constant load leaves
        these measurements at zero. `delayed`, `weighted`, `grouped` and `replace` change the plant
        beneath its integrals, so they give the same before this call and after it.

        Parameters
        ----------
        measurements : int, str or sequence, optional
            The entries of y to hold at zero, no more than there are inputs. By default all.
        weight : float, array_like or SpatialTF
            The factor on the integrals in the cost. A larger one removes an error sooner.
        leak : float, array_like or SpatialTF
            Rates, as in ``xi+ = (1 - dt leak) xi + dt y``. With taps, such as ``0.002 - 0.01 *
            laplacian``, the integrators also average with their neighbours, over their links. A
            leak leaves a steady error, but serves where no constant input can remove it.

        Examples
        --------
        >>> rod = lsi.plants.HeatRod()
        >>> pi = lsi.tune(rod.with_integral_action(weight=0.1), communication_extent=0, order=0)
        >>> pi.controller, lsi.verify(rod, pi.controller).stable
        (<Controller 1x1: 1 state per site, communication extent 0>, True)
        """
        return LTSIPlant(
            integral_action.add_integrators(parts_of(self), measurements, weight, leak)
        )

    def __repr__(self) -> str:
        cut = f", cut error {self._notes.cut_error:.2g}" if self._notes.cut_error else ""
        return (
            f"<{type(self).__name__} on Z^{self.dimension}: {counted(self.nstates, 'state')}, "
            f"{counted(self.ninputs, 'input')} and {counted(self.nmeasurements, 'measurement')} "
            f"per site, extent {self.extent}, dt={self.dt is True or format(self.dt, 'g')}{cut}>"
        )


def parts_of(plant: LTSIPlant) -> Parts:
    return Parts(plant.blocks, as_sampling_time(plant.dt), plant._notes)


def names_of(plant: LTSIPlant) -> Names:
    """Return `plant.names`, even if a subclass means something else by that."""
    return plant._notes.names


def measuring_state(plant: LTSIPlant) -> LTSIPlant:
    """Return the plant with ``y = x``."""
    parts = parts_of(plant)
    sensors = {"C2": np.eye(plant.nstates), "D21": None, "D22": None}
    names = parts.notes.names.replaced(y=parts.notes.names.get("x"))
    integrator = integral_action.on_the_state(parts)
    notes = attrs.evolve(parts.notes, names=names, integrator=integrator, unread=(), needs=())
    blocks = list((plant.blocks | sensors).values())
    return LTSIPlant(as_parts(blocks, plant.dt, None)._replace(notes=notes))


def as_read_by(plant: LTSIPlant, laws: Iterable[LocalSystem] = ()) -> LTSIPlant:
    """Return the plant whose `unread` measurements hold only noise, unless one of the `laws` reads.

    A mode that only these measurements show is then a drift.
    """
    parts = parts_of(plant)
    unread = list(parts.notes.unread)
    if not unread or any(G[:, unread].offsets for law in laws for G in (law.B, law.D)):
        return plant
    kept = np.diag(1.0 * ~np.isin(range(plant.nmeasurements), unread))
    return LTSIPlant(parts._replace(blocks=parts.blocks | {"C2": kept @ plant.C2}))
