"""A request with goals as a convex program in x, and its solution."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.names import Names
from lsi._numerics.cone_programs import ConeProgram, Rows, solve_cone_program
from lsi.errors import NumericalError
from lsi.goals.goal import Goal, as_number
from lsi.goals.loop import Loop
from lsi.goals.quantity import PERFORMANCE, MapNorm, Part, Quantity, Relaxation, Relaxed
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import Offset, public, unique
from lsi.spatial.symmetry import generic_frequencies, is_even
from lsi.synthesis.convex.basis import AffineMap, Basis, Entries
from lsi.synthesis.engine.declaration import Layout, Stencil

Traced = tuple[Stencil, tuple[int, int]]
"""A map as a function of the unknown ones, and its shape."""


@attrs.define(eq=False)
class AffineLoop:
    """The maps of a closed loop as affine functions of x.

    `trace` finds a map by its name. `names` are the plant's.
    """

    basis: Basis
    layout: Layout
    trace: Callable[[str], Traced]
    names: Names
    maps: dict[str, AffineMap] = attrs.field(factory=dict)
    norms: dict[MapNorm, Relaxation] = attrs.field(factory=dict)

    def grow(self, basis: Basis) -> None:
        """Move on to a larger basis, with all cuts."""
        self.basis = basis
        self.maps = {
            name: attrs.evolve(response, basis=basis) for name, response in self.maps.items()
        }
        for norm, relaxation in self.norms.items():
            relaxation.part.map = self.maps[norm.name]

    def exact(self, x: Array) -> "Modelled":
        """Return the loop at x, in numbers.

        Measuring a norm on it tightens that norm's relaxation.
        """
        norm: Callable[[Any], float] = cache(lambda relaxation: relaxation.exact(x))
        return Modelled(self, norm, lambda matrix: matrix @ np.append(1.0, x))

    def relaxed(self, x: Array) -> Loop:
        """Return the loop at x as the relaxations see it."""
        return Loop(
            Modelled(
                self, lambda relaxation: relaxation.relaxed().at(x), lambda M: M @ np.append(1.0, x)
            )
        )


@attrs.frozen(eq=False)
class Modelled:
    """An evaluator whose norms come from `norm`, and whose samples from `linear`."""

    model: AffineLoop
    norm: Callable[[Relaxation], Any]
    linear: Callable[[Array], Any]

    def outline(self, name: str) -> tuple[tuple[int, int], Names]:
        model = self.model
        if name not in model.maps:
            stencil, shape = model.trace(name)
            entries = Entries.of(stencil, shape[1], model.layout, model.basis.generators)
            model.maps[name] = AffineMap(entries, model.basis, shape)
        return model.maps[name].shape, model.names if name == PERFORMANCE else Names()

    def value(self, quantity: Quantity) -> Any:
        if not isinstance(quantity, MapNorm):
            raise TypeError(f"synthesize cannot serve {quantity}, which is not convex; use tune")
        model = self.model
        even = is_even(self.model.layout.symmetries)
        if quantity not in model.norms:
            part = Part(model.maps[quantity.name], quantity.rows, quantity.columns, even)
            model.norms[quantity] = quantity.relaxation(part)
        return self.norm(model.norms[quantity])

    def impulse_response(self, part: MapNorm, steps: int) -> dict[Offset, Any]:
        """Return the first `steps` of a map's impulse response, as affine functions of x."""
        response = self.model.maps[part.name]
        taps = response.taps
        length = min(steps, response.steps)
        inside = np.flatnonzero(np.isin(taps.rows, part.rows) & np.isin(taps.columns, part.columns))
        offsets, places = unique(taps.offsets[inside])
        matrices = np.zeros(
            (max(len(offsets), 1), steps, len(part.rows), len(part.columns), response.size + 1)
        )
        for i, place in zip(inside, places, strict=True):
            where = part.rows.index(taps.rows[i]), part.columns.index(taps.columns[i])
            matrices[place, :length, *where] = response.in_time(taps.kinds[i])[:length]
        flat = matrices.reshape(len(matrices), steps, -1, matrices.shape[-1])
        return dict(zip(list(map(public, offsets)) or [0], map(self.linear, flat), strict=True))


_SAME_NORM_RTOL = 1e-11


