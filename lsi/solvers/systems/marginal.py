"""Take the poles on the unit circle out of a system, if its response does not have them."""

from typing import Any

import numpy as np
import scipy

from lsi.base.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.linear.balancing import balancing
from lsi.solvers.linear.matrices import adjoint, trajectory
from lsi.solvers.linear.sparse_poles import nearest_subspaces
from lsi.solvers.linear.unit_circle import ON_THE_CIRCLE, Clusters

_HIDDEN = 1e-11  # of their response, beside its terms
_ROUNDING = 1e-14  # over the gap to the other poles, the error of an invariant subspace
_SHIFT = 0.05  # as a share of that gap; each step of inverse iteration gains as much


def hidden_subspaces(
    A: Any, B: Any, C: Any, poles: Array, clusters: Clusters
) -> tuple[Array, Array] | None:
    """V and W, such that ``V @ W`` projects on the modes of the `clusters` among A's `poles`.

    None if one of these modes is both driven and seen. The matrices may be sparse.
    """
    A, B, C = map(scipy.sparse.csc_array, (A, B, C))
    units = balancing(A, B, C)
    to, back = scipy.sparse.diags_array(1 / units), scipy.sparse.diags_array(units)
    A, B, C = (to @ A @ back).tocsc(), to @ B, C @ back
    rows, columns = (np.sqrt((abs(M) ** 2).sum(axis=axis)) for M, axis in ((C, 1), (B, 0)))
    right, left = [np.zeros((len(poles), 0))], [np.zeros((0, len(poles)))]
    for z, count in clusters:
        if (gap := np.sort(np.abs(poles - z))[count:].min(initial=1.0)) < ON_THE_CIRCLE:
            raise NumericalError(
                "a stable pole is too near the drift to be told from it; use fewer sites"
            )
        V, W = nearest_subspaces(A, z * (1 + _SHIFT * gap), count)
        W = np.linalg.solve(adjoint(W) @ V, adjoint(W))
        lasting = np.abs((C @ V) @ trajectory(W @ (A @ V), W @ B, count))
        terms = np.outer(rows, np.tile(columns, count)) * np.abs(V).max() * np.abs(W).max()
        if (lasting > max(_HIDDEN, _ROUNDING / gap) * terms).any():
            return None
        right.append(units[:, None] * V)
        left.append(W / units)
    return np.hstack(right), np.vstack(left)


def stable_part(
    A: Array, B: Array, C: Array, clusters: Clusters
) -> tuple[Array, Array, Array] | None:
    """(A, B, C) with the `clusters` moved to z = 0, or None if the response has one of them."""
    if not clusters:
        return A, B, C
    if (subspaces := hidden_subspaces(A, B, C, np.linalg.eigvals(A), clusters)) is None:
        return None
    V, W = subspaces
    projector = V @ W if any(map(np.iscomplexobj, (A, B, C))) else (V @ W).real
    return A - A @ projector, B - projector @ B, C
