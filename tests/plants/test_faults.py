"""Dead sensors and actuators, from the ways to name them to a running controller."""

import warnings
from functools import cache

import numpy as np
import pytest

import lsi

ROD = lsi.plants.HeatRod(loss=0.02)
HELD = ROD.with_integral_action(weight=0.1)
PI = lsi.Controller(1, 1, -0.05, -0.5)
STATIC = {"communication_extent": 1, "order": 0}


def insulated(sites):
    coupling = np.eye(sites, k=1) + np.eye(sites, k=-1)
    return 0.98 * np.eye(sites) + 0.25 * (coupling - np.diag(coupling.sum(axis=1)))


@cache
def tuned_with(fault, own_gains=None):
    machine = lsi.Machine(HELD, 7, boundary="free", **{fault: [3]})
    return lsi.tune(machine, **STATIC, own_gains=own_gains)


@pytest.mark.parametrize("own_gains", [0, None])
@pytest.mark.parametrize("fault", ["dead_measurements", "dead_inputs"])
def test_a_tuned_law_leaves_a_dead_signal_alone(fault, own_gains):
    tuned = tuned_with(fault, own_gains)
    K = tuned.controller.to_control()
    touching = np.r_[K.B[:, 3], K.D[:, 3]] if "meas" in fault else np.r_[K.C[3], K.D[3]]
    assert not touching.any()
    loop = np.block([[insulated(7) + K.D, K.C], [K.B, K.A]])
    assert np.abs(np.linalg.eigvals(loop)).max() < 0.99
    assert tuned.verify().h2_norm == pytest.approx(tuned.cost)
    assert lsi.centralized_cost(tuned.plant) == pytest.approx(tuned.centralized_cost)


@pytest.mark.parametrize("fault", ["dead_measurements", "dead_inputs"])
def test_the_other_sites_reach_the_set_point(fault, tmp_path):
    lsi.save(tuned_with(fault), tmp_path / "law.lsi")
    tuned = lsi.load(tmp_path / "law.lsi")
    run = lsi.simulate(tuned.plant, tuned, steps=600, reference=20)
    runner, x = tuned.controller.runner(), np.zeros(7)
    for _ in range(599):
        x = insulated(7) @ x + runner.step(x, reference=20)
    assert run.x[-1, :, 0] == pytest.approx(x)
    assert np.delete(x, 3) == pytest.approx(np.full(6, 20))
    assert 15 < x[3] < 30


def test_any_law_sees_zero_at_a_dead_measurement():
    machine = lsi.Machine(ROD, 5, boundary="free", dead_measurements=[2])
    runners = PI.runner(machine), lsi.with_limits(machine, PI, 100).runner()
    for runner in (*runners, lsi.MachineController(machine, PI).runner()):
        assert runner.step([0, 0, 99, 0, 0], reference=20).tolist() == [10, 10, 0, 10, 10]
    assert not lsi.simulate(machine, PI, steps=50, reference=20).u[:, 2].any()


def test_an_integrator_that_is_not_left_out_still_winds_up():
    machine = lsi.Machine(HELD, 5, dead_inputs=[2])
    assert not lsi.verify(machine, PI).stable


def test_a_law_for_a_blind_site_is_judged_as_it_is_once_the_sensor_works():
    tuned = tuned_with("dead_measurements")
    repaired = lsi.verify(tuned.plant.replace(dead_measurements=[]), tuned)
    assert repaired.h2_norm == pytest.approx(tuned.cost)


def test_a_start_may_have_another_leak():
    before = lsi.tune(lsi.Machine(HELD, 6), **STATIC)
    leaky = lsi.Machine(ROD.with_integral_action(weight=0.1, leak=0.01), 6, dead_inputs=[2])
    fresh = lsi.tune(leaky, **STATIC)
    assert lsi.tune(leaky, start=before).cost == pytest.approx(fresh.cost, rel=0.01)
    assert lsi.tune(leaky, start=PI).cost < 1.1 * fresh.cost


def test_a_string_that_amplifies_is_named():
    car = lsi.plants.CruiseControl(0.8)
    with pytest.warns(UserWarning, match="not string stable"):
        tuned = lsi.tune(lsi.Machine(car, 8), communication_extent=[0, 1], order=0, own_gains=0)
    assert tuned.verify().string_gain > 1


@pytest.mark.parametrize("count", [0, 1, 4])
@pytest.mark.parametrize("form", [np.where, np.argwhere, np.array, np.int64, np.float64])
def test_the_forms_of_dead_sites_on_a_grid(count, form):
    dead = np.zeros((5, 6), dtype=bool)
    dead.flat[[7, 17, 20, 29][:count]] = True
    machine = lsi.Machine(lsi.plants.Wave2D(), (5, 6), dead_inputs=form(dead))
    assert np.array_equal(machine.dead_inputs[..., 0], dead)


def test_the_forms_of_dead_sites_on_a_line():
    def dead(value, sites=6):
        return np.flatnonzero(lsi.Machine(ROD, sites, dead_inputs=value).dead_inputs).tolist()

    with warnings.catch_warnings(action="error"):
        assert dead([0, 0, 0, 1, 0, 1]) == dead(np.where([0, 0, 0, 1, 0, 1])[0]) == [3, 5]
        assert dead(np.where([1, 0, 0, 1, 0, 1])) == [0, 3, 5]
        assert dead(np.where([0, 0, 0, 1, 0, 1])) == [3, 5]
        assert dead([0, 1]) == [0, 1]
    with pytest.warns(UserWarning, match="read as a list of sites"):
        assert dead([0, 1], sites=2) == [0, 1]


def test_two_sites_from_where_keep_their_reading_and_warn():
    with pytest.warns(UserWarning, match="np.argwhere"):
        machine = lsi.Machine(
            lsi.plants.Wave2D(), (6, 6), dead_inputs=tuple(np.array([[1, 3], [2, 5]]))
        )
    assert np.argwhere(machine.dead_inputs[..., 0]).tolist() == [[1, 3], [2, 5]]
