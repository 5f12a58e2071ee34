"""Warn where the taps of a lattice, put on a machine, are not the machine that the model means."""

import attrs
import numpy as np
import scipy

from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import entry_sizes
from lsi.base.warning import warn
from lsi.lattices.folding import Sparse, folded
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.solvers.linear.balancing import balancing
from lsi.solvers.linear.scaling import nonzero

# Errors of sampling, beside the change of a state in one step. An end's is local. That of sites
# which differ is everywhere, and breaks what the model conserves.
_AT_THE_ENDS, _BETWEEN_SITES = 1e-3, 1e-6
_LONGEST_AXIS = 24  # sites, which show the ends of any larger box of equal ones


def warn_of_misreading(plants: PerSite[LTSIPlant], sites: Sites) -> None:
    if any(_mirrors_a_cell(plant, sites) for plant in plants.kinds):
        warn(
            f"the ends of {sites} mirror whole cells without turning them round, so this is not "
            "the grouped plant with mirrored ends; use open ends, and give the first and last "
            "cells plants of their own"
        )
    error, tolerance = _sampling_error(plants, sites)
    if error > tolerance:
        warn(
            f"'zoh' has sampled each site as if all its neighbours were there and like it, so on "
            f"{sites} a step is off by {error:.2g} of its size; use a shorter dt, or "
            "method='on_site', or for equal sites, ends that are mirrored"
        )


def _mirrors_a_cell(plant: LTSIPlant, sites: Sites) -> bool:
    """The first site beyond a fixed end is zero, in a cell or not."""
    for axis, reach in zip(sites.axes, parts_of(plant).notes.cell_reach, strict=False):
        ends = axis.low, axis.high
        if ("free" in ends and reach > 0) or ("fixed" in ends and reach > 1):
            return True
    return False


def _sampling_error(plants: PerSite[LTSIPlant], sites: Sites) -> tuple[float, float]:
    """Compare a step from a random state with that of the whole machine's own exponential.

    Return the relative error, and how much of it is tolerated.
    """
    rates = [rate for P in plants.kinds if (rate := parts_of(P).notes.rates) is not None]
    if len(rates) < len(plants.kinds) or not any(rate.extent for rate in rates):
        return 0.0, 0.0
    n = max(rate.shape[0] for rate in rates)
    paddings = [np.eye(n, rate.shape[0]) for rate in rates]
    continuous = [E @ rate @ E.T for E, rate in zip(paddings, rates, strict=True)]
    changes = [
        E @ (P.A[: E.shape[1], : E.shape[1]] - 1) @ E.T
        for E, P in zip(paddings, plants.kinds, strict=True)
    ]
    are_alike = all(rate.is_close(continuous[0]) for rate in continuous)
    which = plants.which
    if are_alike and sites.holes is None:
        axes = (attrs.evolve(axis, size=min(axis.size, _LONGEST_AXIS)) for axis in sites.axes)
        sites = Sites(tuple(axes))
        which = which[: sites.count]

    def whole(blocks: list[SpatialTF]) -> Sparse:
        return folded(PerSite(tuple(blocks), which), sites)

    units = balancing(entry_sizes(continuous[0]))
    state = (np.random.default_rng(0).standard_normal((sites.count, n)) * units).ravel()
    exact = scipy.sparse.linalg.expm_multiply(whole(continuous), state) - state
    errors = np.abs(whole(changes) @ state - exact).reshape(-1, n).max(axis=0)
    sizes = nonzero(np.abs(exact).reshape(-1, n).max(axis=0))
    cut = max(parts_of(P).notes.cut_error for P in plants.kinds)
    tolerance = _AT_THE_ENDS if are_alike else _BETWEEN_SITES
    return float((errors / sizes).max()), max(tolerance, 10 * cut)
