"""How time and memory grow with the size of a problem."""

from functools import partial

from measure import duration, peak_memory, timed
from whole_path import CHAIN, whole_path

import lsi
from tests.reference import layered_rod, plant


def synthesis(make, **request):
    return partial(whole_path, make, **request)


def on_sites(function, sites, **options):
    controller = lsi.SLParameterization(CHAIN()).synthesize(extent=4).controller
    return partial(function, CHAIN(), controller, sites, **options)


simulation = partial(on_sites, lsi.simulate, steps=1000, seed=0)
STUDIES = [
    ("chain, extent", (12, 40, 120), lambda k: synthesis(CHAIN, extent=k)),
    ("chain, parameter_extent", (10, 100), lambda k: synthesis(CHAIN, parameter_extent=k)),
    ("chain at extent 12, horizon", (20, 2000), lambda k: synthesis(CHAIN, extent=12, horizon=k)),
    (
        "layered rod at extent 3, order",
        (5, 10, 20, 40),
        lambda k: synthesis(partial(layered_rod, k), extent=3),
    ),
    ("2-D wave, extent", (3, 6, 12), lambda k: synthesis(lsi.plants.Wave2D, extent=k)),
    ("mimo, extent", (4, 20), lambda k: synthesis(partial(plant, "mimo"), extent=k)),
    ("string with fixed ends, sites", (500, 5000), partial(on_sites, lsi.verify, boundary="fixed")),
    ("simulation of 1,000 steps, sites", (1000, 10_000), simulation),
    ("the same, every tenth u, sites", (1000, 10_000), partial(simulation, keep="u", every=10)),
]


def measure_growth(quick):
    print("\n| work | size | time | ratio | peak memory | ratio |\n" + "|---" * 6 + "|")
    for name, sizes, prepare in STUDIES[::3] if quick else STUDIES:
        first = None
        for size in sizes[:1] if quick else sizes:
            work = prepare(size)
            seconds = timed(work, 0 if quick else 1)[0]
            memory = peak_memory(work)
            first = first or (seconds, memory)
            print(
                f"| {name} | {size:,} | {duration(seconds)} | {seconds / first[0]:.1f} "
                f"| {memory / 1e6:,.1f} MB | {memory / first[1]:.1f} |",
                flush=True,
            )