def goal_symmetries(
    symmetries: Sequence[Array],
    specification: Specification,
    trace: Callable[[str], Traced],
    plant: LTSIPlant,
) -> list[Array]:
    """Return the symmetries that keep every goal.

    Each norm is compared for random maps and their image. A user's goal may prefer a side.
    """
    identity, *others = symmetries
    if not specification.are_ready_made:
        return [identity]
    for norm in (
        quantity for quantity in specification.quantities(plant) if isinstance(quantity, MapNorm)
    ):
        stencil, (_, m) = trace(norm.name)
        entries = np.add.outer(m * np.array(norm.rows), norm.columns)
        signature, *images = (
            _signature(stencil, entries, g, norm.is_by_rows) for g in [identity, *others]
        )
        others = [
            g
            for g, image in zip(others, images, strict=True)
            if np.allclose(image, signature, _SAME_NORM_RTOL, _SAME_NORM_RTOL * signature.max())
        ]
    return [identity, *others]


def _signature(stencil: Stencil, entries: Array, symmetry: Array, by_rows: bool) -> Array:
    """Return numbers that a symmetry must keep, for random maps that it has mapped.

    They are the rows' sums of moduli, or the singular values at one point.
    """
    dimension = len(symmetry)
    support = np.array(list(itertools.product((-1, 0, 1), repeat=dimension)))
    maps = np.random.default_rng(0).standard_normal((stencil.shape[1], len(support)))
    maps[-1] = ~support.any(axis=1)  # the constant
    offsets = (stencil.offsets[:, None] + support @ symmetry).reshape(-1, dimension)
    rows, lags = (column.repeat(len(support)) for column in (stencil.rows, stencil.lags))
    values = (stencil.values[:, None] * maps[stencil.columns]).ravel()
    if by_rows:
        labels, places = lattice.unique(np.column_stack([rows, lags, offsets]))
        sums = np.bincount(labels[:, 0], np.abs(np.bincount(places, values)), stencil.shape[0])
        return np.sort(sums[entries].sum(axis=1))
    result = np.zeros(stencil.shape[0], dtype=complex)
    (theta,) = generic_frequencies(dimension, 1)
    angles = offsets @ (theta @ symmetry) + lags
    np.add.at(result, rows, values * np.exp(-1j * angles))
    return np.linalg.svd(result[entries], compute_uv=False)


_OPTIMAL_ERROR = 1e-6  # how far Clarabel's minimum may be off if its status is optimal
_INACCURATE_ERROR = 1e-4  # how far it may be off if the status is only nearly so


class Program(NamedTuple):
    """Minimize ``s + pull |[1; x]|``, where s is at least `floor`, and for each of the `goals`

    ``(measure - offsets) / units <= s`` if it is `elastic`, and else ``<= 0``.
    """

    goals: Sequence[Goal]
    offsets: Array
    units: Array
    elastic: Array
    floor: float
    pull: float


def solve_program(model: AffineLoop, program: Program) -> tuple[Array, float]:
    """Return the minimizer, and a lower bound on the minimum.

    The bound is infinite if the solver gave up.
    """
    sums = [_as_sum_of_norms(model, goal) for goal in program.goals]
    if None in sums:
        return _by_cvxpy(model, program)
    weights: dict[Relaxation, Array] = {}
    for i, norm_weights in enumerate(sums):
        for norm, weight in (norm_weights or {}).items():
            weights.setdefault(norm, np.zeros(len(sums)))[i] = weight
    return _by_dense_solver(model, program._replace(floor=max(program.floor, -1.0)), weights)


def _as_sum_of_norms(model: AffineLoop, goal: Goal) -> dict[Relaxation, float] | None:
    """Return the weight of each norm, if `goal` is no more than a sum with positive weights."""
    if not Specification(goal).are_ready_made:
        import cvxpy as cp

        loop = Loop(
            Modelled(model, lambda _: cp.Variable(), lambda M: cp.abs(cp.Variable(M.shape[:-1])))
        )
        if not (cp.Constant(0.0) + goal.measure(loop)).is_affine():
            return None

    def with_only(chosen: Relaxation | None) -> float:
        loop = Loop(
            Modelled(model, lambda relaxation: float(relaxation is chosen), lambda M: 0 * M[..., 0])
        )
        return as_number(goal.measure(loop), goal)

    weights = {
        relaxation: weight
        for relaxation in model.norms.values()
        if (weight := with_only(relaxation))
    }
    return None if with_only(None) or min(weights.values(), default=0) <= 0 else weights


