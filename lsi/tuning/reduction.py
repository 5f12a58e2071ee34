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
from lsi._base.reporting import progress_bar
from lsi._base.resources import one_thread
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.matrices import adjoint, compress_rows
from lsi._numerics.scaling import balanced_states
from lsi._numerics.unit_circle import DOUBLE_POLE
from lsi.analysis.loop import AnyLoop
from lsi.analysis.report import report_on
from lsi.controllers.controller import Controller
from lsi.controllers.law import Factors, Provenance, open_controller
from lsi.controllers.limited import LimitedController
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.goals.specification import Specification
from lsi.plants.plant import parts_of
from lsi.spatial.local_system import LocalSystem, feedback
from lsi.spatial.realization import truncate_filter
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import counted, symbol
from lsi.tuning.anti_windup import anti_windup_for_limits
from lsi.tuning.reading import request_of
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.solution import run_search


@attrs.frozen(eq=False)
class Projection:
    """The states ``left @ xi``, most important first, and the map `right` back to xi.

    They balance the loops' Gramians, in the mean over theta or over the sites. Being the same at
    every site, they add no offset, and keep each symmetry and each block that is on-site. The
    integrators of the `laws` come first, since no norm shows what they are for.
    """

    laws: PerSite[LocalSystem]
    left: Array
    right: Array

    @classmethod
    def of(cls, laws: PerSite[LocalSystem], loops: Sequence[AnyLoop]) -> "Projection":
        """Balance the laws' states by their Gramians in the `loops`, with integrators first."""
        law = laws.kinds[laws.commonest]
        driven = seen = np.zeros((0, law.order))
        for loop in loops:
            for A, B, C, states in loop.samples():
                driven = _add_to_gramian(driven, gramian_factor(A, B), states)
                seen = _add_to_gramian(seen, gramian_factor(adjoint(A), adjoint(C)), states)
        count, basis = _integrators_first(law)
        inverse = np.linalg.inv(basis)
        others = basis[:, count:] @ inverse[count:]
        left, right = balanced_states(driven @ others.T, seen @ others)
        if not len(left):  # an unstable loop has no Gramians, so the states stay as they come
            return cls(laws, inverse, basis)
        return cls(laws, np.vstack([inverse[:count], left]), np.hstack([basis[:, :count], right]))

    def to(self, order: int) -> PerSite[LocalSystem]:
        """Return the laws with at most `order` states."""
        left = self.left[:order]
        right = self.right[:, :order]

        def truncate(law: LocalSystem) -> LocalSystem:
            A, B, C, D = law.blocks.values()
            if not len(left):
                return LocalSystem(A[:0, :0], B[:0], C[:, :0], D)
            return LocalSystem(left @ A @ right, left @ B, C @ right, D)

        return self.laws.map(truncate)


def integrators_of(law: LocalSystem) -> int:
    """Count the law's poles at z = 1 and theta = 0."""
    return _integrators_first(law)[0]


def _integrators_first(law: LocalSystem) -> tuple[int, Array]:
    """Return the number of the law's integrators, and a basis that starts with them.

    A is block diagonal in that basis.
    """
    if not law.order:
        return 0, np.eye(0)
    A = symbol(law.A, np.zeros((1, max(law.dimension, 1))))[0].real
    T, U, count = scipy.linalg.schur(A, sort=lambda x, y: np.hypot(x - 1, y) <= DOUBLE_POLE)
    if count in (0, law.order):
        return count, np.eye(law.order)
    X = scipy.linalg.solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
    return count, np.hstack([U[:, :count], U[:, :count] @ X + U[:, count:]])


def _add_to_gramian(root: Array, factor: Array | None, states: Array) -> Array:
    """Add the real part of a Gramian's blocks for xi to ``root.T @ root``.

    The Gramian has this `factor`, in which the `states` are the rows (site, state) of xi.
    """
    if factor is None:
        return root
    rows = factor[states].swapaxes(1, 2).reshape(len(states) * factor.shape[1], root.shape[1])
    return compress_rows(np.vstack([root, rows.real, rows.imag]))


