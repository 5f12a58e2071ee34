import numpy as np
import pytest
from hypothesis import given

from lsi._numerics import hinf_norm
from lsi._numerics.hinf_norm import Systems
from tests.strategies import generators


def drawn(rng):
    """A complex system, and its peak on a grid that is fine enough for six digits."""
    n, normal = rng.integers(2, 7), lambda *shape: rng.standard_normal((*shape, 2)) @ [1, 1j]
    poles = rng.uniform(0, 0.95, n) * np.exp(2j * np.pi * rng.random(n))
    B, C, D, V = normal(n, 2), normal(3, n), normal(3, 2), normal(n, n)
    z = np.exp(2j * np.pi * np.arange(100_000) / 100_000)[:, None, None]
    peak = np.linalg.norm(C / (z - poles) @ B + D, 2, axis=(1, 2)).max()
    inverse = np.linalg.inv(V)
    return Systems.of(*(M[None] for M in (V * poles @ inverse, V @ B, C @ inverse, D))), peak


@given(generators)
def test_the_level_sets_find_the_peak_from_a_grid_that_misses_it(rng):
    system, peak = drawn(rng)
    grid = np.sort(rng.uniform(-np.pi, np.pi, (1, 3)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hinf_norm, "resolving_frequencies", lambda *_: grid)
        assert hinf_norm.search_peaks(system).ceilings[0] >= peak
        assert hinf_norm.certify_peaks(system).gains[0] == pytest.approx(peak, rel=1e-6)
    assert peak <= hinf_norm.search_peaks(system).ceilings[0] <= 1.05 * peak
