"""Simulate a plant and its controller on a finite lattice."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lsi.algebra.offsets import Offset, public
from lsi.algebra.sites.sites import Sites
from lsi.analysis.finite.loop import FiniteLaw, FiniteLoop, own_sites
from lsi.analysis.lattice.loop import Law
from lsi.base.arguments import Array, as_array, as_choice, as_generator, as_integer
from lsi.base.memory import require_memory
from lsi.base.names import as_entries
from lsi.base.progress import progress_bar, waiting
from lsi.base.sampling import common_sampling_time
from lsi.lattices.folding import WORK_COPIES
from lsi.limits.law import HasController, LimitedLaw, unwrapped
from lsi.links.links import Links, as_links
from lsi.plants.machine import Machine, as_machine
from lsi.plants.plant import LTSIPlant, names_of
from lsi.simulation.result import SIGNALS, Simulation
from lsi.simulation.run import Run
from lsi.simulation.stability import require_stable

_BATCH = 10_000  # numbers of w; a batch of states then stays in the cache
_FEW_ENTRIES = 4  # of a site, up to which copying each on its own is faster


def simulate(
    plant: LTSIPlant | Machine | Sequence[Any],
    controller: Law | FiniteLaw | LimitedLaw | HasController,
    sites: Offset | None = None,
    steps: int | None = None,
    *,
    x0: Any = None,
    w: Any = None,
    seed: int | np.random.Generator | None = None,
    boundary: Any = None,
    u_limits: Any = None,
    check_stability: bool = True,
    keep: str | Sequence[str] = SIGNALS,
    every: int = 1,
    reference: Any = None,
    links: Links | None = None,
    arrivals: Any = None,
) -> Simulation:
    """Run the closed loop. Work is linear in sites times steps, and memory in what is kept.

    Parameters
    ----------
    plant : Machine or LTSIPlant
        Signals have the machine's shape, and are zero at absent sites. So is u where it is dead.
    controller : Controller, MachineController, LimitedController, Design or Tuned
        It starts at rest.
    sites, boundary : optional
        As for `verify`: with a plant, or a list of them, they make a `Machine`.
    steps : int, optional
        By default, the length of `w`.
    x0 : array_like, optional
        The initial state, ``(*sites, states)``; with one state per site, also one number for all.
        Zero by default.
    w : array_like, optional
        The disturbance, ``(steps, *sites, disturbances)``. Zero by default.
    seed : int or numpy.random.Generator, optional
        In place of `w`: draw white noise of unit variance from this seed. It also seeds the
        losses of the `links`, and may then come with `w`.
    u_limits : float, pair or mapping, optional
        The plant receives u cut to these limits, which are as for `with_limits`. Unlike there, the
        controller is not told, so it may wind up.
    check_stability : bool
        Whether to make sure, as `verify` does, that a lattice with ends or with sites that differ
        is stable. It also warns if the loop amplifies along a string. Under links, use `verify`.
    keep : str or sequence of str
        The signals to store, among "x", "u", "y", "zeta" and "w".
    every : int
        Store only the steps 0, `every`, 2 `every`, and so on.
    reference : float, array_like or mapping, optional
        The controller sees ``y - reference``, and zero at a dead measurement. It is a number, has
        the shape ``(*sites, measurements)``, ``sites`` or ``(measurements,)``, or is stacked over
        the present sites. Any of these may have the steps in front; where two readings fit, the one
        without steps holds. A mapping gives set-points for some measurements, by name or index.
    links : Links, optional
        Without a `seed`, their losses differ from run to run.
    arrivals : array_like of bool, optional
        In place of random losses: whether the message that is sent at each step reaches each site
        on each link, with the shape ``(steps, *sites, links)``. The links are the controller's
        `offsets` other than 0. The last axes may be left out, so ``(steps,)`` is for all at once.

    Raises
    ------
    UnstableError
        If that check fails.

    Examples
    --------
    >>> design = lsi.SLParameterization(lsi.plants.Wave()).synthesize(extent=3)
    >>> lsi.simulate(design.plant, design.controller, sites=50, steps=200, seed=1).u.shape
    (200, 50, 1)
    """
    linear, _ = unwrapped(controller)
    machine = as_machine(plant, sites, boundary, own_sites(linear))
    loop = FiniteLoop.of(machine, linear)
    first, lattice, links = loop.plant.typical, loop.sites, as_links(links)
    dt = common_sampling_time(("the plant", machine.dt), ("controller", linear.dt))
    w = None if w is None else as_array(w, "w")
    times = range(0, steps := _steps(steps, w), every := as_integer(every, "every", minimum=1))
    records = _records(loop, keep, len(times))
    noise_seed = None if links.loss and w is not None else seed
    loads = _disturbances(w, noise_seed, steps, lattice, first.ndisturbances)
    state = _initial_state(x0, lattice, first.nstates)
    run = Run.of(machine, loop, controller, steps, seed, u_limits, reference, links, arrivals)
    if check_stability and not run.law.traffic and not (lattice.periodic and loop.is_uniform):
        with waiting("simulate"):
            require_stable(loop)
    pattern = []
    with np.errstate(over="ignore", invalid="ignore"), progress_bar(steps, None, "simulate") as bar:
        for span, batch in run.batches(state, loads, records):
            if run.law.traffic and links.loss and every == 1:
                pattern.append(run.law.traffic.arrivals)
            skipped, row = -span.start % every, -(-span.start // every)
            for signal, record in records.items():
                values = lattice.scattered(batch[signal][skipped::every])
                _copy(values, record[row : row + len(values)])
            for _ in span:
                bar("")
    kept: dict[str, Any] = dict.fromkeys(SIGNALS) | records
    kept["arrivals"] = lattice.scattered(np.array(pattern)) if pattern else None
    return Simulation((dt or 1.0) * np.array(times), **kept, names=names_of(first), every=every)


def _copy(values: Array, target: Array) -> None:
    """NumPy's inner loop is the target's last axis, which is slow for a stencil's few entries."""
    if values.strides[-1] == values.itemsize or values.shape[-1] > _FEW_ENTRIES:
        target[...] = values
    else:
        for entry in range(values.shape[-1]):
            target[..., entry] = values[..., entry]


