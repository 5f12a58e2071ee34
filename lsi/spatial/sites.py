"""Finite sets of sites, and what differs among them.

A machine lies on `Sites`. These are a `Box`, which is a line or a grid with its ends and holes, or
a `Graph`. The present sites are numbered from 0, and inside the package a signal is an array (site,
entry).

The rest of the package knows the sites through one table, `sources`: for each offset and each site,
the site that is read there, and the factor on its value. An end, a hole, a ring and a graph differ
only in that table. The sites also say which shortcut holds: whether taps act on `modes` as on the
infinite lattice, and whether a long line may be shortened by one of its `cuts`.

`PerSite` holds a plant, a law or a gain for each site, where many sites share one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_array
from lsi._base.names import Names
from lsi._base.resources import require_memory
from lsi.spatial.offsets import Support, as_offset, public

_FLOATS_PER_PAIR = 12  # of a site and an offset
_MOST_NAMED = 6  # sites in one message


class Couplings(NamedTuple):
    """What one tap joins: each of the `readers` takes its source's value, times a factor."""

    readers: Array
    sources: Array
    factors: Array


class Sites(ABC):
    """Finitely many sites, and who reads whom.

    Users see a signal in the shape (*shape, size). On a machine from matrices they see it in their
    own order, and `owners` and `names` have the site and the name of each entry.
    """

    __slots__ = ()

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dimension(self) -> int:
        """The number of entries of an offset."""
        return len(self.shape)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def mask(self) -> Array:
        """True where a site is present."""
        return np.ones(self.shape, dtype=bool)

    @property
    def boundary(self) -> Any:
        """The ends, in the form in which users give them."""
        return None

    @property
    def owners(self) -> Mapping[str, Array]:
        return {}

    @property
    def names(self) -> Names:
        return Names()

    @property
    def is_closed(self) -> bool:
        """Whether it is a whole ring or torus, on which all sites have the same surroundings."""
        return False

    @property
    def is_line(self) -> bool:
        """Whether the sites follow each other along one axis, with or without holes."""
        return False

    @property
    def is_whole_line(self) -> bool:
        return False

    @property
    def offsets_add(self) -> bool:
        """Whether an offset is a step on a lattice, and not the number of a link."""
        return True

    @abstractmethod
    def same_as(self, other: "Sites") -> bool:
        """Return whether laws that were made for these sites mean the same on the `other`."""

    def number(self, site: Any, name: str) -> int:
        """Return the number of the `site` at a position that a user gave."""
        return self._position(site, name)[0]

    def _position(self, site: Any, name: str) -> tuple[int, ...]:
        position = as_offset(site, name)
        if len(position) != self.dimension:
            raise ValueError(
                f"{name} is {public(position)}, but a site of {self} is written as "
                f"{public((0,) * self.dimension)}"
            )
        if not all(0 <= i < size for i, size in zip(position, self.shape, strict=True)):
            raise ValueError(f"{name} is {public(position)}, outside {self}; count from 0")
        return position

    def named(self, numbers: Array) -> str:
        """Name these sites for a message, as in ``sites 3, 4 and 5``."""
        names = [str(public(position)) for position in self._labels()[numbers[:_MOST_NAMED]]]
        if len(numbers) > _MOST_NAMED:
            names.append(f"{len(numbers) - _MOST_NAMED} more")
        *others, last = names
        return f"sites {', '.join(others)} and {last}" if others else f"site {last}"

    def _labels(self) -> Array:
        return np.arange(self.count)[:, None]

    @abstractmethod
    def sources(self, offsets: Array) -> tuple[Array, Array]:
        """Return the site that each (offset, site) reads, and the factor on it.

        The factor is 1, -1 at a fixed end, or 0 where there is no such site.
        """

    def couplings(self, offsets: Array) -> Iterator[Couplings]:
        """Yield what each tap joins, for a block that has taps at these `offsets`."""
        readers = np.arange(self.count)
        for sources, signs in zip(*self.sources(offsets), strict=True):
            yield Couplings(readers, sources, signs)

    @abstractmethod
    def offsets_between(self, readers: Array, sources: Array) -> Array:
        """Return the offset at which each of the `readers` has its source, the shortest way."""

    @abstractmethod
    def offsets_within(self, support: Support) -> Array:
        """Return the offsets at which some site has a source within this `support`."""

    @abstractmethod
    def hops(self, offsets: Array) -> Array:
        """Return over how many hops each (offset, site) reads."""

    def hops_within(self, support: Support) -> Sparse:
        """Return one plus the hops to each site (row) from each source within its `support`."""
        if isinstance(support, int):
            support = min(support, sum(self.shape))
        offsets = self.offsets_within(support)
        require_memory(
            _FLOATS_PER_PAIR * len(offsets) * self.count,
            f"the links of {self}",
            "ask for fewer hops",
        )
        sources, signs = self.sources(offsets)
        hops = self.hops(offsets)
        tap, readers = np.nonzero(
            (signs != 0) & (hops <= support if isinstance(support, int) else True)
        )
        # Behind a mirrored end, or round a ring, several offsets lead to one source.
        order = np.argsort(hops[tap, readers], kind="stable")
        _, nearest = np.unique(
            (readers * self.count + sources[tap, readers])[order], return_index=True
        )
        where = tap[order[nearest]], readers[order[nearest]]
        return scipy.sparse.csr_array(
            (1 + hops[where], (where[1], sources[where])), (self.count,) * 2
        )

    @abstractmethod
    def near(self, marked: Array, hops: int) -> Array:
        """Mark the sites within so many `hops` of a `marked` one, a hole or an end."""

    def mirrored(self, rule: str) -> "Sites":
        """Return these sites with the boundary `rule` in place of each open end."""
        return self

    def cuts(self, equal: Array, length: int) -> Iterator["Cut"]:
        """Yield shorter sets of sites that may stand in for these. Only a line has any."""
        return iter(())

    @abstractmethod
    def has_modes(self, reaches: Array, is_even: Callable[[int], bool]) -> bool:
        """Return whether taps act on each of the `modes` as they do on the infinite lattice.

        Along each axis they have one of the `reaches`, and are the same both ways if it `is_even`.
        """

    @abstractmethod
    def modes(self) -> Array:
        """Return the frequencies (count, dimension) of the modes."""

    @property
    def starts_a_row(self) -> Array:
        """True for each site that does not follow the one before it along the last axis."""
        return np.arange(self.count) == 0

    @abstractmethod
    def padded(self, offsets: Array) -> "PaddedBox":
        """Return the sites in a box that has room for all that they read at these `offsets`."""

    def signal(
        self, value: Any, name: str, size: int, steps: tuple[int, ...] = (), *, finite: bool = True
    ) -> Array:
        """Return a user's `value` as (*steps, count, size). It may also be stacked site by site."""
        array = as_array(value, name, finite=finite)
        wanted = (*steps, *self.shape, size)
        if wanted in (array.shape, (*array.shape, 1)):
            return self.gathered(array.reshape(wanted))
        flat = (*steps, self.count * size)
        if array.shape not in (flat, (*flat, 1)) and not array.size == math.prod(flat) == 1:
            raise ValueError(f"{name} has shape {array.shape}, but must have {wanted} or {flat}")
        return array.reshape(*steps, self.count, size)

    def gathered(self, signal: Array) -> Array:
        """Reshape a `signal` from (..., *shape, size) to (..., count, size)."""
        return signal

    def scattered(self, signal: Array) -> Array:
        """Reshape a signal to the machine's shape, with zeros at the holes."""
        return signal


