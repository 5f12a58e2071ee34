"""Loops under links: their exact costs, and their simulation."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsi
from lsi import Links, shift
from tests.analysis.test_machines import boundaries
from tests.oracles.lossy import Line
from tests.reference import controller_of, field_plant, machine_cases, machine_plant
from tests.strategies import generators

ROD, WAVE = lsi.plants.HeatRod(loss=0.1), machine_plant("wave")
LAW = lsi.Controller(D={-1: -0.2, 0: -0.4, 1: -0.2})
WAVE_LAW, CACC_LAW = (controller_of(machine_cases("links")[i]) for i in (0, 7))
any_links = st.builds(Links, st.integers(0, 3), st.integers(1, 3), st.sampled_from([0, 0.1, 0.6]))


@pytest.mark.parametrize("case", machine_cases("links"), ids=lambda c: f"{c['plant']}-{c['links']}")
def test_the_reference_costs(case):
    report = lsi.verify(
        machine_plant(case["plant"]), controller_of(case), links=Links(**case["links"])
    )
    assert (report.stable or report.marginal) == (case["cost"] != "unstable")
    assert report.marginal == (case["plant"] == "cacc")
    assert report.h2_norm == pytest.approx(np.inf if case["cost"] == "unstable" else case["cost"])


def test_the_reference_margin():
    (case,) = machine_cases("loss_margin")
    report = pickle.loads(
        pickle.dumps(lsi.verify(machine_plant(case["plant"]), controller_of(case)))
    )
    assert report.loss_margin == pytest.approx(case["loss_margin"], rel=3e-3)


def random_line(rng, boundary, waits):
    """Three sites with two links each; with `waits`, the one at offset 1 may be a step late."""

    def law():
        taps = {k: 0.25 * rng.standard_normal((2, 2)) for k in (-1, 0, 1)}
        taps[1][0] *= not waits
        T = lsi.SpatialTF(taps)
        return lsi.Controller(T[1, 1], T[1, 0], T[0, 1], T[0, 0])

    plant = ROD.replace(A=0.5 + 0.2 * shift(1), D11=[[0.3, 0], [0, 0]])
    if boundary == "periodic" and rng.random() < 0.5:
        return lsi.Machine(plant, 3, boundary=boundary), law()
    machine = lsi.Machine(plant, 3, boundary=boundary, dead_inputs=[rng.integers(3)])
    return machine, lsi.MachineController(machine, [law() for _ in range(3)])


@given(generators, boundaries, any_links, st.booleans())
def test_a_machine_against_all_patterns_of_loss(rng, boundary, links, waits):
    machine, K = random_line(rng, boundary, waits)
    assert lsi.verify(machine, K, links=links).h2_norm == pytest.approx(
        Line(machine, K, links).cost()
    )


@given(generators, boundaries, any_links, st.booleans())
def test_a_given_pattern_is_replayed(rng, boundary, links, waits):
    machine, K = random_line(rng, boundary, waits)
    w, arrivals = rng.standard_normal((12, 3, 2)), rng.random((12, 3, 2)) < 0.6
    run = lsi.simulate(machine, K, w=w, links=links, arrivals=arrivals)
    assert run.zeta == pytest.approx(Line(machine, K, links).run(w, arrivals))


@given(st.integers(0, 99), any_links)
def test_long_simulations_agree_with_the_exact_cost(seed, links):
    run = lsi.simulate(ROD, LAW, sites=400, steps=660, seed=seed, links=links, keep="zeta")
    exact = lsi.verify(ROD, LAW, links=links).h2_norm
    assert np.sqrt((run.zeta[60:] ** 2).sum(axis=-1).mean()) == pytest.approx(exact, rel=0.015)


def test_the_margin_is_where_the_second_moment_starts_to_grow():
    machine, K = lsi.Machine(ROD.replace(A=0.8), 2), lsi.Controller(D={-1: -0.8, 0: -0.3, 1: 0.8})
    margin = lsi.verify(machine, K).loss_margin
    costs = [Line(machine, K, Links(loss=f * margin)).cost(20_000) for f in (0.97, 1.03)]
    assert costs[0] < costs[1] == np.inf
    assert lsi.verify(machine, K, links=Links(loss=0.97 * margin)).h2_norm == pytest.approx(
        costs[0], rel=1e-5
    )
    assert lsi.verify(machine, K, links=Links(loss=0.01)).loss_margin == margin
    assert lsi.verify(ROD, lsi.Controller(D=-0.5)).loss_margin == 1
    assert lsi.verify(WAVE, WAVE_LAW, links=Links(4, 5)).loss_margin == 0


def test_a_grid_is_the_limit_of_its_tori():
    around = sum(shift(k) for k in [(1, 0), (-1, 0), (0, 1), (0, -1)])
    plant = lsi.LTSIPlant(**lsi.standard_channels(0.5 + 0.15 * around, 1, 1))
    K, links = lsi.Controller(D=-0.4 - 0.1 * around), Links(1, 2, 0.3)
    exact = lsi.verify(plant, K, links=links).h2_norm
    assert lsi.verify(plant, K, (24, 24), links=links).h2_norm == pytest.approx(exact)
    torus = lsi.Machine([plant, plant.replace()] * 6, (3, 4), boundary="periodic")
    wanted = lsi.verify(plant, K, (3, 4), links=links).h2_norm
    assert lsi.verify(torus, K, links=links).h2_norm == pytest.approx(wanted)


def test_a_drift_on_a_grid_and_on_a_machine():
    swing, links = field_plant("swing_grid"), Links(every=2, loss=0.3)
    K = lsi.Controller(D={(0, 0): -0.5, (1, 0): -0.01, (0, -1): -0.01})
    report, torus = (lsi.verify(swing, K, sites, links=links) for sites in (None, (60, 60)))
    assert report.marginal
    assert torus.marginal
    assert report.h2_norm == pytest.approx(torus.h2_norm, rel=1e-3)
    assert lsi.verify(swing, K, (3, 3), boundary="free", links=links).marginal


def test_a_long_line_costs_what_its_lattice_does():
    links = Links(1, 2, 0.2)
    reports = [
        lsi.verify(lsi.Machine(ROD, n, dead_inputs=[9]), LAW, links=links) for n in (40, 30_000)
    ]
    each = lsi.verify(ROD, LAW, links=links).h2_norm ** 2
    assert reports[1].site_costs.sum() - 29_960 * each == pytest.approx(
        reports[0].site_costs.sum(), rel=1e-5
    )


def test_perfect_links_change_nothing():
    assert lsi.verify(WAVE, WAVE_LAW, links=Links()) == lsi.verify(WAVE, WAVE_LAW)
    runs = [
        lsi.simulate(WAVE, WAVE_LAW, 5, 9, seed=1, links=own)
        for own in (None, Links(), Links(loss=0.5))
    ]
    assert (runs[0].zeta == runs[1].zeta).all()
    assert (runs[0].w == runs[2].w).all()


def test_a_controller_that_was_made_to_wait_keeps_its_cost():
    design = lsi.SLParameterization(lsi.plants.Platoon()).synthesize(extent=2, speed=0.5)
    tuned = lsi.tune(WAVE, communication_extent=1, order=1, link_delay=2)
    for own in (design, tuned):
        assert own.verify(links=Links(delay=2)).h2_norm == pytest.approx(own.cost)
        assert own.verify(links=Links(delay=3)).h2_norm > 1.0001 * own.cost
        runs = [
            lsi.simulate(own.plant, own.controller, 7, 20, seed=0, links=L)
            for L in (None, Links(2))
        ]
        assert runs[1].u == pytest.approx(runs[0].u)


def test_a_pure_delay_has_all_norms():
    """The same loop, with the delay line as a state of the controller."""
    late = lsi.Controller(0, shift(1) + shift(-1), -0.2, -0.4)
    for sites in ({}, {"sites": 5, "boundary": "open"}):
        report, wanted = (
            lsi.verify(ROD, LAW, **sites, links=Links(1)),
            lsi.verify(ROD, late, **sites),
        )
        for name in ("h2_norm", "hinf_norm", "l1_norm", "disk_margin", "spectral_radius"):
            assert getattr(report, name) == pytest.approx(getattr(wanted, name), rel=1e-5)


def test_the_string_gain_is_that_of_the_mean_loop():
    """A lossy link is a lag on average."""
    plant, q = lsi.LTSIPlant(**lsi.standard_channels(0.5 + 0.1 * shift(1), 1, 1)), shift(1)
    report = lsi.verify(plant, lsi.Controller(D=-0.6 * q), links=Links(loss=0.3))
    mean = lsi.Controller(0.3, 0.7 * q, -0.6 * 0.3, -0.6 * 0.7 * q)
    assert report.string_gain == pytest.approx(lsi.verify(plant, mean).string_gain)


@pytest.mark.parametrize("name", ["hinf_norm", "l1_norm", "disk_margin", "gain_margin"])
def test_what_has_no_meaning_under_loss_says_so(name):
    report = lsi.verify(ROD, LAW, links=Links(loss=0.1))
    with pytest.raises(ValueError, match="no meaning under loss"):
        getattr(report, name)
    assert "stable in the mean square" in repr(report)


def test_a_runner_loses_the_same_messages():
    links = Links(2, 2, 0.4)
    run = lsi.simulate(WAVE, WAVE_LAW, 6, 30, seed=4, links=links)
    runner = WAVE_LAW.runner(6, links=links, seed=4)
    for _ in range(2):
        assert np.array([runner.step(y) for y in run.y]) == pytest.approx(run.u)
        runner.reset()
    told = WAVE_LAW.runner(6, links=links)
    replayed = [told.step(y, arrivals=own) for y, own in zip(run.y, run.arrivals, strict=True)]
    assert np.array(replayed) == pytest.approx(run.u)
    assert (lsi.simulate(WAVE, WAVE_LAW, 6, w=run.w, seed=4, links=links).u == run.u).all()


def test_an_outage_leaves_the_on_site_law():
    silent = lsi.simulate(ROD, LAW, 5, 20, seed=0, arrivals=np.zeros(20))
    assert silent.u == pytest.approx(lsi.simulate(ROD, lsi.Controller(D=-0.4), 5, 20, seed=0).u)


def test_a_direct_term_from_u_to_y():
    plant, links = ROD.replace(D22=0.5), Links(1, 1, 0.2)
    run = lsi.simulate(plant, LAW, 2000, 200, seed=0, links=links, keep="zeta")
    exact = lsi.verify(plant, LAW, links=links).h2_norm
    assert np.sqrt((run.zeta[50:] ** 2).sum(axis=-1).mean()) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Links(loss=1), ValueError, "not including, 1"),
        (lambda: Links(loss=-0.1), ValueError, "must be a probability"),
        (lambda: Links(loss=np.nan), ValueError, "loss has a NaN"),
        (lambda: Links(every=0), ValueError, "every must be at least 1"),
        (lambda: Links(delay=0.5), ValueError, "delay must be a whole number"),
        (
            lambda: lsi.verify(ROD, LAW, links={"loss": 0.1}),
            TypeError,
            "links must be of type Links",
        ),
        (
            lambda: lsi.simulate(ROD, LAW, 4, 9, arrivals=np.ones((9, 5))),
            ValueError,
            r"must have \(9, 4, 2\)",
        ),
        (
            lambda: lsi.simulate(ROD, LAW, 4, 9, arrivals=np.full(9, 0.5)),
            ValueError,
            "only True and False",
        ),
        (lambda: LAW.runner(3).step([0, 0, 0], arrivals=True), ValueError, "a runner with links"),
        (
            lambda: lsi.verify(ROD.replace(D22=0.5), LAW, links=Links(loss=0.1)),
            ValueError,
            "longer delay",
        ),
        (lambda: lsi.verify(ROD, LAW, links=Links(delay=10**6)), lsi.TooLargeError, "delay"),
        (lambda: lsi.verify(ROD, LAW, links=Links(every=10**6)), lsi.TooLargeError, "every"),
    ],
)
def test_bad_values(call, error, message):
    with pytest.raises(error, match=message):
        call()
