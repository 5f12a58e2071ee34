"""What users wait for in verify, and how well tune keeps its time limit."""

from functools import partial

import numpy as np
from measure import duration, timed

import lsi
from tests.reference import field_plant, layered_rod

ROD = lsi.plants.HeatRod(loss=0.02)


def with_dead_time(steps):
    """The margin, beside the poles of that loop at the 49 values of theta that it scans."""
    plant = ROD.delayed(inputs=steps)
    law = lsi.Controller(D=-0.01)
    A = (plant.A + plant.B2 @ law.D @ plant.C2)(0, np.linspace(0, np.pi, 49)).real
    return lambda: lsi.verify(plant, law).disk_margin, partial(np.linalg.eigvals, A)


def on_a_string(sites):
    design = lsi.SLParameterization(lsi.plants.Wave()).synthesize(extent=3)
    return [lambda n=n: design.verify(n, boundary="fixed").l1_norm for n in (sites, sites // 10)]


def with_a_slow_pole(gap):
    def lag(gap):
        return lsi.verify(lsi.LTSIPlant(1 - gap, gap, 0, 1, 0), lsi.Controller(D=0)).l1_norm

    return partial(lag, gap), partial(lag, 0.1)


WORK = [
    ("`disk_margin`, 150 steps of dead time", "its poles at 49 thetas", with_dead_time, 150, 10),
    ("`l1_norm`, 50,000 sites, fixed ends", "5,000 sites", on_a_string, 50_000, 500),
    ("`l1_norm`, a pole at 1 - 1e-7", "a pole at 0.9", with_a_slow_pole, 1e-7, 1e-3),
]
LIMITED = [
    ("rod, 200 hops", lambda: ROD, {"communication_extent": 200, "order": 0}),
    ("2-D wave, 12 hops", lsi.plants.Wave2D, {"communication_extent": 12, "order": 1}),
    ("layered rod of order 20", partial(layered_rod, 20), {"communication_extent": 3}),
    ("`optics`, 3 hops", partial(field_plant, "optics"), {"communication_extent": 3, "order": 2}),
    ("wave, `L1()`", lsi.plants.Wave, {"communication_extent": 3, "objective": lsi.L1()}),
]


def measure_verification(quick):
    print("\n| verify and | time | beside | its time | times as long |\n" + "|---" * 5 + "|")
    for name, beside, prepare, size, small in WORK:
        own, other = (timed(work, not quick)[0] for work in prepare(small if quick else size))
        cells = name, duration(own), beside, duration(other), f"{own / other:.1f}"
        print(f"| {' | '.join(cells)} |", flush=True)
    print("\n| tune with `time_limit=2` | time over the limit |\n|---|---|")
    for name, make, request in [] if quick else LIMITED:
        seconds, _ = timed(partial(lsi.tune, make(), **request, time_limit=2), 0)
        print(f"| {name} | {seconds / 2:.2f} |", flush=True)
