"""Means over theta that use symmetry or known integrals, against a plain grid of scalar solves."""

import numpy as np
import pytest
import scipy

import lsi
from lsi.analysis.plant.lqg import optimal_gains

ANGLES = 2 * np.pi * (np.arange(600) + 0.5) / 600


def heat(along, across, wind=0.0):
    taps = {(1, 0): along + wind, (-1, 0): along - wind, (0, 1): across, (0, -1): across}
    return {(0, 0): 0.995 - 2 * (along + across), **taps}


def values(taps):
    first, second = np.meshgrid(ANGLES, ANGLES)
    return sum(tap * np.exp(-1j * (k[0] * first + k[1] * second)) for k, tap in taps.items())


@pytest.mark.parametrize("A", [heat(0.1, 0.1), heat(0.1, 0.03), heat(0.1, 0.1, 0.05)])
@pytest.mark.parametrize("D", [{(0, 0): -0.002}, {(0, 1): -0.002}, {(1, 1): -0.002}])
def test_only_the_symmetries_of_the_whole_loop_are_used(A, D):
    a, d = values(A), values(D)
    variance = (1 + abs(d) ** 2) / (1 - abs(a + d) ** 2)
    expected = np.sqrt(np.mean(variance + abs(d) ** 2 * (variance + 1)))
    report = lsi.verify(lsi.LTSIPlant(**lsi.standard_channels(A, 1, 1)), lsi.Controller(D=D))
    assert report.h2_norm == pytest.approx(expected, 1e-7)


def test_a_wide_block_is_evaluated_axis_by_axis():
    rng = np.random.default_rng(0)
    A = {(i, j): rng.uniform(0, 0.02) for i in range(-3, 5) for j in range(-6, 2) if (i + j) % 5}
    report = lsi.verify(lsi.LTSIPlant(**lsi.standard_channels(A, 1, 1)), lsi.Controller(D=0))
    assert report.h2_norm == pytest.approx(np.mean(1 / (1 - abs(values(A)) ** 2)) ** 0.5, 1e-7)


@pytest.mark.parametrize("leak", [0, 0.1])
def test_integrals_need_no_estimate(leak):
    """The same blocks, without the note that they are integrals, take the singular solver."""
    plant = lsi.plants.Wave().with_integral_action(weight=0.3, leak=leak)
    bare = lsi.LTSIPlant(**plant.blocks, dt=plant.dt)
    cost = lsi.centralized_cost(plant)
    assert cost == pytest.approx(lsi.centralized_cost(bare), 1e-7)
    (gain,) = optimal_gains(plant, np.array([[0.7]]), False, integrals=1)
    (D, C), (B, A) = (np.hsplit(rows, [2]) for rows in np.vsplit(gain, [1]))
    P = {name: G(1.0, 0.7) for name, G in plant.blocks.items()}
    loop = np.block([[P["A"] + P["B2"] @ D @ P["C2"], P["B2"] @ C], [B @ P["C2"], A]])
    drive = np.vstack([P["B1"] + P["B2"] @ D @ P["D21"], B @ P["D21"]])
    view, direct = np.hstack([P["C1"] + P["D12"] @ D @ P["C2"], P["D12"] @ C]), D @ P["D21"]
    gramian = scipy.linalg.solve_discrete_lyapunov(loop, drive @ drive.conj().T)
    squared = np.trace(view @ gramian @ view.conj().T).real + (abs(P["D12"] @ direct) ** 2).sum()
    one_site = lsi.LTSIPlant(**{name: M.real for name, M in P.items()})
    assert squared**0.5 == pytest.approx(lsi.centralized_cost(one_site), 1e-7)


@pytest.mark.parametrize("dimension", [4, 6])
def test_more_than_three_axes_are_refused(dimension):
    steps = np.eye(dimension, dtype=int)
    A = {tuple(sign * step): 0.05 for step in steps for sign in (1, -1)}
    with pytest.raises(lsi.TooLargeError, match="use fewer axes"):
        lsi.centralized_cost(lsi.LTSIPlant(**lsi.standard_channels(A, 1, 1)))
