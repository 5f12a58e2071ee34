"""Prove a loop stable whose poles hardly depend on theta, as those of an exact design.

Let ``p(z, theta) = det(zI - A(theta))``. If A(0) is stable, and ``g = p(z, theta) / p(z, 0) - 1``
stays below 1 in modulus for ``|z| = 1``, then A(theta) is stable too, by Rouché's theorem.
Finitely many samples bound g, since it is a trigonometric polynomial of known degree in theta, and
a rational function with known poles in z. Neither can fall from its peak faster than Bernstein's
inequality allows.
"""

from collections.abc import Callable

import numpy as np

from lsi.algebra.transfer.taps import Taps
from lsi.analysis.lattice.grid import Grid
from lsi.base.arguments import Array
from lsi.solvers.linear.matrices import compressed
from lsi.solvers.linear.unit_circle import STABILITY_MARGIN
from lsi.solvers.norms.hinf_norm import least_shares
from lsi.solvers.systems.frequency_response import resolving_frequencies

_PROMISING = 0.1  # a bound on g at the first samples, up to which the proof is tried
_SAFETY = 2  # a factor on g, for the rounding of the poles


def determinant_change(
    A: Callable[[], Taps], grid: Grid, poles: Array, poles_at: Callable[[Array], Array]
) -> float:
    """Bound the modulus of g for all theta. The result is infinite if g is not small.

    `poles` are those on the `grid`. `A` returns the taps, and `poles_at` gives further poles.
    """
    change = _largest_change(grid, poles)
    if not change < _PROMISING:
        return np.inf
    degrees = determinant_degrees(A())
    if grid.half <= degrees.max():
        grid = Grid(int(degrees.max()) + 1, grid.dimension)
        change = _largest_change(grid, poles_at(grid.thetas))
    return _SAFETY * change * excess_between_points(grid, degrees)


def excess_between_points(grid: Grid, degrees: Array) -> float:
    """Return the factor by which a trigonometric polynomial can exceed its values on the `grid`."""
    if grid.half <= degrees.max():
        return np.inf
    return float(1 / np.cos(degrees * grid.spacing / 2).prod())


def _largest_change(grid: Grid, poles: Array) -> float:
    """Bound g over the unit circle, at the points of the `grid`."""
    poles = np.sort(poles) / (1 - STABILITY_MARGIN)
    if np.abs(poles).max() >= 1:
        return np.inf
    at_zero = poles[~grid.steps.any(axis=1)]
    omegas = resolving_frequencies(at_zero - 1, False, poles.shape[1])
    z = np.exp(1j * omegas)
    ratios = np.ones((len(poles), z.size), dtype=complex)
    with np.errstate(over="ignore", invalid="ignore"):
        for moved, fixed in zip(poles.T, at_zero[0], strict=True):
            ratios *= (z - moved[:, None]) / (z - fixed)
        return float(np.abs(ratios - 1).max() / least_shares(at_zero - 1, omegas, real=False).min())


def determinant_degrees(A: Taps) -> Array:
    """Bound the degree of the determinant along each axis.

    In a suitable basis, as many columns reach k hops as the taps from k hops on have rank. The
    determinant's degree is at most the sum of the columns' reaches, and likewise for the rows.
    """
    sizes = np.abs(A.matrices).max(axis=(1, 2), keepdims=True)
    degrees = []
    for hops in np.abs(A.offsets).T:
        sums = []
        for taps in (A.matrices, A.matrices.swapaxes(1, 2)):
            far = np.zeros((0, taps.shape[2]))
            sums.append(0)
            for reach in range(hops.max(initial=0), 0, -1):
                chosen = (hops == reach) & (sizes.ravel() > 0)
                far = compressed(np.vstack([far, *(taps[chosen] / sizes[chosen])]))
                sums[-1] += int(np.linalg.matrix_rank(far)) if far.size else 0
        degrees.append(min(sums))
    return np.array(degrees)
