"""The mean of an even, periodic function by adaptive Gauss rules, and its limit at a singularity.

Around a singular point, the mean is summed in shells, each half as far from the point as the last.
An integrand that is a sum of powers of the distance gives shells that are a sum of geometric
sequences. The ratio of the slowest tells whether the sum exists, and the epsilon algorithm (Wynn,
Math. Tables Aids Comput. 10, 1956) finds it, or for whole powers, Richardson's extrapolation.

SciPy's cubature calls the integrand once per panel, and knows of no singular corners.
"""

import contextlib
import itertools
import logging
from collections.abc import Callable, Sequence
from functools import cache

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi.errors import NumericalError, TooLargeError

Numbers = Sequence[float] | Array

_FEWEST_SHELLS = 8  # they end about 3e-3 from the point
_MOST_SHELLS = 28  # they end about 3e-9 from the point
_WINDOW_LENGTHS = (3, 5, 7, 9)  # partial sums, which determine one to four geometric sequences
_WHOLE_POWERS = (1, 2, 3, 4)  # how many of them Richardson's method removes
_DIVERGENT_RATIO = 0.98  # a logarithm has 1; the mildest integrable power in practice has 0.9
_RATIO_NOISE = 1e-6  # a change of the ratio below this is rounding
_ROUGHLY_SETTLED = 0.05  # the change of the ratio that still allows a verdict of divergence
_VALUE_NOISE = 1e-6  # of a value on a ray, near where rounding ends it
_STEADY_POWER_CHANGE = 0.1  # a power that changes less than this is steady
_STEADY_STEPS = 2  # a power that is steady so often in a row is final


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
        """Return whether further shells could change the outcome, or `must` be summed anyway."""
        if must or not _FEWEST_SHELLS <= len(self.parts) < _MOST_SHELLS:
            return len(self.parts) < _MOST_SHELLS
        ratios = self._ratios()
        earlier, latest = np.abs(np.diff(ratios[-3:]))
        # A weak but more singular term first shows as a ratio that changes faster and faster.
        if latest > max(earlier, _RATIO_NOISE):
            return True
        if not shrinks(self.parts):
            return not diverges(self.parts)
        return self._extrapolated(len(self.parts))[0] > self.rtol

    def limit(self) -> float | None:
        """Return the whole sum, infinity, or None if the shells allow neither verdict."""
        if len(self.parts) < 3 or not shrinks(self.parts):
            return np.inf if diverges(self.parts) else None
        found = [self._extrapolated(count) for count in range(len(self.parts), 2, -1)]
        # Fewer shells may have less noise, but their limit must not contradict that of all.
        doubt, latest = found[0]
        size = self.total or 1.0
        found = [(max(error, abs(at - latest) / size - 2 * doubt), at) for error, at in found]
        error, limit = next(
            (estimate for estimate in found if estimate[0] <= self.rtol), min(found)
        )
        if error > self.rtol:
            logging.getLogger("lsi").info("rounding limits the mean at a drift to %.1g", error)
        return limit if error <= max(self.last_resort, self.rtol) else None

    def _ratios(self) -> list[float]:
        pairs = zip(self.parts, self.parts[1:], strict=False)
        return [inner / outer if outer > 0 else 0.0 for outer, inner in pairs]

    def _extrapolated(self, count: int) -> tuple[float, float]:
        """Return the error and the value of the limit by `count` shells.

        The error is how far one and two shells fewer would move that limit.
        """
        sums = np.cumsum([self.bulk, *self.parts]).tolist()
        found = []
        for window in _WINDOW_LENGTHS:
            limits = [extrapolate(sums[: count + 1 - back][-window:]) for back in range(3)]
            found.append((float(np.ptp(limits)) / (sums[-1] or 1.0), limits[0]))
        power = -np.log2(self._ratios()[count - 2] or 1.0)
        column = np.array(sums[: count + 1])
        if power > 1 / 2 and abs(power - round(power)) <= _ROUGHLY_SETTLED:
            for k in _WHOLE_POWERS[: count - 1]:
                ratio = 2.0 ** (round(power) + k - 1)
                column = column[1:] + np.diff(column) / (ratio - 1)
                found.append((float(np.ptp(column[-2:])) / sums[-1], float(column[-1])))
        return min(found)


def shrinks(terms: Numbers) -> bool:
    """Return whether the last of these positive `terms` fall off fast enough to have a sum."""
    return bool(terms[-1] < _DIVERGENT_RATIO * terms[-2] or not terms[-2] > 0)


