"""Decide whether a loop is stable at every theta, or stable but for the plant's drifts.

A theta with a pole outside the unit circle proves the loop unstable. Stability is proved by
`fixed_poles` for an exact design, and by a `cover` for any other loop. Two things are left to a
search: the surroundings of a drift, and the cells that are open when the cover's budget ends.
"""

from functools import cached_property

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import spectral_radius
from lsi._numerics.maxima import maximize
from lsi._numerics.poles import (
    deciding_effect,
    is_harmless,
    require_accurate_response,
    require_decidable,
    rounding_effects,
)
from lsi._numerics.quadrature import Panels
from lsi._numerics.stability import lyapunov_coordinates
from lsi._numerics.unit_circle import SPLIT_POLE, STABILITY_MARGIN
from lsi.analysis.lattice.loop import ClosedLoop, Grid
from lsi.analysis.lattice.proof import Enclosure, cover, determinant_change
from lsi.analysis.lattice.slow_modes import SlowModes
from lsi.analysis.loop import Verdict
from lsi.analysis.plant.drift import Drifts
from lsi.plants.plant import LTSIPlant
from lsi.spatial.taps import Taps, real_if_possible

_SEARCHED_PEAKS = 3  # four times as many are searched from where there is no proof
_SEARCH_ROUNDS = 12  # rounding makes the radius of a multiple pole too rough for more
_NUDGES = 1e-6 * np.arange(1, 6)[:, None]  # of theta; their second differences are only rounding
_PROBE_COUNT = 4  # a realization is ill-conditioned at most frequencies, or at the worst
_MANY_STATES = 48  # from here on, the poles at each theta take milliseconds
_NEAR_A_DRIFT = 0.25  # within this distance, a pole may be too slow to tell from the circle
_DRIFT_DISTANCES = _NEAR_A_DRIFT * 2 ** -np.arange(0, 22, 2 / 3)  # down to rounding, at 1e-7
_LEAST_POWER = 4.0  # of the distance to a drift, by which the margin shrinks


