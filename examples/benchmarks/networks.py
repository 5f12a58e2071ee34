"""Tuning on graphs and on a round mirror, beside plain dense BFGS; a large graph of equal sites."""

from functools import partial

import numpy as np
import scipy
from machines import pupil
from measure import duration, timed

import lsi

STEPS = 40


def generators(count, lines, seed=0):
    """Return a meshed network whose generators differ, each with an angle and a frequency."""
    rng = np.random.default_rng(seed)
    places = rng.random((count, 2))
    distances = scipy.spatial.distance.cdist(places, places)
    is_line = scipy.sparse.csgraph.minimum_spanning_tree(distances).toarray() > 0
    others = np.where(np.triu(~(is_line | is_line.T), 1), distances, np.inf)
    is_line |= others <= np.sort(others, axis=None)[lines - count]
    ties = np.where(is_line, rng.uniform(1, 3, is_line.shape), 0)
    ties += ties.T
    one = np.eye(count)
    mobility = np.diag(1 / rng.uniform(0.02, 0.06, count))
    laplacian = scipy.sparse.csgraph.laplacian(ties)
    frequency = np.hstack([0 * one, one])
    channels = lsi.standard_channels(
        A=np.vstack([frequency, -mobility @ np.hstack([laplacian, 0.005 * one])]),
        B2=np.vstack([0 * one, mobility]),
        C2=frequency,
        state_weight=scipy.linalg.block_diag(laplacian, one),
        input_weight=3,
        actuator_noise=0.007,
        sensor_noise=0.0015,
    )
    sites = np.arange(count)
    owners = {"x": np.tile(sites, 2), "u": sites, "y": sites}
    return lsi.Machine.from_continuous(**channels, dt=0.02, owners=owners, graph=ties)


def dense_bfgs(plant, machine, order):
    """Return the cost after BFGS on the whole matrices, from the lattice's law at one hop.

    The first metric is the Gauss-Newton matrix. Nothing is verified, and no bound is found.
    """
    law = lsi.tune(plant, communication_extent=1, order=order).controller.to_control(machine)
    system = machine.to_control()
    count = int(machine.mask.sum())
    m, p = law.D.shape
    one = np.eye(count * order)
    A = scipy.linalg.block_diag(system.A, 0 * one)
    B1 = np.pad(system.B[:, :-m], ((0, len(one)), (0, 0)))
    C1 = np.pad(system.C[:-p], ((0, 0), (0, len(one))))
    B2 = scipy.linalg.block_diag(system.B[:, -m:], one)
    C2 = scipy.linalg.block_diag(system.C[-p:], one)
    D12 = np.pad(system.D[:-p, -m:], ((0, 0), (0, len(one))))
    D21 = np.pad(system.D[-p:, :-m], ((0, len(one)), (0, 0)))
    T = np.block([[law.D, law.C], [law.B, law.A]])
    rows, columns = np.nonzero(T * C2.any(axis=1))

    def evaluate(x):
        T[rows, columns] = x
        loop, B, C = A + B2 @ T @ C2, B1 + B2 @ T @ D21, C1 + D12 @ T @ C2
        D = D12 @ T @ D21
        power, P, X = loop, B @ B.T, C.T @ C
        while (size := np.abs(power).max()) > 1e-5:
            if size > 1e10:
                return np.inf, None, None, None
            P = P + power @ P @ power.T
            X = X + power.T @ X @ power
            power = power @ power
        G = B2.T @ X @ (loop @ P @ C2.T + B @ D21.T) + D12.T @ (C @ P @ C2.T + D @ D21.T)
        return np.sum(C @ P * C) + np.sum(D**2), 2 * G[rows, columns], P, X

    x = T[rows, columns]
    value, gradient, P, X = evaluate(x)
    outputs, inputs = B2.T @ X @ B2 + D12.T @ D12, C2 @ P @ C2.T + D21 @ D21.T
    metric = 2 * outputs[np.ix_(rows, rows)] * inputs[np.ix_(columns, columns)]
    H = np.linalg.inv(metric + 1e-7 * np.diag(metric.diagonal()))
    for _ in range(STEPS):
        step = -H @ gradient
        while (trial := evaluate(x + step))[0] > value + 1e-4 * gradient @ step:
            step /= 2
        change = trial[1] - gradient
        x = x + step
        value, gradient, *_ = trial
        if (curvature := step @ change) > 0:
            moved = H @ change / curvature
            partner = (1 + change @ moved) / (2 * curvature) * step - moved
            H += np.array([step, partner]).T @ np.array([partner, step])
    return np.sqrt(value / count)


def measure_networks(quick):
    print("\n| machine | tune | cost | gap | dense BFGS | its cost | ratio |\n" + "|---" * 7 + "|")
    plant = lsi.plants.DeformableMirror()
    mirror = lsi.Machine(plant, mask=pupil(3 if quick else 9))
    cases = [(f"mirror, {mirror.mask.sum()} sites", mirror, 1)]
    count, lines = (5, 6) if quick else (118, 179)
    grid = generators(count, lines)
    cases += [
        (f"{count} generators, order {order}", grid, order)
        for order in (0, 1, 2)[: 1 if quick else 3]
    ]
    budget = 0 if quick else 10
    for name, machine, order in cases:
        seconds, tuned = timed(
            partial(lsi.tune, machine, communication_extent=1, order=order), budget
        )
        cells = [name, duration(seconds), f"{tuned.cost:.6g}", f"{tuned.gap:.2%}", "", "", ""]
        if machine is mirror:
            dense, cost = timed(partial(dense_bfgs, plant, machine, order), budget)
            cells[4:] = duration(dense), f"{cost:.6g}", f"{dense / seconds:.2f}"
        print(f"| {' | '.join(cells)} |", flush=True)

    count = 50 if quick else 20_000
    parents = np.arange(1, count) - np.random.default_rng(0).integers(1, 4, count - 1)
    edges = [(site, max(int(parent), 0), 0.5) for site, parent in enumerate(parents, 1)]
    design = lsi.SLParameterization(lsi.plants.SecondOrderChain()).synthesize(extent=3)

    def whole_path():
        tree = lsi.Machine(design.plant, graph=edges)
        assert lsi.verify(tree, design).stable
        lsi.simulate(tree, design, steps=100, seed=0, keep="u")

    seconds, _ = timed(whole_path, 0)
    print(f"\nA tree of {count:,} equal sites, verified and run for 100 steps: {duration(seconds)}")
