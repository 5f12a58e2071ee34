"""A law remembers its machine, links, sampling time and limits."""

import warnings
from functools import cache

import numpy as np
import pytest

import lsi
from tests.reference import DATA

ROD = lsi.plants.HeatRod(loss=0.02)
PI = lsi.Controller(1, 1, -0.05, -0.5)
RADIO = lsi.Links(delay=1, every=2, loss=0.2)
STRING = lsi.Machine(ROD.replace(dt=0.1), 7, boundary="free", dead_measurements=[2])


@cache
def tuned():
    return lsi.tune(STRING, communication_extent=1, order=0, own_gains=1, links=RADIO)


def reloaded(value, folder):
    lsi.save(value, folder / "law.lsi")
    return lsi.load(folder / "law.lsi")


def assert_remembers(law, folder):
    header = lsi.export_c(law, folder)[0].read_text()
    for fact in ("free string of 7", "time:  0.1", "every 2 steps", "20% loss", "at site 2"):
        assert fact in header


@pytest.mark.parametrize(
    "path",
    [
        lambda law, _: law,
        lambda law, _: law.controller,
        lambda law, folder: reloaded(law, folder).controller,
        lambda law, folder: reloaded(law.controller, folder),
        lambda law, folder: reloaded(lsi.with_limits(STRING.at(0), law, 1), folder),
        lambda law, _: lsi.MachineController(
            STRING, lsi.tune(ROD.replace(dt=0.1), communication_extent=1, order=0, links=RADIO)
        ),
        lambda law, _: lsi.load(DATA / "limited_v4.lsi"),
    ],
)
def test_the_header_knows_what_the_law_was_made_for(path, tmp_path):
    assert_remembers(path(tuned(), tmp_path), tmp_path)


def test_a_limited_law_of_a_lattice_keeps_its_machine(tmp_path):
    law = reloaded(lsi.with_limits(STRING, PI, (0, np.arange(1.0, 8))), tmp_path)
    assert "free string of 7" in lsi.export_c(law, tmp_path)[0].read_text()
    assert law.runner().step(np.zeros(7), reference=99).tolist() == [1, 2, 0, 4, 5, 6, 7]
    with pytest.warns(UserWarning, match="made for the free string of 7"):
        assert "ring of 7" in lsi.export_c(law, tmp_path, sites=7)[0].read_text()


def test_sites_beside_a_machine_invent_no_ring(tmp_path):
    assert "free string" in lsi.export_c(PI, tmp_path, sites=7, plant=STRING)[0].read_text()
    with pytest.raises(ValueError, match="but plant is on the free string of 7"):
        lsi.export_c(PI, tmp_path, sites=9, plant=STRING)


@pytest.mark.parametrize("is_limited", [False, True])
def test_a_file_keeps_the_delays_of_a_design_on_a_machine(is_limited, tmp_path):
    design = lsi.SLParameterization(ROD).synthesize(extent=3, speed=2)
    machine = lsi.Machine(ROD, 7, boundary="free")
    law = lsi.MachineController(machine, design)
    law = reloaded(lsi.with_limits(machine, law, 5) if is_limited else law, tmp_path)
    late = lsi.verify(machine, law, links=lsi.Links(delay=1))
    assert late.h2_norm == pytest.approx(lsi.verify(machine, design).h2_norm)


def test_later_limits_keep_the_earlier_ones():
    law = lsi.with_limits(ROD, lsi.with_limits(ROD, PI, (0, 0.8)), rate_limits=0.2)
    assert (law.u_limits.tolist(), law.step_limits.tolist()) == ([[0], [0.8]], [[-0.2], [0.2]])
    law = lsi.with_limits(ROD.replace(dt=0.5), law, 3)
    assert (law.u_limits.tolist(), law.step_limits.tolist()) == ([[-3], [3]], [[-0.1], [0.1]])


def test_a_rate_is_per_unit_of_time_on_any_plant(tmp_path):
    law = reloaded(lsi.with_limits(ROD.replace(dt=0.01), PI, rate_limits=20), tmp_path)
    faster = lsi.Machine(ROD.replace(dt=0.002), 3)
    assert law.dt == 0.01
    assert lsi.simulate(faster, law, steps=3, reference=10).u[:, 0, 0] == pytest.approx(
        [0.04, 0.08, 0.12]
    )
    assert law.runner(faster).step(np.zeros(3), reference=10) == pytest.approx(np.full(3, 0.04))
    header, source = lsi.export_c(law, tmp_path, plant=faster)
    assert "time:  0.002" in header.read_text()
    assert "{0.04f}" in source.read_text()


def test_tune_says_what_it_drops_of_a_start():
    with pytest.warns(UserWarning, match=r"made for Links\(delay=1"):
        lsi.tune(STRING, start=tuned())
    with pytest.warns(UserWarning, match="limits of start"):
        lsi.tune(STRING, start=lsi.with_limits(STRING, tuned(), 1), links=RADIO)
    with warnings.catch_warnings(action="error"):
        lsi.tune(STRING, start=tuned(), links=lsi.Links())


def test_a_result_serves_as_its_controller(tmp_path):
    result = tuned()
    assert lsi.verify(STRING, result) == lsi.verify(STRING, result.controller)
    runs = (lsi.simulate(STRING, law, steps=5, seed=0) for law in (result, result.controller))
    assert np.array_equal(*(run.u for run in runs))
    lsi.export_mat(result, tmp_path / "law.mat")
    assert (tmp_path / "law.mat").stat().st_size


def test_the_export_of_an_unstable_loop_warns(chain_design, tmp_path):
    for sites, precision in ((8, "single"), (400, "double")):
        with pytest.warns(UserWarning, match=r"unstable on the open string.*1\.275"):
            lsi.export_c(chain_design, tmp_path, "law", precision, sites, "open")


def test_the_export_of_a_law_that_needs_its_delay_warns(tmp_path):
    plant = lsi.LTSIPlant(**lsi.standard_channels(-0.95, 1, lsi.shift(1), sensor_noise=0.01))
    law = lsi.tune(plant, communication_extent=1, order=0, links=lsi.Links(delay=1))
    with pytest.warns(UserWarning, match="needs the timing"):
        lsi.export_c(law, tmp_path, sites=6)
