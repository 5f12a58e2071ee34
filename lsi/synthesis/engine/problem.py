"""From a declaration and a request to the set of all feasible responses, and to a checked optimum.

State feedback has a shortcut. The equations of system level synthesis (Wang, Matni and Doyle, IEEE
Transactions on Automatic Control 64, 2019) hold column by column. Column j is the response to the
unit state j at one site, so all columns are trajectories of one regulator, from different initial
states.
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import gigabytes, require_memory
from lsi._numerics.matrices import resolvent
from lsi._numerics.modes import Modes, orthonormal_modes
from lsi._numerics.riccati import regulate
from lsi._numerics.scaling import equilibrate
from lsi.errors import NumericalError, TooLargeError
from lsi.plants.plant import LTSIPlant
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import locate, support_size
from lsi.spatial.operations import from_coefficients, last_time, offsets_in, samples
from lsi.spatial.spatial_tf import SpatialTF, with_sampling_time
from lsi.spatial.spatial_tf import float_z as z
from lsi.spatial.symmetry import subgroup_keeping
from lsi.spatial.taps import taps_of
from lsi.synthesis.engine.declaration import Declaration, Layout, stacked_norms, trace
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.recursions.pencil import Pencil, PolynomialMatrix, copies_needed, first_order
from lsi.synthesis.recursions.routes import confirmed_answer
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.windows import NEVER, Plan, Windows, staged_optimum

_BYTES_PER_SQUARE = 300  # all dense work arrays together, per squared unknown
_BYTES_PER_PROBE = 150  # in tracing the equations, per squared entry and tap of the plant
_BYTES_PER_CUT_ENTRY = 2000  # several cones per unknown, and their scaled copies
_LEFT_PER_SIDE = 3  # entries of a large map, per row and column, after the sparse pass
_BYTES_PER_SAMPLE = 200  # a response and the terms of its check, per unknown and step


def require_fits(
    request: SynthesisRequest, unknowns: int, *, orbit: int = 1, steps: int = 0, share: float = 1.0
) -> None:
    """Raise `TooLargeError` if `unknowns` sequences, each standing for `orbit` taps, are too many.

    `steps` is the time that the speed takes to the farthest tap. A `share` of them is dense.
    """
    steps = max(steps, request.horizon or 0)
    needed = (_BYTES_PER_SQUARE + steps * share) * share * unknowns**2
    needed += _BYTES_PER_SAMPLE * unknowns * orbit * steps
    _require_room(request, unknowns, needed)


def dense_share(declaration: Declaration) -> float:
    """Return the share of the unknowns that is left if the sparse pass applies."""
    shapes = declaration.shapes.values()
    return sum(min(r * c, _LEFT_PER_SIDE * (r + c)) for r, c in shapes) / declaration.entries


def most_dense(request: SynthesisRequest) -> float:
    """Return how many unknowns fit without that pass."""
    return math.sqrt(request.max_memory / _BYTES_PER_SQUARE)


def require_program_fits(request: SynthesisRequest, unknowns: int) -> None:
    """Refuse a convex program in so many `unknowns` if it would not fit in memory."""
    _require_room(request, unknowns, _BYTES_PER_CUT_ENTRY * unknowns**2, "unknowns")


def require_traceable(request: SynthesisRequest, declaration: Declaration, plant_taps: int) -> None:
    """Refuse a problem that cannot fit in memory, before its equations are traced.

    The estimate uses the shapes alone, as if the problem had every symmetry of the lattice.
    """
    dimension = declaration.dimension
    entries = declaration.entries
    _require_room(request, entries, _BYTES_PER_PROBE * (1 + plant_taps) * entries**2)
    if request.extent is not None:
        sizes = [
            support_size(request.support(name), dimension) * math.prod(declaration.shapes[name])
            for name in declaration.names
        ]
        orbit = 2**dimension * math.factorial(dimension)
        require_fits(request, sum(sizes) // orbit, share=dense_share(declaration))


def _require_room(
    request: SynthesisRequest, unknowns: int, needed: float, noun: str = "unknown sequences"
) -> None:
    if needed > request.max_memory:
        raise TooLargeError(
            f"{request} has {unknowns:,} {noun} and needs about {gigabytes(needed)}, "
            f"above the limit of {gigabytes(request.max_memory)}; ask for less, or raise "
            "max_memory (in bytes)"
        )
    require_memory(needed / 8, str(request), "ask for less")


LARGEST_RESIDUAL = 1e-10  # beside the equations' terms; finely sampled plants need all of it
COST_AGREEMENT = 1e-8  # between the solver's cost and the norm of the maps
_NO_COST = 1e-12  # beside its terms: a cost of zero, which has no relative accuracy


def checked_performance(
    declaration: Declaration, request: SynthesisRequest, responses: Responses, cost: float
) -> SpatialTF:
    """Return the performance map of `responses`, once they have been checked.

    They must meet the request, and have the stated `cost`.
    """
    for name, declared in declaration.maps.items():
        G = responses[name]
        require_check(G.is_stable(), f"{name} is unstable")
        require_check(G.is_causal(strictly=declared.strictly_causal), f"{name} begins too early")
        if not declared.latent:
            check_constraints(name, G, request, declaration.dimension)
    residual = declaration.residual(responses)
    require_check(residual <= LARGEST_RESIDUAL, f"the affine equations hold only to {residual:.1e}")
    performance = declaration.performance(responses)
    require_check(performance.is_causal(), "the performance map is improper")
    rebuilt = performance.h2_norm()
    if abs(rebuilt - cost) > COST_AGREEMENT * cost:
        sizes = np.append(stacked_norms([responses[name] for name in declaration.maps]), 1.0)
        terms = np.linalg.norm(declaration.performance_stencil.moduli() @ sizes)
        vanishes = max(cost, rebuilt) <= _NO_COST * terms
        require_check(
            vanishes, f"the responses cost {rebuilt:.10g}, but the solver found {cost:.10g}"
        )
    return performance


def check_constraints(name: str, G: SpatialTF, request: SynthesisRequest, dimension: int) -> None:
    """Raise `NumericalError` unless the map keeps to the support, the horizon and the speed."""
    offsets = offsets_in(G, dimension)
    if request.extent is not None:
        allowed = lattice.support_offsets(request.support(name), dimension)
        inside = lattice.locate(offsets, allowed) >= 0
        require_check(bool(inside.all()), f"{name} has a tap outside its support")
    if request.horizon is not None:
        require_check(last_time(G) <= request.horizon, f"{name} outlasts the horizon")
    if request.speed is not None:
        first = request.first_times(lattice.distance(offsets))
        stop = int(first.max(initial=0))
        active = np.abs(samples(G, stop)).sum(axis=(1, 2))
        require_check(
            not active[np.arange(stop) < first[:, None]].any(), f"{name} outruns the speed"
        )


def require_check(condition: bool, failure: str) -> None:
    if not condition:
        raise NumericalError(
            f"the design failed its check: {failure}; the problem is too ill-conditioned"
        )


_TAIL_RESIDUE = 1e-14  # the norm of a tail, beside its terms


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
    """Return the region of a request by `extent`.

    Latent maps get all the room that they could use.
    """
    dimension = declaration.dimension
    names = declaration.names
    orbit = len(declaration.symmetries)
    taps = {name: lattice.support_size(request.support(name), dimension) for name in names}
    unknowns = sum(taps[name] * math.prod(declaration.shapes[name]) for name in names) // orbit
    require_fits(request, unknowns, share=dense_share(declaration))
    supports = {name: lattice.support_offsets(request.support(name), dimension) for name in names}
    if len(names) < len(declaration.maps):
        named = np.vstack([np.zeros(dimension, dtype=np.int64), *supports.values()])
        # A few distant offsets can span a large hull.
        half_widths = np.ptp(named, axis=0) // 2 + 1
        require_fits(request, math.prod(half_widths.tolist()) // orbit)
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
        group = subgroup_keeping(group, region.supports.values())
        delays = {
            name: int(declared.strictly_causal) for name, declared in declaration.maps.items()
        }
        layout = Layout.of(declaration.shapes, region.supports, group, delays)
        # Only equations that outnumber their unknowns offer the sparse pass.
        share = dense_share(declaration) if np.greater(*declaration.equation_stencil.shape) else 1.0
        require_fits(request, layout.size, orbit=len(group), share=share)
        equations, labels = layout.lift(declaration.equation_stencil)
        if region.pin:
            pinned, entries = _pin_equations(declaration, layout, region.pin)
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
        """Return all stable solutions. Raises `UnsolvableError` if there are none."""
        return confirmed_answer(self.pencil, lambda solutions: (solutions, -solutions.inputs))

    def responses(self, coefficients: Array, modes: Modes, dt: float | None = None) -> Responses:
        """Return the maps, given causal coefficients for each sequence."""
        maps = self.layout.unpack(coefficients, modes)
        return self.declaration.responses(
            {name: with_sampling_time(G, dt) for name, G in maps.items()}
        )

    def windows(self, request: SynthesisRequest) -> Windows:
        """Return when each sequence may be nonzero."""
        size = self.pencil.P.shape[1]
        starts = np.zeros(size, dtype=np.int64)
        ends = np.full(size, NEVER)
        for name in self.declaration.names:
            taps = self.layout.maps[name]
            hops = lattice.distance(taps.offsets)[:, None, None]
            starts[taps.variables], ends[taps.variables] = window_at(request, hops, taps.delay)
        return Windows(starts, ends)

    def plan(self, solutions: SolutionSet, request: SynthesisRequest) -> Plan | None:
        """Return the optimal plan if the request has windows, and else None.

        Raises `UnsolvableError` if no solution keeps to them.
        """
        if not request.is_timed:
            return None
        return staged_optimum(solutions, self.pencil.P, self.windows(request))

    def optimum(self, solutions: SolutionSet, plan: Plan | None) -> tuple[Responses, float]:
        """Return the best of the solutions, and its cost."""
        coefficients, modes, cost = best_sequences(solutions, self.pencil.P, plan)
        return self.responses(coefficients, modes), cost


def window_at(request: SynthesisRequest, hops: Array, delay: Any) -> tuple[Array, Array]:
    """Return the first and last times of a named map's sequences, which begin after a `delay`."""
    starts = request.first_times(hops) - delay
    if request.horizon is None:
        return starts, np.full(starts.shape, NEVER)
    return np.minimum(starts, request.horizon + 1), np.zeros_like(starts) + request.horizon - delay


