"""Sums over the powers of a stable matrix: Gramians, their square roots, and bounds on moduli.

All are summed by Smith's method (SIAM J. Appl. Math. 16, 1968), which squares the matrix to double
the number of terms. A square root is summed directly, because one taken from SciPy's Gramian has
lost half its digits, and slycot's Hammarling solver takes no complex matrices.

Lyapunov equations are solved in stacks. SciPy and slycot solve one per call, which at these sizes
costs twenty times the arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.matrices import adjoint, compress_rows, spectral_radius
from lsi._numerics.scaling import balancing

DOUBLINGS = 40
"""2**40 steps resolve poles up to about 2e-11 from the unit circle."""

OVERFLOW = 1e60
"""A power with a larger entry is unstable, in any units; products of a few still fit a float."""

HARMLESS_GROWTH = 1e3
"""Of the powers of a matrix. Squaring loses its square, which leaves ten digits."""

_FACTOR_DECAYED = 1e-9  # what is left out of a factor; the Gramian loses its square


def gramian_factor(A: Array, B: Array) -> Array | None:
    """Return Z with ``Z Z* = sum_t A^t B B* A*^t``, or None if A is not stable.

    Norms taken from the factor, as ``|C Z|``, keep all their digits under cancellation, where
    ``C P C*`` would keep half of them.
    """
    if len(A) == 0:
        return B
    Z, envelope = _sum_by_squaring(A, B)
    if _is_tame(envelope):
        return Z
    # Squaring a matrix with a large transient moves its eigenvalues. A triangular one keeps them.
    if not np.isfinite(A).all():
        return None
    scale = balancing(A)
    T, U = scipy.linalg.schur(A * scale / scale[:, None])
    Z, _ = _sum_by_squaring(T, adjoint(U) @ (B / scale[:, None]))
    return None if Z is None else scale[:, None] * (U @ Z)


def _sum_by_squaring(power: Array, Z: Array) -> tuple[Array | None, Array]:
    """Sum the Gramian by squaring, and return its factor or None.

    Also return the largest modulus of each entry of the powers on the way.
    """
    envelope = np.zeros(power.shape)
    for _ in range(DOUBLINGS):
        moduli = np.abs(power)
        size = float(moduli.max())
        if not size < OVERFLOW:
            return None, envelope + np.inf
        np.maximum(envelope, moduli, out=envelope)
        later = power @ Z
        # In some units a small power still moves a state by much, so each state speaks for itself.
        if (
            size * len(power) < _FACTOR_DECAYED
            and (_row_sizes(later) <= _FACTOR_DECAYED * _row_sizes(Z)).all()
        ):
            return Z, envelope
        Z = np.hstack([Z, later])
        if Z.shape[1] > max(2 * len(Z), 64):
            Z = adjoint(compress_rows(adjoint(Z)))
        power = power @ power
    return None, envelope


def _row_sizes(M: Array) -> Array:
    return np.abs(M).max(axis=1, initial=0.0)


def _is_tame(envelope: Array) -> bool:
    """Return whether the powers stay small in some choice of units.

    Squaring rounds alike in all units, so a transient that rescaling removes does no harm. The
    spectral radius of the envelope is its size in the best units.
    """
    largest = envelope.max()
    return bool(
        largest <= HARMLESS_GROWTH
        or (np.isfinite(largest) and spectral_radius(envelope) <= HARMLESS_GROWTH)
    )


_POWER_DECAYED = 1e-4  # of a power; the step that follows leaves an error of its fourth power
_LAST_STEP_SHARE = 1e-8  # the share of each variance that the last step may add
_MANY_STATES = 64  # from here on, the products outweigh the calls
_SINGLE_PRECISION_STATES = 150  # from here on, the first doublings run in single precision
_SINGLE_PRECISION_DOUBLINGS = 11  # so many leave five digits
_SINGLE_PRECISION_ERROR = 2e-5  # of the squared cost, which a search can bear
_LEAST_SINGLE = 1e-18  # its square is still a normal number in single precision
_SPARSE_DENSITY = 0.02  # the share of nonzero entries up to which a sparse product is the faster


def solve_lyapunov(A: Array, W: Array, envelope: Array | None = None) -> Array | None:
    """Return the solution for each pair in two stacks, or None if any A is not stable.

    `envelope`, if given, receives the largest modulus of each entry of the powers on the way.
    """
    solution = np.empty(W.shape, dtype=np.result_type(A, W))
    P = W
    rows = np.arange(len(A))
    for _ in range(DOUBLINGS):
        moduli = np.abs(A)
        sizes = moduli.reshape(len(A), -1).max(axis=1)
        if not sizes.max() < OVERFLOW:
            return None
        if envelope is not None:
            np.maximum(envelope, moduli.max(axis=0), out=envelope)
        added = A @ P @ adjoint(A)
        P = P + added
        done = sizes < _POWER_DECAYED
        if _repays_copying(done):
            done &= (_variances(added) <= _LAST_STEP_SHARE * _variances(P)).all(axis=1)
            solution[rows[done]] = P[done]
            if done.all():
                return solution
            A = A[~done]
            P = P[~done]
            rows = rows[~done]
        A = A @ A
    return None


@attrs.frozen(eq=False)
class Powers:
    """``A, A^2, A^4, ...`` of a stack of stable matrices, for several Lyapunov equations.

    Each stage holds the rows of the stack that have not decayed, their powers, and the adjoints.
    """

    stages: list[tuple[Array | slice, Array, Array]]

    @classmethod
    def of(cls, A: Array) -> "Powers | None":
        """Return the powers of each matrix in a stack, or None if any is not stable."""
        stages = []
        every = np.arange(len(A))
        A = np.ascontiguousarray(A, np.result_type(A, float))
        rows: Array | slice = np.s_[:]
        for _ in range(DOUBLINGS):
            sizes = np.abs(A.view(float)).reshape(len(A), -1).max(axis=1)  # quicker than moduli
            if not sizes.max() < OVERFLOW:
                return None
            stages.append((rows, A, np.ascontiguousarray(adjoint(A))))
            done = sizes < _POWER_DECAYED
            if done.all():
                return cls(stages)
            if _repays_copying(done):
                A = A[~done]
                rows = every[rows][~done]
            A = A @ A
        return None

    @property
    def adjoint(self) -> "Powers":
        return Powers([(rows, back, A) for rows, A, back in self.stages])

    def gramian(self, W: Array) -> Array:
        """Return the solution of ``P = A P A* + W``."""
        (_, A, back), *later = self.stages
        P = W + A @ W @ back
        for rows, A, back in later:
            P[rows] += A @ P[rows] @ back
        return P


def _repays_copying(done: Array) -> bool:
    return bool(4 * np.count_nonzero(done) >= len(done))


def both_gramians(A: Array, W: Array, Q: Array) -> tuple[Array, Callable[[], Array]] | None:
    """Return the solution for (A, W), and on demand that for (A*, Q). Large ones are rough."""
    if A.shape[1] < _MANY_STATES:
        powers = Powers.of(A)
        if powers is None:
            return None
        return powers.gramian(W), partial(powers.adjoint.gramian, Q)
    pairs = []
    for system in zip(A, W, Q, strict=True):
        pair = _gramians_of_one(*system)
        if pair is None:
            return None
        pairs.append(pair)
    return np.array([P for P, _ in pairs]), partial(np.array, [X for _, X in pairs])


def _gramians_of_one(A: Array, W: Array, Q: Array) -> tuple[Array, Array] | None:
    """Return both Gramians of one large loop, in single precision if its cost then comes out."""
    if len(A) >= _SINGLE_PRECISION_STATES and np.isrealobj(A):
        pair = _with_shared_powers(A, W, Q, may_round=True)
        if pair:
            P, X = pair
            # The residual of P, weighed by X, is the error of the cost.
            if abs(np.vdot(X, A @ P @ A.T + W - P)) <= _SINGLE_PRECISION_ERROR * np.vdot(Q, P):
                return pair
    return _with_shared_powers(A, W, Q, may_round=False)


def _with_shared_powers(
    A: Array, P: Array, X: Array, *, may_round: bool
) -> tuple[Array, Array] | None:
    """Sum both Gramians of one large loop by doubling, with one sequence of powers of A.

    The powers are kept sparse for as long as that pays.
    """
    power: Any = scipy.sparse.csr_array(A) if np.count_nonzero(A) < _SPARSE_DENSITY * A.size else A
    for doubling in range(DOUBLINGS):
        size = float(abs(power).max())
        if not size < OVERFLOW:
            return None
        # The first terms are the largest. Single precision for the others halves the time.
        is_rough = may_round and isinstance(power, np.ndarray)
        if is_rough and doubling < _SINGLE_PRECISION_DOUBLINGS and size < HARMLESS_GROWTH:
            power = _single(power)
            P_now, X_now = map(_single, (P, X))
        else:
            power = power.astype(A.dtype)
            P_now = P
            X_now = X
        back = power.T.conj()
        added = power @ adjoint(power @ P_now), back @ adjoint(back @ X_now)
        P = P + added[0]
        X = X + added[1]
        pairs = zip(map(np.diagonal, added), map(np.diagonal, (P, X)), strict=True)
        are_settled = (
            (abs(part) <= _LAST_STEP_SHARE**0.5 * abs(whole)).all() for part, whole in pairs
        )
        if size < _POWER_DECAYED**0.5 and all(are_settled):
            return P, X
        power = power @ power
        if scipy.sparse.issparse(power) and power.nnz > _SPARSE_DENSITY * A.size:
            power = power.toarray()
    return None


def _single(M: Array) -> Array:
    """Convert to single precision, without the entries whose products would be subnormal.

    Such products are slow on some processors.
    """
    return np.where(np.abs(M) > _LEAST_SINGLE, M, 0).astype(np.float32)


def _variances(P: Array) -> Array:
    return np.abs(P.diagonal(axis1=1, axis2=2))


_RADIX = 8
_DIVERGED_SIZE = 1e30
_NEGLIGIBLE_ROW_SUM = 1e-20  # a row sum of the powers that are left out
_UNDERFLOW = 1e-100  # smaller entries are dropped, since subnormal products are slow


def absolute_sum(A: Array) -> Array | None:
    """Return S with ``sum_t |A^t| <= S``, or None if the powers do not fade.

    Write t with the digits t_k to the base 8. Then ``|A^t|`` is at most the product of the
    ``|A^(t_k 8^k)|``, and the sum over t is a product of short sums.
    """
    bound = np.eye(len(A))
    for _ in range(DOUBLINGS // 3 + 1):
        digits = np.eye(len(A))
        power = A
        for _ in range(1, _RADIX):
            digits += np.abs(power)
            power = _flush_subnormals(power @ A)
        bound = _flush_subnormals(bound @ digits)
        size = bound.sum(axis=1).max()
        rest = np.abs(power).sum(axis=1).max()
        if not max(size, rest) < _DIVERGED_SIZE:
            return None
        if size * rest < _NEGLIGIBLE_ROW_SUM:
            return bound
        A = power
    return None


def _flush_subnormals(M: Array) -> Array:
    M[np.abs(M) < _UNDERFLOW] = 0
    return M
