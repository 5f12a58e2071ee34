"""The storage behind `SpatialTF`: an impulse response, as a finite head and a state-space tail."""

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.modes import NO_MODES, Modes, unite
from lsi._numerics.unit_circle import SPLIT_POLE
from lsi.spatial import offsets as lattice

CANCELLED = 1e-13
"""A sum counts as zero when it is this small beside its terms."""

_CANCELLED_ACROSS_MODES = 1e-12  # the same for a tail, whose terms have been through a Gramian
_SUM_COPIES = 4  # the sum, its terms, and the bounds of both
_NEAR_A_POLE = 1e-2  # rounding splits a pole of multiplicity eight by this much
_VALUE_ACCURACY = 1e-8  # the change of a value that rounding in the modes may cause


@attrs.frozen(eq=False, slots=False)
class Series:
    """A matrix of sequences at each of finitely many offsets.

    `data` has the axes (offset, row, column, coefficient). The first `length` coefficients, the
    head, are the values at the times `start`, `start` + 1, ... The others, the tail c, give the
    value ``c A^j b`` at time `end` + j. All entries share the one pair (A, b) of `modes`, so the
    order does not grow with the number of taps, and a power of z only moves `start`.
    """

    offsets: Array
    start: int
    data: Array
    modes: Modes = NO_MODES

    @classmethod
    def static(cls, matrix: Array, start: int = 0) -> "Series":
        """Return ``matrix z^-start``."""
        return cls(np.zeros((1, 0), dtype=np.int64), start, matrix[None, :, :, None]).trimmed()

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[1], self.data.shape[2]

    @property
    def dimension(self) -> int:
        return self.offsets.shape[1]

    @property
    def length(self) -> int:
        return self.data.shape[3] - self.modes.b.size

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def head(self) -> Array:
        return self.data[..., : self.length]

    @property
    def tail(self) -> Array:
        return self.data[..., self.length :]

    @property
    def is_zero(self) -> bool:
        return len(self.offsets) == 0

    @property
    def is_constant(self) -> bool:
        """Whether it plainly does not depend on z."""
        return self.is_zero or (self.start, self.length, len(self.modes)) == (0, 1, 0)

    def known_canonical(self) -> "Series":
        """Return this series, marked as having nothing left to cancel."""
        self.__dict__["canonical"] = self
        return self

    def balanced(self) -> "Series":
        """Rewrite this response on balanced modes."""
        modes, scale = self.modes.balanced()
        data = np.concatenate([self.head, self.tail * scale], axis=-1)
        return Series(self.offsets, self.start, data, modes)

    def holding(self, data: Array) -> "Series":
        """Return a series with these offsets, times and modes, but with other coefficients."""
        return Series(self.offsets, self.start, data, self.modes)

    def delayed(self, steps: int) -> "Series":
        """Return the product with ``z^-steps``."""
        return Series(self.offsets, self.start + steps, self.data, self.modes)

    def transposed(self) -> "Series":
        return self.holding(self.data.swapaxes(1, 2))

    def reshaped(self, rows: int, columns: int) -> "Series":
        return self.holding(self.data.reshape(len(self.data), rows, columns, self.data.shape[3]))

    def only(self, keep: Array) -> "Series":
        """Return the taps that the mask `keep` selects."""
        return Series(self.offsets[keep], self.start, self.data[keep], self.modes).trimmed()

    def trimmed(self) -> "Series":
        """Remove the offsets, times and modes whose coefficients are all zero."""
        return self._trimmed_to(self.bounds > 0)

    def _trimmed_to(self, nonzero: Array) -> "Series":
        """Drop the offsets, the times and the tail in which nothing is marked as `nonzero`."""
        used = np.logical_or.reduce(nonzero, axis=(1, 2))
        taps = np.logical_or.reduce(used, axis=1)
        coefficients = np.logical_or.reduce(used)
        ends = coefficients[0] and coefficients[-1 if len(self.modes) else self.length - 1]
        if ends and taps.all():
            return self
        times = np.flatnonzero(coefficients[: self.length])
        first = int(times[0]) if len(times) else self.length
        if coefficients[self.length :].any():
            modes = self.modes
            last = self.data.shape[3]
        else:
            modes = NO_MODES
            last = int(times[-1]) + 1 if len(times) else first
        data = self.data[..., first:last] if taps.all() else self.data[taps, ..., first:last]
        return Series(self.offsets[taps], self.start + first if len(data) else 0, data, modes)

    def advanced(self, steps: int) -> "Series":
        """Rewrite this response with `steps` more values in the head."""
        if steps <= 0:
            return self
        if not len(self.modes):
            return self.holding(np.concatenate([self.data, self._zeros(steps)], axis=-1))
        moved = self.tail
        for _ in range(steps):
            moved = contract(moved, self.modes.A)
        return self.holding(np.concatenate([self._longer_head(steps), moved], axis=-1))

    def _longer_head(self, steps: int) -> Array:
        if steps <= 0 or not len(self.modes):
            return self.head
        states = self.modes.samples(steps)
        values = contract(self.tail, states)
        values[np.abs(values) <= CANCELLED * contract(np.abs(self.tail), np.abs(states))] = 0
        return np.concatenate([self.head, values], axis=-1)

    def _zeros(self, count: int) -> Array:
        return np.zeros((*self.data.shape[:3], count))

    def window(self, first: int, stop: int) -> Array:
        """Return the values at the times `first` to `stop` - 1, along the last axis."""
        head = self._longer_head(stop - self.end)
        values = self._zeros(stop - first)
        low = max(first, self.start)
        high = min(stop, self.start + head.shape[3])
        if low < high:
            values[..., low - first : high - first] = head[
                ..., low - self.start : high - self.start
            ]
        return values

    def sample(self, time: int) -> "Series":
        """Return the static series that holds the values at `time`."""
        return Series(self.offsets, 0, self.window(time, time + 1)).trimmed()

    def led(self) -> "Series":
        """Rewrite this response so that its first nonzero value is at `start`."""
        series = self
        for _ in range(len(self.modes) + 1):
            if series.length or series.is_zero:
                return series
            series = series.advanced(1).trimmed()
        return series.only(np.zeros(len(series.offsets), dtype=bool))

    @cached_property
    def bounds(self) -> Array:
        """The moduli of the head, followed by one number for the size of the tail."""
        length = self.length
        bounds = np.zeros((*self.data.shape[:3], length + 1))
        np.abs(self.data[..., :length], out=bounds[..., :-1])
        count = self.modes.b.size
        if count:
            bounds[..., -1:] = contract(np.abs(self.data[..., length:]), np.ones((count, 1)))
        return bounds

    def without_residue(self, terms: Array) -> "Series":
        """Clear in place what is rounding residue, given the sum of the terms' `bounds`."""
        bounds = self.bounds
        real = bounds > CANCELLED * terms
        if np.count_nonzero(real) < np.count_nonzero(bounds):
            self.head[~real[..., :-1]] = 0
            self.tail[~real[..., -1]] = 0
            bounds *= real
        return self._trimmed_to(real)

    def energy(self) -> Array:
        """Return the sum of squares over time of each entry of each tap.

        Unstable modes are damped first.
        """
        energy = np.einsum("...t,...t->...", self.head, self.head)
        if len(self.modes):
            weighted = contract(self.tail, self.modes.gauge)
            energy += np.einsum("...t,...t->...", weighted, weighted)
        return energy

    def in_z(self, z: Array) -> Array:
        """Return the function of z that each coefficient multiplies.

        The result has one row for each point of the flat array `z`.
        """
        powers = z[:, None] ** -np.arange(self.start, self.end)
        if not len(self.modes):
            return powers
        return np.hstack([powers, z[:, None] ** (1 - self.end) * self.modes.resolvent(z)])

    def taps_at(self, z: Array) -> Array:
        """Return the values (point, offset, row, column) at a flat array of points."""
        return np.moveaxis(self.data @ self.in_z(z).T, -1, 0)

    def near_poles(self, z: Array) -> Array:
        """Return which points are near a pole of the modes, or of the delay before them."""
        if not len(self.modes):
            return np.zeros(len(z), dtype=bool)
        near = (np.abs(z[:, None] - self.modes.poles) < _NEAR_A_POLE).any(axis=1)
        return near | (np.abs(z) ** max(self.end - 1, 0) < _NEAR_A_POLE**2)

    def undelayed(self) -> "Series":
        """Let the tail start at t = 1 if the head only repeats it, so that z = 0 is no pole."""
        tail = self.tail
        first = min(self.start, 1)
        for time in range(self.end - 1, 0, -1):
            try:
                tail = np.linalg.solve(self.modes.A.T, tail[..., None])[..., 0]
            except np.linalg.LinAlgError:
                return self
            gaps = np.abs(self.window(time, time + 1)[..., 0] - tail @ self.modes.b)
            if (gaps > _CANCELLED_ACROSS_MODES * np.abs(tail) @ np.abs(self.modes.b)).any():
                return self
        data = np.concatenate([self.window(first, 1), tail], axis=-1)
        return self if self.end <= 1 else Series(self.offsets, first, data, self.modes)

    def is_accurate_at(self, z: Array) -> bool:
        """Return whether the values stay when the data change in their last digit."""
        rng = np.random.default_rng(0)
        eps = np.finfo(float).eps
        A, data = (M * (1 + eps * rng.standard_normal(M.shape)) for M in (self.modes.A, self.data))
        values = self.taps_at(z)
        others = Series(self.offsets, self.start, data, Modes(A, self.modes.b)).taps_at(z)
        gaps, sizes = (np.abs(M).max(axis=(1, 2, 3)) for M in (values - others, values))
        return bool((gaps <= _VALUE_ACCURACY * sizes).all())

    @cached_property
    def canonical(self) -> "Series":
        """This series without the tails and unstable modes that cancel.

        Plain arithmetic cannot see that they do.
        """
        if not len(self.modes):
            return self
        series = (
            self if self.modes.factor is not None else self.balanced()._without_hidden_instability()
        )
        gauge = series.modes.gauge
        size = np.linalg.norm(contract(series.tail, gauge), axis=-1)
        terms = np.abs(series.tail) @ np.linalg.norm(gauge, axis=1)
        cancelled = (size <= _CANCELLED_ACROSS_MODES * terms) & series.tail.any(axis=-1)
        if not cancelled.any():
            return series.trimmed()
        data = series.data.copy()
        data[cancelled, series.length :] = 0
        return series.holding(data).trimmed()

    def _without_hidden_instability(self) -> "Series":
        """Return the stable part, if the unstable part is rounding residue."""
        T, U, n = scipy.linalg.schur(
            self.modes.A, sort=lambda x, y: np.hypot(x, y) < 1 - SPLIT_POLE
        )
        if n in (0, len(T)):
            return self
        X = scipy.linalg.solve_sylvester(T[:n, :n], -T[n:, n:], -T[:n, n:])
        b = U.T @ self.modes.b
        directions = U[:, :n] @ X + U[:, n:]
        growing = directions @ Modes(T[n:, n:], b[n:]).gauge
        # States that the unstable part cannot reach add nothing that could cancel it.
        terms = np.linalg.norm(self.tail[..., directions.any(axis=1)], axis=-1)
        terms *= np.linalg.norm(directions) * np.linalg.norm(b)
        if (np.linalg.norm(self.tail @ growing, axis=-1) > _CANCELLED_ACROSS_MODES * terms).any():
            return self
        data = np.concatenate([self.head, self.tail @ U[:, :n]], axis=-1)
        return Series(self.offsets, self.start, data, Modes(T[:n, :n], b[:n] - X @ b[n:]))


