"""Choose units for rows, columns and states, so that those of the user do not matter.

Diagonal changes of the states follow Osborne, J. ACM 7, 1960. The states in which both Gramians are
equal and diagonal are found by the square-root method of Laub, Heath, Paige and Ward, IEEE Trans.
Autom. Control 32, 1987.
"""

from typing import Any

import numpy as np
import scipy

from lsi._base.arguments import Array

_LOOSE_ANCHOR = 1e-9  # a pull towards the factor 1 that only fixes a common scale
_FIRM_ANCHOR = 1e6  # a pull that keeps a factor at 1
_REWEIGHTINGS = 6  # by then the rounded factors hardly move
_LARGEST_DENSE = 250  # unknown factors; for more, a sparse solver is faster
_FIRST_LAYER_WEIGHT = 30.0  # it holds the coefficients of z, which are seldom weak


def equilibrate(sizes: Array, *, fixed_layers: int = 1) -> tuple[Array, Array, Array]:
    """Return powers of two for the layers, rows and columns that bring the nonzero `sizes` near 1.

    `sizes` has the shape (layers, rows, columns), and the first `fixed_layers` keep the factor 1.
    The fit is by least squares in the logarithms, so it does not depend on any earlier scaling.
    Entries that stay far below 1 lose their weight: they are weak couplings, not a matter of units.
    """
    where = np.nonzero(sizes)
    return _fit_factors(np.stack(where), sizes[where], sizes.shape, fixed_layers)


def _fit_factors(
    where: Array, sizes: Array, shape: tuple[int, ...], fixed_layers: int
) -> tuple[Array, Array, Array]:
    """Fit the factors of `equilibrate` to the nonzero `sizes`.

    Their places are `where`, with the shape (axis, entry).
    """
    logs = np.log2(sizes)
    ends = np.cumsum(shape)
    places = where + (ends - shape)[:, None]
    count = int(ends[-1])
    pairs = np.append(places[:, None] * count + places, np.arange(count) * (count + 1))
    anchor = np.full(count, _LOOSE_ANCHOR)
    anchor[:fixed_layers] = _FIRM_ANCHOR
    weights = importance = np.where(where[0] == 0, _FIRST_LAYER_WEIGHT, 1.0)
    for _ in range(_REWEIGHTINGS):
        right = np.bincount(places.ravel(), np.tile(weights * logs, 3), count)
        exponents = -_solve_normal_equations(pairs, np.append(np.tile(weights, 9), anchor), right)
        misfit = logs + exponents[places].sum(axis=0)
        weights = np.where(where[0] == 0, importance, 1 + np.maximum(misfit, 0)) / (
            1 + np.minimum(misfit, 0) ** 2
        )
    layers, rows, columns = np.split(2.0 ** np.round(exponents), ends[:-1])
    return layers, rows, columns


def _solve_normal_equations(places: Array, terms: Array, right: Array) -> Array:
    """Solve with the positive definite matrix that has `terms` at the flat `places`."""
    count = len(right)
    if count <= _LARGEST_DENSE:
        return np.linalg.solve(np.bincount(places, terms, count**2).reshape(count, count), right)
    matrix = scipy.sparse.csc_array((terms, np.divmod(places, count)), (count, count))
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)


def equilibrate_groups(
    values: Array,
    rows: Array,
    columns: Array,
    row_groups: Array,
    column_groups: Array,
    *,
    fixed_layers: int = 1,
) -> tuple[Array, Array, Array]:
    """Equilibrate sparse layers, with one factor for each group of rows and of columns.

    The layers have the `values` (layer, entry) at (`rows`, `columns`). See `equilibrate`. All rows,
    or all columns, that share a group number get one factor.
    """
    _, row_groups = np.unique(row_groups, return_inverse=True)
    _, column_groups = np.unique(column_groups, return_inverse=True)
    shape = len(values), row_groups.max() + 1, column_groups.max() + 1
    layer, entry = np.nonzero(values)
    flat = np.ravel_multi_index(
        (layer, row_groups[rows[entry]], column_groups[columns[entry]]), shape
    )
    distinct, slots = np.unique(flat, return_inverse=True)
    sizes = np.zeros(len(distinct))
    where = np.stack(np.unravel_index(distinct, shape))
    np.maximum.at(sizes, slots, np.abs(values[layer, entry]))
    layers, row_factors, column_factors = _fit_factors(where, sizes, shape, fixed_layers)
    return layers, row_factors[row_groups], column_factors[column_groups]


