"""Take the poles on the unit circle out of a system, if its response does not have them."""

import numpy as np
import scipy

from lsi.arguments import Array
from lsi.solvers.balancing import balancing
from lsi.solvers.gramian import adjoint, trajectory

_ON_THE_CIRCLE = 1e-7  # rounding splits a double pole by about a tenth of this
_HIDDEN = 1e-7  # of their response, beside its terms


def stable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array] | None:
    """(A, B, C) without those poles, or None if they are both driven and seen."""
    units = balancing(A)
    T, U, n = scipy.linalg.schur(
        A * units / units[:, None], "complex", sort=lambda z: abs(z) < 1 - _ON_THE_CIRCLE
    )
    B, C = adjoint(U) @ (B / units[:, None]), C * units @ U
    if n == len(T):
        return T, B, C
    X = scipy.linalg.solve_sylvester(T[:n, :n], -T[n:, n:], -T[:n, n:]) if n else T[:0]
    view = C[:, :n] @ X + C[:, n:]
    lasting = np.abs(view @ trajectory(T[n:, n:], B[n:], len(T) - n))
    terms = np.outer(np.linalg.norm(C, axis=1), np.tile(np.linalg.norm(B, axis=0), len(T) - n))
    if (lasting > _HIDDEN * terms).any():
        return None
    return T[:n, :n], B[:n] - X @ B[n:], C[:, :n]
