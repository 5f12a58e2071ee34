"""Machines in files and figures, and from measurements."""

import json
import warnings
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import lsi
from tests.analysis.test_machines import boundaries, random_loop
from tests.oracles import machines
from tests.reference import DATA
from tests.strategies import generators


@pytest.fixture(scope="module")
def tuned():
    rod = lsi.plants.HeatRod(names={"u": "heater", "y": "heat"})
    machine = lsi.Machine(rod, mask=np.arange(9) != 7, boundary=("fixed", "open"), dead_inputs=[3])
    return lsi.tune(
        [machine, machine.replace(dead_inputs=[])], communication_extent=1, order=1, own_gains=0
    )


def again(saved, folder):
    lsi.save(saved, folder / "saved.lsi")
    return lsi.load(folder / "saved.lsi")


def test_a_machine_and_its_controller_come_back_exactly(tmp_path):
    machine, K = random_loop(np.random.default_rng(1), (3, 4), "free")
    machine_again, K_again = again(machine, tmp_path), again(K, tmp_path)
    assert repr(machine_again) == repr(machine)
    loops = machines.closed_loop(machine, K), machines.closed_loop(machine_again, K_again)
    assert all((getattr(loops[0], name) == getattr(loops[1], name)).all() for name in "ABCD")


def test_a_tuned_result_comes_back(tuned, tmp_path):
    loaded = again(tuned, tmp_path)
    assert (repr(loaded), loaded.costs, loaded.request) == (repr(tuned), tuned.costs, tuned.request)
    assert loaded.controller.at(0) is loaded.controller.at(1)
    assert loaded.controller.names == tuned.controller.names
    assert loaded.plant.boundary == ("fixed", "open")


def test_a_file_of_version_3():
    loaded = lsi.load(DATA / "machine_v3.lsi")
    assert loaded.verify().h2_norm == pytest.approx(loaded.cost)
    assert np.argwhere(loaded.plants[0].dead_inputs).tolist() == [[3, 0]]


@pytest.mark.parametrize(
    "damage",
    [
        lambda manifest: manifest["plants"][0].update(dead_inputs=[[2, 0]]),
        lambda manifest: manifest.update(boundary=[["free", "open"]]),
        lambda manifest: manifest.update(order=0),
        lambda manifest: manifest["request"].update(communication_extent=0),
    ],
)
def test_a_file_that_contradicts_itself(damage, tmp_path):
    with (
        zipfile.ZipFile(DATA / "machine_v3.lsi") as old,
        zipfile.ZipFile(tmp_path / "new", "w") as new,
    ):
        damage(manifest := json.loads(old.read("manifest.json")))
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    with pytest.raises(lsi.FileFormatError):
        lsi.load(tmp_path / "new")


def test_matlab(tuned, tmp_path):
    lsi.export_mat(tuned.controller, tmp_path / "law.mat")
    law = scipy.io.loadmat(tmp_path / "law.mat")
    assert law["law"].ravel().tolist() == [1, 1, 1, 2, 1, 1, 1, 0, 1]
    assert law["B"][:, :, 2, 1] == tuned.controller.at(3).B.matrices()[law["offsets"][2, 0]]
    lsi.export_mat(
        machine := lsi.Machine(lsi.plants.Wave(), 4, dead_inputs=[1]), tmp_path / "plant.mat"
    )
    plant = scipy.io.loadmat(tmp_path / "plant.mat")
    assert all((plant[name].toarray() == M).all() for name, M in machines.blocks(machine).items())


def test_figures_of_a_line(tuned):
    lines = lsi.plot_site_gains(tuned.controller, "D", ("heater", "heat")).get_lines()
    assert [line.get_label() for line in lines] == ["offset -1", "offset 0", "offset 1"]
    assert lines[1].get_ydata()[2] == tuned.controller.at(2).D.matrices()[0].item()
    shares = lsi.plot_site_costs(tuned.verify()).get_lines()[0].get_ydata()
    assert (np.nansum(shares), np.nanargmax(shares)) == (pytest.approx(100), 3)
    assert np.isnan(shares[7])
    plt.close("all")


def test_figures_of_a_grid():
    machine, K = random_loop(np.random.default_rng(1), (3, 4), "open")
    shares = lsi.plot_site_costs(lsi.verify(machine, K)).get_images()[0].get_array()
    wanted = machines.variances(machine, K)
    assert shares.compressed() == pytest.approx(100 * wanted / wanted.sum())
    assert (lsi.plot_site_gains(K, "A").get_images()[0].get_array().mask == ~machine.mask).all()
    plt.close("all")


@given(generators, st.sampled_from([(9,), (5, 6)]), boundaries)
def test_taps_are_found_again_in_their_matrix(rng, shape, boundary):
    offsets = [(0,), (1,), (-2,)] if len(shape) == 1 else [(0, 0), (1, -1), (0, 2)]
    G = lsi.SpatialTF({k: rng.standard_normal((3, 2)) for k in offsets})
    (mask := np.ones(shape, dtype=bool)).flat[4] = False
    matrix = machines.folded(lambda _: G, mask, boundary)
    with warnings.catch_warnings(action="error"):
        assert lsi.SpatialTF.from_matrix(matrix, mask=mask, extent=2, boundary=boundary).is_close(G)


def test_noise_is_averaged_and_a_missing_tap_is_reported():
    G = lsi.SpatialTF({-2: 0.2, -1: 0.5, 0: 1, 1: 0.5, 2: 0.2})
    matrix = machines.folded(lambda _: G, np.ones(60))
    matrix += 0.05 * np.random.default_rng(0).standard_normal(matrix.shape)
    with warnings.catch_warnings(action="error"):
        assert lsi.SpatialTF.from_matrix(matrix, sites=60, extent=3).is_close(G, rtol=0.03)
    with pytest.warns(UserWarning, match="unexplained"):
        fitted = lsi.SpatialTF.from_matrix(matrix, sites=60, extent=1)
    assert fitted.matrices()[1].item() == pytest.approx(np.diag(matrix, -1).mean())
    with pytest.raises(ValueError, match="each of the 7 sites"):
        lsi.SpatialTF.from_matrix(matrix, sites=7, extent=1)


def test_a_report_says_what_differs():
    rod, laws = lsi.plants.HeatRod(), [lsi.Controller(D=gain) for gain in (-0.3, -0.5, -0.3)]
    alike = lsi.Machine(rod, sites=3)
    mixed = lsi.Machine([rod, lsi.plants.HeatRod(loss=0.05), rod])
    assert "3 sites, whose laws differ" in repr(
        lsi.verify(alike, lsi.MachineController(alike, laws))
    )
    assert "3 sites that differ" in repr(lsi.verify(mixed, laws[0]))
