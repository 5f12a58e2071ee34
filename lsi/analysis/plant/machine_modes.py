"""The modes of a whole machine that are not strictly stable, and hidden from u or from y.

Such a mode stays where it is under a random feedback, which makes it a suspect. The test of Popov,
Belevitch and Hautus then decides. A *quiet* one is on the unit circle, and hidden from w as well as
u, or from zeta as well as y. It takes no part in any loop's response, and so can be moved to z = 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.matrices import adjoint
from lsi._numerics.poles import poles_of
from lsi._numerics.scaling import balancing, nonzero
from lsi._numerics.unit_circle import SPLIT_POLE, STABILITY_MARGIN
from lsi.errors import InfeasibleError
from lsi.plants.finite import FinitePlant
from lsi.plants.integral_action import LEAK_REMEDY
from lsi.plants.plant import names_of, parts_of

_RANK_LOSS = 1e-11  # a singular value of rows of size 1, well above its rounding
_QUIET_GAIN = 1e-8  # what such a row may see of a direction that was found to that accuracy
_MOST_NAMED = 4  # states in one message
_MOST_SUSPECTS = 4  # each costs a singular value decomposition
_LEADING_SHARE = 0.2  # of the largest share in a mode, for a site or a state to be named


class Hidden(NamedTuple):
    """A mode that is not quiet, and each state's share in it."""

    kind: str
    z: complex
    shares: Array

    def error(self, plant: FinitePlant) -> InfeasibleError:
        """Return the error that names this mode, the sites where it lies, and the way out."""
        is_blind = self.kind == "unobservable"
        owners, roles = plant.entries("x")
        by_state = np.bincount(roles, self.shares)
        if plant.has_lattices:
            where = plant.sites.named(_leading(np.bincount(owners, self.shares)))
            names = names_of(plant.typical).get("x")
            if names:
                where += f" (in {' and '.join(names[i] for i in _leading(by_state))})"
        else:
            states = plant.layout("x").names
            largest = sorted(_leading(self.shares), key=lambda i: -self.shares[i])[:_MOST_NAMED]
            where = ", ".join(states.of_entry("x", i) for i in largest)
            if "x" in plant.sites.owners:
                where = (
                    f"{plant.sites.named(_leading(np.bincount(owners, self.shares)))} (in {where})"
                )
        z = np.round(self.z, 6) + 0.0
        leak = "give that mode a leak in the model"
        if not is_blind and by_state[parts_of(plant.typical).own_states :].sum() > _QUIET_GAIN:
            leak = LEAK_REMEDY
        return InfeasibleError(
            f"the machine is not {'detectable' if is_blind else 'stabilizable'}: the mode "
            f"z = {z if z.imag else z.real:.5g} is {self.kind}, mostly at {where}; repair or add "
            f"{'a sensor' if is_blind else 'an actuator'} there, or {leak}",
            mode=self.z,
        )


def _leading(shares: Array) -> Array:
    return np.flatnonzero(shares >= _LEADING_SHARE * shares.max())


def without_quiet_modes(plant: FinitePlant) -> dict[str, Array]:
    """Return the machine's dense blocks.

    Raises `InfeasibleError` for a hidden mode that is not quiet.
    """
    blocks = {name: M.toarray() for name, M in plant.matrices.items()}
    A = deflate_quiet_modes(blocks)
    if isinstance(A, Hidden):
        raise A.error(plant)
    return blocks | {"A": A}


def deflate_quiet_modes(blocks: Mapping[str, Array]) -> Array | Hidden:
    """Return A, with its quiet modes at z = 0, or else the first hidden mode that is not quiet."""
    A, B1, B2, C1, C2 = (blocks[name] for name in ("A", "B1", "B2", "C1", "C2"))
    units = balancing(*map(scipy.sparse.csr_array, (A, B2, C2)))
    A = A * units / units[:, None]
    sides = {
        "uncontrollable": (adjoint(B2) / units, adjoint(B1) / units),
        "unobservable": (C2 * units, C1 * units),
    }
    left: Hidden | None = None
    # Quiet modes go first: one that u cannot move may still be quiet for y and zeta.
    for _ in range(2 * len(A)):
        left = None
        before = A
        for kind, (needed, others) in sides.items():
            dynamics = adjoint(A) if kind == "uncontrollable" else A
            for z, V in _unobservable(dynamics, _normalize_rows(needed)):
                quiet = V @ _kernel(_normalize_rows(others) @ V, _QUIET_GAIN)
                if abs(z) > 1 + STABILITY_MARGIN or not quiet.size:
                    pole = z.conjugate() if kind == "uncontrollable" else z
                    left = left or Hidden(kind, pole, (np.abs(V) ** 2).sum(axis=1))
                    continue
                if np.isrealobj(A):
                    quiet = scipy.linalg.orth(np.hstack([quiet.real, quiet.imag]), _QUIET_GAIN**0.5)
                dynamics = dynamics - (dynamics @ quiet) @ adjoint(quiet)
                A = adjoint(dynamics) if kind == "uncontrollable" else dynamics
                break
        if A is before:
            break
    return left or A * units[:, None] / units


def _normalize_rows(C: Array) -> Array:
    return C / nonzero(np.linalg.norm(C, axis=1))[:, None]


def _kernel(M: Array, tolerance: float) -> Array:
    _, s, Vh = np.linalg.svd(M, full_matrices=len(M) < M.shape[1])
    return adjoint(Vh[np.count_nonzero(s > tolerance) :])


def _unobservable(A: Array, C: Array) -> list[tuple[complex, Array]]:
    """Yield some poles that are not strictly stable, each with the directions that C misses."""
    poles = poles_of(A)
    poles = poles[np.abs(poles) >= 1 - SPLIT_POLE]
    if not len(poles):
        return []
    gain = np.random.default_rng(0).standard_normal(C.T.shape) / np.sqrt(len(A))
    gaps = np.abs(poles[:, None] - np.linalg.eigvals(A + gain @ C)).min(axis=1)
    suspects = poles[np.argsort(gaps)[: np.count_nonzero(gaps <= SPLIT_POLE)]]
    found = []
    for _ in range(_MOST_SUSPECTS):
        if not len(suspects):
            break
        # Rounding splits a multiple pole, but keeps the mean of its pieces.
        first = suspects[0]
        near = np.abs(suspects - suspects[0]) <= SPLIT_POLE
        mean = poles[np.abs(poles - first) <= SPLIT_POLE].mean()
        suspects = suspects[~near]
        guesses = [first, mean]
        if abs(mean.imag) < SPLIT_POLE:
            guesses.append(np.sign(mean.real))
        for z in dict.fromkeys(guesses):
            z = z.real if abs(z.imag) <= _RANK_LOSS else z
            if abs(z) < 1 - STABILITY_MARGIN or abs(z - first) > SPLIT_POLE:
                continue
            V = _kernel(np.vstack([z * np.eye(len(A)) - A, C]), _RANK_LOSS)
            if V.size:
                found.append((complex(z), V))
                break
    return found
