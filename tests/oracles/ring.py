"""Close a design's loop on a ring with python-control alone."""

import control
import numpy as np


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
