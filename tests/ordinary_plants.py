"""Random plants of the kinds that engineers write: held inputs, delays, several or odd sensors."""

import numpy as np
import scipy.linalg
import scipy.signal

import lsi

KINDS = ["servo", "delay line", "several inputs", "redundant sensors", "noise-free sensors"]
LAPLACIAN = lsi.shift(1) - 2 + lsi.shift(-1)


def held(A, B, dt):
    A, B = np.array(A, dtype=float), np.array(B, dtype=float).reshape(len(A), -1)
    return scipy.signal.cont2discrete((A, B, np.eye(len(A)), 0 * B), dt)[:2]


def in_the_last_digit(plant, rng):
    """The plant as another processor might have computed it."""

    def changed(tap):
        return tap * (1 + np.finfo(float).eps * rng.integers(-1, 2, tap.shape))

    taps = {name: G.matrices() for name, G in plant.blocks.items() if G.offsets}
    return lsi.LTSIPlant(
        **{name: {k: changed(tap) for k, tap in own.items()} for name, own in taps.items()},
        dt=plant.dt,
    )


def converter(coupling, harmonics):
    """An LCL filter at 20 kHz with a delay and resonators, transposed into an observer problem."""
    dt, n = 5e-5, 4 + 2 * len(harmonics)
    A, b = np.zeros((n, n)), np.eye(n)[:, [3]]
    A[:3, :3], A[:3, 3:4] = held([[0, -1e3, 0], [4e4, 0, -4e4], [0, 2e3, 0]], [1e3, 0, 0], dt)
    for k, harmonic in zip(range(4, n, 2), harmonics, strict=True):
        A[k : k + 2, k : k + 2] = [[0, 1], [-1, 2 * np.cos(120 * np.pi * harmonic * dt)]]
        A[k + 1, 2] = -dt
    noise = np.diag([1.0] * 4 + [100] * (n - 4) + [1])
    A = A.T + coupling * (LAPLACIAN + 2) * (np.ones((n, 1)) @ b.T)
    return lsi.LTSIPlant(A, noise[:n], np.eye(n), np.eye(n), b.T, D21=noise[n:])


def draw(seed):
    """The kind, a plant, and an extent that is feasible. Every second round has no coupling."""
    rng, kind, coupled = np.random.default_rng(seed), KINDS[seed % 5], seed // 5 % 2

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    dt, rate, stiffness = spread(1e-3, 0.3), spread(0.3, 10), spread(0.1, 30)
    channels = {"input_weight": spread(0.03, 3), "sensor_noise": spread(0.01, 1)}
    mass = held([[0, 1], [-stiffness * rng.integers(2), -rate]], [0, 1], dt)
    servo = held([[0, 1, 0], [0, 0, 1], [0, 0, -rate]], [0, 0, 1], dt)
    (A, B), extent = (mass, servo)[rng.integers(2)], 3
    C = np.eye(1, len(A))
    if kind == "several inputs":
        flow = [[0, 1, 0], [-stiffness, -rate / 10, stiffness], [0, 0, -rate]]
        (A, B), C = held(flow, [[0, 0], [1, 0], [0, rate]], dt), np.eye(3)[[0, 2]]
    elif kind == "redundant sensors":
        C = np.vstack([C, rng.uniform(0.5, 2) * C, np.eye(len(A))[[1]]][: rng.integers(2, 4)])
        # An exact speed sensor would leave no optimum: its integral never needs correcting.
        channels["sensor_noise"] *= np.append(rng.integers(2, size=2), 1)[: len(C)]
    elif kind == "noise-free sensors":  # an oven with integral action
        A, B = np.array([[np.exp(-rate * dt), 0], [dt, 1]]), np.array([[dt], [0]])
        C = np.eye(2)
        channels["sensor_noise"] *= np.array([rng.integers(2), 0])
    # Neighbours push through the first input, by what the first sensor reads.
    A = A + coupled * spread(1e-3, 3) * LAPLACIAN * (B[:, :1] @ C[:1])
    if kind == "delay line":
        steps, n = rng.integers(1, 4), len(B)
        A = lsi.SpatialTF.block([[A, B @ np.eye(1, steps)], [0, np.eye(steps, k=1)]])
        B, C, extent = np.eye(n + steps)[:, -1:], np.eye(1, n + steps), 3 + steps
    blocks = lsi.standard_channels(A, B, C, **channels)
    if kind == "noise-free sensors":  # the integrator needs noise of its own
        extra = {"B1": [[0], [spread(0.01, 1)]], "D21": [[0], [0]]}
        blocks |= {key: [[blocks[key], np.array(column)]] for key, column in extra.items()}
    return kind, lsi.LTSIPlant(**blocks, dt=dt), extent if coupled else 1
