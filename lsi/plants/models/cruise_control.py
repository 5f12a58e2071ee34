"""Adaptive cruise control."""

from typing import Any

import numpy as np

from lsi.algebra.transfer.spatial_tf import shift
from lsi.base.arguments import as_positive
from lsi.base.sampling import as_steps
from lsi.plants.channels import standard_channels
from lsi.plants.plant import LTSIPlant, parts_of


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
        self.lag, self.delay = as_positive(lag, "lag"), as_positive(delay, "delay", or_zero=True)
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
