"""How time and memory grow with the size of a problem."""

from functools import partial

import numpy as np
from measure import duration, peak_memory, timed

import lsi

CHAIN = lsi.plants.SecondOrderChain()
MIMO = lsi.LTSIPlant(
    **lsi.standard_channels(
        A={
            -1: [[-0.2, -0.06, 0.0], [-0.07, 0.32, 0.25], [-0.68, -0.47, -0.04]],
            0: [[0.17, 0.41, 0.17], [-0.65, 0.45, 0.22], [-0.27, 0.29, 0.18]],
            1: [[0.07, 0.01, 0.14], [-0.18, -0.04, -0.12], [0.15, 0.01, -0.07]],
        },
        B2=[[-0.42, 0.21], [0.22, 2.12], [-1.11, -0.38]],
        C2=[[2.04, 0.65, 0.66], [-0.51, -1.65, 0.17]],
    )
)


def layered(order):
    """A heated and measured rod, on top of `order` - 1 passive layers."""
    top, exchange = np.eye(order)[0], np.eye(order, k=1) + np.eye(order, k=-1)
    A = 0.3 * (np.eye(order) + exchange) + 0.3 * (lsi.shift(1) + lsi.shift(-1)) * np.diag(top)
    return lsi.LTSIPlant(**lsi.standard_channels(A, top, top))


def synthesis(plant, **request):
    return lambda: lsi.SLParameterization(plant).synthesize(**request)


def simulation(sites):
    controller = synthesis(CHAIN, extent=4)().controller
    return partial(lsi.simulate, CHAIN, controller, sites, 100, seed=0)


STUDIES = [
    ("chain, extent", (12, 40, 120), lambda k: synthesis(CHAIN, extent=k)),
    ("chain, parameter_extent", (10, 30, 100), lambda k: synthesis(CHAIN, parameter_extent=k)),
    (
        "chain at extent 12, horizon",
        (20, 200, 2000),
        lambda k: synthesis(CHAIN, extent=12, horizon=k),
    ),
    ("layered rod at extent 3, order", (2, 6, 20), lambda k: synthesis(layered(k), extent=3)),
    ("2-D wave, extent", (3, 6, 12, 24), lambda k: synthesis(lsi.plants.Wave2D(), extent=k)),
    ("mimo, extent", (4, 10, 20), lambda k: synthesis(MIMO, extent=k)),
    ("simulation of 100 steps, sites", (1_000, 10_000, 100_000), simulation),
]


def measure_growth(quick):
    print("\n| work | size | time | ratio | peak memory | ratio |\n" + "|---" * 6 + "|")
    for name, sizes, prepare in STUDIES:
        first = None
        for size in sizes[:1] if quick else sizes:
            work = prepare(size)
            seconds, memory = timed(work, 0 if quick else 1)[0], peak_memory(work)
            first = first or (seconds, memory)
            print(
                f"| {name} | {size:,} | {duration(seconds)} | {seconds / first[0]:.1f} "
                f"| {memory / 1e6:,.1f} MB | {memory / first[1]:.1f} |",
                flush=True,
            )
