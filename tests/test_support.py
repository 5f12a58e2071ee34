"""Each operation on each kind of loop works, or refuses with its reason, as the manual says."""

from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io

import lsi

ROD = lsi.plants.HeatRod(loss=0.05)
RING = lsi.Machine(ROD, 4, boundary="periodic")
LINKS = [lsi.Links(), lsi.Links(1, 2), lsi.Links(1, 2, 0.2)]
COLUMNS = [(plant, links) for plant in (ROD, RING) for links in LINKS]
REASONS = r"verify a machine|all sites of a lattice|under loss|only H2 norms|without links"


NETWORK = lsi.Machine.from_control(
    lsi.Machine(ROD, 4).to_control(),
    owners=dict.fromkeys("xuy", range(4)) | {"zeta": np.arange(4).repeat(2)},
    graph=[(0, 1), (1, 2), (1, 3)],
)
OVER_THETA = "`string_gain`", "`plot_poles`", "`plot_gain`"


def request(plant, links, **others):
    shared = {"own_gains": 0} if plant is RING else {}
    return {"order": 1, "links": links} | shared | others


@cache
def tuned(plant, links):
    return lsi.tune(plant, communication_extent=1, **request(plant, links))


def sites_for(plant):
    return {"sites": 4} if plant is ROD else {}


def is_positive(name):
    return lambda plant, links: np.all(getattr(tuned(plant, links).verify(), name) > 0)


def improves(goal, measure):
    def operation(plant, links):
        before = tuned(plant, links)
        after = lsi.tune(plant, start=before, objective=goal, links=links, time_limit=0.5)
        return measure(after.verify()) <= 1.001 * measure(before.verify())

    return operation


def reduces(plant, links):
    result = tuned(plant, links)
    limited = lsi.with_limits(plant, result, 2).reduce(order=0, polish=True)
    static = lsi.tune(plant, communication_extent=1, **request(plant, links, order=0))
    cost = lsi.verify(plant, limited, links=links).h2_norm
    return limited.u_limits.max() == 2 and cost == pytest.approx(static.cost, rel=1e-3)


def keeps_limits(plant, links):
    law = lsi.with_limits(plant, tuned(plant, links), 0.1)
    run = lsi.simulate(plant, law, steps=20, seed=0, links=links, **sites_for(plant))
    return np.abs(run.u).max() == 0.1


def simulates(plant, links):
    result = tuned(plant, links)
    run = lsi.simulate(plant, result, steps=3000, seed=0, links=links, **sites_for(plant))
    return np.sum(run.zeta**2) / 3000 / 4 == pytest.approx(result.cost**2, rel=0.1)


def sweeps(plant, links):
    (point,) = lsi.sweep(plant, communication_extents=[1], **request(plant, links))
    return point.cost == pytest.approx(tuned(plant, links).cost)


def saves(plant, links):
    lsi.save(tuned(plant, links).controller, "law.lsi")
    smaller = lsi.load("law.lsi").reduce(order=0)
    return smaller.order == 0 and lsi.verify(plant, smaller, links=links).stable


def exports_c(plant, links):
    header, _ = lsi.export_c(tuned(plant, links), "firmware", **sites_for(plant))
    return ("every 2 steps" in header.read_text()) == (links.every == 2)


def exports_mat(plant, links):
    lsi.export_mat(lsi.with_limits(plant, tuned(plant, links), 2), "law.mat")
    return scipy.io.loadmat("law.mat")["u_limits"][:, 0].tolist() == [-2, 2]


def draws(plot, of_report=True):
    def operation(plant, links):
        result = tuned(plant, links)
        return plot(result.verify() if of_report else result).has_data()

    return operation


OPERATIONS = {
    "`stable`": is_positive("stable"),
    "`h2_norm`": is_positive("h2_norm"),
    "`site_costs`": is_positive("site_costs"),
    "`hinf_norm`": is_positive("hinf_norm"),
    "`l1_norm`": is_positive("l1_norm"),
    "`disk_margin`": is_positive("disk_margin"),
    "`loss_margin`": is_positive("loss_margin"),
    "`string_gain`": lambda plant, links: tuned(plant, links).verify().string_gain is None,
    "`tune`, for `H2`": improves(lsi.H2(outputs=0) + lsi.H2(), lambda report: report.stable),
    "`tune`, for `Hinf`": improves(lsi.Hinf(), lambda report: report.hinf_norm),
    "`tune`, for `L1`": improves(lsi.L1(), lambda report: report.l1_norm),
    "`tune`, for `DiskMargin`": improves(lsi.DiskMargin(), lambda report: 1 / report.disk_margin),
    "`tune`, for `SpectralRadius`": improves(lsi.SpectralRadius(), lambda r: r.spectral_radius),
    "`reduce`": reduces,
    "`with_limits`": keeps_limits,
    "`simulate`": simulates,
    "`sweep`": sweeps,
    "`save`, `load`": saves,
    "`export_c`": exports_c,
    "`export_mat`": exports_mat,
    "`plot_poles`": draws(lsi.plot_poles),
    "`plot_gain`": draws(lsi.plot_gain),
    "`plot_site_costs`": draws(lsi.plot_site_costs),
    "`plot_site_gains`": draws(lsi.plot_site_gains, of_report=False),
}


def table_of_the_manual():
    lines = (Path(__file__).parents[1] / "docs" / "support.md").read_text().splitlines()
    rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| `"))
    return {name: cells for name, *cells in rows}


def test_the_table_has_every_operation():
    assert list(table_of_the_manual()) == list(OPERATIONS)


@pytest.mark.parametrize("column", range(len(COLUMNS)))
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_cell(name, column, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if table_of_the_manual()[name][column] == "yes":
        assert OPERATIONS[name](*COLUMNS[column])
    else:
        with pytest.raises((ValueError, TypeError), match=REASONS):
            OPERATIONS[name](*COLUMNS[column])
    plt.close("all")


@pytest.mark.parametrize("column", range(3, len(COLUMNS)))
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_cell_on_a_graph(name, column, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    links = COLUMNS[column][1]
    if table_of_the_manual()[name][column] == "yes" and name not in OVER_THETA:
        assert OPERATIONS[name](NETWORK, links)
    else:
        with pytest.raises((ValueError, TypeError), match=f"{REASONS}|no spatial frequency"):
            OPERATIONS[name](NETWORK, links)
    plt.close("all")


def test_a_machine_whose_laws_differ_is_reduced_and_keeps_its_faults():
    plant = lsi.plants.Wave()
    machine = lsi.Machine(plant, 9, dead_inputs=[4], dead_measurements=[6])
    result = lsi.tune(machine, communication_extent=1, order=2, own_gains=1)
    smaller = result.controller.reduce(0.02, polish=True)
    assert smaller.order < 2
    assert lsi.verify(machine, smaller).h2_norm <= 1.02 * result.cost
    assert not smaller.to_control().D[4].any()
    assert smaller.at(1) is smaller.at(2)
