"""The poles of a large sparse matrix, and a refusal where rounding would decide them.

The effect of rounding is measured on the characteristic polynomial. That measure is componentwise,
so it does not depend on the units of the states; see Higham, Accuracy and Stability of Numerical
Algorithms, SIAM 2002, chapter 7. It is large where a characteristic polynomial is small only by
cancellation, as that of slow poles in companion form.

The poles are found for each irreducible block by itself. That takes a time which is linear in the
length of a block triangular string. It is also the only accurate way: taken together, N equal
blocks split their eigenvalues by the N-th root of rounding.

A lopsided string is nearly triangular. Its right eigenvectors lie at one end and its left ones at
the other, and rounding moves its eigenvalues out to those of the ring; see Reichel and Trefethen,
Linear Algebra Appl. 162, 1992. Units that grow along the string undo that.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.matrices import adjoint
from lsi._numerics.scaling import balance_fully, in_units
from lsi._numerics.unit_circle import SPLIT_BY_SEARCH, STABILITY_MARGIN, poles_on_the_circle
from lsi.errors import NumericalError

_EPSILON = np.finfo(float).eps
_UNDECIDED_EFFECT = 0.02  # a relative change of the determinant; at 1, a pole crosses the circle
_INACCURATE_EFFECT = 1e-6  # a relative change of the response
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
    if not effect < _UNDECIDED_EFFECT:
        raise NumericalError(f"rounding decides whether this loop is stable: {_REMEDY}")


def is_harmless(effect: float) -> bool:
    """Return whether rounding with this `effect` leaves every norm its digits."""
    return effect < _INACCURATE_EFFECT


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
    if change > _INACCURATE_EFFECT * gain:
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


_FEW_SITES = 8  # up to which LAPACK's own balancing evens out a block
_LEAST_OVERLAP = 1e-8  # of the two eigenvectors; the pole's error is rounding over their overlap
_RESCALINGS = 4
_SHIFT_NUDGE = 1e-12  # that keeps a shift off its eigenvalue
_INVERSE_ITERATIONS = 16


class Spectrum(NamedTuple):
    """The `poles`, and the largest of the blocks' `rounding_effects`."""

    poles: Array
    rounding: float


def irreducible_blocks(A: Any) -> Array:
    """Return the number of each state's block, which holds the states that it drives and obeys."""
    return scipy.sparse.csgraph.connected_components(A, connection="strong")[1]


