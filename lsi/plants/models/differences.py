"""Differences between neighbouring sites, on a lattice of any number of axes."""

import numpy as np

from lsi.spatial.offsets import ball
from lsi.spatial.spatial_tf import SpatialTF, shift


def laplacian(axes: int) -> SpatialTF:
    """Return the sum of the differences from a site to all its neighbours."""
    star = ball(1, axes)
    return SpatialTF({tuple(k): 1 if k.any() else 1 - len(star) for k in star})


def slopes(axes: int) -> SpatialTF:
    """Return a column with, for each axis, a site's value less that of the site before it."""
    return SpatialTF.block([[1 - shift(tuple(step))] for step in np.eye(axes, dtype=int)])
