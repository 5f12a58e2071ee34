"""Tune every smaller structure on the way to the requested one, and then serve the other goals.

Each structure starts from the best controllers with one state and with one hop less, and keeps them
unless it finds better. What it does depends only on these two, so a larger request repeats the
work of a smaller one exactly, and never costs more. Only if no structure gives a stable loop are
the widest ones searched again, from many more starts.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.minimax import expected_fall
from lsi.analysis.gradients.frequencies import Frequencies
from lsi.analysis.gradients.structure import Structure, TapMap
from lsi.controllers.links import Links
from lsi.goals.h2 import H2
from lsi.goals.specification import Specification
from lsi.plants.plant import parts_of
from lsi.plants.symmetry import plant_symmetries
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import LocalSystem, gain_of
from lsi.spatial.symmetry import shared_with, subgroup_keeping
from lsi.spatial.taps import Taps
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.lattice import LatticeProblem
from lsi.tuning.search.multistart import (
    NEW_STATES,
    Centralized,
    Multistart,
    at_random,
    with_one_more_state,
)
from lsi.tuning.search.problem import Candidate, Problem, best_of

_STATIONARY_FALL = 1e-3  # that is expected of the logarithm of the squared cost
_FINAL_ROUNDS = 16  # under other goals, for the last order
_ROUNDS_ON_THE_WAY = 4  # for a lower order

Advance = Callable[[str], None]


class Stage(NamedTuple):
    """A structure, its cheapest controller, and further starts for other goals."""

    structure: TapMap
    best: Candidate
    others: Sequence[Array] = ()

    @property
    def x(self) -> Array:
        if isinstance(self.structure, Structure):  # the best may be from a smaller one
            return self.structure.nearest(self.best.entries)
        return self.best.x


Search = Callable[[Sequence[float]], tuple[list[Stage], bool]]
"""A function from the centralized costs to the stages, and to whether a start is stuck."""


def polish_start(
    search: Multistart, x: Array, others: Callable[[], Sequence[Array]]
) -> tuple[list[Stage], bool]:
    """Return the one stage from x, if it is stable, and whether x is stuck but not stationary."""
    clock = search.problem.clock
    starts = [x]
    best = unchanged = search.best_for(Specification(), starts, rounds=0)
    if not clock.is_up():
        starts += others()
    if not clock.is_up():
        best = search.cheapest(starts, unchanged)
    if best is None:
        return [], False
    is_stuck = best is unchanged and not clock.timed_out
    if is_stuck and (point := search.cost(x)):
        is_stuck = expected_fall(point) > _STATIONARY_FALL
    return [Stage(search.structure, best, () if best is unchanged else starts)], is_stuck


def for_goals(
    problem: Problem, goals: Specification, stages: Sequence[Stage], advance: Advance
) -> Candidate | None:
    """Tune each stage in turn, from its cheapest controller and the best with a state less."""
    is_up = problem.clock.is_up
    lower = None
    if goals.objective == H2():  # constraints that are slack change nothing
        structure, cheapest, _ = stages[-1]
        search = Multistart.of(problem, structure, cheapest)
        found = search.best_for(goals, [stages[-1].x], rounds=0)
        if found and found.excess <= 0:
            return found
    for stage in stages:
        if is_up() and (lower or stage is not stages[-1]):
            continue
        structure = stage.structure
        search = Multistart.of(problem, structure, stage.best)
        starts = [stage.x, *stage.others]
        if lower and isinstance(structure, Structure):
            starts += with_one_more_state(search.cost, structure, lower.entries, NEW_STATES)
        rounds = _FINAL_ROUNDS if stage is stages[-1] else _ROUNDS_ON_THE_WAY
        lower = best_of(search.best_for(goals, starts, rounds), lower)
        advance(f"value {lower.measures[0]:.6g}" if lower else "nothing stable yet")
    return lower


_LOG = logging.getLogger("lsi")

_RANDOM_STARTS = 2  # only while nothing stable is known
_SCATTERED_STARTS = 48  # for the widest static law, if all structures failed
_STOPGAP_TIME_SHARES = (1 / 4, 1 / 2)  # of the on-site law, and of the centralized one
_STOPGAP_HOPS = 4  # to which the centralized one is cut at most
_SETUP_TIME_SHARE = 1 / 30  # a descent is worth thirty such setups
_SATURATED_SHARE = 1e-4  # if two more states gained less, further ones are left idle
_OPTIMAL_GAP = 1e-7  # to the centralized cost, within the tolerance of both

Found = dict[tuple[int, int], Candidate | None]
"""The best controller for each order and radius."""


@attrs.frozen(eq=False, slots=False)
class Continuation:
    """The search through ever larger structures.

    `bounds` are the plants' centralized costs, NaN where unknown.
    """

    request: TuningRequest
    problem: LatticeProblem
    bounds: Sequence[float]

    def stopgap(self) -> Candidate | None:
        """Find a law quickly, in case the time runs out.

        It is an on-site static law, or else the centralized one cut to the structure.
        """
        plant = self.problem.plants[0]
        modest = min(max(plant.nstates * plant.extent, 1), _STOPGAP_HOPS)
        sizes = (0, 0), (modest, min(self.request.order, plant.nstates))
        for (radius, order), share in zip(sizes, _STOPGAP_TIME_SHARES, strict=True):
            with self.problem.clock.share(share):
                structure = self._structure(radius, order)
                starts = [] if order else [np.zeros(structure.size)]
                if radius and self._centralized:
                    starts += self._centralized.cut_to(structure)
                best = Multistart.of(self.problem, structure).cheapest(starts)
                if best:
                    return best
        return None

    def from_nothing(self, advance: Advance, stopgap: Candidate | None) -> list[Stage]:
        """Return one stage for each order that has a stable loop.

        The last has the requested order.
        """
        request = self.request
        clock = self.problem.clock
        if self.problem.wiring(self._structure(request.radii[-1], request.order)):
            found = self._under_links(advance)
        else:
            found = self._with_perfect_links(advance, may_insist=not stopgap)
        if stopgap and (clock.timed_out or not any(found.values())):
            place = request.order, int(lattice.distance(stopgap.entries.offsets).max())
            found[place] = best_of(found.get(place), stopgap)
        # The taps that the time did not reach stay out; they would only cost more of it.
        radius = max((hops for _, hops in found), default=0)
        stages = []
        best = None
        for order in range(request.order + 1):
            best = best_of(
                *(candidate for (k, _), candidate in reversed(found.items()) if k == order), best
            )
            if best and (order == request.order or (order, radius) in found):
                stages.append(Stage(self._structure(radius, order), best))
        return stages

    def from_start(self, start: LocalSystem) -> tuple[list[Stage], bool]:
        """Search from the user's start, and return the one stage if it is stable.

        Also return whether the start is stuck but not stationary.
        """
        scaled_gain = self.problem.units.gain(gain_of(start, self.request.dimension))
        search = self._around(start)

        def with_more_states() -> list[Array]:
            if self.request.order <= start.order:
                return []
            return with_one_more_state(search.cost, search.linear, scaled_gain, NEW_STATES)

        return polish_start(search, search.linear.nearest(scaled_gain), with_more_states)

    def rivals(self, stages: Sequence[Stage]) -> list[Taps]:
        """Return starts for a machine in the requested structure, the last stage's first."""
        structure = self._structure(self.request.radii[-1], self.request.order)
        starts = list(self._centralized.cut_to(structure)) if self._centralized else []
        if len(stages) > 1:
            cost = Multistart.of(self.problem, structure, stages[-2].best).cost
            starts = with_one_more_state(cost, structure, stages[-2].best.entries, 1) + starts
        return [stage.best.entries for stage in stages[-1:]] + list(map(structure.entries, starts))

    def _with_perfect_links(self, advance: Advance, *, may_insist: bool) -> Found:
        found = self._through_all(advance, insist=False)
        if may_insist and not (any(found.values()) or self.problem.clock.is_up()):
            _LOG.info("tune: nothing was stable, so the widest structures get more starts")
            found = self._through_all(lambda _: None, insist=True)
        return found

    def _under_links(self, advance: Advance) -> Found:
        """Tune at the requested order, hop by hop, under the links.

        The starts are the on-site law, and the best laws for perfect links.
        """
        request = self.request
        problem = self.problem
        order = self.request.order
        perfect = attrs.evolve(self, problem=attrs.evolve(problem, links=Links()))
        with problem.clock.share(1 / 2):
            plain = perfect._with_perfect_links(advance, may_insist=True)
        problem.starts = perfect.problem.starts
        problem.diverged = perfect.problem.diverged
        radii = request.radii[not problem.wiring(self._structure(0, order)) :]
        found = {key: candidate for key, candidate in plain.items() if key[1] not in radii}
        best = best_of(*reversed(found.values()))
        for radius in radii:
            rival = best_of(
                *(candidate for (_, hops), candidate in reversed(plain.items()) if hops == radius)
            )
            if problem.clock.is_up() or not (best or rival):
                continue
            structure = self._structure(radius, order)
            search = Multistart.of(problem, structure, rival)
            starts = [
                structure.nearest(candidate.entries) for candidate in (best, rival) if candidate
            ]
            fewer = found.get((order - 1, 0))
            if fewer:
                starts += with_one_more_state(search.cost, structure, fewer.entries, NEW_STATES)
            found[order, radius] = best = search.cheapest(starts, best)
        advance(f"cost {best.cost:.6g}" if best else "nothing stable")
        return found

    def _through_all(self, advance: Advance, *, insist: bool) -> Found:
        """Tune for each radius and order in turn, as far as the time reaches."""
        request = self.request
        clock = self.problem.clock
        found: Found = {}
        efforts = {
            (request.order, request.radii[-1]): _SCATTERED_STARTS // 8,
            (0, request.radii[-1]): _SCATTERED_STARTS,
        }
        for order in range(request.order + 1):
            best = None
            for radius in request.radii:
                if clock.is_up() or clock.is_up(before="setup"):
                    return found
                fewer = [found.get((order - less, radius)) for less in (1, 2, 3)]
                if not insist or best or fewer[0]:
                    best = self._cheapest(radius, order, fewer, best)
                elif count := efforts.get((order, radius)):
                    best = Multistart.of(self.problem, self._structure(radius, order)).insisting(
                        count
                    )
                found[order, radius] = best
                remark = f"cost {best.cost:.6g}" if best else "nothing stable yet"
                _LOG.info("tune: radius %d, order %d: %s", radius, order, remark)
                advance(remark)
        return found

    def _cheapest(
        self, radius: int, order: int, fewer: list[Candidate | None], nearer: Candidate | None
    ) -> Candidate | None:
        """Find the cheapest controller of one stage.

        `fewer` are the best controllers with one, two and three states less.
        """
        known = best_of(fewer[0], nearer)
        if known and known.cost <= (1 + _OPTIMAL_GAP) * max(self.bounds):
            return known
        saturated = (
            fewer[0] and fewer[2] and fewer[0].cost >= (1 - _SATURATED_SHARE) * fewer[2].cost
        )
        if saturated and order != self.problem.plants[0].nstates:
            return known
        structure = self._structure(radius, order)
        search = Multistart.of(self.problem, structure, known)
        starts = [structure.nearest(nearer.entries)] if nearer else []
        if fewer[0] and not saturated:
            starts += with_one_more_state(search.cost, structure, fewer[0].entries, NEW_STATES)
        if self._centralized:
            starts += self._centralized.cut_to(structure)
        if not order:
            starts.append(np.zeros(structure.size))
        if not known and structure.size:
            starts += [at_random(structure, seed) for seed in range(_RANDOM_STARTS)]
        return search.cheapest(starts, known)

    def _structure(self, radius: int, order: int) -> Structure:
        return self.request.structure(radius, order, self._symmetries)

    def _around(self, start: LocalSystem) -> Multistart:
        """Search in the structure of `start`, with as many more hops as the time allows."""
        request = self.request
        clock = self.problem.clock
        offsets = self.request.offsets
        whole = request.structure_of_start(
            shared_with(self._symmetries, list(start.blocks.values()))
        )
        free = whole.free
        group = whole.symmetries
        hops = lattice.distance(offsets)
        radius = start.communication_extent if request.time_limit else hops.max()
        while True:
            near = hops <= radius
            search = Multistart.of(
                self.problem, Structure(offsets[near], free[near], request.order, 0, group)
            )
            with clock.share(_SETUP_TIME_SHARE):
                if near.all() or clock.is_up(before="setup"):
                    return search
            radius += 1 + radius // 4

    @cached_property
    def _symmetries(self) -> list[Array]:
        scaled = self.problem.scaled
        seen = [
            quantity.view_of(P).of(P)
            for quantity in self.request.specification.quantities(scaled[0])
            for P in scaled
        ]
        distinct = [*scaled, *(P for P in seen if not any(P is known for known in scaled))]
        return subgroup_keeping(plant_symmetries(distinct), [self.request.offsets])

    @cached_property
    def _centralized(self) -> Centralized | None:
        """The centralized controller of the plant that is hardest to control."""
        i = int(np.nan_to_num(self.bounds).argmax())
        problem = self.problem
        grid = Frequencies.of(problem.units.drifts(problem.drifts[i]))
        grid = grid.resolving(problem.plants[i].extent + 3)
        integrals = parts_of(problem.plants[i]).notes.integrals
        with problem.clock.share(1 / 2):
            return Centralized.of(
                problem.scaled[i], grid, self.request.state_feedback, problem.clock.check, integrals
            )
