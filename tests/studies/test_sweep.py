import contextlib
import io
import pickle
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import lsi
from tests.reference import plant

PLANTS = {name: plant(name) for name in ("chain", "platoon_relative")}
COSTS = [np.inf, 31.7294431597, np.inf, np.inf]


def test_infeasible_points_stay_in_the_table():
    table = pickle.loads(pickle.dumps(lsi.sweep(PLANTS, range(2, 4))))
    assert table["cost"] == pytest.approx(COSTS)
    assert list(table["status"]) == ["infeasible", "optimal", "infeasible", "infeasible"]
    assert table[0].error.minimal_extent == 3
    assert table[1].gap == pytest.approx(31.7294431597 / 31.41080433927 - 1)
    assert repr(table).count("infeasible") == 3


def test_failed_points_are_not_called_infeasible():
    (point,) = lsi.sweep(plant("chain"), [10**6])
    assert (point.status, type(point.error)) == ("failed", lsi.TooLargeError)
    assert np.isnan(point.cost)


@pytest.mark.parametrize(
    "pool", [lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(1, get_context("spawn"))]
)
def test_executors(pool):
    with pool() as executor:
        table = lsi.sweep(PLANTS, [2, 3], executor=executor)
    assert table["cost"] == pytest.approx(COSTS)
    assert table[1].design.verify().stable


def test_dask():
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        table = lsi.sweep(PLANTS, [2, 3], executor=client.get_executor())
    assert table["cost"] == pytest.approx(COSTS)


def test_the_progress_bar_stays_out_of_logs(capsys):
    lsi.sweep(plant("platoon"), [0])
    assert not capsys.readouterr().err
    lsi.sweep(plant("platoon"), [0], progress=True)
    assert "0/2" in capsys.readouterr().err


def test_further_arguments_and_mistakes():
    assert lsi.sweep(plant("chain"), [4], horizon=3)[0].cost == pytest.approx(108.8909602768)
    with pytest.raises(ValueError, match="exactly one"):
        lsi.sweep(plant("chain"))
    with pytest.raises(TypeError, match="extents must be a collection"):
        lsi.sweep(plant("chain"), 4)
    with pytest.raises(ValueError, match="speed must be positive"):
        lsi.sweep(plant("chain"), [4], speed=-1)


def test_tuned_points_beside_exact_ones():
    table = lsi.sweep(lsi.plants.Wave(), [1, 3], communication_extents=[1], order=1)
    assert list(table["parameterization"]) == ["SL", "SL", "tuned"]
    assert list(table["status"]) == ["infeasible", "optimal", "tuned"]
    assert table["communication_extent"] == pytest.approx([np.nan, 2, 1], nan_ok=True)
    assert table["cost"] == pytest.approx([np.inf, 2.5692445, 2.569343])
    assert "the smallest feasible extent is 2" in table["reason"][0]
    assert table[0].reason in repr(table)
    ax = table.plot()
    assert ax.get_xlabel() == "communication extent"
    curves = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (curves["SL"], curves["tuned"]) == ([2], [1])


def test_a_search_that_finds_nothing_is_not_called_infeasible():
    (point,) = lsi.sweep(plant("chain"), communication_extents=[0], order=0)
    assert (point.status, point.cost) == ("not found", np.inf)
    with pytest.raises(TypeError, match="order is for tuned points"):
        lsi.sweep(plant("chain"), [3], order=2)
    with pytest.raises(TypeError, match="horizon is not an argument for tuned"):
        lsi.sweep(plant("chain"), communication_extents=[1], horizon=2)


def test_each_curve_has_the_bound_of_what_its_controller_reads():
    P, kinds = lsi.plants.Wave(), [lsi.SLParameterization, lsi.StateFeedbackParameterization]
    tuning = {"communication_extents": [1], "order": 0, "state_feedback": True}
    table = lsi.sweep(P, [3], parameterizations=kinds, **tuning)
    by_output, by_state = (lsi.centralized_cost(P, state_feedback=flag) for flag in (False, True))
    assert table["centralized_cost"] == pytest.approx([by_output, by_state, by_state])


def test_a_refused_point_keeps_the_table():
    P = lsi.LTSIPlant(**lsi.plants.Platoon().blocks | {"D22": 0.5})
    assert list(lsi.sweep(P, [0, 1])["status"]) == ["optimal", "failed"]
    kinds = [lsi.NRFParameterization, lsi.SLParameterization]
    by_nrf, by_sl = lsi.sweep(plant("mimo"), [4], parameterizations=kinds)
    assert (by_nrf.parameterization, by_sl.status) == ("NRF", "optimal")
    assert "needs one input" in by_nrf.reason


@pytest.mark.parametrize("accepted", [2, 9])
def test_ctrl_c_cancels_the_jobs(accepted):
    class Interrupting(Future):
        def result(self, timeout=None):
            raise KeyboardInterrupt

    class Pool(Executor):
        def submit(self, *args, **kwargs):
            if len(waiting) == accepted:
                raise KeyboardInterrupt
            waiting.append(Future() if waiting else Interrupting())
            if len(waiting) == 1:
                waiting[0].set_result(None)
            return waiting[-1]

    waiting = []
    with pytest.raises(KeyboardInterrupt):
        lsi.sweep(plant("chain"), range(3, 7), executor=Pool())
    assert {future.cancelled() for future in waiting[1:]} == {True}


def test_the_bar_shows_during_a_slow_first_point(monkeypatch):
    shown = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            shown.set()

    monkeypatch.setattr("lsi._base.reporting._QUIET_SECONDS", 0.05)
    monkeypatch.setattr("lsi.studies.sweep.centralized_cost", lambda *_, **__: shown.wait(60))
    with contextlib.redirect_stderr(Terminal()):
        assert lsi.sweep(lsi.plants.HeatRod(), [1])[0].centralized_cost is True


def test_a_sweep_over_a_bound():
    wave, bounds = lsi.plants.Wave(), [0.5, 0.78, 1.9]
    table = lsi.sweep(wave, [3], horizon=12, over=lsi.DiskMargin(), bounds=bounds)
    plain = lsi.SLParameterization(wave).synthesize(extent=3, horizon=12)
    assert table["bound"].tolist() == bounds
    assert table["value"] == pytest.approx([plain.cost, 2.587, np.inf], 1e-3)
    ax = table.plot()
    assert ax.lines[0].get_xdata().tolist() == bounds[:2]
    assert "DiskMargin" in ax.get_xlabel()
    with pytest.raises(ValueError, match="give both"):
        lsi.sweep(wave, [3], over=lsi.Hinf())
