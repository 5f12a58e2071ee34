"""Prove a claim for every theta: by covering the torus with cells, or by Rouché's theorem.

Stability, and a bound on the gain, both say that a matrix M(theta) is a contraction in some
coordinates. One choice of coordinates serves a whole cell:

1. To second order in theta, M lies in the convex hull of the cell's 3^d Bernstein points.
2. The rest of the Taylor series is at most ``sum_k |M_k| (|k|_1 h)^3 / 6``, entry by entry, for the
   taps M_k and the half-width h.
3. Let r and c be the row and column sums of that rest and of the rounding. A norm is convex, so the
   cell is proved if each point's norm is below 1 once its rows are divided by ``sqrt(1 - r)`` and
   its columns by ``sqrt(1 - c)``. Otherwise the cell is halved.

For the Bernstein form as an enclosure, see Garloff, Interval Mathematics 1985, LNCS 212.

The second method serves loops whose poles hardly depend on theta, as those of exact designs. Let
``p(z, theta) = det(zI - A(theta))``. If A(0) is stable, and ``g = p(z, theta) / p(z, 0) - 1`` stays
below 1 in modulus for ``|z| = 1``, then A(theta) is stable too, by Rouché's theorem. Finitely many
samples bound g, since it is a trigonometric polynomial of known degree in theta, and a rational
function with known poles in z. Neither can fall from its peak faster than Bernstein's inequality
allows.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import batches
from lsi._numerics.hinf_norm import largest_singular_values, least_shares, resolving_frequencies
from lsi._numerics.matrices import compress_rows
from lsi._numerics.quadrature import Panels
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.analysis.lattice.loop import Grid
from lsi.analysis.plant.drift import Drifts
from lsi.spatial.offsets import box
from lsi.spatial.taps import Taps

_ROUNDING = 4 * np.finfo(float).eps  # of a product of matrices, beside that of their moduli
_NARROWEST_CELL = 1e-9  # in half-width
BESIDE_A_DRIFT = 0.02  # no cell closes at a drift, so those within this distance are left open
_MOST_WORK = 4e7  # for one cover, in the units of `Enclosure.most_cells`; under a second
_CELL_OVERHEAD = 150  # in the same units


@attrs.frozen(eq=False, slots=False)
class Enclosure:
    """A matrix with these `taps`, whose first `order` rows and columns belong to states."""

    taps: Taps
    order: int

    @property
    def most_cells(self) -> int:
        """How many cells a cover may try."""
        size = max(self.taps.matrices.shape[1:])
        return int(_MOST_WORK / ((_CELL_OVERHEAD + size**2.5) * (3 + len(self._weights))))

    def pieces(self, count: int) -> list[Array]:
        """Split the numbers of so many cells into pieces that take little memory."""
        return batches(np.arange(count), len(self._weights) * self.taps.matrices[0].size)

    def contracts(self, cells: Panels, T: Array, inverse: Array, factors: Array) -> Array:
        """Return over which of the `cells`, cubes of one size, the norm stays below 1.

        The states of each cell are in its coordinates T, and each entry is first multiplied by its
        entry of `factors`.
        """
        half_width = float(cells.half_widths.max())
        terms = np.stack([self._term(axes, half_width).at(cells.centers) for axes in self._axes])
        terms = self._transformed(terms * factors, T, inverse)
        points = np.tensordot(self._weights, terms, 1)
        hops = np.abs(self.taps.offsets).sum(axis=1)
        shares = (hops * half_width) ** 3 / 6 + _ROUNDING
        rest = np.tensordot(shares, np.abs(self.taps.matrices), 1) * factors
        rest = self._transformed(np.tile(rest, (len(cells), 1, 1)), np.abs(T), np.abs(inverse))
        rows = np.maximum(1 - rest.sum(axis=2), _ROUNDING)
        columns = np.maximum(1 - rest.sum(axis=1), _ROUNDING)
        points /= np.sqrt(rows[:, :, None] * columns[:, None])
        is_small = np.minimum(rows.min(axis=1), columns.min(axis=1)) > _ROUNDING
        return is_small & (largest_singular_values(points).max(axis=0) < 1 - _ROUNDING * self.order)

    def _transformed(self, M: Array, T: Array, inverse: Array) -> Array:
        """Change the coordinates of the states, in place."""
        M[..., : self.order, :] = T @ M[..., : self.order, :]
        M[..., : self.order] = M[..., : self.order] @ inverse
        return M

    def _term(self, axes: tuple[int, ...], half_width: float) -> Taps:
        """Return the term of the Taylor series with the derivatives along these `axes`."""
        factors = np.prod(-1j * half_width * self.taps.offsets[:, list(axes)], axis=1)
        if len(set(axes)) < len(axes):
            factors = factors / 2
        return Taps(self.taps.offsets, factors[:, None, None] * self.taps.matrices)

    @cached_property
    def _axes(self) -> list[tuple[int, ...]]:
        """List the derivatives up to the second order."""
        axes = range(self.taps.offsets.shape[1])
        return [term for degree in range(3) for term in combinations_with_replacement(axes, degree)]

    @cached_property
    def _weights(self) -> Array:
        """The weight of each Taylor term in each Bernstein point.

        On [-1, 1], t has the Bernstein coefficients -1, 0, 1, and its square has 1, -1, 1.
        """
        dimension = self.taps.offsets.shape[1]
        corners = box([-1] * dimension, [1] * dimension)
        columns = []
        for axes in self._axes:
            column = np.prod(corners[:, list(axes)], axis=1)
            is_square = len(set(axes)) < len(axes)
            columns.append(2 * column - 1 if is_square else column)
        return np.transpose(columns).astype(float)


class Cover(NamedTuple):
    """The centres of all cells that were tried, and of those that were left open."""

    tried: Array
    left_open: Array


def cover(grid: Grid, drifts: Drifts, most: int, prove: Callable[[Panels], Array | None]) -> Cover:
    """Halve the cells around the points of the `grid`, until all are proved or `most` were tried.

    `prove` marks the cells for which it has a proof. It returns None to end the search.
    """
    cells = Panels(grid.thetas, np.full(grid.thetas.shape, grid.spacing / 2))
    tried = [grid.thetas[:0]]
    left_open = [grid.thetas[:0]]
    while 0 < len(cells) <= most:
        most -= len(cells)
        tried.append(cells.centers)
        is_proved = prove(cells)
        if is_proved is None:
            break
        cells = cells[~is_proved]
        radii = np.linalg.norm(cells.half_widths, axis=1)
        is_final = (drifts.distance(cells.centers) + radii < BESIDE_A_DRIFT) | (
            radii < _NARROWEST_CELL
        )
        left_open.append(cells.centers[is_final])
        cells = cells[~is_final].halved()
        # Real taps make each claim even in theta, so half of the torus will do.
        cells = cells[(cells.centers[:, 0] > 0) & (cells.centers[:, 0] < np.pi)]
    return Cover(np.vstack(tried), np.vstack([*left_open, cells.centers]))


_PROMISING_BOUND = 0.1  # on g at the first samples, up to which the proof is tried
_SAFETY_FACTOR = 2  # on g, for the rounding of the poles


def determinant_change(
    A: Callable[[], Taps], grid: Grid, poles: Array, poles_at: Callable[[Array], Array]
) -> float:
    """Bound the modulus of g for all theta. The result is infinite if g is not small.

    `poles` are those on the `grid`. `A` returns the taps, and `poles_at` gives further poles.
    """
    change = _largest_change(grid, poles)
    if not change < _PROMISING_BOUND:
        return np.inf
    degrees = determinant_degrees(A())
    if grid.half <= degrees.max():
        grid = Grid(int(degrees.max()) + 1, grid.dimension)
        change = _largest_change(grid, poles_at(grid.thetas))
    return _SAFETY_FACTOR * change * excess_between_points(grid, degrees)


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
                far = compress_rows(np.vstack([far, *(taps[chosen] / sizes[chosen])]))
                sums[-1] += int(np.linalg.matrix_rank(far)) if far.size else 0
        degrees.append(min(sums))
    return np.array(degrees)
