"""The usual disturbances and weights."""

from typing import Any

import numpy as np

from lsi.algebra.blocks import as_block, as_state_matrix, as_weight, size_of
from lsi.algebra.spatial_tf import SpatialTF


def standard_channels(
    A: Any,
    B2: Any,
    C2: Any,
    *,
    state_weight: Any = 1.0,
    input_weight: Any = 1.0,
    actuator_noise: Any = 1.0,
    sensor_noise: Any = 1.0,
) -> dict[str, Any]:
    """The blocks of a plant with noise on its sensors and actuators, and weights on x and u.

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

    Returns
    -------
    dict
        Keyword arguments for `LTSIPlant`.

    Examples
    --------
    >>> lsi.LTSIPlant(**lsi.standard_channels(A={0: 1.1, 1: 0.2}, B2=1, C2=1, input_weight=3)).D12
    [[0],
     [3]]
    """
    A, x = as_state_matrix(A)
    B2, C2 = as_block(B2, "B2", rows=x), as_block(C2, "C2", columns=x)
    u, y = size_of("B2", B2.shape[1], "column"), size_of("C2", C2.shape[0], "row")
    Q = as_block(as_weight(state_weight, "state_weight", x), "state_weight", columns=x)
    R = as_block(as_weight(input_weight, "input_weight", u), "input_weight", columns=u)
    W = as_block(as_weight(actuator_noise, "actuator_noise", u), "actuator_noise", rows=u)
    V = as_block(as_weight(sensor_noise, "sensor_noise", y), "sensor_noise", rows=y)
    block = SpatialTF.block
    return {
        "A": A,
        "B1": block([[np.zeros((x[0], V.shape[1])), B2 @ W]]),
        "B2": B2,
        "C1": block([[Q], [np.zeros((R.shape[0], x[0]))]]),
        "C2": C2,
        "D12": block([[np.zeros((Q.shape[0], u[0]))], [R]]),
        "D21": block([[V, np.zeros((y[0], W.shape[1]))]]),
    }
