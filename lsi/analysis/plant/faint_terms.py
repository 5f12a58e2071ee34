"""Amplify the faint terms of a cost, so that a divergence at a drift cannot hide behind the rest.

Whether the optimal cost diverges depends on the orders with which the noise drives a drift and the
cost sees it. It does not depend on any factor that is not zero.
"""

import numpy as np

from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import entry_sizes, symbol
from lsi.analysis.plant.drift import Drifts
from lsi.base.arguments import Array
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.solvers.linear.scaling import nonzero

_ROUNDING = 1e-14  # of the taps; a term that it explains is no term


def amplified(plant: LTSIPlant, drifts: Drifts) -> LTSIPlant:
    """Return a plant whose optimal cost diverges if this one's does, and has no faint term."""
    parts = parts_of(plant)
    A, B1, B2, C1, C2, D11, D12, D21, _ = plant.blocks.values()
    rows = np.diag(1 / nonzero(entry_sizes(SpatialTF.block([[C1, D12]])).sum(axis=1)))
    columns = np.diag(1 / nonzero(entry_sizes(SpatialTF.block([[B1], [D21]])).sum(axis=0)))
    C1 = rows @ C1
    B1 = B1 @ columns
    for mode in drifts.modes:
        theta = np.real(mode.theta)[None]
        if mode.kind == "uncontrollable":
            B1 = _seeing(B1.T, A.T, B2.T, mode.z, theta).T
        else:
            C1 = _seeing(C1, A, C2, mode.z, theta)
    D11 = rows @ D11 @ columns
    changed = {"B1": B1, "C1": C1, "D11": D11, "D12": rows @ D12, "D21": D21 @ columns}
    return LTSIPlant(parts._replace(blocks=parts.blocks | changed))


def _seeing(weight: SpatialTF, A: SpatialTF, C2: SpatialTF, z: complex, theta: Array) -> SpatialTF:
    """Return the `weight`, with the gain 1 in each row that sees a real mode which C2 hides."""
    pencil = np.vstack([z * np.eye(A.shape[0]) - symbol(A, theta)[0], symbol(C2, theta)[0]])
    on_mode = symbol(weight, theta)[0]
    if np.abs(np.vstack([pencil, on_mode]).imag).max() > _ROUNDING:
        return weight
    _, singular_values, directions = np.linalg.svd(pencil.real)
    gap = singular_values[:-1].min(initial=1.0) / max(singular_values[0], 1.0)
    gains = on_mode.real @ directions[-1]
    is_seen = np.abs(gains) * gap > _ROUNDING
    return weight + np.outer(np.where(is_seen, np.sign(gains) - gains, 0), directions[-1])
