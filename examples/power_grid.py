"""Frequency control of generators on a line, by the swing equation.

Only frequency is measured, so the common angle is a drift. Prints the controllers, and saves
power_grid.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

DT = 0.02  # s
INERTIA = 0.035
DAMPING = 0.005
TIE = 2.0  # per unit of power, with angles in rad and time in s
GENERATORS = 60
STEPS = 150

left = lsi.shift(1)
right = lsi.shift(-1)
angle, frequency = np.eye(2)[:, None]
power = TIE * (left - 2 + right) * angle - DAMPING * frequency
model = lsi.standard_channels(
    A=[[frequency], [power / INERTIA]],
    B2=[0, 1 / INERTIA],
    C2=frequency,
    state_weight=[[frequency], [TIE * (1 - left) * angle]],  # and the flow on each line
    input_weight=3,
    actuator_noise=0.05 * np.sqrt(DT),
    sensor_noise=0.01 * np.sqrt(DT),
    names={"x": ["angle", "frequency"]},
)
plant = lsi.LTSIPlant.from_continuous(**model, dt=DT)

droop = lsi.tune(plant, communication_extent=0, order=0)
print(droop)
print(f"droop gain: {droop.controller.D.matrices()[0].item():.3f}\n")
tuned = lsi.tune(plant, communication_extent=1, order=1)
print(tuned)
print(f"marginal: {tuned.verify().marginal}")

fault = np.zeros((STEPS, GENERATORS, plant.ndisturbances))
fault[:5, GENERATORS // 2, -1] = -10  # each unit is 0.05: half a unit is lost for 0.1 s
laws = {"no control": lsi.Controller(D=0), "one hop, one state": tuned.controller}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for (name, controller), ax in zip(laws.items(), axes, strict=True):
    run = lsi.simulate(plant, controller, sites=GENERATORS, w=fault)
    lsi.plot_simulation(run, "x", "frequency", ax=ax).set_title(f"frequency in rad/s, {name}")
figure.savefig("power_grid.png", dpi=130)
