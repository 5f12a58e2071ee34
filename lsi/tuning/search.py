"""Tune every smaller structure on the way to the requested one.

Each structure starts from the best controllers with one state and with one hop less, and keeps them
unless it finds better. What it does depends only on these two, so a larger request repeats the
work of a smaller one exactly, and never costs more.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.local_system import LocalSystem, gain_of
from lsi.algebra.symmetry import keeping, shared_with
from lsi.arguments import Array
from lsi.goals.norms import H2
from lsi.tuning.frequencies import Frequencies
from lsi.tuning.goals.climb import plant_for
from lsi.tuning.goals.ladder import Rung
from lsi.tuning.objective import Objective
from lsi.tuning.refinement import Candidate, Refinery
from lsi.tuning.request import Request
from lsi.tuning.starts import Centralized, at_random, with_one_more_state
from lsi.tuning.structure import Structure
from lsi.tuning.symmetry import plant_symmetries

_LOG = logging.getLogger("lsi")

_NEW_STATES = 2  # ways to add a state that enter the race
_RANDOM_STARTS = 2  # only while nothing stable is known
_FINALISTS = 2  # the runner-up is tried if the winner fails its verification
_SAME_OPTIMUM = 1e-3  # unless it is this near to the winner
_SATURATED = 1e-4  # if two more states gained less than this share, further ones are left idle
_OPTIMAL = 1e-7  # a gap to the centralized cost within the tolerance of both

Outcome = tuple[LocalSystem, tuple[float, ...]]
"""A controller, and its verified cost on each plant."""


@attrs.frozen(eq=False, slots=False)
class Search:
    """`bounds` are the plants' centralized costs, NaN where unknown."""

    request: Request
    refinery: Refinery
    bounds: Sequence[float]

    def run(self, advance: Callable[[str], None]) -> tuple[Outcome | None, list[Rung]]:
        """The best verified controller, if there is one, and those of each order, as starts.

        Calls `advance` after each structure.
        """
        if self.request.start is not None:
            return self._polished(self.request.start)
        stopgap = None
        if self.request.time_limit:  # the small structures may use up the time, and all fail
            order = min(self.request.order, self.request.seen[0].nstates)
            stopgap = self._from_centralized(self._structure(self.request.radii[-1], order))
        found: dict[tuple[int, int], Candidate | None] = {}
        rungs = []
        for order in range(self.request.order + 1):
            for hops, radius in enumerate(self.request.radii):
                fewer = [found.get((order - less, hops)) for less in (1, 2, 3)]
                structure = self._structure(radius, order)
                best = found[order, hops] = self._best(
                    structure, fewer, found.get((order, hops - 1))
                )
                remark = f"cost {best.cost:.6g}" if best else "nothing stable yet"
                _LOG.info("tune: radius %d, order %d: %s", radius, order, remark)
                advance(remark)
            if order == self.request.order and self.refinery.timed_out:
                best = _cheapest(best, stopgap)
            if best:
                rungs.append(
                    Rung(structure, self._grids(structure, best), [_within(structure, best)])
                )
        if best is None:
            return None, rungs
        return (self.refinery.system(structure, _within(structure, best)), best.costs), rungs

    @cached_property
    def _symmetries(self) -> list[Array]:
        scaled, terms = self.refinery.scaled, self.request.aims.terms
        parts = [plant_for(term, P) for P in scaled for term in terms if term != H2()]
        return keeping(plant_symmetries([*scaled, *parts]), [self.request.offsets])

    @cached_property
    def _centralized(self) -> Centralized | None:
        """That of the plant which is hardest to control."""
        i = int(np.nan_to_num(self.bounds).argmax())
        plant = self.refinery.scaled[i]
        grid = Frequencies.of(self.refinery.scaled_drifts[i]).resolving(plant.extent + 3)
        return Centralized.of(plant, grid, self.request.state_feedback)

    def _structure(self, radius: int, order: int) -> Structure:
        request = self.request
        offsets = request.offsets[lattice.distance(request.offsets) <= radius]
        waits = max(request.link_delay - 1, 0) if radius else 0
        return Structure(offsets, request.allowed(offsets, order), order, waits, self._symmetries)

    def _grids(self, structure: Structure, inherited: Candidate | None) -> list[Frequencies]:
        grids = inherited.grids if inherited else map(Frequencies.of, self.refinery.scaled_drifts)
        hops = int(lattice.distance(structure.offsets).max())
        pairs = zip(grids, self.request.seen, strict=True)
        return [grid.resolving(plant.extent + hops) for grid, plant in pairs]

    def _best(
        self, structure: Structure, fewer: list[Candidate | None], nearer: Candidate | None
    ) -> Candidate | None:
        """`fewer` are the best controllers with one, two and three states less."""
        known = _cheapest(fewer[0], nearer)
        if self.refinery.interrupted() or (
            known and known.cost <= (1 + _OPTIMAL) * max(self.bounds)
        ):
            return known
        saturated = fewer[0] and fewer[2] and fewer[0].cost >= (1 - _SATURATED) * fewer[2].cost
        if saturated and structure.order != self.request.seen[0].nstates:
            return known
        grids = self._grids(structure, known)
        objective, starts = Objective.of(self.refinery.scaled, grids, structure), []
        if nearer:
            starts.append(_within(structure, nearer))
        if fewer[0] and not saturated:
            starts += with_one_more_state(objective, fewer[0].entries, _NEW_STATES)
        if self._centralized:
            starts += self._centralized.cut_to(structure)
        if not structure.order:
            starts.append(np.zeros(structure.size))
        if not known and structure.size:
            starts += [at_random(structure, seed) for seed in range(_RANDOM_STARTS)]
        tried = -np.inf
        for point in self.refinery.race(objective, starts)[:_FINALISTS]:
            if point.value > tried + _SAME_OPTIMUM and (best := self.refinery.finish(point, grids)):
                return _cheapest(known, best)
            tried = point.value
        return known

    def _from_centralized(self, structure: Structure) -> Candidate | None:
        grids = self._grids(structure, None)
        starts = list(self._centralized.cut_to(structure)) if self._centralized else []
        points = self.refinery.race(Objective.of(self.refinery.scaled, grids, structure), starts)
        return self.refinery.finish(points[0], grids) if points else None

    def _polished(self, start: LocalSystem) -> tuple[Outcome | None, list[Rung]]:
        request, refinery = self.request, self.refinery
        own = refinery.units.gain(gain_of(start, request.dimension))
        free = request.allowed(request.offsets, request.order)
        taps, (_, rows, columns) = lattice.locate(own.offsets, request.offsets), own.matrices.shape
        if request.keeps_zeros:
            free[taps, :rows, :columns] = own.matrices != 0
        group = shared_with(self._symmetries, list(start.blocks.values()))
        images = [lattice.locate(request.offsets @ g, request.offsets) for g in group]
        group = [g for g, image in zip(group, images, strict=True) if (free[image] == free).all()]
        structure = Structure(request.offsets, free, request.order, 0, group)
        padded = structure.padded(own)
        grids = self._grids(structure, None)
        objective = Objective.of(refinery.scaled, grids, structure)
        starts = [structure.nearest(padded)]
        if request.order > start.order:
            starts += with_one_more_state(objective, own, _NEW_STATES)
        outcomes, results = [], starts[:1]
        given = attrs.evolve(structure, symmetries=group[:1])
        unchanged = refinery.system(given, given.nearest(padded))
        if np.isfinite(costs := refinery.verified(unchanged)[0]).all():
            outcomes.append((unchanged, costs))
        for point in refinery.race(objective, starts)[:1]:
            if best := refinery.finish(point, grids):
                outcomes.append((refinery.system(structure, _within(structure, best)), best.costs))
                if max(best.costs) <= max(costs):
                    results.append(_within(structure, best))
        cheapest = min(outcomes, key=lambda outcome: max(outcome[1]), default=None)
        return cheapest, [Rung(structure, grids, [*starts[1:], *results])]


def _cheapest(*candidates: Candidate | None) -> Candidate | None:
    return min(filter(None, candidates), key=lambda candidate: candidate.cost, default=None)


def _within(structure: Structure, candidate: Candidate) -> Array:
    """The candidate as a point of a structure that is at least as large."""
    return structure.nearest(structure.padded(candidate.entries))
