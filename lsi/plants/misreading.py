"""Warn where the taps of a machine's plants are not what their model means."""

import numpy as np
import scipy

from lsi._base.reporting import warn
from lsi._numerics.scaling import balancing, nonzero
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.box import Box
from lsi.spatial.folding import Convolution, fold_onto_sites
from lsi.spatial.graph import Graph
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import entry_sizes

# Errors of sampling, beside the change of a state in one step. An end's is local. That of sites
# which differ is everywhere, and breaks what the model conserves.
_AT_THE_ENDS = 1e-3
_BETWEEN_SITES = 1e-6
_LONGEST_AXIS = 24  # sites, which show the ends of any larger box of equal ones


def warn_of_misreading(plants: PerSite[LTSIPlant], sites: Sites) -> None:
    """Warn if the taps of these plants on these sites are not the machine that the model means."""
    if any(_mirrors_a_cell(plant, sites) for plant in plants.kinds):
        warn(
            f"the ends of {sites} mirror whole cells without turning them round, so this is not "
            "the grouped plant with mirrored ends; use open ends, and give the first and last "
            "cells plants of their own"
        )
    error, tolerance = _sampling_error(plants, sites)
    if error > tolerance and isinstance(sites, Graph):
        warn(
            f"'zoh' has sampled the plant for a line of equal sites, so on {sites} a step is off "
            f"by {error:.2g} of its size; use a shorter dt, or Machine.from_continuous"
        )
    elif error > tolerance:
        warn(
            f"'zoh' has sampled each site as if all its neighbours were there and like it, so on "
            f"{sites} a step is off by {error:.2g} of its size; use a shorter dt, or "
            "method='on_site', or for equal sites, ends that are mirrored"
        )


def _mirrors_a_cell(plant: LTSIPlant, sites: Sites) -> bool:
    """Return whether an end mirrors a whole cell of grouped sites.

    The first site beyond a fixed end is zero, in a cell or not.
    """
    if not isinstance(sites, Box):
        return False
    for ends, reach in zip(sites.ends, parts_of(plant).notes.cell_reach, strict=False):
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
    if are_alike and isinstance(sites, Box):
        sites = sites.with_short_axes(_LONGEST_AXIS)
        which = which[: sites.count]

    units = balancing(entry_sizes(continuous[0]))
    state = (np.random.default_rng(0).standard_normal((sites.count, n)) * units).ravel()
    whole = fold_onto_sites(PerSite(tuple(continuous), which), sites)
    exact = scipy.sparse.linalg.expm_multiply(whole, state) - state
    step = Convolution(PerSite(tuple(changes), which), sites)(state.reshape(-1, n))
    errors = np.abs(step - exact.reshape(-1, n)).max(axis=0)
    sizes = nonzero(np.abs(exact).reshape(-1, n).max(axis=0))
    cut = max(parts_of(P).notes.cut_error for P in plants.kinds)
    tolerance = _AT_THE_ENDS if are_alike and sites.offsets_add else _BETWEEN_SITES
    return float((errors / sizes).max()), max(tolerance, 10 * cut)
