import pickle

import numpy as np
import pytest

import lsi
from lsi import InfeasibleError, IOParameterization, SLParameterization
from tests.reference import CONE_CAUSAL, field_plant, plant


def refusal(name, **request):
    with pytest.raises(InfeasibleError) as caught:
        SLParameterization(plant(name)).synthesize(**request)
    return pickle.loads(pickle.dumps(caught.value))


@pytest.mark.parametrize(
    ("name", "by_sl", "by_io"),
    [
        ("chain", 3, 3),
        ("platoon", 0, 0),
        ("chain_sheared", 5, 3),
        ("mimo", 4, 4),
        ("wave_2d", 2, 2),
        ("chain_weak", 3, 3),
    ],
)
def test_minimal_extent(name, by_sl, by_io):
    assert SLParameterization(plant(name)).minimal_extent() == by_sl
    assert IOParameterization(plant(name)).minimal_extent() == by_io


def test_a_small_extent():
    error = refusal("chain", extent=2)
    assert "closed-loop extent 2; the smallest feasible extent is 3" in str(error)
    assert error.minimal_extent == refusal("chain", extent=[1, 2]).minimal_extent == 3


def test_a_mode_that_is_hidden_at_a_complex_frequency():
    error = refusal("not_localizable", extent=6)
    assert "no extent is feasible" in str(error)
    assert "unobservable at the complex frequency exp(-i theta) = -9.0203" in str(error)
    assert error.mode == pytest.approx(3.3487, abs=1e-4)
    assert np.exp(-1j * error.theta[0]) == pytest.approx(-9.0203, abs=1e-4)


def test_an_actuator_with_a_spatial_zero():
    P = lsi.LTSIPlant(**lsi.standard_channels(1.1, {(0, 0): 1, (0, 1): 0.5}, 1))
    with pytest.raises(InfeasibleError, match=r"z = 1\.1 is uncontrollable") as caught:
        SLParameterization(P).synthesize(extent=2)
    assert np.exp(-1j * caught.value.theta[1]) == pytest.approx(-2)


def test_a_bounded_search_says_so():
    with pytest.raises(InfeasibleError, match=r"up to 2 is feasible.*bounded"):
        SLParameterization(plant("chain")).minimal_extent(up_to=2)


def test_horizon_and_speed():
    assert refusal("chain", extent=4, horizon=0).minimal_horizon == 3
    assert "too short" in str(refusal("chain", parameter_extent=1, horizon=2))
    assert refusal("chain", extent=2, horizon=9).minimal_extent == 3
    error = refusal("chain_second_state", extent=3, horizon=6)
    assert "no FIR loop" in str(error)
    assert error.mode == pytest.approx(0.5)
    assert "speed=2 is the lowest" in str(refusal("chain", extent=6, speed=0.5, horizon=20))


@pytest.mark.parametrize("kind", [SLParameterization, IOParameterization])
@pytest.mark.parametrize(
    "P", [field_plant("swing"), field_plant("cacc"), field_plant("springs"), CONE_CAUSAL]
)
def test_a_plant_that_tune_can_control_is_sent_there(kind, P):
    with pytest.raises(
        InfeasibleError, match=r"no closed loop of finite extent.*lsi\.tune"
    ) as caught:
        kind(P).synthesize(extent=2)
    assert "actuator" not in str(caught.value)
    assert "sensor" not in str(caught.value)


def test_io_does_not_deny_maps_that_exist():
    """With P = 1 / (z - a), the loop Psi = -a (z - a) / z has IO maps of extent 2."""
    with pytest.raises(InfeasibleError, match="the state maps") as caught:
        IOParameterization(CONE_CAUSAL).synthesize(extent=2)
    assert "no extent is feasible" not in str(caught.value)
    assert "no stabilizing controller has" not in str(caught.value)


def test_advice_that_tune_could_not_keep_is_not_given():
    with pytest.raises(InfeasibleError, match=r"cost diverges too.*then use lsi\.tune"):
        SLParameterization(field_plant("canal")).synthesize(extent=2)
    assert "tune" not in str(refusal("chain_undetectable", extent=2))
