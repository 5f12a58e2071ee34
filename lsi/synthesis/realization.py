"""From the maps of a design to a checked controller: a stable filter in a loop with its output."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator

import attrs
import numpy as np

from lsi._base.reporting import waiting_clock
from lsi._base.resources import one_thread
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.prompt import LatticeLoop
from lsi.analysis.report import report_on
from lsi.controllers.controller import Controller, made_for
from lsi.controllers.law import Factors, Provenance
from lsi.errors import NumericalError
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant
from lsi.spatial.local_system import LocalSystem, prune_states
from lsi.spatial.offsets import Offset
from lsi.spatial.operations import (
    entry_norms,
    keep_offsets,
    later_part,
    offsets_in,
    samples,
    squared_norms_at,
    without_zeros,
)
from lsi.spatial.realization import SLOW_ORDER, as_filter
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.spatial_tf import float_z as z
from lsi.spatial.symmetry import generic_frequencies
from lsi.synthesis.engine.free_parameter import PlantFactors
from lsi.synthesis.maps import Responses

_RESIDUE = 1e-12  # beside the norm of its entry, such a sample is rounding, and no use of a link


@attrs.frozen(eq=False)
class Recursion:
    """The control law ``[z v; u] = G [v; y]``, with G causal and stable.

    Sites send each other only v and y. Since v is stored before it is used, no product of two taps
    arises, and the communication extent is the extent of G.

    Parameters
    ----------
    G : SpatialTF
    memory : int
        The size of v: how many signals are fed back.
    keep_states : bool
        Whether the realization must keep v among its states, even where fewer would do.
    """

    G: SpatialTF
    memory: int
    keep_states: bool = False

    @classmethod
    def system_level(cls, R: SpatialTF, N: SpatialTF, M: SpatialTF, L: SpatialTF) -> "Recursion":
        """Return ``z v = z (I - zR) v - zN y`` and ``u = zM v + L y``."""
        return cls(SpatialTF.block([[z * (1 - z * R), -z * N], [z * M, L]]), R.shape[0])

    @classmethod
    def state_feedback(cls, R: SpatialTF, M: SpatialTF) -> "Recursion":
        """Return ``z v = z (zR - I) (x - v)`` and ``u = zM (x - v)``, where v predicts x."""
        G = SpatialTF.block([[z * (z * R - 1)], [z * M]])
        return cls(SpatialTF.block([[-G, G]]), R.shape[0])

    @classmethod
    def left_coprime(cls, Y: SpatialTF, X: SpatialTF, *, keep_states: bool = False) -> "Recursion":
        """Return ``u = (I - Y) u + X y``, where v is the last u. Y must start with I at t = 0."""
        row = [-later_part(Y) if isinstance(Y, SpatialTF) else z * (1 - Y), X]
        return cls(SpatialTF.block([row, row]), Y.shape[0], keep_states)

    def link_delays(self) -> dict[Offset, int]:
        """Return the steps from the making of a value at each offset to its first use here."""
        values = np.abs(samples(self.G))
        sizes = entry_norms(self.G)[..., None]
        # v is ready one step before the time that it is named for.
        waits = np.arange(values.shape[3]) + (np.arange(values.shape[2]) < self.memory)[:, None]
        delays = {}
        for offset, tap in zip(self.G.offsets, values, strict=True):
            real = tap > _RESIDUE * sizes
            used = (real if real.any() else tap > 0).any(axis=0)
            if np.any(offset):
                delays[offset] = int(waits[used].min(initial=waits.max()))
        return delays

    def filter(self, *, compact: bool) -> LocalSystem:
        """Realize G with an A and a C that do not depend on theta.

        If `compact`, modes below rounding are left out.
        """
        return as_filter(self.G, compact=compact)


def coprime_recursion(
    factors: PlantFactors, state_maps: tuple[SpatialTF, ...], responses: Responses
) -> Recursion | None:
    """Return the recursion ``u = (1 - Y) u + X y`` for the loop of `state_maps`.

    Return None if the plant has no such form. It has one copy of the loop's modes, where the
    system-level recursion has one per row. It is cut to the offsets of `responses`, so it is wrong
    if the true factors reach further.
    """
    plant = factors.plant
    if plant.ninputs > 1:
        return None
    bezout = factors.bezout_pair
    if bezout:
        Y, X = coprime_factors(plant, bezout, state_maps)
    elif factors.fixed_poles is not None:  # the maps to u are Y and X times det
        _, _, M, L = state_maps
        both = without_zeros(SpatialTF.block([[1 + M @ plant.B2, L]]), factors.fixed_poles)
        Y = both[:, :1]
        X = both[:, 1:]
    else:
        return None
    allowed = np.vstack([offsets_in(G, plant.dimension) for G in responses.values()])
    return Recursion.left_coprime(keep_offsets(Y, allowed), keep_offsets(X, allowed))


def coprime_factors(
    plant: LTSIPlant, bezout: tuple[SpatialTF, SpatialTF], state_maps: tuple[SpatialTF, ...]
) -> tuple[SpatialTF, SpatialTF]:
    """Return (Y, X) of a loop.

    Its maps are Y and X times det or the numerator, which `bezout` undoes.
    """
    Y0, X0 = bezout
    R, N, M, L = state_maps
    B2 = plant.B2
    C2 = plant.C2
    return Y0 * (1 + M @ B2) - X0 @ C2 @ R @ B2, Y0 * L - X0 @ C2 @ N


# On the squared norm. A larger realization is preferred only if it meets a stricter tolerance.
_TOLERANCES = (1e-10, 1e-8, 1e-6)
_PLAUSIBLE_ERROR = 1e-4  # at single frequencies, which may still cancel in the mean
_NEAR_MISS = 1e-3  # an error that leaving out the modes below rounding might explain
_NO_COST = 1e-18  # a squared norm that is zero but for rounding


@waiting_clock("realize")
@one_thread()
def realize(
    plant: LTSIPlant,
    recursions: Iterable[Recursion],
    performance: SpatialTF,
    state_feedback: bool,
    specification: Specification,
) -> Controller:
    """Return the first realization that passes its check.

    Its loop with `plant` must be stable, and have the norm of `performance`. The loop of an exact
    realization has the same poles at every theta. So a few frequencies show whether it is exact,
    and its stability is quickly proved.
    """
    corners = np.outer([0, np.pi], np.ones(plant.dimension))
    thetas = np.vstack([corners, generic_frequencies(plant.dimension)])
    wanted = squared_norms_at(performance, thetas)
    tried: list[tuple[float, LocalSystem, Factors]] = []

    def is_worth_trying(order: int, compact: bool) -> bool:
        """Return whether a realization has a prospect of being the first to pass.

        A large one takes minutes to check.
        """
        best = min((error for error, _, _ in tried), default=_NEAR_MISS)
        return order <= SLOW_ORDER or _TOLERANCES[-1] < best <= (np.inf if compact else _NEAR_MISS)

    def controller(system: LocalSystem, factors: Factors) -> Controller:
        provenance = Provenance((plant,), specification, factors=factors)
        return made_for(provenance, system, state_feedback, plant.dt)

    def is_needed(recursion: Recursion) -> bool:
        """Return whether a further `recursion` is worth realizing.

        The last digits of the cost do not justify hundreds of states.
        """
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
        if error > _PLAUSIBLE_ERROR:
            continue
        with contextlib.suppress(NumericalError):
            norm = report_on(LatticeLoop.of(ClosedLoop(plant, system))).h2_norm
            if abs((norm / performance.h2_norm()) ** 2 - 1) <= _TOLERANCES[-1]:
                logging.getLogger("lsi").info("the realization has its cost only in the mean")
                return controller(system, factors)
    closest = min((error for error, _, _ in tried), default=np.inf)
    outcome = "is unstable" if np.isinf(closest) else f"misses the cost by {closest:.1e} of itself"
    raise NumericalError(f"the design has no accurate realization: the best loop {outcome}")


def _is_unstable(loop: ClosedLoop) -> bool:
    """Return whether the loop is unstable. A plant that has a design has no drift."""
    return Scan(loop, Drifts.none(loop.dimension)).finds_instability()


def _candidates(
    plant: LTSIPlant,
    recursions: Iterable[Recursion],
    is_worth_trying: Callable[[int, bool], bool],
) -> Iterator[tuple[LocalSystem, Factors]]:
    """Yield the realizations of each recursion, from the smallest to the most faithful."""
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
            if not recursion.keep_states and (smaller := prune_states(system)).order < system.order:
                yield smaller, factors
            yield system, factors
