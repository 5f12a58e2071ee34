import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsi
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.gradients.frequencies import Frequencies
from lsi.analysis.gradients.structure import Structure
from lsi.analysis.plant.drift import Drifts
from lsi.spatial.local_system import system_of
from tests.oracles import ring
from tests.strategies import generators, random_plant


def setting(rng, feedthrough, waits):
    """Two stable plants with every block, and a small random controller."""
    plants = []
    for _ in range(2):
        P = random_plant(rng, states=2)
        D22 = 0.3 * feedthrough * rng.standard_normal((2, 2))
        plants.append(lsi.LTSIPlant(**P.blocks | {"A": 0.25 * P.A, "D22": D22}))
    structure = Structure(
        np.arange(-1, 2)[:, None], np.ones((3, 3, 3), bool), 1, waits, [np.eye(1, dtype=int)]
    )
    grids = [Frequencies.of(Drifts.of(P)).resolving(12) for P in plants]
    return (
        plants,
        Cost.of(plants, grids, structure),
        0.04 * rng.standard_normal(structure.size),
    )


@given(generators, st.booleans(), st.integers(0, 1))
def test_the_gradient_matches_finite_differences(rng, feedthrough, waits):
    _, objective, x = setting(rng, feedthrough, waits)
    objective = attrs.evolve(objective, barrier=0.1, discount=0.9)
    steps = 1e-5 * np.eye(len(x))
    slopes = [(objective(x + h).values - objective(x - h).values) / 2e-5 for h in steps]
    assert objective(x).gradients == pytest.approx(np.transpose(slopes), abs=1e-7)


@given(generators, st.booleans(), st.integers(0, 1))
def test_the_cost_is_that_of_the_ring(rng, feedthrough, waits):
    plants, objective, x = setting(rng, feedthrough, waits)
    structure = objective.structure
    K = lsi.Controller(**system_of(structure.taps(x), structure.states).blocks)
    assert np.sqrt(objective(x).squares) == pytest.approx([ring.cost(P, K, 21) for P in plants])
