"""Split equations in sequences into blocks that have no unknown in common, and solve one.

With state feedback and noises that stay at their sites, each column of the maps is such a block
(Yu, Wang and Anderson, arXiv:2010.02440). They are found from the equations alone, so that any
parameterization gains from them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import MANY_ROWS, one_thread
from lsi.spatial.matrix_tf import MatrixTerms, MatrixTF, grouped, joined_by
from lsi.spatial.offsets import unique
from lsi.spatial.sequences import IMPULSE, Expansion, Sequences
from lsi.synthesis.engine.problem import (
    LARGEST_RESIDUAL,
    best_sequences,
    most_dense,
    require_check,
    require_fits,
    window_at,
)
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.recursions.pencil import Pencil, PolynomialMatrix, copies_needed, first_order
from lsi.synthesis.recursions.routes import confirmed_answer
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.windows import NEVER, Windows, staged_optimum

_RESIDUE = 1e-14  # a sequence, beside the largest in natural units, that is only rounding


class Unknowns(NamedTuple):
    """For each unknown sequence: the sites of its row and of its column, and the hops between.

    It stands in its map after a `delay`. A horizon or a speed holds only where it `is_named`.
    """

    readers: Array
    sources: Array
    hops: Array
    delays: Array
    is_named: Array

    def only(self, chosen: Array) -> "Unknowns":
        return Unknowns(*(field[chosen] for field in self))


class Solution(NamedTuple):
    """The best `sequences` of a block, their natural `units`, and its share of the cost."""

    sequences: Expansion
    units: Array
    cost: float


@attrs.frozen(eq=False, slots=False)
class Block:
    """The `equations` and the `outputs` in the `unknowns` with these `numbers`.

    The last column of both is the unit impulse.
    """

    numbers: Array
    unknowns: Unknowns
    equations: PolynomialMatrix
    outputs: PolynomialMatrix

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """What is the same for two blocks that have the same solution."""
        terms = (attrs.astuple(M, recurse=False)[:4] for M in (self.equations, self.outputs))
        fields = [*(field for fields in terms for field in fields), *self.unknowns[2:]]
        return tuple(field.tobytes() for field in fields)

    def require_room(self, request: SynthesisRequest) -> None:
        size = len(self.numbers) + int(copies_needed(self.equations, self.outputs).sum())
        require_fits(request, size, steps=int(request.first_times(self.unknowns.hops).max()))

    def pencil(self, request: SynthesisRequest) -> Pencil:
        """Return the pencil, in which each sequence may have its own unit, as the sites differ.

        A block that the cost does not see still needs a stable solution, and gets the smallest.
        """
        equations = self.equations
        size = len(self.numbers)
        outputs = self.outputs
        if not outputs.shape[0]:
            each = np.arange(size)
            outputs = PolynomialMatrix(each, each, 0 * each, np.ones(size), (size, size + 1))
        pairs = np.column_stack([self.unknowns.readers, self.unknowns.sources])
        places = np.append(unique(pairs)[1], -1)
        hops = np.append(self.unknowns.hops, 0)
        # An equation lies where the unknown is that it advances, or else just beyond its unknowns.
        is_dynamic = np.bincount(equations.rows, equations.lags, equations.shape[0]) > 0
        is_leading = equations.lags == 0
        row_hops = np.zeros(equations.shape[0], dtype=np.int64)
        np.maximum.at(row_hops, equations.rows[is_leading], hops[equations.columns[is_leading]])
        groups = np.arange(equations.shape[0]), np.arange(size + 1)
        pencil = first_order(equations, outputs, *groups, places, row_hops + ~is_dynamic, hops)
        return attrs.evolve(pencil, most_dense=most_dense(request))

    def windows(self, request: SynthesisRequest, size: int) -> Windows:
        """Return when each of the `size` sequences of the pencil may be nonzero."""
        named = np.flatnonzero(self.unknowns.is_named)
        starts = np.zeros(size, dtype=np.int64)
        ends = np.full(size, NEVER)
        _, _, hops, delays, _ = self.unknowns.only(named)
        starts[named], ends[named] = window_at(request, hops, delays)
        return Windows(starts, ends)

    def solve(self, request: SynthesisRequest, sequences: Sequences) -> Solution:
        """Return the checked optimum, or raise `UnsolvableError`.

        The `sequences` are those of the machine, without values.
        """
        pencil = self.pencil(request)
        size = len(self.numbers)

        def best(solutions: SolutionSet) -> tuple[Solution, float]:
            plan = None
            if request.is_timed:
                plan = staged_optimum(
                    solutions, pencil.P, self.windows(request, len(pencil.places))
                )
            coefficients, modes, cost = best_sequences(solutions, pencil.P, plan)
            require_check(not len(modes) or modes.factor is not None, "the maps are unstable")
            share = cost if self.outputs.shape[0] else 0.0
            units = solutions.units[:size]
            expansion = Expansion(coefficients[:size], modes)
            sizes = expansion.norms() / units
            expansion.coefficients[sizes <= _RESIDUE * sizes.max()] = 0
            found = Solution(expansion, units, share)
            solved = attrs.evolve(sequences, blocks=(found.sequences,), units=(found.units,))
            residual = _at_sequences(self.equations, solved).residual()
            require_check(
                residual <= LARGEST_RESIDUAL, f"the equations hold only to {residual:.1e}"
            )
            return found, cost

        with one_thread(unless=size > MANY_ROWS):
            return confirmed_answer(pencil, best)


def _at_sequences(matrix: PolynomialMatrix, sequences: Sequences) -> MatrixTF:
    numbers = np.where(matrix.columns == matrix.shape[1] - 1, IMPULSE, matrix.columns)
    terms = MatrixTerms(matrix.rows, 0 * matrix.rows, matrix.lags, numbers, matrix.values)
    return MatrixTF(terms, (matrix.shape[0], 1), sequences)


def stacked_entries(expressions: list[MatrixTF]) -> MatrixTerms:
    """Return the terms of one column that has all entries of the `expressions` which have any."""
    parts = [MatrixTerms(*np.zeros((4, 0), dtype=np.int64), np.zeros(0))]  # type: ignore[call-arg]
    first = 0
    for G in expressions:
        entries, rows = np.unique(G.terms.rows * G.shape[1] + G.terms.columns, return_inverse=True)
        parts.append(G.terms._replace(rows=first + rows, columns=0 * rows))
        first += len(entries)
    return MatrixTerms.joined(parts)


def plainly_zero(equations: MatrixTerms, count: int) -> Array:
    """Mark those of so many unknowns that are alone in an equation, once such ones are left out."""
    is_zero = np.zeros(count + 1, dtype=bool)
    rows, sequences = unique(np.column_stack([equations.rows, equations.sequences]))[0].T
    while len(rows):
        is_alone = (np.bincount(rows)[rows] == 1) & (sequences != IMPULSE)
        if not is_alone.any():
            break
        is_zero[sequences[is_alone]] = True
        is_left = ~is_zero[sequences]
        rows = rows[is_left]
        sequences = sequences[is_left]
    return is_zero


def split_into_blocks(
    unknowns: Unknowns, equations: MatrixTerms, outputs: MatrixTerms
) -> Iterator[Block]:
    """Yield the blocks that the impulse reaches. All other unknowns may be zero."""
    height = equations.rows.max(initial=-1) + 1
    terms = MatrixTerms.joined([equations, outputs._replace(rows=height + outputs.rows)])
    is_unknown = terms.sequences != IMPULSE
    rows = terms.rows.max(initial=-1) + 1
    labels = joined_by(terms.rows[is_unknown], terms.sequences[is_unknown], rows)[terms.rows]
    is_reached = np.isin(labels, labels[~is_unknown]) & np.isin(labels, labels[is_unknown])
    terms = terms.only(is_reached)
    for chosen in grouped(labels[is_reached]):
        part = terms.only(chosen)
        numbers = np.unique(part.sequences)[1:]
        matrices = (
            _as_matrix(part.only(mask), numbers)
            for mask in (part.rows < height, part.rows >= height)
        )
        yield Block(numbers, unknowns.only(numbers), *matrices)


def _as_matrix(terms: MatrixTerms, numbers: Array) -> PolynomialMatrix:
    distinct, rows = np.unique(terms.rows, return_inverse=True)
    columns = np.searchsorted(numbers, terms.sequences)
    columns[terms.sequences == IMPULSE] = len(numbers)
    shape = len(distinct), len(numbers) + 1
    return PolynomialMatrix(rows, columns, terms.lags, terms.values, shape).undelayed()


def known_rows(terms: MatrixTerms) -> MatrixTerms:
    """Return the terms of the rows that have no unknown."""
    return terms.only(~np.isin(terms.rows, terms.rows[terms.sequences != IMPULSE]))
