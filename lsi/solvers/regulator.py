"""The optimal stabilizing feedback for ``min sum |C x + D u|^2`` with ``x+ = A x + B u``."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy

from lsi.algebra.gramian import adjoint, gramian_factor, trajectory
from lsi.algebra.modes import Modes
from lsi.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.riccati import natural_units, solve_riccati
from lsi.solvers.scaling import nonzero

# Enough for poles 1e-5 from the unit circle. Slower problems are left to Newton's method, which
# can tell them from those that have no optimum.
_DOUBLINGS = 21
_NEWTON_STEPS = 60
_RANK = 1e-11


class NoOptimumError(NumericalError):
    """The cost only tends to its infimum."""


@attrs.frozen(eq=False)
class Regulator:
    """The optimal gain F, the closed loop ``A + B F``, and its cost.

    ``Z Z*`` is the sum of ``x x*`` over the optimal trajectories.
    """

    F: Array
    A: Array
    Z: Array
    cost: float

    def modes_after_start(self) -> tuple[Modes, Array]:
        """The trajectory from t = 1 on, where the last state is a unit impulse.

        Returns modes of equal size, and the matrix that turns them into the state. States that
        nothing drives are left out.
        """
        Z = self.A @ self.Z
        sizes = np.linalg.norm(Z, axis=1)
        # A state that holds only rounding residue must not be blown up.
        for _ in range(2):
            sizes = np.maximum(sizes, 1e-2 * np.abs(self.A) @ sizes)
        driven = sizes > 0
        while ((wider := driven | self.A[:, driven].any(axis=1)) != driven).any():
            driven = wider
        moving = np.flatnonzero(driven)
        scale = 2.0 ** np.round(np.log2(nonzero(sizes[moving])))
        A = self.A[np.ix_(moving, moving)] * scale / scale[:, None]
        modes = Modes.with_factor(A, self.A[moving, -1] / scale, Z[moving] / scale[:, None])
        return modes, np.eye(len(Z))[:, moving] * scale


def regulate(A: Array, B: Array, C: Array, D: Array, starts: Array) -> Regulator:
    """The feedback that is optimal from the initial states in the columns of `starts`.

    D may be singular, and the optimum need not be unique. Doubling is tried first. If its result
    fails a check, Newton's method takes over, on square roots, which need half as many digits.
    """
    riccati = solve_riccati(A, B, C, D, doublings=_DOUBLINGS)
    if riccati.trusted and (regulator := _closed(A, B, C, D, starts, riccati.F, riccati.settling)):
        promised = np.vdot(starts, riccati.X @ starts).real
        if abs(promised - regulator.cost**2) <= 1e-10 * promised:
            return regulator
    F = next((F for F in _candidates(A, B, C, D) if _closed(A, B, C, D, starts, F)), None)
    if F is None:
        raise NumericalError(
            "no stabilizing solution of the Riccati equation was found: an unstable mode is within "
            "rounding of being uncontrollable or unobservable"
        )
    if regulator := _newton(A, B, C, D, starts, F) or _vanishing_weights(A, B, C, D, starts, F):
        return regulator
    raise NoOptimumError(
        "no stable optimum exists, or none can be resolved: the cost keeps falling as a pole "
        "nears the unit circle. H2 design assumes no zeros on the unit circle, so that every "
        "marginal mode is seen by the cost and driven by noise; add a small weight or noise"
    )


def cost_root(A: Array, C: Array) -> Array:
    """S such that ``|S x|`` is the norm of the output ``C A^t x``, for a stable A."""
    factor = gramian_factor(adjoint(A), adjoint(C))
    if factor is None:
        raise NumericalError("the closed loop has a pole within rounding of the unit circle")
    return adjoint(factor)


def least_squares(M: Array, target: Array, terms: Array) -> tuple[Array, Array]:
    """The shortest X that minimizes ``|M X - target|``, and a basis of the kernel of M.

    `terms` bounds the entries of M before any cancellation, which sets the level of its noise.
    """
    sizes = nonzero(np.linalg.norm(terms, axis=0))[:, None]
    U, s, Vh = np.linalg.svd(M / sizes.T, full_matrices=len(M) < len(sizes))
    rank, V = np.count_nonzero(s > _RANK), adjoint(Vh) / sizes
    return (V[:, :rank] / s[:rank]) @ (adjoint(U[:, :rank]) @ target), V[:, rank:]


def _closed(
    A: Array, B: Array, C: Array, D: Array, starts: Array, F: Array, settling: int = 0
) -> Regulator | None:
    """The loop with the gain F, or None if it is unstable. A known `settling` proves it stable."""
    closed, Z = A + B @ F, None
    if 0 < settling * starts.shape[1] <= 2 * len(A):  # stepping is then cheaper than squaring
        Z = trajectory(closed, starts, settling)
    if Z is None or np.abs(Z[:, -starts.shape[1] :]).max() > 1e-12 * np.abs(Z).max():
        Z = gramian_factor(closed, starts)
    if Z is None or not np.abs(Z).max(initial=0.0) < 1e60:
        return None
    return Regulator(F, closed, Z, float(np.linalg.norm(C @ Z + D @ (F @ Z))))


def _weighted(A: Array, B: Array, C: Array, D: Array, size: float) -> tuple[Array, Array]:
    """C and D with a weight of `size`, in natural units, on every state and input."""
    weights = size * np.diag(np.concatenate(natural_units(A, B, C, D)))
    return np.vstack([C, weights[:, : len(A)]]), np.vstack([D, weights[:, len(A) :]])


def _candidates(A: Array, B: Array, C: Array, D: Array) -> Iterator[Array]:
    """Optimal gains of regular problems, from near the given one to far from it."""
    n, m = B.shape
    for size in (1e-4, 1e-2, 1.0):
        yield solve_riccati(A, B, *_weighted(A, B, C, D, size), doublings=40).F
    try:
        X = scipy.linalg.solve_discrete_are(A, B, np.eye(n), np.eye(m))
        yield -np.linalg.solve(np.eye(m) + adjoint(B) @ X @ B, adjoint(B) @ X @ A)
    except (np.linalg.LinAlgError, ValueError):
        return


def _newton(A: Array, B: Array, C: Array, D: Array, starts: Array, F: Array) -> Regulator | None:
    """Policy iteration from the stabilizing gain F, or None if it does not reach an optimum."""
    loop, previous = _closed(A, B, C, D, starts, F), 0.0
    if loop is None:
        return None
    noise = 1e-14 * np.linalg.norm((np.abs(C) + np.abs(D) @ np.abs(F)) @ np.abs(loop.Z))
    for _ in range(_NEWTON_STEPS):
        output = C + D @ loop.F
        if (factor := gramian_factor(adjoint(loop.A), adjoint(output))) is None:
            return None
        S = adjoint(factor)
        M, terms = np.vstack([D, S @ B]), np.vstack([np.abs(D), np.abs(S) @ np.abs(B)])
        step, _ = least_squares(M, -np.vstack([output, S @ loop.A]), terms)
        gain = float(np.linalg.norm(M @ (step @ loop.Z)))
        better = _closed(A, B, C, D, starts, loop.F + step)
        improved = better is not None and better.cost <= loop.cost * (1 + 1e-9) + noise
        # Near an optimum the gain collapses, to noise. Near a mere infimum it shrinks steadily.
        collapsed = gain <= 1e-5 * loop.cost and gain <= 0.05 * previous
        stalled = 0.9 * previous <= gain <= 1e-6 * loop.cost
        if collapsed or stalled or gain <= 1e-9 * loop.cost + noise:
            return better if improved else loop
        if better is None or not improved:
            return None
        loop, previous = better, gain
    return None


def _vanishing_weights(
    A: Array, B: Array, C: Array, D: Array, starts: Array, F: Array
) -> Regulator | None:
    """The limit of regular problems, or None if their costs do not settle.

    Where the optimum is not unique, Newton's method drifts in the directions that the cost cannot
    see. A small weight holds them, and raises the cost only by its fourth power.
    """
    costs: list[float] = []
    for size in 10.0 ** -np.arange(1, 10):
        regular = _newton(A, B, *_weighted(A, B, C, D, size), starts, F)
        if regular is None:
            return None
        F = regular.F
        costs.append(float(np.linalg.norm(C @ regular.Z + D @ (F @ regular.Z))))
        if len(costs) >= 3:
            earlier, latest = np.abs(np.diff(costs[-3:])) / nonzero(np.array(costs[-1]))
            if latest <= 1e-13 or latest <= min(1e-9, 0.02 * earlier):
                return attrs.evolve(regular, cost=costs[-1])
    return None
