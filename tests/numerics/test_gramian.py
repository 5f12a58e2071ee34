import numpy as np
import pytest

from lsi._numerics.gramians import gramian_factor
from lsi._numerics.matrices import trajectory


@pytest.mark.parametrize("seed", range(5))
def test_slow_blocks_in_series_keep_their_digits_in_any_units(seed):
    rng, n = np.random.default_rng(seed), 12
    blocks = np.arange(n) // 3
    rates = rng.standard_normal((n, n)) * (blocks[:, None] <= blocks)
    A = np.eye(n) + 0.003 * (rates - (np.linalg.eigvals(rates).real.max() + 1) * np.eye(n))
    order, units = rng.permutation(n), 10.0 ** rng.uniform(-6, 6, n)
    A = (units[:, None] * A / units)[np.ix_(order, order)]
    b = units[order, None] * rng.standard_normal((n, 1))
    by_stepping = np.linalg.norm(trajectory(A, b, 20_000), axis=1)
    assert np.linalg.norm(gramian_factor(A, b), axis=1) == pytest.approx(by_stepping, rel=1e-11)
