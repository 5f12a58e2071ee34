"""What a plant is made of, and how the arguments of `LTSIPlant` become these parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs

from lsi._base.arguments import Array, as_sampling_time
from lsi._base.names import Names
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import as_block, as_state_matrix, size_of


class Signals(NamedTuple):
    """The sizes and the names of the signals that goals choose their entries from."""

    sizes: dict[str, int]
    names: Names


@attrs.frozen(eq=False)
class Notes:
    """What a plant knows beyond its blocks.

    `names` and `cut_error` are those of `LTSIPlant`.

    With integral action, the last states and measurements are ``integrals+ = integrals +
    integrator @ y``, where y are the other measurements. They belong to the controller.

    On a machine, `dead_inputs` are the entries of this site's own u that no tap reads.

    A tuned law leaves the measurements in `unread` alone. Each pair in `needs` is a measurement,
    and the offset of a site without which it does not exist.

    Two notes tell a `Machine` when its taps are not what the model means. If the first states were
    sampled by "zoh", `rates` is their continuous A times dt. If the sites are cells, `cell_reach`
    holds the hops of the original plant along each axis on which they were grouped.

    A plant that only outlines the sites of a machine from matrices has the signals of the `whole`.
    """

    names: Names = attrs.field(factory=Names)
    cut_error: float = 0.0
    integrator: Array | None = None
    dead_inputs: tuple[int, ...] = ()
    unread: tuple[int, ...] = ()
    needs: tuple[tuple[int, tuple[int, ...]], ...] = ()
    rates: SpatialTF | None = None
    cell_reach: tuple[int, ...] = ()
    whole: Signals | None = None

    @property
    def integrals(self) -> int:
        """The number of integrals."""
        return 0 if self.integrator is None else len(self.integrator)


class Parts(NamedTuple):
    """The nine blocks, the sampling time if there is one, and the rest."""

    blocks: dict[str, SpatialTF]
    dt: float | None
    notes: Notes

    def size(self, signal: str) -> int:
        """Return the number of entries per site."""
        name, axis = next((name, s.index(signal)) for name, s in SIGNALS.items() if signal in s)
        return self.blocks[name].shape[axis]

    @property
    def signals(self) -> Signals:
        sizes = {signal: self.size(signal) for signal in ("w", "u", "zeta")}
        return self.notes.whole or Signals(sizes, self.notes.names)

    @property
    def own_states(self) -> int:
        """The number of states that do not belong to the controller, and come first."""
        return self.size("x") - self.notes.integrals

    @property
    def system(self) -> LocalSystem:
        """The map from [w; u] to [zeta; y]."""
        A, B1, B2, C1, C2, D11, D12, D21, D22 = self.blocks.values()
        block = SpatialTF.block
        return LocalSystem(
            A, block([[B1, B2]]), block([[C1], [C2]]), block([[D11, D12], [D21, D22]])
        )

    def holding(self, system: LocalSystem) -> "Parts":
        """Return these parts with the blocks of another `system` that has the same u and y."""
        return self._replace(blocks=blocks_of(system, self.size("u"), self.size("y")))

    def renamed(self, names: Names) -> "Parts":
        return self.noted(names=names)

    def noted(self, **changes: Any) -> "Parts":
        return self._replace(notes=attrs.evolve(self.notes, **changes))


SIGNALS = {
    "A": ("x", "x"),
    "B1": ("x", "w"),
    "B2": ("x", "u"),
    "C1": ("zeta", "x"),
    "C2": ("y", "x"),
    "D11": ("zeta", "w"),
    "D12": ("zeta", "u"),
    "D21": ("y", "w"),
    "D22": ("y", "u"),
}
"""For each block, the signals of its rows and of its columns."""


def blocks_of(system: LocalSystem, ninputs: int, nmeasurements: int) -> dict[str, SpatialTF]:
    """Return the blocks of a map from [w; u] to [zeta; y]."""
    whole = SpatialTF.block([[system.A, system.B], [system.C, system.D]])
    x = slice(system.order)
    u = slice(-ninputs, None)
    y = slice(-nmeasurements, None)
    places = {"x": x, "w": slice(x.stop, u.start), "u": u, "zeta": slice(x.stop, y.start), "y": y}
    return {name: whole[places[to], places[source]] for name, (to, source) in SIGNALS.items()}


def as_parts(values: Sequence[Any], dt: Any, names: Any) -> Parts:
    """Return the parts of a plant whose blocks are `values`, in the order of `SIGNALS`."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = values
    for name, value in zip(SIGNALS, (A, B1, B2, C1, C2), strict=False):
        if value is None:
            raise TypeError(
                f"{name} is missing; give A, B1, B2, C1 and C2, or let standard_channels make them"
            )
    A, x = as_state_matrix(A)
    B1 = as_block(B1, "B1", rows=x)
    B2 = as_block(B2, "B2", rows=x)
    C1 = as_block(C1, "C1", columns=x)
    C2 = as_block(C2, "C2", columns=x)
    blocks = {"A": A, "B1": B1, "B2": B2, "C1": C1, "C2": C2}
    for name, block in blocks.items():
        if 0 in block.shape:
            raise ValueError(f"{name} is empty; every signal needs at least one entry per site")
    w = size_of("B1", B1.shape[1], "column")
    u = size_of("B2", B2.shape[1], "column")
    zeta = size_of("C1", C1.shape[0], "row")
    y = size_of("C2", C2.shape[0], "row")
    blocks |= {"D11": as_block(D11, "D11", zeta, w), "D12": as_block(D12, "D12", zeta, u)}
    blocks |= {"D21": as_block(D21, "D21", y, w), "D22": as_block(D22, "D22", y, u)}
    dimension = max(block.dimension for block in blocks.values())
    for name, block in blocks.items():
        if block.dimension not in (0, dimension):
            raise ValueError(
                f"offsets of mixed dimension: those of {name} have {block.dimension} entries, "
                f"but another block's have {dimension}; give one int per lattice axis"
            )
    sizes = {"x": x[0], "w": w[0], "u": u[0], "zeta": zeta[0], "y": y[0]}
    return Parts(blocks, as_sampling_time(dt), Notes(Names.of(names, sizes)))
