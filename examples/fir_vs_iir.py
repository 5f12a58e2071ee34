"""FIR designs beside the exact and the reduced design, for the chain and the platoon.

Prints the tables, and saves fir_vs_iir.png in the current folder.
"""

import contextlib

import matplotlib.pyplot as plt

import lsi

STUDIES = [("chain", lsi.plants.SecondOrderChain(), 4), ("platoon", lsi.plants.Platoon(), 2)]
HORIZONS = [3, 4, 6, 8, 10, 13, 16, 20, 25, 30]

figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
for (name, plant, extent), (by_horizon, by_order) in zip(STUDIES, axes, strict=True):
    sl = lsi.SLParameterization(plant)
    exact = sl.synthesize(extent=extent)
    firs = [sl.synthesize(extent=extent, horizon=T) for T in HORIZONS]
    reduced = {}
    for order in range(1, exact.controller.order):
        with contextlib.suppress(lsi.InfeasibleError):
            controller = exact.controller.reduce(order=order)
            reduced[controller.order] = lsi.verify(plant, controller).h2_norm

    rows = [("exact", exact.controller.order, exact.cost)]
    rows += [("reduced", order, cost) for order, cost in reduced.items()]
    rows += [(f"FIR, T={d.request['horizon']}", d.controller.order, d.cost) for d in firs]
    print(f"\n{name}, extent {extent}\n{'design':12}{'states':>7}{'cost':>14}{'loss':>11}")
    for label, order, cost in rows:
        print(f"{label:12}{order:7}{cost:14.6f}{cost / exact.cost - 1:11.1e}")

    bound = lsi.centralized_cost(plant)
    gaps = [design.cost / bound - 1 for design in firs]
    exact_gap = exact.cost / bound - 1
    by_horizon.plot(HORIZONS, gaps, "o-", label="FIR")
    by_horizon.axhline(exact_gap, color="black", linestyle="--", linewidth=1, label="exact")
    by_horizon.set_xlabel("horizon T")
    by_order.plot([design.controller.order for design in firs], gaps, "o-", label="FIR")
    by_order.plot(list(reduced), [J / bound - 1 for J in reduced.values()], "s-", label="reduced")
    by_order.plot(exact.controller.order, exact_gap, "k*", markersize=12, label="exact")
    by_order.set_xlabel("states per site")
    for ax in (by_horizon, by_order):
        ax.set(
            title=f"{name}, extent {extent}", yscale="log", ylabel=r"cost, as $J / J_\infty - 1$"
        )
        ax.locator_params(axis="x", integer=True)
        ax.legend()
figure.savefig("fir_vs_iir.png", dpi=130)
