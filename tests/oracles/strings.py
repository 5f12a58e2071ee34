"""A loop on a string, folded one neighbour at a time, and closed by python-control."""

import control
import numpy as np


def source(j, size, low, high):
    """The site that stands for j, and its sign."""
    if 0 <= j < size or low == "periodic":
        return j % size, 1
    rule, wall = (low, -1) if j < 0 else (high, size)
    if rule == "open" or (rule == "fixed" and j == wall):
        return 0, 0
    site, sign = source(2 * wall - j + (rule == "free") * (1 if j < 0 else -1), size, low, high)
    return site, -sign if rule == "fixed" else sign


def folded(blocks, ends):
    """The matrix in which site j has blocks[j]."""
    size, (rows, columns) = len(blocks), blocks[0].shape
    matrix = np.zeros((size, rows, size, columns))
    for j, block in enumerate(blocks):
        for k, tap in block.matrices().items():
            site, sign = source(j - k, size, *([ends] * 2 if isinstance(ends, str) else ends))
            matrix[j, :, site] += sign * tap
    return matrix.reshape(size * rows, size * columns)


def closed_loop(plants, controller, ends):
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (
        folded([P.blocks[name] for P in plants], ends) for name in plants[0].blocks
    )
    P = control.ss(
        A, np.hstack([B1, B2]), np.vstack([C1, C2]), np.block([[D11, D12], [D21, D22]]), True
    )
    K = control.ss(*(folded([G] * len(plants), ends) for G in controller.blocks.values()), True)
    return P.lft(K)


def cost(loop, size):
    noise = loop.B @ loop.B.T
    gramian = control.dlyap(loop.A, (noise + noise.T) / 2)
    return np.sqrt(np.trace(loop.C @ gramian @ loop.C.T + loop.D @ loop.D.T) / size)


def peak_to_peak(loop, steps):
    total, state = np.abs(loop.D).sum(axis=1), loop.B
    for _ in range(steps):
        total, state = total + np.abs(loop.C @ state).sum(axis=1), loop.A @ state
    return total.max()
