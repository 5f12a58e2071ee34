"""What a user asks of `tune`, checked and in one form.

A request is for lattices or for machines. `LatticeRequest` and `MachineRequest` supply all that
differs between the two, so no other code asks which kind it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from lsi._base.arguments import (
    Array,
    as_flag,
    as_integer,
    as_positive,
    common_sampling_time,
)
from lsi._base.reporting import warn
from lsi.analysis.gradients.parameters import Parameters
from lsi.analysis.gradients.structure import Structure
from lsi.analysis.loop import AnyLoop
from lsi.controllers.controller import Controller
from lsi.controllers.law import Factors, Provenance, match_to_plant, open_controller
from lsi.controllers.links import Links, as_links
from lsi.controllers.wiring import stacked_gains
from lsi.errors import TooLargeError
from lsi.goals.specification import Specification
from lsi.plants.collections import as_plants, with_equal_states
from lsi.plants.plant import LTSIPlant, as_read_by, measuring_state, parts_of
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import LocalSystem, delays_by_sparsity, gain_of
from lsi.spatial.offsets import Support
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import counted, taps_of

if TYPE_CHECKING:
    from lsi.tuning.search.continuation import Advance, Search
    from lsi.tuning.search.problem import Clock, Problem

_MOST_ENTRIES = 4000  # the search keeps several square matrices of this size, 128 MB each


@attrs.frozen(eq=False, slots=False)
class TuningRequest(ABC):
    """The arguments of `tune`. `seen` are the plants as the law reads them."""

    plants: tuple[LTSIPlant, ...]
    seen: tuple[LTSIPlant, ...]
    dt: float | None
    communication_extent: Support
    order: int
    link_delay: int
    state_feedback: bool
    start: Controller | None
    time_limit: float | None
    specification: Specification
    links: Links
    parameters: Parameters | None = None  # of a user's structure, whose pattern is the start
    keeps_zeros: bool = True  # of the start
    is_rough: bool = False  # whether a quick answer matters more than the best

    @classmethod
    def of(
        cls,
        plant: Any,
        communication_extent: Any,
        order: Any,
        link_delay: Any,
        state_feedback: Any,
        start: Any,
        time_limit: Any,
        objective: Any = None,
        constraints: Any = None,
        links: Any = None,
        **fields: Any,
    ) -> Self:
        """Read a user's arguments. The `fields` are those of the subclass."""
        plants = as_plants(plant)
        periods = [(f"plant[{i}]", member.dt) for i, member in enumerate(plants)]
        first = plants[0]
        link_delay = as_integer(link_delay, "link_delay", minimum=0)
        if state_feedback is not None:
            state_feedback = as_flag(state_feedback, "state_feedback")
        if start is not None:
            start = _as_start(start, first, state_feedback, link_delay)
            state_feedback = start.state_feedback
            periods.append(("start", start.dt))
            if communication_extent is None:
                communication_extent = start.offsets if start.dimension and start.offsets else 0
        elif communication_extent is None:
            raise ValueError("give communication_extent, such as 1, or a controller as start")
        if state_feedback and len({member.nstates for member in plants}) > 1:
            raise ValueError("with state_feedback, the plants must have one number of states")
        seen = tuple(map(measuring_state, plants)) if state_feedback else with_equal_states(plants)
        if state_feedback and parts_of(first).notes.unread:
            warn(
                "with state_feedback, the law also reads what this plant's laws should leave "
                "alone, such as a follower's own speed; use its measurements"
            )
        if order is None:
            order = start.order if start else parts_of(seen[0]).own_states
        order = as_integer(order, "order", minimum=0)
        support = lattice.as_support(communication_extent, "communication_extent", first.dimension)
        specification = Specification.of(objective, constraints)
        specification.require_fit(first)
        return cls(
            plants,
            tuple(as_read_by(P, [start] if start else []) for P in seen),
            common_sampling_time(*periods),
            support,
            order,
            link_delay,
            bool(state_feedback),
            start,
            None if time_limit is None else as_positive(time_limit, "time_limit"),
            specification,
            as_links(links),
            **fields,
        )

    @property
    @abstractmethod
    def subjects(self) -> tuple[Any, ...]:
        """The plants or the machines, as they were given, whose worst value counts."""

    @property
    @abstractmethod
    def provenance(self) -> Provenance:
        """What the resulting controller will remember."""

    @abstractmethod
    def prepare(self, clock: "Clock", advance: "Advance") -> tuple["Problem", "Search"]:
        """Return the problem, and the search for its cheapest controller."""

    @abstractmethod
    def laws_of(self, controller: Any, name: str = "controller") -> PerSite[LocalSystem]:
        """Return the laws of a `controller` as the plants meet them. A lattice has one site."""

    @abstractmethod
    def controller_of(self, laws: PerSite[LocalSystem], factors: Factors | None = None) -> Any:
        """Return the controller that users get: the inverse of `laws_of`."""

    @abstractmethod
    def loops_of(self, laws: PerSite[LocalSystem]) -> list[AnyLoop]:
        """Return the loop of the `laws` with each of the `subjects`, under the links."""

    def sharing_as(self, laws: PerSite[Any]) -> Self:
        """Return the request in which only sites that are alone with their law have own taps."""
        return self

    def shares_as_asked(self, laws: PerSite[LocalSystem]) -> bool:
        """Return whether the sites that should share one of the `laws` do."""
        return True

    def warn_of(self, laws: PerSite[LocalSystem]) -> None:
        """Warn of anything that the verification of these `laws` does not show."""
        return

    @property
    def searched_structures(self) -> str:
        """Say which structures a search without a start goes through, for a message."""
        return ""

    @property
    def other_ways(self) -> list[str]:
        """List what else may help where no controller was found, for a message."""
        return []

    @property
    def count(self) -> int:
        """The number of `subjects`."""
        return len(self.subjects)

    @property
    def is_large(self) -> bool:
        """Whether its matrices gain from threads."""
        return False

    def require_tunable(self) -> None:
        """Raise if the search cannot serve a goal, is too large, or has no room for `start`."""
        self.specification.quantities(self.seen[0])
        linked_terms = [] if self.links == Links() else self.specification.terms
        for term in linked_terms:
            if not all(
                quantity.under_links for quantity in Specification(term).quantities(self.seen[0])
            ):
                raise TypeError(
                    f"under links, tune cannot serve the goal {term}, but only H2 norms; leave out "
                    "one of the two"
                )
        self._require_reachable()
        order = self.order
        start = self.start
        seen = self.seen[0]
        entries = (seen.ninputs + order) * (seen.nmeasurements + order)
        entries *= lattice.support_size(self.communication_extent, self.dimension)
        if entries <= _MOST_ENTRIES:  # on a graph, the sites have more links than hops
            entries = (seen.ninputs + order) * (seen.nmeasurements + order) * len(self.offsets)
        if start is not None and self.keeps_zeros:
            entries -= int((gain_of(start, self.dimension).matrices == 0).sum())
        waiting_states = order * self.link_delay if start is None else 0
        if max(entries, waiting_states**2) > _MOST_ENTRIES:
            raise TooLargeError(
                f"order={order} with this communication_extent and link_delay is too large to "
                f"tune: the limit is {_MOST_ENTRIES:,} entries; ask for less, or reduce the start"
            )
        if start is not None:
            self._require_room_for(start)

    @abstractmethod
    def _require_reachable(self) -> None:
        """Raise if a constraint can be shown to be out of reach."""

    @cached_property
    def offsets(self) -> Array:
        """The offsets that a site may read, with 0 among them."""
        offsets = self.offsets_within(self.communication_extent)
        return lattice.unique(np.vstack([offsets, 0 * offsets[:1]]))[0]

    def offsets_within(self, support: Support) -> Array:
        return lattice.support_offsets(support, self.dimension)

    def keeps_to_extent(self, laws: PerSite[LocalSystem]) -> bool:
        """Return whether the `laws` read only within `communication_extent`."""
        used = stacked_gains(laws, self.dimension)[0]
        if isinstance(self.communication_extent, int):
            return bool((lattice.distance(used) <= self.communication_extent).all())
        return bool((lattice.locate(used, self.offsets) >= 0).all())

    @property
    def dimension(self) -> int:
        return self.plants[0].dimension

    @cached_property
    def radii(self) -> list[int]:
        """The distances among the offsets."""
        return np.unique(lattice.distance(self.offsets)).tolist()

    @property
    def structures(self) -> int:
        """The number of structures that the search goes through."""
        if self.start:
            return 2 if self.specification else 1
        orders = self.order + 1
        count = len(self.radii) * orders
        if self.specification:
            count += orders
        if self.links != Links():
            count += 1
        return count

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that shape the controller."""
        given = {"communication_extent": self.communication_extent, "order": self.order}
        extras = {"link_delay": self.link_delay, "state_feedback": self.state_feedback}
        return (
            given
            | {key: value for key, value in extras.items() if value}
            | self.specification.arguments()
            | ({} if self.links == Links() else {"links": self.links})
        )

    def structure(self, radius: int, order: int, symmetries: Sequence[Array]) -> Structure:
        """Return the requested structure, or one with fewer hops and states."""
        offsets = self.offsets[lattice.distance(self.offsets) <= radius]
        waits = max(self.link_delay - 1, 0) if radius else 0
        return Structure(offsets, self._allowed(offsets, order), order, waits, symmetries)

    def structure_of_start(self, symmetries: Sequence[Array]) -> Structure:
        """Return the requested structure with the zeros of `start`.

        It has those of the `symmetries` that keep these zeros.
        """
        assert self.start is not None
        gain = gain_of(self.start, self.dimension)
        offsets = self.offsets
        free = self._allowed(offsets, self.order)
        _, rows, columns = gain.matrices.shape
        places = lattice.locate(gain.offsets, offsets), slice(rows), slice(columns)
        free[places] = (gain.matrices != 0) | (free[places] & (not self.keeps_zeros))
        group = [
            g for g in symmetries if (free[lattice.locate(offsets @ g, offsets)] == free).all()
        ]
        return Structure(offsets, free, self.order, 0, group)

    def _allowed(self, offsets: Array, order: int) -> Array:
        """Return which entries (offset, row, column) of ``[D C; B A]`` the links and D22 permit."""
        m = self.seen[0].ninputs
        p = self.seen[0].nmeasurements
        allowed = np.ones((len(offsets), m + order, p + order), bool)
        remote = offsets.any(axis=1)
        if self.link_delay:
            allowed[remote, :m] = False
        allowed[:, :, list(parts_of(self.seen[0]).notes.unread)] = False
        # An algebraic loop through D22 must stay within a site, or no site could run it.
        for plant in self.seen:
            for offset, tap in zip(*taps_of(plant.D22, self.dimension), strict=True):
                barred = (remote | offset.any())[:, None, None] & tap.any(axis=1)
                allowed[:, :m, :p] &= ~barred
                if self.links != Links() and self.links.delay <= self.link_delay:
                    allowed[remote, :, :p] &= ~tap.any(axis=1)
        return allowed

    def _require_room_for(self, start: Controller) -> None:
        """Refuse a `start` that does not fit into the requested structure."""
        offsets = gain_of(start, self.dimension).offsets
        if start.order > self.order:
            raise ValueError(
                f"start has {counted(start.order, 'state')}, but order is {self.order}; reduce it "
                "first, or leave order out"
            )
        outside = offsets[lattice.locate(offsets, self.offsets) < 0]
        if len(outside):
            raise ValueError(
                f"start reads the offset {lattice.public(outside[0])}, which is outside "
                f"communication_extent={self.communication_extent}"
            )
        grows = (
            self.order > start.order or self.offsets.any(axis=1).sum() > offsets.any(axis=1).sum()
        )
        if grows and self.link_delay > 1:
            raise ValueError(
                "with link_delay above 1, start cannot grow; leave out order and "
                "communication_extent"
            )


def _as_start(value: Any, plant: LTSIPlant, state_feedback: Any, link_delay: int) -> Controller:
    """Return the controller in `value` without the integrators that the `plant` has."""
    given = open_controller(value, "start").laws[0]
    A, B, C, D = match_to_plant(plant, given, "start")[1].blocks.values()
    start = Controller(A, B, C, D, dt=given.dt, state_feedback=given.state_feedback)
    if state_feedback is not None and state_feedback != start.state_feedback:
        raise ValueError(f"state_feedback is {state_feedback}, but start was made the other way")
    if start.dimension not in (0, plant.dimension):
        raise ValueError(
            f"start has offsets with {start.dimension} entries, but the plant's lattice has "
            f"dimension {plant.dimension}"
        )
    for offset, delay in delays_by_sparsity(start).items():
        if delay < link_delay:
            raise ValueError(
                f"start can use the value from offset {offset} after {counted(delay, 'step')}, but "
                f"link_delay is {link_delay}; at least its C and D must be on-site"
            )
    return start