_LAST_CONSECUTIVE_ORDER = 6  # polishing is slow, so beyond it orders are skipped
_ORDER_GROWTH = 1.5  # from one order that is then polished to the next


def reduce_controller(controller: Any, max_loss: Any, order: Any, plant: Any, polish: Any) -> Any:
    """Do what `Controller.reduce` describes, for any kind of controller."""
    opened = open_controller(controller)
    provenance = open_controller(opened.linear).made_for
    if plant is not None:
        provenance = provenance.moved_to(plant)
    elif not provenance.plants:
        provenance = opened.made_for
    if provenance.plants == ():
        raise ValueError("a hand-made controller knows no plant to verify on; give plant=")
    request = _request_from(provenance, opened.linear)
    laws = request.laws_of(opened.linear)
    reduction = Reduction(laws, request, provenance.factors, as_flag(polish, "polish"))
    found = reduction.run(max_loss, order)
    if not found:
        return controller
    smaller = request.controller_of(found.laws, found.factors)
    if not opened.limits:
        return smaller
    limits = opened.limits._replace(anti_windup=anti_windup_for_limits(smaller))
    return LimitedController(smaller, limits, attrs.evolve(opened.made_for, factors=None))


def _request_from(provenance: Provenance, start: Controller | MachineController) -> TuningRequest:
    """Return the request to polish `start` for what it was made for."""
    arguments: dict[str, Any] = dict.fromkeys(
        ("communication_extent", "order", "state_feedback", "time_limit")
    )
    arguments |= {"start": start, "link_delay": provenance.link_delay, "links": provenance.links}
    arguments |= (provenance.specification or Specification()).arguments()
    request = request_of(provenance.plants, None, arguments)
    request = request.sharing_as(open_controller(start).laws)
    return attrs.evolve(request, keeps_zeros=provenance.link_delay > 1)


class Truncation(NamedTuple):
    """Smaller laws, their verified value, and a design's stable factors, if it still has them."""

    laws: PerSite[LocalSystem]
    value: float
    factors: Factors | None = None


