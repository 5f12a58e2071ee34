"""Sites that fill a box: a line or a grid, with its ends and its holes.

Only this module knows the axes. A box has `modes` where its ends mirror the sites, and a long line
can be shortened by one of its `cuts`.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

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
from lsi.spatial.offsets import Offset, Support, as_sites, ball, distance, public, support_offsets
from lsi.spatial.sites import Cut, PaddedBox, Sites

_FLOATS_PER_MODE = 12  # for each axis, through the checks of its stability and cost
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


@attrs.frozen(eq=False, slots=False)
class Box(Sites):
    """A box, less the sites that `holes` marks. The others are numbered in row-major order.

    If this is what is left of a longer line, `labels` are the positions that its sites had there.
    """

    axes: tuple[Axis, ...]
    holes: Array | None = None
    labels: Array | None = None

    @classmethod
    def of(cls, sites: Offset | None, boundary: Any, dimension: int, mask: Any = None) -> "Box":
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

    def same_as(self, other: Sites) -> bool:
        is_same_box = isinstance(other, Box) and self.axes == other.axes
        return is_same_box and np.array_equal(self.mask, other.mask)

    def number(self, site: Any, name: str) -> int:
        position = self._position(site, name)
        number = int(self._numbers[position])
        if number < 0:
            raise ValueError(f"{name} is {public(position)}, which is outside the mask")
        return number

    def _labels(self) -> Array:
        return self.positions if self.labels is None else self.labels

    def sources(self, offsets: Array) -> tuple[Array, Array]:
        numbers, signs = np.empty((2, len(offsets), self.count), dtype=np.int64)
        for i, offset in enumerate(offsets):
            steps = zip(self.axes, (self.positions - offset).T, strict=True)
            places, factors = zip(*(axis.sources(shifts) for axis, shifts in steps), strict=True)
            found = self._numbers[places]
            numbers[i] = np.maximum(found, 0)
            signs[i] = np.prod(factors, axis=0) * (found >= 0)
        return numbers, signs

    def offsets_between(self, readers: Array, sources: Array) -> Array:
        steps = self.positions[readers] - self.positions[sources]
        half = np.array(self.shape) // 2
        shorter_way = (steps + half) % self.shape - half
        return np.where([axis.periodic for axis in self.axes], shorter_way, steps)

    def offsets_within(self, support: Support) -> Array:
        return support_offsets(support, self.dimension)

    def hops(self, offsets: Array) -> Array:
        return np.broadcast_to(distance(offsets)[:, None], (len(offsets), self.count))

    def near(self, marked: Array, hops: int) -> Array:
        ends = [axis if axis.periodic else Axis(axis.size, "open", "open") for axis in self.axes]
        numbers, signs = attrs.evolve(self, axes=tuple(ends)).sources(ball(1, self.dimension))
        for _ in range(min(hops, sum(self.shape))):
            marked = (marked[numbers] | (signs == 0)).any(axis=0)
        return marked

    def mirrored(self, rule: str) -> "Box":
        """Return these sites with the boundary `rule` in place of each open end."""
        ends = ((axis.size, axis.low, axis.high) for axis in self.axes)
        axes = (Axis(n, *(end.replace("open", rule) for end in both)) for n, *both in ends)
        return attrs.evolve(self, axes=tuple(axes))

    def only(self, kept: Array) -> "Box":
        """Return the shorter line that is left of the `kept` sites, and of the holes."""
        left = np.union1d(self.positions[kept], np.flatnonzero(~self.mask))
        axis = attrs.evolve(self.axes[0], size=len(left))
        holes = None if self.holes is None else self.holes[left]
        return Box((axis,), holes, self.positions[kept])

    def with_short_axes(self, longest: int) -> "Box":
        """Return a box with the same ends and at most so many sites along each axis."""
        if self.holes is not None:
            return self
        return Box(tuple(attrs.evolve(axis, size=min(axis.size, longest)) for axis in self.axes))

    def cuts(self, equal: Array, length: int) -> Iterator[Cut]:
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
        def holds_along(number: int, axis: Axis) -> bool:
            is_mirrored = reaches[number] <= 1 or "open" not in (axis.low, axis.high)
            return axis.periodic or (is_mirrored and is_even(number))

        return self.holes is None and all(itertools.starmap(holds_along, enumerate(self.axes)))

    def modes_of_a_stretch(self, cut: Cut, are_alike: bool) -> Array:
        """Return the modes of the longest stretch of equal sites.

        That is a stretch of a `cut`, or a whole line whose sites `are_alike`.
        """
        axis = (
            self.axes[0] if are_alike and self.is_whole_line else Axis(cut.longest, "open", "open")
        )
        return axis.modes()[:, None]

    def modes(self) -> Array:
        count = math.prod(self.shape)
        require_memory(_FLOATS_PER_MODE * self.dimension * count, str(self), "ask for fewer sites")
        grids = np.meshgrid(*(axis.modes() for axis in self.axes), indexing="ij")
        return np.stack(grids, axis=-1).reshape(count, -1)

    @property
    def starts_a_row(self) -> Array:
        """True for each site that does not follow the one before it along the last axis."""
        return np.diff(self.positions[:, -1], prepend=-2) != 1

    def padded(self, offsets: Array) -> PaddedBox:
        pads = np.abs(offsets).max(axis=0, initial=0).tolist()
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

    def gathered(self, signal: Array) -> Array:
        if self.holes is not None:
            return signal[..., self.mask, :]
        return signal.reshape(*signal.shape[: -1 - self.dimension], self.count, signal.shape[-1])

    def scattered(self, signal: Array) -> Array:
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


def box_of(sites: Sites) -> Box:
    """Return sites that are known to fill a box, such as those of a line."""
    assert isinstance(sites, Box)
    return sites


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
