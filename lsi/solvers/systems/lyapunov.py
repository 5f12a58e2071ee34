"""Many small Lyapunov equations ``P = A P A* + W`` at once, by Smith's squaring.

See Smith, SIAM J. Appl. Math. 16, 1968. SciPy and slycot solve one per call, which at these sizes
costs twenty times the arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
import scipy

from lsi.base.arguments import Array
from lsi.solvers.linear.matrices import adjoint
from lsi.solvers.systems.gramian import DOUBLINGS, HARMLESS_GROWTH, OVERFLOW

_DECAYED = 1e-4  # of a power; the step that follows leaves an error of its fourth power
_SETTLED = 1e-8  # the share of each variance that the last step may add
_LARGE = 64  # states, from which the products outweigh the calls
_HUGE, _ROUGH_DOUBLINGS = 600, 11  # states, and doublings; these leave five digits
_NEGLIGIBLE = 1e-18  # its square is still a normal number in single precision
_SPARSE = 0.02  # the share of nonzero entries up to which a sparse product is the faster


def solve_lyapunov(A: Array, W: Array, envelope: Array | None = None) -> Array | None:
    """The solution for each pair in two stacks, or None if any A is not stable.

    `envelope`, if given, receives the largest modulus of each entry of the powers on the way.
    """
    solution = np.empty(W.shape, dtype=np.result_type(A, W))
    P, rows = W, np.arange(len(A))
    for _ in range(DOUBLINGS):
        moduli = np.abs(A)
        sizes = moduli.reshape(len(A), -1).max(axis=1)
        if not sizes.max() < OVERFLOW:
            return None
        if envelope is not None:
            np.maximum(envelope, moduli.max(axis=0), out=envelope)
        added = A @ P @ adjoint(A)
        P, done = P + added, sizes < _DECAYED
        if _repays_copying(done):
            done &= (_variances(added) <= _SETTLED * _variances(P)).all(axis=1)
            solution[rows[done]] = P[done]
            if done.all():
                return solution
            A, P, rows = A[~done], P[~done], rows[~done]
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
        """None if any is not stable."""
        stages, every, A = [], np.arange(len(A)), np.ascontiguousarray(A, np.result_type(A, float))
        rows: Array | slice = np.s_[:]
        for _ in range(DOUBLINGS):
            sizes = np.abs(A.view(float)).reshape(len(A), -1).max(axis=1)  # quicker than moduli
            if not sizes.max() < OVERFLOW:
                return None
            stages.append((rows, A, np.ascontiguousarray(adjoint(A))))
            if (done := sizes < _DECAYED).all():
                return cls(stages)
            if _repays_copying(done):
                A, rows = A[~done], every[rows][~done]
            A = A @ A
        return None

    @property
    def adjoint(self) -> "Powers":
        return Powers([(rows, back, A) for rows, A, back in self.stages])

    def gramian(self, W: Array) -> Array:
        """The solution of ``P = A P A* + W``."""
        (_, A, back), *later = self.stages
        P = W + A @ W @ back
        for rows, A, back in later:
            P[rows] += A @ P[rows] @ back
        return P


def _repays_copying(done: Array) -> bool:
    return bool(4 * np.count_nonzero(done) >= len(done))


def both_gramians(A: Array, W: Array, Q: Array) -> tuple[Array, Callable[[], Array]] | None:
    """The solution for (A, W), and on demand that for (A*, Q). Large ones are rough."""
    if A.shape[1] < _LARGE:
        if (powers := Powers.of(A)) is None:
            return None
        return powers.gramian(W), partial(powers.adjoint.gramian, Q)
    pairs = []
    for own in zip(A, W, Q, strict=True):
        if (pair := _with_shared_powers(*own)) is None:
            return None
        pairs.append(pair)
    return np.array([P for P, _ in pairs]), partial(np.array, [X for _, X in pairs])


def _with_shared_powers(A: Array, P: Array, X: Array) -> tuple[Array, Array] | None:
    """For one large loop, whose first powers are sparse."""
    power: Any = scipy.sparse.csr_array(A) if np.count_nonzero(A) < _SPARSE * A.size else A
    for doubling in range(DOUBLINGS):
        if not (size := float(abs(power).max())) < OVERFLOW:
            return None
        # The first terms are the largest. Single precision for the others halves the time.
        is_rough = len(A) >= _HUGE and isinstance(power, np.ndarray) and np.isrealobj(A)
        if is_rough and doubling < _ROUGH_DOUBLINGS and size < HARMLESS_GROWTH:
            power, (P_now, X_now) = _single(power), map(_single, (P, X))
        else:
            power, P_now, X_now = power.astype(A.dtype), P, X
        back = power.T.conj()
        added = power @ adjoint(power @ P_now), back @ adjoint(back @ X_now)
        P, X = P + added[0], X + added[1]
        pairs = zip(map(np.diagonal, added), map(np.diagonal, (P, X)), strict=True)
        if size < _DECAYED**0.5 and all((abs(a) <= _SETTLED**0.5 * abs(b)).all() for a, b in pairs):
            return P, X
        power = power @ power
        if scipy.sparse.issparse(power) and power.nnz > _SPARSE * A.size:
            power = power.toarray()
    return None


def _single(M: Array) -> Array:
    """Without the entries whose products would be subnormal, and so slow on some processors."""
    return np.where(np.abs(M) > _NEGLIGIBLE, M, 0).astype(np.float32)


def _variances(P: Array) -> Array:
    return np.abs(P.diagonal(axis1=1, axis2=2))
