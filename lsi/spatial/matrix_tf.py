"""Transfer functions of a whole machine: sparse matrices whose entries are sequences in time.

On a machine, an equation such as ``(z - A) R - B2 M = 1`` is about matrices, and no longer about
taps. A `MatrixTF` lets a parameterization state it in the same words. It is a list of terms, each a
number times a power of z times one of the `Sequences`. While the equations are traced, these are
unknown. Once they are solved, the same terms give the values and the norms of the maps.
"""

import operator
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_integer, as_sparse
from lsi._base.resources import EXPORT_COPIES, one_thread, require_memory
from lsi.spatial.offsets import unique
from lsi.spatial.operations import monomials
from lsi.spatial.sequences import IMPULSE, Expansion, Sequences
from lsi.spatial.spatial_tf import OfAMachine, as_tf
from lsi.spatial.storage.state_space import StateSpace

if TYPE_CHECKING:
    import control

ROUNDING_STATE = 1e-11
"""A Hankel singular value, beside the largest, that rounding may explain."""

_FLOATS_PER_TERM = 20  # through a product, and the sorting of its terms
_CANCELLED = 1e-15  # of the moduli of equal terms, which rounding leaves of a sum of zero


class Count(int):
    """A number of rows or columns that knows the site of each, as its `owners`."""

    owners: Array

    def __new__(cls, owners: Array) -> "Count":
        count = super().__new__(cls, len(owners))
        count.owners = owners
        return count

    def __reduce__(self) -> tuple[Any, ...]:
        return Count, (self.owners,)

    def __add__(self, other: int) -> int:
        if isinstance(other, Count):
            return Count(np.append(self.owners, other.owners))
        return int(self) + other


class MatrixTerms(NamedTuple):
    """Term i adds ``values[i] z^-lags[i]`` times the sequence `sequences[i]` to one entry."""

    rows: Array
    columns: Array
    lags: Array
    sequences: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence["MatrixTerms"]) -> "MatrixTerms":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Array) -> "MatrixTerms":
        return MatrixTerms(*(field[chosen] for field in self))

    def added_up(self) -> "MatrixTerms":
        """Return the terms in order, with equal ones as one, and without those that cancel."""
        ordered = self.only(np.lexsort(self[3::-1]))
        is_new = np.ones(len(self.values), dtype=bool)
        is_new[1:] = np.diff(ordered[:4], axis=1).any(axis=0)
        sums = np.bincount(is_new.cumsum() - 1, ordered.values)
        moduli = np.bincount(is_new.cumsum() - 1, np.abs(ordered.values))
        return ordered.only(is_new)._replace(values=sums).only(np.abs(sums) > _CANCELLED * moduli)


