"""Simulate a plant and its controller on finitely many sites."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import (
    Array,
    as_array,
    as_choice,
    as_generator,
    as_integer,
    common_sampling_time,
    read_only,
)
from lsi._base.names import Names, as_entries
from lsi._base.reporting import progress_bar, waiting_clock, warn
from lsi._base.resources import require_memory
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stability import scaling_advice, verdict_on
from lsi.analysis.prompt import MachineLoop
from lsi.analysis.report import report_on
from lsi.analysis.run import Run
from lsi.controllers.law import ControllerLike, open_controller
from lsi.controllers.links import Links, as_links
from lsi.errors import TooLargeError, UnstableError
from lsi.plants.machine import Machine, as_machine
from lsi.plants.plant import LTSIPlant
from lsi.spatial.folding import WORK_COPIES
from lsi.spatial.layout import SignalLayout
from lsi.spatial.offsets import Offset, public

SIGNALS = ("x", "u", "y", "zeta", "w")


def _kept(values: Any) -> Any:
    return None if values is None else read_only(values)


@attrs.frozen(eq=False, repr=False)
class Simulation:
    """The signals of a simulation, each with the shape ``(steps, *sites, size)``.

    Attributes
    ----------
    x, u, y, zeta, w : ndarray
        State, input, measurement, regulated output and disturbance; None if not kept.
    time : ndarray
        The time of each step that was kept.
    every : int
        The number of steps from one of those to the next.
    arrivals : ndarray
        Under lossy links, and if all steps were kept: the pattern with which to replay this run.
    names : mapping
        Those of the plant. ``run["gap"]`` is the entry of that name, with the shape
        ``(steps, *sites)``; where several signals have it, write ``run["y", "gap"]``.
    owners : mapping
        Those of a machine from matrices. Its signals have the shape ``(steps, size)``, and so has a
        zeta that holds differences along the edges of a graph.
    """

    time: Array = attrs.field(converter=read_only)
    x: Array = attrs.field(converter=_kept)
    u: Array = attrs.field(converter=_kept)
    y: Array = attrs.field(converter=_kept)
    zeta: Array = attrs.field(converter=_kept)
    w: Array = attrs.field(converter=_kept)
    names: Names = attrs.field(factory=Names)
    every: int = 1
    arrivals: Array | None = attrs.field(default=None, converter=_kept)
    owners: Mapping[str, Array] = attrs.field(factory=dict)

    def __getitem__(self, key: str | tuple[str, str | int]) -> Array:
        signal, index = entry_of(self, *key if isinstance(key, tuple) else (None, key))
        return getattr(self, signal)[..., index]

    def __repr__(self) -> str:
        kept = [signal for signal in SIGNALS if getattr(self, signal) is not None]
        sites = "x".join(map(str, getattr(self, kept[0]).shape[1:-1]))
        subject = f"{sites} sites" if sites else "a machine"
        return f"<Simulation of {subject} for {len(self.time)} steps: {', '.join(kept)}>"


def entry_of(run: Simulation, signal: Any, entry: Any) -> tuple[str, int]:
    """Return the signal and the index in it that a user's `entry` names.

    With no `signal`, the name `entry` has to tell it.
    """
    if signal is None:
        owners = [signal for signal, names in run.names.items() if entry in names]
        if len(owners) != 1:
            problem = f"in {' and '.join(owners)}" if owners else f"not among the names {run.names}"
            raise ValueError(f"{entry!r} is {problem}; give the signal too, as in ['x', 0]")
        (signal,) = owners
    signal = as_choice(signal, "signal", SIGNALS)
    if getattr(run, signal) is None:
        raise ValueError(f"{signal} was not kept; add it to the argument keep of simulate")
    return signal, run.names.index(signal, getattr(run, signal).shape[-1], entry, "entry")


_BATCH_SIZE = 10_000  # numbers of w; a batch of states then stays in the cache
_FEW_ENTRIES = 4  # of a site, up to which copying each on its own is faster


def simulate(
    plant: LTSIPlant | Machine | Sequence[Any],
    controller: ControllerLike,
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
        Signals have the machine's shape, and are zero at absent sites. So is u where it is dead. On
        a machine from matrices, each signal here and below is in its own order, with no sites.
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
    opened = open_controller(controller)
    linear = opened.linear
    machine = as_machine(plant, sites, boundary, opened.sites)
    loop = FiniteLoop.of(machine, linear)
    layouts = {signal: loop.plant.layout(signal) for signal in SIGNALS}
    lattice = loop.sites
    links = as_links(links)
    dt = common_sampling_time(("the plant", machine.dt), ("controller", linear.dt))
    w = None if w is None else as_array(w, "w")
    steps = _steps(steps, w)
    every = as_integer(every, "every", minimum=1)
    times = range(0, steps, every)
    records = _records(loop, layouts, keep, len(times))
    noise_seed = None if links.loss and w is not None else seed
    loads = _disturbances(w, noise_seed, steps, layouts["w"])
    state = _initial_state(x0, layouts["x"])
    run = Run.of(machine, loop, opened, steps, seed, u_limits, reference, links, arrivals)
    if check_stability and not run.law.traffic and not (lattice.is_closed and loop.is_uniform):
        with waiting_clock("simulate"):
            require_stable(loop)
    pattern = []
    with np.errstate(over="ignore", invalid="ignore"), progress_bar(steps, None, "simulate") as bar:
        for span, batch in run.batches(state, loads, records):
            if run.law.traffic and links.loss and every == 1:
                pattern.append(run.law.traffic.arrivals)
            skipped = -span.start % every
            row = -(-span.start // every)
            for signal, record in records.items():
                values = layouts[signal].shown(batch[signal][skipped::every])
                _copy(values, record[row : row + len(values)])
            for _ in span:
                bar("")
    kept: dict[str, Any] = dict.fromkeys(SIGNALS) | records
    kept["arrivals"] = lattice.scattered(np.array(pattern)) if pattern else None
    kept["names"] = Names({key: each.names.get(each.signal) for key, each in layouts.items()})
    kept["owners"] = machine.owners
    return Simulation((dt or 1.0) * np.array(times), **kept, every=every)


def _copy(values: Array, target: Array) -> None:
    """Copy a signal into its record.

    NumPy's inner loop is the target's last axis, which is slow for a stencil's few entries.
    """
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


def _initial_state(x0: Any, layout: SignalLayout) -> Array:
    state = as_array(0 if x0 is None else x0, "x0")
    if state.size == 1 and (layout.size == 1 or not state.any()):
        return np.full(layout.inner, state.item())
    return layout.read(state, "x0")


def _records(
    loop: FiniteLoop, layouts: Mapping[str, SignalLayout], keep: Any, steps: int
) -> dict[str, Array]:
    """Return room for so many steps of the signals in `keep`."""
    law = loop.laws.kinds[loop.laws.commonest]
    sizes = {signal: math.prod(layout.shape) for signal, layout in layouts.items()}
    kept = {as_choice(name, "an entry of keep", SIGNALS) for name in as_entries(keep, "keep")}
    if not kept:
        raise ValueError(f"keep is empty; name some of {', '.join(SIGNALS)}")
    taps = 1 + len(law.offsets) + len(loop.plant.typical.A.offsets)
    work = WORK_COPIES * taps * (sum(sizes.values()) + loop.sites.count * law.order)
    require_memory(
        steps * sum(sizes[signal] for signal in kept) + work,
        f"a simulation of {public(loop.sites.shape)} sites for {steps} steps",
        "ask for fewer, or store less with keep= and every=",
    )
    return {signal: np.empty((steps, *layouts[signal].shape)) for signal in kept}


def _disturbances(w: Array | None, seed: Any, steps: int, layout: SignalLayout) -> Iterable[Array]:
    """Yield the disturbances in batches of steps."""
    length = max(1, _BATCH_SIZE // max(math.prod(layout.inner), 1))
    starts = range(0, steps, length)
    if w is not None and seed is not None:
        raise ValueError("give w, or a seed for random disturbances, but not both")
    if w is not None:
        return np.split(layout.read(w, "w", (steps,)), starts[1:])
    draw = np.zeros if seed is None else as_generator(seed).standard_normal
    return (draw((min(length, steps - start), *layout.inner)) for start in starts)


def require_stable(loop: FiniteLoop) -> None:
    """Raise `UnstableError` unless the loop is stable or marginal, and warn if it amplifies."""
    loop = loop.as_read
    report = report_on(MachineLoop(loop))
    if not (report.stable or report.marginal):
        mirrors = " or ".join(
            f"boundary={rule!r}" for rule in ("fixed", "free") if _works(loop, rule)
        )
        hint = f"it is stable with mirrored ends, {mirrors}; " if mirrors else ""
        raise UnstableError(
            f"{loop.sites} is unstable, with spectral radius {report.spectral_radius:.4g}; "
            f"{hint}pass check_stability=False to run it as it is{scaling_advice(loop, '. Here ')}"
        )
    if loop.is_uniform and (peak := report.string_peak) and peak.value > 1:
        warn(
            f"{loop.sites} is stable, but amplifies: at the frequency {peak.frequency:.3g}, a "
            f"sinusoid grows {peak.value:.6g} times from each site to the next",
        )


def _works(loop: FiniteLoop, rule: str) -> bool:
    """Return whether this mirror in place of the open ends is quickly shown to be stable."""
    with contextlib.suppress(TooLargeError):
        if loop.laws.is_uniform and not (sites := loop.sites.mirrored(rule)).same_as(loop.sites):
            mirrored = FiniteLoop(attrs.evolve(loop.plant, sites=sites), loop.laws)
            return verdict_on(mirrored).is_stable
    return False
