"""A loop under links on a machine.

A ring of equal sites has the lattice's equations at its own frequencies. On any other machine each
link has its own unknowns, and a long line is replaced by ever longer ones until the cost settles.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from lsi.algebra.transfer.taps import symbol
from lsi.analysis.finite.hidden_modes import Hidden, deflated
from lsi.analysis.finite.loop import FiniteLoop, stacked_gains
from lsi.analysis.finite.stand_in import Cut
from lsi.analysis.lattice.loop import output_variances
from lsi.analysis.linked.lattice import LinkedLoop, steady_errors
from lsi.analysis.linked.lifting import Lifted, lifted
from lsi.base.arguments import Array
from lsi.base.memory import require_memory
from lsi.errors import TooLargeError
from lsi.lattices.folding import folded
from lsi.links.wiring import Wiring, stacked
from lsi.plants.plant import LTSIPlant
from lsi.solvers.linear.matrices import spectral_radius
from lsi.solvers.linear.sparse_poles import poles_of
from lsi.solvers.linear.unit_circle import STABILITY_MARGIN

MOST_LINKED = 1500
"""The states of a machine and its links, whose loop then takes minutes."""

_QUICK = 300  # states, which take a second or two
_FIRST_LENGTH, _SETTLED = 12, 1e-6  # of each stretch of a stand-in; and of its squared cost
_STACKS = 40  # of matrices that a ring holds


class Outcome(NamedTuple):
    """`radius` is the mean loop's over a period. `costs` are the sites' squared ones, if stable."""

    radius: float
    has_drift: bool
    costs: Array | None
    is_proved: bool = True


@attrs.frozen(eq=False, slots=False)
class LinkedMachine:
    loop: FiniteLoop
    wiring: Wiring

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "LinkedMachine":
        return LinkedMachine(self.loop.seen_through(change), self.wiring)

    @cached_property
    def on_lattice(self) -> LinkedLoop:
        return LinkedLoop(self.loop.on_lattice, self.wiring, self.loop.scan.drifts)

    @property
    def nstates(self) -> int:
        return self.loop.nstates + self.loop.sites.count * self.wiring.on_lattice().nstates

    @cached_property
    def outcome(self) -> Outcome:
        sites = self.loop.sites
        if self.loop.is_uniform and sites.periodic and not self.wiring.sources(sites)[2].any():
            return self._by_modes()
        return (self.nstates > _QUICK and self._by_stand_in()) or self._at_once()

    @property
    def is_sound(self) -> bool:
        return self.outcome.costs is not None

    @cached_property
    def whole(self) -> tuple[Lifted, bool]:
        """The lifted matrices, and whether they lack drifts that take no part in the response."""
        if self.nstates > MOST_LINKED:
            raise TooLargeError(
                f"under links, {self.loop.sites} needs {self.nstates} states at once, above the "
                f"limit of {MOST_LINKED}; use fewer sites, a ring, or the infinite lattice"
            )
        loop, sites = self.loop, self.loop.sites
        for D22 in loop.plant.block("D22").kinds:
            self.wiring.require_no_algebraic_loop(D22)
        plant = {name: M.toarray() for name, M in loop.plant.matrices.items()}
        quiet, has_drift = _without_drifts(plant)
        own, on_slots = self._gains()
        through = folded(loop.on_site.feedthrough, sites).toarray()
        return lifted(quiet, own, on_slots, through, self.wiring.on(sites), np.block), has_drift

    def _gains(self) -> tuple[Array, Array]:
        """On all messages, and on all slots."""
        sites, laws = self.loop.sites, self.loop.laws
        offsets, taps = stacked_gains(laws, sites.dimension)
        (m, p), order, each = laws[0].shape, laws[0].order, np.arange(sites.count)[:, None]
        on_slots = self.wiring.gains_on_slots(offsets, taps)
        rows = stacked(each, np.arange(m + order), (m, order), sites.count)
        found = []
        for gains, columns in (
            (
                taps[:, ~offsets.any(axis=1)].sum(axis=1),
                stacked(each, np.arange(p + order), (p, order), sites.count),
            ),
            (on_slots, np.arange(sites.count * on_slots.shape[-1]).reshape(sites.count, -1)),
        ):
            found.append(np.zeros((rows.size, columns.size)))
            found[-1][rows[:, :, None], columns[:, None]] = gains[laws.which]
        return found[0], found[1]

    def _at_once(self) -> Outcome:
        (system, has_drift), sites = self.whole, self.loop.sites
        radius = float(np.abs(poles_of(system.A)).max())
        stack, slots = Lifted(*(M[None] for M in system)), self.wiring.on(sites)
        rows = self._variances(stack, np.ones(1), slots.variances, radius)
        if rows is not None:
            rows = rows.reshape(self.wiring.links.every, sites.count, -1).sum(axis=2).mean(axis=0)
        return Outcome(radius, has_drift, rows)

    def _by_modes(self) -> Outcome:
        linked, count = self.on_lattice, self.loop.sites.count
        thetas, has_drift = self.loop.sites.modes(), False
        require_memory(
            _STACKS * self.nstates**2 / count, str(self.loop.sites), "ask for fewer sites"
        )
        stack = linked.at(thetas)
        for i in np.flatnonzero(linked.drifts.is_at(thetas)):
            plant = linked.loop.plant
            blocks = {name: symbol(G, thetas[[i]])[0] for name, G in plant.blocks.items()}
            quiet, has_drift = _without_drifts(blocks)
            slots = linked.slots._replace(shifts=symbol(linked.slots.shifts, thetas[[i]])[0])
            own, on_slots, through = linked.gains
            parts = lifted(quiet, own, on_slots, symbol(through, thetas[[i]])[0], slots, np.block)
            for M, part in zip(stack, parts, strict=True):
                M[i] = part
        radius = float(spectral_radius(stack.A).max())
        rows = self._variances(stack, np.full(count, 1 / count), linked.slots.variances, radius)
        costs = None if rows is None else np.full(count, rows.sum() / self.wiring.links.every)
        return Outcome(radius, has_drift, costs)

    def _variances(
        self, stack: Lifted, weights: Array, variances: Array, radius: float
    ) -> Array | None:
        """Of each entry of a period's zeta; None unless it is stable in the mean square."""
        if radius >= 1 - STABILITY_MARGIN:
            return None
        E = steady_errors(stack, weights, variances) if variances.any() else variances
        if E is None:
            return None
        return np.maximum(weights @ output_variances(*stack.driven(E, np.block)), 0)

    def _by_stand_in(self) -> Outcome | None:
        length, before = _FIRST_LENGTH, np.inf
        while cut := Cut.of(self.loop.sites, self.loop.is_typical, length):
            short = LinkedMachine(self.loop.only(cut.kept), self.wiring)
            is_worth_it = short.nstates <= MOST_LINKED and 1.5 * short.nstates < self.nstates
            if not is_worth_it or self.on_lattice.drifts:
                break
            if self.on_lattice.errors is None and not self.loop.is_even(0, whole=False):
                break
            radius, has_drift, costs = short._at_once()
            radius = max(radius, self.on_lattice.mean_stability.radius)
            if costs is None or self.on_lattice.errors is None:
                # Unless the whole is beyond reach, it has the last word.
                return Outcome(radius, False, None) if self.nstates > MOST_LINKED else None
            if abs((total := costs[cut.like].sum()) - before) <= _SETTLED * total:
                return Outcome(radius, has_drift, costs[cut.like], is_proved=False)
            length, before = length + length // 2, total
        return None


def _without_drifts(blocks: dict[str, Array]) -> tuple[dict[str, Array], bool]:
    """A hidden mode that is not quiet stays, and makes the loop unstable."""
    if isinstance(A := deflated(blocks), Hidden) or np.array_equal(A, blocks["A"]):
        return blocks, False
    return blocks | {"A": A}, True
