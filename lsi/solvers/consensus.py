"""Answer a question about the stable solutions of a pencil, twice if once cannot be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from lsi.errors import NumericalError
from lsi.solvers.elimination import UnsolvableError
from lsi.solvers.family import Family
from lsi.solvers.pencil import Pencil
from lsi.solvers.scaled_pencil import ScaledPencil
from lsi.solvers.stabilizable import stabilizable_part

T = TypeVar("T")

# A finely sampled plant has slow modes and, from its sampling zeros, fast ones. No one time scale
# suits both, so the attempts try several, in steps. None is the one that fits the equations best.
_TIME_SCALES = (None, 2.0**5, 2.0**10, 1.0, 2.0**7, 2.0**2, 2.0**13, 2.0**-2)
_FURTHER_SCALES = (1.0, None, 2.0**2, 2.0**5, 2.0**3, 2.0**1, 2.0**4, 2.0**7)
_AGREEMENT, _CONTRADICTION = 1e-7, 5e-7
_MAJORITY = 0.6


class _Route(NamedTuple):
    """How one attempt goes. `edges_first` is None where the order of elimination is not varied."""

    time_scale: float | None
    edges_first: bool | None
    fading: bool = False

    def is_unlike(self, other: "_Route") -> bool:
        if self.fading != other.fading:
            return True
        orders_differ = self.edges_first is None or self.edges_first != other.edges_first
        return orders_differ and self.time_scale != other.time_scale


def consensus(pencil: Pencil, question: Callable[[Family], tuple[T, float]]) -> T:
    """The answer to `question`, which also returns a score, such as a cost, to be minimal.

    A check of the result shows that it solves the equations, but not that no solution was missed.
    So where the pencil mixes very different sizes, the least score must come out twice, by
    different routes. Raises `UnsolvableError` if most attempts, and all that end, find no solution.
    """
    first = ScaledPencil.of(pencil, None, seed=0)
    routes = [_Route(scale, None) for scale in _TIME_SCALES]
    if first.has_weak_terms():  # then the order of elimination matters as much as the scaling
        routes = [_Route(s, i % 2 == k) for k in (0, 1) for i, s in enumerate(_TIME_SCALES)]
    found: list[tuple[float, _Route, T]] = []
    refusals, failure = 0, None
    further = [
        _Route(scale, edges_first, fading)
        for fading in (True, False)
        for scale in _FURTHER_SCALES
        for edges_first in (True, False)
    ]
    for seed, route in enumerate(routes + further):
        if seed == len(routes) and not found and refusals >= _MAJORITY * len(routes):
            raise UnsolvableError
        scaled = ScaledPencil.of(pencil, route.time_scale, seed, route.fading) if seed else first
        decisive = seed == 0 and not first.is_delicate()
        try:
            answer, score = question(stabilizable_part(scaled.family(bool(route.edges_first))))
        except UnsolvableError:
            if decisive:
                raise
            refusals += 1
        except NumericalError as error:
            failure = failure or error
        except np.linalg.LinAlgError:
            continue
        else:
            found.append((score, route, answer))
            if decisive or _confirmed(score, [s for s, r, _ in found if r.is_unlike(route)], found):
                return answer
    for i, (score, _, answer) in enumerate(found):
        if _confirmed(score, [other for other, _, _ in found[:i]], found):
            return answer
    raise failure or NumericalError(
        "the problem is too ill-conditioned: differently scaled solutions of it disagree"
    )


def _confirmed(score: float, witnesses: list[float], found: list[tuple[float, _Route, T]]) -> bool:
    """Whether a witness has the same score, and no attempt has clearly less."""
    least = min(other for other, _, _ in found)
    same = any(math.isclose(score, other, rel_tol=_AGREEMENT, abs_tol=1e-14) for other in witnesses)
    return same and math.isclose(score, least, rel_tol=_CONTRADICTION, abs_tol=1e-14)
