"""The sequences ``A^t b``, and realizations of them with the fewest states.

To find the observable part, slycot's staircase rotates the states, which leaves rounding where a
delay line has zeros, and loses digits with each slow pole. Here the outputs are sampled near every
pole, and the states that stay are some of the given ones.

For a balanced realization, slycot would balance one copy of the modes per column, in a time that is
cubic in all of them. Here the copies stay implicit, and the work grows only with the order that is
needed.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.gramians import DOUBLINGS, OVERFLOW, gramian_factor
from lsi._numerics.matrices import (
    compress_rows,
    schur,
    spectral_radius,
    trajectory,
    triangular_resolvent,
)
from lsi._numerics.scaling import nonzero, power_of_two
from lsi.errors import NumericalError

_INHERITED_SHARE = 1e-2  # a state's unit is at least this share of what flows into it
_ROUNDING_LEVELS = (1e-15, 1e-13)  # the second is for when noise brings an unstable pole


@attrs.frozen(eq=False, slots=False)
class Modes:
    """The vector sequence ``A^t b`` for t >= 0, whose transform is ``z (zI - A)^-1 b``."""

    A: Array
    b: Array

    def __len__(self) -> int:
        return len(self.b)

    @classmethod
    def with_factor(cls, A: Array, b: Array, factor: Array) -> "Modes":
        """Make stable modes whose Gramian factor is already known."""
        modes = cls(A, b)
        modes.__dict__["factor"] = factor
        return modes

    def same_as(self, other: "Modes") -> bool:
        """Return whether both hold the same numbers."""
        return self is other or (
            np.array_equal(self.b, other.b) and np.array_equal(self.A, other.A)
        )

    @cached_property
    def factor(self) -> Array | None:
        """Z such that ``|c Z|`` is the 2-norm of the sequence ``c A^t b``; None if unstable."""
        return gramian_factor(self.A, self.b[:, None])

    @cached_property
    def gauge(self) -> Array:
        """The Gramian's `factor`, with any unstable modes damped first.

        Every sequence then has a size.
        """
        if self.factor is not None:
            return self.factor
        damped = gramian_factor(self.A / (1.25 * spectral_radius(self.A)), self.b[:, None])
        if damped is None:
            raise NumericalError("the response of a system overflows; choose other units for it")
        return damped

    def norm(self, coefficients: Array) -> float:
        """Return the 2-norm of each sequence.

        A sequence is a row of first values, and then of factors on the modes.
        """
        head, tail = np.split(coefficients, [coefficients.shape[1] - len(self)], axis=1)
        return float(np.hypot(np.linalg.norm(head), np.linalg.norm(tail @ self.gauge)))

    def balanced(self) -> tuple["Modes", Array]:
        """Return modes whose sequences all have a size near 1, and the factors back to these.

        Rotating states in other units into each other would drown the small ones.
        """
        if not len(self):
            return self, np.ones(0)
        rough = _first_sizes(self.A, self.b)
        draft = Modes(self.A * rough / rough[:, None], self.b / rough)
        scale = rough * state_units(draft.A, draft.gauge)
        return Modes(self.A * scale / scale[:, None], self.b / scale), scale

    def connected_to(self, C: Array) -> tuple["Modes", Array]:
        """Keep only the states on a path of nonzero entries from b to C.

        Also return which states those are.
        """
        kept = reached_states(self.A, self.b != 0) & reached_states(
            self.A.T, np.abs(C).sum(axis=0) > 0
        )
        return Modes(self.A[np.ix_(kept, kept)], self.b[kept]), kept

    @property
    def poles(self) -> Array:
        return self._schur[0].diagonal()

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return schur(self.A)

    def resolvent(self, z: Array) -> Array:
        """Return ``(zI - A)^-1 b`` for a flat array of points, one row per point."""
        T, U = self._schur
        x = triangular_resolvent(z[None], T[None], (self.b @ U.conj())[None, :, None])
        return (U @ x[0, ..., 0]).T

    def samples(self, steps: int) -> Array:
        """Return the columns ``A^t b`` for t below `steps`."""
        return trajectory(self.A, self.b[:, None], steps)

    def compact(self) -> tuple["Modes", Array]:
        """Drop the directions that stay below rounding.

        Return the smaller modes, and the matrix back to these.
        """
        U, s, _ = np.linalg.svd(self.gauge, full_matrices=False)
        for level in _ROUNDING_LEVELS:
            basis = U[:, s > level * s.max(initial=0.0)]
            modes = Modes(basis.T @ (self.A @ basis), basis.T @ self.b)
            if modes.factor is not None:
                return modes, basis
        return self, np.eye(len(self))


def reached_states(A: Array, driven: Array) -> Array:
    """Return the mask of the states on a path of nonzero entries from those that are `driven`."""
    while ((wider := driven | A[:, driven].any(axis=1)) != driven).any():
        driven = wider
    return driven


def state_units(A: Array, Z: Array) -> Array:
    """Return a power of two near the size of each state, given the Gramian factor Z.

    A state without a size gets 1.
    """
    sizes = np.linalg.norm(Z, axis=1)
    # A state that holds only rounding residue must not be blown up.
    for _ in range(2):
        sizes = np.maximum(sizes, _INHERITED_SHARE * np.abs(A) @ sizes)
    return power_of_two(sizes)


def _first_sizes(A: Array, b: Array) -> Array:
    """Return a power of two near the size that each state has when the impulse first reaches it."""
    sizes = np.abs(b)
    while (new := (sizes == 0) & ((inflow := np.abs(A) @ sizes) > 0)).any():
        sizes = np.where(new, inflow, sizes)
    return power_of_two(sizes)


NO_MODES = Modes(np.zeros((0, 0)), np.zeros(0))


def unite(all_modes: Sequence[Modes]) -> tuple[Modes, list[int]]:
    """Return modes that hold each of the given ones once, and the index at which each begins."""
    distinct: list[Modes] = []
    begins = []
    for modes in all_modes:
        place = next((i for i, m in enumerate(distinct) if m.same_as(modes)), len(distinct))
        if place == len(distinct) and len(modes):
            distinct.append(modes)
        begins.append(sum(map(len, distinct[:place])) if len(modes) else 0)
    if len(distinct) < 2:
        return (distinct[0] if distinct else NO_MODES), begins
    A = scipy.linalg.block_diag(*(modes.A for modes in distinct))
    return Modes(A, np.concatenate([modes.b for modes in distinct])), begins


def orthonormal_modes(poles: Array) -> tuple[Modes, Array, Array]:
    """Return orthonormal modes with the given stable poles, and an exact way to expand in them.

    Returns the modes, nodes on the unit circle, and weights. A function ``c (zI - A)^-1 b`` has
    ``c = Re(values at the nodes @ weights)``. The modes are the states of a chain of all-pass
    sections. That chain's system matrix is orthogonal, and its eigenvectors are the modes' values
    at its eigenvalues, so the expansion is perfectly conditioned at any order.
    """
    U = _all_pass_chain(poles)
    T, Q = scipy.linalg.schur(U, output="complex")
    return orthonormal_filters(poles), np.diag(T), Q[-1][:, None] * Q[:-1].conj().T


def orthonormal_filters(poles: Array) -> Modes:
    """Return orthonormal modes with these poles, without the way to expand in them."""
    U = _all_pass_chain(poles)
    return Modes.with_factor(U[:-1, :-1], U[:-1, -1], np.eye(len(poles)))


def _all_pass_chain(poles: Array) -> Array:
    """Return the orthogonal system matrix of a chain of all-pass sections with these `poles`."""
    size = len(poles)
    U = np.eye(size + 1)
    begin = 0
    for pole in poles[poles.imag >= 0]:
        section = _all_pass_section(complex(pole))
        rows = [*range(begin, begin + len(section) - 1), size]
        U[rows] = section @ U[rows]
        begin += len(section) - 1
    return U


def _all_pass_section(pole: complex) -> Array:
    """Return the orthogonal system matrix of the all-pass with a real pole or a conjugate pair."""
    if pole.imag == 0:
        gain = np.sqrt((1 - pole.real) * (1 + pole.real))
        return np.array([[pole.real, gain], [gain, -pole.real]])
    k2 = abs(pole) ** 2
    k1 = -2 * pole.real / (1 + k2)
    c1 = abs(1 - pole) * abs(1 + pole) / (1 + k2)
    c2 = np.sqrt((1 - k2) * (1 + k2))
    return np.array([[-k1, -c1 * k2, c1 * c2], [c1, -k1 * k2, k1 * c2], [0, c2, k2]])


_LARGEST_PROBE_DISTANCE = 0.5  # of a probing point from its pole
_MANY_STATES = 64  # from here on, a sparse A is worth its overhead
_DEPENDENT_PIVOT = 1e-15  # what rounding leaves of a row of size 1
_RESIDUE = 1e-13  # a coefficient between states of size 1, or a sum beside its terms


def probing_points(poles: Array, same: float) -> Array:
    """Return values of z at which every pole shows.

    Poles within `same` of each other count as one.
    """
    count = len(poles) + 1
    gaps = np.abs(poles[:, None] - poles)
    radii = np.where(gaps > same, gaps / 2, _LARGEST_PROBE_DISTANCE).min(
        axis=1, initial=_LARGEST_PROBE_DISTANCE
    )
    angles = np.pi * (np.arange(count) + 0.5) / count
    near = poles + radii * np.exp(1j * angles[: len(poles)])
    ring = (1 + 1 / count) * np.exp(1j * angles)
    clear = (np.abs(ring[:, None] - poles) >= radii / 2).all(axis=1)
    return np.concatenate([ring[clear], near[poles != 0]])


def views(A: Array, C: Array, points: Array) -> Array:
    """Return the rows of ``C (zI - A)^-1`` at all `points`, each with a largest entry of 1."""
    solve: Callable[[Any, Array], Array] = np.linalg.solve
    identity = np.eye(len(A))
    A = A.T
    if len(A) > _MANY_STATES and np.count_nonzero(A) < A.size / 10:  # mostly delay lines
        solve = _sparse_solve
        identity, A = map(scipy.sparse.csc_array, (identity, A))
        C = _independent_rows(C)
    with np.errstate(all="ignore"):  # a long delay line overflows near a small pole
        rows = np.vstack([solve(z * identity - A, C.T).T for z in points])
        rows = rows / nonzero(np.abs(rows).max(axis=1, keepdims=True, initial=0.0))
    return rows[np.isfinite(rows).all(axis=1)]


def _sparse_solve(M: Any, right: Array) -> Array:
    try:
        return scipy.sparse.linalg.splu(M).solve(right.astype(complex))
    except RuntimeError:  # a pivot has underflowed
        return np.full(right.shape, np.nan)


def _independent_rows(C: Array) -> Array:
    """Return some of the rows, of which the others are combinations but for rounding."""
    scaled = C / nonzero(np.abs(C).max(axis=1, keepdims=True))
    R, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT_PIVOT)
    return C[np.sort(order[: max(rank, 1)])]


def echelon(rows: Array, tolerance: float) -> tuple[Array, Array]:
    """Return a real basis T of the span of `rows`, and the columns in which T is the identity."""
    rows = np.vstack([rows.real, rows.imag])
    if rows.shape[1] > _MANY_STATES:  # pivoting is slow, and needs only the triangle
        rows = compress_rows(rows)
    R, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(R.diagonal()) > tolerance))
    T = np.zeros((rank, rows.shape[1]))
    T[:, order] = np.linalg.solve(R[:rank, :rank], R[:rank])
    T[np.abs(T) <= _RESIDUE] = 0
    pivots = np.argsort(order[:rank])
    T = T[pivots]
    T[:, order[pivots]] = np.eye(rank)
    return T, order[pivots]


def observable_part(
    A: Array, B: Array, C: Array, points: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Return (A, B, C) without what C sees less than `tolerance` of.

    The states must have one size.
    """
    T, kept = echelon(views(A, C, points), tolerance)
    return _product(T, A[:, kept]), _product(T, B), C[:, kept]


