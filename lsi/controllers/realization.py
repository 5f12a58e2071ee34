"""From the factors of a design to a checked controller."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lsi.algebra.realization.filters import SLOW_ORDER
from lsi.algebra.realization.local_system import LocalSystem, pruned
from lsi.algebra.symmetry.group import generic_frequencies
from lsi.algebra.transfer.operations import squared_norms_at
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.verification import verify_loop
from lsi.base.progress import waiting
from lsi.base.threads import one_thread
from lsi.controllers.controller import Controller, made_for
from lsi.controllers.recursion import Recursion
from lsi.errors import NumericalError
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant
from lsi.reduction.provenance import Factors, Provenance

# On the squared norm. A larger realization is preferred only if it meets a stricter tolerance.
_TOLERANCES = (1e-10, 1e-8, 1e-6)
_PLAUSIBLE = 1e-4  # at single frequencies, for an error that may still cancel in the mean
_NEAR_MISS = 1e-3  # an error that leaving out the modes below rounding might explain
_NO_COST = 1e-18  # a squared norm that is zero but for rounding


@waiting("realize")
@one_thread()
def realize(
    plant: LTSIPlant,
    recursions: Iterable[Recursion],
    performance: SpatialTF,
    state_feedback: bool,
    specification: Specification,
) -> Controller:
    """The first realization whose loop with `plant` is stable and has the norm of `performance`.

    The loop of an exact realization has the same poles at every theta. So a few frequencies show
    whether it is exact, and its stability is quickly proved.
    """
    corners = np.outer([0, np.pi], np.ones(plant.dimension))
    thetas = np.vstack([corners, generic_frequencies(plant.dimension)])
    wanted = squared_norms_at(performance, thetas)
    tried: list[tuple[float, LocalSystem, Factors]] = []

    def is_worth_trying(order: int, compact: bool) -> bool:
        """A large realization takes minutes to check, so it needs a prospect of being the first."""
        best = min((error for error, _, _ in tried), default=_NEAR_MISS)
        return order <= SLOW_ORDER or _TOLERANCES[-1] < best <= (np.inf if compact else _NEAR_MISS)

    def controller(system: LocalSystem, factors: Factors) -> Controller:
        provenance = Provenance((plant,), specification, factors=factors)
        return made_for(provenance, system, state_feedback, plant.dt)

    def is_needed(recursion: Recursion) -> bool:
        """The last digits of the cost do not justify hundreds of states."""
        is_small = min(recursion.G.shape) * recursion.G.order <= SLOW_ORDER
        return is_small or not any(error <= _TOLERANCES[1] for error, _, _ in tried)

    for system, factors in _candidates(plant, filter(is_needed, recursions), is_worth_trying):
        gap = np.abs(ClosedLoop(plant, system).squared_norms(thetas) - wanted).max()
        tried.append((gap / (wanted.mean() + _NO_COST), system, factors))
        if tried[-1][0] <= _TOLERANCES[0]:
            break
    for tolerance in _TOLERANCES:
        for error, system, factors in tried:
            if error <= tolerance and not _is_unstable(ClosedLoop(plant, system)):
                return controller(system, factors)
    for error, system, factors in tried:  # errors at single frequencies may cancel in the mean
        if error > _PLAUSIBLE:
            continue
        with contextlib.suppress(NumericalError):
            norm = verify_loop(ClosedLoop(plant, system))[0].h2_norm
            if abs((norm / performance.h2_norm()) ** 2 - 1) <= _TOLERANCES[-1]:
                logging.getLogger("lsi").info("the realization has its cost only in the mean")
                return controller(system, factors)
    closest = min((error for error, _, _ in tried), default=np.inf)
    outcome = "is unstable" if np.isinf(closest) else f"misses the cost by {closest:.1e} of itself"
    raise NumericalError(f"the design has no accurate realization: the best loop {outcome}")


def _is_unstable(loop: ClosedLoop) -> bool:
    """A plant that has a design has no drift."""
    return Scan(loop, Drifts.none(loop.dimension)).finds_instability()


def _candidates(
    plant: LTSIPlant,
    recursions: Iterable[Recursion],
    is_worth_trying: Callable[[int, bool], bool],
) -> Iterator[tuple[LocalSystem, Factors]]:
    """For each recursion, realizations from the smallest to the most faithful."""
    for recursion in recursions:
        delays = recursion.link_delays()
        for compact in (True, False):
            try:
                filter = recursion.filter(compact=compact)
            except NumericalError:
                continue
            if not is_worth_trying(filter.order, compact):
                continue
            factors = Factors(filter, recursion.memory, delays)
            system = factors.law(plant)
            if not recursion.keep_states and (smaller := pruned(system)).order < system.order:
                yield smaller, factors
            yield system, factors
