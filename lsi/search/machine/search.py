"""The search for a machine's cheapest controller.

It starts from the laws of the infinite lattice, cut off at the ends. A long line is tuned on a
shorter one, which grows until it has the cost of the whole.
"""

import logging
from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from lsi.algebra.realization.local_system import gain_of
from lsi.algebra.symmetry.group import keeping, shared_with
from lsi.analysis.finite.cost import MOST_GRAMIAN
from lsi.analysis.finite.stand_in import Cut
from lsi.analysis.linked.finite import MOST_LINKED
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK
from lsi.analysis.plant.symmetry import plant_symmetries
from lsi.base.arguments import Array
from lsi.base.memory import require_memory
from lsi.errors import TooLargeError
from lsi.gradients.site_laws import SiteLaws
from lsi.gradients.units import Units
from lsi.links.links import Links
from lsi.plants.finite import FinitePlant
from lsi.plants.machine import finite_plant
from lsi.plants.plant import as_read_by
from lsi.search.clock import Clock
from lsi.search.machine.problem import MachineProblem
from lsi.search.machine.starts import lattice_starts, mirrored, typical_plants, with_filters
from lsi.search.machine_request import MachineRequest
from lsi.search.multistart import Multistart
from lsi.search.problem import best_of
from lsi.search.stages import Advance, Stage, polished
from lsi.search.structured import composed, within_bounds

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
