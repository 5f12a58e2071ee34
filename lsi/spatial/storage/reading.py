"""Read anything that stands for a `SpatialTF`: numbers, arrays, mappings and systems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsi._base.arguments import as_array, as_sampling_time, unbox
from lsi._numerics.modes import Modes
from lsi.spatial import offsets as lattice
from lsi.spatial.storage.series import Series
from lsi.spatial.storage.state_space import StateSpace
from lsi.spatial.storage.value import Value, assemble, invert, multiply

_ON_SITE = np.zeros((1, 0), dtype=np.int64)


def is_system(value: Any) -> bool:
    return isinstance(value, StateSpace) or (hasattr(value, "dt") and hasattr(value, "ninputs"))


def is_state_space(value: Any) -> bool:
    return is_system(value) and all(isinstance(getattr(value, M, None), np.ndarray) for M in "ABCD")


def as_state_space(system: Any, name: str) -> StateSpace:
    """Return a system that `is_state_space`, in its own states."""
    if isinstance(system, StateSpace):
        return system
    A, B, C, D = (as_array(getattr(system, letter), name) for letter in "ABCD")
    return StateSpace(A, B, C, D, _period(system, name) if len(A) else None)


def value_of_system(system: Any, name: str) -> Value:
    """Return a discrete-time system as a value of extent 0."""
    if is_state_space(system):
        system = as_state_space(system, name)
        columns = [(0, j, _column(system, j)) for j in range(system.shape[1])]
        return Value(assemble(system.shape, columns).form, system.dt)
    if not (hasattr(system, "num") and hasattr(system, "den")):
        raise TypeError(
            f"{name} must be a linear system with a state space or a transfer function, not "
            f"{type(system).__name__}"
        )
    # Entry by entry: a common realization would lose the small ones beside the large.
    entries = [
        (i, j, multiply(_polynomial(above, name), invert(_polynomial(below, name))))
        for i, row in enumerate(zip(system.num, system.den, strict=True))
        for j, (above, below) in enumerate(zip(*row, strict=True))
    ]
    static = all(len(p) == 1 for part in (system.num, system.den) for row in part for p in row)
    dt = None if static else _period(system, name)
    return Value(assemble((system.noutputs, system.ninputs), entries).form, dt)


def _period(system: Any, name: str) -> float | None:
    return as_sampling_time(system.dt, f"the dt of {name}")


def _polynomial(coefficients: Any, name: str) -> Value:
    data = as_array(coefficients, name)
    return Value.precise_if_small(Series(_ON_SITE, 1 - len(data), data[None, None, None]).trimmed())


def _column(system: StateSpace, j: int) -> Value:
    modes, kept = Modes(system.A, system.B[:, j]).connected_to(system.C)
    modes, scale = modes.balanced()
    data = np.hstack([system.D[:, [j]], system.C[:, kept] * scale])[None, :, None]
    series = Series(_ON_SITE, 0, data, modes).trimmed()
    return Value.precise_if_small(series) if len(modes) else Value(series)


class ValueHolder:
    """The base of `SpatialTF`, by which this module knows one."""

    __slots__ = ("_value",)
    _value: Value


def as_value(value: Any, name: str, *, flat: tuple[int, int] | None = None) -> Value:
    """Return anything that stands for a `SpatialTF`. A vector takes the shape `flat`."""
    if isinstance(value, ValueHolder):
        return value._value
    value = unbox(value)
    if isinstance(value, Mapping):
        return _from_taps(value, name, flat)
    if is_system(value):
        return value_of_system(value, name)
    if isinstance(value, list | tuple) and _holds_systems(value):
        if any(isinstance(row, list | tuple) for row in value):
            return block_value(value, name)
        return block_value([value], name).reshaped(*_flat_shape(len(value), name, flat))
    array = as_array(value, name)
    if array.ndim > 2:
        raise ValueError(f"{name} has {array.ndim} axes; give a matrix, or {{offset: matrix}}")
    if array.ndim < 2:
        array = array.reshape(_flat_shape(array.size, name, flat))
    return Value(Series.static(array))


def _flat_shape(size: int, name: str, flat: tuple[int, int] | None) -> tuple[int, int]:
    if size == 1:
        return 1, 1
    if flat is None:
        raise ValueError(
            f"{name} is a flat vector, which could be a row or a column; write [[a, b]] or "
            "[[a], [b]]"
        )
    return (1, size) if flat[0] == 1 else (size, 1)


def _holds_systems(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_systems, value))
    return isinstance(value, ValueHolder) or is_system(value)


def _from_taps(taps: Mapping[Any, Any], name: str, flat: tuple[int, int] | None) -> Value:
    """Read a user's mapping from offsets to taps."""
    offsets = lattice.as_offsets(taps, name)
    parts: list[tuple[int, int, Value]] = []
    for offset, value in zip(offsets, taps.values(), strict=True):
        where = f"{name} at offset {lattice.public(offset)}"
        tap = as_value(value, where, flat=flat)
        if tap.form.offsets.any():
            raise ValueError(f"{where} depends on theta, but a tap must not")
        if parts and tap.shape != parts[0][2].shape:
            raise ValueError(
                f"{where} has shape {tap.shape}, but at offset {lattice.public(offsets[0])} "
                f"it has shape {parts[0][2].shape}"
            )
        parts.append((0, 0, tap.rearranged(np.asarray, offset[None][: len(tap.form.offsets)])))
    return assemble(parts[0][2].shape, parts)


def block_value(rows: Sequence[Sequence[Any]], name: str) -> Value:
    """Assemble the block matrix of `rows`.

    The number 0 stands for a zero block of the size that fits.
    """
    if not rows or not all(isinstance(r, list | tuple) and len(r) == len(rows[0]) for r in rows):
        raise ValueError(f"{name} must be a list of rows, each with the same number of blocks")
    heights: dict[int, int] = {}
    widths: dict[int, int] = {}
    blocks = {}
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if isinstance(value, int | float) and value == 0:
                continue
            block = blocks[i, j] = as_value(value, f"{name}[{i}][{j}]")
            wanted = heights.setdefault(i, block.shape[0]), widths.setdefault(j, block.shape[1])
            if block.shape != wanted:
                raise ValueError(
                    f"{name}[{i}][{j}] has shape {block.shape}, but its neighbours need {wanted}"
                )
    tops = np.cumsum([0] + [heights.get(i, 1) for i in range(len(rows))]).tolist()
    lefts = np.cumsum([0] + [widths.get(j, 1) for j in range(len(rows[0]))]).tolist()
    return assemble((tops[-1], lefts[-1]), [(tops[i], lefts[j], b) for (i, j), b in blocks.items()])
