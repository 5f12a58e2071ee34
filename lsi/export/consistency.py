"""Whether the parts of a file tell one story. Each check raises `ValueError` if not.

The tolerances are far wider than those that the parts met when they were made, so that a file which
another processor wrote still opens.
"""

import math
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import warn
from lsi._numerics.matrices import resolvent
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.report import Verification
from lsi.analysis.verification import verify
from lsi.controllers.controller import Controller, law_on
from lsi.controllers.law import Factors, Provenance, match_to_plant, open_controller
from lsi.controllers.links import Links
from lsi.errors import NumericalError, TooLargeError
from lsi.goals.specification import Specification
from lsi.plants.collections import as_plants
from lsi.plants.machine import Machine, sites_of
from lsi.plants.plant import LTSIPlant
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.offsets import as_offset
from lsi.spatial.storage.state_space import StateSpace
from lsi.spatial.symmetry import generic_frequencies
from lsi.spatial.taps import taps_of
from lsi.synthesis.design import Design
from lsi.synthesis.engine.problem import check_constraints
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.input_output import IOParameterization
from lsi.synthesis.machine.realization import check_realization
from lsi.synthesis.nrf import NetworkResponses
from lsi.synthesis.parameterization import Parameterization
from lsi.synthesis.state_feedback import StateFeedbackParameterization
from lsi.synthesis.system_level import SLParameterization
from lsi.tuning.reading import request_of
from lsi.tuning.request import TuningRequest
from lsi.tuning.tune import Tuned

_SAME_NUMBER = 1e-5  # a cost or a residual that is computed again
_SAME_SYSTEM = 1e-2  # two realizations, whose costs agree to about the square of this
_JUST_UNSTABLE = 1.01  # a spectral radius that a scan of theta, or a shortened line, could miss
_NO_COST = 1e-9  # what rounding leaves of a cost of zero
_GENERIC_Z = 1.5 * np.exp(1j)  # outside the unit circle, and no special point
_KNOWN: dict[str, type[Parameterization]] = {
    "SL": SLParameterization,
    "IO": IOParameterization,
    "StateFeedback": StateFeedbackParameterization,
}


def check_provenance(controller: Controller) -> None:
    """Check that the controller fits its plants, and keeps to its link delay."""
    provenance = controller.provenance
    if provenance is None:
        return
    if provenance.factors:
        _check_factors(*match_to_plant(provenance.plants[0], controller), provenance.factors)
    for plant in as_plants(provenance.plants):
        law_on(plant, controller)
    waits = provenance.link_delay >= 0 and provenance.waits_for_links(controller)
    _require(waits, "the controller does not keep to its link delay")


def check_origin(linear: Any, origin: Provenance) -> None:
    """Check that the controller is on the sites of its machines."""
    if origin.machines:
        open_controller(linear).laws_on(sites_of(origin.machines[0]))


def _check_factors(plant: LTSIPlant, law: LocalSystem, factors: Factors) -> None:
    """Check that the filter gives the law, and uses no link before its delay."""
    fits = np.array_equal(np.subtract(factors.filter.shape, factors.fed_back), law.shape)
    _require(fits and factors.fed_back >= 0, "memory does not fit the filter and the controller")
    # Compared in the loop, where a controller that is all rounding does not count.
    stored, rebuilt = (_loop_values(plant, system) for system in (law, factors.law(plant)))
    _require(
        _agree(stored, rebuilt, np.abs(stored).max()), "the filter does not give the controller"
    )
    for offset, delay in factors.link_delays.items():
        link = as_offset(offset, "a link")
        _require(len(link) == plant.dimension and any(link), f"{offset} is no link")
        _require(type(delay) is int, f"the link delay at {offset} is {delay!r}")
        _require(_can_wait(factors, link, delay), f"offset {offset} is used before its link delay")


def _can_wait(factors: Factors, link: tuple[int, ...], delay: int) -> bool:
    """Return whether the filter does not use the values on this `link` before the `delay`."""
    A, B, C, D = factors.filter.blocks.values()
    origin = (0,) * len(link)
    matrices = (G.tap(k)(0).real for G, k in ((A, origin), (B, link), (C, origin), (D, link)))
    steps = min(delay, factors.filter.order) + 2
    sizes = np.abs(StateSpace(*matrices).impulse_response(steps)).max(axis=1)
    # A fed-back value is ready one step before the time that it is named for.
    early = np.arange(steps)[:, None] + (np.arange(sizes.shape[1]) < factors.fed_back) < delay
    rounding = _SAME_NUMBER * np.abs(taps_of(D, len(link)).matrices).max(initial=0.0) + _NO_COST
    return bool(sizes[early].max(initial=0.0) <= _SAME_SYSTEM * sizes.max() + rounding)


def check_design(design: Design) -> None:
    """Check that the cost, the maps, the request and the controller belong together."""
    plant = design.plant
    responses = design.responses
    cost = design.performance.h2_norm()
    same = math.isclose(cost, design.cost, rel_tol=_SAME_NUMBER, abs_tol=_NO_COST)
    _require(same, "the cost is not the norm of the performance map")
    if isinstance(plant, Machine):
        _check_on_machine(design)
    else:
        _check_on_lattice(design)
    if isinstance(responses, NetworkResponses):
        _require({"Y", "X"} <= set(responses), "network is set without the maps Y and X")
    kind = _KNOWN.get(design.parameterization)
    if kind:
        method = kind(plant)
        # A user's own class may have the same name, and other maps.
        if set(method.maps()) == {*responses, *responses.latent}:
            _require(method.residual(responses) <= _SAME_NUMBER, "the maps miss their equations")


