"""Say which sites make a request on a machine infeasible, and what would work."""

import bisect
import contextlib
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import one_thread
from lsi.analysis.plant.machine_modes import without_quiet_modes
from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.plants.machine import Machine, faults_of, finite_plant, sites_of
from lsi.spatial.matrix_tf import MatrixTerms
from lsi.spatial.offsets import unique
from lsi.spatial.sequences import IMPULSE
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.machine.blocks import Block, split_into_blocks
from lsi.synthesis.machine.problem import MachineSynthesis
from lsi.synthesis.recursions.routes import confirmed_answer
from lsi.synthesis.recursions.stochastic import UnsolvableError
from lsi.synthesis.recursions.windows import feasible_stages

_SEARCH_MEMORY = 1e9  # bytes; it also keeps the search for advice to seconds
_MOST_SCANNED = 1000  # states, among which a hidden mode is sought
_LONGEST_HORIZON = 256  # that the search for advice tries
_FAR_COUPLING = 2  # hops; a plant that reaches further has mostly been sampled as a whole
_FAINT_SHARE = 1e-2  # of the largest entry of A, as the far ones of such a plant are
_TUNE = "use lsi.tune, which bounds only how far sites talk"

Lift = Callable[[SynthesisRequest], MachineSynthesis]


@attrs.frozen(eq=False)
class MachineDiagnosis:
    """Questions about feasibility, as for `Diagnosis`. `lift` states a request on the machine."""

    machine: Machine
    state_feedback: bool
    lift: Lift
    lift_wider: Lift | None

    def minimal_extent(self, up_to: int | None, max_memory: float) -> int:
        """Return the smallest feasible radius, or raise `InfeasibleError` if none is found."""
        self._require_no_hidden_mode()
        sites = sites_of(self.machine)
        pairs = 0
        radius = 0
        while up_to is None or radius <= up_to:
            before = pairs
            pairs = sites.hops_within(radius).nnz
            if (pairs == before and not sites.offsets_add) or radius > sum(sites.shape):
                raise InfeasibleError(f"no extent is feasible on {sites}; add edges, or {_TUNE}")
            try:
                if _is_feasible(self.lift(SynthesisRequest(extent=radius, max_memory=max_memory))):
                    return radius
            except (TooLargeError, NumericalError) as error:
                if not radius:
                    raise
                raise InfeasibleError(
                    f"no extent up to {radius - 1} is feasible, and the search stopped there, "
                    f"since {error}"
                ) from None
            radius += 1
        raise InfeasibleError(
            f"no extent up to {up_to} is feasible; give a larger up_to, or {_TUNE}"
        )

    def _require_no_hidden_mode(self) -> None:
        """Raise if the machine has a mode that no loop can make stable, or that drifts."""
        faults = faults_of([self.machine], self.state_feedback)
        plant = finite_plant(self.machine, self.state_feedback, faults.unfed)
        if plant.nstates > _MOST_SCANNED:
            return
        A = plant.matrices["A"].toarray()
        if not np.array_equal(without_quiet_modes(plant)["A"], A):
            raise InfeasibleError(
                "the machine has a drift, which no loop makes stable, so no extent is feasible; "
                f"give that mode a leak or a sensor, or {_TUNE}"
            )

    def explain(self, problem: MachineSynthesis) -> InfeasibleError:
        """Return the error for an infeasible `problem`."""
        request = problem.request
        lasting = attrs.evolve(request, horizon=None)
        unlimited = attrs.evolve(lasting, speed=None)
        cause = _failing_sites(problem)
        if request.horizon is not None and _is_feasible(self.lift(lasting)):
            return self._explain_horizon(request, cause)
        if request.speed is not None and _is_feasible(self.lift(unlimited)):
            return InfeasibleError(
                f"speed={request.speed:g} is too slow for {unlimited}: {cause}; give a higher "
                "speed or none, or a larger extent"
            )
        if self.lift_wider and _is_feasible(self.lift_wider(unlimited)):
            raise ValueError(
                f"latent_reach() is too small: {unlimited} is feasible once the latent maps may "
                "reach further; return a larger number"
            ) from None
        verdict = f"no stabilizing controller has closed-loop extent {request.extent}"
        if self.far_coupling():  # it fades so fast that rounding would decide the search
            return InfeasibleError(f"{verdict}: {cause}{self.far_coupling()}; or {_TUNE}")
        try:
            smallest = self.minimal_extent(None, min(request.max_memory, _SEARCH_MEMORY))
        except InfeasibleError as error:
            error.args = (f"{verdict}: {cause}; {error}",)
            return error
        if isinstance(request.extent, int) and smallest <= request.extent:
            raise NumericalError(
                f"{request} came out infeasible, although extent={smallest} is feasible"
            )
        return InfeasibleError(
            f"{verdict}: {cause}; the smallest feasible extent is {smallest}",
            minimal_extent=smallest,
        )

    def _explain_horizon(self, request: SynthesisRequest, cause: str) -> InfeasibleError:
        def works(horizon: int) -> bool:
            return _is_feasible(self.lift(attrs.evolve(request, horizon=horizon)))

        assert request.horizon is not None
        verdict = (
            f"horizon={request.horizon} is too short for {attrs.evolve(request, horizon=None)}"
        )
        longest = max(_LONGEST_HORIZON, 2 * request.horizon)
        if not works(longest):
            return InfeasibleError(
                f"{verdict}: {cause}; so is {longest}, so drop horizon=, or give a larger extent"
            )
        shortest = bisect.bisect(range(longest), False, request.horizon + 1, key=works)
        return InfeasibleError(
            f"{verdict}: {cause}; the shortest feasible horizon is {shortest}",
            minimal_horizon=shortest,
        )

    def far_coupling(self) -> str:
        """Say that faint terms of A spread a disturbance far within one step, if they do."""
        rows, columns, _, _, values = self.machine.A.terms
        owners = self.machine.nstates.owners
        near = sites_of(self.machine).hops_within(_FAR_COUPLING)
        if not len(values):
            return ""
        is_far = near[owners[rows], owners[columns]] == 0
        if not (np.abs(values[is_far]) < _FAINT_SHARE * np.abs(values).max()).any():
            return ""
        return (
            f"; A couples sites that are more than {_FAR_COUPLING} hops apart, as with 'zoh', "
            "and then no small extent is feasible; sample with method='on_site' or 'euler'"
        )


