"""The largest gain of a loop.

Over frequency, a level-set test certifies it. Over theta it is first searched, and then a `cover`
proves a bound just above it, or leads the search to a higher peak.
"""

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.hinf_norm import (
    TOLERANCE,
    Peaks,
    Systems,
    certify_peaks,
    largest_singular_values,
    rival_peaks,
    search_peaks,
)
from lsi._numerics.matrices import resolvent, spectral_radius
from lsi._numerics.maxima import maximize
from lsi._numerics.quadrature import Panels, extrapolate, shrinks, wrap_angles
from lsi._numerics.stability import bounded_real_coordinates
from lsi._numerics.time_scales import stable_part
from lsi._numerics.unit_circle import Clusters
from lsi.analysis.lattice.loop import Grid
from lsi.analysis.lattice.proof import (
    BESIDE_A_DRIFT,
    Enclosure,
    cover,
    determinant_degrees,
    excess_between_points,
)
from lsi.analysis.lattice.slow_modes import DISTANCES, SlowModes
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.norms.h2 import dense_system
from lsi.errors import NumericalError

MOST_FOR_A_PEAK = 800
"""The states of a finite lattice without modes, which then takes about a minute."""

_GRID_STEPS = {1: 48, 2: 10}  # from theta = 0 to pi, at least, by dimension; 4 beyond
_MOST_STARTS = 12  # local maxima of the gain on that grid
_MOST_RIDGES = 6  # that are followed from the highest point, and how often
_NEAR_A_DRIFT = 0.25  # from here on, gains are followed along rays
_PROVED_WITHIN = 1e-3  # the share by which the proved bound exceeds the peak
_ROOM_SHARES = 8.0 ** -np.arange(1, 6)  # of the damping, by which a system is enlarged in turn
_STATE_WEIGHT = 0.01  # of that enlargement, as noise and cost on each state
_WORTH_CLIMBING = 0.5  # of the peak, for a gain that the Riccati equations could not bound
_FLAT_RANGE = 1e-9  # the relative range of gains within a simplex that ends its search
_LOOSEST_BOUND = 2  # over the peak, that an exact design may have without a cover
_ROUNDING_RISE = 1e-5  # from one distance to the next, which rounding may explain


@attrs.frozen
class Peak:
    """Where a gain is largest.

    Attributes
    ----------
    value : float
    frequency : float
        In radians per unit of time, that of the plant's dt. NaN if the loop is unstable.
    theta : tuple of float
        The spatial frequency, in radians per site; empty on a finite lattice without modes.
    bound : float
        No gain exceeds it, at any frequency or theta. It is proved, and mostly 0.1% above `value`;
        for an exact design, up to twice that value. It is infinite if the peak was only searched.
    """

    value: float
    frequency: float
    theta: tuple[float, ...]
    bound: float = attrs.field(default=np.inf, kw_only=True, eq=False, repr=False)

    @classmethod
    def at(cls, value: float, omega: float, theta: Array, dt: float) -> "Peak":
        """Make a peak at `omega` in radians per step.

        Real taps have the same gain at (-omega, -theta).
        """
        omega = float(wrap_angles(np.array(omega)))
        theta = wrap_angles(theta if omega >= 0 else -theta) + 0.0
        return cls(float(value), abs(omega) / dt, tuple(theta.tolist()))


