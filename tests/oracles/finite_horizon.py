"""System level synthesis on whole matrices, with a finite horizon, as one least-squares problem."""

import numpy as np
import scipy

from tests.networks import SIDES


def fir_cost(model, hops, extent, horizon, state_feedback=False):
    """Return the least cost per site of maps that end at `horizon`, or infinity if there are none.

    `hops` are those between the sites. Each coefficient of each equation is one constraint.
    """
    A, B1, B2, C1, C2, D11, D12, D21 = (scipy.sparse.csr_array(model[key]) for key in SIDES)
    owners = model["owners"]
    sides = {"R": "xx", "M": "ux"} | ({} if state_feedback else {"N": "xy", "L": "uy"})
    steps = horizon + 2
    picks = {}
    for name, (rows, columns) in sides.items():
        is_near = hops[np.ix_(owners[rows], owners[columns])] <= extent
        times = (np.arange(steps) <= horizon) & ((np.arange(steps) > 0) | (name == "L"))
        is_free = np.outer(times, is_near).ravel()
        picks[name] = scipy.sparse.eye_array(len(is_free), format="csc")[:, is_free]
    one = {key: scipy.sparse.eye_array(len(owners[key])) for key in "xuy"}

    def term(name, left, right, advance=0):
        """Return the matrix from all unknowns to the coefficients of ``z^advance left G right``."""
        shift = scipy.sparse.eye_array(steps, k=advance)
        product = scipy.sparse.kron(shift, scipy.sparse.kron(left, right.T)) @ picks[name]
        zeros = {key: (product.shape[0], pick.shape[1]) for key, pick in picks.items()}
        parts = [product if key == name else scipy.sparse.csr_array(zeros[key]) for key in picks]
        return scipy.sparse.hstack(parts)

    def at_first(matrix):
        return np.outer(np.eye(steps)[0], matrix.toarray()).ravel()

    x, u, y = one.values()
    equations = [(term("R", x, x, 1) - term("R", A, x) - term("M", B2, x), at_first(x))]
    outputs = term("R", C1, B1) + term("M", D12, B1)
    if not state_feedback:
        equations += [
            (term("N", x, y, 1) - term("N", A, y) - term("L", B2, y), at_first(0 * C2)),
            (term("R", x, x, 1) - term("R", x, A) - term("N", x, C2), at_first(x)),
            (term("M", u, x, 1) - term("M", u, A) - term("L", u, C2), at_first(0 * B2)),
        ]
        outputs += term("N", C1, D21) + term("L", D12, D21)
    E = scipy.sparse.vstack([matrix for matrix, _ in equations]).toarray()
    wanted = np.concatenate([values for _, values in equations])
    particular = np.linalg.lstsq(E, wanted)[0]
    if np.abs(E @ particular - wanted).max() > 1e-8:
        return np.inf
    free = outputs @ scipy.linalg.null_space(E)
    fixed = outputs @ particular + at_first(D11)
    return np.linalg.norm(fixed - free @ np.linalg.lstsq(free, fixed)[0]) / np.sqrt(len(hops))
