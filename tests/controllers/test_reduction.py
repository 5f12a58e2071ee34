import pytest

import lsi
from tests.designs import design_of
from tests.oracles import ring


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
        ({"order": 1}, lsi.InfeasibleError, "of the 2 reductions .* none stabilizes"),
        ({"order": 4, "max_loss": 1e-6}, lsi.InfeasibleError, "the best one loses 0.006"),
        ({"order": 11}, ValueError, "has only"),
        ({"max_loss": -1}, ValueError, "max_loss must be"),
        ({}, ValueError, "give max_loss"),
    ],
)
def test_refusals(chain_design, arguments, error, message):
    with pytest.raises(error, match=message):
        chain_design.controller.reduce(**arguments)


def test_a_hand_made_controller_has_no_factors():
    with pytest.raises(ValueError, match="only a design's controller"):
        lsi.Controller(0.5, 1, 1).reduce(0.01)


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
