"""Sample a plant that is written in continuous time."""

from typing import Any

import numpy as np

from lsi.algebra.offsets import box
from lsi.algebra.transfer.exponential import cut, expm1
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import symbol
from lsi.base.arguments import Array, as_choice, as_positive
from lsi.base.warning import warn
from lsi.plants.parts import Parts
from lsi.solvers.linear.unit_circle import DOUBLE_POLE, STABILITY_MARGIN

_STEPS = {1: 64, 2: 16}  # from theta = 0 to pi, by dimension, at which growth is sought; 4 beyond


def discretized(model: Parts, dt: Any, method: Any, tolerance: Any) -> Parts:
    """What `LTSIPlant.from_continuous` describes."""
    dt, tolerance = as_positive(dt, "dt"), as_positive(tolerance, "tolerance")
    method = as_choice(method, "method", ("zoh", "euler", "on_site"))
    if tolerance >= 1:
        raise ValueError(f"tolerance is a share of each entry, so must be below 1, not {tolerance}")
    A, B1, B2 = (model.blocks[name] for name in ("A", "B1", "B2"))
    n, rates = A.shape[0], dt * SpatialTF.block([[A, B1, B2]])
    # Each method solves a part of A exactly, and holds the rest over the step, like the inputs.
    exact = {"zoh": A, "euler": 0 * A, "on_site": A.tap((0,) * max(A.dimension, 1))}[method]
    change, error = _held(dt * exact, rates, tolerance / 2)
    if method == "zoh":
        change, lost = cut(change, tolerance - error)
        error += lost
    else:
        _warn_of_growth(dt * A, change[:, :n], method, dt)
    noise = {name: model.blocks[name] / np.sqrt(dt) for name in ("D11", "D21")}
    w = slice(n, n + B1.shape[1])
    moving = {"A": 1 + change[:, :n], "B1": change[:, w] / np.sqrt(dt), "B2": change[:, w.stop :]}
    sampled = Parts(model.blocks | noise | moving, dt, model.notes)
    return sampled.noted(cut_error=error, rates=dt * A if method == "zoh" else None)


def _held(A: SpatialTF, B: SpatialTF, tolerance: float) -> tuple[SpatialTF, float]:
    """The integral of ``exp(A t) B`` over t from 0 to 1, and its error."""
    n, m = B.shape
    change, error = expm1(SpatialTF.block([[A, B], [0, np.zeros((m, m))]]), tolerance)
    return change[:n, n:], error


def _warn_of_growth(rate: SpatialTF, change: SpatialTF, method: str, dt: float) -> None:
    """Warn if ``I + change`` has more growing modes at some theta than ``exp(rate)``."""
    dimension = max(rate.dimension, 1)
    half = _STEPS.get(dimension, 4) * max(rate.extent, 1)
    thetas = np.pi / half * box([0] + [-half] * (dimension - 1), [half] * dimension)
    poles, moved = (np.linalg.eigvals(symbol(G, thetas)) for G in (rate, change))
    noise = STABILITY_MARGIN + DOUBLE_POLE * np.abs(poles).max()
    radii = np.abs(1 + moved)
    spoiled = (radii > 1 + 2 * noise).sum(axis=1) > (poles.real > noise).sum(axis=1)
    if spoiled.any():
        worst = np.where(spoiled, radii.max(axis=1), 0).argmax()
        warn(
            f"method={method!r} at dt={dt:g} makes a stable or undamped mode unstable: at theta = "
            f"{np.round(thetas[worst], 3).tolist()} the spectral radius is "
            f"{radii[worst].max():.6g}; use method='zoh'{_shorter_step(poles, noise, method, dt)}",
        )


def _shorter_step(poles: Array, noise: float, method: str, dt: float) -> str:
    """The advice on dt, where one helps. No step of either method keeps an undamped mode."""
    poles = poles[(poles.real <= noise) & (np.abs(poles) > noise)]
    if not len(poles) or (poles.real >= -noise).any():
        return ""
    if method != "euler":
        return ", or a shorter dt"
    return f", or a dt below {dt * (-2 * poles.real / np.abs(poles) ** 2).min():.3g}"
