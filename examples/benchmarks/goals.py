"""Each field case with goals, beside cvxpy on a ring."""

from functools import partial

from circulant import goals_on_a_ring
from measure import duration, peak_memory, timed

import lsi
from tests.reference import FIELD_CASES, field_plant, goals_of


def verified_design(case):
    sl = lsi.SLParameterization(field_plant(case["plant"]))
    design = sl.synthesize(**case["request"], **goals_of(case), progress=False)
    design.verify()
    return design


def compare_goals(quick):
    heads = "plant, goal | lsi | memory | value | lower bound | cvxpy | ratio | its value"
    print(f"\n| {heads} |\n" + "|---" * 8 + "|")
    cases = [case for case in FIELD_CASES if case["group"] == "goals"]
    goals_on_a_ring(field_plant("wave"), cases[1])  # so that no import is timed
    verified_design(cases[1])
    for case in cases[1:2] if quick else cases:
        work = partial(verified_design, case)
        seconds, design = timed(work, 0)
        their_time, value = timed(partial(goals_on_a_ring, design.plant, case), 0)
        (goal,) = goals_of(case).values()
        cells = [f"{case['plant']}, `{str(goal).strip('[]')}`", duration(seconds)]
        cells += [f"{peak_memory(work) / 1e6:.0f} MB", f"{design.value:.6g}"]
        cells += [f"{design.lower_bound:.6g}", duration(their_time), f"{their_time / seconds:.2f}"]
        print(f"| {' | '.join(cells)} | {value:.6g} |", flush=True)
