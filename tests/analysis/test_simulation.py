import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsi
from tests.designs import design_of, every_kind
from tests.oracles import ring
from tests.reference import plant


@every_kind
def test_an_impulse_follows_the_responses_and_goes_no_further(kind):
    design, steps, centre = design_of(*kind), 25, 8
    P, maps = design.plant, design.responses
    shape = (2 * centre + 1,) * P.dimension
    w = np.zeros((steps, *shape, P.ndisturbances))
    w[0, *[centre] * P.dimension] = strength = np.arange(1, P.ndisturbances + 1)
    run = lsi.simulate(P, design.controller, shape, w=w)
    x = maps.R @ P.B1 + (0 if design.controller.state_feedback else maps.N @ P.D21)
    for signal, G in ((run.x, x), (run.zeta, design.performance)):
        expected = np.zeros_like(signal)
        for offset, tap in G.impulse_response(steps).items():
            expected[:, *(centre + np.atleast_1d(offset))] = tap @ strength
        assert_allclose(signal, expected, atol=1e-8 * design.cost)
    if speed := design.request.get("speed"):
        outside = np.abs(np.arange(-centre, centre + 1)) > speed * np.arange(steps)[:, None]
        for signal in (run.x, run.u):
            assert_allclose(signal[outside], 0, atol=1e-10 * design.cost)


@pytest.mark.parametrize("sites", [2, 9])
def test_it_agrees_with_python_control(sites):
    design = design_of("SL", "advection", "extent=4")
    x0 = np.random.default_rng(0).standard_normal((sites, 3))
    run = lsi.simulate(design.plant, design.controller, sites, 30, x0=x0, seed=1)
    loop = ring.closed_loop(design.plant, design.controller, sites)
    start = np.pad(x0.ravel(), (0, loop.nstates - x0.size))
    expected = control.forced_response(loop, run.time, run.w.reshape(30, -1).T, start).outputs
    assert_allclose(run.zeta.reshape(30, -1).T, expected, atol=1e-9)
    again = lsi.simulate(design.plant, design.controller, sites, 30, x0=x0.ravel(), seed=1)
    assert (again.u == run.u).all()


@pytest.mark.parametrize("boundary", ["periodic", "open", "fixed", ("free", "fixed")])
def test_the_runner_repeats_the_simulation(boundary):
    design = design_of("SL", "platoon", "extent=[0, 1, 2]")
    run = lsi.simulate(design.plant, design.controller, 6, 15, seed=0, boundary=boundary)
    runner = design.controller.runner(6, boundary=boundary)
    assert_allclose([runner.step(y) for y in run.y], run.u, atol=1e-12)
    runner.reset()
    assert_allclose([runner.step(y.ravel()) for y in run.y], run.u[..., 0], atol=1e-12)


def test_missing_neighbours_count_as_zero():
    runner = lsi.Controller(D={(1, 0): 1, (0, -1): 10}).runner((2, 2), boundary="open")
    assert runner.step([[1, 2], [3, 4]]).tolist() == [[20, 0], [41, 2]]


def test_an_unstable_open_string_is_refused(chain_design):
    arguments = chain_design.plant, chain_design.controller, 12, 60
    with pytest.raises(lsi.UnstableError, match=r"open string of 12 sites is unstable.*'fixed' or"):
        lsi.simulate(*arguments, boundary="open")
    run = lsi.simulate(*arguments, seed=0, boundary="open", check_stability=False)
    assert np.abs(run.x[-1]).max() > 1e6


