"""What a disk margin costs on the wave, and a plant on which it pays.

Prints the table, and saves margin_tradeoff.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import lsi

wave = lsi.plants.Wave()
table = lsi.sweep(wave, [3], over=lsi.DiskMargin(), bounds=[0.6, 0.7, 0.75, 0.8, 0.85])
print(table)


def late(share):
    """The wave with actuators that deliver this share of each command a step late."""
    A = lsi.SpatialTF.block([[wave.A, share * wave.B2], [np.zeros((1, 2)), 0]])
    B2 = lsi.SpatialTF.block([[(1 - share) * wave.B2], [1]])
    return lsi.LTSIPlant(**lsi.standard_channels(A, B2, [1, 0, 0]))


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
table.plot(ax=left)
shares = np.linspace(0, 1, 11)
for name, point in {"H2 design": table[0], "disk margin 0.8": table[3]}.items():
    K = point.design.controller
    print(f"{name}, 85% of each command late: stable is {lsi.verify(late(0.85), K).stable}")
    right.plot(shares, [lsi.verify(late(s), K).spectral_radius for s in shares], label=name)
right.axhline(1, color="gray", linewidth=1)
right.set(xlabel="share of each command that is a step late", ylabel="spectral radius")
right.legend()
figure.savefig("margin_tradeoff.png", dpi=130)
