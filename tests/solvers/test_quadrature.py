import numpy as np
import pytest

import lsi
from lsi.solvers.quadrature import periodic_mean


@pytest.mark.parametrize(
    ("function", "dimension", "mean"),
    [
        (lambda t: 1 / (1.001 - np.cos(t[:, 0])), 1, 1 / np.sqrt(1.001**2 - 1)),
        (lambda t: np.sqrt(np.abs(t[:, 0])), 1, 2 / 3 * np.sqrt(np.pi)),
        (lambda t: np.cos(t[:, 0] - 2 * t[:, 1]) ** 2, 2, 0.5),
    ],
)
def test_known_means(function, dimension, mean):
    assert periodic_mean(function, dimension, 1e-9) == pytest.approx(mean, rel=1e-9)


def test_a_divergent_mean_raises():
    with pytest.raises(lsi.NumericalError, match="did not reach"):
        periodic_mean(lambda t: 1 / np.abs(t[:, 0]), 1, 1e-9)
