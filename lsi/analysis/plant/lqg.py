"""The optimal cost and gains when every site may use every measurement.

This is the LQG problem at each theta, and its cost is averaged over theta. At a drift that mean may
diverge. Whether it does depends on the orders with which the noise drives a drift and the cost sees
it. It does not depend on any factor that is not zero, so a faint term can be amplified to decide
it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import Check, go_on
from lsi._base.resources import batches
from lsi._numerics.matrices import adjoint
from lsi._numerics.quadrature import periodic_mean, settling_on_rays
from lsi._numerics.riccati import cost_root, least_squares, regulate, solve_riccati
from lsi._numerics.scaling import nonzero
from lsi.analysis.plant.drift import Drifts
from lsi.errors import NumericalError
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.symmetry import cost_symmetries
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import entry_sizes, real_if_possible, symbol

_DOUBLINGS = 30  # a slower loop may be a sign that there is no optimum
_MOST_DOUBLINGS = 56  # beyond which rounding hides a pole's distance from the unit circle
_BESIDE_A_DRIFT = 0.03  # in theta
_LAST_RESORT_RTOL = 1e-5  # where rounding hides the slow pole beside a drift
_RICCATI_COPIES = 2.5  # times as many matrices as usual are held while an equation is solved
_FEW_STATES = 5  # a site with fewer takes hardly less time


def lower_bound(
    plant: LTSIPlant, drifts: Drifts, state_feedback: bool, rtol: float, check: Check = go_on
) -> float:
    """Return `centralized_cost` on the infinite lattice, for a plant whose `drifts` are known."""
    drifts.require_stabilizable()

    def integrand(thetas: Array) -> Array:
        return squared_costs(plant, thetas, state_feedback, check)

    def patient(thetas: Array) -> Array:
        """Allow more doublings beside a drift.

        The optimum is known to exist there, however slow its loop is.
        """
        if drifts.distance(thetas).max() > _BESIDE_A_DRIFT:
            return integrand(thetas)
        return squared_costs(plant, thetas, state_feedback, check, doublings=_MOST_DOUBLINGS)

    squared = np.inf
    settled_within = settling_on_rays(integrand, drifts.thetas)
    if settled_within is not None and not _diverges_faintly(plant, drifts, state_feedback, check):
        symmetries = cost_symmetries(plant)
        squared = periodic_mean(
            patient,
            plant.dimension,
            rtol,
            drifts.thetas,
            settled_within,
            symmetries,
            _LAST_RESORT_RTOL,
        )
    if np.isinf(squared):
        raise drifts.divergence("the cost of every controller")
    return float(np.sqrt(max(squared, 0.0)))


def _diverges_faintly(plant: LTSIPlant, drifts: Drifts, state_feedback: bool, check: Check) -> bool:
    """Return whether the cost diverges once its faint terms are amplified."""
    if not drifts:
        return False
    costs = partial(
        squared_costs,
        amplify_faint_terms(plant, drifts),
        state_feedback=state_feedback,
        check=check,
    )
    return settling_on_rays(costs, drifts.thetas) is None


def relative_gap(cost: float, bound: float) -> float:
    """Return ``cost / bound - 1``; NaN for a bound of zero."""
    return cost / bound - 1 if bound else np.nan


def squared_costs(
    plant: LTSIPlant, thetas: Array, state_feedback: bool, check: Check, doublings: int = _DOUBLINGS
) -> Array:
    """Return the squared LQG cost at each of the frequencies `thetas` (count, dimension).

    The Riccati equations get so many `doublings` of their horizon.
    """
    integrals = parts_of(plant).notes.integrals
    costs = [
        lqg_costs(_blocks(plant, piece), state_feedback, check, piece, integrals, doublings)
        for piece in batches(thetas, _RICCATI_COPIES * max(plant.nstates, _FEW_STATES) ** 2)
    ]
    return np.concatenate([[], *costs])


def lqg_costs(
    blocks: Sequence[Array],
    state_feedback: bool,
    check: Check,
    thetas: Array | None = None,
    integrals: int = 0,
    doublings: int = _DOUBLINGS,
) -> Array:
    """Return the squared LQG cost at each theta, from stacks of the plant's blocks.

    The `thetas` are for messages.
    """
    A, B1, B2, C1, C2, D11, D12, D21 = blocks[:8]
    X, F, F0 = _full_information(A, B1, B2, C1, D11, D12, thetas, check, doublings)
    if state_feedback:
        return _trace(adjoint(D11) @ D11 + adjoint(B1) @ X @ B1)
    # With x and w known, u = F x + F0 w. Output feedback adds the error in estimating that u.
    direct = D11 + D12 @ F0
    entering = B1 + B2 @ F0
    Y, _, D = _estimator(A, B1, C2, D21, F, F0, thetas, check, integrals, doublings)
    on_state = F - D @ C2
    on_noise = F0 - D @ D21
    error = on_state @ Y @ adjoint(on_state) + on_noise @ adjoint(on_noise)
    curvature = adjoint(D12) @ D12 + adjoint(B2) @ X @ B2
    return _trace(adjoint(direct) @ direct + adjoint(entering) @ X @ entering) + _trace(
        curvature @ error
    )


def optimal_gains(
    plant: LTSIPlant, thetas: Array, state_feedback: bool, check: Check = go_on, integrals: int = 0
) -> Array:
    """Return ``[D C; B A]`` of the LQG controller for ``y - D22 u`` at each frequency.

    Its state estimates x. With state feedback it has none.
    """
    return lqg_gains(_blocks(plant, thetas), state_feedback, check, thetas, integrals)


def lqg_gains(
    blocks: Sequence[Array],
    state_feedback: bool,
    check: Check,
    thetas: Array | None = None,
    integrals: int = 0,
) -> Array:
    """Return the `optimal_gains` from stacks of the plant's blocks, as for `lqg_costs`."""
    A, B1, B2, C1, C2, D11, D12, D21 = blocks
    _, F, F0 = _full_information(A, B1, B2, C1, D11, D12, thetas, check)
    if state_feedback:
        return F
    _, L, D = _estimator(A, B1, C2, D21, F, F0, thetas, check, integrals)
    C = F - D @ C2
    return np.block([[D, C], [B2 @ D + L, A + B2 @ C - L @ C2]])


