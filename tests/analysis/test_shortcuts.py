"""Long and lopsided lines, against their whole matrices."""

import numpy as np
import pytest
import scipy

import lsi
from lsi._numerics.gramians import absolute_sum
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stand_in import stand_ins

NO_CONTROL = lsi.Controller(D=0)
LAPLACIAN = lsi.shift(1) - 2 + lsi.shift(-1)


def scalar(A):
    return lsi.LTSIPlant(A=A, B1=1, B2=1, C1=1, C2=1)


def line(usual, other, sites, places, **ends):
    return lsi.Machine([other if j in places else usual for j in range(sites)], **ends)


def top_of_tridiagonal(diagonal, coupling):
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, np.full(len(diagonal) - 1, coupling)).max()


@pytest.mark.parametrize(("sites", "down", "up"), [(100, 0.5, 0.05), (300, 0.7, 0.02)])
def test_a_lopsided_string_of_unequal_sites_has_the_poles_of_a_symmetric_one(sites, down, up):
    diagonal = np.random.default_rng(1).uniform(0.4, 0.41, sites)
    machine = lsi.Machine([scalar({1: down, 0: a, -1: up}) for a in diagonal])
    wanted = top_of_tridiagonal(diagonal, np.sqrt(down * up))
    assert lsi.verify(machine, NO_CONTROL).spectral_radius == pytest.approx(wanted, rel=1e-8)


def test_two_flows_in_opposite_directions_and_a_lopsided_grid():
    along = 0.4 + 2 * np.sqrt(0.7 * 0.02) * np.cos(np.pi / 61)
    A = {1: np.diag([0.7, 0.02]), 0: 0.4 * np.eye(2), -1: np.diag([0.02, 0.7])}
    flows = lsi.LTSIPlant(**lsi.standard_channels(A, [1, 0], [1, 0]))
    grid = scalar({(1, 0): 0.7, (0, 0): 0.4, (-1, 0): 0.02, (0, 1): 0.02, (0, -1): 0.02})
    machines = lsi.Machine(flows, 60), lsi.Machine(grid, (60, 2))
    radii = [lsi.verify(machine, NO_CONTROL).spectral_radius for machine in machines]
    assert radii == pytest.approx([along, along + 0.02], rel=1e-8)


def test_a_lopsided_string_under_links():
    machine = lsi.Machine(scalar({1: 0.7, 0: 0.4, -1: 0.02}), 70)
    report = lsi.verify(machine, lsi.Controller(D={1: 1e-12}), links=lsi.Links(delay=1))
    assert report.spectral_radius == pytest.approx(0.4 + 2 * 0.014**0.5 * np.cos(np.pi / 71))


@pytest.mark.parametrize("growth", [0.00011, 0.00005, -0.001, 0.01])
def test_shorter_stretches_between_cooled_sites_do_not_decide(growth):
    cooled = range(140, 720, 140)
    usual = 1 + growth + 0.25 * LAPLACIAN
    report = lsi.verify(line(scalar(usual), scalar(usual - 0.03), 720, cooled), NO_CONTROL)
    wanted = top_of_tridiagonal(0.5 + growth - 0.03 * np.isin(range(720), cooled), 0.25)
    assert (report.stable, report.spectral_radius) == (wanted < 1, pytest.approx(wanted, rel=1e-4))


def test_an_unstable_fault_on_a_very_long_line_is_proved():
    usual = 0.8 + 0.2 * LAPLACIAN
    report = lsi.verify(line(scalar(usual), scalar(usual + 0.6), 20_000, [7000]), NO_CONTROL)
    assert report.proved
    assert report.spectral_radius == pytest.approx(0.4 + np.hypot(0.6, 0.4))


def test_a_lightly_damped_band_behind_a_slow_load():
    def site(damping):
        A = np.array([[1.91 - damping, damping - 1, 0.001], [1, 0, 0], [0, 0, 0.9995]])
        spring = np.diag([0.005, 0, 0])
        first = np.eye(3)[:1]
        return lsi.LTSIPlant(
            {0: A, 1: spring, -1: spring}, np.eye(3)[:, ::2], first.T, first, first
        )

    machine = line(site(0.002), site(-0.01), 205, [100])
    system = machine.to_control()
    B, C = system.B[:, : 2 * 205], system.C[:205]
    covariance = scipy.linalg.solve_discrete_lyapunov(system.A, B @ B.T)
    report = lsi.verify(machine, NO_CONTROL)
    assert report.h2_norm == pytest.approx(np.sqrt(np.trace(C @ covariance @ C.T) / 205), rel=1e-6)


@pytest.mark.parametrize("boundary", ["open", "periodic", ("free", "fixed")])
def test_the_error_of_a_stand_in_bounds_the_true_one(boundary):
    usual = {0: 0.3, 1: 0.4, -1: -0.25, 2: 0.1}
    machine = line(scalar(usual), scalar(usual | {0: -0.4}), 400, [150], boundary=boundary)
    loop = FiniteLoop.of(machine, NO_CONTROL)

    def row_sums(part):
        A, power, total = part.matrices[0], np.eye(part.nstates), 0
        for _ in range(400):
            total, power = total + np.abs(power).sum(axis=1), A @ power
        return total

    whole = row_sums(loop)
    errors = []
    for stand_in in stand_ins(loop, 200):
        errors.append(stand_in.error())
        assert np.abs(row_sums(stand_in.short)[stand_in.cut.like] - whole).max() <= errors[-1]
    assert np.isfinite(errors[-1])


def test_the_absolute_sum_is_a_bound_and_knows_instability():
    A = np.array([[0.9, -0.4], [0.4, 0.85]])
    true = sum(np.abs(np.linalg.matrix_power(A, t)) for t in range(2000))
    assert (true <= absolute_sum(A)).all()
    assert (absolute_sum(A) < 5 * true).all()
    assert absolute_sum(1.1 * A) is None


def test_under_links_an_unstable_stand_in_is_no_verdict():
    usual = {0: 0.499, 1: 0.2, -1: 0.2}
    machine = line(scalar(usual), scalar(usual | {0: 0.527}), 400, [100, 300])
    law = lsi.Controller(D={1: 0.05, -1: 0.05})
    with pytest.raises(lsi.TooLargeError, match="fewer sites"):
        lsi.verify(machine, law, links=lsi.Links(delay=1))
