"""A large, well-conditioned square block of a sparse matrix."""

from collections.abc import Callable

import numpy as np
import scipy

from lsi._base.arguments import Array

_NEARLY_NULL = 1e-2  # a singular value below this costs two digits, and stays out of the block
_SPARE_DIRECTIONS = 24  # random ones, beyond those that are sought
_NULL_LEVEL = 1e-5  # well below those that are left, and its square is well above rounding


def strong_block(M: "scipy.sparse.csr_array", most: int) -> tuple[Array, Array] | None:
    """Return the rows and columns of a well-conditioned square block of M, whose rows have size 1.

    Return None if that would leave more than `most` columns out. It decides no rank. Whatever is
    nearly dependent is left out, for a more careful method.
    """
    rows, columns = M.shape
    sieve = _sieve(M, _NEARLY_NULL / 10)
    found = np.zeros((columns, 0))
    more = max(columns - rows, 0) + _SPARE_DIRECTIONS
    # Random directions pass the sieve, until some of them turn out to be seen after all.
    while found.shape[1] <= most:
        found, squares = _least_seen(M, np.hstack([found, sieve(more)]))
        count = int((squares < _NEARLY_NULL**2).sum())
        if count + _SPARE_DIRECTIONS // 2 <= len(squares):
            kept = _without_leaders(found[:, :count])
            spare_rows = rows - len(kept)
            left = M[:, kept].T
            null = _least_seen(left, _sieve(left, _NULL_LEVEL)(spare_rows + _SPARE_DIRECTIONS))[0][
                :, :spare_rows
            ]
            return _without_leaders(null), kept
        more = max(len(squares) // 4, _SPARE_DIRECTIONS)
    return None


def _sieve(M: "scipy.sparse.csr_array", level: float) -> Callable[[int], Array]:
    """Return a function that draws random directions near the null space of M.

    A direction with the singular value s is damped by ``(level / s)^4``.
    """
    size = M.shape[1]
    rng = np.random.default_rng(0)
    shifted = M.T @ M + level**2 * scipy.sparse.eye_array(size)
    factors = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return lambda count: factors.solve(factors.solve(rng.standard_normal((size, count))))


def _least_seen(M: "scipy.sparse.csr_array", directions: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of their span, by rising squared gain of M, and those squares."""
    basis = np.linalg.qr(directions)[0]
    seen = M @ basis
    squares, mixing = np.linalg.eigh(seen.T @ seen)
    return basis @ mixing, squares


def _without_leaders(basis: Array) -> Array:
    """Return the indices of all rows but those on which `basis` is most independent."""
    return np.delete(np.arange(len(basis)), independent_columns(basis.T, 0))


def independent_columns(M: Array, weakest: float) -> Array:
    """Return the columns that pivoted QR picks, down to `weakest` times its first pivot.

    SciPy's routine would wake a second pool of BLAS threads, whose spinning slows the whole
    synthesis. Such a short range of pivots can as well be read off the Gram matrix.
    """
    gram = M.T @ M if M.shape[1] <= 4 * len(M) else None  # of a wide one, few rows are needed
    left = (M**2).sum(axis=0)
    factor = np.empty((min(M.shape), M.shape[1]))
    chosen = []
    floor = weakest**2 * left.max(initial=0.0)
    for k in range(len(factor)):
        best = int(left.argmax())
        if left[best] <= floor:
            break
        row = M[:, best] @ M if gram is None else gram[best]
        factor[k] = (row - factor[:k, best] @ factor[:k]) / np.sqrt(left[best])
        left -= factor[k] ** 2
        chosen.append(best)
    return np.array(chosen, dtype=np.int64)
