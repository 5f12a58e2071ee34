"""Sites on a graph, and the two ways in which taps act there.

**Links.** A site's link 0 is the site itself. The others follow by their distance in hops, and by
their numbers within one distance. A law of one site has its tap for link k at the offset k. So all
that reads the table of `sources` serves a graph too, but these offsets do not add.

**Even taps.** An even symbol is a polynomial in ``lambda = 2 - 2 cos(theta)``. With the graph's
Laplacian L for lambda, ``shift(k) + shift(-k)`` becomes ``2 T_k(1 - L / 2)``, a Chebyshev
polynomial that reaches k hops. The graph's modes are then the line's, as long as no eigenvalue of L
exceeds 4. These are the decomposable systems of Massioni and Verhaegen (IEEE Transactions on
Automatic Control 54, 2009). A block has even taps if one of its offsets is negative.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi._base.names import Names
from lsi._base.resources import require_memory
from lsi.errors import TooLargeError
from lsi.spatial.offsets import Support
from lsi.spatial.sites import Couplings, PaddedBox, Sites

MOST_MODES = 5000
"""The sites of a graph whose Laplacian's eigenvalues take about ten seconds."""

_LINE_BANDWIDTH = 4.0  # the largest lambda of the line
_ROUNDING = 1e-12  # of an eigenvalue, by which a graph that was scaled to that may exceed it
_FEW_SITES = 500  # whose eigenvalues are all found sooner than a proof for the largest
_ESTIMATE_RTOL = 1e-4
_FLOATS_PER_LINK = 8


