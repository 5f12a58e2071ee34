"""A loop under links on a machine.

A ring of equal sites has the lattice's equations at its own frequencies. On any other machine each
link has its own unknowns. A long line is replaced by short ones that prove its mean loop stable,
and that grow until the cost settles.
"""

import itertools
from functools import cached_property, reduce
from typing import NamedTuple, Self

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.poles import (
    deciding_effect,
    is_harmless,
    require_accurate_response,
    require_decidable,
    rounding_effects,
    spectrum,
)
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.analysis.lattice.loop import ClosedLoop, output_variances
from lsi.analysis.linked.lattice import LinkedLattice, steady_errors
from lsi.analysis.linked.lifting import (
    Lifted,
    condense_period,
    lift_period,
    require_short_period,
    steps_of,
)
from lsi.analysis.loop import AnyLoop, Verdict
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stand_in import StandIn, stand_ins
from lsi.analysis.norms.peak_to_peak import dense_l1
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK, Peak, dense_peak, with_certified_bound
from lsi.analysis.plant.machine_modes import Hidden, deflate_quiet_modes
from lsi.controllers.links import Links
from lsi.controllers.wiring import Slots, Wiring, stacked_gains, stacked_place
from lsi.errors import TooLargeError
from lsi.plants.finite import FinitePlant
from lsi.plants.integral_action import averaging_by_link, retention
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.views import View
from lsi.spatial.folding import fold_onto_sites, stacked_taps
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import cleared_symbol, on_site_tap, symbol

MOST_LINKED = 1500
"""The states of a machine and its links, whose loop then takes minutes."""

_QUICK_STATES = 300  # they take a second or two
_SETTLED_SHARE = 1e-6  # the change of the squared cost from one short line to the next
_RING_STACKS = 40  # of matrices that a ring holds
_COPIES = 8  # of the outputs of a period


class Outcome(NamedTuple):
    """The verdict, whose pole is the mean loop's over a period, and each site's squared cost."""

    verdict: Verdict
    costs: Array | None

    @classmethod
    def of(cls, radius: float, rounding: float, has_drift: bool, costs: Array | None) -> Self:
        """Make the verdict on a loop under links. A loop without `costs` is unstable."""
        return cls(Verdict(costs is not None, has_drift, radius, rounding), costs)


