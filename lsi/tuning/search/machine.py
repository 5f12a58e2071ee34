"""The search for a machine's cheapest controller: its problem, its starts and its stages.

It starts from the laws of the infinite lattice, cut off at the ends. A long line is tuned on a
shorter one, which grows until it has the cost of the whole.
"""

import logging
from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.scaling import nonzero
from lsi.analysis.centralized import finite_bound
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.gradients.frequencies import OneFrequency
from lsi.analysis.gradients.linked_cost import LinkedCost
from lsi.analysis.gradients.structure import Folded, SiteLaws, TapMap
from lsi.analysis.gradients.units import Units
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.linked.machine import MOST_LINKED
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stand_in import Cut
from lsi.analysis.norms.h2 import MOST_GRAMIAN
from lsi.analysis.norms.measures import FiniteNorms
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK
from lsi.analysis.plant.machine_modes import without_quiet_modes
from lsi.analysis.report import Verification, norms_of
from lsi.analysis.verification import verify_under
from lsi.controllers.links import Links
from lsi.controllers.wiring import Wiring
from lsi.errors import InfeasibleError, TooLargeError
from lsi.goals.specification import Specification
from lsi.plants.finite import FinitePlant
from lsi.plants.machine import finite_plant, plants_of
from lsi.plants.parts import SIGNALS
from lsi.plants.plant import LTSIPlant, as_read_by, parts_of
from lsi.plants.symmetry import plant_symmetries
from lsi.spatial import offsets as lattice
from lsi.spatial.folding import stacked_taps
from lsi.spatial.local_system import LocalSystem, gain_of, system_of
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.symmetry import keeping, shared_with
from lsi.spatial.taps import Taps
from lsi.tuning.request import MachineRequest, TuningRequest
from lsi.tuning.search.continuation import Advance, Continuation, Stage, polished
from lsi.tuning.search.lattice import LatticeProblem
from lsi.tuning.search.multistart import Multistart, at_random
from lsi.tuning.search.problem import Candidate, Clock, Grids, Problem, best_of
from lsi.tuning.search.structured import composed, within_bounds

_QUICK_STATES, _QUICK_PARAMETERS = 250, 3000  # up to which a full descent takes under a minute
_UNDER_LOSS = 2  # a lossy loop takes as long as one with so many times its states
_LEAST_EFFORT = 0.015  # five steps, which gain most of what can be gained
_HEAVIEST = 100.0  # sites that one may stand for; with more, the ends would hardly be tuned