@attrs.frozen(eq=False, slots=False)
class Graph(Sites):
    """Sites of which i hears j with ``weights[i, j]``. Plots draw them at their `positions`."""

    weights: Sparse
    positions: Array | None = None
    _owners: Mapping[str, Array] = attrs.field(factory=dict)
    _names: Names = attrs.field(factory=Names)
    _tables: dict[int, tuple[Array, Array]] = attrs.field(factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape[:1]

    @property
    def owners(self) -> Mapping[str, Array]:
        return self._owners

    @property
    def names(self) -> Names:
        return self._names

    @property
    def offsets_add(self) -> bool:
        return False

    @cached_property
    def is_directed(self) -> bool:
        return bool((self.weights != self.weights.T).nnz)

    def same_as(self, other: Sites) -> bool:
        if not isinstance(other, Graph) or self.count != other.count:
            return False
        has_same_owners = all(
            np.array_equal(self.owners.get(signal, ()), other.owners.get(signal, ()))
            for signal in "uy"
        )
        return has_same_owners and not ((self.weights > 0) != (other.weights > 0)).nnz

    def __str__(self) -> str:
        if self.is_directed:
            return f"the directed graph of {self.count} sites and {self.weights.nnz} links"
        return f"the graph of {self.count} sites and {self.weights.nnz // 2} edges"

    # Links

    def _breadth_first(self, goes_on: Callable[[Sparse, int], Array]) -> Sparse:
        """Return one plus the hops from each site to those that it has found.

        A site searches one hop further while `goes_on` says so, given what is found within so many.
        """
        found = front = scipy.sparse.eye_array(self.count, format="csr")
        degrees = np.diff(self.weights.indptr)
        for hops in itertools.count():
            front = scipy.sparse.diags_array(1.0 * goes_on(found, hops)) @ front
            links = found.nnz + np.minimum(front @ degrees, self.count).sum()
            require_memory(_FLOATS_PER_LINK * links, f"the links of {self}", "ask for fewer hops")
            reached = 1.0 * (front @ self.weights > 0)
            front = reached - reached * (found > 0)
            if not front.nnz:
                break
            found = found + (hops + 2) * front
        return found

    def _links_of(self, found: Sparse) -> tuple[Array, Array, Array, Array]:
        """Return the reader, the link, the source and the hops of each pair that was `found`."""
        pairs = found.tocoo()
        order = np.lexsort((pairs.col, pairs.data, pairs.row))
        readers = pairs.row[order]
        links = np.arange(pairs.nnz) - found.indptr[readers]
        return readers, links, pairs.col[order], pairs.data[order] - 1

    def _table(self, offsets: Array) -> tuple[Array, Array]:
        """Return the source and the hops of each (offset, site). Without a source, hops are -1."""
        assert offsets.min(initial=0) >= 0, "even taps have no table"
        last = int(offsets.max(initial=0))
        if last not in self._tables:
            found = self._breadth_first(lambda found, _: np.diff(found.indptr) <= last)
            readers, links, *columns = self._links_of(found)
            is_kept = links <= last
            sources = np.zeros((last + 1, self.count), dtype=np.int64)
            hops = np.full(sources.shape, -1)
            for table, values in zip((sources, hops), columns, strict=True):
                table[links[is_kept], readers[is_kept]] = values[is_kept]
            self._tables[last] = sources, hops
        sources, hops = self._tables[last]
        return sources[offsets[:, 0]], hops[offsets[:, 0]]

    def sources(self, offsets: Array) -> tuple[Array, Array]:
        sources, hops = self._table(offsets)
        return sources, (hops >= 0).astype(np.int64)

    def hops(self, offsets: Array) -> Array:
        if are_even_taps(offsets):
            return np.broadcast_to(np.abs(offsets), (len(offsets), self.count))
        return self._table(offsets)[1]

    def offsets_between(self, readers: Array, sources: Array) -> Array:
        if not len(readers):
            return np.zeros((0, 1), dtype=np.int64)

        def lacks_a_source(found: Sparse, _: int) -> Array:
            return np.bincount(readers, found[readers, sources] == 0, self.count) > 0

        found_readers, links, found, _ = self._links_of(self._breadth_first(lacks_a_source))
        numbers = scipy.sparse.csr_array((links + 1, (found_readers, found)), self.weights.shape)
        offsets = numbers[readers, sources] - 1
        if offsets.min() < 0:
            pair = offsets.argmin()
            raise ValueError(
                f"site {readers[pair]} would read site {sources[pair]}, but no path on {self} "
                "leads from there; add an edge, or leave that entry zero"
            )
        return offsets[:, None].astype(np.int64)

    def offsets_within(self, support: Support) -> Array:
        if not isinstance(support, int):
            raise TypeError(f"a graph has no offsets; give a number of hops, not {support}")
        found = self._breadth_first(lambda _, hops: np.full(self.count, hops < support))
        return np.arange(np.diff(found.indptr).max())[:, None]

    def near(self, marked: Array, hops: int) -> Array:
        for _ in range(min(hops, self.count)):
            marked = marked | ((self.weights + self.weights.T) @ marked > 0)
        return marked

    def padded(self, offsets: Array) -> PaddedBox:
        """Return a row of the sites, and behind it one for each link, which holds its sources."""
        cells = self.count * (1 + int(offsets.max(initial=0)))
        sources, signs = self.sources(offsets)
        layers = [
            [int(offsets[link, 0]) * self.count + site, int(sources[link, site]), 1, cells, 1.0]
            for link, site in np.argwhere(signs).tolist()
        ]
        return PaddedBox([cells, -self.count], [[self.count, 0, "OPEN", "OPEN"]], layers)

    # Even taps

    @cached_property
    def laplacian(self) -> Sparse:
        return (scipy.sparse.diags_array(self.weights.sum(axis=1)) - self.weights).tocsr()

    def even_shifts(self, values: Array | Sparse) -> Iterator[Array | Sparse]:
        """Yield the `values`, and then what ``shift(k) + shift(-k)`` makes of them for each k."""
        yield values
        step = 2 * scipy.sparse.eye_array(self.count, format="csr") - self.laplacian
        before = 2 * values
        values = step @ values
        while True:
            yield values
            before, values = values, step @ values - before

    def couplings(self, offsets: Array) -> Iterator[Couplings]:
        """Yield what each tap joins. Of two even taps, that at the positive offset does it all."""
        if not are_even_taps(offsets):
            yield from super().couplings(offsets)
            return
        identity = scipy.sparse.eye_array(self.count, format="csr")
        _ = self.offsets_within(int(offsets.max()))  # refuses what would not fit in memory
        shifts = list(itertools.islice(self.even_shifts(identity), offsets.max() + 1))
        for k in offsets[:, 0]:
            pairs = (shifts[k] if k >= 0 else identity[:0]).tocoo()
            yield Couplings(pairs.row.astype(np.int64), pairs.col.astype(np.int64), pairs.data)

    @cached_property
    def edges(self) -> Couplings:
        """Each edge of an undirected graph, which belongs to its later site, and its weight."""
        pairs = scipy.sparse.tril(self.weights, format="csr").tocoo()
        return Couplings(pairs.row.astype(np.int64), pairs.col.astype(np.int64), pairs.data)

    @cached_property
    def parts(self) -> int:
        """The number of parts that no edge joins."""
        return int(scipy.sparse.csgraph.connected_components(self.weights, directed=False)[0])

    @cached_property
    def is_covered_by_the_line(self) -> bool:
        """Whether it is proved that all of the Laplacian's eigenvalues lie between 0 and 4."""
        if self.is_directed:
            return False
        limit = (1 + _ROUNDING) * _LINE_BANDWIDTH
        degrees = self.laplacian.diagonal()
        readers, sources, _ = self.edges
        # This is the bound of Anderson and Morley (Linear and Multilinear Algebra 18, 1985).
        if (degrees[readers] + degrees[sources]).max(initial=0.0) <= limit:
            return True
        if self.count <= _FEW_SITES or self.largest_eigenvalue > limit:
            return self.largest_eigenvalue <= limit
        # By Sylvester's law of inertia, a symmetric matrix with positive pivots is definite.
        rest = (limit * scipy.sparse.eye_array(self.count) - self.laplacian).tocsc()
        factors = scipy.sparse.linalg.splu(
            rest, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return is_symmetric and bool(factors.U.diagonal().min() > 0)

    @cached_property
    def largest_eigenvalue(self) -> float:
        """That of an undirected graph's Laplacian; on a large graph, an estimate from below."""
        if self.count <= _FEW_SITES:
            return float(self._eigenvalues[-1])
        start = np.random.default_rng(0).standard_normal(self.count)
        (value,), _ = scipy.sparse.linalg.eigsh(self.laplacian, 1, v0=start, tol=_ESTIMATE_RTOL)
        return float(value)

    @property
    def scaling_advice(self) -> str:
        """Say how to bring the graph within what a proof for the line covers, if it is not."""
        if self.is_directed or self.is_covered_by_the_line:
            return ""
        factor = _LINE_BANDWIDTH / self.largest_eigenvalue * (1 - 10 * _ESTIMATE_RTOL)
        return (
            f"the Laplacian's largest eigenvalue is {self.largest_eigenvalue:.4g}, and a design "
            f"for the line covers those up to 4; scale the weights by {factor:.4g}, and design for "
            "a plant whose coupling is stronger by as much"
        )

    @cached_property
    def _eigenvalues(self) -> Array:
        if self.count > MOST_MODES:
            raise TooLargeError(
                f"a norm on {self} needs all eigenvalues of its Laplacian, and the limit is "
                f"{MOST_MODES:,} sites; verify the plant on the infinite line, or simulate"
            )
        return np.linalg.eigvalsh(self.laplacian.toarray())

    def has_modes(self, reaches: Array, is_even: Callable[[int], bool]) -> bool:
        return self.is_covered_by_the_line

    def modes(self) -> Array:
        eigenvalues = np.clip(self._eigenvalues, 0, _LINE_BANDWIDTH)
        eigenvalues[: self.parts] = 0
        return 2 * np.arcsin(np.sqrt(eigenvalues / _LINE_BANDWIDTH))[:, None]


def are_even_taps(offsets: Array) -> bool:
    """Return whether a block with these `offsets` acts on a graph through its Laplacian."""
    return bool(offsets.min(initial=0) < 0)
