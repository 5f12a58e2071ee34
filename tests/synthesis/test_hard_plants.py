import control
import numpy as np
import pytest
from hypothesis import given

import lsi
from examples.benchmarks.baselines import lqg_by_scipy
from lsi import SLParameterization
from tests.hard_plants import draw, transformed
from tests.oracles import fir, precise
from tests.reference import field_plant, plant
from tests.strategies import seeds
from tests.survey import errors


@given(seeds)
def test_every_route_answers_and_is_right(seed):
    assert max(errors(seed).values()) <= 1e-6


@pytest.mark.parametrize("seed", [2, 44, 86, 146, 164, 195, 386])
def test_plants_with_two_time_scales_are_answered(seed):
    assert max(errors(seed).values()) <= 5e-7


@pytest.mark.parametrize("seed", [9, 20, 22, 44, 60, 92])
@pytest.mark.parametrize("kind", [SLParameterization, lsi.IOParameterization])
def test_a_horizon_and_a_speed_on_hard_plants(seed, kind):
    plain, in_odd_units, _, _ = draw(seed)
    design = kind(in_odd_units).synthesize(extent=5, horizon=12, speed=2)
    assert design.cost == pytest.approx(precise.fir_cost(plain, 3, 12, 2), rel=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3, 36, 38, 54])
@pytest.mark.parametrize("kind", [SLParameterization, lsi.IOParameterization])
def test_a_weak_coupling_in_dense_coordinates(seed, kind):
    rng, E = np.random.default_rng(seed), 1 + seed % 2
    kappa = 10 ** rng.uniform(-6, -2)
    plain = lsi.plants.SecondOrderChain(rng.uniform(0.5, 3), kappa, rng.uniform(0.5, 1.2))
    dense = transformed(plain, np.eye(2) + 0.5 * rng.standard_normal((2, 2)))
    assert kind(dense).synthesize(extent=E + 2).cost == pytest.approx(
        precise.cost(plain, E), rel=1e-6
    )


@pytest.mark.parametrize("dt", [1e-2, 1e-3])
@pytest.mark.parametrize("kind", [SLParameterization, lsi.IOParameterization])
def test_an_input_that_is_held_over_a_short_step(dt, kind):
    """Vehicles that do not talk, and weigh only themselves, have the LQG cost of one."""
    vehicle = control.c2d(
        control.ss([[0, 1, 0], [0, 0, 1], [0, 0, -2]], [0, 0, 2], [1, 0, 0], 0), dt
    )
    P = lsi.LTSIPlant(**lsi.standard_channels(vehicle.A, vehicle.B, vehicle.C))
    assert kind(P).synthesize(extent=1).cost == pytest.approx(
        lqg_by_scipy(P, [0.0], [1.0]), rel=1e-7
    )


@pytest.mark.parametrize("seed", [2, 3, 9, 26, 32])
def test_nrf_on_hard_plants(seed):
    plain, in_odd_units, E, extent = draw(seed)
    design = lsi.NRFParameterization(in_odd_units).synthesize(extent=extent - 1)
    assert design.cost == pytest.approx(precise.cost(plain, E), rel=1e-6)


@pytest.mark.parametrize("kind", [SLParameterization, lsi.IOParameterization])
@pytest.mark.parametrize(
    "channels",
    [
        {"sensor_noise": 0},
        {"input_weight": 0},
        {"sensor_noise": 0, "input_weight": 0},
        {"state_weight": [1, 0]},
        {"state_weight": 0, "beta": 0.5},
    ],
)
def test_singular_problems(kind, channels):
    P = lsi.plants.SecondOrderChain(**channels)
    expected = fir.cost(P, 3, 70)
    for locality in ({"extent": 3}, {"parameter_extent": 1}):
        design = kind(P).synthesize(**locality)
        assert design.cost == pytest.approx(expected, rel=1e-7)
    assert design.verify().h2_norm == pytest.approx(expected, rel=1e-7)


def test_a_singular_centralized_cost():
    P = lsi.plants.Wave(sensor_noise=0, input_weight=0)
    assert lsi.centralized_cost(P) == pytest.approx(
        SLParameterization(P).synthesize(extent=12).cost, rel=1e-8
    )


def test_redundant_actuators_without_a_weight():
    A = plant("first_order").A
    one, two = (lsi.LTSIPlant(A, [1, 0], B2, 1, 1, D21=[0, 1]) for B2 in (1, [1, 1]))
    cost = SLParameterization(one).synthesize(extent=3).cost
    assert SLParameterization(two).synthesize(extent=3).cost == pytest.approx(cost, rel=1e-9)
    assert lsi.centralized_cost(two) == pytest.approx(lsi.centralized_cost(one), rel=1e-8)


@pytest.mark.parametrize("channels", [{"gap_weight": 0}, {"actuator_noise": 0}])
def test_an_infimum_that_is_not_attained_names_the_assumption(channels):
    P = lsi.plants.Platoon(**channels)
    for locality in ({"extent": 1}, {"parameter_extent": 1}):
        with pytest.raises(lsi.NumericalError, match="no zeros on the unit circle"):
            SLParameterization(P).synthesize(**locality)
    with pytest.raises(lsi.NumericalError, match="no zeros on the unit circle"):
        lsi.centralized_cost(P)


def test_the_log_says_which_route_answered_and_why_others_failed(caplog):
    with caplog.at_level("DEBUG", logger="lsi"):
        SLParameterization(lsi.plants.Wave(courant=1e-3, sensor_noise=0)).synthesize(extent=3)
        SLParameterization(field_plant("oven")).synthesize(extent=3)
        with pytest.raises(lsi.InfeasibleError):
            SLParameterization(plant("chain")).synthesize(extent=2)
    for line in ("answered with", "is confirmed by Route", "doubling failed, since", "Unsolvable"):
        assert line in caplog.text
