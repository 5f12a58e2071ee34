"""The best design under other goals than H2: tighten the relaxed goals, and grow the basis."""

import logging
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import warn
from lsi.errors import NumericalError
from lsi.goals.h2 import H2
from lsi.goals.loop import Loop, Verified
from lsi.goals.quantity import BALANCED_SENSITIVITY, PERFORMANCE
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant, names_of
from lsi.spatial.spatial_tf import SpatialTF
from lsi.synthesis.convex.basis import Basis
from lsi.synthesis.convex.programs import (
    AffineLoop,
    Program,
    Traced,
    goal_symmetries,
    solve_program,
)
from lsi.synthesis.design import Design, with_value
from lsi.synthesis.engine.declaration import Declaration, trace
from lsi.synthesis.engine.problem import LiftedProblem, require_program_fits
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.maps import Responses
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.windows import Generators, Plan

_LOG = logging.getLogger("lsi")

_MOST_ROUNDS = 60
_ROOMY_EXCESS = -0.02  # of the constraints, at which the search for a feasible point may end
_OBJECTIVE_FLOOR = -1e6  # in its unit, only so that the program is bounded
# Shares of the tolerance: for the pull towards the H2 optimum, which picks one among equally good
# members, for the relaxations' error, and for the room that is kept below each limit.
_PULL_SHARE = 0.1
_ERROR_SHARE = 0.2
_ROOM_SHARE = 0.1


class Member(NamedTuple):
    """A point x, its measures, and its worst excess over the constraints, in their units."""

    x: Array
    measures: Array
    excess: float


@attrs.define(eq=False)
class Exchange:
    """The exchange method, which alternately solves the relaxed program and tightens it.

    `units` are the sizes by which measures are compared, and `advance` reports each round.
    """

    model: AffineLoop
    specification: Specification
    tolerance: float
    advance: Callable[[str], None]
    units: Array = attrs.field(init=False)
    room: float = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        start = self.specification.measures(Loop(self.model.exact(np.zeros(self.model.basis.size))))
        if not np.isfinite(start).all():
            raise ValueError(f"each goal must be finite on the H2 design, but they are {start}")
        self.units = np.append(abs(start[0]) or 1.0, self.specification.limits)
        self.room = _ROOM_SHARE * self.tolerance

    def member(self, x: Array) -> Member:
        """Measure x, or a smaller basis's x, and tighten the relaxations there."""
        x = np.pad(x, (0, self.model.basis.size - len(x)))
        measures = self.specification.measures(Loop(self.model.exact(x)))
        excesses = (measures[1:] - self.specification.limits) / self.units[1:]
        return Member(x, measures, float(excesses.max(initial=-np.inf)))

    def least_excess(self, best: Member) -> Member:
        """Find a member that meets the constraints with room to spare, or comes nearest."""
        specification = self.specification
        every = np.ones(len(self.specification.constraints), dtype=bool)
        for _ in range(_MOST_ROUNDS):
            if best.excess <= _ROOMY_EXCESS / 2 or not self.model.basis.size:
                break
            pull = _PULL_SHARE * self.tolerance / np.hypot(1, np.linalg.norm(best.x))
            x, _ = solve_program(
                self.model,
                Program(
                    specification.goals[1:],
                    specification.limits,
                    self.units[1:],
                    every,
                    _ROOMY_EXCESS,
                    pull,
                ),
            )
            relaxed = (
                (specification.measures(self.model.relaxed(x))[1:] - specification.limits)
                / self.units[1:]
            ).max()
            best = min(best, self.member(x), key=lambda member: member.excess)
            self._report(f"constraints exceeded by {best.excess:.2%}")
            if best.excess - relaxed <= _ERROR_SHARE * self.tolerance * (1 + max(relaxed, 0)):
                break
        return best

    def best(self, best: Member, inside: Member) -> tuple[Member, float]:
        """Return the best member, and a lower bound for all that meet the constraints.

        Both of the given members must meet them.
        """
        if not self.model.basis.size:
            return best, float(best.measures[0])
        room = min(self.room, -inside.excess / 2)
        pull = _PULL_SHARE * self.tolerance
        bound = -np.inf
        for _ in range(_MOST_ROUNDS):
            self.units[0] = max(abs(best.measures[0]), self.tolerance * self.units[0])
            x, _ = solve_program(
                self.model, self._program(room, pull / np.hypot(1, np.linalg.norm(best.x)))
            )
            relaxed = self.specification.measures(self.model.relaxed(x))[0]
            found = self.member(x)
            if found.excess > -room / 2:
                # The goals are convex, so a step towards `inside` mends it.
                share = (found.excess + room / 2) / (found.excess - inside.excess)
                target = np.pad(inside.x, (0, len(x) - len(inside.x)))
                found = self.member(x + share * (target - x))
            if found.excess < 0 and found.measures[0] < best.measures[0]:
                best = found
            self._report(f"value {best.measures[0]:.6g}, relaxed {relaxed:.6g}")
            if best.measures[0] - relaxed <= _ERROR_SHARE * self.tolerance * self.units[0]:
                x, lowest = solve_program(self.model, self._program(0.0, 0.0))
                bound = max(bound, lowest * self.units[0])
                if best.measures[0] - bound <= self.tolerance * self.units[0]:
                    break
                self.member(x)
                room = max(room / 2, min(room, self.room / 8))
                pull = pull / 2
        else:
            bound = max(
                bound, solve_program(self.model, self._program(0.0, 0.0))[1] * self.units[0]
            )
        return best, min(bound, float(best.measures[0]))

    def _program(self, room: float, pull: float) -> Program:
        """Return the program that minimizes the objective, with some `room` below each limit."""
        offsets = np.append(0.0, self.specification.limits - room * self.units[1:])
        return Program(
            self.specification.goals,
            offsets,
            self.units,
            np.arange(len(offsets)) == 0,
            _OBJECTIVE_FLOOR,
            pull,
        )

    def _report(self, remark: str) -> None:
        _LOG.debug("goals: %d unknowns, %s", self.model.basis.size, remark)
        self.advance(remark)