@attrs.frozen(eq=False, slots=False)
class Reduction:
    """The ways to make the `laws` smaller. They lack the integrators, which the plants hold."""

    laws: PerSite[LocalSystem]
    request: TuningRequest
    factors: Factors | None
    polish: bool

    @one_thread()
    def run(self, max_loss: Any, order: Any) -> Truncation | None:
        """Reduce as `Controller.reduce` describes, and return None if nothing smaller will do."""
        plant = self.request.seen[0]
        integrals = plant.nstates - parts_of(plant).own_states
        current = self.laws[0].order + integrals
        limit = -np.inf
        if max_loss is None and order is None:
            raise ValueError("give max_loss, such as 0.01 for 1% more cost, or order, or both")
        if order is not None and (order := as_integer(order, "order", minimum=0)) >= current:
            if max_loss is not None:
                order = None
            elif np.isfinite(self._value(self.laws)):
                return None
        most = current - 1 if order is None else min(order, current - 1)
        kept = integrals + self._integrators
        if order is not None and order < kept:
            raise InfeasibleError(
                f"order is {order}, but the controller has {counted(kept, 'integrator')}, without "
                f"which a constant load would leave an error; ask for order={kept} or more, or "
                "tune a law without integral action"
            )
        if max_loss is not None:
            max_loss = as_positive(max_loss, "max_loss", or_zero=True)
            full = self._value(self.laws)
            limit = (1 + max_loss) * full
            if np.isinf(limit):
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
                advance(f"order {candidate.laws[0].order}")
        if order is None:
            return None
        best = min(tried, key=lambda trial: trial.value, default=None)
        outcome = "stabilizes the plant"
        for constraint in self.request.specification.constraints:
            outcome += f" and keeps {constraint}"
        if best and np.isfinite(best.value):
            if max_loss is None:
                return best
            loss = best.value / full - 1
            outcome = f"is within max_loss={max_loss:g}; the best one loses {loss:.3g}"
        remedy = "use lsi.tune, which searches more widely" if self.polish else "pass polish=True"
        raise InfeasibleError(
            f"no reduction to at most {counted(most, 'state')} per site {outcome} ({len(tried)} "
            f"tried); {remedy}, or ask for a higher order"
        )

    def _candidates(self, most: int, is_enough_soon: bool) -> Iterator[Truncation]:
        """Yield the reduced laws by rising order.

        Unless a low one may be enough, only the highest is polished.
        """
        due = 0 if is_enough_soon else most
        for order in range(self._integrators, most + 1):
            found = list(self._truncations(order))
            yield from found
            if self.polish and found and order >= min(due, most):
                due = order + 1 if order < _LAST_CONSECUTIVE_ORDER else int(_ORDER_GROWTH * order)
                start = min(reversed(found), key=lambda candidate: candidate.value).laws
                laws = self._polish(start)
                if laws and integrators_of(laws.kinds[laws.commonest]) >= self._integrators:
                    yield from self._judged(laws)

    def _polish(self, laws: PerSite[LocalSystem]) -> PerSite[LocalSystem] | None:
        """Return laws with the order and offsets of these, or None if no sound ones are found."""
        provenance = self.request.provenance
        if not all(map(provenance.waits_for_links, laws.kinds)):
            return None
        try:
            request = _request_from(provenance, self.request.controller_of(laws))
            return run_search(request, progress=False).laws
        except (InfeasibleError, NumericalError, TooLargeError) as error:
            logging.getLogger("lsi").info("reduce: a truncation was not polished: %s", error)
            return None

    def _truncations(self, order: int) -> Iterator[Truncation]:
        """Yield the laws cut to `order` states: by a design's factors or order, and in the loop."""
        factors = self.factors
        if factors and not 0 < order < factors.fed_back:
            filter = truncate_filter(factors.filter, max(order - factors.fed_back, 0))
            smaller = factors._replace(filter=filter, link_delays={})
            if not order:
                direct = truncate_filter(feedback(filter, factors.fed_back), 0)
                smaller = smaller._replace(filter=direct, fed_back=0)
            yield from self._judged(PerSite.alike(smaller.law(self.request.seen[0]), 1), smaller)
        if order and len(self.laws.kinds) > 1 and not self._integrators:
            # The sites of a machine's design have each put their own states in order of importance.
            identity = np.eye(self.laws[0].order)
            yield from self._judged(Projection(self.laws, identity, identity).to(order))
        if self.polish or not factors:
            yield from self._judged(self._projection.to(order))

    def _judged(
        self, laws: PerSite[LocalSystem], factors: Factors | None = None
    ) -> Iterator[Truncation]:
        with contextlib.suppress(NumericalError):
            yield Truncation(laws, self._value(laws), factors)

    def _value(self, laws: PerSite[LocalSystem]) -> float:
        """Return the verified objective; infinite for an unstable loop or a missed constraint."""
        if not all(map(self.request.provenance.waits_for_links, laws.kinds)):
            return np.inf
        loops = self.request.loops_of(laws)
        if any(loop.is_plainly_unstable for loop in loops):
            return np.inf
        goals = self.request.specification
        measures = goals.verified([report_on(loop) for loop in loops])
        return float(measures[0]) if goals.are_met_by(measures) else np.inf

    @cached_property
    def _integrators(self) -> int:
        """The number of integrators that the plants do not hold.

        A design has none but by chance.
        """
        return 0 if self.factors else integrators_of(self.laws.kinds[self.laws.commonest])

    @cached_property
    def _projection(self) -> Projection:
        return Projection.of(
            self.laws, attrs.evolve(self.request, links=Links()).loops_of(self.laws)
        )
