"""Answer a question about the stable solutions of a pencil, twice if once cannot be trusted.

A check of the result shows that it solves the equations, but not that no solution was missed. So
where the pencil mixes very different sizes, the least score must come out twice, by routes that
round differently. Each attempt is logged on the logger "lsi".
"""

import itertools
import logging
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from lsi._numerics.riccati import NoOptimumError
from lsi.errors import NumericalError
from lsi.synthesis.recursions.deflation import SMALL
from lsi.synthesis.recursions.pencil import Pencil
from lsi.synthesis.recursions.solution_set import ScaledPencil, SolutionSet, stabilizable_part
from lsi.synthesis.recursions.stochastic import DISTURBANCE, UnsolvableError

T = TypeVar("T")
_LOG = logging.getLogger("lsi")

# A finely sampled plant has slow modes and, from its sampling zeros, fast ones. No one time scale
# suits both, so the routes try several, in steps. None is the one that fits the equations best.
_TIME_SCALES = (None, 2.0**5, 2.0**10, 1.0, 2.0**7, 2.0**2, 2.0**13, 2.0**-2)
# With a delay line as well, the scales that work lie in a narrow band.
_NARROW_SCALES = (4.0, 1.0, 8.0, 2.0, 5.0, 3.0, 16.0, 6.0)
_NEARBY_SCALE = 2.0  # times the scale that fits best
_GENTLE_DISTURBANCE = DISTURBANCE / 16  # about ten units in the last place
_AGREEMENT = 1e-7  # of two scores that confirm each other
_AUDITED_AGREEMENT = 3e-7  # the same once both have passed their audit
_CONTRADICTION = 5  # times the agreement: a lower score by that much vetoes
_MOST_FAILED_AUDITS = 3  # each takes seconds, and by then the answers are mostly rounding
_NO_SCORE = 1e-14  # what rounding leaves of a score of zero
_MAJORITY = 0.6  # of the routes, to conclude that there is no solution or no optimum


class Route(NamedTuple):
    """How one attempt goes. `edges_first` is None where the order of elimination is not varied."""

    time_scale: float | None
    edges_first: bool | None = None
    fading: bool = False
    disturbance: float = DISTURBANCE

    def is_unlike(self, other: "Route") -> bool:
        orders_differ = self.edges_first is None or self.edges_first != other.edges_first
        return self.time_scale != other.time_scale and (
            orders_differ or self.fading != other.fading
        )


class _Answer(NamedTuple, Generic[T]):
    """What one route has found."""

    value: T
    score: float
    route: Route


@attrs.define
class _Attempts(Generic[T]):
    """What the routes so far have given."""

    pencil: Pencil
    question: Callable[[SolutionSet], tuple[T, float]]
    answers: list[_Answer[T]] = attrs.field(factory=list)
    errors: list[Exception] = attrs.field(factory=list)
    count: int = 0
    failed_audits: int = 0

    def take(self, route: Route, scaled: ScaledPencil | None = None) -> _Answer[T] | None:
        """Try one `route`, record its answer or its error, and return the answer if any."""
        scaled = scaled or ScaledPencil.of(
            self.pencil, route.time_scale, self.count, route.fading, route.disturbance
        )
        self.count += 1
        try:
            solutions = stabilizable_part(scaled.solutions(bool(route.edges_first)))
            answer = _Answer(*self.question(solutions), route)
        except (UnsolvableError, NumericalError, np.linalg.LinAlgError) as error:
            _LOG.info("%s failed: %r", route, error)
            self.errors.append(error.with_traceback(None))
            return None
        _LOG.info("%s answered with %.12g", route, answer.score)
        self.answers.append(answer)
        return answer

    def confirmed(
        self, agreement: float, *, unlike: bool = False, audit: Callable[[T], bool] | None = None
    ) -> _Answer[T] | None:
        """Return an answer with the score of an earlier one, if none has clearly less.

        With an `audit`, the answers that fail it are dropped as soon as they would matter.
        """
        for earlier, later in itertools.combinations(self.answers, 2):
            if not _agree(earlier.score, later.score, agreement):
                continue
            if unlike and not earlier.route.is_unlike(later.route):
                continue
            vetoes = [
                other
                for other in self.answers
                if other.score < later.score
                and not _agree(other.score, later.score, _CONTRADICTION * agreement)
            ]
            for answer in vetoes[:1] or [earlier, later]:
                if audit and not audit(answer.value):
                    _LOG.info("the answer of %s failed its audit", answer.route)
                    self.failed_audits += 1
                    self.answers = [other for other in self.answers if other is not answer]
                    return self.confirmed(agreement, unlike=unlike, audit=audit)
            if not vetoes:
                _LOG.info("%s is confirmed by %s", later.route, earlier.route)
                return later
        return None

    def raise_verdict(self) -> None:
        """Raise what most routes found, if none has answered."""
        for kind in () if self.answers else (UnsolvableError, NoOptimumError):
            verdicts = [error for error in self.errors if isinstance(error, kind)]
            if len(verdicts) >= _MAJORITY * self.count:
                raise verdicts[0]


def confirmed_answer(
    pencil: Pencil,
    question: Callable[[SolutionSet], tuple[T, float]],
    audit: Callable[[T], bool] = lambda answer: True,
) -> T:
    """Return the answer to `question`, which also returns a score, such as a cost, to be minimal.

    If the usual routes do not agree, many more are tried, and only answers that pass the costly
    `audit` count. Raises `UnsolvableError` if most routes, and all that end, find no solution.
    """
    attempts = _Attempts(pencil, question)
    first = ScaledPencil.of(pencil, None, seed=0)
    scales = list(_TIME_SCALES)
    if len(pencil.places) > SMALL:  # long chains of states bear only a slight change of scale
        scales.insert(1, float(_NEARBY_SCALE / first.rate))
    routes = [Route(scale) for scale in scales]
    if first.has_weak_terms():  # then the order of elimination matters as much as the scaling
        routes = [Route(s, i % 2 == k) for k in (0, 1) for i, s in enumerate(scales)]
    answer = attempts.take(routes[0], first)
    if not first.is_delicate():
        if answer:
            return answer.value
        if isinstance(attempts.errors[0], UnsolvableError):
            raise attempts.errors[0]
    for route in routes[1:]:
        if attempts.take(route) and (answer := attempts.confirmed(_AGREEMENT, unlike=True)):
            return answer.value
    answer = attempts.confirmed(_AGREEMENT)
    if answer:
        return answer.value
    attempts.raise_verdict()

    for disturbance, scale, fading, edges_first in itertools.product(
        (DISTURBANCE, _GENTLE_DISTURBANCE), _NARROW_SCALES, (True, False), (False, True)
    ):
        attempts.take(Route(scale, edges_first, fading, disturbance))
        answer = attempts.confirmed(_AUDITED_AGREEMENT, audit=audit)
        if answer:
            return answer.value
        if attempts.failed_audits >= _MOST_FAILED_AUDITS:
            break
    causes = [e for e in attempts.errors if type(e) is NumericalError]
    raise NumericalError(
        f"the problem is too ill-conditioned: {attempts.count} differently scaled attempts did not "
        f"agree on an answer{f', and the first failed since {causes[0]}' if causes else ''}; "
        "lsi.tune does not need these equations"
    )


def _agree(first: float, second: float, rtol: float) -> bool:
    return math.isclose(first, second, rel_tol=rtol, abs_tol=_NO_SCORE)