def _check_on_machine(design: Design) -> None:
    sites = sites_of(design.plant)
    request = SynthesisRequest.of(list(design.responses), sites.dimension, **design.request)
    maps: dict[str, Any] = dict(design.responses)
    for name, G in maps.items():
        within = sites.hops_within(request.support(name))
        readers, sources = (
            size.owners[places] for size, places in zip(G.shape, G.terms, strict=False)
        )
        _require(not len(readers) or within[readers, sources].all(), f"{name} exceeds its extent")
    check_realization(design.plant, design.controller, design.performance)


def _check_on_lattice(design: Design) -> None:
    plant = design.plant
    responses = design.responses
    performance = design.performance
    controller = design.controller
    dimension = design.plant.dimension
    thetas = generic_frequencies(dimension)
    promised = performance(_GENERIC_Z, thetas if dimension > 1 else thetas[:, 0])
    loop = _loop_values(*match_to_plant(plant, controller))
    same = _agree(loop, promised, np.abs(promised).max() + design.cost)
    _require(same, "the controller does not give the performance map")

    request = SynthesisRequest.of(list(responses), dimension, **design.request)
    for name, G in responses.items():
        check_constraints(name, G, request, dimension)
    made = controller.provenance
    _require(
        made and made.factors and str(made.specification) == str(request.specification),
        "the controller has other goals",
    )
    if request.specification:
        _require(design.lower_bound <= design.value, "the lower bound is above the value")
        _check_goals(request.specification, [design.verify()], design.value)


def checked_tuned(tuned: Tuned) -> Tuned:
    """Return a tuned result, once its controller keeps to the request and has the costs.

    An earlier release may have verified it wrongly. It then comes back with the right costs.
    """
    controller = tuned.controller
    asked = {"link_delay": 0, "state_feedback": False} | tuned.request
    others = {key: value for key, value in asked.items() if key != "own_gains"}
    request = request_of(
        tuned.plants, asked.get("own_gains"), others | {"start": None, "time_limit": None}
    )
    laws = request.laws_of(controller)
    _require(request.shares_as_asked(laws), "sites that should share a law do not")
    _require(
        request.keeps_to_extent(laws)
        and laws[0].order in (request.order, request.order * request.link_delay)
        and min(controller.link_delays.values(), default=math.inf) >= request.link_delay
        and controller.state_feedback == request.state_feedback
        and {"communication_extent", "order"} <= {k for k, v in asked.items() if v is not None},
        "the controller does not keep to the request",
    )
    try:
        reports = [verify(plant, controller, links=tuned.links) for plant in tuned.plants]
        costs = tuple(report.h2_norm for report in reports)
    except (NumericalError, TooLargeError) as error:
        warn(f"the costs in this file could not be checked: {error}")
        return tuned
    if not np.allclose(costs, tuned.costs, rtol=_SAME_NUMBER, atol=0):
        is_known = any(_was_misjudged(request, report) for report in reports)
        _require(is_known, "a cost is not that of the controller")
        warn(f"this file gives the cost {tuned.cost:.6g}, but it is {max(costs):.6g}; tune again")
        value = tuned.value if "objective" in tuned.request else max(costs)
        return attrs.evolve(tuned, costs=costs, value=value)
    _check_goals(request.specification, reports, tuned.value)
    bound = tuned.centralized_cost
    _require(
        not (bound < 0 or bound > (1 + _SAME_NUMBER) * tuned.cost),
        "the centralized cost is no lower bound",
    )
    return tuned


def _was_misjudged(request: TuningRequest, report: Verification) -> bool:
    """Return whether the loop is of a kind that the releases up to format version 3 got wrong.

    These are the loops that are only just unstable, and those with D22 on a machine under links.
    """
    if 1 <= report.spectral_radius < _JUST_UNSTABLE and not report.marginal:
        return True
    has_d22 = any(plant.D22.offsets for plant in request.plants)
    return has_d22 and bool(request.provenance.machines) and request.links != Links()


def _check_goals(specification: Specification, reports: list[Verification], value: float) -> None:
    if specification.are_ready_made:
        measures = specification.verified(reports)
        same = math.isclose(measures[0], value, rel_tol=_SAME_SYSTEM, abs_tol=_NO_COST)
        _require(same, "the value is not that of the controller")
        _require(specification.are_met_by(measures / (1 + _SAME_SYSTEM)), "a constraint is not met")


def _loop_values(plant: LTSIPlant, controller: LocalSystem) -> Array:
    """Return the closed loop at one z and a few theta."""
    stacks = ClosedLoop(plant, controller).at(generic_frequencies(plant.dimension))
    return np.concatenate([C @ resolvent(_GENERIC_Z, A, B) + D for A, B, C, D in stacks])


def _agree(first: Array, second: Array, size: float) -> bool:
    limit = _SAME_SYSTEM * size + _NO_COST
    return first.shape == second.shape and bool(np.abs(first - second).max() <= limit)


def _require(condition: object, failure: str) -> None:
    if not condition:
        raise ValueError(failure)
