"""Certificates of stability: coordinates in which a system contracts, and a barrier at the edge.

Both the cost matrix X and the inverse of the covariance Y are storage functions of a system, and so
is their geometric mean. The coordinates in which that mean is the identity are those of balancing:
see Pernebo and Silverman, IEEE Trans. Autom. Control 27, 1982, and for systems with a bounded gain,
Opdenacker and Jonckheere, IEEE Trans. Circuits Syst. 35, 1988. They treat slow and fast modes
alike, which neither X nor Y does alone.

Nothing here has to be accurate. A caller proves its claim by measuring a norm in these coordinates.

The barrier serves the search of `tune`. It grows without bound as a pole nears the unit circle.
Unlike the spectral radius it is smooth where poles meet, and unlike a Gramian it needs no units.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.gramians import DOUBLINGS, OVERFLOW
from lsi._numerics.matrices import adjoint

_DECAYED_ENTRY = 1e-4  # an entry of a power of A, whose square is then left out of the sums
_CONTRACTING_NORM = 0.5  # of such a power; below 1, a partial sum is a Lyapunov matrix already
_DIVERGED_ENTRY = 1e30
_LEAST_EIGENVALUE = 1e-16  # beside the largest, so that rounding leaves a matrix definite


def lyapunov_coordinates(A: Array) -> tuple[Array, Array]:
    """Return T and its inverse, such that ``|T A T^-1| < 1`` for each stable A of a stack."""
    identity = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    X, Y, _ = _sum_by_doubling(A, identity, identity, is_riccati=False)
    return _balance_pair(X, Y)


def bounded_real_coordinates(
    A: Array, B: Array, C: Array, D: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return T, its inverse, and for which systems of the stack the Riccati equations converged.

    If a system is stable with a gain below 1, then ``[[T A T^-1, T B], [C T^-1, D]]`` is a
    contraction. Each system's small entry of `weights` is added as noise and as a cost on every
    state, so that T exists even if a state is idle.
    """
    floor = weights[:, None, None] * np.eye(A.shape[1])
    inverse = np.linalg.inv(np.eye(D.shape[2]) - adjoint(D) @ D)
    gain = inverse @ adjoint(D) @ C
    noise = B @ inverse @ adjoint(B) + floor
    cost = adjoint(C) @ (C + D @ gain) + floor
    X, Y, converged = _sum_by_doubling(A + B @ gain, cost, noise, is_riccati=True)
    T, inverse = _balance_pair(X, Y)
    # Above a gain of 1, the sums may still converge, but to no storage function.
    storage = np.linalg.eigvalsh(adjoint(inverse) @ X @ inverse)
    return T, inverse, converged & (storage[:, 0] > 0) & (storage[:, -1] < 1)


def _sum_by_doubling(
    A: Array, X: Array, Y: Array, *, is_riccati: bool
) -> tuple[Array, Array, Array]:
    """Sum the costs X and the noises Y over a horizon that doubles, and say where that converged.

    Where it did not, both sums are the identity.
    """
    identity = np.eye(A.shape[1])
    costs = np.tile(identity.astype(np.result_type(A, X, Y)), (len(A), 1, 1))
    noises = costs.copy()
    converged = np.zeros(len(A), dtype=bool)
    rows = np.arange(len(A))
    decayed = _DECAYED_ENTRY if is_riccati else _CONTRACTING_NORM / len(identity)
    for _ in range(DOUBLINGS):
        if is_riccati:
            try:
                closing = np.linalg.inv(identity - Y @ X)
            except np.linalg.LinAlgError:
                break
            closed = closing @ A
            spread = closing @ Y
        else:
            closed = A
            spread = Y
        transposed = adjoint(A)
        X = X + transposed @ X @ closed
        Y = Y + A @ spread @ transposed
        A = A @ closed
        sizes = np.abs(A).max(axis=(1, 2))
        is_done = sizes < decayed
        goes_on = ~is_done & (sizes < _DIVERGED_ENTRY)
        if is_riccati:  # a horizon over which the gain exceeds 1 shows as a negative cost
            goes_on &= (X.diagonal(axis1=1, axis2=2).real > 0).all(axis=1)
        if not goes_on.all():
            costs[rows[is_done]] = X[is_done]
            noises[rows[is_done]] = Y[is_done]
            converged[rows[is_done]] = True
            A, X, Y, rows = (stack[goes_on] for stack in (A, X, Y, rows))
        if not len(rows):
            break
    return costs, noises, converged


def _balance_pair(X: Array, Y: Array) -> tuple[Array, Array]:
    """Return T and its inverse, which make X and Y equal and diagonal."""
    seen = adjoint(_root(X))
    squares, directions = np.linalg.eigh(seen @ Y @ adjoint(seen))
    T = _positive(squares)[..., None] ** -0.25 * adjoint(directions) @ seen
    return T, np.linalg.inv(T)


def _root(M: Array) -> Array:
    """Return an invertible R with ``R R* = M``, or nearly so where M is not definite."""
    try:
        return np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(M)
        return vectors * np.sqrt(_positive(values))[:, None]


def _positive(eigenvalues: Array) -> Array:
    sizes = np.abs(eigenvalues)
    return np.maximum(sizes, _LEAST_EIGENVALUE * sizes.max(axis=1, keepdims=True))


Barrier = tuple[Array, Callable[[], Array]]
"""Its values, and on demand its gradients. They raise `LinAlgError` at the very edge."""


def stability_barrier(A: Array) -> Barrier | None:
    """Return the barrier of each A in a stack and its gradients, or None if any A is unstable."""
    if not len(A):
        return np.zeros(0), lambda: A
    if not np.abs(A).max() < OVERFLOW:
        return None
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() >= 1:
        return None
    products = poles[:, :, None] * poles.conj()[:, None]
    values = -np.log(np.abs(1 - products)).sum(axis=(1, 2))
    return values, partial(_gradients, A, poles)


def _gradients(A: Array, poles: Array) -> Array:
    # Of two conjugate poles of a real matrix, one counts for both.
    counts = 1 + np.sign(poles.imag) * np.isrealobj(A)
    owners, _ = taken = np.nonzero(counts)
    resolvents = np.linalg.inv(np.eye(A.shape[1]) - poles[*taken, None, None] * adjoint(A)[owners])
    terms = 2 * (counts * poles)[*taken, None, None] * resolvents
    total = np.add.reduceat(terms, np.searchsorted(owners, np.arange(len(A))))
    return total.real if np.isrealobj(A) else total
