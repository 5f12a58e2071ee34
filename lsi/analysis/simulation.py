"""Simulate a plant and its controller on a finite lattice."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from lsi.algebra.offsets import Offset, public
from lsi.algebra.spatial_tf import SpatialTF
from lsi.analysis.finite_loop import FiniteLoop
from lsi.analysis.loop import Law
from lsi.analysis.preflight import require_stable
from lsi.analysis.saturation import as_limits
from lsi.arguments import Array, as_array, as_choice, as_integer, read_only
from lsi.errors import NumericalError
from lsi.lattices.sites import WORK_COPIES, Convolution, Sites
from lsi.limits import require_memory
from lsi.names import Names
from lsi.plants.plant import LTSIPlant, names_of
from lsi.sampling import common_sampling_time


@attrs.frozen(eq=False, repr=False)
class Simulation:
    """The signals of a simulation, each with the shape ``(steps, *sites, size)``.

    Attributes
    ----------
    x, u, y, zeta, w : ndarray
        State, input, measurement, regulated output and disturbance.
    time : ndarray
        The time of each step.
    names : mapping
        Those of the plant. ``run["gap"]`` is the entry of that name, with the shape
        ``(steps, *sites)``; where several signals have it, write ``run["y", "gap"]``.
    """

    time: Array = attrs.field(converter=read_only)
    x: Array = attrs.field(converter=read_only)
    u: Array = attrs.field(converter=read_only)
    y: Array = attrs.field(converter=read_only)
    zeta: Array = attrs.field(converter=read_only)
    w: Array = attrs.field(converter=read_only)
    names: Names = attrs.field(factory=Names)

    def __getitem__(self, key: str | tuple[str, str | int]) -> Array:
        signal, index = entry_of(self, *key if isinstance(key, tuple) else (None, key))
        return getattr(self, signal)[..., index]

    def __repr__(self) -> str:
        sites = "x".join(map(str, self.x.shape[1:-1]))
        return f"<Simulation of {sites} sites for {len(self.time)} steps: x, u, y, zeta, w>"


def entry_of(run: Simulation, signal: Any, entry: Any) -> tuple[str, int]:
    """A signal and an index in it. With no `signal`, the name `entry` has to tell it."""
    if signal is None:
        owners = [own for own, names in run.names.items() if entry in names]
        if len(owners) != 1:
            problem = f"in {' and '.join(owners)}" if owners else f"not among the names {run.names}"
            raise ValueError(f"{entry!r} is {problem}; give the signal too, as in ['x', 0]")
        (signal,) = owners
    signal = as_choice(signal, "signal", ("x", "u", "y", "zeta", "w"))
    return signal, run.names.index(signal, getattr(run, signal).shape[-1], entry, "entry")


def simulate(
    plant: LTSIPlant | Sequence[Any],
    controller: Law,
    sites: Offset | None = None,
    steps: int | None = None,
    *,
    x0: Any = None,
    w: Any = None,
    seed: int | np.random.Generator | None = None,
    boundary: Any = "periodic",
    u_limits: Any = None,
    check_stability: bool = True,
) -> Simulation:
    """Run the closed loop. Work and memory are linear in sites times steps.

    Parameters
    ----------
    plant : LTSIPlant, or one per site
        Sites that differ come as a list, nested on a grid, or from `spread`. Each site moves by
        its own plant's taps.
    controller : Controller
        It starts at rest.
    sites : int or tuple of int
        The size of the lattice; by default, that of the list of plants.
    steps : int, optional
        By default, the length of `w`.
    x0 : array_like, optional
        The initial state, ``(*sites, states)``. Zero by default.
    w : array_like, optional
        The disturbance, ``(steps, *sites, disturbances)``. Zero by default.
    seed : int or numpy.random.Generator, optional
        In place of `w`: draw white noise of unit variance from this seed.
    boundary : str, or a sequence
        "periodic" closes a ring. With "open", missing neighbours count as zero. With "fixed" and
        "free", they mirror real sites, with and without a change of sign. A pair gives the first
        and the last end of a line. On a grid, give one rule, or a rule or a pair for each axis.
    u_limits : float, pair or mapping, optional
        The plant receives u cut to plus or minus this, or to (low, high). A mapping gives either
        for some entries, by name or index. The controller is not told, so it may wind up.
    check_stability : bool
        Whether to make sure, as `verify` does, that a lattice with ends or with sites that differ
        is stable. It also warns if the loop amplifies along a string.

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
    loop = FiniteLoop.of(plant, controller, sites, boundary)
    first, law, lattice = loop.plants[0], loop.controller, loop.sites
    dt = common_sampling_time(
        *(("the plant", P.dt) for P in loop.plants), ("controller", controller.dt)
    )
    w = None if w is None else as_array(w, "w")
    steps, limits = _steps(steps, w), as_limits(u_limits, loop)
    sizes = first.nstates, first.ninputs, first.nmeasurements, first.nregulated
    _require_room(loop, steps)
    w = _disturbance(w, seed, steps, lattice, first.ndisturbances)
    state = np.zeros((*lattice.shape, first.nstates))
    if x0 is not None:
        state = lattice.signal(x0, "x0", first.nstates)
    resolve = Convolution(loop.feedthrough, lattice)
    if check_stability and not (lattice.periodic and loop.is_uniform):
        require_stable(loop)

    def acting(
        row: Callable[[Any], list[SpatialTF]], owners: Sequence[Any] = loop.plants
    ) -> Convolution:
        return Convolution([SpatialTF.block([row(own)]) for own in owners], lattice)

    sense, leak = acting(lambda P: [P.C2, P.D21]), acting(lambda P: [P.D22])
    move, weigh = acting(lambda P: [P.A, P.B1, P.B2]), acting(lambda P: [P.C1, P.D11, P.D12])
    decide, remember = acting(lambda K: [K.C, K.D], [law]), acting(lambda K: [K.A, K.B], [law])
    x, u, y, zeta = (np.empty((*w.shape[:-1], size)) for size in sizes)
    xi = np.zeros((*lattice.shape, law.order))
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(w)):
            x[t], y[t] = state, sense(np.concatenate([state, w[t]], axis=-1))
            u[t] = resolve(decide(np.concatenate([xi, y[t]], axis=-1)))
            if limits is not None:
                np.clip(u[t], *limits, out=u[t])
            y[t] += leak(u[t])
            xi = remember(np.concatenate([xi, y[t]], axis=-1))
            signals = np.concatenate([state, w[t], u[t]], axis=-1)
            state, zeta[t] = move(signals), weigh(signals)
            if not (np.isfinite(signals).all() and np.isfinite(xi).all()):
                raise NumericalError(f"the simulation overflowed at step {t}: the loop is unstable")
    return Simulation((dt or 1.0) * np.arange(len(w)), x, u, y, zeta, w, names_of(first))


