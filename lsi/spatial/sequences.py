"""The sequences in time of which the maps of a machine consist, and sums of them."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.modes import Modes, unite
from lsi._numerics.scaling import balanced_states, equilibrate
from lsi.errors import NumericalError
from lsi.spatial.sites import Sites
from lsi.spatial.storage.products import delay_line
from lsi.spatial.storage.state_space import StateSpace

IMPULSE = -1
"""The number of the one sequence that is always known."""

_EARLY_SHARE = 1e-9  # of its terms: what rounding may leave of a sum before t = 0
_SPILL_SHARE = 0.1  # a sequence counts as at least this share of the largest, in natural units


class Expansion(NamedTuple):
    """Sequences, each a row of `coefficients`: its values from `start` on, then factors on `modes`.

    The modes begin where the values end.
    """

    coefficients: Array
    modes: Modes
    start: int = 0

    @property
    def head(self) -> Array:
        return self.coefficients[:, : self.coefficients.shape[1] - len(self.modes)]

    @property
    def tail(self) -> Array:
        return self.coefficients[:, self.head.shape[1] :]

    def norms(self) -> Array:
        return np.linalg.norm(np.hstack([self.head, self.tail @ self.modes.gauge]), axis=1)

    def samples(self, steps: int) -> Array:
        """Return the values (sequence, time) from t = 0 on."""
        head = self.head[:, -self.start :]
        later = self.tail @ self.modes.samples(max(steps - head.shape[1], 0))
        return np.hstack([head, later])[:, :steps]

    def at(self, points: Array) -> Array:
        """Return the transforms (point, sequence)."""
        powers = points[:, None] ** -(self.start + np.arange(self.head.shape[1]))
        values = powers @ self.head.T
        if len(self.modes):
            values = values + powers[:, -1:] * self.modes.resolvent(points) @ self.tail.T
        return values

    def require_causal(self, sizes: Array) -> None:
        """Raise if a value before t = 0 is more than the rounding of terms of these `sizes`."""
        if (np.abs(self.head[:, : -self.start]) > _EARLY_SHARE * sizes[:, None]).any():
            raise NumericalError("the map is not causal")

    def realized(self, sizes: Array, tolerance: float) -> StateSpace:
        """Return the balanced system whose entries, row by row, are these causal sequences.

        The `sizes` of their terms, in the shape of the system, give the units of its signals. The
        entries first share one chain of states, which is cut to those that they show. Only then
        does each column get its own copy. A state is kept if its Hankel singular value, beside the
        largest, is above the `tolerance`.
        """
        direct, *later = self.head[:, -self.start :].T
        rows, columns = sizes.shape
        A, b = delay_line(len(later), self.modes)
        C = np.column_stack([*later, self.tail])
        _, on_rows, on_columns = equilibrate(sizes[None])
        A, B, C = _balanced(
            A, b[:, None], C * np.outer(on_rows, on_columns).reshape(-1, 1), tolerance / 100
        )
        copies = np.eye(columns)
        A, B, C = _balanced(
            np.kron(copies, A), np.kron(copies, B), C.reshape(rows, columns * len(A)), tolerance
        )
        return StateSpace(A, B / on_columns, C / on_rows[:, None], direct.reshape(rows, columns))


def _balanced(A: Array, B: Array, C: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Return the balanced truncation of a stable system."""
    if not (B.any() and C.any()):
        return A[:0, :0], B[:0], C[:, :0]
    driven = gramian_factor(A, B)
    seen = gramian_factor(A.T, C.T)
    if driven is None or seen is None:
        raise NumericalError("a map is not stable within rounding")
    left, right = balanced_states(driven.T, seen.T)
    values = np.linalg.norm(left @ driven, axis=1) ** 2
    kept = values > tolerance * max(values.max(initial=0.0), 1)
    return left[kept] @ A @ right[:, kept], left[kept] @ B, C @ right[:, kept]


@attrs.frozen(eq=False, slots=False)
class Sequences:
    """The sequences of a machine's maps, numbered through all `blocks`, and their natural `units`.

    Those of one block have the same modes. While the sequences are unknown, there are no blocks.
    """

    sites: Sites
    dt: float | None
    blocks: tuple[Expansion, ...] = ()
    units: tuple[Array, ...] = ()

    @cached_property
    def firsts(self) -> Array:
        """The number of the first sequence of each block, and then the number of all."""
        return np.cumsum([0, *map(len, self.units)])

    def blocks_of(self, sequences: Array) -> Array:
        if sequences.max(initial=IMPULSE) >= self.firsts[-1]:
            raise ValueError("the maps are still unknown; do not evaluate them, or branch on them")
        return np.searchsorted(self.firsts, sequences, side="right") - 1

    @cached_property
    def sizes(self) -> Array:
        """The norm of each sequence, with what rounding may spill into it; last, the impulse's."""
        sizes = []
        for block, units in zip(self.blocks, self.units, strict=True):
            norms = block.norms()
            sizes.append(norms + _SPILL_SHARE * units * max((norms / units).max(), 1))
        return np.concatenate([*sizes, [1.0]])

    def at(self, points: Array) -> Array:
        """Return the transforms (point, sequence), with that of the impulse last."""
        return np.hstack([*(block.at(points) for block in self.blocks), np.ones((len(points), 1))])

    def expand(
        self, sums: Array, lags: Array, sequences: Array, values: Array, count: int
    ) -> Expansion:
        """Return so many sums, to each of which some ``values z^-lags sequences`` add."""
        numbers = self.blocks_of(sequences)
        used = {number: self.blocks[number] for number in np.unique(numbers[numbers >= 0])}
        start = min(int(lags.min()), 0)
        end = max(int(lags.max()), 0) + max(
            [block.head.shape[1] for block in used.values()], default=1
        )
        modes, begins = unite([block.modes for block in used.values()])
        head = np.zeros((count, end - start))
        tail = np.zeros((count, len(modes)))
        is_known = numbers < 0
        np.add.at(head, (sums[is_known], lags[is_known] - start), values[is_known])
        for (number, block), begin in zip(used.items(), begins, strict=True):
            for lag in np.unique(lags[numbers == number]):
                chosen = (numbers == number) & (lags == lag)
                weights = np.zeros((count, len(block.coefficients)))
                where = sums[chosen], sequences[chosen] - self.firsts[number]
                np.add.at(weights, where, values[chosen])
                part = Expansion(weights @ block.coefficients, block.modes)
                head[:, lag - start :] += part.samples(end - lag)
                skipped = np.linalg.matrix_power(block.modes.A, end - lag - block.head.shape[1])
                tail[:, begin : begin + len(block.modes)] += part.tail @ skipped
        return Expansion(np.hstack([head, tail]), modes, start)
