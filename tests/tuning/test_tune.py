import contextlib
import io
import itertools
import pickle
import time

import numpy as np
import pytest
from hypothesis import given, settings

import lsi
from examples.benchmarks.baselines import lqg_by_scipy
from lsi import Controller, shift
from tests.hard_plants import in_units
from tests.oracles import ring
from tests.reference import CONE_CAUSAL, field_plant, plant
from tests.strategies import generators, random_plant

WAVE, ROD = lsi.plants.Wave(), lsi.plants.HeatRod()
few = settings(max_examples=3)


def test_the_cone_causal_optimum():
    tuned = lsi.tune(CONE_CAUSAL, communication_extent=1, order=3, link_delay=1)
    assert tuned.cost == pytest.approx(np.sqrt(65 / 63), rel=1e-7)
    assert (tuned.controller.C.extent, tuned.controller.D.extent) == (0, 0)


@few
@given(generators)
def test_an_uncoupled_plant_gets_its_lqg_cost(rng):
    A, B2, C2 = (rng.standard_normal(shape) for shape in ((2, 2), (2, 1), (1, 2)))
    P = lsi.LTSIPlant(**lsi.standard_channels(0.8 * A, B2, C2))
    tuned = lsi.tune(P, communication_extent=0)
    assert tuned.controller.order == 2
    assert tuned.cost == pytest.approx(lqg_by_scipy(P, [0.0], [1.0]), rel=1e-6)


@few
@given(generators)
def test_the_cost_lies_between_the_bound_and_that_of_the_start(rng):
    P = random_plant(rng, states=2)
    P = lsi.LTSIPlant(**P.blocks | {"A": 0.3 * P.A})
    start = Controller(0.5, {0: [[0.1, 0]], 1: [[0, 0.1]]}, [0.1, 0], 0.05 * np.eye(2))
    tuned = lsi.tune(P, start=start)
    assert lsi.centralized_cost(P) <= tuned.cost <= lsi.verify(P, start).h2_norm
    assert tuned.cost == pytest.approx(ring.cost(P, tuned.controller, 61), rel=1e-5)
    assert tuned.gap == pytest.approx(tuned.cost / lsi.centralized_cost(P) - 1)
    for name, block in tuned.controller.blocks.items():
        for offset, tap in block.matrices().items():
            assert not tap[start.blocks[name].matrices()[offset] == 0].any()


@pytest.mark.parametrize(("name", "order"), [("wave", 1), ("cacc", 0)])
def test_units_change_nothing(name, order):
    P, rng = field_plant(name), np.random.default_rng(0)
    x, u, y = (10 ** rng.uniform(-7, 7, n) for n in (P.nstates, 1, P.nmeasurements))
    plain, odd = (
        lsi.tune(Q, communication_extent=1, order=order) for Q in (P, in_units(P, x, u, y))
    )
    assert odd.cost == pytest.approx(plain.cost, rel=1e-7)
    assert odd.controller(1.5, 0.7) * y / u == pytest.approx(plain.controller(1.5, 0.7), abs=1e-3)


def test_it_is_deterministic_keeps_symmetry_and_pickles():
    P = field_plant("swing")  # its cost weighs a one-sided difference
    first, second = (lsi.tune(P, communication_extent=1, order=1) for _ in range(2))
    second = pickle.loads(pickle.dumps(second))
    for name, block in first.controller.blocks.items():
        assert block.is_close(second.controller.blocks[name], rtol=0)
        assert block.tap(1).is_close(block.tap(-1), rtol=0)
    assert (second.request, second.verify().marginal) == (
        {"communication_extent": 1, "order": 1},
        True,
    )


def test_a_grid_keeps_its_rotations():
    laplacian = shift((1, 0)) + shift((-1, 0)) + shift((0, 1)) + shift((0, -1)) - 4
    P = lsi.LTSIPlant(**lsi.standard_channels(1 + 0.2 * laplacian, 1, 1))
    tuned = lsi.tune(P, communication_extent=1, order=0)
    assert len({tap.item() for tap in tuned.controller.D.matrices().values()}) == 2
    assert tuned.cost == pytest.approx(ring.cost(P, tuned.controller, (13, 13)), rel=1e-6)


def test_a_set_of_offsets_and_the_sites_own():
    tuned = lsi.tune(field_plant("clocks"), communication_extent=[-1], order=0)
    assert tuned.controller.offsets == (-1, 0)


