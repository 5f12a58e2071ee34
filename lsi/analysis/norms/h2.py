"""The H2 norm per site of a stable or marginal loop, on the infinite lattice and on a machine."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import batches
from lsi._numerics.quadrature import Integrand, graded_mean, periodic_mean
from lsi._numerics.time_scales import stable_part
from lsi._numerics.triangular_string import squared_gains
from lsi._numerics.unit_circle import Clusters
from lsi.analysis.lattice.loop import Grid, output_variances
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stand_in import stable_stand_ins
from lsi.errors import NumericalError, TooLargeError
from lsi.plants.symmetry import cost_symmetries

_LATTICE_RTOL = 1e-7


def squared_cost(scan: Scan, integrand: Integrand | None = None) -> float:
    """Return the mean of the squared norms of `scan.slow`, or of an `integrand` in their place."""
    grid = scan.grid
    slow = scan.slow
    integrand = integrand or slow.squared_norms
    symmetries = partial(cost_symmetries, scan.loop.plant, scan.loop.controller)
    if scan.drifts:
        if slow.cost_diverges:
            return np.inf
        return periodic_mean(
            integrand,
            grid.dimension,
            _LATTICE_RTOL,
            scan.drifts.thetas,
            slow.settled_within,
            symmetries(),
        )
    return smooth_mean(integrand, grid, symmetries)


def smooth_mean(
    integrand: Integrand, grid: Grid, symmetries: Callable[[], Sequence[Array]] = tuple
) -> float:
    """Use the trapezoid rule if every second point gives the same, and else Gauss panels."""
    values = integrand(grid.thetas)
    if np.isinf(values).any():
        return np.inf
    mean = float(grid.weights @ values)
    if (
        abs(mean - np.average(values, weights=grid.weights * grid.is_coarse))
        <= _LATTICE_RTOL / 10 * mean
    ):
        return mean
    return periodic_mean(integrand, grid.dimension, _LATTICE_RTOL, symmetries=symmetries())


MOST_GRAMIAN = 3000
"""The states of a dense Gramian, which then takes about a minute."""

_MACHINE_RTOL = 1e-7  # on the squared norm
_QUICK_STATES = 400  # whose Gramian takes a second
_FREQUENCIES_AT_ONCE = 32


def finite_cost(loop: FiniteLoop, drifts: Clusters) -> float:
    """Return a machine's H2 norm per site.

    It is infinite if noise drives a drift that the cost sees.
    """
    return float(np.sqrt(_total(loop, drifts) / loop.sites.count))


def site_costs(loop: FiniteLoop, drifts: Clusters) -> Array:
    """Return the squared norm of each site's zeta."""
    if loop.is_uniform and loop.sites.is_closed:
        return np.full(loop.sites.count, finite_cost(loop, drifts) ** 2)
    return _by_sites(loop, drifts)


def _total(loop: FiniteLoop, drifts: Clusters) -> float:
    """Return the squared norm of all sites together."""
    sites = loop.sites
    if loop.has_modes(whole=True):
        return _by_modes(loop.scan, sites.modes())
    if loop.is_uniform and sites.is_whole_line:
        offsets = loop.offsets(whole=False)
        edge = 2 * loop.on_lattice.reach + 1  # within which the ends change the loop's matrices
        if not offsets.min(initial=0) < 0 < offsets.max(initial=0) and sites.count > 2 * edge:
            if drifts and np.isinf(_by_gramian(loop.only(np.arange(edge)), drifts).sum()):
                return np.inf
            return _require_finite_sum(_by_sweep(loop, edge, reverse=offsets.min(initial=0) < 0))
    return float(_by_sites(loop, drifts).sum())


def _by_sites(loop: FiniteLoop, drifts: Clusters) -> Array:
    """Return each site's squared norm, from a shorter line if that is proved to be near enough."""
    if loop.nstates > _QUICK_STATES and not drifts:
        rows = loop.plant.typical.nregulated
        mean = np.inf
        for (cut, short, _), error in stable_stand_ins(loop, MOST_GRAMIAN):
            # An earlier mean tells when the error is still too large to be worth another Gramian.
            if rows * error**2 <= _MACHINE_RTOL * mean:
                costs = _by_gramian(short, drifts)[cut.like]
                mean = costs.mean()
                if rows * error**2 <= _MACHINE_RTOL * mean:
                    return costs
    return _by_gramian(loop, drifts)


def dense_system(loop: FiniteLoop, most: int, purpose: str) -> tuple[Array, ...]:
    """Return the loop's dense matrices.

    Refuse a loop with more than the `most` states that `purpose` allows.
    """
    states = loop.nstates
    if states > most:
        raise TooLargeError(
            f"{purpose} of {loop.sites} needs its {states} states at once, above the limit of "
            f"{most}; use fewer sites, or verify the infinite lattice"
        )
    return tuple(M.toarray() for M in loop.matrices)


def _by_modes(scan: Scan, thetas: Array) -> float:
    drifting = scan.drifts.is_at(thetas)
    total = _require_finite_sum(scan.slow.squared_norms(thetas[~drifting]).sum())
    for theta in thetas[drifting, None]:
        total += _squared_norms(scan.loop.at_drift(theta), scan.drifts.at(theta)).sum()
    return total


def _by_gramian(loop: FiniteLoop, drifts: Clusters) -> Array:
    """Return each site's share of the squared H2 norm, from the dense Gramian."""
    rows = _squared_norms(dense_system(loop, MOST_GRAMIAN, "the cost"), drifts)
    return loop.by_site(rows)


def _squared_norms(system: Sequence[Array], drifts: Clusters) -> Array:
    """Return the squared H2 norm of each output. All are infinite if one is."""
    A, B, C, D = system
    part = stable_part(A, B, C, drifts)
    if part is None:
        return np.full(len(C), np.inf)
    (rows,) = output_variances(*(M[None] for M in (*part, D)))
    _require_finite_sum(rows.sum())
    return np.maximum(rows, 0)


def _require_finite_sum(total: Any) -> float:
    """Check a sum over stable modes, which only rounding can make infinite, and return it."""
    if not np.isfinite(total):
        raise NumericalError(
            "the cost cannot be summed: a pole is too near the unit circle, or the response grows "
            "too much from site to site; use fewer sites"
        )
    return float(total)


def _by_sweep(loop: FiniteLoop, edge: int, *, reverse: bool) -> float:
    """Return the squared H2 norm of a one-sided string, by a sweep along it at each frequency.

    Its Gramian may grow too much along the string to be summed in time.
    """
    count = loop.sites.count
    width = 1
    system = [M[::-1, ::-1] if reverse else M for M in loop.matrices]
    for M in system:
        rows, columns = M.nonzero()
        p, m = np.array(M.shape) // count
        width = np.abs(rows // p - columns // m).max(initial=width)
    middle = np.arange(count - edge, edge - 1, -width)[::-1]
    cuts = np.concatenate([[0], middle, [count]])

    def integrand(omegas: Array) -> Array:
        parts = batches(np.exp(1j * omegas[:, 0]), 1, _FREQUENCIES_AT_ONCE)
        with np.errstate(over="ignore", invalid="ignore"):
            gains = np.concatenate([squared_gains(system, cuts, z) for z in parts])
        return np.where(np.isfinite(gains), gains, np.inf)

    return graded_mean(integrand, _MACHINE_RTOL, 1 / count)
