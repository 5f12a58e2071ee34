"""Sums of the moduli of an impulse response, over spans of time that double.

A span is bounded by its energy, through the inequality of Cauchy and Schwarz, and the energy comes
from a Gramian that doubles along with the span. That bounds the tail. Applied to the response
behind a high-pass, it also proves that a span is smooth enough to be summed in strides: the sum
over a stride is a matrix product, and is the sum of the moduli wherever the sign is kept.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import ENTRIES_AT_ONCE
from lsi._numerics.gramians import HARMLESS_GROWTH
from lsi._numerics.hinf_norm import Systems
from lsi._numerics.matrices import adjoint, spectral_radius

_FEWEST_STRIDES = 32  # of a span
_SHORTEST_STRIDE = 8  # a shorter one does not repay its slopes
_HIGH_PASS_ORDER = 8  # so a mode passes as smooth if a stride is a fifth of its time constant
_LEAST_AT_ONCE = 16  # strides of a system with few rows, since each batch costs a product with A
_VANISHED_ENTRY = 1e-40  # of a power of A; the next power is below any rounding
_MOST_DOUBLINGS = 48


class Span(NamedTuple):
    """Sums by row: on the ring, on the ring of half its size, and what the strides may miss."""

    whole: Array
    halved: Array
    doubt: Array


@attrs.frozen(eq=False)
class RingResponse:
    """The response ``C A^t B`` of a ring or torus, standing at the span from `time` to twice that.

    The stacks hold the modes of a real transform of that `shape`, and then any further modes,
    which count only in the bounds. With the shape (), there is one system; `sparse` are its A, B
    and C, if single steps are quicker by those.
    """

    A: Array
    B: Array
    C: Array
    shape: tuple[int, ...]
    sparse: tuple[Any, Any, Any] | None
    time: int
    power: Array
    gramian: Array

    @classmethod
    def of(
        cls, A: Array, B: Array, C: Array, shape: tuple[int, ...], time: int, sparse: Any = None
    ) -> "RingResponse":
        """Start the response at the span from `time` on, which is a power of two."""
        response = cls(A, B, C, shape, sparse, 1, A, B @ adjoint(B))
        while response.time < time:
            response = response.doubled()
        return response

    def doubled(self) -> "RingResponse":
        """Return the response at the next span, which is twice as long."""
        power = self.power
        gramian = self.gramian
        if self._loses_digits():  # only triangular powers then keep them
            triangular = Systems.of(self.A, self.B, self.C, self.C[..., :0])
            A = triangular.T + np.eye(triangular.T.shape[1])
            return self.of(A, triangular.B, triangular.C, self.shape, 2 * self.time, self.sparse)
        gramian = gramian + power @ gramian @ adjoint(power)
        return attrs.evolve(self, time=2 * self.time, power=power @ power, gramian=gramian)

    def _loses_digits(self) -> bool:
        envelope = np.abs(self.power).max(axis=0)
        if envelope.sum(axis=1).max() <= HARMLESS_GROWTH or not np.tril(self.A, -1).any():
            return False
        return bool(spectral_radius(envelope) > HARMLESS_GROWTH)

    @property
    def modes(self) -> int:
        """The number of modes that belong to the ring."""
        return math.prod(self.shape[:-1]) * (self.shape[-1] // 2 + 1) if self.shape else 1

    def bounds(self, sites: float, view: Array | None = None) -> Array:
        """Bound this span's sum for any row, as if each mode were that of all `sites`."""
        view = (self.C if view is None else view) @ self.power
        energies = np.abs((view @ self.gramian * view.conj()).sum(axis=2))
        sizes = np.sqrt(np.abs(self.gramian.diagonal(axis1=1, axis2=2)))
        energies += np.finfo(float).eps * (np.abs(view) @ sizes[..., None])[..., 0] ** 2
        return np.sqrt(float(sites) * self.time * self.B.shape[2] * energies.max(axis=1))

    def tail_is_below(self, limit: float, sites: Callable[[int], float]) -> bool:
        """Return whether each row's sum from `time` on is below the `limit`.

        The function `sites` says how many sites the response can have reached by a time.
        """
        response = self
        tail = 0.0
        for _ in range(_MOST_DOUBLINGS):
            tail = tail + response.bounds(sites(2 * response.time)).max()
            if not tail <= limit:
                break
            if np.abs(response.power).max() <= _VANISHED_ENTRY:
                return True
            response = response.doubled()
        return False

    def longest_stride(self, tolerance: float) -> int:
        """Return the longest stride over which this span is smooth to within `tolerance`."""
        longest = 1
        _, p, n = self.C.shape
        if self.time * p < _FEWEST_STRIDES * max(n, _SHORTEST_STRIDE * p):
            return 1  # single steps cost less than the products below
        for stride, _, mean in self._strides():
            if stride * _FEWEST_STRIDES > self.time:
                break
            if stride >= _SHORTEST_STRIDE:
                view = self.C
                for _ in range(_HIGH_PASS_ORDER):
                    view = view - view @ mean
                if self.bounds(math.prod(self.shape), view)[: self.modes].max() > tolerance:
                    break
                longest = stride
        return longest

    def shortened(self, stride: int, excess: float) -> int:
        """Return the stride whose doubt is smaller by the factor `excess`."""
        stride >>= math.ceil(math.log2(excess) / 3)
        return stride if stride >= _SHORTEST_STRIDE else 1

    def first_span(self, D: Array) -> Span:
        """Return the direct term, and the times before this span."""
        direct = self._moduli(D[: self.modes, None], 1)
        return Span(*np.add(direct, self._sum(1, first=True)))

    def span(self, stride: int) -> Span:
        return self._sum(stride, first=False)

    def work(self, stride: int) -> float:
        """Return what `span` costs, in values of a small system."""
        _, p, n = self.C.shape
        m = self.B.shape[2]
        if self.sparse and stride == 1:
            return self.time * m * (p + sum(M.nnz for M in self.sparse) / 8) / 4
        each = p * m * (1 + n / 64) if self.shape else p * m * (1 + n / 16) / 8
        return math.prod(self.shape) * self.time // stride * each * (1 if stride == 1 else 6)

    def _strides(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each stride, with the power of A for it and the mean of the even powers below that.

        Even and odd times go apart, so that a slow pole at -1 counts as smooth.
        """
        stride = 2
        step = self.A @ self.A
        mean = np.eye(self.A.shape[1])
        while True:
            yield stride, step, mean
            mean = (mean + step @ mean) / 2
            step = step @ step
            stride = 2 * stride

    def _sum(self, stride: int, *, first: bool) -> Span:
        batches = (
            self._stepped(first) if self.sparse and stride == 1 else self._batches(stride, first)
        )
        return Span(*np.sum([self._moduli(values, stride) for values in batches], axis=0))

    def _stepped(self, first: bool) -> Iterator[Array]:
        """Yield the response step by step, from the sparse matrices."""
        assert self.sparse is not None
        A, B, C = self.sparse
        is_same_basis = np.tril(self.A, -1).any() and not first
        state = (self.power @ self.B)[0] if is_same_basis else B.toarray()
        start = 0 if first or is_same_basis else -self.time
        for t in range(start, self.time):
            if t >= 0:
                yield (C @ state)[None, None]
            state = A @ state

    def _batches(self, stride: int, first: bool) -> Iterator[Array]:
        """Yield the sums over each stride, as arrays (mode, stride, row, column)."""
        state = self.B if first else self.power @ self.B
        step = self.A
        view = self.C
        if stride > 1:
            _, step, mean = next(strided for strided in self._strides() if strided[0] == stride)
            state = np.dstack([state, self.A @ state])
            view = stride / 2 * view @ mean
        state, step, view = (M[: self.modes] for M in (state, step, view))
        modes, p, n = view.shape
        m = state.shape[2]
        count = self.time // stride
        most = max(ENTRIES_AT_ONCE // (modes * p * max(n, m)), _LEAST_AT_ONCE if p < 100 else 4)
        while 2 * view.shape[1] <= p * min(most, count):
            view = np.hstack([view, view @ step])
            step = step @ step
        for _ in range(count * p // view.shape[1]):
            yield (view @ state).reshape(modes, -1, p, m)
            state = step @ state

    def _moduli(self, values: Array, stride: int) -> Span:
        """Transform `values` from the modes to the sites, and sum their moduli.

        The same sums are taken on the ring of half the size, to show whether the ring is wide
        enough.
        """
        if not self.shape:
            return Span(*_variation(values.real, stride)[[0, 0, 1]])
        axes = range(len(self.shape))
        modes = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        taps = folded = np.fft.irfftn(values.reshape(*modes, *values.shape[1:]), self.shape, axes)
        for axis in axes:
            folded = np.add(*np.split(folded, 2, axis)) if self.shape[axis] % 2 == 0 else folded
        whole, halved = (
            _variation(G.reshape(-1, *values.shape[1:]), stride) for G in (taps, folded)
        )
        return Span(whole[0], halved[0], whole[1])


def _variation(sums: Array, stride: int) -> Array:
    """Return the sum of the moduli of each row's response, and the error that it may have.

    The `sums` over each stride have the shape (site, stride, row, column). Within a stride where
    the sign changes, the response is taken to be a line.
    """
    moduli = np.abs(sums)
    if stride == 1:
        return np.outer([1, 0], moduli.sum(axis=(0, 1)).sum(axis=1))
    slopes = np.gradient(sums, axis=1, edge_order=2)
    slopes, bends = np.abs(slopes), np.abs(np.gradient(slopes, axis=1))
    doubts = (bends / 4 + slopes / stride**2) * (moduli < slopes / 2 + bends)
    moduli += np.maximum(slopes / 2 - moduli, 0) ** 2 / np.maximum(slopes, np.finfo(float).tiny)
    return np.array([terms.sum(axis=(0, 1)).sum(axis=1) for terms in (moduli, doubts)])
