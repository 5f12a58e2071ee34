"""Optima on the edge of stability, narrow sets of stable gains, gains that run off, and time."""

import itertools
import time

import numpy as np
import pytest

import lsi
from lsi import shift
from lsi.analysis.gradients.cost import Cost
from lsi.tuning.search.descent import Descent
from tests import planted
from tests.oracles import ring

ROD = lsi.plants.HeatRod()


def car(mass):
    """With a headway of 0.8 s, a lag of 0.4 s and two steps of dead time."""
    error, speed, push = np.eye(3)[:, None]
    closing = (shift(1) - 1) * speed
    A, C2 = [[closing - 0.8 * push], [push], [-push / 0.4]], [[error], [closing], [push]]
    noise = {"sensor_noise": 0.03, "actuator_noise": 0.05}
    model = lsi.standard_channels(A, push.T / 0.4 / mass, C2, state_weight=C2[:2], **noise)
    return lsi.LTSIPlant.from_continuous(**model, dt=0.1).delayed(inputs=2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"communication_extent": [0, 1], "order": 0},
        {"start": lsi.Controller(D={0: [[1.96, 2.13, -1.19]], 1: [[0.3, 0.83, 0.05]]})},
    ],
    ids=["search", "start"],
)
def test_an_optimum_on_the_edge_of_string_stability(arguments):
    cars = [car(0.85), car(1.15)]
    known = lsi.Controller(D={0: [[0.53, 0.94, -0.33]], 1: [[0.19, 0.5, 0.14]]})
    tuned = lsi.tune(cars, **arguments)
    assert tuned.cost <= 0.97 * max(ring.cost_by_scipy(P, known) for P in cars)
    for plant, theta in itertools.product(cars, np.geomspace(1e-3, np.pi, 60)):
        assert np.abs(np.linalg.eigvals(ring.loop_at(plant, tuned.controller, theta)[0])).max() < 1


@pytest.mark.parametrize("seed", [1, 2, 8])
def test_a_narrow_set_of_stabilizing_gains(seed):
    assert planted.cost_ratio(seed) <= 1


def test_gains_that_run_off_lose_to_mild_ones():
    """With exact sensors and fine sampling, the cost hardly changes out to gains of 1e4."""
    rng = np.random.default_rng(3)
    A, B = rng.standard_normal((4, 4)).round(1) / 2, rng.standard_normal((4, 2)).round(1)
    blocks = (
        A,
        B[:, :1],
        B,
        np.eye(5, 4) * [1, 1, 1, 0],
        np.eye(3, 4),
        np.eye(5, 2, -3),
        [0.1, 0, 0],
    )
    tuned = lsi.tune(
        lsi.LTSIPlant.from_continuous(*blocks, dt=1e-3), communication_extent=0, order=0
    )
    assert np.abs(tuned.controller.D(0, 0)).max() < 1e3
    assert tuned.cost < 2.06


def test_a_start_that_is_stuck_is_reported_unless_it_is_stationary(monkeypatch, recwarn):
    best = lsi.tune(ROD, communication_extent=0, order=0).controller
    monkeypatch.setattr(Descent, "_round", lambda self: setattr(self, "has_settled", True))
    lsi.tune(ROD, start=best)
    assert not recwarn
    with pytest.warns(UserWarning, match="not stationary") as caught:
        lsi.tune(ROD, start=lsi.Controller(D=-0.1))
    assert caught[0].filename == __file__


def test_plants_may_differ_in_their_dead_time():
    rods = [lsi.plants.HeatRod().delayed(inputs=steps).with_integral_action() for steps in (0, 2)]
    tuned = lsi.tune(rods, communication_extent=0, order=0)
    assert tuned.costs == pytest.approx([lsi.verify(P, tuned.controller).h2_norm for P in rods])


@pytest.fixture
def work(monkeypatch):
    """A clock that counts the unknowns of each evaluation, and each Riccati equation."""
    spent, evaluate, solve = [0], Cost.__call__, lsi.analysis.plant.lqg.solve_riccati

    def counted(cost, function):
        def call(*arguments, **options):
            spent[0] += cost(*arguments)
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(Cost, "__call__", counted(lambda _, x, *ceiling: len(x), evaluate))
    monkeypatch.setattr("lsi.analysis.plant.lqg.solve_riccati", counted(lambda *_: 20, solve))
    monkeypatch.setattr(time, "monotonic", lambda: spent[0])
    return spent


@pytest.mark.parametrize(
    "arguments",
    [
        {"order": 0},
        {"order": 2},
        {"order": 1, "objective": lsi.Hinf()},
        {"start": lsi.Controller(D=-0.2)},
    ],
)
def test_a_time_limit_returns_the_best_of_the_smaller_structures(work, arguments):
    tuned = lsi.tune(ROD, communication_extent=200, time_limit=400, **arguments)
    assert work[0] <= 500
    assert (tuned.timed_out, tuned.controller.order) == (True, arguments.get("order", 0))
    assert tuned.cost == pytest.approx(ring.cost_by_scipy(ROD, tuned.controller), rel=1e-6)
    goal, rough = arguments.get("objective", lsi.H2()), lsi.Controller(D=-0.2)
    assert goal.of(tuned.verify()) < goal.of(lsi.verify(ROD, rough))


def test_the_centralized_cost_counts_towards_the_limit(work, tmp_path):
    tuned = lsi.tune(ROD, communication_extent=3, order=1, time_limit=30)
    assert work[0] <= 60
    assert tuned.timed_out
    lsi.save(tuned, tmp_path / "law")
    assert np.isnan(lsi.load(tmp_path / "law").gap)
