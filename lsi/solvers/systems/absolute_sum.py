"""A bound, entry by entry, on the sum of the moduli of all powers of a matrix."""

import numpy as np

from lsi.base.arguments import Array
from lsi.solvers.systems.gramian import DOUBLINGS

_RADIX = 8
_DIVERGED = 1e30
_NEGLIGIBLE = 1e-20  # a row sum of the powers that are left out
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
            power = _flushed(power @ A)
        bound = _flushed(bound @ digits)
        size = bound.sum(axis=1).max()
        rest = np.abs(power).sum(axis=1).max()
        if not max(size, rest) < _DIVERGED:
            return None
        if size * rest < _NEGLIGIBLE:
            return bound
        A = power
    return None


def _flushed(M: Array) -> Array:
    M[np.abs(M) < _UNDERFLOW] = 0
    return M
