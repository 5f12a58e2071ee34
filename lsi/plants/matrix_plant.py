"""A plant that is known by the matrices of the whole, and not by the taps of its sites.

The laws still meet it site by site, so its u and y have the same room at every site, as
`SignalLayout` explains. Its x, w and zeta stay as the user gave them.

Most of the package asks a site's plant only for its sizes, its units and its integral action. For
these questions, a machine from matrices has an *outline*: an `LTSIPlant` that has that room, and in
each entry the largest modulus that any site has there. An outline means nothing on a lattice.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi.plants.faults import Faults, silenced
from lsi.plants.finite import Entries, FinitePlant
from lsi.plants.integral_action import (
    IntegralAction,
    leaking_integrals,
    retention,
    split,
    with_integrals,
)
from lsi.plants.parts import SIGNALS, Parts, Signals, as_parts
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.views import View
from lsi.spatial.folding import fold_onto_sites
from lsi.spatial.layout import SignalLayout, ranks_at_sites
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF

Blocks = Mapping[str, Sparse]


@attrs.frozen(eq=False, slots=False)
class MatrixPlant(FinitePlant):
    """The `blocks` of the whole, whose y is the signal that the controller `reads`.

    `is_live` marks the entries (site, entry) of u that have an effect.
    """

    blocks: dict[str, Sparse]
    _entries: Mapping[str, Entries]
    is_live: Array
    reads: str = "y"

    @classmethod
    def of_taps(cls, plant: FinitePlant) -> "MatrixPlant":
        """Return the same plant by its matrices."""
        entries = {signal: plant.entries(signal) for signal in ("x", "w", "u", "zeta", "y")}
        is_live = np.ones((plant.sites.count, plant.typical.ninputs), dtype=bool)
        return cls(plant.plants, plant.sites, plant.matrices, entries, is_live)

    @classmethod
    def of(cls, blocks: Blocks, sites: Sites, outline: LTSIPlant, reads: str) -> "MatrixPlant":
        """Give a user's `blocks` the room and the integrals of their `outline`."""
        parts = parts_of(outline)
        bare, action = split(parts)
        blocks = dict(blocks)
        if reads == "x":
            blocks["C2"] = scipy.sparse.eye_array(blocks["A"].shape[0], format="csr")
            blocks |= {"D21": 0 * blocks["B1"], "D22": 0 * blocks["B2"]}
        entries = _entries_of(blocks, sites)
        each = np.arange(sites.count)
        room = {}
        for signal, owned in (("u", "u"), ("y", reads)):
            width = parts.size(signal)
            layout = SignalLayout.of(sites, owned, width, sites.names)
            places = layout.stacked[: len(sites.owners[owned])]
            room[signal] = scipy.sparse.eye_array(sites.count * width, format="csr")[places]
            entries[signal] = Entries.on_each(each, np.arange(width))
        for name, (to, source) in SIGNALS.items():
            if source == "u":
                blocks[name] = blocks[name] @ room["u"]
            if to == "y":
                blocks[name] = scipy.sparse.csr_array(room["y"].T @ blocks[name])
        if action:
            blocks = _append_integrals(blocks, sites, parts, action)
            integrals = bare.size("x") + np.arange(len(action.held))
            entries["x"] = entries["x"].before(Entries.on_each(each, integrals))
            owners = np.append(entries["zeta"].owners, each.repeat(action.W.shape[0]))
            entries["zeta"] = Entries(owners, np.arange(len(owners)))
        is_live = np.ones((sites.count, outline.ninputs), dtype=bool)
        return cls(PerSite.alike(outline, sites.count), sites, blocks, entries, is_live, reads)

    @property
    def is_uniform(self) -> bool:
        return False

    @property
    def nstates(self) -> int:
        return self.blocks["A"].shape[0]

    @cached_property
    def matrices(self) -> dict[str, Sparse]:
        return self.blocks

    def entries(self, signal: str) -> Entries:
        return self._entries[signal]

    def layout(self, signal: str) -> SignalLayout:
        if self.has_lattices or signal == "u":
            return super().layout(signal)
        if signal == "y":
            return SignalLayout.of(
                self.sites, self.reads, self.typical.nmeasurements, self.sites.names
            )
        return SignalLayout.whole(signal, len(self.entries(signal).roles), self.sites.names)

    @cached_property
    def leaks(self) -> PerSite[SpatialTF]:
        """Each site's own block of D22, and at the offset 1 the moduli of all its others."""
        shape = self.typical.D22.shape
        entries = self.blocks["D22"].tocoo()
        readers, row = np.divmod(entries.row, shape[0])
        sources, column = np.divmod(entries.col, shape[1])
        is_remote = readers != sources
        taps = np.zeros((self.sites.count, 2, *shape))
        values = np.where(is_remote, np.abs(entries.data), entries.data)
        np.add.at(taps, (readers, is_remote.astype(int), row, column), values)
        kinds, which = np.unique(taps, axis=0, return_inverse=True)
        return PerSite(tuple(SpatialTF(dict(enumerate(pair))) for pair in kinds), which.ravel())

    def acting(self, *names: str) -> Callable[..., Array]:
        return self._acting_by_matrices([self.blocks[name] for name in names], SIGNALS[names[0]][0])

    def seen_through(self, view: View) -> "MatrixPlant":
        blocks = dict(self.blocks)
        entries = dict(self._entries)
        if view.is_sensitivity:
            inputs = self.layout("u").stacked
            one = scipy.sparse.diags_array(1.0 * self.is_live.ravel(), format="csr")[inputs]
            B1 = blocks["B2"][:, inputs]
            blocks |= {"B1": B1, "C1": 0 * B1.T.tocsr(), "D11": one[:, inputs] / 2, "D12": one}
            blocks["D21"] = blocks["D22"][:, inputs]
            owners, roles = (values[inputs] for values in entries["u"])
            roles = roles if self.has_lattices else np.arange(len(inputs))
            entries["w"] = entries["zeta"] = Entries(owners, roles)
        if view.rows is not None and view.columns is not None:
            chosen = {"zeta": view.rows, "w": view.columns}
            kept = {key: np.flatnonzero(np.isin(entries[key].roles, chosen[key])) for key in chosen}
            for name, (to, source) in SIGNALS.items():
                blocks[name] = blocks[name][kept.get(to, slice(None))][
                    :, kept.get(source, slice(None))
                ]
            entries |= {
                key: Entries(*(values[kept[key]] for values in entries[key])) for key in kept
            }
        return attrs.evolve(self, blocks=blocks, entries=entries)

    def without_dead(self, faults: Faults) -> "MatrixPlant":
        """Return the plant with zeros for what is dead. An unfed integral only leaks, or idles."""
        parts = parts_of(self.typical)
        unfed, blind = silenced(parts, faults)
        is_kept = {"x": np.ones(self.nstates), "u": ~faults.inputs, "y": ~blind}
        is_kept["x"][self.integrals[unfed]] = 0
        masks = {key: scipy.sparse.diags_array(1.0 * mask.ravel()) for key, mask in is_kept.items()}
        blocks = {}
        for name, (to, source) in SIGNALS.items():
            block = self.blocks[name] @ masks["u"] if source == "u" else self.blocks[name]
            blocks[name] = scipy.sparse.csr_array(masks[to] @ block) if to in masks else block
        if unfed.any():
            identity = scipy.sparse.eye_array(self.nstates, format="csr")
            rows = identity[self.integrals[unfed & leaking_integrals(parts)]]
            columns = identity[self.integrals.ravel()]
            blocks["A"] = blocks["A"] + rows.T @ rows @ self.blocks["A"] @ columns.T @ columns
        return attrs.evolve(self, blocks=blocks, is_live=~faults.inputs)


