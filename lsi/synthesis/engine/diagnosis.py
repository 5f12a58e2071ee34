"""Say why a request is infeasible, and what would work."""

import bisect
import contextlib
from collections.abc import Callable

import attrs

from lsi.analysis.plant.drift import DIVERGENCE_REMEDY, Drifts
from lsi.analysis.plant.hidden_modes import NOT_DEADBEAT, find_hidden_mode
from lsi.analysis.plant.lqg import lower_bound
from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.plants.plant import LTSIPlant, measuring_state
from lsi.spatial.offsets import distance
from lsi.synthesis.engine.problem import LiftedProblem
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.stochastic import UnsolvableError
from lsi.synthesis.recursions.windows import feasible_stages

_SEARCH_MEMORY = 5e8  # bytes; it also keeps the search for advice to seconds
_EARLY_RADII = 3  # times the plant's reach, that are tried before hidden modes are sought
_ROUGH_RTOL = 1e-4  # of a cost of which only finiteness matters
_NOT_FOUND = "no closed loop of finite extent was found"
_TUNE = "use lsi.tune, which bounds only how far sites talk and needs no such loop"


@attrs.frozen(eq=False)
class Diagnosis:
    """Questions about feasibility. `lift` states a request for the engine.

    With `latent` maps, the engine's refusal may be due to them alone. Unless their reach is proved
    to suffice, `lift_wider` states the request with more room for them.
    """

    plant: LTSIPlant
    state_feedback: bool
    latent: bool
    lift: Callable[[SynthesisRequest], LiftedProblem]
    lift_wider: Callable[[SynthesisRequest], LiftedProblem] | None

    @property
    def _reach(self) -> int:
        return max(block.extent for block in (self.plant.A, self.plant.B2, self.plant.C2))

    @property
    def _bound(self) -> int:
        """How far searches go: beyond the extent of a deadbeat loop, where there is one."""
        return (2 * self.plant.nstates + 2) * self._reach

    def minimal_extent(self, up_to: int | None, max_memory: float) -> int:
        """Return the smallest feasible radius, or raise `InfeasibleError` if none is found."""
        drifts = Drifts.of(self._seen)
        mode = drifts.obstacle
        if mode:
            raise mode.error("no extent is feasible", mode.remedy)
        if drifts:
            raise drifts.modes[0].error(
                f"{_NOT_FOUND}, and no extent is feasible for a plant that drifts",
                self._advice_on(drifts),
            )
        last = self._bound if up_to is None else up_to
        # Large radii take far longer than the search for a mode that rules out all of them.
        early = min(last, _EARLY_RADII * self._reach)
        found, searched = self._search(range(early + 1), max_memory)
        if found:
            return searched
        mode = find_hidden_mode(self._seen, radius=1)
        if mode:
            verdict = f"{_NOT_FOUND}, and no extent is feasible"
            if self.latent:
                verdict = f"{_NOT_FOUND}; the named maps may be finite, but the state maps, which "
                verdict += "this parameterization needs too, are not"
            raise mode.error(verdict, _TUNE)
        if searched == early:
            found, searched = self._search(range(early + 1, last + 1), max_memory)
        if found:
            return searched
        condition = " with finite state maps" if self.latent else ""
        raise InfeasibleError(
            f"{_NOT_FOUND}: no extent up to {searched} is feasible"
            f"{condition}; the search is bounded and stopped there, "
            f"so minimal_extent(up_to=...) may find one; {_TUNE}"
        )

    def _advice_on(self, drifts: Drifts) -> str:
        try:
            with contextlib.suppress(NumericalError):
                lower_bound(self.plant, drifts, self.state_feedback, _ROUGH_RTOL)
        except InfeasibleError:
            return f"its cost diverges too, so {DIVERGENCE_REMEDY}; then {_TUNE}"
        return _TUNE

    def explain(self, request: SynthesisRequest) -> InfeasibleError:
        """Return the error for the infeasible `request`."""
        if request.is_timed and (solved := self._attempt(request)):
            lasting = attrs.evolve(request, horizon=None)
            if not _keeps_to(*solved, lasting):
                return _explain_speed(*solved, lasting)
            return self._explain_horizon(request, _shortest_horizon(*solved, request))
        self._require_room_for_latent_maps(request)
        try:
            smallest = self.minimal_extent(None, min(request.max_memory, _SEARCH_MEMORY))
        except InfeasibleError as error:
            error.args = (f"cannot meet {request}; {error}",)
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

    def _explain_horizon(self, request: SynthesisRequest, shortest: int | None) -> InfeasibleError:
        """Return the error for a horizon that is too short, with the `shortest` that works."""
        if request.horizon is None or (shortest is not None and shortest <= request.horizon):
            raise NumericalError(f"{request} came out both feasible and infeasible")
        lasting = attrs.evolve(request, horizon=None)
        if shortest is not None:
            return InfeasibleError(
                f"horizon={request.horizon} is too short for {lasting}; "
                f"the shortest feasible horizon is {shortest}",
                minimal_horizon=shortest,
            )
        memory = min(request.max_memory, _SEARCH_MEMORY)
        found, radius = self._search(range(self._bound + 1), memory, fir=True)
        if found:
            return InfeasibleError(
                f"no FIR loop of any horizon has {lasting}; the "
                f"smallest extent with an FIR loop, at unlimited speed, is {radius}",
                minimal_extent=radius,
            )
        verdict = "the plant has no FIR loop of any horizon, so drop horizon="
        hidden = find_hidden_mode(self._seen, radius=NOT_DEADBEAT)
        if hidden:
            return hidden.error(verdict)
        return InfeasibleError(
            f"{verdict} (the search is bounded: it tried extents up to {radius})"
        )

    def _attempt(self, request: SynthesisRequest) -> tuple[LiftedProblem, SolutionSet] | None:
        problem = self.lift(request)
        try:
            return problem, problem.solutions()
        except UnsolvableError:
            self._require_room_for_latent_maps(request)
            return None

    def _require_room_for_latent_maps(self, request: SynthesisRequest) -> None:
        """Raise `ValueError` if the `request` is infeasible only for lack of that room."""
        if self.lift_wider is None:
            return
        try:
            self.lift_wider(request).solutions()
        except (UnsolvableError, TooLargeError, NumericalError):
            return
        raise ValueError(
            f"latent_reach() is too small: {request} is feasible once the latent maps may reach "
            "further; return a larger number"
        ) from None

    def _search(self, radii: range, max_memory: float, *, fir: bool = False) -> tuple[bool, int]:
        """Return whether one of the `radii` is feasible, and the first that is.

        If none is, return the last one that was tried.
        """
        for radius in radii:
            request = SynthesisRequest(extent=radius, max_memory=max_memory)
            try:
                solved = self._attempt(request)
                if solved and (not fir or _shortest_horizon(*solved, request) is not None):
                    return True, radius
            except (TooLargeError, NumericalError):
                if radius == 0:
                    raise
                return False, radius - 1
        return False, radii.stop - 1

    @property
    def _seen(self) -> LTSIPlant:
        return measuring_state(self.plant) if self.state_feedback else self.plant