def _blocks(plant: LTSIPlant, thetas: Array) -> list[Array]:
    """Return all blocks but D22, which changes no optimal cost."""
    return real_if_possible([symbol(G, thetas) for key, G in plant.blocks.items() if key != "D22"])


def _estimator(
    A: Array,
    B1: Array,
    C2: Array,
    D21: Array,
    F: Array,
    F0: Array,
    thetas: Array | None,
    check: Check,
    integrals: int = 0,
    doublings: int = _DOUBLINGS,
) -> tuple[Array, Array, Array]:
    """Return the Kalman filter's error covariance, and its two gains.

    They lead from the innovation to the next x, and to ``F x + F0 w``. The last states and
    measurements may be `integrals` of the other measurements. These are known exactly, and would
    make the Riccati equation singular.
    """
    if integrals:
        n = A.shape[1] - integrals
        p = C2.shape[1] - integrals
        without_sums = A[:, :n, :n], B1[:, :n], C2[:, :p, :n], D21[:, :p], F[:, :, :n]
        Y, L, D = _estimator(*without_sums, F0, thetas, check, 0, doublings)
        sums = np.block([A[:, n:, :n], B1[:, n:]]) @ np.linalg.pinv(
            np.block([without_sums[2], without_sums[3]])
        )
        reading = np.linalg.inv(C2[:, p:, n:])
        L = np.block([np.block([[L], [sums]]), A[:, :, n:] @ reading])
        Y = np.pad(Y, ((0, 0), (0, integrals), (0, integrals)))
        return Y, L, np.block([D, F[:, :, n:] @ reading])
    A, F, C2, B1, F0, D21 = map(adjoint, (A, F, C2, B1, F0, D21))
    Y, L, D = _full_information(A, F, C2, B1, F0, D21, thetas, check, doublings)
    return Y, -adjoint(L), -adjoint(D)


