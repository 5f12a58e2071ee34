"""A meshed microgrid, from its continuous matrices to compiled C for each bus.

A generator has an angle and a frequency, and a load only an angle. The generators measure their
frequency, all buses measure the power that leaves on their lines, and each talks only along those
lines. Prints the result, writes the folder microgrid, and saves microgrid.png.
"""

import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import laplacian

import lsi

ties = np.zeros((8, 8))  # per unit of power, for each rad across a line
ties[[0, 1, 2, 3, 4, 5, 6, 7, 1], [1, 2, 3, 4, 5, 6, 7, 0, 5]] = [4, 6, 3, 5, 4, 6, 3, 5, 2]
ties += ties.T
generators = [0, 3, 6]
inertia = np.array([[0.2], [0.5], [0.3]])

power = laplacian(ties)
at = np.eye(8)[generators]  # picks the generators among the buses
A = np.block([[(at.T @ at - np.eye(8)) @ power, at.T], [-at @ power / inertia, -0.1 * np.eye(3)]])
B2 = np.vstack([np.zeros((8, 3)), np.eye(3) / inertia])
C2 = block_diag(power, np.eye(3))
channels = lsi.standard_channels(A, B2, C2, state_weight=C2, sensor_noise=0.02)
buses = [*range(8), *generators]
owners = {"x": buses, "u": generators, "y": buses, "zeta": buses + generators}
grid = lsi.Machine.from_continuous(**channels, dt=0.02, owners=owners, graph=ties)

tuned = lsi.tune(grid, communication_extent=1, order=1)
law = lsi.with_limits(grid, tuned, u_limits=2)
header, source = lsi.export_c(law, "microgrid")
if compiler := shutil.which("cc"):
    subprocess.run([compiler, "-c", "-DLAW_SITE_ONLY", source.name], cwd="microgrid", check=True)

print(grid)
print(tuned)
print(f"droop alone: {lsi.tune(grid, communication_extent=0, order=0).cost:.6g}")
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
lsi.plot_site_costs(tuned.verify(), ax=axes[0])
lsi.plot_site_gains(tuned, "D", ax=axes[1])
figure.savefig("microgrid.png", dpi=130)
