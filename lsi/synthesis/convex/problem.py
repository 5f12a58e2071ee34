"""A request with goals, stated for the convex search."""

from collections.abc import Callable
from operator import itemgetter

import attrs
import numpy as np

from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.base.arguments import Array
from lsi.goals.evaluators import Verified
from lsi.goals.h2 import H2
from lsi.goals.loop import Loop
from lsi.goals.quantity import BALANCED_SENSITIVITY, PERFORMANCE
from lsi.plants.plant import LTSIPlant, names_of
from lsi.synthesis.convex.basis import Basis
from lsi.synthesis.convex.exchange import Exchange
from lsi.synthesis.convex.growth import FIRST_FILTERS, BasisGrowth
from lsi.synthesis.convex.model import AffineLoop, Traced
from lsi.synthesis.convex.symmetry import goal_symmetries
from lsi.synthesis.declaration import Declaration
from lsi.synthesis.design import Design
from lsi.synthesis.engine import LiftedProblem
from lsi.synthesis.lifting import trace
from lsi.synthesis.maps import Responses
from lsi.synthesis.recursions.generators import Generators
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.windows import Plan
from lsi.synthesis.request import SynthesisRequest
from lsi.synthesis.size import require_program_fits


@attrs.frozen(eq=False)
class ConvexProblem:
    """`sensitivity` gives Omega from the maps, and `checked` a design from them and their cost."""

    declaration: Declaration
    request: SynthesisRequest
    plant: LTSIPlant
    sensitivity: Callable[[Responses], SpatialTF]
    checked: Callable[[SynthesisRequest, Responses, float], Design]
    _traced: dict[str, Traced] = attrs.field(init=False, factory=dict)

    @property
    def symmetries(self) -> list[Array]:
        """Those that an optimum may be assumed to have."""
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
        """The best design among the `solutions`, of which `optimum` has the least cost."""
        request, specification, P = self.request, self.request.specification, problem.pencil.P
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
        declared, shapes = self.declaration, []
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
