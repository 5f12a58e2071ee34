"""The squared H2 norm per site: the mean over theta of that at each frequency."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lsi.analysis.lattice.grid import Grid
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.plant.symmetry import cost_symmetries
from lsi.base.arguments import Array
from lsi.solvers.integration.quadrature import Integrand, periodic_mean

_RTOL = 1e-7


def squared_cost(scan: Scan, integrand: Integrand | None = None) -> float:
    """Return the mean of the squared norms of `scan.slow`, or of an `integrand` in their place."""
    grid, slow = scan.grid, scan.slow
    integrand = integrand or slow.squared_norms
    symmetries = partial(cost_symmetries, scan.loop.plant, scan.loop.controller)
    if scan.drifts:
        if slow.cost_diverges:
            return np.inf
        return periodic_mean(
            integrand, grid.dimension, _RTOL, scan.drifts.thetas, slow.settled_within, symmetries()
        )
    return smooth_mean(integrand, grid, symmetries)


def smooth_mean(
    integrand: Integrand, grid: Grid, symmetries: Callable[[], Sequence[Array]] = tuple
) -> float:
    """Use the trapezoid rule if every second point gives the same, and else Gauss panels."""
    if np.isinf(values := integrand(grid.thetas)).any():
        return np.inf
    mean = float(grid.weights @ values)
    if abs(mean - np.average(values, weights=grid.weights * grid.is_coarse)) <= _RTOL / 10 * mean:
        return mean
    return periodic_mean(integrand, grid.dimension, _RTOL, symmetries=symmetries())
