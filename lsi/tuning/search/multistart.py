"""Choose the starts in one structure, and go from them to the best verified controller.

The starts are thinned by successive halving (Jamieson and Talwalkar, AISTATS 2016): each gets a
short descent, and only the best go on.
"""

import logging
from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import Check
from lsi._numerics.gramians import solve_lyapunov
from lsi._numerics.matrices import adjoint
from lsi._numerics.minimax import InverseMetric, descend
from lsi._numerics.scaling import balanced_states, nonzero
from lsi.analysis.gradients.cost import BARRIER, Cost, Enlarged, Evaluation
from lsi.analysis.gradients.frequencies import Frequencies
from lsi.analysis.gradients.structure import Structure, TapMap
from lsi.analysis.plant.lqg import optimal_gains
from lsi.errors import NumericalError
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant
from lsi.spatial.taps import Taps
from lsi.tuning.search.descent import BarrierModel, Descent
from lsi.tuning.search.penalty import PenaltyModel, rate_candidate
from lsi.tuning.search.problem import Candidate, OutOfTime, Problem, best_of
from lsi.tuning.search.stabilization import stabilize, stabilize_by_any_means

NEW_STATES = 2
"""How many ways to add a state become starts."""

_NEW_POLES = (-0.6, 0.0, 0.5, 0.85, 0.97, 0.995)  # from ringing to slow, in steps of time scale
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly, however few
_STATE_TAPS = 0.3  # the size of a random tap that has no natural scale
_DELAY_RADIUS = 1e-3  # a smaller pole has no time scale
_SLOWEST_RATE = 1e-5  # per step, that a time scale is taken to have
_GRAMIAN_RIDGE = 1e-12  # of a Gramian's trace, added so that it has a Cholesky factor


@attrs.frozen(eq=False)
class Centralized:
    """The optimal gain at the nodes `thetas`, with its states in order of their importance."""

    thetas: Array
    weights: Array
    gains: Array
    order: int

    @classmethod
    def of(
        cls, plant: LTSIPlant, grid: Frequencies, state_feedback: bool, check: Check, integrals: int
    ) -> "Centralized | None":
        """Find the centralized controller, or None if no optimum exists or the time ran out."""
        thetas, weights = grid.nodes([np.eye(plant.dimension)])
        try:
            gains = optimal_gains(plant, thetas, state_feedback, check, integrals)
        except (NumericalError, OutOfTime):
            return None
        order = gains.shape[1] - plant.ninputs
        basis = _balancing(Enlarged.of(plant, thetas, order), gains, weights, order)
        if basis:
            gains = gains.copy()
            gains[:, plant.ninputs :] = basis[0] @ gains[:, plant.ninputs :]
            gains[:, :, plant.nmeasurements :] = gains[:, :, plant.nmeasurements :] @ basis[1]
        return cls(thetas, weights, gains, order)

    def cut_to(self, structure: Structure) -> Iterator[Array]:
        """Yield this controller's taps within `structure`.

        The surplus states are dropped, or else set at rest.
        """
        if structure.order > self.order:
            return
        rows, columns = structure.free.shape[1:]
        G = self.gains
        surplus = self.order - structure.order
        versions = [G[:, :rows, :columns]]
        if surplus:
            settle = np.linalg.pinv(np.eye(surplus) - G[:, rows:, columns:])
            versions.append(versions[0] + G[:, :rows, columns:] @ settle @ G[:, rows:, :columns])
        factors = self.weights * np.exp(1j * structure.offsets @ self.thetas.T)
        for gains in versions:
            yield structure.nearest(Taps(structure.offsets, np.tensordot(factors, gains, 1).real))


def _balancing(
    plant: Enlarged, gains: Array, weights: Array, order: int
) -> tuple[Array, Array] | None:
    """Return the change of the controller's state that balances the loop's Gramians.

    Also return its inverse.
    """
    A = plant.A + plant.B2 @ gains @ plant.C2
    identity = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    drive = np.block([identity, plant.B2 @ gains])
    view = np.block([[identity], [gains @ plant.C2]])
    P = solve_lyapunov(A, drive @ plant.noise @ adjoint(drive))
    X = solve_lyapunov(adjoint(A), adjoint(view) @ plant.weight @ view)
    if not order or P is None or X is None:
        return None
    roots = []
    for gramian in (P, X):
        mean = np.tensordot(weights, gramian[:, -order:, -order:], 1).real
        values, vectors = np.linalg.eigh(mean)
        if not values[-1] > 0:
            return None
        roots.append(vectors * np.sqrt(np.abs(values) + _GRAMIAN_RIDGE * values[-1]))
    left, right = balanced_states(roots[0].T, roots[1].T)
    return (left, right) if len(left) == order else None


