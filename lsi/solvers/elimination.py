"""Gaussian elimination that can tell a small number from rounding residue.

No single tolerance separates a coupling of 1e-6, squared, from a zero that rounding has blurred.
So every matrix here is a *twin*: a stack of two copies, the second computed from data that were
disturbed in their last digits. A number on which the copies agree is real, however small. One on
which they do not is residue, and is cleared at once, before a weak pivot can magnify it.
"""

import attrs
import numpy as np

from lsi.arguments import Array
from lsi.errors import NumericalError

DISTURBANCE = 3e-14
"""Well above the rounding of the data and of a few operations on them."""

_ROUNDING = 4e-15
_NEGLIGIBLE = 1e-13  # beside the terms of its row, an entry this small is never a pivot
_SURE, _DOUBTFUL = 1e4, 300  # how many times an entry exceeds the gap between the copies
_WEAKEST = 1e-2  # the range of the pivots that are eliminated together


class UnsolvableError(Exception):
    """The equations have no solution of the kind that was asked for."""


def twin(matrix: Array, seed: int = 0, disturbance: float = DISTURBANCE) -> Array:
    """`matrix` and its disturbed copy."""
    copies = np.stack([matrix, matrix])
    nonzero = matrix != 0
    noise = np.random.default_rng(seed).standard_normal(np.count_nonzero(nonzero))
    copies[1][nonzero] *= 1 + disturbance * noise
    return copies


def exact(matrix: Array) -> Array:
    """A twin of numbers that carry no error."""
    return np.stack([matrix, matrix])


def cleared(X: Array, terms: Array) -> Array:
    """Clear the residue of the twin X in place; `terms` is the size of what was added up."""
    X *= np.abs(X[0]) > np.maximum(_ROUNDING * terms, np.abs(X[0] - X[1]))
    return X


def product(A: Array, B: Array) -> Array:
    """``A @ B`` for twins."""
    return cleared(A @ B, np.abs(A[0]) @ np.abs(B[0]))


def subtract_product(C: Array, A: Array, B: Array) -> Array:
    """``C -= A @ B`` for twins, touching only the rows that change."""
    rows, inner = np.flatnonzero(A[0].any(axis=1)), np.flatnonzero(A[0].any(axis=0))
    if len(rows):
        A, B, changed = A.take(rows, 1).take(inner, 2), B.take(inner, 1), C.take(rows, 1)
        terms = np.abs(changed[0]) + np.abs(A[0]) @ np.abs(B[0])
        changed -= A @ B
        C[:, rows] = cleared(changed, terms)
    return C


def row_sizes(X: Array) -> Array:
    """The largest modulus in each row of a twin."""
    return np.abs(X[0]).max(axis=1, initial=0.0)


def significant(X: Array, scales: Array) -> Array:
    """The moduli of the entries that are surely not zero, and 0 elsewhere.

    Raises `NumericalError` if a row has none, and yet is not surely zero.
    """
    size, gap = np.abs(X[0]), np.abs(X[0] - X[1])
    size *= size > _NEGLIGIBLE * scales[:, None]
    sure = size * (size > _SURE * gap)
    rest = ~sure.any(axis=1)
    if (size[rest] > _DOUBTFUL * gap[rest]).any():
        raise NumericalError(
            "a rank decision is too close to call: a combination of the plant's entries is neither "
            "zero nor clear of rounding; if it should be zero, give the entries to full precision"
        )
    return sure


@attrs.frozen(eq=False)
class Echelon:
    """Rows after elimination.

    `solved` has the identity in the columns `pivots`. `rest` is zero in every column that could
    have held a pivot, and `scales` gives the size of the terms that made each of its rows.
    """

    pivots: Array
    solved: Array
    rest: Array
    scales: Array

    @property
    def free(self) -> Array:
        """The columns without a pivot."""
        return np.delete(np.arange(self.solved.shape[2]), self.pivots)

    def substitute(self, X: Array) -> Array:
        """X as a function of the free columns, given that the solved rows are zero."""
        free = self.free
        return subtract_product(X.take(free, 2), X.take(self.pivots, 2), self.solved.take(free, 2))

    def require_consistent(self, columns: slice = slice(None)) -> None:
        """Raise `UnsolvableError` unless the remaining rows are zero in `columns`."""
        if significant(self.rest[..., columns], self.scales).any():
            raise UnsolvableError


