"""A product of rays and second-order cones, whose entries lie in one vector.

The first entry of a cone, its head, bounds the norm of the others; a ray has only that. For the
algebra, see Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from lsi.base.arguments import Array


@attrs.frozen(eq=False)
class Cones:
    """`owners` numbers the cone of each entry. `unit` is one at the `heads`, and else zero."""

    heads: Array
    owners: Array
    unit: Array
    signs: Array

    @classmethod
    def of(cls, shapes: Sequence[tuple[int, ...]]) -> "Cones":
        """From the number of cones in each batch, and their size."""
        counts, sizes = np.transpose(shapes)
        sizes = sizes.repeat(counts)
        heads, unit = np.cumsum(sizes) - sizes, np.zeros(sizes.sum())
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
        head, tail = v[self.heads], self.tail_norms(v)
        return (head - tail) * (head + tail)

    def product(self, u: Array, v: Array) -> Array:
        """Jordan's."""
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
        """None if rounding has put it on the boundary."""
        if not (det := cones.det(v)).min() > 0:
            return None
        size = np.sqrt(det)[cones.owners]
        return cls(cones, v / size, size)

    def dividing(self, v: Array) -> Array:
        """The x whose product with the point is v."""
        cones, u, size = self
        head = cones.sums(cones.signs * u * v)
        found = (v - head[cones.owners] * u) / u[cones.heads][cones.owners]
        found[cones.heads] = head
        return found / size

    def room(self, step: Array) -> float:
        """The largest multiple of `step` that keeps the point within the cones."""
        cones, u, d = self.cones, self.direction, step / self.size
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
        """W and its inverse, with ``W z = W^-1 s`` (Nesterov, Todd, Math. Oper. Res. 22, 1997)."""
        cones, size = s.cones, np.sqrt(s.size / z.size)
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
        """Its product with a `batch` (cone, entry, column) of the rows from `start` on."""
        count, size, columns = batch.shape
        left, right, diagonal = (
            own[start : start + count * size].reshape(count, size, 1) for own in self[1:]
        )
        if size < columns / 4:  # small cones are quicker as matrices
            moved = (left * right.swapaxes(1, 2) + diagonal * np.eye(size)) @ batch
        else:
            moved = left * (right.swapaxes(1, 2) @ batch) + diagonal * batch
        return moved.reshape(-1, columns)
