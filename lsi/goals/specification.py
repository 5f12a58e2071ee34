"""An objective with its constraints, as a request holds them."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, as_list
from lsi.analysis.report import Verification
from lsi.errors import InfeasibleError
from lsi.goals.goal import Constraint, Goal, as_number, terms_of
from lsi.goals.h2 import H2
from lsi.goals.loop import Given, Loop, NoQuantity, Verified
from lsi.goals.quantity import READY_MADE, Quantity
from lsi.plants.plant import LTSIPlant


@attrs.frozen
class Specification:
    """An objective and its constraints.

    Their *measures* are an array: the objective's first, and then each constraint's.
    """

    objective: Goal = attrs.field(factory=H2)
    constraints: tuple[Constraint, ...] = ()

    @classmethod
    def of(cls, objective: Any, constraints: Any) -> "Specification":
        """Read and check a user's `objective` and `constraints`."""
        if objective is not None and not isinstance(objective, Goal):
            raise TypeError(
                f"objective must be a goal, such as lsi.Hinf() or lsi.H2() + 0.1 * lsi.L1(), not "
                f"{objective!r}; a bound goes into constraints"
            )
        if constraints is None or isinstance(constraints, Constraint | Goal):
            constraints = [] if constraints is None else [constraints]
        listed = as_list(constraints, "constraints", "[lsi.DiskMargin() >= 0.8]")
        for constraint in listed:
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    "constraints must hold goals with bounds, such as lsi.L1() <= 5, "
                    f"not {constraint!r}"
                )
        return cls(H2() if objective is None else objective, tuple(listed))

    def __bool__(self) -> bool:
        """Return whether the goals ask for more than the plain H2 optimum."""
        return self != Specification()

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that state this specification, without the defaults."""
        given: dict[str, Any] = {} if self.objective == H2() else {"objective": self.objective}
        return given | ({"constraints": list(self.constraints)} if self.constraints else {})

    @property
    def goals(self) -> list[Goal]:
        return [self.objective, *(constraint.goal for constraint in self.constraints)]

    @property
    def terms(self) -> list[Goal]:
        """The distinct goals that are no sums."""
        found: list[Goal] = []
        for goal in self.goals:
            found += [term for _, term in terms_of(goal) if term not in found]
        return found

    @property
    def are_ready_made(self) -> bool:
        return all(type(term) in READY_MADE.values() for term in self.terms)

    @property
    def limits(self) -> Array:
        return np.array([constraint.limit for constraint in self.constraints])

    @property
    def units(self) -> Array:
        return np.array([constraint.unit for constraint in self.constraints])

    def require_fit(self, plant: LTSIPlant) -> None:
        """Raise unless the plant has the entries that the ready-made goals name."""
        for term in self.terms:
            if type(term) in READY_MADE.values():
                term.measure(Loop(Given(plant)))

    def quantities(self, plant: LTSIPlant) -> list[Quantity]:
        """Return the quantities that the goals are functions of.

        Raises for a goal that needs more.
        """
        given = Given(plant)
        for term in self.terms:
            try:
                as_number(term.measure(Loop(given)), term)
            except NoQuantity as missing:
                raise TypeError(
                    f"tune cannot serve the goal {term}, which asks for {missing}, and so is for "
                    "synthesize; build it from norms of performance and balanced_sensitivity"
                ) from None
        return list(given.values)

    def measures(self, loop: Loop) -> Array:
        return np.array([as_number(goal.measure(loop), goal) for goal in self.goals])

    def verified(self, reports: Sequence[Verification]) -> Array:
        """Return the worst measures among several loops."""
        if not all(report.stable or report.marginal for report in reports):
            return np.full(len(self.goals), np.inf)
        return np.max([self.measures(Loop(Verified(report))) for report in reports], axis=0)

    def are_met_by(self, measures: Array) -> bool:
        return bool((measures[1:] <= self.limits).all())

    def unmet(self, measures: Array, verdict: str, way_out: str) -> InfeasibleError:
        """Return the error for constraints of which `measures` came nearest."""
        pairs = zip(self.constraints, measures[1:], strict=True)
        return InfeasibleError(
            f"{verdict} {' and '.join(map(str, self.constraints))}; the best that was reached is "
            f"{' and '.join(constraint.stated(measure) for constraint, measure in pairs)}. Loosen "
            f"{'a' if len(self.constraints) > 1 else 'the'} bound, or {way_out}"
        )
