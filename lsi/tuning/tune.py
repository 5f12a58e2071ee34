"""`tune`, and the result that it returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.reporting import format_arguments, warn
from lsi.analysis.gradients.parameters import Parameters, StructureFailed
from lsi.analysis.plant.lqg import relative_gap
from lsi.analysis.result import Result
from lsi.controllers.controller import Controller
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.goals.goal import Constraint, Goal
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant
from lsi.tuning.reading import request_of, structured_request
from lsi.tuning.search.solution import run_search
from lsi.tuning.start import as_start


@attrs.frozen(eq=False, repr=False)
class Tuned(Result):
    """A verified controller of bounded communication. Get one from `tune`.

    Attributes
    ----------
    plants : tuple of LTSIPlant, or of Machine
    controller : Controller, or for machines a MachineController
    costs : tuple of float
        The H2 norm per site on each plant, as `verify` finds it.
    centralized_cost : float
        The largest among the plants, which no controller beats that reads what a tuned one may.
        NaN if no optimum exists, if `time_limit` left no time for it, or if a machine is too large.
    timed_out : bool
        Whether `time_limit` ended the search.
    value : float
        The objective, as `verify` measures it, on the worst plant; by default, the cost.
    """

    plants: tuple[Any, ...]
    _request: dict[str, Any]
    controller: Any
    costs: tuple[float, ...]
    centralized_cost: float
    timed_out: bool
    value: float
    _parameters: dict[str, float] = attrs.field(factory=dict)

    @property
    def parameters(self) -> dict[str, float]:
        """The best values for a `structure`; empty without one."""
        return dict(self._parameters)

    @property
    def cost(self) -> float:
        """The H2 norm per site from w to zeta; the worst among the plants."""
        return max(self.costs)

    @property
    def gap(self) -> float:
        """``cost / centralized_cost - 1``: the most that any other controller could gain."""
        return relative_gap(self.cost, self.centralized_cost)

    @property
    def plant(self) -> Any:
        """The plant or machine, or among several, the one with the worst cost."""
        return self.plants[int(np.argmax(self.costs))]

    def _title(self) -> str:
        return f"Tuned controller for {format_arguments(self._request)}"

    def _summary(self) -> dict[str, str]:
        rows = {"value": f"{self.value:.6g}"} if "objective" in self._request else {}
        rows["cost"] = f"{self.cost:.6g}"
        if len(self.plants) > 1:
            kind = "plants" if isinstance(self.plant, LTSIPlant) else "machines"
            rows["cost"] += f", the worst of {len(self.plants)} {kind}"
        if np.isfinite(self.gap):
            rows["gap"] = f"{self.gap:z.2%} above the centralized {self.centralized_cost:.6g}"
        if self._parameters:
            rows["parameters"] = format_arguments(
                {k: f"{v:.6g}" for k, v in self._parameters.items()}
            )
        rows["controller"] = self._controller_row()
        return rows | ({"search": "ended at the time limit"} if self.timed_out else {})


def tune(
    plant: LTSIPlant | Machine | Sequence[LTSIPlant] | Sequence[Machine],
    *,
    communication_extent: Any = None,
    order: int | None = None,
    own_gains: int | str | None = None,
    link_delay: int = 0,
    state_feedback: bool | None = None,
    start: Controller | MachineController | Result | Mapping[str, float] | None = None,
    structure: Callable[..., Controller | MachineController] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    objective: Goal | None = None,
    constraints: Sequence[Constraint] | Constraint | None = None,
    links: Links | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Tune a controller of small H2 cost whose sites talk no further than `communication_extent`.

    It asks nothing special of the plant, and accepts drifts. The problem is not convex, so the
    result is a local optimum; ``gap`` bounds what any other controller could gain. The search is
    deterministic, and its result has passed `verify`. On the infinite lattice of a platoon, that
    imposes string stability.

    Parameters
    ----------
    plant : LTSIPlant or Machine, or a sequence of either
        Several plants with the same signals and dt get one controller, for their worst cost. So do
        several machines on the same sites, such as one with each of several faults.
    communication_extent : int or collection of offsets
        The sites whose y and controller state a site may read: within a radius, or at these
        offsets. It always reads its own.
    order : int, optional
        The states per site; 0 is a static law. By default the plant's, or that of `start`. The
        integrators of `LTSIPlant.with_integral_action` come on top.
    own_gains : int or "all", optional
        On a machine: the sites within so many hops of an end, a hole or a dead site get taps of
        their own, and the others share one law. By default, all have their own. No site reads a
        dead measurement, or commands a dead input.
    link_delay : int
        The steps after which a neighbour's value is first used. With 1, C and D are on-site. Each
        further step adds `order` states, in which the values wait.
    state_feedback : bool, optional
        Whether the controller reads x in place of y. By default not, or as `start` does.
    start : Controller, MachineController, Design or Tuned, optional
        Polish this controller, which need not be stable. Entries that are zero on all its sites
        stay zero. A larger `communication_extent` or `order` adds free taps and states to it.
    structure : callable, optional
        Your own function from named numbers to a controller, in place of `communication_extent`
        and `order`. `start` is then a mapping with their first values, and the result has their
        best as ``parameters``. On a machine all sites run that law, unless it returns a
        `MachineController`. Its exceptions come through, with the values that caused them.
    bounds : mapping, optional
        For some of these parameters, (low, high); None leaves a side open.
    objective : Goal, optional
        In place of the cost: `H2`, `Hinf`, `L1`, `DiskMargin`, `SpectralRadius`, a weighted sum of
        them, or your own `Goal` that is built from norms. With several
        plants, the worst value counts.
    constraints : sequence, optional
        Such goals with bounds, as in ``lsi.DiskMargin() >= 0.8``. They hold on every plant.
    links : Links, optional
        The cost is that under these links, and the result remembers them. Goals must then be
        built from H2 norms.
    time_limit : float, optional
        The seconds after which the search ends with its best controller so far. The centralized
        cost counts towards them, and is NaN if they do not suffice. A verification that has begun
        is completed.
    progress : bool, optional
        Whether to show a progress bar. By default, in a terminal after the first second.

    Raises
    ------
    InfeasibleError
        If the plant cannot be stabilized or its cost diverges, or if the search finds no stable
        controller within the constraints. The last is no proof that there is none.

    Warns
    -----
    UserWarning
        If `start` could not be improved at all, though it is not stationary; if the result forgets
        the links, limits or machine of `start`; if a `structure` did not reach a local optimum; or
        if the law that a machine's sites share is not string stable.

    Examples
    --------
    >>> tuned = lsi.tune(lsi.plants.Wave(), communication_extent=1, order=1)
    >>> round(tuned.cost, 3), round(tuned.gap, 3), tuned.verify().stable
    (2.569, 0.002, True)
    """
    plants = list(plant) if isinstance(plant, Iterator) else plant
    arguments = {
        "communication_extent": communication_extent,
        "order": order,
        "link_delay": link_delay,
        "state_feedback": state_feedback,
        "start": as_start(start, plants, links),
        "time_limit": time_limit,
        "objective": objective,
        "constraints": constraints,
        "links": links,
    }
    try:
        if structure is not None:
            parameters = Parameters.of(structure, start, bounds)
            request = structured_request(plants, own_gains, parameters, arguments)
        elif bounds is not None or isinstance(start, Mapping):
            raise TypeError("bounds, and a start that names numbers, need a structure")
        else:
            request = request_of(plants, own_gains, arguments)
        laws, costs, value, bound, timed_out, is_stuck, x = run_search(request, progress)
    except StructureFailed as failure:
        raise failure.error from failure.error.__cause__
    if is_stuck and request.parameters:
        warn(
            "the parameters have not reached a local optimum: the cost still falls nearby. Go on "
            "from them as start, bound them, or choose ones that enter the gains linearly"
        )
    elif is_stuck:
        warn(
            "start comes back as it was, though it is not stationary: no step from it gave a "
            "cheaper loop that could be verified. Try another start, or none"
        )
    request.warn_of(laws)
    values = request.parameters.named(x) if request.parameters else {}
    controller = request.controller_of(laws)
    return Tuned(
        request.subjects, request.arguments(), controller, costs, bound, timed_out, value, values
    )
