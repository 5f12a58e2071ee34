import numpy as np
import pytest

import lsi
from lsi import Controller, shift
from lsi.analysis.lattice.loop import Grid


def test_the_maxima_are_the_local_maxima_highest_first():
    line, plane = Grid(12, 1), Grid(6, 2)
    assert line.thetas[[0, -1], 0] == pytest.approx([0, np.pi])
    heights = np.cos(6 * line.thetas[:, 0]) + 0.1 * np.cos(line.thetas[:, 0])
    assert line.maxima(heights, 9)[:, 0] == pytest.approx(np.pi * np.arange(4) / 3)
    assert line.maxima(
        np.eye(13)[[4, 6]].sum(axis=0) - 0.01 * line.thetas[:, 0], 2
    ) == pytest.approx(line.thetas[[4, 6]])
    heights = (
        -np.cos(plane.thetas[:, 0])
        + np.cos(2 * plane.thetas[:, 1])
        + 0.1 * np.cos(plane.thetas[:, 1])
    )
    assert plane.maxima(heights, 9) == pytest.approx(np.array([[np.pi, 0], [np.pi, np.pi]]))


def test_an_instability_nearer_to_the_drift_than_any_grid_point():
    """A gain that does not vanish at a double drift splits its poles like the root of theta."""
    s = (1 - shift(1)) * (1 - shift(-1))
    P = lsi.LTSIPlant([[1, 0.1], [0, 1]], [0, 1], np.eye(2), [[s, 0]], [[1 - shift(1), 0]])
    even = {-1: [[0.3], [0.01]], 0: [[-0.3], [-0.01]]}
    assert lsi.verify(P, Controller(D=even)).marginal
    uneven = Controller(D={-1: even[-1], 0: [[-0.3], [-0.01 + 1e-5]]})
    report = lsi.verify(P, uneven)
    assert not report.marginal
    assert abs(report.theta[0]) < 0.01
    A = P.A(0, report.theta[0]) + uneven.D(0, report.theta[0]) @ P.C2(0, report.theta[0])
    assert report.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(A)).max(), abs=1e-12)
    assert report.spectral_radius > 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("states", [3, 50])
def test_the_radius_of_a_calm_loop_is_that_of_a_dense_scan(seed, states):
    rng = np.random.default_rng(seed)
    taps = {k: 0.003 * rng.standard_normal((3, 3)) for k in range(-3, 4)}
    taps[0] += 0.5 * np.linalg.qr(rng.standard_normal((3, 3)))[0]
    A, ones = {k: np.pad(tap, (0, states - 3)) for k, tap in taps.items()}, np.ones(states)
    report = lsi.verify(lsi.LTSIPlant(A, ones, ones, ones, ones), lsi.Controller(D=0))
    poles = np.linalg.eigvals(lsi.SpatialTF(taps)(0, np.linspace(0, np.pi, 4001)))
    assert report.spectral_radius == pytest.approx(np.abs(poles).max(), abs=1e-7)
