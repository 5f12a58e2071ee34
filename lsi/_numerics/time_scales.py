"""Separate the poles of a system that are on or near the unit circle from the others.

The system matrix ``[[A, B], [C, D]]`` is a centre, which has poles on the unit circle, plus a small
change. In a basis in which the centre is block diagonal, those poles are subtracted exactly, and
their motion is as accurate as the change. Chang's transformation decouples the blocks (Kokotovic,
Khalil and O'Reilly, Singular Perturbation Methods in Control, 1986).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.hinf_norm import damping
from lsi._numerics.matrices import adjoint, trajectory
from lsi._numerics.poles import nearest_subspaces
from lsi._numerics.scaling import balancing
from lsi._numerics.unit_circle import ON_THE_CIRCLE, Clusters
from lsi.errors import NumericalError

_NO_CHAIN = 1e-12  # a link of a Jordan chain, beside A - I, that rounding explains
_ITERATIONS = 24  # enough while the slow poles are a quarter as far from the centre as any other
_FINAL_CHANGE = 1e-14


class Subsystem(NamedTuple):
    """A stack of systems ``(z I + delta, B, C)``, with z on the unit circle."""

    z: complex
    delta: Array
    B: Array
    C: Array

    @property
    def dual(self) -> "Subsystem":
        return Subsystem(self.z.conjugate(), adjoint(self.delta), adjoint(self.C), adjoint(self.B))

    @property
    def deltas(self) -> Array:
        """The poles, turned so that z lies at 1, and then shifted to the origin."""
        return np.linalg.eigvals(self.z.conjugate() * self.delta)

    def damping(self) -> Array:
        """Return one less the spectral radius."""
        return damping(self.deltas).min(axis=1, initial=1.0)


def centre_on_clusters(delta: Array, clusters: Clusters) -> tuple[Array, Array]:
    """Return a basis for ``A = I + delta`` that starts with the `clusters`, and A in it.

    That is block diagonal, and each block lacks its z; the last one, of the other poles, lacks 1.
    """
    is_real = not (np.iscomplexobj(delta) or any(z.imag for z, _ in clusters))
    M = delta.astype(float if is_real else complex)
    size = np.abs(delta).max()
    basis = np.eye(len(M), dtype=M.dtype)
    identity = np.eye(len(M))
    done = 0
    for z, count in clusters:
        shift = z.real - 1 if is_real else z - 1
        cluster = slice(done, done + count)
        done += count
        for i in range(done - count, done):  # Kublanovskaya's staircase
            null = np.linalg.svd((M - shift * identity)[i:, i:])[2][-1:]
            Q = np.linalg.qr(adjoint(null), mode="complete")[0]
            M[:, i:] = M[:, i:] @ Q
            basis[:, i:] = basis[:, i:] @ Q
            M[i:] = adjoint(Q) @ M[i:]
            M[i:, i] = shift * identity[i:, i]
        if done < len(M):
            X = scipy.linalg.solve_sylvester(
                M[cluster, cluster], -M[done:, done:], -M[cluster, done:]
            )
            basis[:, done:] += basis[:, cluster] @ X
        chain = np.triu(M[cluster, cluster], 1)
        M[cluster] = 0
        M[cluster, cluster] = chain * (np.abs(chain) > _NO_CHAIN * size)
    return basis, M


def separate_time_scales(
    delta: Array, B: Array, C: Array, clusters: Clusters
) -> tuple[list[Subsystem], Array]:
    """Return one subsystem for each cluster and one for the other poles, and where that succeeded.

    `delta` is the matrix of `centre_on_clusters` plus a stack of changes.
    """
    anchors = np.ones(delta.shape[1], dtype=complex)
    anchors[: sum(m for _, m in clusters)] = [z for z, m in clusters for _ in range(m)]
    parts = []
    success = np.ones(len(delta), dtype=bool)
    for z, m in clusters:
        anchors = anchors[m:]
        up = delta[:, :m, m:]
        rest = delta[:, m:, m:]
        X, found = _invariant_subspace(delta, np.diag(z - anchors), m)
        slow = delta[:, :m, :m] + up @ X
        delta = rest - X @ up
        transposed = (delta + np.diag(anchors - z)).swapaxes(1, 2)
        sylvester = _kron(slow, np.eye(len(anchors))) - _kron(np.eye(m), transposed)
        Y = _solve_each(sylvester, -up)
        driven = B[:, m:] - X @ B[:, :m]
        seen = C[..., m:] @ X
        seen += C[..., :m]
        parts.append(Subsystem(z, slow, B[:, :m] - Y @ driven, seen))
        B = driven
        C = seen @ Y + C[..., m:]
        success = success & found
    return [*parts, Subsystem(1 + 0j, delta, B, C)], success


def _invariant_subspace(delta: Array, gaps: Array, m: int) -> tuple[Array, Array]:
    """Find X such that ``[I; X]`` spans the slow modes, by fixed-point iteration.

    Also return where that has converged.
    """
    slow_block = delta[:, :m, :m]
    up = delta[:, :m, m:]
    down = delta[:, m:, :m]
    resolvent = _solve_each(
        gaps - delta[:, m:, m:], np.eye(len(gaps)) + 0 * delta[:, m:, m:], False
    )
    X = np.zeros(down.shape, dtype=complex)
    found = np.zeros(len(delta), dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_ITERATIONS):
            before = X
            X = resolvent @ (down - X @ (slow_block + up @ X))
            change, size = (np.abs(M).max(axis=1, initial=0.0) for M in (X - before, X))
            found = (change <= _FINAL_CHANGE * size).all(axis=1) & (size < np.inf).all(1)
            if (found).all():
                break
    return np.where(found[:, None, None], X, 0), found & np.isfinite(resolvent).all(axis=(1, 2))


def stein_operator(first: Subsystem, second: Subsystem) -> Array:
    """Return the matrices of ``P -> P - A1 P A2*`` on P taken row by row."""
    a = first.z
    b = second.z.conjugate()
    other = second.delta.conj()
    I1 = np.eye(first.delta.shape[1])
    I2 = np.eye(other.shape[1])
    constant = 0 if first.z == second.z else 1 - a * b
    return constant * np.kron(I1, I2) - _kron(a * I1, other) - _kron(first.delta, b * I2 + other)


def cross_gramian(first: Subsystem, second: Subsystem) -> Array:
    """Return ``sum_t A1^t B1 B2* A2*^t``."""
    return _solve_each(stein_operator(first, second), first.B @ adjoint(second.B))


def inner_product(first: Subsystem, second: Subsystem) -> Array:
    """Return the real part of the inner product of two subsystems' impulse responses."""
    return (first.C @ cross_gramian(first, second) * second.C.conj()).real.sum(axis=(1, 2))


