"""Which values a site holds of its neighbours' messages, and when they arrive.

A design counts the delay of a state from the step that computes it, which is one step before the
state is sent. So its messages carry the next xi too. Such a slot is *ahead*: the value that is sent
in one step is held from the following step on.
"""

from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array, as_array, as_generator
from lsi.controllers.links import Links
from lsi.errors import TooLargeError
from lsi.spatial import offsets as lattice
from lsi.spatial.folding import stacked_taps
from lsi.spatial.local_system import LocalSystem, gain_block
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, entry_sizes, on_site_tap

_RESIDUE = 1e-9  # beside the largest effect of a link, one that comes too early is rounding


class Timing(NamedTuple):
    """When messages are due: each link's `free` delay, and whether each slot is `ahead`."""

    free: Array
    ahead: Array


def timing(gain: Array, shape: tuple[int, int], slots: tuple[Array, Array], free: Array) -> Timing:
    """Return a timing that keeps these `free` delays, or else the longest that need no slot ahead.

    The `gain` leads from a site's ``[y; xi; slots]`` to its ``[u; xi+]``. `shape` holds the sizes
    of u and y, and `slots` each slot's link and entry. A neighbour may read only a mixture of the
    states, so those of one link are ahead together.
    """
    link, entry = slots
    is_state = entry >= shape[1]
    no_slot = np.zeros(len(link), dtype=bool)
    if not free.any() or not is_state.any():
        return Timing(free, no_slot)
    until_u, until_read = _first_effects(gain, shape, slots, int(free.max()))
    is_ahead = np.zeros(len(free), dtype=bool)
    while True:
        ahead = is_ahead[link] & is_state
        waits = free[link] - ahead
        until_now = np.vstack([until_u, until_read[~is_ahead]]).min(axis=0)
        until_next = until_read[is_ahead].min(axis=0, initial=free.max() + 2)
        # The next xi is sent before the messages of this step arrive, even the prompt ones.
        is_late = (until_now < waits) | (until_next <= np.where(ahead, waits, np.maximum(waits, 1)))
        if not is_late.any():
            return Timing(free, ahead)
        if (is_late & (ahead | ~is_state | (free[link] == 0))).any():
            shortened = free.copy()
            np.minimum.at(shortened, link, np.minimum(until_u, until_read.min(axis=0)))
            return Timing(shortened, no_slot)
        is_ahead[link[is_late]] = True


def _first_effects(
    gain: Array, shape: tuple[int, int], slots: tuple[Array, Array], longest: int
) -> tuple[Array, Array]:
    """Return the steps until each slot changes u, and what the neighbour on each link reads."""
    m, p = shape
    link, entry = slots
    order = len(gain) - m
    on_slots = gain[:, p + order :]
    readers = np.zeros((link.max() + 1, m + order, p + order))
    readers[link, :, entry] = on_slots.T
    sizes = [np.vstack([np.abs(on_slots[:m]).max(axis=0), np.zeros((len(readers), len(link)))])]
    state = on_slots[m:]
    for _ in range(longest + 2):
        effect = gain[:, p : p + order] @ state
        read = np.abs(readers[:, :, p:] @ state).max(axis=1)
        sizes.append(np.vstack([np.abs(effect[:m]).max(axis=0), read]))
        state = effect[m:]
    largest = np.zeros(len(readers))
    np.maximum.at(largest, link, np.max(sizes, axis=(0, 1)))
    is_felt = np.array(sizes) > _RESIDUE * largest[link]
    steps = np.where(is_felt.any(axis=0), is_felt.argmax(axis=0), len(sizes) + 1)
    return steps[0], steps[1:]


_MOST_HELD = 1500  # states of the links at one site, beyond which an exact cost takes hours
_LONGEST_PERIOD = 500  # steps between messages, for the same reason


