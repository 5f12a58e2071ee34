"""A start on any graph: the centralized controller, fitted to what each site can hear.

Each site keeps a few combinations of the centralized estimate of x as its states. Its u and its
next states are then regressed on what it hears, over the signals of the centralized loop. For a
static law, this is the method of minimum error excitation (Kosut, IEEE Transactions on Automatic
Control 15, 1970).
"""

import logging
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import Check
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
_RIDGES = (1e-7, 1e-4, 1e-2, 1e-1)  # neighbours' signals are so alike that gains may else be huge
_DISCOUNTS = (0.3, 1.0)  # on a site's measurements beside its inputs, and on each further step


class CentralizedLoop(NamedTuple):
    """The signals of the LQG loop, each as a row of factors on independent noises of variance 1.

    The `estimate` of x moves by `A` if no noise comes, and `to_u` and `to_y` show it.
    """

    u: Array
    y: Array
    estimate: Array
    next_estimate: Array
    A: Array
    to_u: Array
    to_y: Array

    @classmethod
    def of(cls, blocks: Sequence[Array], check: Check) -> "CentralizedLoop":
        A, B1, B2, C1, C2, _, D12, D21, _ = blocks
        n, m = B2.shape
        p = len(C2)
        B1, D21 = np.split(_regularized(np.vstack([B1, D21])), [n])
        C1, D12 = np.split(_regularized(np.hstack([C1, D12]).T).T, [n], axis=1)
        regular = A, B1, B2, C1, C2, np.zeros((len(C1), B1.shape[1])), D12, D21
        (gain,) = lqg_gains([M[None] for M in regular], False, check)
        D, C = np.split(gain[:m], [p], axis=1)
        BK, AK = np.split(gain[m:], [p], axis=1)
        closed = np.block([[A + B2 @ D @ C2, B2 @ C], [BK @ C2, AK]])
        root = gramian_factor(closed, np.vstack([B1 + B2 @ D @ D21, BK @ D21]))
        if root is None:
            raise NumericalError("the centralized loop is not stable")
        y = np.hstack([C2 @ root[:n], D21])
        estimate = np.pad(root[n:], ((0, 0), (0, D21.shape[1])))
        return cls(D @ y + C @ estimate, y, estimate, BK @ y + AK @ estimate, AK + BK @ C2, C, C2)


def centralized_starts(problem: MachineProblem) -> list[Array]:
    """Return the best fit to the first machine's LQG controller, if there is one in time."""
    plant = problem.models[0]
    blocks = problem.scaled(plant, problem.blocks[0], plant.nstates)
    try:
        loop = CentralizedLoop.of(blocks, problem.clock.check)
    except (NumericalError, OutOfTime) as error:
        logging.getLogger("lsi").info("tune: there is no centralized start: %r", error)
        return []
    laws = problem.laws
    order = laws.structure.order
    u, y = (np.array(np.split(signal, laws.sites.count)) for signal in (loop.u, loop.y))
    fits: list[Array] = []
    for discount in _DISCOUNTS[: None if order else 1]:
        states = _leading_combinations(loop, laws.sites.count, order, discount)
        heard = np.concatenate([y, states @ loop.estimate], axis=1)
        wanted = np.concatenate([u, states @ loop.next_estimate], axis=1)
        fits += map(laws.nearest, _regress(laws, wanted, heard))
    cost = problem.cost(problem.structure, ())
    points = [point for x in fits if not problem.clock.is_up() and (point := cost(x))]
    if points:
        return [min(points, key=attrgetter("value")).x]
    return fits[-1:] if problem.clock.is_up() else [min(fits, key=cost.radius)]


def _regularized(factor: Array) -> Array:
    """Return a square factor of the same covariance, with a little more on its diagonal."""
    sizes = np.linalg.norm(factor, axis=1)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    return compress_rows(np.vstack([factor.T, np.diag(_REGULARIZATION * sizes)])).T


def _leading_combinations(loop: CentralizedLoop, count: int, order: int, discount: float) -> Array:
    """Return so many combinations (site, order, state) of the estimate, each of variance 1.

    They are the principal components of what it predicts of each site's u and y, in the next steps.
    """
    to_u, to_y = (np.array(np.split(rows, count)) for rows in (loop.to_u, loop.to_y))
    if not order:
        return to_u[:, :0]
    shown = np.concatenate([to_u, to_y], axis=1)
    weights = np.append(np.ones(to_u.shape[1]), np.full(to_y.shape[1], discount))
    steps = []
    for step in range(order):
        sizes = nonzero(np.linalg.norm(shown @ loop.estimate, axis=2))
        steps.append(shown * (discount**step * weights / sizes)[..., None])
        shown = shown @ loop.A
    rows = np.concatenate(steps, axis=1)
    U, s, _ = np.linalg.svd(rows @ loop.estimate, full_matrices=False)
    factors = (s > _FAINT_SHARE) / nonzero(s)
    combinations = (factors[..., None] * U.swapaxes(1, 2) @ rows)[:, :order]
    return np.pad(combinations, ((0, 0), (0, order - combinations.shape[1]), (0, 0)))


def _regress(laws: SiteLaws, wanted: Array, heard: Array) -> Iterator[PerSite[Taps]]:
    """Yield the gains from what each site may hear to its `wanted` rows, for each of the ridges."""
    structure = laws.structure
    sources, _ = laws.sites.sources(structure.offsets)
    tap, row, column = np.nonzero(structure.free)
    sizes = nonzero(np.linalg.norm(heard, axis=2))
    values = np.zeros((len(_RIDGES), *laws.uses.shape))
    for site, uses in enumerate(laws.uses):
        for result, target in enumerate(wanted[site]):
            chosen = np.flatnonzero(uses & (row == result))
            where = sources[tap[chosen], site], column[chosen]
            signals = heard[where] / sizes[where][:, None]
            grams = signals @ signals.T + np.multiply.outer(_RIDGES, np.eye(len(chosen)))
            gains = np.linalg.solve(grams, (signals @ target)[:, None])[..., 0]
            values[:, site, chosen] = gains / sizes[where]
    for of_all_sites in values:
        yield PerSite.of([structure.without_waits(gains) for gains in of_all_sites])
