import cvxpy
import numpy as np
import pytest

import lsi
from lsi import H2, L1, DiskMargin, Hinf
from lsi.analysis.gradients.responses import Sampled
from lsi.analysis.gradients.units import Units
from lsi.goals.hinf import SoftPeak
from lsi.goals.l1 import SoftSums
from lsi.goals.spectral_radius import SmoothedRadius
from tests.oracles import gains, ring
from tests.tuning.test_objective import setting

WAVE, ROD = lsi.plants.Wave(), lsi.plants.HeatRod()


def test_a_margin_on_the_wave():
    tuned = lsi.tune(WAVE, communication_extent=1, order=2, constraints=[DiskMargin() >= 0.8])
    assert gains.disk_margin(WAVE, tuned.controller) >= tuned.verify().disk_margin >= 0.8
    assert tuned.value == tuned.cost == pytest.approx(ring.cost_by_scipy(WAVE, tuned.controller))
    assert tuned.cost <= 2.586


def test_the_least_gain_on_the_wave():
    tuned = lsi.tune(WAVE, communication_extent=1, order=2, objective=Hinf())
    assert tuned.value == pytest.approx(gains.hinf(WAVE, tuned.controller), 1e-4)
    assert tuned.value <= 3.487


@pytest.mark.parametrize("goal", [Hinf(), L1(), H2([1]) + 2 * Hinf([0])], ids=repr)
def test_one_gain_for_several_plants_beats_a_scan(goal):
    rods = [lsi.plants.HeatRod(diffusion) for diffusion in (0.1, 0.3)]

    def worst(law):
        return max(goal.of(lsi.verify(rod, law)) for rod in rods)

    tuned = lsi.tune(rods, communication_extent=0, order=0, objective=goal)
    gain = tuned.controller.D.matrices()[0]
    assert tuned.value == pytest.approx(worst(tuned.controller))
    others = [worst(lsi.Controller(D=factor * gain)) for factor in (0.7, 0.97, 1.03, 1.3)]
    assert tuned.value <= 1.001 * min(others)


def test_slack_and_tighter_constraints():
    request = {"communication_extent": 1, "order": 0}
    plain = lsi.tune(ROD, **request)
    effort = L1([1]).of(plain.verify())
    tuned = [lsi.tune(ROD, **request, constraints=L1([1]) <= f * effort) for f in (2, 0.95, 0.9)]
    assert pytest.approx(plain.cost, 1e-12) == tuned[0].cost < tuned[1].cost < tuned[2].cost
    assert gains.l1(ROD, tuned[2].controller, [1]) <= 0.9 * effort


def test_a_start_is_polished_within_its_zeros():
    start = lsi.Controller(D={0: -0.5, 1: -0.1})
    tuned = lsi.tune(ROD, start=start, objective=Hinf())
    assert tuned.controller.offsets == (0, 1)
    assert tuned.value < gains.hinf(ROD, start)


def test_a_constraint_that_cannot_be_met():
    best = lsi.tune(ROD, communication_extent=0, order=0, objective=Hinf()).value
    with pytest.raises(lsi.InfeasibleError, match=rf"local.*Hinf\(\) <= 0.5; .* = {best:.2f}"):
        lsi.tune(ROD, communication_extent=0, order=0, constraints=[Hinf() <= 0.5])


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_gradients_match_finite_differences(feedthrough):
    plants, objective, x = setting(np.random.default_rng(0), feedthrough, 0)
    grid = np.meshgrid(*(2 * np.pi / n * np.arange(n) for n in (8, 4)), indexing="ij")
    points = np.stack(grid, axis=-1).reshape(-1, 2)
    sampled = Sampled.of(plants[0], objective.structure, Units.of(plants), points)
    radius = SmoothedRadius(objective, None, 30)
    for term in SoftPeak(sampled, points, 30, 2), SoftSums.at(sampled, (8, 4), 30, x), radius:
        slopes = [(term(x + h).value - term(x - h).value) / 2e-7 for h in 1e-7 * np.eye(len(x))]
        assert term(x).gradient == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize("state_feedback", [False, True])
def test_names_serve_as_indices(state_feedback):
    rod = lsi.plants.HeatRod(names={"x": "heat", "u": "heater", "y": "heat"})
    request = {"communication_extent": 0, "order": 0, "state_feedback": state_feedback}
    named = lsi.tune(rod, **request, objective=H2("heat") + Hinf("heater", "heater noise"))
    assert named.value == lsi.tune(ROD, **request, objective=H2(0) + Hinf(1, 1)).value


class Own(lsi.Goal):
    def __init__(self, function):
        self._function = function

    def measure(self, loop):
        return self._function(loop.performance, loop.balanced_sensitivity)


@pytest.mark.parametrize(
    "function",
    [
        lambda T, S: T[0].h2_norm() ** 2 * S.hinf_norm(),
        lambda T, S: cvxpy.maximum(T[0].hinf_norm(), 1.2 * T[1].hinf_norm()),
        lambda T, S: S.h2_norm() + T.l1_norm() / 10 - 5,
    ],
    ids=["product", "cvxpy", "negative"],
)
def test_a_goal_of_ones_own_beats_a_scan(function):
    tuned = lsi.tune(ROD, communication_extent=0, order=0, objective=(goal := Own(function)))
    gain = tuned.controller.D.matrices()[0]
    values = [
        goal.of(lsi.verify(ROD, lsi.Controller(D=f * gain))) for f in (1, 0.7, 0.97, 1.03, 1.3)
    ]
    assert tuned.value == pytest.approx(values[0])
    assert tuned.value <= min(values) + 1e-3 * abs(tuned.value)


def test_a_goal_of_ones_own_as_a_constraint():
    request = {"communication_extent": 1, "order": 0}
    free = lsi.tune(ROD, **request)
    bound = 0.8 * H2(1).of(free.verify())
    own = lsi.tune(ROD, **request, constraints=Own(lambda T, _: T[1].h2_norm() ** 2) <= bound**2)
    ready = lsi.tune(ROD, **request, constraints=H2(1) <= bound)
    assert 1.001 * free.cost < own.cost == pytest.approx(ready.cost, 1e-3)
