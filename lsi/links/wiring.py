"""Which values a site holds of its neighbours' messages, and how they get there."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.offsets import Offset
from lsi.algebra.realization.local_system import LocalSystem
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import Taps, entry_sizes
from lsi.base.arguments import Array
from lsi.errors import TooLargeError
from lsi.lattices.folding import stacked_taps
from lsi.links.links import Links
from lsi.links.timing import timing

_MOST_HELD, _LONGEST_PERIOD = 1500, 500  # beyond which an exact cost takes hours


@attrs.frozen(eq=False, slots=False)
class Wiring:
    """A site has one link for each of `offsets`, and a *slot* for each value that it `reads` there.

    `reads` is a mask (link, entry of the message ``[y; xi]``), of which y has `nmeasurements`.
    `free` are the links' delays for which the controller was made to wait, and the slots that are
    `ahead` carry the next xi. `feeds` (state, slot) is what the plant's integrals take from slots.
    """

    links: Links
    offsets: Array
    reads: Array
    free: Array
    ahead: Array
    nmeasurements: int
    feeds: Array

    @classmethod
    def of(
        cls,
        links: Links,
        laws: PerSite[LocalSystem],
        dimension: int,
        link_delays: Mapping[Offset, int],
        averaging: Taps | None = None,
    ) -> "Wiring":
        """`averaging` are the taps of the plant, from y to x+, that a controller really runs."""
        gain = Taps(*stacked_gains(laws, dimension))
        law = laws.kinds[0]
        p = law.shape[1]
        averaging = averaging or Taps(gain.offsets[:0], np.zeros((0, 0, p)))
        offsets = lattice.unique(np.vstack([gain.offsets, averaging.offsets]))[0]
        offsets = offsets[offsets.any(axis=1)]
        feeds = np.pad(_at(offsets, averaging), ((0, 0), (0, 0), (0, law.order)))
        reads = np.abs(_at(offsets, gain)).sum(axis=(0, 2)) + np.abs(feeds).sum(axis=1) > 0
        free = np.array([link_delays.get(lattice.public(k), 0) for k in offsets], dtype=np.int64)
        ahead = np.zeros(reads.sum(), dtype=bool)
        wiring = cls(links, offsets, reads, free, ahead, p, feeds.swapaxes(0, 1)[:, reads])
        if not laws.is_uniform:  # their delays come from their zeros, and need no slot ahead
            return wiring
        free, ahead = timing(wiring.gains_on_terms(*gain)[0], law.shape, wiring.slots, free)
        return attrs.evolve(wiring, free=free, ahead=ahead)

    @property
    def delays(self) -> Array:
        """What is left of the links' delay, after what is free."""
        return np.maximum(self.links.delay - self.free, 0)

    @property
    def is_perfect(self) -> bool:
        """Whether the loop is the one without links."""
        is_prompt = self.links.every == 1 and not self.links.loss and not self.delays.any()
        return is_prompt or not len(self.offsets)

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        """The link and the entry of each."""
        link, entry = np.nonzero(self.reads)
        return link, entry

    def slot_of(self, offsets: Array, entries: Array) -> Array:
        """The number of the slot for each of these, which are not the site's own."""
        numbers = self.reads.cumsum().reshape(self.reads.shape) - 1
        return numbers[lattice.locate(offsets, self.offsets), entries]

    def gains_on_slots(self, offsets: Array, taps: Array) -> Array:
        """(..., row, slot), from the `taps` (..., offset, row, entry)."""
        return np.moveaxis(_at(self.offsets, Taps(offsets, taps)), -2, -3)[..., self.reads]

    def gains_on_terms(self, offsets: Array, taps: Array) -> Array:
        """The same on all that a site knows: its own message, and then its slots."""
        on_site = taps[..., ~offsets.any(axis=1), :, :].sum(axis=-3)
        return np.concatenate([on_site, self.gains_on_slots(offsets, taps)], axis=-1)

    def require_no_algebraic_loop(self, D22: SpatialTF) -> None:
        """Its gain would be random, and span the lattice."""
        touched = np.flatnonzero(entry_sizes(D22).any(axis=1))
        if self.reads[self.delays == 0][:, touched].any():
            raise ValueError(
                "under links, a measurement that D22 makes depend on u cannot be used by a "
                "neighbour within the same step; give the links a longer delay, or delay the "
                "measurement by a step"
            )

    def on_lattice(self) -> "Slots":
        link, entry = self.slots
        entry = entry + self._order * self.ahead
        taps = np.zeros((len(self.offsets), len(link), self.message_size))
        taps[link, np.arange(len(link)), entry] = 1
        return Slots(
            links=self.links,
            shifts=Taps(self.offsets, taps).block(),
            sent=taps.sum(axis=(0, 1)) > 0,
            link=link,
            delays=self.delays[link],
            own=np.zeros(len(link), dtype=bool),
            ahead=self.ahead,
            feeds=self.feeds,
        )

    @property
    def message_size(self) -> int:
        """That of ``[y; xi]``, and of the next xi if a slot is ahead."""
        return self.reads.shape[1] + (self._order if self.ahead.any() else 0)

    @property
    def _order(self) -> int:
        return self.reads.shape[1] - self.nmeasurements

    def sources(self, sites: Sites) -> tuple[Array, Array, Array]:
        """For each (site, slot): the site that it hears, the factor, and whether that is itself."""
        sources, signs = (own[self.slots[0]].T for own in sites.sources(self.offsets))
        return sources, signs, (sources == np.arange(sites.count)[:, None]) & (signs != 0)

    def on(self, sites: Sites) -> "Slots":
        """Those of all sites, for the message of all y, then all xi, and then any next xi."""
        link, entry = self.slots
        sources, signs, is_own = self.sources(sites)
        count = sites.count
        ahead = self.ahead & ~is_own
        places = stacked(sources, entry, (self.nmeasurements, self._order), count)
        places += count * self._order * ahead
        shifts = np.zeros((places.size, count * self.message_size))
        shifts[np.arange(places.size), places.ravel()] = signs.ravel()
        return Slots(
            links=self.links,
            shifts=shifts,
            sent=np.abs(shifts).sum(axis=0) > 0,
            link=(len(self.offsets) * np.arange(count)[:, None] + link).ravel(),
            delays=np.where(is_own, 0, self.delays[link]).ravel(),
            own=is_own.ravel(),
            ahead=ahead.ravel(),
            feeds=np.kron(np.eye(count), self.feeds),
        )


