"""All causal and stable solutions of a pencil, whatever its units and time scale."""

import logging

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.gramians import DOUBLINGS
from lsi._numerics.matrices import spectral_radius
from lsi._numerics.riccati import solve_riccati
from lsi._numerics.scaling import equilibrate_groups
from lsi._numerics.unit_circle import DOUBLE_POLE, ON_THE_CIRCLE, SPLIT_POLE
from lsi.errors import NumericalError, TooLargeError
from lsi.synthesis.recursions.deflation import (
    definitions,
    deflate,
    normalize_inputs,
    peel,
    shrunk,
    work_inwards,
)
from lsi.synthesis.recursions.pencil import Pencil, Terms
from lsi.synthesis.recursions.stochastic import (
    DISTURBANCE,
    Equations,
    Gain,
    Stochastic,
    UnsolvableError,
    eliminate,
)


@attrs.frozen(eq=False)
class SolutionSet:
    """The solutions ``v = units * outputs [u; x; d]``, ``x+ = center x + rate motion [u; x; d]``.

    d is the unit impulse, x starts at zero, and the input u is free. Keeping `center` and `rate`
    apart saves the digits of a finely sampled plant, whose state matrix is the identity plus a
    little.
    """

    motion: Gain
    outputs: Gain
    units: Array
    center: float
    rate: float

    @property
    def order(self) -> int:
        return len(self.motion.whole)

    @property
    def inputs(self) -> int:
        return self.motion.inputs

    def dynamics(self) -> Gain:
        """Return the map to the next x."""
        hold = self.center * np.eye(self.order, self.motion.whole.shape[1], self.inputs)
        return self.motion.holding((self.motion.whole * self.rate + hold).cleared(np.abs(hold)))

    def system(self, P: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """Return (A, B, C, D) from u to v, or to ``P v``.

        The impulse d is one more state, which starts at 1.
        """
        m = self.inputs
        dynamics = self.dynamics().whole.value
        dynamics = np.vstack([dynamics, np.zeros(dynamics.shape[1])])
        if P is None:
            outputs = self.units[:, None] * self.outputs.whole.value
        else:  # in stochastic arithmetic, since residue would pass for a weight
            outputs = (Stochastic.exact(P * self.units) @ self.outputs.whole).value
        return dynamics[:, m:], dynamics[:, :m], outputs[:, m:], outputs[:, :m]


_LOG = logging.getLogger("lsi")

_FAINT_INPUT = 1e-5  # its square is well above rounding, and it is well below any real input
# The effect of an input, or of the impulse, on a mode: below the first it is rounding, above the
# second it is real, and between them nothing is decided.
_UNREACHED = 1e-11
_REACHED = 1e-9
_UNEXCITED = 1e-9
_EXCITED = 1e-6
_SAME_WEAKNESS = 1e-2  # the copies of a singular value agree, so it is real
_NO_EFFECT = 1e-17  # a singular value so far below rounding agrees with its copy only by chance


def stabilizable_part(solutions: SolutionSet) -> SolutionSet:
    """Return the stable ones among the `solutions`, as a stabilizable system.

    Raises `UnsolvableError` if the impulse excites an unstable mode that u cannot reach.
    """
    # With few inputs for many states the staircase is long, and loses its digits on the way.
    for method in (_by_staircase, _by_feedback):
        try:
            return method(solutions)
        except NumericalError as error:
            _LOG.debug("unreachable modes, %s failed: %s", method.__name__, error)
    return _mode_by_mode(solutions)


def lost_directions(A: Array, B: Array) -> Array:
    """Return rows W such that ``x+ = A x + B u`` can be brought to rest exactly if ``W x = 0``."""
    motion = Gain(Stochastic.disturbed(np.hstack([B, A, np.zeros((len(A), 1))])), B.shape[1])
    W, hidden = _unreachable(motion.on_state, motion.on_input)
    if spectral_radius(hidden) < 1 - ON_THE_CIRCLE:
        return W.value[:0]
    limit = 1 - 10 * DOUBLE_POLE  # elimination leaves more rounding than a Schur form
    _, U, count = scipy.linalg.schur(hidden.T, sort=lambda x, y: np.hypot(x, y) >= limit)
    return U[:, :count].T @ W.value


def _by_staircase(solutions: SolutionSet) -> SolutionSet:
    """Keep the stable solutions, by dropping the states that neither u nor the impulse reaches."""

    def is_stabilizable(found: SolutionSet) -> bool:
        _, hidden = _unreachable(found.motion.on_state, found.motion.on_input)
        A = found.center * np.eye(len(hidden)) + found.rate * hidden
        return bool(spectral_radius(A) < 1 - ON_THE_CIRCLE)

    if is_stabilizable(solutions):
        return solutions
    W, _ = _unreachable(solutions.motion.on_state, solutions.motion.on_drivers)
    solutions = _at_rest(solutions, W)
    if not is_stabilizable(solutions):
        raise UnsolvableError
    return solutions


def _unreachable(A: Stochastic, B: Stochastic) -> tuple[Stochastic, Array]:
    """Return rows W such that the columns of B cannot move ``W x``.

    Also return the state matrix of ``W x``.
    """
    n, m = B.shape
    E = Stochastic.exact(np.eye(n + m, n + 1) * (np.arange(n + 1) < n))
    F = Stochastic.zeros(n + m, n + 1)
    F[:, :n] = Stochastic.vstack([-A.T, B.T])
    motion, outputs = deflate(Equations.of(E, F))
    if motion.inputs:
        raise NumericalError("the equations are too ill-conditioned to tell what the input reaches")
    return outputs.on_state[:-1].T, motion.on_state.value.T


def _by_feedback(solutions: SolutionSet) -> SolutionSet:
    """Stabilize what u reaches. The unstable modes that remain then stand well apart."""
    m = solutions.inputs
    n = solutions.order
    motion = solutions.motion
    rate = solutions.rate
    # A faint input on every state lets the Riccati equation have a solution.
    B = rate * np.hstack([motion.on_input.value, _FAINT_INPUT * np.eye(n)])
    C, D = np.split(np.eye(2 * n + m), [n], axis=1)
    F = solve_riccati(solutions.dynamics().on_state.value, B, C, D, doublings=DOUBLINGS).F[:m]
    if np.isfinite(F).all():
        limit = 1 - SPLIT_POLE * min(rate, 1)
        _, U, count = scipy.linalg.schur(
            (motion.on_state.value + motion.on_input.value @ F).T,
            sort=lambda x, y: np.hypot(solutions.center + rate * x, rate * y) >= limit,
        )
        W = U[:, :count].T
        drivers = motion.on_drivers.value
        if (np.abs(W @ drivers) <= _UNREACHED * np.abs(drivers).max(axis=0)).all():
            return _at_rest(solutions, Stochastic.exact(W)) if count else solutions
    raise NumericalError("an unstable mode is weakly reached, or excited")


def _mode_by_mode(solutions: SolutionSet) -> SolutionSet:
    """Apply the Hautus test at each unstable eigenvalue, on both copies."""
    motion = solutions.motion
    B = motion.on_input.copies
    impulse = motion.on_impulse.value[:, 0]
    # Feedback moves the reachable modes away from the others, whose eigenvalues then come out well.
    feedback = np.random.default_rng(0).standard_normal(motion.on_input.T.shape)
    A = motion.on_state.copies + B @ feedback / max(float(np.linalg.norm(B)), 1.0)
    size = np.linalg.norm(motion.whole.value)
    values, disturbed = np.linalg.eigvals(A)
    for value in values:
        if abs(solutions.center + solutions.rate * value) < 1 - ON_THE_CIRCLE or value.imag < 0:
            continue
        both = np.array([value, disturbed[np.abs(disturbed - value).argmin()]])
        shifts = (both if value.imag else both.real)[:, None, None] * np.eye(solutions.order)
        (U, _), (s, disturbed_s), _ = np.linalg.svd(np.concatenate([shifts - A, B], axis=2))
        agreed = abs(s[-1] - disturbed_s[-1]) < _SAME_WEAKNESS * s[-1] - _NO_EFFECT * size
        if s[-1] >= _REACHED * size or agreed:
            continue
        excited = np.linalg.norm(U[:, s <= _UNREACHED * size].conj().T @ impulse)
        if excited > _EXCITED * np.linalg.norm(impulse):
            raise UnsolvableError
        if s[-1] > _UNREACHED * size or excited > _UNEXCITED * np.linalg.norm(impulse):
            raise NumericalError("an unstable mode is too nearly unreachable to tell whether it is")
        W = np.array([U[:, -1].real, U[:, -1].imag][: 2 if value.imag else 1])
        return _mode_by_mode(_at_rest(solutions, Stochastic.exact(W)))
    return solutions


def _at_rest(solutions: SolutionSet, W: Stochastic) -> SolutionSet:
    """Return the solutions on the states with ``W x = 0``."""
    m = solutions.inputs
    n = solutions.order
    motion = solutions.motion
    outputs = solutions.outputs
    constraint = Gain.of(Stochastic.zeros(len(W), m), W, Stochastic.zeros(len(W), 1))
    echelon = eliminate(constraint.whole, m + n, W.row_sizes())
    moving = motion.whole.rows(np.delete(np.arange(n), echelon.pivots - m))
    return attrs.evolve(
        solutions,
        motion=motion.holding(echelon.substitute(moving)),
        outputs=outputs.holding(echelon.substitute(outputs.whole)),
    )


_WEAK_SHARE = 1e-3  # a term this small in its equation costs three digits as a pivot
_SLOW_RATE = 1e-2  # per step, at which the poles crowd near 1
_SMALLEST_EXPONENT = -150  # of a unit, so that its square is far from underflow


@attrs.frozen(eq=False)
class ScaledPencil:
    """A pencil in ``(z - center) / rate`` and ``v / units``; E and F list its values."""

    pencil: Pencil
    E: Stochastic
    F: Stochastic
    units: Array
    center: float
    rate: float

    @classmethod
    def of(
        cls,
        pencil: Pencil,
        time_scale: float | None,
        seed: int,
        fading: bool = False,
        disturbance: float = DISTURBANCE,
    ) -> "ScaledPencil":
        """Scale for dynamics that take `time_scale` steps, or with None, find that number too.

        If `fading`, the units shrink at each hop by the strength of the coupling, as the solution
        does. A weak coupling then neither distorts the units on a site nor makes a weak pivot.
        """
        diagonal = _diagonal(pencil)
        center = float(diagonal[len(diagonal) // 2]) if len(diagonal) else 0.0
        both = Stochastic.disturbed(np.stack([pencil.E, pencil.F]), seed, disturbance)
        given = time_scale or 1.0
        E = both[0]
        F = (both[1] + both[0] * center).cleared(np.abs(pencil.F)) * given

        layout = pencil.rows, pencil.columns, pencil.row_groups, pencil.column_groups
        outwards = pencil.row_hops[pencil.rows] - pencil.column_hops[pencil.columns]
        sizes = np.stack([E.value, F.value]) * (outwards == 0 if fading else 1)
        fixed = 2 if time_scale else 1
        (_, fitted), rows, units = equilibrate_groups(sizes, *layout, fixed_layers=fixed)
        F = F * fitted
        if fading:
            scaled = np.abs([E.value, F.value]) * rows[pencil.rows] * units[pencil.columns]
            coupling = min(scaled[:, outwards > 0].max(initial=0.0) or 1.0, 1.0)
            exponents = np.round(np.log2(coupling) * pencil.column_hops)
            units = units * 2.0 ** np.maximum(exponents, _SMALLEST_EXPONENT)
        units = units / units[-1]
        E = E * units[pencil.columns]
        F = F * units[pencil.columns]
        return cls(pencil, E, F, units, center, 1 / (given * fitted))

    def is_delicate(self) -> bool:
        """Return whether the dynamics may be slow, or weak terms remain after scaling."""
        diagonal = _diagonal(self.pencil)
        slow = len(diagonal) and np.abs(np.abs(diagonal) - 1).max() < 5 * _SLOW_RATE
        return bool(slow or self.rate < _SLOW_RATE or self.has_weak_terms())

    def has_weak_terms(self) -> bool:
        """Return whether an equation has terms that are orders of magnitude apart."""
        sizes = np.abs([self.E.value, self.F.value])
        largest = np.zeros(len(self.pencil.row_groups))
        np.maximum.at(largest, self.pencil.rows, sizes.max(axis=0))
        return bool(((sizes > 0) & (sizes < _WEAK_SHARE * largest[self.pencil.rows])).any())

    def solutions(self, edges_first: bool) -> SolutionSet:
        """Return all causal solutions. Raises `UnsolvableError` if there are none."""
        width = len(self.units)
        terms = self._terms()
        places = self.pencil.places
        defining = definitions(terms, width)
        waits = np.isin(terms.rows, defining.rows)
        left, alive = peel(terms[~waits], places, ~np.isin(np.arange(width), defining.unknowns))
        bases = []
        places = places[alive]
        found = shrunk(left, len(alive))
        if found:
            equations = found[0]
            bases = [found[1]]
            places = places[found[2]]
        elif len(alive) > self.pencil.most_dense:
            raise TooLargeError(
                f"{len(alive):,} unknown sequences remain, too many for max_memory; ask for less, "
                "or raise it"
            )
        else:
            equations = left.dense(len(alive))
        if edges_first:
            equations, basis = work_inwards(equations, places)
            bases.append(basis)
        motion, on_alive = deflate(equations)
        for basis in reversed(bases):
            on_alive = on_alive.holding(basis @ on_alive.whole)
        motion, on_alive = normalize_inputs(motion, on_alive)

        outputs = Stochastic.zeros(width, on_alive.whole.shape[1])
        outputs[alive] = on_alive.whole
        waiting = terms[waits].on(np.arange(width)).dense(width).F
        outputs[defining.unknowns] = -(waiting @ outputs) / defining.values[:, None]
        return SolutionSet(motion, motion.holding(outputs), self.units, self.center, self.rate)

    def _terms(self) -> Terms:
        values = Stochastic.vstack([self.E, self.F])
        rows = np.tile(self.pencil.rows, 2)
        unknowns = np.tile(self.pencil.columns, 2)
        return Terms(rows, unknowns, np.arange(len(values)) < len(self.E), values)[
            values.value != 0
        ]


def _diagonal(pencil: Pencil) -> Array:
    """Return the factors with which unknowns carry themselves to the next step.

    They are in ascending order.
    """
    carried = (pencil.E * pencil.F != 0) & (pencil.columns < len(pencil.places) - 1)
    return np.sort(-pencil.F[carried] / pencil.E[carried])
