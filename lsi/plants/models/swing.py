"""Generators in a power grid."""

from typing import Any

import numpy as np

from lsi._base.arguments import as_positive
from lsi.plants.channels import standard_channels
from lsi.plants.models.differences import laplacian, slopes
from lsi.plants.plant import LTSIPlant


class Swing(LTSIPlant):
    """Generators on a line, by the linearized swing equation.

    With the angle in rad, the frequency f in rad/s, and powers per unit::

        d angle/dt = f,    inertia df/dt = tie laplacian(angle) - damping f + u + w_u

    A site measures f. The cost weighs f, the flow on each line and u. The common angle is a drift,
    so this plant is for `tune`. On a machine, "free" ends give an island, and "fixed" ones tie it
    to an infinite bus.

    Parameters
    ----------
    inertia : float
        In s^2/rad: ``2 H / omega_0`` for the inertia constant H and the nominal frequency.
    damping : float
        In s/rad.
    tie : float
        The power on a line per rad across it.
    dt : float
        The sampling time, in s.
    method : str
        As for `LTSIPlant.from_continuous`.
    **channels
        Weights and noise intensities, as for `standard_channels`.
    """

    _axes = 1

    def __init__(
        self,
        inertia: float = 0.035,
        damping: float = 0.005,
        tie: float = 2.0,
        dt: float = 0.02,
        *,
        method: str = "zoh",
        **channels: Any,
    ) -> None:
        self.inertia = as_positive(inertia, "inertia")
        self.tie = as_positive(tie, "tie")
        self.damping = as_positive(damping, "damping", or_zero=True)
        angle, f = np.eye(2)[:, None]
        power = self.tie * laplacian(self._axes) * angle - self.damping * f
        defaults: dict[str, Any] = {
            "input_weight": 3,
            "actuator_noise": 0.007,
            "sensor_noise": 0.0015,
        }
        names = {"x": ["angle", "frequency"], "u": ["power"], "y": ["frequency"]}
        if "state_weight" not in channels:
            defaults["state_weight"] = [[f], [self.tie * slopes(self._axes) @ angle]]
            names["zeta"] = ["frequency", *(f"flow {i}" for i in range(self._axes)), "power"]
        A = [[f], [power / self.inertia]]
        B2 = f.T / self.inertia
        model = standard_channels(A, B2, C2=f, **defaults | {"names": names} | channels)
        super().__init__(LTSIPlant.from_continuous(**model, dt=dt, method=method))


class Swing2D(Swing):
    """The generators of `Swing` on a square grid, with the same parameters."""

    _axes = 2
