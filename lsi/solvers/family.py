"""All stable solutions of first-order linear equations, as a state-space system."""

import attrs
import numpy as np

from lsi.algebra.gramian import spectral_radius
from lsi.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.elimination import (
    UnsolvableError,
    cleared,
    eliminate,
    exact,
    row_sizes,
    subtract_product,
    twin,
)
from lsi.solvers.pencil import Pencil
from lsi.solvers.scaling import equilibrate_groups, nonzero

_ON_THE_CIRCLE = 1e-11


@attrs.frozen(eq=False)
class Family:
    """The solutions ``v = units * (outputs [u; x; d])`` with ``x+ = center x + rate (drift [u; x; d])``.

    d is the unit impulse, x starts at zero, and the input u is free. `drift` and `outputs` are
    twins. Keeping `center` and `rate` apart saves the digits of a finely sampled plant, whose state
    matrix is the identity plus a little.
    """

    drift: Array
    outputs: Array
    units: Array
    center: float
    rate: float

    @property
    def order(self) -> int:
        return self.drift.shape[1]

    @property
    def inputs(self) -> int:
        return self.drift.shape[2] - self.order - 1

    def dynamics(self) -> Array:
        """The twin of the map from [u; x; d] to the next x."""
        hold = self.center * np.eye(*self.drift.shape[1:], k=self.inputs)
        return cleared(self.rate * self.drift + hold, np.abs(hold))

    def system(self) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) from u to v, with d as one more state, the last, which starts at 1."""
        m, dynamics = self.inputs, self.dynamics()[0]
        dynamics = np.vstack([dynamics, np.zeros(dynamics.shape[1])])
        outputs = self.units[:, None] * self.outputs[0]
        return dynamics[:, m:], dynamics[:, :m], outputs[:, m:], outputs[:, :m]


def stable_solutions(pencil: Pencil) -> Family:
    """The stabilizable family that holds every causal, stable solution of `pencil`.

    Raises `UnsolvableError` if there is none.
    """
    try:
        return _stable_solutions(pencil, seed=0)
    except NumericalError:
        return _stable_solutions(pencil, seed=1)  # the twins may have agreed by chance


def _stable_solutions(pencil: Pencil, seed: int) -> Family:
    leading = np.nonzero(pencil.E[:, :-1])
    diagonal = np.sort(-pencil.F[leading] / pencil.E[leading])
    center = float(diagonal[len(diagonal) // 2]) if len(diagonal) else 0.0
    E, F = twin(np.stack([pencil.E, pencil.F]), seed).swapaxes(0, 1)
    F = cleared(F + center * E, np.abs(pencil.F))

    (_, speed), _, units = equilibrate_groups(
        np.stack([E[0], F[0]]), pencil.row_groups, pencil.column_groups
    )
    units = units / units[-1]
    rows = np.concatenate([E * units, F * (speed * units)], axis=2)
    rows /= 2.0 ** np.round(np.log2(nonzero(row_sizes(rows))))[:, None]
    drift, outputs = _deflate(rows)
    return _stabilizable_part(Family(drift, outputs, units, center, 1 / speed))


def _deflate(rows: Array) -> tuple[Array, Array]:
    """Solve ``(z E + F) v = 0``, where `rows` is [E F], for `drift` and `outputs` of a `Family`.

    An equation without z constrains v at every time. Each pass substitutes all such equations,
    which may cancel the z in others, until the rest are the equations of a state.
    """
    width = rows.shape[2] // 2
    outputs = exact(np.eye(width))
    while True:
        dynamic = eliminate(rows, width - 1, np.maximum(row_sizes(rows), 1))
        dynamic.require_consistent(slice(width - 1, width))
        static = eliminate(dynamic.rest[..., width:], width - 1, dynamic.scales)
        static.require_consistent()
        E, F = dynamic.solved[..., :width], dynamic.solved[..., width:]
        if not len(static.pivots):
            break
        rows = np.concatenate([static.substitute(E), static.substitute(F)], axis=2)
        outputs, width = static.substitute(outputs), width - len(static.pivots)

    states, free = dynamic.pivots, np.delete(np.arange(width), dynamic.pivots)

    def in_state_space(X: Array) -> Array:
        on_states = X.take(states, 2)
        rest = subtract_product(X.take(free, 2), on_states, E.take(free, 2))
        return np.concatenate([rest[..., :-1], on_states, rest[..., -1:]], axis=2)

    return in_state_space(-F), in_state_space(outputs)


def _unreachable(family: Family, drivers: Array) -> tuple[Array, Array]:
    """Rows W such that the columns `drivers` cannot move ``W x``, and the state matrix of ``W x``."""
    n, m = family.order, family.inputs
    rows = np.zeros((2, n + len(drivers), 2 * n + 2))
    rows[:, :n, :n] = np.eye(n)
    rows[:, :n, n + 1 : -1] = -family.drift[..., m:-1].swapaxes(1, 2)
    rows[:, n:, n + 1 : -1] = family.drift.take(drivers, 2).swapaxes(1, 2)
    drift, outputs = _deflate(rows)
    A = family.center * np.eye(drift.shape[1]) + family.rate * drift[0, :, :-1].T
    return outputs[:, :-1, :-1].swapaxes(1, 2), A


def _stabilizable_part(family: Family) -> Family:
    """Drop the unstable modes that u cannot reach, provided that the impulse leaves them at rest."""

    def is_stabilizable(family: Family) -> bool:
        _, A = _unreachable(family, np.arange(family.inputs))
        return bool(spectral_radius(A) < 1 - _ON_THE_CIRCLE)

    if is_stabilizable(family):
        return family
    m, n = family.inputs, family.order
    W, _ = _unreachable(family, np.append(np.arange(m), m + n))
    at_rest = eliminate(np.pad(W, ((0, 0), (0, 0), (m, 1))), m + n, row_sizes(W))
    drift = at_rest.substitute(np.delete(family.drift, at_rest.pivots - m, axis=1))
    family = attrs.evolve(family, drift=drift, outputs=at_rest.substitute(family.outputs))
    if not is_stabilizable(family):
        raise UnsolvableError
    return family
