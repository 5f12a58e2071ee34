"""Fewer states per site: truncate a controller, polish it if asked to, and keep what verifies."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, as_flag, as_integer, as_positive
from lsi._base.names import Names
from lsi._base.reporting import progress_bar
from lsi._base.resources import one_thread
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.matrices import adjoint, compressed
from lsi._numerics.scaling import balanced_states
from lsi._numerics.unit_circle import DOUBLE_POLE, SPLIT_POLE
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.verification import verify_under
from lsi.controllers.controller import Controller, Factors, Provenance, law_on, made_for
from lsi.controllers.law import Law, joined
from lsi.controllers.links import Links
from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.goals.specification import Specification
from lsi.plants.collections import as_plants
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.local_system import LocalSystem, feedback
from lsi.spatial.offsets import box
from lsi.spatial.realization import truncated
from lsi.spatial.taps import counted, symbol
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.solution import solved

_POINTS = {1: 16, 2: 4}  # from 0 to pi, by dimension; 2 beyond


@attrs.frozen(eq=False)
class Projection:
    """The states ``left @ xi``, most important first, and the map `right` back to xi.

    They balance the loop's Gramians, in the mean over theta. Being the same at every theta, they
    add no offset, and keep each symmetry and each block that is on-site. The law's integrators
    come first, since no norm shows what they are for.
    """

    law: LocalSystem
    left: Array
    right: Array

    @classmethod
    def of(cls, law: LocalSystem, plants: Sequence[LTSIPlant]) -> "Projection":
        driven = seen = np.zeros((0, law.order))
        for plant in plants:
            loop, n = ClosedLoop(plant, law), plant.nstates
            half = _POINTS.get(loop.dimension, 2)
            steps = box([0] + [-half] * (loop.dimension - 1), [half - 1] * loop.dimension)
            for stacks in loop.at(np.pi / half * (steps + 0.5)):  # off 0, where a drift may be
                for A, B, C, _ in zip(*stacks, strict=True):
                    driven = _with(driven, gramian_factor(A, B), n)
                    seen = _with(seen, gramian_factor(adjoint(A), adjoint(C)), n)
        count, basis = _integrators_first(law)
        inverse = np.linalg.inv(basis)
        others = basis[:, count:] @ inverse[count:]
        left, right = balanced_states(driven @ others.T, seen @ others)
        if not len(left):  # an unstable loop has no Gramians, so the states stay as they come
            return cls(law, inverse, basis)
        return cls(law, np.vstack([inverse[:count], left]), np.hstack([basis[:, :count], right]))

    def to(self, order: int) -> LocalSystem:
        """The law with at most `order` states."""
        (A, B, C, D), left, right = (
            self.law.blocks.values(),
            self.left[:order],
            self.right[:, :order],
        )
        if not len(left):
            return LocalSystem(A[:0, :0], B[:0], C[:, :0], D)
        return LocalSystem(left @ A @ right, left @ B, C @ right, D)


def integrators_of(law: LocalSystem) -> int:
    """The number of its poles at z = 1 and theta = 0."""
    return _integrators_first(law)[0]


def _integrators_first(law: LocalSystem) -> tuple[int, Array]:
    """Their number, and a basis that starts with them, and in which A is block diagonal."""
    if not law.order:
        return 0, np.eye(0)
    A = symbol(law.A, np.zeros((1, max(law.dimension, 1))))[0].real
    T, U, count = scipy.linalg.schur(A, sort=lambda x, y: np.hypot(x - 1, y) <= DOUBLE_POLE)
    if count in (0, law.order):
        return count, np.eye(law.order)
    X = scipy.linalg.solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
    return count, np.hstack([U[:, :count], U[:, :count] @ X + U[:, count:]])


def _with(root: Array, factor: Array | None, skipped: int) -> Array:
    """Add the real part of a Gramian, less its first states, to ``root.T @ root``."""
    if factor is None:
        return root
    return compressed(np.vstack([root, factor[skipped:].T.real, factor[skipped:].T.imag]))


def polished(provenance: Provenance, law: LocalSystem) -> LocalSystem | None:
    """A law with the order and offsets of this one, or None if the search finds no sound one."""
    if not provenance.waits_for_links(law):
        return None
    start, delay = Law(law.A, law.B, law.C, law.D, None, False, Names()), provenance.link_delay
    goals = provenance.specification.arguments() | {"links": provenance.links}
    request = TuningRequest.of(provenance.plants, None, None, delay, None, start, None, **goals)
    try:
        return solved(attrs.evolve(request, keeps_zeros=delay > 1), progress=False).laws[0]
    except (InfeasibleError, NumericalError, TooLargeError) as error:
        logging.getLogger("lsi").info("reduce: order %d was not polished: %s", law.order, error)
        return None


_EACH_ORDER, _STRIDE = 6, 1.5  # polishing is slow, so beyond this order it skips by this factor


def reduce_controller(
    controller: Controller, max_loss: Any, order: Any, plant: Any, polish: Any
) -> Controller:
    """Do what `Controller.reduce` describes."""
    provenance = controller.provenance
    if plant is not None:
        plants = tuple(ClosedLoop(*joined(P, controller)).as_read.plant for P in as_plants(plant))
        provenance = provenance or Provenance(plants, Specification())
        provenance = attrs.evolve(provenance, plants=plants, factors=None)
    if provenance is None:
        raise ValueError("a hand-made controller knows no plant to verify on; give plant=")
    first = provenance.plants[0]
    reduction = Reduction(law_on(first, controller), provenance, as_flag(polish, "polish"))
    if not (found := reduction.run(max_loss, order)):
        return controller
    provenance = attrs.evolve(provenance, factors=found.factors)
    return made_for(provenance, found.law, controller.state_feedback, first.dt)


class Truncation(NamedTuple):
    """A smaller law, its verified value, and its stable factors, if it still has them."""

    law: LocalSystem
    value: float
    factors: Factors | None = None


@attrs.frozen(eq=False, slots=False)
class Reduction:
    """The ways to make `law` smaller. It lacks the integrators, which the plants hold."""

    law: LocalSystem
    provenance: Provenance
    polish: bool

    @one_thread()
    def run(self, max_loss: Any, order: Any) -> Truncation | None:
        """What `Controller.reduce` describes; None if nothing smaller will do."""
        plant = self.provenance.plants[0]
        integrals = plant.nstates - parts_of(plant).own_states
        current, limit = self.law.order + integrals, -np.inf
        if max_loss is None and order is None:
            raise ValueError("give max_loss, such as 0.01 for 1% more cost, or order, or both")
        if order is not None and (order := as_integer(order, "order", minimum=0)) >= current:
            if max_loss is not None:
                order = None
            elif np.isfinite(self._value(self.law)):
                return None
        most = current - 1 if order is None else min(order, current - 1)
        if order is not None and order < (kept := integrals + self._integrators):
            raise InfeasibleError(
                f"order is {order}, but the controller has {counted(kept, 'integrator')}, without "
                f"which a constant load would leave an error; ask for order={kept} or more, or "
                "tune a law without integral action"
            )
        if max_loss is not None:
            max_loss = as_positive(max_loss, "max_loss", or_zero=True)
            if np.isinf(limit := (1 + max_loss) * (full := self._value(self.law))):
                raise ValueError(
                    "max_loss needs a loop that is stable, has a finite objective and meets its "
                    "constraints, but this one does not; give only order"
                )
        tried = []
        with progress_bar(None, None, "reduce") as advance:
            for candidate in self._candidates(most - integrals, max_loss is not None):
                if candidate.value <= limit:
                    return candidate
                tried.append(candidate)
                advance(f"order {candidate.law.order}")
        if order is None:
            return None
        best = min(tried, key=lambda own: own.value, default=None)
        failure = "stabilizes the plant"
        failure += "".join(f" and keeps {own}" for own in self.provenance.specification.constraints)
        if best and np.isfinite(best.value):
            if max_loss is None:
                return best
            loss = best.value / full - 1
            failure = f"is within max_loss={max_loss:g}; the best one loses {loss:.3g}"
        raise InfeasibleError(
            f"of the {counted(len(tried), 'reduction')} to at most {counted(most, 'state')} per "
            f"site that could be tested, none {failure}; other controllers of that order may, and "
            f"{'lsi.tune searches more widely' if self.polish else 'polish=True searches them'}"
        )

    def _candidates(self, most: int, is_enough_soon: bool) -> Iterator[Truncation]:
        """By rising order. Unless a low one may be enough, only the highest is polished."""
        due = 0 if is_enough_soon else most
        for order in range(self._integrators, most + 1):
            found = list(self._truncations(order))
            yield from found
            if self.polish and found and order >= min(due, most):
                due = order + 1 if order < _EACH_ORDER else int(_STRIDE * order)
                start = min(reversed(found), key=lambda own: own.value).law
                law = polished(self.provenance, start)
                if law and integrators_of(law) >= self._integrators:
                    yield from self._judged(law)

    def _truncations(self, order: int) -> Iterator[Truncation]:
        if (factors := self.provenance.factors) and not 0 < order < factors.fed_back:
            filter = truncated(factors.filter, max(order - factors.fed_back, 0))
            smaller = factors._replace(filter=filter, link_delays={})
            if not order:
                direct = truncated(feedback(filter, factors.fed_back), 0)
                smaller = smaller._replace(filter=direct, fed_back=0)
            yield from self._judged(smaller.law(self.provenance.plants[0]), smaller)
        if self.polish or not factors:
            yield from self._judged(self._projection.to(order))

    def _judged(self, law: LocalSystem, factors: Factors | None = None) -> Iterator[Truncation]:
        with contextlib.suppress(NumericalError):
            yield Truncation(law, self._value(law), factors)

    def _value(self, law: LocalSystem) -> float:
        """Return the verified objective; infinite for an unstable loop or a missed constraint."""
        made = self.provenance
        loops = [ClosedLoop(plant, law) for plant in made.plants]
        thetas = np.pi * np.outer([0, 0.5, 1], np.ones(loops[0].dimension))
        is_plain = made.links == Links()
        if is_plain and any(loop.radii(thetas).max() > 1 + SPLIT_POLE for loop in loops):
            return np.inf
        if not made.waits_for_links(law):
            return np.inf
        pairs = zip(loops, self._drifts, strict=True)
        reports = [verify_under(loop, made.links, None, drifts)[0] for loop, drifts in pairs]
        measures = made.specification.verified(reports)
        return float(measures[0]) if made.specification.are_met_by(measures) else np.inf

    @cached_property
    def _drifts(self) -> list[Drifts]:
        return [Drifts.of(plant) for plant in self.provenance.plants]

    @cached_property
    def _integrators(self) -> int:
        """Those that the plants do not hold. A design has none but by chance."""
        return 0 if self.provenance.factors else integrators_of(self.law)

    @cached_property
    def _projection(self) -> Projection:
        return Projection.of(self.law, self.provenance.plants)
