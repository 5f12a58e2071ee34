"""The peak-to-peak gain: the largest sum of the moduli of a row's impulse response.

The sum runs over offsets, entries of w and time. Time is cut into spans that double. Each is summed
on a ring that grows until halving it no longer matters, since a short ring lets taps cancel.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from lsi.analysis.drift import Drifts
from lsi.analysis.finite_loop import FiniteLoop
from lsi.analysis.loop import ClosedLoop
from lsi.analysis.stability import Scan
from lsi.analysis.summits import Grid
from lsi.arguments import Array
from lsi.errors import NumericalError, TooLargeError
from lsi.lattices.sites import Sparse
from lsi.solvers.gramian import HARMLESS_GROWTH, spectral_radius
from lsi.solvers.peak_gain import Systems

_RTOL, _RTOL_WITH_DRIFT = 1e-7, 5e-4  # on the sum over time
_FOLDED = 1e-4  # what halving the ring may change; the whole ring then errs by about its square
_FIRST_SPAN = 64  # steps, and twice the order at least, so that no dead time is longer
_LEAST_FADE = 1e-3  # from one span to the next; a multiple pole fades later than its radius says
_STEPS_AT_ONCE = 16
_MOST_WORK = 3e9  # values of the response, about a minute
_MOST_ENTRIES = 3e7  # of the arrays for one ring, half a gigabyte
_SAMPLES = 512  # of a late span with a drift, where the response changes only slowly
_TRANSIENT = 12  # time constants of the modes that are no drift, before a span shows the trend
_AWAY = 0.5  # the distance from a drift at which a mode is no longer its slow one
_DIVERGENT = 0.98  # the ratio of two spans; 1 for a logarithm, and at most 0.71 for a finite sum
_STEADY = 0.02  # the change of that ratio, for a verdict of divergence
_MOST_SPANS = 40


@attrs.define(eq=False)
class _Sum:
    """The sums of the rows so far, on a ring of `size` sites along each axis."""

    loop: ClosedLoop
    size: int
    total: Array
    work: float = 0.0

    def add(self, start: int, count: int, stride: int = 1) -> Array:
        """Add the times from `start` + 1 on, of which each sample stands for `stride`."""
        while True:
            whole, halved = self._span(start + stride // 2, count, stride)
            if (whole - halved).max() <= _FOLDED * (self.total + whole).max():
                self.total = self.total + whole
                return whole
            self.size *= 2

    def _span(self, start: int, count: int, stride: int) -> Array:
        loop, shape = self.loop, (self.size,) * self.loop.dimension
        (p, m), n = loop.plant.D11.shape, loop.order
        self.work += np.prod(shape) * count * p * m * (1 + n / 16)
        entries = np.prod(shape) * (n**2 + _STEPS_AT_ONCE * p * (n + m))
        if self.work > _MOST_WORK or entries > _MOST_ENTRIES:
            raise TooLargeError(
                f"the peak-to-peak gain needs {start + count * stride:,} steps or more on "
                f"{np.prod(shape):,} sites, since the response is slow or wide; it is at least "
                f"{self.total.max():.6g}, and verify with sites= gives that of a finite lattice"
            )
        angles = [np.fft.fftfreq(self.size)] * (loop.dimension - 1) + [np.fft.rfftfreq(self.size)]
        thetas = 2 * np.pi * np.stack(np.meshgrid(*angles, indexing="ij"), axis=-1)
        A, B, C, D = map(
            np.concatenate, zip(*loop.at(thetas.reshape(-1, loop.dimension)), strict=True)
        )

        growth = np.abs(np.linalg.matrix_power(A, _STEPS_AT_ONCE)).max(axis=0)
        if spectral_radius(growth) > HARMLESS_GROWTH:  # only triangular powers then keep digits
            A, B, C, *_ = attrs.astuple(Systems.of(A, B, C, D), recurse=False)

        def moduli(values: Array) -> Array:
            """The sums by row, on this ring and on the one of half its size."""
            values, axes = values.reshape(*thetas.shape[:-1], -1, p, m), range(loop.dimension)
            taps = folded = np.fft.irfftn(values, shape, axes)
            for axis in axes:
                folded = np.add(*np.split(folded, 2, axis))
            return np.array([np.abs(G).reshape(-1, p, m).sum(axis=(0, 2)) for G in (taps, folded)])

        step, views = np.linalg.matrix_power(A, stride), [C]
        while len(views) < _STEPS_AT_ONCE:
            views.append(views[-1] @ step)
        view, leap = np.hstack(views), np.linalg.matrix_power(step, _STEPS_AT_ONCE)
        state, sums = np.linalg.matrix_power(A, start) @ B, moduli(D) * (start == 0)
        for _ in range(count // _STEPS_AT_ONCE):
            sums, state = sums + stride * moduli(view @ state), leap @ state
        return sums


def lattice_l1(loop: ClosedLoop, drifts: Drifts, radius: float) -> float:
    """For a stable loop with the spectral `radius`, or for a marginal one."""
    size = 1 << (4 * loop.reach + 3).bit_length()
    span = max(_FIRST_SPAN, 2 << loop.order.bit_length())
    sums = _Sum(loop, size, np.zeros(loop.plant.nregulated))
    sums.add(0, span)
    if drifts:
        return _limit(sums, span, _time_constant(loop, drifts))
    while True:
        part, fade = sums.add(span, span).max(), max(radius**span, _LEAST_FADE)
        if part * fade <= _RTOL * (1 - fade) * sums.total.max():
            return float(sums.total.max())
        span *= 2


def _time_constant(loop: ClosedLoop, drifts: Drifts) -> float:
    thetas = Grid(8, loop.dimension).thetas
    away = loop.radii(thetas[drifts.distance(thetas) >= _AWAY])
    return 1 / (1 - max(away.max(initial=0.0), Scan(loop, drifts).radii_at_drifts().max()))


def _limit(sums: _Sum, span: int, time_constant: float) -> float:
    """Near a drift the response fades like a power of time, so the spans are a geometric series."""
    parts: list[Array] = []
    limits: list[float] = []
    for _ in range(_MOST_SPANS):
        # An odd stride does not hide a ripple at half the sampling rate.
        stride = span // _SAMPLES | 1 if span > 2 * _SAMPLES else 1
        count = span if stride == 1 else _SAMPLES
        parts.append(sums.add(span, count, stride))
        span += count * stride
        if span < 2 * _TRANSIENT * time_constant or len(parts) < 3:
            continue
        felt = parts[-1] > _RTOL * sums.total.max()
        earlier, latest = (b[felt] / a[felt] for a, b in (parts[-3:-1], parts[-2:]))
        if (
            (np.minimum(earlier, latest) >= _DIVERGENT) & (np.abs(latest / earlier - 1) <= _STEADY)
        ).any():
            return np.inf
        if (latest < _DIVERGENT).all():
            rest = np.zeros(len(felt))
            rest[felt] = parts[-1][felt] * latest / (1 - latest)
            limits.append(float((sums.total + rest).max()))
            if len(limits) >= 3 and np.ptp(limits[-3:]) <= _RTOL_WITH_DRIFT * limits[-1]:
                return limits[-1]
    raise NumericalError("the peak-to-peak gain neither settles nor clearly diverges at the drift")


def finite_l1(loop: FiniteLoop) -> float:
    """For a loop whose response fades, by stepping it backwards from each row of zeta."""
    A, B, C, D = loop.matrices
    rows = loop.plants[0].nregulated if loop.is_uniform and loop.sites.periodic else C.shape[0]
    total, work = np.abs(D[:rows]).sum(axis=1), 0.0
    if rows * A.shape[0] <= _MOST_ENTRIES:
        span = max(_FIRST_SPAN, 2 * loop.order)
        moduli = _moduli(A, B, C[:rows])
        while (work := work + span * rows * (A.nnz + B.nnz) / 8) <= _MOST_WORK:
            part = sum(next(moduli) for _ in range(span))
            if np.max(part) <= _RTOL * np.max(total := total + part):
                return float(total.max())
            span *= 2
    raise TooLargeError(
        f"the peak-to-peak gain of {loop.sites} takes too many steps; use fewer sites, or verify "
        "the infinite lattice"
    )


def _moduli(A: Sparse, B: Sparse, C: Sparse) -> Iterator[Array]:
    backwards, inputs, state = A.T.tocsr(), B.T.tocsr(), C.T.toarray()
    while True:
        yield np.abs(inputs @ state).sum(axis=0)
        state = backwards @ state
