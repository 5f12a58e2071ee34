"""Machines on graphs and their controllers: in files, in MATLAB, in C and in figures."""

import json
import zipfile
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy

import lsi
from tests.export.c.compiled import STRICT, Compiled, built, compiler, run
from tests.networks import SIDES, hops_on, random_graph, random_model

MODEL = random_model(4)
NAMES = {"u": [f"valve {i} */" for i in range(5)]}
POSITIONS = np.random.default_rng(0).standard_normal((5, 2))
MACHINE = lsi.Machine.from_matrices(
    **MODEL, dt=0.1, names=NAMES, positions=POSITIONS, dead_measurements=np.arange(5) == 2
)
EQUAL = lsi.Machine(lsi.plants.Wave(), graph=random_graph(np.random.default_rng(0), 6))


@cache
def tuned():
    return lsi.tune(MACHINE, communication_extent=1, order=1)


@cache
def limited():
    return lsi.with_limits(MACHINE, tuned(), u_limits={"valve 1 */": (-0.1, 0.2)}, rate_limits=3)


def assert_same_system(first, second):
    for name in "ABCD":
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    assert first.input_labels == second.input_labels


def reopened(value, tmp_path):
    lsi.save(value, tmp_path / "file.lsi")
    with zipfile.ZipFile(tmp_path / "file.lsi") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 4
    return lsi.load(tmp_path / "file.lsi")


@pytest.mark.parametrize(
    "machine",
    [MACHINE, MACHINE.with_integral_action([0, 2], 0.5, leak=0.1), EQUAL.replace(dead_inputs=[1])],
)
def test_a_machine_opens_whole(machine, tmp_path):
    loaded = reopened(machine, tmp_path)
    assert_same_system(loaded.to_control(), machine.to_control())
    np.testing.assert_array_equal(loaded.graph.toarray(), machine.graph.toarray())
    np.testing.assert_array_equal(loaded.dead_measurements, machine.dead_measurements)
    np.testing.assert_equal(loaded.owners, machine.owners)
    assert (loaded.dt, repr(loaded)) == (machine.dt, repr(machine))


def test_results_and_controllers_open_whole(tmp_path):
    result = reopened(tuned(), tmp_path)
    assert_same_system(result.controller.to_control(), tuned().controller.to_control())
    assert reopened(tuned().controller, tmp_path).reduce(order=0).order == 0
    law = reopened(limited(), tmp_path)
    np.testing.assert_array_equal(law.u_limits, limited().u_limits)
    assert law.u_limits[:, 1].tolist() == [-0.1, 0.2]
    runs = [lsi.simulate(result.plant, each, steps=9, seed=0) for each in (law, limited())]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    even = lsi.MachineController(EQUAL, lsi.tune(EQUAL.at(0), communication_extent=1, order=1))
    assert_same_system(reopened(even, tmp_path).to_control(), even.to_control())


def test_matlab_gets_the_matrices_in_their_own_order(tmp_path):
    lsi.export_mat(MACHINE.replace(dead_measurements=None), tmp_path / "machine.mat")
    variables = scipy.io.loadmat(tmp_path / "machine.mat")
    for name in SIDES:
        np.testing.assert_array_equal(variables[name].toarray(), MODEL[name])
    np.testing.assert_array_equal(variables["owners_u"][0], MODEL["owners"]["u"] + 1)
    lsi.export_mat(limited(), tmp_path / "law.mat")
    variables = scipy.io.loadmat(tmp_path / "law.mat")
    for name in "ABCD":
        wanted = getattr(tuned().controller.to_control(), name)
        np.testing.assert_array_equal(variables[name].toarray(), wanted)
    np.testing.assert_array_equal(variables["u_limits"], limited().u_limits)


def places_of(owners):
    ranks = [np.count_nonzero(owners[:i] == site) for i, site in enumerate(owners)]
    return owners, ranks