@attrs.frozen(eq=False, slots=False)
class Wiring:
    """What a site hears from its neighbours, and when.

    A site has one link for each of `offsets`, and a *slot* for each value that it `reads` there.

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
        """Find what these laws read over the `links`.

        `averaging` are the taps of the plant, from y to x+, that a controller really runs.
        """
        gain = Taps(*stacked_gains(laws, dimension))
        law = laws.kinds[0]
        p = law.shape[1]
        averaging = averaging or Taps(gain.offsets[:0], np.zeros((0, 0, p)))
        offsets = lattice.unique(np.vstack([gain.offsets, averaging.offsets]))[0]
        offsets = offsets[offsets.any(axis=1)]
        feeds = np.pad(_taps_at(offsets, averaging), ((0, 0), (0, 0), (0, law.order)))
        reads = np.abs(_taps_at(offsets, gain)).sum(axis=(0, 2)) + np.abs(feeds).sum(axis=1) > 0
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
        """The link and the entry of each slot."""
        link, entry = np.nonzero(self.reads)
        return link, entry

    def slot_of(self, offsets: Array, entries: Array) -> Array:
        """Return the number of the slot for each of these, which are not the site's own."""
        numbers = self.reads.cumsum().reshape(self.reads.shape) - 1
        return numbers[lattice.locate(offsets, self.offsets), entries]

    def gains_on_slots(self, offsets: Array, taps: Array) -> Array:
        """Return the gains (..., row, slot), from the `taps` (..., offset, row, entry)."""
        return np.moveaxis(_taps_at(self.offsets, Taps(offsets, taps)), -2, -3)[..., self.reads]

    def gains_on_terms(self, offsets: Array, taps: Array) -> Array:
        """Return the gains on all that a site knows: its own message, and then its slots."""
        on_site = on_site_tap(offsets, taps)
        return np.concatenate([on_site, self.gains_on_slots(offsets, taps)], axis=-1)

    def require_no_algebraic_loop(self, D22: SpatialTF) -> None:
        """Refuse an algebraic loop across a link.

        Its gain would be random, and would span the lattice.
        """
        touched = np.flatnonzero(entry_sizes(D22).any(axis=1))
        if self.reads[self.delays == 0][:, touched].any():
            raise ValueError(
                "under links, a measurement that D22 makes depend on u cannot be used by a "
                "neighbour within the same step; give the links a longer delay, or delay the "
                "measurement by a step"
            )

    def on_lattice(self) -> "Slots":
        """Return the slots of one site of the infinite lattice."""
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
        """The size of ``[y; xi]``, plus that of the next xi if a slot is ahead."""
        return self.reads.shape[1] + (self._order if self.ahead.any() else 0)

    @property
    def _order(self) -> int:
        return self.reads.shape[1] - self.nmeasurements

    def sources(self, sites: Sites) -> tuple[Array, Array, Array]:
        """Return the site that each (site, slot) hears, and the factor on it.

        Also return where that is the site itself.
        """
        sources, signs = (table[self.slots[0]].T for table in sites.sources(self.offsets))
        return sources, signs, (sources == np.arange(sites.count)[:, None]) & (signs != 0)

    def on(self, sites: Sites, feeds: Array) -> "Slots":
        """Return the slots of all `sites`, from which the whole plant takes these `feeds`.

        Their message holds all y, then all xi, and then any next xi.
        """
        link, entry = self.slots
        sources, signs, is_own = self.sources(sites)
        count = sites.count
        ahead = self.ahead & ~is_own
        places = stacked_place(sources, entry, (self.nmeasurements, self._order), count)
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
            feeds=feeds,
        )


def stacked_gains(laws: PerSite[LocalSystem], dimension: int) -> tuple[Array, Array]:
    """Return all offsets that occur, and the taps (kind, offset, row, column) of ``[D C; B A]``."""
    return stacked_taps(laws.map(gain_block), dimension)


def _taps_at(offsets: Array, taps: Taps) -> Array:
    """Return the matrices (..., offset, row, column) at these `offsets`.

    They are zero where there is no tap.
    """
    padding = [*[(0, 0)] * (taps.matrices.ndim - 3), (0, 1), (0, 0), (0, 0)]
    return np.pad(taps.matrices, padding)[..., lattice.locate(offsets, taps.offsets), :, :]


