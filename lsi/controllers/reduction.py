"""Fewer states per site, by balanced truncation of a controller's stable filter."""

from collections.abc import Mapping

import attrs
import numpy as np

from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import Offset
from lsi.analysis.loop import ClosedLoop, compensated
from lsi.analysis.verification import verify_loop
from lsi.arguments import as_integer, as_positive
from lsi.controllers.recursion import closed, truncated
from lsi.errors import InfeasibleError
from lsi.plants.plant import LTSIPlant


@attrs.frozen(eq=False)
class Origin:
    """The plant that a controller was made for, and the realized `Recursion` that it runs."""

    plant: LTSIPlant
    filter: LocalSystem
    memory: int
    link_delays: Mapping[Offset, int]

    def system(self) -> LocalSystem:
        """The controller's matrices."""
        return compensated(closed(self.filter, self.memory), self.plant.D22)

    def cost(self) -> float:
        """The verified cost; infinite if the loop is unstable."""
        loop = ClosedLoop(self.plant, self.system())
        corners = np.pi * np.outer([0, 0.5, 1], np.ones(self.plant.dimension))
        return np.inf if loop.radii(corners).max() >= 1 else verify_loop(loop)[0].h2_norm


def reduce(origin: Origin, current: int, max_loss: float | None, order: int | None) -> Origin:
    """The truncation with fewer than `current` states that `Controller.reduce` describes."""
    if max_loss is None and order is None:
        raise ValueError("give max_loss, such as 0.01 for 1% more cost, or order, or both")
    most = current - 1
    if order is not None:
        order = as_integer(order, "order", minimum=0)
        if order >= current:
            raise ValueError(f"order is {order}, but the controller has only {current} states")
        most = order
    if max_loss is not None:
        max_loss = as_positive(max_loss, "max_loss", or_zero=True)
        full = origin.cost()
    best, best_cost = None, np.inf
    for states in range(most - origin.memory + 1):
        candidate = Origin(origin.plant, truncated(origin.filter, states), origin.memory, {})
        cost = candidate.cost()
        if max_loss is not None and cost <= (1 + max_loss) * full:
            return candidate
        if cost < best_cost:
            best, best_cost = candidate, cost
    if best is None:
        raise InfeasibleError(
            f"no truncation to at most {most} states per site stabilizes the plant"
        )
    if max_loss is not None:
        raise InfeasibleError(
            f"no truncation to at most {most} states per site is within max_loss={max_loss:g}; "
            f"the best one loses {best_cost / full - 1:.3g}"
        )
    return best
