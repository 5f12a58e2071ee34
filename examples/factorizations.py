"""Cost against the communication extent of the realized controller, for SL, IO and NRF.

Prints the table, and saves factorizations.png in the current folder.
"""

import matplotlib.pyplot as plt

import lsi

PLANTS = {"chain": lsi.plants.SecondOrderChain(), "platoon": lsi.plants.Platoon()}
KINDS = [lsi.SLParameterization, lsi.IOParameterization, lsi.NRFParameterization]

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
print(f"{'plant':9}{'kind':5}{'extent':>7}{'hops':>6}{'states':>8}{'cost':>15}")
for (name, plant), ax in zip(PLANTS.items(), axes, strict=True):
    for kind, marker, size in zip(KINDS, "os.", (11, 6, 6), strict=True):
        points = [p for p in lsi.sweep(plant, range(7), parameterizations=kind) if p.design]
        hops = [p.design.controller.communication_extent for p in points]
        for p, reach in zip(points, hops, strict=True):
            order = p.design.controller.order
            print(f"{name:9}{p.parameterization:5}{p.extent:7}{reach:6}{order:8}{p.cost:15.8f}")
        style = {"marker": marker, "markersize": size, "fillstyle": "none"}
        ax.semilogy(hops, [p.gap for p in points], label=points[0].parameterization, **style)
    ax.set(title=name, xlabel="communication extent", ylabel=r"relative gap $J / J_\infty - 1$")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
figure.savefig("factorizations.png", dpi=130)
