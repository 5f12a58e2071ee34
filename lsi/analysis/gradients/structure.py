"""Maps from the parameters of a search to the taps of a lattice's law, or of a machine's.

Seen as one site, a machine has the gradient and the Gauss-Newton matrix of a lattice with a single
frequency. So the lattice's search serves it too, with `Folded` as its map from x to taps.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi.controllers.wiring import Wiring, stacked_place
from lsi.spatial import offsets as lattice
from lsi.spatial.graph import Graph
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import Taps

_VANISHED_SUM = 1e-9  # of phases, each of size 1


@attrs.frozen(eq=False, slots=False)
class TapMap(ABC):
    """The gain ``T = [D C; B A]`` from ``[y; xi]`` to ``[u; xi+]``, as a function of a vector x.

    `free` marks the entries (offset, row, column) that x sets, and the gain has the `symmetries`
    for every x. Behind links that take several steps, what the neighbours add to ``xi+`` first
    passes `waits` further sets of states. A subclass supplies `values` and `jacobian`.
    """

    offsets: Array
    free: Array
    order: int
    waits: int
    symmetries: Sequence[Array]

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Return the values of the free entries at the parameters x."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """Return the derivatives of the free entries, with the shape (entry, parameter)."""

    def linear(self, x: Array) -> Array:
        """Return the x of the linear structure that this map rests on."""
        return x

    @property
    def ninputs(self) -> int:
        return self.free.shape[1] - self.order

    @property
    def nmeasurements(self) -> int:
        return self.free.shape[2] - self.order

    @property
    def states(self) -> int:
        """The order, with the states in which values wait."""
        return self.order * (1 + self.waits)

    @property
    def origin(self) -> int:
        """The place of offset 0."""
        return int(lattice.distance(self.offsets).argmin())

    @cached_property
    def places(self) -> tuple[Array, Array, Array]:
        """Where each free entry stands in `taps`."""
        tap, row, column = np.nonzero(self.free)
        waiting = (tap != self.origin) & (row >= self.ninputs)
        return tap, row + waiting * self.waits * self.order, column

    def taps(self, x: Array) -> Taps:
        """Return the gain that a site runs."""
        return self.with_waits(self.values(x))

    def with_waits(self, values: Array) -> Taps:
        """Return the gain with its waiting states, from the `values` of its free entries."""
        m = self.ninputs
        p = self.nmeasurements
        extra = self.waits * self.order
        matrices = np.zeros((len(self.offsets), m + self.states, p + self.states))
        matrices[self.origin, m : m + extra, p + self.order :] = np.eye(extra)
        matrices[self.places] = values
        return Taps(self.offsets, matrices)

    def entries(self, x: Array) -> Taps:
        """Return the gain without the waiting states."""
        return self.without_waits(self.values(x))

    def without_waits(self, values: Array) -> Taps:
        matrices = np.zeros(self.free.shape)
        matrices[self.free] = values
        return Taps(self.offsets, matrices)

    def padded(self, entries: Taps) -> Array:
        """Return the matrices of a gain with fewer offsets or states, in the shape of `free`."""
        matrices = np.zeros(self.free.shape)
        _, rows, columns = entries.matrices.shape
        matrices[lattice.locate(entries.offsets, self.offsets), :rows, :columns] = entries.matrices
        return matrices


@attrs.frozen(eq=False, slots=False)
class Structure(TapMap):
    """The linear map in which only entries that a symmetry maps to each other share a parameter.

    Each pair in `zeros` is a frequency and a mask of the entries (row, column) that vanish there.
    """

    zeros: Sequence[tuple[Array, Array]] = ()

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.basis.shape[1]

    @cached_property
    def basis(self) -> Array:
        """The matrix from x to the free entries. Its columns are orthonormal."""
        tap, row, column = np.nonzero(self.free)
        leaders = lattice.orbit_leaders(self.offsets, self.symmetries)[tap]
        parts = [np.zeros((len(tap), 0))]
        for i, j in np.argwhere(self.free.any(axis=0)):
            mine = (row == i) & (column == j)
            part = mine[:, None] & (leaders[:, None] == np.unique(leaders[mine]))
            part = part / np.linalg.norm(part, axis=0)
            thetas = [theta for theta, mask in self.zeros if mask[i, j]]
            if thetas:
                values = np.exp(-1j * np.array(thetas) @ self.offsets[tap].T) @ part
                _, s, Vh = np.linalg.svd(np.vstack([values.real, values.imag]))
                part = part @ Vh[np.count_nonzero(s > _VANISHED_SUM) :].T
            parts.append(part)
        return np.hstack(parts)

    def values(self, x: Array) -> Array:
        return self.basis @ x

    def jacobian(self, x: Array) -> Array:
        return self.basis

    def nearest(self, entries: Taps) -> Array:
        """Return the x whose gain is nearest to this one.

        The given gain may have fewer offsets or states.
        """
        return self.padded(entries)[self.free] @ self.basis


@attrs.frozen(eq=False, slots=False)
class Folded(Structure):
    """The gain from all y and then all xi, to all u and then all xi+: ``matrix @ x + fixed``."""

    matrix: Sparse = attrs.field(kw_only=True)
    fixed: Array = attrs.field(kw_only=True)

    @cached_property
    def basis(self) -> Sparse:
        return self.matrix

    def values(self, x: Array) -> Array:
        return self.matrix @ x + self.fixed

    def nearest(self, entries: Taps) -> Array:
        return scipy.sparse.linalg.lsqr(self.matrix, entries.matrices[self.free] - self.fixed)[0]


@attrs.frozen(eq=False, slots=False)
class SiteLaws:
    """The map from x to the laws of a machine's sites.

    Each site's law has the `structure`. Those that are not `own` share one, and its ties; on a
    graph they share an even law for the line. An own law has only the free entries that it `uses`,
    which are marked as (site, entry).
    """

    structure: Structure
    sites: Sites
    own: Array
    uses: Array

    @cached_property
    def which(self) -> Array:
        """The number of each site's law. A law that sites of a lattice share comes first."""
        if self.own.all() or not self.sites.offsets_add:
            return np.arange(len(self.own))
        return np.where(self.own, self.own.cumsum(), 0)

    @cached_property
    def basis(self) -> Sparse:
        """The map from x to the free entries of each law in turn. Its columns are orthonormal."""
        is_free = self.uses[self.own] if self.sites.offsets_add else self.uses & self.own[:, None]
        own_gains = scipy.sparse.eye_array(is_free.size, format="csr")[:, np.flatnonzero(is_free)]
        if self.own.all():
            return own_gains
        if self.sites.offsets_add:
            return scipy.sparse.block_diag([self.structure.basis, own_gains], format="csr")
        return scipy.sparse.hstack([*self._even_basis(), own_gains], format="csr")

    def _even_basis(self) -> Iterator[Sparse]:
        """Yield a basis of the polynomials in the Laplacian, for each entry of the gain."""
        sites = self.sites
        assert isinstance(sites, Graph)
        links, *entries = self.structure.places
        sources, signs = sites.sources(self.structure.offsets)
        readers = np.broadcast_to(np.arange(sites.count), sources.shape)
        hops = sites.hops(self.structure.offsets)
        is_used = self.uses & ~self.own[:, None]
        degrees = np.where(is_used, hops[links].T, -1).max(axis=0)
        identity = scipy.sparse.eye_array(sites.count, format="csr")
        shifts = itertools.islice(sites.even_shifts(identity), degrees.max() + 1)
        taps = np.array([M[readers.ravel(), sources.ravel()] * signs.ravel() for M in shifts])
        taps = taps.reshape(-1, *sources.shape)
        for entry in np.unique(entries, axis=1).T:
            is_this = (np.transpose(entries) == entry).all(axis=1)
            site, place = np.nonzero(is_used & is_this)
            if len(site):
                values = taps[: degrees[is_this].max() + 1, links[place], site]
                rows = scipy.sparse.eye_array(is_used.size, format="csc")[
                    :, site * len(links) + place
                ]
                yield rows @ scipy.sparse.csr_array(scipy.linalg.orth(values.T))

    def gains(self, x: Array) -> PerSite[Taps]:
        """Return the gain that each site runs at the parameters x."""
        return self._values(x).map(self.structure.with_waits)

    def entries(self, x: Array) -> PerSite[Taps]:
        """Return those gains without their waiting states."""
        return self._values(x).map(self.structure.without_waits)

    def _values(self, x: Array) -> PerSite[Array]:
        return PerSite(tuple((self.basis @ x).reshape(self.which.max() + 1, -1)), self.which)

    def nearest(self, entries: PerSite[Taps]) -> Array:
        """Return the x whose laws are nearest to these, which may have fewer offsets or states."""
        values = np.array([self.structure.padded(T)[self.structure.free] for T in entries.kinds])
        counts = scipy.sparse.csr_array((np.ones(self.sites.count), (self.which, entries.which)))
        return (counts @ values / counts.sum(axis=1)[:, None]).ravel() @ self.basis

    def folded(self, sites: Sites, kept: Array | slice, wiring: Wiring | None) -> Folded:
        """Return the structure of the whole controller on the `sites` that are `kept`.

        With a `wiring`, the gain reads its slots last.
        """
        which = self.which[kept]
        S = self.structure
        count = len(self.structure.places[0])
        waiting = S.with_waits(np.zeros(count)).matrices
        tap, row, column = np.hstack([S.places, np.nonzero(waiting)])
        sources, signs = sites.sources(S.offsets)
        each = np.arange(sites.count)
        rows = stacked_place(each, row[:, None], (S.ninputs, S.states), sites.count)
        sources = np.broadcast_to(each, sources.shape) if wiring else sources
        columns = stacked_place(
            sources[tap], column[:, None], (S.nmeasurements, S.states), sites.count
        )
        shape = [sites.count * (size + S.states) for size in (S.ninputs, S.nmeasurements)]
        if wiring:
            remote = tap != S.origin
            slots = len(wiring.slots[0])
            signs = np.abs(signs)
            slot = wiring.slot_of(S.offsets[tap[remote]], column[remote])
            columns[remote] = shape[1] + slots * each + slot[:, None]
            shape[1] += slots * sites.count
        entry, site = np.nonzero(signs[tap])
        used, places = np.unique((rows * shape[1] + columns)[entry, site], return_inverse=True)
        is_set = entry < count
        where = places[is_set], (which[site] * count + entry)[is_set]
        folding = scipy.sparse.csr_array(
            (signs[tap[entry], site][is_set], where), (len(used), self.basis.shape[0])
        )
        matrix = folding @ self.basis
        fixed = np.bincount(places[~is_set], minlength=len(used)).astype(float)
        needed = np.flatnonzero(np.diff(matrix.indptr) + fixed)
        free = np.zeros((1, *shape), dtype=bool)
        free.ravel()[used[needed]] = True
        return Folded(
            np.zeros((1, 1), dtype=np.int64),
            free,
            sites.count * S.states,
            0,
            [np.eye(1), -np.eye(1)],  # so that the gain is real
            matrix=matrix[needed],
            fixed=fixed[needed],
        )
