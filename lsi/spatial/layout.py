"""Where the entries of a signal stand for users, and where they stand inside the package.

On a machine from matrices, sites may own different numbers of entries. Each site's law has room for
the most that any site owns, and an entry that a site lacks is *absent*. It counts as dead. Users
never see absent entries: to them, the machine looks like a single site with their own signals.
"""

from typing import Any, NamedTuple

import numpy as np

from lsi._base.arguments import Array
from lsi._base.names import Names
from lsi.spatial.box import Box
from lsi.spatial.sites import Sites


class SignalLayout(NamedTuple):
    """One `signal`, which users see with `size` entries at each of the `sites`.

    Inside the package it has the shape `inner`. If that differs, `places` holds the place of each
    of the user's entries in it.
    """

    signal: str
    sites: Sites
    size: int
    names: Names
    inner: tuple[int, int]
    places: Array | None = None

    @classmethod
    def of(cls, sites: Sites, signal: str, width: int, names: Names) -> "SignalLayout":
        """Return the layout of a signal that has room for `width` entries at each site.

        Room beyond what the sites own is for integrals, which users see last, site by site.
        """
        inner = sites.count, width
        if not sites.owners:
            return cls(signal, sites, width, names, inner)
        if signal not in sites.owners:
            raise ValueError(
                f"a controller that reads {signal} needs to know the site of each entry; give the "
                f"machine owners[{signal!r}]"
            )
        owners = sites.owners[signal]
        ranks = ranks_at_sites(owners)
        if ranks.max() >= width:
            raise ValueError(
                f"a site owns {ranks.max() + 1} entries of {signal}, but the law has only {width}"
            )
        further = np.arange(sites.count * width).reshape(inner)[:, ranks.max() + 1 :]
        places = np.append(owners * width + ranks, further)
        return cls.whole(signal, len(places), sites.names)._replace(inner=inner, places=places)

    @classmethod
    def whole(cls, signal: str, size: int, names: Names) -> "SignalLayout":
        """Return the layout of a signal that is not divided among sites."""
        labels = names.get(signal, ())[:size]
        more = [f"integral {i}" for i in range(size - len(labels))]
        return cls(signal, Box(()), size, Names({signal: labels}).extended(signal, more), (1, size))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in which users see it."""
        return *self.sites.shape, self.size

    @property
    def stacked(self) -> Array:
        """The inner place of each entry, in the order in which users stack them."""
        return np.arange(self.sites.count * self.size) if self.places is None else self.places

    @property
    def is_absent(self) -> Array:
        return self.by_site(np.zeros((self.sites.count, self.size), dtype=bool), fill=True)

    @property
    def labels(self) -> list[str]:
        """The labels of the stacked entries, for python-control."""
        return self.names.labels(self.signal, self.size, self.sites.count)

    def read(
        self, value: Any, name: str, steps: tuple[int, ...] = (), *, finite: bool = True
    ) -> Array:
        """Return a user's `value` in the shape (*steps, *inner)."""
        return self.by_site(self.sites.signal(value, name, self.size, steps, finite=finite))

    def by_site(self, values: Array, fill: Any = 0) -> Array:
        """Move `values` from the `sites` that users see to their inner places."""
        if self.places is None:
            return values
        steps = values.shape[:-2]
        moved = np.full((*steps, self.inner[0] * self.inner[1]), fill, dtype=values.dtype)
        moved[..., self.places] = values[..., 0, :]
        return moved.reshape(*steps, *self.inner)

    def as_seen(self, values: Array) -> Array:
        """Move inner `values` to the `sites` that users see, which undoes `by_site`."""
        if self.places is None:
            return values
        return values.reshape(*values.shape[:-2], 1, self.inner[0] * self.inner[1])[
            ..., self.places
        ]

    def shown(self, values: Array) -> Array:
        """Return inner `values` in the shape in which users see them."""
        return self.sites.scattered(self.as_seen(values))


def ranks_at_sites(owners: Array) -> Array:
    """Return, for each entry, how many earlier ones have the same owner."""
    order = np.argsort(owners, kind="stable")
    ranks = np.empty(len(owners), dtype=np.int64)
    ranks[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return ranks
