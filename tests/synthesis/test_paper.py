"""The paper's closed forms, against maps that were derived from the plant's matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsi
from lsi import IOParameterization, SLParameterization, SpatialTF, shift, z
from tests.strategies import POINTS, chains, generators, random_tf, transfer_functions


def sigma(P):
    return P.alpha * (1 + P.kappa * (shift(1) + shift(-1)))


@given(chains, transfer_functions())
def test_lemmas_2_and_3(P, f):
    maps, a, b = SLParameterization(P).responses(f), z - sigma(P), z - P.beta
    r = z**-2 + z**-3 * (sigma(P) + P.beta) + z**-4 * f
    assert maps.R.is_close([[a * r, r], [a * b * r - 1, b * r]])
    assert maps.M.is_close([[a**2 * b * r - a, a * b * r - 1]])
    assert maps.N.is_close([[a * b * r - 1], [a * b**2 * r - b]])
    assert maps.L.is_close(a**2 * b**2 * r - a * b)


@given(chains, transfer_functions())
def test_lemmas_5_and_6_and_the_performance_map(P, f):
    io, a, b = IOParameterization(P), z - sigma(P), z - P.beta
    maps = io.responses(f)
    assert maps.Lambda.is_close(z**-2 + z**-3 * (sigma(P) + P.beta) + z**-4 * f)
    assert maps.Gamma.is_close(a * b * maps.Lambda)
    assert maps.Omega.is_close(a * b * maps.Lambda)
    assert maps.Psi.is_close(a**2 * b**2 * maps.Lambda - a * b)
    x1 = SpatialTF([[maps.Gamma - 1, maps.Lambda]])
    assert io.performance(maps).is_close([[x1], [b * x1], [[[maps.Psi, maps.Omega - 1]]]])


@given(chains, transfer_functions())
def test_the_closed_form_of_the_controller(P, f):
    w, s, g, b = POINTS[0], sigma(P)(*POINTS).ravel(), f(*POINTS).ravel(), P.beta
    K = ((w - b) * (g * (w - s) - w * s * (s + b)) - w**2 * b**2) / (w**2 + (s + b) * w + g)
    for method in (SLParameterization(P), IOParameterization(P)):
        assert_allclose(method.K(method.responses(f), *POINTS).ravel(), K, rtol=1e-8)


@given(chains, generators, st.integers(0, 4), st.booleans())
def test_the_extent_formulas(P, rng, E, iir):
    f, inner = random_tf(rng, extent=E, iir=iir), max(E, 1)
    maps = {**SLParameterization(P).responses(f), **IOParameterization(P).responses(f)}
    beyond = {"R": 1, "N": 1, "M": 2, "L": 2, "Gamma": 1, "Lambda": 0, "Psi": 2, "Omega": 1}
    assert {name: G.extent - inner for name, G in maps.items()} == beyond


@given(chains, generators, st.integers(0, 3))
def test_the_appendix_matrices(P, rng, E):
    w, c, a, b = 1.3 + 0.4j, P.alpha * P.kappa, P.alpha, P.beta

    def band(diagonals):
        rows = 2 * E + 2 + len(diagonals)
        return sum(value * np.eye(rows, 2 * E + 3, -i) for i, value in enumerate(diagonals))

    def centred(values, extent):
        return np.pad(values, extent - len(values) // 2)[:, None]

    f = random_tf(rng, extent=E)
    sl, io = SLParameterization(P).responses(f), IOParameterization(P).responses(f)
    r = w**-4 * np.pad(f.column(E)(w), ((1, 1), (0, 0))) + w**-3 * centred([c, w + a + b, c], E + 1)
    Vn, hn = (w - b) * band([-c, w - a, -c]), centred([-1], E + 2)
    edge = [c**2, -2 * c * (w - a)]
    Vl = (w - b) ** 2 * band([*edge, (w - a) ** 2 + 2 * c**2, *edge[::-1]])
    hl = (w - b) * centred([c, a - w, c], E + 3)
    for maps, extent, expected in [
        ([sl.R[0, 1], io.Lambda], E + 1, r),
        ([sl.R[1, 1]], E + 1, (w - b) * r),
        ([sl.N[0], sl.M[0, 1]], E + 2, Vn @ r + hn),
        ([sl.N[1]], E + 2, (w - b) * (Vn @ r + hn)),
        ([io.Gamma, io.Omega], E + 2, Vn @ r),
        ([sl.L, io.Psi], E + 3, Vl @ r + hl),
    ]:
        for G in maps:
            assert_allclose(G.column(extent)(w), expected, atol=1e-10)
    assert_allclose(((z - b) * (z - sigma(P))).toeplitz(E + 2, E + 1)(w), Vn, atol=1e-12)


@given(chains)
def test_the_cost_falls_towards_the_centralized_one(P):
    sl = SLParameterization(P)
    costs = [sl.synthesize(parameter_extent=E).cost for E in range(4)] + [lsi.centralized_cost(P)]
    assert (np.diff(costs) <= 1e-9 * costs[0]).all()


@given(chains, st.integers(1, 3))
def test_extent_is_the_parameter_extent_plus_two(P, E):
    cost = SLParameterization(P).synthesize(parameter_extent=E).cost
    assert SLParameterization(P).synthesize(extent=E + 2).cost == pytest.approx(cost, rel=1e-9)
    assert IOParameterization(P).synthesize(extent=E + 2).cost == pytest.approx(cost, rel=1e-9)
