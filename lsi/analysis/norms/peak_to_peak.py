"""The peak-to-peak gain: the largest sum of the moduli of a row's impulse response.

The sum runs over offsets, entries of w and time. It ends once a bound on the rest is negligible,
or with a drift, once the rest can be extrapolated. On the infinite lattice, each span of time is
summed on a ring that grows until halving it no longer matters, since a short ring lets taps cancel.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.impulse_sums import RingResponse, Span
from lsi._numerics.quadrature import diverges, extrapolate, shrinks
from lsi._numerics.time_scales import stable_part
from lsi._numerics.unit_circle import Clusters
from lsi.analysis.lattice.loop import ClosedLoop, Grid
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stability import MOST_DENSE
from lsi.analysis.machine.stand_in import stable_stand_ins
from lsi.analysis.norms.h2 import dense_system
from lsi.errors import NumericalError, TooLargeError

_RTOL = 2e-7  # on the sum over time
_RTOL_WITH_DRIFT = 5e-4  # on that sum, where a drift makes it converge slowly
_STRIDE_ERROR_SHARE = 0.1  # of the relative tolerance, for the strides of each span
_RTOL_OF_A_CUT = 5e-7  # for a short line that stands in for a long one
_FOLDING_ERROR_FACTOR = 2  # on the tolerance, for what halving the ring may change
_MISSED_ENERGY_FACTOR = 2  # by which a mode between those of the ring may exceed them
_FIRST_SPAN = 64  # steps, at least
_MOST_WORK = 3e9  # values of the response, about a minute
_MOST_ENTRIES = 3e7  # of the arrays for one ring, half a gigabyte
_LONGEST_SUM = 3e17  # steps over the tolerance; rounding grows with the powers of A
_TRANSIENT_TIME_CONSTANTS = 24  # of the other modes, before a span shows the drifts' trend
_AWAY_FROM_A_DRIFT = 0.5  # the distance at which a mode is no longer the drift's slow one
_SPARSE_STATES = 64  # from here on, single steps use a machine's sparse matrices


@attrs.define(eq=False)
class _Sum:
    """The sums of the rows up to the `response`'s time. `grown` gives it on a larger ring."""

    response: RingResponse
    total: Array
    rtol: float
    way_out: str
    grown: Callable[[RingResponse], tuple[RingResponse, Array]] | None = None
    work: float = 0.0

    def start(self, D: Array) -> None:
        """Add the direct term and the first span."""
        while self.grown and self._is_folded(span := self._first(D)):
            self.response, D = self.grown(self.response)
        self.total = (span if self.grown else self._first(D)).whole

    def add(self) -> Array:
        """Add the next span, and return its sums."""
        while (self._is_folded(span := self._span()) or self._misses_a_mode()) and self.grown:
            self.response, _ = self.grown(self.response)
        self.total = self.total + span.whole
        self.response = self.response.doubled()
        return span.whole

    def to_the_end(self, sites: Callable[[int], float]) -> float:
        """Add up a response that fades, until its tail is negligible.

        By a time, it has reached so many `sites`.
        """
        while not self.response.tail_is_below(self.rtol * self.total.max(), sites):
            self.add()
        return float(self.total.max())

    def _first(self, D: Array) -> Span:
        self._spend(1)
        return self.response.first_span(D)

    def _span(self) -> Span:
        """Sum the next span, in the longest strides whose error is within the tolerance."""
        share = _STRIDE_ERROR_SHARE * self.rtol
        stride = self.response.longest_stride(share * self.total.max())
        while True:
            self._spend(stride)
            span = self.response.span(stride)
            allowed = share * (self.total + span.whole).max()
            if span.doubt.max() <= allowed:
                return span
            stride = self.response.shortened(stride, span.doubt.max() / allowed)

    def _is_folded(self, span: Span) -> bool:
        change = np.abs(span.whole - span.halved).max()
        return bool(change > _FOLDING_ERROR_FACTOR * self.rtol * (self.total + span.whole).max())

    def _misses_a_mode(self) -> bool:
        ring, others = np.split(self.response.bounds(1), [self.response.modes])
        return bool(
            others.max(initial=0.0)
            > _MISSED_ENERGY_FACTOR * ring.max() + self.rtol * self.total.max()
        )

    def _spend(self, stride: int) -> None:
        """Count the work of one span, and raise once the sum is too long to finish or to trust."""
        response = self.response
        so_far = f"it is at least {self.total.max():.6g}"
        self.work += response.work(stride)
        if self.work > _MOST_WORK:
            raise TooLargeError(
                f"the peak-to-peak gain needs more than {2 * response.time:,} steps, since the "
                f"response is slow and rings, or is wide; {so_far}{self.way_out}"
            )
        if response.time > _LONGEST_SUM * self.rtol:
            raise NumericalError(
                f"the peak-to-peak gain has not settled after {response.time:.1g} steps, where "
                f"rounding hides how its slowest pole fades; {so_far}"
            )


