"""Long periods, states that are sent ahead, and links that lead back to their own site."""

import tracemalloc

import numpy as np
import pytest
import scipy

import lsi

ROD = lsi.plants.HeatRod(loss=0.02)
BEACON = lsi.Controller(D={0: -0.5, 1: -0.1, -1: -0.1})


def variance_by_simulation(machine, controller, links, steps=60):
    """Return the mean over a period, from the energy of the response to each w at each phase."""
    (sites,), size = machine.shape, machine.at(0).ndisturbances
    total = 0.0
    for phase, site, entry in np.ndindex(links.every, sites, size):
        w = np.zeros((phase + steps, sites, size))
        w[phase, site, entry] = 1
        run = lsi.simulate(machine, controller, w=w, links=links, check_stability=False)
        total += np.sum(run.zeta**2)
    return total / links.every / sites


def beacon_variance(every, thetas):
    """Step the covariance of a rod's mode and of its held sum, until it is periodic."""
    total = 0.0
    for theta in thetas:
        pole, both = 0.48 + 0.5 * np.cos(theta), 2 * np.cos(theta)
        covariance = np.eye(4)  # of x, the held sum, the sensor's noise and the load
        for step in range(12 * every):
            y = np.array([1.0, 0, 1, 0])
            held = np.array([0.0, 1, 0, 0]) if step % every else both * y
            u = -0.5 * y - 0.1 * held
            if step >= 11 * every:
                total += covariance[0, 0] + u @ covariance @ u
            motion = np.array([u + np.array([pole, 0, 0, 1]), held])
            covariance[:2, :2] = motion @ covariance @ motion.T
    return total / every / len(thetas)


@pytest.mark.parametrize("sites", [None, 24])
def test_a_slow_beacon(sites):
    report = lsi.verify(ROD, BEACON, sites, links=lsi.Links(every=200))
    wanted = beacon_variance(200, 2 * np.pi * np.arange(24) / 24)
    assert report.h2_norm**2 == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("plant", [ROD, lsi.Machine(ROD, 10)], ids=["lattice", "machine"])
def test_memory_is_at_most_linear_in_the_period(plant):
    def peak(every):
        tracemalloc.start()
        lsi.verify(plant, BEACON, links=lsi.Links(1, every, 0.2))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(200) < max(12 * peak(20), 3e7)


def test_what_needs_the_whole_period_is_refused_at_once():
    report = lsi.verify(ROD, BEACON, links=lsi.Links(every=400))
    with pytest.raises(lsi.TooLargeError, match="every=400"):
        _ = report.hinf_norm
    with pytest.raises(lsi.TooLargeError, match="every=400"):
        lsi.verify(lsi.plants.Wave2D(), lsi.Controller(D={(1, 0): 0.1}), links=lsi.Links(0, 400))


@pytest.mark.parametrize("links", [lsi.Links(1, 2), lsi.Links(2, 3), lsi.Links(2, 1)], ids=str)
@pytest.mark.parametrize("boundary", ["periodic", "free"])
def test_verify_and_simulate_agree_on_states_that_are_sent_ahead(links, boundary):
    rod = lsi.plants.HeatRod(loss=0.3)
    design = lsi.SLParameterization(rod).synthesize(extent=3, speed=2)
    machine = lsi.Machine(rod, 5, boundary=boundary)
    wanted = variance_by_simulation(machine, design, links)
    assert lsi.verify(machine, design, links=links).h2_norm ** 2 == pytest.approx(wanted)


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_tap_that_an_end_folds_back_is_in_the_algebraic_loop(dynamic):
    """With y = x + u / 2, the first site hears itself at once, and the others a step late."""
    machine = lsi.Machine(lsi.LTSIPlant(0.6, 1, 1, 1, 1, D22=0.5), 3, boundary="free")
    law = lsi.Controller(0, {1: 0.3 * dynamic}, 1, {0: -0.4, 1: -0.5})
    x, before, xi = np.split(np.eye(9), 3)
    itself, left = np.diag([1.0, 0, 0]), np.eye(3, k=-1)
    direct = -0.4 * np.eye(3) - 0.5 * itself
    u = np.linalg.solve(np.eye(3) - direct / 2, direct @ x - 0.5 * left @ before + xi)
    y = x + u / 2
    A = np.vstack([0.6 * x + u, y, 0.3 * dynamic * (itself @ y + left @ before)])
    covariance = scipy.linalg.solve_discrete_lyapunov(A, x.T @ x)
    links = lsi.Links(delay=1)
    assert lsi.verify(machine, law, links=links).h2_norm ** 2 == pytest.approx(
        np.trace(covariance[:3, :3]) / 3
    )
    run = lsi.simulate(machine, law, steps=5, x0=1, links=links)
    wanted = [u @ np.linalg.matrix_power(A, t) @ x.sum(axis=0) for t in range(5)]
    assert run.u[..., 0] == pytest.approx(np.array(wanted))


def test_a_sweep_under_links():
    radio = lsi.Links(1, 2, 0.2)
    table = lsi.sweep(ROD, communication_extents=[1], order=0, links=radio)
    tuned = lsi.tune(ROD, communication_extent=1, order=0, links=radio)
    assert table["cost"][0] == pytest.approx(tuned.cost)
    with pytest.raises(TypeError, match="tuned points alone"):
        lsi.sweep(ROD, extents=[2], communication_extents=[1], links=radio)
