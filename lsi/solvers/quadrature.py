"""The mean of an even, periodic function, by adaptive Gauss rules."""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np

from lsi.arguments import Array
from lsi.errors import NumericalError

_ORDERS = (10, 16)
_MOST_WORK = 50  # in multiples of the first round
_MOST_ROUNDS = 30


@cache
def _rule(order: int, dimension: int) -> tuple[Array, Array]:
    """Nodes in [-1, 1]^d, and weights that sum to one."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.indices((order,) * dimension).reshape(dimension, -1).T
    return nodes[index], (weights[index] / 2).prod(axis=1)


def periodic_mean(function: Callable[[Array], Array], dimension: int, rtol: float) -> float:
    """The mean of `function` over [-pi, pi]^d, given that it is even.

    `function` maps points (count, dimension) to values. It gets all panels of a round in one call,
    since a call costs far more than a point. Multiples of pi/4, where integrands have their kinks,
    are edges of panels and never evaluated.
    """
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    (coarse, coarse_weights), (fine, fine_weights) = (_rule(n, dimension) for n in _ORDERS)
    nodes = np.vstack([coarse, fine])
    half_width = np.pi / 8
    axes = [range(1, 8, 2), *[range(-7, 8, 2)] * (dimension - 1)]
    centers = half_width * np.array(list(itertools.product(*axes)))
    share, total, spent, panels = 1 / len(centers), 0.0, 0.0, _MOST_WORK * len(centers)
    for _ in range(_MOST_ROUNDS):
        panels -= len(centers)
        if panels < 0:
            break
        grid = (centers[:, None] + half_width * nodes).reshape(-1, dimension)
        values = function(grid).reshape(len(centers), -1)
        if np.isinf(values).any():
            return np.inf
        means = share * values[:, len(coarse) :] @ fine_weights
        errors = np.abs(share * values[:, : len(coarse)] @ coarse_weights - means)
        budget = rtol * abs(total + means.sum()) - spent
        if errors.sum() <= budget:
            return total + float(means.sum())
        good = errors <= budget / (2 * len(errors))
        total, spent = total + float(means[good].sum()), spent + float(errors[good].sum())
        half_width, share = half_width / 2, share / len(corners)
        centers = (centers[~good, None] + half_width * corners).reshape(-1, dimension)
    raise NumericalError(
        f"the mean over theta did not reach the tolerance {rtol:g}; the integrand is rough or "
        f"noisy near theta = {np.round(centers[0], 6).tolist()}"
    )
