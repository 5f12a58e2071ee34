"""The optimal stabilizing feedback for ``min sum |C x + D u|^2`` with ``x+ = A x + B u``.

Three methods are tried in turn. Each either returns the optimum or says why it cannot.

- Doubling is fastest, and serves regular problems.
- Newton's method (Hewer, IEEE Trans. Autom. Control 16, 1971), on square roots, needs half as many
  digits. It serves singular and slow ones.
- Vanishing weights serve those whose optimum is not unique.

The doubling is the structure-preserving algorithm of Chu, Fan, Lin and Wang, Int. J. Control 77,
2004. SciPy's solver takes one problem per call, needs a regular one, and is far slower: see
docs/performance.md.
"""

import logging

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import Check, go_on
from lsi._numerics.gramians import DOUBLINGS, OVERFLOW, gramian_factor
from lsi._numerics.matrices import adjoint, spectral_radius, trajectory
from lsi._numerics.modes import Modes, reached_states, state_units
from lsi._numerics.scaling import nonzero
from lsi.errors import NumericalError

_LARGEST_RESIDUAL = 1e-10  # of the equation, beside the entries of X
_DECAYED_POWER = 1e-4  # of the closed loop's power; the last doubling leaves its fourth power
_QUADRATIC_FALL = 0.01  # of that power in one doubling, which a zero on the circle cannot give
_FAST_SETTLING_STEPS = 128  # a loop that settles within them cannot magnify rounding much
_LEAST_WEIGHT = 1e-3  # in natural units; a state that costs less is judged as if it cost this
_SINGULAR_CONDITION = 1e9  # of the curvature, at which the gain has no digits to spare
_ROUNDING = 1e-16  # of a weight in natural units


@attrs.frozen(eq=False)
class RiccatiSolution:
    """The cost matrix X and the gain F, with ``u = F x``; `trusted` marks those that passed.

    Within `settling` steps, every trusted closed loop has decayed by about eight digits.
    """

    X: Array
    F: Array
    trusted: Array
    settling: int


