"""``-log det(I - A kron conj(A))``, a barrier at the edge of stability.

It grows without bound as a pole nears the unit circle. Unlike the spectral radius it is smooth
where poles meet, and unlike a Gramian it needs no units.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lsi.base.arguments import Array
from lsi.solvers.linear.matrices import adjoint
from lsi.solvers.systems.gramian import OVERFLOW

Barrier = tuple[Array, Callable[[], Array]]
"""Its values, and on demand its gradients. They raise `LinAlgError` at the very edge."""


def stability_barrier(A: Array) -> Barrier | None:
    """For a stack, or None if any A is unstable."""
    if not len(A):
        return np.zeros(0), lambda: A
    if not np.abs(A).max() < OVERFLOW:
        return None
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() >= 1:
        return None
    values = -np.log(np.abs(1 - poles[:, :, None] * poles.conj()[:, None])).sum(axis=(1, 2))
    return values, partial(_gradients, A, poles)


def _gradients(A: Array, poles: Array) -> Array:
    # Of two conjugate poles of a real matrix, one counts for both.
    counts = 1 + np.sign(poles.imag) * np.isrealobj(A)
    owners, _ = taken = np.nonzero(counts)
    resolvents = np.linalg.inv(np.eye(A.shape[1]) - poles[*taken, None, None] * adjoint(A)[owners])
    terms = 2 * (counts * poles)[*taken, None, None] * resolvents
    total = np.add.reduceat(terms, np.searchsorted(owners, np.arange(len(A))))
    return total.real if np.isrealobj(A) else total
