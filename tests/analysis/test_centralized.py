import numpy as np
import pytest

import lsi
from lsi import shift
from tests.reference import plant
from tests.strategies import random_plant


def simple(A, B2, C2, **channels):
    return lsi.LTSIPlant(**lsi.standard_channels(A, B2, C2, **channels))


def test_state_feedback_against_the_scalar_formula():
    a = 1.5 * (1 + 1.6 * np.cos(2 * np.pi * np.arange(400) / 400))
    expected = np.sqrt(np.mean((a**2 + np.sqrt(a**4 + 4)) / 2))
    assert lsi.centralized_cost(plant("first_order"), state_feedback=True) == pytest.approx(
        expected, rel=1e-9
    )
    assert lsi.centralized_cost(plant("first_order")) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("state_feedback", [False, True])
def test_it_is_the_limit_of_local_designs(state_feedback):
    P = random_plant(np.random.default_rng(1), states=2, coupled=True)
    kind = lsi.StateFeedbackParameterization if state_feedback else lsi.SLParameterization
    limit = kind(P).synthesize(extent=14).cost
    assert lsi.centralized_cost(P, state_feedback=state_feedback) == pytest.approx(limit, rel=1e-8)


@pytest.mark.parametrize(
    ("P", "message", "mode", "theta"),
    [
        (plant("chain_undetectable"), "not detectable.*theta = 0; add a sensor", 1, [0]),
        (simple(2, 1 + shift(1), 1), "not stabilizable.*theta = -?3.1416", 2, [np.pi]),
        (simple(-1.5, 1, shift(1) - 2 * np.cos(1.1) + shift(-1)), "not detectable", -1.5, [1.1]),
        (simple(1.2, shift((1, 0)) + shift((0, 1)) + 2, 1), "not stabilizable", 1.2, [np.pi] * 2),
        (simple(np.diag([0.5, 3]), [1, 0], [1, 1]), "not stabilizable", 3, [0]),
    ],
)
def test_it_names_the_frequency(P, message, mode, theta):
    with pytest.raises(lsi.InfeasibleError, match=message) as caught:
        lsi.centralized_cost(P)
    assert caught.value.mode == pytest.approx(mode, abs=1e-5)
    assert np.abs(caught.value.theta) == pytest.approx(theta, abs=1e-4)


def test_a_stable_hidden_mode_is_no_obstacle():
    P = simple(0.5, 1 + shift(1), 1)
    assert lsi.centralized_cost(P) == pytest.approx(
        lsi.SLParameterization(P).synthesize(extent=16).cost, rel=1e-6
    )


def test_bad_arguments():
    with pytest.raises(ValueError, match="rtol must be between"):
        lsi.centralized_cost(plant("chain"), rtol=1e-20)
    with pytest.raises(TypeError, match="plant must be of type LTSIPlant"):
        lsi.centralized_cost(np.eye(2))
