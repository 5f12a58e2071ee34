"""The rest of a sum whose terms fall like geometric sequences, or its divergence.

An integrand that is a sum of powers of the distance gives shells that are a sum of geometric
sequences. The ratio of the slowest tells whether the sum exists, and the epsilon algorithm (Wynn,
Math. Tables Aids Comput. 10, 1956) finds it, or for whole powers, Richardson's extrapolation.
"""

import logging
from collections.abc import Sequence

import attrs
import numpy as np

from lsi.base.arguments import Array

Numbers = Sequence[float] | Array

_FEWEST, _MOST = 8, 28  # shells: they end about 3e-3 and 3e-9 from the point
_WINDOWS = (3, 5, 7, 9)  # partial sums, which determine one to four geometric sequences
_WHOLE_POWERS = (1, 2, 3, 4)  # how many of them Richardson's method removes
_DIVERGENT = 0.98  # a logarithm has the ratio 1; the mildest integrable power in practice, 0.9
_RATIO_NOISE = 1e-6  # a change of the ratio below this is rounding
_ROUGHLY_SETTLED = 0.05  # the change of the ratio that still allows a verdict of divergence
_VALUE_NOISE = 1e-6  # of a value on a ray, near where rounding ends it
_STEADY_POWER, _STEADY_STEPS = 0.1, 2  # a power that changes less, so often in a row, is final


@attrs.frozen
class Shells:
    """The positive `parts` so far, from the outside in, which add to `bulk`.

    Where rounding allows no further shells, the tolerance `last_resort` will do.
    """

    bulk: float
    rtol: float
    last_resort: float
    parts: list[float] = attrs.field(factory=list)

    @property
    def total(self) -> float:
        return self.bulk + sum(self.parts)

    def wants_more(self, *, must: bool) -> bool:
        """Whether further shells could change the outcome, or `must` be summed anyway."""
        if must or not _FEWEST <= len(self.parts) < _MOST:
            return len(self.parts) < _MOST
        ratios = self._ratios()
        earlier, latest = np.abs(np.diff(ratios[-3:]))
        # A weak but more singular term first shows as a ratio that changes faster and faster.
        if latest > max(earlier, _RATIO_NOISE):
            return True
        if not shrinks(self.parts):
            return not diverges(self.parts)
        return self._extrapolated(len(self.parts))[0] > self.rtol

    def limit(self) -> float | None:
        """The whole sum, infinity, or None if the shells allow neither verdict."""
        if len(self.parts) < 3 or not shrinks(self.parts):
            return np.inf if diverges(self.parts) else None
        found = [self._extrapolated(count) for count in range(len(self.parts), 2, -1)]
        # Fewer shells may have less noise, but their limit must not contradict that of all.
        doubt, latest = found[0]
        size = self.total or 1.0
        found = [(max(error, abs(at - latest) / size - 2 * doubt), at) for error, at in found]
        error, limit = next((own for own in found if own[0] <= self.rtol), min(found))
        if error > self.rtol:
            logging.getLogger("lsi").info("rounding limits the mean at a drift to %.1g", error)
        return limit if error <= max(self.last_resort, self.rtol) else None

    def _ratios(self) -> list[float]:
        pairs = zip(self.parts, self.parts[1:], strict=False)
        return [inner / outer if outer > 0 else 0.0 for outer, inner in pairs]

    def _extrapolated(self, count: int) -> tuple[float, float]:
        """How far one and two shells fewer would move the limit by `count` shells, and that."""
        sums, found = np.cumsum([self.bulk, *self.parts]).tolist(), []
        for window in _WINDOWS:
            limits = [extrapolated(sums[: count + 1 - back][-window:]) for back in range(3)]
            found.append((float(np.ptp(limits)) / (sums[-1] or 1.0), limits[0]))
        power, column = -np.log2(self._ratios()[count - 2] or 1.0), np.array(sums[: count + 1])
        if power > 1 / 2 and abs(power - round(power)) <= _ROUGHLY_SETTLED:
            for k in _WHOLE_POWERS[: count - 1]:
                column = column[1:] + np.diff(column) / (2.0 ** (round(power) + k - 1) - 1)
                found.append((float(np.ptp(column[-2:])) / sums[-1], float(column[-1])))
        return min(found)


def shrinks(terms: Numbers) -> bool:
    """Whether the last of these positive `terms` fall off fast enough to have a sum."""
    return bool(terms[-1] < _DIVERGENT * terms[-2] or not terms[-2] > 0)


def diverges(terms: Numbers) -> bool:
    """Whether they have settled on a ratio at which they have none."""
    if len(terms) < 3 or shrinks(terms) or shrinks(terms[:-1]):
        return False
    return bool(abs(terms[-2] ** 2 / terms[-3] / terms[-1] - 1) <= _ROUGHLY_SETTLED)


def extrapolated(sums: Numbers) -> float:
    """The limit of a sequence by Wynn's epsilon algorithm; for three values, that is Aitken's."""
    previous, column, best = np.zeros(len(sums) + 1), np.array(sums), float(sums[-1])
    for depth in range(1, len(sums)):
        steps = np.diff(column)
        if (np.abs(steps) <= 4 * np.finfo(float).eps * np.abs(column[1:])).any():
            break
        previous, column = column, previous[1:-1] + 1 / steps
        if depth % 2 == 0:
            best = float(column[-1])
    return best


def settling_distance(distances: Array, values: Array, dimension: int) -> float | None:
    """Within which the `values` on a ray approach a single power; None if their sum diverges.

    Differences drop the constant term, behind which a weak singularity would hide.
    """
    rises = np.diff(values)
    is_felt = np.abs(rises) > _VALUE_NOISE * np.abs(values[1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.where(is_felt, np.abs(rises), np.nan))
    powers = np.diff(logs) / np.diff(np.log(distances[1:]))
    is_steady = np.abs(np.diff(powers)) <= _STEADY_POWER
    last = slice(-_STEADY_STEPS, None)
    is_rising = is_steady[last].sum() == _STEADY_STEPS and (rises[last] > 0).all()
    if is_rising and powers[-1] <= _STEADY_POWER - dimension:
        return None
    # What a rise can add to the mean shrinks with the volume.
    matters = np.abs(rises) * distances[1:] ** dimension > _VALUE_NOISE**2 * np.abs(values).max(
        initial=0.0
    )
    return float(distances[3:][~is_steady & (is_felt & matters)[2:]].min(initial=np.inf))