def lattice_peak(scan: Scan) -> Peak:
    """Return the H-infinity norm of a stable or marginal loop on the lattice, and its place."""
    loop = scan.loop
    drifts = scan.drifts
    slow = scan.slow
    if not loop.reach and not drifts:
        return with_certified_bound(_certify_at(slow, np.zeros((1, loop.dimension))))
    if drifts and slow.gain_order < 0:
        return Peak.at(np.inf, np.angle(drifts.modes[0].z), drifts.thetas[0], loop.plant.dt)
    grid = Grid(max(_GRID_STEPS.get(loop.dimension, 4), 3 * loop.reach), loop.dimension)
    scanned = _search_at(slow, grid.thetas, grid.spacing / 2)
    nearest = min(slow.precise_from(scanned.gains.max()), _NEAR_A_DRIFT / 4) if drifts else 0.0
    beside_drifts, limit = _towards_drifts(slow, nearest)
    landscape = grid.landscape(lambda at: _search_at(slow, at, nearest).gains, scanned.gains)

    def from_starts(starts: Array, others: Array) -> Peak:
        widths = np.minimum(grid.spacing, drifts.distance(starts))
        thetas, heights = maximize(landscape, starts, widths, np.zeros(len(starts), dtype=int))
        return _certify_at(slow, np.vstack([thetas[heights.argmax()], others]))

    starts = grid.maxima(scanned.gains, _MOST_STARTS)
    starts = np.vstack([starts, scan.stability.delicate, beside_drifts])
    peak = from_starts(starts[drifts.distance(starts) > 0], starts[:0])
    rivals = grid.thetas[scanned.ceilings > (1 + TOLERANCE) * peak.value]
    rival = _certify_at(slow, rivals, peak.value)
    if rival.value > (1 + TOLERANCE) * peak.value:
        peak = from_starts(np.array([rival.theta]), np.array([rival.theta]))
    for _ in range(_MOST_RIDGES):
        theta = _higher_ridge(slow, peak, grid.spacing)
        if theta is None:
            break
        peak = max(peak, _certify_at(slow, theta[None]), key=_height)
    peak = max(peak, limit, key=_height)
    return _bound_over_theta(scan, grid, peak)


def with_certified_bound(peak: Peak) -> Peak:
    """Return the `peak` with the bound that holds if the level-set test has covered every mode."""
    return attrs.evolve(peak, bound=(1 + TOLERANCE) * peak.value)


def _height(peak: Peak) -> float:
    return peak.value


def _bound_over_theta(scan: Scan, grid: Grid, peak: Peak) -> Peak:
    """Prove that no gain is much above the `peak`, or else above a higher one that turns up."""
    loop = scan.loop
    slow = scan.slow
    if not peak.value:
        return peak
    if loop.is_local and scan.determinant_change < _PROVED_WITHIN:
        # With fixed poles, the response is a trigonometric polynomial, which has no narrow peak.
        excess = excess_between_points(grid, determinant_degrees(loop.balanced_taps))
        if excess < _LOOSEST_BOUND:
            return attrs.evolve(peak, bound=(1 + 3 * _PROVED_WITHIN) * excess * peak.value)
    enclosure = Enclosure(loop.balanced_taps, loop.order)

    def climb(thetas: Array, width: float) -> None:
        """Search from the highest of the `thetas`, unless that is far below the peak."""
        nonlocal peak
        gains, omegas, _ = _search_at(slow, thetas, BESIDE_A_DRIFT / 2)
        if gains.max(initial=0.0) > _WORTH_CLIMBING * peak.value:
            highest = gains.argmax()
            theta = _summit(slow, np.append(omegas[highest], thetas[highest]), width)
            peak = max(peak, _certify_at(slow, theta[None], peak.value), key=_height)

    def prove(cells: Panels) -> Array:
        level = (1 + _PROVED_WITHIN) * peak.value
        found = [_are_below(enclosure, cells[i], level) for i in enclosure.pieces(len(cells))]
        is_proved, is_solved = np.hstack(found)
        climb(cells.centers[~is_solved], 2 * cells.half_widths.max())
        return is_proved

    tried, left_open = cover(grid, scan.drifts, enclosure.most_cells, prove)
    # The smallest cells lie where the gain is nearest to the bound.
    climb(
        np.vstack([tried[len(grid.thetas) :][-_MOST_STARTS:], peak.theta]),
        grid.spacing / _MOST_STARTS,
    )
    left_open = left_open[scan.drifts.distance(left_open) > BESIDE_A_DRIFT]
    if len(left_open):
        # A resonance that hides behind a higher gain still shows in the H2 norm at its theta.
        start = left_open[[slow.squared_norms(left_open).argmax()]]
        theta, _ = maximize(lambda at, _: slow.squared_norms(at), start, np.array([grid.spacing]))
        climb(theta, grid.spacing / _MOST_STARTS)
    if len(left_open) or scan.drifts or not loop.is_local:
        return peak
    return attrs.evolve(peak, bound=(1 + _PROVED_WITHIN) * peak.value)


