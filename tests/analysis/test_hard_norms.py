"""Loops on which a grid misses the peak, or a sum seems to end before it does."""

import numpy as np
import pytest
import scipy.signal

import lsi
from lsi import shift
from tests import loops
from tests.loops import GAP, LAPLACIAN
from tests.oracles import strings

SLOW = 1e-7


def report_on(A, B, C, D=0, **sites):
    """Of the loop that is this system."""
    idle = np.zeros(lsi.SpatialTF(A).shape[0])
    return lsi.verify(lsi.LTSIPlant(A, B, idle, C, idle, D11=D), lsi.Controller(D=0), **sites)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("seed", [0, 1, 3, 14, 19, 134, 342])
def test_the_norms_agree_with_brute_force(seed):
    """134 has a faint weight beside a drift, and 342 two peaks within one step of theta."""
    kind = loops.KINDS[seed % len(loops.KINDS)]
    for name, error in loops.errors(seed).items():
        assert error <= loops.tolerance(kind, name), name


def test_a_broad_peak_behind_many_sharp_ones():
    """The bilinear transform keeps the height of each band."""
    bands = [(w, 0.03, 1) for w in (0.5, 1, 2, 3, 4.5, 7)] + [(19, 0.4, 1.002)]
    models = [
        ([[0, w], [-w, -2 * d * w]], [[0], [2 * d * w * g]], [[0, 1]], 0) for w, d, g in bands
    ]
    parts = [scipy.signal.cont2discrete(tuple(map(np.array, M)), 1e-4, "bilinear") for M in models]
    system = [scipy.linalg.block_diag(*own) for own in list(zip(*parts, strict=True))[:4]]
    assert report_on(*system).hinf_norm == pytest.approx(1.002, rel=1e-6)


def test_a_comb_from_a_long_dead_time():
    response = np.convolve(np.r_[1, np.zeros(69), -0.9], [1, 0.2, -1])
    n = len(response) - 1
    report = report_on(np.eye(n, k=-1), np.eye(n, 1), [response[1:]], response[0])
    assert report.hinf_norm == pytest.approx(np.abs(np.fft.rfft(response, 2**21)).max(), rel=1e-6)
    assert report.l1_norm == pytest.approx(np.abs(response).sum())


def test_a_narrow_resonance_behind_a_slower_pole():
    """Only at theta = 1.2 does it come within 1e-6 of the circle. The other pole is unseen."""
    A = {0: 0.5 * turn(1.2), 1: (0.5 - 1e-6) * turn(2.4)}
    A = lsi.SpatialTF.block([[A, 0], [0, 1 - SLOW]])
    assert report_on(A, 1e-6 * np.eye(3, 2), np.eye(2, 3)).hinf_norm == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("sites", [{}, {"sites": 3}, {"sites": 12, "boundary": "fixed"}])
@pytest.mark.parametrize("dt", [1e-3, 1e-5])
def test_a_response_that_starts_slowly(dt, sites):
    """One less nine lags, whose response is positive and sums to 1."""
    A = np.eye(9) + dt * (np.eye(9, k=-1) - np.eye(9))
    report = report_on(A, dt * np.eye(9, 1), -np.eye(1, 9, 8), 1, **sites)
    assert report.l1_norm == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("A", "B", "C", "right"),
    [
        (1 - SLOW, SLOW, 1, 1),
        (SLOW - 1, SLOW, 1, 1),
        (np.diag([1 - SLOW, 1 - 2 * SLOW]), [SLOW, SLOW], [1, -1.5], 5 / 12),
        (np.diag([1 - SLOW, 0.5]), [1e-4 * SLOW, 1], [-1, 1], 2.0001),
        ((1 - 1e-6) * turn(1), [1e-6, 0], [1, 0], 2 / np.pi),
        (1 - SLOW + 0.2 * LAPLACIAN, SLOW, 1, 1),
        (1 - SLOW + SLOW * LAPLACIAN, SLOW, GAP, 2 / np.sqrt(5)),
        ((1 - 1e-5) * (1 + shift(1)) / 2, 1e-5, 1, 1),
    ],
    ids=["lag", "alternating", "crossing", "faint", "ringing", "heat", "slope", "transport"],
)
def test_a_slow_pole(A, B, C, right):
    assert report_on(A, B, C).l1_norm == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("sites", [{}, {"sites": 3}, {"sites": 20, "boundary": "fixed"}])
def test_a_realization_whose_powers_swell(sites):
    """One less five lags in companion form, whose coefficients are exact."""
    A = scipy.linalg.companion(np.poly([15 / 16] * 5))
    B = lsi.SpatialTF(np.eye(5, 1) / 16**5) * (0.5 + 0.5 * shift(1))
    assert report_on(A, B, -np.eye(1, 5, 4), 1, **sites).l1_norm == pytest.approx(2, rel=1e-6)


def test_a_long_string_has_the_rows_of_a_short_one(chain_design):
    loop = strings.closed_loop([chain_design.plant] * 40, chain_design.controller, "fixed")
    report = chain_design.verify(20_000, boundary="fixed")
    assert report.l1_norm == pytest.approx(strings.peak_to_peak(loop, 120), rel=1e-6)


def test_a_sum_that_is_out_of_reach_says_so(monkeypatch):
    monkeypatch.setattr("lsi.analysis.norms.peak_to_peak._MOST_WORK", 1e5)
    with pytest.raises(lsi.TooLargeError, match=r"slow and rings.* at least"):
        _ = report_on((1 - SLOW) * turn(1), [1, 0], [1, 0]).l1_norm


def test_the_margin_of_several_inputs_names_its_units():
    plant = lsi.plants.HeatRod().grouped(2)
    assert "units of u" in repr(lsi.verify(plant, lsi.Controller(D=-0.5 * np.eye(2))))
    assert "units of u" not in repr(lsi.verify(lsi.plants.HeatRod(), lsi.Controller(D=-0.5)))
