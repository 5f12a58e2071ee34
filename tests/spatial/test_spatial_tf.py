import pickle

import control
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import lsi
from lsi import SpatialTF, shift, z
from tests.strategies import POINTS, generators, random_tf, transfer_functions

squares = transfer_functions((2, 2))


def test_the_sign_of_an_offset():
    assert shift(2)(1, 0.3)[0, 0] == pytest.approx(np.exp(-0.6j))
    assert shift((1, -2))(1, (0.3, 0.5))[0, 0] == pytest.approx(np.exp(0.7j))


@given(squares, squares, transfer_functions())
def test_arithmetic_agrees_with_values(F, G, g):
    a, b, c = F(*POINTS), G(*POINTS), g(*POINTS)
    points, M = POINTS[0][:, None, None], np.array([[1.0, 2], [3, 4]])
    for result, expected in [
        (F + G, a + b),
        (M - F, M - a),
        (F @ G, a @ b),
        (M @ F @ M, M @ a @ M),
        (g * F, c * a),
        (M * g, M * c),
        (F**2, a @ a),
        (z - F, points * np.eye(2) - a),
        (F / (z - 0.5), a / (points - 0.5)),
        (F * z**3 / (z**2 - 4), a * points**3 / (points**2 - 4)),
        ((F / (z - 2)) @ G, a @ b / (points - 2)),
        (F.T, a.swapaxes(1, 2)),
        (F[1, ::-1], a[:, 1:, ::-1]),
        (SpatialTF.block([[F, 0], [0, g]])[2, 2], c),
    ]:
        assert_allclose(result(*POINTS), expected, rtol=1e-9, atol=1e-10)


@given(squares, squares, squares)
def test_ring_laws(F, G, H):
    assert (F + G).is_close(G + F)
    assert ((F + G) + H).is_close(F + (G + H))
    assert ((F @ G) @ H).is_close(F @ (G @ H))
    assert (F @ (G + H)).is_close(F @ G + F @ H)
    assert (F @ G).T.is_close(G.T @ F.T)
    assert (np.eye(2) @ F + 0).is_close(F)
    assert not F.is_close(F * (1 + 1e-6))


@given(transfer_functions(), transfer_functions())
def test_extent_rules(f, g):
    assert (f * g).extent == f.extent + g.extent
    assert (f * g).order <= f.order + g.order
    assert (f + 2 * g).extent == max(f.extent, g.extent)
    assert (f - f).extent == (f * g - g * f).extent == 0
    assert ((f + shift(7) * g) - shift(7) * g).extent == f.extent
    assert (f + 1e-30 * shift(9) * g).extent == 9 + g.extent


@given(squares)
def test_the_four_forms_of_the_norm_agree(G):
    points, thetas = np.exp(2j * np.pi * np.arange(256) / 256), 2 * np.pi * np.arange(8) / 8
    taps = G.impulse_response(256)
    in_theta = sum(np.exp(-1j * k * thetas)[:, None, None, None] * tap for k, tap in taps.items())
    forms = [
        sum(np.sum(tap**2) for tap in taps.values()),
        np.sum(np.abs(in_theta) ** 2) / 8,
        sum(np.sum(np.abs(G.tap(k)(points)) ** 2) for k in G.offsets) / 256,
        np.sum(np.abs(G(points[:, None], thetas)) ** 2) / (8 * 256),
    ]
    assert_allclose(forms, G.h2_norm() ** 2, rtol=1e-10)


@given(transfer_functions((2, 1)), generators)
def test_finite_forms_are_the_convolution(G, rng):
    f = random_tf(rng, extent=1)
    out = G.extent + 1
    assert (G.toeplitz(out, 1) @ f.column(1)).is_close((G @ f).column(out))
    assert G.column(G.extent).h2_norm() == pytest.approx(G.h2_norm())
    assert G.column(G.extent)[:2].is_close(G.tap(-G.extent))


def test_order_200_stays_accurate():
    rng = np.random.default_rng(0)
    systems = []
    for _ in range(2):
        A = rng.standard_normal((100, 100))
        A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
        systems.append(
            control.ss(A, rng.standard_normal((100, 1)), rng.standard_normal((1, 100)), 1, True)
        )
    f, g = (SpatialTF(system) * (1 + shift(1)) for system in systems)
    product, series = f * g, systems[0] * systems[1]
    assert product.order == 200
    assert product(1.01j, 0)[0, 0] == pytest.approx(4 * series(1.01j), rel=1e-10)
    assert product.h2_norm() == pytest.approx(np.sqrt(6) * control.norm(series, 2), rel=1e-9)
    assert (product - g * f).extent == 0