def diverges(terms: Numbers) -> bool:
    """Return whether the `terms` have settled on a ratio at which they have no sum."""
    if len(terms) < 3 or shrinks(terms) or shrinks(terms[:-1]):
        return False
    change_of_ratio = terms[-2] ** 2 / terms[-3] / terms[-1]
    return bool(abs(change_of_ratio - 1) <= _ROUGHLY_SETTLED)


def extrapolate(sums: Numbers) -> float:
    """Return the limit of a sequence, by Wynn's epsilon algorithm.

    For three values, that is Aitken's extrapolation.
    """
    previous = np.zeros(len(sums) + 1)
    column = np.array(sums)
    best = float(sums[-1])
    for depth in range(1, len(sums)):
        steps = np.diff(column)
        if (np.abs(steps) <= 4 * np.finfo(float).eps * np.abs(column[1:])).any():
            break
        previous, column = column, previous[1:-1] + 1 / steps
        if depth % 2 == 0:
            best = float(column[-1])
    return best


def settling_distance(distances: Array, values: Array, dimension: int) -> float | None:
    """Return the distance within which the `values` on a ray approach a single power.

    Return None if their sum diverges. Differences drop the constant term, behind which a weak
    singularity would hide.
    """
    rises = np.diff(values)
    is_felt = np.abs(rises) > _VALUE_NOISE * np.abs(values[1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.where(is_felt, np.abs(rises), np.nan))
    powers = np.diff(logs) / np.diff(np.log(distances[1:]))
    is_steady = np.abs(np.diff(powers)) <= _STEADY_POWER_CHANGE
    last = slice(-_STEADY_STEPS, None)
    is_rising = is_steady[last].sum() == _STEADY_STEPS and (rises[last] > 0).all()
    if is_rising and powers[-1] <= _STEADY_POWER_CHANGE - dimension:
        return None
    # What a rise can add to the mean shrinks with the volume.
    matters = np.abs(rises) * distances[1:] ** dimension > _VALUE_NOISE**2 * np.abs(values).max(
        initial=0.0
    )
    return float(distances[3:][~is_steady & (is_felt & matters)[2:]].min(initial=np.inf))


Integrand = Callable[[Array], Array]
"""From points (count, dimension) to values. A call costs far more than a point."""

_GAUSS_ORDERS = (10, 16)  # the gap between the two estimates the error
_SHELL_ORDERS = (7, 10)  # a shell's panel is its own width away from the singularity
_MOST_WORK = 50  # in multiples of the first round
_MOST_NODES = 3 * 10**7  # of one round, which then takes minutes
_PANEL_COPIES = 6  # of the panels' arrays, which are held at once
_MOST_ROUNDS = 30  # panels are then as narrow as _SAME_POINT
_SAME_POINT = 1e-9  # angles closer than this differ only by rounding
_SAME_BOX = 1e-13  # far below the narrowest panel
_RAY_DISTANCES = 3.0 ** -np.arange(1, 16)  # from a singular point, down to 1e-7
_SHELL_SHARE = 0.1  # of the tolerance, for each shell; extrapolation magnifies their errors
_NOISY_SHELL = 3e-8  # the tolerance of further shells, where the precise ones give no limit
_USUAL_LAST_RESORT = 1e-6


@cache
def _rule(order: int, dimension: int) -> tuple[Array, Array]:
    """Return nodes in [-1, 1]^d, and weights that sum to one."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.indices((order,) * dimension).reshape(dimension, -1).T
    return nodes[index], (weights[index] / 2).prod(axis=1)


def wrap_angles(angles: Array) -> Array:
    """Move the `angles` into [-pi, pi] by whole turns."""
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))


def orbits_by(
    key: Callable[[Array], Array], symmetries: Sequence[Array], dimension: int
) -> tuple[Array, Array]:
    """Return the first item of each orbit, and each item's orbit.

    The group consists of the `symmetries` and their negatives. `key` gives a rounded row for the
    image of each item under a signed permutation.
    """
    leaders = key(np.eye(dimension))
    each = np.arange(len(leaders))
    for image in (key(sign * g) for g in symmetries for sign in (1, -1)):
        axis = (image != leaders).argmax(axis=1)
        leaders = np.where((image[each, axis] > leaders[each, axis])[:, None], image, leaders)
    _, first, orbits = np.unique(leaders + 0.0, axis=0, return_index=True, return_inverse=True)
    return first, orbits.ravel()


@attrs.frozen(eq=False)
class Panels:
    """Boxes in the half of [-pi, pi]^d where the first angle is positive."""

    centers: Array
    half_widths: Array

    @classmethod
    def covering(cls, singular: Array, cuts: int = 4) -> "Panels":
        """Cover half of the frequencies with boxes.

        They are cut at the multiples of pi / `cuts`, and at the points `singular`.
        """
        axes: list[Array] = []
        count = (2 * cuts) ** singular.shape[1]
        require_memory(
            _PANEL_COPIES * count * singular.shape[1], f"{count:,} panels", "use fewer axes"
        )
        for axis, special in enumerate(singular.T):
            special = np.concatenate([special, -special])
            low = 0 if axis == 0 else -cuts
            edges = np.sort([*np.pi / cuts * np.arange(low, cuts + 1), *special])
            edges = edges[edges >= low * np.pi / cuts]
            axes.append(edges[np.diff(edges, prepend=-np.inf) > _SAME_POINT])
        lows = np.array(list(itertools.product(*(edges[:-1] for edges in axes))))
        highs = np.array(list(itertools.product(*(edges[1:] for edges in axes))))
        return cls((lows + highs) / 2, (highs - lows) / 2)

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, keep: Array) -> "Panels":
        return Panels(self.centers[keep], self.half_widths[keep])

    def __add__(self, other: "Panels") -> "Panels":
        return Panels(
            np.vstack([self.centers, other.centers]),
            np.vstack([self.half_widths, other.half_widths]),
        )

    def halved(self) -> "Panels":
        """Cut each box in two along every axis."""
        dimension = self.centers.shape[1]
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=dimension)))
        centers = self.centers[:, None] + self.half_widths[:, None] * corners
        return Panels(centers.reshape(-1, dimension), self.half_widths.repeat(len(corners), 0) / 2)

    def halved_where(self, chosen: Array) -> "Panels":
        """Halve the boxes that the mask selects, and keep the others."""
        return self[~chosen] + self[chosen].halved()

    def one_per_orbit(self, symmetries: Sequence[Array]) -> tuple[Array, Array]:
        """Return the first box of each orbit under the symmetries, and each box's orbit."""

        def key(g: Array) -> Array:
            return np.round(np.hstack([self.centers @ g, self.half_widths @ abs(g)]) / _SAME_BOX)

        return orbits_by(key, symmetries, self.centers.shape[1])

    def touches(self, points: Array) -> Array:
        """Return which boxes have one of the `points` inside or on their border."""
        gaps = np.abs(wrap_angles(self.centers[:, None] - points))
        outside = (gaps - self.half_widths[:, None]).max(axis=2)
        return outside.min(axis=1, initial=np.inf) <= _SAME_POINT

    def rule(self, order: int) -> tuple[Array, Array]:
        """Return the nodes (box, node, axis) and the weights (box, node).

        Over the whole half of the frequencies, the weights sum to one.
        """
        dimension = self.centers.shape[1]
        count = len(self) * order**dimension
        work = f"the mean over {dimension} axes of theta"
        way_out = "use fewer axes"
        if count > _MOST_NODES:
            raise TooLargeError(f"{work} needs {count:,} frequencies at once; {way_out}")
        require_memory(_PANEL_COPIES * (dimension + 1) * count, work, way_out)
        nodes, weights = _rule(order, dimension)
        shares = 2 * (self.half_widths / np.pi).prod(axis=1)
        return self.centers[:, None] + self.half_widths[:, None] * nodes, np.outer(shares, weights)

    def estimate(self, function: Integrand, orders: tuple[int, int]) -> tuple[Array, Array]:
        """Return each box's part of the mean, and its error.

        The higher of two orders gives the part, and the gap between them the error.
        """
        (coarse, coarse_weights), (fine, fine_weights) = map(self.rule, orders)
        nodes = np.concatenate([coarse, fine], axis=1)
        split = coarse.shape[1]
        values = function(nodes.reshape(-1, nodes.shape[2])).reshape(len(self), -1)
        if np.isinf(values).any():
            return np.full(len(self), np.inf), np.zeros(len(self))
        parts = (values[:, split:] * fine_weights).sum(axis=1)
        return parts, np.abs((values[:, :split] * coarse_weights).sum(axis=1) - parts)


def periodic_mean(
    function: Integrand,
    dimension: int,
    rtol: float,
    singular: Array | None = None,
    settled_within: float | None = None,
    symmetries: Sequence[Array] = (),
    last_resort: float = _USUAL_LAST_RESORT,
) -> float:
    """Return the mean of an even `function` over [-pi, pi]^d; infinite if it diverges.

    Multiples of pi/4, where integrands have their kinks, are never evaluated. Nor are the points
    `singular`: shells that halve towards them are summed, and the rest is extrapolated. They go
    on at least to the distance `settled_within`, from where on the function is a single power.
    By default, that and its power are read off a ray to each point. If signed permutations of the
    axes keep the function, pass these `symmetries`: one panel then serves its whole orbit. If
    rounding ends the shells early, the result holds only to `last_resort`.
    """
    singular = np.zeros((0, dimension)) if singular is None else singular
    if settled_within is None:
        settled_within = settling_on_rays(function, singular)
    if settled_within is None:
        return np.inf
    panels = Panels.covering(singular)
    inner = panels.touches(singular)
    bulk_rtol = rtol / 2 if inner.any() else rtol
    bulk = _integral(function, panels[~inner], _GAUSS_ORDERS, bulk_rtol, 0.0, symmetries)
    if not inner.any() or np.isinf(bulk):
        return bulk
    shells = Shells(bulk, rtol / 2, last_resort)
    core = panels[inner]
    tolerance = _SHELL_SHARE * rtol
    while shells.wants_more(must=4 * core.half_widths.max() > settled_within):
        halves = core.halved()
        inner = halves.touches(singular)
        try:
            shell = halves[~inner]
            part = _integral(function, shell, _SHELL_ORDERS, tolerance, shells.total, symmetries)
        except NumericalError:
            # So close to the singularity, rounding drowns the integrand's last digits.
            strict = attrs.evolve(shells, last_resort=_USUAL_LAST_RESORT)
            if tolerance < _NOISY_SHELL and strict.limit() is None:
                tolerance = _NOISY_SHELL
                continue
            if not shells.parts:
                raise
            break
        if np.isinf(part):
            break
        shells.parts.append(part)
        core = halves[inner]
    limit = shells.limit()
    if limit is None:
        raise NumericalError(
            f"the mean over theta did not reach the tolerance {rtol:g}: at the drift, theta = "
            f"{(np.round(singular[0], 6) + 0.0).tolist()}, rounding hides the slow pole before the "
            "cost has settled; give that mode a leak, or speed up the slowest poles of the model"
        )
    return limit


def settling_on_rays(function: Integrand, singular: Array) -> float | None:
    """Return the least `settling_distance` on a ray to each point; None if the mean diverges."""
    found = [settling_distance(*_on_a_ray(function, point), len(point)) for point in singular]
    return None if None in found else min(filter(None, found), default=np.inf)


def _on_a_ray(function: Integrand, point: Array) -> tuple[Array, Array]:
    """Return distances from `point` in a generic direction, and the values there.

    The ray ends where the function has no more values.
    """
    direction = np.sqrt(np.arange(1, len(point) + 1) / np.pi)
    values = []
    with contextlib.suppress(NumericalError):
        for distance in _RAY_DISTANCES:
            value = function((point + distance * direction)[None])[0]
            if not np.isfinite(value):
                break
            values.append(value)
    return _RAY_DISTANCES[: len(values)], np.array(values)


def graded_mean(function: Integrand, rtol: float, finest: float) -> float:
    """Return the mean of an even `function` of one angle.

    Its features may lie as near to 0 as `finest`.
    """
    panels = Panels.covering(np.zeros((0, 1)), cuts=2)
    origin = np.zeros((1, 1))
    while panels.half_widths.min() > finest:
        panels = panels.halved_where(panels.touches(origin))
    return _integral(function, panels, _SHELL_ORDERS, rtol, 0.0)


def _integral(
    function: Integrand,
    panels: Panels,
    orders: tuple[int, int],
    rtol: float,
    rest: float,
    symmetries: Sequence[Array] = (),
) -> float:
    """Return the part of the mean within `panels`, to `rtol` of its sum with `rest`."""
    total = 0.0
    spent = 0.0
    allowance = _MOST_WORK * len(panels)
    for _ in range(_MOST_ROUNDS):
        if not len(panels):
            return total
        allowance -= len(panels)
        if allowance < 0:
            break
        first, orbits = panels.one_per_orbit(symmetries)
        parts, errors = (by_orbit[orbits] for by_orbit in panels[first].estimate(function, orders))
        budget = rtol * abs(rest + total + parts.sum()) - spent
        if errors.sum() <= budget:
            return total + float(parts.sum())
        good = errors <= budget / (2 * len(errors))
        total = total + float(parts[good].sum())
        spent = spent + float(errors[good].sum())
        panels = panels[~good].halved()
    raise _failure(rtol, panels.centers[0])


def _failure(rtol: float, theta: Array) -> NumericalError:
    return NumericalError(
        f"the mean over theta did not reach the tolerance {rtol:g}; the integrand is rough or "
        f"noisy near theta = {np.round(theta, 6).tolist()}"
    )
