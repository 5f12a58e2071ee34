"""Coordinates for the states of a system in which its numbers are of one size.

Diagonal ones are by Osborne, J. ACM 7, 1960. Those in which both Gramians are equal and diagonal
are by the square-root method of Laub, Heath, Paige and Ward, IEEE Trans. Autom. Control 32, 1987.
"""

from typing import Any

import numpy as np
import scipy

from lsi.base.arguments import Array
from lsi.solvers.linear.scaling import power_of_two

_SWEEPS = 16  # each halves the imbalance in the logarithm
_IDLE = 1e-12  # of the largest Hankel singular value: a state that does nothing
_NEWTON_STEPS = 40
_LONGEST_STEP = 4.0  # in the logarithm of an entry
_BALANCED = 1e-4  # a typical step in that logarithm which ends the search
_RIDGE = 1e-11  # on the Hessian, which is singular since a common factor on all units is free


def balancing(A: Any, B: Any = None, C: Any = None) -> Array:
    """Osborne's: powers of two s such that ``A * s / s[:, None]`` has rows and columns of one size.

    B and C, if given, count too, and the matrices may then be sparse.
    """
    if B is None:
        coupling = A - np.diag(A.diagonal())  # a diagonal near 1 would hide any imbalance
        with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on the way
            return scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
    coupling = abs(A - scipy.sparse.diags_array(A.diagonal()))
    units, driven, seen = np.ones(A.shape[0]), abs(B).sum(axis=1), abs(C).sum(axis=0)
    for _ in range(_SWEEPS):
        rows, columns = coupling @ units + driven, (1 / units) @ coupling + seen
        is_linked = (rows > 0) & (columns > 0)
        balanced = np.sqrt(rows / np.where(is_linked, columns, 1))
        units = np.where(is_linked, np.sqrt(units * balanced), units)
    return power_of_two(units)


def balanced_states(driven: Array, seen: Array) -> tuple[Array, Array]:
    """Moore's, by square roots: the states ``left @ x``, most important first, and the way back.

    The Gramians are ``driven.T @ driven`` and ``seen.T @ seen``. Idle states are left out.
    """
    U, s, Vh = np.linalg.svd(seen @ driven.T, full_matrices=False)
    kept = s > _IDLE * s.max(initial=0.0)
    roots = np.sqrt(s[kept])
    return (seen.T @ U[:, kept] / roots).T, driven.T @ Vh[kept].T / roots


def fully_balanced(A: Any) -> Any:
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
        while squares @ np.expm1(2 * share * changes) > 0 and share * largest > _BALANCED:
            share /= 2
        units += share * step
        if squares @ (share * changes) ** 2 <= _BALANCED**2 * squares.sum():
            break
    return in_units(A, units)


def in_units(A: Any, logarithms: Array) -> Any:
    """Return the sparse A in units with these natural `logarithms`, rounded to powers of two."""
    exponents = np.round(logarithms / np.log(2)).astype(np.int64)
    A = scipy.sparse.coo_array(A, copy=True)
    A.data = np.ldexp(A.data, exponents[A.col] - exponents[A.row])
    return A
