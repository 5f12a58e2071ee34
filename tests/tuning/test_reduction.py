import numpy as np
import pytest

import lsi
from tests.designs import design_of
from tests.oracles import ring
from tests.reference import DATA


@pytest.mark.parametrize(
    "kind",
    [
        ("SL", "chain", "extent=4"),
        ("NRF", "chain", "extent=3"),
        ("state_feedback", "first_order", "extent=2"),
        ("SL", "mimo", "extent=4"),
    ],
    ids="-".join,
)
def test_the_loss_is_kept(kind):
    design = design_of(*kind)
    small = design.controller.reduce(max_loss=0.01)
    assert small.order < design.controller.order
    assert set(small.link_delays.values()) == {0}
    assert small.communication_extent <= design.controller.communication_extent
    assert ring.cost(design.plant, small, 25) <= 1.01 * design.cost


def test_four_states_are_within_one_percent_on_the_papers_plant(chain_design):
    assert chain_design.controller.reduce(0.01).order == 4
    assert chain_design.controller.reduce(order=6).order == 6


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"order": 1}, lsi.InfeasibleError, r"no reduction .* stabilizes the plant \(2 tried\)"),
        ({"order": 4, "max_loss": 1e-6}, lsi.InfeasibleError, "the best one loses 0.006"),
        ({"max_loss": -1}, ValueError, "max_loss must be"),
        ({}, ValueError, "give max_loss"),
    ],
)
def test_refusals(chain_design, arguments, error, message):
    with pytest.raises(error, match=message):
        chain_design.controller.reduce(**arguments)


def padded_law():
    """Unstable, with a second state that hardly matters."""
    A, B = {0: [[1.05, 0], [0, 0.2]], 1: [[0.01, 0], [0, 0.1]]}, {0: [[1], [1]], -1: [[0], [1]]}
    return lsi.Controller(A, B, [[-0.2, 1e-4]], -0.7)


def test_a_hand_made_controller_needs_a_plant():
    plants, law = [lsi.plants.HeatRod(diffusion) for diffusion in (0.1, 0.2)], padded_law()
    small = law.reduce(1e-3, order=1, plant=plants)
    assert set(small.offsets) <= set(law.offsets)
    assert max(ring.cost(P, small, 25) for P in plants) <= 1.001 * max(
        ring.cost(P, law, 25) for P in plants
    )
    with pytest.raises(ValueError, match="give plant="):
        law.reduce(0.01)
    with pytest.raises(ValueError, match="stable"):
        law.reduce(0.01, plant=lsi.plants.FirstOrderChain())
    with pytest.raises(ValueError, match="has shape"):
        law.reduce(0.01, plant=plants[0].grouped(2))


def test_polishing_needs_fewer_states(chain_design):
    K = chain_design.controller
    small = K.reduce(0.01, polish=True)
    assert small.order <= 2
    assert small.communication_extent <= K.communication_extent
    assert ring.cost(chain_design.plant, small, 41) <= 1.01 * chain_design.cost
    rough, fine = (K.reduce(order=4, polish=polish) for polish in (False, True))
    assert ring.cost(chain_design.plant, fine, 41) < ring.cost(chain_design.plant, rough, 41)


@pytest.mark.parametrize("fresh", [True, False])
def test_a_tuned_controller_keeps_its_purpose_through_a_file(tmp_path, fresh):
    rod, bound = lsi.plants.HeatRod().with_integral_action(), lsi.DiskMargin() >= 0.9
    path = tmp_path / "law" if fresh else DATA / "purpose_v2.lsi"
    if fresh:
        tuned = lsi.tune(rod, communication_extent=1, order=1, link_delay=1, constraints=bound)
        lsi.save(tuned.controller, path)
    law = lsi.load(path)
    small = law.reduce(0.5, polish=True)
    assert (small.order, small.communication_extent) == (1, 0)
    report = lsi.verify(rod, small)
    assert report.disk_margin >= 0.9
    assert report.h2_norm <= 1.5 * lsi.verify(rod, law).h2_norm


def test_the_controller_itself_if_nothing_smaller_will_do():
    K = lsi.SLParameterization(lsi.plants.HeatRod()).synthesize(extent=2).controller
    assert K.reduce(max_loss=1e-12) is K
    static = design_of("state_feedback", "first_order", "extent=1, horizon=1").controller
    assert (static.order, static.reduce(0.01)) == (0, static)


@pytest.mark.parametrize("D22", [0, 0.4])
def test_the_static_law_is_tried(D22):
    P = lsi.LTSIPlant(**lsi.standard_channels(0.5, 1, 1), D22=D22)
    K = lsi.SLParameterization(P).synthesize(extent=1).controller
    for small in (K.reduce(order=0), K.reduce(max_loss=0.01)):
        assert small.order == 0
        assert small.D.is_close(K.D)


@pytest.mark.parametrize("order", [11, 30])
def test_an_order_that_is_already_met(chain_design, order):
    K = chain_design.controller
    assert K.reduce(order=order) is K
    assert K.reduce(0.01, order=order).order == 4


@pytest.mark.parametrize("polish", [False, True])
def test_an_integrator_stays_though_the_cost_would_fall_without_it(polish):
    rod, mixing = lsi.plants.HeatRod(loss=0.1), np.array([[1, 2], [-1, 1.0]])
    A, B, C = np.diag([1, 0.3]), np.array([[0.01], [1]]), np.array([[-1, -0.1]])
    law = lsi.Controller(
        mixing @ A @ np.linalg.inv(mixing), mixing @ B, C @ np.linalg.inv(mixing), -0.5
    )
    small = law.reduce(0.5, plant=rod, polish=polish)
    assert small.A(0, 0).tolist() == [[pytest.approx(1)]]
    with pytest.raises(lsi.InfeasibleError, match="has 1 integrator"):
        law.reduce(order=0, plant=rod)
    pi = lsi.tune(rod.with_integral_action(), communication_extent=0, order=0).controller
    with pytest.raises(lsi.InfeasibleError, match="has 1 integrator"):
        pi.reduce(order=0)


def test_a_reduction_keeps_a_constraint_on_the_worst_plant():
    rods = [lsi.plants.HeatRod(), lsi.plants.HeatRod().delayed(inputs=1)]
    tuned = lsi.tune(rods, communication_extent=0, order=1, objective=lsi.Hinf())
    bound = lsi.Hinf() <= 1.001 * tuned.value
    law = lsi.tune(rods, start=tuned.controller, constraints=bound).controller
    with pytest.raises(lsi.InfeasibleError, match="keeps Hinf"):
        law.reduce(order=0, polish=True)


def test_a_law_that_uses_a_link_too_early_is_no_reduction():
    tuned = lsi.tune(lsi.plants.HeatRod(), communication_extent=1, order=1, link_delay=2)
    small = tuned.controller.reduce(max_loss=10)
    assert min(small.link_delays.values(), default=2) >= 2
    early = lsi.tune(tuned.plant, communication_extent=1, order=1, link_delay=1).controller
    assert not tuned.controller.provenance.waits_for_links(early)
