"""Manual control, and signals as users give them."""

import warnings

import numpy as np
import pytest

import lsi

ROD = lsi.plants.HeatRod(loss=0.02)
HELD = ROD.with_integral_action(weight=0.1)
PI = lsi.Controller(1, 1, -0.05, -0.5)
PID = lsi.Controller(np.diag([1, 0.5]), [[1], [0.5]], [[-0.05, 0.4]], -0.9)


@pytest.mark.parametrize("steps", [1, 300])
@pytest.mark.parametrize("error", [0, -2])
def test_a_pi_goes_on_from_the_manual_u(steps, error):
    runner = PI.runner(sites=3)
    for _ in range(steps):
        runner.step(np.full(3, error), manual=0.4)
    found = [runner.step(np.full(3, error))[0] for _ in range(50)]
    assert found == pytest.approx(0.4 - 0.05 * error * np.arange(50))


@pytest.mark.parametrize(
    "law",
    [
        lambda: PID,
        lambda: lsi.Controller(D=-0.5),
        lambda: lsi.SLParameterization(ROD).synthesize(extent=3).controller,
        lambda: lsi.tune(HELD, communication_extent=1, order=1).controller,
    ],
)
def test_the_takeover_is_smooth_in_closed_loop(law):
    machine = lsi.Machine(ROD, 6, boundary="free")
    A, runner = machine.to_control().A, law().runner(machine)
    x, commands = np.full(6, 20.0), []
    for step in range(300):
        commands.append(runner.step(x, reference=21, manual=0.4 if step < 100 else None))
        x = A @ x + commands[-1]
    assert commands[100] == pytest.approx(np.full(6, 0.4))
    assert np.abs(np.diff(commands, axis=0)).max() < 0.2
    settled = lsi.simulate(machine, law(), steps=400, reference=21).x[-1, :, 0]
    assert x == pytest.approx(settled)


def test_only_some_sites_may_be_manual():
    runner = PI.runner(sites=3)
    assert runner.step(np.ones(3), manual=[np.nan, 2, np.nan]).tolist() == [-0.5, 2, -0.5]
    assert runner.step(np.ones(3)) == pytest.approx([-0.55, 2, -0.55])


def test_a_missing_value_is_held():
    runner = PI.runner(sites=3)
    runner.step(np.zeros(3), reference=1)
    y = np.ma.masked_equal([999, 0, 0], 999)
    assert runner.step(y, reference=[1, np.nan, 1]) == pytest.approx(np.full(3, 0.55))
    with pytest.raises(ValueError, match="masked"):
        lsi.simulate(ROD, PI, sites=3, steps=1, x0=y)


def test_set_points_may_be_stacked_over_the_present_sites():
    pupil = np.hypot(*(np.mgrid[:4, :4] - 1.5)) < 2
    machine = lsi.Machine(lsi.LTSIPlant(**lsi.standard_channels(0.9, 1, 1)), mask=pupil)
    law, wanted = lsi.Controller(D=-0.4), np.arange(12.0)
    assert law.runner(machine).step(np.zeros(12), reference=wanted) == pytest.approx(0.4 * wanted)
    run = lsi.simulate(machine, law, steps=2, reference=[wanted, wanted])
    assert run.u[0, pupil, 0] == pytest.approx(0.4 * wanted)


def test_two_limits_for_two_inputs_are_a_pair_and_warn():
    plant = lsi.LTSIPlant(**lsi.standard_channels(0.9 * np.eye(2), np.eye(2), np.eye(2)))
    law, limits = lsi.Controller(D=-0.3 * np.eye(2)), np.array([1.0, 5.0])
    with pytest.warns(UserWarning, match=r"\(-limits, limits\)"):
        assert lsi.with_limits(plant, law, limits).u_limits.tolist() == [[1, 1], [5, 5]]
    with warnings.catch_warnings(action="error"):
        assert lsi.with_limits(plant, law, (-limits, limits)).u_limits.tolist() == [
            [-1, -5],
            [1, 5],
        ]
        assert lsi.with_limits(plant, law, (1, 5)).u_limits.tolist() == [[1, 1], [5, 5]]
