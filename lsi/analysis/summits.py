"""The maxima of an even, periodic function of theta: on a grid, and then between its points."""

from collections.abc import Callable

import attrs
import numpy as np

from lsi.algebra.offsets import box
from lsi.arguments import Array
from lsi.solvers.scaling import nonzero

_ZOOMS = 12  # each halves the spacing, so the height of a smooth peak gains seven digits
_RESOLVED = 1e-8  # a range of values, around a peak, that is not worth another zoom
_DIGITS = 12  # to which two frequencies that count as one agree


@attrs.frozen(eq=False)
class Grid:
    """Equally spaced frequencies, `half` steps from 0 to pi along each axis.

    Real taps make everything even in theta, so the first axis ends at 0 and pi.
    """

    half: int
    dimension: int

    @property
    def steps(self) -> Array:
        return box([0] + [1 - self.half] * (self.dimension - 1), [self.half] * self.dimension)

    @property
    def thetas(self) -> Array:
        return np.pi / self.half * self.steps

    def summits(self, values: Array, count: int) -> Array:
        """The frequencies of the `count` highest local maxima."""
        steps, full = self.steps, np.empty((2 * self.half,) * self.dimension)
        full[tuple(-steps.T)] = full[tuple(steps.T)] = values
        around = [np.roll(full, by, axis) for axis in range(self.dimension) for by in (1, -1)]
        tops = np.flatnonzero(values >= np.max(around, axis=0)[tuple(steps.T)])
        tops = np.union1d(tops, values.argmax())
        return self.thetas[tops[np.argsort(-values[tops], kind="stable")[:count]]]


def zoomed(
    function: Callable[[Array], Array], thetas: Array, spacings: Array, zooms: int = _ZOOMS
) -> tuple[Array, Array]:
    """The nearby maxima of `function` and their heights, by stencils that halve.

    `spacings` holds one for each start, or one for each start and axis.
    """
    count, dimension = thetas.shape
    stencil, each = box([-1] * dimension, [1] * dimension), np.arange(count)
    widths = np.atleast_2d(spacings.T).T[:, None]
    for zoom in range(1, zooms + 1):
        points = thetas[:, None] + widths / 2**zoom * stencil
        values = function(points.reshape(-1, dimension)).reshape(count, len(stencil))
        thetas = points[each, values.argmax(axis=1)]
    return thetas, values.max(axis=1)


def highest(
    function: Callable[[Array], Array], grid: Grid, values: Array, peaks: int
) -> tuple[Array, float]:
    """Where a smooth `function` with these `values` on the grid is largest, and that value.

    It climbs so many `peaks` by parabolas, which takes fewer evaluations than `zoomed`.
    """
    theta, top, dimension = grid.thetas[values.argmax()], values.max(), grid.dimension
    thetas = grid.summits(values, peaks)[: peaks * (np.ptp(values) > _RESOLVED)]
    spacings, axes = np.full(len(thetas), np.pi / grid.half / 2), np.eye(dimension)
    stencil = np.vstack([np.zeros(dimension), axes, -axes])
    function = _remembering(function, grid.thetas, values)
    for _ in range(_ZOOMS):
        if not len(thetas):
            break
        points = thetas[:, None] + spacings[:, None, None] * stencil
        found = function(points.reshape(-1, dimension)).reshape(len(thetas), -1)
        if found.max() > top:
            theta, top = points.reshape(-1, dimension)[found.argmax()], found.max()
        ahead, behind = np.split(found[:, :1] - found[:, 1:], 2, axis=1)
        is_top, spreads = found.argmax(axis=1) == 0, np.ptp(found, axis=1)
        vertices = thetas + spacings[:, None] * (behind - ahead) / nonzero(2 * (ahead + behind))
        thetas = np.where(is_top[:, None], vertices, points[range(len(points)), found.argmax(1)])
        spacings = spacings / np.where(is_top, 8 if dimension == 1 else 2, 2)
        going = (spreads > _RESOLVED) & (found.max(axis=1) + spreads >= top)
        thetas, spacings = thetas[going], spacings[going]
    return theta, float(top)


def _remembering(
    function: Callable[[Array], Array], thetas: Array, values: Array
) -> Callable[[Array], Array]:
    """The even, periodic `function`, which has these `values`, and repeats no evaluation."""

    def keys(points: Array) -> list[tuple[float, ...]]:
        both = (np.round(np.mod(sign * points / np.pi, 2), _DIGITS) % 2 for sign in (1, -1))
        return list(map(max, *(map(tuple, own.tolist()) for own in both)))

    def remembered(points: Array) -> Array:
        new = {
            key: point for key, point in zip(keys(points), points, strict=True) if key not in known
        }
        if new:
            known.update(zip(new, function(np.array(list(new.values()))), strict=True))
        return np.array([known[key] for key in keys(points)])

    known = dict(zip(keys(thetas), values, strict=True))
    return remembered