@attrs.define(eq=False, slots=False)
class MachineProblem(Problem):
    """With a `cut`, the model has only the shorter line. Verification always has the whole."""

    machines: Sequence[FinitePlant]
    laws: SiteLaws
    cut: Cut | None

    @property
    def nstates(self) -> int:
        """Of the model's loop."""
        on_links = self._wiring.on_lattice().nstates if self._wiring else 0
        return self._sites.count * (self.plant.nstates + self.laws.structure.states + on_links)

    @property
    def effort(self) -> float:
        states = self.nstates * (_UNDER_LOSS if self._wiring and self.links.loss else 1)
        share = min(_QUICK_STATES / states, _QUICK_PARAMETERS / (self.laws.basis.shape[1] + 1))
        return float(np.clip(share**2.5, _LEAST_EFFORT, 1))

    @cached_property
    def blocks(self) -> list[dict[str, Array]]:
        """Those of the model, for each machine. Raises if one cannot be stabilized."""
        found = []
        for i, machine in enumerate(self.machines):
            try:
                found.append(
                    without_quiet_modes(machine.only(self.cut.kept) if self.cut else machine)
                )
            except InfeasibleError as error:
                error.args = (f"for plant[{i}], " * (len(self.machines) > 1) + str(error),)
                raise
        return found

    def bound(self, index: int, state_feedback: bool, rtol: float) -> float:
        return finite_bound(self.machines[index], state_feedback, rtol, self.clock.check)

    def grids(self, structure: TapMap, inherited: Candidate | None = None) -> Grids:
        return [OneFrequency.for_states(len(own["A"])) for own in self.blocks]

    @property
    def structure(self) -> Folded:
        """The map from x to the model's gain."""
        return self.laws.folded(self._sites, self.cut.kept if self.cut else np.s_[:], self._wiring)

    @property
    def _sites(self) -> Sites:
        return self.laws.sites.only(self.cut.kept) if self.cut else self.laws.sites

    @cached_property
    def _wiring(self) -> Wiring | None:
        return self.wiring(self.laws.structure)

    def cost(self, structure: TapMap, grids: Grids, view: Verification | None = None) -> Cost:
        blocks = self.blocks if view is None else [_blocks_of(view)]
        weights: Array = np.ones(self.laws.sites.count)
        if self.cut:
            weights = np.bincount(self.cut.like) - 1.0
            weights = 1 + weights * min(_HEAVIEST / weights.sum(), 1)
        units, (rows, columns) = self.units.tiled(len(weights)).of_signal, blocks[0]["D11"].shape
        shares = np.sqrt(weights / weights.sum()).repeat(rows // len(weights))
        units |= {"zeta": units["zeta"][0] / shares, "w": np.full(columns, units["w"][0])}
        machines = [
            [
                own[name] * units[source] / units[to][:, None]
                for name, (to, source) in SIGNALS.items()
            ]
            for own in blocks
        ]
        cost = Cost.of_machines(machines, structure)
        return LinkedCost.on_machines(cost, self._wiring.on(self._sites)) if self._wiring else cost

    def laws_of(self, structure: TapMap, found: Candidate) -> PerSite[LocalSystem]:
        return self._systems(structure.linear(found.x))

    def _systems(self, x: Array) -> PerSite[LocalSystem]:
        states = self.laws.structure.states
        return self.laws.gains(x).map(lambda T: system_of(self.units.gain(T, back=True), states))

    def reports(self, structure: TapMap, x: Array) -> tuple[list[Verification], list[Array]]:
        laws = self._systems(structure.linear(x))
        reports = [
            verify_under(FiniteLoop(machine, laws), self.links)[0] for machine in self.machines
        ]
        return reports, [np.zeros((0, 1))] * len(reports)

    def modelled(self, view: Verification) -> tuple[ClosedLoop, Units]:
        loop = _loop_of(view)
        law = LocalSystem(*(SpatialTF(M.toarray()) for M in loop.law_matrices.values()))
        plant = LTSIPlant(**_blocks_of(view), dt=self.plant.dt, names=None)
        return ClosedLoop(plant, law), self.units.tiled(loop.sites.count)

    def stand_in_error(self, structure: TapMap, found: Candidate) -> float:
        """By what share the shorter line misses the squared costs of the whole."""
        if self.cut is None:
            return 0.0
        laws, errors = self._systems(structure.linear(found.x)), []
        for machine, cost in zip(self.machines, found.costs, strict=True):
            short = FiniteLoop(machine, laws).only(self.cut.kept)
            if not np.isfinite((report := verify_under(short, self.links)[0]).h2_norm):
                return np.inf
            costs = report.site_costs[short.sites.mask]
            errors.append(abs(costs[self.cut.like].mean() - cost**2) / (cost**2 or 1.0))
        return float(max(errors))


def _loop_of(view: Verification) -> FiniteLoop:
    norms = norms_of(view)
    assert isinstance(norms, FiniteNorms)
    return norms.loop


def _blocks_of(view: Verification) -> dict[str, Array]:
    plant = _loop_of(view).plant
    if view.marginal:
        return without_quiet_modes(plant)
    return {name: M.toarray() for name, M in plant.matrices.items()}


_LEAK = 1e-3  # per step, for a lattice that drifts; the machine need not
_UNEVEN = 1e-2  # of each tap; an even law on an even machine can be a saddle point
_RANDOM_STARTS = 2
_FILTER_POLES = (0.85, 0.5, 0.97, 0.0)  # of the states that a start does not have, in turn


def typical_plants(request: MachineRequest) -> list[LTSIPlant]:
    """For each machine, the plant that is nearest to the mean over its sites, as it is read."""
    given = PerSite.of([P for own in request.machines for P in plants_of(own).kinds]).kinds
    seen, found = dict(zip(map(id, given), request.seen, strict=True)), []
    for machine in request.machines:
        plants = plants_of(machine).map(lambda P: seen[id(P)])
        dynamics = plants.map(lambda P: parts_of(P).system.A)
        taps = stacked_taps(dynamics, request.dimension)[1].reshape(len(plants.kinds), -1)
        gaps = taps - np.average(taps, axis=0, weights=np.bincount(plants.which))
        found.append(plants.kinds[np.abs(gaps / nonzero(np.abs(taps).max(0))).sum(1).argmin()])
    return list(PerSite.of(found).kinds)


def lattice_starts(
    request: MachineRequest, problem: MachineProblem, advance: Advance
) -> list[Array]:
    """The best laws of the infinite lattice on every site, and some that do not rely on it."""
    laws, plants, gains = problem.laws, typical_plants(request), []
    infinite = LatticeProblem.of(plants, problem.clock, request.links, problem.units)
    if any(own or own.obstacle for own in infinite.drifts):
        logging.getLogger("lsi").info("tune: for the starts, the lattice gets a leak")
        plants = [_leaking(P) for P in plants]
        infinite = LatticeProblem.of(plants, problem.clock, request.links, problem.units)
    stages = []
    if not any(own.obstacle for own in infinite.drifts):
        fields = {field.name: getattr(request, field.name) for field in attrs.fields(TuningRequest)}
        plain = attrs.evolve(TuningRequest(**fields), specification=Specification())
        continuation = Continuation(plain, infinite, [np.nan])
        stopgap = continuation.stopgap() if request.time_limit else None
        stages = continuation.from_nothing(advance, stopgap)
        gains = continuation.rivals(stages)
    structure, rng = laws.structure, np.random.default_rng(0)
    if not (stages and request.order):
        gains.append(structure.entries(np.zeros(structure.size)))
    if not stages:
        gains += [structure.entries(at_random(structure, seed)) for seed in range(_RANDOM_STARTS)]
    starts = [laws.nearest(PerSite.alike(gain, laws.sites.count)) for gain in gains]
    if problem.effort == 1:
        starts.append(starts[0] * (1 + _UNEVEN * rng.standard_normal(len(starts[0]))))
    return starts[:1] + (mirrored(laws, gains[0]) if stages else []) + starts[1:]


def mirrored(laws: SiteLaws, gain: Taps) -> list[Array]:
    """The law with fixed and with free ends in place of open ones, as own taps of the last sites.

    If the plant reads one hop and all is even, the first is as stable as on the lattice.
    """
    sites, structure, starts = laws.sites, laws.structure, []
    offsets, taps, count = structure.offsets, structure.padded(gain), int(laws.own.sum())
    for rule in ("fixed", "free") * bool(count and offsets.any()):
        if (other := sites.mirrored(rule)).same_as(sites):
            break
        sources, signs = (own[:, laws.own] for own in other.sources(offsets))
        steps = sites.positions[laws.own] - sites.positions[sources]
        steps = np.where([axis.periodic for axis in sites.axes], offsets[:, None], steps)
        places = lattice.locate(steps.reshape(-1, sites.dimension), offsets).reshape(signs.shape)
        own = np.zeros((count, *taps.shape))
        for tap, place, sign in zip(taps, places, signs * (places >= 0), strict=True):
            own[np.arange(count), place] += sign[:, None, None] * tap
        kinds = [gain] * (not laws.own.all()) + [Taps(offsets, matrices) for matrices in own]
        starts.append(laws.nearest(PerSite(tuple(kinds), laws.which)))
    plain = laws.nearest(PerSite.alike(gain, sites.count))
    return [x for x in starts if not np.array_equal(x, plain)]


def _leaking(plant: LTSIPlant) -> LTSIPlant:
    parts = parts_of(plant)
    return LTSIPlant(parts._replace(blocks=parts.blocks | {"A": (1 - _LEAK) * plant.A}))


def with_filters(laws: SiteLaws, gains: PerSite[Taps]) -> Array:
    """A start with fewer states, where each further one filters the site's measurements."""
    structure, rng = laws.structure, np.random.default_rng(0)
    first = gains.kinds[0].matrices.shape[1] - structure.ninputs
    filters = np.zeros(structure.free.shape)
    for state in range(first, structure.order):
        pole, p = _FILTER_POLES[(state - first) % len(_FILTER_POLES)], structure.nmeasurements
        row = filters[structure.origin, structure.ninputs + state]
        row[:p], row[p + state] = (1 - pole) * rng.standard_normal(p), pole
    return laws.nearest(gains.map(lambda T: Taps(structure.offsets, structure.padded(T) + filters)))


_LOG = logging.getLogger("lsi")

_MOST_PARAMETERS = 8000  # the search keeps three square matrices of this size, 512 MB each
_SQUARES = 40  # matrices of the loop's size that the model of one machine holds
_SHORT, _SHORT_UNDER_LINKS = 300, 100  # states, up to which a line is tuned whole
_FIRST_LENGTH = 24  # of each stretch of the shorter line
_STAND_IN_ERROR = 1e-3  # of the squared cost; it moves the optimum's cost by about its square
_FOR_THE_LATTICE = 1 / 3  # of a time limit
_SCATTERED = 12  # further starts, if none was stabilized


def problem_of(request: MachineRequest, clock: Clock) -> MachineProblem:
    """Raises if it is too large, or if a machine cannot be stabilized."""
    unfed = request.faults.unfed
    machines = [
        finite_plant(machine, request.state_feedback, unfed) for machine in request.machines
    ]
    hiding = partial(as_read_by, laws=[request.start] if request.start else [])
    machines = [machine.changed(hiding) for machine in machines]
    typical, cut = typical_plants(request), _cut(request, machines, _FIRST_LENGTH)
    # Only a line whose shared law is even can be verified in linear time whatever its length.
    group = keeping(plant_symmetries(typical), [request.offsets])[
        : None if cut and not request.parameters else 1
    ]
    if request.start_laws:
        shared = request.start_laws.kinds[request.start_laws.commonest]
        structure = request.structure_of_start(shared_with(group, list(shared.blocks.values())))
    else:
        structure = request.structure(request.radii[-1], request.order, group)
    laws = SiteLaws(structure, request.sites, request.own)
    problem = MachineProblem(
        request.seen[0], Units.of(typical), clock, machines, laws, cut, links=request.links
    )
    _require_moderate(problem, request)
    _ = problem.blocks
    return problem


def machine_stages(
    request: MachineRequest, problem: MachineProblem, advance: Advance
) -> tuple[list[Stage], bool]:
    """The one stage, if a loop is stable, and whether a start is stuck but not stationary."""
    laws, length, stages, is_stuck = problem.laws, _FIRST_LENGTH, list[Stage](), False
    if request.parameters:
        starts = [request.parameters.start]
    elif request.start_laws:
        gains = request.start_laws.map(lambda K: problem.units.gain(gain_of(K, request.dimension)))
        starts = [laws.nearest(gains)]
        starts += mirrored(laws, gains[0]) if gains.is_uniform else []
        starts += [with_filters(laws, gains)] * (request.order > request.start_laws.kinds[0].order)
    else:
        with problem.clock.share(_FOR_THE_LATTICE):
            starts = lattice_starts(request, problem, advance)
        problem.clock.timed_out = False
    while True:
        found, is_stuck = _descended(request, problem, starts)
        if found and best_of(*(own.best for own in stages + found)) is found[0].best:
            stages = found
        error = problem.stand_in_error(*found[0][:2]) if found else np.inf
        if error <= _STAND_IN_ERROR or problem.cut is None or problem.clock.is_up():
            break
        longer = attrs.evolve(problem, cut=_cut(request, problem.machines, length := 2 * length))
        if longer.nstates > _most_states(request) or (not found and longer.effort < 1):
            break
        _LOG.info(
            "tune: the line that stands in for the machine grows to %d states", longer.nstates
        )
        problem, starts = longer, [found[0].best.x] if found else starts
    advance(f"cost {stages[0].best.cost:.6g}" if stages else "nothing stable")
    return stages, is_stuck


def _descended(
    request: MachineRequest, problem: MachineProblem, starts: Sequence[Array]
) -> tuple[list[Stage], bool]:
    if request.parameters:
        laws = problem.laws
        structure = composed(request, problem, laws.structure, problem.structure, laws.nearest)
        return within_bounds(problem, structure, starts[0])
    search = Multistart.of(problem, problem.structure)
    if request.start_laws:
        return polished(search, starts[0], lambda: starts[1:])
    best = search.cheapest(starts)
    if not best and problem.effort == 1 and not problem.clock.is_up():
        best = search.insisting(_SCATTERED)
    return [Stage(search.structure, best)] if best else [], False


def _cut(request: MachineRequest, machines: Sequence[FinitePlant], length: int) -> Cut | None:
    sites, per_site = request.sites, request.seen[0].nstates + request.order
    short = _SHORT if request.links == Links() else _SHORT_UNDER_LINKS
    if request.specification or sites.count * per_site <= short:
        return None
    equal = np.all([machine.plants.is_commonest for machine in machines], axis=0)
    return Cut.of(sites, equal & ~request.own, length)


def _most_states(request: MachineRequest) -> int:
    return MOST_GRAMIAN if request.links == Links() else MOST_LINKED


def _require_moderate(problem: MachineProblem, request: MachineRequest) -> None:
    states, sites = problem.nstates, request.sites
    most = MOST_FOR_A_PEAK if request.specification else _most_states(request)
    can_share = request.own_gains is None or request.own.mean() > 1 / 2
    ways = "fewer sites or a smaller order"
    if states > most:
        if sites.dimension == 1 and can_share and not request.specification:
            ways = f"own_gains=2, so that equal sites share a law, or {ways}"
        raise TooLargeError(
            f"tuning {sites}{' for these goals' * bool(request.specification)} needs {states} "
            f"states at once, above the limit of {most}; give {ways}"
        )
    if (count := problem.laws.basis.shape[1]) > _MOST_PARAMETERS:
        raise TooLargeError(
            f"tuning {sites} needs {count:,} parameters, above the limit of {_MOST_PARAMETERS:,}; "
            "give a smaller own_gains, order or communication_extent, or reduce the start"
        )
    floats = _SQUARES * request.count * request.links.every * states**2 + 3 * count**2
    require_memory(floats, f"tuning {sites}", f"give {ways}")
