"""Frequency control of the IEEE 39-bus network from PYPOWER, beside the best droop.

Each bus talks only along its lines. A generator measures its frequency and its electric power, and
a load the power that it draws. The model is that of Bergen and Hill (1981), with a lag for each
turbine, and the simulation uses the nonlinear power flows. It needs `PYPOWER`.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy
from pypower import api

import lsi

DT, TURBINE, LOAD_TIME = 0.05, 0.5, 10.0  # s
NOMINAL = 2 * np.pi * 60
# PYPOWER has no dynamic data. These are the inertia constants of the buses 30 to 39, in s on
# 100 MVA, from Athay, Podmore and Virmani, IEEE Trans. Power Apparatus and Systems 98 (1979).
INERTIA = 2 / NOMINAL * np.array([42, 30.3, 35.8, 28.6, 26, 34.8, 26.4, 24.3, 34.5, 500])

case = api.ext2int(api.runpf(api.case39(), api.ppoption(VERBOSE=0, OUT_ALL=0))[0])
admittance = api.makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].toarray()
voltage = case["bus"][:, 7] * np.exp(1j * np.radians(case["bus"][:, 8]))
demand = case["bus"][:, 2] / case["baseMVA"]
generators = np.arange(29, 39)
loads = np.flatnonzero(demand[:29] > 0)
damping = np.append(np.maximum(demand[:29], 0.1), np.full(10, 10.0)) / NOMINAL


def injected(angles):
    turned = voltage * np.exp(1j * angles)
    return (turned * np.conj(admittance @ turned)).real


def linear(angles):
    coupling = (np.outer(voltage, voltage.conj()) * admittance.conj()).imag
    return (coupling - np.diag(coupling.sum(axis=1))) @ angles


def equations(x, u, flows):
    """Return dx/dt and y. The states are angles, frequencies, turbines' powers and loads."""
    angles, frequencies, powers, steps = np.split(x, [39, 49, 59])
    leaving = flows(angles)
    drawn = np.eye(29)[:, loads] @ steps
    rates = [
        -(leaving[:29] + drawn) / damping[:29, None],
        frequencies,
        (powers - leaving[29:] - damping[29:, None] * frequencies) / INERTIA[:, None],
        (u - powers) / TURBINE,
        -steps / LOAD_TIME,
    ]
    return np.vstack(rates), np.vstack([frequencies, leaving[29:], -leaving[loads]])


n = 59 + len(loads)
rates, C2 = equations(np.eye(n, n + 10), np.eye(10, n + 10, n), linear)
A, B2 = np.hsplit(rates, [n])
owners = {"u": generators, "y": [*generators, *generators, *loads]}
noise = np.sqrt(DT) * np.repeat([0.002, 0.02, 0.02], [10, 10, len(loads)])  # rad/s, and per unit
weight = np.eye(10, n, 39)  # each frequency in rad/s counts as much as u per unit
blocks = lsi.standard_channels(
    A,
    B2,
    C2[:, :n],
    state_weight=weight,
    actuator_noise=0,
    sensor_noise=noise,
    state_noise=0.1 * np.eye(n, len(loads), -59),
)
lines = case["branch"][:, :2]
grid = lsi.Machine.from_continuous(**blocks, dt=DT, owners=owners, graph=lines)


def load_step(controller, bus, seed, steps=300):
    """Return zeta after 200 MW more at one `bus`, by the exponential Euler method."""
    substep = scipy.linalg.expm(DT / 5 * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    runner = controller.runner()
    rng = np.random.default_rng(seed)
    x, u = np.zeros((n, 1)), np.zeros((10, 1))
    zeta = []

    def flows(angles):
        return (injected(angles[:, 0]) - injected(0))[:, None]

    for step in range(steps):
        y = equations(x, u, flows)[1][:, 0] + rng.normal(0, noise / np.sqrt(DT))
        u = runner.step(y)[:, None]
        zeta.append(np.append(weight @ x, u))
        x[59:, 0] = 2.0 * (loads == bus) * (step >= 20)
        for _ in range(5):
            x[:59] += (substep @ (equations(x, u, flows)[0] * (np.arange(n) < 59)[:, None]))[:59]
    return np.array(zeta)


# Each generator gets its own best droop, for the same cost. The zeros of a start stay zero.
droop = lsi.MachineController.from_matrices(grid, D=-0.5 * np.eye(10, len(noise)))
laws = {"best droop": lsi.tune(grid, start=droop)}
for hops, order in ((0, 0), (1, 0), (2, 0), (1, 1), (2, 1)):
    laws[f"hops {hops}, states {order}"] = lsi.tune(grid, communication_extent=hops, order=order)

print("law                 H2 cost     gap   cost of a load step   lowest frequency")
figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
costs = {}
for name, tuned in laws.items():
    runs = np.array([load_step(tuned.controller, bus, seed=bus) for bus in loads[::4]])
    costs[name] = np.sqrt(np.mean(np.sum(runs**2, axis=2)))
    hertz = runs[..., :10] @ INERTIA / INERTIA.sum() / (2 * np.pi)
    print(f"{name:18} {tuned.cost:8.5f} {tuned.gap:7.1%} {costs[name]:21.4f}", end="")
    print(f"{1000 * hertz.min():15.1f} mHz")
    ax.plot(DT * np.arange(hertz.shape[1]), 1000 * hertz[1], label=name)
ax.set(xlabel="time (s)", ylabel="mean frequency (mHz)")
figure.legend(loc="outside right")
figure.savefig("pypower_grid.png", dpi=120)
assert max(costs, key=costs.get) == "best droop"