def best_sequences(
    solutions: SolutionSet, P: Array, plan: Plan | None
) -> tuple[Array, Modes, float]:
    """Return the coefficients and the modes of the solution with the least ``|P v|``, and that."""
    if plan:
        coefficients, modes = plan.optimum(solutions)
        return coefficients, modes, modes.norm(P @ coefficients)
    A, _, C, D = solutions.system()
    loop = regulate(*solutions.system(P), np.eye(len(A))[:, -1:])
    outputs = C + D @ loop.F
    modes, states = loop.modes_after_start()
    tails = outputs @ states
    # A tap that is only the residue of a cancellation must not count towards the extent.
    tails[
        np.linalg.norm(tails @ modes.gauge, axis=1) <= _TAIL_RESIDUE * np.abs(tails).sum(axis=1)
    ] = 0
    return np.column_stack([outputs[:, -1], tails]), modes, loop.cost


def _pin_equations(
    declaration: Declaration, layout: Layout, pin: Pin
) -> tuple[PolynomialMatrix, Array]:
    """Return the equations of `pin`, and the (entry, offset) of each."""
    stencil = trace(
        lambda m: [m[pin.name] - pin.value], declaration.shapes, declaration.dimension, "pin"
    )
    rows, labels = layout.lift(stencil)
    keep = lattice.locate(labels[:, 1:], pin.offsets) >= 0
    return rows.select(keep), labels[keep]


