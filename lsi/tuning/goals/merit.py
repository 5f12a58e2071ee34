"""Goals as the largest of a few smooth functions, which `descend` minimizes.

With the objective f on each plant and the constraints c, these are ``log f`` and
``log f + penalty log(c / limit)``. Their largest has the constrained optimum as its own, once the
penalty exceeds the multipliers.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from lsi.arguments import Array
from lsi.tuning.goals.terms import Smooth
from lsi.tuning.objective import Evaluation, Objective

_TIE_BREAK = 1e-4  # of the logarithm of the squared cost, which also brings the guards' barrier
_TINY = 1e-300  # keeps the logarithm of a goal that is zero finite

Term = Callable[[Array], Smooth | None]


@attrs.frozen(eq=False)
class Merit:
    """`weights` (goal, term) makes the goals of `terms`, and `limits` is NaN for the objectives."""

    cost: Objective
    terms: Sequence[Term]
    weights: Array
    limits: Array
    penalty: float

    def __call__(self, x: Array) -> "Point | None":
        if (cost := self.cost(x)) is None:
            return None
        terms = []
        for term in self.terms:
            if (smooth := term(x)) is None:
                return None
            terms.append(smooth)
        goals = self.weights @ [term.value for term in terms] + _TINY
        bounded, each = ~np.isnan(self.limits), np.eye(len(goals))
        penalties = np.vstack([0 * each[:1], self.penalty * each[bounded]])
        mixing = (each[~bounded][:, None] + penalties).reshape(-1, len(goals))
        by_term = mixing @ (self.weights / goals[:, None])
        values = mixing @ np.log(goals / np.where(bounded, self.limits, 1))
        gradients = by_term @ [term.gradient for term in terms]
        values, gradients = (
            values + _TIE_BREAK * cost.values.mean(),
            gradients + _TIE_BREAK * cost.gradients.mean(axis=0),
        )
        return Point(x, values, gradients, cost, terms, by_term)


@attrs.frozen(eq=False)
class Point:
    x: Array
    values: Array
    gradients: Array
    cost: Evaluation
    terms: Sequence[Smooth]
    by_term: Array

    def metric(self, shares: Array) -> Array:
        """That of the cost, which knows the units, with the bends of the soft maxima."""
        weights, count = shares @ self.by_term, len(self.cost.values)
        total = (
            weights
            @ [term.value for term in self.terms]
            / 2
            * self.cost.metric(np.full(count, 1 / count))
        )
        return total + sum(
            w * term.bends.T @ term.bends for w, term in zip(weights, self.terms, strict=True)
        )
