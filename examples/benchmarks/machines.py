"""Tuning large machines, beside the lattice's law and beside a dense Riccati solve."""

from functools import partial

import numpy as np
import scipy.linalg
from measure import duration, timed, with_peak_memory

import lsi
from tests.reference import machine_plant

MOST_DENSE = 1400  # states, whose two Riccati equations then take SciPy several minutes


def pupil(across):
    places = np.arange(across) - (across - 1) / 2
    return np.hypot(places, places[:, None]) <= across / 2


def cases(quick):
    """A name, the machine, and its hops, order and own_gains."""
    chain, sheet, optics = map(machine_plant, ("chain", "paper_machine", "optics"))
    if quick:
        yield "wave, 6", lsi.Machine(machine_plant("wave"), 6, dead_inputs=[2]), 0, 1, 1
        return
    for sites in (100, 400, 10_000, 100_000):
        yield f"paper's plant, {sites:,}", lsi.Machine(chain, sites), 2, 2, 2
    yield "sheet, 200, 3 dead", lsi.Machine(sheet, 200, dead_inputs=[40, 90, 150]), 1, 1, 2
    mirror = lsi.Machine(optics, mask=pupil(24), dead_inputs=[(9, 13)])
    yield "mirror, 24 across, 1 dead", mirror, 1, 1, 1


def dense_riccati(machine, plant):
    """The two equations of LQG, which give a controller that needs every link."""
    system = machine.to_control()
    count = machine.mask.sum()
    w = count * plant.ndisturbances
    zeta = count * plant.nregulated
    live = np.append(np.zeros(w, dtype=bool), ~machine.dead_inputs[machine.mask].ravel())
    A, B1, B2, C1, C2 = system.A, system.B[:, :w], system.B[:, live], *np.split(system.C, [zeta])
    D12 = system.D[:zeta, live]
    D21 = system.D[zeta:, :w]
    scipy.linalg.solve_discrete_are(A, B2, C1.T @ C1, D12.T @ D12)
    scipy.linalg.solve_discrete_are(A.T, C2.T, B1 @ B1.T, D21 @ D21.T)


def measure_machines(quick):
    titles = "machine | tune | memory | cost | centralized | lattice's law | dense Riccati | ratio"
    print(f"\n| {titles} |\n" + "|---" * 8 + "|")
    for name, machine, hops, order, own_gains in cases(quick):
        plant = machine.at(np.argwhere(machine.mask)[0])
        request = {"order": order}
        request["communication_extent"] = hops
        work = partial(lsi.tune, machine, **request, own_gains=own_gains)
        (seconds, tuned), memory = with_peak_memory(partial(timed, work, 0))
        cut_off = lsi.verify(machine, lsi.tune(plant, **request).controller).h2_norm
        cells = [name, duration(seconds), f"{memory / 1e6:,.0f} MB", f"{tuned.cost:.5g}"]
        cells += [f"{tuned.centralized_cost:.5g}", f"{cut_off:.5g}".replace("inf", "unstable")]
        if machine.mask.sum() * plant.nstates <= MOST_DENSE:
            dense, _ = timed(partial(dense_riccati, machine, plant), 0)
            cells += [duration(dense), f"{dense / seconds:.2f}"]
        print(f"| {' | '.join([*cells, '', ''][:8])} |", flush=True)
