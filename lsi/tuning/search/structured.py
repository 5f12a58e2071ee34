"""The search over the parameters of a user's structure.

Bounds are kept by an active-set method: a descent that takes a parameter past its bound leaves it
there, and the next one frees it again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.minimax import expected_fall
from lsi.analysis.gradients.cost import Evaluation
from lsi.analysis.gradients.parameters import Composed, Parameters
from lsi.analysis.gradients.structure import Structure
from lsi.controllers.controller import Controller
from lsi.controllers.law import ControllerLike, open_controller
from lsi.controllers.machine import MachineController
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import LocalSystem, gain_of
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import Taps
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.continuation import Stage, polish_start
from lsi.tuning.search.multistart import Multistart
from lsi.tuning.search.problem import Candidate, Problem

_BOUND_ROUNDS = 4  # of freeing the parameters at their bounds, and of holding them
_LEAST_GAIN = 1e-6  # of the cost, for a round to be worth another
_TEST_SHARES = (-0.1, -0.01, 0.01, 0.1)  # of a parameter, by which the test for an optimum moves it
_STATIONARY_FALL = 1e-3  # that is expected of the logarithm of the squared cost


def compose_structure(
    request: TuningRequest,
    problem: Problem,
    site: Structure,
    inner: Structure,
    nearest: Callable[[PerSite[Taps]], Array],
) -> Composed:
    """Compose a user's parameters with the structure of the search.

    `site` is the structure of one law, and `nearest` leads from all laws to the `inner` x.
    """
    parameters = request.parameters
    assert parameters is not None
    first = parameters.controller(parameters.start, read_structure)

    def gain(law: LocalSystem) -> Taps:
        taps = gain_of(law, request.dimension)
        is_outside = (lattice.locate(taps.offsets, site.offsets) < 0).any()
        if is_outside or site.padded(taps)[~site.free].any():
            raise ValueError(
                "structure has changed its shape: it now uses a tap that is zero all around the "
                "start; start where that tap is in use"
            )
        return problem.units.gain(taps)

    return Composed.of(
        inner, parameters, lambda K: nearest(laws_of_structure(request, first, K).map(gain))
    )


def within_bounds(problem: Problem, structure: Composed, x: Array) -> tuple[list[Stage], bool]:
    """Return the one stage from x, if a loop is stable, and whether it missed a local optimum."""
    search = Multistart.of(problem, structure)
    stages, _ = polish_start(search, x, list)
    best = stages[0].best if stages else None
    best, has_settled = _settle(search, structure.parameters, best)
    if not has_settled and not problem.clock.is_up():
        best = search.cheapest(structure.parameters.rescaled_starts(), best)
        best, has_settled = _settle(search, structure.parameters, best)
    stages = [Stage(structure, best)] if best else []
    return stages, not has_settled and not problem.clock.timed_out


def _settle(
    search: Multistart, parameters: Parameters, best: Candidate | None
) -> tuple[Candidate | None, bool]:
    """Descend on from `best`, and say whether that has ended at a local optimum."""
    if best is None:
        return None, False
    is_up = search.problem.clock.is_up
    for _ in range(_BOUND_ROUNDS):
        before = best
        if np.isfinite(parameters.bounds).any():
            for freed in (False, True):
                x = np.clip(best.x, *parameters.bounds)
                if not is_up():
                    best = search.cheapest([x if freed else parameters.held(x)], best) or best
            if best.cost < (1 - _LEAST_GAIN) * before.cost:
                continue
        if is_up() or (cheaper := _cheaper_neighbour(search, parameters, best.x)) is None:
            return best, True
        best = search.cheapest([cheaper], best) or best
    return best, _cheaper_neighbour(search, parameters, best.x) is None


def _cheaper_neighbour(search: Multistart, parameters: Parameters, x: Array) -> Array | None:
    """Return a nearby x that costs clearly less, if there is one.

    The parameters are the user's, and may be scaled so badly that a descent stalls on a slope. So
    the test moves each of them in turn, unless that would take long.
    """
    x = np.clip(x, *parameters.bounds)
    here = search.cost(parameters.held(x))
    if not here:
        return None
    if search.problem.effort < 1:
        return x if expected_fall(here) > _STATIONARY_FALL else None
    moves = np.diag(np.where(x != 0, np.abs(x), parameters.sizes))
    nearby = [
        np.clip(x + share * move, *parameters.bounds) for share in _TEST_SHARES for move in moves
    ]
    best = min(filter(None, map(search.cost, nearby)), key=_squared_cost, default=here)
    return best.x if _squared_cost(best) < (1 - _STATIONARY_FALL) * _squared_cost(here) else None


def _squared_cost(point: Evaluation) -> float:
    return float(point.squares.max())


def read_structure(value: Any) -> Controller | MachineController:
    """Return the controller that a user's structure has returned."""
    if not isinstance(value, ControllerLike) or open_controller(value).limits:
        raise TypeError(f"structure must return a Controller, not {type(value).__name__}")
    return open_controller(value).linear


def laws_of_structure(request: TuningRequest, first: Any, value: Any) -> PerSite[LocalSystem]:
    """Return the laws of `value` as the plant meets them, if it has the shape of the `first`."""
    shapes = [(type(K), K.shape, K.order, K.state_feedback) for K in (first, read_structure(value))]
    if shapes[0] != shapes[1]:
        raise ValueError(f"structure has changed its shape, from {first} to {value}")
    return request.laws_of(value, "structure")
