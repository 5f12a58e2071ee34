"""Make starts stable: by discount annealing (Perdomo, Umenberger and Simchowitz, NeurIPS 2021).

The loop is discounted until it is stable. A short descent then lowers its radius, which lets the
discount rise towards 1. If that stalls for every start, the radius itself is lowered.

The radius is not smooth, but BFGS copes with that (Lewis and Overton, Mathematical Programming 141,
2013). The largest few moduli enter as separate functions, so that a step lowers them together.
"""

from collections.abc import Callable, Sequence
from itertools import islice

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.gramians import OVERFLOW
from lsi._numerics.matrices import adjoint
from lsi._numerics.minimax import InverseMetric, descend
from lsi.analysis.gradients.cost import Cost, Evaluation

_TRIAL_STAGES = 5  # for every start; most then merge into the same few paths
_FURTHER_STAGES = 45  # for the best starts, while none is stable
_FOLLOWED_STARTS = 2  # that get those further stages
_SPARE_STAGES = 10  # for the best unstable start, once another is stable
_DISCOUNT_INTERVAL = 3  # one start in so many, where the radius is the main method
_STAGE_STEPS = 5
_TOLERANCE = 1e-2  # of each stage's descent
_BARRIER = 1e-2  # strong, so that a pole moves inwards even if the cost cannot see it
_FIRST_ROOM = 3e-3  # at least, between the radius and the discount's limit
_KEPT_ROOM_SHARE = 0.15  # that the next stage keeps
_HOPELESS_ROOM = 0.005  # beside the excess over 1; the radius is then at a local minimum
_LEAST_ROOM = 1e-7  # a loop that needs less only tends to a marginal one


@attrs.define(eq=False)
class _Path:
    """A start on its way. Its loop is stable under the discount ``1 / limit``."""

    cost: Cost
    x: Array
    radius: float
    limit: float

    @classmethod
    def of(cls, cost: Cost, x: Array) -> "_Path":
        radius = cost.radius(x)
        return cls(cost, x, radius, radius + max(_KEPT_ROOM_SHARE * (radius - 1), _FIRST_ROOM))

    @property
    def is_open(self) -> bool:
        room = self.limit - self.radius
        return bool(max(_HOPELESS_ROOM * (self.radius - 1), _LEAST_ROOM) < room < np.inf)

    def follow(self, stages: int, interrupted: Callable[[], bool]) -> Evaluation | None:
        """Return the first stable point within so many stages."""
        for stage in range(stages + 1):
            if self.radius < 1 and (point := self.cost(self.x)):
                return point
            if stage == stages or not self.is_open or interrupted():
                break
            eased = attrs.evolve(self.cost, discount=min(1 / self.limit, 1), barrier=_BARRIER)
            point = eased(self.x)
            if point is None:
                self.limit = self.radius
                break
            rescales = not eased.is_guarded
            self.x = descend(
                eased, point, _STAGE_STEPS, _TOLERANCE, interrupted, rescales=rescales
            ).x
            self.radius = self.cost.radius(self.x)
            self.limit = self.radius + _KEPT_ROOM_SHARE * (self.limit - self.radius)
        return None


def stabilize(
    cost: Cost,
    starts: Sequence[Array],
    interrupted: Callable[[], bool],
    most: int | None = None,
    *,
    is_rough: bool = False,
) -> list[Evaluation]:
    """Return points that are stable at all nodes and guards, from as many of `starts` as is cheap.

    With `most`, they are the first so many that are stable as they are, if there are any. A
    search that `is_rough` gives up early.
    """
    if most and (points := list(islice(filter(None, map(cost, starts)), most))):
        return points
    points = []
    waiting = []
    paths = [_Path.of(cost, x) for x in starts[:most]]
    for path in paths:
        point = path.follow(_TRIAL_STAGES, interrupted)
        if point:
            points.append(point)
        elif path.is_open:
            waiting.append(path)
    for rank, path in enumerate(sorted(waiting, key=lambda path: path.radius)[:_FOLLOWED_STARTS]):
        if points and rank:
            break
        point = path.follow(_SPARE_STAGES if points or is_rough else _FURTHER_STAGES, interrupted)
        if point:
            points.append(point)
    for path in sorted(paths, key=lambda path: path.radius)[:_FOLLOWED_STARTS]:
        if not (points or is_rough) and (point := by_spectral_radius(cost, path.x, interrupted)):
            points.append(point)
    return points


