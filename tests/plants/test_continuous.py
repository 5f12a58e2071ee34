import warnings

import control
import numpy as np
import pytest
import scipy
from hypothesis import given

import lsi
from lsi import LTSIPlant, shift
from tests.reference import field_plant
from tests.strategies import generators, random_plant

LAPLACIAN = shift(1) - 2 + shift(-1)
GRID = shift((1, 0)) + shift((-1, 0)) + shift((0, 1)) + shift((0, -1)) - 4
METHODS = ["zoh", "euler", "on_site"]


def springs(laplacian=LAPLACIAN, damping=1.0):
    return lsi.standard_channels([[0, 1], [2 * laplacian - 1, -damping]], [0, 1], [1, 0])


def continuous_cost(blocks, points=32):
    total = 0
    for theta in 2 * np.pi * np.arange(points) / points:
        A, B1, B2, C1, C2, D12, D21 = (G(0, theta).real for G in blocks.values())
        X = scipy.linalg.solve_continuous_are(A, B2, C1.T @ C1, D12.T @ D12)
        Y = scipy.linalg.solve_continuous_are(A.T, C2.T, B1 @ B1.T, D21 @ D21.T)
        total += np.trace(B1.T @ X @ B1) + np.trace(B2.T @ X @ Y @ X @ B2)
    return np.sqrt(total / points)


@pytest.mark.parametrize("method", METHODS)
def test_the_cost_tends_to_the_continuous_one(method):
    plants = [LTSIPlant.from_continuous(**springs(), dt=dt, method=method) for dt in (1e-2, 1e-3)]
    coarse, fine = (abs(lsi.centralized_cost(P) / continuous_cost(springs()) - 1) for P in plants)
    assert fine < min(coarse / 8, 4e-3)


def assert_sampled_like_control(blocks, sites, dt):
    ring = LTSIPlant(**blocks).to_control(sites)
    wanted = control.c2d(control.ss(ring.A, ring.B, ring.C, ring.D), dt)
    plant = LTSIPlant.from_continuous(**blocks, dt=dt)
    found, scale = plant.to_control(sites), np.ones(ring.ninputs)
    scale[: np.prod(sites) * plant.ndisturbances] = np.sqrt(dt)
    assert (found.dt, plant.cut_error <= 1e-10) == (dt, True)
    for own, theirs in zip(
        (found.A, found.B * scale, found.C, found.D * scale), control.ssdata(wanted), strict=True
    ):
        assert np.abs(own - theirs).max() <= 1e-9 * np.abs(theirs).max()


@given(generators)
def test_zoh_is_c2d_on_a_ring(rng):
    assert_sampled_like_control(random_plant(rng).blocks, 7, 10 ** rng.uniform(-3, 0.5))


def test_zoh_on_a_grid_and_on_a_stiff_plant():
    assert_sampled_like_control(springs(GRID), (3, 4), 0.3)
    assert_sampled_like_control(
        lsi.standard_channels([[-1e4, 1e4], [LAPLACIAN, -1]], [1, 0], [0, 1]), 5, 1.0
    )


def test_zoh_does_not_depend_on_units():
    plain, T, back = springs(), np.diag([1e-9, 1e6]), np.diag([1e9, 1e-6])
    scaled = lsi.standard_channels(T @ plain["A"] @ back, T @ plain["B2"], plain["C2"] @ back)
    A, other = (LTSIPlant.from_continuous(**blocks, dt=0.2).A for blocks in (plain, scaled))
    assert A.offsets == other.offsets
    assert A.is_close(back @ other @ T, rtol=1e-13)


def test_zoh_gives_the_taps_of_the_reference():
    taps, wanted = lsi.plants.MassSpringChain().A.matrices(), field_plant("springs").A.matrices()
    assert all(taps[k] == pytest.approx(tap, rel=1e-5) for k, tap in wanted.items())


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8])
def test_the_cut_is_stated_and_keeps_a_drift(tolerance):
    blocks = lsi.standard_channels(LAPLACIAN, 1, 1)
    plant = LTSIPlant.from_continuous(**blocks, dt=2.0, tolerance=tolerance)
    thetas = np.linspace(0, np.pi, 200)
    errors = np.abs(plant.A(0, thetas)[:, 0, 0] - np.exp(4 * (np.cos(thetas) - 1)))
    size = 2 * (1 - scipy.special.ive(0, 4))  # of the taps of A - I
    assert plant.cut_error / 20 < errors.max() / size <= plant.cut_error <= tolerance
    assert errors[[0, -1]].max() < 1e-14
    assert f"cut error {plant.cut_error:.2g}" in repr(plant.delayed(1).grouped(2))


def test_zeros_stay_zeros():
    one_way = LTSIPlant.from_continuous(**lsi.standard_channels(shift(1) - 1, 1, 1), dt=0.5)
    assert min(one_way.A.offsets) == 0 < one_way.extent
    cars = lsi.plants.CruiseControl()
    assert (cars.A.offsets, cars.cut_error) == ((0, 1), 0)


@pytest.mark.parametrize("laplacian", [LAPLACIAN, GRID])
@pytest.mark.parametrize("method", METHODS[1:])
def test_the_local_methods_keep_a_local_loop(method, laplacian):
    plant = LTSIPlant.from_continuous(**springs(laplacian), dt=0.05, method=method)
    design = lsi.SLParameterization(plant).synthesize(extent=2)
    assert (plant.extent, plant.cut_error) == (1, 0)
    assert design.verify().h2_norm == pytest.approx(design.cost, rel=1e-6)


def test_on_site_holds_the_neighbours():
    blocks = lsi.standard_channels(LAPLACIAN, 1, 1)
    A = LTSIPlant.from_continuous(**blocks, dt=0.3, method="on_site").A
    assert A.is_close(np.exp(-0.6) + (1 - np.exp(-0.6)) / 2 * (shift(1) + shift(-1)))


def test_a_step_that_makes_a_mode_unstable_warns_with_true_advice():
    heat = lsi.standard_channels(LAPLACIAN, 1, 1)
    with pytest.warns(UserWarning, match=r"unstable.*1\.4;.*dt below 0\.5$") as caught:
        LTSIPlant.from_continuous(**heat, dt=0.6, method="euler")
    assert caught[0].filename == __file__
    for method in METHODS[1:]:
        with pytest.warns(UserWarning, match="use method='zoh'$"):
            LTSIPlant.from_continuous(**springs(damping=0), dt=0.01, method=method)
    with warnings.catch_warnings(action="error"):
        LTSIPlant.from_continuous(**heat, dt=0.49, method="euler")
        LTSIPlant.from_continuous(
            **lsi.standard_channels(3 + LAPLACIAN, 1, 1), dt=0.1, method="euler"
        )
        lsi.plants.CruiseControl()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": 0.1, "method": "tustin"}, "method must be one of 'zoh'"),
        ({"dt": 0.1, "tolerance": 2}, "tolerance"),
        ({"dt": 0.1, "B2": [1, 2, 3]}, "B2 has 3 rows"),
        ({"dt": 1e3, "A": [[1, 0], [0, 1]]}, "shorter dt"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        LTSIPlant.from_continuous(**springs() | arguments)


def test_the_error_for_continuous_time_points_here():
    with pytest.raises(ValueError, match="from_continuous"):
        LTSIPlant(**springs(), dt=0)
    with pytest.raises(ValueError, match="from_continuous"):
        LTSIPlant.from_control(control.rss(3, 6, 6), sites=3)
