import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose

import lsi
from lsi import IOParameterization, SLParameterization, StateFeedbackParameterization, z
from tests.hard_plants import transformed
from tests.oracles import fir
from tests.reference import plant
from tests.strategies import POINTS, generators, mimo_plants, random_plant, random_tf


@settings(max_examples=6)
@given(mimo_plants)
def test_equations_and_order_of_costs(P):
    sl = SLParameterization(P)
    smallest = sl.minimal_extent()
    designs = [sl.synthesize(extent=smallest + k) for k in range(3)]
    R, N, M, L = (G(*POINTS) for G in designs[1].responses.values())
    pencil, B2, C2, identity = (z - P.A)(*POINTS), P.B2(*POINTS), P.C2(*POINTS), np.eye(P.nstates)
    for error in (
        pencil @ R - B2 @ M - identity,
        pencil @ N - B2 @ L,
        R @ pencil - N @ C2 - identity,
        M @ pencil - L @ C2,
    ):
        assert_allclose(error, 0, atol=1e-8)
    costs = [design.cost for design in designs] + [lsi.centralized_cost(P)]
    assert (np.diff(costs) <= 1e-9 * costs[0]).all()
    assert IOParameterization(P).synthesize(extent=smallest + 4).cost <= costs[2] * (1 + 1e-8)


@settings(max_examples=6)
@given(mimo_plants, generators)
def test_the_cost_ignores_coordinates_and_mirroring(P, rng):
    T = np.linalg.qr(rng.standard_normal((P.nstates,) * 2))[0] * rng.uniform(0.3, 3, P.nstates)
    blocks = {name: G.matrices() for name, G in P.blocks.items() if G.offsets}
    mirrored = lsi.LTSIPlant(**{n: {-k: M for k, M in taps.items()} for n, taps in blocks.items()})
    extent = SLParameterization(P).minimal_extent() + 1
    costs = [
        SLParameterization(Q).synthesize(extent=extent).cost
        for Q in (P, transformed(P, T), mirrored)
    ]
    assert_allclose(costs, costs[0], rtol=1e-8)


@settings(max_examples=4)
@given(generators)
def test_it_agrees_with_a_long_horizon(rng):
    P = random_plant(rng, states=2)
    for kind, extent, full_state in (
        (SLParameterization, 3, False),
        (StateFeedbackParameterization, 2, True),
    ):
        design = kind(P).synthesize(extent=extent)
        horizon = 15 + int(-10 / np.log(design.verify().spectral_radius))
        assume(horizon < 300)
        assert design.cost == pytest.approx(
            fir.cost(P, extent, horizon, state_feedback=full_state), rel=1e-6
        )


def test_one_extent_per_map():
    extents = {"R": 2, "N": 3, "M": 3, "L": 5}
    design = SLParameterization(plant("wave")).synthesize(extent=extents)
    assert design.cost == pytest.approx(fir.cost(plant("wave"), extents, 40), rel=1e-8)
    assert all(G.extent <= extents[name] for name, G in design.responses.items())


def test_a_support_with_holes():
    """The gaps tie each tap to the next only, so one that stands apart is of no use."""
    sl = SLParameterization(plant("platoon"))
    design = sl.synthesize(extent=[-2, 0, 1])
    assert design.cost == pytest.approx(sl.synthesize(extent=[0, 1]).cost, rel=1e-11)
    assert design.controller.offsets == (0, 1)


@pytest.mark.parametrize(
    ("name", "extent"), [("chain", 3), ("wave", 2), ("mimo", 3), ("advection", 4)]
)
def test_state_feedback_with_fewer_disturbances_than_states(name, extent):
    design = StateFeedbackParameterization(plant(name)).synthesize(extent=extent)
    assert design.cost == pytest.approx(
        fir.cost(plant(name), extent, 50, state_feedback=True), rel=1e-7
    )


@pytest.mark.parametrize(("request_", "count"), [({"extent": 4}, 5), ({"extent": 5}, 7)])
def test_the_family_holds_all_feasible_responses(request_, count):
    sl = SLParameterization(plant("chain"))
    family, design = sl.family(**request_), sl.synthesize(**request_)
    assert family.nparameters == count  # the taps of the paper's f
    member = family.responses(random_tf(np.random.default_rng(0), (count, 1), extent=0))
    assert sl.residual(member) < 1e-12
    assert max(G.extent for G in member.values()) == request_["extent"]
    assert sl.performance(member).h2_norm() > design.cost
    best = family.responses(family.model_matching().solve().f)
    assert best.L.is_close(design.responses.L, rtol=1e-7)
    with pytest.raises(ValueError, match="f has shape"):
        family.responses([1, 2])


def test_a_family_with_nothing_free():
    P = lsi.LTSIPlant(**lsi.standard_channels({0: 0.0, 1: 0.5}, 1, 1))
    family = StateFeedbackParameterization(P).family(extent={"R": 0, "M": [1]})
    assert family.nparameters == 0
    assert family.responses().M.is_close(-0.5 * lsi.shift(1) / z)
    assert family.model_matching().solve().cost == pytest.approx(np.sqrt(1.25))