def stacked_gains(laws: PerSite[LocalSystem], dimension: int) -> tuple[Array, Array]:
    """All offsets that occur, and the taps (kind, offset, row, column) of ``[D C; B A]``."""
    return stacked_taps(laws.map(lambda K: SpatialTF.block([[K.D, K.C], [K.B, K.A]])), dimension)


def _at(offsets: Array, taps: Taps) -> Array:
    """The matrices (..., offset, row, column) at these `offsets`; zero where there is none."""
    padding = [*[(0, 0)] * (taps.matrices.ndim - 3), (0, 1), (0, 0), (0, 0)]
    return np.pad(taps.matrices, padding)[..., lattice.locate(offsets, taps.offsets), :, :]


def stacked(site: Array, entry: Array, sizes: tuple[int, int], count: int) -> Array:
    """The place of a site's entry of two signals, among all of the first and then the second."""
    first, second = sizes
    return np.where(
        entry < first, site * first + entry, count * first + site * second + entry - first
    )


class Phase(NamedTuple):
    """One step of the mean links, as maps from [in flight; held; message; error].

    `held` is what the controller reads, and keeps for the next step. The *surprise* is the value
    that is due, less the one that is held. The error is what its loss or arrival adds to the mean.
    `lag` is what x+ gains because averaging integrals read held values in place of current ones.
    """

    in_flight: Array
    held: Any
    surprise: Any
    lag: Any


class Slots(NamedTuple):
    """`shifts` leads from the messages to the slots: as a `SpatialTF`, a matrix or a stack of them.

    `sent` marks the entries that any slot reads. Each slot is on a `link`, and has a delay. Beyond
    a mirrored end it may hold the site's `own` value, which is always at hand. A slot that is
    `ahead` reads the next xi, so the controller uses what it held before this step.
    """

    links: Links
    shifts: Any
    sent: Array
    link: Array
    delays: Array
    own: Array
    ahead: Array
    feeds: Array

    @property
    def depth(self) -> int:
        """How many messages are in flight at once."""
        return -(-int(self.delays.max(initial=0)) // self.links.every)

    @property
    def nstates(self) -> int:
        return self.depth * int(self.sent.sum()) + len(self.link)

    @property
    def variances(self) -> Array:
        """The errors' covariance is this, entry by entry, times the surprises'."""
        loss = self.links.loss
        return loss * (1 - loss) * (self.link == self.link[:, None])

    def phases(self) -> PerSite[Phase]:
        """The steps of one period. In most of them nothing is sent or due, and these are alike."""
        if self.nstates > _MOST_HELD or self.links.every > _LONGEST_PERIOD:
            raise TooLargeError(
                f"under {self.links}, {self.nstates:,} values are held or in flight; the limit is "
                f"{_MOST_HELD:,}, and that of every is {_LONGEST_PERIOD}. Give a shorter delay or "
                "period, or sample the plant more slowly"
            )
        steps = np.arange(self.links.every)
        is_eventful = np.isin(steps, [0, *self.delays % self.links.every])
        _, firsts, which = np.unique(np.where(is_eventful, steps, -1), True, True)
        return PerSite(tuple(map(self._phase, firsts)), which)

    def _phase(self, step: int) -> Phase:
        every, count, sent = self.links.every, len(self.link), np.flatnonzero(self.sent)
        sizes = [*[len(sent)] * self.depth, count, len(self.sent)]
        *flying, held, message, error = np.split(np.eye(sum(sizes) + count), np.cumsum(sizes))
        ages = -(-self.delays // every)
        due = ((step - self.delays) % every == 0) & ~self.own
        news: Any = -held
        for age in np.unique(ages):
            value = np.eye(len(self.sent))[:, sent] @ flying[age - 1] if age else message
            news = news + np.diag(1.0 * (ages == age)) @ self.shifts @ value
        arriving = np.diag((1 - self.links.loss) * due + self.own)
        later = [message[sent], *flying][:-1] if step % every == 0 else flying
        now = held + due[:, None] * error + arriving @ news
        lag = self.feeds @ (now - self.shifts @ message) if self.feeds.any() else held[:0]
        return Phase(np.vstack([held[:0], *later]), now, np.diag(1.0 * due) @ news, lag)