def test_causality_and_stability():
    G = 1 / (z - 0.5)
    assert [(z**k * G).delay for k in (-1, 0, 2)] == [2, 1, -1]
    assert G.is_causal(strictly=True)
    assert (z * G).is_causal()
    assert not (z * G).is_causal(strictly=True)
    assert not (z - 1).is_causal()
    assert (z * (z * G - 1)).is_causal()
    for pole in (1, -1, 2):
        assert not (G / (z - pole)).is_stable()
        assert (G / (z - pole) * (z - pole)).is_stable()
        assert (G / (z - pole) * (z - pole)).h2_norm() == pytest.approx(G.h2_norm())
        assert (1 / (z - pole) ** 2 * (z - pole) ** 2).is_close(1)
    assert not (G + 1e-9 / (z - 2)).is_stable()
    assert not (1 / (z**2 + 1)).is_stable()


def test_evaluation_broadcasts():
    G = shift((1, 0)) * np.ones((2, 3)) / z
    assert G(np.ones((4, 1)), np.zeros((5, 2))).shape == (4, 5, 2, 3)
    assert G.tap((1, 0))(2.0).tolist() == [[0.5] * 3] * 2


def test_round_trip_through_python_control():
    G = SpatialTF.block([[1 / (z - 0.5), 2], [z**-2, z / (z + 0.2)]])
    assert_allclose(G.to_control()(2j), G(2j))
    assert SpatialTF(G.to_control()).is_close(G)


def test_formulas():
    assert repr(2 * z - 1 + shift(1) / (z - 0.5)) == "2*z - 1 + (1)/(z - 0.5)*shift(1)"
    assert repr(z - z) == "0"
    assert (z**2 * shift(1))._repr_latex_() == r"$z^{2}\,\operatorname{shift}(1)$"
    assert repr(SpatialTF(np.ones((9, 9)))) == "<SpatialTF 9x9, extent 0, 1 taps, order 0>"


@given(transfer_functions())
def test_a_formula_is_code_for_the_same_function(G):
    if not repr(G).startswith("<"):
        assert G.is_close(eval(repr(G), vars(lsi)), rtol=1e-4)


def test_it_is_immutable_and_pickles():
    matrix = np.eye(2)
    G = SpatialTF({1: matrix})
    matrix[0, 0] = G.matrices()[1][1, 1] = 5
    assert pickle.loads(pickle.dumps(G)).matrices()[1].tolist() == [[1, 0], [0, 1]]
    with pytest.raises(AttributeError, match="immutable"):
        G.shape = (1, 1)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: z * np.eye(2) * np.eye(2), "use @"),
        (lambda: z * np.eye(2) @ np.eye(3), r"shapes \(2, 2\) and \(3, 3\)"),
        (lambda: z + np.ones((2, 1)), "cannot add"),
        (lambda: 1 / (z - shift(1)), "does not depend on theta"),
        (lambda: z**0.5, "exponent must be a whole number"),
        (lambda: shift(1) + shift((0, 1)), "mixed dimension"),
        (lambda: shift(0.5), "offset must be a whole number"),
        (lambda: z * np.nan, "NaN"),
        (lambda: z * 1j, "complex"),
        (lambda: z.h2_norm(), "improper"),
        (lambda: (1 / (z - 1)).h2_norm(), "unstable"),
        (lambda: (1 / (z - 1))(1), "pole"),
        (lambda: shift(1)(1), "theta is missing"),
        (lambda: shift((1, 0))(1, 0.5), "last axis must have 2"),
        (lambda: SpatialTF([1, 2]), "row or a column"),
        (lambda: SpatialTF({0: np.eye(2), 1: np.eye(3)}), r"offset 1 has shape \(3, 3\)"),
        (lambda: SpatialTF.block([[np.eye(2), 1]]), "neighbours need"),
        (lambda: SpatialTF(control.tf(1, [1, 1])), "continuous time"),
        (lambda: (1 / z).matrices(), "static"),
    ],
)
def test_errors(action, message):
    with pytest.raises(ValueError, match=message):
        action()


def test_each_entry_is_shown_with_its_own_poles():
    G = lsi.SpatialTF([[1 / (lsi.z - 0.5), lsi.z / (lsi.z - 0.2) / (lsi.z + 0.4)]])
    assert repr(G) == "[[(1)/(z - 0.5), (z)/(z**2 + 0.2*z - 0.08)]]"
