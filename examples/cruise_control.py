"""Cooperative cruise control: each car listens to the one ahead, and keeps a time headway.

The length of a ring road is a drift, so no closed loop has finite extent. Prints the controllers,
and saves cruise_control.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

DT = 0.1
HEADWAY = 0.7
LAG = 0.2
DELAY = 1  # seconds, and steps
CARS = 16
STEPS = 120

# Spacing error in m, speed in m/s, and acceleration in m/s^2.
error, speed, acceleration = np.eye(3)[:, None]
closing = (lsi.shift(1) - 1) * speed
model = lsi.standard_channels(
    A=[[closing - HEADWAY * acceleration], [acceleration], [-acceleration / LAG]],
    B2=[0, 0, 1 / LAG],
    C2=[[error], [closing], [acceleration]],  # with its own speed, a car would resist a new one
    state_weight=[[error], [closing]],
    sensor_noise=[0.03, 0.03, 0.03],
    actuator_noise=0.5 * np.sqrt(DT),
    names={"x": ["spacing error", "speed", "acceleration"]},
)
plant = lsi.LTSIPlant.from_continuous(**model, dt=DT).delayed(inputs=DELAY)

laws = {
    "own sensors": lsi.tune(plant, communication_extent=0, order=0),
    "and the car ahead": lsi.tune(plant, communication_extent=[0, 1], order=1),
}

braking = np.zeros((STEPS, CARS, plant.ndisturbances))
braking[:10, 2, -1] = -4  # each unit is 0.5 m/s^2: car 2 brakes at 2 m/s^2 for a second
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for (name, tuned), ax in zip(laws.items(), axes, strict=True):
    run = lsi.simulate(plant, tuned.controller, sites=CARS, w=braking)
    print(tuned)
    print(f"marginal: {tuned.verify().marginal}")
    slowest = run["speed"][:, 2:7].min(axis=0)
    print(f"lowest speed of that car and the next four: {slowest.round(2)} m/s\n")
    lsi.plot_simulation(run, "x", "speed", ax=ax).set_title(f"speed in m/s, {name}")
figure.savefig("cruise_control.png", dpi=130)