def with_one_more_state(cost: Cost, structure: Structure, smaller: Taps, count: int) -> list[Array]:
    """Return the `count` most promising ways to add a state to the gain `smaller`.

    The new state is not used yet, so the cost stays. An idle state would be a saddle point. This
    one filters the site's signals, so that the gradient can tell what reading it is worth.
    """
    idle = structure.padded(smaller)
    before = cost(structure.nearest(smaller))
    if before is None:
        return []
    variances = cost.weights.mean(axis=0) @ before.curvatures[1].diagonal(0, 1, 2).real
    sizes = np.sqrt(nonzero(variances[: idle.shape[2] - 1]))
    rng = np.random.default_rng(structure.order)
    scored = []
    for pole in _NEW_POLES:
        matrices = idle.copy()
        reading = rng.standard_normal(len(sizes)) / sizes
        matrices[structure.origin, -1] = np.append(np.sqrt(1 - pole**2) * reading, pole)
        point = cost(structure.nearest(Taps(structure.offsets, matrices)))
        if point:
            shares = np.eye(len(point.values))[point.values.argmax()]
            gradient = shares @ point.gradients
            scored.append((-InverseMetric(point.metric(shares))(gradient) @ gradient, point.x))
    return [x for _, x in sorted(scored, key=lambda pair: pair[0])[:count]]


def at_random(structure: Structure, seed: int) -> Array:
    """Return small taps, in the units in which the plant's entries are near 1."""
    return 0.3 * np.random.default_rng(seed).standard_normal(structure.size) / (1 + structure.order)


def natural_scales(cost: Cost, size: int) -> Array:
    """Return one over the size at which each of so many parameters matters.

    They come from the Gauss-Newton matrix, and so fit any units and any sampling time. They are
    zero for the taps of the controller's own states.
    """
    origin = np.zeros(size)
    loops = cost.loops(origin)
    assert loops is not None  # without gains, there is no algebraic loop
    poles = np.linalg.eigvals(loops[0].A)
    speeds = np.abs(poles[np.abs(poles) > _DELAY_RADIUS] - 1)
    room = max(np.mean(speeds) if speeds.size else 1, _SLOWEST_RATE) / 2
    return np.sqrt(np.abs(cost.metric_at(origin, room).diagonal()))


def scattered_starts(scales: Array, count: int, least: float, most: float) -> list[Array]:
    """Return random taps, whose sizes by these `natural_scales` lie between `least` and `most`."""
    rng = np.random.default_rng(0)
    is_scaled = scales > _GRAMIAN_RIDGE * scales.max(initial=0.0)
    shares = np.arange(count) * _GOLDEN % 1
    sizes = least * (most / least) ** shares[:, None] / np.sqrt(len(scales))
    sizes = np.where(is_scaled, sizes / nonzero(scales), _STATE_TAPS)
    return list(sizes * rng.standard_normal(sizes.shape))


_LOG = logging.getLogger("lsi")

_HALVINGS = ((20, 2), (40, 1))  # steps for each start, and how many starts go on afterwards
_ONE_HALVING = ((20, 1),)  # in their place, below this effort
_LOW_EFFORT = 0.3
_ROUGH_TOLERANCE = 1e-4  # of those steps, on the logarithm of the squared cost
_FINALISTS = 2  # the runner-up is tried if the winner fails its verification
_SAME_OPTIMUM = 1e-3  # unless it is this near to the winner
_FINALIST_ROUNDS = 8
_TRIAL_ROUNDS = 2  # of each start's descent, under other goals
_ENOUGH_STABLE_STARTS = 3  # where those are hard to find
_MILD_SIZES = (0.3, 10)  # the range of mild starts, in the natural size of the gains
_BOLD_SIZES = (3, 3000)  # the range of bold starts
_HUGE_SIZE = 1e3  # in that size
_MILDER_FACTOR = 10  # by which a milder law's gains are smaller
_MILD_STARTS = 6
_PENALIZED_SIZES = (30, 300)  # at which gains are penalized, in turn
_MILDNESS_SHARE = 2e-3  # of the cost, that milder gains are worth


