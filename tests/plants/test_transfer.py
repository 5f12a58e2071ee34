import control
import numpy as np
import pytest
from hypothesis import given, settings

import lsi
from lsi import LTSIPlant, SpatialTF, shift, z
from tests.oracles.response import THETA, Z, response
from tests.reference import field_plant
from tests.strategies import generators

SPREAD = 1 + 0.3 * (shift(1) + shift(-1))


def standard(G):
    return SpatialTF.block([[0, G, G], [0, 0, 1], [1, G, G]])


def random_system(rng):
    """A sum of terms of rank one, and the number of its states."""
    pool = [1.0, 1.0, 1.3, -1.1, 0.0, 0.0, 0.5, 0.9, 0.99]
    P, order = SpatialTF(rng.standard_normal((3, 3))), 0
    for pole in sorted(set(rng.choice(pool, 3))):
        left, right = (
            SpatialTF({k: rng.standard_normal(shape) for k in range(rng.integers(1, 3))})
            for shape in ((3, 1), (1, 3))
        )
        power = int(rng.integers(1, 3))
        P, order = P + left @ right / (z - pole) ** power, order + power
    return P, order


@settings(max_examples=25)
@given(generators)
def test_it_is_minimal_and_has_the_response_in_any_units(rng):
    P, order = random_system(rng)
    rows, columns = 10.0 ** rng.uniform(-5, 5, (2, 3))
    plant = LTSIPlant.from_transfer(np.diag(rows) @ P @ np.diag(columns))
    assert plant.nstates == order
    assert response(plant) / np.outer(rows, columns) == pytest.approx(P(Z, THETA), rel=1e-7)


@pytest.mark.parametrize(
    ("G", "order"),
    [
        (SPREAD / (z - 1.2), 1),
        (SPREAD * (z + 1) / (z - 1) ** 2, 2),
        (SPREAD / (z - 0.1) / z**12, 13),
        (1e-9 * SPREAD / (z - 1) / (z - 0.999) / (z - 0.998), 3),
        (1e-10 / (z - 0.99999) / (z - 0.99998), 2),
        (SPREAD / (z**2 - 1.9 * z + 1.1) + shift(1) / (z - 20), 3),
        ((shift((1, 0)) + shift((0, -1)) + 3) / (z - 1.1) / z, 2),
    ],
)
def test_a_pole_that_entries_share_is_one_state(G, order):
    plant = LTSIPlant.from_transfer(standard(G))
    theta = THETA if plant.dimension == 1 else [0.3, THETA]
    assert plant.nstates == order
    for point in (Z, np.exp(1e-3j)):
        assert response(plant, point, theta) == pytest.approx(
            standard(G)(point, theta), rel=1e-7, abs=0
        )


def test_a_pole_that_python_control_entries_share_only_to_rounding():
    def tf(*poles):
        return SpatialTF(control.tf([1], np.poly(poles), 0.1))

    P = [[tf(1.1, 0.3), tf(1.1, 0.3)], [tf(1.1, 0.7), tf(1.1, 0.7)]]
    plant = LTSIPlant.from_transfer(P)
    assert (plant.nstates, plant.dt) == (3, 0.1)


@pytest.mark.parametrize("step", [shift(1), shift((1, 0)) + shift((0, 1))])
def test_a_pole_with_coupling_on_both_sides_is_not_hidden(step):
    g, c, pole = 1 + 0.3 * step, 1 - 0.4 * step, 1 / (z - 1.2)
    plant = LTSIPlant.from_transfer([[0, pole, g * pole], [0, 0, 1], [1, c * pole, c * g * pole]])
    by_hand = LTSIPlant(1.2, [0, 1], g, [1, 0], c, [0, 1], [1, 0])
    assert plant.nstates == 1
    assert lsi.centralized_cost(plant, rtol=1e-7) == pytest.approx(
        lsi.centralized_cost(by_hand, rtol=1e-7)
    )


def test_it_leads_to_the_design_of_the_plant_with_states():
    G = 1 / (z - 1) / (z - 1.3) / z
    P = [[0, SPREAD * G, SPREAD * G], [0, 0, 1], [1, G, G]]
    A, seen = [[1, 1, 0], [0, 1.3, 1], [0, 0, 0]], np.eye(1, 3)
    by_hand = LTSIPlant(**lsi.standard_channels(A, [0, 0, 1], seen, state_weight=SPREAD * seen))
    plants = LTSIPlant.from_transfer(P), by_hand
    designs = [lsi.IOParameterization(plant).synthesize(extent=2) for plant in plants]
    assert lsi.verify(by_hand, designs[0].controller).h2_norm == pytest.approx(designs[1].cost)


def test_the_paper_machine_of_the_reference():
    wanted = field_plant("paper_machine")
    spread = [wanted.C2.matrices()[k][0, 0] for k in range(4)]
    fade = {"streak_size": 0.1 / np.sqrt(1 - 0.98**2), "streak_time": -25 / np.log(0.98)}
    assert response(lsi.plants.PaperMachine(spread, **fade)) == pytest.approx(response(wanted))


def test_a_static_map():
    assert response(LTSIPlant.from_transfer(standard(SPREAD))) == pytest.approx(
        standard(SPREAD)(Z, THETA)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((standard(z),), "P is not causal"),
        ((1 / z,), "P has shape .* leave nothing for w or zeta"),
        ((standard(1 / z), 0), "ninputs must be at least 1"),
        ((standard(1 / z), 1, 3), "nmeasurements=3"),
        ((control.rss(2, 2, 2),), "from_continuous"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        LTSIPlant.from_transfer(*arguments)