@attrs.frozen(eq=False, repr=False, slots=False)
class MatrixTF(OfAMachine):
    """A transfer function of a whole machine, such as a block of its plant or a map of a design.

    Its signals are in the order of `Machine.to_control`. Call it to get its value at z. It has the
    arithmetic of a `SpatialTF`, where a number stands for a multiple of the identity, and the other
    operand may be a matrix, or a polynomial in z and 1/z. One factor of a product must be such a
    polynomial.

    Attributes
    ----------
    shape : tuple of int
    """

    terms: MatrixTerms
    shape: tuple[int, int]
    sequences: Sequences

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    @classmethod
    def of(cls, matrix: Sparse, shape: tuple[int, int], sequences: Sequences) -> "MatrixTF":
        """Return a static matrix."""
        rows, columns, values = scipy.sparse.find(matrix)
        lags = np.zeros(len(values), dtype=np.int64)
        return cls(
            MatrixTerms(rows + lags, columns + lags, lags, lags + IMPULSE, values), shape, sequences
        )

    # Values

    @property
    def dt(self) -> float | None:
        """The sampling time, if there is one."""
        return self.sequences.dt

    @cached_property
    def extent(self) -> int:
        """The most hops from the site of a column to that of a row, where it is not zero."""
        rows, columns = self.shape
        if not (isinstance(rows, Count) and isinstance(columns, Count)):
            raise ValueError("this map has no extent, since its signals belong to no sites")
        sites = self.sequences.sites
        readers = rows.owners[self.terms.rows]
        offsets = sites.offsets_between(readers, columns.owners[self.terms.columns])
        distinct, places = unique(offsets)
        return int(sites.hops(distinct)[places, readers].max(initial=0))

    def __call__(self, z: Any, theta: None = None) -> Array:
        """Return the dense value at z, or a stack of them. A machine has no `theta`."""
        if theta is not None:
            raise ValueError("a machine has no spatial frequency; give z alone")
        points = np.ravel(z).astype(complex)
        require_memory(2 * len(points) * self.shape[0] * self.shape[1], "this value", "take a part")
        rows, columns, lags, sequences, values = self.terms
        terms = values * points[:, None] ** -lags * self.sequences.at(points)[:, sequences]
        matrices = [
            scipy.sparse.coo_array((each, (rows, columns)), self.shape).toarray() for each in terms
        ]
        return np.reshape(matrices, (*np.shape(z), *self.shape))

    def impulse_response(self, steps: int) -> Array:
        """Return the values from t = 0 on, with the shape (steps, rows, columns)."""
        steps = as_integer(steps, "steps", minimum=1)
        require_memory(steps * self.shape[0] * self.shape[1], "this response", "take a part")
        values = np.zeros((steps, self.shape[0] * self.shape[1]))
        for entries, expansion, _ in self._parts():
            values[:, entries] = expansion.samples(steps).T
        return values.reshape(steps, *self.shape)

    def h2_norm(self) -> float:
        """Return the H2 norm per site."""
        total = 0.0
        for _, expansion, sizes in self._parts():
            expansion.require_causal(sizes)
            total += np.sum(expansion.norms() ** 2)
        return float(np.sqrt(total / self.sequences.sites.count))

    def residual(self) -> float:
        """Return the largest norm of an entry, relative to the norms of its terms."""
        shares = ((expansion.norms() / sizes).max() for _, expansion, sizes in self._parts())
        return float(max(shares, default=0.0))

    def _parts(self) -> Iterator[tuple[Array, Expansion, Array]]:
        """Yield entries that have their modes in common, their expansion, and their terms' size."""
        rows, columns, lags, sequences, values = self.terms
        entries, places = np.unique(rows * self.shape[1] + columns, return_inverse=True)
        sizes = np.bincount(places, np.abs(values) * self.sequences.sizes[sequences])
        is_solved = sequences != IMPULSE
        blocks = self.sequences.blocks_of(sequences[is_solved])
        labels = joined_by(places[is_solved], blocks, len(entries))
        labels[np.bincount(places, is_solved) == 0] = -1
        for chosen in grouped(labels[places]):
            numbers, local = np.unique(places[chosen], return_inverse=True)
            expansion = self.sequences.expand(
                local, lags[chosen], sequences[chosen], values[chosen], len(numbers)
            )
            yield entries[numbers], expansion, sizes[numbers]

    def column_systems(
        self, tolerance: float = ROUNDING_STATE
    ) -> Iterator[tuple[int, Array, Array, StateSpace]]:
        """Yield each site with the rows that it reaches, its columns, and the system of those.

        The systems are balanced, and truncated at this `tolerance`.
        """
        rows, columns, lags, sequences, values = self.terms
        inputs = self.shape[1]
        owners = inputs.owners[columns] if isinstance(inputs, Count) else columns
        for chosen in grouped(owners):
            reached, row = np.unique(rows[chosen], return_inverse=True)
            driving, column = np.unique(columns[chosen], return_inverse=True)
            entries = row * len(driving) + column
            count = len(reached) * len(driving)
            terms = lags[chosen], sequences[chosen], values[chosen]
            expansion = self.sequences.expand(entries, *terms, count)
            sizes = np.abs(values[chosen]) * self.sequences.sizes[sequences[chosen]]
            sizes = np.bincount(entries, sizes, count)
            expansion.require_causal(sizes)
            system = expansion.realized(sizes.reshape(len(reached), len(driving)), tolerance)
            yield int(owners[chosen[0]]), reached, driving, system

    @one_thread()
    def to_control(self) -> "control.StateSpace":
        """Return the python-control system, in which each site's columns have their own states."""
        import control

        parts = [part[1:] for part in self.column_systems()]
        order = sum(len(system.A) for _, _, system in parts)
        entries = (order + self.shape[0]) * (order + self.shape[1])
        require_memory(
            EXPORT_COPIES * entries, f"a dense system of {order:,} states", "take a part"
        )
        A = np.zeros((order, order))
        B = np.zeros((order, self.shape[1]))
        C = np.zeros((self.shape[0], order))
        D = np.zeros(self.shape)
        first = 0
        for rows, columns, system in parts:
            states = slice(first, first + len(system.A))
            A[states, states] = system.A
            B[states, columns] = system.B
            C[rows, states] = system.C
            D[np.ix_(rows, columns)] = system.D
            first = states.stop
        return control.ss(A, B, C, D, dt=self.dt or True)

    def __repr__(self) -> str:
        return f"<MatrixTF {self.shape[0]}x{self.shape[1]} on {self.sequences.sites}>"

    # Arithmetic

    @property
    def _is_polynomial(self) -> bool:
        return bool((self.terms.sequences == IMPULSE).all())

    def _operand(self, value: Any) -> "MatrixTF":
        """Read the other operand of an operation."""
        if isinstance(value, MatrixTF):
            return value
        if scipy.sparse.issparse(value):
            return MatrixTF.of(as_sparse(value, "an operand"), value.shape, self.sequences)
        G = as_tf(value, "an operand")
        if G.extent:
            raise ValueError("a machine has no shifts; give the matrix of the whole in their place")
        if G.order:
            raise ValueError(
                "on a machine, a factor must be polynomial in z and 1/z; clear the denominator, or "
                "declare the filtered signal as a latent map"
            )
        _, rows, columns, lags, values = monomials(G, G.dimension)
        terms = MatrixTerms(rows, columns, lags, np.full(len(rows), IMPULSE), values)
        return MatrixTF(terms, G.shape, self.sequences)

    def _sequences_with(self, others: Sequence["MatrixTF"]) -> Sequences:
        used = {id(G.sequences): G.sequences for G in (self, *others) if not G._is_polynomial}
        if len(used) > 1:
            raise ValueError("the maps of two designs cannot be combined; use their to_control")
        return next(iter(used.values()), self.sequences)

    def _on_the_diagonal(self, size: int) -> "MatrixTF":
        """Return this scalar times the identity."""
        count = len(self.terms.values)
        places = np.arange(size).repeat(count)
        terms = self.terms.only(np.tile(np.arange(count), size))
        return MatrixTF(terms._replace(rows=places, columns=places), (size, size), self.sequences)

    def __add__(self, other: Any) -> "MatrixTF":
        left = self
        right = self._operand(other)
        if left.shape == (1, 1):
            left, right = right, left
        if right.shape == (1, 1) and not len(right.terms.values):
            return left
        if right.shape == (1, 1) and left.shape[0] == left.shape[1]:
            right = right._on_the_diagonal(left.shape[0])
        if left.shape != right.shape:
            raise ValueError(f"cannot add the shapes {left.shape} and {right.shape}")
        rows, columns = map(_best_known, zip(left.shape, right.shape, strict=True))
        terms = MatrixTerms.joined([left.terms, right.terms]).added_up()
        return MatrixTF(terms, (rows, columns), left._sequences_with([right]))

    __radd__ = __add__

    def __neg__(self) -> "MatrixTF":
        return attrs.evolve(self, terms=self.terms._replace(values=-self.terms.values))

    def __sub__(self, other: Any) -> "MatrixTF":
        return self + -self._operand(other)

    def __rsub__(self, other: Any) -> "MatrixTF":
        return -self + other

    def __mul__(self, other: Any) -> "MatrixTF":
        matrix = self
        scalar = self._operand(other)
        if scalar.shape != (1, 1):
            scalar, matrix = matrix, scalar
        if scalar.shape != (1, 1):
            raise ValueError(
                f"* needs one scalar factor, but the shapes are {scalar.shape} and {matrix.shape}; "
                "use @ for the matrix product"
            )
        return scalar._on_the_diagonal(matrix.shape[0]) @ matrix

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "MatrixTF":
        if isinstance(other, MatrixTF):
            raise ValueError("the maps of a machine cannot be divided by; use their values at z")
        return self * (1 / as_tf(other, "the divisor"))

    def __matmul__(self, other: Any) -> "MatrixTF":
        right = self._operand(other)
        if self.shape[1] != right.shape[0]:
            raise ValueError(f"cannot multiply the shapes {self.shape} and {right.shape}")
        if not (self._is_polynomial or right._is_polynomial):
            raise ValueError("an expression must be affine in the maps, but multiplies two of them")
        first, second = _matching(self.terms.columns, right.terms.rows, self.shape[1])
        F = self.terms.only(first)
        G = right.terms.only(second)
        sequences = np.maximum(F.sequences, G.sequences)
        terms = MatrixTerms(F.rows, G.columns, F.lags + G.lags, sequences, F.values * G.values)
        shape = self.shape[0], right.shape[1]
        return MatrixTF(terms.added_up(), shape, self._sequences_with([right]))

    def __rmatmul__(self, other: Any) -> "MatrixTF":
        return self._operand(other) @ self

    @property
    def T(self) -> "MatrixTF":
        """The transpose."""
        terms = self.terms._replace(rows=self.terms.columns, columns=self.terms.rows)
        return MatrixTF(terms, self.shape[::-1], self.sequences)

    def __getitem__(self, key: Any) -> "MatrixTF":
        """Select rows, or rows and columns. The result is always a matrix."""
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        return self._rows(rows).T._rows(columns).T

    def _rows(self, key: Any) -> "MatrixTF":
        size = self.shape[0]
        chosen = np.atleast_1d(np.arange(size)[key])
        places, kept = _matching(chosen, self.terms.rows, size)
        count = Count(size.owners[chosen]) if isinstance(size, Count) else len(chosen)
        terms = self.terms.only(kept)._replace(rows=places)
        return MatrixTF(terms, (count, self.shape[1]), self.sequences)

    def in_block(self, rows: Sequence[Sequence[Any]]) -> "MatrixTF":
        blocks = {
            (i, j): self._operand(value)
            for i, row in enumerate(rows)
            for j, value in enumerate(row)
            if not (np.isscalar(value) and value == 0)
        }
        heights, widths = (
            [
                _best_known([G.shape[axis] for at, G in blocks.items() if at[axis] == k])
                for k in range(size)
            ]
            for axis, size in enumerate((len(rows), len(rows[0])))
        )
        parts = []
        for (i, j), G in blocks.items():
            if G.shape != (heights[i], widths[j]):
                raise ValueError(
                    f"the block [{i}][{j}] has the shape {G.shape}, which does not fit"
                )
            moved = G.terms.rows + sum(heights[:i]), G.terms.columns + sum(widths[:j])
            parts.append(G.terms._replace(rows=moved[0], columns=moved[1]))
        shape = reduce(operator.add, heights), reduce(operator.add, widths)
        return MatrixTF(
            MatrixTerms.joined(parts), shape, self._sequences_with(list(blocks.values()))
        )