def nonzero(sizes: Array) -> Array:
    """Return `sizes` with 1 in place of 0, to divide by."""
    return np.where(sizes > 0, sizes, 1.0)


def power_of_two(sizes: Array) -> Array:
    """Return the power of two that is nearest to each size, or 1 for 0.

    Scaling by it does not round.
    """
    return 2.0 ** np.round(np.log2(nonzero(sizes)))


_BALANCING_SWEEPS = 16  # each halves the imbalance in the logarithm
_IDLE_SHARE = 1e-12  # of the largest Hankel singular value: a state that does nothing
_NEWTON_STEPS = 40
_LONGEST_STEP = 4.0  # in the logarithm of an entry
_FINAL_STEP = 1e-4  # a typical step in that logarithm which ends the search
_RIDGE = 1e-11  # on the Hessian, which is singular since a common factor on all units is free


def balancing(A: Any, B: Any = None, C: Any = None) -> Array:
    """Return powers of two s such that ``A * s / s[:, None]`` has rows and columns of one size.

    This is Osborne's balancing. B and C, if given, count too, and the matrices may then be sparse.
    """
    if B is None:
        coupling = A - np.diag(A.diagonal())  # a diagonal near 1 would hide any imbalance
        with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on the way
            return scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
    coupling = abs(A - scipy.sparse.diags_array(A.diagonal()))
    units = np.ones(A.shape[0])
    driven = abs(B).sum(axis=1)
    seen = abs(C).sum(axis=0)
    for _ in range(_BALANCING_SWEEPS):
        rows = coupling @ units + driven
        columns = (1 / units) @ coupling + seen
        is_linked = (rows > 0) & (columns > 0)
        balanced = np.sqrt(rows / np.where(is_linked, columns, 1))
        units = np.where(is_linked, np.sqrt(units * balanced), units)
    return power_of_two(units)


def balanced_states(driven: Array, seen: Array) -> tuple[Array, Array]:
    """Return the balanced states ``left @ x``, most important first, and the way back.

    This is Moore's balancing, by the square-root method. The Gramians are ``driven.T @ driven`` and
    ``seen.T @ seen``. Idle states are left out.
    """
    U, s, Vh = np.linalg.svd(seen @ driven.T, full_matrices=False)
    kept = s > _IDLE_SHARE * s.max(initial=0.0)
    roots = np.sqrt(s[kept])
    return (seen.T @ U[:, kept] / roots).T, driven.T @ Vh[kept].T / roots


def balance_fully(A: Any) -> Any:
    """Return the sparse A, of irreducible blocks, in the units that minimize its Frobenius norm.

    Osborne's sweeps compare each state only with its neighbours, so they leave a long lopsided
    string as it is. Newton's method on the logarithms of the units does not: see Cohen, Madry,
    Tsipras and Vladu, FOCS 2017.
    """
    A = scipy.sparse.coo_array(A)
    coupling = np.flatnonzero((A.row != A.col) & (A.data != 0))
    if not len(coupling):
        return A
    states = scipy.sparse.eye_array(A.shape[0], format="csr")
    incidence = states[A.col[coupling]] - states[A.row[coupling]]
    sizes = np.log(np.abs(A.data[coupling]))
    units = np.zeros(A.shape[0])
    for _ in range(_NEWTON_STEPS):
        logarithms = sizes + incidence @ units
        squares = np.exp(2 * (logarithms - logarithms.max()))
        laplacian = incidence.T @ scipy.sparse.diags_array(squares) @ incidence
        hessian = 2 * laplacian + scipy.sparse.diags_array(_RIDGE * (laplacian.diagonal() + _RIDGE))
        step = scipy.sparse.linalg.spsolve(hessian.tocsc(), -incidence.T @ squares)
        changes = incidence @ step
        largest = np.abs(changes).max()
        share = _LONGEST_STEP / max(largest, _LONGEST_STEP)
        while squares @ np.expm1(2 * share * changes) > 0 and share * largest > _FINAL_STEP:
            share /= 2
        units += share * step
        if squares @ (share * changes) ** 2 <= _FINAL_STEP**2 * squares.sum():
            break
    return in_units(A, units)


def in_units(A: Any, logarithms: Array) -> Any:
    """Return the sparse A in units with these natural `logarithms`, rounded to powers of two."""
    exponents = np.round(logarithms / np.log(2)).astype(np.int64)
    A = scipy.sparse.coo_array(A, copy=True)
    A.data = np.ldexp(A.data, exponents[A.col] - exponents[A.row])
    return A
