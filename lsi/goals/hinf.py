"""The H-infinity norm as a goal. A point is a row (omega, theta).

Its convex form is the cutting-plane method of Kelley (Journal of the SIAM 8, 1960), with cones for
planes. Its smooth form is a p-norm of the gains at watched points.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.hinf_norm import Systems, largest_singular_values, resolving_frequencies
from lsi._numerics.matrices import adjoint
from lsi._numerics.maxima import local_maxima, maximize
from lsi.analysis.gradients.responses import Sampled
from lsi.analysis.lattice.loop import ClosedLoop, Grid
from lsi.analysis.report import Verification
from lsi.goals.loop import Loop
from lsi.goals.norm import Norm
from lsi.goals.quantity import (
    AffineSequences,
    MapNorm,
    Part,
    Relaxed,
    Setting,
    Smooth,
    ready_made,
    soft_maximum,
)
from lsi.spatial.offsets import distance
from lsi.spatial.symmetry import is_even

_POINTS_PER_TURN = 8  # of the phase of the farthest tap
_POINTS_PER_TURN_ON_A_GRID = 5
_ROUNDS = 4  # of the search from a local maximum, whose height then has about five digits
_NEAR_THE_TOP = 0.85  # a lower maximum of the grid waits for a later round
_IDLE_SHARE = 0.9  # a cut below this share of the largest is dropped, once there are many
_CUTS_PER_UNKNOWN = 2  # so many there are at first, and are added at most in a round
_EXTRA_CUTS = 40  # beyond those for the unknowns
_GRID_STEPS = {1: 16, 2: 5}  # of theta from 0 to pi, by dimension; 2 beyond
_BACKGROUND_POINTS = 150  # anywhere, so that no peak grows unseen
_MOST_POINTS = 500  # at which a high gain is watched
_MACHINE_SINGULAR_VALUES = 24  # that are watched at each frequency
_MACHINE_FREQUENCIES = 24  # at which a machine is watched
_HIGH_SHARE = 0.85  # of the largest gain, for a point to stay


@attrs.frozen
class HinfNorm(MapNorm):
    """The H-infinity norm of a part of a map, as a quantity."""

    def read(self, view: Verification) -> float:
        return view.hinf_norm

    def relaxation(self, part: Part) -> "Cuts":
        return Cuts(part)

    def surrogate(self, setting: Setting) -> "SoftPeak":
        """Return a soft maximum of the gains at the verified peak, and at other high points."""
        loop = setting.loop
        peak = setting.view.hinf_peak
        theta = (0.0,) if setting.is_one_site else peak.theta
        known = np.array([[peak.frequency * loop.plant.dt, *theta]])
        known = known[~setting.grid.drifts.is_at(known[:, 1:])]
        if isinstance(setting.earlier, SoftPeak):
            known = np.vstack([known, setting.earlier.still_high(setting.x)])
        if setting.is_one_site:
            points = _high_frequencies(loop, known)
            count = _MACHINE_SINGULAR_VALUES
        else:
            points = _high_points(loop, is_even(setting.structure.symmetries), known)
            count = 2
        return SoftPeak(setting.sampled(points), points, setting.sharpness, count)


@ready_made
class Hinf(Norm):
    """The H-infinity norm: the largest gain over frequency and theta.

    Parameters
    ----------
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    """

    __slots__ = ()
    quantity = HinfNorm

    def measure(self, loop: Loop) -> Any:
        return self._part(loop).hinf_norm()


@attrs.frozen(eq=False, slots=False)
class _Surface:
    """The gain of a part of one map. For an `even` one, only theta from 0 on is searched."""

    map: AffineSequences
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    even: bool

    @cached_property
    def axes(self) -> list[Array]:
        """The grid's values of omega, and of each entry of theta."""
        dimension = self.map.offsets.shape[1]
        reach = distance(self.map.offsets).max(initial=0)
        half = reach * (_POINTS_PER_TURN if dimension == 1 else _POINTS_PER_TURN_ON_A_GRID)
        angles = np.pi / max(half, 1) * np.arange(0 if self.even else -half, half + 1)
        return [self.map.frequencies, *[angles] * dimension]

    @cached_property
    def _spread_on_grid(self) -> Array:
        thetas = np.stack(np.meshgrid(*self.axes[1:], indexing="ij"), axis=-1)
        return self._spread(thetas.reshape(-1, len(self.axes) - 1))

    def gains(self, x: Array) -> Array:
        """Return the gains on the grid."""
        values = np.tensordot(self.map.values(self.axes[0], x), self._spread_on_grid, (1, 1))
        return largest_singular_values(values).reshape(list(map(len, self.axes)))

    def points(self, places: Array) -> Array:
        return np.column_stack([axis[i] for axis, i in zip(self.axes, places.T, strict=True)])

    def maxima(self, gains: Array, x: Array, most: int) -> tuple[Array, Array]:
        """Return the highest local maxima and their heights.

        They are refined between the points of the grid.
        """
        tops = local_maxima(gains, range(gains.ndim)) & (gains >= _NEAR_THE_TOP * gains.max())
        places = np.argwhere(tops)[np.argsort(-gains[tops], kind="stable")[:most]]
        last = np.array(gains.shape) - 1
        points, low, high = (self.points(np.clip(places + by, 0, last)) for by in (0, -1, 1))
        widths = np.maximum(points - low, high - points)
        return maximize(
            lambda at, _: largest_singular_values(self.values(at, x)), points, widths, None, _ROUNDS
        )

    def values(self, points: Array, x: Array) -> Array:
        omegas, places = np.unique(points[:, 0], return_inverse=True)
        kinds = self.map.values(omegas, x)[places]
        return np.einsum("pk,pkij->pij", kinds, self._spread(points[:, 1:]))

    def cuts(self, points: Array, directions: Array) -> Array:
        """Return the matrices of `Relaxed`."""
        mixing = np.einsum("pkij,pj->pki", self._spread(points[:, 1:]), directions)
        values = self.map.in_frequency(points[:, 0], mixing)
        return np.hstack([values.real, values.imag])

    def _spread(self, thetas: Array) -> Array:
        """Return the map's spread, turned upright.

        A cut is tighter with the freedom on the longer side.
        """
        spread = self.map.spread(thetas, self.rows, self.columns)
        return spread if len(self.rows) >= len(self.columns) else spread.swapaxes(2, 3)