def spectrum(A: Any, owners: Array) -> Spectrum:
    """Return the spectrum of the real A, whose states belong to the sites `owners`.

    Raises `NumericalError` if rounding could move the outermost pole far, or across the circle.
    """
    labels = irreducible_blocks(A)
    A = _within_blocks(A, labels)
    pairs = np.unique(labels.astype(np.int64) * (owners.max() + 1) + owners)
    is_long = np.bincount(pairs // (owners.max() + 1)) > _FEW_SITES
    if is_long.any():
        A = balance_fully(A)
    for _ in range(_RESCALINGS):
        poles = np.zeros(len(labels), dtype=complex)
        effects = np.zeros(len(labels))
        for states, blocks, which in _distinct_blocks(A, labels):
            found = np.linalg.eigvals(blocks)
            poles[states] = found[which]
            effects[states] = rounding_effects(blocks, found)[which, None]
        outermost = np.abs(poles).argmax()
        states = np.flatnonzero(labels == labels[outermost])
        units = np.zeros(len(labels))
        if is_long[labels[outermost]]:
            block = A.tocsr()[states][:, states]
            units[states] = _units_that_overlap(block, poles[outermost], owners[states])
        if not units.any():
            require_decidable(deciding_effect(effects, np.abs(poles)))
            return Spectrum(poles, float(effects.max()))
        if not np.isfinite(units).all():
            break
        A = in_units(A, units)
    raise NumericalError(
        "the poles of this machine cannot be told from rounding, since its responses grow too much "
        "from site to site, in more than one way; use fewer sites"
    )


def poles_of(A: Array) -> Array:
    """Return the eigenvalues of a matrix that is stored densely, without those checks."""
    if np.iscomplexobj(A):
        return np.linalg.eigvals(A)
    sparse = scipy.sparse.csr_array(A)
    labels = irreducible_blocks(sparse)
    stacks = _distinct_blocks(_within_blocks(sparse, labels), labels)
    return np.concatenate([np.linalg.eigvals(blocks)[which].ravel() for _, blocks, which in stacks])


def nearest_subspaces(
    A: Any, shift: complex, count: int, iterations: int = _INVERSE_ITERATIONS
) -> tuple[Array, Array]:
    """Return orthonormal bases of the right and left subspace of the `count` poles nearest `shift`.

    The method is inverse iteration.
    """
    shifted = A - complex(shift) * scipy.sparse.eye_array(A.shape[0])
    factors = scipy.sparse.linalg.splu(shifted.tocsc())
    right = left = np.random.default_rng(0).standard_normal((A.shape[0], count)) + 0j
    for _ in range(iterations):
        right = np.linalg.qr(factors.solve(right))[0]
        left = np.linalg.qr(factors.solve(left, "H"))[0]
    return right, left


def nearest_pole(A: Any, guess: complex) -> tuple[complex, float]:
    """Return the pole of the sparse A nearest to `guess`, and its error by the residual."""
    right, left = nearest_subspaces(A, guess * (1 + _SHIFT_NUDGE), 1)
    overlap = (adjoint(left) @ right).item()
    if not abs(overlap) > _LEAST_OVERLAP:
        return guess, np.inf
    pole = (adjoint(left) @ (A @ right)).item() / overlap
    rounding = np.finfo(float).eps * np.linalg.norm(abs(A) @ np.abs(right))
    return pole, float(np.linalg.norm(A @ right - pole * right) + rounding) / abs(overlap)


def _within_blocks(A: Any, labels: Array) -> Any:
    """Leave out the entries between blocks, which move no eigenvalue."""
    A = A.tocoo()
    kept = labels[A.row] == labels[A.col]
    return scipy.sparse.coo_array((A.data[kept], (A.row[kept], A.col[kept])), shape=A.shape)


def _distinct_blocks(A: Any, labels: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the diagonal blocks of A, size by size.

    Each item holds their states, a stack of the distinct blocks, and which of those each one is.
    """
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    firsts = np.cumsum(sizes) - sizes
    places = np.empty_like(labels)
    places[order] = np.arange(len(labels)) - np.repeat(firsts, sizes)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        require_memory(10 * len(alike) * size**2, "the stability check", "ask for fewer sites")
        chosen = sizes[labels[A.row]] == size
        rows = A.row[chosen]
        blocks = np.zeros((len(alike), size, size))
        where = np.searchsorted(alike, labels[rows]), places[rows], places[A.col[chosen]]
        blocks[where] = A.data[chosen]
        numbers: dict[bytes, int] = {}
        which = np.array([numbers.setdefault(block.tobytes(), len(numbers)) for block in blocks])
        distinct = blocks[np.unique(which, return_index=True)[1]]
        yield order[firsts[alike, None] + np.arange(size)], distinct, which


def _units_that_overlap(A: Any, pole: complex, owners: Array) -> Array:
    """Return the logarithms of units in which the `pole`'s two eigenvectors lie at the same sites.

    They are all zero if the two overlap well enough as they are.
    """
    vectors = nearest_subspaces(A, pole + _SHIFT_NUDGE * (1 + abs(pole)), 1, iterations=1)
    right, left = (np.sqrt(np.bincount(owners, np.abs(vector[:, 0]) ** 2)) for vector in vectors)
    if right @ left > _LEAST_OVERLAP:
        return np.zeros(len(owners))
    tiny = np.sqrt(np.finfo(float).tiny)
    return (np.log(right + tiny) - np.log(left + tiny))[owners] / 2
