"""A plant on finitely many sites, as the analysis sees it."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_sampling_time
from lsi._base.names import Names
from lsi.plants.even import REGULATED, rows_along_edges
from lsi.plants.parts import SIGNALS
from lsi.plants.plant import BLOCKS, LTSIPlant, as_read_by, parts_of
from lsi.plants.views import View
from lsi.spatial.box import box_of
from lsi.spatial.folding import Convolution, fold_onto_sites, side_by_side
from lsi.spatial.graph import Graph
from lsi.spatial.layout import SignalLayout
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.matrix_tf import Count, MatrixTF
from lsi.spatial.sequences import Sequences
from lsi.spatial.sites import Couplings, PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.symmetry import shared_with
from lsi.spatial.taps import taps_of


class Entries(NamedTuple):
    """For each entry of a signal of the whole: its site, and its role, by which goals choose it."""

    owners: Array
    roles: Array

    @classmethod
    def on_each(cls, owners: Array, roles: Array) -> "Entries":
        """Return the entries of a signal that has all these `roles` for each of the `owners`."""
        return cls(owners.repeat(len(roles)), np.tile(roles, len(owners)))

    def before(self, other: "Entries") -> "Entries":
        return Entries(np.append(self.owners, other.owners), np.append(self.roles, other.roles))


@attrs.frozen(eq=False, slots=False)
class FinitePlant:
    """A plant for each of finitely many sites.

    The `plants` have one number of states, and their taps leave out what is dead. Each signal is
    stacked site by site. On a graph, the rows of zeta along the edges follow those of the sites.
    """

    plants: PerSite[LTSIPlant]
    sites: Sites

    @property
    def typical(self) -> LTSIPlant:
        """The plant that most sites have."""
        return self.plants.kinds[self.plants.commonest]

    @property
    def is_uniform(self) -> bool:
        """Whether all sites move by the taps of the `typical` plant."""
        return self.plants.is_uniform

    @property
    def has_lattices(self) -> bool:
        """Whether the `plants` mean anything on the infinite lattice."""
        return parts_of(self.typical).notes.whole is None

    @property
    def nstates(self) -> int:
        """The number of states of all sites together."""
        return self.sites.count * self.typical.nstates

    def entries(self, signal: str) -> Entries:
        each = np.arange(self.sites.count)
        roles = np.arange(parts_of(self.typical).size(signal))
        if signal != "zeta" or not self._along_edges.any():
            return Entries.on_each(each, roles)
        on_edges = Entries.on_each(self._edges.readers, roles[self._along_edges])
        return Entries.on_each(each, roles[~self._along_edges]).before(on_edges)

    @property
    def integrals(self) -> Array:
        """The places (site, integral) of the integrals among the states."""
        parts = parts_of(self.typical)
        places = np.flatnonzero(self.entries("x").roles >= parts.own_states)
        return places.reshape(self.sites.count, parts.notes.integrals)

    def layout(self, signal: str) -> SignalLayout:
        """Return how users see one of the five signals."""
        if signal == "zeta" and self._along_edges.any():
            return SignalLayout.whole(signal, len(self.entries(signal).roles), Names())
        parts = parts_of(self.typical)
        return SignalLayout.of(self.sites, signal, parts.size(signal), parts.notes.names)

    @cached_property
    def matrices(self) -> dict[str, Sparse]:
        """The nine blocks of the whole."""
        return {name: self._fold(name) for name in BLOCKS}

    def _fold(self, name: str) -> Sparse:
        blocks = self.plants.map(attrgetter(name))
        if name not in REGULATED or not self._along_edges.any():
            return fold_onto_sites(blocks, self.sites)
        readers, sources, weights = self._edges
        rows = np.flatnonzero(self._along_edges).tolist()
        taps = fold_onto_sites(blocks.map(lambda G: G[rows].tap(0)), self.sites)
        columns = blocks[0].shape[1]
        # Each edge has its later site's tap, and the opposite at the other end.
        at_readers = taps[(len(rows) * readers[:, None] + np.arange(len(rows))).ravel()].tocoo()
        edge = at_readers.row // len(rows)
        values = at_readers.data * np.sqrt(weights[edge])
        where = at_readers.row, at_readers.col + columns * (sources - readers)[edge]
        along_edges = scipy.sparse.csr_array((values, at_readers.coords), at_readers.shape)
        along_edges -= scipy.sparse.csr_array((values, where), at_readers.shape)
        others = np.eye(len(self._along_edges))[~self._along_edges]
        if not len(others):
            return along_edges
        on_sites = fold_onto_sites(blocks.map(lambda G: others @ G), self.sites)
        return scipy.sparse.vstack([on_sites, along_edges], format="csr")

    @cached_property
    def _along_edges(self) -> Array:
        if self.sites.offsets_add:
            return np.zeros(self.typical.nregulated, dtype=bool)
        return rows_along_edges(self.typical)

    @property
    def _edges(self) -> Couplings:
        assert isinstance(self.sites, Graph)
        return self.sites.edges

    @property
    def leaks(self) -> PerSite[SpatialTF]:
        """Each site's D22."""
        return self.plants.map(attrgetter("D22"))

    def acting(self, *names: str) -> Callable[..., Array]:
        """Return the function that applies a row of blocks, each to its own signal, and adds up."""
        if names[0] in REGULATED and self._along_edges.any():
            return self._acting_by_matrices([self._fold(name) for name in names], "zeta")
        rows = self.plants.map(lambda P: SpatialTF.block([[P.blocks[name] for name in names]]))
        convolve = Convolution(rows, self.sites)
        return lambda *signals: convolve(side_by_side(*signals))

    def _acting_by_matrices(self, blocks: list[Sparse], result: str) -> Callable[..., Array]:
        matrix = scipy.sparse.hstack(blocks, format="csr")
        shape = self.layout(result).inner
        return lambda *signals: (matrix @ np.concatenate(signals, axis=None)).reshape(shape)

    def seen_through(self, view: View) -> "FinitePlant":
        """Return the plant with the w and zeta of this `view`."""
        return FinitePlant(self.plants.map(view.of), self.sites)

    def as_read_by(self, laws: Iterable[LocalSystem]) -> "FinitePlant":
        """Return the plant that hides what all these `laws` leave unread on purpose."""
        return attrs.evolve(self, plants=self.plants.map(partial(as_read_by, laws=laws)))

    def only(self, kept: Array) -> "FinitePlant":
        """Return the shorter line that is left of the `kept` sites."""
        return FinitePlant(self.plants.only(kept), box_of(self.sites).only(kept))


