"""The H-infinity norm, the peak-to-peak gain, the disk margin and the string gain."""

import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings

import lsi
from examples.headway import smallest_headway
from lsi import shift
from lsi.analysis import prompt as norms
from tests.designs import design_of
from tests.oracles import ring, strings
from tests.reference import field_plant
from tests.strategies import generators, random_plant

LAPLACIAN = shift(1) - 2 + shift(-1)


@pytest.fixture(scope="module")
def wave():
    return lsi.SLParameterization(lsi.plants.Wave()).synthesize(extent=3)


def random_loop(rng):
    """A stable one, in which D22 counts."""
    while True:
        P = random_plant(rng, states=2)
        P = lsi.LTSIPlant(**P.blocks | {"D22": 0.2 * rng.standard_normal((2, 2))}, dt=0.1)
        K = lsi.Controller(
            *({k: 0.2 * rng.standard_normal((2, 2)) for k in (0, 1)} for _ in "ABC"),
            D=0.1 * np.eye(2),
        )
        if lsi.verify(P, K).spectral_radius < 0.97:
            return P, K


def test_the_wave(wave):
    report = wave.verify()
    found = report.hinf_norm, report.l1_norm, report.disk_margin
    assert found == pytest.approx((4.695, 7.453, 0.6296), abs=5e-4)
    assert report.string_gain is None
    P, K = wave.plant.to_control(theta=0)[3, 2], wave.controller.to_control(theta=0)
    disk, gain, phase = control.disk_margins(-P * K, np.linspace(1e-3, np.pi, 20_000))
    assert (report.disk_margin, report.phase_margin) == pytest.approx((disk, phase), rel=1e-6)
    assert 20 * np.log10(report.gain_margin) == pytest.approx([-gain, gain], rel=1e-6)


@settings(max_examples=5)
@given(generators)
def test_the_norms_agree_with_python_control_on_rings(rng):
    P, K = random_loop(rng)
    lattice, small, loop = lsi.verify(P, K), lsi.verify(P, K, 5), ring.closed_loop(P, K, 5)
    assert (small.hinf_norm, small.hinf_peak.frequency) == pytest.approx(
        control.linfnorm(loop, 1e-12), rel=1e-6, abs=5e-3
    )
    assert small.hinf_norm == pytest.approx(control.linfnorm(loop, 1e-12)[0], rel=1e-6)
    assert small.l1_norm == pytest.approx(strings.peak_to_peak(loop, 900), rel=1e-6)
    G, law = P.to_control(5)[-10:, -10:], K.to_control(5)
    Omega = control.feedback(control.ss([], [], [], np.eye(10), 0.1), law * G, sign=1)
    assert 1 / small.disk_margin == pytest.approx(
        control.linfnorm(Omega - np.eye(10) / 2, 1e-12)[0], rel=1e-6
    )

    large = lsi.verify(P, K, 600)
    for name in ("hinf_norm", "disk_margin"):
        assert getattr(lattice, name) == pytest.approx(getattr(large, name), rel=3e-3)
    assert lattice.hinf_norm >= large.hinf_norm * (1 - 1e-7) > 0
    assert lattice.l1_norm == pytest.approx(large.l1_norm, rel=2e-6)


def test_a_peak_is_where_it_is_said_to_be():
    design = design_of("SL", "advection", "extent=4")
    peak = design.verify().hinf_peak
    assert np.linalg.norm(
        design.performance(np.exp(1j * peak.frequency), peak.theta[0]), 2
    ) == pytest.approx(peak.value)


@pytest.mark.parametrize("margin", [1e-2, 1e-6])
def test_a_narrow_peak_between_all_grid_points(margin):
    """The pole's angle turns with theta, and comes nearest to the circle at one point."""
    a, b, angle = 0.5, 0.5 - margin, 1.234
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    plant = lsi.LTSIPlant(
        {0: a * turn, 1: b * turn @ turn}, 1e-6 * np.eye(2), [0, 0], np.eye(2), [0, 0], dt=0.5
    )
    peak = lsi.verify(plant, lsi.Controller(D=0)).hinf_peak
    assert peak.value == pytest.approx(1e-6 / margin, rel=1e-6)
    assert (peak.frequency, *peak.theta) == pytest.approx((2 * angle, angle), abs=1e-4)


@pytest.mark.parametrize("boundary", ["fixed", "open"])
def test_a_string(wave, boundary):
    report, loop = (
        wave.verify(6, boundary=boundary),
        strings.closed_loop([wave.plant] * 6, wave.controller, boundary),
    )
    assert report.hinf_norm == pytest.approx(control.linfnorm(loop, 1e-12)[0])
    assert report.l1_norm == pytest.approx(strings.peak_to_peak(loop, 200))


def test_a_grid():
    design = design_of("SL", "wave_2d", "extent=2")
    report, loop = design.verify(), ring.closed_loop(design.plant, design.controller, (6, 6))
    taps = np.array(list(design.performance.impulse_response(300).values()))
    assert report.l1_norm == pytest.approx(np.abs(taps).sum(axis=(0, 1, 3)).max())
    assert report.hinf_norm == pytest.approx(control.linfnorm(loop)[0], rel=1e-3)
    assert report.string_gain is None


@given(generators)
def test_gains_within_the_disk_never_destabilize_a_ring(rng):
    P, K = random_loop(rng)
    low, high = lsi.verify(P, K).gain_margin
    gains = rng.choice([low * 1.001, min(high, 1e3) * 0.999], (6, 2))
    actuators, law = control.ss([], [], [], np.diag(gains.ravel()), 0.1), K.to_control(6)
    assert np.abs(P.to_control(6).lft(actuators * law).poles()).max() < 1


