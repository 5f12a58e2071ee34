"""`SpatialTF` against exact arithmetic, where floats go wrong."""

import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import lsi
from lsi import SpatialTF, shift, z
from tests.oracles.fractions import Exact
from tests.strategies import generators

POLES = [1, -1, 0, 0.999, 0.998, -0.999, 0.9, 0.5, -0.3, 1.1, 2]
ONE = Exact([1])


def leaf(rng, poles):
    """One function as a SpatialTF and exactly."""
    gain, (p, q), power = 10 ** rng.uniform(-9, 9), rng.choice(poles, 2), rng.integers(1, 5)
    kind, exact = rng.integers(5), Exact([gain])
    if kind < 2:
        section = [1, -p] if kind == 0 else [1, -1.9 * p, 0.99 * p * p]
        G = sum(c * z**k for k, c in enumerate(reversed(section)))
        for _ in range(power := power // (1 + kind)):
            exact = exact * Exact(section)
        return gain * G**power, exact
    if kind == 2:
        return SpatialTF(control.tf([gain, 0], [1, -p], True)), Exact([gain, 0], [1, -p])
    if kind == 3:
        return (z - p) / (z - q), Exact([1, -p], [1, -q])
    units = 2.0 ** rng.integers(-30, 30, 3)
    A = units[:, None] * np.array([[p, 0, 0], [1, q, 0], [0, 0, p]]) / units
    system = control.ss(A, units[:, None] * [[1], [0], [1]], [[0, gain, gain]] / units, 0, True)
    return SpatialTF(system), exact * (ONE + Exact([1], [1, -q])) / Exact([1, -p])


def expression(rng, poles, depth=2):
    if not depth:
        return leaf(rng, poles)
    (F, f), (G, g) = (expression(rng, poles, rng.integers(depth)) for _ in range(2))
    operation = rng.integers(5)
    if operation == 0:
        gain = abs((f(3j) or 1) / (g(3j) or 1)) * rng.uniform(0.1, 2)
        return F + gain * G, f + Exact([gain]) * g
    if operation == 1:
        gain = 10 ** rng.uniform(-4, 0) / abs(f(3j) or 1)
        return gain * F / (1 + gain * F), Exact([gain]) * f / (ONE + Exact([gain]) * f)
    if operation == 2:
        return F * G, f * g
    return (F / G, f / g) if operation == 3 else ((F * G) / G, f)


def check(rng):
    poles = rng.choice(POLES, 3)
    G, exact = expression(rng, poles, 3)
    for point in [0, 1, np.exp(0.01j), 1e3, *poles, *(poles + 1e-7j)]:
        if (value := exact(point)) is None:
            with pytest.raises(ValueError, match="pole"):
                G(point)
        elif abs(value) <= 1e5 * abs(exact(point + 1e-9j) or np.inf):
            assert G(point).item() == pytest.approx(value, rel=1e-6, abs=1e-100)
    assert G.is_causal() == exact.is_causal
    if (stable := exact.is_stable()) == exact.is_stable(1 - 1e-8):
        assert G.is_stable() == stable
        if stable and exact.is_causal:
            norm = (G * (shift(1) + 1)).h2_norm() / np.sqrt(2)
            assert norm == pytest.approx(exact.h2_norm(), rel=1e-7, abs=0)
    if exact.is_causal:
        wanted = exact.impulse_response(12)
        found = G.impulse_response(12)[0].ravel()
        assert (np.abs(found - wanted) <= 1e-7 * np.maximum.accumulate(np.abs(wanted))).all()


@settings(max_examples=60)
@given(generators)
def test_random_expressions(rng):
    check(rng)


def test_the_dc_gain_of_a_loop_with_integrators():
    for L in (0.3 / (z - 1), 0.05 * (z + 1) * (z - 0.9) / ((z - 1) ** 2 * (z - 0.3))):
        for version in (L, SpatialTF(L.to_control()), SpatialTF(control.tf(L.to_control()))):
            T = pickle.loads(pickle.dumps(version / (1 + version)))
            assert T.is_stable()
            assert_allclose(T([1, 1 + 1e-9j]).ravel(), 1, rtol=1e-7)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("pole", [0.9, 1.1])
def test_poles_cancel_between_factors_and_rounded_coefficients(pole, count):
    rounded = SpatialTF(control.tf(np.poly([pole] * count + [0.25]), [1], True))
    G = (z - pole) ** count * shift(1) / rounded
    assert (G.order, G.is_stable()) == (1, True)
    assert G(pole, 0).item() == pytest.approx(1 / (pole - 0.25), rel=1e-10)
    assert (rounded / (z - pole) ** count)(pole).item() == pytest.approx(pole - 0.25)


def test_a_zero_nearby_cancels_nothing():
    assert not ((z - 0.999) ** 6 / (z - 1)).is_stable()
    assert not ((z - 1.1 - 1e-11) / (z - 1.1)).is_stable()
    assert not (1 / (z - 0.5) + 1e-30 / (z - 2)).is_stable()


def test_coefficients_that_cannot_carry_a_result():
    G = SpatialTF(control.tf(1, np.poly([0.999] * 5), True))
    for question in (G.is_stable, G.h2_norm, lambda: G(1)):
        with pytest.raises(lsi.NumericalError, match=r"too coarse.*give it in factors"):
            question()
    assert G(2).item() == pytest.approx(1.001**-5)
    with pytest.raises(lsi.NumericalError, match="too coarse"):
        1 / (z - 0.9) ** 60
    assert not SpatialTF(control.tf(1, np.poly([1, 1, 0.3]), True)).is_stable()
    assert (1 / (z**100 - 0.5)).h2_norm() == pytest.approx(0.75**-0.5)


@pytest.mark.parametrize("order", [3, 30])
@pytest.mark.parametrize("radius", [0.9, 1.2])
def test_the_units_of_the_states_change_nothing(order, radius):
    rng = np.random.default_rng(order)
    A, B, C = (rng.standard_normal(shape) for shape in ((order,) * 2, (order, 1), (1, order)))
    A, units = radius * A / np.abs(np.linalg.eigvals(A)).max(), 10 ** rng.uniform(-9, 9, order)
    G = SpatialTF(control.ss(units[:, None] * A / units, units[:, None] * B, C / units, 0, True))
    plain, square = control.ss(A, B, C, 0, True), (G * (1 + shift(1))) ** 2
    assert G.is_stable() == square.is_stable() == (radius < 1)
    assert G(0).item() == pytest.approx(plain(0), rel=1e-8)
    for point in (1, 1.5j):
        assert square(point, 0).item() == pytest.approx(4 * plain(point) ** 2, rel=1e-8)
    if radius < 1:
        assert square.h2_norm() == pytest.approx(6**0.5 * control.norm(plain * plain, 2))


@pytest.mark.parametrize("order", [2, 20])
def test_an_unstable_mode_does_not_vanish_in_other_units(order):
    poles, units = np.append(np.linspace(0, 0.5, order - 1), 1.5), np.geomspace(1e9, 1e-9, order)
    assert not SpatialTF(control.ss(np.diag(poles), units[:, None], 1 / units, 0, True)).is_stable()


def test_a_designs_map_at_the_origin_and_at_a_cancelled_pole():
    L = lsi.SLParameterization(lsi.plants.HeatRod()).synthesize(extent=2).responses.L
    again = L * (z - 0.5) / (z - 0.5)
    assert_allclose(again(0.5, 0.3), L(0.5, 0.3), rtol=1e-8)


def test_small_gains_in_a_transfer_function():
    gains, poles = np.array([[1, 1e-16], [1e9, 1e-12]]), np.array([[0.5, 0.2], [-0.3, 0.4]])
    system = control.tf(gains[..., None].tolist(), np.stack([gains**0, -poles], 2).tolist(), True)
    assert_allclose(SpatialTF(system)(2), gains / (2 - poles), rtol=1e-14)
    assert SpatialTF(system)[0, 1].h2_norm() == pytest.approx(1e-16 / 0.96**0.5, rel=1e-12, abs=0)
    assert lsi.ModelMatchingProblem(system[0, 1], z / (z - 0.2)).solve().cost == pytest.approx(1)


def test_an_entry_does_not_get_a_trace_of_its_neighbours_poles():
    G = lsi.SpatialTF.block([[1, 1 / (z - 0.99) / (z - 0.6) / (z**2 - 1.9 * z + 1.1)]])
    assert not G.impulse_response(9)[0][1:, 0, 0].any()