def _kron(F: Array, G: Array) -> Array:
    product = F[..., :, None, :, None] * G[..., None, :, None, :]
    size = F.shape[-1] * G.shape[-1]
    return product.reshape(len(product), size, size)


def _solve_each(matrices: Array, right: Array, flat: bool = True) -> Array:
    """Solve each system of a stack, with NaN as the solution where the matrix is singular.

    With `flat`, each entry of `right` is read as one vector.
    """
    sides = right.reshape(len(right), matrices.shape[1], 1) if flat else right
    try:
        return np.linalg.solve(matrices, sides).reshape(right.shape)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        solution = np.linalg.solve(np.where(singular, np.eye(matrices.shape[1]), matrices), sides)
        return np.where(singular, np.nan, solution).reshape(right.shape)


_HIDDEN_SHARE = 1e-11  # of the terms of the clusters' response, below which it counts as zero
_ROUNDING = 1e-14  # over the gap to the other poles, the error of an invariant subspace
_SHIFT_SHARE = 0.05  # as a share of that gap; each step of inverse iteration gains as much


def hidden_subspaces(
    A: Any, B: Any, C: Any, poles: Array, clusters: Clusters
) -> tuple[Array, Array] | None:
    """Return V and W, such that ``V @ W`` projects on the modes of the `clusters`.

    The `poles` are those of A. Return None if one of these modes is both driven and seen. The
    matrices may be sparse.
    """
    A, B, C = map(scipy.sparse.csc_array, (A, B, C))
    units = balancing(A, B, C)
    to = scipy.sparse.diags_array(1 / units)
    back = scipy.sparse.diags_array(units)
    A = (to @ A @ back).tocsc()
    B = to @ B
    C = C @ back
    rows, columns = (np.sqrt((abs(M) ** 2).sum(axis=axis)) for M, axis in ((C, 1), (B, 0)))
    right = [np.zeros((len(poles), 0))]
    left = [np.zeros((0, len(poles)))]
    for z, count in clusters:
        gap = np.sort(np.abs(poles - z))[count:].min(initial=1.0)
        if gap < ON_THE_CIRCLE:
            raise NumericalError(
                "a stable pole is too near the drift to be told from it; use fewer sites"
            )
        V, W = nearest_subspaces(A, z * (1 + _SHIFT_SHARE * gap), count)
        W = np.linalg.solve(adjoint(W) @ V, adjoint(W))
        lasting = np.abs((C @ V) @ trajectory(W @ (A @ V), W @ B, count))
        terms = np.outer(rows, np.tile(columns, count)) * np.abs(V).max() * np.abs(W).max()
        if (lasting > max(_HIDDEN_SHARE, _ROUNDING / gap) * terms).any():
            return None
        right.append(units[:, None] * V)
        left.append(W / units)
    return np.hstack(right), np.vstack(left)


def stable_part(
    A: Array, B: Array, C: Array, clusters: Clusters
) -> tuple[Array, Array, Array] | None:
    """Return (A, B, C) with the poles of the `clusters` moved to z = 0.

    Return None if the response shows one of them.
    """
    if not clusters:
        return A, B, C
    subspaces = hidden_subspaces(A, B, C, np.linalg.eigvals(A), clusters)
    if subspaces is None:
        return None
    V, W = subspaces
    projector = V @ W if any(map(np.iscomplexobj, (A, B, C))) else (V @ W).real
    return A - A @ projector, B - projector @ B, C
