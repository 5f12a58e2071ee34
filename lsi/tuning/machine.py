"""A request to `tune` for machines, and the search that answers it.

On a line or grid, the search starts from the laws of the infinite lattice, cut off at the ends. A
long line is tuned on a shorter one, which grows until it has the cost of the whole. On a graph, it
starts from the centralized controller, and from the best laws of smaller structures.
"""

import itertools
import logging
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from lsi._base.arguments import Array, as_integer, unbox
from lsi._base.reporting import warn
from lsi._base.resources import MANY_ROWS, require_memory
from lsi._numerics.scaling import nonzero
from lsi.analysis.gradients.structure import SiteLaws, Structure
from lsi.analysis.gradients.units import Units
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.linked.machine import MOST_LINKED
from lsi.analysis.loop import AnyLoop
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.norms.h2 import MOST_GRAMIAN
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK
from lsi.analysis.norms.string_gain import string_peak
from lsi.analysis.prompt import MachineLoop
from lsi.controllers.controller import Controller
from lsi.controllers.law import (
    Factors,
    Provenance,
    laws_by_link,
    match_to_sites,
    open_controller,
    pattern_of,
)
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController, living_entries, without_dead_taps
from lsi.errors import TooLargeError
from lsi.goals.specification import Specification
from lsi.plants.faults import Faults
from lsi.plants.finite import FinitePlant
from lsi.plants.machine import Machine, dead_sites, faults_of, finite_plant, plants_of, sites_of
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.symmetry import plant_symmetries
from lsi.spatial.folding import extent_on, stacked_taps
from lsi.spatial.local_system import LocalSystem, gain_block, gain_of
from lsi.spatial.offsets import Support
from lsi.spatial.sites import Cut, PerSite, Sites
from lsi.spatial.spatial_tf import shift
from lsi.spatial.symmetry import shared_with, subgroup_keeping
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.centralized_start import centralized_starts
from lsi.tuning.search.continuation import Advance, Search, Stage, polish_start
from lsi.tuning.search.machine import MachineProblem
from lsi.tuning.search.machine_starts import lattice_starts, mirrored_starts, with_filters
from lsi.tuning.search.multistart import Multistart
from lsi.tuning.search.problem import Clock, Problem, best_of
from lsi.tuning.search.stabilization import stabilize
from lsi.tuning.search.structured import compose_structure, within_bounds

_LOG = logging.getLogger("lsi")

_MOST_PARAMETERS = 8000  # the search keeps three square matrices of this size, 512 MB each
_LOOP_COPIES = 40  # matrices of the loop's size that the model of one machine holds
_SHORT_LINE_STATES = 300  # up to which a line is tuned whole
_SHORT_LINKED_LINE_STATES = 100
_FIRST_LENGTH = 24  # of each stretch of the shorter line
_STAND_IN_ERROR = 1e-3  # of the squared cost; it moves the optimum's cost by about its square
_START_TIME_SHARE = 1 / 3  # of a time limit
_SCATTERED_STARTS = 12  # further ones, if none was stabilized
_STRING_STABLE = 1 + 1e-6  # the accuracy of the string gain


