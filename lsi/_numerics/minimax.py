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
_WAKING_FACTOR = 1e6  # by which such a variable's gradient grows when it leaves rounding behind
_PROGRESS_STEPS = 15  # over which progress is judged
_BOLDNESS = 2  # on a rescaled inverse, since a step shows mostly the stiffest directions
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
    rescales: bool = False,
) -> P:
    """Return a point that is no worse than `point`.

    It ends after `steps`, or once the largest value falls by less than `tolerance` in 15 steps.
    If it `rescales` the metric after each step, it needs about one evaluation for each.
    """
    shares = np.eye(len(point.values))[point.values.argmax()]
    history = [point.values.max()]
    age = 0
    least_fall = tolerance / _PROGRESS_STEPS**2 if rescales else 0.0
    while len(history) <= steps and not interrupted():
        if age % _RESTART_STEPS == 0:
            inverse = InverseMetric(point.metric(shares), rescales)
        moves = inverse(point.gradients)
        shares = _multipliers(point.values, moves @ point.gradients.T)
        gradient = shares @ point.gradients
        direction = -shares @ moves
        slope = (point.values + point.gradients @ direction).max() - history[-1]
        better = None
        if -slope > tolerance / _PROGRESS_STEPS**3:
            better = _line_search(function, point, direction, slope, shares, least_fall)
        if better is None:
            if age % _RESTART_STEPS == 0:
                break
            age = 0
            continue
        inverse.learn(better.x - point.x, shares @ better.gradients - gradient)
        # With few steps, a variable that has just gained an effect cannot wait for the restart.
        has_woken = rescales and age == 0 and inverse.misses(point.gradients, better.gradients)
        point = better
        age = 0 if has_woken else age + 1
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

    Both stay in factors, since a machine has thousands of variables. The updates are in the compact
    form of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994). If it `rescales`, the metric takes
    the size that the last step has shown, as proposed by Oren and Luenberger.
    """

    def __init__(self, metric: Array, rescales: bool = False) -> None:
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
        self._steps = self._changes = np.zeros((0, len(metric)))
        self._curvatures = np.zeros((0, 0))
        self._rescales = rescales
        self._size = 1.0

    def __call__(self, gradients: Array) -> Array:
        """Multiply a vector, or each row of a matrix, by the inverse of the metric."""
        S = self._steps
        Y = self._changes
        R = self._curvatures
        if not len(S):
            return self._without_updates(gradients)
        along = scipy.linalg.solve_triangular(R, S @ gradients.T, check_finite=False).T
        moves = self._size * self._without_updates(gradients - along @ Y)
        rest = (R.diagonal() * along - moves @ Y.T).T
        return moves + scipy.linalg.solve_triangular(R, rest, "T", check_finite=False).T @ S

    def _without_updates(self, gradients: Array) -> Array:
        if not gradients.size:
            return gradients
        scaled = (gradients * self._scale).T
        return (
            scipy.linalg.cho_solve((self._factor, False), scaled, check_finite=False).T
            * self._scale
        )

    def misses(self, before: Array, after: Array) -> bool:
        """Return whether the gradients show an effect of a variable that had none `before`."""
        idle = self._scale == 0
        return bool((np.abs(after[:, idle]) > _WAKING_FACTOR * np.abs(before[:, idle])).any())

    def learn(self, s: Array, y: Array) -> None:
        """Make the BFGS update for the step s, which changed the gradient by y."""
        curvature = s @ y
        if not curvature > 0:
            return
        self._steps = np.vstack([self._steps, s])
        self._changes = np.vstack([self._changes, y])
        earlier = np.vstack([self._curvatures, np.zeros(len(self._curvatures))])
        self._curvatures = np.column_stack([earlier, self._steps @ y])
        if self._rescales and (expected := y @ self._without_updates(y)) > 0:
            self._size = _BOLDNESS * curvature / expected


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
    function: Function[P],
    point: P,
    direction: Array,
    slope: float,
    shares: Array,
    least_fall: float,
) -> P | None:
    """Find a point along `direction` that meets the weak Wolfe conditions.

    Failing that, return one that is at least lower. No step is tried that promises less than the
    `least_fall`, which rounding would hide.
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
        if -length * slope < least_fall:
            break
    return best
