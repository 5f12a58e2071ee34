"""What a search works on, the controllers that it has verified, and its time limit."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.gradients.frequencies import Frequencies
from lsi.analysis.gradients.structure import Structure, TapMap
from lsi.analysis.gradients.units import Units
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.linked.lattice import wiring_of
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.report import Verification
from lsi.controllers.links import Links
from lsi.controllers.wiring import Wiring
from lsi.goals.quantity import Quantity
from lsi.plants.plant import LTSIPlant
from lsi.spatial.local_system import LocalSystem, system_of
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import Taps

_RESERVE_FACTOR = 1.5  # on the longest verification so far, which is kept for the last one


class OutOfTime(Exception):
    """Ends work that has no result to give before it is complete."""


@attrs.define(eq=False)
class Clock:
    """The time limit of a search.

    `timed_out` tells whether any work was cut short.
    """

    deadline: float
    timed_out: bool = False
    _longest: dict[str, float] = attrs.field(factory=dict)

    @classmethod
    def of(cls, time_limit: float | None) -> "Clock":
        return cls(np.inf if time_limit is None else time.monotonic() + time_limit)

    def is_up(self, before: str = "verification") -> bool:
        """Return whether what is left is too short for the longest work of this kind so far."""
        if np.isinf(self.deadline):
            return False
        is_up = time.monotonic() + _RESERVE_FACTOR * self._longest.get(before, 0.0) >= self.deadline
        self.timed_out |= is_up
        return is_up

    def check(self) -> None:
        if self.is_up():
            raise OutOfTime

    @contextmanager
    def timing(self, kind: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self._longest[kind] = max(self._longest.get(kind, 0.0), time.monotonic() - began)

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Give the work within only so much of what is left."""
        end = self.deadline
        now = time.monotonic()
        self.deadline = now + share * (end - now)
        try:
            yield
        finally:
            self.deadline = end


_STARTS = 8

Grids = Sequence[Frequencies]
"""One for each plant."""


@attrs.frozen(eq=False)
class Candidate:
    """A verified controller: the parameters x, and their gain in the search's units.

    For each plant, it has a cost, and in `views` the report behind each quantity of the goals.
    `measures` are the goals' worst values, and `excess` is the largest over a limit, in its unit.
    """

    x: Array
    entries: Taps
    grids: Grids
    costs: tuple[float, ...]
    views: list[dict[Quantity, Verification]]
    measures: Array
    excess: float

    @property
    def cost(self) -> float:
        return max(self.costs)

    @property
    def rank(self) -> tuple[float, float]:
        """The key that sorts candidates: the excess over the limits, then the objective."""
        return max(self.excess, 0.0), float(self.measures[0])


def best_of(*candidates: Candidate | None) -> Candidate | None:
    """Return the first of those that rank best."""
    return min(filter(None, candidates), key=lambda candidate: candidate.rank, default=None)


@attrs.define(eq=False)
class Problem(ABC):
    """Lattices or machines, for the worst of which one controller is sought.

    `plant` has the signals of a site. The search works in the `units`. For the error of a failed
    search, the problem counts the `starts`, and notes where a cost `diverged`. If it `is_rough`, a
    quick answer matters more than the best.
    """

    plant: LTSIPlant
    units: Units
    clock: Clock
    links: Links = attrs.field(factory=Links, kw_only=True)
    is_rough: bool = attrs.field(default=False, kw_only=True)
    starts: int = attrs.field(default=0, kw_only=True)
    diverged: Drifts | None = attrs.field(default=None, kw_only=True)

    @property
    def drifts(self) -> Sequence[Drifts]:
        """The drifts of each plant, near which the edge of stability may bind."""
        return ()

    @property
    def effort(self) -> float:
        """The share of the usual steps that a descent takes."""
        return 1.0

    @property
    def most_starts(self) -> int | None:
        """The number of starts that get a descent, if the `effort` is too small for all."""
        return None if self.effort == 1 else math.ceil(_STARTS * self.effort)

    @abstractmethod
    def bound(self, index: int, state_feedback: bool, rtol: float) -> float:
        """Return the centralized cost of one of the plants."""

    @abstractmethod
    def grids(self, structure: TapMap, inherited: Candidate | None = None) -> Grids:
        """Return frequencies that resolve the loops, and keep those of `inherited`."""

    @abstractmethod
    def cost(self, structure: TapMap, grids: Grids, view: Verification | None = None) -> Cost:
        """Return the smooth model of all the plants, or of the one in this `view` of a report."""

    @abstractmethod
    def reports(self, structure: TapMap, x: Array) -> tuple[list[Verification], list[Array]]:
        """Return what `verify` finds for each plant, and the unstable frequencies."""

    @abstractmethod
    def laws_of(self, structure: TapMap, found: Candidate) -> PerSite[LocalSystem]:
        """Return the laws at x, in the user's units. A lattice has one site."""

    @abstractmethod
    def modelled(self, view: Verification) -> tuple[ClosedLoop, Units]:
        """Return the loop of one of the `reports` as the model sees it, and its units."""

    def wiring(self, structure: TapMap) -> Wiring | None:
        """Return the wiring of a site's `structure`, or None if the links do not matter."""
        if self.links == Links():
            return None
        pattern = structure.with_waits(np.ones(len(structure.places[0])))
        law = system_of(pattern, structure.states)
        dimension = structure.offsets.shape[1]
        wiring = wiring_of(self._wired_plant(), PerSite.alike(law, 1), dimension, self.links)
        return None if wiring.is_perfect else wiring

    def _wired_plant(self) -> LTSIPlant:
        """Return the plant whose averaging integrals have the offsets of the structure."""
        return self.plant

    def refined(self, cost: Cost, grids: Grids, x: Array, costs: Sequence[float]) -> Grids | None:
        """Return finer grids, if the model misses the verified `costs`."""
        return None

    def tied(
        self, structure: Structure, costs: Sequence[float], offenders: Sequence[Array]
    ) -> Structure | None:
        """Return a narrower structure, if no descent here is likely to reach a sound loop."""
        return None
