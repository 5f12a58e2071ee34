"""Make a plant from a continuous model, a transfer function, or the matrices of its ring."""

import itertools
import math
from typing import Any

import numpy as np

from lsi._base.arguments import (
    Array,
    as_array,
    as_choice,
    as_integer,
    as_positive,
    as_sampling_time,
    common_sampling_time,
)
from lsi._base.reporting import warn
from lsi._numerics.unit_circle import DOUBLE_POLE, STABILITY_MARGIN
from lsi.plants.parts import Parts, as_parts, blocks_of
from lsi.spatial.box import Box
from lsi.spatial.folding import dense
from lsi.spatial.local_system import LocalSystem, append_systems
from lsi.spatial.offsets import Offset, as_sites, box, public
from lsi.spatial.operations import cut, expm1
from lsi.spatial.realization import minimal_system
from lsi.spatial.spatial_tf import SpatialTF, as_tf
from lsi.spatial.taps import symbol

METHODS = ("zoh", "euler", "on_site")

_GRID_STEPS = {1: 64, 2: 16}  # from theta = 0 to pi, by dimension; 4 beyond


def discretize(model: Parts, dt: Any, method: Any, tolerance: Any) -> Parts:
    """Sample a continuous plant, as `LTSIPlant.from_continuous` describes."""
    dt = as_positive(dt, "dt")
    tolerance = as_positive(tolerance, "tolerance")
    method = as_choice(method, "method", METHODS)
    if tolerance >= 1:
        raise ValueError(f"tolerance is a share of each entry, so must be below 1, not {tolerance}")
    A, B1, B2 = (model.blocks[name] for name in ("A", "B1", "B2"))
    n = A.shape[0]
    rates = dt * SpatialTF.block([[A, B1, B2]])
    # Each method solves a part of A exactly, and holds the rest over the step, like the inputs.
    exact = {"zoh": A, "euler": 0 * A, "on_site": A.tap((0,) * max(A.dimension, 1))}[method]
    change, error = _held(dt * exact, rates, tolerance / 2)
    if method == "zoh":
        change, lost = cut(change, tolerance - error)
        error += lost
    else:
        dimension = max(A.dimension, 1)
        half = _GRID_STEPS.get(dimension, 4) * max(A.extent, 1)
        thetas = np.pi / half * box([0] + [-half] * (dimension - 1), [half] * dimension)
        warn_of_growth(symbol(dt * A, thetas), symbol(change[:, :n], thetas), method, dt, thetas)
    noise = {name: model.blocks[name] / np.sqrt(dt) for name in ("D11", "D21")}
    w = slice(n, n + B1.shape[1])
    moving = {"A": 1 + change[:, :n], "B1": change[:, w] / np.sqrt(dt), "B2": change[:, w.stop :]}
    sampled = Parts(model.blocks | noise | moving, dt, model.notes)
    return sampled.noted(cut_error=error, rates=dt * A if method == "zoh" else None)


def _held(A: SpatialTF, B: SpatialTF, tolerance: float) -> tuple[SpatialTF, float]:
    """Return the integral of ``exp(A t) B`` over t from 0 to 1, and its error."""
    n, m = B.shape
    change, error = expm1(SpatialTF.block([[A, B], [0, np.zeros((m, m))]]), tolerance)
    return change[:n, n:], error


def warn_of_growth(
    rates: Array, changes: Array, method: str, dt: float, thetas: Array | None = None
) -> None:
    """Warn if any ``I + change`` of a stack has more growing modes than its ``exp(rate)``."""
    poles = np.linalg.eigvals(rates)
    moved = np.linalg.eigvals(changes)
    noise = STABILITY_MARGIN + DOUBLE_POLE * np.abs(poles).max()
    radii = np.abs(1 + moved)
    spoiled = (radii > 1 + 2 * noise).sum(axis=1) > (poles.real > noise).sum(axis=1)
    if spoiled.any():
        worst = np.where(spoiled, radii.max(axis=1), 0).argmax()
        where = "" if thetas is None else f"at theta = {np.round(thetas[worst], 3).tolist()} "
        warn(
            f"method={method!r} at dt={dt:g} makes a stable or undamped mode unstable: {where}"
            "the spectral radius is "
            f"{radii[worst].max():.6g}; use method='zoh'{_shorter_step(poles, noise, method, dt)}",
        )


def _shorter_step(poles: Array, noise: float, method: str, dt: float) -> str:
    """Return the advice on dt, where one helps. No step of either method keeps an undamped mode."""
    poles = poles[(poles.real <= noise) & (np.abs(poles) > noise)]
    if not len(poles) or (poles.real >= -noise).any():
        return ""
    if method != "euler":
        return ", or a shorter dt"
    return f", or a dt below {dt * (-2 * poles.real / np.abs(poles) ** 2).min():.3g}"


