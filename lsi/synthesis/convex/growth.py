"""From the H2 optimum to the best design under other goals: grow the basis, and verify."""

from collections.abc import Callable

import attrs
import numpy as np

from lsi.base.arguments import Array
from lsi.base.warning import warn
from lsi.errors import NumericalError
from lsi.goals.evaluators import Verified
from lsi.goals.loop import Loop
from lsi.goals.specification import Specification
from lsi.synthesis.convex.basis import Basis
from lsi.synthesis.convex.exchange import Exchange, Member
from lsi.synthesis.design import Design, with_value
from lsi.synthesis.request import SynthesisRequest
from lsi.synthesis.size import require_program_fits

FIRST_FILTERS = 8
_MOST_FILTERS, _MOST_UNKNOWNS = 128, 700  # beyond them, a round takes many seconds
_WORTH_ITS_STATES = 0.2  # the share of the tolerance that a doubled basis must gain to be used
_ATTEMPTS = 3  # to meet the constraints as `verify` measures them
_PROMISE = 1e-3  # between the value of the program and that of the verified loop


@attrs.frozen(eq=False)
class BasisGrowth:
    """`build` makes the checked H2 `Design` of a basis's member."""

    request: SynthesisRequest
    exchange: Exchange
    build: Callable[[Basis, Array], Design]

    def run(self) -> Design:
        exchange, specification = self.exchange, self.request.specification
        inside = self._feasible()
        for _ in range(_ATTEMPTS):
            basis, best, bound = self._settled(inside)
            if np.isinf(bound):
                raise NumericalError(
                    "the cone solver stopped at its iteration limit, so these goals have no lower "
                    "bound; scale their terms alike, or give a larger tolerance"
                )
            design = self.build(basis, best.x)
            report = design.verify()
            if not report.stable:
                raise NumericalError("the design for these goals fails its verification")
            exact = exchange.model.exact(
                np.pad(best.x, (0, exchange.model.basis.size - basis.size))
            )
            measures = specification.measures(Loop(Verified(report, exact)))
            errors = (measures - best.measures) / exchange.units
            if specification.are_met_by(measures) and abs(errors[0]) <= _PROMISE:
                return with_value(design, measures[0], min(bound, measures[0]), report)
            exchange.room = 2 * max(exchange.room, errors.max())
        raise NumericalError(
            f"the design for these goals has the measures {measures} in its verified loop, but "
            f"{best.measures} in its program; the problem is too ill-conditioned"
        )

    def _feasible(self) -> Member:
        """A member strictly within the constraints, from a basis that grows while that helps."""
        exchange, before = self.exchange, np.inf
        best = exchange.member(np.zeros(0))
        while (best := exchange.least_excess(best)).excess >= -exchange.room:
            settled = before - best.excess <= exchange.tolerance * (1 + best.excess)
            if settled or not self._grow():
                if best.excess < 0:
                    break
                request, model = self.request, exchange.model
                plain = attrs.evolve(request, specification=Specification())
                verdict = f"no design with {plain} meets"
                if model.basis.generators.lasting:
                    verdict = f"no design with {plain} was found that meets"
                ways = "a larger extent" + " or horizon" * (request.horizon is not None)
                raise request.specification.unmet(best.measures, verdict, f"try {ways}")
            before, best = best.excess, exchange.member(best.x)
        return best

    def _settled(self, inside: Member) -> tuple[Basis, Member, float]:
        """Double the basis until that gains little: the basis to use, its best, and the bound."""
        exchange = self.exchange
        basis, (best, bound) = (
            exchange.model.basis,
            exchange.best(exchange.member(inside.x), inside),
        )
        while self._grow():
            better, bound = exchange.best(exchange.member(best.x), inside)
            gain = (best.measures[0] - better.measures[0]) / exchange.units[0] / exchange.tolerance
            if gain > _WORTH_ITS_STATES:
                basis, best = exchange.model.basis, better
            if gain <= 1:
                return basis, best, bound
        if basis.generators.lasting:
            warn(
                f"the value had not settled to tolerance={exchange.tolerance:g} when the basis "
                f"reached its limit of {basis.size} unknowns; lower_bound holds within that basis",
            )
        return basis, best, bound

    def _grow(self) -> bool:
        """Double the filters, if there are any and the limits allow it."""
        model = self.exchange.model
        larger = Basis(model.basis.generators, 2 * model.basis.count)
        if (
            larger.size == model.basis.size
            or larger.count > _MOST_FILTERS
            or larger.size > _MOST_UNKNOWNS
        ):
            return False
        require_program_fits(self.request, larger.size)
        model.grow(larger)
        return True
