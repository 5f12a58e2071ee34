"""When a pole counts as on the unit circle. Every such decision takes its threshold from here."""

from collections.abc import Sequence

import numpy as np

from lsi._base.arguments import Array

Clusters = Sequence[tuple[complex, int]]
"""Poles on the unit circle, each with its multiplicity."""

ON_THE_CIRCLE = 1e-11
"""Nearer than this, no computation here tells a pole from the circle: a Gramian would take more
than 2**40 steps. Algebra and synthesis count such a pole as unstable."""

STABILITY_MARGIN = 1e-9
"""How far inside a verified loop must have its poles, unless a drift is near. Rounding moves a pole
by 1e-16, so at this distance its cost still has the seven digits that `verify` promises."""

DOUBLE_POLE = 1e-7
SPLIT_POLE = 1e-4
SPLIT_BY_SEARCH = 1e-3
"""How far the pieces of a multiple pole on the circle may lie from it. Rounding splits a pole of
multiplicity k by its k-th root: these are for k = 2, for k up to 4, and for the same where theta is
found by a search, and so is less exact."""

_MATRIX_ROUNDING = 1e-13  # in a matrix of moderate condition
_LONGEST_CHAIN = 4


def poles_on_the_circle(poles: Array) -> Clusters | None:
    """Return the clusters of poles that lie on the unit circle, or None if one is outside.

    Rounding splits a multiple pole, but keeps the mean of its pieces.
    """
    clusters = []
    while np.abs(poles).max(initial=0.0) >= 1 - STABILITY_MARGIN:
        gaps = np.abs(poles - poles[np.abs(poles).argmax()])
        poles = poles[np.argsort(gaps, kind="stable")]
        gaps = np.sort(gaps)
        counts = np.arange(1, np.count_nonzero(gaps <= SPLIT_POLE) + 1)
        means = np.cumsum(poles[: len(counts)]) / counts
        fits = np.abs(np.abs(means) - 1) <= STABILITY_MARGIN
        fits &= gaps[: len(counts)] <= 2 * _MATRIX_ROUNDING ** (
            1 / np.minimum(counts, _LONGEST_CHAIN)
        )
        if not fits.any():
            return None
        count = int(counts[fits][-1])
        clusters.append((complex(means[fits][-1]), count))
        poles = poles[count:]
    return clusters
