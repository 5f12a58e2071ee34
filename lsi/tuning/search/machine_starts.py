"""Where the descents on a machine begin: at the laws of its infinite lattice."""

import logging

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.analysis.gradients.structure import SiteLaws
from lsi.goals.specification import Specification
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial import offsets as lattice
from lsi.spatial.box import box_of
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import Taps
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.continuation import Advance, Continuation
from lsi.tuning.search.lattice import LatticeProblem
from lsi.tuning.search.machine import MachineProblem
from lsi.tuning.search.multistart import at_random

_LEAK = 1e-3  # per step, for a lattice that drifts; the machine need not
_UNEVEN_SHARE = 1e-2  # of each tap; an even law on an even machine can be a saddle point
_RANDOM_STARTS = 2
_FILTER_POLES = (0.85, 0.5, 0.97, 0.0)  # of the states that a start does not have, in turn


def lattice_starts(
    request: TuningRequest, plants: list[LTSIPlant], problem: MachineProblem, advance: Advance
) -> list[Array]:
    """Return starts for a machine.

    They are the best laws of the infinite lattice on every site, and some that do not rely on it.
    """
    laws = problem.laws
    gains = []
    infinite = LatticeProblem.of(plants, problem.clock, request.links, problem.units)
    if any(drifts or drifts.obstacle for drifts in infinite.drifts):
        logging.getLogger("lsi").info("tune: for the starts, the lattice gets a leak")
        plants = [_leaking(P) for P in plants]
        infinite = LatticeProblem.of(plants, problem.clock, request.links, problem.units)
    stages = []
    if not any(drifts.obstacle for drifts in infinite.drifts):
        plain = attrs.evolve(request, specification=Specification())
        continuation = Continuation(plain, infinite, [np.nan])
        stopgap = continuation.stopgap() if request.time_limit else None
        stages = continuation.from_nothing(advance, stopgap)
        gains = continuation.rivals(stages)
    structure = laws.structure
    rng = np.random.default_rng(0)
    if not (stages and request.order):
        gains.append(structure.entries(np.zeros(structure.size)))
    if not stages:
        gains += [structure.entries(at_random(structure, seed)) for seed in range(_RANDOM_STARTS)]
    starts = [laws.nearest(PerSite.alike(gain, laws.sites.count)) for gain in gains]
    if problem.effort == 1:
        uneven = _UNEVEN_SHARE * rng.standard_normal(len(starts[0]))
        starts.append(starts[0] * (1 + uneven))
    return starts[:1] + (mirrored_starts(laws, gains[0]) if stages else []) + starts[1:]


def mirrored_starts(laws: SiteLaws, gain: Taps) -> list[Array]:
    """Return the law with fixed and with free ends in place of open ones.

    The mirrored taps become own taps of the last sites. If the plant reads one hop and all is even,
    the first is as stable as on the lattice.
    """
    sites = laws.sites
    structure = laws.structure
    starts = []
    offsets = structure.offsets
    taps = structure.padded(gain)
    count = int(laws.own.sum())
    if not count or not offsets.any() or not sites.offsets_add:
        return []
    for rule in ("fixed", "free"):
        other = sites.mirrored(rule)
        if other.same_as(sites):
            break
        sources, signs = (table[:, laws.own] for table in other.sources(offsets))
        steps = box_of(sites).steps_to(sources, laws.own, offsets)
        places = lattice.locate(steps.reshape(-1, sites.dimension), offsets).reshape(signs.shape)
        site_taps = np.zeros((count, *taps.shape))
        for tap, place, sign in zip(taps, places, signs * (places >= 0), strict=True):
            site_taps[np.arange(count), place] += sign[:, None, None] * tap
        kinds = [] if laws.own.all() else [gain]
        kinds += [Taps(offsets, matrices) for matrices in site_taps]
        starts.append(laws.nearest(PerSite(tuple(kinds), laws.which)))
    plain = laws.nearest(PerSite.alike(gain, sites.count))
    return [x for x in starts if not np.array_equal(x, plain)]


def _leaking(plant: LTSIPlant) -> LTSIPlant:
    parts = parts_of(plant)
    return LTSIPlant(parts._replace(blocks=parts.blocks | {"A": (1 - _LEAK) * plant.A}))


def with_filters(laws: SiteLaws, gains: PerSite[Taps]) -> Array:
    """Return a start with fewer states, where each further one filters the site's measurements."""
    structure = laws.structure
    rng = np.random.default_rng(0)
    first = gains.kinds[0].matrices.shape[1] - structure.ninputs
    filters = np.zeros(structure.free.shape)
    for state in range(first, structure.order):
        pole = _FILTER_POLES[(state - first) % len(_FILTER_POLES)]
        p = structure.nmeasurements
        row = filters[structure.origin, structure.ninputs + state]
        row[:p] = (1 - pole) * rng.standard_normal(p)
        row[p + state] = pole
    return laws.nearest(gains.map(lambda T: Taps(structure.offsets, structure.padded(T) + filters)))
