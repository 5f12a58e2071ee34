"""Decide whether a loop is stable at every theta, or stable but for the plant's drifts."""

from functools import cached_property

import attrs
import numpy as np

from lsi.analysis.drift import Drifts
from lsi.analysis.loop import ClosedLoop
from lsi.analysis.summits import Grid, highest, zoomed
from lsi.arguments import Array
from lsi.solvers.balancing import balancing
from lsi.solvers.gramian import spectral_radius

STABILITY_MARGIN = 1e-9
"""A pole nearer to the unit circle counts as on it, unless a drift is near."""

_PEAKS = 3  # that are zoomed in on; four times as many where the loop may be unstable
_CALM = 10  # times its range over theta, a radius may stay below 1; those of designs hardly vary
_LARGE = 48  # states, from which the poles at each theta take milliseconds
_CLEARLY_UNSTABLE = 1e-4  # an excess that no rounding of a multiple drift explains
_NEAR_A_DRIFT = 0.25  # within this distance, a pole may be too slow to tell from the circle
_LADDER = _NEAR_A_DRIFT * 2 ** -np.arange(0, 22, 2 / 3)  # down to 1e-7, where rounding takes over
_BACKWARD_ERROR = 8 * np.finfo(float).eps  # of forming A and finding its poles, beside its norm


@attrs.frozen(eq=False)
class Stability:
    """The largest spectral radius, where it is, and the `offenders`: frequencies that fail."""

    radius: float
    theta: Array
    offenders: Array


@attrs.frozen(eq=False, slots=False)
class Scan:
    """The search of a loop for its worst frequencies."""

    loop: ClosedLoop
    drifts: Drifts

    @cached_property
    def grid(self) -> Grid:
        """One that resolves every tap."""
        loop = self.loop
        return Grid(max(2 * loop.reach + 2, 32 if loop.dimension == 1 else 8), loop.dimension)

    @property
    def _quick_grids(self) -> list[Grid]:
        """For a large loop, a coarser one goes first. The cost still proves `grid` stable."""
        coarse = Grid(2 * self.loop.reach + 2, self.loop.dimension)
        is_worth_it = self.loop.order > _LARGE and 2 * coarse.half <= self.grid.half
        return [coarse, self.grid] if is_worth_it else [self.grid]

    def stability(self, suspects: Array | None = None) -> Stability:
        """Scan the grid, and zoom in on its peaks, on the way to each drift, and on `suspects`."""
        grid, count, none = self.grid, _PEAKS, self.grid.thetas[:0]
        if suspects is None and not self.drifts:
            for trial in self._quick_grids:
                radii = self.loop.radii(trial.thetas)
                if radii.max() + _CALM * np.ptp(radii) < 1 - STABILITY_MARGIN:
                    theta, top = highest(self.loop.radii, trial, radii, count)
                    if top <= radii.max() + np.ptp(radii):
                        return Stability(top, theta, none)
        else:
            radii = self.loop.radii(grid.thetas)
        if (
            radii.max() + np.ptp(radii) >= 1 - STABILITY_MARGIN
            and radii.max() < 1 + _CLEARLY_UNSTABLE
        ):
            finer = 4 if grid.dimension == 1 else 2
            grid, count = Grid(grid.half * finer, grid.dimension), 4 * count
            radii = self.loop.radii(grid.thetas)
        spacing, suspects = np.pi / grid.half, none if suspects is None else suspects
        if self.drifts:
            starts = np.vstack([grid.summits(self.excess(grid.thetas, radii), count), suspects])
            suspects = offenders = self._offenders_with_drift(starts, spacing)
            if not len(offenders):
                return Stability(1.0, self.drifts.thetas[0], none)
        starts = np.vstack([grid.summits(radii, count), suspects])
        peaks, heights = zoomed(self.loop.radii, starts, np.full(len(starts), spacing))
        if not self.drifts:
            offenders = peaks[heights >= 1 - STABILITY_MARGIN]
        return Stability(float(heights.max()), peaks[heights.argmax()], offenders)

    def radii_at_drifts(self) -> Array:
        """At each drift's frequency, the spectral radius of the other poles."""
        A, n = self.loop.state_matrices(self.drifts.thetas).astype(complex), self.loop.plant.nstates
        A[:, :n, :n] += self.drifts.corrections
        return spectral_radius(A)

    def _offenders_with_drift(self, starts: Array, spacing: float) -> Array:
        drifts = self.drifts
        at_drifts = drifts.thetas[self.radii_at_drifts() >= 1 - STABILITY_MARGIN]
        ladder = drifts.around(_LADDER, {1: 1, 2: 4}.get(self.loop.dimension, 1))
        starts = np.vstack([starts, ladder[np.argsort(-self.excess(ladder))[:_PEAKS]]])
        starts = starts[drifts.distance(starts) > 0]
        spacings = np.minimum(spacing, drifts.distance(starts) / 2)
        peaks, heights = zoomed(self.excess, starts, spacings)
        return np.vstack([at_drifts, peaks[heights >= 0]])

    def excess(self, thetas: Array, radii: Array | None = None) -> Array:
        """By how much the radius exceeds its limit; a shortfall counts on the slow pole's scale.

        That pole nears the circle like a power of the distance to the drift, so the margin shrinks
        with it. Very near, it is enough that rounding can explain an excess.
        """
        radii = self.loop.radii(thetas) if radii is None else radii.copy()
        distance = np.minimum(self.drifts.distance(thetas), 1)
        limits = 1 - STABILITY_MARGIN * distance**4
        if (doubtful := (radii >= limits) & (distance > 0) & (distance <= _NEAR_A_DRIFT)).any():
            radii[doubtful] = self._least_radii(thetas[doubtful])
        scale = np.where((distance > 0) & (radii < limits), distance**2, 1)
        return np.where(distance > 0, (radii - limits) / scale, -np.inf)

    def _least_radii(self, thetas: Array) -> Array:
        """The spectral radius, with each pole moved inwards by a bound on its rounding error."""
        A = self.loop.state_matrices(thetas) * self._units / self._units[:, None]
        poles, right = np.linalg.eig(A)
        conditions = np.linalg.norm(_inverses(right), axis=2)
        errors = _BACKWARD_ERROR * np.linalg.norm(A, axis=(1, 2))[:, None] * conditions
        return (np.abs(poles) - errors).max(axis=1)

    @cached_property
    def _units(self) -> Array:
        """Of the loop's states, such that A is balanced at all frequencies together."""
        sizes = np.abs(self.loop.state_matrices(Grid(4, self.loop.dimension).thetas)).max(axis=0)
        return balancing(sizes)


def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # a delay line has too few eigenvectors
        return np.linalg.pinv(matrices)