def _steps(steps: Any, w: Array | None) -> int:
    if steps is None:
        if w is None:
            raise ValueError("give steps, or a disturbance w that sets their number")
        steps = len(np.atleast_1d(w))
    return as_integer(steps, "steps", minimum=1)


def _require_room(loop: FiniteLoop, steps: int) -> None:
    plant, controller, lattice = loop.plants[0], loop.controller, loop.sites
    width = plant.nstates + plant.ninputs + plant.nmeasurements + plant.nregulated
    width += 2 * plant.ndisturbances  # w is copied once
    taps = 1 + len(controller.offsets) + len(plant.A.offsets)
    per_site = steps * width + WORK_COPIES * taps * (width + controller.order)
    require_memory(
        lattice.count * per_site,
        f"a simulation of {public(lattice.shape)} sites for {steps} steps",
        "ask for fewer, or step the controller yourself with controller.runner",
    )


def _disturbance(w: Array | None, seed: Any, steps: int, lattice: Sites, size: int) -> Array:
    if w is not None and seed is not None:
        raise ValueError("give w, or a seed for random disturbances, but not both")
    if isinstance(seed, np.ndarray | float) and np.size(seed) == 1:
        seed = as_integer(seed, "seed", minimum=0)
    if w is not None:
        return lattice.signal(w, "w", size, (steps,))
    shape = (steps, *lattice.shape, size)
    return np.zeros(shape) if seed is None else np.random.default_rng(seed).standard_normal(shape)
