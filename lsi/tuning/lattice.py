"""A request to `tune` for infinite lattices."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.loop import AnyLoop
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.prompt import LatticeLoop
from lsi.controllers.controller import Controller, made_for
from lsi.controllers.law import Factors, Provenance, match_to_plant, open_controller
from lsi.plants.plant import LTSIPlant
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.sites import PerSite
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.continuation import Advance, Continuation, Search, Stage
from lsi.tuning.search.lattice import LatticeProblem
from lsi.tuning.search.problem import Clock, Problem
from lsi.tuning.search.structured import compose_structure, within_bounds


@attrs.frozen(eq=False, slots=False)
class LatticeRequest(TuningRequest):
    """One law for all sites, whose worst cost among the `plants` counts."""

    @property
    def subjects(self) -> tuple[LTSIPlant, ...]:
        return self.plants

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.seen, self.specification, self.link_delay, links=self.links)

    @property
    def searched_structures(self) -> str:
        return " in this and all smaller structures"

    def prepare(self, clock: Clock, advance: Advance) -> tuple[Problem, Search]:
        problem = LatticeProblem.of(self.seen, clock, self.links)
        stopgap = None
        is_stabilizable = not any(drifts.obstacle for drifts in problem.drifts)
        if self.time_limit and not self.start and is_stabilizable:
            stopgap = Continuation(self, problem, [np.nan]).stopgap()
            clock.timed_out = False

        def search(bounds: Sequence[float]) -> tuple[list[Stage], bool]:
            if self.parameters:
                site = self.structure_of_start([np.eye(self.dimension, dtype=np.int64)])
                structure = compose_structure(
                    self, problem, site, site, lambda laws: site.nearest(laws[0])
                )
                return within_bounds(problem, structure, self.parameters.start)
            continuation = Continuation(self, problem, bounds)
            if self.start:
                return continuation.from_start(self.start)
            return continuation.from_nothing(advance, stopgap), False

        return problem, search

    def laws_of(self, controller: Any, name: str = "controller") -> PerSite[LocalSystem]:
        laws = open_controller(controller, name).laws
        return laws.map(lambda law: match_to_plant(self.plants[0], law, name)[1])

    def controller_of(
        self, laws: PerSite[LocalSystem], factors: Factors | None = None
    ) -> Controller:
        provenance = attrs.evolve(self.provenance, factors=factors)
        return made_for(provenance, laws[0], self.state_feedback, self.dt)

    def loops_of(self, laws: PerSite[LocalSystem]) -> list[AnyLoop]:
        pairs = zip(self.seen, self._drifts, strict=True)
        return [
            LatticeLoop(Scan(ClosedLoop(plant, laws[0]), drifts)).under(self.links)
            for plant, drifts in pairs
        ]

    @cached_property
    def _drifts(self) -> list[Drifts]:
        return [Drifts.of(plant) for plant in self.seen]

    def _require_reachable(self) -> None:
        for constraint, plant in itertools.product(self.specification.constraints, self.seen):
            constraint.require_reachable(plant)
