"""Controllers as a stable filter in a loop with its own output."""

import warnings

import attrs
import numpy as np

from lsi.algebra.gramian import gramian_factor
from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import Offset, public
from lsi.algebra.reading import as_series
from lsi.algebra.realization import causal_coefficients, realize
from lsi.algebra.ring import taps_of
from lsi.algebra.series import Series, contract
from lsi.algebra.spatial_tf import SpatialTF, wrap
from lsi.algebra.spatial_tf import float_z as z
from lsi.algebra.state_space import StateSpace
from lsi.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.scaling import equilibrate, nonzero

SLOW_ORDER = 300
"""Beyond it, balancing or checking a filter takes longer than its design."""

_UNSTABLE = "the factors of the controller are not stable within rounding"
_RESIDUE = (
    1e-12  # beside the norm of its entry, a sample this small is rounding, and no use of a link
)


@attrs.frozen(eq=False)
class Recursion:
    """The control law ``[z v; u] = G [v; y]``, with G causal and stable.

    Sites send each other only v and y. Since v is stored before it is used, no product of two taps
    arises, and the communication extent is the extent of G.

    Parameters
    ----------
    G : SpatialTF
    memory : int
        The size of v.
    keep_states : bool
        Whether the realization must keep v among its states, even where fewer would do.
    """

    G: SpatialTF
    memory: int
    keep_states: bool = False

    @classmethod
    def system_level(cls, R: SpatialTF, N: SpatialTF, M: SpatialTF, L: SpatialTF) -> "Recursion":
        """``z v = z (I - zR) v - zN y`` and ``u = zM v + L y``."""
        return cls(SpatialTF.block([[z * (1 - z * R), -z * N], [z * M, L]]), R.shape[0])

    @classmethod
    def state_feedback(cls, R: SpatialTF, M: SpatialTF) -> "Recursion":
        """``z v = z (zR - I) (x - v)`` and ``u = zM (x - v)``, where v predicts x."""
        G = SpatialTF.block([[z * (z * R - 1)], [z * M]])
        return cls(SpatialTF.block([[-G, G]]), R.shape[0])

    @classmethod
    def left_coprime(cls, Y: SpatialTF, X: SpatialTF, *, keep_states: bool = False) -> "Recursion":
        """``u = (I - Y) u + X y``, where v is the last u. Y must start with I at t = 0."""
        series = as_series(Y, "Y")
        later = attrs.evolve(series, start=0, data=causal_coefficients(series).data[..., 1:])
        row = [-wrap(later.trimmed()), X]
        return cls(SpatialTF.block([row, row]), Y.shape[0], keep_states)

    def link_delays(self) -> dict[Offset, int]:
        """For each offset, the steps from the making of a value there to its first use here."""
        series = causal_coefficients(as_series(self.G, "G").canonical)
        samples = np.abs(series.window(0, series.end + len(series.modes)))
        sizes = np.sqrt(series.energy().sum(axis=0))[..., None]
        # v is ready one step before the time that it is named for.
        waits = np.arange(samples.shape[3]) + (np.arange(samples.shape[2]) < self.memory)[:, None]
        delays = {}
        for offset, tap in zip(series.offsets, samples, strict=True):
            real = tap > _RESIDUE * sizes
            used = (real if real.any() else tap > 0).any(axis=0)
            if offset.any():
                delays[public(offset)] = int(waits[used].min(initial=waits.max()))
        return delays

    def filter(self, *, compact: bool) -> LocalSystem:
        """G with theta-independent A and C. If `compact`, modes below rounding are left out."""
        series = causal_coefficients(as_series(self.G, "G").canonical)
        later = series.holding(series.data * (np.arange(series.data.shape[3]) > 0))
        norms = np.sqrt(later.energy().sum(axis=0))
        if compact and len(series.modes):
            modes, basis = series.modes.compact()
            if len(modes) * min(series.shape) > SLOW_ORDER:  # each row gets a copy of the modes
                rows = (series.tail / nonzero(norms)[..., None]).reshape(-1, len(series.modes))
                modes, inner = modes.seen_by(rows @ basis)
                basis = basis @ inner
            data = np.concatenate([series.head, contract(series.tail, basis)], axis=-1)
            series = Series(series.offsets, 0, data, modes)
        taps, rows, columns, width = series.data.shape
        # Where v is a copy of u, one set of states serves both.
        flat = series.data.swapaxes(0, 1).reshape(rows, taps * columns, width)
        firsts = [next(j for j in range(rows) if np.array_equal(flat[j], row)) for row in flat]
        distinct, copies = np.unique(firsts, return_inverse=True)
        lifted = realize(flat[distinct], series.modes)
        lifted = attrs.evolve(lifted, C=lifted.C[copies], D=lifted.D[copies])
        system = _spread(lifted, series.offsets, columns)
        return truncated(system, None, norms) if compact else system


