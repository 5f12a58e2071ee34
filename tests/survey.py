"""Count wrong answers and refusals: python -m tests.survey hard|ordinary COUNT"""

import collections
import logging
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import lsi
from tests import ordinary_plants
from tests.hard_plants import draw
from tests.oracles import precise
from tests.ordinary_plants import in_the_last_digit


def errors(seed):
    """The relative error of each route on one random plant; None for a NumericalError."""
    plain, in_odd_units, E, extent = draw(seed)
    sl, io = lsi.SLParameterization(in_odd_units), lsi.IOParameterization(in_odd_units)
    routes = {
        "SL, extent": lambda: sl.synthesize(extent=extent).cost,
        "IO, extent": lambda: io.synthesize(extent=extent).cost,
        "SL, parameter_extent": lambda: sl.synthesize(parameter_extent=E).cost,
        "IO, parameter_extent": lambda: io.synthesize(parameter_extent=E).cost,
        "controller, verified": lambda: sl.synthesize(extent=extent).verify().h2_norm,
    }
    exact, found = precise.cost(plain, E), {}
    for name, route in routes.items():
        try:
            found[name] = abs(route() / exact - 1)
        except lsi.NumericalError:
            found[name] = None
    return found


def ordinary_errors(seed):
    """The same for an ordinary plant, as drawn and changed in the last digit, up to `verify`.

    Without coupling, the reference is the LQG cost in 120 digits. With coupling, it is the least
    cost that any route found, or the centralized cost if that is larger.
    """
    _, plant, extent = ordinary_plants.draw(seed)
    versions = {"": plant, ", last digit": in_the_last_digit(plant, np.random.default_rng(seed))}
    found = {}
    for name, version in versions.items():
        for kind in (lsi.SLParameterization, lsi.IOParameterization):
            method = kind(version)
            try:
                design = method.synthesize(extent=extent)
                found[method.name + name] = design.cost, design.verify().h2_norm
            except (lsi.NumericalError, lsi.InfeasibleError) as error:
                logging.getLogger("lsi").info("seed %d, %s%s: %s", seed, method.name, name, error)
                found[method.name + name] = None
    if plant.extent:
        costs = [costs[0] for costs in found.values() if costs]
        exact = max(min(costs, default=0), lsi.centralized_cost(plant, rtol=1e-7))
    else:
        exact = precise.lqg_cost(plant)
    return {name: both and max(abs(J / exact - 1) for J in both) for name, both in found.items()}


def report(rows):
    for name, column in rows.items():
        answers = [error for error in column if error is not None]
        raised, wrong = column.count(None), sum(error > 1e-6 for error in answers)
        print(f"{name}: {raised} of {len(column)} raise, {wrong} wrong, worst {max(answers):.1e}")


if __name__ == "__main__":
    family, seeds, rows = sys.argv[1], range(int(sys.argv[2])), collections.defaultdict(list)
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        results = pool.map({"hard": errors, "ordinary": ordinary_errors}[family], seeds)
        for seed, found in zip(seeds, results, strict=True):
            for name, error in found.items():
                rows[name if family == "hard" else ordinary_plants.KINDS[seed % 5]].append(error)
    report(rows)
