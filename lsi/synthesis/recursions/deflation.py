"""Turn the first-order equations ``(z E + F) v = 0`` into a state-space system with a free input.

`deflate` does that for any equations, and two passes before it protect its accuracy and its speed.
The first is `work_inwards`, which solves the constraints at the edge of the extent layer by layer.
Left to `deflate`, they would be mixed with the bulk, and each layer would cost several digits.
Unknowns with the same number in `places` belong together, and an equation is local if it has no z
and stays within one place.

The second is a sparse pass for large problems. A map between states has n^2 entries per tap, and
two equations give the next value of each. Their difference has no z, and fixes all but about n of
the entries. Only those are then treated densely.
"""

import logging

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.sparse_block import strong_block
from lsi.errors import NumericalError
from lsi.synthesis.recursions.pencil import Terms
from lsi.synthesis.recursions.stochastic import (
    Echelon,
    Equations,
    Gain,
    Stochastic,
    eliminate,
    significant,
)

_WORST_GAP = 1e-7  # between the copies of a row; beyond it, no rank decision can be trusted
_HUGE_GAIN = 1e3  # it costs three digits when the input cancels it


def deflate(equations: Equations) -> tuple[Gain, Gain]:
    """Return the maps to ``z x`` and to v, where the input u is free.

    An equation without z constrains v at every time. Each pass substitutes all such equations,
    which may cancel the z in others, until the rest are the equations of a state. Raises
    `UnsolvableError` if one of them constrains the impulse alone.
    """
    outputs = Stochastic.exact(np.eye(equations.width))
    while True:
        rows = equations.rows
        unknowns = equations.width - 1
        sizes = np.maximum(rows.row_sizes(), 1)
        if (rows.gap.max(axis=1, initial=0.0) > _WORST_GAP * sizes).any():
            raise NumericalError("the equations are too ill-conditioned to decide their rank")
        dynamic = eliminate(rows, unknowns, sizes)
        dynamic.require_consistent(slice(unknowns, unknowns + 1))
        static = eliminate(Equations(dynamic.rest).F, unknowns, dynamic.scales)
        static.require_consistent()
        solved = Equations(dynamic.solved)
        if not len(static.pivots):
            break
        equations = Equations.of(static.substitute(solved.E), static.substitute(solved.F))
        outputs = static.substitute(outputs)

    states = dynamic.pivots
    free = np.delete(np.arange(solved.width), dynamic.pivots)

    def in_state_space(X: Stochastic) -> Gain:
        on_state = X.columns(states)
        rest = X.columns(free).subtract_product(on_state, solved.E.columns(free))
        return Gain.of(rest[:, :-1], on_state, rest[:, -1:])

    return in_state_space(-solved.F), in_state_space(outputs)


def normalize_inputs(motion: Gain, outputs: Gain) -> tuple[Gain, Gain]:
    """Choose each input as z times one state, if a weak pivot has made the `motion` huge.

    The solutions stay the same. A weak pivot leaves huge gains that the input would only have to
    cancel.
    """
    n = len(motion.whole)
    m = motion.inputs
    if not m or np.abs(motion.whole.value).max(initial=0.0) < _HUGE_GAIN:
        return motion, outputs
    columns = Stochastic.vstack([motion.whole, outputs.whole]).T
    inputs = eliminate(columns[:m], n, columns[:m].row_sizes())
    others = columns.rows(np.arange(m, len(columns)))
    others.subtract_product(others.columns(inputs.pivots), inputs.solved)
    both = Stochastic.vstack([inputs.solved, inputs.rest, others]).T
    return motion.holding(both[:n]), outputs.holding(both[n:])


def definitions(terms: Terms, width: int) -> Terms:
    """Return the terms whose unknown occurs nowhere else.

    There is at most one for each equation without z. Such an equation only defines that unknown,
    and can wait until the others are solved.
    """
    alone = (np.bincount(terms.unknowns, minlength=width) == 1)[terms.unknowns]
    static = ~np.isin(terms.rows, terms.rows[terms.advanced])
    found = terms[alone & static & (terms.unknowns != width - 1)]
    return found[np.unique(found.rows, return_index=True)[1]]


def peel(terms: Terms, places: Array, alive: Array) -> tuple[Terms, Array]:
    """Remove the unknowns that are plainly zero.

    Returns equations with rows of size 1 in the rest, and which of those marked `alive` that is.
    Only local equations are used, so each step is tiny and exact, and may expose the next.
    """
    impulse = len(places) - 1
    count = terms.rows.max(initial=0) + 1
    alive = alive.copy()
    while True:
        terms = terms[alive[terms.unknowns]]
        low = np.full(count, places.max())
        high = np.full(count, places.min())
        np.minimum.at(low, terms.rows, places[terms.unknowns])
        np.maximum.at(high, terms.rows, places[terms.unknowns])
        local = low == high
        local[terms.rows[terms.advanced]] = False
        settled = terms[local[terms.rows]]
        used = np.union1d(settled.unknowns, impulse)
        block = settled.on(used).dense(len(used)).F
        echelon = eliminate(block, len(used) - 1, block.row_sizes())
        dead = used[echelon.pivots[np.count_nonzero(echelon.solved.value, axis=1) == 1]]
        if not len(dead):
            return terms.on(np.flatnonzero(alive)).normalized(), np.flatnonzero(alive)
        alive[dead] = False