def _steps(steps: Any, w: Array | None) -> int:
    if steps is None:
        if w is None:
            raise ValueError("give steps, or a disturbance w that sets their number")
        steps = len(np.atleast_1d(w))
    return as_integer(steps, "steps", minimum=1)


def _initial_state(x0: Any, lattice: Sites, size: int) -> Array:
    state = as_array(0 if x0 is None else x0, "x0")
    if state.size == 1 and (size == 1 or not state.any()):
        return np.full((lattice.count, size), state.item())
    return lattice.signal(state, "x0", size)


def _records(loop: FiniteLoop, keep: Any, steps: int) -> dict[str, Array]:
    """Room for so many steps of the signals in `keep`."""
    P, controller, lattice = loop.plant.typical, loop.on_lattice.controller, loop.sites
    counts = P.nstates, P.ninputs, P.nmeasurements, P.nregulated, P.ndisturbances
    sizes = dict(zip(SIGNALS, counts, strict=True))
    kept = {as_choice(own, "an entry of keep", SIGNALS) for own in as_entries(keep, "keep")}
    if not kept:
        raise ValueError(f"keep is empty; name some of {', '.join(SIGNALS)}")
    taps = 1 + len(controller.offsets) + len(P.A.offsets)
    work = WORK_COPIES * taps * (sum(counts) + controller.order)
    require_memory(
        math.prod(lattice.shape) * (steps * sum(sizes[signal] for signal in kept) + work),
        f"a simulation of {public(lattice.shape)} sites for {steps} steps",
        "ask for fewer, or store less with keep= and every=",
    )
    return {signal: np.empty((steps, *lattice.shape, sizes[signal])) for signal in kept}


def _disturbances(
    w: Array | None, seed: Any, steps: int, lattice: Sites, size: int
) -> Iterable[Array]:
    """In batches of steps."""
    length = max(1, _BATCH // (lattice.count * max(size, 1)))
    starts = range(0, steps, length)
    if w is not None and seed is not None:
        raise ValueError("give w, or a seed for random disturbances, but not both")
    if w is not None:
        return np.split(lattice.signal(w, "w", size, (steps,)), starts[1:])
    draw = np.zeros if seed is None else as_generator(seed).standard_normal
    return (draw((min(length, steps - start), lattice.count, size)) for start in starts)
