"""From a request to the law that meets it, or to the error that says why there is none."""

import logging
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import format_arguments, progress_bar
from lsi._base.resources import one_thread
from lsi.controllers.links import Links
from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.goals.specification import Specification
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import counted
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.continuation import for_goals
from lsi.tuning.search.problem import Candidate, Clock, OutOfTime, Problem

_BOUND_TOLERANCE = 1e-7  # that of the verified cost, with which the bound is compared
_BOUND_TIME_SHARE = 1 / 4  # if that is too short, the bound gets what the search leaves
_BOUND_SLACK = 1e-5  # a cost further below the bound contradicts it


class Solution(NamedTuple):
    """The result of a search.

    The `laws` read what the plants measure. A start that should improve `is_stuck`.
    """

    laws: PerSite[LocalSystem]
    costs: tuple[float, ...]
    value: float
    bound: float
    timed_out: bool
    is_stuck: bool
    x: Array


def run_search(
    request: TuningRequest, progress: bool | None, *, with_bound: bool = True
) -> Solution:
    """Search for the controller of least H2 cost, then for any other goals, and check it."""
    clock = Clock.of(request.time_limit)
    goals = request.specification
    request.require_tunable()
    with (
        one_thread(unless=request.is_large),
        progress_bar(request.structures, progress, "tune") as advance,
    ):
        problem, search = request.prepare(clock, advance)
        with clock.share(_BOUND_TIME_SHARE):
            bounds = [
                _bound(request, problem, i) if with_bound else np.nan for i in range(request.count)
            ]
        is_late = clock.timed_out
        clock.timed_out = False
        with clock.share(1 / 2 if goals else 1):
            stages, is_stuck = search(bounds)
        if not stages:
            raise _not_found(request, problem)
        best = stages[-1].best
        if goals:
            best = _require_acceptable(for_goals(problem, goals, stages, advance), request, problem)
        for i in np.flatnonzero(np.isnan(bounds) & is_late).tolist():
            bounds[i] = _bound(request, problem, i)
    if (np.array(best.costs) < (1 - _BOUND_SLACK) * np.array(bounds)).any():
        raise NumericalError(
            f"the tuned cost {best.cost:.8g} is below the centralized cost, so one of the two is "
            "wrong; the plant is too ill-conditioned"
        )
    laws = problem.laws_of(stages[-1].structure, best)
    value = float(best.measures[0])
    return Solution(
        laws,
        best.costs,
        value,
        float(np.max(bounds)),
        clock.timed_out,
        is_stuck and not goals,
        best.x,
    )


def _require_acceptable(
    best: Candidate | None, request: TuningRequest, problem: Problem
) -> Candidate:
    """Return the best controller for the goals, if it will do."""
    goals = request.specification
    asked = format_arguments(attrs.evolve(request, specification=Specification()).arguments())
    if best is None:
        raise NumericalError(f"the goals could not be measured on any stable loop for {asked}")
    if not goals.are_met_by(best.measures):
        way = (
            "a longer time_limit"
            if problem.clock.timed_out
            else "a larger communication_extent or order"
        )
        verdict = f"the search for {asked}, which is local, found no controller that meets"
        raise goals.unmet(best.measures, verdict, f"try {way}")
    if np.isinf(best.measures[0]):
        subject = f"on each loop that was found, {goals.objective}"
        drifts = next(filter(None, problem.drifts), None)
        raise drifts.divergence(subject) if drifts else ValueError(f"{subject} is not finite")
    return best


def _bound(request: TuningRequest, problem: Problem, index: int) -> float:
    """Return the centralized cost of one plant, or NaN if it cannot be computed."""
    try:
        return problem.bound(index, request.state_feedback, _BOUND_TOLERANCE)
    except (NumericalError, TooLargeError, OutOfTime) as error:
        logging.getLogger("lsi").info("tune: there is no centralized cost: %r", error)
        return np.nan
    except InfeasibleError as error:
        if request.count > 1:
            error.args = (f"for plant[{index}], {error}",)
        raise


def _not_found(request: TuningRequest, problem: Problem) -> InfeasibleError:
    """Return the error that says where the search looked, and what else may help."""
    asked = format_arguments(request.arguments())
    if problem.diverged:
        return problem.diverged.divergence(
            f"the search for {asked} found marginal loops, but the cost of each"
        )
    searched = "from start, whose zero entries stay zero"
    ways = ["a larger communication_extent or order", "another start, or none"]
    if request.start is None:
        searched = f"from {counted(problem.starts, 'start')}{request.searched_structures}"
        ways[1] = "a stabilizing law as start"
    if request.parameters:
        asked = "this structure"
        searched = "from start and its multiples"
        ways = ["another start"]
        if np.isfinite(request.parameters.bounds).any():
            ways.append("wider bounds")
    else:
        ways += request.other_ways
    if problem.clock.timed_out:
        searched += f", until time_limit={request.time_limit:g}"
        ways.insert(0, "a longer time_limit")
    if request.link_delay:
        ways.append("a shorter link_delay")
    if request.links != Links():
        ways.append("better links")
    if request.count > 1:
        ways.append("plants that differ less")
    return InfeasibleError(
        f"no stabilizing controller was found for {asked}. The search went {searched}; it is "
        f"local, so one may still exist. Try {', or '.join(ways)}"
    )
