import numpy as np
import pytest

import lsi
from lsi import Controller, shift
from tests.oracles import ring
from tests.reference import plant


def test_a_hand_made_law_against_the_formula():
    """x+ = a x + w with a = 0.9 cos(theta), and u = k x."""
    P, law = plant("first_order"), Controller(D={-1: -0.75, 0: -1.5, 1: -0.75})
    c = np.cos(2 * np.pi * np.arange(500) / 500)
    report = lsi.verify(P, law)
    assert report.spectral_radius == pytest.approx(0.9)
    assert report.h2_norm**2 == pytest.approx(
        np.mean((1 + (1.5 + 1.5 * c) ** 2) / (1 - 0.81 * c**2)), rel=1e-8
    )


def test_a_design_on_a_perturbed_plant(chain_design):
    near, far = (lsi.plants.SecondOrderChain(alpha) for alpha in (1.502, 1.8))
    K = chain_design.controller
    assert lsi.verify(near, K).h2_norm == pytest.approx(ring.cost(near, K, 41), rel=1e-7)
    report = lsi.verify(far, K)
    assert (report.stable, report.h2_norm) == (False, np.inf)
    assert report.spectral_radius == pytest.approx(ring.spectral_radius(far, K, 41), rel=1e-3)


def test_a_peak_between_the_grid_points_is_found():
    c = (shift(1) + shift(-1)) / 2
    P = lsi.LTSIPlant(**lsi.standard_channels(1 + 1e-6 - 0.5 * (c - np.cos(1.03)) ** 2, 1, 1))
    report = lsi.verify(P, Controller(D=0))
    assert not report.stable
    assert report.theta == pytest.approx((1.03,), abs=1e-3)


def test_a_marginal_loop_is_not_stable():
    assert not lsi.verify(lsi.plants.HeatRod(), Controller(D=0)).stable


def test_on_a_grid():
    design = lsi.SLParameterization(lsi.plants.Wave2D()).synthesize(extent=3)
    assert design.verify().h2_norm == pytest.approx(2.404654828488, rel=1e-9)


def test_controllers_that_do_not_fit(chain_design):
    for action, message in [
        (lambda: lsi.verify(plant("mimo"), chain_design.controller), "plant has 2 inputs"),
        (lambda: lsi.verify(lsi.plants.Platoon(), chain_design.controller), "dt=1, but"),
        (lambda: lsi.verify(plant("wave_2d"), chain_design.controller), "mixed dimension"),
        (lambda: Controller(A=1, B=1), "C is missing"),
        (lambda: Controller(np.eye(2), [1, 2, 3], [1, 0]), "B has 3 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


def test_a_sharp_peak_of_the_norm_is_resolved():
    """x has the variance 1 / (1 - a^2). For a = r cos(theta), its mean is 1 / sqrt(1 - r^2)."""
    r = 0.9999
    P = lsi.LTSIPlant(r * (shift(1) + shift(-1)) / 2, 1, 1, 1, 1)
    assert lsi.verify(P, Controller(D=0)).h2_norm ** 2 == pytest.approx(
        (1 - r**2) ** -0.5, rel=1e-7
    )


@pytest.mark.parametrize(("top", "stable"), [(0.7, True), (1 - 1e-8, True), (1 - 3e-10, False)])
def test_the_height_of_a_peak_decides(top, stable):
    """The cost sees nothing, so only the scan can find the peak."""
    c = (shift(1) + shift(-1)) / 2
    report = lsi.verify(
        lsi.LTSIPlant(top - 0.003 * (c - np.cos(1.03)) ** 2, 1, 1, 0, 1), Controller(D=0)
    )
    assert (report.stable, report.spectral_radius) == (stable, pytest.approx(top, abs=1e-11))