@attrs.frozen(eq=False, slots=False)
class MachineRequest(TuningRequest):
    """A law for each site, whose worst cost among the `machines` counts.

    `plants` are all that occur on the `machines`.

    `start` has an entry wherever one of the `start_laws` has. `own_gains` is None for all sites.
    `own_sites`, if given, take its place.
    """

    machines: tuple[Machine, ...] = attrs.field(kw_only=True)
    own_gains: int | None = attrs.field(kw_only=True)
    start_laws: PerSite[LocalSystem] | None = attrs.field(kw_only=True)
    own_sites: Array | None = attrs.field(default=None, kw_only=True)

    @classmethod
    def on(
        cls, machines: Sequence[Machine], own_gains: Any, start: Any, **arguments: Any
    ) -> "MachineRequest":
        """Read a user's arguments for machines.

        The other `arguments` are those of `TuningRequest.of`.
        """
        sites = sites_of(machines[0])
        laws = None
        kinds = PerSite.of([P for machine in machines for P in plants_of(machine).kinds]).kinds
        if start is not None:
            laws = laws_by_link(FiniteLoop.of(machines[0], start, "start").laws, sites)
            A, B, C, D = pattern_of(laws, sites.dimension).blocks.values()
            start = Controller(A, B, C, D, dt=start.dt, state_feedback=start.state_feedback)
        if not sites.offsets_add:
            extent = _as_extent_on_graph(arguments["communication_extent"], laws, sites)
            arguments["communication_extent"] = extent
        plants = [_embed_plant(plant, sites.dimension) for plant in kinds]
        return cls.of(
            plants,
            start=start,
            **arguments,
            machines=tuple(machines),
            own_gains=_as_hops(own_gains),
            start_laws=laws,
        )

    @property
    def sites(self) -> Sites:
        return sites_of(self.machines[0])

    @property
    def subjects(self) -> tuple[Machine, ...]:
        return self.machines

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.machines, self.specification, self.link_delay, links=self.links)

    @property
    def other_ways(self) -> list[str]:
        return [] if self.own.all() else ["a larger own_gains"]

    @property
    def is_large(self) -> bool:
        return self.finite_plants[0].nstates + self.sites.count * self.order > MANY_ROWS

    @property
    def structures(self) -> int:
        on_lattice = (
            0 if self.start or not self.sites.offsets_add else len(self.radii) * (self.order + 1)
        )
        on_machine = 2 if self.specification else 1
        return on_lattice + on_machine

    def offsets_within(self, support: Support) -> Array:
        return self.sites.offsets_within(support)

    def keeps_to_extent(self, laws: PerSite[LocalSystem]) -> bool:
        if not isinstance(self.communication_extent, int):
            return super().keeps_to_extent(laws)
        return extent_on(laws.map(gain_block), self.sites) <= self.communication_extent

    @cached_property
    def faults(self) -> Faults:
        """The faults that all the machines have."""
        return faults_of(self.machines, self.state_feedback)

    @cached_property
    def own(self) -> Array:
        """Which sites get taps of their own."""
        if self.own_sites is not None:
            return self.own_sites
        if self.own_gains is None:
            return np.ones(self.sites.count, dtype=bool)
        dead = np.any([dead_sites(machine) for machine in self.machines], axis=0)
        return self.sites.near(dead, self.own_gains)

    @cached_property
    def finite_plants(self) -> list[FinitePlant]:
        """The machines as the laws meet them."""
        start = [self.start] if self.start else []
        return [
            finite_plant(machine, self.state_feedback, self.faults.unfed).as_read_by(start)
            for machine in self.machines
        ]

    def uses(self, structure: Structure) -> Array:
        """Mark the free entries (site, entry) that reach a site, and touch nothing that is dead."""
        offsets = structure.offsets
        tap, row, column = np.nonzero(structure.free)
        is_read = self.sites.sources(offsets)[1] != 0
        if isinstance(self.communication_extent, int):
            is_read &= self.sites.hops(offsets) <= self.communication_extent
        is_alive = living_entries(self.seen[0], self.sites, self.faults, offsets, structure.order)
        return is_read[tap].T & is_alive[:, tap, row, column]

    @cached_property
    def typical_plants(self) -> list[LTSIPlant]:
        """Each machine's plant that is nearest to the mean over its sites, as it is read."""
        given = PerSite.of([P for machine in self.machines for P in plants_of(machine).kinds]).kinds
        seen = dict(zip(map(id, given), self.seen, strict=True))
        found = []
        for machine in self.machines:
            plants = plants_of(machine).map(lambda P: seen[id(P)])
            dynamics = plants.map(lambda P: parts_of(P).system.A)
            taps = stacked_taps(dynamics, self.dimension)[1].reshape(len(plants.kinds), -1)
            gaps = taps - np.average(taps, axis=0, weights=np.bincount(plants.which))
            sizes = nonzero(np.abs(taps).max(axis=0))
            distances = np.abs(gaps / sizes).sum(axis=1)
            found.append(plants.kinds[distances.argmin()])
        return list(PerSite.of(found).kinds)

    def prepare(self, clock: Clock, advance: Advance) -> tuple[Problem, Search]:
        problem = _problem_of(self, clock)
        return problem, lambda _: _stages(self, problem, advance)

    def laws_of(self, controller: Any, name: str = "controller") -> PerSite[LocalSystem]:
        laws = open_controller(controller, name).laws_on(self.sites, name)
        return laws_by_link(match_to_sites(self.plants[0], laws, self.sites, name)[0], self.sites)

    def controller_of(
        self, laws: PerSite[LocalSystem], factors: Factors | None = None
    ) -> MachineController:
        return without_dead_taps(laws, self.provenance, self.seen[0], self.state_feedback, self.dt)

    def loops_of(self, laws: PerSite[LocalSystem]) -> list[AnyLoop]:
        return [MachineLoop(FiniteLoop(P, laws)).under(self.links) for P in self.finite_plants]

    def sharing_as(self, laws: PerSite[Any]) -> Self:
        is_alone = np.bincount(laws.which)[laws.which] == 1
        if laws.is_uniform or not self.sites.offsets_add:
            is_alone = np.full(self.sites.count, not laws.is_uniform)
        return attrs.evolve(self, own_gains=0, own_sites=is_alone)

    def shares_as_asked(self, laws: PerSite[LocalSystem]) -> bool:
        if not self.sites.offsets_add:  # there a shared law has other taps at each site
            return True
        is_dead = np.hstack([self.faults.measurements, self.faults.unfed]).sum(axis=1) > 0
        sources, _ = self.sites.sources(self.offsets)
        is_shared = ~self.own & ~is_dead[sources].any(axis=0)
        return len(set(laws.which[is_shared])) <= 1

    def warn_of(self, laws: PerSite[LocalSystem]) -> None:
        """Warn if the tuned law amplifies along the string.

        A string that is judged by its own few sites need not be string stable.
        """
        is_shared = np.count_nonzero(laws.is_commonest) > 1
        if (
            not (is_shared and self.sites.offsets_add)
            or len(self.seen) > 1
            or self.links != Links()
        ):
            return
        loop = ClosedLoop(self.seen[0], laws.kinds[laws.commonest], self.dimension)
        if loop.is_local and (peak := string_peak(loop)) and peak.value > _STRING_STABLE:
            warn(
                f"the tuned law is not string stable: a sinusoid grows {peak.value:.6g} times from "
                "each site to the next; tune the plant on the infinite lattice to rule that out"
            )

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "own_gains": "all" if self.own_gains is None else self.own_gains
        }

    def _require_reachable(self) -> None:
        """Check nothing, since what the lattice hides says nothing of a machine."""


