"""The smallest time headway at which a platoon does not amplify from car to car.

The vehicle and the law are those of Ploeg et al. (2011):

    position = u / (s^2 (0.1 s + 1)),    (1 + h s) u = (0.2 + 0.7 s) e + u_ahead(t - 0.15)

where e is the spacing error. Without radio, the last term is missing.
"""

import numpy as np

import lsi

DT = 0.005
LAG = 0.1
RADIO_DELAY = 0.15  # seconds


def platoon(headway):
    """The filter 1 / (1 + h s) is a part of the car, so its u can be measured and sent."""
    error, speed, acceleration, command = np.eye(4)[:, None]
    rate = (lsi.shift(1) - 1) * speed - headway * acceleration
    model = lsi.standard_channels(
        A=[[rate], [acceleration], [(command - acceleration) / LAG], [-command / headway]],
        B2=command.T / headway,
        C2=[[error], [rate], [lsi.shift(1) * command]],
        names={"y": ["error", "its rate", "radio"]},
    )
    late = round(RADIO_DELAY / DT)
    return lsi.LTSIPlant.from_continuous(**model, dt=DT).delayed(measurements={"radio": late})


def string_gain(headway, cooperative):
    law = lsi.Controller(D=[[0.2, 0.7, cooperative]])
    return lsi.verify(platoon(headway), law, sites=100, boundary="open").string_gain


def smallest_headway(cooperative):
    low = 0.1
    high = 5.0
    while high - low > 0.003:
        middle = (low + high) / 2
        low, high = (middle, high) if string_gain(middle, cooperative) > 1 else (low, middle)
    return high


if __name__ == "__main__":
    print(f"without radio, at 1 s, a wave grows {string_gain(1, False):.3f} times per car")
    print(f"smallest headway without radio: {smallest_headway(False):.2f} s")
    print(f"smallest headway with radio:    {smallest_headway(True):.2f} s")
