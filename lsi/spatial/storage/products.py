"""Products and inverses of series, and series as ordinary state-space systems."""

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import EXPORT_COPIES, require_memory
from lsi._numerics.modes import Modes, orthonormal_modes
from lsi.errors import NumericalError
from lsi.spatial import offsets as lattice
from lsi.spatial.storage.series import CANCELLED, Series, assemble, contract
from lsi.spatial.storage.state_space import StateSpace


def causal_coefficients(series: Series) -> Series:
    """Return a causal series with its head starting at t = 0, and holding at least that value."""
    end = max(series.end, 1)
    data = np.concatenate([series.window(0, end), series.advanced(end - series.end).tail], axis=-1)
    return Series(series.offsets, 0, data, series.modes)


def realize(coefficients: Array, modes: Modes) -> StateSpace:
    """Return the system with the causal `coefficients` (row, column, coefficient).

    It has one copy of the modes per row or per column, whichever are fewer.
    """
    rows, columns, width = coefficients.shape
    if rows < columns:
        dual = realize(coefficients.swapaxes(0, 1), modes)
        return StateSpace(dual.A.T, dual.C.T, dual.B.T, dual.D.T)
    states = columns * (width - 1)
    require_memory(
        EXPORT_COPIES * states**2, f"a realization with {states:,} states", "shorten the response"
    )
    A, b = delay_line(width - len(modes) - 1, modes)
    C = coefficients[..., 1:].reshape(rows, columns * len(b))
    identity = np.eye(columns)
    return StateSpace(np.kron(identity, A), np.kron(identity, b[:, None]), C, coefficients[..., 0])


def realize_lumped(series: Series, dt: float | None) -> StateSpace:
    """Return a causal series of extent 0 as a system."""
    system = realize(causal_coefficients(series).data.sum(axis=0), series.modes)
    return attrs.evolve(system, dt=dt)


_OFF_THE_CIRCLE = 1.001  # where an inverse is checked, so that a marginal pole passes


def multiply(left: Series, right: Series) -> Series:
    """Return the matrix product."""
    if left.is_zero or right.is_zero:
        return assemble(
            (left.shape[0], right.shape[1]), [(0, 0, _zero(left)), (0, 0, _zero(right))]
        )
    if _weight(left) > _weight(right):
        return multiply(right.transposed(), left.transposed()).transposed()
    if not len(left.modes):
        return _finite_times(left, right)
    stable = left.modes.factor is not None and right.modes.factor is not None
    if stable and _entry_count(left) > 1:
        return _projected_product(left.led(), right.led())
    return _cascade(left, right)


def _zero(series: Series) -> Series:
    return series.only(np.zeros(len(series.offsets), dtype=bool))


def _entry_count(series: Series) -> int:
    return int(series.data.any(axis=-1).sum())


def _weight(series: Series) -> tuple[int, int]:
    """Weigh a factor of a product.

    The lighter factor goes on the left, since the work is a loop over that factor.
    """
    if len(series.modes):
        return 1, _entry_count(series)
    return 0, len(series.offsets) * series.length


def _convolve(places: Array, left: Array, right: Array) -> Array:
    """Convolve `left` (tap, row, inner) with `right` (tap, inner, ...) over the lattice."""
    flat = right.reshape(len(right), right.shape[1], -1)
    if len(left) == 1:
        return (left[0] @ flat).reshape(len(right), left.shape[1], *right.shape[2:])
    result = np.zeros((places.max() + 1, left.shape[1], flat.shape[2]))
    for taps, matrix in zip(places, left, strict=True):
        result[lattice.as_index(taps)] += matrix @ flat
    return result.reshape(len(result), left.shape[1], *right.shape[2:])


def _finite_times(left: Series, right: Series) -> Series:
    """Return the product where `left` has no tail."""
    offsets, places = lattice.minkowski_sum(left.offsets, right.offsets)
    matrices = left.data.reshape(len(left.data), left.shape[0], -1)
    copies, bounds = _delayed_copies(right, left.length)
    data = _convolve(places, matrices, copies)
    terms = _convolve(places, np.abs(matrices), bounds)
    return Series(offsets, left.start + right.start, data, right.modes).without_residue(terms)


def _delayed_copies(series: Series, lags: int) -> tuple[Array, Array]:
    """Return the data and bounds of `series`, each row repeated with delays 0 to `lags` - 1."""
    if lags == 1:
        return series.data, series.bounds
    taps, rows, columns, width = series.data.shape
    copies = np.zeros((taps, rows, lags, columns, width + lags - 1))
    bounds = np.zeros((taps, rows, lags, columns, series.length + lags))
    for lag in reversed(range(lags)):
        if len(series.modes):
            copies[:, :, lag, :, lag:] = series.data
            bounds[:, :, lag, :, lag:] = series.bounds
            series = series.advanced(1 if lag else 0)
        else:
            copies[:, :, lag, :, lag : lag + width] = series.data
            bounds[:, :, lag, :, lag : lag + width + 1] = series.bounds
    shape = taps, rows * lags, columns, -1
    return copies.reshape(shape), bounds.reshape(shape)


