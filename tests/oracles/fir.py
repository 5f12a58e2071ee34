"""FIR system-level synthesis as one sparse KKT system: slow, and hard to fool."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def cost(plant, extent, horizon, speed=np.inf, state_feedback=False):
    """The optimal cost on a 1-D lattice, or infinity. `extent` is a radius, or one per map."""
    n, m, p = plant.nstates, plant.ninputs, plant.nmeasurements
    shapes = {"R": (n, n), "M": (m, n)} | ({} if state_feedback else {"N": (n, p), "L": (m, p)})
    extents = extent if isinstance(extent, dict) else dict.fromkeys(shapes, extent)
    reach = max(extents.values()) + 2 * plant.extent
    P = {name: G.matrices() or {0: np.zeros(G.shape)} for name, G in plant.blocks.items()}
    slots = list(itertools.product(range(horizon + 2), range(-reach, reach + 1)))
    free = {
        name: np.repeat(
            [
                (name != "L") <= t <= horizon and abs(k) <= min(extents[name], speed * (t + 1e-12))
                for t, k in slots
            ],
            rows * columns,
        )
        for name, (rows, columns) in shapes.items()
    }

    def term(left, name, right, advance=0):
        """The matrix from all unknowns to the samples of left X right z^advance."""
        left, right = left or {0: np.eye(shapes[name][0])}, right or {0: np.eye(shapes[name][1])}
        matrix = sum(
            sp.kron(
                sp.kron(sp.eye(horizon + 2, k=advance), sp.eye(2 * reach + 1, k=-i - j)),
                np.kron(a, b.T),
                format="csc",
            )
            for (i, a), (j, b) in itertools.product(left.items(), right.items())
        )
        empty = {key: sp.csc_matrix((matrix.shape[0], mask.sum())) for key, mask in free.items()}
        return sp.hstack(list((empty | {name: matrix[:, free[name]]}).values()))

    def constant(taps):
        zero = 0 * next(iter(taps.values()))
        return np.concatenate([(taps.get(k, zero) * (t == 0)).ravel() for t, k in slots])

    def equation(name, sides):
        return term(None, name, None, 1) - sum(term(*side) for side in sides)

    A, B, C = P["A"], P["B2"], P["C2"]
    rows = [(equation("R", [(A, "R", None), (B, "M", None)]), np.eye(n))]
    outputs = term(P["C1"], "R", P["B1"]) + term(P["D12"], "M", P["B1"])
    if not state_feedback:
        rows += [
            (equation("N", [(A, "N", None), (B, "L", None)]), np.zeros((n, p))),
            (equation("R", [(None, "R", A), (None, "N", C)]), np.eye(n)),
            (equation("M", [(None, "M", A), (None, "L", C)]), np.zeros((m, n))),
        ]
        outputs += term(P["C1"], "N", P["D21"]) + term(P["D12"], "L", P["D21"])
    G, b = sp.vstack([row for row, _ in rows]), np.concatenate([constant({0: c}) for _, c in rows])
    d = constant(P["D11"])
    K = sp.bmat([[outputs.T @ outputs, G.T], [G, None]], format="csc")
    signs = np.repeat([1.0, -1.0], [G.shape[1], G.shape[0]])
    factors, right = (
        splu((K + 1e-13 * sp.diags(signs)).tocsc()),
        np.concatenate([-outputs.T @ d, b]),
    )
    solution = np.zeros(len(right))
    for _ in range(30):
        solution += factors.solve(right - K @ solution)
    x = solution[: G.shape[1]]
    return np.linalg.norm(outputs @ x + d) if np.abs(G @ x - b).max() < 1e-11 else np.inf