def _by_dense_solver(
    model: AffineLoop, program: Program, weights: dict[Relaxation, Array]
) -> tuple[Array, float]:
    """Solve the program with the dense interior-point method.

    `weights` holds the weight of each norm in each goal.
    """
    # The unknowns are x, a bound on each norm in units of its largest weight, one on x, and s.
    shares = np.array(list(weights.values())) / program.units
    scales = shares.max(axis=1)
    n = model.basis.size
    norms = [relaxation.relaxed() for relaxation in weights]
    if program.pull:
        norms.append(Relaxed(np.eye(n + 1)[None]))
    size = n + len(norms) + 1
    identity = np.eye(size)
    cost = np.eye(size)[-1] + program.pull * np.eye(size)[-2]
    shares = (shares / scales[:, None]).T @ identity[n : n + len(scales)]
    linear = [
        Rows(np.outer(program.elastic, identity[-1]) - shares, program.offsets / program.units)
    ]
    linear.append(Rows(identity[-1:], -np.array([program.floor])))
    sums = [np.zeros((len(program.goals) + 1, 0))]
    moduli = [np.zeros((0, size + 1))]
    cones = []
    for norm, scale, bound in zip(norms, [*scales, 1.0], identity[n:], strict=False):
        matrix = np.pad(scale * norm.matrix, [(0, 0)] * (norm.matrix.ndim - 1) + [(0, size - n)])
        if norm.sums is None:
            matrix = np.hstack(
                [np.broadcast_to(np.append(0, bound), (len(matrix), 1, size + 1)), matrix]
            )
            cones.append(Rows(np.ascontiguousarray(matrix[..., 1:]), matrix[..., 0]))
        else:
            linear.append(Rows(np.tile(bound, (len(norm.sums), 1)), np.zeros(len(norm.sums))))
            sums = [*sums, norm.sums]
            moduli = [*moduli, matrix]
    stacked = np.vstack(moduli)
    y, lower_bound = solve_cone_program(
        ConeProgram(
            cost,
            Rows(*map(np.concatenate, zip(*linear, strict=True))),
            scipy.linalg.block_diag(*sums),
            Rows(stacked[:, 1:], stacked[:, 0]),
            cones,
        )
    )
    return y[:n], lower_bound


def _by_cvxpy(model: AffineLoop, program: Program) -> tuple[Array, float]:
    """Solve a program with goals of any convex form, by cvxpy and Clarabel."""
    import cvxpy as cp

    x = cp.Variable(model.basis.size)
    s = cp.Variable()

    def linear(matrix: Array) -> Any:
        flat = matrix.reshape(-1, matrix.shape[-1])
        return cp.reshape(flat[:, 1:] @ x + flat[:, 0], matrix.shape[:-1], order="C")

    def norm(relaxation: Relaxation) -> Any:
        matrix, sums = relaxation.relaxed()
        if not len(matrix):
            return cp.Constant(0.0)
        return cp.max(
            cp.norm(linear(matrix), axis=1) if sums is None else sums @ cp.abs(linear(matrix))
        )

    loop = Loop(Modelled(model, norm, linear))
    bounds = [s >= program.floor]
    for goal, offset, unit, elastic in zip(*program[:4], strict=True):
        measure = cp.Constant(0.0) + goal.measure(loop)
        if not measure.is_convex():
            raise ValueError(
                f"{goal} is not convex by the rules of cvxpy, or it falls as one of its norms rises"
            )
        bounds.append((measure - offset) / unit <= (s if elastic else 0))
    size_of_x = cp.norm(cp.hstack([np.ones(1), x]))
    problem = cp.Problem(cp.Minimize(s + program.pull * size_of_x), bounds)
    try:
        with warnings.catch_warnings():  # the status says it too
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise NumericalError(f"Clarabel failed on these goals: {error}") from None
    if x.value is None:
        raise NumericalError(f"Clarabel found the program for these goals {problem.status}")
    doubts = {cp.OPTIMAL: _OPTIMAL_ERROR, cp.OPTIMAL_INACCURATE: _INACCURATE_ERROR}
    return x.value, problem.value - doubts.get(problem.status, np.inf)
