"""Finite sets of sites: their ends and holes, signals on them, and what differs among them.

A machine lies on `Sites`. The present sites are numbered from 0, and inside the package a signal is
an array (site, entry). The rest of the package knows the sites through one table, `sources`: for
each offset and each site, the site that is read there, and the factor on its value. An end, a hole
and a ring differ only in that table.

Only this module knows that the sites fill a box, with an `Axis` for each dimension. So it also says
which shortcut holds: whether taps act on `modes` as on the infinite lattice, and how a long line is
shortened by one of its `cuts`. `PerSite` holds a plant, a law or a gain for each site, where many
sites share one.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from lsi._base.arguments import (
    Array,
    as_array,
    as_choice,
    as_list,
    read_only,
    require_ordered,
    unbox,
)
from lsi._base.resources import require_memory
from lsi.spatial.offsets import Offset, as_offset, as_sites, ball, public

_KINDS = ("periodic", "open", "fixed", "free")


@attrs.frozen
class Axis:
    """`size` sites in a row, and the rule before the first and after the last."""

    size: int
    low: str = "periodic"
    high: str = "periodic"

    @property
    def periodic(self) -> bool:
        return self.low == "periodic"

    def sources(self, places: Array) -> tuple[Array, Array]:
        """Return the real site that stands for each of `places`, and the factor on it.

        The factor is 1, -1 or 0.
        """
        last = self.size - 1
        signs = np.ones(len(places))
        if self.periodic:
            return places % self.size, signs
        while ((places < 0) | (places > last)).any():  # a short string mirrors its mirror image
            for rule, edge, outwards in ((self.low, 0, -1), (self.high, last, 1)):
                beyond = (places - edge) * outwards
                inside = beyond - {"fixed": 2, "free": 1}.get(rule, beyond)
                factors = np.where(inside < 0, 0, {"open": 0, "fixed": -1, "free": 1}[rule])
                signs = np.where(beyond > 0, signs * factors, signs)
                places = np.where(beyond > 0, edge - outwards * np.maximum(inside, 0), places)
        return places, signs

    def modes(self) -> Array:
        """Return the frequencies of its modes, where an open end counts as fixed."""
        j = np.arange(self.size)
        free = [self.low, self.high].count("free")
        if self.periodic:
            return 2 * np.pi * np.fft.fftfreq(self.size)
        return np.pi * (j + 1 - free / 2) / (self.size + 1 - free / 2)

    def __str__(self) -> str:
        return self.low if self.low == self.high else f"{self.low}-{self.high}"


def as_axes(shape: tuple[int, ...], boundary: Any) -> tuple[Axis, ...]:
    """Read a user's `boundary`: one rule, on a line a pair, and on a grid either for each axis."""
    boundary = unbox(boundary)
    if isinstance(boundary, str) or not np.iterable(boundary):
        return tuple(_as_axis(size, boundary) for size in shape)
    require_ordered(boundary, "boundary")
    entries = as_list(boundary, "boundary", "('fixed', 'free')")
    if len(shape) == 1 and len(entries) == 2:
        entries = [entries]
    if len(entries) != len(shape):
        wanted = "one rule, or a pair for the two ends"
        if len(shape) > 1:
            wanted = f"one rule, or a rule or a pair for each of the {len(shape)} axes"
        raise ValueError(f"boundary has {len(entries)} entries, but this lattice takes {wanted}")
    return tuple(map(_as_axis, shape, entries))


def _as_axis(size: int, ends: Any) -> Axis:
    ends = unbox(ends)
    single = isinstance(ends, str) or not np.iterable(ends)
    require_ordered(ends, "boundary")
    rules = [ends, ends] if single else as_list(ends, "boundary", "('fixed', 'free')")
    if len(rules) != 2:
        raise ValueError(f"boundary gives {len(rules)} rules for one axis, which has two ends")
    low, high = (as_choice(rule, "boundary", _KINDS) for rule in rules)
    if (low == "periodic") != (high == "periodic"):
        raise ValueError(
            "boundary joins 'periodic' with an end, but a ring has none; give it alone"
        )
    return Axis(size, low, high)


