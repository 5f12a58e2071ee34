"""One thing for each site, where many sites share one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import attrs
import numpy as np

from lsi.base.arguments import Array

T = TypeVar("T", covariant=True)
U = TypeVar("U")


@attrs.frozen(eq=False)
class PerSite(Generic[T]):
    """Site j has ``kinds[which[j]]``. Every kind is in use."""

    kinds: tuple[T, ...]
    which: Array

    @staticmethod
    def alike(thing: U, count: int) -> "PerSite[U]":
        return PerSite((thing,), np.broadcast_to(0, count))

    @staticmethod
    def of(things: Sequence[U]) -> "PerSite[U]":
        """Sites share a kind if they hold the same object."""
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
        """Each site's pair."""
        count = len(other.kinds)
        used, which = np.unique(self.which * count + other.which, return_inverse=True)
        return PerSite(tuple((self.kinds[i // count], other.kinds[i % count]) for i in used), which)

    def only(self, sites: Array) -> "PerSite[T]":
        used, which = np.unique(self.which[sites], return_inverse=True)
        return PerSite(tuple(self.kinds[i] for i in used), which)