def _best_known(sizes: Sequence[int]) -> int:
    """Return one of these equal sizes, and if possible one that knows its owners."""
    return max(sizes, key=lambda size: isinstance(size, Count), default=1)


def _matching(left: Array, right: Array, size: int) -> tuple[Array, Array]:
    """Return the places in `left` and in `right` of all pairs that have the same index."""
    counts = np.bincount(right, minlength=size)
    repeats = counts[left]
    require_memory(
        _FLOATS_PER_TERM * repeats.sum(), "a product of maps", "ask for a smaller extent"
    )
    first = np.arange(len(left)).repeat(repeats)
    ranks = np.arange(len(first)) - (repeats.cumsum() - repeats)[first]
    return first, np.argsort(right, kind="stable")[(counts.cumsum() - counts)[left][first] + ranks]


def joined_by(items: Array, ties: Array, count: int) -> Array:
    """Label so many items, of which two are joined if the pairs (`items`, `ties`) share a tie."""
    size = count + ties.max(initial=0) + 1
    pairs = scipy.sparse.csr_array((np.ones(len(items)), (items, count + ties)), (size, size))
    return scipy.sparse.csgraph.connected_components(pairs, directed=False)[1][:count]


def grouped(labels: Array) -> list[Array]:
    """Return the places of each label that occurs, by rising label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
