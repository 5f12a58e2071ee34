"""Cost against communication extent, for exact designs and for tuned controllers of two states.

Prints the tables, and saves communication.png in the current folder.
"""

import matplotlib.pyplot as plt

import lsi

PLANTS = {"the paper's plant": lsi.plants.SecondOrderChain(), "wave": lsi.plants.Wave()}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (name, plant), ax in zip(PLANTS.items(), axes, strict=True):
    table = lsi.sweep({name: plant}, extents=range(2, 6), communication_extents=range(4), order=2)
    print(table, end="\n\n")
    table.plot(gap=True, ax=ax).set_title(name, pad=14)
figure.savefig("communication.png", dpi=130)
