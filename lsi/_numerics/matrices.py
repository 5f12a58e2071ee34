"""Small operations on matrices and on stacks of them, and the resolvent ``(zI - A)^-1 B``."""

import contextlib
from typing import Any

import numpy as np
import scipy

from lsi._base.arguments import Array


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack."""
    return (matrices.conj() if np.iscomplexobj(matrices) else matrices).swapaxes(-1, -2)


def compress_rows(M: Array) -> Array:
    """Return a matrix R with no more rows than columns, and ``|R x| = |M x|`` for every x."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def trajectory(A: Array, B: Array, steps: int) -> Array:
    """Return ``[B, A B, A^2 B, ...]`` for `steps` steps."""
    states = [B][:steps]
    while len(states) < steps:
        states.append(A @ states[-1])
    return np.concatenate([B[:, :0], *states], axis=1)


def spectral_radius(A: Array) -> Array:
    """Return the largest modulus of an eigenvalue, for each matrix in a stack."""
    return np.abs(np.linalg.eigvals(A)).max(axis=-1, initial=0.0)


AT_A_POLE = "cannot evaluate: z is a pole, or z or theta is not finite"

_BLOCK_ROWS = 16  # of the back substitution, which one matrix product serves


def resolvent(z: Any, A: Array, B: Array) -> Array:
    """Return ``(zI - A)^-1 B``.

    The axes of `z` broadcast with those before the matrices'. Raises `ValueError` at a pole.
    """
    pencil = np.asarray(z)[..., None, None] * np.eye(A.shape[-1]) - A
    with contextlib.suppress(np.linalg.LinAlgError):
        right = np.broadcast_to(B, np.broadcast_shapes((*pencil.shape[:-1], 1), B.shape))
        solution = np.linalg.solve(pencil, right)
        if np.isfinite(solution).all():
            return solution
    raise ValueError(AT_A_POLE)


def schur(A: Array) -> tuple[Array, Array]:
    """Return the complex Schur form T, and U with ``A = U T U*``.

    Real poles of a real A stay real.
    """
    if not len(A):  # SciPy 1.13 takes no empty matrix
        return A, A
    T, U = scipy.linalg.schur(A)
    return (T, U) if np.iscomplexobj(A) else scipy.linalg.rsf2csf(T, U)


def triangular_resolvent(z: Array, T: Array, B: Array) -> Array:
    """Return ``(zI - T)^-1 B`` for a stack of triangular T, each with its own row of `z`.

    The result has the shape (system, state, point, column).
    """
    count, n, m = B.shape
    points = z.shape[1]
    x = np.empty((count, n, points, m), dtype=complex)
    flat = x.reshape(count, n, points * m)
    x[:] = B[:, :, None]
    for end in range(n, 0, -_BLOCK_ROWS):
        first = max(end - _BLOCK_ROWS, 0)
        flat[:, first:end] += T[:, first:end, end:] @ flat[:, end:] if end < n else 0
        for i in reversed(range(first, end)):
            flat[:, i : i + 1] += T[:, i : i + 1, i + 1 : end] @ flat[:, i + 1 : end]
            x[:, i] /= (z - T[:, i, i, None])[..., None]
    return x