def _as_hops(value: Any) -> int | None:
    value = unbox(value)
    if not isinstance(value, str | None):
        return as_integer(value, "own_gains", minimum=0)
    if value not in (None, "all"):
        raise ValueError(f"own_gains must be 'all', or a number of hops, not {value!r}")
    return None


def _as_extent_on_graph(value: Any, start: PerSite[LocalSystem] | None, sites: Sites) -> Any:
    """Read `communication_extent` as a number of hops, by default that of the `start`."""
    used = extent_on(start.map(gain_block), sites) if start else None
    if value is None:
        return used
    if np.size(unbox(value)) != 1 or isinstance(value, list | tuple | range | set):
        raise TypeError("a graph has no offsets; give communication_extent as a number of hops")
    extent = as_integer(value, "communication_extent", minimum=0)
    if used and used > extent:
        raise ValueError(f"start reads over {used} hops, but communication_extent is {extent}")
    return extent


def _embed_plant(plant: LTSIPlant, dimension: int) -> LTSIPlant:
    """Put a plant on a lattice with as many axes as the machine has.

    A plant that names no offset counts as one on a line, until it is told otherwise.
    """
    if plant.dimension == dimension:
        return plant
    parts = parts_of(plant)
    one = shift((0,) * dimension)
    return LTSIPlant(parts._replace(blocks={name: one * G for name, G in parts.blocks.items()}))


