"""The shortest string-stable headway of a platoon whose radio loses messages.

Each car controls at 100 Hz, and sends at 10 Hz. It measures its spacing error, its closing speed
and its acceleration, and hears those of the car ahead. Both laws are tuned at one headway: one for
perfect links, and one for these. Prints the headways, and saves lossy_platoon.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

DT = 0.01
LAG = 0.4
HEADWAY = 0.3  # seconds
LOSSES = (0.0, 0.3, 0.5, 0.7)


def platoon(headway):
    error, speed, acceleration = np.eye(3)[:, None]
    closing = (lsi.shift(1) - 1) * speed
    model = lsi.standard_channels(
        A=[[closing - headway * acceleration], [acceleration], [-acceleration / LAG]],
        B2=acceleration.T / LAG,
        C2=[[error], [closing], [acceleration]],
        state_weight=[[error], [closing]],
        sensor_noise=[0.01, 0.03, 0.0002],
    )
    return lsi.LTSIPlant.from_continuous(**model, dt=DT, method="on_site")


def shortest_headway(law, links):
    """The loop is marginal, and not unstable, exactly if no wave grows from car to car."""
    low = 0.1
    high = 3.0
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        is_sound = lsi.verify(platoon(middle), law, links=links).marginal
        low, high = (low, middle) if is_sound else (middle, high)
    return high


perfect = lsi.tune(platoon(HEADWAY), communication_extent=[0, 1], order=0)
headways = []
print("loss   tuned for perfect links   tuned for these")
for loss in LOSSES:
    radio = lsi.Links(delay=2, every=10, loss=loss)
    tuned = lsi.tune(platoon(HEADWAY), **perfect.request, links=radio)
    headways.append([shortest_headway(own.controller, radio) for own in (perfect, tuned)])
    print(f"{loss:4.0%} {headways[-1][0]:23.2f} s {headways[-1][1]:15.2f} s")

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.plot(100 * np.array(LOSSES), headways, "o-", label=["for perfect links", "for these links"])
ax.set(xlabel="messages lost (%)", ylabel="shortest string-stable headway (s)", ylim=0)
ax.legend(title="the law is tuned")
figure.savefig("lossy_platoon.png", dpi=120)
