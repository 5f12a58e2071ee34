"""Verdicts and peaks that a scan over theta would miss, and what the report says of its basis."""

import numpy as np
import pytest
import scipy

import lsi
from tests.designs import design_of
from tests.reference import field_plant

NO_CONTROL = lsi.Controller(D=0)


def belt_and_resonator(damping, frequency, feed, dimension=1):
    """Return the taps of A. A belt's pole turns with theta, and passes that of a resonator."""
    turn = scipy.linalg.expm(frequency * np.array([[0, -1], [1, 0]]))
    on_site = scipy.linalg.block_diag(0, (1 - damping) * turn, 0.9995)
    on_site[1, 0] = feed
    belt = np.diag([1 - damping, 0, 0, 0])
    if dimension == 1:
        return {0: on_site, 1: belt}
    return {(0, 0): on_site, (1, 0): 0.9 * belt, (1, 1): 0.1 * belt}


def where_they_cross(taps, frequency, damping):
    """Return A on a dense grid of the narrow band, with the other angles at zero."""
    on_site, *belt = taps.values()
    angles = frequency + damping * np.linspace(-15, 15, 1201)
    return on_site + np.exp(1j * angles)[:, None, None] * sum(belt)


@pytest.mark.parametrize("seed", range(12))
def test_the_verdict_is_that_of_a_dense_scan_of_the_narrow_band(seed):
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(0.3, 2.9)
    gain = rng.choice([-1, 1]) * rng.choice([0.001, 0.005])
    taps = belt_and_resonator(0.001, frequency, abs(gain), dimension=1 + seed % 2)
    B2, C2 = np.eye(4)[:, :1], np.eye(4)[1:2]
    weight = np.diag([0, 0, 0, 1.0])
    plant = lsi.LTSIPlant(A=taps, B1=weight, B2=B2, C1=weight, C2=C2)
    closed = where_they_cross(taps, frequency, 0.001) + gain * B2 @ C2
    report = lsi.verify(plant, lsi.Controller(D=gain))
    assert report.stable == (np.abs(np.linalg.eigvals(closed)).max() < 1)
    assert report.proved


@pytest.mark.parametrize(
    ("damping", "frequency", "dimension"), [(0.01, 1.16, 1), (0.003, 2.77, 1), (0.03, 1.08, 2)]
)
def test_a_narrow_peak_behind_a_broad_one_is_found(damping, frequency, dimension):
    taps = belt_and_resonator(damping, frequency, 2 * damping, dimension)
    B = np.array([[damping, 0], [0, 0], [0, 0], [0, 0.9 * 0.0005]])
    C = np.eye(4)[[1, 3]]
    plant = lsi.LTSIPlant(A=taps, B1=B, C1=C, B2=np.eye(4)[:, 3:], C2=np.eye(4)[3:])
    A = where_they_cross(taps, frequency, damping)
    points = np.exp(1j * (frequency + damping * np.linspace(-0.2, 0.2, 41)))
    responses = C @ np.linalg.solve(points[:, None, None, None] * np.eye(4) - A, B)
    sampled = np.linalg.norm(responses, 2, axis=(2, 3)).max()
    peak = lsi.verify(plant, NO_CONTROL).hinf_peak
    assert sampled > 0.95
    assert sampled <= peak.value * (1 + 1e-6) <= 1.001 * sampled
    assert peak.bound >= peak.value


def test_the_bound_on_a_peak_is_close_to_it():
    law = lsi.Controller(D=-0.4 - 0.1 * lsi.shift(1))
    peak = lsi.verify(lsi.plants.HeatRod(), law).hinf_peak
    assert peak.value < peak.bound <= 1.0011 * peak.value


def test_the_report_says_what_is_proved():
    rod, law = lsi.plants.HeatRod(), lsi.Controller(D=-0.4 - 0.1 * lsi.shift(1))
    proved = [
        design_of("SL", "chain", "extent=4").verify(),
        lsi.verify(rod, law),
        lsi.verify(rod, law, sites=7, boundary="open"),
        lsi.verify(rod, law, links=lsi.Links(delay=1, every=3)),
        lsi.verify(field_plant("swing"), lsi.Controller(D=0.3)),
    ]
    scanned = [
        lsi.verify(field_plant("swing"), lsi.Controller(D=-0.3)),
        lsi.verify(rod, law, links=lsi.Links(loss=0.2)),
    ]
    assert all(report.proved and "; proved" in repr(report) for report in proved)
    assert all(not report.proved and "only scanned" in repr(report) for report in scanned)
