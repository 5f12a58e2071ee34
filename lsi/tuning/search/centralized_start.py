"""A start on any graph: the centralized controller, fitted to what each site can hear.

Each site keeps a few combinations of the centralized estimate of x as its states. Its u and its
next states are then regressed on what it hears, over the signals of the centralized loop. For a
static law, this is the method of minimum error excitation (Kosut, IEEE Transactions on Automatic
Control 15, 1970).
"""

import logging

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.matrices import compress_rows
from lsi._numerics.scaling import nonzero
from lsi.analysis.gradients.structure import SiteLaws
from lsi.analysis.plant.lqg import lqg_gains
from lsi.errors import NumericalError
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import Taps
from lsi.tuning.search.machine import MachineProblem
from lsi.tuning.search.problem import OutOfTime

_REGULARIZATION = 1e-3  # of the noise and of the weights, added on every entry
_FAINT_SHARE = 1e-6  # a singular value, beside the largest, of signals that have the variance 1
_LATER_SHARE = 0.3  # by which each further step of prediction counts less


def centralized_starts(problem: MachineProblem) -> list[Array]:
    """Return the fitted controller of the first machine, unless there is no optimum or no time."""
    plant = problem.models[0]
    A, B1, B2, C1, C2, _, D12, D21, _ = problem.scaled(plant, problem.blocks[0], plant.nstates)
    n, m = B2.shape
    p = len(C2)
    B1, D21 = np.split(_regularized(np.vstack([B1, D21])), [n])
    C1, D12 = np.split(_regularized(np.hstack([C1, D12]).T).T, [n], axis=1)
    blocks = A, B1, B2, C1, C2, np.zeros((len(C1), B1.shape[1])), D12, D21
    try:
        (gain,) = lqg_gains([M[None] for M in blocks], False, problem.clock.check)
    except (NumericalError, OutOfTime) as error:
        logging.getLogger("lsi").info("tune: there is no centralized start: %r", error)
        return []
    D, C, BK, AK = gain[:m, :p], gain[:m, p:], gain[m:, :p], gain[m:, p:]
    closed = np.block([[A + B2 @ D @ C2, B2 @ C], [BK @ C2, AK]])
    root = gramian_factor(closed, np.vstack([B1 + B2 @ D @ D21, BK @ D21]))
    if root is None:
        return []
    # Each signal is a row of factors on independent noises of unit variance.
    y = np.hstack([C2 @ root[:n], D21])
    estimate = np.pad(root[n:], ((0, 0), (0, D21.shape[1])))
    u = D @ y + C @ estimate
    laws = problem.laws
    count = laws.sites.count
    local = np.concatenate([C.reshape(count, -1, n), C2.reshape(count, -1, n)], axis=1)
    states = _leading_combinations(
        local, A + B2 @ (C + D @ C2), estimate, laws.structure.order, m // count
    )
    heard = np.concatenate([y.reshape(count, p // count, -1), states @ estimate], axis=1)
    wanted = np.concatenate(
        [u.reshape(count, m // count, -1), states @ (BK @ y + AK @ estimate)], axis=1
    )
    return [laws.nearest(_regress(laws, wanted, heard))]


def _regularized(factor: Array) -> Array:
    """Return a square factor of the same covariance, with a little more on its diagonal."""
    sizes = np.linalg.norm(factor, axis=1)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    return compress_rows(np.vstack([factor.T, np.diag(_REGULARIZATION * sizes)])).T


def _leading_combinations(
    local: Array, A: Array, estimate: Array, order: int, inputs: int
) -> Array:
    """Return so many combinations (site, order, state) of the `estimate`, each of variance 1.

    They are the principal components of what each site's `local` rows show of the estimate, now and
    in the next steps of A. The first of these rows are those of its `inputs`, which count most.
    """
    weights = np.where(np.arange(local.shape[1]) < inputs, 1, _LATER_SHARE)[:, None]
    steps = [local[:, :0]]
    for step in range(order):
        sizes = nonzero(np.linalg.norm(local @ estimate, axis=2))
        steps.append(_LATER_SHARE**step * weights * local / sizes[..., None])
        local = local @ A
    rows = np.concatenate(steps, axis=1)
    if not order:
        return rows
    U, s, _ = np.linalg.svd(rows @ estimate, full_matrices=False)
    factors = (s > _FAINT_SHARE) / nonzero(s)
    combinations = (factors[..., None] * U.swapaxes(1, 2) @ rows)[:, :order]
    return np.pad(combinations, ((0, 0), (0, order - combinations.shape[1]), (0, 0)))


def _regress(laws: SiteLaws, wanted: Array, heard: Array) -> PerSite[Taps]:
    """Return the gains that come nearest to each site's `wanted` rows, from what it may hear."""
    structure = laws.structure
    sources, _ = laws.sites.sources(structure.offsets)
    tap, row, column = np.nonzero(structure.free)
    sizes = nonzero(np.linalg.norm(heard, axis=2))
    values = np.zeros(laws.uses.shape)
    for site, uses in enumerate(laws.uses):
        for result, target in enumerate(wanted[site]):
            chosen = np.flatnonzero(uses & (row == result))
            where = sources[tap[chosen], site], column[chosen]
            signals = heard[where].T / sizes[where]
            values[site, chosen] = np.linalg.lstsq(signals, target, _FAINT_SHARE)[0] / sizes[where]
    return PerSite.of([structure.without_waits(gains) for gains in values])
