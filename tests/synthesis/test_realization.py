import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsi
from lsi import Recursion, shift
from tests.designs import design_of, every_kind
from tests.oracles import ring
from tests.reference import plant
from tests.strategies import POINTS, random_plant


@every_kind
def test_the_loop_on_a_ring_has_the_designed_cost(kind):
    design = design_of(*kind)
    P, K = design.plant, design.controller
    assert ring.cost(P, K, ring.wide_enough(design)) == pytest.approx(design.cost, rel=1e-7)
    for sites in (1, 2, 3):
        assert ring.spectral_radius(P, K, (sites,) * P.dimension) < 1
    assert K.communication_extent <= max(G.extent for G in design.responses.values())


@pytest.mark.parametrize(
    "kind", [lsi.SLParameterization, lsi.IOParameterization, lsi.StateFeedbackParameterization]
)
def test_the_frequency_response_is_that_of_the_maps(kind):
    method = kind(random_plant(np.random.default_rng(0), states=2, coupled=True))
    design = method.synthesize(extent=3)
    assert_allclose(design.controller(*POINTS), method.K(design.responses, *POINTS), rtol=1e-7)
    assert ring.cost(design.plant, design.controller, 11) == pytest.approx(design.cost, rel=1e-7)


def test_the_order_is_low(chain_design):
    assert chain_design.controller.order <= 12
    assert design_of("IO", "platoon", "extent=0").controller.order <= 2  # one vehicle's LQG


class OnlySystemLevel(lsi.SLParameterization):
    def recursions(self, responses):
        yield Recursion.system_level(*responses.values())


@pytest.mark.parametrize(("kind", "slack"), [(OnlySystemLevel, 1), (lsi.NRFParameterization, 0)])
def test_link_delays(kind, slack):
    """An actuator that reaches a neighbour puts N on the edge of the cone."""
    P = lsi.LTSIPlant(**lsi.standard_channels(0.5, 1 + 0.5 * (shift(1) + shift(-1)), 1))
    K = kind(P).synthesize(extent=3, speed=1).controller
    assert K.link_delays == {k: abs(k) - slack for k in (-3, -2, -1, 1, 2, 3)}


def test_link_delays_of_state_feedback():
    P = lsi.LTSIPlant(**lsi.standard_channels(0.5, 1 + 0.5 * (shift(1) + shift(-1)), 1))
    K = lsi.StateFeedbackParameterization(P).synthesize(extent=4, speed=1).controller
    assert K.link_delays == {k: max(abs(k) - 2, 0) for k in range(-4, 5) if k}


def test_a_late_link_is_not_used_earlier():
    K = lsi.SLParameterization(plant("platoon")).synthesize(extent=3, speed=0.4).controller
    runner = K.runner(15)
    u = np.array([runner.step(np.eye(15)[7] * (t == 0)) for t in range(12)])
    first = {k: int(np.argmax(np.abs(u[:, 7 + k]) > 1e-12)) for k in K.link_delays}
    assert first == K.link_delays == {-3: 8, -2: 5, -1: 3, 1: 3, 2: 5, 3: 8}


def test_an_unstable_realization_is_refused():
    class Obvious(lsi.IOParameterization):
        def recursions(self, responses):
            G = lsi.SpatialTF([[lsi.z * (responses.Gamma - 1)], [responses.Psi]])
            yield Recursion(lsi.SpatialTF([[-G, G]]), memory=1, keep_states=True)

    with pytest.raises(lsi.NumericalError, match="no accurate realization"):
        _ = Obvious(plant("chain")).synthesize(extent=4).controller


def with_feedthrough(P, D22):
    return lsi.LTSIPlant(**P.blocks | {"D22": D22})


@pytest.mark.parametrize(
    ("D22", "request_"),
    [(0.5, {"extent": 0}), (-2, {"extent": 2, "speed": 1})],
)
def test_feedthrough_changes_the_controller_but_not_the_cost(D22, request_):
    plain = lsi.SLParameterization(plant("platoon")).synthesize(**request_)
    design = lsi.SLParameterization(with_feedthrough(plain.plant, D22)).synthesize(**request_)
    assert ring.cost(design.plant, design.controller, 7) == pytest.approx(plain.cost, rel=1e-8)
    assert design.verify().h2_norm == pytest.approx(plain.cost, rel=1e-8)
    runs = [lsi.simulate(d.plant, d.controller, 7, 20, seed=0) for d in (plain, design)]
    assert_allclose(runs[1].u, runs[0].u, atol=1e-9)
    assert_allclose(runs[1].y, runs[0].y + D22 * runs[0].u, atol=1e-9)


def test_feedthrough_that_is_not_local_or_not_well_posed_is_refused():
    P = plant("platoon")
    direct = lsi.SLParameterization(P).synthesize(extent=0).controller.D.matrices()[0]
    for D22, extent in ((0.5, 1), (shift(1), 0), (-1 / direct, 0)):
        with pytest.raises(ValueError, match="D22"):
            lsi.SLParameterization(with_feedthrough(P, D22)).synthesize(extent=extent)


def test_state_feedback_is_exported_with_its_own_plant():
    design = lsi.StateFeedbackParameterization(lsi.plants.HeatRod()).synthesize(extent=2)
    K, P = design.controller.to_control(9), design.plant.to_control(9, state_feedback=True)
    assert K.input_labels == P.output_labels[-9:] == [f"x[{i}]" for i in range(9)]
    assert control.norm(P.lft(K), 2) / 3 == pytest.approx(design.cost)


def test_a_value_at_a_pole_is_an_error():
    for system in (lsi.Controller(1, 1, -0.1), lsi.StateSpace(1, 1, 1, 0)):
        with pytest.raises(ValueError, match="z is a pole"):
            system(1.0)


def test_rounding_is_no_use_of_a_link():
    K = design_of("SL", "chain", "extent=5, speed=2").controller
    assert all(delay >= np.ceil(abs(k) / 2) for k, delay in K.link_delays.items())


def test_a_law_without_a_period_is_exported_as_discrete():
    assert lsi.Controller(0.5, 1, 1).to_control(2).dt is True


def test_the_state_of_a_runner_is_a_copy():
    runner = lsi.Controller(0.5, 1, 1, 0).runner(sites=2)
    runner.state[:] = 7
    assert runner.step([1, 2]).tolist() == [0, 0]
