"""Vehicles in a line: a formation, and cars that keep a time headway."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsi._base.arguments import as_choice, as_list, as_positive, as_sampling_time, as_steps, unbox
from lsi.plants.channels import standard_channels
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.spatial_tf import shift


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
        dt = as_sampling_time(dt) or 1.0
        self.lag = as_positive(lag, "lag", or_zero=True)
        if 0 < self.lag <= dt / 2:
            raise ValueError(f"lag={lag} is too short for dt={dt}; use lag=0 or a smaller dt")
        if self.lag:
            A = [[1, dt, 0], [0, 1, dt], [0, 0, 1 - dt / self.lag]]
            B2 = [0, 0, dt / self.lag]
        else:
            A = [[1, dt], [0, 1]]
            B2 = [dt**2 / 2, dt]
        position, speed = np.eye(len(A))[:2, None]
        gap = (shift(1) - 1) * position
        closing = (shift(1) - 1) * speed
        offered = {"position": position, "speed": speed, "gap": gap, "relative_speed": closing}
        self.sensors = tuple(
            as_list([sensors] if isinstance(unbox(sensors), str) else sensors, "sensors", '["gap"]')
        )
        if not self.sensors:
            raise ValueError(f"sensors is empty; choose from {', '.join(offered)}")
        C2 = [[shift(0) * offered[as_choice(s, "sensors", list(offered))]] for s in self.sensors]
        weight = [
            [as_positive(gap_weight, "gap_weight", or_zero=True) * gap],
            [as_positive(speed_weight, "speed_weight", or_zero=True) * speed],
        ]
        super().__init__(**standard_channels(A, B2, C2, state_weight=weight, **channels), dt=dt)


class CruiseControl(LTSIPlant):
    """Cars that keep a time headway to the one ahead, which is at offset 1.

    With the spacing error e in m, the speed v in m/s, and accelerations in m/s^2::

        de/dt = v_ahead - v - headway a,    dv/dt = a,    lag da/dt = u(t - delay) + w_u - a

    A car measures e, the closing speed, v and a. The cost weighs e, the closing speed and u. The
    length of a ring road is a drift, so this plant is for `tune`.

    A tuned law does not read v. Feedback from its own speed would make a car resist any lasting
    change of the speed ahead, and so give up its headway. The common speed is then a drift too.

    Parameters
    ----------
    headway : float
        The desired gap grows by this many seconds times the speed.
    lag : float
        The engine's time constant, in s.
    delay : float
        The actuator's dead time in s, a multiple of `dt`.
    dt : float
        The sampling time, in s.
    **channels
        Weights and noise intensities, as for `standard_channels`.
    """

    def __init__(
        self,
        headway: float = 0.7,
        lag: float = 0.1,
        delay: float = 0.2,
        dt: float = 0.1,
        **channels: Any,
    ) -> None:
        self.headway = as_positive(headway, "headway", or_zero=True)
        self.lag = as_positive(lag, "lag")
        self.delay = as_positive(delay, "delay", or_zero=True)
        e, v, a = np.eye(3)[:, None]
        closing = (shift(1) - 1) * v
        defaults: dict[str, Any] = {
            "sensor_noise": [0.03, 0.03, 0.015, 0.03],
            "actuator_noise": 0.05,
        }
        names = {"x": ["spacing error", "speed", "acceleration"], "u": ["command"]}
        names["y"] = ["spacing error", "closing speed", "speed", "acceleration"]
        if "state_weight" not in channels:
            defaults["state_weight"] = [[e], [closing]]
            names["zeta"] = ["spacing error", "closing speed", "command"]
        model = standard_channels(
            A=[[closing - self.headway * a], [a], [-a / self.lag]],
            B2=a.T / self.lag,
            C2=[[e], [closing], [v], [a]],
            **defaults | {"names": names} | channels,
        )
        car = LTSIPlant.from_continuous(**model, dt=dt)
        car = car.delayed(inputs=as_steps(delay, car.dt, "delay"))
        super().__init__(parts_of(car).noted(unread=(names["y"].index("speed"),)))
