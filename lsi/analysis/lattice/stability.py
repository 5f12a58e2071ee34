"""Decide whether a loop is stable at every theta, or stable but for the plant's drifts."""

from functools import cached_property

import attrs
import numpy as np

from lsi.analysis.lattice.grid import Grid
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.slow_modes import SlowModes
from lsi.analysis.plant.drift import Drifts
from lsi.base.arguments import Array
from lsi.plants.plant import LTSIPlant
from lsi.solvers.linear.matrices import spectral_radius
from lsi.solvers.linear.unit_circle import SPLIT_POLE, STABILITY_MARGIN
from lsi.solvers.optimization.maxima import maximized

_PEAKS = 3  # that are searched from; four times as many where the loop may be unstable
_ROUNDS = 12  # of each search; rounding makes the radius of a multiple pole too rough for more
_CALM = 10  # times its range over theta, a radius may stay below 1; those of designs hardly vary
_SHARP = 0.1  # a distance from the unit circle below which a pole counts towards the sharpness
_NUDGES = 1e-6 * np.arange(1, 6)[:, None]  # of theta; their second differences are only rounding
_UNRESOLVED = 0.3  # a change of the sharpness between two points of the grid
_LARGE = 48  # states, from which the poles at each theta take milliseconds
_NEAR_A_DRIFT = 0.25  # within this distance, a pole may be too slow to tell from the circle
_LADDER = _NEAR_A_DRIFT * 2 ** -np.arange(0, 22, 2 / 3)  # down to 1e-7, where rounding takes over
_LEAST_POWER = 4.0  # of the distance to a drift, by which the margin shrinks


@attrs.frozen(eq=False)
class Stability:
    """The largest spectral radius, where it is, and the `offenders`: frequencies that fail."""

    radius: float
    theta: Array
    offenders: Array