@attrs.frozen(eq=False, slots=False)
class Multistart:
    """The search from several starts within one structure."""

    problem: Problem
    structure: TapMap
    grids: Sequence[Frequencies]
    cost: Cost

    @classmethod
    def of(
        cls, problem: Problem, structure: TapMap, known: Candidate | None = None
    ) -> "Multistart":
        with problem.clock.timing("setup"):
            grids = problem.grids(structure, known)
            search = cls(problem, structure, grids, problem.cost(structure, grids))
            if search._watches_size and search.cost.is_time_invariant:
                _ = search.scales  # they take most of the time
            return search

    @property
    def _watches_size(self) -> bool:
        """Whether huge gains are to give way to milder ones. A user's parameters have bounds."""
        return self.problem.effort == 1 and isinstance(self.structure, Structure)

    @property
    def linear(self) -> Structure:
        """The structure, where it is known to be no user's."""
        assert isinstance(self.structure, Structure)
        return self.structure

    @cached_property
    def scales(self) -> Array:
        """The `natural_scales` of the structure's parameters."""
        return natural_scales(self.cost, self.linear.size)

    def cheapest(self, starts: Sequence[Array], known: Candidate | None = None) -> Candidate | None:
        """Return the candidate of least H2 cost that the `starts` lead to.

        What is `known` from a smaller structure wins unless it is beaten.
        """
        best = self._winner(self.cost, starts, insist=False)
        if self.structure.order and any(self.problem.drifts) and not self.problem.clock.is_up():
            # A strong barrier also drives out a slow state of the controller, which may be useful.
            best = best_of(best, self._winner(self.cost, starts, insist=False, fades=False))
        if best and self._watches_size:
            best = self._mildest(best, known)
        return best_of(known, best)

    def insisting(self, count: int) -> Candidate | None:
        """Search from so many bold, scattered starts, where the usual ones have failed."""
        starts = scattered_starts(self.scales, count, *_BOLD_SIZES) if self.linear.size else []
        best = self._winner(self.cost, starts, insist=True)
        return best and self._mildest(best, None)

    def best_for(
        self, goals: Specification, starts: Sequence[Array], rounds: int
    ) -> Candidate | None:
        """Return the best candidate for other `goals`, with so many `rounds` for the winning start.

        It may miss the constraints.
        """
        sound: list[Descent] = []
        for x in starts:
            descent = Descent(
                self.problem, PenaltyModel(self.problem, goals), self.cost, self.grids, x
            )
            if not (sound and self.problem.clock.is_up()) and descent.visit(x):
                sound.append(descent)
        for descent in sound:
            descent.run(min(_TRIAL_ROUNDS, rounds))
        ranked = [
            (rate_candidate(descent.latest), i) for i, descent in enumerate(sound) if descent.latest
        ]
        if ranked:
            sound[min(ranked)[1]].run(rounds)
        return best_of(*(descent.best for descent in sound))

    def _winner(
        self, cost: Cost, starts: Sequence[Array], *, insist: bool, fades: bool = True
    ) -> Candidate | None:
        """Stabilize the `starts`, thin them by successive halving, and verify the best."""
        model = BarrierModel(self.problem, fades)
        is_up = self.problem.clock.is_up
        self.problem.starts += len(starts)
        first = attrs.evolve(cost, barrier=model.factors[0] * BARRIER)
        if insist:
            ahead = stabilize_by_any_means(first, starts, _ENOUGH_STABLE_STARTS, is_up)
        else:
            ahead = stabilize(
                first, starts, is_up, self.problem.most_starts, is_rough=self.problem.is_rough
            )
        beaten: list[Evaluation] = []
        for usual, going_on in _HALVINGS if self.problem.effort > _LOW_EFFORT else _ONE_HALVING:
            is_worth_it = self.problem.effort == 1 or len(ahead) > 1
            steps = round(self.problem.effort * usual) if is_worth_it else 0
            ahead = [
                descend(first, point, steps, _ROUGH_TOLERANCE, is_up, rescales=not cost.is_guarded)
                for point in ahead
            ]
            ahead.sort(key=lambda point: point.value)
            beaten = ahead[going_on:] + beaten
            ahead = ahead[:going_on]
        tried = -np.inf
        for point in (ahead + beaten)[:_FINALISTS]:
            if point.value > tried + _SAME_OPTIMUM:
                known = None if cost.is_guarded else point  # with guards, its barrier differs
                best = Descent(self.problem, model, cost, self.grids, point.x, known).run(
                    _FINALIST_ROUNDS
                )
                if best or is_up():
                    return best
            tried = point.value
        return None

    def _mildest(self, best: Candidate, known: Candidate | None) -> Candidate:
        """Return `best`, unless its gains are huge and a milder law does about as well."""

        def size(candidate: Candidate) -> float:
            return float(np.linalg.norm(self.scales * self.linear.nearest(candidate.entries)))

        if size(best) <= max(_HUGE_SIZE, _MILDER_FACTOR * size(known) if known else 0):
            return best
        _LOG.info("tune: the gains have run off to %.1g times their natural size", size(best))
        rivals = [best, known]
        starts = scattered_starts(self.scales, _MILD_STARTS, *_MILD_SIZES)
        for natural in _PENALIZED_SIZES:
            ridge = _MILDNESS_SHARE * self.linear.basis**2 @ (self.scales / natural) ** 2
            ways = (False, True) if len(starts) > 1 else (False,)
            restrained = attrs.evolve(self.cost, ridge=ridge)
            found = [self._winner(restrained, starts, insist=way) for way in ways]
            rivals += found
            starts = [self.linear.nearest((best_of(*found) or best).entries)]
        limit = (1 + _MILDNESS_SHARE) * min(rival.cost for rival in filter(None, rivals))
        winner = min((rival for rival in rivals if rival and rival.cost <= limit), key=size)
        return (
            winner
            if size(winner) < size(best) / _MILDER_FACTOR or winner.cost < best.cost
            else best
        )
