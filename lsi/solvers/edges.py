"""Settle the equations at the edge of a support first, while the rows are still sparse.

Left to `deflate`, they would be mixed with the bulk, and each layer would cost several digits. The
functions work on the twin of [E F] in ``(z E + F) v = 0``. Unknowns with the same number in
`places` belong together, and an equation is local if it has no z and stays within one place.
"""

import numpy as np

from lsi.arguments import Array
from lsi.solvers.elimination import Echelon, eliminate, exact, row_sizes, significant


def definitions(rows: Array, columns: Array, width: int) -> Array:
    """The terms of the sparse [E F] whose unknown occurs nowhere else, in an equation without z.

    Such an equation only defines that unknown, and can wait until the others are solved.
    """
    alone = (np.bincount(columns % width, minlength=width) == 1)[columns % width]
    static = ~np.isin(rows, rows[columns < width])
    terms = np.flatnonzero(alone & static & (columns != 2 * width - 1))
    return terms[np.unique(rows[terms], return_index=True)[1]]


def peel(
    rows: Array, columns: Array, values: Array, places: Array, alive: Array
) -> tuple[Array, Array]:
    """Remove the unknowns that are plainly zero from [E F], given as sparse terms.

    Returns the dense twin with rows of size 1, and which of the unknowns marked `alive` are left.
    Only local equations are used, so each step is tiny and exact, and may expose the next.
    """
    width, count = len(places), rows.max(initial=0) + 1
    alive = alive.copy()

    def dense(terms: Array, kept: Array) -> Array:
        distinct, row = np.unique(rows[terms], return_inverse=True)
        matrix = np.zeros((2, len(distinct), len(kept)))
        matrix[:, row, np.searchsorted(kept, columns[terms])] = values[:, terms]
        return matrix

    while True:
        live = np.flatnonzero(alive[columns % width])
        low, high = np.full(count, places.max()), np.full(count, places.min())
        np.minimum.at(low, rows[live], places[columns[live] % width])
        np.maximum.at(high, rows[live], places[columns[live] % width])
        local = low == high
        local[rows[live[columns[live] < width]]] = False
        terms = live[local[rows[live]]]
        used = np.union1d(columns[terms], 2 * width - 1)
        block = dense(terms, used)
        echelon = eliminate(block, len(used) - 1, row_sizes(block))
        dead = used[echelon.pivots[np.count_nonzero(echelon.solved[0], axis=1) == 1]]
        if not len(dead):
            break
        alive[dead - width] = False
    return _normalized(dense(live, np.flatnonzero(np.tile(alive, 2)))), np.flatnonzero(alive)


def work_inwards(rows: Array, places: Array) -> tuple[Array, Array]:
    """Solve local constraints on states, and what follows from them, for the states at that place.

    It does for a weak coupling in dense coordinates what `peel` does in sparse ones. Returns the
    remaining rows, and the twin of the map from the remaining unknowns to all.
    """
    outputs, front = exact(np.eye(len(places))), places[:0]
    while True:
        E, F = np.split(rows[0] != 0, 2, axis=1)
        low = np.where(F, places, places.max()).min(axis=1)
        local = ~E.any(axis=1) & (np.where(F, places, places.min()).max(axis=1) == low)
        front = np.union1d(front, low[local & ~F[:, ~E.any(axis=0)].any(axis=1)])
        active = np.flatnonzero(np.isin(places[:-1], front))
        touched = np.where(E.any(axis=1), E[:, active].any(axis=1), F[:, active].any(axis=1))

        dynamic = _eliminate_in(rows[:, touched], active, row_sizes(rows[:, touched]))
        has_z = significant(dynamic.rest[..., : len(places)], dynamic.scales).any(axis=1)
        constraints = dynamic.rest[:, ~has_z, len(places) :]
        static = _eliminate_in(constraints, active, dynamic.scales[~has_z])
        if not len(static.pivots):
            return rows, outputs
        left = static.rest[:, significant(static.rest, static.scales).any(axis=1)]
        left = np.concatenate([np.zeros_like(left), left], axis=2)
        kept = rows[:, ~touched], dynamic.solved, dynamic.rest[:, has_z], left
        E, F = map(static.substitute, np.split(np.concatenate(kept, axis=1), 2, axis=2))
        rows = _normalized(np.concatenate([E, F], axis=2))
        outputs, places = static.substitute(outputs), places[static.free]


def _eliminate_in(rows: Array, columns: Array, scales: Array) -> Echelon:
    """`eliminate`, with the pivots among `columns`."""
    order = np.concatenate([columns, np.delete(np.arange(rows.shape[2]), columns)])
    found, back = eliminate(rows.take(order, 2), len(columns), scales), np.argsort(order)
    return Echelon(
        order[found.pivots], found.solved.take(back, 2), found.rest.take(back, 2), found.scales
    )


def _normalized(rows: Array) -> Array:
    """The nonzero rows, each scaled to a size near 1."""
    sizes = row_sizes(rows)
    return rows[:, sizes > 0] / 2.0 ** np.round(np.log2(sizes[sizes > 0]))[:, None]
