import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsi
from lsi import IOParameterization, NRFParameterization, SLParameterization, shift, z
from tests.reference import plant
from tests.strategies import (
    POINTS,
    chains,
    generators,
    platoons,
    random_tf,
    transfer_functions,
    waves,
)

plants = st.one_of(chains, waves, platoons)


@given(plants, transfer_functions())
def test_the_system_level_equations(P, f):
    sl = SLParameterization(P)
    maps = sl.responses(f)
    Phi = np.block([[maps.R(*POINTS), maps.N(*POINTS)], [maps.M(*POINTS), maps.L(*POINTS)]])
    pencil, n = (z - P.A)(*POINTS), P.nstates
    assert_allclose(np.block([pencil, -P.B2(*POINTS)]) @ Phi - np.eye(n, n + 1), 0, atol=1e-8)
    assert_allclose(Phi @ np.block([[pencil], [-P.C2(*POINTS)]]) - np.eye(n + 1, n), 0, atol=1e-8)
    assert all(G.is_stable() and G.is_causal(strictly=name != "L") for name, G in maps.items())
    assert sl.residual(maps) < 1e-12
    assert sl.residual(lsi.Responses({**maps, "L": maps.L * 1.001})) > 1e-6


@given(plants, transfer_functions())
def test_the_input_output_equations_and_their_equivalence_to_sl(P, f):
    io, sl = IOParameterization(P), SLParameterization(P)
    maps = io.responses(f)
    Gamma, Lambda, Psi, Omega = (G(*POINTS) for G in maps.values())
    G = P.C2(*POINTS) @ np.linalg.solve((z - P.A)(*POINTS), P.B2(*POINTS))
    errors = [Gamma - G * Psi - 1, Lambda - G * Omega, Lambda - Gamma * G, Omega - Psi * G - 1]
    assert_allclose(errors, 0, atol=1e-8)
    assert all(G.is_stable() and G.is_causal() for G in maps.values())
    assert io.residual(maps) < 1e-11
    assert_allclose(io.K(maps, *POINTS), sl.K(sl.responses(f), *POINTS), rtol=1e-7)
    assert io.performance(maps).is_close(sl.performance(sl.responses(f)))


@given(
    plants, st.sampled_from([SLParameterization, IOParameterization]), st.integers(0, 2), generators
)
def test_no_perturbation_of_the_optimal_f_lowers_the_cost(P, kind, E, rng):
    method = kind(P)
    solution = method.model_matching(parameter_extent=E).solve()
    column = lsi.SpatialTF(solution.f.to_control())
    f = lsi.SpatialTF({k: column[k + E] for k in range(-E, E + 1)})
    design = method.synthesize(parameter_extent=E)
    assert design.cost == pytest.approx(solution.cost, rel=1e-9)
    assert method.performance(design.responses).h2_norm() == pytest.approx(design.cost, rel=1e-9)
    assert method.performance(method.responses(f)).is_close(design.performance, rtol=1e-6)
    change = 1e-2 * random_tf(rng, extent=E)
    for perturbed in (f + change, f - change):
        assert method.performance(method.responses(perturbed)).h2_norm() > design.cost


@pytest.mark.parametrize("kind", [SLParameterization, IOParameterization, NRFParameterization])
@pytest.mark.parametrize(
    "name", ["chain", "wave", "advection", "chain_sheared", "chain_rotated", "wave_2d"]
)
@pytest.mark.parametrize("E", [0, 1])
def test_the_engine_spans_the_same_family(kind, name, E):
    method = kind(plant(name))
    by_engine = method.family(parameter_extent=E).model_matching().solve().cost
    assert by_engine == pytest.approx(
        method.model_matching(parameter_extent=E).solve().cost, rel=1e-8
    )


def test_a_plant_that_is_deadbeat_but_not_controllable():
    A = [[0.9 + 0.3 * shift(1), 1], [0, 0]]
    P = lsi.LTSIPlant(A, np.eye(2, 3), [1, 0], np.eye(3, 2), [1, 0], [0, 0, 1], [0, 0, 1])
    cost = SLParameterization(P).synthesize(parameter_extent=12).cost
    assert cost == pytest.approx(lsi.centralized_cost(P), rel=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        SLParameterization(plant("mimo")),
        IOParameterization(plant("chain_second_state")),
        SLParameterization(plant("not_localizable")),
        lsi.StateFeedbackParameterization(plant("chain")),
    ],
)
def test_other_plants_are_pointed_to_extent(method):
    with pytest.raises(ValueError, match="use extent="):
        method.synthesize(parameter_extent=1)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (1 / (z - 1), "f is unstable"),
        (z, "f is improper"),
        (np.eye(2), "f has shape"),
        (np.nan, "f has a NaN"),
        (shift((0, 1)), "f has dimension 2"),
    ],
)
def test_a_bad_f(f, message):
    with pytest.raises(ValueError, match=message):
        SLParameterization(plant("chain")).responses(f)
