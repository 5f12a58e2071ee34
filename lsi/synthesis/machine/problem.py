"""From a declaration and a request to the checked optimum on a machine.

Each entry that a map may have is one unknown sequence, as each entry of a tap is on the lattice.
The equations are traced once, on maps that hold these unknowns, and then fall into `Block`s.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.resources import MANY_ROWS, one_thread
from lsi.errors import TooLargeError
from lsi.plants.machine import Machine, sites_of
from lsi.spatial.matrix_tf import Count, MatrixTerms, MatrixTF
from lsi.spatial.offsets import Support, distance, support_offsets
from lsi.spatial.sequences import IMPULSE, Sequences
from lsi.synthesis.engine.declaration import Declaration
from lsi.synthesis.engine.problem import COST_AGREEMENT, LARGEST_RESIDUAL, require_check
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.machine.blocks import (
    Block,
    Solution,
    Unknowns,
    known_rows,
    plainly_zero,
    split_into_blocks,
    stacked_entries,
)
from lsi.synthesis.maps import Responses
from lsi.synthesis.recursions.stochastic import UnsolvableError

_BYTES_PER_UNKNOWN = 2000  # of its terms in all equations, while they are traced
_MOST_LATENT = 100_000  # entries of one map, of which those that are zero are found in seconds
_NO_COST = 1e-12  # beside its terms: a cost of zero, which has no relative accuracy
_OTHER_WAYS = (
    "lsi.tune serves larger machines, and the design of the infinite line runs on any graph of "
    "equal sites, as lsi.Machine(plant, graph=...)"
)


def owned(size: int, machine: Machine) -> Count:
    """Return a size of a `Map` with the site of each entry.

    A plain number is that of the machine's signals, if they agree, or else a number per site.
    """
    if isinstance(size, Count):
        return size
    if not isinstance(machine.nstates, Count):
        raise ValueError("synthesize needs the site of each state; give the machine owners['x']")
    signals = machine.nstates, machine.ninputs, machine.nmeasurements
    alike = [signal for signal in signals if signal == size]
    if not alike:
        return Count(np.arange(sites_of(machine).count).repeat(size))
    if not all(np.array_equal(signal.owners, alike[0].owners) for signal in alike):
        raise ValueError(
            f"the size {size} of a map fits several signals; give the machine's nstates, ninputs "
            "or nmeasurements itself"
        )
    return alike[0]


def as_expressions(values: object, machine: Machine) -> list[MatrixTF]:
    """Read the list that a parameterization's equations return."""
    if not isinstance(values, Iterable) or isinstance(values, MatrixTF):
        raise TypeError("equations() must return a list of expressions")
    return [G if isinstance(G, MatrixTF) else 0 * machine.A[0, 0] + G for G in values]


def residual_of(declaration: Declaration, machine: Machine, responses: Responses) -> float:
    """Return the largest norm of an equation's entry, relative to the norms of its terms."""
    equations = as_expressions(declaration.equations(responses), machine)
    return max((G.residual() for G in equations), default=0.0)


