import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import lsi

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=10)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """The matrices here are too small to gain from threads."""
    import scipy.linalg  # noqa: F401  (loads its own BLAS, which has to be limited too)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def chain_design():
    return lsi.SLParameterization(lsi.plants.SecondOrderChain()).synthesize(extent=4)