def closed(filter: LocalSystem, memory: int) -> LocalSystem:
    """The controller from y to u that feeds back the filter's first `memory` outputs."""
    A, B, C, D = filter.blocks.values()
    v, rest = slice(memory), slice(memory, None)
    block = SpatialTF.block
    return LocalSystem(
        block([[A, B[:, v]], [C[v], D[v, v]]]),
        block([[B[:, rest]], [D[v, rest]]]),
        block([[C[rest], D[rest, v]]]),
        D[rest, rest],
    )


def truncated(filter: LocalSystem, order: int | None, norms: Array | None = None) -> LocalSystem:
    """The balanced truncation to `order` states, or with None, to all that exceed rounding.

    Every tap counts as inputs of its own, so no offset is added. Signals come in any units, so they
    are weighed by the `norms` of the filter's entries, which are found if not given.
    """
    import slycot

    offsets, taps = taps_of(filter.B, filter.dimension)
    A, C = (taps_of(block, filter.dimension)[1].sum(axis=0) for block in (filter.A, filter.C))
    outputs, inputs = filter.shape
    if not (len(taps) and C.any() and order != 0):
        return LocalSystem(filter.A[:0, :0], filter.B[:0], filter.C[:, :0], filter.D)
    if norms is None:
        factors = [gramian_factor(A, column) for column in taps.T]
        norms = np.transpose([np.linalg.norm(C @ Z, axis=1) for Z in factors if Z is not None])
        if norms.size < outputs * inputs:
            raise NumericalError(_UNSTABLE)
    _, rows, columns = equilibrate(norms[None])
    B, C = np.hstack(list(taps * columns)), rows[:, None] * C
    with warnings.catch_warnings():
        # slycot warns when `order` exceeds the minimal order, and then returns that one.
        warnings.simplefilter("ignore", slycot.exceptions.SlycotResultWarning)
        try:
            _, A, B, C, _ = slycot.ab09ad(
                "D", "B", "S", len(A), B.shape[1], outputs, A, B, C, nr=order
            )
        except slycot.exceptions.SlycotArithmeticError:
            raise NumericalError(_UNSTABLE) from None
    B, C = B / np.tile(columns, len(offsets)), C / rows[:, None]
    lifted = StateSpace(A, B, C, np.zeros((outputs, B.shape[1])))
    return attrs.evolve(_spread(lifted, offsets, inputs), D=filter.D)


def _spread(lifted: StateSpace, offsets: Array, inputs: int) -> LocalSystem:
    """The system in which the k-th group of `inputs` inputs comes from the k-th offset."""

    def block(matrix: Array) -> SpatialTF:
        taps = matrix.reshape(len(matrix), len(offsets), inputs).swapaxes(0, 1)
        return wrap(Series(offsets, 0, taps[..., None]).trimmed())

    return LocalSystem(SpatialTF(lifted.A), block(lifted.B), SpatialTF(lifted.C), block(lifted.D))
