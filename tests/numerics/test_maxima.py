import numpy as np
import pytest

from lsi._numerics.maxima import local_maxima, maximize


def test_the_ends_of_a_grid_are_neighbours_only_if_it_is_periodic():
    values = np.array([2.0, 1, 4, 0, 3])
    assert np.flatnonzero(local_maxima(values, [0])).tolist() == [0, 2, 4]
    assert np.flatnonzero(local_maxima(values, [0], periodic=True)).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("function", "top"),
    [
        (lambda x: 2 + np.cos(x[:, 0] - 0.3), [0.3]),
        (lambda x: 3e-5 / np.hypot(x[:, 0] + 0.21, 1e-5), [-0.21]),
        (lambda x: 3 - np.abs(x[:, 0] - 0.17), [0.17]),
        (lambda x: 3 - 50 * (x[:, 0] - 2 * x[:, 1]) ** 2 - (x[:, 1] - 0.1) ** 2, [0.2, 0.1]),
    ],
    ids=["smooth", "narrow", "corner", "ridge"],
)
def test_a_peak_is_found(function, top):
    (place,), (height,) = maximize(lambda x, _: function(x), np.zeros((1, len(top))), np.ones(1))
    assert (*place, height) == pytest.approx((*top, 3), abs=1e-4)
    assert height == pytest.approx(3, rel=1e-7)


def test_a_search_ends_where_noise_hides_the_peak():
    rng, calls = np.random.default_rng(0), []

    def blurred(x, _):
        calls.append(x)
        return 2 + np.cos(x[:, 0] - 0.3) + 1e-5 * rng.uniform(-0.5, 0.5, len(x))

    _, (height,) = maximize(blurred, np.zeros((1, 1)), np.ones(1), noise=2e-5)
    assert height == pytest.approx(3, abs=1e-5)
    assert len(calls) <= 6
