"""The model of any other goals: an exact penalty function of smooth surrogates.

With the objective f on each plant and the constraints c, `descend` minimizes the largest of
``log f`` and ``log f + penalty log(c / limit)``. That has the constrained optimum as its own, once
the penalty exceeds the multipliers. From round to round, the surrogates are made sharper.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.minimax import descend
from lsi._numerics.scaling import nonzero
from lsi.analysis.gradients.cost import Cost, Evaluation
from lsi.goals.loop import Given, Loop
from lsi.goals.quantity import Quantity, Setting, Smooth, Surrogate
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant
from lsi.tuning.search.problem import Candidate, Problem

_SHARPNESS = (30, 100, 300, 1000, 3000)  # by round; the last leaves a bias that `verify` removes
_DESCENT_STEPS = 60  # of each round
_TOLERANCE = 2e-5  # of each round's descent, on the logarithm of the objective
_FIRST_PENALTY = 1.0
_LAST_PENALTY = 256.0
_PENALTY_GROWTH = 4
_FIRST_ROOM = 1e-4  # below each limit, in its unit; it doubles with each narrow miss
_BINDING_EXCESS = 2e-3  # of a surrogate, which only too small a penalty explains
_FAR_EXCESS = 0.05  # in its unit, for which the bluntest surrogate is sharp enough
_BARRIER = 1e-2  # of the guards, within the faint share of the cost
_TIE_BREAK = 1e-4  # that share, of the logarithm of the squared cost
_SETTLED_GAIN = 2e-4  # of a round, as a share of the objective
_KNEE_SHARE = 1e-6  # of a goal's scale; below it the logarithm gives way, so it may be negative
_DIFFERENCE_STEP = 1e-6  # of a quantity, for the central differences of a goal


@attrs.define(eq=False)
class PenaltyModel:
    """The model of other goals, which sharpens its surrogates and its penalty in rounds."""

    problem: Problem
    specification: Specification
    _round: int = 0
    _penalty: float = _FIRST_PENALTY
    _room: float = _FIRST_ROOM
    _is_held_back: bool = False
    _surrogates: dict[tuple[int, Quantity], Surrogate] = attrs.field(factory=dict)

    def descended(self, start: Evaluation, latest: Candidate | None) -> list[Array]:
        """Descend on this round's penalty function, and return the points to verify."""
        assert latest is not None  # a start is verified first
        function = self._function(start.cost, latest)
        if function is None or (point := function(start.x)) is None:
            return []
        point = descend(function, point, _DESCENT_STEPS, _TOLERANCE, self.problem.clock.is_up)
        excess = (point.goals[:, 1:] - function.limits) / self.specification.units
        self._round = self._round + 1
        self._is_held_back = bool((excess > _BINDING_EXCESS).any())
        # The surrogates hold only near where they were made, so a shorter step may serve better.
        return [point.x, start.x + (point.x - start.x) / 3]

    def has_settled(self, before: Candidate | None, now: Candidate | None, is_new: bool) -> bool:
        """Return whether the rounds are over, or else stiffen the penalty where it was too weak."""
        assert before is not None
        assert now is not None
        # A sharp surrogate has narrow valleys, along which a long way would take many rounds.
        is_on_its_way = self._penalty < _LAST_PENALTY or now.excess < before.excess - _FAR_EXCESS
        if self._is_held_back and now.excess > _FAR_EXCESS and is_on_its_way:
            self._round -= 1
        if self._is_held_back and self._penalty < _LAST_PENALTY:
            self._penalty *= _PENALTY_GROWTH
            return False
        if self._round < len(_SHARPNESS):
            return False
        if self._is_held_back:
            return abs(before.excess - now.excess) <= _SETTLED_GAIN
        self._room *= 2 if now.excess > 0 else 1
        gain = abs(before.rank[1] - now.rank[1])
        return now.excess <= 0 and gain <= _SETTLED_GAIN * abs(before.rank[1])

    def _function(self, cost: Cost, at: Candidate) -> "PenaltyFunction | None":
        """Return the smooth function that one round descends on.

        Each surrogate is scaled so that it has the verified value at this point.
        """
        sharpness = _SHARPNESS[min(self._round, len(_SHARPNESS) - 1)]
        scales = []
        for i, (views, grid) in enumerate(zip(at.views, at.grids, strict=True)):
            for quantity, view in views.items():
                earlier = self._surrogates.get((i, quantity))
                loop, units = self.problem.modelled(view)
                cost_on = partial(self.problem.cost, cost.structure, view=view)
                setting = Setting(
                    cost.structure, units, grid, at.x, view, loop, cost_on, sharpness, earlier
                )
                self._surrogates[i, quantity] = quantity.surrogate(setting)
                smooth = self._surrogates[i, quantity](at.x)
                if smooth is None:
                    return None
                verified = quantity.read(view)
                is_usable = np.isfinite(verified) and smooth.value > 0
                scales.append(verified / smooth.value if is_usable else 1.0)
        goals = self.specification
        value = abs(at.measures[0])
        return PenaltyFunction(
            attrs.evolve(cost, barrier=_BARRIER),
            self.problem.plant,
            goals,
            list(self._surrogates.values()),
            np.array(scales),
            value if 0 < value < np.inf else 1.0,
            goals.limits - self._room * goals.units,
            self._penalty * goals.limits / goals.units,
        )


