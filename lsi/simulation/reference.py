"""Read set-points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lsi.algebra.sites.sites import Sites
from lsi.base.arguments import Array, as_array
from lsi.base.names import Names


def as_reference(
    value: Any, sites: Sites, names: Names, signal: str, size: int, steps: int | None = None
) -> list[tuple[Any, Array]]:
    """Pairs of some entries of `signal`, and their set-points as (step, count, entry).

    Each axis has the length 1 where they are all alike.
    """
    if not isinstance(value, Mapping):
        return [] if value is None else [(slice(size), _spread(value, sites, size, steps))]
    places = (names.index(signal, size, key, "a key of reference") for key in value)
    pairs = zip(places, value.values(), strict=True)
    return [([place], _spread(own, sites, 1, steps)) for place, own in pairs]


def less(
    y: Array, reference: list[tuple[Any, Array]], step: int = 0, blind: Array | None = None
) -> Array:
    """Return what the controller sees: y less the `reference`, and zero where it is `blind`."""
    error = y.copy() if reference else y
    for entries, values in reference:
        error[:, entries] -= values[step % len(values)]
    return error if blind is None else np.where(blind, 0.0, error)


def _spread(value: Any, sites: Sites, size: int, steps: int | None) -> Array:
    array = as_array(value, "reference", finite=steps is not None)  # a runner holds a NaN
    shape = sites.shape
    alike = (1,) * sites.dimension
    readings = {(*shape, size): (1, *shape, size), shape: (1, *shape, 1)}
    readings.setdefault((size,), (1, *alike, size))
    if steps:
        for form in ((*shape, size), shape, (size,), ()):
            readings.setdefault((steps, *form), (steps, *readings.get(form, (1, *alike, 1))[1:]))
    if array.size == 1:
        return array.reshape(1, 1, 1)
    flat = sites.count * size
    if array.shape not in readings and array.shape in ((flat,), (steps, flat)):
        return array.reshape(-1, sites.count, size)
    if array.shape not in readings:
        raise ValueError(
            f"reference has shape {array.shape}, but must be a number, or have one of the shapes "
            f"{', '.join(map(str, readings))}, or be stacked over the present sites"
        )
    array = array.reshape(readings[array.shape])
    return sites.gathered(array) if array.shape[1:-1] == shape else array.reshape(len(array), 1, -1)
