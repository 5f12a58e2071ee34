"""The ways in which `simulate` steps a loop, against a plain sparse recursion."""

import tracemalloc

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal

import lsi

LAW = lsi.Controller(A={0: 0.3, 1: 0.1}, B={-1: 0.2, 2: 0.1}, C=-0.1, D={0: -0.3, -2: 0.05})


def reading(sites, offset, boundary):
    """The matrix that gives each site the value `offset` places back, by the manual's rules."""
    matrix = scipy.sparse.lil_array((sites, sites))
    for site in range(sites):
        source, sign = site - offset, 1
        if boundary == "periodic":
            source %= sites
        elif boundary == "free":
            source = -1 - source if source < 0 else min(source, 2 * sites - 1 - source)
        elif boundary == "fixed" and not -1 <= source <= sites:
            source, sign = -2 - source if source < 0 else 2 * sites - source, -1
        if 0 <= source < sites:
            matrix[site, source] += sign
    return matrix.tocsr()


@pytest.mark.parametrize("boundary", ["periodic", "open", "fixed", "free"])
@pytest.mark.parametrize(("sites", "steps"), [(7, 1500), (400, 40), (3100, 20)])
def test_dense_sparse_and_stencil_steps_agree_with_the_recursion(sites, steps, boundary):
    plant = lsi.LTSIPlant(**lsi.standard_channels({-1: 0.2, 0: 0.4, 1: 0.1}, 1, 1))
    run = lsi.simulate(plant, LAW, sites, steps, seed=3, boundary=boundary, check_stability=False)
    assert_array_equal(run.w, np.random.default_rng(3).standard_normal((steps, sites, 2)))
    S = {k: reading(sites, k, boundary) for k in (-2, -1, 1, 2)}
    x, xi, expected = np.zeros(sites), np.zeros(sites), []
    for noise, load in run.w.swapaxes(1, 2):
        y = x + noise
        u = -0.1 * xi - 0.3 * y + 0.05 * S[-2] @ y
        expected.append([x, y, u, x, u])
        xi = 0.3 * xi + 0.1 * S[1] @ xi + 0.2 * S[-1] @ y + 0.1 * S[2] @ y
        x = 0.4 * x + 0.2 * S[-1] @ x + 0.1 * S[1] @ x + u + load
    found = np.concatenate([run.x, run.y, run.u, run.zeta], axis=2)
    assert_allclose(found, np.swapaxes(expected, 1, 2), atol=1e-12)


def test_a_stencil_on_a_grid_with_holes():
    mask = np.hypot(*np.mgrid[-32:33, -32:33]) <= 32
    mask[10:13, 20] = False
    plant = lsi.LTSIPlant(**lsi.standard_channels({(0, 0): 0.5, (1, 0): 0.2, (0, -1): 0.1}, 1, 1))
    x = mask * np.random.default_rng(0).standard_normal(mask.shape)
    machine, law = lsi.Machine(plant, mask=mask), lsi.Controller(D=-0.2)
    run = lsi.simulate(machine, law, steps=2, x0=x, check_stability=False)
    padded = np.pad(x, 1)
    expected = mask * (0.3 * x + 0.2 * padded[:-2, 1:-1] + 0.1 * padded[1:-1, 2:])
    assert_allclose(run.x[1, ..., 0], expected, atol=1e-14)


@pytest.mark.parametrize("every", [7, 333, 1001])
def test_stored_steps_do_not_depend_on_the_batches(every):
    whole, some = (
        lsi.simulate(lsi.plants.HeatRod(), LAW, 9, 3000, seed=0, every=own) for own in (1, every)
    )
    assert_array_equal(some.u, whole.u[::every])


def test_an_overflow_in_a_later_batch_names_its_step():
    plant = lsi.LTSIPlant(**lsi.standard_channels(2, 1, 1))
    with pytest.raises(lsi.NumericalError, match="step 1024:"):
        lsi.simulate(plant, lsi.Controller(D=0), 20, 2000, x0=1)


def test_a_law_of_high_order_is_not_stored_for_each_site():
    A = np.full((300, 300), 1e-3)
    law = lsi.Controller(A, np.ones(300), np.full(300, -1e-4), 0)
    tracemalloc.start()
    try:
        run = lsi.simulate(lsi.plants.HeatRod(), law, 900, 2, x0=1)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert_allclose(run.u[1], -0.03)


def test_a_hidden_mode_is_found_when_its_search_needs_several_batches(monkeypatch):
    monkeypatch.setattr("lsi.analysis.plant.hidden_modes.MANY_ENTRIES_AT_ONCE", 20)
    # The input has no effect at theta = 2, which is no corner, and the plant is unstable.
    B2 = lsi.shift(1) + lsi.shift(-1) - 2 * np.cos(2.0)
    plant = lsi.LTSIPlant(**lsi.standard_channels(A=[[1.2, 1], [0, 0.5]], B2=[0, B2], C2=[1, 0]))
    with pytest.raises(lsi.InfeasibleError, match=r"uncontrollable at theta = -?2\b"):
        lsi.centralized_cost(plant)
