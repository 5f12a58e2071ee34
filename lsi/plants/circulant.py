"""Read the taps of a plant off its ring."""

import itertools
import math
from typing import Any

import numpy as np

from lsi.algebra.offsets import Offset, as_sites, public
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.base.arguments import Array, as_array, as_integer
from lsi.base.sampling import as_sampling_time
from lsi.base.warning import warn
from lsi.lattices.folding import dense

_ROUNDING = 1e-12  # by which sites may differ, beside the largest value of that entry


def blocks_of_ring(system: Any, sites: Offset, ninputs: int, nmeasurements: int) -> dict[str, Any]:
    """The arguments of `LTSIPlant` for a circulant system from [w; u] to [zeta; y]."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(f"system must be a control.StateSpace, not {type(system).__name__}")
    dt = as_sampling_time(system.dt, "system.dt")
    shape = as_sites(sites, 0)
    count = math.prod(shape)
    A, B, C, D = (as_array(getattr(system, name), f"system.{name}") for name in "ABCD")
    for size, kind in ((len(A), "states"), (B.shape[1], "inputs"), (len(C), "outputs")):
        if size % count:
            raise ValueError(f"system has {size} {kind}, which {count} sites cannot share evenly")
    w = B.shape[1] - count * as_integer(ninputs, "ninputs", minimum=1)
    zeta = len(C) - count * as_integer(nmeasurements, "nmeasurements", minimum=1)
    if min(w, zeta) <= 0:
        raise ValueError(
            "system must map [w; u] to [zeta; y], but ninputs and nmeasurements leave nothing for "
            "w or zeta; append the disturbance inputs and regulated outputs, ahead of u and y"
        )
    matrices = {"A": A, "B1": B[:, :w], "B2": B[:, w:], "C1": C[:zeta], "C2": C[zeta:]}
    matrices |= {"D11": D[:zeta, :w], "D12": D[:zeta, w:], "D21": D[zeta:, :w], "D22": D[zeta:, w:]}
    return {name: _block(matrix, shape, name) for name, matrix in matrices.items()} | {"dt": dt}


def _block(matrix: Array, shape: tuple[int, ...], name: str) -> SpatialTF:
    count, sizes = math.prod(shape), np.array(shape)
    blocks = matrix.reshape(count, len(matrix) // count, count, -1)
    positions = np.indices(shape).reshape(len(shape), -1).T
    offsets = (positions + sizes // 2) % sizes - sizes // 2
    taps: dict[tuple[int, ...], Array] = {}
    for offset, tap in zip(offsets.tolist(), blocks[:, :, 0], strict=True):
        # The opposite site of an even ring lies in both directions, which share its tap.
        ways = [(k, -k) if 2 * k == -size else (k,) for k, size in zip(offset, shape, strict=True)]
        taps |= dict.fromkeys(itertools.product(*ways), tap / math.prod(map(len, ways)))
    block = SpatialTF(taps)
    gaps = np.abs(dense(block, Sites.of(shape, "periodic", 0)).reshape(blocks.shape) - blocks)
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