FIRST_FILTERS = 8
_MOST_FILTERS = 128  # with more filters or more unknowns, a round takes many seconds
_MOST_UNKNOWNS = 700
_WORTH_ITS_STATES = 0.2  # the share of the tolerance that a doubled basis must gain to be used
_ATTEMPTS = 3  # to meet the constraints as `verify` measures them
_VALUE_AGREEMENT = 1e-3  # between the value of the program and that of the verified loop


@attrs.frozen(eq=False)
class BasisGrowth:
    """The search over ever larger bases.

    `build` makes the checked H2 `Design` of a basis's member.
    """

    request: SynthesisRequest
    exchange: Exchange
    build: Callable[[Basis, Array], Design]

    def run(self) -> Design:
        """Return the best design, once its verified loop meets the constraints."""
        exchange = self.exchange
        specification = self.request.specification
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
            if specification.are_met_by(measures) and abs(errors[0]) <= _VALUE_AGREEMENT:
                return with_value(design, measures[0], min(bound, measures[0]), report)
            exchange.room = 2 * max(exchange.room, errors.max())
        raise NumericalError(
            f"the design for these goals has the measures {measures} in its verified loop, but "
            f"{best.measures} in its program; the problem is too ill-conditioned"
        )

    def _feasible(self) -> Member:
        """Find a member strictly within the constraints, growing the basis while that helps."""
        exchange = self.exchange
        before = np.inf
        best = exchange.member(np.zeros(0))
        while (best := exchange.least_excess(best)).excess >= -exchange.room:
            settled = before - best.excess <= exchange.tolerance * (1 + best.excess)
            if settled or not self._grow():
                if best.excess < 0:
                    break
                request = self.request
                model = exchange.model
                plain = attrs.evolve(request, specification=Specification())
                verdict = f"no design with {plain} meets"
                if model.basis.generators.lasting:
                    verdict = f"no design with {plain} was found that meets"
                ways = (
                    "a larger extent" if request.horizon is None else "a larger extent or horizon"
                )
                raise request.specification.unmet(best.measures, verdict, f"try {ways}")
            before = best.excess
            best = exchange.member(best.x)
        return best

    def _settled(self, inside: Member) -> tuple[Basis, Member, float]:
        """Double the basis until that gains little: the basis to use, its best, and the bound."""
        exchange = self.exchange
        basis = exchange.model.basis
        best, bound = exchange.best(exchange.member(inside.x), inside)
        while self._grow():
            better, bound = exchange.best(exchange.member(best.x), inside)
            gain = (best.measures[0] - better.measures[0]) / exchange.units[0] / exchange.tolerance
            if gain > _WORTH_ITS_STATES:
                basis = exchange.model.basis
                best = better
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


