"""Each piece of work beside its baseline."""

import subprocess
import sys
from functools import partial

import numpy as np
from baselines import fir_by_cvxpy, lqg_by_scipy, model_matching_by_scipy
from measure import duration, timed

import lsi

PLANT = lsi.plants.SecondOrderChain()


def compare_all(quick, full):
    budget = 0 if quick else 3
    sl = lsi.SLParameterization(PLANT)
    sl.synthesize(parameter_extent=1)  # loads SciPy, and factors the plant
    sl.synthesize(extent=3)

    def cost(**request):
        return lambda: sl.synthesize(**request).cost

    def compare(work, ours, baseline, theirs):
        (our_time, our_cost), (their_time, their_cost) = timed(ours, budget), timed(theirs, budget)
        costs = "" if our_cost is None else f"{our_cost:.10f} vs {their_cost:.10f}"
        cells = work, duration(our_time), baseline, duration(their_time)
        print(f"| {' | '.join(cells)} | {their_time / our_time:,.2f} | {costs} |", flush=True)

    print("| work | lsi | baseline | its time | times faster | costs |\n" + "|---" * 6 + "|")
    for E in [3] if quick else [30, 100]:
        by_scipy = partial(model_matching_by_scipy, sl.model_matching(parameter_extent=E))
        compare(f"parameter_extent={E}", cost(parameter_extent=E), "SciPy's Riccati", by_scipy)

    rings = [(3, 9, 4)] if quick else [(4, 11, 20), (12, 27, 20)][: 1 + full]
    fir_by_cvxpy(PLANT, 3, 9, 3)  # so that the import is not timed
    for extent, sites, horizon in rings:
        by_cvxpy = partial(fir_by_cvxpy, PLANT, extent, sites, horizon)
        baseline = f"cvxpy, {sites} sites, horizon {horizon}"
        compare(f"extent={extent}", cost(extent=extent), baseline, by_cvxpy)

    E = 3 if quick else 30
    compare(
        f"extent={E + 2}", cost(extent=E + 2), f"parameter_extent={E}", cost(parameter_extent=E)
    )

    by_loop = partial(lqg_by_scipy, PLANT, *first_grid())
    compare("centralized_cost", partial(lsi.centralized_cost, PLANT), "SciPy loop", by_loop)
    compare("import lsi", importing("lsi"), "numpy, scipy.linalg", importing("numpy, scipy.linalg"))


def first_grid():
    """The 104 frequencies that centralized_cost needs here: two Gauss rules on four panels."""
    (coarse, _), (fine, weights) = map(np.polynomial.legendre.leggauss, (10, 16))
    thetas = np.pi / 8 * np.add.outer([1, 3, 5, 7], np.concatenate([coarse, fine]))
    return thetas.ravel(), np.tile(np.concatenate([0 * coarse, weights]), 4)


def importing(modules):
    def work():
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)

    return work