def _problem_of(request: MachineRequest, clock: Clock) -> MachineProblem:
    """Set up the search's problem.

    Raise if it is too large, or if a machine cannot be stabilized.
    """
    machines = request.finite_plants
    typical = request.typical_plants
    cut = next(_cuts(request), None)
    # Only a line whose shared law is even can be verified in linear time whatever its length.
    group = subgroup_keeping(plant_symmetries(typical), [request.offsets])[
        : None if cut and not request.parameters else 1
    ]
    if request.start_laws:
        shared = request.start_laws.kinds[request.start_laws.commonest]
        structure = request.structure_of_start(shared_with(group, list(shared.blocks.values())))
    else:
        structure = request.structure(request.radii[-1], request.order, group)
    laws = SiteLaws(structure, request.sites, request.own, request.uses(structure))
    problem = MachineProblem(
        request.seen[0],
        Units.of(typical),
        clock,
        machines,
        laws,
        cut,
        links=request.links,
        is_rough=request.is_rough,
    )
    _require_moderate(problem, request)
    _ = problem.blocks
    return problem


def _stages(
    request: MachineRequest, problem: MachineProblem, advance: Advance, *, may_insist: bool = True
) -> tuple[list[Stage], bool]:
    """Search on the machine, and return the one stage if a loop is stable.

    Also return whether a start is stuck but not stationary.
    """
    laws = problem.laws
    longer_cuts = itertools.islice(_cuts(request), 1, None)
    stages: list[Stage] = []
    if request.parameters:
        starts = [request.parameters.start]
    elif request.start_laws:
        gains = request.start_laws.map(lambda K: problem.units.gain(gain_of(K, request.dimension)))
        starts = [laws.nearest(gains)]
        starts += mirrored_starts(laws, gains[0]) if gains.is_uniform else []
        if request.order > request.start_laws.kinds[0].order:
            starts.append(with_filters(laws, gains))
    else:
        with problem.clock.share(_START_TIME_SHARE):
            if request.sites.offsets_add:
                starts = lattice_starts(request, request.typical_plants, problem, advance)
            else:
                starts = _graph_starts(request, problem)
        problem.clock.timed_out = False
    while True:
        found, is_stuck = _descend_from(request, problem, starts, may_insist)
        if found and best_of(*(stage.best for stage in stages + found)) is found[0].best:
            stages = found
        error = problem.stand_in_error(*found[0][:2]) if found else np.inf
        if error <= _STAND_IN_ERROR or problem.cut is None or problem.clock.is_up():
            break
        longer = attrs.evolve(problem, cut=next(longer_cuts, None))
        if longer.nstates > _most_states(request) or not (found or longer.can_insist):
            break
        _LOG.info(
            "tune: the line that stands in for the machine grows to %d states", longer.nstates
        )
        problem = longer
        starts = [found[0].best.x] if found else starts
    advance(f"cost {stages[0].best.cost:.6g}" if stages else "nothing stable")
    return stages, is_stuck


