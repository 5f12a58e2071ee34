"""Simulate a plant and its controller on a ring, a torus or an open string."""

import math
from typing import Any

import attrs
import numpy as np

from lsi.algebra.offsets import Offset, public
from lsi.algebra.spatial_tf import SpatialTF
from lsi.analysis.loop import Law, algebraic_loop, close_loop, joined, loop_dimension
from lsi.analysis.stability import STABILITY_MARGIN
from lsi.arguments import Array, as_array, as_choice, as_integer, read_only
from lsi.errors import NumericalError, TooLargeError, UnstableError
from lsi.lattices.sites import WORK_COPIES, Convolution, Sites
from lsi.limits import require_memory
from lsi.names import Names
from lsi.plants.plant import LTSIPlant, names_of
from lsi.sampling import common_sampling_time
from lsi.solvers.gramian import spectral_radius

_MOST_CHECKED_STATES = 4000  # the eigenvalues then take about a minute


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
    plant: LTSIPlant,
    controller: Law,
    sites: Offset,
    steps: int | None = None,
    *,
    x0: Any = None,
    w: Any = None,
    seed: int | np.random.Generator | None = None,
    boundary: str = "periodic",
    check_stability: bool = True,
) -> Simulation:
    """Run the closed loop. Work and memory are linear in sites times steps.

    Parameters
    ----------
    plant : LTSIPlant
    controller : Controller
        It starts at rest.
    sites : int or tuple of int
        The size of the lattice.
    steps : int, optional
        By default, the length of `w`.
    x0 : array_like, optional
        The initial state, ``(*sites, states)``. Zero by default.
    w : array_like, optional
        The disturbance, ``(steps, *sites, disturbances)``. Zero by default.
    seed : int or numpy.random.Generator, optional
        In place of `w`: draw white noise of unit variance from this seed.
    boundary : {"periodic", "open"}
        On an open string, missing neighbours count as zero.
    check_stability : bool
        Whether to make sure that an open string is stable, which a design does not promise. The
        check takes the eigenvalues of the whole loop, up to 4000 states.

    Raises
    ------
    UnstableError
        If the open string is unstable.

    Examples
    --------
    >>> design = lsi.SLParameterization(lsi.plants.Wave()).synthesize(extent=3)
    >>> lsi.simulate(design.plant, design.controller, sites=50, steps=200, seed=1).u.shape
    (200, 50, 1)
    """
    plant, controller = joined(plant, controller)
    dt = common_sampling_time(("the plant", plant.dt), ("controller", controller.dt))
    lattice = Sites.of(sites, boundary, loop_dimension(plant, controller))
    w = None if w is None else as_array(w, "w")
    steps = _steps(steps, w)
    sizes = plant.nstates, plant.ninputs, plant.nmeasurements, plant.nregulated
    _require_room(plant, controller, lattice, steps)
    w = _disturbance(w, seed, steps, lattice, plant.ndisturbances)
    state = np.zeros((*lattice.shape, plant.nstates))
    if x0 is not None:
        state = lattice.signal(x0, "x0", plant.nstates)
    feedthrough = algebraic_loop(controller.D, plant.D22)
    if not lattice.periodic:
        if (controller.D @ plant.D22).offsets and (controller.D.extent or plant.D22.extent):
            raise ValueError("on an open string, D22 and the direct term must both be on-site")
        if check_stability:
            _require_stable(plant, controller, lattice.shape)

    def acting(*rows: list[SpatialTF]) -> Convolution:
        return Convolution(SpatialTF.block(rows), lattice)

    sense, resolve, leak = acting([plant.C2, plant.D21]), acting([feedthrough]), acting([plant.D22])
    decide, remember = acting([controller.C, controller.D]), acting([controller.A, controller.B])
    move, weigh = acting([plant.A, plant.B1, plant.B2]), acting([plant.C1, plant.D11, plant.D12])
    x, u, y, zeta = (np.empty((*w.shape[:-1], size)) for size in sizes)
    xi = np.zeros((*lattice.shape, controller.order))
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(w)):
            x[t], y[t] = state, sense(np.concatenate([state, w[t]], axis=-1))
            u[t] = resolve(decide(np.concatenate([xi, y[t]], axis=-1)))
            y[t] += leak(u[t])
            xi = remember(np.concatenate([xi, y[t]], axis=-1))
            signals = np.concatenate([state, w[t], u[t]], axis=-1)
            state, zeta[t] = move(signals), weigh(signals)
            if not np.isfinite(signals).all():
                raise NumericalError(f"the simulation overflowed at step {t}: the loop is unstable")
    return Simulation((dt or 1.0) * np.arange(len(w)), x, u, y, zeta, w, names_of(plant))


def _steps(steps: Any, w: Array | None) -> int:
    if steps is None:
        if w is None:
            raise ValueError("give steps, or a disturbance w that sets their number")
        steps = len(np.atleast_1d(w))
    return as_integer(steps, "steps", minimum=1)


def _require_room(plant: LTSIPlant, controller: Law, lattice: Sites, steps: int) -> None:
    width = plant.nstates + plant.ninputs + plant.nmeasurements + plant.nregulated
    width += 2 * plant.ndisturbances  # w is copied once
    taps = 1 + len(controller.offsets) + len(plant.A.offsets)
    per_site = steps * width + WORK_COPIES * taps * (width + controller.order)
    require_memory(
        math.prod(lattice.shape) * per_site,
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


def _require_stable(plant: LTSIPlant, controller: Law, shape: tuple[int, ...]) -> None:
    states = math.prod(shape) * (plant.nstates + controller.order)
    if states > _MOST_CHECKED_STATES:
        raise TooLargeError(
            f"the stability check of an open string with {states} states exceeds its limit of "
            f"{_MOST_CHECKED_STATES}; check a shorter string, then pass check_stability=False"
        )
    matrices = (
        {name: Sites(shape, periodic=False).matrix(block) for name, block in system.blocks.items()}
        for system in (plant, controller)
    )
    radius = float(spectral_radius(close_loop(*matrices)[0]))
    if radius >= 1 - STABILITY_MARGIN:
        raise UnstableError(
            f"the open string of {public(shape)} sites is unstable, with spectral radius "
            f"{radius:.4g}: a design covers rings, not ends; pass check_stability=False to run it"
        )
