"""A request with goals, stated for the convex search."""

from collections.abc import Callable
from operator import itemgetter

import attrs
import numpy as np

from lsi.algebra.spatial_tf import SpatialTF
from lsi.arguments import Array
from lsi.goals.loop import BALANCED_SENSITIVITY, PERFORMANCE
from lsi.goals.measured import measured_loop
from lsi.goals.norms import H2
from lsi.names import Names
from lsi.solvers.recursions.generators import Generators
from lsi.solvers.recursions.solution_set import SolutionSet
from lsi.synthesis.convex.basis import Basis
from lsi.synthesis.convex.exchange import Exchange
from lsi.synthesis.convex.model import Model, Traced
from lsi.synthesis.convex.search import FIRST_FILTERS, Search
from lsi.synthesis.convex.symmetry import goal_symmetries
from lsi.synthesis.declaration import Declaration
from lsi.synthesis.design import Design
from lsi.synthesis.engine import LiftedProblem
from lsi.synthesis.lifting import trace
from lsi.synthesis.maps import Responses
from lsi.synthesis.request import Request
from lsi.synthesis.size import require_program_fits


@attrs.frozen(eq=False)
class ConvexProblem:
    """`sensitivity` gives Omega from the maps, and `checked` a design from them and their cost."""

    declaration: Declaration
    request: Request
    names: Names
    sensitivity: Callable[[Responses], SpatialTF]
    checked: Callable[[Request, Responses, float], Design]
    _traced: dict[str, Traced] = attrs.field(init=False, factory=dict)

    @property
    def symmetries(self) -> list[Array]:
        """Those that an optimum may be assumed to have."""
        return goal_symmetries(
            self.declaration.symmetries, self.request.aims, self._trace, self.names
        )

    def solve(
        self,
        problem: LiftedProblem,
        optimum: Design,
        solutions: SolutionSet,
        advance: Callable[[str], None],
    ) -> Design:
        """The best design among the `solutions`, of which `optimum` has the least cost."""
        request, aims, P = self.request, self.request.aims, problem.pencil.P
        require_program_fits(request, solutions.inputs * (request.horizon or FIRST_FILTERS))
        generators = Generators.of(
            solutions, P, problem.windows(request) if request.is_timed else None
        )
        model = Model(Basis(generators, FIRST_FILTERS), problem.layout, self._trace, self.names)

        def build(basis: Basis, x: Array) -> Design:
            coefficients, modes = basis.sequences(x)
            return self.checked(
                request, problem.responses(coefficients, modes), modes.norm(P @ coefficients)
            )

        exchange = Exchange(model, aims, request.tolerance, advance)
        if aims.objective == H2() and exchange.member(np.zeros(0)).excess <= exchange.room:
            loop = measured_loop(optimum.verify(), model.exact(np.zeros(model.basis.size)))
            if aims.are_met_by(aims.measures(loop)):
                return optimum
        return Search(request, exchange, build).run()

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
