import numpy as np
import scipy.sparse
from hypothesis import given

from lsi._numerics.sparse_block import strong_block
from tests.strategies import generators


@given(generators)
def test_a_strong_block_has_the_rank(rng):
    some = np.eye(80, 120) + np.eye(80, 120, 3) * rng.uniform(-2, 2, 120)
    M = rng.permutation(np.vstack([some, some[:30] - some[5:35]]))
    rows, columns = strong_block(scipy.sparse.csr_array(M), 100)
    assert len(rows) == len(columns) == 80
    assert np.linalg.cond(M[np.ix_(rows, columns)]) < 1e3
    assert strong_block(scipy.sparse.csr_array(M), 20) is None
