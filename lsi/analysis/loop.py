"""What every closed loop can say of itself, wherever it lies and whatever its links are.

A plant and its controller close one of four kinds of loop, which need different mathematics:

=================  =========================  ==========================
                   messages arrive at once    links are slow or lossy
=================  =========================  ==========================
infinite lattice   `LatticeLoop`              `LinkedLattice`
machine            `MachineLoop`              `LinkedMachine`
=================  =========================  ==========================

All four are an `AnyLoop`. Each gives its `Verdict`, its norms, and itself under other links. The
report, the goals, the search and the exports use only this interface, so what works for one kind of
loop works for all, or is refused by that loop with its reason.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.poles import is_harmless
from lsi._numerics.unit_circle import Clusters
from lsi.controllers.links import Links
from lsi.plants.plant import LTSIPlant
from lsi.plants.views import View
from lsi.spatial.offsets import box

if TYPE_CHECKING:
    from lsi.analysis.lattice.loop import ClosedLoop
    from lsi.analysis.machine.loop import FiniteLoop
    from lsi.analysis.norms.peaks import Peak

_SAMPLES = {1: 16, 2: 4}  # thetas from 0 to pi, by dimension; 2 beyond


def _no_thetas() -> Array:
    return np.zeros((0, 1))


@attrs.frozen(eq=False)
class Verdict:
    """Whether a loop is stable.

    Attributes
    ----------
    is_sound : bool
        Whether it is stable, or stable but for the plant's drifts.
    has_drift : bool
        Whether it has such drifts. On a machine without links, `drifts` holds their poles.
    pole : complex
        The outermost pole that was found, or only its modulus. `theta` is that of its mode.
    rounding : float
        The largest of the loop's `rounding_effects`.
    is_proved : bool
        Whether the verdict holds for every theta and every site.
    offenders, delicate : array
        On the lattice: the thetas at which the loop fails, and those at which the proof needed its
        smallest cells, since a pole comes near the unit circle within a narrow band.
    """

    is_sound: bool
    has_drift: bool
    pole: complex
    rounding: float
    theta: tuple[float, ...] = ()
    is_proved: bool = True
    drifts: Clusters = ()
    offenders: Array = attrs.field(factory=_no_thetas)
    delicate: Array = attrs.field(factory=_no_thetas)

    @property
    def is_stable(self) -> bool:
        return self.is_sound and not self.has_drift

    @property
    def is_marginal(self) -> bool:
        return self.is_sound and self.has_drift

    @property
    def radius(self) -> float:
        return 1.0 if self.drifts else abs(self.pole)


class AnyLoop(ABC):
    """A closed loop of any kind. Its norms are for a loop that `is_sound`."""

    __slots__ = ()

    @property
    @abstractmethod
    def verdict(self) -> Verdict: ...

    @property
    def is_sound(self) -> bool:
        """Whether the loop is stable or marginal; under loss, in the mean square."""
        return self.verdict.is_sound

    @property
    def is_plainly_unstable(self) -> bool:
        """Whether a glance shows that the loop is unstable, which saves the `verdict`."""
        return False

    @property
    @abstractmethod
    def plant(self) -> LTSIPlant:
        """The plant of a site; on a machine, that which most sites have."""

    @property
    def asked_links(self) -> Links:
        """The links that it was put under, even if they make no difference to it."""
        return self.links

    @property
    def links(self) -> Links:
        """The links, if they make a difference."""
        return Links()

    @property
    @abstractmethod
    def place(self) -> str:
        """Where the loop lies, in words."""

    @property
    def remark(self) -> str:
        """What else a report should say of its verdict."""
        return ""

    @property
    def is_quick(self) -> bool:
        """Whether every norm takes under a second."""
        return False

    @property
    def has_quick_cost(self) -> bool:
        """Whether the H2 norm adds little to the time of the verdict."""
        return is_harmless(self.verdict.rounding)

    @property
    @abstractmethod
    def on_lattice(self) -> "ClosedLoop":
        """The loop as a function of theta; under links, the mean loop over their period."""

    @property
    def on_machine(self) -> "FiniteLoop":
        """The plants and the laws of all sites."""
        raise ValueError("all sites of the infinite lattice are the same; verify a machine")

    @abstractmethod
    def under(self, links: Links) -> "AnyLoop":
        """Return the loop of the same plant and controller under other `links`."""

    @abstractmethod
    def seen_through(self, view: View) -> "AnyLoop":
        """Return the loop whose plants have the w and zeta of this `view`."""

    def samples(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield systems (A, B, C) whose Gramians, summed over their sites, stand for the loop's.

        With each come the places (site, state) of the controller's states.
        """
        loop = self.on_lattice
        half = _SAMPLES.get(loop.dimension, 2)
        steps = box([0] + [-half] * (loop.dimension - 1), [half - 1] * loop.dimension)
        for A, B, C, _ in loop.at(np.pi / half * (steps + 0.5)):  # off 0, where a drift may be
            for system in zip(A, B, C, strict=True):
                yield *system, np.arange(loop.plant.nstates, loop.order)[None]

    @abstractmethod
    def h2(self) -> float:
        """Return the H2 norm per site."""

    def site_costs(self) -> Array:
        """Return the variance of each site's zeta."""
        raise ValueError("all sites of the infinite lattice cost the same; verify a machine")

    @abstractmethod
    def peak(self) -> "Peak":
        """Return the H-infinity norm, and where it is reached."""

    @abstractmethod
    def l1(self) -> float:
        """Return the peak-to-peak gain."""
