"""The disk margin as a goal: one over the H-infinity norm of the balanced sensitivity."""

from typing import Any

import attrs

from lsi._base.arguments import as_positive
from lsi.goals.goal import Constraint, Goal
from lsi.goals.loop import Loop
from lsi.goals.quantity import ready_made


@ready_made
@attrs.frozen(repr=False, order=False)
class DiskMargin(Goal):
    """The disk margin at the plant's input, as in ``lsi.DiskMargin() >= 0.8``.

    As an objective or in a sum, it stands for one over the margin, which is made small. With
    several inputs, it depends on their relative units.
    """

    def measure(self, loop: Loop) -> Any:
        return loop.balanced_sensitivity.hinf_norm()

    def __ge__(self, bound: float) -> Constraint:
        return Constraint(self, as_positive(bound, "the bound on DiskMargin()"), is_margin=True)

    def __le__(self, bound: float) -> Constraint:
        raise TypeError(f"a margin is bounded from below, as in {self} >= {bound!r}")