_LARGEST_MISFIT = 1e-9  # of a unit state that the solutions must be able to start from
_TAP_RESIDUE = 1e-13  # of a tap, beside its terms


def optimum_by_columns(
    plant: LTSIPlant, declaration: Declaration, request: SynthesisRequest
) -> tuple[Responses, float]:
    """Return the optimal R and M and their cost, solving column by column.

    The plant's B1 must be on-site, and the request must be by `extent` alone.
    """
    column = _one_column(plant, declaration)
    problem = LiftedProblem.of(column, request, extent_region(column, request), column.symmetries)
    direct = plant.D11.h2_norm()
    loads = taps_of(plant.B1, plant.dimension).matrices.sum(axis=0)

    def best(solutions: SolutionSet) -> tuple[tuple[Responses, float], float]:
        # The last state is the impulse. Here the trajectories start from a state instead.
        A, B, C, D = solutions.system(problem.pencil.P)
        _, _, taps, through = solutions.system()
        starts = _unit_states(problem, taps[:, :-1], through, plant.nstates)
        loop = regulate(A[:-1, :-1], B[:-1], C[:, :-1], D, starts @ loads)
        outputs = taps[:, :-1] + through @ loop.F
        modes, nodes, weights = orthonormal_modes(np.linalg.eigvals(loop.A))
        later = np.tensordot(resolvent(nodes, loop.A, loop.A @ starts), weights, (0, 0)).real
        states = np.concatenate([starts[..., None], later], axis=2)
        values = np.tensordot(outputs, states, 1)
        terms = abs(outputs) @ abs(states).sum(axis=2)
        values[abs(values).sum(axis=2) <= _TAP_RESIDUE * terms] = 0
        maps = {
            name: from_coefficients(taps.offsets, taps.delay, values[taps.variables[..., 0]], modes)
            for name, taps in problem.layout.maps.items()
        }
        cost = float(np.hypot(loop.cost, direct))
        return (declaration.responses(maps), cost), cost

    return confirmed_answer(problem.pencil, best)