def test_results_are_read_only(chain_design):
    run = lsi.simulate(chain_design.plant, chain_design.controller, 3, 2)
    with pytest.raises(ValueError, match="read-only"):
        run.x[0] = 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"sites": 0, "steps": 1}, ValueError, "at least one site"),
        ({"sites": 3}, ValueError, "give steps"),
        ({"sites": 3, "w": np.zeros((4, 3))}, ValueError, r"w has shape \(4, 3\)"),
        ({"sites": 3, "w": np.zeros((4, 3, 2)), "seed": 1}, ValueError, "not both"),
        ({"sites": 3, "steps": 1, "x0": np.zeros((2, 3))}, ValueError, "x0 has shape"),
        ({"sites": 3, "steps": 1, "boundary": "wall"}, ValueError, "boundary must be one of"),
        ({"sites": 3, "steps": 1, "u_limits": (2, 1)}, ValueError, "u_limits is"),
        ({"sites": 3, "steps": 1, "u_limits": {1: 2}}, ValueError, "key of u_limits is 1"),
        ({"steps": 1}, TypeError, "sites is missing"),
        ({"sites": 3, "steps": 999, "seed": 0}, lsi.NumericalError, "overflowed"),
    ],
)
def test_errors(arguments, error, message):
    with pytest.raises(error, match=message):
        lsi.simulate(plant("chain"), lsi.Controller(D=0), **arguments)


def test_time_counts_in_the_plants_period():
    run = lsi.simulate(lsi.plants.Platoon(dt=0.25), lsi.Controller(D=0), 2, 3)
    assert run.time.tolist() == [0, 0.25, 0.5]
    unspecified = lsi.LTSIPlant(**plant("chain").blocks, dt=None)
    assert lsi.simulate(unspecified, lsi.Controller(D=0), 2, 3).time.tolist() == [0, 1, 2]


def test_the_runners_state_and_a_grids_name():
    (runner := lsi.Controller(0.5, {1: 2}, 1).runner(3)).step([1, 0, 0])
    assert runner.state.tolist() == [[0], [2], [0]]
    run = lsi.simulate(lsi.plants.Wave2D(), lsi.Controller(D=0), (2, 3), 4)
    assert "2x3 sites for 4 steps" in repr(run)
    with pytest.raises(lsi.TooLargeError, match="1000000 sites for 1000000 steps"):
        lsi.simulate(plant("chain"), lsi.Controller(D=0), 10**6, 10**6)


def test_limits_on_u():
    plant = lsi.LTSIPlant(
        **lsi.standard_channels(np.eye(2), np.eye(2), np.eye(2), names={"u": ["a", "b"]})
    )
    K, x0 = lsi.Controller(D=-np.eye(2)), [[3, 3], [-3, -3]]
    for limits, u in [
        (1, [[-1, -1], [1, 1]]),
        ((0, np.inf), [[0, 0], [3, 3]]),
        ({"b": (-2, 0.5)}, [[-3, -2], [3, 0.5]]),
    ]:
        run = lsi.simulate(plant, K, sites=2, steps=2, x0=x0, u_limits=limits)
        assert (run.u[0].tolist(), run.x[1].tolist()) == (u, np.add(x0, u).tolist())


def test_limits_within_an_algebraic_loop():
    plant = lsi.LTSIPlant(1, 1, 1, 1, 1, D22=0.5)
    run = lsi.simulate(plant, lsi.Controller(D=-1), sites=2, steps=1, x0=[1.2, 3], u_limits=1)
    assert run.u.ravel() == pytest.approx([-0.8, -1])
    assert run.u == pytest.approx(np.clip(-run.y, -1, 1))
    with pytest.raises(ValueError, match="algebraic loop"):
        lsi.simulate(plant, lsi.Controller(D=4), sites=2, steps=1, u_limits=1)


def test_only_some_signals_and_steps_are_kept(chain_design):
    arguments = chain_design.plant, chain_design.controller, 7, 10
    whole = lsi.simulate(*arguments, seed=3)
    assert np.array_equal(whole.w, np.random.default_rng(3).standard_normal((10, 7, 2)))
    part = lsi.simulate(*arguments, seed=3, keep=["zeta", "u"], every=3)
    assert part.time.tolist() == [0, 3, 6, 9]
    assert np.array_equal(part.u, whole.u[::3])
    assert np.array_equal(part.zeta, whole.zeta[::3])
    assert (part.x, part.y, part.w) == (None, None, None)
    assert repr(part) == "<Simulation of 7 sites for 4 steps: u, zeta>"
    with pytest.raises(ValueError, match="x was not kept"):
        lsi.plot_simulation(part)
    for wrong in ({"keep": []}, {"keep": "state"}, {"every": 0}, {"every": 1.5}):
        with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
            lsi.simulate(*arguments, **wrong)
