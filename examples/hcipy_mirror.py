"""A deformable mirror in HCIPy, beside the best leaky integrators.

69 actuators correct frozen turbulence with two frames of delay. The sensor gives either each cell's
mean phase, or the slopes between neighbouring cells. It needs `hcipy`.
"""

from functools import partial

import hcipy
import matplotlib.pyplot as plt
import numpy as np
import scipy

import lsi

ACROSS, PITCH, PIXELS = 9, 0.2, 4  # cells, m, and pixels across a cell
DT, WIND = 0.001, np.array([16.0, 12.0])  # s and m/s
FRIED, OUTER_SCALE, WAVELENGTH = 0.2, 20.0, 1e-6  # m
NOISE = 0.1  # rad

grid = hcipy.make_pupil_grid(ACROSS * PIXELS, ACROSS * PITCH)
centres = hcipy.make_pupil_grid(ACROSS, ACROSS * PITCH).points
is_present = np.hypot(*centres.T) <= ACROSS * PITCH / 2
centres = centres[is_present]
cells = scipy.spatial.distance.cdist(centres, grid.points, "chebyshev") < PITCH / 2
pupil = cells.any(axis=0)
mean_phase = cells[:, pupil] / PIXELS**2
shapes = hcipy.make_gaussian_influence_functions(grid, ACROSS, PITCH)
mirror = hcipy.DeformableMirror(hcipy.ModeBasis(shapes.transformation_matrix[:, is_present], grid))
influence = mirror.influence_functions.transformation_matrix.toarray()[pupil]
response = mean_phase @ influence

count = len(centres)
one = np.eye(count)
graph = np.isclose(scipy.spatial.distance.cdist(centres, centres), PITCH)
later, earlier = np.nonzero(np.tril(graph))
no_piston = one - 1 / count
SENSORS = {"phase": (no_piston, np.arange(count)), "slopes": (one[later] - one[earlier], later)}


def covariance(moved):
    """Return von Karman's covariance between the pixels, after they have `moved`, and the cells."""
    separations = scipy.spatial.distance.cdist(grid.points[pupil] - moved, grid.points[pupil])
    distances, places = np.unique(separations.round(9), return_inverse=True)
    line = hcipy.CartesianGrid(hcipy.UnstructuredCoords([distances, 0 * distances]))
    values = np.asarray(hcipy.phase_covariance_von_karman(FRIED, OUTER_SCALE)(line))
    between = values[places].reshape(separations.shape)
    return (between - between.mean(axis=0)) @ mean_phase.T @ no_piston


def machine_for(sensor, owners):
    """The states are the cells' turbulence, the mirror's shape, and the command on its way."""
    now = mean_phase @ covariance(0)
    inverse = np.linalg.pinv(now, 1e-10)
    flow = mean_phase @ covariance(-WIND * DT) @ inverse  # HCIPy moves the pupil by WIND
    gusts = scipy.linalg.sqrtm(now - flow @ now @ flow.T + 1e-10 * one).real
    # The cost is the residual in every pixel, as far as the cells tell it.
    in_pixels = np.hstack([covariance(0) @ inverse, influence.mean(axis=0) - influence])
    weight = np.linalg.qr(in_pixels, mode="r") / PIXELS
    blocks = lsi.standard_channels(
        A=scipy.linalg.block_diag(flow, np.eye(2 * count, k=count)),
        B2=np.eye(3 * count, count, -2 * count),
        C2=sensor @ np.hstack([one, -response, 0 * one]),
        state_weight=weight @ np.eye(2 * count, 3 * count),
        input_weight=0.001,
        actuator_noise=0,
        sensor_noise=NOISE,
        state_noise=np.eye(3 * count, count) @ gusts,
    )
    owners = {"u": range(count), "y": owners}
    return lsi.Machine.from_matrices(**blocks, dt=DT, owners=owners, graph=graph, positions=centres)


def turbulence(seed, frames=600):
    strength = hcipy.Cn_squared_from_fried_parameter(FRIED, WAVELENGTH)
    layer = hcipy.InfiniteAtmosphericLayer(grid, strength, OUTER_SCALE, WIND, seed=seed)
    screens = []
    for frame in range(frames):
        layer.evolve_until(frame * DT)
        screens.append(np.asarray(layer.phase_for(WAVELENGTH))[pupil])
    return screens


def residuals(step, sensor, screens, seed):
    """Close the loop, and return the residual phase without piston in each frame, in rad."""
    rng = np.random.default_rng(seed)
    commands = [np.zeros(count)] * 2
    found = []
    for screen in screens:
        mirror.actuators = commands[-2] * WAVELENGTH / (4 * np.pi)
        residual = screen - np.asarray(mirror.phase_for(WAVELENGTH))[pupil]
        commands.append(step(sensor @ (mean_phase @ residual) + rng.normal(0, NOISE, len(sensor))))
        found.append(min(residual.std(), 1e3))
    return np.array(found)


def integrator(name, gain, leak, smoothing, ridge):
    """Integrate the least-squares reconstruction: all of it for the phase, one hop for slopes."""
    sensor, owners = SENSORS[name]
    H = sensor @ response
    reach = 1 if name == "phase" else (graph + one)[:, owners]
    gains = gain * reach * np.linalg.solve(H.T @ H + ridge * one, H.T)
    kept = (1 - leak) * one - smoothing * scipy.sparse.csgraph.laplacian(1.0 * graph)
    u = np.zeros(count)

    def step(y):
        u[:] = np.clip(kept @ u + gains @ y, -1e3, 1e3)
        return u.copy()

    return step


def settled(values):
    return np.sqrt(np.mean(np.square(values)[..., 100:]))


def best_integrator(name, screens):
    def residual(x):
        return settled(residuals(integrator(name, *np.exp(x)), SENSORS[name][0], screens, 0))

    start = np.log([1, 0.001, 0.01, 0.5])
    options = {"initial_simplex": start + np.eye(5, 4), "xatol": 0.05, "maxfev": 200}
    return np.exp(scipy.optimize.minimize(residual, start, method="Nelder-Mead", options=options).x)


training = turbulence(0)
trials = {seed: turbulence(seed) for seed in (1, 2, 3)}
figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", sharey=True)
for (name, (sensor, owners)), ax in zip(SENSORS.items(), axes, strict=True):
    best = best_integrator(name, training)
    print(f"{name}: the integrator's gain, leak, smoothing and ridge are {best.round(4)}")
    tuned = lsi.tune(machine_for(sensor, owners), communication_extent=1, order=1)
    laws = {
        "best integrator": partial(integrator, name, *best),
        "lsi, one hop": lambda tuned=tuned: tuned.controller.runner().step,
    }
    results = []
    for label, at_rest in laws.items():
        runs = [residuals(at_rest(), sensor, screens, seed) for seed, screens in trials.items()]
        results.append(settled(runs))
        print(f"  {label}: {results[-1]:.3f} rad")
        ax.plot(DT * np.arange(len(runs[0])), runs[0], label=label, linewidth=0.8)
    ax.set(title=name, xlabel="time (s)", ylabel="residual (rad)", ylim=(0, 1.5))
    ax.legend()
    assert results[1] < results[0]
figure.savefig("hcipy_mirror.png", dpi=120)
