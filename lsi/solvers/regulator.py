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
_DOUBLINGS = 22
_NEWTON_STEPS = 60
_RANK = 1e-11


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
        stay at rest are left out.
        """
        Z = self.A @ self.Z
        sizes = np.linalg.norm(Z, axis=1)
        # A state that holds only rounding residue must not be blown up.
        for _ in range(2):
            sizes = np.maximum(sizes, 1e-2 * np.abs(self.A) @ sizes)
        moving = np.flatnonzero(sizes)
        scale = 2.0 ** np.round(np.log2(sizes[moving]))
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
    for F in _stabilizing_candidates(A, B, C, D):
        if regulator := _closed(A, B, C, D, starts, F):
            return _newton(A, B, C, D, starts, regulator)
    raise NumericalError(
        "no stabilizing solution of the Riccati equation was found: an unstable mode is within "
        "rounding of being uncontrollable or unobservable"
    )


def cost_root(A: Array, C: Array) -> Array:
    """S such that ``|S x|`` is the norm of the output ``C A^t x``, for a stable A."""
    factor = gramian_factor(adjoint(A), adjoint(C))
    if factor is None:
        raise NumericalError("the closed loop has a pole within rounding of the unit circle")
    return adjoint(factor)


def least_squares(
    M: Array, target: Array, terms: Array, cutoff: float = _RANK
) -> tuple[Array, Array]:
    """The shortest X that minimizes ``|M X - target|``, and a basis of the kernel of M.

    `terms` bounds the entries of M before any cancellation, which sets the level of its noise.
    """
    sizes = nonzero(np.linalg.norm(terms, axis=0))[:, None]
    U, s, Vh = np.linalg.svd(M / sizes.T, full_matrices=len(M) < len(sizes))
    rank, V = np.count_nonzero(s > cutoff), adjoint(Vh) / sizes
    return (V[:, :rank] / s[:rank]) @ (adjoint(U[:, :rank]) @ target), V[:, rank:]


def _closed(
    A: Array, B: Array, C: Array, D: Array, starts: Array, F: Array, settling: int = 0
) -> Regulator | None:
    """The loop with the gain F, or None if it is unstable. `settling`, if known, proves it stable."""
    closed, Z = A + B @ F, None
    if 0 < settling * starts.shape[1] <= len(A):  # stepping is then cheaper than squaring
        Z = trajectory(closed, starts, 2 * settling)
    if Z is None or np.abs(Z[:, -starts.shape[1] :]).max() > 1e-12 * np.abs(Z).max():
        Z = gramian_factor(closed, starts)
    if Z is None or not np.abs(Z).max(initial=0.0) < 1e60:
        return None
    return Regulator(F, closed, Z, float(np.linalg.norm(C @ Z + D @ (F @ Z))))


def _stabilizing_candidates(A: Array, B: Array, C: Array, D: Array) -> Iterator[Array]:
    """Optimal gains of regular problems, from near the given one to far from it."""
    n, m = B.shape
    states, inputs = natural_units(A, B, C, D)
    weights = np.diag(np.concatenate([states, inputs]))
    for size in (1e-4, 1e-2, 1.0):
        CD = np.vstack([np.hstack([C, D]), size * weights])
        yield solve_riccati(A, B, CD[:, :n], CD[:, n:], doublings=40).F
    try:
        X = scipy.linalg.solve_discrete_are(A, B, np.eye(n), np.eye(m))
        yield -np.linalg.solve(np.eye(m) + adjoint(B) @ X @ B, adjoint(B) @ X @ A)
    except (np.linalg.LinAlgError, ValueError):
        return


def _newton(A: Array, B: Array, C: Array, D: Array, starts: Array, loop: Regulator) -> Regulator:
    """Policy iteration from a stable loop, until a step has nothing left to gain."""
    previous = 0.0
    noise = 1e-14 * np.linalg.norm((np.abs(C) + np.abs(D) @ np.abs(loop.F)) @ np.abs(loop.Z))
    for count in range(_NEWTON_STEPS):
        # Inputs that the optimal cost cannot see are faintly visible until the loop is optimal.
        cutoff = max(10.0 ** -(3 + 2 * count), _RANK)
        output = C + D @ loop.F
        S = cost_root(loop.A, output)
        M, terms = np.vstack([D, S @ B]), np.vstack([np.abs(D), np.abs(S) @ np.abs(B)])
        step, _ = least_squares(M, -np.vstack([output, S @ loop.A]), terms, cutoff)
        gain = float(np.linalg.norm(M @ (step @ loop.Z)))
        # Near an optimum the gain collapses, to noise. Near a mere infimum it shrinks steadily.
        collapsed = gain <= 1e-5 * loop.cost and gain <= 0.05 * previous
        stalled = 0.9 * previous <= gain <= 1e-6 * loop.cost
        done = cutoff == _RANK and (collapsed or stalled or gain <= 1e-9 * loop.cost + noise)
        candidates = (_closed(A, B, C, D, starts, loop.F + step / 2**k) for k in range(4))
        better = next(filter(None, candidates), None)
        if done:
            return better if better and better.cost <= loop.cost * (1 + 1e-9) else loop
        if better is None:
            break
        loop, previous = better, gain
    raise NumericalError(
        "no stable optimum exists, or none can be resolved: the cost keeps falling as a pole "
        "nears the unit circle. H2 design assumes no zeros on the unit circle, so that every "
        "marginal mode is seen by the cost and driven by noise; add a small weight or noise"
    )
