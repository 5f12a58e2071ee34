"""Read limits on u: for all inputs or some, and for all sites or each."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from lsi.algebra.sites.sites import Sites
from lsi.base.arguments import Array, as_array, require_ordered, unboxed
from lsi.base.names import Names
from lsi.base.warning import warn


def as_bounds(
    value: Any, name: str, names: Names, size: int, shape: tuple[int, ...] | int
) -> Array:
    """The lowest and the highest u, as (2, size), or as (2, *sites, size) if the sites differ.

    `shape` is that of the sites, or if they are not known, only the number of their axes.
    """
    ends = [[np.array(-np.inf)] * size, [np.array(np.inf)] * size]
    given = (
        value.items() if isinstance(value, Mapping) else [] if value is None else [(None, value)]
    )
    for entry, own in given:
        places = (
            range(size) if entry is None else [names.index("u", size, entry, f"a key of {name}")]
        )
        _warn_if_ambiguous(own, name, len(places), shape)
        for side, end in zip(ends, _as_range(own, name), strict=True):
            end = _spread(end, name, len(places), shape)
            for i, place in enumerate(places):
                side[place] = end[..., i]
    if len({own.shape for side in ends for own in side} - {()}) > 1:
        raise ValueError(f"{name} has limits for different numbers of sites")
    every = np.array(np.broadcast_arrays(*ends[0], *ends[1]))
    low, high = bounds = np.moveaxis(every.reshape(2, size, *every.shape[1:]), 1, -1)
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise _malformed(value, name, "its limits cross; it ")
    return bounds


def on_sites(bounds: Array, sites: Sites, name: str) -> Array:
    """As (2, count, size), or as they are if all sites have the same."""
    if bounds.ndim == 2:
        return bounds
    if bounds.shape[1:-1] != sites.shape:
        own = "x".join(map(str, bounds.shape[1:-1]))
        raise ValueError(f"{name} was given for each of {own} sites, and so does not fit {sites}")
    return sites.gathered(bounds)


def _warn_if_ambiguous(value: Any, name: str, size: int, shape: tuple[int, ...] | int) -> None:
    """Two positive numbers in a list or an array could also be one limit for each of two."""
    if not isinstance(value := unboxed(value), list | np.ndarray) or not (
        size == 2 or shape == (2,)
    ):
        return
    pair = np.array(value, dtype=object).ravel()
    if len(pair) == 2 and all(isinstance(end, Real) for end in pair) and 0 < pair[0] <= pair[1]:
        warn(
            f"{name} is read as the pair (low, high) = ({pair[0]:g}, {pair[1]:g}); write a tuple "
            f"to mean that, or (-limits, limits) for one limit on each "
            f"{'input' if size == 2 else 'site'}"
        )


def _as_range(value: Any, name: str) -> list[Array]:
    require_ordered(value := unboxed(value), name)
    if isinstance(value, np.ndarray) and value.size == 2:
        value = value.ravel().tolist()
    if isinstance(value, tuple | list) and len(value) == 2:
        pairs = zip(value, (-np.inf, np.inf), strict=True)
        return [_as_end(open_end if end is None else end, name) for end, open_end in pairs]
    if isinstance(value, tuple) and len(value) != 1:
        raise _malformed(value, name, "")
    return [-(end := _as_end(value, name)), end]


def _as_end(value: Any, name: str) -> Array:
    """Numbers, or infinities in any precision."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a number, not the bool {value}")
    if (end := np.asarray(unboxed(value))).dtype.kind == "f":
        is_open = np.isinf(end)
        return np.where(is_open, end, as_array(np.where(is_open, 0, end), name))
    return as_array(value, name)


def _spread(end: Array, name: str, size: int, shape: tuple[int, ...] | int) -> Array:
    """As (size,) or (*sites, size)."""
    if end.size == 1:
        return np.full(size, end.item())
    if isinstance(shape, int):
        shape = () if end.shape == (size,) else end.shape[:shape]
    if end.shape == shape:
        return end[..., None].repeat(size, axis=-1)
    if end.shape not in ((size,), (*shape, size)):
        raise ValueError(
            f"{name} has a limit of the shape {end.shape}, but must have one number, one for each "
            f"of the {size} inputs, or one for each site, as in {(*shape, size)}"
        )
    return end


def _malformed(value: Any, name: str, cause: str) -> ValueError:
    return ValueError(
        f"{name} is {value!r:.80}, but {cause}must be a positive number, a pair (low, high), or a "
        "mapping from entries of u to either"
    )
