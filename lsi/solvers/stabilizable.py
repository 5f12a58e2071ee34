"""Drop the unstable modes of a family that its free input cannot reach."""

import contextlib

import attrs
import numpy as np
import scipy

from lsi.algebra.gramian import DOUBLINGS, ON_THE_CIRCLE, spectral_radius
from lsi.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.deflation import deflate
from lsi.solvers.elimination import UnsolvableError, eliminate, exact, row_sizes, twin
from lsi.solvers.family import Family
from lsi.solvers.riccati import solve_riccati

_FAINT_INPUT = 1e-5  # its square is well above rounding, and it is well below any real input
_SPLIT_POLE = 1e-4  # how far rounding moves a multiple pole off the unit circle
_AT_REST = 1e-11  # what rounding leaves of the effect of an input on a mode that it misses
_UNREACHED, _REACHED = 1e-11, 1e-9


def stabilizable_part(family: Family) -> Family:
    """The stable members of `family`, as a stabilizable family.

    Raises `UnsolvableError` if the impulse excites an unstable mode that u cannot reach.
    """
    # With few inputs for many states the staircase is long, and loses its digits on the way.
    for method in (_by_staircase, _by_feedback):
        with contextlib.suppress(NumericalError):
            return method(family)
    return _mode_by_mode(family)


def lost_directions(A: Array, B: Array) -> Array:
    """Rows W such that ``x+ = A x + B u`` can be brought to rest exactly if ``W x = 0``."""
    drift = twin(np.hstack([B, A, np.zeros((len(A), 1))]))
    W, hidden = _unreachable(Family(drift, drift[:, :0], np.ones(0), 0, 1), np.arange(B.shape[1]))
    if spectral_radius(hidden) < 1 - ON_THE_CIRCLE:
        return W[0, :0]
    # The margin keeps a multiple pole on the unit circle, which rounding splits, in one piece.
    _, U, count = scipy.linalg.schur(hidden.T, sort=lambda x, y: np.hypot(x, y) >= 1 - 1e-6)
    return U[:, :count].T @ W[0]


def _by_staircase(family: Family) -> Family:
    def is_stabilizable(family: Family) -> bool:
        _, A = _unreachable(family, np.arange(family.inputs))
        return bool(spectral_radius(A) < 1 - ON_THE_CIRCLE)

    if is_stabilizable(family):
        return family
    W, _ = _unreachable(family, np.append(np.arange(family.inputs), -1))
    family = _at_rest(family, W)
    if not is_stabilizable(family):
        raise UnsolvableError
    return family


def _unreachable(family: Family, drivers: Array) -> tuple[Array, Array]:
    """Rows W such that the columns `drivers` cannot move ``W x``, and the state matrix of that."""
    n, m = family.order, family.inputs
    rows = np.zeros((2, n + len(drivers), 2 * n + 2))
    rows[:, :n, :n] = np.eye(n)
    rows[:, :n, n + 1 : -1] = -family.drift[..., m:-1].swapaxes(1, 2)
    rows[:, n:, n + 1 : -1] = family.drift.take(drivers, 2).swapaxes(1, 2)
    drift, outputs = deflate(rows)
    if drift.shape[2] != drift.shape[1] + 1:
        raise NumericalError("the equations are too ill-conditioned to tell what the input reaches")
    A = family.center * np.eye(drift.shape[1]) + family.rate * drift[0, :, :-1].T
    return outputs[:, :-1, :-1].swapaxes(1, 2), A


def _by_feedback(family: Family) -> Family:
    """Stabilize what u reaches. The unstable modes that remain then stand well apart."""
    m, n, drift, rate = family.inputs, family.order, family.drift[0], family.rate
    # A faint input on every state lets the Riccati equation have a solution.
    B = rate * np.hstack([drift[:, :m], _FAINT_INPUT * np.eye(n)])
    C, D = np.split(np.eye(2 * n + m), [n], axis=1)
    F = solve_riccati(family.dynamics()[0, :, m:-1], B, C, D, doublings=DOUBLINGS).F[:m]
    if np.isfinite(F).all():
        limit = 1 - _SPLIT_POLE * min(rate, 1)
        _, U, count = scipy.linalg.schur(
            (drift[:, m:-1] + drift[:, :m] @ F).T,
            sort=lambda x, y: np.hypot(family.center + rate * x, rate * y) >= limit,
        )
        W, drivers = U[:, :count].T, drift[:, [*range(m), -1]]
        if (np.abs(W @ drivers) <= _AT_REST * np.abs(drivers).max(axis=0)).all():
            return _at_rest(family, exact(W)) if count else family
    raise NumericalError("an unstable mode is weakly reached, or excited")


def _mode_by_mode(family: Family) -> Family:
    """The Hautus test at each unstable eigenvalue."""
    m, drift = family.inputs, family.drift[0]
    B, A = family.drift[..., :m], family.drift[..., m:-1]
    # Feedback moves the reachable modes away from the others, whose eigenvalues then come out well.
    A = A + B @ np.random.default_rng(0).standard_normal(B[0].T.shape) / max(np.linalg.norm(B), 1)
    size, (values, twin_values) = np.linalg.norm(drift), np.linalg.eigvals(A)
    for value in values:
        if abs(family.center + family.rate * value) < 1 - ON_THE_CIRCLE or value.imag < 0:
            continue
        both = np.array([value, twin_values[np.abs(twin_values - value).argmin()]])
        shifts = (both if value.imag else both.real)[:, None, None] * np.eye(family.order)
        (U, _), (s, twin_s), _ = np.linalg.svd(np.concatenate([shifts - A, B], axis=2))
        # However weakly a mode is reached, it is reached if the twins agree on how weakly.
        if s[-1] >= _REACHED * size or abs(s[-1] - twin_s[-1]) < 1e-2 * s[-1] - 1e-17 * size:
            continue
        excited = np.linalg.norm(U[:, s <= _UNREACHED * size].conj().T @ drift[:, -1])
        if excited > 1e-6 * np.linalg.norm(drift[:, -1]):
            raise UnsolvableError
        if s[-1] > _UNREACHED * size or excited > 1e-9 * np.linalg.norm(drift[:, -1]):
            raise NumericalError("an unstable mode is too nearly unreachable to tell whether it is")
        W = np.array([U[:, -1].real, U[:, -1].imag][: 2 if value.imag else 1])
        return _mode_by_mode(_at_rest(family, exact(W)))
    return family


def _at_rest(family: Family, W: Array) -> Family:
    """The family on the states with ``W x = 0``, where W is a twin."""
    m, n = family.inputs, family.order
    echelon = eliminate(np.pad(W, ((0, 0), (0, 0), (m, 1))), m + n, row_sizes(W))
    drift = echelon.substitute(np.delete(family.drift, echelon.pivots - m, axis=1))
    return attrs.evolve(family, drift=drift, outputs=echelon.substitute(family.outputs))