def _is_feasible(problem: MachineSynthesis) -> bool:
    """Return whether all blocks have a solution. Single sites, which are quick, go first."""
    try:
        equations = problem.equations
        is_by_columns = len(_within_one(problem, problem.unknowns.sources).rows) == len(
            equations.rows
        )
        if not is_by_columns and next(_unsolvable_at_sites(problem, "sources"), None) is not None:
            return False
        return next(_unsolvable(iter(problem.blocks), problem.request), None) is None
    except UnsolvableError:
        return False


def _unsolvable(blocks: Iterator[Block], request: SynthesisRequest) -> Iterator[Block]:
    """Yield those of the `blocks` that have no solution. Equal ones are tried once."""
    verdicts: dict[tuple[bytes, ...], bool] = {}
    for block in blocks:
        if block.key not in verdicts:
            verdicts[block.key] = _is_solvable(block, request)
        if not verdicts[block.key]:
            yield block


@one_thread()
def _is_solvable(block: Block, request: SynthesisRequest) -> bool:
    block.require_room(request)
    pencil = block.pencil(request)
    try:
        solutions = confirmed_answer(pencil, lambda solutions: (solutions, -solutions.inputs))
        if request.is_timed:
            feasible_stages(solutions, block.windows(request, len(pencil.places)))
    except UnsolvableError:
        return False
    return True


def _within_one(problem: MachineSynthesis, sites: Array) -> MatrixTerms:
    """Return the equations whose unknowns all have the same one of their `sites`."""
    equations = problem.equations
    unknown = equations.only(equations.sequences != IMPULSE)
    pairs = unique(np.column_stack([unknown.rows, sites[unknown.sequences]]))[0]
    counts = np.bincount(pairs[:, 0], minlength=equations.rows.max(initial=0) + 1)
    return equations.only(counts[equations.rows] == 1)


def _unsolvable_at_sites(problem: MachineSynthesis, side: str) -> Iterator[int]:
    """Yield the sites whose own columns ("sources") or rows ("readers") have no solution."""
    equations = _within_one(problem, getattr(problem.unknowns, side))
    blocks = split_into_blocks(problem.unknowns, equations, equations.only(np.zeros(0, dtype=int)))
    for block in _unsolvable(blocks, problem.request):
        yield int(getattr(block.unknowns, side)[0])


def _failing_sites(problem: MachineSynthesis) -> str:
    """Name the sites that cannot keep to the request even by themselves."""
    sites = sites_of(problem.machine)
    causes = {
        "sources": "a disturbance at {} cannot be contained",
        "readers": "the measurements that are near enough do not tell the state of {}",
    }
    for side, cause in causes.items():
        with contextlib.suppress(TooLargeError, NumericalError):
            failing = np.unique(list(_unsolvable_at_sites(problem, side)))
            if len(failing):
                return cause.format(sites.named(failing))
    return "the sites cannot all contain their disturbances at once"
