"""The one local search: descend on a smooth model, verify, and mend the model where they disagree.

It takes any `TapMap` from parameters to taps, and any `Model` of what is to be minimized.

The H2 model has a barrier at the edge of stability. Beside a drift the cost may stay finite up to
that edge, as on a platoon, and a descent under a faint barrier jams against it. So there the edge
is a constraint, which a barrier that fades in stages approaches from within, as in an
interior-point method.
"""

import logging
import math
from collections.abc import Sequence
from itertools import chain, islice
from typing import Protocol

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.minimax import descend
from lsi.analysis.gradients.cost import BARRIER, Cost, Evaluation
from lsi.analysis.gradients.structure import Structure, TapMap
from lsi.analysis.report import Verification
from lsi.errors import NumericalError, TooLargeError
from lsi.goals.loop import Given, Loop
from lsi.goals.specification import Specification
from lsi.tuning.search.problem import Candidate, Grids, Problem, best_of
from lsi.tuning.search.stabilization import stabilize

_LOG = logging.getLogger("lsi")

_BARRIER_GROWTH = 3  # each time that the search has slipped between its frequencies


class Model(Protocol):
    """A smooth function whose minimum is near that of a `specification`."""

    @property
    def specification(self) -> Specification: ...

    def descended(self, start: Evaluation, latest: Candidate | None) -> list[Array]:
        """Return where a descent from `start` ends, and then safer points on its way, if any."""

    def has_settled(self, before: Candidate | None, now: Candidate | None, is_new: bool) -> bool:
        """Return whether the descent has settled, once a round has ended.

        With `is_new`, that round has changed the frequencies or the map.
        """


@attrs.define(eq=False)
class Descent:
    """One start on its way. `latest` is the last verified point, and `best` the best so far.

    `at_x`, if it is known, is the cost at the start.
    """

    problem: Problem
    model: Model
    cost: Cost
    grids: Grids
    x: Array
    at_x: Evaluation | None = None
    latest: Candidate | None = None
    best: Candidate | None = None
    rounds: int = 0
    has_settled: bool = False
    _retreats: Sequence[Array] = ()

    def run(self, rounds: int) -> Candidate | None:
        """Return the best point once there have been so many rounds.

        The first starts in any case.
        """
        while self.rounds < rounds and not self.has_settled:
            if (self.rounds or self.best) and self.problem.clock.is_up():
                break
            self._round()
        return self.best

    def _round(self) -> None:
        """Descend on the model from the last sound point, and verify where that ends."""
        cost = self.cost
        before = self.latest
        is_up = self.problem.clock.is_up
        self.rounds += 1
        known = [self.at_x]
        self.at_x = None
        starts = list(islice(filter(None, chain(known, map(cost, [self.x, *self._retreats]))), 1))
        starts = starts or stabilize(cost, [self.x], is_up)
        if not (starts and (points := self.model.descended(starts[0], before))):
            self.has_settled = True
            return
        self.x, *self._retreats = *points, starts[0].x
        for x in points[:2]:
            if self.visit(x) or is_up() or self.cost.structure is not cost.structure:
                break
        self.has_settled = self.model.has_settled(before, self.latest, self.cost is not cost)

    def visit(self, x: Array) -> bool:
        """Verify x, and move there if it is sound. Add frequencies where the model was wrong."""
        structure = self.cost.structure
        try:
            with self.problem.clock.timing("verification"):
                reports, offenders = self.problem.reports(structure, x)
                costs = tuple(report.h2_norm for report in reports)
                is_sound = bool(np.isfinite(costs).all())
                if is_sound:
                    self._accept(x, reports, costs)
        except (NumericalError, TooLargeError) as error:
            _LOG.info("tune: a candidate could not be verified: %s", error)
            return False
        _LOG.debug("tune: round %d verified the costs %s", self.rounds, costs)
        if self.problem.clock.is_up():
            return is_sound
        if is_sound:
            grids = self.problem.refined(self.cost, self.grids, x, costs)
            if grids:
                self._renew(grids, structure)
        elif not self._tie_down(x, costs, offenders) and any(map(len, offenders)):
            pairs = zip(self.grids, offenders, strict=True)
            self._renew(
                [grid.guarding(thetas, structure.symmetries) for grid, thetas in pairs], structure
            )
            self.cost = attrs.evolve(self.cost, barrier=_BARRIER_GROWTH * self.cost.barrier)
        return is_sound

    def _accept(self, x: Array, reports: Sequence[Verification], costs: tuple[float, ...]) -> None:
        """Record the verified point x as the latest, with the measures of its goals."""
        goals = self.model.specification
        plant = self.problem.plant
        views = [
            {quantity: quantity.view(report) for quantity in goals.quantities(plant)}
            for report in reports
        ]
        values = [
            {quantity: quantity.read(view) for quantity, view in each.items()} for each in views
        ]
        measures = np.max([goals.measures(Loop(Given(plant, each))) for each in values], axis=0)
        measures = np.where(np.isnan(measures), np.inf, measures)
        excess = float(((measures[1:] - goals.limits) / goals.units).max(initial=-1.0))
        entries = self.cost.structure.entries(x)
        self.x = x
        self.latest = Candidate(x, entries, self.grids, costs, views, measures, excess)
        self.best = best_of(self.best, self.latest)

    def _renew(self, grids: Grids, structure: TapMap) -> None:
        renewed = self.problem.cost(structure, grids)
        self.cost = attrs.evolve(renewed, barrier=self.cost.barrier, ridge=self.cost.ridge)
        self.grids = grids

    def _tie_down(self, x: Array, costs: Sequence[float], offenders: Sequence[Array]) -> bool:
        """Move to a narrower structure if this one has reached no sound loop, and say if so."""
        structure = self.cost.structure
        if self.latest or not isinstance(structure, Structure) or structure.zeros:
            return False
        tied = self.problem.tied(structure, costs, offenders)
        if tied:
            self._renew(self.grids, tied)
            self.x = tied.nearest(structure.entries(x))
            self._retreats = ()
        return bool(tied)


