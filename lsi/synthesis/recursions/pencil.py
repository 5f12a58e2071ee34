"""The pencil: the one form in which every problem of synthesis reaches the solver.

The closed loops of a plant are the solutions of affine equations, such as ``(z - A) R - B2 M = 1``.
Once the maps have a finite extent, each entry of each tap is one unknown sequence in time, and each
entry of each tap of an equation ties a few of these sequences together. Space has then gone: what
is left is a sparse `PolynomialMatrix` in 1/z, which must take the sequences to zero. Its last
column belongs to a sequence that is known, the unit impulse. That is how the constant term of the
equations enters, and it makes them linear.

Any polynomial equation can be written in first order, by giving a name to each delayed copy of a
sequence that it needs. For example, ``a[t] = b[t - 2]`` becomes ``a[t + 1] = c[t]`` and
``c[t + 1] = b[t]``. `first_order` does this, and returns the `Pencil`

    E v[t + 1] + F v[t] = 0,    or    (z E + F) v = 0,

together with a matrix P such that the cost is the 2-norm of ``P v``. All sequences are zero before
t = 0, so the equations hold for t = -1 too.

This is a descriptor system (Luenberger, "Dynamic equations in descriptor form", 1977), but not
a regular one. E is neither square nor of full rank, and the equations do not say which unknowns are
states and which are inputs. A row without z is a constraint on the values at one time, and may
imply further constraints one step later. Rows may repeat each other, and they may contradict each
other, which means that no controller meets the request.

`deflation` sorts this out. It substitutes the constraints until what is left is an ordinary
state-space system with a free input, whose trajectories are exactly the causal solutions. The
`solution_set` keeps the stable ones, and the best of those follows from one Riccati equation. No
horizon is cut off on the way, which is why the optimum is exact.

Each of these steps decides ranks, and in floating point that needs help. So a pencil also records
which of its rows and columns share a physical unit, and how far each lies from the impulse. From
these, the solver finds units in which neither the user's choice of units nor a weak coupling
between sites looks like a loss of rank.
"""

from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.scaling import equilibrate_groups, nonzero, power_of_two
from lsi.synthesis.recursions.stochastic import Equations, Stochastic, eliminate


@attrs.frozen(eq=False)
class PolynomialMatrix:
    """The sum of the terms ``values[i] z^-lags[i]`` at (`rows[i]`, `columns[i]`)."""

    rows: Array
    columns: Array
    lags: Array
    values: Array
    shape: tuple[int, int]

    def select(self, keep: Array) -> "PolynomialMatrix":
        """Return the rows that the mask `keep` selects."""
        terms = keep[self.rows]
        rows = (np.cumsum(keep) - 1)[self.rows[terms]]
        shape = int(keep.sum()), self.shape[1]
        return PolynomialMatrix(
            rows, self.columns[terms], self.lags[terms], self.values[terms], shape
        )

    def above(self, other: "PolynomialMatrix") -> "PolynomialMatrix":
        """Stack this matrix on top of the `other`."""
        return PolynomialMatrix(
            np.concatenate([self.rows, other.rows + self.shape[0]]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.lags, other.lags]),
            np.concatenate([self.values, other.values]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )

    def undelayed(self) -> "PolynomialMatrix":
        """Multiply each row by the power of z that makes its first lag 0.

        This keeps its zeros and its norm.
        """
        first = np.full(self.shape[0], np.iinfo(np.int64).max)
        np.minimum.at(first, self.rows, self.lags)
        return attrs.evolve(self, lags=self.lags - first[self.rows])

    def degrees(self) -> Array:
        """Return the largest lag in each column."""
        degrees = np.zeros(self.shape[1], dtype=np.int64)
        np.maximum.at(degrees, self.columns, self.lags)
        return degrees

    def dense(self, steps: int = 1) -> Array:
        """Return the coefficients, lag first, for at least `steps` lags."""
        matrices = np.zeros((max(steps, self.lags.max(initial=0) + 1), *self.shape))
        np.add.at(matrices, (self.lags, self.rows, self.columns), self.values)
        return matrices


def polynomial_solution(
    equations: PolynomialMatrix, length: int, row_groups: Array, column_groups: Array
) -> Array:
    """Return coefficients (unknown, time) of one solution that lasts `length` steps.

    The last column of `equations` is the unit impulse. Raises `UnsolvableError` if there is no
    such solution.
    """
    coefficients = equations.dense()
    terms = equations.values[None], equations.rows, equations.columns
    _, rows, units = equilibrate_groups(*terms, row_groups, column_groups)
    units = units / units[-1]
    coefficients *= rows[:, None] * units
    lags = len(coefficients)
    count = equations.shape[0]
    size = equations.shape[1] - 1
    matrix = np.zeros((lags + length - 1, count, length * size + 1))
    for t in range(length):
        matrix[t : t + lags, :, t * size : (t + 1) * size] = coefficients[..., :-1]
    matrix[:lags, :, -1] = coefficients[..., -1]
    system = Stochastic.disturbed(matrix.reshape(-1, length * size + 1))
    echelon = eliminate(system, length * size, nonzero(system.row_sizes()))
    echelon.require_consistent()
    solution = np.zeros(length * size)
    solution[echelon.pivots] = -echelon.solved.value[:, -1]
    return units[:-1, None] * solution.reshape(length, size).T


