"""Descent on the spectral radius itself, for starts that discounting does not stabilize.

The radius is not smooth, but BFGS copes with that (Lewis and Overton, Mathematical Programming 141,
2013). The largest few moduli enter as separate functions, so that a step lowers them together.
"""

from collections.abc import Callable

import attrs
import numpy as np

from lsi.base.arguments import Array
from lsi.gradients.cost import Cost, Evaluation
from lsi.solvers.linear.matrices import adjoint
from lsi.solvers.optimization.minimax import InverseMetric, descend
from lsi.solvers.systems.gramian import OVERFLOW

_MODULI, _FREQUENCIES = 6, 3
_ROUNDS, _STEPS = 6, 30  # each round renews the metric
_PROGRESS = 0.02  # the share of the excess over 1 that a round must remove
_ROOM = 0.5  # of that excess: between the radius and the discount at which the metric is taken


@attrs.frozen(eq=False)
class Moduli:
    """The largest of the loop's poles at x, less 1, in units of the excess at the round's start."""

    x: Array
    values: Array
    gradients: Array
    shape: Array

    def metric(self, shares: Array) -> Array:
        """Scaled so that a full step would remove that excess."""
        gradient = shares @ self.gradients
        return self.shape * (InverseMetric(self.shape)(gradient) @ gradient)


def by_spectral_radius(cost: Cost, x: Array, interrupted: Callable[[], bool]) -> Evaluation | None:
    """The first stable point on the way down from x."""
    if not cost.is_time_invariant:  # under links, no pole stands for the growth
        return None
    excess = cost.radius(x) - 1
    for _ in range(_ROUNDS):
        if not 0 < excess < np.inf or interrupted():
            break
        x, before = _round(cost, x, excess, interrupted), excess
        if (excess := cost.radius(x) - 1) > (1 - _PROGRESS) * before:
            break
    return cost(x) if excess < 0 else None


def _round(cost: Cost, x: Array, excess: float, interrupted: Callable[[], bool]) -> Array:
    shape, stable = cost.metric_at(x, _ROOM * excess), []

    def moduli(x: Array, _ceiling: float = np.inf) -> Moduli | None:
        if (found := _largest_moduli(cost, x)) is None:
            return None
        stable.extend([x] * bool(found[0].max() < 0))
        return Moduli(x, found[0] / excess, found[1] / excess, shape)

    if (point := moduli(x)) is None:
        return x
    point = descend(moduli, point, _STEPS, _PROGRESS / 10, lambda: bool(stable) or interrupted())
    return stable[0] if stable else point.x


def _largest_moduli(cost: Cost, x: Array) -> tuple[Array, Array] | None:
    """Less 1, and their gradients: ``d pole = w dA v``, for its left and right eigenvectors."""
    if (loops := cost.loops(x)) is None:
        return None
    A = np.concatenate([own.A for own in loops])
    if not np.abs(A).max() < OVERFLOW:
        return None
    poles, V = np.linalg.eig(A)
    # Of two conjugate poles of a real loop, one is enough.
    sizes = np.where((poles.imag < 0) & np.isrealobj(A), 0, np.abs(poles))
    # The largest modulus at its worst few frequencies, and each further one at its worst.
    ranks = np.argsort(-sizes, axis=1)[:, :_MODULI]
    ranked = np.take_along_axis(sizes, ranks, axis=1)
    worst = np.argsort(-ranked[:, 0])[:_FREQUENCIES]
    places = np.append(worst, ranked[:, 1:].argmax(axis=0))
    which = ranks[places, np.append(0 * worst, np.arange(1, ranks.shape[1]))]
    each = np.arange(len(places))
    right, left = V[places, :, which], np.linalg.pinv(V[places])[each, which]
    turn = np.exp(-1j * np.angle(poles[places, which]))
    by_matrix = adjoint(turn[:, None, None] * right[:, :, None] * left[:, None])
    gradients = cost.by_state_matrix(loops, places, by_matrix) @ cost.structure.jacobian(x)
    return np.abs(poles[places, which]) - 1, gradients
