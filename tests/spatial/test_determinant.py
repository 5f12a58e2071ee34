import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose

from lsi import SpatialTF, shift
from lsi.spatial.operations import local_inverse, resolvent_factors
from tests.strategies import generators


@given(generators)
def test_resolvent_factors_agree_with_numpy(rng):
    A = SpatialTF({k: rng.standard_normal((3, 3)) for k in (-1, 0, 2)})
    det, adj = resolvent_factors(A)
    pencil = 2j * np.eye(3) - A(0, 0.7)
    assert_allclose(det(2j, 0.7), np.linalg.det(pencil) / (2j) ** 3)
    assert_allclose(adj(2j, 0.7) / det(2j, 0.7), np.linalg.inv(pencil))


def test_only_unimodular_matrices_have_a_local_inverse():
    shear = SpatialTF([[2, shift(1)], [0, shift(-1)]])
    assert (local_inverse(shear) @ shear).is_close(np.eye(2))
    assert local_inverse(1 + 0.1 * shift(1)) is None
    assert local_inverse(SpatialTF(0)) is None
