"""Cooperative cruise control: each car listens to the one ahead, and keeps a time headway.

The length of a ring road is a drift, so no closed loop has finite extent. Prints the controllers,
and saves cruise_control.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

DT, HEADWAY, LAG = 0.1, 0.7, 0.2  # seconds
CARS, STEPS = 16, 120

ahead = lsi.shift(1)
# Spacing error in m, speed in m/s, acceleration in m/s^2, and the command of one step ago.
error, speed, acceleration, command = np.eye(4)[:, None]
closing = (ahead - 1) * speed
A = [
    [error + DT * (closing - HEADWAY * acceleration)],
    [speed + DT * acceleration],
    [acceleration + DT / LAG * (command - acceleration)],
    [0 * command],
]
channels = lsi.standard_channels(
    A,
    B2=command.T,
    C2=[[error], [closing], [speed], [acceleration]],
    state_weight=[[error], [closing]],
    sensor_noise=[0.1, 0.1, 0.05, 0.1],
    actuator_noise=0.5,
)
plant = lsi.LTSIPlant(**channels, dt=DT)

laws = {
    "own sensors": lsi.tune(plant, communication_extent=0, order=0),
    "and the car ahead": lsi.tune(plant, communication_extent=[0, 1], order=1),
}

braking = np.zeros((STEPS, CARS, plant.ndisturbances))
braking[:10, 2, -1] = -4  # times the actuator noise: car 2 brakes at 2 m/s^2 for a second
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for (name, tuned), ax in zip(laws.items(), axes, strict=True):
    run = lsi.simulate(plant, tuned.controller, sites=CARS, w=braking)
    print(tuned)
    print(f"marginal: {tuned.verify().marginal}")
    slowest = run.x[:, 2:7, 1].min(axis=0)
    print(f"lowest speed of that car and the next four: {slowest.round(2)} m/s\n")
    lsi.plot_simulation(run, "x", 1, ax=ax).set_title(f"speed in m/s, {name}")
figure.savefig("cruise_control.png", dpi=130)