def _entries_of(blocks: Blocks, sites: Sites) -> dict[str, Entries]:
    """Return the entries of x, w and zeta. Those that have no owners are dealt out evenly."""
    sizes = {"x": blocks["A"].shape[0], "w": blocks["B1"].shape[1], "zeta": blocks["C1"].shape[0]}
    entries = {}
    for signal, size in sizes.items():
        owners = sites.owners.get(signal, np.arange(size) * sites.count // size)
        entries[signal] = Entries(owners, np.arange(size))
    owners = entries["x"].owners
    ranks = ranks_at_sites(owners) if "x" in sites.owners else np.zeros_like(owners)
    return entries | {"x": Entries(owners, ranks)}


def _append_integrals(
    blocks: Blocks, sites: Sites, outline: Parts, action: IntegralAction
) -> dict[str, Sparse]:
    """Append the integrals to x and zeta, and show them in the room that y has for them."""

    def on_all_sites(block: SpatialTF | Array) -> Sparse:
        return fold_onto_sites(PerSite.alike(SpatialTF(block), sites.count), sites)

    def above(upper: Sparse, lower: Sparse) -> Sparse:
        return scipy.sparse.vstack([upper, lower], format="csr")

    A, B1, B2, C1, C2, D11, D12, D21, D22 = blocks.values()
    identity = np.eye(outline.size("y"))
    S = on_all_sites((outline.dt or 1.0) * identity[action.held])
    shown = on_all_sites(identity[:, -len(action.held) :])
    W = on_all_sites(action.W)
    joined = scipy.sparse.block_array([[A, None], [S @ C2, on_all_sites(retention(outline))]])
    return {
        "A": joined.tocsr(),
        "B1": above(B1, S @ D21),
        "B2": above(B2, S @ D22),
        "C1": scipy.sparse.block_array([[C1, None], [None, W]], format="csr"),
        "C2": scipy.sparse.hstack([C2, shown], format="csr"),
        "D11": above(D11, 0 * W @ S @ D21),
        "D12": above(D12, 0 * W @ S @ D22),
        "D21": D21,
        "D22": D22,
    }


def outline_of(
    blocks: Blocks, sites: Sites, dt: float | None, action: IntegralAction | None = None
) -> LTSIPlant:
    """Return the outline of a user's `blocks`, with this integral `action`.

    Its D22 has a tap at the offset 1 for what an input does to the measurements of other sites.
    """
    roles = {signal: 0 * entries.roles for signal, entries in _entries_of(blocks, sites).items()}
    roles |= {key: ranks_at_sites(sites.owners[key]) for key in "xuy" if key in sites.owners}
    moduli = []
    for name, (to, source) in SIGNALS.items():
        entries = blocks[name].tocoo()
        offsets = np.zeros(entries.nnz, dtype=int)
        if name == "D22":
            offsets[sites.owners["y"][entries.row] != sites.owners["u"][entries.col]] = 1
        taps = np.zeros((2, roles[to].max() + 1, roles[source].max() + 1))
        where = offsets, roles[to][entries.row], roles[source][entries.col]
        np.maximum.at(taps, where, np.abs(entries.data))
        moduli.append(SpatialTF(dict(enumerate(taps))))
    parts = as_parts(moduli, dt, None)
    sizes = {"w": len(roles["w"]), "u": len(roles["u"]), "zeta": len(roles["zeta"])}
    if action:
        parts = with_integrals(parts, action)
        sizes["zeta"] += sites.count * action.W.shape[0]
    names = sites.names.replaced(**SignalLayout.whole("zeta", sizes["zeta"], sites.names).names)
    return LTSIPlant(parts.noted(whole=Signals(sizes, names)))
