"""The norms of a stable or marginal loop, on the infinite lattice and on a finite one."""

from collections.abc import Callable

import attrs
import numpy as np

from lsi.analysis.drift import Drifts
from lsi.analysis.finite_cost import finite_cost
from lsi.analysis.finite_loop import FiniteLoop
from lsi.analysis.loop import ClosedLoop
from lsi.analysis.mean_cost import squared_cost
from lsi.analysis.peak_to_peak import finite_l1, lattice_l1
from lsi.analysis.peaks import Peak, finite_peak, lattice_peak
from lsi.analysis.stability import Scan, Stability
from lsi.plants.plant import LTSIPlant

# Up to so many states, per site or in all, every norm takes under a second.
_QUICK_ORDER, _QUICK_STATES = 24, 200


@attrs.frozen(eq=False)
class LatticeNorms:
    on_lattice: ClosedLoop
    drifts: Drifts
    stability: Stability

    place = "the infinite lattice"

    @property
    def is_quick(self) -> bool:
        return self.on_lattice.dimension == 1 and self.on_lattice.order <= _QUICK_ORDER

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "LatticeNorms":
        loop = attrs.evolve(self.on_lattice, plant=change(self.on_lattice.plant))
        return attrs.evolve(self, on_lattice=loop)

    def h2(self) -> float:
        scan = Scan(self.on_lattice, self.drifts)
        return float(np.sqrt(squared_cost(self.on_lattice.squared_norms, scan)))

    def peak(self) -> Peak:
        return lattice_peak(self.on_lattice, self.drifts, self.stability.theta)

    def l1(self) -> float:
        return lattice_l1(self.on_lattice, self.drifts, self.stability.radius)


@attrs.frozen(eq=False)
class FiniteNorms:
    loop: FiniteLoop
    drifts: Drifts
    marginal: bool

    @property
    def on_lattice(self) -> ClosedLoop:
        if not self.loop.is_uniform:
            raise ValueError("sites that differ have no spatial frequency; verify one of them")
        return self.loop.on_lattice

    @property
    def place(self) -> str:
        return f"{self.loop.sites}{' that differ' * (not self.loop.is_uniform)}"

    @property
    def is_quick(self) -> bool:
        return self.loop.is_uniform and self.loop.sites.count * self.loop.order <= _QUICK_STATES

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "FiniteNorms":
        return attrs.evolve(self, loop=self.loop.seen_through(change))

    def h2(self) -> float:
        return finite_cost(self.loop, self.drifts, self.marginal)

    def peak(self) -> Peak:
        return finite_peak(self.loop, self.drifts, self.marginal)

    def l1(self) -> float:
        return finite_l1(self.loop)
