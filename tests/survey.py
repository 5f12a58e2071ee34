"""Count wrong answers and refusals on hard plants: python -m tests.survey COUNT"""

import collections
import sys

import lsi
from tests.hard_plants import draw
from tests.oracles import precise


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


if __name__ == "__main__":
    columns = collections.defaultdict(list)
    for seed in range(int(sys.argv[1])):
        for name, error in errors(seed).items():
            columns[name].append(error)
    for name, column in columns.items():
        answers = [error for error in column if error is not None]
        raised, wrong = column.count(None), sum(error > 1e-6 for error in answers)
        print(f"{name}: {raised} of {len(column)} raise, {wrong} wrong, worst {max(answers):.1e}")