def _one_column(plant: LTSIPlant, declaration: Declaration) -> Declaration:
    """Set up the response to one generic state, which excites all that a column can."""
    state = SpatialTF(np.sqrt(np.arange(2.0, plant.nstates + 2))[:, None])
    return attrs.evolve(
        declaration,
        maps={
            name: Map(declared.rows, 1, strictly_causal=True)
            for name, declared in declaration.maps.items()
        },
        equations=lambda maps: [(z - plant.A) @ maps.R - plant.B2 @ maps.M - state],
        performance=lambda maps: plant.C1 @ maps.R + plant.D12 @ maps.M,
    )


def _unit_states(problem: LiftedProblem, taps: Array, through: Array, count: int) -> Array:
    """Return the states of the solution set at which R is the identity.

    That holds on the site of the impulse.
    """
    R = problem.layout.maps["R"]
    wanted = np.zeros((len(taps), count))
    (origin,) = locate(np.zeros_like(R.offsets[:1]), R.offsets)
    wanted[R.variables[origin, :, 0]] = np.eye(count)
    rows = np.unique(R.variables)
    _, left, right = equilibrate(abs(taps[rows])[None])
    matrix = left[:, None] * taps[rows] * right
    target = left[:, None] * wanted[rows]
    starts, _, rank, _ = np.linalg.lstsq(matrix, target)
    misfit = abs(matrix @ starts - target).max(axis=0) / abs(target).max(axis=0)
    if through[rows].any() or rank < taps.shape[1] or not (misfit <= _LARGEST_MISFIT).all():
        raise NumericalError("one column does not determine the others")
    return right[:, None] * starts
