"""The paper's design on a real string of 12 sites: its ends, its margins, and sites that differ.

Prints the reports, and saves ends.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

SITES = 12
design = lsi.SLParameterization(lsi.plants.SecondOrderChain()).synthesize(extent=4)
for boundary in ("open", "fixed", "free"):
    print(design.verify(SITES, boundary=boundary))

for percent in (0.1, 5):
    alpha = 1.5 * (1 - percent / 100), 1.5 * (1 + percent / 100)
    machine = lsi.spread(lsi.plants.SecondOrderChain, SITES, seed=0, alpha=alpha)
    report = lsi.verify(machine, design.controller, boundary="fixed")
    print(f"alpha within {percent}%: spectral radius {report.spectral_radius:.3f}")

kick = np.zeros((20, SITES, 2))
kick[0, 1, 1] = 1
run = lsi.simulate(design.plant, design.controller, SITES, w=kick, boundary="fixed")
figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
lsi.plot_simulation(run, "x", ax=axes[0]).set_title("a kick beside a fixed end")
lsi.plot_gain(design.verify(), sensitivity=True, ax=axes[1]).set_title("what sets the margin")
off = lsi.verify(lsi.plants.SecondOrderChain(alpha=1.51), design.controller)
lsi.plot_poles(off, ax=axes[2]).set_title("the poles if alpha is 1.51")
figure.savefig("ends.png", dpi=120)
