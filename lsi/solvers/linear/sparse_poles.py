"""The eigenvalues of a sparse matrix, one irreducible block at a time.

That is linear in the length of a block triangular string. It is also the only accurate way: taken
together, N equal blocks split their eigenvalues by the N-th root of rounding.

A lopsided string is nearly triangular. Its right eigenvectors lie at one end and its left ones at
the other, and rounding moves its eigenvalues out to those of the ring; see Reichel and Trefethen,
Linear Algebra Appl. 162, 1992. Units that grow along the string undo that.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from lsi.base.arguments import Array
from lsi.base.memory import require_memory
from lsi.errors import NumericalError
from lsi.solvers.linear.balancing import fully_balanced, in_units
from lsi.solvers.linear.conditioning import deciding_effect, require_decidable, rounding_effects
from lsi.solvers.linear.matrices import adjoint

_FEW_SITES = 8  # up to which LAPACK's own balancing evens out a block
_LEAST_OVERLAP = 1e-8  # of the two eigenvectors; the pole's error is rounding over their overlap
_RESCALINGS = 4
_NUDGE = 1e-12  # that keeps a shift off its eigenvalue
_ITERATIONS = 16  # of inverse iteration


class Spectrum(NamedTuple):
    """The `poles`, and the largest of the blocks' `rounding_effects`."""

    poles: Array
    rounding: float


def irreducible_blocks(A: Any) -> Array:
    """For each state, the number of its block: of the states that it both drives and obeys."""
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
        A = fully_balanced(A)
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
    A: Any, shift: complex, count: int, iterations: int = _ITERATIONS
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
    right, left = nearest_subspaces(A, guess * (1 + _NUDGE), 1)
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
    """For each size, yield the blocks' states, a stack of the distinct ones, and which each is."""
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
    vectors = nearest_subspaces(A, pole + _NUDGE * (1 + abs(pole)), 1, iterations=1)
    right, left = (np.sqrt(np.bincount(owners, np.abs(vector[:, 0]) ** 2)) for vector in vectors)
    if right @ left > _LEAST_OVERLAP:
        return np.zeros(len(owners))
    tiny = np.sqrt(np.finfo(float).tiny)
    return (np.log(right + tiny) - np.log(left + tiny))[owners] / 2
