"""The package's search for a peak: the local maxima on a grid, and a pattern search from each.

The search is coordinate search on a full stencil, sped up by the vertex of a fitted quadratic. It
is local, and proves nothing.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from lsi._base.arguments import Array

Landscape = Callable[[Array, Array], Array]
"""From points (count, dimension), and the ascending numbers of their problems, to values."""

_MOST_ROUNDS = 30  # a smooth peak takes about five; the rest are for ridges and corners
_RESOLVED_RANGE = 1e-9  # a relative range of values within the stencil that ends a search
_SMOOTH_RANGE = 0.1  # below it, no peak within the stencil rises by more than the relative range
_NARROWEST_SHARE = 1e-9  # of the first width
_SHRINK_FACTORS = {1: 8}  # of a stencil that holds the vertex, by dimension; 4 beyond


def local_maxima(values: Array, axes: Sequence[int], *, periodic: bool = False) -> Array:
    """Return the mask of the entries that no neighbour along one of the `axes` exceeds."""
    tops = np.ones(values.shape, dtype=bool)
    for axis in axes:
        for step, edge in ((1, 0), (-1, -1)):
            is_higher = values >= np.roll(values, step, axis)
            np.moveaxis(is_higher, axis, 0)[edge] |= not periodic
            tops &= is_higher
    return tops


def maximize(
    function: Landscape,
    starts: Array,
    widths: Array,
    problems: Array | None = None,
    rounds: int = _MOST_ROUNDS,
    noise: float = 0.0,
) -> tuple[Array, Array]:
    """Return the local maxima near the `starts` (count, dimension), and their heights.

    `widths`, one for each start or for each start and axis, are the distances within which they
    lie. `problems` numbers the starts in ascending order; by default each is its own. A start is
    dropped once it cannot reach the best one of its problem, or once its values differ by no more
    than their `noise`.
    """
    count, dimension = starts.shape
    problems = np.arange(count) if problems is None else problems
    stencil, fit = _stencil(dimension)
    places = starts.astype(float)
    heights = np.full(count, -np.inf)
    centers = places.copy()
    going = np.arange(count)
    widths = np.ones(starts.shape) * np.reshape(widths, (count, -1 if count else 1)) / 2
    narrowest = _NARROWEST_SHARE * widths
    tops = np.full(problems.max(initial=0) + 1, -np.inf)
    for _ in range(rounds):
        if not len(going):
            break
        points = centers[going, None] + widths[going, None] * stencil
        values = function(points.reshape(-1, dimension), problems[going].repeat(len(stencil)))
        values = values.reshape(len(going), -1)
        best = values.argmax(axis=1)
        highest = values.max(axis=1)
        rose = highest > heights[going]
        places[going[rose]] = points[rose, best[rose]]
        heights[going[rose]] = highest[rose]
        np.maximum.at(tops, problems[going], highest)

        is_finite = np.asarray(np.isfinite(values).all(axis=1))
        values = np.where(is_finite[:, None], values, 0.0)
        vertex = _vertex((values - values[:, :1]) @ fit, dimension)
        steps = np.where((best == 0)[:, None], vertex, stencil[best])
        centers[going] += widths[going] * steps
        is_inside = (best == 0) & (np.abs(vertex).max(axis=1) < 1)
        shrink = np.where(is_inside, _SHRINK_FACTORS.get(dimension, 4), np.where(best == 0, 2, 1))
        widths[going] /= shrink[:, None]

        spread = np.ptp(values, axis=1)
        size = np.abs(values).max(axis=1)
        is_beaten = (best == 0) & (spread <= _SMOOTH_RANGE * size)
        is_beaten &= heights[going] + spread < tops[problems[going]]
        is_done = is_finite & ((spread <= _RESOLVED_RANGE * size + noise) | is_beaten)
        is_done |= (widths[going] < narrowest[going]).all(axis=1) | (highest == np.inf)
        going = going[~is_done]
    return places, heights


@cache
def _stencil(dimension: int) -> tuple[Array, Array]:
    """Return the points of a finite-difference stencil, with the centre first.

    Also return the map from the values there to the gradient and the Hessian.
    """
    points = (np.indices((3,) * dimension).reshape(dimension, -1).T + 1) % 3 - 1.0
    squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    return points, np.linalg.pinv(np.hstack([points, squares / 2])).T


def _vertex(coefficients: Array, dimension: int) -> Array:
    """Return Newton's step along the concave directions of each quadratic.

    The step is cut to the stencil.
    """
    gradients, hessians = np.split(coefficients, [dimension], axis=1)
    curvatures, axes = np.linalg.eigh(hessians.reshape(-1, dimension, dimension))
    slopes = np.einsum("sij,si->sj", axes, gradients)
    limits = np.maximum(np.maximum(-curvatures, np.abs(slopes)), np.finfo(float).tiny)
    return np.einsum("sij,sj->si", axes, slopes / limits).clip(-1, 1)
