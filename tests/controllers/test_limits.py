"""Limits with anti-windup, set-points, and taking over from manual control."""

import pickle

import control
import numpy as np
import pytest
from hypothesis import given

import lsi
from lsi import shift
from tests.reference import DATA, machine_plant
from tests.strategies import generators

ROD = lsi.plants.HeatRod(loss=0.02, names={"x": "heat", "u": "heater", "y": "heat"})
INTEGRATING, PI = ROD.with_integral_action(weight=0.1), lsi.Controller(1, 1, -0.05, -0.5)
TWO = lsi.LTSIPlant(
    **lsi.standard_channels(
        0.6 * np.eye(2) + 0.1 * shift(1) * np.ones((2, 2)),
        np.eye(2),
        np.eye(2),
        names={"u": ["a", "b"], "y": ["p", "q"]},
    )
)
TWO_PI = lsi.Controller(np.eye(2), np.eye(2), -0.05 * np.eye(2), -0.3 * np.eye(2))


def cost(plant, K, **limits):
    run = lsi.simulate(plant, K, sites=30, steps=3000, seed=0, **limits)
    return np.sqrt((run.zeta[200:] ** 2).sum(axis=-1).mean()), run.u.std()


def test_the_papers_design_survives_its_limits(chain_design):
    plant, K = chain_design.plant, chain_design.controller
    free, sigma = cost(plant, K)
    with pytest.raises(lsi.NumericalError, match="overflowed"):
        cost(plant, K, u_limits=3.5 * sigma)
    assert cost(plant, lsi.with_limits(plant, chain_design, 3.5 * sigma))[0] < 1.001 * free


@pytest.mark.parametrize(
    ("name", "sigmas", "most"), [("paper_machine", 1, 0.310), ("wave", 1.5, 2.662)]
)
def test_the_cost_under_noise(name, sigmas, most):
    K = lsi.tune(plant := machine_plant(name), communication_extent=1, order=2).controller
    assert cost(plant, lsi.with_limits(plant, K, sigmas * cost(plant, K)[1]))[0] < 1.005 * most


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: lsi.tune(INTEGRATING, communication_extent=0, order=0), 0.05),
        (lambda: lsi.tune(INTEGRATING, communication_extent=1, order=0), 0.005),
        (lambda: lsi.SLParameterization(INTEGRATING).synthesize(extent=3), 0.185),
    ],
)
def test_the_overshoot_of_a_step(make, most):
    K, step = make().controller, {"sites": 30, "steps": 500, "reference": 20}
    assert lsi.simulate(ROD, K, **step, u_limits=(0, 0.8)).y.max() > 1.45 * 20
    for plant in (ROD, INTEGRATING):
        run = lsi.simulate(plant, lsi.with_limits(plant, K, (0, 0.8)), **step)
        assert run.y[..., 0].max() < (1 + most) * 20
        assert run.y[-1, :, 0] == pytest.approx(20)


@given(generators)
def test_the_law_is_as_stated(rng):
    low, high = -rng.random((4, 2)), rng.random((4, 2))
    law = lsi.with_limits(TWO, TWO_PI, (low, high), rate_limits={"b": (-0.1, 0.3)})
    run, E = lsi.simulate(TWO, law, 4, 30, seed=rng, reference={"q": 2}), law.anti_windup()
    xi, last, runner = np.zeros((4, 2)), 0, law.runner(4)
    for y, u in zip(run.y, run.u, strict=True):
        error = y - [0, 2]
        wanted = -0.05 * xi - 0.3 * error
        last = np.clip(
            np.clip(wanted, np.add(last, [-np.inf, -0.1]), np.add(last, [np.inf, 0.3])), low, high
        )
        xi = xi + error + (last - wanted) @ E.T
        assert u == pytest.approx(last)
        assert runner.step(y, reference={"q": 2}) == pytest.approx(last)


def test_within_its_limits_it_is_the_linear_law():
    law = lsi.with_limits(ROD, PI, (None, 1e3), rate_limits=1e3)
    run, runner = lsi.simulate(ROD, law, 5, 40, seed=0), PI.runner(sites=5)
    assert (run.u == [runner.step(y) for y in run.y]).all()
    assert run.u == pytest.approx(lsi.simulate(ROD, PI, 5, 40, seed=0).u, abs=1e-13)
    assert (report := lsi.verify(ROD, law)) == lsi.verify(ROD, PI)
    assert "linear loop" in repr(report)
    assert pickle.loads(pickle.dumps(law)).order == 1


def test_a_rate_is_per_unit_of_time():
    law = lsi.with_limits(plant := ROD.replace(dt=0.1), PI, rate_limits=2)
    run = lsi.simulate(plant, law, 3, 4, reference=50)
    assert law.step_limits.tolist() == [[-0.2], [0.2]]
    assert run.u[:, 0, 0] == pytest.approx([0.2, 0.4, 0.6, 0.8])