def test_the_disk_is_tight_where_its_peak_is_real():
    P, K = lsi.plants.HeatRod(0.1), lsi.Controller(D=-1.2)
    _, high = lsi.verify(P, K).gain_margin
    assert high == pytest.approx(1.6 / 1.2)


def test_unstable_loops():
    report = lsi.verify(lsi.plants.HeatRod(), lsi.Controller(D=1))
    assert (report.hinf_norm, report.l1_norm, report.disk_margin) == (np.inf, np.inf, 0)
    assert (report.gain_margin, report.phase_margin) == ((1, 1), 0)


@pytest.mark.parametrize(
    ("weight", "hinf", "is_summable"),
    [(1 - shift(1), np.inf, False), (LAPLACIAN, 5, False), (LAPLACIAN * (1 - shift(1)), 10, True)],
)
def test_marginal_loops(weight, hinf, is_summable):
    """Diffusion by control: the loop is ``weight / (z - 1 - 0.2 laplacian)``."""
    report = lsi.verify(lsi.LTSIPlant(1, 1, 1, weight, LAPLACIAN), lsi.Controller(D=0.2))
    assert (report.marginal, report.hinf_norm) == (True, pytest.approx(hinf, rel=1e-4))
    assert report.disk_margin == pytest.approx(1 / (2 / 1.2 - 0.5))
    response, sums = np.array([-1.0, 3, -3, 1]), [0]
    for _ in range(4000):
        sums.append(sums[-1] + np.abs(response).sum())
        response = np.convolve(response, [0.2, 0.6, 0.2])
    limit = 2 * sums[4000] - sums[1000]  # the rest falls like the root of time
    assert report.l1_norm == (pytest.approx(limit, rel=1e-3) if is_summable else np.inf)


def test_a_margin_of_zero_at_a_drift():
    """The gain on the gap is of first order in theta, and the slow pole of second."""
    assert (
        lsi.verify(lsi.LTSIPlant(1, 1, 1, 1, 1 - shift(1)), lsi.Controller(D=-0.3)).disk_margin == 0
    )


@pytest.mark.parametrize("hops", [1, -1, 2])
def test_the_string_gain_of_one_state(hops):
    plant = lsi.LTSIPlant(-0.6 + 0.5 * shift(hops), 1, 1, 1, 1, dt=0.1)
    peak = lsi.verify(plant, lsi.Controller(D=0)).string_peak
    assert (peak.value, peak.frequency) == pytest.approx((1.25 ** (1 / abs(hops)), 10 * np.pi))


def test_the_string_gain_of_a_finite_extent_and_of_a_drift():
    assert design_of("SL", "platoon", "extent=[0, 1, 2]").verify().string_gain == 0
    assert design_of("IO", "platoon", "extent=0").verify().string_gain == 0
    law = lsi.Controller(D=[[0.4, 0.9, -0.3, -0.2]])
    assert lsi.verify(field_plant("cacc"), law).string_gain == 1


@pytest.mark.parametrize(("cooperative", "headway"), [(False, 3.16), (True, 0.67)])
def test_the_platoon_of_ploeg(cooperative, headway):
    assert smallest_headway(cooperative) == pytest.approx(headway, rel=0.02)


def test_each_norm_is_computed_once_and_on_first_use(wave, monkeypatch):
    calls, peak = [], norms.lattice_peak
    monkeypatch.setattr(norms, "lattice_peak", lambda *own: calls.append(1) or peak(*own))
    report = pickle.loads(pickle.dumps(wave.verify()))
    assert not calls
    assert report.hinf_norm == report.hinf_peak.value
    assert len(calls) == 1
    assert "ask for .disk_margin" in repr(wave.verify(500))
    assert len(calls) == 1


def test_the_report_prints_as_a_table(wave):
    report = wave.verify()
    assert "margin:     disk 0.6296: gain 0.521 to 1.92, phase 34.9 degrees" in repr(report)
    assert "<th>H-infinity</th><td>4.695 at frequency 0.59 and theta 0" in report._repr_html_()


@pytest.mark.parametrize("downstream", [1, -1])
def test_the_string_peak_is_a_wave_that_the_loop_carries(downstream):
    A = [[0.3 * shift(downstream), 1], [-0.5, 0.8]]
    plant = lsi.LTSIPlant(**lsi.standard_channels(A, [0, 1], [1, 0]))
    peak = lsi.verify(plant, lsi.Controller(D=0)).string_peak
    hop = np.exp(-1j * downstream * peak.theta[0]) / peak.value
    poles = np.linalg.eigvals([[0.3 * hop, 1], [-0.5, 0.8]])
    assert abs(np.sin(peak.theta[0])) > 0.1
    assert np.abs(poles - np.exp(1j * peak.frequency)).min() < 1e-6


def test_a_disk_beyond_two_allows_every_positive_gain():
    # With u = -3 y + w and y = u, the sensitivity is 1/4, so the disk's radius is 4.
    plant = lsi.LTSIPlant(A=0, B1=0, B2=0, C1=0, C2=0, D12=1, D21=1, D22=1)
    report = lsi.verify(plant, lsi.Controller(D=-3))
    assert report.disk_margin == pytest.approx(4)
    assert report.gain_margin == (0, np.inf)