def stabilize_by_any_means(
    cost: Cost, starts: Sequence[Array], wanted: int, interrupted: Callable[[], bool]
) -> list[Evaluation]:
    """Find up to so many stable points, by descent on the spectral radius.

    Some starts go through a discounted cost first.
    """
    points: list[Evaluation] = []
    for i, x in enumerate(starts):
        if len(points) >= wanted or interrupted():
            break
        path = _Path.of(cost, x)
        stages = _FURTHER_STAGES if i % _DISCOUNT_INTERVAL == 0 else 0
        point = path.follow(stages, interrupted)
        point = point or by_spectral_radius(cost, path.x, interrupted)
        if point:
            points.append(point)
    return points


_WATCHED_POLES = 6  # at each watched frequency
_WATCHED_FREQUENCIES = 3
_RADIUS_ROUNDS = 6  # each renews the metric
_RADIUS_STEPS = 30  # of each round
_LEAST_PROGRESS = 0.02  # the share of the excess over 1 that a round must remove
_METRIC_ROOM = 0.5  # of that excess, between the radius and the discount of the metric


@attrs.frozen(eq=False)
class Moduli:
    """The largest of the loop's poles at x, less 1, in units of the excess at the round's start."""

    x: Array
    values: Array
    gradients: Array
    shape: Array

    def metric(self, shares: Array) -> Array:
        """Return a metric that is scaled so that a full step would remove the excess."""
        gradient = shares @ self.gradients
        return self.shape * (InverseMetric(self.shape)(gradient) @ gradient)


def by_spectral_radius(cost: Cost, x: Array, interrupted: Callable[[], bool]) -> Evaluation | None:
    """Return the first stable point on the way down from x."""
    if not cost.is_time_invariant:  # under links, no pole stands for the growth
        return None
    excess = cost.radius(x) - 1
    for _ in range(_RADIUS_ROUNDS):
        if not 0 < excess < np.inf or interrupted():
            break
        x = _round(cost, x, excess, interrupted)
        before = excess
        excess = cost.radius(x) - 1
        if excess > (1 - _LEAST_PROGRESS) * before:
            break
    return cost(x) if excess < 0 else None


def _round(cost: Cost, x: Array, excess: float, interrupted: Callable[[], bool]) -> Array:
    """Lower the largest poles' moduli, and return the first stable x, or else the last."""
    shape = cost.metric_at(x, _METRIC_ROOM * excess)
    stable = []

    def moduli(x: Array, _ceiling: float = np.inf) -> Moduli | None:
        found = _largest_moduli(cost, x)
        if found is None:
            return None
        if found[0].max() < 0:
            stable.append(x)
        return Moduli(x, found[0] / excess, found[1] / excess, shape)

    point = moduli(x)
    if point is None:
        return x
    point = descend(
        moduli, point, _RADIUS_STEPS, _LEAST_PROGRESS / 10, lambda: bool(stable) or interrupted()
    )
    return stable[0] if stable else point.x


def _largest_moduli(cost: Cost, x: Array) -> tuple[Array, Array] | None:
    """Return the poles' largest moduli less 1, and their gradients.

    A pole with the left and right eigenvectors w and v moves by ``w dA v``.
    """
    loops = cost.loops(x)
    if loops is None:
        return None
    A = np.concatenate([loop.A for loop in loops])
    if not np.abs(A).max() < OVERFLOW:
        return None
    poles, V = np.linalg.eig(A)
    # Of two conjugate poles of a real loop, one is enough.
    sizes = np.where((poles.imag < 0) & np.isrealobj(A), 0, np.abs(poles))
    # The largest modulus at its worst few frequencies, and each further one at its worst.
    ranks = np.argsort(-sizes, axis=1)[:, :_WATCHED_POLES]
    ranked = np.take_along_axis(sizes, ranks, axis=1)
    worst = np.argsort(-ranked[:, 0])[:_WATCHED_FREQUENCIES]
    places = np.append(worst, ranked[:, 1:].argmax(axis=0))
    which = ranks[places, np.append(0 * worst, np.arange(1, ranks.shape[1]))]
    each = np.arange(len(places))
    right = V[places, :, which]
    left = np.linalg.pinv(V[places])[each, which]
    turn = np.exp(-1j * np.angle(poles[places, which]))
    by_matrix = adjoint(turn[:, None, None] * right[:, :, None] * left[:, None])
    gradients = cost.by_state_matrix(loops, places, by_matrix) @ cost.structure.jacobian(x)
    return np.abs(poles[places, which]) - 1, gradients
