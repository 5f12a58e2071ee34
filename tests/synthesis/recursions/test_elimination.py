import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsi
from lsi.synthesis.recursions.stochastic import Stochastic, eliminate
from tests.strategies import generators


def rank(matrix):
    rows = Stochastic.disturbed(np.array(matrix, dtype=float))
    return len(eliminate(rows, rows.shape[1], rows.row_sizes()).pivots)


@given(generators, st.integers(1, 8))
def test_the_rank_of_a_product_with_rows_in_any_units(rng, inner):
    matrix = rng.standard_normal((10, inner)) @ rng.standard_normal((inner, 12))
    assert rank(10 ** rng.uniform(-8, 8, (10, 1)) * matrix) == inner


def test_small_is_not_zero_but_residue_is():
    assert rank([[1, 0], [1, 1e-11]]) == 2
    assert rank([[1, 0.1 + 0.2], [1, 0.3]]) == 1


def test_what_is_neither_raises():
    with pytest.raises(lsi.NumericalError, match="too close to call"):
        rank([[1, 1], [1, 1 + 6e-11]])