def lattice_l1(scan: Scan) -> float:
    """Return the peak-to-peak gain of a stable or marginal loop on the lattice."""
    loop = scan.loop
    drifts = scan.drifts
    if drifts and scan.slow.gain_order <= 0:
        return np.inf
    watched = scan.stability.delicate

    def on_ring(size: int, time: int) -> tuple[RingResponse, Array]:
        shape = (size,) * loop.dimension
        A, B, C, D = _stacks(loop, np.vstack([_modes(loop, shape), watched]))
        return RingResponse.of(A, B, C, shape if loop.reach else (), time), D

    response, D = on_ring(1 << (4 * loop.reach + 3).bit_length() if loop.reach else 1, _FIRST_SPAN)
    sums = _Sum(
        response,
        np.zeros(loop.plant.nregulated),
        _RTOL_WITH_DRIFT / 10 if drifts else _RTOL,
        ", and verify with sites= gives that of a finite lattice" if loop.reach else "",
        (lambda response: on_ring(2 * response.shape[0], response.time)) if loop.reach else None,
    )
    sums.start(D)
    if drifts:
        return _limit(sums, _transient(scan))
    return sums.to_the_end(lambda time: float(2 * loop.reach * (time + 1) + 1) ** loop.dimension)


def _modes(loop: ClosedLoop, shape: tuple[int, ...]) -> Array:
    """Return the frequencies of the real Fourier transform on a ring or torus of this `shape`.

    Raise `TooLargeError` if the loop's matrices at all of them would not fit.
    """
    p, m = loop.plant.D11.shape
    n = loop.order
    if math.prod(shape) * (2 * n**2 + 16 * p * (n + m)) > _MOST_ENTRIES:
        raise TooLargeError(
            f"the peak-to-peak gain needs the response on {math.prod(shape):,} sites at once, "
            "above its limit; verify with sites= gives that of a smaller lattice"
        )
    angles = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return (
        2 * np.pi * np.stack(np.meshgrid(*angles, indexing="ij"), axis=-1).reshape(-1, len(shape))
    )


def _stacks(loop: ClosedLoop, thetas: Array) -> list[Array]:
    return list(map(np.concatenate, zip(*loop.at(thetas), strict=True)))


def _transient(scan: Scan) -> float:
    """Return the steps after which only the drifts' slow modes are left.

    By then they have their final shape.
    """
    thetas = Grid(8, scan.loop.dimension).thetas
    away = scan.loop.radii(thetas[scan.drifts.distance(thetas) >= _AWAY_FROM_A_DRIFT])
    radius = max(away.max(initial=0.0), scan.radii_at_drifts().max())
    return max(_TRANSIENT_TIME_CONSTANTS / (1 - radius), scan.slow.settling_time)


def _limit(sums: _Sum, transient: float) -> float:
    """Extrapolate the sum near a drift, where the spans form a geometric series.

    The response there fades like a power of time.
    """
    parts: list[Array] = []
    limits: list[float] = []
    while True:
        parts.append(sums.add())
        if sums.response.time < transient or len(parts) < 3:
            continue
        rows = np.transpose(parts[-3:])
        rows[rows.min(axis=1) <= _RTOL * sums.total.max()] = 0
        if any(map(diverges, rows)):
            return np.inf  # a wave that disperses gains more in its sum than it is damped
        if all(map(shrinks, rows)):
            rests = [extrapolate(np.cumsum(row)) - row.sum() for row in rows]
            limits.append(float((sums.total + rests).max()))
            if len(limits) >= 3 and np.ptp(limits[-3:]) <= _RTOL_WITH_DRIFT * limits[-1]:
                return limits[-1]


def finite_l1(loop: FiniteLoop, drifts: Clusters) -> float:
    """Return the peak-to-peak gain of a machine's stable or marginal loop with these `drifts`."""
    if loop.is_uniform and loop.sites.is_closed:
        return _ring_l1(loop.scan, loop.sites.shape)
    if loop.nstates > _SPARSE_STATES and not drifts:
        gain = np.inf
        for stand_in, error in stable_stand_ins(loop, MOST_DENSE):
            # An earlier gain tells when the error is still too large to be worth another sum.
            if error <= _RTOL_OF_A_CUT * gain:
                gain = dense_l1(tuple(M.toarray() for M in stand_in.short.matrices), drifts)
                if error <= _RTOL_OF_A_CUT * gain:
                    return gain
    return dense_l1(dense_system(loop, MOST_DENSE, "the peak-to-peak gain"), drifts)


def dense_l1(system: tuple[Array, ...], drifts: Clusters) -> float:
    """Return the peak-to-peak gain of the dense system (A, B, C, D)."""
    A, B, C, D = system
    part = stable_part(A, B, C, drifts)
    if part is None:
        return np.inf
    sparse = tuple(map(scipy.sparse.csr_array, system[:3])) if len(A) > _SPARSE_STATES else None
    return _finite_sum(*(M[None] for M in (*part, D)), shape=(), sparse=sparse)


def _ring_l1(scan: Scan, shape: tuple[int, ...]) -> float:
    """Return the peak-to-peak gain on a ring or torus of equal sites, from its modes."""
    thetas = _modes(scan.loop, shape)
    A, B, C, D = _stacks(scan.loop, thetas)
    for i in np.flatnonzero(scan.drifts.is_at(thetas)):
        A[i], B[i], C[i], _ = scan.loop.at_drift(thetas[i])
        part = stable_part(A[i], B[i], C[i], scan.drifts.at(thetas[[i]]))
        if part is None:
            return np.inf
        A[i], B[i], C[i] = part
    return _finite_sum(A, B, C, D, shape=shape, sparse=None)


def _finite_sum(
    A: Array, B: Array, C: Array, D: Array, *, shape: tuple[int, ...], sparse: object
) -> float:
    response = RingResponse.of(A, B, C, shape, _FIRST_SPAN, sparse)
    way_out = "; use fewer sites" if len(A) > 1 or sparse else ""
    sums = _Sum(response, np.zeros(C.shape[1]), _RTOL, way_out)
    sums.start(D)
    return sums.to_the_end(lambda _: math.prod(shape))