def rate_candidate(candidate: Candidate) -> float:
    """Rate a candidate for a choice among starts.

    At that stage, an excess over the limits may still be traded for the objective.
    """
    excess, value = candidate.rank
    return value + abs(value) * ((1 + excess) ** _PENALTY_GROWTH - 1)


@attrs.frozen(eq=False, slots=False)
class PenaltyFunction:
    """The function that one round descends on.

    The `surrogates` go plant by plant. `size` is that of the objective.
    """

    cost: Cost
    plant: LTSIPlant
    specification: Specification
    surrogates: Sequence[Surrogate]
    scales: Array
    size: float
    limits: Array
    penalties: Array

    def __call__(self, x: Array, _ceiling: float = np.inf) -> "Penalized | None":
        cost = self.cost(x)
        if cost is None:
            return None
        smooth = [smoothed for surrogate in self.surrogates if (smoothed := surrogate(x))]
        if len(smooth) < len(self.surrogates):
            return None
        numbers = (self.scales * [smoothed.value for smoothed in smooth]).reshape(
            len(cost.values), -1
        )
        goals, slopes = map(np.array, zip(*map(self._linearized, numbers), strict=True))
        knees = _KNEE_SHARE * np.append(self.size, self.limits)
        logs = np.arcsinh(goals / knees) - np.arcsinh(1 / _KNEE_SHARE)
        slopes = (
            scipy.linalg.block_diag(*(slopes / np.hypot(goals, knees)[..., None])) * self.scales
        )
        each = np.eye(goals.size).reshape(*goals.shape, -1)
        penalties = (self.penalties[:, None] * each[:, 1:]).reshape(-1, goals.size)
        mixing = (each[:, :1] + np.vstack([0 * each[0, :1], penalties])).reshape(-1, goals.size)
        by_surrogate = mixing @ slopes
        values = mixing @ logs.ravel() + _TIE_BREAK * cost.values.mean()
        gradients = by_surrogate @ np.reshape(
            [smoothed.gradient for smoothed in smooth], (-1, len(x))
        )
        gradients += _TIE_BREAK * cost.gradients.mean(axis=0)
        return Penalized(x, values, gradients, goals, cost, smooth, by_surrogate)

    def _linearized(self, numbers: Array) -> tuple[Array, Array]:
        """Return the goals at these values of a plant's quantities, and their slopes.

        The slopes have the shape (goal, quantity).
        """

        def goals(values: Array) -> Array:
            given = dict(zip(self._quantities, values.tolist(), strict=True))
            return self.specification.measures(Loop(Given(self.plant, given)))

        slopes = [
            (goals(numbers + step) - goals(numbers - step)) / (2 * step.sum())
            for step in np.diag(_DIFFERENCE_STEP * nonzero(numbers))
        ]
        values = goals(numbers)
        return values, np.reshape(slopes, (-1, len(values))).T

    @cached_property
    def _quantities(self) -> list[Quantity]:
        return self.specification.quantities(self.plant)


@attrs.frozen(eq=False)
class Penalized:
    """A `PenaltyFunction` at x. `goals` has one row for each plant."""

    x: Array
    values: Array
    gradients: Array
    goals: Array
    cost: Evaluation
    smooth: Sequence[Smooth]
    by_surrogate: Array

    def metric(self, shares: Array) -> Array:
        """Return the cost's metric, which knows the units, plus the soft maxima's bends."""
        weights = np.abs(shares @ self.by_surrogate)
        count = len(self.cost.values)
        size = max(weights @ [smoothed.value for smoothed in self.smooth], _TIE_BREAK) / 2
        bends = (
            w * smoothed.bends.T @ smoothed.bends
            for w, smoothed in zip(weights, self.smooth, strict=True)
        )
        return size * self.cost.metric(np.full(count, 1 / count)) + sum(bends)
