import numpy as np
import pytest
from hypothesis import given

from lsi._numerics.modes import Modes, balanced_realization
from tests.strategies import generators


@given(generators)
def test_a_balanced_realization_is_minimal(rng):
    modes = Modes(np.diag(rng.uniform(-0.9, 0.9, 4)), np.ones(4))
    rows = rng.standard_normal((3, 1, 4)) * rng.standard_normal((5, 4))  # residues of rank 1
    A, B, C = balanced_realization(rows, modes)
    assert len(A) == 4
    for t, state in enumerate(modes.samples(6).T):
        assert C @ np.linalg.matrix_power(A, t) @ B == pytest.approx(rows @ state, abs=1e-9)