_FLOATS_PER_MODE = 12  # for each axis, through the checks of its stability and cost
_MOST_NAMED = 6  # sites in one message


@attrs.frozen(eq=False, slots=False)
class Sites:
    """A box, less the sites that `holes` marks. The others are numbered in row-major order.

    A signal has the shape (count, size) inside the package, and (*shape, size) for users. If this
    is what is left of a longer line, `labels` are the positions that its sites had there.
    """

    axes: tuple[Axis, ...]
    holes: Array | None = None
    labels: Array | None = None

    @classmethod
    def of(cls, sites: Offset | None, boundary: Any, dimension: int, mask: Any = None) -> "Sites":
        """Read and check a user's `sites`, `boundary` and `mask`.

        Any number of axes fits `dimension` 0.
        """
        if mask is None:
            return cls(as_axes(as_sites(sites, dimension), boundary))
        mask = _as_mask(mask, dimension)
        if sites is not None and as_sites(sites, 0) != mask.shape:
            raise ValueError(f"mask has the shape {mask.shape}, but sites is {sites}; give one")
        return cls(as_axes(mask.shape, boundary), None if mask.all() else read_only(~mask))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @cached_property
    def count(self) -> int:
        return math.prod(self.shape) - (0 if self.holes is None else int(self.holes.sum()))

    @property
    def mask(self) -> Array:
        """True where a site is present."""
        return np.ones(self.shape, dtype=bool) if self.holes is None else ~self.holes

    @property
    def is_closed(self) -> bool:
        """Whether it is a whole ring or torus, on which all sites have the same surroundings."""
        return self.holes is None and all(axis.periodic for axis in self.axes)

    @property
    def is_line(self) -> bool:
        """Whether the sites follow each other along one axis, with or without holes."""
        return self.dimension == 1

    @property
    def is_whole_line(self) -> bool:
        return self.is_line and self.holes is None

    @property
    def ends(self) -> list[list[str]]:
        """The rules of the first and the last end of each axis."""
        return [[axis.low, axis.high] for axis in self.axes]

    @property
    def boundary(self) -> Any:
        """The ends, in the form in which users give them."""
        ends = [axis.low if axis.low == axis.high else (axis.low, axis.high) for axis in self.axes]
        is_one_rule = len(set(ends)) == 1 and isinstance(ends[0], str)
        return ends[0] if is_one_rule or self.dimension == 1 else tuple(ends)

    @cached_property
    def positions(self) -> Array:
        """The position of each site, with the shape (count, dimension)."""
        return np.argwhere(self.mask)

    @cached_property
    def _numbers(self) -> Array:
        return np.where(self.mask, self.mask.cumsum().reshape(self.shape) - 1, -1)

    def same_as(self, other: "Sites") -> bool:
        return self.axes == other.axes and np.array_equal(self.holes, other.holes)  # type: ignore[arg-type]

    def number(self, site: Any, name: str) -> int:
        """Return the number of the `site` at a position that a user gave."""
        position = as_offset(site, name)
        if len(position) != self.dimension:
            raise ValueError(
                f"{name} is {public(position)}, but a site of {self} is written as "
                f"{public((0,) * self.dimension)}"
            )
        if not all(0 <= i < size for i, size in zip(position, self.shape, strict=True)):
            raise ValueError(f"{name} is {public(position)}, outside {self}; count from 0")
        number = int(self._numbers[position])
        if number < 0:
            raise ValueError(f"{name} is {public(position)}, which is outside the mask")
        return number

    def named(self, numbers: Array) -> str:
        """Name these sites for a message, as in ``sites 3, 4 and 5``."""
        labels = self.positions if self.labels is None else self.labels
        names = [str(public(position)) for position in labels[numbers[:_MOST_NAMED]]]
        if len(numbers) > _MOST_NAMED:
            names.append(f"{len(numbers) - _MOST_NAMED} more")
        *others, last = names
        return f"sites {', '.join(others)} and {last}" if others else f"site {last}"

    def sources(self, offsets: Array) -> tuple[Array, Array]:
        """Return the site that each (offset, site) reads, and the factor on it.

        The factor is 1, -1 at a fixed end, or 0 where there is no such site.
        """
        numbers, signs = np.empty((2, len(offsets), self.count), dtype=np.int64)
        for i, offset in enumerate(offsets):
            steps = zip(self.axes, (self.positions - offset).T, strict=True)
            places, factors = zip(*(axis.sources(shifts) for axis, shifts in steps), strict=True)
            found = self._numbers[places]
            numbers[i] = np.maximum(found, 0)
            signs[i] = np.prod(factors, axis=0) * (found >= 0)
        return numbers, signs

    def near(self, marked: Array, hops: int) -> Array:
        """Mark the sites within so many `hops` of a `marked` one, a hole or an end."""
        ends = [axis if axis.periodic else Axis(axis.size, "open", "open") for axis in self.axes]
        numbers, signs = attrs.evolve(self, axes=tuple(ends)).sources(ball(1, self.dimension))
        for _ in range(min(hops, sum(self.shape))):
            marked = (marked[numbers] | (signs == 0)).any(axis=0)
        return marked

    def mirrored(self, rule: str) -> "Sites":
        """Return these sites with the boundary `rule` in place of each open end."""
        ends = ((axis.size, axis.low, axis.high) for axis in self.axes)
        axes = (Axis(n, *(end.replace("open", rule) for end in both)) for n, *both in ends)
        return attrs.evolve(self, axes=tuple(axes))

    def only(self, kept: Array) -> "Sites":
        """Return the shorter line that is left of the `kept` sites, and of the holes."""
        left = np.union1d(self.positions[kept], np.flatnonzero(~self.mask))
        axis = attrs.evolve(self.axes[0], size=len(left))
        holes = None if self.holes is None else self.holes[left]
        return Sites((axis,), holes, self.positions[kept])

    def with_short_axes(self, longest: int) -> "Sites":
        """Return a box with the same ends and at most so many sites along each axis."""
        if self.holes is not None:
            return self
        return Sites(tuple(attrs.evolve(axis, size=min(axis.size, longest)) for axis in self.axes))

    def cuts(self, equal: Array, length: int) -> Iterator["Cut"]:
        """Yield shorter lines, in which each stretch of `equal` sites has at most `length` of them.

        That length grows by half each time, until no stretch is cut. A grid has no cuts.
        """
        if not self.is_line:
            return
        is_joined = equal[1:] & equal[:-1] & (np.diff(self.positions[:, 0]) == 1)
        firsts = np.flatnonzero(np.append(True, ~is_joined))
        sizes = np.diff(firsts, append=self.count)
        while length < sizes.max():
            is_kept = np.ones(self.count, dtype=bool)
            for first, size in zip(firsts[sizes > length], sizes[sizes > length], strict=True):
                is_kept[first + length // 2 + 1 :][: size - length] = False
            yield Cut(np.flatnonzero(is_kept), is_kept.cumsum() - 1, length, int(sizes.max()))
            length += length // 2

    def distances(self, first: Array, second: Array) -> Array:
        """Return the hops from each of the `first` sites to each of the `second`."""
        steps = np.abs(self.positions[first, None] - self.positions[second])
        around = np.where([axis.periodic for axis in self.axes], self.shape - steps, steps)
        return np.minimum(steps, around).sum(axis=-1)

    def steps_to(self, sources: Array, readers: Array, offsets: Array) -> Array:
        """Return the offsets at which the `readers` have their `sources`, which mirrors gave them.

        Round a ring there is no mirror, so there the `offsets` stay as they are.
        """
        steps = self.positions[readers] - self.positions[sources]
        return np.where([axis.periodic for axis in self.axes], offsets[:, None], steps)

    def has_modes(self, reaches: Array, is_even: Callable[[int], bool]) -> bool:
        """Return whether taps act on each of the `modes` as they do on the infinite lattice.

        Along each axis they have one of the `reaches`, and are the same both ways if it `is_even`.
        """

        def holds_along(number: int, axis: Axis) -> bool:
            is_mirrored = reaches[number] <= 1 or "open" not in (axis.low, axis.high)
            return axis.periodic or (is_mirrored and is_even(number))

        return self.holes is None and all(itertools.starmap(holds_along, enumerate(self.axes)))

    def modes_of_a_stretch(self, cut: "Cut", are_alike: bool) -> Array:
        """Return the modes of the longest stretch of equal sites.

        That is a stretch of a `cut`, or a whole line whose sites `are_alike`.
        """
        axis = (
            self.axes[0] if are_alike and self.is_whole_line else Axis(cut.longest, "open", "open")
        )
        return axis.modes()[:, None]

    def modes(self) -> Array:
        """Return the frequencies (count, dimension) of the axes' modes, in all combinations."""
        count = math.prod(self.shape)
        require_memory(_FLOATS_PER_MODE * self.dimension * count, str(self), "ask for fewer sites")
        grids = np.meshgrid(*(axis.modes() for axis in self.axes), indexing="ij")
        return np.stack(grids, axis=-1).reshape(count, -1)

    @property
    def starts_a_row(self) -> Array:
        """True for each site that does not follow the one before it along the last axis."""
        return np.diff(self.positions[:, -1], prepend=-2) != 1

    def padded(self, pads: Sequence[int]) -> "PaddedBox":
        """Return the box with so many further layers at both ends of each axis."""
        sizes = [size + 2 * pad for size, pad in zip(self.shape, pads, strict=True)]
        strides = [math.prod(sizes[number:]) for number in range(len(sizes) + 1)]
        axes = []
        layers = []
        for number, (axis, pad) in enumerate(zip(self.axes, pads, strict=True)):
            axes.append([axis.size, pad, axis.low.upper(), axis.high.upper()])
            places = np.append(np.arange(-pad, 0), axis.size + np.arange(pad))
            period, stride = strides[number : number + 2]
            for place, source, sign in zip(places, *axis.sources(places), strict=True):
                if sign:
                    to, origin = (int(position + pad) * stride for position in (place, source))
                    layers.append([to, origin, stride, period, float(sign)])
        return PaddedBox(strides, axes, layers)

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
        if self.holes is not None:
            return signal[..., self.mask, :]
        return signal.reshape(*signal.shape[: -1 - self.dimension], self.count, signal.shape[-1])

    def scattered(self, signal: Array) -> Array:
        """Reshape a signal to the machine's shape, with zeros at the holes."""
        shape = (*signal.shape[:-2], *self.shape, signal.shape[-1])
        if self.holes is None:
            return signal.reshape(shape)
        whole = np.zeros(shape, dtype=signal.dtype)
        whole[..., self.mask, :] = signal
        return whole

    def __str__(self) -> str:
        size = f"{'x'.join(map(str, self.shape))} sites"
        size += "" if self.holes is None else f" ({self.count} present)"
        if all(axis.periodic for axis in self.axes):
            return f"the {'ring' if self.dimension == 1 else 'torus'} of {size}"
        rules = " by ".join(dict.fromkeys(map(str, self.axes)))
        return f"the {rules} {'string' if self.dimension == 1 else 'grid'} of {size}"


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


def _as_mask(value: Any, dimension: int) -> Array:
    mask = as_array(value, "mask")
    if dimension == 1 and mask.ndim == 2 and 1 in mask.shape:  # as MATLAB holds a vector
        mask = mask.ravel()
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only True and False, with True where a site is present")
    if not mask.any():
        raise ValueError("mask is empty; mark at least one site with True")
    if not mask.ndim or dimension not in (0, mask.ndim):
        raise ValueError(f"mask has {mask.ndim} axes, but the lattice has {dimension or 'some'}")
    return mask.astype(bool)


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
