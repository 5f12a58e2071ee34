"""The usual disturbances and weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsi._base.names import Names
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import as_block, as_state_matrix, as_weight, is_diagonal, size_of


def standard_channels(
    A: Any,
    B2: Any,
    C2: Any,
    *,
    state_weight: Any = 1.0,
    input_weight: Any = 1.0,
    actuator_noise: Any = 1.0,
    sensor_noise: Any = 1.0,
    state_noise: Any = None,
    names: Mapping[str, Sequence[str] | str] | None = None,
) -> dict[str, Any]:
    """Return the blocks of a plant with noise on its sensors and actuators, and weights on x and u.

    With ``w = [w_y; w_u]``::

        x+   = A x + B2 (u + actuator_noise w_u)
        zeta = [state_weight x; input_weight u]
        y    = C2 x + sensor_noise w_y

    Parameters
    ----------
    A, B2, C2 : array_like, mapping or SpatialTF
        As for `LTSIPlant`.
    state_weight, input_weight, actuator_noise, sensor_noise : float, array_like or SpatialTF
        A scalar, a flat vector for a diagonal, or a block. They multiply the signals, so they are
        the square roots of LQG weights and covariances.
    state_noise : float, array_like or SpatialTF, optional
        The same for a disturbance that does not enter with u, such as a load or turbulence. It adds
        ``state_noise w_x`` to the next state, and w_x to the end of w.
    names : mapping, optional
        As for `LTSIPlant`. Where the weights are diagonal, zeta takes the names of x and u, and w
        those of y and u with "noise" appended, unless they are given or there is `state_noise`.

    Returns
    -------
    dict
        Keyword arguments for `LTSIPlant` or `LTSIPlant.from_continuous`.

    Examples
    --------
    >>> lsi.LTSIPlant(**lsi.standard_channels(A={0: 1.1, 1: 0.2}, B2=1, C2=1, input_weight=3)).D12
    [[0],
     [3]]
    """
    A, x = as_state_matrix(A)
    B2 = as_block(B2, "B2", rows=x)
    C2 = as_block(C2, "C2", columns=x)
    u = size_of("B2", B2.shape[1], "column")
    y = size_of("C2", C2.shape[0], "row")
    Q = as_block(as_weight(state_weight, "state_weight", x), "state_weight", columns=x)
    R = as_block(as_weight(input_weight, "input_weight", u), "input_weight", columns=u)
    W = as_block(as_weight(actuator_noise, "actuator_noise", u), "actuator_noise", rows=u)
    V = as_block(as_weight(sensor_noise, "sensor_noise", y), "sensor_noise", rows=y)
    block = SpatialTF.block
    pushes = B2 @ W
    if state_noise is not None:
        loads = as_block(as_weight(state_noise, "state_noise", x), "state_noise", rows=x)
        pushes = block([[pushes, loads]])
    blocks = {
        "A": A,
        "B1": block([[np.zeros((x[0], V.shape[1])), pushes]]),
        "B2": B2,
        "C1": block([[Q], [np.zeros((R.shape[0], x[0]))]]),
        "C2": C2,
        "D12": block([[np.zeros((Q.shape[0], u[0]))], [R]]),
        "D21": block([[V, np.zeros((y[0], pushes.shape[1]))]]),
    }
    if names is None:
        return blocks
    sizes = {"w": blocks["B1"].shape[1], "zeta": blocks["C1"].shape[0]}
    given = Names.of(names, {"x": x[0], "u": u[0], "y": y[0]} | sizes)
    derived = Names()
    if {"x", "u"} <= set(given) and is_diagonal(Q) and is_diagonal(R):
        derived = derived.replaced(zeta=given["x"]).extended("zeta", given["u"])
    if {"y", "u"} <= set(given) and is_diagonal(V) and is_diagonal(W) and state_noise is None:
        on_y, on_u = ([f"{name} noise" for name in given[signal]] for signal in "yu")
        derived = derived.replaced(w=on_y).extended("w", on_u)
    return blocks | {"names": {**derived, **given}}