def _are_below(enclosure: Enclosure, cells: Panels, level: float) -> Array:
    """Try to prove by the bounded-real lemma that no gain in the `cells` reaches the `level`.

    The first row marks those with a proof. The second marks those whose centre has a solution of
    the Riccati equations, and so is below the level.
    """
    n = enclosure.order
    factors = np.ones(enclosure.taps.matrices.shape[1:])
    factors[n:] /= np.sqrt(level)
    factors[:, n:] /= np.sqrt(level)
    M = enclosure.taps.at(cells.centers) * factors
    dampings = 1 - spectral_radius(M[:, :n, :n])
    is_proved, is_solved = found = np.zeros((2, len(cells)), dtype=bool)
    for share in _ROOM_SHARES:
        rest = np.flatnonzero(~is_solved & (dampings > 0))
        if not len(rest):
            break
        # The equations are solved for a slightly larger system, which leaves room for theta.
        room = share * dampings[rest]
        larger = M[rest] * (1 + room[:, None, None])
        blocks = larger[:, :n, :n], larger[:, :n, n:], larger[:, n:, :n], larger[:, n:, n:]
        T, inverse, solved = bounded_real_coordinates(*blocks, _STATE_WEIGHT * room)
        done = rest[solved]
        if len(done):
            is_solved[done] = True
            is_proved[done] = enclosure.contracts(cells[done], T[solved], inverse[solved], factors)
    return found


