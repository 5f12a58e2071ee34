"""Each field case of lsi.tune, beside a general optimizer on a ring."""

from functools import partial

from baselines import tune_by_scipy
from measure import duration, peak_memory, timed

import lsi
from tests.reference import FIELD_CASES, field_plant


def compare_tuning(quick):
    heads = "plants, hops, order | tune | memory | cost / reference | baseline | ratio | its cost"
    print(f"\n| {heads} |\n" + "|---" * 7 + "|")
    cases = [case for case in FIELD_CASES if case["group"] == "tune"]
    for case in [
        c for c in cases if not quick or (c["plants"], c["request"]["order"]) == (["flame"], 0)
    ]:
        plants = [field_plant(name) for name in case["plants"]]
        work = partial(lsi.tune, plants, **case["request"], progress=False)
        seconds, tuned = timed(work, 0)
        cells = [", ".join(map(str, ["+".join(case["plants"]), *case["request"].values()]))]
        cells += [duration(seconds), f"{peak_memory(work) / 1e6:.0f} MB"]
        cells += [f"{tuned.cost / case['at_most']:.5f}", "", "", ""]
        if tuned.plant.dimension == 1:
            their_time, law = timed(partial(tune_by_scipy, plants, tuned.controller), 0)
            cost = max(lsi.verify(plant, law).h2_norm for plant in plants) / case["at_most"]
            cells[-3:] = duration(their_time), f"{their_time / seconds:.1f}", f"{cost:.5f}"
        print(f"| {' | '.join(cells)} |", flush=True)
