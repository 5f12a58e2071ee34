"""Close a loop on a ring with python-control alone, or at each theta with SciPy."""

import itertools

import control
import numpy as np
import scipy.linalg


def closed_loop(plant, controller, sites):
    P, K = plant.to_control(sites), controller.to_control(sites)
    if controller.state_feedback:
        zeta = np.prod(sites) * plant.nregulated
        C, D = (
            np.vstack([P.C[:zeta], np.eye(P.nstates)]),
            np.pad(P.D[:zeta], ((0, P.nstates), (0, 0))),
        )
        P = control.ss(P.A, P.B, C, D, P.dt)
    return P.lft(K)


def spectral_radius(plant, controller, sites):
    return np.abs(closed_loop(plant, controller, sites).poles()).max()


def cost(plant, controller, sites):
    """The H2 norm per site, from python-control's Lyapunov solver; the loop must be stable."""
    loop = closed_loop(plant, controller, sites)
    assert np.abs(loop.poles()).max() < 1
    gramian = control.dlyap(loop.A, (loop.B @ loop.B.T + (loop.B @ loop.B.T).T) / 2)
    return np.sqrt(np.trace(loop.C @ gramian @ loop.C.T + loop.D @ loop.D.T) / np.prod(sites))


def wide_enough(design):
    width = 2 * design.performance.extent + 1
    return width if design.plant.dimension == 1 else (width,) * design.plant.dimension


def cost_by_scipy(plant, controller, points=24):
    """The same on a line, from SciPy's solver on Gauss panels that halve towards theta = 0."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    edges = [0, *(np.pi * 2.0 ** np.arange(-6, -1)), np.pi / 2, 3 * np.pi / 4, np.pi]
    total = 0
    for low, high in itertools.pairwise(edges):
        for theta, weight in zip(low + (high - low) * (nodes + 1) / 2, weights, strict=True):
            A, B, C, D = loop_at(plant, controller, theta)
            assert np.abs(np.linalg.eigvals(A)).max() < 1
            P = scipy.linalg.solve_discrete_lyapunov(A, B @ B.conj().T, method="bilinear")
            total += weight * (high - low) / 2 * np.trace(C @ P @ C.conj().T + D @ D.conj().T).real
    return np.sqrt(total / np.pi)


def loop_at(plant, controller, theta):
    """The loop's matrices at one theta, for output feedback without D22."""
    A, B1, B2, C1, C2, D11, D12, D21, _ = (G(0, theta) for G in plant.blocks.values())
    AK, BK, CK, DK = (G(0, theta) for G in controller.blocks.values())
    return (
        np.block([[A + B2 @ DK @ C2, B2 @ CK], [BK @ C2, AK]]),
        np.vstack([B1 + B2 @ DK @ D21, BK @ D21]),
        np.hstack([C1 + D12 @ DK @ C2, D12 @ CK]),
        D11 + D12 @ DK @ D21,
    )