_FADING_FACTORS = (100.0, 10.0, 1.0)  # on the barrier and on the tolerance, in turn
_DESCENT_STEPS = 300  # three restarts of BFGS
_TOLERANCE = 1e-5  # on the logarithm of the squared cost
_COARSEST_TOLERANCE = 2e-4  # on a large machine, where each step takes long
_FAINT_BARRIER = 1e-9  # it replaces the usual one at the end, to remove that one's bias
_LAST_STEPS = 20  # under the faint barrier
_SLOWER_BARRIER = 1.5  # a rise by this much means a pole several times nearer the circle
_FAST_RADIUS = 0.999  # which no barrier of that weight has kept from the circle


@attrs.frozen(eq=False)
class BarrierModel:
    """The model of the H2 cost, with a barrier at the edge of stability."""

    problem: Problem
    fades: bool = True

    specification = Specification()

    @property
    def factors(self) -> Sequence[float]:
        return _FADING_FACTORS if self.fades and any(self.problem.drifts) else _FADING_FACTORS[-1:]

    def descended(self, start: Evaluation, latest: Candidate | None) -> list[Array]:
        """Descend under a barrier that fades in stages, and return the points to verify."""
        path = []
        point = start
        is_up = self.problem.clock.is_up
        steps = math.ceil(self.problem.effort * _DESCENT_STEPS)
        if not start.cost.is_guarded:
            tolerance = min(_TOLERANCE / self.problem.effort**2, _COARSEST_TOLERANCE)
            return [descend(start.cost, start, steps, tolerance, is_up, rescales=True).x]
        for factor in self.factors:
            cost = attrs.evolve(start.cost, barrier=max(factor * BARRIER, start.cost.barrier))
            point = descend(cost, cost(point.x) or point, steps, factor * _TOLERANCE, is_up)
            path.append(point.x)
        # The optimum with next to no barrier, unless the barrier is what keeps the loop stable.
        faint = attrs.evolve(start.cost, barrier=_FAINT_BARRIER)
        freed = faint(point.x)
        if freed:
            freed = descend(faint, freed, _LAST_STEPS, _FAINT_BARRIER, is_up)
            if (
                freed.barrier <= point.barrier + _SLOWER_BARRIER
                or faint.radius(freed.x) < _FAST_RADIUS
            ):
                path[-1] = freed.x
        return path[::-1]

    def has_settled(self, before: Candidate | None, now: Candidate | None, is_new: bool) -> bool:
        return not is_new