@attrs.frozen(eq=False, slots=False)
class LinkedMachine(AnyLoop):
    """A `loop` on a machine, under the links of the `wiring`."""

    loop: FiniteLoop
    wiring: Wiring

    @property
    def verdict(self) -> Verdict:
        found = self.outcome.verdict
        if not found.is_sound and not found.is_proved:
            raise TooLargeError(
                f"under links, {self.loop.sites} is too long to be checked whole, and no shorter "
                "line can stand in for it, since that line or the infinite lattice is unstable; "
                "verify fewer sites"
            )
        return attrs.evolve(found, pole=found.radius ** (1 / self.links.every))

    @property
    def plant(self) -> LTSIPlant:
        return self.loop.plant.typical

    @property
    def links(self) -> Links:
        return self.wiring.links

    @property
    def place(self) -> str:
        return f"{self.loop}, under {self.links}"

    @property
    def on_lattice(self) -> ClosedLoop:
        self.loop.require_uniform()
        return self.bulk.on_lattice

    @property
    def on_machine(self) -> FiniteLoop:
        return self.loop

    def under(self, links: Links) -> "LinkedMachine":
        return LinkedMachine(self.loop, attrs.evolve(self.wiring, links=links))

    def h2(self) -> float:
        if self.outcome.costs is None:
            return np.inf
        self._require_accuracy()
        return float(np.sqrt(self.outcome.costs.mean()))

    def site_costs(self) -> Array:
        assert self.outcome.costs is not None
        return self.loop.sites.scattered(self.outcome.costs[:, None])[..., 0]

    def peak(self) -> Peak:
        if self.nstates > MOST_FOR_A_PEAK:
            raise TooLargeError(
                f"under links, the H-infinity norm of {self.loop.sites} needs {self.nstates} "
                f"states at once, above the limit of {MOST_FOR_A_PEAK}"
            )
        self._require_accuracy()
        gain, omega = dense_peak(self._lifted, ())
        dt = self.plant.dt * self.links.every
        return with_certified_bound(Peak.at(gain, omega, np.zeros(0), dt))

    def l1(self) -> float:
        self._require_accuracy()
        return dense_l1(self._lifted, ())

    def _require_accuracy(self) -> None:
        if not is_harmless(self.outcome.verdict.rounding):
            require_accurate_response(*(M[None] for M in self._lifted))

    def seen_through(self, view: View) -> "LinkedMachine":
        return LinkedMachine(self.loop.seen_through(view), self.wiring)

    @cached_property
    def bulk(self) -> LinkedLattice:
        """The infinite lattice of the plant, and of the law, that most sites have."""
        return LinkedLattice(self.loop.on_lattice, self.wiring, self.loop.scan.drifts)

    @property
    def nstates(self) -> int:
        return self.loop.nstates + self.loop.sites.count * self.wiring.on_lattice().nstates

    @cached_property
    def outcome(self) -> Outcome:
        sites = self.loop.sites
        if self.loop.is_uniform and sites.is_closed and not self.wiring.sources(sites)[2].any():
            return self._by_modes()
        return (self.nstates > _QUICK_STATES and self._by_stand_in()) or self._at_once()

    @property
    def is_sound(self) -> bool:
        return self.outcome.costs is not None

    @cached_property
    def _lifted(self) -> tuple[Array, ...]:
        """The system (A, B, C, D) from the w of a whole period to its zeta."""
        steps, _ = self._steps
        entries = self.wiring.links.every**2 * steps[0].D_zeta_w.size
        require_short_period(entries, self.wiring.links, f"a gain of {self.loop.sites}")
        return lift_period(list(steps), np.block).driven(np.zeros(0), np.block)

    @cached_property
    def _steps(self) -> tuple[PerSite[Lifted], bool]:
        """Each step's matrices, and whether they lack drifts that take no part in the response."""
        if self.nstates > MOST_LINKED:
            raise TooLargeError(
                f"under links, {self.loop.sites} needs {self.nstates} states at once, above the "
                f"limit of {MOST_LINKED}; use fewer sites, a ring, or the infinite lattice"
            )
        loop = self.loop
        sites = self.loop.sites
        for D22 in loop.plant.leaks.kinds:
            self.wiring.require_no_algebraic_loop(D22)
        plant = {name: M.toarray() for name, M in loop.plant.matrices.items()}
        quiet, has_drift = _without_drifts(plant)
        on_site, on_slots = self._gains()
        through = fold_onto_sites(loop.on_site.feedthrough, sites).toarray()
        return steps_of(quiet, on_site, on_slots, through, self._slots, np.block), has_drift

    @cached_property
    def _slots(self) -> Slots:
        return slots_on(self.loop.plant, self.wiring)

    def _gains(self) -> tuple[Array, Array]:
        """Return the gains on all messages, and on all slots."""
        sites = self.loop.sites
        laws = self.loop.laws
        offsets, taps = stacked_gains(laws, sites.dimension)
        m, p = laws[0].shape
        order = laws[0].order
        each = np.arange(sites.count)[:, None]
        on_slots = self.wiring.gains_on_slots(offsets, taps)
        rows = stacked_place(each, np.arange(m + order), (m, order), sites.count)

        def assemble(gains: Array, columns: Array) -> Array:
            """Put the gain of each site's law into that site's rows and `columns`."""
            whole = np.zeros((rows.size, columns.size))
            whole[rows[:, :, None], columns[:, None]] = gains[laws.which]
            return whole

        messages = stacked_place(each, np.arange(p + order), (p, order), sites.count)
        slots = np.arange(sites.count * on_slots.shape[-1]).reshape(sites.count, -1)
        return assemble(on_site_tap(offsets, taps), messages), assemble(on_slots, slots)

    def _at_once(self) -> Outcome:
        """Judge the loop from the dense matrices of the whole machine."""
        steps, has_drift = self._steps
        self._require_memory(len(steps[0].A) * len(steps[0].C_zeta))
        system = condense_period(steps.map(lambda step: Lifted(*(M[None] for M in step))))
        poles, rounding = spectrum(scipy.sparse.csr_array(system.A[0]), self._states[0])
        radius = float(np.abs(poles).max())
        rows = self._variances(system, np.ones(1), self._slots.variances, radius)
        if rows is not None:
            rows = self.loop.by_site(rows.reshape(self.wiring.links.every, -1).mean(axis=0))
        return Outcome.of(radius, rounding, has_drift, rows)

    @cached_property
    def _states(self) -> tuple[Array, Array]:
        """The site of each state of the mean loop, and a number for its role at that site."""
        loop = self.loop
        wiring = self.wiring
        slots = self._slots
        roles = itertools.count(loop.plant.typical.nstates)

        def numbered(size: int) -> Array:
            """Return the sites and the roles of a signal that is stacked site by site."""
            at_a_site = list(itertools.islice(roles, size))
            return np.array(list(itertools.product(range(loop.sites.count), at_a_site)), dtype=int)

        order = loop.laws[0].order
        message = wiring.nmeasurements, order, wiring.message_size - wiring.nmeasurements - order
        parts = [np.transpose(loop.plant.entries("x")), numbered(order)]
        for _ in range(slots.depth):
            parts.append(np.vstack([numbered(size).reshape(-1, 2) for size in message])[slots.sent])
        parts.append(numbered(len(wiring.ahead)))
        sites, kinds = np.vstack([part.reshape(-1, 2) for part in parts]).T
        return sites, kinds

    def _require_memory(self, outputs: float) -> None:
        """Check the room for a period's `outputs`, which have so many entries in each step."""
        work = f"with every={self.wiring.links.every}, {self.loop.sites}"
        entries = _COPIES * self.wiring.links.every * outputs
        require_memory(entries, work, "ask for fewer sites, or send more often")

    def _by_modes(self) -> Outcome:
        """Judge a ring of equal sites from the lattice's equations at its frequencies."""
        linked = self.bulk
        count = self.loop.sites.count
        thetas = self.loop.sites.modes()
        has_drift = False
        require_memory(
            _RING_STACKS * self.nstates**2 / count, str(self.loop.sites), "ask for fewer sites"
        )
        self._require_memory(2 * self.nstates * linked.loop.plant.nregulated)
        steps = linked.steps_at(thetas)
        for i in np.flatnonzero(linked.drifts.is_at(thetas)):
            plant = linked.loop.plant
            blocks = {name: cleared_symbol(G, thetas[i]) for name, G in plant.blocks.items()}
            quiet, has_drift = _without_drifts(blocks)
            slots = linked.slots._replace(shifts=symbol(linked.slots.shifts, thetas[[i]])[0])
            on_message, on_slots, through = linked.gains
            through = symbol(through, thetas[[i]])[0]
            at_drift = steps_of(quiet, on_message, on_slots, through, slots, np.block)
            for stacks, matrices in zip(steps.kinds, at_drift.kinds, strict=True):
                for stack, M in zip(stacks, matrices, strict=True):
                    stack[i] = M
        system = condense_period(steps)
        poles = np.linalg.eigvals(system.A)
        radii = np.abs(poles).max(axis=1)
        probes = [0, count // 2, radii.argmax()]
        effects = rounding_effects(system.A[probes], poles[probes])
        require_decidable(deciding_effect(effects, radii[probes]))
        radius = float(radii.max())
        rows = self._variances(system, np.full(count, 1 / count), linked.slots.variances, radius)
        costs = None if rows is None else np.full(count, rows.sum() / self.wiring.links.every)
        return Outcome.of(radius, float(effects.max()), has_drift, costs)

    def _variances(
        self, stack: Lifted, weights: Array, variances: Array, radius: float
    ) -> Array | None:
        """Return the variance of each entry of a period's zeta.

        Return None unless the loop is stable in the mean square.
        """
        if radius >= 1 - STABILITY_MARGIN:
            return None
        E = steady_errors(stack, weights, variances) if variances.any() else variances
        if E is None:
            return None
        return np.maximum(weights @ output_variances(*stack.driven(E, np.block)), 0)

    def _by_stand_in(self) -> Outcome | None:
        """Judge a long line by ever longer stand-ins, until their cost has settled.

        Return None to leave the answer to the whole line.
        """
        links = self.wiring.links
        before = np.inf
        most_sites = MOST_LINKED * self.loop.sites.count / self.nstates
        for stand_in in stand_ins(self.loop, most_sites):
            if self.bulk.drifts:
                break
            short = LinkedMachine(stand_in.short, self.wiring)
            found = short._at_once()
            if found.costs is None or not self.bulk.is_sound:
                unproved = attrs.evolve(found.verdict, is_sound=False, is_proved=False)
                return Outcome(unproved, None) if self.nstates > MOST_LINKED else None
            costs = found.costs[stand_in.cut.like]
            has_settled = abs(costs.sum() - before) <= _SETTLED_SHARE * costs.sum()
            if has_settled and short._fades_in(stand_in):
                radius = max(found.verdict.radius, self.bulk.monodromy.stability.radius)
                # Errors of lossy links, and paths that leave a window within a period, escape it.
                is_proved = not links.loss and links.every == 1
                return Outcome(attrs.evolve(found.verdict, pole=radius, is_proved=is_proved), costs)
            before = costs.sum()
        return None

    def _fades_in(self, stand_in: StandIn) -> bool:
        """Return whether this short line's mean loop proves that of the long one stable."""
        A = reduce(lambda product, step: step @ product, (step.A for step in self._steps[0]))
        sites, kinds = self._states
        identity = np.eye(len(A))
        return bool(np.isfinite(stand_in.error_of((A, identity, identity), [sites] * 3, kinds)))


def slots_on(plant: FinitePlant, wiring: Wiring) -> Slots:
    """Return the slots of a machine, with what its averaging integrals take from them."""
    sites = plant.sites
    feeds = np.zeros((plant.nstates, sites.count * len(wiring.ahead)))
    if wiring.feeds.any():
        parts = parts_of(plant.typical)
        kept = averaging_by_link(parts, sites).map(retention)
        offsets, taps = stacked_taps(kept, sites.dimension)
        before = wiring.nmeasurements - parts.notes.integrals
        after = wiring.reads.shape[1] - wiring.nmeasurements
        taps = np.pad(taps, [(0, 0), (0, 0), (0, 0), (before, after)])
        gains = wiring.gains_on_slots(offsets, taps)[kept.which]
        feeds[plant.integrals.ravel()] = scipy.linalg.block_diag(*gains)
    return wiring.on(sites, feeds)


def _without_drifts(blocks: dict[str, Array]) -> tuple[dict[str, Array], bool]:
    """Return the plant's blocks without its quiet drifts, and whether it had any.

    A hidden mode that is not quiet stays, and makes the loop unstable.
    """
    A = deflate_quiet_modes(blocks)
    if isinstance(A, Hidden) or np.array_equal(A, blocks["A"]):
        return blocks, False
    return blocks | {"A": A}, True