class Cut(NamedTuple):
    """A shorter line: the sites that are `kept`, and for each site the place of one `like` it.

    Each stretch of equal sites now has at most `length` of them, and the `longest` had so many.
    """

    kept: Array
    like: Array
    length: int
    longest: int


class PaddedBox(NamedTuple):
    """A box whose padding stands for its ends, so that one stencil serves every site.

    `strides` holds the size of the whole, and then the stride of each axis. Each of the `axes` has
    its size, its padding and the rules of its ends. Each of the `layers` of the padding says where
    it lies and comes from, its size and period, and its factor.
    """

    strides: list[int]
    axes: list[list[Any]]
    layers: list[list[Any]]


T = TypeVar("T", covariant=True)
U = TypeVar("U")


@attrs.frozen(eq=False)
class PerSite(Generic[T]):
    """One item for each site, stored once for all sites that share it.

    Site j has ``kinds[which[j]]``. Every kind is in use.
    """

    kinds: tuple[T, ...]
    which: Array

    @staticmethod
    def alike(thing: U, count: int) -> "PerSite[U]":
        return PerSite((thing,), np.broadcast_to(0, count))

    @staticmethod
    def of(things: Sequence[U]) -> "PerSite[U]":
        """Collect one item for each site. Sites share a kind if they hold the same object."""
        kinds = {id(thing): thing for thing in things}
        places = {key: i for i, key in enumerate(kinds)}
        return PerSite(tuple(kinds.values()), np.array([places[id(thing)] for thing in things]))

    @property
    def is_uniform(self) -> bool:
        return len(self.kinds) == 1

    @property
    def commonest(self) -> int:
        """The number of the kind that most sites have."""
        return 0 if self.is_uniform else int(np.bincount(self.which).argmax())

    @property
    def is_commonest(self) -> Array:
        return self.which == self.commonest

    def __getitem__(self, site: int) -> T:
        return self.kinds[self.which[site]]

    def __iter__(self) -> Iterator[T]:
        return (self.kinds[kind] for kind in self.which)

    def map(self, change: Callable[[T], U]) -> "PerSite[U]":
        return PerSite(tuple(map(change, self.kinds)), self.which)

    def beside(self, other: "PerSite[U]") -> "PerSite[tuple[T, U]]":
        """Pair each site's item with its item in the `other`."""
        count = len(other.kinds)
        used, which = np.unique(self.which * count + other.which, return_inverse=True)
        return PerSite(tuple((self.kinds[i // count], other.kinds[i % count]) for i in used), which)

    def only(self, sites: Array) -> "PerSite[T]":
        used, which = np.unique(self.which[sites], return_inverse=True)
        return PerSite(tuple(self.kinds[i] for i in used), which)
