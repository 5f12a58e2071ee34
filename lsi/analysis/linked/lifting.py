"""The mean loop under links, lifted over their period to a time-invariant system.

See Bittanti and Colaneri, Periodic Systems, Springer 2009, for lifting. The same algebra serves
`SpatialTF`s on the lattice, and matrices on a machine.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lsi.base.arguments import Array
from lsi.links.wiring import Slots
from lsi.solvers.linear.matrices import adjoint
from lsi.solvers.systems.lyapunov import Powers
from lsi.solvers.systems.mean_square import MultiplicativeNoise


class Lifted(NamedTuple):
    """From the w of a whole period and the links' errors e, to its zeta and their surprises s."""

    A: Any
    B_w: Any
    B_e: Any
    C_zeta: Any
    C_s: Any
    D_zeta_w: Any
    D_zeta_e: Any
    D_s_w: Any
    D_s_e: Any

    def noise(self, weights: Array, variances: Array) -> MultiplicativeNoise | None:
        """For stacks over theta; None if the mean loop is unstable at one."""
        if (powers := Powers.of(self.A)) is None:
            return None
        return MultiplicativeNoise(powers, self.B_e, self.C_s, self.D_s_e, weights, variances)

    def surprises(self, noise: MultiplicativeNoise) -> Array:
        """Their covariance at each theta, from w alone."""
        B, D = self.B_w, self.D_s_w
        return noise.covariances(B @ adjoint(B), D @ adjoint(D))

    def driven(self, E: Array, block: Callable[[Any], Any]) -> tuple[Any, ...]:
        """(A, B, C, D) from unit noise to zeta, if the errors have the covariance E."""
        if not E.any():
            return self.A, self.B_w, self.C_zeta, self.D_zeta_w
        sizes = np.sqrt(np.abs(E.diagonal()) + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(E / np.outer(sizes, sizes))
        root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        B, D = block([[self.B_w, self.B_e @ root]]), block([[self.D_zeta_w, self.D_zeta_e @ root]])
        return self.A, B, self.C_zeta, D


def lifted(
    plant: Mapping[str, Any],
    own: Any,
    on_slots: Array,
    through: Any,
    slots: Slots,
    block: Callable[[Any], Any],
) -> Lifted:
    """The gain ``[D C; B A]`` is `own` on a site's message, and `on_slots` on what it holds.

    `through` is ``(I - D D22)^-1`` for its own D. Each signal is kept as its map from the state at
    the start of the period, the errors, and each step's w.
    """
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.values()
    phases = slots.phases()
    (n, m), steps, count = B2.shape, slots.links.every, len(slots.link)
    sizes = [n, own.shape[0] - m, slots.nstates - count, count, count, *[B1.shape[1]] * steps]
    x, xi, flying, held, error, *loads = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    outputs, surprises = [], 0 * held
    for phase, w in zip(phases, loads, strict=True):
        y = C2 @ x + D21 @ w
        known = block([[flying], [held], [y], [xi], [error]])
        held, surprises = phase.held @ known, surprises + phase.surprise @ known
        u = through @ (own[:m] @ block([[y], [xi]]) + on_slots[:m] @ held)
        message = block([[y + D22 @ u], [xi]])
        flying = phase.in_flight @ block([[flying], [held], [message], [error]])
        outputs.append([C1 @ x + D11 @ w + D12 @ u])
        x, xi = A @ x + B1 @ w + B2 @ u, own[m:] @ message + on_slots[m:] @ held
        x = x + phase.lag @ known if slots.feeds.any() else x
    rows = block([[x], [xi], [flying], [held]]), block(outputs), surprises
    states = sum(sizes[:4])
    columns = slice(states), slice(states + count, None), slice(states, states + count)
    (A, B_w, B_e), (C_zeta, *D_zeta), (C_s, *D_s) = ([M[:, at] for at in columns] for M in rows)
    return Lifted(A, B_w, B_e, C_zeta, C_s, *D_zeta, *D_s)