def _keeps_to(problem: LiftedProblem, solutions: SolutionSet, request: SynthesisRequest) -> bool:
    """Return whether one of the `solutions` keeps to the horizon and speed of `request`."""
    try:
        feasible_stages(solutions, problem.windows(request))
    except UnsolvableError:
        return False
    return True


def _shortest_horizon(
    problem: LiftedProblem, solutions: SolutionSet, request: SynthesisRequest
) -> int | None:
    """Return the shortest feasible horizon, or None if there is no FIR solution."""

    def works(horizon: int) -> bool:
        return _keeps_to(problem, solutions, attrs.evolve(request, horizon=horizon))

    # A state that can be brought to rest at all can be within as many steps as it has entries.
    opened = int(problem.windows(attrs.evolve(request, horizon=None)).starts.max())
    horizons = range(solutions.order + opened + 3)
    return bisect.bisect(horizons, False, key=works) if works(horizons[-1]) else None


def _explain_speed(
    problem: LiftedProblem, solutions: SolutionSet, request: SynthesisRequest
) -> InfeasibleError:
    """Return the error for a speed that is too low, with the lowest whole one that works."""
    assert request.speed is not None
    farthest = max(int(distance(taps.offsets).max()) for taps in problem.layout.maps.values())
    speeds = range(int(request.speed) + 1, farthest + 1)
    lowest = next(
        (v for v in speeds if _keeps_to(problem, solutions, attrs.evolve(request, speed=v))), None
    )
    way_out = f"speed={lowest} is the lowest whole speed that works"
    if lowest is None:
        way_out = "so is every speed, since it needs a neighbour's value without any delay"
    unlimited = attrs.evolve(request, speed=None)
    return InfeasibleError(
        f"speed={request.speed:g} is too slow for {unlimited}; {way_out}; a larger extent may help"
    )
