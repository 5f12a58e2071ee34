"""The H2 norm per site of a stable or marginal loop on a finite lattice."""

import attrs
import numpy as np

from lsi.analysis.drift import Drifts
from lsi.analysis.finite_loop import FiniteLoop
from lsi.analysis.finite_stability import fading_length
from lsi.analysis.mean_cost import squared_cost
from lsi.analysis.stability import Scan
from lsi.arguments import Array
from lsi.errors import NumericalError, TooLargeError
from lsi.solvers.gramian import gramian_factor
from lsi.solvers.marginal import stable_part
from lsi.solvers.quadrature import graded_mean
from lsi.solvers.triangular_string import squared_gains

_RTOL = 1e-7  # on the squared norm
_QUICK, _MOST = 400, 2000  # states of a dense Gramian, which takes a second, and a minute
_FREQUENCIES_AT_ONCE = 32


def finite_cost(loop: FiniteLoop, drifts: Drifts, marginal: bool) -> float:
    """Infinite if noise drives a drift that the cost sees."""
    total = _total(loop, drifts, marginal)
    if not (np.isfinite(total) or marginal):
        raise NumericalError(
            f"the cost of {loop.sites} cannot be summed: a pole is too near the unit circle, or "
            "the response grows too much from site to site; use fewer sites"
        )
    return float(np.sqrt(total / loop.sites.count))


def _total(loop: FiniteLoop, drifts: Drifts, marginal: bool) -> float:
    """The squared norm of all sites together."""
    if loop.has_modes(whole=True):
        return float(sum(own.sum() for own in _by_modes(loop, drifts)))
    if len(loop.sites.axes) > 1 or not loop.is_uniform:
        return _by_gramian(loop, marginal)
    (axis,), lattice, offsets = loop.sites.axes, loop.on_lattice, loop.offsets(whole=False)
    edge = 2 * lattice.reach + 1  # within which the ends change the loop's matrices
    if not offsets.min(initial=0) < 0 < offsets.max(initial=0) and axis.size > 2 * edge:
        short = loop.on(attrs.evolve(axis, size=edge))
        if marginal and np.isinf(_by_gramian(short, marginal)):
            return np.inf
        return _by_sweep(loop, edge, reverse=offsets.min(initial=0) < 0)
    if axis.size * loop.order > _QUICK and (length := fading_length(lattice)):
        size = 2 * length + edge
        scan = Scan(lattice, drifts)
        if size < axis.size and not len(scan.stability().offenders):
            # Beyond that size, each further site adds the cost of the infinite lattice.
            ends = _by_gramian(loop.on(attrs.evolve(axis, size=size)), marginal)
            return ends + (axis.size - size) * squared_cost(lattice.squared_norms, scan)
    return _by_gramian(loop, marginal)


def dense_system(loop: FiniteLoop, most: int, purpose: str) -> tuple[Array, ...]:
    """The loop's matrices, unless it has more than the `most` states that `purpose` allows."""
    if (states := loop.sites.count * loop.order) > most:
        raise TooLargeError(
            f"{purpose} of {loop.sites} needs its {states} states at once, above the limit of "
            f"{most}; use fewer sites, or verify the infinite lattice"
        )
    return tuple(M.toarray() for M in loop.matrices)


def _by_modes(loop: FiniteLoop, drifts: Drifts) -> list[Array]:
    thetas = loop.sites.modes()
    drifting = drifts.is_at(thetas)
    special = [next(loop.on_lattice.at(theta[None])) for theta in thetas[drifting]]
    squares = [_squared_norm(*(M[0] for M in stacks), marginal=True) for stacks in special]
    return [loop.on_lattice.squared_norms(thetas[~drifting]), np.array(squares)]


def _by_gramian(loop: FiniteLoop, marginal: bool) -> float:
    return _squared_norm(*dense_system(loop, _MOST, "the cost"), marginal=marginal)


def _squared_norm(A: Array, B: Array, C: Array, D: Array, *, marginal: bool) -> float:
    part = stable_part(A, B, C) if marginal else (A, B, C)
    if part is None or (Z := gramian_factor(*part[:2])) is None:
        return np.inf
    return float(np.linalg.norm(np.hstack([part[2] @ Z, D])) ** 2)


def _by_sweep(loop: FiniteLoop, edge: int, *, reverse: bool) -> float:
    """For a one-sided string, whose Gramian may grow too much along it to be summed in time."""
    count, width = loop.sites.count, 1
    system = [M[::-1, ::-1] if reverse else M for M in loop.matrices]
    for M in system:
        (rows, columns), (p, m) = M.nonzero(), np.array(M.shape) // count
        width = np.abs(rows // p - columns // m).max(initial=width)
    middle = np.arange(count - edge, edge - 1, -width)[::-1]
    cuts = np.concatenate([[0], middle, [count]])

    def integrand(omegas: Array) -> Array:
        parts = np.array_split(np.exp(1j * omegas[:, 0]), 1 + len(omegas) // _FREQUENCIES_AT_ONCE)
        with np.errstate(over="ignore", invalid="ignore"):
            gains = np.concatenate([squared_gains(system, cuts, z) for z in parts])
        return np.where(np.isfinite(gains), gains, np.inf)

    return graded_mean(integrand, _RTOL, 1 / count)
