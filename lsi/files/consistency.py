"""Whether the parts of a file tell one story. Each check raises `ValueError` if not.

The tolerances are far wider than those that the parts met when they were made, so that a file which
another processor wrote still opens.
"""

import math

import numpy as np

from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import as_offset, embed, locate
from lsi.algebra.symmetry import generic_frequencies
from lsi.algebra.taps import taps_of
from lsi.analysis.loop import ClosedLoop, plant_seen_by
from lsi.analysis.verification import verify
from lsi.arguments import Array
from lsi.controllers.controller import Controller, origin_of
from lsi.controllers.reduction import Origin
from lsi.parameterizations.base import Parameterization
from lsi.parameterizations.input_output import IOParameterization
from lsi.parameterizations.nrf import NetworkResponses
from lsi.parameterizations.state_feedback import StateFeedbackParameterization
from lsi.parameterizations.system_level import SLParameterization
from lsi.synthesis.checks import check_constraints
from lsi.synthesis.design import Design
from lsi.synthesis.request import Request
from lsi.tuning.request import Request as TuningRequest
from lsi.tuning.tuned import Tuned

_SAME_NUMBER = 1e-5  # a cost or a residual that is computed again
_SAME_SYSTEM = 1e-2  # two realizations, whose costs agree to about the square of this
_NO_COST = 1e-9  # what rounding leaves of a cost of zero
_POINT = 1.5 * np.exp(1j)  # a value of z that is outside the unit circle, and no special one
_MOST_ENTRIES = 10**7  # more than a search takes: the zeros of its start did not count
_KNOWN: dict[str, type[Parameterization]] = {
    "SL": SLParameterization,
    "IO": IOParameterization,
    "StateFeedback": StateFeedbackParameterization,
}


def check_origin(controller: Controller, origin: Origin) -> None:
    """The filter must give the controller, and must not use a link before its delay."""
    plant_seen_by(origin.plant, controller)
    fits = np.array_equal(np.subtract(origin.filter.shape, origin.fed_back), controller.shape)
    _require(fits and origin.fed_back >= 0, "memory does not fit the filter and the controller")
    thetas = generic_frequencies(origin.plant.dimension)
    own, rebuilt = (_values(system, thetas) for system in (controller, origin.system()))
    _require(_agree(own, rebuilt, np.abs(own).max()), "the filter does not give the controller")
    dimension = origin.plant.dimension
    A, B, C, D = (taps_of(block, dimension) for block in origin.filter.blocks.values())
    for offset, delay in origin.link_delays.items():
        link = np.array([as_offset(offset, "a link")])
        _require(type(delay) is int, f"the link delay at {offset} is {delay!r}")
        _require(link.shape[1] == dimension and link.any(), f"{offset} is no link")
        state, first = (
            G.matrices[locate(embed(G.offsets, dimension), link) == 0].sum(0) for G in (B, D)
        )
        samples = [first]
        while len(samples) < min(delay, origin.filter.order) + 2:
            samples.append(C.matrices.sum(axis=0) @ state)
            state = A.matrices.sum(axis=0) @ state
        sizes = np.abs(samples).max(axis=1)
        # A value of v is ready one step before the time that it is named for.
        early = (
            np.arange(len(sizes))[:, None] + (np.arange(sizes.shape[1]) < origin.fed_back) < delay
        )
        _require(
            sizes[early].max(initial=0.0)
            <= _SAME_SYSTEM * sizes.max() + _SAME_NUMBER * np.abs(D.matrices).max(initial=0.0),
            f"the controller needs offset {offset} before its link delay",
        )


def check_design(design: Design) -> None:
    """The cost, the maps, the request and the controller must belong together."""
    plant, responses, performance = design.plant, design.responses, design.performance
    controller, dimension = design.controller, design.plant.dimension
    _require(origin_of(controller) is not None, "the controller's filter is missing")
    same = math.isclose(performance.h2_norm(), design.cost, rel_tol=_SAME_NUMBER, abs_tol=_NO_COST)
    _require(same, "the cost is not the norm of the performance map")
    thetas = generic_frequencies(dimension)
    ((A, B, C, D),) = ClosedLoop(plant_seen_by(plant, controller), controller).at(thetas)
    loop = C @ np.linalg.solve(_POINT * np.eye(A.shape[1]) - A, B) + D
    size = np.abs(promised := performance(_POINT, _points(thetas))).max() + design.cost
    _require(
        _agree(loop, promised, size + _NO_COST), "the controller does not give the performance map"
    )

    request = Request.of(list(responses), dimension, **design.request)
    for name, G in responses.items():
        check_constraints(name, G, request, dimension)
    if isinstance(responses, NetworkResponses):
        _require({"Y", "X"} <= set(responses), "network is set without the maps Y and X")
    if kind := _KNOWN.get(design.parameterization):
        method = kind(plant)
        # A user's own class may have the same name, and other maps.
        if set(method.maps()) == {*responses, *responses.latent}:
            _require(method.residual(responses) <= _SAME_NUMBER, "the maps miss their equations")


def check_tuned(tuned: Tuned) -> None:
    """The controller must keep to the request, and have the costs."""
    controller = tuned.controller
    asked = {"link_delay": 0, "state_feedback": False} | tuned.request
    request = TuningRequest.of(
        tuned.plants, **asked, start=None, time_limit=None, most_entries=_MOST_ENTRIES
    )
    _require(
        locate(controller.gain(request.dimension).offsets, request.offsets).min(initial=0) >= 0
        and controller.order in (request.order, request.order * request.link_delay)
        and min(controller.link_delays.values(), default=math.inf) >= request.link_delay
        and controller.state_feedback == request.state_feedback
        and {"communication_extent", "order"} <= {k for k, v in asked.items() if v is not None},
        "the controller does not keep to the request",
    )
    for plant, cost in zip(tuned.plants, tuned.costs, strict=True):
        same = math.isclose(verify(plant, controller).h2_norm, cost, rel_tol=_SAME_NUMBER)
        _require(same, "a cost is not that of the controller")
    bound = tuned.centralized_cost
    _require(
        not (bound < 0 or bound > (1 + _SAME_NUMBER) * tuned.cost),
        "the centralized cost is no lower bound",
    )


def _values(system: LocalSystem, thetas: Array) -> Array:
    return system(np.full(len(thetas), _POINT), _points(thetas) if system.dimension else None)


def _points(thetas: Array) -> Array:
    return thetas if thetas.shape[1] > 1 else thetas[:, 0]


def _agree(first: Array, second: Array, size: float) -> bool:
    return first.shape == second.shape and bool(np.abs(first - second).max() <= _SAME_SYSTEM * size)


def _require(condition: object, failure: str) -> None:
    if not condition:
        raise ValueError(failure)