def test_state_feedback():
    tuned = lsi.tune(WAVE, communication_extent=2, order=0, state_feedback=True)
    assert tuned.controller.state_feedback
    assert tuned.cost == pytest.approx(ring.cost(WAVE, tuned.controller, 21))
    assert tuned.cost == pytest.approx(lsi.centralized_cost(WAVE, state_feedback=True), rel=1e-4)


@pytest.mark.parametrize("delay", [1, 3])
def test_a_neighbours_value_is_first_used_after_the_link_delay(delay):
    K = lsi.tune(ROD, communication_extent=1, order=1, link_delay=delay).controller
    runner = K.runner(7)
    u = np.array([runner.step(np.eye(7)[3] * (t == 0)) for t in range(5)])
    assert np.flatnonzero(u[:, 4])[0] == delay
    assert K.link_delays == {-1: delay, 1: delay}
    assert lsi.tune(ROD, start=K, link_delay=delay).controller.link_delays == K.link_delays


@pytest.mark.parametrize("D22", [0.5, {1: 0.3}])
def test_a_direct_term_in_the_plant(D22):
    P = lsi.LTSIPlant(**ROD.blocks | {"D22": D22})
    tuned = lsi.tune(P, communication_extent=1, order=1)
    assert tuned.controller.communication_extent == 1
    assert tuned.cost == pytest.approx(ring.cost(P, tuned.controller, 31))
    assert np.isfinite(lsi.simulate(P, tuned.controller, 5, 3, seed=0).u).all()


def test_the_worst_of_several_plants_is_least():
    plants = [lsi.LTSIPlant(**lsi.standard_channels(a, b, 1)) for a, b in ((1.3, 1), (0.2, 1.4))]
    tuned = lsi.tune(plants, communication_extent=0, order=0)
    k = np.linspace(-0.85, -0.31, 200_001)
    variances = [b**2 * (1 + k**2) / (1 - (a + b * k) ** 2) for a, b in ((1.3, 1), (0.2, 1.4))]
    worst = np.sqrt(np.max([(1 + k**2) * v + k**2 for v in variances], axis=0))
    assert tuned.cost == pytest.approx(worst.min(), rel=1e-5)
    assert tuned.costs[0] == pytest.approx(tuned.costs[1], rel=1e-5)


def test_starts_that_are_exact_unstable_or_small():
    design = lsi.SLParameterization(WAVE).synthesize(extent=3)
    assert lsi.tune(WAVE, start=design.controller).cost < 0.999 * design.cost
    repaired = lsi.tune(ROD, start=Controller(D=2.0))
    assert repaired.cost == pytest.approx(lsi.tune(ROD, communication_extent=0, order=0).cost)
    grown = lsi.tune(ROD, start=repaired.controller, communication_extent=1, order=1)
    assert (grown.controller.order, grown.controller.communication_extent) == (1, 1)
    assert grown.gap < 1e-3 < repaired.gap


def test_clocks_of_second_order_do_not_cheat_beside_the_drift():
    gap = 1 - shift(1)
    P = lsi.LTSIPlant(
        A=[[1, 1], [0, 1]],
        B1=[[0.1, 0, 0], [0, 0.01 * gap, 0]],
        B2=np.eye(2),
        C1=[[gap, 0], [0, 0], [0, 0]],
        C2=[[gap, 0]],
        D12=np.eye(3, 2, -1),
        D21=[0, 0, 0.1],
    )
    K = lsi.tune(P, communication_extent=1, order=0).controller
    poles = [np.linalg.eigvals(ring.loop_at(P, K, t)[0]) for t in np.geomspace(1e-4, np.pi, 200)]
    assert np.abs(poles).max() < 1


def test_a_plant_without_a_centralized_optimum():
    tuned = lsi.tune(lsi.plants.Platoon(gap_weight=0), communication_extent=0, order=1)
    assert tuned.verify().stable
    assert np.isnan(tuned.gap)


