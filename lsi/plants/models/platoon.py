"""A platoon of vehicles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsi.algebra.transfer.spatial_tf import shift
from lsi.base.arguments import as_choice, as_list, as_positive, unboxed
from lsi.base.sampling import as_sampling_time
from lsi.plants.channels import standard_channels
from lsi.plants.plant import LTSIPlant


class Platoon(LTSIPlant):
    """Vehicles in a line, in deviations from a steady formation.

    Vehicle j - 1 drives ahead of vehicle j, so positive offsets look ahead. The cost weighs the gap
    ``p[j-1] - p[j]``, the speed and the input, which is the commanded acceleration. So a law
    holds the formation's speed. For cars that follow a leader at any speed, see `CruiseControl`.

    Parameters
    ----------
    dt : float
        The sampling time.
    lag : float
        The engine's time constant. With 0, the state is position and speed, and the input is held
        over each step. Otherwise acceleration is a third state, and the steps are Euler's, which
        needs ``lag > dt / 2``.
    sensors : str or sequence of str
        What each vehicle measures, from "position", "speed", "gap" and "relative_speed".
    gap_weight, speed_weight : float
        The factors on gap and speed in the regulated output.
    **channels
        `input_weight`, `actuator_noise` and `sensor_noise`, as for `standard_channels`.
    """

    def __init__(
        self,
        dt: float = 0.5,
        lag: float = 0.0,
        sensors: str | Sequence[str] = "position",
        *,
        gap_weight: float = 1.0,
        speed_weight: float = 1.0,
        **channels: Any,
    ) -> None:
        dt, self.lag = as_sampling_time(dt) or 1.0, as_positive(lag, "lag", or_zero=True)
        if 0 < self.lag <= dt / 2:
            raise ValueError(f"lag={lag} is too short for dt={dt}; use lag=0 or a smaller dt")
        if self.lag:
            A, B2 = [[1, dt, 0], [0, 1, dt], [0, 0, 1 - dt / self.lag]], [0, 0, dt / self.lag]
        else:
            A, B2 = [[1, dt], [0, 1]], [dt**2 / 2, dt]
        position, speed = np.eye(len(A))[:2, None]
        gap, closing = (shift(1) - 1) * position, (shift(1) - 1) * speed
        offered = {"position": position, "speed": speed, "gap": gap, "relative_speed": closing}
        self.sensors = tuple(
            as_list(
                [sensors] if isinstance(unboxed(sensors), str) else sensors, "sensors", '["gap"]'
            )
        )
        if not self.sensors:
            raise ValueError(f"sensors is empty; choose from {', '.join(offered)}")
        C2 = [[shift(0) * offered[as_choice(s, "sensors", list(offered))]] for s in self.sensors]
        weight = [
            [as_positive(gap_weight, "gap_weight", or_zero=True) * gap],
            [as_positive(speed_weight, "speed_weight", or_zero=True) * speed],
        ]
        super().__init__(**standard_channels(A, B2, C2, state_weight=weight, **channels), dt=dt)
