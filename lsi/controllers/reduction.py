"""Fewer states per site, by balanced truncation of a controller's stable filter."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from lsi.algebra.blocks import counted
from lsi.algebra.filters import truncated
from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import Offset
from lsi.analysis.loop import ClosedLoop, compensated
from lsi.analysis.verification import verify_loop
from lsi.arguments import as_integer, as_positive
from lsi.controllers.recursion import closed
from lsi.errors import InfeasibleError, NumericalError
from lsi.goals.aims import Aims
from lsi.plants.plant import LTSIPlant, parts_of


@attrs.frozen(eq=False)
class Origin:
    """The plant and the aims that a controller was made for, and the `Recursion` that it runs.

    The first `fed_back` outputs of `filter` return to its first inputs a step later.
    """

    plant: LTSIPlant
    filter: LocalSystem
    fed_back: int
    link_delays: Mapping[Offset, int]
    aims: Aims

    def system(self) -> LocalSystem:
        """The controller's matrices, less any integrators, which the plant holds."""
        return compensated(closed(self.filter, self.fed_back), self.plant.D22)

    def cost(self) -> float:
        """The verified objective; infinite if the loop is unstable or misses a constraint."""
        loop = ClosedLoop(self.plant, self.system())
        corners = np.pi * np.outer([0, 0.5, 1], np.ones(self.plant.dimension))
        if loop.radii(corners).max() >= 1:
            return np.inf
        measures = self.aims.verified([verify_loop(loop)[0]])
        return float(measures[0]) if self.aims.are_met_by(measures) else np.inf


def reduce(origin: Origin, current: int, max_loss: Any, order: Any) -> Origin | None:
    """What `Controller.reduce` describes, for `current` states; None if nothing smaller will do."""
    if max_loss is None and order is None:
        raise ValueError("give max_loss, such as 0.01 for 1% more cost, or order, or both")
    most = current - 1
    if order is not None:
        most = as_integer(order, "order", minimum=0)
        if most >= current:
            raise ValueError(
                f"order is {most}, but the controller has only {counted(current, 'state')}"
            )
    if max_loss is not None:
        max_loss = as_positive(max_loss, "max_loss", or_zero=True)
        full = origin.cost()
    best, best_cost, tried = None, np.inf, 0
    for candidate in _candidates(origin, most - parts_of(origin.plant).notes.integrals):
        try:
            cost = candidate.cost()
        except NumericalError:
            continue
        if max_loss is not None and cost <= (1 + max_loss) * full:
            return candidate
        tried += 1
        if cost < best_cost:
            best, best_cost = candidate, cost
    if order is None:
        return None
    if best is not None and max_loss is None:
        return best
    failure = "stabilizes the plant" + "".join(
        f" and keeps {own}" for own in origin.aims.constraints
    )
    if best is not None:
        failure = f"is within max_loss={max_loss:g}; the best one loses {best_cost / full - 1:.3g}"
    raise InfeasibleError(
        f"of the {counted(tried, 'reduction')} to at most {counted(most, 'state')} per site that "
        f"could be tested, none {failure}; other controllers of that order may, and lsi.tune "
        "searches them"
    )


def _candidates(origin: Origin, most: int) -> Iterator[Origin]:
    """The static law, and then each truncation to at most `most` states."""
    if most >= 0:
        direct = truncated(closed(truncated(origin.filter, 0), origin.fed_back), 0)
        yield Origin(origin.plant, direct, 0, {}, origin.aims)
    for states in range(not origin.fed_back, most - origin.fed_back + 1):
        yield attrs.evolve(origin, filter=truncated(origin.filter, states), link_delays={})
