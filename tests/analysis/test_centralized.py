import numpy as np
import pytest

import lsi
from lsi import shift
from lsi.analysis.plant.lqg import optimal_gains
from tests.hard_plants import in_units
from tests.oracles import ring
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


@pytest.mark.parametrize("state_feedback", [False, True])
def test_the_optimal_gains_have_the_optimal_cost(state_feedback):
    P = random_plant(np.random.default_rng(2), states=3)
    P = lsi.LTSIPlant(**{name: G(0, 0).real for name, G in P.blocks.items()})
    (T,) = optimal_gains(P, np.zeros((1, 1)), state_feedback)
    blocks = (
        {"D": T}
        if state_feedback
        else {"A": T[2:, 2:], "B": T[2:, :2], "C": T[:2, 2:], "D": T[:2, :2]}
    )
    K = lsi.Controller(**blocks, state_feedback=state_feedback)
    assert ring.cost(P, K, 1) == pytest.approx(
        lsi.centralized_cost(P, state_feedback=state_feedback)
    )


def test_a_hidden_mode_deep_in_a_chain_of_states_in_odd_units():
    A = (
        1.2 * np.eye(3)
        + np.eye(3, k=1) * [[0], [1], [0]]
        + (shift(1) - 0.6 + shift(-1)) * np.outer([1, 0, 0], [0, 1, 0])
    )
    P = in_units(simple(A, [0, 0, 1], np.eye(3)), [1e-5, 1, 1e5], 1, [1, 1, 1])
    with pytest.raises(lsi.InfeasibleError, match="not stabilizable") as caught:
        lsi.centralized_cost(P)
    assert np.abs(caught.value.theta) == pytest.approx([np.arccos(0.3)])


def test_a_large_site_is_worked_through_in_pieces():
    one, copies = simple(0.5 + 0.3 * shift(1), 1, 1), np.eye(32)
    many = simple((0.5 + 0.3 * shift(1)) * copies, copies, copies)
    assert lsi.centralized_cost(many) == pytest.approx(32**0.5 * lsi.centralized_cost(one))
