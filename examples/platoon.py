"""Cost against extent for a platoon, with three choices of sensors and engine.

Prints the table, and saves platoon.png in the current folder.
"""

import matplotlib.pyplot as plt

import lsi

platoons = {
    "position": lsi.plants.Platoon(),
    "position and gap": lsi.plants.Platoon(sensors=["position", "gap"]),
    "position, engine lag": lsi.plants.Platoon(lag=1.0),
}
table = lsi.sweep(platoons, extents=range(9))
print(table)

sl = lsi.SLParameterization(platoons["position"])
print(f"\nTwo vehicles to each side: {sl.synthesize(extent=2).cost:.6f}")
print(f"Two vehicles ahead only:   {sl.synthesize(extent=[0, 1, 2]).cost:.6f}")
try:
    lsi.SLParameterization(lsi.plants.Platoon(sensors="gap")).minimal_extent()
except lsi.InfeasibleError as error:
    print(f"With gaps alone, {error}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
table.plot(ax=left)
table.plot(ax=right, gap=True)
figure.savefig("platoon.png", dpi=130)