def natural_units(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """Return how much one unit of each state and each input weighs in the cost, roughly.

    A state without a weight of its own inherits one from the states that it drives.
    """
    A2, B2, C2, D2 = (_mean_square(M) for M in (A, B, C, D))
    states = C2.sum(axis=0)
    while not states.all():
        inherited = np.where(states > 0, states, states @ A2)
        if np.count_nonzero(inherited) == np.count_nonzero(states):
            inherited[inherited == 0] = states[states > 0].min(initial=1.0)
        states = inherited
    inputs = nonzero(D2.sum(axis=0) + states @ B2)
    return 2.0 ** np.round(np.log2(states) / 2), 2.0 ** np.round(np.log2(inputs) / 2)


def _mean_square(M: Array) -> Array:
    squares = (M * M.conj()).real if np.iscomplexobj(M) else M * M
    return squares if M.ndim == 2 else squares.mean(axis=0)


def solve_riccati(
    A: Array, B: Array, C: Array, D: Array, *, doublings: int, check: Check = go_on
) -> RiccatiSolution:
    """Return the stabilizing solution, for one problem or a stack of them.

    The iteration solves for ``X - I`` in natural units. Started from zero it could settle on a
    solution that does not stabilize, and it would need ``D* D`` to be invertible.
    """
    states, inputs = natural_units(A, B, C, D)
    A = states[:, None] * A / states
    B = states[:, None] * B / inputs
    C = C / states
    D = D / inputs
    Q = adjoint(C) @ C
    S = adjoint(D) @ C
    R = adjoint(D) @ D
    with np.errstate(all="ignore"):
        try:
            X, converged, settling = _doubling(A, B, Q, S, R, doublings, check)
            BX = adjoint(B) @ X
            curvature = R + BX @ B
            slope = S + BX @ A
            inverse = np.linalg.inv(curvature)
        except np.linalg.LinAlgError:
            return RiccatiSolution(Q * np.nan, S * np.nan, np.zeros(A.shape[:-2], dtype=bool), 0)
        F = -inverse @ slope
        residual = adjoint(A) @ X @ A + Q + adjoint(slope) @ F - X
        size = np.sqrt(np.abs(_diagonal(X)) + _LEAST_WEIGHT)
        accurate = np.abs(residual) <= _LARGEST_RESIDUAL * size[..., None] * size[..., None, :]
        regular = (
            np.abs(_diagonal(inverse)) * (1 + np.abs(_diagonal(curvature))) < _SINGULAR_CONDITION
        )
        # Rounding acts as a tiny weight, which can make up a solution where there is none.
        genuine = (
            _ROUNDING * _sensitivity(A, B, F, settling)
            <= _LARGEST_RESIDUAL * size.max(axis=-1, initial=1.0) ** 2
        )
    trusted = converged & genuine & accurate.all(axis=(-1, -2)) & regular.all(axis=-1)
    return RiccatiSolution(
        states[:, None] * X * states, F * states / inputs[:, None], trusted, settling
    )


def _sensitivity(A: Array, B: Array, F: Array, settling: int) -> Array:
    """Estimate how much X magnifies an error in Q. A loop that settles fast needs no estimate."""
    largest = np.ones(A.shape[:-2])
    if settling > _FAST_SETTLING_STEPS:
        power = A + B @ F
        for k in range(settling.bit_length()):
            largest = np.maximum(largest, 2**k * np.abs(power).max(axis=(-1, -2)) ** 2)
            power = power @ power
    return largest


def _diagonal(M: Array) -> Array:
    return M.diagonal(axis1=-2, axis2=-1)


def _doubling(
    A: Array, B: Array, Q: Array, S: Array, R: Array, steps: int, check: Check
) -> tuple[Array, Array, int]:
    """Solve by structured doubling: each step doubles the horizon, with the terminal cost I.

    Returns X, whether it converged, and the last horizon.
    """
    n = A.shape[-1]
    identity = np.eye(n)
    slope = S + adjoint(B) @ A
    inverse = np.linalg.inv(R + adjoint(B) @ B)
    gain = inverse @ slope
    H = Q + adjoint(A) @ A - identity - adjoint(slope) @ gain
    G = B @ inverse @ adjoint(B)
    A = A - B @ gain
    size = np.full(A.shape[:-2], np.inf)
    horizon = 1
    for _ in range(steps):
        check()
        horizon *= 2
        W = np.linalg.inv(identity + G @ H)
        WA = W @ A
        AH = adjoint(A)
        H = H + AH @ (H @ WA)
        following = A @ WA
        before = size
        size = np.abs(following).max(axis=(-1, -2), initial=0.0)
        # With a zero on the unit circle, A shrinks too, but only by half at each step.
        converged = (size <= _DECAYED_POWER) & (size <= _QUADRATIC_FALL * before)
        if (converged | ~np.isfinite(size)).all():
            break
        G = G + A @ (W @ G) @ AH
        A = following
    # One more doubling. What it adds is so small that the last W will do.
    H = H + adjoint(following) @ (H @ (W @ following))
    return identity + (H + adjoint(H)) / 2, converged, 2 * horizon


_LOG = logging.getLogger("lsi")

# Enough for poles 1e-5 from the unit circle. Slower problems are left to Newton's method, which
# can tell them from those that have no optimum.
_DOUBLINGS = 21
_COST_AGREEMENT = 1e-10  # between a loop's squared cost and the one that doubling gave for it
_AT_REST_SHARE = 1e-12  # of the largest state so far, below which a trajectory has ended
_START_WEIGHTS = (1e-4, 1e-2, 1.0)  # in natural units: from near the given problem to far from it
_DEPENDENT_SHARE = 1e-11  # of its columns' terms, for a singular value that rounding explains

# Newton's method. Its "gain" is the norm by which a step changes the output, beside the cost.
_NEWTON_STEPS = 60  # near an infimum, each halves the distance of a pole to the circle
_COST_NOISE = 1e-14  # of the cost, beside its terms
_CONVERGED = 1e-9  # a gain, or a rise of the cost, that is no longer worth a step
_COLLAPSED_GAIN = 1e-5  # a gain this small ends the iteration if it has fallen fast
_COLLAPSE_RATIO = 0.05  # a fall this fast shows that convergence is quadratic
_STALLED_GAIN = 1e-6  # a gain this small ends the iteration if it no longer falls
_STALL_RATIO = 0.9  # a fall this slow shows that the gain is only rounding

# Vanishing weights. A weight raises the cost by its fourth power, so by 1e-4 less at each step.
_VANISHING_WEIGHTS = 10.0 ** -np.arange(1, 10)
_TIE_BREAK_WEIGHT = 1e-5  # it picks one of several optima, and leaves the cost as it is
_SLUGGISH_RADIUS = 0.9  # from which a second solution is worth a try
_COST_ROUNDING = 1e-13  # a change of the cost that is rounding
_SETTLING_RATIO = 0.02  # a change below _CONVERGED that falls this fast is final too


class NoOptimumError(NumericalError):
    """The cost only tends to its infimum."""


class _Failure(Exception):
    """A method cannot solve this problem, for the reason given."""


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
        """Return the trajectory from t = 1 on, where the last state is a unit impulse.

        Returns modes of equal size, and the matrix that turns them into the state. States that
        nothing drives are left out.
        """
        Z = self.A @ self.Z
        moving = np.flatnonzero(reached_states(self.A, np.abs(Z).sum(axis=1) > 0))
        scale = state_units(self.A, Z)[moving]
        A = self.A[np.ix_(moving, moving)] * scale / scale[:, None]
        modes = Modes.with_factor(A, self.A[moving, -1] / scale, Z[moving] / scale[:, None])
        return modes, np.eye(len(Z))[:, moving] * scale


@attrs.frozen(eq=False)
class _Problem:
    """A regulator problem, as the module's first line states it."""

    A: Array
    B: Array
    C: Array
    D: Array
    starts: Array

    def closed(self, F: Array, settling: int = 0) -> Regulator:
        """Return the loop with the gain F. A known `settling` time proves it stable."""
        A = self.A + self.B @ F
        count = self.starts.shape[1]
        if 0 < settling * count <= 2 * len(A):  # stepping is then cheaper than squaring
            Z = trajectory(A, self.starts, settling)
            if np.abs(Z[:, -count:]).max() <= _AT_REST_SHARE * np.abs(Z).max():
                return Regulator(F, A, Z, self.cost(F, Z))
        factor = _stable_factor(A, self.starts)
        return Regulator(F, A, factor, self.cost(F, factor))

    def cost(self, F: Array, Z: Array) -> float:
        return float(np.linalg.norm(self.C @ Z + self.D @ (F @ Z)))

    def weighted(self, size: float, *, evenly: bool = False) -> "_Problem":
        """Add a weight of `size` on every state and input.

        The weights are in natural units, or with `evenly` all in the largest of these.
        """
        units = np.concatenate(natural_units(self.A, self.B, self.C, self.D))
        weights = size * (units.max() * np.eye(len(units)) if evenly else np.diag(units))
        on_state, on_input = np.split(weights, [len(self.A)], axis=1)
        return attrs.evolve(self, C=np.vstack([self.C, on_state]), D=np.vstack([self.D, on_input]))


def regulate(A: Array, B: Array, C: Array, D: Array, starts: Array) -> Regulator:
    """Return the feedback that is optimal from the initial states in the columns of `starts`.

    D may be singular, and the optimum need not be unique.
    """
    problem = _Problem(A, B, C, D, starts)
    try:
        return _by_doubling(problem)
    except _Failure as failure:
        _LOG.debug("regulator: doubling failed, since %s", failure)
    F = _stabilizing_gain(problem)
    for name, method in (("Newton", _by_newton), ("vanishing weights", _by_vanishing_weights)):
        try:
            regulator = method(problem, F)
        except _Failure as failure:
            _LOG.debug("regulator: %s failed, since %s", name, failure)
        else:
            _LOG.debug("regulator: %s answered", name)
            return _briskest(problem, regulator, F)
    raise NoOptimumError(
        "no stable optimum exists, or none can be resolved: the cost keeps falling as a pole "
        "nears the unit circle. H2 design assumes no zeros on the unit circle, so that every "
        "marginal mode is seen by the cost and driven by noise; add a small weight or noise"
    )


def cost_root(A: Array, C: Array) -> Array:
    """Return S such that ``|S x|`` is the norm of the output ``C A^t x``, for a stable A."""
    factor = gramian_factor(adjoint(A), adjoint(C))
    if factor is None:
        raise NumericalError("the closed loop has a pole within rounding of the unit circle")
    return adjoint(factor)


def least_squares(M: Array, target: Array, terms: Array) -> tuple[Array, Array]:
    """Return the shortest X that minimizes ``|M X - target|``, and a basis of the kernel of M.

    `terms` bounds the entries of M before any cancellation, which sets the level of its noise.
    """
    sizes = nonzero(np.linalg.norm(terms, axis=0))[:, None]
    U, s, Vh = np.linalg.svd(M / sizes.T, full_matrices=len(M) < len(sizes))
    rank = np.count_nonzero(s > _DEPENDENT_SHARE)
    V = adjoint(Vh) / sizes
    return (V[:, :rank] / s[:rank]) @ (adjoint(U[:, :rank]) @ target), V[:, rank:]


def _stable_factor(A: Array, B: Array) -> Array:
    Z = gramian_factor(A, B)
    if Z is None or not np.abs(Z).max(initial=0.0) < OVERFLOW:
        raise _Failure("its loop is unstable")
    return Z


def _by_doubling(p: _Problem) -> Regulator:
    riccati = solve_riccati(p.A, p.B, p.C, p.D, doublings=_DOUBLINGS)
    if not riccati.trusted:
        raise _Failure("the problem is singular or slow")
    regulator = p.closed(riccati.F, riccati.settling)
    promised = np.vdot(p.starts, riccati.X @ p.starts).real
    if not abs(promised - regulator.cost**2) <= _COST_AGREEMENT * promised:
        raise _Failure("its loop does not have the promised cost")
    return regulator


def _stabilizing_gain(problem: _Problem) -> Array:
    """Return the optimal gain of the nearest regular problem that gives a stable loop."""
    for size in _START_WEIGHTS:
        p = problem.weighted(size)
        try:
            return problem.closed(solve_riccati(p.A, p.B, p.C, p.D, doublings=DOUBLINGS).F).F
        except _Failure as failure:
            _LOG.debug("regulator: the start with weight %g failed, since %s", size, failure)
    raise NumericalError(
        "no stabilizing solution of the Riccati equation was found: an unstable mode is within "
        "rounding of being uncontrollable or unobservable"
    )


def _by_newton(p: _Problem, F: Array) -> Regulator:
    """Solve by policy iteration, which is Newton's method, from the stabilizing gain F."""
    loop = p.closed(F)
    previous = 0.0
    output_terms = np.abs(p.C) + np.abs(p.D) @ np.abs(F)
    noise = _COST_NOISE * np.linalg.norm(output_terms @ np.abs(loop.Z))
    for _ in range(_NEWTON_STEPS):
        output = p.C + p.D @ loop.F
        S = adjoint(_stable_factor(adjoint(loop.A), adjoint(output)))
        M = np.vstack([p.D, S @ p.B])
        terms = np.vstack([np.abs(p.D), np.abs(S) @ np.abs(p.B)])
        step, _ = least_squares(M, -np.vstack([output, S @ loop.A]), terms)
        gain = float(np.linalg.norm(M @ (step @ loop.Z)))
        # Near an optimum the gain collapses, to noise. Near a mere infimum it shrinks steadily.
        done = (
            gain <= min(_COLLAPSED_GAIN * loop.cost, _COLLAPSE_RATIO * previous)
            or _STALL_RATIO * previous <= gain <= _STALLED_GAIN * loop.cost
            or gain <= _CONVERGED * loop.cost + noise
        )
        try:
            better = p.closed(loop.F + step)
            if better.cost > loop.cost * (1 + _CONVERGED) + noise:
                raise _Failure("a step raised the cost")
        except _Failure:
            if done:
                return loop
            raise
        if done:
            return better
        loop = better
        previous = gain
    raise _Failure("the cost keeps falling")


def _briskest(problem: _Problem, optimum: Regulator, F: Array) -> Regulator:
    """Return `optimum`, or another with faster poles, where the cost cannot see some of them.

    Newton's method leaves those wherever rounding takes them, even at the unit circle.
    """
    radius = spectral_radius(optimum.A)
    if radius < _SLUGGISH_RADIUS:
        return optimum
    try:
        held = _by_newton(problem.weighted(_TIE_BREAK_WEIGHT, evenly=True), F)
    except _Failure:
        return optimum
    cost = problem.cost(held.F, held.Z)
    better = cost <= (1 + _CONVERGED) * optimum.cost and spectral_radius(held.A) < radius
    return attrs.evolve(held, cost=cost) if better else optimum


def _by_vanishing_weights(problem: _Problem, F: Array) -> Regulator:
    """Solve a singular problem as the limit of regular ones with ever smaller weights.

    Where the optimum is not unique, Newton's method drifts in the directions that the cost cannot
    see. A small weight holds them.
    """
    costs: list[float] = []
    for size in _VANISHING_WEIGHTS:
        regular = _by_newton(problem.weighted(size), F)
        F = regular.F
        costs.append(problem.cost(F, regular.Z))
        if len(costs) >= 3:
            earlier, latest = np.abs(np.diff(costs[-3:])) / nonzero(np.array(costs[-1]))
            if latest <= max(_COST_ROUNDING, min(_CONVERGED, _SETTLING_RATIO * earlier)):
                return attrs.evolve(regular, cost=costs[-1])
    raise _Failure("their costs do not settle")