def eliminate(rows: Array, lead: int, scales: Array) -> Echelon:
    """Bring the twin `rows` to reduced echelon form, with pivots in the first `lead` columns.

    `scales` is the size of the terms that made each row.
    """
    pivots, solved = np.zeros(0, dtype=np.int64), rows[:, :0]
    rests, rest_scales = [], []
    # Cleared entries no longer show their error, so the row's other entries speak for them.
    scales = np.maximum(scales, np.abs(rows[0] - rows[1]).max(axis=1, initial=0.0) / _NEGLIGIBLE)
    while True:
        sizes = significant(rows[..., :lead], scales)
        largest = sizes.max(axis=1, initial=0.0)
        rests.append(rows[:, largest == 0])
        rest_scales.append(scales[largest == 0])
        live = np.flatnonzero(largest)
        if not len(live):
            break
        # Rows that lost the fewest digits go first, so that the others cannot spoil them.
        quality = largest[live] / scales[live]
        strong = live[quality >= _WEAKEST * quality.max()]
        candidates = np.copysign(sizes[strong], rows[0, strong, :lead]) / largest[strong, None]
        chosen, columns = _choose_pivots(candidates)
        chosen = strong[chosen]
        block = _normalized(rows.take(chosen, 1) / largest[chosen, None], columns)

        others = np.setdiff1d(live, chosen, assume_unique=True)
        rows, scales = rows.take(others, 1), scales[others]
        multipliers = rows.take(columns, 2)
        scales = np.maximum(scales, (np.abs(multipliers[0]) * row_sizes(block)).max(axis=1))
        subtract_product(rows, multipliers, block)
        subtract_product(solved, solved.take(columns, 2), block)
        pivots, solved = np.concatenate([pivots, columns]), np.concatenate([solved, block], axis=1)
    rest = np.concatenate(rests, axis=1)
    rest[..., :lead] = 0
    return Echelon(pivots, solved, rest, np.concatenate(rest_scales))


def _choose_pivots(M: Array) -> tuple[Array, Array]:
    """The rows and columns of a large, well-conditioned block of M, whose rows have size 1."""
    # Sparse rows mostly offer a diagonal block, which needs no factorization and causes no fill.
    nonzero = M != 0
    crowding = np.where(np.abs(M) >= 0.5, nonzero.sum(axis=0), len(M) + 1)
    columns, rows = np.unique(crowding.argmin(axis=1), return_index=True)
    alone = nonzero[rows][:, columns].sum(axis=0) == 1
    if 2 * alone.sum() >= len(columns) and 4 * alone.sum() >= len(M):
        return rows[alone], columns[alone]

    used = np.flatnonzero(nonzero.any(axis=0))
    columns = used[_independent_columns(M[:, used], _WEAKEST)]
    if len(columns) == len(M):
        return np.arange(len(M)), columns
    # An orthonormal basis of those columns shows the best rows, whatever the columns' condition.
    return _independent_columns(np.linalg.qr(M[:, columns])[0].T, 0), columns


def _independent_columns(M: Array, weakest: float) -> Array:
    """The columns that pivoted QR picks, down to `weakest` times its first pivot.

    SciPy's routine would wake a second pool of BLAS threads, whose spinning doubled the time of a
    whole synthesis. Such a short range of pivots can as well be read off the Gram matrix.
    """
    gram = M.T @ M
    left, factor, chosen = gram.diagonal().copy(), np.empty((min(M.shape), len(gram))), []
    floor = weakest**2 * left.max()
    for k in range(len(factor)):
        best = int(left.argmax())
        if left[best] <= floor:
            break
        factor[k] = (gram[best] - factor[:k, best] @ factor[:k]) / np.sqrt(left[best])
        left -= factor[k] ** 2
        chosen.append(best)
    return np.array(chosen)


def _normalized(block: Array, columns: Array) -> Array:
    """The combination of the rows of `block` that has the identity in `columns`."""
    square = block.take(columns, 2)
    if np.count_nonzero(square[0]) == np.count_nonzero(square[0].diagonal()):
        return block / square.diagonal(axis1=1, axis2=2)[..., None]
    inverse = np.linalg.inv(square)
    block = product(cleared(inverse, 0.1 * row_sizes(inverse)[:, None]), block)
    block[:, :, columns] = np.eye(len(columns))
    return block