def _summit(slow: SlowModes, start: Array, width: float) -> Array:
    """Return the theta of the local maximum near `start`, which is a frequency and a theta.

    The simplex of Nelder and Mead follows a narrow ridge, on which a fixed stencil stalls.
    """

    def depth(point: Array) -> float:
        return -float(_gains_at(slow, point[None], BESIDE_A_DRIFT / 2)[0])

    simplex = start + np.vstack([0 * start, width / 2 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": _FLAT_RANGE * -depth(start)}
    return scipy.optimize.minimize(depth, start, method="Nelder-Mead", options=options).x[1:]


def _gains_at(slow: SlowModes, points: Array, nearest: float) -> Array:
    """Return the gain at each row of a frequency and a theta; zero within `nearest` of a drift."""
    gains = np.zeros(len(points))
    for piece in slow.loop.pieces(np.flatnonzero(slow.drifts.distance(points[:, 1:]) > nearest)):
        A, B, C, D = slow.loop.matrices(points[piece, 1:])
        responses = C @ resolvent(np.exp(1j * points[piece, 0]), A, B) + D
        gains[piece] = largest_singular_values(responses)
    return gains


def _higher_ridge(slow: SlowModes, peak: Peak, spacing: float) -> Array | None:
    """Return the theta of a higher peak beside this one, if there is any.

    A dead time gives the gain many ridges over frequency and theta, whose tops can be nearer to
    each other than the points of the grid. So the rivals at this theta are followed in both.
    """
    loop = slow.loop
    theta = np.array([peak.theta])
    if slow.drifts.distance(theta)[0] <= spacing:
        return None
    ((_, system),) = slow.systems(theta)
    omegas = rival_peaks(system, _MOST_RIDGES)
    if len(omegas) == 1:
        return None

    def gains(points: Array, _: Array) -> Array:
        return _gains_at(slow, points, spacing / 2)

    starts = np.column_stack([omegas, theta.repeat(len(omegas), axis=0)])
    widths = np.tile([1 / loop.order, *[spacing] * loop.dimension], (len(starts), 1))
    places, heights = maximize(gains, starts, widths, np.zeros(len(starts), dtype=int))
    return places[heights.argmax(), 1:] if heights.max() > (1 + TOLERANCE) * peak.value else None


def _search_at(slow: SlowModes, thetas: Array, nearest: float) -> Peaks:
    """Return the peaks at these `thetas`; zero within `nearest` of a drift."""
    table = np.zeros((3, len(thetas)))
    clear = np.flatnonzero(slow.drifts.distance(thetas) >= nearest)
    for chosen, systems in slow.systems(thetas[clear]):
        table[:, clear[chosen]] = search_peaks(systems)
    return Peaks(*table)


def _certify_at(slow: SlowModes, thetas: Array, floor: float = 0.0) -> Peak:
    """Return the highest peak at these `thetas`, if it is above `floor`."""
    best = Peak(0.0, 0.0, (0.0,) * thetas.shape[1])
    for chosen, systems in slow.systems(thetas):
        gains, omegas, _ = certify_peaks(systems, max(best.value, floor))
        i = gains.argmax()
        if gains[i] > best.value:
            best = Peak.at(gains[i], omegas[i], thetas[chosen[i]], slow.loop.plant.dt)
    return best


def _towards_drifts(slow: SlowModes, nearest: float) -> tuple[Array, Peak]:
    """Return the best starts on the way to the drifts, and the limit of the gain there.

    The limit comes from Aitken's extrapolation.
    """
    drifts = slow.drifts
    dimension = slow.loop.dimension
    if not drifts:
        return drifts.thetas, Peak(0.0, 0.0, ())
    distances = DISTANCES[(nearest <= DISTANCES) & (DISTANCES <= _NEAR_A_DRIFT)]
    thetas = drifts.around(distances, 3 if dimension == 2 else 1)
    thetas = thetas.reshape(len(drifts.thetas), len(distances), -1, dimension)
    thetas = thetas[:, :, : thetas.shape[2] // 2].swapaxes(0, 1).reshape(-1, dimension)
    found = _search_at(slow, thetas, 0.0)
    gains, omegas = (M.reshape(len(distances), -1) for M in found[:2])
    rises = np.diff(gains[-3:], axis=0).T
    rising = np.flatnonzero((rises[:, 0] > 0) & (rises[:, 1] > _ROUNDING_RISE * gains.max()))
    if not all(map(shrinks, rises[rising])):
        raise NumericalError(
            "the H-infinity norm still rises where rounding hides the slow pole of the drift; it "
            f"is at least {gains.max():.6g}, and verify with sites= gives that of a finite lattice"
        )
    limits = gains[-1].copy()
    limits[rising] = [extrapolate(last_gains) for last_gains in gains[-3:, rising].T]
    ray = int(limits.argmax())
    drift = drifts.thetas[ray * len(drifts.thetas) // len(limits)]
    return thetas[[gains.argmax()]], Peak.at(
        limits[ray], omegas[-1, ray], drift, slow.loop.plant.dt
    )


def finite_peak(loop: FiniteLoop, drifts: Clusters) -> Peak:
    """Return the H-infinity norm of a machine's loop, which is stable but for these `drifts`."""
    dt = loop.plant.typical.dt
    if not loop.has_modes(whole=True):
        system = dense_system(loop, MOST_FOR_A_PEAK, "the H-infinity norm")
        return with_certified_bound(Peak.at(*dense_peak(system, drifts), np.zeros(0), dt))
    thetas = loop.sites.modes()
    slow = loop.scan.slow
    drifting = slow.drifts.is_at(thetas)
    peaks = [_certify_at(slow, thetas[~drifting])]
    for theta in thetas[drifting, None]:
        system = slow.loop.at_drift(theta)
        peaks.append(Peak.at(*dense_peak(system, slow.drifts.at(theta)), theta[0], dt))
    return with_certified_bound(max(peaks, key=_height))


def dense_peak(system: tuple[Array, ...], drifts: Clusters) -> tuple[float, float]:
    """Return the H-infinity norm of (A, B, C, D), and its frequency."""
    A, B, C, D = system
    part = stable_part(A, B, C, drifts)
    if part is None:
        return np.inf, float(np.angle(drifts[0][0]))
    (gain,), (omega,), _ = certify_peaks(Systems.of(*(M[None] for M in (*part, D))))
    return gain, omega