def work_inwards(equations: Equations, places: Array) -> tuple[Equations, Stochastic]:
    """Solve local constraints on states, and what follows from them, for the states at that place.

    It does for a weak coupling in dense coordinates what `peel` does in sparse ones. Returns the
    remaining equations, and the map from the remaining unknowns to all.
    """
    outputs = Stochastic.exact(np.eye(len(places)))
    front = places[:0]
    while True:
        rows = equations.rows
        E = equations.E.value != 0
        F = equations.F.value != 0
        low = np.where(F, places, places.max()).min(axis=1)
        local = ~E.any(axis=1) & (np.where(F, places, places.min()).max(axis=1) == low)
        front = np.union1d(front, low[local & ~F[:, ~E.any(axis=0)].any(axis=1)])
        active = np.flatnonzero(np.isin(places[:-1], front))
        touched = np.where(E.any(axis=1), E[:, active].any(axis=1), F[:, active].any(axis=1))

        dynamic = _eliminate_in(rows[touched], active, rows[touched].row_sizes())
        rest = Equations(dynamic.rest)
        has_z = significant(rest.E, dynamic.scales).any(axis=1)
        static = _eliminate_in(rest.F[~has_z], active, dynamic.scales[~has_z])
        if not len(static.pivots):
            return equations, outputs
        left = static.rest[significant(static.rest, static.scales).any(axis=1)]
        left = Equations.of(Stochastic.zeros(*left.shape), left).rows
        kept = Equations(
            Stochastic.vstack([rows[~touched], dynamic.solved, rest.rows[has_z], left])
        )
        equations = Equations.of(static.substitute(kept.E), static.substitute(kept.F)).normalized()
        outputs = static.substitute(outputs)
        places = places[static.free]


def _eliminate_in(rows: Stochastic, columns: Array, scales: Array) -> Echelon:
    """Run `eliminate` with the pivots among `columns`."""
    order = np.concatenate([columns, np.delete(np.arange(rows.shape[1]), columns)])
    found = eliminate(rows.columns(order), len(columns), scales)
    back = np.argsort(order)
    return Echelon(
        order[found.pivots], found.solved.columns(back), found.rest.columns(back), found.scales
    )


_LOG = logging.getLogger("lsi")

SMALL = 400
"""Up to so many unknowns, dense elimination is as fast, and it keeps more exact zeros."""

_MOST_LEFT = 0.4  # of the unknowns; with more, the dense rest takes as long as the whole
_SOLVED_TERMS = 0.1  # of the largest entry in its row, for an entry of a well-conditioned solve


def shrunk(terms: Terms, width: int) -> tuple[Equations, Stochastic, Array] | None:
    """Return the equations in few unknowns, the map from those to all, and which they are.

    None where that would not pay.
    """
    if width <= SMALL:
        return None
    terms = _with_single_advances(terms)
    is_static = np.bincount(terms.rows, terms.advanced, terms.height) == 0
    static = np.flatnonzero(is_static)
    most = int(_MOST_LEFT * width)
    if width - len(static) > most:
        return None
    shape = terms.height, width
    E = terms[terms.advanced].matrices(shape)
    F = terms[~terms.advanced].matrices(shape)
    block = strong_block(F[0][static][:, :-1], most)
    if block is None:
        return None
    solved = static[block[0]]
    pivots = block[1]
    free = np.delete(np.arange(width), pivots)
    rest = np.delete(np.arange(shape[0]), solved)
    basis = Stochastic.zeros(width, len(free))
    for copy, matrix in zip(basis.copies, F, strict=True):
        square = matrix[solved][:, pivots]
        others = matrix[solved][:, free].toarray()
        try:
            copy[pivots] = -scipy.sparse.linalg.splu(square.tocsc()).solve(others)
        except RuntimeError:
            raise NumericalError("the sparse equations are too ill-conditioned") from None
        copy[free] = np.eye(len(free))
    basis.cleared(_SOLVED_TERMS * np.maximum(basis.row_sizes(), 1)[:, None])

    def substituted(matrices: list["scipy.sparse.csr_array"]) -> Stochastic:
        copies = [matrix[rest] @ copy for matrix, copy in zip(matrices, basis.copies, strict=True)]
        return Stochastic(np.stack(copies)).cleared(abs(matrices[0][rest]) @ np.abs(basis.value))

    _LOG.debug("a sparse pass left %d of %d unknowns", len(free), width)
    return Equations.of(substituted(E), substituted(F)), basis, free


def _with_single_advances(terms: Terms) -> Terms:
    """Take z from all but the strongest of the rows that advance one and the same unknown."""
    counts = np.bincount(terms.rows, terms.advanced, terms.height)
    heads = terms[terms.advanced & (counts[terms.rows] == 1)]
    heads = heads[np.lexsort([-np.abs(heads.values.value), heads.unknowns])]
    _, firsts, groups = np.unique(heads.unknowns, return_index=True, return_inverse=True)
    follows = firsts[groups] != np.arange(len(groups))
    followers = heads[follows]
    leaders = heads[firsts[groups][follows]]

    later = terms[~terms.advanced]
    count = len(later.rows)
    of_row = scipy.sparse.csr_array(
        (np.ones(count), (later.rows, range(count))), (len(counts), count)
    )
    pairs, picked = of_row[leaders.rows].nonzero()
    ratios = (followers.values / leaders.values)[pairs]
    added = attrs.evolve(later[picked], rows=followers.rows[pairs])
    kept = terms[~(terms.advanced & np.isin(terms.rows, followers.rows))]

    labels = np.hstack([[part.rows, part.unknowns, part.advanced] for part in (kept, added)])
    labels, places = np.unique(labels, axis=1, return_inverse=True)
    places = places.ravel()
    values = Stochastic.vstack([kept.values, -added.values * ratios.copies])
    sums = Stochastic(np.stack([np.bincount(places, copy) for copy in values.copies]))
    sums.cleared(np.bincount(places, np.abs(values.value)))
    return Terms(labels[0], labels[1], labels[2] > 0, sums)[sums.value != 0]