def _projected_product(left: Series, right: Series) -> Series:
    """Return the product of two stable series, on modes whose order is the sum of their orders."""
    if left.is_zero or right.is_zero:
        return multiply(left, right)
    length = left.length + right.length
    heads = [Series(s.offsets, s.start, s.window(s.start, s.start + length)) for s in (left, right)]
    start = left.start + right.start
    finite = multiply(*heads)
    offsets, places = lattice.minkowski_sum(left.offsets, right.offsets)
    head = np.zeros((len(offsets), left.shape[0], right.shape[1], length))
    head[lattice.locate(finite.offsets, offsets)] = finite.window(start, start + length)

    poles = np.concatenate([np.linalg.eigvals(s.modes.A) for s in (left, right)])
    modes, nodes, weights = orthonormal_modes(poles)
    a, b = (contract(s.data, s.in_z(nodes).T) for s in (left, right))
    values = np.zeros((*head.shape[:3], len(nodes)), dtype=complex)
    for taps, tap in zip(places, a, strict=True):
        values[taps] += np.einsum("pqn,kqmn->kpmn", tap, b)
    values -= head @ (nodes ** -np.arange(start, start + length)[:, None])
    tail = contract(values * nodes ** (start + length - 1), weights).real
    terms = _convolve(places, np.abs(a).max(axis=-1), np.abs(b).max(axis=-1))
    tail[np.abs(tail).max(axis=-1) <= CANCELLED * terms] = 0
    return Series(offsets, start, np.concatenate([head, tail], axis=-1), modes).trimmed()


def _cascade(left: Series, right: Series) -> Series:
    """Multiply two series with any poles, as a cascade.

    Each entry of `left` drives its own copy of the modes of `right`.
    """
    entries = np.argwhere(left.data.any(axis=-1))
    signals = left.data[tuple(entries.T)]
    count = len(entries)
    n = len(left.modes)
    m = len(right.modes)
    states = np.zeros((count, m, left.length))
    state = np.zeros((count, m))
    for t in range(left.length):
        state = states[..., t] = state @ right.modes.A.T + np.outer(signals[:, t], right.modes.b)
    drive = np.einsum("j,ei->eji", right.modes.b, signals[:, left.length :]).reshape(count * m, n)
    copies = np.kron(np.eye(count), right.modes.A)
    A = np.block([[left.modes.A, np.zeros((n, count * m))], [drive @ left.modes.A, copies]])
    b = np.concatenate([left.modes.b, copies @ state.ravel() + drive @ left.modes.b])
    modes = Modes(A, b)

    padding = np.zeros((*left.data.shape[:3], count * m))
    embedded = Series(left.offsets, left.start, np.concatenate([left.data, padding], -1), modes)
    parts = [(0, 0, multiply(embedded, Series(right.offsets, right.start, right.head).trimmed()))]
    for copy, (tap, row, inner) in enumerate(entries):
        readout = np.hstack([states[copy], np.eye(m, len(b), n + copy * m)])
        offsets, _ = lattice.minkowski_sum(left.offsets[[tap]], right.offsets)
        data = right.tail[:, [inner]] @ readout
        parts.append((row, 0, Series(offsets, left.start + right.end, data, modes)))
    return assemble((left.shape[0], right.shape[1]), parts).balanced()


def invert(scalar: Series) -> Series:
    """Return the inverse of a nonzero scalar with one tap."""
    scalar = scalar.led()
    lead = scalar.data[0, 0, 0, 0]
    c = scalar.data[0, 0, 0, 1:]
    if not len(c):
        return Series(-scalar.offsets, -scalar.start, 1 / scalar.data)
    A, b = delay_line(scalar.length - 1, scalar.modes)
    data = np.concatenate([[1.0], -c / lead]) / lead
    modes = Modes(A - np.outer(b, c) / lead, b)
    inverse = Series(-scalar.offsets, -scalar.start, data[None, None, None], modes).balanced()
    poles = inverse.modes.poles
    if not inverse.is_accurate_at(_OFF_THE_CIRCLE * np.exp(1j * np.angle(poles))):
        raise NumericalError(
            "the coefficients of the divisor are too coarse to fix its poles; divide by its "
            "factors one by one"
        )
    return inverse


def delay_line(length: int, modes: Modes) -> tuple[Array, Array]:
    """Return (A, b) whose sequence is an impulse at each of `length` times, and then `modes`."""
    if not length:
        return modes.A, modes.b
    A = np.eye(length + len(modes), k=-1)
    A[length:, length - 1] = modes.b
    A[length:, length:] = modes.A
    return A, np.eye(len(A))[0]