def stacked_place(site: Array, entry: Array, sizes: tuple[int, int], count: int) -> Array:
    """Return the place of a site's entry in two stacked signals.

    All sites' entries of the first signal come before those of the second.
    """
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
    """The slots of a lattice or of a machine, as the mean loop sees them.

    `shifts` leads from the messages to the slots: as a `SpatialTF`, a matrix or a stack of them.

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
        """The factors, entry by entry, from the surprises' covariance to that of the errors."""
        loss = self.links.loss
        return loss * (1 - loss) * (self.link == self.link[:, None])

    def phases(self) -> PerSite[Phase]:
        """Return the steps of one period.

        In most of them nothing is sent or due, and these are alike.
        """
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
        """Return the maps of one `step` of the period, with each loss replaced by its mean."""
        every = self.links.every
        count = len(self.link)
        sent = np.flatnonzero(self.sent)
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


def loss_generator(seed: Any) -> np.random.Generator:
    """Return a random stream for the losses, so that they leave the seed's noise as it is."""
    return as_generator(seed).spawn(1)[0]


def as_arrivals(value: Any, sites: Sites, links: int, steps: tuple[int, ...] = ()) -> Array:
    """Return a user's pattern as (*steps, count, links).

    Axes that are left out at its end are alike.
    """
    marks = as_array(value, "arrivals")
    wanted = (*steps, *sites.shape, links)
    if not np.isin(marks, (0, 1)).all():
        raise ValueError("arrivals must hold only True and False")
    shape = (*marks.shape, *[1] * (len(wanted) - marks.ndim))
    if len(shape) > len(wanted) or any(n not in (1, m) for n, m in zip(shape, wanted, strict=True)):
        raise ValueError(
            f"arrivals has shape {marks.shape}, but must have {wanted}, or its first axes; the "
            "last is for the controller's offsets other than 0"
        )
    return sites.gathered(np.broadcast_to(marks.reshape(shape) != 0, wanted))


class Traffic:
    """What each site holds, as (count, slot), and what is in flight."""

    def __init__(self, wiring: Wiring, sites: Sites, seed: Any) -> None:
        self._link, entry = wiring.slots
        sources, self._signs, self._own = wiring.sources(sites)
        self._places = sources * wiring.reads.shape[1] + entry
        self._nmeasurements = wiring.nmeasurements
        self._links = wiring.links
        self._rng = loss_generator(seed)
        self._ahead = wiring.ahead & ~self._own
        self._delays = wiring.delays[self._link] + wiring.ahead
        self._flying: deque[tuple[int, Array, Array]] = deque()
        self._time = 0
        self._values = np.zeros(sources.shape)
        self.held = np.zeros(sources.shape)
        self.arrivals = np.zeros((sites.count, len(wiring.offsets)), dtype=bool)

    def begin(self, arrivals: Array | None) -> None:
        """Deliver the earlier messages that are due, and decide the fate of this step's."""
        for sent, values, arrives in self._flying:
            np.copyto(self.held, values, where=arrives & (self._delays == self._time - sent))
        if self._time % self._links.every:
            arrivals = np.zeros_like(self.arrivals)
        elif arrivals is None:
            arrivals = self._rng.random(self.arrivals.shape) >= self._links.loss
        self.arrivals = arrivals
        self._arrives = arrivals[:, self._link] & ~self._own

    def send(self, messages: Array) -> Array:
        """Send a message, and return what the slots then hold.

        A second call within a step replaces the first.
        """
        self._values = messages.take(self._places) * self._signs
        np.copyto(self.held, self._values, where=self._arrives & (self._delays == 0) | self._own)
        return self.held

    def end(self, state: Array) -> None:
        """Send this step's messages on their way. Slots that are ahead take the next `state`."""
        if self._time % self._links.every == 0:
            if self._ahead.any():
                coming = np.pad(state, ((0, 0), (self._nmeasurements, 0))).take(self._places)
                self._values = np.where(self._ahead, coming * self._signs, self._values)
            self._flying.append((self._time, self._values, self._arrives))
        self._time += 1
        while self._flying and self._time - self._flying[0][0] > self._delays.max(initial=0):
            self._flying.popleft()
