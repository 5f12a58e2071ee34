"""Conversions between series and ordinary state-space systems."""

from typing import Any

import numpy as np

from lsi.algebra.modes import Modes
from lsi.algebra.products import delay_line
from lsi.algebra.series import Series, assemble
from lsi.algebra.state_space import StateSpace
from lsi.arguments import Array, as_array, as_sampling_time

_ON_SITE = np.zeros((1, 0), dtype=np.int64)


def causal_coefficients(series: Series) -> Series:
    """A causal series with its head starting at t = 0, and holding at least that value."""
    end = max(series.end, 1)
    data = np.concatenate([series.window(0, end), series.advanced(end - series.end).tail], axis=-1)
    return Series(series.offsets, 0, data, series.modes)


def realize(coefficients: Array, modes: Modes) -> StateSpace:
    """The system with the causal `coefficients` (row, column, coefficient).

    It has one copy of the modes per row or per column, whichever are fewer.
    """
    rows, columns, width = coefficients.shape
    if rows < columns:
        dual = realize(coefficients.swapaxes(0, 1), modes)
        return StateSpace(dual.A.T, dual.C.T, dual.B.T, dual.D.T)
    A, b = delay_line(width - len(modes) - 1, modes)
    C = coefficients[..., 1:].reshape(rows, columns * len(b))
    identity = np.eye(columns)
    return StateSpace(np.kron(identity, A), np.kron(identity, b[:, None]), C, coefficients[..., 0])


def realize_lumped(series: Series) -> StateSpace:
    """A causal series of extent 0 as a system."""
    return realize(causal_coefficients(series).data.sum(axis=0), series.modes)


def as_state_space(system: Any, name: str) -> StateSpace:
    """A discrete-time python-control system as a `StateSpace`."""
    import control

    try:
        system = control.ss(system)
    except ValueError as error:
        raise ValueError(f"{name} is improper or has no state-space form: {error}") from None
    if system.nstates:
        as_sampling_time(system.dt, f"the dt of {name}")
    return StateSpace(*(as_array(getattr(system, letter), name) for letter in "ABCD"))


def series_from_system(system: Any, name: str) -> Series:
    """A discrete-time python-control system as a series of extent 0."""
    system = as_state_space(system, name)
    parts = []
    for j in range(system.shape[1]):
        data = np.hstack([system.D[:, [j]], system.C])[None, :, None]
        parts.append((0, j, Series(_ON_SITE, 0, data, Modes(system.A, system.B[:, j]))))
    return assemble(system.shape, parts)