def whole_blocks(plant: FinitePlant, dt: Any) -> dict[str, MatrixTF]:
    """Return the plant's blocks in the order that users see, with the sites of their entries."""
    sequences = Sequences(plant.sites, as_sampling_time(dt))
    places = {signal: plant.layout(signal).stacked for signal in ("x", "w", "u", "zeta", "y")}
    sizes: dict[str, int] = {signal: len(stacked) for signal, stacked in places.items()}
    for signal in plant.sites.owners or places:
        sizes[signal] = Count(plant.entries(signal).owners[places[signal]])
    return {
        name: MatrixTF.of(
            plant.matrices[name][places[to]][:, places[source]],
            (sizes[to], sizes[source]),
            sequences,
        )
        for name, (to, source) in SIGNALS.items()
    }


def offsets_in(blocks: Iterable[SpatialTF], dimension: int) -> Array:
    return np.vstack([taps_of(G, dimension).offsets for G in blocks])


def are_even(blocks: list[SpatialTF], axis: int, dimension: int) -> bool:
    """Return whether these blocks stay as they are when `axis` is reversed."""
    return bool(shared_with([np.diag(np.where(np.arange(dimension) == axis, -1, 1))], blocks))


def have_modes(blocks: list[SpatialTF], sites: Sites) -> bool:
    """Return whether these blocks act on each of `Sites.modes` as on the infinite lattice."""
    reaches = np.abs(offsets_in(blocks, sites.dimension)).max(axis=0, initial=0)
    return sites.has_modes(reaches, lambda axis: are_even(blocks, axis, sites.dimension))
