"""Cross-directional control of a paper machine."""

from collections.abc import Sequence

import numpy as np

from lsi._base.arguments import as_array, as_positive, as_steps
from lsi.plants.plant import LTSIPlant
from lsi.spatial.spatial_tf import SpatialTF, z


class PaperMachine(LTSIPlant):
    """A row of actuators across a moving sheet, and a scanner further down that reads its weight.

    With the deviation of the weight in g/m^2, and u in units that move it by as much::

        weight = response(theta) exp(-s dead_time) / (1 + s lag) u + streak,    y = weight + noise

    Each lane has its own streak, a slow random load. The cost weighs the weight and u.

    Parameters
    ----------
    response : sequence of float
        The steady effect of an actuator on its own lane, on the next to either side, and so on.
    lag : float
        The actuator's time constant, in s.
    dead_time : float
        The sheet's travel to the scanner in s, a multiple of `dt`.
    dt : float
        The time of one scan, in s.
    streak_size, streak_time : float
        The standard deviation of a streak in g/m^2, and the time in s over which it fades.
    sensor_noise : float
        The standard deviation of one reading, in g/m^2.
    input_weight : float
        The factor on u in the cost.
    """

    def __init__(
        self,
        response: Sequence[float] = (1.0, 0.48, -0.025, -0.04),
        lag: float = 60.0,
        dead_time: float = 75.0,
        dt: float = 25.0,
        *,
        streak_size: float = 0.5,
        streak_time: float = 1200.0,
        sensor_noise: float = 0.1,
        input_weight: float = 0.1,
    ) -> None:
        self.response = tuple(as_array(response, "response").ravel().tolist())
        self.lag = as_positive(lag, "lag")
        dt = as_positive(dt, "dt")
        self.dead_time = as_positive(dead_time, "dead_time", or_zero=True)
        a = np.exp(-dt / self.lag)
        b = np.exp(-dt / as_positive(streak_time, "streak_time"))
        lanes = range(1 - len(self.response), len(self.response))
        spread = SpatialTF({k: self.response[abs(k)] for k in lanes} or {0: 0})
        if not spread.offsets:
            raise ValueError("response must have an entry that is not zero")
        G = spread * (1 - a) / (z - a)
        streak = as_positive(streak_size, "streak_size") * np.sqrt(1 - b**2) / (z - b)
        noise = as_positive(sensor_noise, "sensor_noise", or_zero=True)
        effort = as_positive(input_weight, "input_weight", or_zero=True)
        names = {
            "w": ["streak", "noise"],
            "u": ["move"],
            "zeta": ["weight", "move"],
            "y": ["weight"],
        }
        P = [[streak, 0, G], [0, 0, effort], [streak, noise, G]]
        sheet = LTSIPlant.from_transfer(P, dt=dt, names=names)
        super().__init__(sheet.delayed(inputs=as_steps(dead_time, dt, "dead_time")))
