"""What a controller remembers of its making."""

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from lsi.algebra.local_system import LocalSystem, delays_by_sparsity
from lsi.algebra.offsets import Offset
from lsi.analysis.drift import Drifts
from lsi.analysis.loop import ClosedLoop, compensated
from lsi.analysis.verification import verify_loop
from lsi.controllers.recursion import closed
from lsi.goals.aims import Aims
from lsi.plants.plant import LTSIPlant
from lsi.solvers.gramian import SPLIT_POLE


@attrs.frozen(eq=False, slots=False)
class Purpose:
    """The `plants`, as the law reads them, and what it should achieve on them."""

    plants: tuple[LTSIPlant, ...]
    aims: Aims
    link_delay: int = 0

    @cached_property
    def _drifts(self) -> list[Drifts]:
        return [Drifts.of(plant) for plant in self.plants]

    def waits_for_links(self, law: LocalSystem) -> bool:
        """Whether the zeros of `law` keep it from using a neighbour's value before `link_delay`."""
        return not self.link_delay or all(
            delay >= self.link_delay for delay in delays_by_sparsity(law).values()
        )

    def value(self, law: LocalSystem) -> float:
        """The verified objective; infinite if a loop is unstable, or `law` misses a constraint."""
        loops = [ClosedLoop(plant, law) for plant in self.plants]
        thetas = np.pi * np.outer([0, 0.5, 1], np.ones(loops[0].dimension))
        if any(loop.radii(thetas).max() > 1 + SPLIT_POLE for loop in loops):
            return np.inf
        if not self.waits_for_links(law):
            return np.inf
        measures = self.aims.verified([own[0] for own in map(verify_loop, loops, self._drifts)])
        return float(measures[0]) if self.aims.are_met_by(measures) else np.inf


@attrs.frozen(eq=False)
class Origin:
    """The plant and the aims of a design, and the `Recursion` that its controller runs.

    The first `fed_back` outputs of `filter` return to its first inputs a step later.
    """

    plant: LTSIPlant
    filter: LocalSystem
    fed_back: int
    link_delays: Mapping[Offset, int]
    aims: Aims

    @property
    def purpose(self) -> Purpose:
        return Purpose((self.plant,), self.aims)

    def system(self) -> LocalSystem:
        """The controller's matrices, less any integrators, which the plant holds."""
        return compensated(closed(self.filter, self.fed_back), self.plant.D22)
