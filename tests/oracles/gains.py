"""Norms of a loop on a line by brute force: on a dense grid, and from a long impulse response."""

import numpy as np

import lsi
from tests.oracles import ring

_Z = np.exp(1j * np.linspace(-np.pi, np.pi, 721))[:, None, None]


def hinf(plant, controller, rows=slice(None), columns=slice(None)):
    """A little below the norm."""
    gains = []
    for theta in np.linspace(0, np.pi, 41):
        A, B, C, D = ring.loop_at(plant, controller, theta)
        G = C[rows] @ np.linalg.solve(_Z * np.eye(len(A)) - A, B[None, :, columns])
        gains.append(np.linalg.norm(G + D[rows][:, columns], 2, axis=(1, 2)).max())
    return max(gains)


def disk_margin(plant, controller):
    """A little above the margin."""
    m, P = plant.ninputs, plant
    blocks = P.A, P.B2, P.B2, np.zeros((m, P.nstates)), P.C2, np.eye(m)
    return 1 / hinf(lsi.LTSIPlant(*blocks, D11=np.eye(m) / 2), controller)


def l1(plant, controller, rows=slice(None), sites=41, steps=400):
    loop = ring.closed_loop(plant, controller, sites)
    view, sums = loop.C[: plant.nregulated], np.abs(loop.D[: plant.nregulated]).sum(axis=1)
    for _ in range(steps):
        sums, view = sums + np.abs(view @ loop.B).sum(axis=1), view @ loop.A
    return sums[rows].max()
