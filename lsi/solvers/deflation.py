"""Turn the first-order equations ``(z E + F) v = 0`` into a state-space system.

The functions work on the twin of [E F]. The last entry of v is the unit impulse, which is given.
"""

import numpy as np

from lsi.arguments import Array
from lsi.errors import NumericalError
from lsi.solvers.elimination import eliminate, exact, row_sizes, subtract_product

_WORST_GAP = 1e-7
_HUGE = 1e3


def deflate(rows: Array) -> tuple[Array, Array]:
    """Twins of the maps from [u; x; impulse] to ``z x`` and to v, where the input u is free.

    An equation without z constrains v at every time. Each pass substitutes all such equations,
    which may cancel the z in others, until the rest are the equations of a state. Raises
    `UnsolvableError` if one of them constrains the impulse alone.
    """
    width = rows.shape[2] // 2
    outputs = exact(np.eye(width))
    while True:
        sizes = np.maximum(row_sizes(rows), 1)
        if (row_sizes(rows[:1] - rows[1:]) > _WORST_GAP * sizes).any():
            raise NumericalError("the equations are too ill-conditioned to decide their rank")
        dynamic = eliminate(rows, width - 1, sizes)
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


def normalize_inputs(drift: Array, outputs: Array) -> tuple[Array, Array]:
    """The same family, but after a weak pivot, with each input chosen as z times one state.

    Such a pivot leaves huge gains that the input would only have to cancel.
    """
    n, m = drift.shape[1], drift.shape[2] - drift.shape[1] - 1
    if not m or np.abs(drift[0]).max(initial=0.0) < _HUGE:
        return drift, outputs
    columns = np.concatenate([drift, outputs], axis=1).swapaxes(1, 2)
    inputs = eliminate(columns[:, :m], n, row_sizes(columns[:, :m]))
    others = columns[:, m:].copy()
    subtract_product(others, others.take(inputs.pivots, 2), inputs.solved)
    both = np.concatenate([inputs.solved, inputs.rest, others], axis=1).swapaxes(1, 2)
    return both[:, :n], both[:, n:]