def test_the_time_limit_returns_the_best_so_far(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    tuned = lsi.tune(plant("chain"), communication_extent=2, order=3, time_limit=200)
    assert (tuned.timed_out, tuned.controller.order) == (True, 3)
    assert tuned.cost == pytest.approx(ring.cost(tuned.plant, tuned.controller, 41), rel=1e-5)
    with pytest.raises(lsi.InfeasibleError, match="a longer time_limit"):
        lsi.tune(WAVE, communication_extent=0, order=0, time_limit=1)


def test_progress_shows_in_a_terminal_only(capsys, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("lsi._base.reporting._QUIET_SECONDS", 1e-3)
    lsi.tune(ROD, communication_extent=1, order=1)
    assert not capsys.readouterr().err
    with contextlib.redirect_stderr(Terminal()) as terminal:
        lsi.tune(ROD, communication_extent=1, order=1)
    assert "tune" in terminal.getvalue()


def test_a_failed_search_says_what_it_tried_and_claims_no_more(monkeypatch):
    monkeypatch.setattr("lsi.tuning.search.continuation._SCATTERED_STARTS", 4)
    with pytest.raises(
        lsi.InfeasibleError, match=r"was found for .* starts .* may still exist. Try"
    ):
        lsi.tune(plant("chain"), communication_extent=1, order=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": -1}, "order must not be negative"),
        ({"order": 1.5}, "order must be a whole number"),
        ({"order": 200}, "order=200 .* too large"),
        ({"communication_extent": None}, "give communication_extent"),
        ({"communication_extent": -1}, "communication_extent must not be negative"),
        ({"communication_extent": [(0, 1)]}, "communication_extent has offsets with 2"),
        ({"communication_extent": []}, "communication_extent is empty"),
        ({"communication_extent": 10**9}, "communication_extent .* too large"),
        ({"link_delay": 0.5}, "link_delay must be a whole number"),
        ({"time_limit": 0}, "time_limit must be positive"),
        ({"state_feedback": "yes"}, "state_feedback must be"),
        ({"start": np.eye(1)}, "start must be of type Controller"),
        ({"start": Controller(D=[[1, 2]])}, "start has shape"),
        ({"start": Controller(D=1, dt=0.3)}, "start has dt=0.3"),
        ({"start": Controller(D={(0, 1): 1})}, "start has offsets with 2"),
        ({"start": Controller(D={2: 1})}, "start reads the offset 2"),
        ({"start": Controller(0.5, 1, 1), "order": 0}, "start has 1 state, but order is 0"),
        ({"start": Controller(D={1: 1}), "link_delay": 1}, "start can use .* link_delay is 1"),
        ({"start": Controller(D=1), "state_feedback": True}, "start was made the other way"),
        ({"plant": []}, "plant is an empty"),
        ({"plant": [WAVE, 3]}, r"plant\[1\] must be of type"),
        ({"plant": [WAVE, ROD]}, r"one shape.*outputs is 2 in plant\[1\]"),
        ({"plant": [WAVE, lsi.plants.Wave2D()]}, "one shape.*lattice axes"),
        ({"plant": [WAVE, lsi.LTSIPlant(**WAVE.blocks, dt=2)]}, r"plant\[1\] has dt=2"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lsi.tune(**{"plant": WAVE, "communication_extent": 1} | arguments)


@pytest.mark.parametrize("weight", [0, 1])
def test_a_cost_of_zero(weight):
    """The sensor reads w itself, so u can cancel it."""
    P = lsi.LTSIPlant(0.5 + 0.1 * shift(1), B1=1, B2=1, C1=weight, C2=0, D21=1)
    assert lsi.tune(P, communication_extent=1, order=0).cost < 1e-6


@pytest.mark.parametrize("worst", [0, 1])
def test_the_plant_and_the_bound_are_those_of_the_worst_plant(worst):
    rods = [ROD, ROD]
    rods[worst] = ROD.weighted(disturbances=2)
    tuned = lsi.tune(rods, communication_extent=0, order=0)
    assert tuned.plant is rods[worst]
    assert tuned.verify().h2_norm == pytest.approx(tuned.cost)
    assert tuned.centralized_cost == pytest.approx(2 * lsi.centralized_cost(ROD))


def test_a_cost_below_the_centralized_one_is_refused(monkeypatch):
    cost = lsi.tune(ROD, communication_extent=0, order=0).cost
    monkeypatch.setattr("lsi.tuning.search.lattice.lower_bound", lambda *_: 1.0001 * cost)
    with pytest.raises(lsi.NumericalError, match="below the centralized cost"):
        lsi.tune(ROD, communication_extent=0, order=0)
