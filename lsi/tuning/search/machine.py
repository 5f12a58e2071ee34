"""The problem of a search on machines. Its model sees each machine as one large site."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from operator import attrgetter

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.analysis.centralized import finite_bound
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.gradients.frequencies import OneFrequency
from lsi.analysis.gradients.linked_cost import LinkedCost
from lsi.analysis.gradients.structure import Folded, SiteLaws, TapMap
from lsi.analysis.gradients.units import Units
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.linked.machine import slots_on
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.plant.machine_modes import without_quiet_modes
from lsi.analysis.prompt import MachineLoop
from lsi.analysis.report import Verification, loop_of, report_on
from lsi.controllers.wiring import Wiring
from lsi.errors import InfeasibleError
from lsi.plants.finite import FinitePlant
from lsi.plants.integral_action import averaging_pattern
from lsi.plants.parts import SIGNALS
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.local_system import LocalSystem, system_of
from lsi.spatial.sites import Cut, PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.tuning.search.problem import Candidate, Grids, Problem

_QUICK_STATES = 100  # up to so many states and parameters, a search from all starts takes seconds
_QUICK_PARAMETERS = 1200
_EFFORT_POWER = 1.25  # beyond, the steps get fewer by this power, as each takes longer by the third
_SOME_EFFORT = 0.3  # down to this, a search that has found nothing is worth many more starts
_ROUGH_SHARE = 0.1  # of the effort, in a rough search
_LOSS_SLOWDOWN = 2  # a lossy loop takes as long as one with so many times its states
_LEAST_EFFORT = 0.015  # five steps, which gain most of what can be gained
_HEAVIEST_WEIGHT = 100.0  # in sites that one stands for; with more, the ends are hardly tuned


@attrs.define(eq=False, slots=False)
class MachineProblem(Problem):
    """The `Problem` of one or more machines.

    With a `cut`, the model has only the shorter line. Verification always has the whole.
    """

    machines: Sequence[FinitePlant]
    laws: SiteLaws
    cut: Cut | None

    @property
    def nstates(self) -> int:
        """The number of states of the model's loop."""
        on_links = self._wiring.on_lattice().nstates if self._wiring else 0
        of_plant = max(plant.nstates for plant in self.models)
        return of_plant + self._sites.count * (self.laws.structure.states + on_links)

    @property
    def effort(self) -> float:
        states = self.nstates * (_LOSS_SLOWDOWN if self._wiring and self.links.loss else 1)
        share = min(_QUICK_STATES / states, _QUICK_PARAMETERS / (self.laws.basis.shape[1] + 1))
        effort = share**_EFFORT_POWER * (_ROUGH_SHARE if self.is_rough else 1)
        return float(np.clip(effort, _LEAST_EFFORT, 1))

    @property
    def can_insist(self) -> bool:
        """Whether a search from many more starts would end within minutes."""
        return self.effort > _SOME_EFFORT

    @cached_property
    def models(self) -> list[FinitePlant]:
        """The plants that the model has in place of the machines."""
        return [plant.only(self.cut.kept) if self.cut else plant for plant in self.machines]

    @cached_property
    def blocks(self) -> list[dict[str, Array]]:
        """The dense blocks of each machine's model. Raises if one cannot be stabilized."""
        found = []
        for i, plant in enumerate(self.models):
            try:
                found.append(without_quiet_modes(plant))
            except InfeasibleError as error:
                if len(self.machines) > 1:
                    error.args = (f"for plant[{i}], {error}",)
                raise
        return found

    def bound(self, index: int, state_feedback: bool, rtol: float) -> float:
        return finite_bound(self.machines[index], state_feedback, rtol, self.clock.check)

    def grids(self, structure: TapMap, inherited: Candidate | None = None) -> Grids:
        return [OneFrequency.for_states(plant.nstates) for plant in self.models]

    @property
    def structure(self) -> Folded:
        """The map from x to the model's gain."""
        return self.laws.folded(self._sites, self.cut.kept if self.cut else np.s_[:], self._wiring)

    @property
    def _sites(self) -> Sites:
        return self.models[0].sites

    @cached_property
    def _wiring(self) -> Wiring | None:
        return self.wiring(self.laws.structure)

    def _wired_plant(self) -> LTSIPlant:
        return LTSIPlant(averaging_pattern(parts_of(self.plant), self.laws.sites))

    def cost(self, structure: TapMap, grids: Grids, view: Verification | None = None) -> Cost:
        pairs = list(zip(self.models, self.blocks, strict=True))
        if view:
            pairs = [(loop_of(view).on_machine.plant, _blocks_of(view))]
        states = max(plant.nstates for plant, _ in pairs)
        machines = [self.scaled(plant, blocks, states) for plant, blocks in pairs]
        cost = Cost.of_machines(machines, structure)
        if not self._wiring:
            return cost
        if self._wiring.feeds.any() and len({plant.nstates for plant, _ in pairs}) > 1:
            raise ValueError(
                "under links, machines whose integrals average must have one number of states"
            )
        largest = max((plant for plant, _ in pairs), key=attrgetter("nstates"))
        return LinkedCost.on_machines(cost, slots_on(largest, self._wiring))

    def scaled(self, plant: FinitePlant, blocks: Mapping[str, Array], states: int) -> list[Array]:
        """Return the `blocks` in the search's units, with idle states up to so many `states`.

        The cost is then per site, and a site of a shortened line counts for those like it.
        """
        weights: Array = np.ones(self.laws.sites.count)
        if self.cut:
            weights = np.bincount(self.cut.like) - 1.0
            weights = 1 + weights * min(_HEAVIEST_WEIGHT / weights.sum(), 1)
        units = self.units.of_whole(plant).of_signal
        units["zeta"] /= np.sqrt(weights / weights.sum())[plant.entries("zeta").owners]
        idle = {"x": states - plant.nstates}
        return [
            np.pad(
                blocks[name] * units[source] / units[to][:, None],
                ((0, idle.get(to, 0)), (0, idle.get(source, 0))),
            )
            for name, (to, source) in SIGNALS.items()
        ]

    def laws_of(self, structure: TapMap, found: Candidate) -> PerSite[LocalSystem]:
        return self._systems(structure.linear(found.x))

    def _systems(self, x: Array) -> PerSite[LocalSystem]:
        states = self.laws.structure.states
        return self.laws.gains(x).map(lambda T: system_of(self.units.gain(T, back=True), states))

    def reports(self, structure: TapMap, x: Array) -> tuple[list[Verification], list[Array]]:
        laws = self._systems(structure.linear(x))
        reports = [self._report(FiniteLoop(machine, laws)) for machine in self.machines]
        return reports, [np.zeros((0, 1))] * len(reports)

    def _report(self, loop: FiniteLoop) -> Verification:
        return report_on(MachineLoop(loop).under(self.links))

    def modelled(self, view: Verification) -> tuple[ClosedLoop, Units]:
        loop = loop_of(view).on_machine
        law = LocalSystem(*(SpatialTF(M.toarray()) for M in loop.law_matrices.values()))
        plant = LTSIPlant(**_blocks_of(view), dt=self.plant.dt, names=None)
        return ClosedLoop(plant, law), self.units.of_whole(loop.plant)

    def stand_in_error(self, structure: TapMap, found: Candidate) -> float:
        """Return by what share the shorter line misses the squared costs of the whole."""
        if self.cut is None:
            return 0.0
        laws = self._systems(structure.linear(found.x))
        errors = []
        for machine, cost in zip(self.machines, found.costs, strict=True):
            short = FiniteLoop(machine, laws).only(self.cut.kept)
            report = self._report(short)
            if not np.isfinite(report.h2_norm):
                return np.inf
            costs = report.site_costs[short.sites.mask]
            errors.append(abs(costs[self.cut.like].mean() - cost**2) / (cost**2 or 1.0))
        return float(max(errors))


def _blocks_of(view: Verification) -> dict[str, Array]:
    plant = loop_of(view).on_machine.plant
    if view.marginal:
        return without_quiet_modes(plant)
    return {name: M.toarray() for name, M in plant.matrices.items()}
