"""Matrices that can tell a small number from the residue of rounding, and elimination on them.

No single tolerance separates a coupling of 1e-6, squared, from a zero that rounding has blurred. So
each number is computed twice, the second time from data that were disturbed in their last digits,
as in the CESTAC method (Vignes, Mathematics and Computers in Simulation 35, 1993). A number on
which the copies agree is real, however small. One on which they do not is residue, and is cleared
at once, before a weak pivot can magnify it.

Orthogonal methods, and SciPy's and SLICOT's staircase forms with them, blur the exact zeros on
which the extent of a solution rests.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.scaling import power_of_two
from lsi._numerics.sparse_block import independent_columns
from lsi.errors import NumericalError

DISTURBANCE = 3e-14
"""Well above the rounding of the data and of a few operations on them."""

_ROUNDING = 4e-15  # of a sum, beside its terms


@attrs.frozen(eq=False)
class Stochastic:
    """An array and its disturbed copy. Indices and shapes are those of one of them."""

    copies: Array

    @classmethod
    def disturbed(
        cls, value: Array, seed: int = 0, disturbance: float = DISTURBANCE
    ) -> "Stochastic":
        """Pair the data with a copy that is disturbed as rounding would disturb it."""
        copies = np.stack([value, value])
        nonzero = value != 0
        noise = np.random.default_rng(seed).standard_normal(np.count_nonzero(nonzero))
        copies[1][nonzero] *= 1 + disturbance * noise
        return cls(copies)

    @classmethod
    def exact(cls, value: Array) -> "Stochastic":
        """Wrap numbers that carry no error."""
        return cls(np.stack([value, value]))

    @classmethod
    def zeros(cls, *shape: int) -> "Stochastic":
        return cls(np.zeros((2, *shape)))

    @classmethod
    def vstack(cls, parts: Sequence["Stochastic"]) -> "Stochastic":
        return cls(np.concatenate([part.copies for part in parts], axis=1))

    @classmethod
    def hstack(cls, parts: Sequence["Stochastic"]) -> "Stochastic":
        return cls(np.concatenate([part.copies for part in parts], axis=2))

    @property
    def value(self) -> Array:
        """The copy that comes from the true data."""
        return self.copies[0]

    @property
    def gap(self) -> Array:
        """How far the copies differ."""
        return np.abs(self.copies[0] - self.copies[1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.copies.shape[1:]

    @property
    def T(self) -> "Stochastic":
        return Stochastic(self.copies.swapaxes(1, 2))

    def __len__(self) -> int:
        return self.copies.shape[1]

    def __getitem__(self, key: Any) -> "Stochastic":
        return Stochastic(
            self.copies[(slice(None), *key) if isinstance(key, tuple) else (slice(None), key)]
        )

    def __setitem__(self, key: Any, other: "Stochastic") -> None:
        self.copies[(slice(None), *key) if isinstance(key, tuple) else (slice(None), key)] = (
            other.copies
        )

    def rows(self, which: Array) -> "Stochastic":
        """Return a contiguous copy of these rows."""
        return Stochastic(self.copies.take(which, 1))

    def columns(self, which: Array) -> "Stochastic":
        """Return a contiguous copy of these columns."""
        return Stochastic(self.copies.take(which, 2))

    def row_sizes(self) -> Array:
        """Return the largest modulus in each row."""
        return np.abs(self.value).max(axis=1, initial=0.0)

    def __neg__(self) -> "Stochastic":
        return Stochastic(-self.copies)

    def __add__(self, other: "Stochastic | Array") -> "Stochastic":
        return Stochastic(self.copies + _numbers(other))

    def __mul__(self, other: Array | float) -> "Stochastic":
        return Stochastic(self.copies * other)

    def __truediv__(self, other: "Stochastic | Array") -> "Stochastic":
        return Stochastic(self.copies / _numbers(other))

    def __matmul__(self, other: "Stochastic") -> "Stochastic":
        return Stochastic(self.copies @ other.copies).cleared(
            np.abs(self.value) @ np.abs(other.value)
        )

    def cleared(self, terms: Array) -> "Stochastic":
        """Clear the residue in place; `terms` is the size of what was added up."""
        real = np.abs(self.value) > np.maximum(_ROUNDING * terms, self.gap)
        np.multiply(self.copies, real, out=self.copies)
        return self

    def subtract_product(self, A: "Stochastic", B: "Stochastic") -> "Stochastic":
        """Do ``self -= A @ B`` in place, and touch only the rows that change."""
        rows = np.flatnonzero(A.value.any(axis=1))
        inner = np.flatnonzero(A.value.any(axis=0))
        if len(rows):
            A = A.rows(rows).columns(inner)
            B = B.rows(inner)
            changed = self.rows(rows)
            terms = np.abs(changed.value) + np.abs(A.value) @ np.abs(B.value)
            np.subtract(changed.copies, A.copies @ B.copies, out=changed.copies)
            self[rows] = changed.cleared(terms)
        return self


def _numbers(operand: Stochastic | Array) -> Array:
    return operand.copies if isinstance(operand, Stochastic) else operand


@attrs.frozen(eq=False)
class Equations:
    """``(z E + F) v = 0``, as the rows ``[E F]``. The last entry of v is the unit impulse."""

    rows: Stochastic

    @classmethod
    def of(cls, E: Stochastic, F: Stochastic) -> "Equations":
        return cls(Stochastic.hstack([E, F]))

    @property
    def width(self) -> int:
        """The number of entries of v."""
        return self.rows.shape[1] // 2

    @property
    def E(self) -> Stochastic:
        return self.rows[:, : self.width]

    @property
    def F(self) -> Stochastic:
        return self.rows[:, self.width :]

    def normalized(self) -> "Equations":
        """Return the nonzero rows, each scaled to a size near 1."""
        sizes = self.rows.row_sizes()
        return Equations(self.rows[sizes > 0] / power_of_two(sizes[sizes > 0])[:, None])


@attrs.frozen(eq=False)
class Gain:
    """A linear function of ``[u; x; d]``: the free input, the state and the unit impulse."""

    whole: Stochastic
    inputs: int

    @classmethod
    def of(cls, on_input: Stochastic, on_state: Stochastic, on_impulse: Stochastic) -> "Gain":
        return cls(Stochastic.hstack([on_input, on_state, on_impulse]), on_input.shape[1])

    @property
    def on_input(self) -> Stochastic:
        return self.whole[:, : self.inputs]

    @property
    def on_state(self) -> Stochastic:
        return self.whole[:, self.inputs : -1]

    @property
    def on_impulse(self) -> Stochastic:
        return self.whole[:, -1:]

    @property
    def on_drivers(self) -> Stochastic:
        """The gain on ``[u; d]``, which is all there is at t = 0."""
        return Stochastic.hstack([self.on_input, self.on_impulse])

    @property
    def after_start(self) -> Stochastic:
        """The gain on ``[u; x]``, which is all there is from t = 1 on."""
        return self.whole[:, :-1]

    def holding(self, whole: Stochastic) -> "Gain":
        """Return another function of the same u."""
        return Gain(whole, self.inputs)


_NEGLIGIBLE = 1e-13  # beside the terms of its row, an entry this small is never a pivot
_SURE_RATIO = 1e4  # of an entry to the gap between the copies, from which it is surely not zero
_DOUBTFUL_RATIO = 300  # below it, the entry is surely zero
_WEAKEST_PIVOT = 1e-2  # beside the strongest of those that are eliminated together
_INVERSE_TERMS = 0.1  # of the largest entry in its row, for an entry of a well-conditioned inverse


class UnsolvableError(Exception):
    """The equations have no solution of the kind that was asked for."""


def significant(X: Stochastic, scales: Array) -> Array:
    """Return the moduli of the entries that are surely not zero, and 0 elsewhere.

    Raises `NumericalError` if a row has none, and yet is not surely zero.
    """
    size = np.abs(X.value)
    gap = X.gap
    size *= size > _NEGLIGIBLE * scales[:, None]
    sure = size * (size > _SURE_RATIO * gap)
    rest = ~sure.any(axis=1)
    if (size[rest] > _DOUBTFUL_RATIO * gap[rest]).any():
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
    solved: Stochastic
    rest: Stochastic
    scales: Array

    @property
    def free(self) -> Array:
        """The columns without a pivot."""
        return np.delete(np.arange(self.solved.shape[1]), self.pivots)

    def substitute(self, X: Stochastic) -> Stochastic:
        """Return X as a function of the free columns, given that the solved rows are zero."""
        free = self.free
        return X.columns(free).subtract_product(X.columns(self.pivots), self.solved.columns(free))

    def require_consistent(self, columns: slice = slice(None)) -> None:
        """Raise `UnsolvableError` unless the remaining rows are zero in `columns`."""
        if significant(self.rest[:, columns], self.scales).any():
            raise UnsolvableError


def eliminate(rows: Stochastic, lead: int, scales: Array) -> Echelon:
    """Bring `rows` to reduced echelon form, with pivots in the first `lead` columns.

    `scales` is the size of the terms that made each row.
    """
    pivots = np.zeros(0, dtype=np.int64)
    solved = rows[:0]
    rests = []
    rest_scales = []
    # Cleared entries no longer show their error, so the row's other entries speak for them.
    scales = np.maximum(scales, rows.gap.max(axis=1, initial=0.0) / _NEGLIGIBLE)
    while True:
        sizes = significant(rows[:, :lead], scales)
        largest = sizes.max(axis=1, initial=0.0)
        rests.append(rows[largest == 0])
        rest_scales.append(scales[largest == 0])
        live = np.flatnonzero(largest)
        if not len(live):
            break
        # Rows that lost the fewest digits go first, so that the others cannot spoil them.
        quality = largest[live] / scales[live]
        strong = live[quality >= _WEAKEST_PIVOT * quality.max()]
        candidates = np.copysign(sizes[strong], rows.value[strong, :lead]) / largest[strong, None]
        chosen, columns = _choose_pivots(candidates)
        chosen = strong[chosen]
        block = _normalize_block(rows.rows(chosen) / largest[chosen, None], columns)

        others = np.setdiff1d(live, chosen, assume_unique=True)
        rows = rows.rows(others)
        scales = scales[others]
        multipliers = rows.columns(columns)
        scales = np.maximum(scales, (np.abs(multipliers.value) * block.row_sizes()).max(axis=1))
        rows.subtract_product(multipliers, block)
        solved.subtract_product(solved.columns(columns), block)
        pivots = np.concatenate([pivots, columns])
        solved = Stochastic.vstack([solved, block])
    rest = Stochastic.vstack(rests)
    rest[:, :lead] = Stochastic.zeros(1, 1)
    return Echelon(pivots, solved, rest, np.concatenate(rest_scales))


def _choose_pivots(M: Array) -> tuple[Array, Array]:
    """Choose the rows and columns of a large, well-conditioned block of M.

    The rows of M have size 1.
    """
    # Sparse rows mostly offer a diagonal block, which needs no factorization and causes no fill.
    nonzero = M != 0
    crowding = np.where(np.abs(M) >= 0.5, nonzero.sum(axis=0), len(M) + 1)
    columns, rows = np.unique(crowding.argmin(axis=1), return_index=True)
    alone = nonzero[rows][:, columns].sum(axis=0) == 1
    if 2 * alone.sum() >= len(columns) and 4 * alone.sum() >= len(M):
        return rows[alone], columns[alone]

    used = np.flatnonzero(nonzero.any(axis=0))
    columns = used[independent_columns(M[:, used], _WEAKEST_PIVOT)]
    if len(columns) == len(M):
        return np.arange(len(M)), columns
    # An orthonormal basis of those columns shows the best rows, whatever the columns' condition.
    return independent_columns(np.linalg.qr(M[:, columns])[0].T, 0), columns


def _normalize_block(block: Stochastic, columns: Array) -> Stochastic:
    """Return the combination of the rows of `block` that has the identity in `columns`."""
    square = block.columns(columns)
    each = np.arange(len(columns))
    if np.count_nonzero(square.value) == np.count_nonzero(square.value.diagonal()):
        return block / square[each[:, None], each[:, None]]
    inverse = Stochastic(np.linalg.inv(square.copies))
    block = inverse.cleared(_INVERSE_TERMS * inverse.row_sizes()[:, None]) @ block
    block[:, columns] = Stochastic.exact(np.eye(len(columns)))
    return block
