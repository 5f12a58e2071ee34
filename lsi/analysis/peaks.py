"""The largest gain of a loop over frequency and theta."""

import attrs
import numpy as np

from lsi.algebra.spatial_tf import SpatialTF
from lsi.analysis.drift import Drifts
from lsi.analysis.finite_cost import dense_system
from lsi.analysis.finite_loop import FiniteLoop
from lsi.analysis.loop import ClosedLoop
from lsi.analysis.summits import Grid, zoomed
from lsi.arguments import Array
from lsi.plants.plant import LTSIPlant, parts_of, plant_of
from lsi.solvers.marginal import stable_part
from lsi.solvers.peak_gain import Systems
from lsi.solvers.quadrature import wrapped

_STEPS = {1: 48, 2: 10}  # from theta = 0 to pi, at least, by dimension; 4 beyond
_SUMMITS = 4  # that are zoomed in on
_LADDER = 0.25 * 2.0 ** -np.arange(20)  # distances from a drift
_SLOWEST = 1e-9  # the distance of a pole from the circle at which its peak keeps six digits
_SETTLED = 1e-5  # a rise from one rung to the next that rounding may explain
_DIVERGENT = 0.98  # the ratio of two such rises; 1 for a logarithm, and at most 0.71 for a limit
_MOST_DENSE = 800  # states of a finite lattice without modes; they take about a minute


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
    """

    value: float
    frequency: float
    theta: tuple[float, ...]

    @classmethod
    def at(cls, value: float, omega: float, theta: Array, dt: float) -> "Peak":
        """From `omega` in radians per step. Real taps have the same gain at (-omega, -theta)."""
        omega = float(wrapped(np.array(omega)))
        theta = wrapped(theta if omega >= 0 else -theta) + 0.0
        return cls(float(value), abs(omega) / dt, tuple(theta.tolist()))


def balanced_sensitivity(plant: LTSIPlant) -> LTSIPlant:
    """The plant whose loop from w to zeta is ``Omega - I/2``, with Omega taken at its input."""
    parts, one = parts_of(plant), SpatialTF(np.eye(plant.ninputs))
    blocks = {"B1": plant.B2, "C1": 0 * plant.B2.T, "D11": one / 2, "D12": one, "D21": plant.D22}
    return plant_of(parts._replace(blocks=parts.blocks | blocks))


def gains_at(loop: ClosedLoop, thetas: Array) -> tuple[Array, Array]:
    """The largest gain at each of `thetas`, and its frequency in radians per step."""
    found = [Systems.of(*stacks).peaks() for stacks in loop.at(thetas)]
    return np.concatenate([gains for gains, _ in found]), np.concatenate([at for _, at in found])


def lattice_peak(loop: ClosedLoop, drifts: Drifts, slowest: Array) -> Peak:
    """For a stable or marginal loop, whose largest pole is at the frequency `slowest`."""
    grid = Grid(max(_STEPS.get(loop.dimension, 4), 3 * loop.reach), loop.dimension)
    nearest, rungs, limit = _towards_drifts(loop, drifts)
    if limit and np.isinf(limit.value):
        return limit

    def gains(thetas: Array) -> Array:
        values, clear = np.zeros(len(thetas)), drifts.distance(thetas) >= nearest
        values[clear] = gains_at(loop, thetas[clear])[0] if clear.any() else 0
        return values

    starts = np.vstack([grid.summits(gains(grid.thetas), _SUMMITS), rungs if drifts else slowest])
    spacings = np.minimum(np.pi / grid.half, drifts.distance(starts))
    thetas, heights = zoomed(gains, starts, spacings)
    theta = thetas[heights.argmax()]
    (value,), (omega,) = gains_at(loop, theta[None])
    return limit if limit and limit.value > value else Peak.at(value, omega, theta, loop.plant.dt)


def _towards_drifts(loop: ClosedLoop, drifts: Drifts) -> tuple[float, Array, Peak | None]:
    """How near to a drift gains can be trusted, the best start on the way, and the limit there."""
    if not drifts:
        return 0.0, drifts.thetas, None
    rays = drifts.around(_LADDER, {1: 1, 2: 3}.get(loop.dimension, 1))
    rays = rays.reshape(len(drifts.thetas), len(_LADDER), -1, loop.dimension).swapaxes(0, 1)
    margins = 1 - loop.radii(rays.reshape(-1, loop.dimension)).reshape(len(_LADDER), -1).max(axis=1)
    count = max(int(np.cumprod(margins > _SLOWEST).sum()), 3)
    thetas = rays[:count].reshape(-1, loop.dimension)
    gains, omegas = (M.reshape(count, -1) for M in gains_at(loop, thetas))
    earlier, latest = np.diff(gains[-3:], axis=0)
    rising = (latest > _SETTLED * gains[-1]) & (earlier > 0)
    ratios = np.where(rising, latest, 0) / np.where(rising, earlier, 1)
    rest = latest * ratios / np.maximum(1 - ratios, 1 - _DIVERGENT)
    limits = np.where(ratios >= _DIVERGENT, np.inf, gains[-1] + rest)
    ray = int(limits.argmax())
    drift = drifts.thetas[ray // rays.shape[2]]
    limit = Peak.at(limits[ray], omegas[-1, ray], drift, loop.plant.dt)
    return _LADDER[count - 1] / 2, thetas[[gains.argmax()]], limit


def finite_peak(loop: FiniteLoop, drifts: Drifts, marginal: bool) -> Peak:
    """For a stable or marginal loop."""
    dt = loop.plants[0].dt
    if not loop.has_modes(whole=True):
        system = dense_system(loop, _MOST_DENSE, "the peak gain")
        return Peak.at(*_peak_of(*system, marginal=marginal), np.zeros(0), dt)
    thetas = loop.sites.modes()
    drifting, found = drifts.is_at(thetas), np.zeros((2, len(thetas)))
    if not drifting.all():
        found[:, ~drifting] = gains_at(loop.on_lattice, thetas[~drifting])
    for i in np.flatnonzero(drifting):
        stacks = next(loop.on_lattice.at(thetas[[i]]))
        found[:, i] = _peak_of(*(M[0] for M in stacks), marginal=True)
    best = found[0].argmax()
    return Peak.at(found[0, best], found[1, best], thetas[best], dt)


def _peak_of(A: Array, B: Array, C: Array, D: Array, *, marginal: bool) -> tuple[float, float]:
    part = stable_part(A, B, C) if marginal else (A, B, C)
    if part is None:
        poles = np.linalg.eigvals(A)
        return np.inf, float(np.angle(poles[np.abs(poles).argmax()]))
    if not len(part[0]):
        return float(np.linalg.norm(D, 2)), 0.0
    (gain,), (omega,) = Systems.of(*(M[None] for M in (*part, D))).peaks()
    return gain, omega
