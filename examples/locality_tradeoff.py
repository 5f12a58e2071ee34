"""The paper's result: the optimal cost J_E against the unconstrained J_inf, for E = 0..10.

Prints the table, and saves locality_tradeoff.png in the current folder.
"""

import matplotlib.pyplot as plt

import lsi

table = lsi.sweep(
    lsi.plants.SecondOrderChain(alpha=1.5, kappa=0.8, beta=1.0),
    parameter_extents=range(11),
    parameterizations=[lsi.SLParameterization, lsi.IOParameterization],
)

print(f"{'E':>3}  {'J_E by SL':>14}  {'J_E by IO':>14}  {'J_E / J_inf - 1':>15}")
for sl, io in zip(table.points[:11], table.points[11:], strict=True):
    print(f"{sl.extent:3}  {sl.cost:14.10f}  {io.cost:14.10f}  {sl.gap:15.2e}")
print(f"inf  {table[0].centralized_cost:14.10f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
table.plot(ax=left)
table.plot(ax=right, gap=True)
figure.savefig("locality_tradeoff.png", dpi=130)
print("saved locality_tradeoff.png")
