"""Offsets on the lattice Z^d, and sets of them.

Inside the package a set of K offsets is an integer array of shape (K, d). What does not depend on
theta has d = 0, and fits every lattice.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lsi._base.arguments import Array, as_array, as_integer, unbox
from lsi._base.resources import require_memory

Offset = int | tuple[int, ...]

Support = int | tuple[Offset, ...] | range
"""A radius, or offsets."""

_COPIES = 8  # of a box of offsets, with what its callers make of it
_LONGEST_LISTED = 100_000  # a longer range is refused by its length, without being listed


def as_offset(value: Any, name: str) -> tuple[int, ...]:
    """Return one offset as a tuple of ints."""
    value = unbox(value)
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    parts = value if isinstance(value, tuple | list) else (value,)
    if not parts:
        raise ValueError(f"{name} is empty; give an int, or a tuple with one int per lattice axis")
    return tuple(as_integer(part, name) for part in parts)


def as_offsets(values: Iterable[Any], name: str) -> Array:
    """Return several offsets, in the order given."""
    offsets = [as_offset(value, f"an offset of {name}") for value in values]
    if not offsets:
        raise ValueError(f"{name} is empty; give at least one offset, such as 0")
    for offset in offsets:
        if len(offset) != len(offsets[0]):
            raise ValueError(
                f"{name} has offsets of mixed dimension, {public(offsets[0])} and "
                f"{public(offset)}; give every offset one int per lattice axis"
            )
    return np.array(offsets, dtype=np.int64)


def as_sites(sites: Any, dimension: int) -> tuple[int, ...]:
    """Return the size of a ring or torus, one entry per axis. Any size fits dimension 0."""
    shape = as_offset(sites, "sites")
    if min(shape) < 1:
        raise ValueError(f"sites is {sites}, but a ring needs at least one site along each axis")
    if dimension and len(shape) != dimension:
        raise ValueError(
            f"sites has {len(shape)} axes, but the lattice has {dimension}; "
            f"give for example sites={public((9,) * dimension)}"
        )
    return shape


def public(offset: Iterable[int]) -> Offset:
    """Return an offset as users write it: an int on a line, else a tuple."""
    parts = tuple(int(part) for part in offset) or (0,)
    return parts[0] if len(parts) == 1 else parts


def distance(offsets: Array) -> Array:
    """Return the number of hops to each offset."""
    return np.abs(offsets).sum(axis=-1)


def common_dimension(dimensions: Iterable[int]) -> int:
    """Return the dimension of the lattice that several objects share."""
    found = sorted(set(dimensions) - {0})
    if len(found) > 1:
        raise ValueError(
            f"offsets of mixed dimension: cannot combine lattices with {found[0]} and {found[1]} "
            "axes; give every offset one int per lattice axis"
        )
    return found[0] if found else 0


def embed(offsets: Array, dimension: int) -> Array:
    """Return the offsets on a lattice of `dimension` axes.

    Taps that do not depend on theta are placed at 0.
    """
    if offsets.shape[1] == dimension:
        return offsets
    return np.zeros((len(offsets), dimension), dtype=np.int64)


def box(lows: Sequence[int], highs: Sequence[int]) -> Array:
    """Return all offsets between two corners, in lexicographic order."""
    sizes = [high - low + 1 for low, high in zip(lows, highs, strict=True)]
    count = math.prod(sizes)
    axes = len(sizes)
    require_memory(_COPIES * axes * count, f"a grid of {count:,} points", "use fewer axes or hops")
    return np.indices(sizes).reshape(len(sizes), -1).T + np.asarray(lows)


def ball(radius: int, dimension: int) -> Array:
    """Return all offsets within `radius` hops, in lexicographic order."""
    offsets = box([-radius] * dimension, [radius] * dimension)
    return offsets[distance(offsets) <= radius]


def ball_size(radius: int, dimension: int) -> int:
    """Return the number of offsets within `radius` hops, without listing them."""
    return sum(2**k * math.comb(dimension, k) * math.comb(radius, k) for k in range(dimension + 1))


def reaches(offsets: Array) -> Array:
    """Return the largest ``u . k`` among the offsets, for each u with entries -1, 0 and 1."""
    return (offsets @ _normals(offsets.shape[1])).max(axis=0, initial=-(2**40))


def _normals(dimension: int) -> Array:
    return np.array(list(itertools.product((-1, 0, 1), repeat=dimension))).T


def envelope(offsets: Array, margin: int) -> Array:
    """Return a convex set that holds every offset within `margin` hops of the hull of `offsets`."""
    candidates = box(offsets.min(axis=0) - margin, offsets.max(axis=0) + margin)
    inside = candidates @ _normals(offsets.shape[1]) <= reaches(offsets) + margin
    return candidates[inside.all(axis=1)]


def unique(offsets: Array) -> tuple[Array, Array]:
    """Return the distinct rows in lexicographic order, and each row's place among them."""
    if offsets.size == 0 or len(offsets) == 1:
        return offsets[:1], np.zeros(len(offsets), dtype=np.int64)
    order = np.lexsort(offsets.T[::-1])
    ordered = offsets[order]
    first = np.ones(len(offsets), dtype=bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty(len(offsets), dtype=np.int64)
    places[order] = first.cumsum() - 1
    return ordered[first], places


def locate(offsets: Array, among: Array) -> Array:
    """Return the row of `among` that equals each offset, or -1."""
    distinct, places = unique(np.concatenate([among, offsets]))
    rows = np.full(len(distinct), -1)
    rows[places[: len(among)]] = np.arange(len(among))
    return rows[places[len(among) :]]


def orbit_leaders(offsets: Array, symmetries: Sequence[Array]) -> Array:
    """Return, for each offset, the last row of `offsets` that lies in its orbit."""
    images = [locate(offsets @ symmetry, offsets) for symmetry in symmetries[1:]]
    return np.max([np.arange(len(offsets)), *images], axis=0)


def as_index(places: Array) -> Array | slice:
    """Return ascending `places` as a slice where they have no gaps, since a slice makes no copy."""
    first = int(places[0])
    last = int(places[-1])
    return slice(first, last + 1) if last - first == len(places) - 1 else places


def minkowski_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Return all sums of two offsets, and at [i, j] the place of ``first[i] + second[j]``."""
    dimension = common_dimension([first.shape[1], second.shape[1]])
    sums = embed(first, dimension)[:, None] + embed(second, dimension)
    sums = sums.reshape(len(first) * len(second), dimension)
    # One offset only moves the others, which are distinct and in order already.
    distinct, places = (
        unique(sums) if min(len(first), len(second)) > 1 else (sums, np.arange(len(sums)))
    )
    return distinct, places.reshape(len(first), len(second))


def phases(offsets: Array, theta: Any) -> Array:
    """Return ``exp(-i k.theta)``, with the offsets k along a new last axis.

    Beyond one dimension, the last axis of `theta` runs over the lattice axes.
    """
    theta = np.asarray(unbox(theta))
    if theta.dtype.kind != "c":
        theta = as_array(theta, "theta")
    dimension = offsets.shape[1]
    if dimension == 0:
        return np.ones((*theta.shape, len(offsets)), dtype=complex)
    if dimension == 1:
        theta = theta[..., None]
    elif theta.shape[-1:] != (dimension,):
        raise ValueError(
            f"theta has shape {theta.shape}, but its last axis must have {dimension} entries, "
            "one per lattice axis"
        )
    return np.exp(-1j * (theta @ offsets.T))


def as_support(value: Any, name: str, dimension: int) -> Support:
    """Return a radius, or a collection of offsets on a lattice of `dimension` axes."""
    value = unbox(value)
    if isinstance(value, np.ndarray):
        value = np.asarray(value)
        if value.shape in ((), (1, 1)):  # MATLAB files hold a scalar as a 1x1 matrix
            value = value.item()
        elif dimension == 1 and value.ndim == 2 and 1 in value.shape:
            value = value.ravel()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return as_integer(value, name, minimum=0)
    if isinstance(value, range) and value[_LONGEST_LISTED:]:
        return value  # too large to solve, and refused by its length alone
    offsets = as_offsets(value, name)
    if offsets.shape[1] != dimension:
        raise ValueError(
            f"{name} has offsets with {offsets.shape[1]} entries, but the plant's lattice has "
            f"dimension {dimension}; give one int per lattice axis"
        )
    return tuple(map(public, unique(offsets)[0]))


def support_offsets(support: Support, dimension: int) -> Array:
    """Return the offsets within `support`."""
    if isinstance(support, int):
        return ball(support, dimension)
    return np.array(support, dtype=np.int64).reshape(len(support), dimension)


def support_size(support: Support, dimension: int) -> int:
    """Return the number of offsets within `support`, without listing them."""
    return ball_size(support, dimension) if isinstance(support, int) else len(support)