def test_the_gain_fits_the_units_of_u():
    gains = [
        lsi.with_limits(ROD, lsi.Controller(1, 1, -0.05 * k, -0.5 * k), 1).anti_windup() * k
        for k in (1, 1e4)
    ]
    assert gains[1] == pytest.approx(gains[0], rel=1e-2)


def test_a_state_that_u_does_not_show_is_reported():
    hidden = lsi.Controller(np.diag([0.5, 1.05]), [1, 1], [-0.1, 0], -0.5)
    with pytest.warns(UserWarning, match="may wind it up"):
        lsi.with_limits(ROD, hidden, 1)


def test_a_machine_with_limits_per_site_in_a_file(tmp_path):
    machine = lsi.Machine(INTEGRATING, mask=np.arange(7) != 4)
    law = lsi.with_limits(
        machine, lsi.tune(machine, communication_extent=1, order=0), (0, np.linspace(5.2, 5.8, 7))
    )
    lsi.save(law, tmp_path / "law.lsi")
    real, profile = machine.replace(plant=ROD), np.linspace(18, 22, 7)
    run = lsi.simulate(real, law, steps=400, reference=profile)
    assert run.y[-1, :3, 0] == pytest.approx(profile[:3])
    assert run.u[-1, [3, 5, 6], 0] == pytest.approx([5.5, 5.7, 5.8])  # the others lose too much
    assert (
        lsi.simulate(real, lsi.load(tmp_path / "law.lsi"), steps=400, reference=profile).u == run.u
    ).all()
    assert lsi.load(DATA / "limited_v3.lsi").u_limits.tolist() == [[0], [0.8]]


@pytest.mark.parametrize("law", [PI, lsi.with_limits(ROD, PI, (0, 0.8))], ids=["linear", "limited"])
def test_taking_over_without_a_bump(law):
    runner = law.runner(3)
    for _ in range(200):
        assert runner.step([20, 20, 20], reference=20, manual=0.4).tolist() == [0.4] * 3
    assert runner.step([20, 20, 20], reference=20) == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("reference", "wanted"),
    [
        (2, np.full((5, 3, 2), 2)),
        ([1, 2], np.tile([1, 2], (5, 3, 1))),
        ([1, 2, 3], np.tile([[1], [2], [3]], (5, 1, 2))),
        (np.arange(5), np.tile(np.arange(5)[:, None, None], (1, 3, 2))),
        (np.arange(30).reshape(5, 3, 2), np.arange(30).reshape(5, 3, 2)),
        (
            {"q": np.arange(15).reshape(5, 3), 0: 7},
            np.dstack([np.full((5, 3), 7), np.arange(15).reshape(5, 3)]),
        ),
    ],
)
def test_the_forms_of_a_reference(reference, wanted):
    run = lsi.simulate(TWO, lsi.Controller(D=-0.3 * np.eye(2)), 3, 5, reference=reference)
    assert run.u == pytest.approx(-0.3 * (run.y - wanted))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lsi.with_limits(ROD, PI, (1, 0)), "its limits cross"),
        (lambda: lsi.with_limits(ROD, PI, ([0, 2, 0], 1)), "its limits cross"),
        (lambda: lsi.with_limits(ROD, PI, -1), "must be a positive number"),
        (lambda: lsi.with_limits(ROD, PI, (0, np.nan)), "NaN"),
        (lambda: lsi.with_limits(ROD, PI), "give u_limits"),
        (lambda: lsi.with_limits(ROD, PI, rate_limits=(1, 2)), "stay as it is"),
        (lambda: lsi.with_limits(ROD, PI, {"fan": 1}), "only 'heater'"),
        (lambda: lsi.with_limits(TWO, PI, 1), "has shape"),
        (lambda: lsi.with_limits(lsi.Machine(ROD, 4), PI, np.ones(3)), "one for each site"),
        (lambda: lsi.with_limits(ROD, PI, np.ones(3)).runner(4), "each of 3 sites"),
        (lambda: lsi.simulate(ROD, PI, 4, 9, reference=np.ones(5)), r"reference has shape \(5,\)"),
        (lambda: lsi.simulate(ROD, PI, 4, 9, reference={"cold": 1}), "only 'heat'"),
        (lambda: PI.runner(4).step(np.ones(4), manual=[1, 2]), "manual has shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_law_that_reads_the_integrals_takes_them_in():
    law = lsi.with_limits(INTEGRATING, lsi.Controller(D=[[-0.5, -0.05]]), 1, rate_limits=0.2)
    assert control.evalfr(law.linear.to_control(1), 2) == pytest.approx(-0.5 - 0.05 / (2 - 1))
    assert repr(law).endswith("with limits on u and its rate>")
