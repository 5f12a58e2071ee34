"""Say why a request is infeasible, and what would work."""

import bisect
from collections.abc import Callable

import attrs

from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.parameterizations.engine import LiftedProblem
from lsi.parameterizations.request import Request
from lsi.plants.hidden_modes import find_hidden_mode
from lsi.plants.plant import LTSIPlant
from lsi.solvers.elimination import UnsolvableError
from lsi.solvers.family import Family
from lsi.solvers.horizon import feasible_stages

_SEARCH_MEMORY = 5e8


@attrs.frozen(eq=False)
class Diagnosis:
    """Questions about feasibility. `lift` states a request for the engine."""

    plant: LTSIPlant
    state_feedback: bool
    lift: Callable[[Request], LiftedProblem]

    @property
    def _bound(self) -> int:
        """How far searches go: beyond the extent of a deadbeat loop, where there is one."""
        reach = max(block.extent for block in (self.plant.A, self.plant.B2, self.plant.C2))
        return (2 * self.plant.nstates + 2) * reach

    def minimal_extent(self, up_to: int | None, max_memory: float) -> int:
        """The smallest feasible radius; raises `InfeasibleError` if the search finds none."""
        verdict = "no extent is feasible"
        self._refuse_hidden_mode(verdict, radius=1, real=True)
        last = self._bound if up_to is None else up_to
        found, searched = self._search(last, lambda r: Request(extent=r, max_memory=max_memory))
        if found:
            return searched
        self._refuse_hidden_mode(verdict, radius=1, real=False)
        raise InfeasibleError(
            f"no extent up to {searched} is feasible; the search is bounded and stopped there, and "
            "found no hidden mode that rules out larger ones; try minimal_extent(up_to=...)"
        )

    def explain(self, request: Request) -> InfeasibleError:
        """The error for the infeasible `request`."""
        lasting = attrs.evolve(request, horizon=None)
        if request.horizon is not None and (solved := self._attempt(lasting)):
            return self._explain_horizon(request, _shortest_horizon(*solved))
        if request.speed is not None and self._attempt(attrs.evolve(lasting, speed=None)):
            return self._explain_speed(lasting)
        try:
            smallest = self.minimal_extent(None, min(request.max_memory, _SEARCH_MEMORY))
        except InfeasibleError as error:
            error.args = (f"no stabilizing controller has {request}, and {error}",)
            return error
        if request.extent is None or (
            isinstance(request.extent, int) and smallest <= request.extent
        ):
            raise NumericalError(
                f"{request} came out infeasible, although extent={smallest} is feasible"
            )
        return InfeasibleError(
            f"no stabilizing controller has closed-loop extent {request.extent}; "
            f"the smallest feasible extent is {smallest}",
            minimal_extent=smallest,
        )

    def _explain_horizon(self, request: Request, shortest: int | None) -> InfeasibleError:
        assert request.horizon is not None
        lasting = attrs.evolve(request, horizon=None)
        if shortest is not None:
            if shortest <= request.horizon:
                raise NumericalError(f"{request} came out both feasible and infeasible")
            return InfeasibleError(
                f"horizon={request.horizon} is too short for {lasting}; "
                f"the shortest feasible horizon is {shortest}",
                minimal_horizon=shortest,
            )
        memory = min(request.max_memory, _SEARCH_MEMORY)
        found, radius = self._search(
            self._bound, lambda r: Request(extent=r, max_memory=memory), fir=True
        )
        if found:
            return InfeasibleError(
                f"no FIR loop of any horizon has {lasting}; the "
                f"smallest extent with an FIR loop, at unlimited speed, is {radius}",
                minimal_extent=radius,
            )
        verdict = "the plant has no FIR loop of any horizon, so drop horizon="
        hidden = find_hidden_mode(
            self.plant, radius=1e-6, real=False, sensors=not self.state_feedback
        )
        if hidden:
            return hidden.error(verdict)
        return InfeasibleError(
            f"{verdict} (the search is bounded: it tried extents up to {radius})"
        )

    def _explain_speed(self, request: Request) -> InfeasibleError:
        assert request.speed is not None
        slowest = int(request.speed) + 1
        found, more = self._search(self._bound, lambda k: attrs.evolve(request, speed=slowest + k))
        way_out = f"speed={slowest + more} is the lowest whole speed that works"
        if not found:
            way_out = f"so is every speed up to {slowest + more}, where the bounded search stopped"
        unlimited = attrs.evolve(request, speed=None)
        return InfeasibleError(f"speed={request.speed:g} is too slow for {unlimited}; {way_out}")

    def _attempt(self, request: Request) -> tuple[LiftedProblem, Family] | None:
        problem = self.lift(request)
        try:
            return problem, problem.family()
        except UnsolvableError:
            return None

    def _search(
        self, last: int, request: Callable[[int], Request], fir: bool = False
    ) -> tuple[bool, int]:
        """Whether a request from 0 to `last` is feasible, and the first such, or the last tried."""
        for k in range(last + 1):
            try:
                solved = self._attempt(request(k))
                if solved and (not fir or _shortest_horizon(*solved) is not None):
                    return True, k
            except (TooLargeError, NumericalError):
                if k == 0:
                    raise
                return False, k - 1
        return False, last

    def _refuse_hidden_mode(self, verdict: str, *, radius: float, real: bool) -> None:
        sensors = not self.state_feedback
        if hidden := find_hidden_mode(self.plant, radius=radius, real=real, sensors=sensors):
            raise hidden.error(verdict)


def _shortest_horizon(problem: LiftedProblem, family: Family) -> int | None:
    """The shortest feasible horizon, or None if there is no FIR solution."""

    def ends_by(horizon: int) -> bool:
        try:
            feasible_stages(family, problem.ends(horizon))
        except UnsolvableError:
            return False
        return True

    # A state that can be brought to rest at all can be within as many steps as it has entries.
    delay = max(int(taps.delays.max()) for taps in problem.layout.maps.values())
    horizons = range(family.order + delay + 2)
    return bisect.bisect(horizons, False, key=ends_by) if ends_by(horizons[-1]) else None