def _product(F: Array, G: Array) -> Array:
    product = F @ G
    return product * (np.abs(product) > _RESIDUE * (np.abs(F) @ np.abs(G)))


_UNSEEN_SHARE = 2e-14  # of the largest singular value, for a direction that is dropped on the way
_KEPT_SHARE = 1e-12  # of that value, for a state of the result, which must stay stable
_NOISE_SHARE = 1e-9  # of that value, below which a state may be noise
_CLIFF_RATIO = 1e-5  # a fall between two singular values that shows such a state to be noise


def balanced_realization(rows: Array, modes: Modes) -> tuple[Array, Array, Array] | None:
    """Return a balanced (A, B, C), or None if the response is not stable.

    It has ``(C A^t B)[i, j] = rows[i, j] @ modes.A^t modes.b``.
    """
    outputs, inputs, size = rows.shape
    if outputs < inputs:
        dual = balanced_realization(rows.swapaxes(0, 1), modes)
        return dual and (dual[0].T, dual[2].T, dual[1].T)
    Z = modes.factor
    if Z is None:
        return None
    power = modes.A
    if np.count_nonzero(power) < size:  # a delay line, whose powers stay sparse
        Z = scipy.sparse.csr_array(Z)
        power = scipy.sparse.csr_array(power)
    else:
        U, s, _ = np.linalg.svd(Z, full_matrices=False)
        Z = (U * s)[:, s > _UNSEEN_SHARE * s[0]]

    views = _views(rows.reshape(outputs, -1), power, Z)
    U, s, Vh = np.linalg.svd(_times_each_copy(views, Z), full_matrices=False)
    most = _order(s)
    if not most:
        return None
    above_noise = int((s > _NOISE_SHARE * s[0]).sum())
    for order in sorted({most, min(most, above_noise)}, reverse=True):
        roots = np.sqrt(s[:order, None])
        left = U[:, :order].T @ views / roots
        right = _times_each_copy(Vh[:order], Z.T) / roots
        left = np.linalg.solve(left @ right.T, left)
        A = _times_each_copy(left, modes.A) @ right.T
        B = _times_each_copy(left, modes.b[:, None])
        if gramian_factor(A, B) is not None:
            return A, B, rows.reshape(outputs, -1) @ right.T
    return None


def _times_each_copy(views: Array, M: Array) -> Array:
    """Return `views` times one copy of M per input."""
    return (views.reshape(-1, M.shape[0]) @ M).reshape(len(views), -1)


def _views(views: Array, power: Array, Z: Array) -> Array:
    """Return a root of the observability Gramian, by squaring, on the states that Z spans."""
    for _ in range(DOUBLINGS):
        later = _times_each_copy(views, power)
        seen = _times_each_copy(views, Z)
        added = _times_each_copy(later, Z)
        if not _UNSEEN_SHARE * np.linalg.norm(seen) < np.linalg.norm(added) < OVERFLOW:
            break
        U, s, _ = np.linalg.svd(compress_rows(np.vstack([seen, added]).T).T)
        views = U[:, : (s > _UNSEEN_SHARE * s[0]).sum()].T @ np.vstack([views, later])
        power = power @ power
    return views


def _order(values: Array) -> int:
    """Return how many of these falling singular values stand above rounding, or above a cliff."""
    cliffs = (values[1:] <= _NOISE_SHARE * values[0]) & (values[1:] <= _CLIFF_RATIO * values[:-1])
    return int(min([(values > _KEPT_SHARE * values[0]).sum(), *(1 + np.flatnonzero(cliffs))]))