@attrs.frozen(eq=False, slots=False)
class MachineSynthesis:
    """A `request` on a `machine`, as the `maps` in their `unknowns`.

    The norm of the `objective` is minimized. That is the performance map, or one with its optimum.
    """

    declaration: Declaration
    machine: Machine
    request: SynthesisRequest
    objective: Callable[[Responses], Any]
    maps: Mapping[str, MatrixTF]
    unknowns: Unknowns

    @classmethod
    def of(
        cls,
        declaration: Declaration,
        machine: Machine,
        request: SynthesisRequest,
        objective: Callable[[Responses], Any],
    ) -> "MachineSynthesis":
        """Number the entries within the extent. Latent maps get all the room that they may use."""
        sites = sites_of(machine)
        sequences = Sequences(sites, declaration.dt)
        maps = {}
        parts = []
        count = 0
        for name, declared in declaration.maps.items():
            rows, columns = (owned(size, machine) for size in (declared.rows, declared.columns))
            support = (
                _latent_support(declaration, request) if declared.latent else request.support(name)
            )
            if declared.latent and declaration.latent_reach >= sum(sites.shape):
                _require_moderate(name, rows * columns)
            within = sites.hops_within(support)
            at_rows, at_columns = (
                np.bincount(size.owners, minlength=sites.count) for size in (rows, columns)
            )
            _require_few(request, count + at_rows @ (within > 0) @ at_columns)
            row, column, hops = scipy.sparse.find(within[rows.owners][:, columns.owners])
            numbers = count + np.arange(len(hops))
            delays = np.full(len(hops), int(declared.strictly_causal))
            terms = MatrixTerms(
                row.astype(np.int64), column.astype(np.int64), delays, numbers, np.ones(len(hops))
            )
            maps[name] = MatrixTF(terms, (rows, columns), sequences)
            is_named = np.full(len(hops), not declared.latent)
            parts.append((rows.owners[row], columns.owners[column], hops - 1, delays, is_named))
            count += len(hops)
        unknowns = Unknowns(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(declaration, machine, request, objective, maps, unknowns)

    def responses_of(self, maps: Mapping[str, Any]) -> Responses:
        latent = set(maps) - set(self.declaration.names)
        return self.declaration.responses_type(maps, latent)

    @cached_property
    def equations(self) -> MatrixTerms:
        values = self.declaration.equations(self.responses_of(self.maps))
        return stacked_entries(as_expressions(values, self.machine))

    @cached_property
    def _reduced(self) -> tuple[MatrixTerms, MatrixTerms]:
        """The equations and the outputs, without the unknowns that are plainly zero."""
        objective = self.objective(self.responses_of(self.maps))
        is_zero = plainly_zero(self.equations, len(self.unknowns.hops))
        outputs = stacked_entries(as_expressions([objective], self.machine))
        return self.equations.only(~is_zero[self.equations.sequences]), outputs.only(
            ~is_zero[outputs.sequences]
        )

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks. Raises `UnsolvableError` if an equation is left that no unknown can meet."""
        equations, outputs = self._reduced
        if len(known_rows(equations).values):
            raise UnsolvableError
        blocks = list(split_into_blocks(self.unknowns, equations, outputs))
        try:
            for block in blocks:
                block.require_room(self.request)
        except TooLargeError as error:
            raise TooLargeError(f"{error}; {_OTHER_WAYS}") from None
        return blocks

    def optimum(self, advance: Callable[[str], None]) -> tuple[Responses, MatrixTF, float]:
        """Return the best maps, their performance map and its norm, once all are checked."""
        sequences = Sequences(sites_of(self.machine), self.declaration.dt)
        solved: dict[tuple[bytes, ...], tuple[int, Solution]] = {}
        numbers = np.full(len(self.unknowns.hops), IMPULSE)
        squared_cost = float(np.sum(known_rows(self._reduced[1]).values ** 2))
        count = 0
        with one_thread(unless=any(len(block.numbers) > MANY_ROWS for block in self.blocks)):
            for block in self.blocks:
                if block.key not in solved:
                    solved[block.key] = count, block.solve(self.request, sequences)
                    count += len(block.numbers)
                    advance(f"{len(solved)} blocks")
                first, solution = solved[block.key]
                numbers[block.numbers] = first + np.arange(len(block.numbers))
                squared_cost += solution.cost**2
        blocks = tuple(solution.sequences for _, solution in solved.values())
        units = tuple(solution.units for _, solution in solved.values())
        sequences = attrs.evolve(sequences, blocks=blocks, units=units)
        self._check(self._solved(numbers, sequences), np.sqrt(squared_cost / sequences.sites.count))
        is_used = np.concatenate([*(block.coefficients.any(axis=1) for block in blocks), [False]])
        responses = self._solved(np.where(is_used[numbers], numbers, IMPULSE), sequences)
        (performance,) = as_expressions([self.declaration.performance(responses)], self.machine)
        with one_thread():
            return responses, performance, performance.h2_norm()

    def _solved(self, numbers: Array, sequences: Sequences) -> Responses:
        """Return the maps in which each unknown is one of the solved `sequences`, or else zero."""
        maps = {}
        for name, G in self.maps.items():
            terms = G.terms._replace(sequences=numbers[G.terms.sequences])
            maps[name] = MatrixTF(terms.only(terms.sequences != IMPULSE), G.shape, sequences)
        return self.responses_of(maps)

    @one_thread()
    def _check(self, responses: Responses, value: float) -> None:
        """Raise unless the whole meets the equations, and its objective has this `value`."""
        residual = residual_of(self.declaration, self.machine, responses)
        require_check(residual <= LARGEST_RESIDUAL, f"the equations hold only to {residual:.1e}")
        (objective,) = as_expressions([self.objective(responses)], self.machine)
        rebuilt = objective.h2_norm()
        agrees = abs(rebuilt - value) <= COST_AGREEMENT * value or objective.residual() <= _NO_COST
        require_check(
            agrees, f"the responses cost {rebuilt:.10g}, but the solver found {value:.10g}"
        )


def _latent_support(declaration: Declaration, request: SynthesisRequest) -> Support:
    supports = (request.support(name) for name in declaration.names)
    radii = (
        support
        if isinstance(support, int)
        else distance(support_offsets(support, declaration.dimension)).max()
        for support in supports
    )
    return int(max(radii)) + declaration.latent_reach


def _require_moderate(name: str, entries: int) -> None:
    if entries > _MOST_LATENT:
        raise TooLargeError(
            f"the latent map {name} may reach every site, and so has {entries:,} unknowns, "
            f"above the limit of {_MOST_LATENT:,}; {_OTHER_WAYS}"
        )


def _require_few(request: SynthesisRequest, unknowns: int) -> None:
    most = int(request.max_memory / _BYTES_PER_UNKNOWN)
    if unknowns > most:
        raise TooLargeError(
            f"{request} has at least {unknowns:,} unknown sequences, above the limit of {most:,} "
            f"for this max_memory; {_OTHER_WAYS}"
        )
