"""The norms of a loop under links. All but the H2 norm need links that lose nothing."""

from collections.abc import Callable

import attrs
import numpy as np

from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.linked.finite import LinkedMachine
from lsi.analysis.linked.lattice import LinkedLoop
from lsi.analysis.norms.measures import FiniteNorms
from lsi.analysis.norms.peak_to_peak import dense_l1, lattice_l1
from lsi.analysis.norms.peaks import MOST_FOR_A_PEAK, Peak, dense_peak, lattice_peak, with_certified_bound
from lsi.base.arguments import Array
from lsi.errors import TooLargeError
from lsi.links.links import Links
from lsi.plants.plant import LTSIPlant


def require_no_loss(links: Links, measure: str) -> None:
    if links.loss:
        raise ValueError(
            f"{measure} has no meaning under loss, since the loop is random; use h2_norm and "
            "loss_margin, or links with loss=0"
        )


@attrs.frozen(eq=False)
class LinkedLatticeNorms:
    linked: LinkedLoop

    is_quick = False

    @property
    def on_lattice(self) -> ClosedLoop:
        """The lifted mean loop."""
        return self.linked.mean.loop

    @property
    def plant(self) -> LTSIPlant:
        return self.linked.loop.plant

    @property
    def place(self) -> str:
        return f"the infinite lattice, under {self.linked.wiring.links}"

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "LinkedLatticeNorms":
        return LinkedLatticeNorms(self.linked.seen_through(change))

    def h2(self) -> float:
        return np.inf if self.linked.errors is None else float(np.sqrt(self.linked.squared_cost()))

    def site_costs(self) -> Array:
        raise ValueError("all sites of the infinite lattice cost the same; verify a machine")

    def peak(self) -> Peak:
        return lattice_peak(self.linked.mean)

    def l1(self) -> float:
        return lattice_l1(self.linked.mean)


@attrs.frozen(eq=False)
class LinkedMachineNorms(FiniteNorms):
    linked: LinkedMachine

    @classmethod
    def of(cls, linked: LinkedMachine) -> "LinkedMachineNorms":
        return cls(linked.loop, (), linked)

    @property
    def on_lattice(self) -> ClosedLoop:
        """The lifted mean loop."""
        _ = super().on_lattice  # refuses sites that differ
        return self.linked.on_lattice.mean.loop

    @property
    def place(self) -> str:
        return f"{super().place}, under {self.linked.wiring.links}"

    @property
    def is_quick(self) -> bool:
        return False

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "LinkedMachineNorms":
        return self.of(self.linked.seen_through(change))

    def h2(self) -> float:
        costs = self.linked.outcome.costs
        return np.inf if costs is None else float(np.sqrt(costs.mean()))

    def site_costs(self) -> Array:
        costs = self.linked.outcome.costs
        assert costs is not None
        return self.loop.sites.scattered(costs[:, None])[..., 0]

    def peak(self) -> Peak:
        if self.linked.nstates > MOST_FOR_A_PEAK:
            raise TooLargeError(
                f"under links, the H-infinity norm of {self.loop.sites} needs "
                f"{self.linked.nstates} states at once, above the limit of {MOST_FOR_A_PEAK}"
            )
        dt = self.plant.dt * self.linked.wiring.links.every
        return with_certified_bound(Peak.at(*dense_peak(self._system, ()), np.zeros(0), dt))

    def l1(self) -> float:
        return dense_l1(self._system, ())

    @property
    def _system(self) -> tuple[Array, ...]:
        return self.linked.whole[0].driven(np.zeros(0), np.block)
