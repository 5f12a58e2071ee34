"""Cost against extent for a vibrating string, which is defined here as a user would define it.

Prints the table, and saves wave.png in the current folder.
"""

import matplotlib.pyplot as plt

import lsi


class String(lsi.LTSIPlant):
    """Displacement and velocity, with a force and a displacement sensor at each site."""

    def __init__(self, courant: float) -> None:
        pull = courant**2 * (lsi.shift(1) - 2 + lsi.shift(-1))
        A = [[1 + pull, 1], [pull, 1]]
        super().__init__(**lsi.standard_channels(A, B2=[1, 1], C2=[1, 0]))


table = lsi.sweep({f"Courant number {c}": String(c) for c in (0.25, 0.5, 0.9)}, extents=range(1, 9))
print(table)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
table.plot(ax=left)
table.plot(ax=right, gap=True).get_legend().remove()
figure.savefig("wave.png", dpi=130)
