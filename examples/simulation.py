"""A kick to one site of a string: the controller keeps it local, and the simulation agrees.

Saves simulation.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

plant = lsi.plants.Wave(courant=0.9)
design = lsi.SLParameterization(plant).synthesize(extent=5)
print(design)

kick = np.zeros((25, 41, plant.ndisturbances))
kick[0, 20, 1] = 1

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
lsi.plot_simulation(lsi.simulate(plant, lsi.Controller(D=0), 41, w=kick), ax=axes[0])
lsi.plot_simulation(lsi.simulate(plant, design.controller, 41, w=kick), ax=axes[1])
lsi.plot_response(design.performance, steps=25, entry=(0, 1), ax=axes[2])
for ax, title in zip(axes, ["no control", "extent 5", "the designed response"], strict=True):
    ax.set_title(title)
figure.savefig("simulation.png", dpi=130)
