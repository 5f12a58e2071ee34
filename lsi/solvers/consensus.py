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
# suits both, so the attempts try several, in steps. None is the one that fits the equations best.
_TIME_SCALES = (None, 2.0**5, 2.0**10, 1.0, 2.0**7, 2.0**2, 2.0**13, None)
_MAJORITY = 5
_AGREEMENT, _CONTRADICTION = 1e-7, 1e-6


def consensus(pencil: Pencil, question: Callable[[Family], tuple[T, float]]) -> T:
    """The answer to `question`, which also returns a score, such as a cost, to be minimal.

    A check of the result shows that it solves the equations, but not that no solution was missed.
    So where the pencil mixes very different sizes, the least score must come out twice, under
    different scalings. Raises `UnsolvableError` if the attempts agree that there is no solution.
    """
    scores: list[float] = []
    failure: NumericalError | None = None
    for attempt, time_scale in enumerate(_TIME_SCALES):
        scaled = ScaledPencil.of(pencil, time_scale, seed=attempt)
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
            if decisive or _confirmed(score, scores):
                return answer
            scores.append(score)
    if len(scores) >= _MAJORITY and min(scores) == math.inf:
        raise UnsolvableError
    raise failure or NumericalError(
        "the problem is too ill-conditioned: differently scaled solutions of it disagree"
    )


def _confirmed(score: float, earlier: list[float]) -> bool:
    """Whether an earlier attempt found the same, and none found clearly less."""
    same = any(math.isclose(score, other, rel_tol=_AGREEMENT, abs_tol=1e-14) for other in earlier)
    return same and math.isclose(score, min(earlier), rel_tol=_CONTRADICTION, abs_tol=1e-14)
