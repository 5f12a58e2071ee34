"""The norms of a loop under links, and the loss at which its stability ends."""

from collections.abc import Callable

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.poles import is_harmless, require_accurate_response
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.linked.lattice import LinkedLoop
from lsi.analysis.linked.machine import LinkedMachine
from lsi.analysis.norms.measures import FiniteNorms
from lsi.analysis.norms.peak_to_peak import dense_l1, lattice_l1
from lsi.analysis.norms.peaks import (
    MOST_FOR_A_PEAK,
    Peak,
    dense_peak,
    lattice_peak,
    with_certified_bound,
)
from lsi.controllers.links import Links
from lsi.errors import TooLargeError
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

    @property
    def rounding(self) -> float:
        return self.linked.monodromy.rounding

    def h2(self) -> float:
        if self.linked.errors is None:
            return np.inf
        self._require_accuracy()
        return float(np.sqrt(self.linked.squared_cost()))

    def _require_accuracy(self) -> None:
        if not is_harmless(self.rounding):
            self.linked.mean.require_accurate_norms()

    def site_costs(self) -> Array:
        raise ValueError("all sites of the infinite lattice cost the same; verify a machine")

    def peak(self) -> Peak:
        self._require_accuracy()
        return lattice_peak(self.linked.mean)

    def l1(self) -> float:
        self._require_accuracy()
        return lattice_l1(self.linked.mean)


@attrs.frozen(eq=False)
class LinkedMachineNorms(FiniteNorms):
    linked: LinkedMachine

    @classmethod
    def of(cls, linked: LinkedMachine) -> "LinkedMachineNorms":
        return cls(linked.loop, (), linked.outcome.rounding, linked)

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
        if costs is None:
            return np.inf
        self._require_accuracy()
        return float(np.sqrt(costs.mean()))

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
        self._require_accuracy()
        return self.linked.lifted.driven(np.zeros(0), np.block)

    def _require_accuracy(self) -> None:
        if not is_harmless(self.rounding):
            system = self.linked.lifted.driven(np.zeros(0), np.block)
            require_accurate_response(*(M[None] for M in system))


_SCANNED = (0.01, 0.03, *np.arange(0.1, 0.95, 0.1).tolist(), 0.95, 0.99)
_RTOL, _LEAST = 2e-3, 1e-9  # of the bracket; and a margin that counts as none


def loss_margin(is_stable: Callable[[float], bool]) -> float:
    """The losses are scanned upwards, and the first step that fails is bisected."""
    if not is_stable(0.0):
        return 0.0
    low = 0.0
    for high in _SCANNED:
        if not is_stable(high):
            break
        low = high
    else:
        return 1.0
    while high - low > _RTOL * high and high > _LEAST:
        middle = (low + high) / 2 if low else high / 4
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low
