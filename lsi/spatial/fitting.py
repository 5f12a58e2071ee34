"""Fit taps to a measured matrix, by least squares."""

from typing import Any

import numpy as np
import scipy

from lsi._base.arguments import Array, as_array
from lsi._base.reporting import warn
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import Sites

_PATTERNED_SHARE = 0.1  # of the matrix's norm, that may stay unexplained beyond noise
_UNEXPLAINED_SHARE = 0.5  # of that norm, that may stay unexplained at all
_MEDIAN_OF_A_NORMAL = 0.6745  # of its modulus, in standard deviations
_SCATTER = 8  # over the root of their number: by how much noisy entries may exceed that estimate


def fitted_taps(matrix: Any, sites: Sites, extent: Any) -> dict[Offset, Array]:
    """Fit taps to a measured matrix, as `SpatialTF.from_matrix` describes."""
    M = as_array(matrix, "matrix")
    count = sites.count
    if M.ndim != 2 or not M.size or M.shape[0] % count or M.shape[1] % count:
        raise ValueError(
            f"matrix has shape {M.shape}, but needs the same number of rows, and of columns, for "
            f"each of the {count} sites; stack both site by site"
        )
    support = lattice.as_support(extent, "extent", sites.dimension)
    if isinstance(support, int) and support >= sum(sites.shape) - sites.dimension + 1:
        raise ValueError(f"extent is {support}, but no two of {sites} are that far apart")
    offsets = lattice.support_offsets(support, sites.dimension)
    rows = M.shape[0] // count
    columns = M.shape[1] // count
    pairs = M.reshape(count, rows, count, columns).swapaxes(1, 2).reshape(count**2, -1)
    sources, signs = sites.sources(offsets)
    where = (count * np.arange(count) + sources).ravel(), np.arange(len(offsets)).repeat(count)
    spread = scipy.sparse.csr_array((1.0 * signs.ravel(), where), (count**2, len(offsets)))
    taps = np.linalg.lstsq((spread.T @ spread).toarray(), spread.T @ pairs)[0]
    _warn_of(pairs - spread @ taps, float(np.linalg.norm(M)), extent)
    return dict(zip(map(lattice.public, offsets), taps.reshape(-1, rows, columns), strict=True))


def _warn_of(residuals: Array, size: float, extent: Any) -> None:
    """Warn of what the fitted taps leave unexplained.

    Noise is in all entries, and a missing tap or an odd site in few, so a median tells them.
    """
    noise = np.median(np.abs(residuals), axis=0) / _MEDIAN_OF_A_NORMAL
    left = float(np.linalg.norm(residuals))
    count = len(residuals)
    patterned = left**2 - (count + _SCATTER * np.sqrt(count)) * (noise**2).sum()
    if patterned > (_PATTERNED_SHARE * size) ** 2 or left > _UNEXPLAINED_SHARE * size:
        warn(
            f"taps of extent={extent} leave {left / size:.0%} of the matrix's norm unexplained. "
            "Try a larger extent or another boundary, and check that rows and columns are stacked "
            "site by site; or else the sites differ, or the measurement is very noisy"
        )