class Cuts:
    """The gains in chosen directions at chosen points, so far. They outlive a change of basis."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self._surface = _Surface(part.map, part.rows, part.columns, part.even)
        self._points = np.zeros((0, len(self._surface.axes)))
        self._directions = np.zeros((0, min(len(part.rows), len(part.columns))), dtype=complex)
        self._cuts = self._surface.cuts(self._points, self._directions)

    def relaxed(self) -> Relaxed:
        return Relaxed(self._cuts)

    def exact(self, x: Array) -> float:
        """Return the norm at x, and add cuts where the gain exceeds what the old ones allow."""
        is_new = not len(self._points) or self._surface.map is not self.part.map
        if is_new:
            self._surface = attrs.evolve(self._surface, map=self.part.map)
            self._cuts = self._surface.cuts(self._points, self._directions)
        surface = self._surface
        most = _CUTS_PER_UNKNOWN * len(x) + _EXTRA_CUTS
        gains = surface.gains(x)
        known = self.relaxed().each(x)
        maxima, heights = surface.maxima(gains, x, most)
        bound = known.max(initial=0.0)
        # The first cuts are spread over the whole grid and stay, so that no direction is free.
        kept = (
            (known >= _IDLE_SHARE * bound)
            | (len(known) <= 2 * most)
            | (np.arange(len(known)) < most)
        )
        floor = 0.0 if is_new else bound
        others = np.random.default_rng(len(known)).permutation(np.argwhere(gains >= floor))
        points = np.vstack(
            [surface.points(others[: most if is_new else most // 2]), maxima[heights > bound]]
        )
        directions = np.linalg.svd(surface.values(points, x), full_matrices=False)[2][:, 0].conj()
        self._points = np.vstack([self._points[kept], points])
        self._directions = np.vstack([self._directions[kept], directions])
        self._cuts = np.vstack([self._cuts[kept], surface.cuts(points, directions)])
        return float(max(heights.max(), bound))


@attrs.frozen(eq=False)
class SoftPeak:
    """A soft maximum over the points of `sampled`, and over `count` singular values at each.

    An optimum often makes the largest two meet, and on a machine many more.
    """

    sampled: Sampled
    points: Array
    sharpness: float
    count: int

    def still_high(self, x: Array) -> Array:
        """Return the points that are worth keeping, the highest first."""
        gains = largest_singular_values(self.sampled(x).G)
        order = np.argsort(-gains, kind="stable")
        return self.points[order[gains[order] >= _HIGH_SHARE * gains.max()]][: _MOST_POINTS // 2]

    def __call__(self, x: Array) -> Smooth:
        G, left, right = self.sampled(x)
        U, s, Vh = np.linalg.svd(G, full_matrices=False)
        count = min(s.shape[1], self.count)
        views = adjoint(U[..., :count]) @ left
        drives = right @ adjoint(Vh[:, :count])
        gradients = [
            self.sampled.by_parameter(views[:, i], drives[:, :, i], x, summed=False)
            for i in range(count)
        ]
        return soft_maximum(s[:, :count].T.ravel(), np.vstack(gradients), self.sharpness)


def _high_points(loop: ClosedLoop, even: bool, known: Array) -> Array:
    """Choose where to watch the gain of `loop`.

    These are the points `known`, its maxima, and a few others.
    """
    grid = Grid(max(_GRID_STEPS.get(loop.dimension, 2), loop.reach), loop.dimension)
    thetas = np.pi / (2 * grid.half + 1) * (2 * grid.steps + 1)  # off 0, where a drift may be
    thetas = thetas[(thetas >= 0).all(axis=1)] if even else thetas
    systems = Systems.of(*map(np.concatenate, zip(*loop.at(thetas), strict=True)))
    omegas = resolving_frequencies(systems.deltas, even or systems.real)
    points = np.column_stack([omegas.ravel(), thetas.repeat(omegas.shape[1], axis=0)])
    gains = systems.gains(omegas)
    rng = np.random.default_rng(len(known))
    tops = local_maxima(gains, [1]).ravel()
    high = gains.ravel() >= _HIGH_SHARE * gains.max()
    slopes = rng.permutation(points[high & ~tops])[:_BACKGROUND_POINTS]
    chosen = np.vstack([points[high & tops], known, slopes])[:_MOST_POINTS]
    return np.vstack([chosen, rng.permutation(points)[:_BACKGROUND_POINTS]])


def _high_frequencies(loop: ClosedLoop, known: Array) -> Array:
    """Choose the frequencies at which a machine's gain is watched.

    Each takes far longer than on a lattice, so only the peaks and an even spread are taken.
    """
    systems = Systems.of(*loop.matrices(np.zeros((1, 1))))
    omegas = resolving_frequencies(systems.deltas, True)[0]
    omegas = np.unique(
        np.quantile(omegas, np.linspace(0, 1, 6 * _MACHINE_FREQUENCIES), method="nearest")
    )
    gains = systems.gains(omegas[None])[0]
    tops = np.flatnonzero(local_maxima(gains, [0]))
    tops = tops[np.argsort(-gains[tops])][: _MACHINE_FREQUENCIES // 4]
    weights = _HIGH_SHARE**-1 - 1 + (gains / gains.max()) ** 8
    shares = np.cumsum(weights) / weights.sum()
    spread = np.searchsorted(shares, np.linspace(0, 1, _MACHINE_FREQUENCIES, endpoint=False))
    chosen = omegas[np.union1d(tops, spread)]
    return np.vstack([known[: _MACHINE_FREQUENCIES // 2], np.column_stack([chosen, 0 * chosen])])
