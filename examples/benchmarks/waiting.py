"""Simulation, and the requests for which users wait longest, each beside a simpler job."""

import itertools
from functools import partial

import numpy as np
import scipy
from measure import duration, timed

import lsi
from lsi.analysis.machine.loop import FiniteLoop
from tests.reference import field_plant, layered_rod


def laplacian(dimension):
    steps = np.eye(dimension, dtype=int)
    taps = {tuple(sign * step): 1.0 for step in steps for sign in (1, -1)}
    return lsi.SpatialTF(taps) - 2 * dimension


def plate():
    return lsi.LTSIPlant.from_continuous(**lsi.standard_channels(laplacian(2) - 0.1, 1, 1), dt=0.5)


def products(plant, controller, sites, steps, convert):
    """A run that draws the noise and stores x and zeta, by one product per step."""
    loop = FiniteLoop.of(lsi.Machine(plant, sites, boundary="periodic"), controller).matrices
    matrix = convert(scipy.sparse.block_array([loop[:2], loop[2:]], format="csr"))
    states, loads = loop[1].shape

    def run():
        rng = np.random.default_rng(0)
        known = np.zeros(states + loads)
        record = np.empty((steps, matrix.shape[0]))
        for t in range(steps):
            known[states:] = rng.standard_normal(loads)
            record[t] = matrix @ known
            known[:states] = record[t, :states]

    return run


def simulations(quick):
    chain = lsi.plants.SecondOrderChain()
    law = lsi.tune(chain, communication_extent=2, order=2, progress=False).controller
    for name, plant, K, sites, steps, kind, convert in [
        ("paper's plant", chain, law, 20, 20_000, "sparse", lambda M: M),
        ("paper's plant", chain, law, 10_000, 300, "sparse", lambda M: M),
        ("plate", plate(), lsi.Controller(D=-0.5), (6, 6), 20_000, "dense", lambda M: M.toarray()),
    ]:
        steps = 3 if quick else steps
        yield (
            f"`simulate`, {name}, `sites={sites}, steps={steps}`",
            partial(lsi.simulate, plant, K, sites, steps, seed=0),
            f"a {kind} product per step",
            products(plant, K, sites, steps, convert),
        )


def designs():
    def verified(kind, make, extent):
        return lambda: kind(make()).synthesize(extent=extent, max_memory=1e10).verify()

    def tuned(make, order):
        return lambda: lsi.tune(make(), communication_extent=1, order=order, progress=False)

    def heat(dimension):
        return lsi.LTSIPlant(**lsi.standard_channels(1.02 + 0.1 * laplacian(dimension), 1, 1))

    rod = partial(layered_rod, 20)
    cruise = partial(field_plant, "cacc_100hz")
    by_sl = "SL", verified(lsi.SLParameterization, rod, 3)
    for name, kind in ("state feedback", "StateFeedback"), ("IO", "IO"):
        method = getattr(lsi, kind + "Parameterization")
        yield f"{name}, layered rod of order 20", verified(method, rod, 3), *by_sl
    by_sl = "SL", verified(lsi.SLParameterization, cruise, [0, 1, 2])
    yield "`tune`, `cacc_100hz`", tuned(cruise, 1), *by_sl
    plain = plate()
    other = "no integral action"
    yield (
        "`tune`, PI on the plate",
        tuned(plain.with_integral_action, 0),
        other,
        tuned(lambda: plain, 0),
    )
    yield (
        "its `centralized_cost`",
        lambda: lsi.centralized_cost(plain.with_integral_action()),
        other,
        lambda: lsi.centralized_cost(plain),
    )
    yield "`tune`, heat in 3-D", tuned(partial(heat, 3), 1), "2-D", tuned(partial(heat, 2), 1)


def measure_waiting(quick):
    print("\n| work | time | compared with | its time | times that |\n" + "|---" * 5 + "|")
    for name, work, other_name, other in itertools.chain(
        simulations(quick), () if quick else designs()
    ):
        (seconds, _), (unit, _) = (timed(job, 0 if quick else 2) for job in (work, other))
        cells = name, duration(seconds), other_name, duration(unit), f"{seconds / unit:.2f}"
        print(f"| {' | '.join(cells)} |", flush=True)
