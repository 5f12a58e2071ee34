"""Right coprime factors of a machine, which generalize the lattice's determinant and adjugate."""

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.scaling import balancing
from lsi.errors import TooLargeError
from lsi.plants.machine import Machine
from lsi.spatial.matrix_tf import MatrixTF
from lsi.spatial.spatial_tf import float_z as z

_DEPENDENT_SHARE = 1e-9  # of a vector, that lies outside the span of the earlier ones
_RESIDUE = 1e-12  # of the largest factor in a combination of vectors of length 1
_MOST_STATES = 1000


def deadbeat_factors(machine: Machine) -> tuple[MatrixTF, MatrixTF]:
    """Return the FIR maps to x and to u whose quotient is ``(zI - A)^-1 B2``.

    Column j is the quickest way to undo a unit input j. It says how the first of b, A b, A^2 b and
    so on that depends on the earlier vectors of all inputs does so. That is the controllable form
    of Luenberger (IEEE Transactions on Automatic Control 12, 1967). On a ring with one input per
    site, these maps are the lattice's ``adj B2`` and ``det``.
    """
    if machine.nstates > _MOST_STATES:
        raise TooLargeError(
            f"the coprime factors of {machine.nstates:,} states are above the limit of "
            f"{_MOST_STATES:,}; use SLParameterization"
        )
    A = machine.A(1).real
    B2 = machine.B2(1).real
    units = balancing(A)
    A = A * units / units[:, None]
    n, m = B2.shape
    vectors = B2 / units[:, None]
    basis = np.zeros((n, 0))
    chosen: list[tuple[int, int, Array]] = []
    inputs = np.zeros((n + 1, m, m))
    lengths = np.full(m, -1)
    for power in range(n + 1):
        for j in np.flatnonzero(lengths < 0).tolist():
            rest = vectors[:, j]
            for _ in range(2):  # once more, for the digits that the first pass loses
                rest = rest - basis @ (basis.T @ rest)
            if np.linalg.norm(rest) > _DEPENDENT_SHARE * np.linalg.norm(vectors[:, j]):
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
                chosen.append((power, j, vectors[:, j]))
                continue
            lengths[j] = power
            inputs[0, j, j] = 1
            for (earlier, i, _), factor in zip(
                chosen, _combination(chosen, vectors[:, j]), strict=True
            ):
                inputs[power - earlier, i, j] = -factor
        vectors = A @ vectors
    states = 0 * machine.B2
    denominator = 0 * machine.B2.T @ machine.B2
    state = np.zeros((n, m))
    for time, gains in enumerate(inputs[: lengths.max() + 1]):
        states = states + units[:, None] * state / z**time
        denominator = denominator + gains / z**time
        terms = np.abs(A) @ np.abs(state) + np.abs(B2 / units[:, None]) @ np.abs(gains)
        state = A @ state + B2 / units[:, None] @ gains
        state[(np.abs(state) <= _RESIDUE * terms) | (time >= lengths)] = 0
    return states, denominator


def _combination(chosen: list[tuple[int, int, Array]], vector: Array) -> Array:
    """Return the factors on the `chosen` vectors that give this one, without their rounding."""
    if not chosen:
        return np.zeros(0)
    columns = np.transpose([each for *_, each in chosen])
    sizes = np.linalg.norm(columns, axis=0)
    factors = np.linalg.lstsq(columns / sizes, vector)[0]
    return factors * (np.abs(factors) > _RESIDUE * np.abs(factors).max()) / sizes
