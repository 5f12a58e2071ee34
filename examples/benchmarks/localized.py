"""Exact synthesis on a chain with every other site actuated, beside FIR synthesis by cvxpy."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy
from measure import duration, timed, with_peak_memory

import lsi

HORIZON = 20
EXTENTS = {"R": 5, "N": 6, "M": 6, "L": 7}


def chain(count, differs):
    """Return the sparse blocks and the owners. Each state and measurement has its own noise."""
    factors = np.random.default_rng(0).uniform(0.9, 1.1, count) if differs else np.ones(count)
    diagonals = [0.5 * factors[1:], 0.25 * factors, 0.5 * factors[1:]]
    one = scipy.sparse.eye_array(count, format="csr")
    B2 = one[:, ::2]
    blocks = {"A": scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1]), "B2": B2, "C2": one}
    blocks["B1"] = scipy.sparse.hstack([one, 0 * one])
    blocks["D21"] = scipy.sparse.hstack([0 * one, one])
    blocks["C1"] = scipy.sparse.vstack([one, 0 * B2.T])
    blocks["D12"] = scipy.sparse.vstack([0 * B2, B2.T @ B2])
    sites = np.arange(count)
    return blocks, {"x": sites, "u": sites[::2], "y": sites}


def exact(blocks, owners, names):
    machine = lsi.Machine.from_matrices(**blocks, owners=owners)
    kind = lsi.SLParameterization if "L" in names else lsi.StateFeedbackParameterization
    return kind(machine).synthesize(extent={name: EXTENTS[name] for name in names})


def with_controller(*problem):
    return exact(*problem).controller


def dense_fir(blocks, owners, names):
    """Return the cost of FIR maps whose matrices are variables, with zeros beyond the extent."""
    A, B2 = blocks["A"], blocks["B2"]
    sides = {"R": "xx", "M": "ux", "N": "xy", "L": "uy"}
    maps = {}
    constraints = []
    for name in names:
        is_far = np.abs(np.subtract.outer(*(owners[key] for key in sides[name]))) > EXTENTS[name]
        first = 0 if name == "L" else 1
        variables = [cp.Variable(is_far.shape) for _ in range(first, HORIZON + 1)]
        constraints += [G[is_far] == 0 for G in variables if is_far.any()]
        maps[name] = [np.zeros(is_far.shape)] * first + variables + [np.zeros(is_far.shape)]
    R, M = maps["R"], maps["M"]
    for t in range(HORIZON + 1):
        impulse = np.eye(A.shape[0]) if t == 0 else 0
        constraints.append(R[t + 1] == A @ R[t] + B2 @ M[t] + impulse)
        if "L" in names:
            N, L = maps["N"], maps["L"]
            constraints.append(N[t + 1] == A @ N[t] + B2 @ L[t])
            constraints.append(R[t + 1] == R[t] @ A + N[t] + impulse)
            constraints.append(M[t + 1] == M[t] @ A + L[t])
    squares = sum(cp.sum_squares(G) for sequence in maps.values() for G in sequence)
    return np.sqrt(cp.Problem(cp.Minimize(squares), constraints).solve(cp.CLARABEL) / A.shape[0])


def measure_localized(quick):
    titles = "feedback | sites | design | memory | with controller | cost | FIR | its cost | ratio"
    print(f"\n| {titles} |\n" + "|---" * 9 + "|")
    cases = [("RM", 100, False, True), ("RM", 500, True, False), ("RM", 2000, True, False)]
    cases += [("RNML", 20, False, True), ("RNML", 40, False, False)]
    for names, count, differs, has_baseline in [("RM", 6, False, True)] if quick else cases:
        problem = *chain(count, differs), names
        seconds, design = timed(partial(exact, *problem), 0 if quick else 1)
        _, memory = with_peak_memory(partial(exact, *problem))
        whole, _ = timed(partial(with_controller, *problem), 0)
        cells = [
            "output" if "L" in names else "state",
            f"{count:,}{', all differ' if differs else ''}",
        ]
        cells += [
            duration(seconds),
            f"{memory / 1e6:,.0f} MB",
            duration(whole),
            f"{design.cost:.7g}",
        ]
        if has_baseline:
            baseline, cost = timed(partial(dense_fir, *problem), 0)
            assert design.cost <= cost * (1 + 1e-6)
            cells += [duration(baseline), f"{cost:.7g}", f"{baseline / seconds:.3g}"]
        print(f"| {' | '.join([*cells, '', '', ''][:9])} |", flush=True)
