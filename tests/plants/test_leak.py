"""Integrators that leak, and average with their neighbours."""

import numpy as np
import pytest

import lsi
from lsi import Links, shift
from tests.oracles import machines

LAPLACIAN = shift(1) - 2 + shift(-1)
ROD, LEAK = lsi.plants.HeatRod(loss=0.02).replace(dt=0.5), 0.02 - 0.3 * LAPLACIAN
LEAKY = ROD.with_integral_action(weight=0.3, leak=LEAK)
STATIC = {"communication_extent": 0, "order": 0}


def by_hand(plant, K):
    """The rod, with a further input that carries the integral into the cost."""
    weighed = plant.replace(B2=[[1, 0]], C1=[1, 0, 0], D12=[[0, 0], [1, 0], [0, 0.3]], names=None)
    return weighed, lsi.Controller(K.A, K.B, [[K.C], [1]], [[K.D], [0]])


def test_the_controller_runs_the_leak():
    tuned = lsi.tune(LEAKY, **STATIC)
    K = tuned.controller
    assert K.A.is_close(1 - 0.5 * LEAK)
    assert K.B.is_close(0.5)
    assert lsi.verify(*by_hand(ROD, K)).h2_norm == pytest.approx(tuned.cost)
    scaled = lsi.Controller(K.A, 2 * K.B, K.C / 2, K.D)
    assert lsi.verify(LEAKY, scaled).h2_norm == pytest.approx(tuned.cost)
    with pytest.raises(ValueError, match="not its integrals"):
        lsi.verify(LEAKY, lsi.Controller(1, K.B, K.C, K.D))


def test_builders_and_files_keep_it(tmp_path):
    for change in (lambda P: P.delayed(inputs=1), lambda P: P.replace(dt=0.25)):
        assert change(LEAKY).A.is_close(change(ROD).with_integral_action(weight=0.3, leak=LEAK).A)
    design = lsi.SLParameterization(LEAKY).synthesize(extent=4)
    lsi.save(design, tmp_path / "leaky.lsi")
    assert lsi.load(tmp_path / "leaky.lsi").verify().h2_norm == pytest.approx(design.cost)
    cells = lsi.tune(LEAKY.grouped(2), communication_extent=1, order=0)
    assert cells.centralized_cost == pytest.approx(np.sqrt(2) * lsi.centralized_cost(LEAKY))


@pytest.mark.parametrize("sites", [None, 4])
def test_averaging_needs_the_links(sites):
    links, plant = Links(2, 2, 0.3), lsi.Machine(LEAKY, sites) if sites else LEAKY
    unaware, tuned = (
        lsi.tune(plant, **STATIC, own_gains=sites and 0, links=own) for own in (None, links)
    )
    weighed, K = by_hand(ROD, tuned.controller.at(0) if sites else tuned.controller)
    weighed = lsi.Machine(weighed, sites) if sites else weighed
    assert lsi.verify(weighed, K, links=links).h2_norm == pytest.approx(tuned.cost)
    assert unaware.cost != pytest.approx(unaware.verify(links=links).h2_norm, rel=1e-3)
    assert tuned.cost < unaware.verify(links=links).h2_norm
    ring = {} if sites else {"sites": 4}
    runs = [
        lsi.simulate(*own, **ring, steps=20, seed=0, links=links)
        for own in ((plant, tuned.controller), (weighed, K))
    ]
    assert runs[0].zeta == pytest.approx(runs[1].zeta)


def test_a_machine_with_faults():
    machine = lsi.Machine(LEAKY, 6, dead_inputs=[1], dead_measurements=[4])
    tuned = lsi.tune(machine, **STATIC)
    pairs = [by_hand(ROD, tuned.controller.at(j)) for j in range(6)]
    same = lsi.Machine(pairs[0][0], 6, dead_inputs={1: 0}, dead_measurements=[4])
    K = lsi.MachineController(same, [law for _, law in pairs])
    assert machines.cost(same, K) == pytest.approx(tuned.cost)


@pytest.mark.parametrize("response", [(1, 0.5), (1, 0.7)])
def test_a_response_that_crosses_zero_is_sent_to_the_leak(response):
    sheet = lsi.plants.PaperMachine(response, dead_time=25)
    with pytest.raises((ValueError, lsi.InfeasibleError), match=r"with_integral_action\(leak="):
        lsi.tune(sheet.with_integral_action(weight=0.01), **STATIC)
    leaky = sheet.with_integral_action(weight=0.01, leak=2e-4 - 1e-3 * LAPLACIAN)
    assert lsi.verify(sheet, lsi.tune(leaky, communication_extent=1, order=0).controller).stable


@pytest.mark.parametrize("leak", [-0.1, 5, 0.1 * LAPLACIAN, [1, 2], 1 / lsi.z])
def test_a_bad_leak(leak):
    with pytest.raises(ValueError, match="leak"):
        ROD.with_integral_action(leak=leak)


def test_each_integrator_has_its_own_leak():
    model = lsi.standard_channels([[0.8 + 0.1 * LAPLACIAN, 0.1], [0, 0.7]], np.eye(2), np.eye(2))
    plant = lsi.LTSIPlant(**model).with_integral_action(leak=[0.01, 0.1])
    tuned = lsi.tune(plant, **STATIC)
    assert tuned.controller.A.is_close(np.diag([0.99, 0.9]))
    assert lsi.verify(plant, tuned.controller).h2_norm == pytest.approx(tuned.cost)
