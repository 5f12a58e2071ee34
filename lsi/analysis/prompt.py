"""The two kinds of loop whose messages arrive at once: on the lattice, and on a machine."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import one_thread
from lsi._numerics.poles import is_harmless, require_accurate_response
from lsi._numerics.unit_circle import SPLIT_POLE
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.linked.lattice import LinkedLattice, wiring_of
from lsi.analysis.linked.machine import LinkedMachine
from lsi.analysis.loop import AnyLoop, Verdict
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stability import scaling_advice, verdict_on
from lsi.analysis.norms.h2 import MOST_GRAMIAN, dense_system, finite_cost, site_costs, squared_cost
from lsi.analysis.norms.peak_to_peak import finite_l1, lattice_l1
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK, Peak, finite_peak, lattice_peak
from lsi.analysis.plant.drift import Drifts
from lsi.controllers.law import laws_by_link
from lsi.controllers.links import Links
from lsi.errors import NumericalError
from lsi.plants.integral_action import averaging_pattern
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.views import View
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite

# Up to so many states, every norm takes under a second.
_QUICK_ORDER = 24  # per site of a lattice
_QUICK_STATES = 200  # of a machine
_QUICK_UNEQUAL_STATES = 100  # of a machine whose sites differ
_MOST_SUSPECTS = 8  # from each round of the quadrature; neighbours share their peak
_MOST_SAMPLED = 1500  # states of a machine whose own Gramians are taken; beyond, its lattice's


@attrs.frozen(eq=False, slots=False)
class LatticeLoop(AnyLoop):
    """A loop on the infinite lattice. `link_delays` are as for `wiring_of`."""

    scan: Scan
    link_delays: Mapping[Offset, int] | None = None
    _links: Links = attrs.field(factory=Links)

    @classmethod
    def of(cls, loop: ClosedLoop, link_delays: Mapping[Offset, int] | None = None) -> Self:
        return cls(Scan(loop, Drifts.of(loop.plant, loop.dimension)), link_delays)

    @property
    def verdict(self) -> Verdict:
        return self._verdict_and_cost[0]

    @cached_property
    @one_thread()
    def _verdict_and_cost(self) -> tuple[Verdict, float | None]:
        found = self.scan.stability
        if self.scan.earlier or not found.is_sound or not is_harmless(found.rounding):
            return found, None
        return _with_cost(self.scan)

    @property
    def is_plainly_unstable(self) -> bool:
        thetas = np.pi * np.outer([0, 0.5, 1], np.ones(self.on_lattice.dimension))
        return bool(self.on_lattice.radii(thetas).max() > 1 + SPLIT_POLE)

    @property
    def plant(self) -> LTSIPlant:
        return self.scan.loop.plant

    @property
    def asked_links(self) -> Links:
        return self._links

    @property
    def place(self) -> str:
        return "the infinite lattice"

    @property
    def is_quick(self) -> bool:
        return self.on_lattice.dimension == 1 and self.on_lattice.order <= _QUICK_ORDER

    @property
    def on_lattice(self) -> ClosedLoop:
        return self.scan.loop

    def under(self, links: Links) -> AnyLoop:
        loop = self.scan.loop
        if links != Links():
            laws = PerSite.alike(loop.controller, 1)
            wiring = wiring_of(loop.plant, laws, loop.dimension, links, self.link_delays)
            if not wiring.is_perfect:
                return LinkedLattice(loop, wiring, self.scan.drifts)
        return attrs.evolve(self, links=links)

    def seen_through(self, view: View) -> AnyLoop:
        return attrs.evolve(self, scan=self.scan.seen_as(view.of(self.plant)))

    def h2(self) -> float:
        cost = self._verdict_and_cost[1]
        if cost is not None:
            return cost
        self.scan.require_accurate_norms()
        return float(np.sqrt(squared_cost(self.scan)))

    def peak(self) -> Peak:
        self.scan.require_accurate_norms()
        return lattice_peak(self.scan)

    def l1(self) -> float:
        self.scan.require_accurate_norms()
        return lattice_l1(self.scan)


def _with_cost(scan: Scan) -> tuple[Verdict, float]:
    """Return the verdict and the cost, whose quadrature may meet a theta that a search missed."""
    suspects = [scan.grid.thetas[:0]]

    def integrand(thetas: Array) -> Array:
        values = scan.slow.squared_norms(thetas)
        suspects.append(thetas[np.isinf(values)][:_MOST_SUSPECTS])
        return values

    failure = None
    squared = np.inf
    try:
        squared = squared_cost(scan, integrand)
    except NumericalError as error:
        failure = error
    found = scan.stability
    unsettled = np.vstack(suspects)
    if len(unsettled):
        found = scan.stability_with(unsettled)
        if not scan.drifts:
            failure = NumericalError(
                f"the loop's spectral radius is {found.radius:.9g}, but its cost cannot be summed: "
                "a pole is too near the unit circle, or the realization is too ill-conditioned"
            )
    if failure and found.is_sound:
        raise failure
    return found, float(np.sqrt(squared))


@attrs.frozen(eq=False, slots=False)
class MachineLoop(AnyLoop):
    """A loop on a machine. An `earlier` one differs only in w and zeta."""

    loop: FiniteLoop
    link_delays: Mapping[Offset, int] | None = None
    _links: Links = attrs.field(factory=Links)
    earlier: "MachineLoop | None" = None

    @cached_property
    def verdict(self) -> Verdict:
        return self.earlier.verdict if self.earlier else verdict_on(self.loop)

    @property
    def plant(self) -> LTSIPlant:
        return self.loop.plant.typical

    @property
    def asked_links(self) -> Links:
        return self._links

    @property
    def place(self) -> str:
        return str(self.loop)

    @property
    def remark(self) -> str:
        return scaling_advice(self.loop, "")

    @property
    def is_quick(self) -> bool:
        most = _QUICK_STATES if self.loop.is_uniform else _QUICK_UNEQUAL_STATES
        return self.loop.nstates <= most

    @property
    def has_quick_cost(self) -> bool:
        return False

    @property
    def on_lattice(self) -> ClosedLoop:
        self.loop.require_uniform()
        return self.loop.on_lattice

    @property
    def on_machine(self) -> FiniteLoop:
        return self.loop

    def under(self, links: Links) -> AnyLoop:
        loop = self.loop
        if links != Links():
            laws = laws_by_link(loop.laws, loop.sites)
            plant = LTSIPlant(averaging_pattern(parts_of(self.plant), loop.sites))
            wiring = wiring_of(
                plant, laws, loop.sites.dimension, links, self.link_delays, loop.sites
            )
            if not wiring.is_perfect:
                return LinkedMachine(attrs.evolve(loop, laws=laws), wiring)
        return attrs.evolve(self, links=links)

    def seen_through(self, view: View) -> AnyLoop:
        return attrs.evolve(self, loop=self.loop.seen_through(view), earlier=self)

    def samples(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        if self.loop.nstates > _MOST_SAMPLED and self.loop.has_lattice:
            yield from LatticeLoop(self.loop.scan).samples()
        else:
            A, B, C, _ = dense_system(self.loop, MOST_GRAMIAN, "the reduction")
            yield A, B, C, self.loop.law_states

    def h2(self) -> float:
        self._require_accuracy()
        return finite_cost(self.loop, self.verdict.drifts)

    def site_costs(self) -> Array:
        self._require_accuracy()
        costs = site_costs(self.loop, self.verdict.drifts)
        return self.loop.sites.scattered(costs[:, None])[..., 0]

    def peak(self) -> Peak:
        self._require_accuracy()
        return finite_peak(self.loop, self.verdict.drifts)

    def l1(self) -> float:
        self._require_accuracy()
        return finite_l1(self.loop, self.verdict.drifts)

    def _require_accuracy(self) -> None:
        """Raise `NumericalError` if rounding changes the response noticeably."""
        if is_harmless(self.verdict.rounding):
            return
        loop = self.loop
        if loop.has_modes(whole=True):
            modes = loop.sites.modes()
            stacks = loop.on_lattice.matrices(loop.scan.probes(modes, modes[-1]))
        else:
            purpose = "with an ill-conditioned realization, a norm"
            stacks = [M[None] for M in dense_system(loop, MOST_FOR_A_PEAK, purpose)]
        require_accurate_response(*stacks)
