"""Each piece of work beside its baseline."""

import subprocess
import sys
from functools import partial

import numpy as np
from baselines import fir_by_cvxpy, lqg_by_scipy, model_matching_by_scipy
from circulant import h2_on_a_ring
from measure import duration, timed
from whole_path import CHAIN, whole_path

import lsi

PLANT = CHAIN()


def compare_all(quick, full):
    budget = 0 if quick else 3
    sl = lsi.SLParameterization(PLANT)
    whole_path(CHAIN, extent=3)  # so that no import is timed

    def cost(**request):
        return lambda: lsi.SLParameterization(PLANT).synthesize(**request).cost

    def compare(work, ours, baseline, theirs):
        our_time, our_cost = timed(ours, budget)
        their_time, their_cost = timed(theirs, budget)
        costs = "" if our_cost is None else f"{our_cost:.10f} vs {their_cost:.10f}"
        cells = work, duration(our_time), baseline, duration(their_time)
        print(f"| {' | '.join(cells)} | {their_time / our_time:,.2f} | {costs} |", flush=True)

    print("\n| work | lsi | baseline | its time | times faster | costs |\n" + "|---" * 6 + "|")
    for E in [3] if quick else [30, 100]:
        by_scipy = partial(model_matching_by_scipy, sl.model_matching(parameter_extent=E))
        compare(f"parameter_extent={E}", cost(parameter_extent=E), "SciPy's Riccati", by_scipy)

    fir_by_cvxpy(PLANT, 3, 9, 3)
    for extent, sites, horizon in [(3, 9, 4)] if quick else [(4, 11, 20), (12, 27, 20)]:
        baselines = {"circulant": h2_on_a_ring} | (
            {"dense": fir_by_cvxpy} if full or sites < 20 else {}
        )
        for kind, baseline in baselines.items():
            compare(
                f"extent={extent}, verified",
                partial(whole_path, CHAIN, extent=extent),
                f"{kind} FIR, {sites} sites, horizon {horizon}",
                partial(baseline, PLANT, extent, sites, horizon),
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
