"""A primal-dual interior-point method for programs over rays and second-order cones.

The first entry of a cone, its head, bounds the norm of the others; a ray has only that. For the
algebra, see Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.

The rows of the programs are dense, and Clarabel factors them as sparse ones: at 150 unknowns and
1,000 cones it takes tens of times as long. Here each step solves the dense normal equations, in the
scaling of Nesterov and Todd, with Mehrotra's correction. The program must be feasible and bounded.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi.errors import NumericalError


@attrs.frozen(eq=False)
class Cones:
    """A product of second-order cones, as the layout of one vector.

    `owners` numbers the cone of each entry. `unit` is one at the `heads`, and else zero.
    """

    heads: Array
    owners: Array
    unit: Array
    signs: Array

    @classmethod
    def of(cls, shapes: Sequence[tuple[int, ...]]) -> "Cones":
        """Make the cones from the number of cones in each batch, and their size."""
        counts, sizes = np.transpose(shapes)
        sizes = sizes.repeat(counts)
        heads = np.cumsum(sizes) - sizes
        unit = np.zeros(sizes.sum())
        unit[heads] = 1
        return cls(heads, np.arange(len(sizes)).repeat(sizes), unit, 2 * unit - 1)

    def __len__(self) -> int:
        return len(self.heads)

    def sums(self, v: Array) -> Array:
        return np.add.reduceat(v, self.heads)

    def tail_norms(self, v: Array) -> Array:
        squares = v * v
        squares[self.heads] = 0
        return np.sqrt(self.sums(squares))

    def det(self, v: Array) -> Array:
        head = v[self.heads]
        tail = self.tail_norms(v)
        return (head - tail) * (head + tail)

    def product(self, u: Array, v: Array) -> Array:
        """Return the Jordan product of two points, cone by cone."""
        found = u[self.heads][self.owners] * v + v[self.heads][self.owners] * u
        found[self.heads] = self.sums(u * v)
        return found


class Inside(NamedTuple):
    """A point within the `cones`, as its `direction`, whose determinants are 1, times a `size`."""

    cones: Cones
    direction: Array
    size: Array

    @classmethod
    def of(cls, cones: Cones, v: Array) -> "Inside | None":
        """Return the point, or None if rounding has put it on the boundary of a cone."""
        det = cones.det(v)
        if not det.min() > 0:
            return None
        size = np.sqrt(det)[cones.owners]
        return cls(cones, v / size, size)

    def dividing(self, v: Array) -> Array:
        """Return the x whose product with the point is v."""
        cones, u, size = self
        head = cones.sums(cones.signs * u * v)
        found = (v - head[cones.owners] * u) / u[cones.heads][cones.owners]
        found[cones.heads] = head
        return found / size

    def room(self, step: Array) -> float:
        """Return the largest multiple of `step` that keeps the point within the cones."""
        cones = self.cones
        u = self.direction
        d = step / self.size
        head = cones.sums(cones.signs * u * d)
        tail = d - ((head + d[cones.heads]) / (u[cones.heads] + 1))[cones.owners] * u
        speed = (cones.tail_norms(tail) - head).max()
        return float(1 / speed) if speed > 0 else np.inf


class Scaling(NamedTuple):
    """On each cone, the symmetric matrix ``outer(left, right) + diag(diagonal)``."""

    cones: Cones
    left: Array
    right: Array
    diagonal: Array

    @classmethod
    def pair(cls, s: Inside, z: Inside) -> tuple["Scaling", "Scaling"]:
        """Return W and its inverse, with ``W z = W^-1 s``.

        This is the scaling of Nesterov and Todd (Math. Oper. Res. 22, 1997).
        """
        cones = s.cones
        size = np.sqrt(s.size / z.size)
        length = np.sqrt(2 + 2 * cones.sums(s.direction * z.direction))[cones.owners]
        axis = (s.direction + cones.signs * z.direction) / length + cones.unit
        along = axis / axis[cones.heads][cones.owners]
        mirror = cones.signs / size
        return (
            cls(cones, size * axis, along, -size * cones.signs),
            cls(cones, mirror * axis, cones.signs * along, -mirror),
        )

    def __call__(self, v: Array) -> Array:
        return self.left * self.cones.sums(self.right * v)[self.cones.owners] + self.diagonal * v

    def times(self, batch: Array, start: int) -> Array:
        """Multiply a `batch` (cone, entry, column) of the rows from `start` on by this scaling."""
        count, size, columns = batch.shape
        left, right, diagonal = (
            part[start : start + count * size].reshape(count, size, 1) for part in self[1:]
        )
        if size < columns / 4:  # small cones are quicker as matrices
            moved = (left * right.swapaxes(1, 2) + diagonal * np.eye(size)) @ batch
        else:
            moved = left * (right.swapaxes(1, 2) @ batch) + diagonal * batch
        return moved.reshape(-1, columns)


_TARGET_GAP = 1e-7  # of the objective and of the residuals, which are near 1
_USABLE_GAP = 1e-4  # the same measure, for an answer where the target was not reached
_ROUNDING_GAP = 1e-3 * _TARGET_GAP  # a gap at which only rounding keeps the residuals up
_MOST_STEPS = 200  # ten thousand moduli can take over 60
_TO_THE_BOUNDARY = 0.99  # of the longest step that stays within the cones
_RIDGE = 1e-13  # of the normal matrix's diagonal, for directions that no row sees


class Rows(NamedTuple):
    """The affine map ``matrix @ y + offset``."""

    matrix: Array
    offset: Array


@attrs.frozen(eq=False, slots=False)
class ConeProgram:
    """Minimize ``cost @ y`` subject to ``linear(y) >= sums @ |moduli(y)|``, and to the `cones`.

    Each of those has the axes (cone, entry); its first entry bounds the norm of the others. Each
    column of `sums` has one entry, which is positive.
    """

    cost: Array
    linear: Rows
    sums: Array
    moduli: Rows
    cones: Sequence[Rows]

    @property
    def rays(self) -> int:
        """The number of scalar inequalities.

        They are the `linear` rows, and two for each modulus, which bound its row from either side.
        """
        return len(self.linear.offset) + 2 * len(self.moduli.offset)

    @cached_property
    def _cone_rows(self) -> Array:
        rows = [cone.matrix.reshape(-1, len(self.cost)) for cone in self.cones]
        return np.vstack([self.linear.matrix[:0], *rows])

    @property
    def offsets(self) -> Array:
        rest = (cone.offset.ravel() for cone in self.cones)
        return np.concatenate([self.linear.offset, self.moduli.offset, -self.moduli.offset, *rest])

    def apply(self, y: Array, bounds: Array) -> Array:
        """Return the linear part of all rays and cones, given `bounds` on the moduli."""
        linear = self.linear.matrix @ y - self.sums @ bounds
        inner = self.moduli.matrix @ y
        return np.concatenate([linear, bounds + inner, bounds - inner, self._cone_rows @ y])

    def split(self, v: Array) -> tuple[Array, Array, Array, Array]:
        """Split a vector into the four parts that `apply` returns."""
        first, count = self.sums.shape
        middle = first + count
        last = first + 2 * count
        return v[:first], v[first:middle], v[middle:last], v[last:]

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        linear, plus, minus, rest = self.split(z)
        on_y = linear @ self.linear.matrix + (plus - minus) @ self.moduli.matrix
        return on_y + rest @ self._cone_rows, plus + minus - linear @ self.sums


def solve_cone_program(program: ConeProgram) -> tuple[Array, float]:
    """Return a minimizer, and a lower bound on the minimum.

    The bound comes from the dual, and is there unless the steps ran out.
    """
    cones = Cones.of([(program.rays, 1), *(cone.offset.shape for cone in program.cones)])
    h = program.offsets
    y = np.zeros(len(program.cost))
    bounds, s, z = _start(program, cones)
    best = np.inf, y, -np.inf
    for _ in range(_MOST_STEPS):
        primal = program.apply(y, bounds) + h - s
        on_y, on_bounds = program.adjoint(z)
        dual = (program.cost - on_y, -on_bounds)
        gap = s @ z
        doubt = np.abs(dual[0]) @ (1 + np.abs(y)) + np.abs(dual[1]) @ np.abs(bounds)
        error = float(np.max([gap, doubt, np.abs(primal).max()]))
        if error < best[0]:
            best = error, y, float(-h @ z - doubt)
        if error <= _TARGET_GAP or gap <= _ROUNDING_GAP:
            break
        at_s = Inside.of(cones, s)
        if not (at_s and (at_z := Inside.of(cones, z))):
            break
        W, inverse = Scaling.pair(at_s, at_z)
        scaled = W(z)
        point = Inside.of(cones, scaled)
        if not point:
            break
        try:
            step = partial(
                _step, program, inverse, _solver(program, inverse), inverse(primal), dual
            )
        except np.linalg.LinAlgError:
            break
        *_, ds, dz = step(-scaled, passes=1)
        centring = (1 - min(1, point.room(ds), point.room(dz))) ** 3 * gap / len(cones)
        target = point.dividing(centring * cones.unit - cones.product(ds, dz)) - scaled
        dy, dbounds, ds, dz = step(target, passes=2)
        length = min(1, _TO_THE_BOUNDARY * min(point.room(ds), point.room(dz)))
        y = y + length * dy
        bounds = bounds + length * dbounds
        s = s + length * W(ds)
        z = z + length * inverse(dz)
    else:  # out of steps; the dual's doubt counts only near the solution
        best = *best[:2], -np.inf
    if not best[0] <= _USABLE_GAP:
        raise NumericalError(f"the cone program for these goals was solved only to {best[0]:.1e}")
    return best[1], best[2]


def _start(program: ConeProgram, cones: Cones) -> tuple[Array, Array, Array]:
    """Return the bounds, s near the offsets, and a z in which each batch of cones weighs about one.

    The rays of each modulus start feasible, and on the central path for the z of their sum.
    """
    s = program.offsets
    first, count = program.sums.shape
    s[cones.heads] = np.sqrt(cones.sums(s * s)) + 1
    counts = np.array([first, 2 * count, *(len(cone.offset) for cone in program.cones)])
    z = cones.unit / counts.repeat(counts)[cones.owners]
    inner = program.moduli.offset
    spare = 1 / (count * z[:first] @ program.sums)
    pairs = slice(first, program.rays)
    bounds = spare + np.hypot(spare, inner)
    s[pairs] = np.concatenate([bounds + inner, bounds - inner])
    z[pairs] = 1 / (count * s[pairs])
    return bounds, s, z


_Solver = Callable[[Array, Array], tuple[Array, Array]]


def _solver(program: ConeProgram, inverse: Scaling) -> _Solver:
    """Return a solver of the normal equations for y and for the bounds on the moduli.

    The bounds are eliminated first, since their block is diagonal plus low rank.
    """
    M = program.moduli.matrix
    sums = program.sums
    linear, plus, minus, _ = program.split(inverse.diagonal**2)
    both_sides = plus + minus
    shared = (plus - minus) / both_sides
    N = program.linear.matrix + (sums * shared) @ M
    stiffness = 1 / (1 / linear + sums**2 @ (1 / both_sides))
    factors = [np.sqrt(stiffness)[:, None] * N, np.sqrt(4 * plus * minus / both_sides)[:, None] * M]
    start = program.rays
    for cone in program.cones:
        factors.append(inverse.times(cone.matrix, start))
        start += cone.offset.size
    normal = sum(F.T @ F for F in factors) + np.zeros((M.shape[1],) * 2)
    root = np.linalg.cholesky(normal + np.diag(_RIDGE * (normal.diagonal() + 1)))

    def solve(on_y: Array, on_bounds: Array) -> tuple[Array, Array]:
        spent = sums @ (on_bounds / both_sides)
        right = on_y - (shared * on_bounds) @ M + (stiffness * spent) @ N
        dy, _ = scipy.linalg.lapack.dpotrs(root.T, right)
        multipliers = stiffness * (N @ dy - spent)
        d_bounds = (on_bounds + multipliers @ sums) / both_sides - shared * (M @ dy)
        return dy, d_bounds

    return solve


def _step(
    program: ConeProgram,
    inverse: Scaling,
    solve: _Solver,
    primal: Array,
    dual: tuple[Array, Array],
    target: Array,
    passes: int,
) -> tuple[Array, Array, Array, Array]:
    """Return Newton's step in y, the bounds, ``W^-1 s`` and ``W z``. The last two sum to `target`.

    `primal` is the scaled residual. Passes after the first are iterative refinement.
    """
    dy = np.zeros(len(dual[0]))
    dbounds = np.zeros(len(dual[1]))
    ds = primal
    for _ in range(passes):
        on_y, on_bounds = program.adjoint(inverse(target - ds))
        more = solve(on_y - dual[0], on_bounds - dual[1])
        dy = dy + more[0]
        dbounds = dbounds + more[1]
        ds = inverse(program.apply(dy, dbounds)) + primal
    return dy, dbounds, ds, target - ds
