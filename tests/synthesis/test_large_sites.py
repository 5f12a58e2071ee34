"""Sites of high order, and the short cuts that make them fast."""

import logging

import numpy as np
import pytest

import lsi
from tests.oracles import ring
from tests.reference import field_plant, layered_rod, without_finite_loop


@pytest.mark.parametrize("kind", [lsi.SLParameterization, lsi.IOParameterization])
def test_the_sparse_pass_agrees_with_dense_elimination(kind, monkeypatch, caplog):
    with caplog.at_level(logging.DEBUG, "lsi"):
        design = kind(layered_rod(11)).synthesize(extent=3)
    assert "sparse pass" in caplog.text
    assert ring.cost(design.plant, design.controller, 7) == pytest.approx(design.cost, 1e-9)
    monkeypatch.setattr("lsi.synthesis.recursions.deflation.SMALL", np.inf)
    assert kind(layered_rod(11)).synthesize(extent=3).cost == pytest.approx(design.cost, 1e-10)


def test_a_long_delay_line_gets_a_small_controller():
    design = lsi.SLParameterization(field_plant("cacc_100hz")).synthesize(extent=[0, 1, 2])
    assert "ask for .controller" in repr(design)
    assert design.controller.order < 2 * design.plant.nstates
    assert f"order {design.controller.order}," in repr(design)
    assert ring.cost(design.plant, design.controller, 7) == pytest.approx(design.cost, 1e-7)
    assert design.cost > lsi.centralized_cost(design.plant)


def test_dense_elimination_respects_max_memory(monkeypatch):
    monkeypatch.setattr("lsi.synthesis.recursions.deflation.SMALL", np.inf)
    with pytest.raises(lsi.TooLargeError, match="remain, too many"):
        lsi.SLParameterization(layered_rod(20)).synthesize(extent=3, max_memory=6e8)


def test_a_hidden_mode_is_found_before_wide_extents(caplog):
    plant = without_finite_loop()
    with caplog.at_level(logging.INFO, "lsi"), pytest.raises(lsi.InfeasibleError) as caught:
        lsi.SLParameterization(plant).synthesize(extent=1)
    assert caplog.text.count("Route(") <= 5
    (theta,), mode = caught.value.theta, caught.value.mode
    pencil = np.hstack([mode * np.eye(4) - plant.A(0, theta), plant.B2(0, theta)])
    assert np.linalg.svd(pencil)[1][-1] < 1e-9
