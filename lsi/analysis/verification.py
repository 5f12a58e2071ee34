"""Stability and cost of a plant under a controller, from their matrices alone."""

import attrs
import numpy as np

from lsi.analysis.drift import Drifts
from lsi.analysis.loop import ClosedLoop, Law, joined
from lsi.analysis.stability import Scan
from lsi.arguments import Array
from lsi.errors import NumericalError
from lsi.plants.plant import LTSIPlant
from lsi.solvers.quadrature import Integrand, periodic_mean

_RTOL = 1e-7  # on the squared norm
_MOST_SUSPECTS = 8  # from each round of the quadrature; neighbours share their peak


@attrs.frozen
class Verification:
    """What closing the loop shows.

    Attributes
    ----------
    stable : bool
        Whether the loop is internally stable at every theta.
    spectral_radius : float
        The largest spectral radius over theta.
    theta : tuple of float
        Where that radius is reached.
    h2_norm : float
        The H2 norm per site from w to zeta. It is infinite if the loop is neither stable nor
        marginal, or if it diverges at a drift.
    marginal : bool
        Whether the only poles that are not strictly stable are the plant's drifts, which no
        controller moves. `stable` is then False.
    """

    stable: bool
    spectral_radius: float
    theta: tuple[float, ...]
    h2_norm: float
    marginal: bool = False


def verify(plant: LTSIPlant, controller: Law) -> Verification:
    """Close the loop of any plant and any controller, and report its stability and H2 norm.

    Examples
    --------
    A design on a plant that differs from its model:

    >>> design = lsi.SLParameterization(lsi.plants.Wave(courant=0.5)).synthesize(extent=3)
    >>> report = lsi.verify(lsi.plants.Wave(courant=0.55), design.controller)
    >>> report.stable, round(report.h2_norm / design.cost, 2)
    (True, 0.99)
    """
    return verify_loop(ClosedLoop(*joined(plant, controller)))[0]


def verify_loop(loop: ClosedLoop, drifts: Drifts | None = None) -> tuple[Verification, Array]:
    """The report, and the frequencies at which the loop fails. Pass `drifts` if they are known."""
    scan = Scan(loop, Drifts.of(loop.plant, loop.dimension) if drifts is None else drifts)
    found, squared = scan.stability(), np.inf
    if not len(found.offenders):
        suspects = [scan.grid.thetas[:0]]

        def integrand(thetas: Array) -> Array:
            values = loop.squared_norms(thetas)
            suspects.append(thetas[np.isinf(values)][:_MOST_SUSPECTS])
            return values

        failure = None
        try:
            squared = _mean(integrand, scan)
        except NumericalError as error:
            failure = error
        if len(unsettled := np.vstack(suspects)):  # the quadrature may see what the scan missed
            found = scan.stability(unsettled)
            if not scan.drifts and not len(found.offenders):
                found = attrs.evolve(found, offenders=unsettled)
        if failure and not len(found.offenders):
            raise failure
    sound = not len(found.offenders)
    report = Verification(
        stable=sound and not scan.drifts,
        spectral_radius=found.radius,
        theta=tuple(found.theta.tolist()),
        h2_norm=float(np.sqrt(squared)) if sound else np.inf,
        marginal=sound and bool(scan.drifts),
    )
    return report, found.offenders


def _mean(integrand: Integrand, scan: Scan) -> float:
    """By the trapezoid rule if every second point gives the same, and else by Gauss panels."""
    grid = scan.grid
    if not scan.drifts:
        if np.isinf(values := integrand(grid.thetas)).any():
            return np.inf
        weights = np.where(grid.steps[:, 0] % grid.half == 0, 1.0, 2.0)
        coarse = (grid.steps % 2 == 0).all(axis=1)
        mean = float(np.average(values, weights=weights))
        if abs(mean - np.average(values[coarse], weights=weights[coarse])) <= _RTOL / 10 * mean:
            return mean
    return periodic_mean(integrand, grid.dimension, _RTOL, scan.drifts.thetas)
