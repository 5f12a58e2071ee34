"""Answer a question about the stable solutions of a pencil, twice if once cannot be trusted."""

import math
from collections.abc import Callable
from typing import TypeVar

from lsi.errors import NumericalError
from lsi.solvers.elimination import UnsolvableError
from lsi.solvers.family import Family, ScaledPencil
from lsi.solvers.pencil import Pencil
from lsi.solvers.stabilizable import stabilizable_part

T = TypeVar("T")

# A finely sampled plant has slow modes and, from its sampling zeros, fast ones. No one time scale
# suits both, so each attempt goes a different share of the way from the fast to the slow.
_SLOWNESS = (1.0, 0.5, 0.0, 0.75, 0.25, 1.0)
_AGREEMENT = 1e-7


def consensus(pencil: Pencil, question: Callable[[Family], tuple[T, float]]) -> T:
    """The answer to `question`, which also returns a score, such as a cost, to be minimal.

    A check of the result shows that it solves the equations, but not that no solution was missed.
    So where the pencil mixes very different sizes, the least score must come out twice, under
    different scalings. Raises `UnsolvableError` if the attempts agree that there is no solution.
    """
    scores: list[float] = []
    failure: NumericalError | None = None
    for attempt, slowness in enumerate(_SLOWNESS):
        scaled = ScaledPencil.of(pencil, slowness, seed=attempt)
        decisive = attempt == 0 and not scaled.is_delicate()
        try:
            answer, score = question(stabilizable_part(scaled.family()))
        except UnsolvableError:
            if decisive:
                raise
            scores.append(math.inf)
        except NumericalError as error:
            failure = failure or error
        else:
            if decisive or math.isclose(
                score, min(scores, default=math.inf), rel_tol=_AGREEMENT, abs_tol=1e-14
            ):
                return answer
            scores.append(score)
    if len(scores) >= len(_SLOWNESS) - 1 and min(scores) == math.inf:
        raise UnsolvableError
    raise failure or NumericalError(
        "the problem is too ill-conditioned: differently scaled solutions of it disagree"
    )