def _full_information(
    A: Array,
    B1: Array,
    B2: Array,
    C1: Array,
    D11: Array,
    D12: Array,
    thetas: Array | None,
    check: Check,
    doublings: int = _DOUBLINGS,
) -> tuple[Array, Array, Array]:
    """Return the cost matrix X, and the gains on x and on w, at each frequency."""
    riccati = solve_riccati(A, B2, C1, D12, doublings=doublings, check=check)
    X = riccati.X
    F = riccati.F
    trusted = riccati.trusted
    F0 = np.zeros((len(A), B2.shape[2], B1.shape[2]), dtype=A.dtype)
    for i in np.flatnonzero(~trusted):
        check()
        try:
            loop = regulate(A[i], B2[i], C1[i], D12[i], np.eye(A.shape[1]))
        except NumericalError as error:
            where = "" if thetas is None else f"at theta = {np.round(thetas[i], 6).tolist()}, "
            raise NumericalError(f"{where}{error}") from None
        S = cost_root(loop.A, C1[i] + D12[i] @ loop.F)
        X[i] = adjoint(S) @ S
        F[i] = loop.F
        terms = np.vstack([np.abs(D12[i]), np.abs(S) @ np.abs(B2[i])])
        M = np.vstack([D12[i], S @ B2[i]])
        target = np.vstack([D11[i], S @ B1[i]])
        F0[i], _ = least_squares(M, -target, terms)
    BX = (adjoint(B2) @ X)[trusted]
    DH = adjoint(D12[trusted])
    curvature = DH @ D12[trusted] + BX @ B2[trusted]
    F0[trusted] = -np.linalg.solve(curvature, DH @ D11[trusted] + BX @ B1[trusted])
    return X, F, F0


def _trace(matrices: Array) -> Array:
    return np.trace(matrices, axis1=1, axis2=2).real


_ROUNDING = 1e-14  # of the taps; a term that it explains is no term


def amplify_faint_terms(plant: LTSIPlant, drifts: Drifts) -> LTSIPlant:
    """Return a plant whose optimal cost diverges if this one's does, and has no faint term."""
    parts = parts_of(plant)
    A, B1, B2, C1, C2, D11, D12, D21, _ = plant.blocks.values()
    rows = np.diag(1 / nonzero(entry_sizes(SpatialTF.block([[C1, D12]])).sum(axis=1)))
    columns = np.diag(1 / nonzero(entry_sizes(SpatialTF.block([[B1], [D21]])).sum(axis=0)))
    C1 = rows @ C1
    B1 = B1 @ columns
    for mode in drifts.modes:
        theta = np.real(mode.theta)[None]
        if mode.kind == "uncontrollable":
            B1 = _seeing(B1.T, A.T, B2.T, mode.z, theta).T
        else:
            C1 = _seeing(C1, A, C2, mode.z, theta)
    D11 = rows @ D11 @ columns
    changed = {"B1": B1, "C1": C1, "D11": D11, "D12": rows @ D12, "D21": D21 @ columns}
    return LTSIPlant(parts._replace(blocks=parts.blocks | changed))


def _seeing(weight: SpatialTF, A: SpatialTF, C2: SpatialTF, z: complex, theta: Array) -> SpatialTF:
    """Return the `weight`, with the gain 1 in each row that sees a real mode which C2 hides."""
    pencil = np.vstack([z * np.eye(A.shape[0]) - symbol(A, theta)[0], symbol(C2, theta)[0]])
    on_mode = symbol(weight, theta)[0]
    if np.abs(np.vstack([pencil, on_mode]).imag).max() > _ROUNDING:
        return weight
    _, singular_values, directions = np.linalg.svd(pencil.real)
    gap = singular_values[:-1].min(initial=1.0) / max(singular_values[0], 1.0)
    gains = on_mode.real @ directions[-1]
    is_seen = np.abs(gains) * gap > _ROUNDING
    return weight + np.outer(np.where(is_seen, np.sign(gains) - gains, 0), directions[-1])
