"""Scale rows and columns so that the units in which a problem was written no longer show."""

import numpy as np

from lsi.arguments import Array

_LOOSE, _FIRM = 1e-9, 1e6  # the pull towards the factor 1: only to fix a common scale, or to stay
_REWEIGHTINGS = 6  # by then the rounded factors hardly move
_FIRST_LAYER = 30.0  # it holds the coefficients of z, which are seldom weak


def equilibrate(sizes: Array, *, fixed_layers: int = 1) -> tuple[Array, Array, Array]:
    """Powers of two for the layers, rows and columns that bring the nonzero `sizes` near 1.

    `sizes` has the shape (layers, rows, columns), and the first `fixed_layers` keep the factor 1.
    The fit is by least squares in the logarithms, so it does not depend on any earlier scaling.
    Entries that stay far below 1 lose their weight: they are weak couplings, not a matter of units.
    """
    where = np.nonzero(sizes)
    logs = np.log2(sizes[where])
    ends = np.cumsum(sizes.shape)
    places = np.stack(where) + (ends - sizes.shape)[:, None]
    pairs = (places[:, None] * ends[-1] + places).reshape(9, -1)
    anchor = np.full(ends[-1], _LOOSE)
    anchor[:fixed_layers] = _FIRM
    weights = importance = np.where(where[0] == 0, _FIRST_LAYER, 1.0)
    for _ in range(_REWEIGHTINGS):
        normal = np.bincount(pairs.ravel(), np.tile(weights, 9), ends[-1] ** 2)
        right = np.bincount(places.ravel(), np.tile(weights * logs, 3), ends[-1])
        exponents = -np.linalg.solve(normal.reshape(ends[-1], -1) + np.diag(anchor), right)
        misfit = logs + exponents[places].sum(axis=0)
        weights = np.where(where[0] == 0, importance, 1 + np.maximum(misfit, 0)) / (
            1 + np.minimum(misfit, 0) ** 2
        )
    layers, rows, columns = np.split(2.0 ** np.round(exponents), ends[:-1])
    return layers, rows, columns


def equilibrate_groups(
    values: Array,
    rows: Array,
    columns: Array,
    row_groups: Array,
    column_groups: Array,
    *,
    fixed_layers: int = 1,
) -> tuple[Array, Array, Array]:
    """As `equilibrate`, for sparse layers that have `values` (layer, entry) at (`rows`, `columns`).

    All rows, or all columns, that share a group number get one factor.
    """
    _, row_groups = np.unique(row_groups, return_inverse=True)
    _, column_groups = np.unique(column_groups, return_inverse=True)
    sizes = np.zeros((len(values), row_groups.max() + 1, column_groups.max() + 1))
    for layer, layer_values in zip(sizes, values, strict=True):
        np.maximum.at(layer, (row_groups[rows], column_groups[columns]), np.abs(layer_values))
    layers, row_factors, column_factors = equilibrate(sizes, fixed_layers=fixed_layers)
    return layers, row_factors[row_groups], column_factors[column_groups]


def nonzero(sizes: Array) -> Array:
    """`sizes` with 1 in place of 0, to divide by."""
    return np.where(sizes > 0, sizes, 1.0)
