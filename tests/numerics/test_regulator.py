import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from numpy.testing import assert_allclose

import lsi
from lsi._numerics.riccati import regulate
from tests.strategies import generators


@given(generators)
def test_it_agrees_with_scipy(rng):
    A, B, C, D = (rng.standard_normal(shape) for shape in ((5, 5), (5, 2), (4, 5), (4, 2)))
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    loop = regulate(A, B, C, D, np.eye(5))
    assert loop.cost**2 == pytest.approx(np.trace(X), rel=1e-8)
    assert_allclose(-(D.T @ D + B.T @ X @ B) @ loop.F, B.T @ X @ A + D.T @ C, atol=1e-6 * X.max())


def test_an_unweighted_unstable_mode_is_mirrored():
    loop = regulate(*np.array([2.0, 1, 0, 1, 1]).reshape(5, 1, 1))
    assert (loop.A.item(), loop.cost**2) == pytest.approx((0.5, 3))


def test_an_unreachable_unstable_mode_is_an_error():
    with pytest.raises(lsi.NumericalError, match="no stabilizing solution"):
        regulate(*np.array([2.0, 0, 1, 1, 1]).reshape(5, 1, 1))
