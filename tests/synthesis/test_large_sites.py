"""Sites of high order, and the short cuts that make them fast."""

import logging

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given

import lsi
from lsi import z
from lsi.algebra.division import without_zeros
from lsi.solvers.hankel import balanced_realization
from lsi.solvers.modes import Modes
from lsi.solvers.sparse_block import strong_block
from tests.oracles import ring
from tests.reference import field_plant, layered_rod, without_finite_loop
from tests.strategies import POINTS, generators, random_tf


@pytest.mark.parametrize("kind", [lsi.SLParameterization, lsi.IOParameterization])
def test_the_sparse_pass_agrees_with_dense_elimination(kind, monkeypatch, caplog):
    with caplog.at_level(logging.DEBUG, "lsi"):
        design = kind(layered_rod(11)).synthesize(extent=3)
    assert "sparse pass" in caplog.text
    assert ring.cost(design.plant, design.controller, 7) == pytest.approx(design.cost, 1e-9)
    monkeypatch.setattr("lsi.solvers.recursions.shrinking.SMALL", np.inf)
    assert kind(layered_rod(11)).synthesize(extent=3).cost == pytest.approx(design.cost, 1e-10)


def test_a_long_delay_line_gets_a_small_controller():
    design = lsi.SLParameterization(field_plant("cacc_100hz")).synthesize(extent=[0, 1, 2])
    assert "ask for .controller" in repr(design)
    assert design.controller.order < 2 * design.plant.nstates
    assert f"order {design.controller.order}," in repr(design)
    assert ring.cost(design.plant, design.controller, 7) == pytest.approx(design.cost, 1e-7)
    assert design.cost > lsi.centralized_cost(design.plant)


def test_dense_elimination_respects_max_memory(monkeypatch):
    monkeypatch.setattr("lsi.solvers.recursions.shrinking.SMALL", np.inf)
    with pytest.raises(lsi.TooLargeError, match="remain, too many"):
        lsi.SLParameterization(layered_rod(20)).synthesize(extent=3, max_memory=6e8)


@given(generators)
def test_a_strong_block_has_the_rank(rng):
    some = np.eye(80, 120) + np.eye(80, 120, 3) * rng.uniform(-2, 2, 120)
    M = rng.permutation(np.vstack([some, some[:30] - some[5:35]]))
    rows, columns = strong_block(scipy.sparse.csr_array(M), 100)
    assert len(rows) == len(columns) == 80
    assert np.linalg.cond(M[np.ix_(rows, columns)]) < 1e3
    assert strong_block(scipy.sparse.csr_array(M), 20) is None


@given(generators)
def test_a_balanced_realization_is_minimal(rng):
    modes = Modes(np.diag(rng.uniform(-0.9, 0.9, 4)), np.ones(4))
    rows = rng.standard_normal((3, 1, 4)) * rng.standard_normal((5, 4))  # residues of rank 1
    A, B, C = balanced_realization(rows, modes)
    assert len(A) == 4
    for t, state in enumerate(modes.samples(6).T):
        assert C @ np.linalg.matrix_power(A, t) @ B == pytest.approx(rows @ state, abs=1e-9)


@given(generators)
def test_zeros_are_divided_out(rng):
    G, pair = random_tf(rng, (1, 2)), 1.2 * np.exp([1j, -1j])
    product = G * (1 - 1 / z) * (1 - 0.95 / z) * (1 - 2 * pair[0].real / z + 1.44 / z**2)
    quotient = without_zeros(product, np.array([1, 0.95, -0.97, 0, *pair]))
    assert quotient(*POINTS) == pytest.approx(G(*POINTS), abs=1e-8)


def test_a_hidden_mode_is_found_before_wide_extents(caplog):
    plant = without_finite_loop()
    with caplog.at_level(logging.INFO, "lsi"), pytest.raises(lsi.InfeasibleError) as caught:
        lsi.SLParameterization(plant).synthesize(extent=1)
    assert caplog.text.count("Route(") <= 5
    (theta,), mode = caught.value.theta, caught.value.mode
    pencil = np.hstack([mode * np.eye(4) - plant.A(0, theta), plant.B2(0, theta)])
    assert np.linalg.svd(pencil)[1][-1] < 1e-9
