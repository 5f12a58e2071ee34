"""`verify` and `tune` under links, beside the plain ones and beside a simulation."""

from functools import partial

import numpy as np
from measure import duration, timed

import lsi
from tests.reference import controller_of, machine_cases, machine_plant

SITES = 1000
STEPS = 1500
SETTLING = 500
BATCHES = 20
THREE_DIGITS = 5e-4  # the standard error of the cost, as a share of it


def simulation_time(plant, law, links):
    """For three digits: that of a short run, times the square of its error over the wanted one."""
    work = partial(lsi.simulate, plant, law, SITES, STEPS, seed=0, links=links, keep="zeta")
    seconds, run = timed(work, 0)
    squares = (run.zeta[SETTLING:] ** 2).sum(axis=2).mean(axis=0).reshape(BATCHES, -1).mean(axis=1)
    error = squares.std(ddof=1) / np.sqrt(BATCHES) / squares.mean() / 2
    return seconds * max(error / THREE_DIGITS, 1) ** 2


def measure_links(quick):
    print("\n| plant, links | verify | without links | ratio | simulation |\n" + "|---" * 5 + "|")
    for case in machine_cases("links")[: 1 if quick else None]:
        plant = machine_plant(case["plant"])
        law = controller_of(case)
        links = lsi.Links(**case["links"])
        (own, report), (plain, _) = (
            timed(partial(lsi.verify, plant, law, links=each), not quick) for each in (links, None)
        )
        is_finite = np.isfinite(report.h2_norm) and not quick
        simulated = duration(simulation_time(plant, law, links)) if is_finite else "unstable"
        cells = name_of(case), duration(own), duration(plain), f"{own / plain:.1f}", simulated
        print(f"| {' | '.join(cells)} |", flush=True)
    print("\n| plant, links | tune | without links | cost / reference |\n" + "|---" * 4 + "|")
    for case in [] if quick else machine_cases("tune_for_links"):
        work = partial(lsi.tune, machine_plant(case["plant"]), **case["request"])
        own, tuned = timed(partial(work, links=lsi.Links(**case["links"])), 0)
        cells = duration(own), duration(timed(work, 0)[0]), f"{tuned.cost / case['at_most']:.4f}"
        print(f"| {name_of(case)} | {' | '.join(cells)} |", flush=True)


def name_of(case):
    return ", ".join([case["plant"], *(f"{key} {own}" for key, own in case["links"].items())])
