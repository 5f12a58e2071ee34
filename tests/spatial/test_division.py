import numpy as np
import pytest
from hypothesis import given

from lsi import z
from lsi.spatial.operations import without_zeros
from tests.strategies import POINTS, generators, random_tf


@given(generators)
def test_zeros_are_divided_out(rng):
    G, pair = random_tf(rng, (1, 2)), 1.2 * np.exp([1j, -1j])
    product = G * (1 - 1 / z) * (1 - 0.95 / z) * (1 - 2 * pair[0].real / z + 1.44 / z**2)
    quotient = without_zeros(product, np.array([1, 0.95, -0.97, 0, *pair]))
    assert quotient(*POINTS) == pytest.approx(G(*POINTS), abs=1e-8)