def realize_plant(P: Any, ninputs: Any, nmeasurements: Any, dt: Any, names: Any) -> Parts:
    """Realize a transfer function as a plant, as `LTSIPlant.from_transfer` describes."""
    P = as_tf(P, "P")
    dt = common_sampling_time(("P", P.dt), ("the call", as_sampling_time(dt)))
    m = as_integer(ninputs, "ninputs", minimum=1)
    p = as_integer(nmeasurements, "nmeasurements", minimum=1)
    if P.shape[0] <= p or P.shape[1] <= m:
        raise ValueError(
            f"P has shape {P.shape}, so ninputs={m} and nmeasurements={p} leave nothing for w or "
            "zeta; it must map [w; u] to [zeta; y], as [[G, 0, G], [0, 0, 1], [G, 1, G]] does for "
            "a response G with noise on u and y"
        )
    if not P.is_causal():
        raise ValueError(
            f"P is not causal: it answers {-P.delay:g} steps early; write a delay as 1 / z"
        )
    system = minimal_system(P)
    if not system.order:  # a plant has at least one state
        idle = SpatialTF(0)
        system = append_systems([system, LocalSystem(idle, idle[:, :0], idle[:0], idle[:0, :0])])
    return as_parts(list(blocks_of(system, m, p).values()), dt, names)


_ROUNDING = 1e-12  # by which sites may differ, beside the largest value of that entry


def matrices_of_system(system: Any) -> list[Array]:
    """Read the matrices A, B, C and D of a python-control system."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(f"system must be a control.StateSpace, not {type(system).__name__}")
    return [as_array(getattr(system, name), f"system.{name}") for name in "ABCD"]


def split_channels(system: list[Array], m: int, p: int, given_by: str) -> dict[str, Array]:
    """Return the nine blocks of a `system` whose last m inputs are u, and last p outputs y."""
    A, B, C, D = system
    w = B.shape[1] - m
    zeta = len(C) - p
    if min(w, zeta) <= 0:
        raise ValueError(
            f"system must map [w; u] to [zeta; y], but {given_by} leave nothing for "
            "w or zeta; append the disturbance inputs and regulated outputs, ahead of u and y"
        )
    matrices = {"A": A, "B1": B[:, :w], "B2": B[:, w:], "C1": C[:zeta], "C2": C[zeta:]}
    return matrices | {
        "D11": D[:zeta, :w],
        "D12": D[:zeta, w:],
        "D21": D[zeta:, :w],
        "D22": D[zeta:, w:],
    }


def blocks_of_ring(system: Any, sites: Offset, ninputs: int, nmeasurements: int) -> dict[str, Any]:
    """Return the arguments of `LTSIPlant` for a circulant system from [w; u] to [zeta; y]."""
    A, B, C, D = matrices_of_system(system)
    dt = as_sampling_time(system.dt, "system.dt")
    shape = as_sites(sites, 0)
    count = math.prod(shape)
    for size, kind in ((len(A), "states"), (B.shape[1], "inputs"), (len(C), "outputs")):
        if size % count:
            raise ValueError(f"system has {size} {kind}, which {count} sites cannot share evenly")
    m = count * as_integer(ninputs, "ninputs", minimum=1)
    p = count * as_integer(nmeasurements, "nmeasurements", minimum=1)
    matrices = split_channels([A, B, C, D], m, p, "ninputs and nmeasurements")
    return {name: _block(matrix, shape, name) for name, matrix in matrices.items()} | {"dt": dt}


def _block(matrix: Array, shape: tuple[int, ...], name: str) -> SpatialTF:
    """Read the taps of a circulant `matrix` on a ring or torus of this `shape`."""
    count = math.prod(shape)
    sizes = np.array(shape)
    blocks = matrix.reshape(count, len(matrix) // count, count, -1)
    positions = np.indices(shape).reshape(len(shape), -1).T
    offsets = (positions + sizes // 2) % sizes - sizes // 2
    taps: dict[tuple[int, ...], Array] = {}
    for offset, tap in zip(offsets.tolist(), blocks[:, :, 0], strict=True):
        # The opposite site of an even ring lies in both directions, which share its tap.
        ways = [(k, -k) if 2 * k == -size else (k,) for k, size in zip(offset, shape, strict=True)]
        taps |= dict.fromkeys(itertools.product(*ways), tap / math.prod(map(len, ways)))
    block = SpatialTF(taps)
    gaps = np.abs(dense(block, Box.of(shape, "periodic", 0)).reshape(blocks.shape) - blocks)
    wrong = np.argwhere(gaps > _ROUNDING * np.abs(blocks).max(axis=(0, 2), keepdims=True))
    if len(wrong):
        to, _, source, _ = wrong[0]
        raise ValueError(
            f"system is not circulant: in {name}, site {public(positions[source])} acts on site "
            f"{public(positions[to])} differently from how site 0 acts at that offset; all sites "
            "must be alike, the ring closed, and the signals stacked site by site"
        )
    is_opposite = (2 * offsets == -sizes).sum(axis=1) > 0
    if (np.abs(blocks[is_opposite, :, 0]) > _ROUNDING * np.abs(blocks).max(axis=(0, 2))).any():
        warn(
            f"{name} couples opposite sites, which lie in both directions, so half of that "
            "coupling is taken to go each way; give a larger ring to tell the two apart"
        )
    return block
