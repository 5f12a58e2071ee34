"""From the factors of a design to a checked controller."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lsi.algebra.filters import SLOW_ORDER
from lsi.algebra.local_system import LocalSystem, pruned
from lsi.algebra.operations import squared_norms_at
from lsi.algebra.spatial_tf import SpatialTF
from lsi.algebra.symmetry import generic_frequencies
from lsi.analysis.loop import ClosedLoop
from lsi.analysis.verification import verify_loop
from lsi.controllers.controller import Controller, from_origin
from lsi.controllers.origin import Origin
from lsi.controllers.recursion import Recursion
from lsi.errors import NumericalError
from lsi.goals.aims import Aims
from lsi.plants.plant import LTSIPlant
from lsi.progress import waiting
from lsi.threads import one_thread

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
    aims: Aims,
) -> Controller:
    """The first realization whose loop with `plant` is stable and has the norm of `performance`.

    The poles of an exact realization's loop do not depend on theta, so a few frequencies decide.
    """
    corners = np.outer([0, np.pi], np.ones(plant.dimension))
    thetas = np.vstack([corners, generic_frequencies(plant.dimension)])
    wanted = squared_norms_at(performance, thetas)
    tried: list[tuple[float, LocalSystem, Origin]] = []

    def is_worth_trying(order: int, compact: bool) -> bool:
        """A large realization takes minutes to check, so it needs a prospect of being the first."""
        best = min((error for error, _, _ in tried), default=_NEAR_MISS)
        return order <= SLOW_ORDER or _TOLERANCES[-1] < best <= (np.inf if compact else _NEAR_MISS)

    def is_needed(recursion: Recursion) -> bool:
        """The last digits of the cost do not justify hundreds of states."""
        is_small = min(recursion.G.shape) * recursion.G.order <= SLOW_ORDER
        return is_small or not any(error <= _TOLERANCES[1] for error, _, _ in tried)

    for system, origin in _candidates(plant, aims, filter(is_needed, recursions), is_worth_trying):
        gap = np.abs(ClosedLoop(plant, system).squared_norms(thetas) - wanted).max()
        tried.append((gap / (wanted.mean() + _NO_COST), system, origin))
        if tried[-1][0] <= _TOLERANCES[0]:
            break
    for tolerance in _TOLERANCES:
        for error, system, origin in tried:
            if error <= tolerance:
                return from_origin(system, origin, state_feedback)
    for error, system, origin in tried:  # errors at single frequencies may cancel in the mean
        if error > _PLAUSIBLE:
            continue
        with contextlib.suppress(NumericalError):
            norm = verify_loop(ClosedLoop(plant, system))[0].h2_norm
            if abs((norm / performance.h2_norm()) ** 2 - 1) <= _TOLERANCES[-1]:
                logging.getLogger("lsi").info("the realization has its cost only in the mean")
                return from_origin(system, origin, state_feedback)
    closest = min((error for error, _, _ in tried), default=np.inf)
    outcome = "is unstable" if np.isinf(closest) else f"misses the cost by {closest:.1e} of itself"
    raise NumericalError(f"the design has no accurate realization: the best loop {outcome}")


def _candidates(
    plant: LTSIPlant,
    aims: Aims,
    recursions: Iterable[Recursion],
    is_worth_trying: Callable[[int, bool], bool],
) -> Iterator[tuple[LocalSystem, Origin]]:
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
            origin = Origin(plant, filter, recursion.memory, delays, aims)
            system = origin.system()
            if not recursion.keep_states and (smaller := pruned(system)).order < system.order:
                yield smaller, origin
            yield system, origin
