"""The standard experiment of system level synthesis: contain a kick on an unstable chain.

Only every other site has an actuator. Prints the cost at each extent, and saves localized_chain.png
in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

SITES = 41
KICKED = 20

one = np.eye(SITES)
A = 0.25 * one + 0.5 * (np.eye(SITES, k=1) + np.eye(SITES, k=-1))  # its spectral radius is 1.25
blocks = lsi.standard_channels(A, B2=one[:, ::2], C2=one) | {"B1": one, "D21": None}
owners = {"x": range(SITES), "u": range(0, SITES, 2), "y": range(SITES)}
chain = lsi.Machine.from_matrices(**blocks, owners=owners)

method = lsi.StateFeedbackParameterization(chain)
table = lsi.sweep(chain, extents=range(1, 9), parameterizations=type(method))
print(table)
designs = {
    "centralized": method.synthesize(extent=SITES),
    "extent 3": method.synthesize(extent=3),
}
print(designs["extent 3"].controller)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for (name, design), ax in zip(designs.items(), axes, strict=False):
    x = np.abs(lsi.simulate(chain, design, steps=25, x0=one[KICKED]).x)
    print(f"{name}: the kick reaches {np.count_nonzero(x.max(axis=0) > 1e-6)} sites")
    image = ax.imshow(np.log10(x + 1e-16), origin="lower", aspect="auto", vmin=-6, vmax=0)
    ax.set(title=name, xlabel="site", ylabel="time step")
figure.colorbar(image, ax=axes[:2], label="log10 |x|")
table.plot(gap=True, ax=axes[2])
figure.savefig("localized_chain.png", dpi=120)
