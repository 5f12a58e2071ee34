"""Minimize the largest of a few smooth functions, by BFGS from a given metric.

BFGS serves well where the largest changes: see Lewis and Overton, Math. Program. 141, 2013.
SciPy's BFGS has no largest of several, and its line search fails where a function is infinite.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.matrices import compress_rows

_WOLFE_DECREASE = 1e-4  # the usual constant of Wolfe's first condition
_WOLFE_CURVATURE = 0.9  # the usual constant of his second
_LINE_SEARCH_TRIALS = 25  # they shorten a step by twelve orders of magnitude
_RESTART_STEPS = 100  # after so many, the metric is fresher than what BFGS has learnt
_METRIC_RIDGE = 1e-7  # of the metric's diagonal
_IDLE_SHARE = 1e-14  # of the largest diagonal entry; below it, a variable has no effect yet
_PROGRESS_STEPS = 15  # over which progress is judged
_SIMPLEX_WEIGHT = 1e3  # of the condition that the multipliers sum to one


class Iterate(Protocol):
    """The functions at `x`: their `values`, and one row of `gradients` for each."""

    @property
    def x(self) -> Array: ...
    @property
    def values(self) -> Array: ...
    @property
    def gradients(self) -> Array: ...
    def metric(self, shares: Array) -> Array:
        """Return a positive semidefinite stand-in for the Hessian of ``shares @ values``."""


P = TypeVar("P", bound=Iterate)

Function = Callable[[Array, float], P | None]
"""From x and a ceiling. None outside its domain; above the ceiling it may save work by None too."""


def descend(
    function: Function[P],
    point: P,
    steps: int,
    tolerance: float,
    interrupted: Callable[[], bool],
    *,
    is_costly: bool = False,
) -> P:
    """Return a point that is no worse than `point`.

    It ends after `steps`, or once the largest value falls by less than `tolerance` in 15 steps.
    If the function `is_costly`, each line search starts near where the last one ended.
    """
    shares = np.eye(len(point.values))[point.values.argmax()]
    history = [point.values.max()]
    age = 0
    first = 1.0
    while len(history) <= steps and not interrupted():
        if age % _RESTART_STEPS == 0:
            inverse = InverseMetric(point.metric(shares))
        moves = inverse(point.gradients)
        shares = _multipliers(point.values, moves @ point.gradients.T)
        gradient = shares @ point.gradients
        direction = -shares @ moves
        slope = (point.values + point.gradients @ direction).max() - history[-1]
        better = None
        if -slope > tolerance / _PROGRESS_STEPS**3:
            better = _line_search(function, point, first * direction, first * slope, shares)
        if better is None:
            if age % _RESTART_STEPS == 0:
                break
            age = 0
            continue
        if is_costly:
            first = min(
                2 * float(np.linalg.norm(better.x - point.x) / np.linalg.norm(direction)), 1
            )
        inverse.learn(better.x - point.x, shares @ better.gradients - gradient)
        point = better
        age = age + 1
        history.append(point.values.max())
        if (
            len(history) > _PROGRESS_STEPS
            and history[-1 - _PROGRESS_STEPS] - history[-1] < tolerance
        ):
            break
    return point


def expected_fall(point: Iterate) -> float:
    """Return how far the largest value should fall in one step, by the point's own metric.

    This is zero where the point is stationary.
    """
    inverse = InverseMetric(point.metric(np.eye(len(point.values))[point.values.argmax()]))
    gram = inverse(point.gradients) @ point.gradients.T
    shares = _multipliers(point.values, gram)
    return float(point.values.max() - shares @ point.values + shares @ gram @ shares / 2)


class InverseMetric:
    """The damped inverse, which leaves variables without effect where they are, and its updates.

    Both stay in factors, since a machine has thousands of variables.
    """

    def __init__(self, metric: Array) -> None:
        diagonal = metric.diagonal()
        active = diagonal > _IDLE_SHARE * diagonal.max(initial=0.0)
        self._scale = active / np.sqrt(np.where(active, diagonal, 1))
        scaled = metric * self._scale * self._scale[:, None]
        scaled.flat[:: len(metric) + 1] += _METRIC_RIDGE
        try:
            self._factor = np.linalg.cholesky(scaled).T
        except np.linalg.LinAlgError:  # rounding has left it indefinite
            values, vectors = np.linalg.eigh(scaled)
            self._factor = compress_rows((vectors * np.sqrt(np.abs(values) + _METRIC_RIDGE)).T)
        self._steps = self._partners = np.zeros((0, len(metric)))

    def __call__(self, gradients: Array) -> Array:
        """Multiply a vector, or each row of a matrix, by the inverse of the metric."""
        if not gradients.size:
            return gradients
        scaled = (gradients * self._scale).T
        first = scipy.linalg.cho_solve((self._factor, False), scaled, check_finite=False).T
        S = self._steps
        U = self._partners
        return first * self._scale + gradients @ S.T @ U + gradients @ U.T @ S

    def learn(self, s: Array, y: Array) -> None:
        """Make the BFGS update for the step s, which changed the gradient by y."""
        curvature = s @ y
        if curvature > 0:
            v = self(y) / curvature
            self._steps = np.vstack([self._steps, s])
            self._partners = np.vstack([self._partners, (1 + y @ v) / (2 * curvature) * s - v])


def _multipliers(values: Array, gram: Array) -> Array:
    """Return the shares s, on the simplex, that maximize ``s @ values - s @ gram @ s / 2``."""
    count = len(values)
    size = gram.trace()
    if count == 1 or not size > 0:
        return np.eye(count)[values.argmax()]
    eigenvalues, vectors = np.linalg.eigh(gram / size)
    roots = np.sqrt(np.abs(eigenvalues) + _IDLE_SHARE)
    # A function that lies further below the largest than a step can move it has no share.
    gaps = np.maximum((values - values.max()) / size, -2)
    matrix = np.vstack([roots[:, None] * vectors.T, np.full(count, _SIMPLEX_WEIGHT)])
    target = np.append(vectors.T @ gaps / roots, _SIMPLEX_WEIGHT)
    try:
        shares, _ = scipy.optimize.nnls(matrix, target)
    except (RuntimeError, np.linalg.LinAlgError):  # before SciPy 1.15 it squares the condition
        shares = scipy.optimize.lsq_linear(matrix, target, (0, np.inf), method="bvls").x
    return shares / shares.sum()


def _line_search(
    function: Function[P], point: P, direction: Array, slope: float, shares: Array
) -> P | None:
    """Find a point along `direction` that meets the weak Wolfe conditions.

    Failing that, return one that is at least lower.
    """
    low = 0.0
    high = np.inf
    length = 1.0
    best = None
    for _ in range(_LINE_SEARCH_TRIALS):
        ceiling = point.values.max() + _WOLFE_DECREASE * length * slope
        trial = function(point.x + length * direction, ceiling)
        if trial is None or trial.values.max() > ceiling:
            if best is not None:
                break
            high = length
        else:
            low = length
            best = trial
            if high < np.inf or shares @ trial.gradients @ direction >= _WOLFE_CURVATURE * slope:
                break
        length = 3 * low if high == np.inf else high / 3
    return best
