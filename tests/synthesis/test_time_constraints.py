import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsi
from lsi import IOParameterization, NRFParameterization, SLParameterization
from tests.oracles import fir
from tests.reference import plant
from tests.strategies import chains, generators, random_plant, waves

kinds = st.sampled_from([SLParameterization, IOParameterization, NRFParameterization])


@settings(max_examples=7)
@given(st.one_of(chains, waves), kinds, st.sampled_from([{"extent": 3}, {"parameter_extent": 0}]))
def test_the_fir_cost_falls_to_the_exact_one(P, kind, locality):
    costs = [kind(P).synthesize(**locality, horizon=T).cost for T in (4, 5, 9, 150, None)]
    assert (np.diff(costs) <= 1e-10 * costs[0]).all()
    assert costs[-2] == pytest.approx(costs[-1], rel=1e-6)


@settings(max_examples=7)
@given(st.one_of(chains, waves), kinds)
def test_a_higher_speed_never_costs_more(P, kind):
    costs = [kind(P).synthesize(extent=5, speed=v).cost for v in (2, 2.5, 4, None)]
    assert (np.diff(costs) <= 1e-10 * costs[0]).all()


@pytest.mark.parametrize(
    ("name", "extent", "horizon", "speed"),
    [
        ("chain", 8, 12, 1.7),
        ("platoon", 3, 12, 1 / 3),
        ("platoon", 3, 5, 0.4),
        ("wave", 4, 7, 2),
        ("advection", 5, 9, 4),
        ("mimo", 4, 6, None),
    ],
)
def test_against_one_sparse_system(name, extent, horizon, speed):
    design = SLParameterization(plant(name)).synthesize(extent=extent, horizon=horizon, speed=speed)
    assert design.cost == pytest.approx(
        fir.cost(plant(name), extent, horizon, speed or np.inf), rel=1e-8
    )


@settings(max_examples=5)
@given(generators)
def test_fir_on_random_plants(rng):
    P = random_plant(rng, states=2, coupled=False)
    design = SLParameterization(P).synthesize(extent=3, horizon=4, speed=2)
    assert design.cost == pytest.approx(fir.cost(P, 3, 4, 2), rel=1e-8)


@pytest.mark.parametrize("horizon", [2, 6, 60])
def test_fir_state_feedback_with_entries_that_the_cost_cannot_see(horizon):
    P = plant("chain")
    design = lsi.StateFeedbackParameterization(P).synthesize(extent=3, horizon=horizon)
    assert design.cost == pytest.approx(fir.cost(P, 3, horizon, state_feedback=True), rel=1e-8)
    assert design.responses.M.h2_norm() < 100


def test_a_long_horizon_at_extent_12():
    sl = SLParameterization(plant("chain"))
    assert sl.synthesize(extent=12, horizon=20).cost == pytest.approx(31.41561095493, rel=1e-10)
    assert sl.synthesize(extent=12, horizon=1000).cost == pytest.approx(31.41080601975, rel=1e-10)


class OnlyEffort(SLParameterization):
    def maps(self):
        return super().maps() | {"R": lsi.Map(2, 2, latent=True), "N": lsi.Map(2, 1, latent=True)}


@pytest.mark.parametrize("beta", [1, 1.3, -1])
def test_latent_maps_must_end_where_they_would_not_decay(beta):
    P = lsi.plants.SecondOrderChain(beta=beta)
    assert OnlyEffort(P).synthesize(extent=4, horizon=8).cost == pytest.approx(
        fir.cost(P, 4, 8), rel=1e-8
    )


def test_latent_maps_may_outlast_the_horizon():
    io = IOParameterization(plant("chain_second_state"))
    design = io.synthesize(extent=3, horizon=8)
    assert [G.order for G in design.responses.values()] == [0] * 4
    assert design.responses.R.order > 0
    assert design.verify().h2_norm == pytest.approx(design.cost, rel=1e-8)
    assert io.synthesize(extent=3, horizon=60).cost == pytest.approx(io.synthesize(extent=3).cost)
