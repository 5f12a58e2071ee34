"""Refuse a verdict or a norm that the rounding of a system's own entries would overturn.

The measure is componentwise, so it does not depend on the units of the states; see Higham, Accuracy
and Stability of Numerical Algorithms, SIAM 2002, chapter 7. It is large where a characteristic
polynomial is small only by cancellation, as that of slow poles in companion form.
"""

import numpy as np

from lsi.base.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.linear.unit_circle import SPLIT_BY_SEARCH, STABILITY_MARGIN, poles_on_the_circle

_EPSILON = np.finfo(float).eps
_UNDECIDED = 0.02  # a relative change of the determinant; at 1, a pole crosses the circle
_INACCURATE = 1e-6  # a relative change of the response
_MOST_POINTS = 24  # of the unit circle, at which a doubtful response is examined
_REMEDY = (
    "its realization is too ill-conditioned, as that of slow poles in companion form is; write "
    "filters as sections of first or second order in series"
)


def rounding_effects(A: Array, poles: Array) -> Array:
    """Estimate the share by which rounding changes ``det(zI - A)``, for each matrix of a stack.

    That is done at the points z which decide on which side of the unit circle the `poles` are.
    """
    effects = np.zeros(len(A))
    for z in np.transpose([_deciding_points(row) for row in poles]):
        try:
            inverse = np.linalg.inv(z[:, None, None] * np.eye(A.shape[1]) - A)
        except np.linalg.LinAlgError:
            return effects + np.inf
        terms = np.einsum("kij,kji->ki", np.abs(A), np.abs(inverse))
        effects = np.maximum(effects, _EPSILON * terms.max(axis=1))
    return effects


def deciding_effect(effects: Array, radii: Array) -> float:
    """Return the one of the `effects` on which the verdict rests, for matrices with these `radii`.

    One matrix that is clearly unstable settles it. Otherwise all must be clear.
    """
    is_unstable = radii > 1 + SPLIT_BY_SEARCH
    return float(effects[is_unstable].min() if is_unstable.any() else effects.max(initial=0.0))


def require_decidable(effect: float) -> None:
    """Raise `NumericalError` if rounding with this `effect` could carry a pole over the circle."""
    if not effect < _UNDECIDED:
        raise NumericalError(f"rounding decides whether this loop is stable: {_REMEDY}")


def is_harmless(effect: float) -> bool:
    """Return whether rounding with this `effect` leaves every norm its digits."""
    return effect < _INACCURATE


def require_accurate_response(A: Array, B: Array, C: Array, D: Array) -> None:
    """Raise `NumericalError` if rounding of A changes the responses of these stacks noticeably.

    For the resolvent R, an error E in A changes a response by ``C R E R B``. The errors of the
    entries count as independent. Unlike `rounding_effects`, this leaves out hidden modes.
    """
    poles = np.linalg.eigvals(A)
    outermost = np.take_along_axis(poles, np.argsort(-np.abs(poles))[:, :_MOST_POINTS], axis=1)
    radii = np.where(np.abs(outermost[:, :1]) < 1 - STABILITY_MARGIN, 1, 1 + SPLIT_BY_SEARCH)
    gain = 0.0
    change = 0.0
    for z in (radii * np.exp(1j * np.angle(outermost))).T:
        R = np.linalg.inv(z[:, None, None] * np.eye(A.shape[1]) - A)
        driven = R @ B
        gain = np.abs(C @ driven + D).max(initial=gain)
        variances = np.abs(C @ R) ** 2 @ np.abs(A) ** 2 @ np.abs(driven) ** 2
        change = (_EPSILON / 4 * np.sqrt(variances)).max(initial=change)
    if change > _INACCURATE * gain:
        raise NumericalError(
            f"rounding can change the norms of this loop by {change / gain:.1g} of themselves: "
            f"{_REMEDY}"
        )


def _deciding_points(poles: Array) -> tuple[complex, complex]:
    """Return the point beside the outermost pole, and the one where the determinant is smallest."""
    outermost = poles[np.abs(poles).argmax()]
    direction = np.exp(1j * np.angle(outermost))
    clusters = poles_on_the_circle(poles)
    if clusters is None:
        halfway = (direction + outermost) / 2
        return halfway, halfway
    radius = 1 + SPLIT_BY_SEARCH if clusters else 1
    points = radius * np.exp(1j * np.angle(poles))
    sizes = np.log(np.abs(points[:, None] - poles)).sum(axis=1)
    return radius * direction, points[sizes.argmin()]
