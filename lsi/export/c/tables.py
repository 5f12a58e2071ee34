"""A controller on its sites, as the tables that the C code reads."""

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.controllers.controller import Controller
from lsi.controllers.law import Limits
from lsi.controllers.stepping import absorbing_gain, on_sites
from lsi.controllers.wiring import Wiring, stacked_gains
from lsi.spatial.sites import PaddedBox, PerSite, Sites

_LANE_COUNTS = (4, *range(8, 65, 8))  # the numbers of sites that a block may have
_BLOCK_OVERHEAD = 8  # a block takes as long as so many further sites


class Kind(NamedTuple):
    """What sites have in common that run the same code. `site` is the first of them.

    `tracking` is the anti-windup gain, and `bounds` are the rows low, high, down and up.
    """

    site: int
    law: int
    blind: Array
    tracking: Array
    absorbing: Array
    bounds: Array


@attrs.frozen(eq=False, slots=False)
class Tables:
    """The constants of one controller's C code.

    A *term* is an entry of the site's own ``[y; xi]``, or one of its slots.

    `blind` marks the dead measurements, as (site, entry).
    """

    sites: Sites
    laws: PerSite[Controller]
    wiring: Wiring
    limits: Limits
    blind: Array

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The sizes of u, y and xi."""
        return *self.laws[0].shape, self.laws[0].order

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.limits.u).any() or np.isfinite(self.limits.change).any())

    @cached_property
    def gains(self) -> Array:
        """The gains, with the shape (law, row, term)."""
        return self.wiring.gains_on_terms(*stacked_gains(self.laws, self.sites.dimension))

    @cached_property
    def kinds(self) -> PerSite[Kind]:
        """The sites, grouped by their law, dead measurements, anti-windup gain and limits."""
        count = self.sites.count
        size = self.sizes[0]
        tracking = self.limits.anti_windup
        named = {"u_limits": self.limits.u, "rate_limits": self.limits.change}
        rows = [row for name, bounds in named.items() for row in on_sites(bounds, self.sites, name)]
        bounds = np.stack([np.broadcast_to(row, (count, size)) for row in rows], axis=1)
        gain = np.zeros(count) if tracking.is_uniform else tracking.which
        keys = np.column_stack([self.laws.which, gain, self.blind, bounds.reshape(count, -1)])
        _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        absorbing = self.laws.map(absorbing_gain)
        kinds = (
            Kind(
                site=j,
                law=int(self.laws.which[j]),
                blind=self.blind[j],
                tracking=tracking.kinds[int(gain[j])],
                absorbing=absorbing[j],
                bounds=bounds[j],
            )
            for j in firsts.tolist()
        )
        return PerSite(tuple(kinds), which.ravel())

    @property
    def runs(self) -> list[list[int]]:
        """The runs of sites that share a kind.

        Each has its first site, its place in the box, its length, and its kind.
        """
        boxes = np.flatnonzero(self.sites.mask)
        which = self.kinds.which
        firsts = np.flatnonzero(np.append(True, (np.diff(boxes) != 1) | (np.diff(which) != 0)))
        counts = np.diff(firsts, append=len(boxes))
        return np.column_stack([firsts, boxes[firsts], counts, which[firsts]]).tolist()

    @cached_property
    def lanes(self) -> int:
        """The sites of a block: whole vectors, and as many as the rows of the runs fill best."""
        cuts = self.sites.starts_a_row | (np.diff(self.kinds.which, prepend=-1) != 0)
        lengths = np.diff(np.flatnonzero(cuts), append=self.sites.count)
        return min(
            _LANE_COUNTS, key=lambda lanes: (-(-lengths // lanes) * (lanes + _BLOCK_OVERHEAD)).sum()
        )

    @cached_property
    def box(self) -> PaddedBox:
        """The sites with room for all that they read, as the whole machine's step stores them."""
        return self.sites.padded(self.wiring.offsets)

    @property
    def terms(self) -> list[list[int]]:
        """Each term's entry of the message, and its place in the planes."""
        link, entry = self.wiring.slots
        local_entries = np.arange(sum(self.sizes[1:]))
        shifts = np.append(0 * local_entries, self.wiring.offsets[link] @ self.box.strides[1:])
        entries = np.append(local_entries, entry)
        return np.column_stack([entries, entries * self.box.strides[0] - shifts]).tolist()

    @property
    def entries(self) -> Array:
        """Each term's entry of the message that is sent, which may be the next xi."""
        _, p, order = self.sizes
        return np.append(np.arange(p + order), self.wiring.slots[1] + order * self.wiring.ahead)

    @property
    def waits(self) -> bool:
        """Whether a message may be late at no cost."""
        return bool(self.sizes[2] and self.wiring.free.any())

    @property
    def neighbours(self) -> list[list[int]]:
        """On a graph, the site that each (site, link) hears, or -1. A last link idles."""
        if self.sites.offsets_add:
            return [[-1]]
        sources, signs = self.sites.sources(self.wiring.offsets)
        table = np.where(signs != 0, sources, -1).T
        return np.pad(table, ((0, 0), (0, 1)), constant_values=-1).tolist()

    @property
    def links(self) -> list[list[Any]]:
        """Each link's offset, first term and free delay, and a last row for the end."""
        firsts = sum(self.sizes[1:]) + np.append(0, self.wiring.reads.sum(axis=1).cumsum())
        offsets = np.vstack([self.wiring.offsets, np.zeros((1, self.sites.dimension), dtype=int)])
        columns = offsets, firsts, np.append(self.wiring.free, 0)
        return list(
            map(list, zip(*(column.astype(int).tolist() for column in columns), strict=True))
        )
