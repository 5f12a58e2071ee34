from types import SimpleNamespace

import numpy as np
import pytest

from lsi._numerics.minimax import descend

CORNERS = np.array([[0.0, 0], [4, 0], [1, 3]])


def squared_distances(x, ceiling=np.inf):
    values = ((x - CORNERS) ** 2).sum(axis=1)
    if values.max() > ceiling:
        return None
    return SimpleNamespace(
        x=x, values=values, gradients=2 * (x - CORNERS), metric=lambda shares: 2 * np.eye(2)
    )


@pytest.mark.parametrize("failure", [None, RuntimeError, np.linalg.LinAlgError])
def test_the_centre_of_a_triangles_circle_is_found_even_if_nnls_gives_up(failure, monkeypatch):
    def give_up(*_):
        raise failure

    if failure:
        monkeypatch.setattr("scipy.optimize.nnls", give_up)
    start = squared_distances(np.array([9.0, -5]))
    assert descend(squared_distances, start, 50, 1e-9, bool).x == pytest.approx([2, 1], abs=1e-5)
