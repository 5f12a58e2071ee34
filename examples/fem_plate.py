"""A heated steel plate in scikit-fem, beside tuned PI controllers with anti-windup.

36 heaters, which cannot cool, bring the plate to its set-point. Then a cold load lands on it. In a
second run one sensor is dead. The design sees only the mesh's slow modes. It needs `scikit-fem`.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy
import skfem
from skfem.models import laplace, mass

import lsi

SIDE, THICKNESS = 0.3, 0.003  # m
CONDUCTION, CAPACITY, LOSS = 45 * THICKNESS, 3.7e6 * THICKNESS, 30.0  # W/K, J/(m^2 K), W/(m^2 K)
DT, HEATER_LAG = 2.0, 8.0  # s
SET_POINT, MOST_POWER, NOISE = 40.0, 12.0, 0.05  # K above the room, W, K
LOAD, LOAD_WIDTH = 12.0, 0.1  # W and m
MODES, INTEGRAL_WEIGHT, MEMORY = 80, 0.1, 1000.0  # the last two in 1/s and s
CASES = {"all sensors": [], "one dead sensor": [14]}
SEEDS = range(1, 9)

basis = skfem.Basis(
    skfem.MeshQuad.init_tensor(*[np.linspace(0, SIDE, 49)] * 2), skfem.ElementQuad1()
)
area = mass.assemble(basis)
stiffness = CONDUCTION * laplace.assemble(basis) + LOSS * area
centres = (np.indices((6, 6)).reshape(2, -1).T + 0.5) * SIDE / 6
graph = np.isclose(scipy.spatial.distance.cdist(centres, centres), SIDE / 6)
sensors = basis.probes(centres.T).toarray()
one = np.eye(36)


def patches(places, width):
    """Return the nodes' shares in one watt, for a square around each of the `places`."""
    is_inside = scipy.spatial.distance.cdist(basis.mesh.p.T, places, "chebyshev") < width / 2 + 1e-9
    shares = area @ is_inside
    return shares / shares.sum(axis=0)


heaters = patches(centres, 0.04)
implicit_step = scipy.sparse.linalg.factorized((CAPACITY * area + DT * stiffness).tocsc())


def run(step, seed, dead):
    """Return the sensors' true errors and u. The load lands at a random place at step 250."""
    rng = np.random.default_rng(seed)
    load = LOAD * patches(rng.uniform(0.05, SIDE - 0.05, (1, 2)), LOAD_WIDTH)[:, 0]
    temperature, power = np.zeros(basis.N), np.zeros(36)
    record = []
    for time in range(400):
        error = sensors @ temperature - SET_POINT
        u = step((error + rng.normal(0, NOISE, 36)) * ~np.isin(range(36), dead))
        power += (1 - np.exp(-DT / HEATER_LAG)) * (u - power)
        heat = heaters @ power - load * (time >= 250)
        temperature = implicit_step(CAPACITY * (area @ temperature) + DT * heat)
        record.append((error, u))
    return np.moveaxis(record, 1, 0)


def scores(errors, u):
    """Return the error under the load, the overshoot before it, and the noise in u."""
    error = np.sqrt(np.mean(errors[250:] ** 2))
    return np.array([error, errors[:250].max(), u[200:250].std(axis=0).mean()])


def pi(gain, integral_time, dead):
    """With back-calculation. A heater whose sensor is dead takes the mean of its neighbours'."""
    reading = np.where(np.isin(range(36), dead)[:, None], graph / graph.sum(axis=1)[:, None], one)
    integral = np.zeros(36)

    def step(y):
        wanted = integral - gain * reading @ y
        u = np.clip(wanted, 0, MOST_POWER)
        integral[:] += u - wanted - gain * DT / integral_time * reading @ y
        return u

    return step


def design(dead):
    """The states are the slow modes, the heaters, and the leaky integral of each unseen error."""
    capacity = CAPACITY * area
    rates, modes = scipy.sparse.linalg.eigsh(
        stiffness, MODES, capacity, sigma=0, v0=area.diagonal()
    )
    A = -np.diag([*rates, *[1 / HEATER_LAG] * 36, *[1 / MEMORY] * len(dead)])
    slow, powers, unseen = np.split(np.eye(len(A)), [MODES, MODES + 36])
    errors = sensors @ modes @ slow
    blocks = lsi.standard_channels(
        A=A + slow.T @ modes.T @ heaters @ powers + unseen.T @ errors[dead],
        B2=powers.T / HEATER_LAG,
        C2=errors,
        state_weight=np.vstack([errors, 2 * INTEGRAL_WEIGHT * unseen]),
        input_weight=0.3,
        actuator_noise=0.05,
        sensor_noise=NOISE * DT**0.5,
        state_noise=0.5 * slow.T @ modes.T @ patches(centres, LOAD_WIDTH),
    )
    owners = {"u": range(36), "y": range(36)}
    plate = lsi.Machine.from_continuous(
        **blocks, dt=DT, owners=owners, graph=graph, dead_measurements=dead
    )
    integrating = plate.with_integral_action(weight=INTEGRAL_WEIGHT)
    tuned = lsi.tune(integrating, communication_extent=1, order=0)
    return lsi.with_limits(plate, tuned, u_limits=(0, MOST_POWER))


def best_pi(dead, allowed):
    """Return the PI of least error within the overshoot and the noise in u that are `allowed`."""

    def penalized(x):
        found = scores(*run(pi(*np.exp(x), dead), 0, dead))
        return found[0] + np.maximum(found - allowed, 0)[1:] @ [1, 10]

    options = {"xatol": 0.01, "fatol": 1e-4}
    best = scipy.optimize.minimize(
        penalized, np.log([2, 30]), method="Nelder-Mead", options=options
    )
    return np.exp(best.x)


figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", sharey=True)
for (case, dead), ax in zip(CASES.items(), axes, strict=True):
    law = design(dead)
    allowed = scores(*run(law.runner().step, 0, dead))
    allowed[1] += 0.1  # the PI may overshoot more
    gain, integral_time = best_pi(dead, allowed)
    print(f"{case}: the best PI has a gain of {gain:.2f} W/K, and {integral_time:.1f} s")
    results = []
    for name in ("PI", "lsi"):
        steps = [
            pi(gain, integral_time, dead) if name == "PI" else law.runner().step for _ in SEEDS
        ]
        runs = [run(step, seed, dead) for step, seed in zip(steps, SEEDS, strict=True)]
        results.append(np.mean([scores(*each) for each in runs], axis=0))
        print(
            "  {:3} error {:.4f} K, overshoot {:.2f} K, noise {:.4f} W".format(name, *results[-1])
        )
        ax.plot(DT * np.arange(400), np.sqrt(np.mean(runs[0][0] ** 2, axis=1)), label=name)
    ax.set(title=case, xlabel="time (s)", ylabel="error (K)", ylim=(0, 0.6))
    ax.legend()
    assert (results[1] <= results[0] * [1, 1, 1.02]).all()
figure.savefig("fem_plate.png", dpi=120)
