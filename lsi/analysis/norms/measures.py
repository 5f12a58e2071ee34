"""The norms of a stable or marginal loop, on the infinite lattice and on a finite one."""

from collections.abc import Callable

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.poles import is_harmless, require_accurate_response
from lsi._numerics.unit_circle import Clusters
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.norms.h2 import dense_system, finite_cost, site_costs, squared_cost
from lsi.analysis.norms.peak_to_peak import finite_l1, lattice_l1
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK, Peak, finite_peak, lattice_peak
from lsi.plants.plant import LTSIPlant

# Up to so many states, per site, in all, or where sites differ, every norm takes under a second.
_QUICK_ORDER, _QUICK_STATES, _QUICK_MIXED = 24, 200, 100


@attrs.frozen(eq=False)
class LatticeNorms:
    scan: Scan

    place = "the infinite lattice"

    @property
    def on_lattice(self) -> ClosedLoop:
        return self.scan.loop

    @property
    def plant(self) -> LTSIPlant:
        return self.scan.loop.plant

    @property
    def is_quick(self) -> bool:
        return self.on_lattice.dimension == 1 and self.on_lattice.order <= _QUICK_ORDER

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "LatticeNorms":
        return LatticeNorms(self.scan.seen_as(change(self.plant)))

    def h2(self) -> float:
        self.scan.require_accurate_norms()
        return float(np.sqrt(squared_cost(self.scan)))

    def site_costs(self) -> Array:
        raise ValueError("all sites of the infinite lattice cost the same; verify a machine")

    def peak(self) -> Peak:
        self.scan.require_accurate_norms()
        return lattice_peak(self.scan)

    def l1(self) -> float:
        self.scan.require_accurate_norms()
        return lattice_l1(self.scan)


@attrs.frozen(eq=False)
class FiniteNorms:
    """`drifts` and `rounding` are those of the loop's `Verdict`."""

    loop: FiniteLoop
    drifts: Clusters
    rounding: float

    @property
    def on_lattice(self) -> ClosedLoop:
        if not self.loop.is_uniform:
            raise ValueError(
                "sites or laws that differ have no spatial frequency; verify one of them"
            )
        return self.loop.on_lattice

    @property
    def plant(self) -> LTSIPlant:
        return self.loop.plant.typical

    @property
    def place(self) -> str:
        if not self.loop.plant.plants.is_uniform:
            return f"{self.loop.sites} that differ"
        return f"{self.loop.sites}{', whose laws differ' * (not self.loop.is_uniform)}"

    @property
    def is_quick(self) -> bool:
        return self.loop.nstates <= (_QUICK_STATES if self.loop.is_uniform else _QUICK_MIXED)

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "FiniteNorms":
        return FiniteNorms(self.loop.seen_through(change), self.drifts, self.rounding)

    def h2(self) -> float:
        self._require_accuracy()
        return finite_cost(self.loop, self.drifts)

    def site_costs(self) -> Array:
        self._require_accuracy()
        return self.loop.sites.scattered(site_costs(self.loop, self.drifts)[:, None])[..., 0]

    def peak(self) -> Peak:
        self._require_accuracy()
        return finite_peak(self.loop, self.drifts)

    def l1(self) -> float:
        self._require_accuracy()
        return finite_l1(self.loop, self.drifts)

    def _require_accuracy(self) -> None:
        """Raise `NumericalError` if rounding changes the response noticeably."""
        if is_harmless(self.rounding):
            return
        loop = self.loop
        if loop.has_modes(whole=True):
            modes = loop.sites.modes()
            stacks = loop.on_lattice.matrices(loop.scan.probes(modes, modes[-1]))
        else:
            purpose = "with an ill-conditioned realization, a norm"
            stacks = [M[None] for M in dense_system(loop, MOST_FOR_A_PEAK, purpose)]
        require_accurate_response(*stacks)
