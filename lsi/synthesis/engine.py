"""From a declaration and a request to the set of all feasible responses, and its optimum."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.symmetry.group import keeping
from lsi.algebra.transfer.spatial_tf import SpatialTF, sampled
from lsi.base.arguments import Array
from lsi.solvers.riccati.regulator import regulate
from lsi.solvers.systems.modes import Modes
from lsi.synthesis.declaration import Declaration
from lsi.synthesis.lifting import Layout, trace
from lsi.synthesis.maps import Responses
from lsi.synthesis.recursions.pencil import Pencil, copies_needed, first_order
from lsi.synthesis.recursions.polynomial_matrix import PolynomialMatrix
from lsi.synthesis.recursions.routes import confirmed_answer
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.windows import NEVER, Plan, Windows, staged_optimum
from lsi.synthesis.request import SynthesisRequest
from lsi.synthesis.size import dense_share, most_dense, require_fits

_RESIDUE = 1e-14  # the norm of a tail, beside its terms


@attrs.frozen(eq=False)
class Pin:
    """The constraint that the map `name` equals `value` at `offsets`."""

    name: str
    value: SpatialTF
    offsets: Array


@attrs.frozen(eq=False)
class Region:
    """The offsets at which each map may be nonzero, and the taps among them that are fixed."""

    supports: Mapping[str, Array]
    pin: Pin | None = None


def extent_region(declaration: Declaration, request: SynthesisRequest) -> Region:
    """The region of a request by `extent`. Latent maps get all the room that they could use."""
    dimension, names = declaration.dimension, declaration.names
    orbit = len(declaration.symmetries)
    taps = {name: lattice.support_size(request.support(name), dimension) for name in names}
    unknowns = sum(taps[name] * math.prod(declaration.shapes[name]) for name in names) // orbit
    require_fits(request, unknowns, share=dense_share(declaration))
    supports = {name: lattice.support_offsets(request.support(name), dimension) for name in names}
    if len(names) < len(declaration.maps):
        named = np.vstack([np.zeros(dimension, dtype=np.int64), *supports.values()])
        # A few distant offsets can span a large hull.
        require_fits(request, math.prod((np.ptp(named, axis=0) // 2 + 1).tolist()) // orbit)
        room = lattice.envelope(named, declaration.latent_reach)
        supports = {name: supports.get(name, room) for name in declaration.maps}
    return Region(supports)


@attrs.frozen(eq=False)
class LiftedProblem:
    """A request as equations in sequences v, with the norm of ``pencil.P v`` as its cost."""

    declaration: Declaration
    layout: Layout
    pencil: Pencil

    @classmethod
    def of(
        cls, declaration: Declaration, request: SynthesisRequest, region: Region, group: list[Array]
    ) -> "LiftedProblem":
        """Stack the taps within `region`. Horizon and speed are left to `plan`.

        Only responses with the symmetries of `group` remain, as far as the region has them.
        """
        group = keeping(group, region.supports.values())
        delays = {
            name: int(declared.strictly_causal) for name, declared in declaration.maps.items()
        }
        layout = Layout.of(declaration.shapes, region.supports, group, delays)
        # Only equations that outnumber their unknowns offer the sparse pass.
        share = dense_share(declaration) if np.greater(*declaration.equation_stencil.shape) else 1.0
        require_fits(request, layout.size, orbit=len(group), share=share)
        equations, labels = layout.lift(declaration.equation_stencil)
        if region.pin:
            pinned, entries = _pinned(declaration, layout, region.pin)
            equations = equations.above(pinned)
            entries[:, 0] += declaration.equation_stencil.shape[0]
            labels = np.vstack([labels, entries])
        equations = equations.undelayed()
        outputs = layout.lift(declaration.performance_stencil)[0].undelayed()
        unknowns = layout.size + int(copies_needed(equations, outputs).sum())
        farthest = max(int(lattice.distance(support).max()) for support in region.supports.values())
        steps = int(request.first_times(np.array([farthest]))[0])
        require_fits(request, unknowns, orbit=len(group), steps=steps, share=share)
        pencil = first_order(
            equations,
            outputs,
            labels[:, 0],
            layout.entries(),
            layout.places(),
            lattice.distance(labels[:, 1:]),
            layout.hops(),
        )
        return cls(declaration, layout, attrs.evolve(pencil, most_dense=most_dense(request)))

    def solutions(self) -> SolutionSet:
        """All stable solutions. Raises `UnsolvableError` if there are none."""
        return confirmed_answer(self.pencil, lambda solutions: (solutions, -solutions.inputs))

    def responses(self, coefficients: Array, modes: Modes, dt: float | None = None) -> Responses:
        """The maps, given causal coefficients for each sequence."""
        maps = self.layout.unpack(coefficients, modes)
        return self.declaration.responses({name: sampled(G, dt) for name, G in maps.items()})

    def windows(self, request: SynthesisRequest) -> Windows:
        """When each sequence may be nonzero."""
        size = self.pencil.P.shape[1]
        starts, ends = np.zeros(size, dtype=np.int64), np.full(size, NEVER)
        for name in self.declaration.names:
            taps = self.layout.maps[name]
            first_times = request.first_times(lattice.distance(taps.offsets))
            starts[taps.variables] = first_times[:, None, None] - taps.delay
            if request.horizon is not None:
                ends[taps.variables] = request.horizon - taps.delay
                starts = np.minimum(starts, request.horizon + 1)
        return Windows(starts, ends)

    def plan(self, solutions: SolutionSet, request: SynthesisRequest) -> Plan | None:
        """If the request has windows. Raises `UnsolvableError` if no solution keeps to them."""
        if not request.is_timed:
            return None
        return staged_optimum(solutions, self.pencil.P, self.windows(request))

    def optimum(self, solutions: SolutionSet, plan: Plan | None) -> tuple[Responses, float]:
        """The best of the solutions, and its cost."""
        P = self.pencil.P
        if plan:
            coefficients, modes = plan.optimum(solutions)
            return self.responses(coefficients, modes), modes.norm(P @ coefficients)
        A, _, C, D = solutions.system()
        loop = regulate(*solutions.system(P), np.eye(len(A))[:, -1:])
        outputs = C + D @ loop.F
        modes, states = loop.modes_after_start()
        tails = outputs @ states
        # A tap that is only the residue of a cancellation must not count towards the extent.
        tails[
            np.linalg.norm(tails @ modes.gauge, axis=1) <= _RESIDUE * np.abs(tails).sum(axis=1)
        ] = 0
        return self.responses(np.column_stack([outputs[:, -1], tails]), modes), loop.cost


def _pinned(declaration: Declaration, layout: Layout, pin: Pin) -> tuple[PolynomialMatrix, Array]:
    """The equations of `pin`, and the (entry, offset) of each."""
    stencil = trace(
        lambda m: [m[pin.name] - pin.value], declaration.shapes, declaration.dimension, "pin"
    )
    rows, labels = layout.lift(stencil)
    keep = lattice.locate(labels[:, 1:], pin.offsets) >= 0
    return rows.select(keep), labels[keep]
