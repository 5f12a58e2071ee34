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


def test_a_variable_without_effect_at_the_start_moves_within_a_few_steps():
    def misfit(x, ceiling=np.inf):
        gain, pole = x
        residuals = np.array([gain - 1, gain * pole - 2])
        jacobian = np.array([[1, 0], [pole, gain]])
        return SimpleNamespace(
            x=x,
            values=np.array([residuals @ residuals]),
            gradients=2 * residuals[None] @ jacobian,
            metric=lambda shares: 2 * jacobian.T @ jacobian,
        )

    end = descend(misfit, misfit(np.zeros(2)), 10, 1e-9, bool, rescales=True)
    assert end.x == pytest.approx([1, 2], abs=1e-4)