@attrs.frozen(eq=False)
class ConvexProblem:
    """A request with goals, for one parameterization.

    `sensitivity` gives Omega from the maps, and `checked` a design from them and their cost.
    """

    declaration: Declaration
    request: SynthesisRequest
    plant: LTSIPlant
    sensitivity: Callable[[Responses], SpatialTF]
    checked: Callable[[SynthesisRequest, Responses, float], Design]
    _traced: dict[str, Traced] = attrs.field(init=False, factory=dict)

    @property
    def symmetries(self) -> list[Array]:
        """The symmetries that an optimum may be assumed to have."""
        return goal_symmetries(
            self.declaration.symmetries, self.request.specification, self._trace, self.plant
        )

    def solve(
        self,
        problem: LiftedProblem,
        optimum: Design,
        solutions: SolutionSet,
        plan: Plan | None,
        advance: Callable[[str], None],
    ) -> Design:
        """Return the best design among the `solutions`, of which `optimum` has the least cost."""
        request = self.request
        specification = self.request.specification
        P = problem.pencil.P
        require_program_fits(request, solutions.inputs * (request.horizon or FIRST_FILTERS))
        generators = Generators.of(solutions, P, plan)
        model = AffineLoop(
            Basis(generators, FIRST_FILTERS), problem.layout, self._trace, names_of(self.plant)
        )

        def build(basis: Basis, x: Array) -> Design:
            coefficients, modes = basis.sequences(x)
            return self.checked(
                request, problem.responses(coefficients, modes), modes.norm(P @ coefficients)
            )

        exchange = Exchange(model, specification, request.tolerance, advance)
        if specification.objective == H2() and exchange.member(np.zeros(0)).excess <= exchange.room:
            loop = Loop(Verified(optimum.verify(), model.exact(np.zeros(model.basis.size))))
            if specification.are_met_by(specification.measures(loop)):
                return optimum
        return BasisGrowth(request, exchange, build).run()

    def _trace(self, name: str) -> Traced:
        """Return the stencil of the closed-loop map of this `name`, which is traced only once."""
        declared = self.declaration
        shapes = []
        functions: dict[str, Callable[[Responses], SpatialTF]]
        functions = {key: itemgetter(key) for key in declared.maps}
        functions[PERFORMANCE] = declared.performance
        functions[BALANCED_SENSITIVITY] = lambda maps: self.sensitivity(maps) - 1 / 2
        if name not in functions:
            raise AttributeError(f"the loop has no map {name}; it has {', '.join(functions)}")

        def result(maps: dict[str, SpatialTF]) -> list[SpatialTF]:
            G = functions[name](declared.responses(maps))
            shapes.append(G.shape)
            return [G]

        if name not in self._traced:
            self._traced[name] = trace(result, declared.shapes, declared.dimension, name), shapes[0]
        return self._traced[name]
