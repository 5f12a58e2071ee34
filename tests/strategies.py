"""Random transfer functions and plants."""

import numpy as np
from hypothesis import strategies as st

import lsi
from lsi import z

seeds = st.integers(0, 2**32 - 1)
generators = seeds.map(np.random.default_rng)
POINTS = np.array([1.3 + 0.4j, -0.7 + 1.1j, np.exp(0.3j)]), np.array([0.4, -2.0, 1.1])


def random_tf(rng, shape=(1, 1), extent=1, iir=True, symmetric=False):
    """A stable, causal SpatialTF with every tap nonzero."""
    denominator = (z - rng.uniform(-0.8, 0.8)) * (z**2 + rng.uniform(-0.5, 0.5) * z + 0.4)

    def tap():
        finite = rng.standard_normal(shape) + rng.standard_normal(shape) / z
        return finite + rng.standard_normal(shape) * z / denominator if iir else finite

    taps = {k: tap() for k in range(-extent, extent + 1)}
    return lsi.SpatialTF({k: taps[abs(k) if symmetric else k] for k in taps})


def transfer_functions(shape=(1, 1)):
    return st.builds(
        random_tf, generators, st.just(shape), st.integers(0, 2), st.booleans(), st.booleans()
    )


def _between(low, high):
    return st.floats(low, high).map(lambda x: round(x, 3))


chains = st.builds(
    lsi.plants.SecondOrderChain, _between(0.2, 2), _between(0.1, 1), _between(-1.2, 1.2)
)
waves = st.builds(lsi.plants.Wave, _between(0.1, 1), _between(0, 0.3))
platoons = st.builds(lsi.plants.Platoon, _between(0.3, 1), st.sampled_from([0, 0.7]))


def random_plant(rng, states=None, coupled=None):
    """Two inputs and two measurements, D11, and noise and weights that are correlated."""
    n, normal = states or rng.integers(2, 4), rng.standard_normal
    A = {k: normal((n, n)) * (0.2 if k else 0.45) for k in (-1, 0, 1)}
    B2, C2 = {0: np.eye(n, 2) + 0.3 * normal((n, 2))}, {0: np.eye(2, n) + 0.3 * normal((2, n))}
    if rng.integers(2) if coupled is None else coupled:
        B2[1], C2[-1] = 0.2 * normal((n, 2)), 0.2 * normal((2, n))
    return lsi.LTSIPlant(
        A=A,
        B1={0: np.eye(n, n + 2) + 0.2 * normal((n, n + 2)), 1: 0.1 * normal((n, n + 2))},
        B2=B2,
        C1={0: np.eye(n + 2, n) + 0.2 * normal((n + 2, n)), -1: 0.1 * normal((n + 2, n))},
        C2=C2,
        D11=0.2 * normal((n + 2, n + 2)),
        D12=np.eye(n + 2, 2, -n) + 0.1 * normal((n + 2, 2)),
        D21=np.eye(2, n + 2, n) + 0.1 * normal((2, n + 2)),
    )


mimo_plants = generators.map(random_plant)