@attrs.frozen(eq=False)
class Terms:
    """Sparse `Equations`: term i is ``values[i]`` times an unknown, and times z if `advanced`."""

    rows: Array
    unknowns: Array
    advanced: Array
    values: Stochastic

    def __getitem__(self, keep: Array) -> "Terms":
        return Terms(self.rows[keep], self.unknowns[keep], self.advanced[keep], self.values[keep])

    @property
    def height(self) -> int:
        return int(self.rows.max(initial=-1)) + 1

    def on(self, unknowns: Array) -> "Terms":
        """Number the rows that have terms, and these ascending `unknowns`, from 0."""
        rows = np.unique(self.rows, return_inverse=True)[1]
        return attrs.evolve(self, rows=rows, unknowns=np.searchsorted(unknowns, self.unknowns))

    def normalized(self) -> "Terms":
        """Scale each row to a size near 1."""
        sizes = np.zeros(self.height)
        np.maximum.at(sizes, self.rows, np.abs(self.values.value))
        return attrs.evolve(self, values=self.values / power_of_two(sizes[self.rows]))

    def dense(self, width: int) -> Equations:
        matrix = Stochastic.zeros(self.height, 2 * width)
        matrix[self.rows, self.unknowns + width * ~self.advanced] = self.values
        return Equations(matrix)

    def matrices(self, shape: tuple[int, int]) -> list[Any]:
        """Return the sparse matrix of each copy, without regard to z."""
        where = self.rows, self.unknowns
        return [scipy.sparse.csr_array((copy, where), shape) for copy in self.values.copies]


@attrs.frozen(eq=False)
class Pencil:
    """The equations ``E v[t+1] + F v[t] = 0`` and the outputs ``P v[t]``.

    v holds the original unknowns, then delayed copies, and last the unit impulse. E and F are
    sparse: they list their values at (`rows`, `columns`). Rows, or columns, with the same group
    number have the same physical unit, and columns with the same number in `places` belong
    together. `row_hops` and `column_hops` say how far each is from the impulse. There is memory
    for dense equations in `most_dense` unknowns.
    """

    rows: Array
    columns: Array
    E: Array
    F: Array
    P: Array
    row_groups: Array
    column_groups: Array
    places: Array
    row_hops: Array
    column_hops: Array
    most_dense: float = np.inf


def copies_needed(equations: PolynomialMatrix, outputs: PolynomialMatrix) -> Array:
    """Return how many delayed copies of each column the first-order form has."""
    return np.maximum(equations.degrees() - 1, outputs.degrees())


def first_order(
    equations: PolynomialMatrix,
    outputs: PolynomialMatrix,
    row_groups: Array,
    column_groups: Array,
    places: Array,
    row_hops: Array,
    column_hops: Array,
) -> Pencil:
    """Return the pencil of `equations` and `outputs`, whose last column is the unit impulse."""
    counts = copies_needed(equations, outputs)
    size = equations.shape[1] - 1
    total = int(counts.sum())
    firsts = size + np.cumsum(counts) - counts

    def copy(columns: Array, lags: Array) -> Array:
        originals = np.where(columns == size, size + total, columns)
        return np.where(lags > 0, firsts[columns] + lags - 1, originals)

    sources = np.repeat(np.arange(size + 1), counts)
    depths = size + np.arange(total) - firsts[sources] + 1
    links = equations.shape[0] + np.arange(total)
    ones = np.ones(total)
    width = size + total + 1
    dynamic = np.bincount(equations.rows, equations.lags, equations.shape[0]) > 0
    terms = [
        (equations.rows, copy(equations.columns, equations.lags - 1), equations.values),
        (links, copy(sources, depths), ones),
        (links, copy(sources, depths - 1), -ones),
    ]
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    leading = np.concatenate([dynamic[equations.rows] & (equations.lags == 0), ones, 0 * ones])
    positions, slots = np.unique(rows * width + columns, return_inverse=True)

    P = np.zeros((outputs.shape[0], width))
    np.add.at(P, (outputs.rows, copy(outputs.columns, outputs.lags)), outputs.values)
    originals = np.concatenate([np.arange(size), sources, [size]])
    return Pencil(
        rows=positions // width,
        columns=positions % width,
        E=np.bincount(slots, values * leading),
        F=np.bincount(slots, values * (1 - leading)),
        P=P,
        row_groups=np.concatenate([row_groups, -1 - column_groups[sources]]),
        column_groups=column_groups[originals],
        places=places[originals],
        row_hops=np.concatenate([row_hops, column_hops[sources]]),
        column_hops=column_hops[originals],
    )