@pytest.mark.parametrize("delay", [None, 0, 1])
def test_the_compiled_code_is_the_runner(delay, tmp_path):
    header, _ = lsi.export_c(limited(), tmp_path, precision="double")
    links = max(len(MACHINE.neighbours(site)) for site in range(5))
    site = MODEL["owners"]["u"][1]
    assert f"#define LAW_LINKS {links}\n" in header.read_text()
    assert (
        'u[1] "valve 1 <U+002A>/"' in header.read_text().split(f"site {site}: ")[1].split("\n")[0]
    )
    runner = limited().runner(links=lsi.Links(delay or 0))
    rng = np.random.default_rng(0)
    with Compiled(built(tmp_path), 10, 5 * links, delay) as code:
        for _ in range(8):
            y = rng.standard_normal((5, 2))
            u = code.step(y).reshape(5, 2)[places_of(MODEL["owners"]["u"])]
            np.testing.assert_allclose(
                u, runner.step(y[places_of(MODEL["owners"]["y"])]), atol=1e-12
            )


def test_in_c_a_site_hears_only_its_neighbours(tmp_path):
    law = lsi.tune(EQUAL.at(0), communication_extent=1, order=1)
    lsi.export_c(law, tmp_path, sites=EQUAL)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "law.h"\nint main(void) {\n'
        "for (int i = 0; i < LAW_SITES; i++) for (int k = 0; k < LAW_LINKS; k++)\n"
        'printf("%d ", law_neighbour(i, k));\nreturn law_self_test(); }\n'
    )
    sources = tmp_path / "main.c", tmp_path / "law.c"
    run(*compiler(), "-std=c99", *STRICT, "-DLAW_SITE_ONLY", *sources, "-o", tmp_path / "main")
    heard = np.array(run(tmp_path / "main").split(), dtype=int).reshape(6, -1)
    for sites, hops in zip(heard, hops_on(EQUAL.graph), strict=True):
        assert sites[sites >= 0].tolist() == np.flatnonzero(hops == 1).tolist()


def test_figures_draw_the_graph():
    report = tuned().verify()
    edges, points = lsi.plot_site_costs(report).collections
    assert len(edges.get_segments()) == np.count_nonzero(MODEL["graph"]) // 2
    np.testing.assert_array_equal(points.get_offsets(), POSITIONS)
    assert points.get_array().tolist() == pytest.approx(
        100 * report.site_costs / report.site_costs.sum()
    )
    law = lsi.MachineController.from_matrices(EQUAL, D=EQUAL.graph - 2 * np.eye(6))
    _, arrows, points = lsi.plot_site_gains(law).collections
    assert sorted(arrows.get_array()) == sorted(EQUAL.graph.data)
    distances = scipy.spatial.distance.squareform(
        scipy.spatial.distance.pdist(points.get_offsets())
    )
    assert distances == pytest.approx(hops_on(EQUAL.graph), rel=0.4)
    simulation = lsi.simulate(MACHINE, tuned(), steps=4, seed=0)
    assert lsi.plot_simulation(simulation).images[0].get_array().shape == (4, 5)
    plt.close("all")


@pytest.mark.parametrize("name", ["graph_tuned_v4", "graph_design_v4"])
def test_a_released_file_of_a_graph_has_its_cost_on_the_plain_matrices(name):
    result = lsi.load(Path(__file__).parents[1] / "data" / f"{name}.lsi")
    A = np.array([[0.9, 0.3, 0, 0], [0.3, 0.5, 0.3, 0.3], [0, 0.3, 1.1, 0], [0, 0.3, 0, 0.7]])
    blocks = lsi.standard_channels(A, np.eye(4), np.eye(4))
    whole = lsi.LTSIPlant(**blocks).to_control(sites=1)
    loop = whole.lft(result.controller.to_control())
    gramian = scipy.linalg.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
    variance = np.trace(loop.C @ gramian @ loop.C.T + loop.D @ loop.D.T)
    assert result.cost == pytest.approx(np.sqrt(variance / 4), rel=1e-6)