@attrs.frozen(eq=False, slots=False)
class Scan:
    """The search of a loop for its worst frequencies. An `earlier` one had the same poles."""

    loop: ClosedLoop
    drifts: Drifts
    earlier: "Scan | None" = None

    def seen_as(self, plant: LTSIPlant) -> "Scan":
        """Return the scan for a `plant` that differs only in w and zeta."""
        return Scan(attrs.evolve(self.loop, plant=plant), self.drifts, self.earlier or self)

    @cached_property
    def grid(self) -> Grid:
        """A grid that resolves every tap."""
        loop = self.loop
        return Grid(max(2 * loop.reach + 2, 32 if loop.dimension == 1 else 8), loop.dimension)

    @cached_property
    def slow(self) -> SlowModes:
        return SlowModes(self.loop, self.drifts)

    @cached_property
    def is_sound_at_drifts(self) -> bool:
        return bool(self.radii_at_drifts().max(initial=0.0) < 1 - STABILITY_MARGIN)

    @cached_property
    def determinant_change(self) -> float:
        """A bound on how much the characteristic polynomial depends on theta, relative to it."""
        if self.earlier:
            return self.earlier.determinant_change
        return determinant_change(lambda: self._state_taps, *self._poles_on_a_grid, self.loop.poles)

    @cached_property
    def _poles_on_a_grid(self) -> tuple[Grid, Array]:
        grid = self.grid
        if self.loop.order > _MANY_STATES:
            grid = Grid(2 * self.loop.reach + 2, grid.dimension)
        return grid, self.loop.poles(grid.thetas)

    @cached_property
    def stability(self) -> Verdict:
        """The verdict."""
        return self.earlier.stability if self.earlier else self.stability_with(self.grid.thetas[:0])

    def stability_with(self, suspects: Array) -> Verdict:
        """Prove what can be proved, and then search from the largest radii and the `suspects`."""
        grid, poles = self._poles_on_a_grid
        radii = np.abs(poles).max(axis=1)
        is_proved, thetas, found = self._proof(grid, poles)
        count = _SEARCHED_PEAKS if is_proved else 4 * _SEARCHED_PEAKS
        sharp = thetas[::-1][: 4 * _SEARCHED_PEAKS]
        if len(thetas):
            worst = np.argsort(-self.excess(thetas, found))[: 1 if is_proved else _SEARCHED_PEAKS]
            suspects = np.vstack([suspects, thetas[worst]])
        if self.drifts:
            starts = np.vstack([grid.maxima(self.excess(grid.thetas, radii), count), suspects])
            suspects = offenders = self._offenders_with_drift(starts, grid.spacing)
            if not len(offenders):
                sharp = sharp[self.drifts.distance(sharp) > _NEAR_A_DRIFT]
                return self._verdict(1.0, self.drifts.thetas[0], offenders, False, sharp)
        starts = np.vstack([grid.maxima(radii, count), suspects])
        peaks, heights = self._peaks(grid, radii, starts, only_highest=is_proved)
        if not self.drifts:
            offenders = peaks[heights >= 1 - STABILITY_MARGIN]
        is_proved = is_proved or bool(len(offenders))
        return self._verdict(heights.max(), peaks[heights.argmax()], offenders, is_proved, sharp)

    def _verdict(
        self, radius: float, theta: Array, offenders: Array, is_proved: bool, delicate: Array
    ) -> Verdict:
        """Return the verdict for the largest `radius` that was found, which is at `theta`."""
        return Verdict(
            is_sound=not len(offenders),
            has_drift=bool(self.drifts),
            pole=float(radius),
            rounding=self.rounding_at(self.probes(self.grid.thetas, theta)),
            theta=tuple(theta.tolist()),
            is_proved=is_proved,
            offenders=offenders,
            delicate=delicate,
        )

    def probes(self, thetas: Array, worst: Array) -> Array:
        """Choose a few of the `thetas`, and the `worst`, at which to judge the rounding."""
        chosen = np.vstack([thetas[:: 1 + len(thetas) // _PROBE_COUNT], worst])
        return chosen[self.drifts.distance(chosen) > _NEAR_A_DRIFT]

    def rounding_at(self, thetas: Array) -> float:
        """Return the largest effect of rounding. Raise `NumericalError` if it hides the verdict."""
        if not len(thetas):
            return 0.0
        A = self.loop.state_matrices(thetas)
        poles = np.linalg.eigvals(A)
        effects = rounding_effects(A, poles)
        require_decidable(deciding_effect(effects, np.abs(poles).max(axis=1)))
        return float(effects.max())

    def require_accurate_norms(self) -> None:
        """Raise `NumericalError` if rounding changes the response noticeably."""
        if not is_harmless(self.stability.rounding):
            probes = self.probes(self.grid.thetas, np.array(self.stability.theta))
            require_accurate_response(*self.loop.matrices(probes))

    def finds_instability(self) -> bool:
        """Return whether the proof meets an unstable theta, without a search for the radius."""
        grid, poles = self._poles_on_a_grid
        _, thetas, radii = self._proof(grid, poles)
        thetas = np.vstack([grid.thetas, thetas])
        all_radii = np.append(np.abs(poles).max(axis=1), radii)
        return bool((self.excess(thetas, all_radii) >= 0).any())

    def _proof(self, grid: Grid, poles: Array) -> tuple[bool, Array, Array]:
        """Try to prove the loop stable, given its `poles` on the `grid`.

        Also return the frequencies between the grid's points that were tried, and their radii.
        """
        loop = self.loop
        radii = [np.abs(poles).max(axis=1)]
        nothing = grid.thetas[:0], np.zeros(0)
        if (self.excess(grid.thetas, radii[0]) >= 0).any():
            return False, *nothing
        if not loop.reach or self.determinant_change < 1:
            return loop.is_local, *nothing
        enclosure = Enclosure(self._state_taps, loop.order)

        def prove(cells: Panels) -> Array | None:
            if cells.half_widths.max() < grid.spacing / 2:
                radii.append(loop.radii(cells.centers))
                if (self.excess(cells.centers, radii[-1]) >= 0).any():
                    return None
            is_proved = np.zeros(len(cells), dtype=bool)
            for piece in enclosure.pieces(len(cells)):
                piece = piece[radii[-1][piece] < 1 - STABILITY_MARGIN]
                if len(piece):
                    is_proved[piece] = _are_stable(enclosure, cells[piece], radii[-1][piece])
            return is_proved

        tried, left_open = cover(grid, self.drifts, enclosure.most_cells, prove)
        between = np.concatenate(radii)[len(poles) :]
        return loop.is_local and not len(left_open), tried[len(poles) :], between

    @cached_property
    def _state_taps(self) -> Taps:
        offsets, taps = self.loop.balanced_taps
        return Taps(offsets, taps[:, : self.loop.order, : self.loop.order])

    def _peaks(
        self, grid: Grid, radii: Array, starts: Array, *, only_highest: bool
    ) -> tuple[Array, Array]:
        """Return the local maxima of the radius near the `starts`, and their heights."""
        landscape = grid.landscape(self.loop.radii, radii)
        widths = np.full(len(starts), grid.spacing)
        problems = np.zeros(len(starts), dtype=int) if only_highest else None
        nudged = self.loop.radii(starts[0] + _NUDGES)
        noise = float(np.abs(np.diff(nudged, 2)).max())
        return maximize(landscape, starts, widths, problems, _SEARCH_ROUNDS, noise)

    def radii_at_drifts(self) -> Array:
        """Return the spectral radius of the other poles at each drift's frequency."""
        A = self.loop.state_matrices(self.drifts.thetas).astype(complex)
        n = self.loop.plant.nstates
        A[:, :n, :n] += self.drifts.corrections
        return spectral_radius(A)

    def _offenders_with_drift(self, starts: Array, spacing: float) -> Array:
        """Return the frequencies at which a loop with drifts is unstable.

        The search goes from the `starts`, and from the worst points on rays into each drift.
        """
        drifts = self.drifts
        at_drifts = drifts.thetas[self.radii_at_drifts() >= 1 - STABILITY_MARGIN]
        ladder = drifts.around(_DRIFT_DISTANCES, {1: 1, 2: 4}.get(self.loop.dimension, 1))
        starts = np.vstack([starts, ladder[np.argsort(-self.excess(ladder))[:_SEARCHED_PEAKS]]])
        starts = starts[drifts.distance(starts) > 0]
        spacings = np.minimum(spacing, drifts.distance(starts) / 2)
        peaks, heights = maximize(
            lambda at, _: self.excess(at), starts, spacings, None, _SEARCH_ROUNDS
        )
        return np.vstack([at_drifts, peaks[heights >= 0]])

    def excess(self, thetas: Array, radii: Array | None = None) -> Array:
        """Return by how much the radius exceeds its limit.

        A shortfall is measured on the scale of the slow pole. That pole nears the circle like a
        power of the distance to the drift, so the margin shrinks with it. Very near, rounding of
        the taps decides on which side it is, and it passes.
        """
        radii = self.loop.radii(thetas) if radii is None else radii
        distance = np.minimum(self.drifts.distance(thetas), 1)
        damping = 1 - radii
        doubtful = np.flatnonzero((np.abs(damping) <= SPLIT_POLE) & (distance > 0))
        power = _LEAST_POWER
        nearest = 0.0
        if self.drifts and len(doubtful) and self.is_sound_at_drifts:
            power = max(power, self.slow.damping_order)
            nearest = min(self.slow.significant_from, _NEAR_A_DRIFT)
            precise = self.slow.damping(thetas[doubtful])
            damping[doubtful] = np.where(np.isnan(precise), damping[doubtful], precise)
        shortfall = damping - STABILITY_MARGIN * distance**power
        scale = np.where((distance > 0) & (shortfall > 0), distance**2, 1)
        return np.where(distance > nearest, -shortfall / scale, -np.inf)


def _are_stable(enclosure: Enclosure, cells: Panels, radii: Array) -> Array:
    """Return for which `cells` a Lyapunov matrix of the centre, with these `radii`, is a proof."""
    (A,) = real_if_possible([enclosure.taps.at(cells.centers)])
    halfway = (1 + radii[:, None, None]) / 2
    T, inverse = lyapunov_coordinates(A / halfway)
    return enclosure.contracts(cells, T, inverse, np.array(1 / (1 - STABILITY_MARGIN)))