@attrs.frozen(eq=False, slots=False)
class Scan:
    """The search of a loop for its worst frequencies. An `earlier` one had the same poles."""

    loop: ClosedLoop
    drifts: Drifts
    earlier: "Scan | None" = None

    def seen_as(self, plant: LTSIPlant) -> "Scan":
        """For a `plant` that differs only in w and zeta."""
        return Scan(attrs.evolve(self.loop, plant=plant), self.drifts, self.earlier or self)

    @cached_property
    def grid(self) -> Grid:
        """One that resolves every tap."""
        loop = self.loop
        return Grid(max(2 * loop.reach + 2, 32 if loop.dimension == 1 else 8), loop.dimension)

    @cached_property
    def slow(self) -> SlowModes:
        return SlowModes(self.loop, self.drifts)

    @cached_property
    def is_sound_at_drifts(self) -> bool:
        return bool(self.radii_at_drifts().max(initial=0.0) < 1 - STABILITY_MARGIN)

    @cached_property
    def sharp_thetas(self) -> Array:
        """Where a pole comes nearest to the unit circle, if the grid does not resolve that."""
        if self.earlier:
            return self.earlier.sharp_thetas
        grid, values = self.grid, _sharpness(self._poles)
        if np.ptp(values) <= _UNRESOLVED:
            return grid.thetas[:0]
        landscape = grid.landscape(lambda at: _sharpness(self.loop.poles(at)), values)
        starts, axes = grid.maxima(values, 4 * _PEAKS), grid.spacing * np.eye(grid.dimension)
        around = np.vstack([starts + step for step in (0, *axes, *-axes)])
        changes = np.ptp(landscape(around, around[:, 0]).reshape(-1, len(starts)), axis=0)
        starts = starts[(changes > _UNRESOLVED) & (self.drifts.distance(starts) > grid.spacing)]
        thetas, _ = maximized(landscape, starts, np.full(len(starts), grid.spacing), None, _ROUNDS)
        return thetas[self.drifts.distance(thetas) > grid.spacing]

    @cached_property
    def _poles(self) -> Array:
        return self.loop.poles(self.grid.thetas)

    @property
    def _quick_grids(self) -> list[Grid]:
        """For a large loop, a coarser one goes first. The cost still proves `grid` stable."""
        coarse = Grid(2 * self.loop.reach + 2, self.loop.dimension)
        is_worth_it = self.loop.order > _LARGE and 2 * coarse.half <= self.grid.half
        return [coarse, self.grid] if is_worth_it else [self.grid]

    def stability(self, suspects: Array | None = None) -> Stability:
        """Scan the grid, and search from its maxima, towards each drift, and at `suspects`."""
        grid, count, none = self.grid, _PEAKS, self.grid.thetas[:0]
        if suspects is None and not self.drifts:
            for trial in self._quick_grids:
                poles = self._poles if trial is grid else self.loop.poles(trial.thetas)
                radii = np.abs(poles).max(axis=1)
                is_calm = radii.max() + _CALM * np.ptp(radii) < 1 - STABILITY_MARGIN
                if is_calm and np.ptp(_sharpness(poles)) <= _UNRESOLVED:
                    starts = trial.maxima(radii, count)
                    noise = float(np.abs(np.diff(self.loop.radii(starts[0] + _NUDGES), 2)).max())
                    peaks, heights = self._peaks(trial, radii, starts, top=True, noise=noise)
                    if heights.max() <= radii.max() + np.ptp(radii):
                        return Stability(float(heights.max()), peaks[heights.argmax()], none)
        radii = np.abs(self._poles).max(axis=1)
        # A finer grid costs a large loop seconds, so there only a steep radius calls for one.
        swing = np.ptp(radii) if self.loop.order <= _LARGE else np.abs(np.diff(radii)).max()
        if 1 - STABILITY_MARGIN - swing <= radii.max() < 1 + SPLIT_POLE:
            finer = 4 if grid.dimension == 1 else 2
            grid, count = Grid(grid.half * finer, grid.dimension), 4 * count
            radii = self.loop.radii(grid.thetas)
        spacing, suspects = grid.spacing, none if suspects is None else suspects
        if radii.max() < 1 + SPLIT_POLE:
            suspects = np.vstack([suspects, self.sharp_thetas])
        if self.drifts:
            starts = np.vstack([grid.maxima(self.excess(grid.thetas, radii), count), suspects])
            suspects = offenders = self._offenders_with_drift(starts, spacing)
            if not len(offenders):
                return Stability(1.0, self.drifts.thetas[0], none)
        starts = np.vstack([grid.maxima(radii, count), suspects])
        peaks, heights = self._peaks(grid, radii, starts, top=radii.max() < 1 - STABILITY_MARGIN)
        if not self.drifts:
            offenders = peaks[heights >= 1 - STABILITY_MARGIN]
        return Stability(float(heights.max()), peaks[heights.argmax()], offenders)

    def _peaks(
        self, grid: Grid, radii: Array, starts: Array, *, top: bool, noise: float = 0.0
    ) -> tuple[Array, Array]:
        """The local maxima of the radius near the `starts`: all, or precisely only the `top`."""
        landscape, widths = (
            grid.landscape(self.loop.radii, radii),
            np.full(len(starts), grid.spacing),
        )
        problems = np.zeros(len(starts), dtype=int) if top else None
        return maximized(landscape, starts, widths, problems, _ROUNDS, noise)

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
        peaks, heights = maximized(lambda at, _: self.excess(at), starts, spacings, None, _ROUNDS)
        return np.vstack([at_drifts, peaks[heights >= 0]])

    def excess(self, thetas: Array, radii: Array | None = None) -> Array:
        """By how much the radius exceeds its limit; a shortfall counts on the slow pole's scale.

        That pole nears the circle like a power of the distance to the drift, so the margin shrinks
        with it. Very near, rounding of the taps decides on which side it is, and it passes.
        """
        radii = self.loop.radii(thetas) if radii is None else radii
        distance, damping = np.minimum(self.drifts.distance(thetas), 1), 1 - radii
        doubtful = np.flatnonzero((np.abs(damping) <= SPLIT_POLE) & (distance > 0))
        power, nearest = _LEAST_POWER, 0.0
        if self.drifts and len(doubtful) and self.is_sound_at_drifts:
            power = max(power, self.slow.damping_order)
            nearest = min(self.slow.significant_from, _NEAR_A_DRIFT)
            precise = self.slow.damping(thetas[doubtful])
            damping[doubtful] = np.where(np.isnan(precise), damping[doubtful], precise)
        shortfall = damping - STABILITY_MARGIN * distance**power
        scale = np.where((distance > 0) & (shortfall > 0), distance**2, 1)
        return np.where(distance > nearest, -shortfall / scale, -np.inf)


def _sharpness(poles: Array) -> Array:
    """It peaks wherever any one pole comes near the unit circle, even behind a slower one."""
    margins = np.clip(1 - np.abs(poles), STABILITY_MARGIN, _SHARP)
    return np.log(_SHARP / margins).sum(axis=1)
