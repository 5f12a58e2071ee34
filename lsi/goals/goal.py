"""The base class of goals, their sums and bounds, and an objective with its constraints."""

import math
from abc import ABC, abstractmethod
from typing import Any, NoReturn

import attrs
import numpy as np

from lsi._base.arguments import as_positive, require
from lsi._base.reporting import format_arguments, waiting_clock
from lsi.analysis.report import Verification
from lsi.errors import InfeasibleError
from lsi.goals.loop import Loop, Verified
from lsi.plants.plant import LTSIPlant


class Goal(ABC):
    """A function of the closed loop that should be small.

    It is an objective, a term as in ``lsi.H2() + 0.1 * goal``, or a constraint as in ``goal <= 3``.
    A subclass supplies `measure`, and nothing else. For ``synthesize`` that must be convex. For
    `tune` it may be any function of the norms of `performance` and `balanced_sensitivity`.

    Examples
    --------
    The effort in the first three steps after a disturbance:

    >>> import cvxpy
    >>> class Jolt(lsi.Goal):
    ...     def measure(self, loop):
    ...         taps = loop.performance[2].impulse_response(3)
    ...         return cvxpy.norm(cvxpy.vstack(list(taps.values())), "fro")
    >>> sl = lsi.SLParameterization(lsi.plants.Wave())
    >>> design = sl.synthesize(extent=3, horizon=12, constraints=[Jolt() <= 0.8])
    >>> round(Jolt().of(design.verify()), 2)
    0.8
    """

    __slots__ = ()
    __array_ufunc__ = None

    @abstractmethod
    def measure(self, loop: Loop) -> Any:
        """Return the goal's value on `loop`.

        Make it from the loop's responses by sums, factors and cvxpy's functions.
        """

    @waiting_clock("measure")
    def of(self, report: Verification) -> float:
        """Return the value on a verified loop; infinite if it is unstable."""
        require(report, Verification, "report")
        if not (report.stable or report.marginal):
            return math.inf
        return as_number(self.measure(Loop(Verified(report))), self)

    def _unit_of_excess(self, limit: float) -> float:
        """Return the size by which an excess over this `limit` is judged."""
        return limit

    def _obstacle_in(self, plant: LTSIPlant, limit: float) -> InfeasibleError | None:
        """Return the error, if something in the plant keeps every controller above this `limit`."""
        return None

    def __add__(self, other: Any) -> "Goal":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        if not isinstance(other, Goal):
            return NotImplemented
        return Sum(terms_of(self) + terms_of(other))

    __radd__ = __add__

    def __mul__(self, weight: float) -> "Goal":
        weight = as_positive(weight, "the weight of a goal")
        return Sum(tuple((weight * factor, goal) for factor, goal in terms_of(self)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Goal":
        return self * (1 / as_positive(divisor, "the divisor of a goal"))

    def __le__(self, bound: float) -> "Constraint":
        return Constraint(self, as_positive(bound, f"the bound on {self}"))

    def __ge__(self, bound: float) -> "Constraint":
        raise TypeError(f"a lower bound on {self} is not convex; bound it from above, with <=")

    def __neg__(self, *_: Any) -> NoReturn:
        raise ValueError(f"the weight of {self} must be positive, or the goal is not convex")

    def __sub__(self, other: Any) -> NoReturn:
        (other if isinstance(other, Goal) else self).__neg__()

    def __lt__(self, _: Any) -> NoReturn:
        raise TypeError(f"a bound on {self} includes its end: write <=, or >= for a margin")

    __rsub__ = __neg__
    __gt__ = __lt__

    def __repr__(self) -> str:
        attributes = {k: repr(v) for k, v in getattr(self, "__dict__", {}).items() if k[0] != "_"}
        return f"{type(self).__name__}({format_arguments(attributes)})"


@attrs.frozen(repr=False, order=False)
class Sum(Goal):
    """A sum of goals, as pairs of a positive weight and a goal that is no sum."""

    terms: tuple[tuple[float, Goal], ...]

    def measure(self, loop: Loop) -> Any:
        return sum(weight * goal.measure(loop) for weight, goal in self.terms)

    def __repr__(self) -> str:
        return " + ".join(
            repr(goal) if weight == 1 else f"{weight:g} * {goal!r}" for weight, goal in self.terms
        )


def terms_of(goal: Goal) -> tuple[tuple[float, Goal], ...]:
    return goal.terms if isinstance(goal, Sum) else ((1.0, goal),)


@attrs.frozen(repr=False)
class Constraint:
    """What ``goal <= bound`` or ``lsi.DiskMargin() >= bound`` gives. Pass it in `constraints`.

    Attributes
    ----------
    goal : Goal
    bound : float
    is_margin : bool
        Whether it means ``1 / goal >= bound``.
    """

    goal: Goal
    bound: float
    is_margin: bool = False

    @property
    def limit(self) -> float:
        """The most that the goal's measure may be."""
        return 1 / self.bound if self.is_margin else self.bound

    @property
    def unit(self) -> float:
        return self.goal._unit_of_excess(self.limit)

    def require_reachable(self, plant: LTSIPlant) -> None:
        error = self.goal._obstacle_in(plant, self.limit)
        if error:
            raise error

    def stated(self, measure: float) -> str:
        """Return what a `measure` means in the terms of the bound."""
        value = (1 / measure if measure else math.inf) if self.is_margin else measure
        return f"{self.goal} = {value:.5g}"

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"{self} is neither true nor false, so 'and', 'or' or a chain of comparisons would "
            "drop a constraint; give several as a list"
        )

    def __repr__(self) -> str:
        return f"{self.goal} {'>=' if self.is_margin else '<='} {self.bound:g}"


def as_number(measure: Any, goal: Goal) -> float:
    """Return what `Goal.measure` returned for a loop of numbers."""
    value = np.asarray(getattr(measure, "value", measure))
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise TypeError(f"the measure of {goal} must be one real number, not {measure!r:.60}")
    return float(value.item())