def _graph_starts(request: MachineRequest, problem: MachineProblem) -> list[Array]:
    """Return starts that need no lattice.

    They are the centralized controller, fitted to the graph, and the best law with a state less, or
    else with a hop less. A large machine gets the static law, and only if the fit cannot be
    stabilized.
    """
    laws = problem.laws
    starts = centralized_starts(problem)
    if problem.effort < 1:  # a short search passes over unstable starts, however promising
        cost = problem.cost(problem.structure, ())
        stable = stabilize(cost, starts, problem.clock.is_up, 1)
        starts = [point.x for point in stable] or starts
        if stable and not problem.can_insist:
            return starts
    hops = request.communication_extent if len(request.offsets) > 1 else 0
    assert isinstance(hops, int)
    if not (request.order or hops):
        return [*starts, np.zeros(laws.basis.shape[1])]
    fewer = {"communication_extent": hops - 1}
    if request.order:
        fewer = {"order": request.order - 1 if problem.can_insist else 0}
    smaller = attrs.evolve(request, specification=Specification(), **fewer)  # type: ignore[arg-type]
    earlier = _problem_of(smaller, problem.clock)
    stages, _ = _stages(smaller, earlier, lambda _: None, may_insist=False)
    x = stages[0].best.x if stages else np.zeros(earlier.laws.basis.shape[1])
    return [with_filters(laws, earlier.laws.entries(x)), *starts]


def _descend_from(
    request: MachineRequest, problem: MachineProblem, starts: Sequence[Array], may_insist: bool
) -> tuple[list[Stage], bool]:
    """Search from the `starts`, and return the one stage if a loop is stable.

    Also return whether a user's start is stuck but not stationary.
    """
    if request.parameters:
        laws = problem.laws
        structure = compose_structure(
            request, problem, laws.structure, problem.structure, laws.nearest
        )
        return within_bounds(problem, structure, starts[0])
    search = Multistart.of(problem, problem.structure)
    if request.start_laws:
        return polish_start(search, starts[0], lambda: starts[1:])
    best = search.cheapest(starts)
    if not best and may_insist and problem.can_insist and not problem.clock.is_up():
        best = search.insisting(_SCATTERED_STARTS)
    return [Stage(search.structure, best)] if best else [], False


def _cuts(request: MachineRequest) -> Iterator[Cut]:
    """Yield ever longer lines to tune in place of the machine, unless that is quick itself."""
    states = request.sites.count * (request.seen[0].nstates + request.order)
    short = _SHORT_LINE_STATES if request.links == Links() else _SHORT_LINKED_LINE_STATES
    if not request.specification and states > short:
        equal = np.all([machine.plants.is_commonest for machine in request.finite_plants], axis=0)
        yield from request.sites.cuts(equal & ~request.own, _FIRST_LENGTH)


def _most_states(request: MachineRequest) -> int:
    return MOST_GRAMIAN if request.links == Links() else MOST_LINKED


def _require_moderate(problem: MachineProblem, request: MachineRequest) -> None:
    """Refuse a problem with too many states or parameters, and say how to make it smaller."""
    states = problem.nstates
    sites = request.sites
    most = MOST_FOR_A_PEAK if request.specification else _most_states(request)
    can_share = request.own_gains is None or request.own.mean() > 1 / 2
    ways = "fewer sites or a smaller order"
    if not sites.offsets_add and request.finite_plants[0].has_lattices:
        ways += ", or tune the plant on the infinite line, whose even law fits a graph"
    if states > most:
        if sites.is_line and can_share and not request.specification:
            ways = f"own_gains=2, so that equal sites share a law, or {ways}"
        purpose = " for these goals" if request.specification else ""
        raise TooLargeError(
            f"tuning {sites}{purpose} needs {states} "
            f"states at once, above the limit of {most}; give {ways}"
        )
    count = problem.laws.basis.shape[1]
    if count > _MOST_PARAMETERS:
        raise TooLargeError(
            f"tuning {sites} needs {count:,} parameters, above the limit of {_MOST_PARAMETERS:,}; "
            "give a smaller own_gains, order or communication_extent, or reduce the start"
        )
    floats = _LOOP_COPIES * request.count * request.links.every * states**2 + 3 * count**2
    require_memory(floats, f"tuning {sites}", f"give {ways}")
