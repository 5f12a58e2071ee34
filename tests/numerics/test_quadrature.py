import numpy as np
import pytest

import lsi
from lsi._numerics.quadrature import periodic_mean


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


def _from(point):
    return lambda t: np.abs(np.abs(t[:, 0]) - point)


@pytest.mark.parametrize(
    ("function", "singular", "mean"),
    [
        (
            lambda t: _from(0)(t) ** -0.5 + _from(0)(t) ** -0.25,
            [[0]],
            2 * np.pi**-0.5 + np.pi**-0.25 / 0.75,
        ),
        (
            lambda t: _from(1.1)(t) ** -0.5,
            [[1.1], [-1.1]],
            2 * (1.1**0.5 + (np.pi - 1.1) ** 0.5) / np.pi,
        ),
        (lambda t: 1 / (_from(0)(t) + 1e-5), [[0]], np.log(1 + np.pi / 1e-5) / np.pi),
        (lambda t: 1 / np.hypot(*t.T), [[0, 0]], 2 * np.arcsinh(1) / np.pi),
        (lambda t: 1 / _from(np.pi)(t), [[np.pi]], np.inf),
        (lambda t: 1 + 1e-9 / _from(0)(t) ** 2, [[0]], np.inf),
        (lambda t: 1 / np.hypot(*t.T) ** 2, [[0, 0]], np.inf),
    ],
)
def test_singular_points(function, singular, mean):
    singular = np.array(singular, dtype=float)
    assert periodic_mean(function, singular.shape[1], 1e-9, singular) == pytest.approx(
        mean, rel=1e-8
    )
