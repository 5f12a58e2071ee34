import numpy as np
import pytest

import lsi
from lsi import H2, L1, DiskMargin, Hinf
from lsi.tuning.goals.responses import Sampled
from lsi.tuning.goals.terms import PeakGain, PeakToPeak
from lsi.tuning.units import Units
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
    for term in PeakGain(sampled, points, 30), PeakToPeak.at(sampled, (8, 4), 30, x):
        slopes = [(term(x + h).value - term(x - h).value) / 2e-7 for h in 1e-7 * np.eye(len(x))]
        assert term(x).gradient == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize("state_feedback", [False, True])
def test_names_serve_as_indices(state_feedback):
    rod = lsi.plants.HeatRod(names={"x": "heat", "u": "heater", "y": "heat"})
    request = {"communication_extent": 0, "order": 0, "state_feedback": state_feedback}
    named = lsi.tune(rod, **request, objective=H2("heat") + Hinf("heater", "heater noise"))
    assert named.value == lsi.tune(ROD, **request, objective=H2(0) + Hinf(1, 1)).value