def contract(coefficients: Array, matrix: Array) -> Array:
    """Return ``coefficients @ matrix`` as one matrix product, not one per leading index."""
    leading = coefficients.shape[:-1]
    product = coefficients.reshape(math.prod(leading), len(matrix)) @ matrix
    return product.reshape(*leading, matrix.shape[1])


def assemble(shape: tuple[int, int], parts: Sequence[tuple[int, int, Series]]) -> Series:
    """Return the sum of several series, each placed with its first entry at a (row, column)."""
    dimension = lattice.common_dimension(series.dimension for _, _, series in parts)
    parts = [part for part in parts if not part[2].is_zero]
    if not parts:
        return Series(np.zeros((0, dimension), dtype=np.int64), 0, np.zeros((0, *shape, 0)))
    all_series = [series for _, _, series in parts]
    offsets, places = lattice.unique(
        np.concatenate([lattice.embed(series.offsets, dimension) for series in all_series])
    )
    modes, begins = unite([series.modes for series in all_series])
    start = min(s.start for s in all_series)
    end = max(s.end for s in all_series)
    length = end - start
    size = len(offsets) * shape[0] * shape[1] * (length + len(modes) + 1)
    require_memory(_SUM_COPIES * size, "this SpatialTF", "use fewer taps, or shorter delays")
    data = np.zeros((len(offsets), *shape, length + len(modes)))
    terms = np.zeros((len(offsets), *shape, length + 1))
    for (row, column, series), begin in zip(parts, begins, strict=True):
        if len(series.modes):
            series = series.advanced(end - series.end)
        taps = places[: len(series.offsets)]
        places = places[len(series.offsets) :]
        block = (
            lattice.as_index(taps),
            slice(row, row + series.shape[0]),
            slice(column, column + series.shape[1]),
        )
        times = slice(series.start - start, series.end - start)
        bounds = series.bounds
        data[*block, times] += series.head
        terms[*block, times] += bounds[..., :-1]
        if len(series.modes):
            data[*block, length + begin : length + begin + len(series.modes)] += series.tail
            terms[*block, -1] += bounds[..., -1]
    return Series(offsets, start, data, modes).without_residue(terms)
