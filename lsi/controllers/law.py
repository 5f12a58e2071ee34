"""What all kinds of controller share, and how one meets a plant.

A *law* is what one site runs: a `LocalSystem` from the measurements and the controller states of
its neighbourhood to its own input and next state. Users hold laws in three kinds of controller:

- A `Controller` is one law for every site of any lattice.
- A `MachineController` has a law for each site of one machine.
- A `LimitedController` is either of these, with limits on u.

A `Design` or a `Tuned` result stands for its controller. All five are `ControllerLike`, and every
call that takes a controller begins with `open_controller`. That returns the same record for all of
them, so no other code has to ask which kind it was given.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array, Sparse, common_sampling_time, require
from lsi.controllers.links import Links
from lsi.controllers.wiring import Wiring, stacked_gains
from lsi.plants.even import require_even
from lsi.plants.integral_action import Law, beside_their_plants, law_for, unfed_in
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant, measuring_state, names_of, parts_of
from lsi.spatial.folding import fold_onto_sites, has_even_taps, unfold
from lsi.spatial.layout import SignalLayout
from lsi.spatial.local_system import (
    LocalSystem,
    delays_by_sparsity,
    feedback,
    gain_block,
    system_of,
)
from lsi.spatial.offsets import Offset
from lsi.spatial.operations import local_inverse
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, counted

if TYPE_CHECKING:
    from lsi.controllers.controller import Controller
    from lsi.controllers.machine import MachineController
    from lsi.goals.specification import Specification


class ControllerLike(ABC):
    """Anything that users may pass as a controller."""

    __slots__ = ()

    @abstractmethod
    def _opened(self) -> "OpenController":
        """Return the parts that `open_controller` hands on."""


@attrs.frozen(eq=False)
class OpenController:
    """The parts of any controller.

    `linear` is the controller without its `limits`. A machine's has `sites`, and one of the `laws`
    for each. A lattice's has no sites, and a single law.
    """

    linear: "Controller | MachineController"
    laws: PerSite["Controller"]
    made_for: "Provenance"
    sites: Sites | None = None
    limits: "Limits | None" = None

    def laws_on(self, sites: Sites, name: str = "controller") -> PerSite["Controller"]:
        """Return the law of each of these `sites`, or raise if the controller does not fit them."""
        if self.sites is None:
            law = self.laws[0]
            if law.dimension not in (0, sites.dimension):
                raise ValueError(
                    f"sites has {sites.dimension} axes, but the lattice of {name} has "
                    f"{law.dimension}; offsets of mixed dimension cannot be combined"
                )
            if not sites.offsets_add:
                require_even(law.blocks, name, "tune a controller for this machine")
            return PerSite.alike(law, sites.count)
        if not self.sites.same_as(sites):
            other = str(sites)
            if other == str(self.sites):
                other = "another mask" if sites.offsets_add else "other edges or owners"
            way_out = "or take one site's law with its method at"
            if not sites.offsets_add:
                way_out = "or give both machines the same graph"
            raise ValueError(
                f"{name} is for another machine: it was made for {self.sites}, not for {other}; "
                f"tune one for this machine, {way_out}"
            )
        return self.laws

    def link_delays_on(self, sites: Sites) -> Mapping[Offset, int] | None:
        """Return the controller's `link_delays`, if its offsets are the links of these `sites`."""
        has_other_offsets = has_even_taps(self.laws.map(gain_block), sites)
        return None if has_other_offsets else self.linear.link_delays


def open_controller(value: Any, name: str = "controller") -> OpenController:
    """Return the parts of whatever a user passes as a controller."""
    if not isinstance(value, ControllerLike):
        raise TypeError(
            f"{name} must be of type Controller, MachineController, LimitedController, Design or "
            f"Tuned, not {type(value).__name__}"
        )
    return value._opened()


class Limits(NamedTuple):
    """Bounds, as from `as_bounds`, on u and on its `change` in one step.

    What they cut off returns to the state through each site's `anti_windup` gain. With only one
    kind, that fits any sites. `dt` is the length of that step, if it is known.
    """

    u: Array
    change: Array
    anti_windup: PerSite[Array]
    dt: float | None = None

    def sampled_at(self, dt: float | None) -> "Limits":
        """Return the limits with the same rates per unit of time, for steps of this length."""
        if dt is None or dt is True or self.dt is None:
            return self
        return self._replace(change=self.change * (dt / self.dt), dt=dt)


class Factors(NamedTuple):
    """The `Recursion` that a design's controller runs.

    The first `fed_back` outputs of `filter` return to its first inputs a step later.
    """

    filter: LocalSystem
    fed_back: int
    link_delays: Mapping[Offset, int]

    def law(self, plant: LTSIPlant) -> LocalSystem:
        return compensate_feedthrough(feedback(self.filter, self.fed_back), plant.D22)


@attrs.frozen(eq=False)
class Provenance:
    """What a controller was made for.

    The `plants` are lattices as the law reads them, or machines on the same sites. A hand-made
    controller has none. The `specification` holds the goals, and a design has `factors`.
    """

    plants: tuple[Any, ...] = ()
    specification: "Specification | None" = None
    link_delay: int = 0
    factors: Factors | None = None
    links: Links = attrs.field(factory=Links)

    @property
    def machines(self) -> tuple[Machine, ...]:
        return tuple(plant for plant in self.plants if isinstance(plant, Machine))

    def moved_to(self, plants: Any) -> "Provenance":
        """Return the same goals and links for other `plants`, which the factors do not fit."""
        return attrs.evolve(self, plants=plants, factors=None)

    def waits_for_links(self, law: LocalSystem) -> bool:
        """Return whether the zeros of `law` keep it from using a link before `link_delay`."""
        if not self.link_delay:
            return True
        return all(delay >= self.link_delay for delay in delays_by_sparsity(law).values())


def match_to_plant(
    plant: LTSIPlant, controller: "Controller", name: str = "controller"
) -> tuple[LTSIPlant, LocalSystem]:
    """Return the plant and the law as they meet, or raise if they do not fit.

    The plant then measures what the controller reads. Integrators that both have stay in the plant.
    """
    require(plant, LTSIPlant, "plant")
    if controller.state_feedback:
        plant = measuring_state(plant)
    common_sampling_time((name, controller.dt), ("the plant", plant.dt))
    law = law_for(parts_of(plant), controller, name)
    if law.shape != (plant.ninputs, plant.nmeasurements):
        raise ValueError(
            f"{name} has shape {law.shape}, but the plant has "
            f"{counted(plant.ninputs, 'input')} and {counted(plant.nmeasurements, 'measurement')}"
        )
    for signal, names in controller.names.items():
        theirs = names_of(plant).get(signal, names)[: len(names)]
        if names != theirs and set(names) == set(theirs):
            raise ValueError(
                f"{name} has {signal} in the order {names}, but the plant has {theirs}; reorder one"
            )
    return plant, law


def match_to_sites(
    plant: LTSIPlant, laws: PerSite["Controller"], sites: Sites, name: str = "controller"
) -> tuple[PerSite[LocalSystem], Array]:
    """Return the `laws` as `match_to_plant` does, and the integrals that each site leaves unfed."""
    parts = parts_of(measuring_state(plant) if laws[0].state_feedback else plant)
    if not parts.notes.integrals or laws[0].state_feedback:
        pairs = laws.map(lambda law: (law, parts))
        matched = laws.map(lambda law: match_to_plant(plant, law, name)[1])
    else:
        pairs = beside_their_plants(laws, parts, sites)
        matched = pairs.map(lambda pair: match_to_plant(LTSIPlant(pair[1]), pair[0], name)[1])
    return matched, np.array([unfed_in(plant, law) for law, plant in pairs.kinds])[pairs.which]


def algebraic_loop(D: SpatialTF, D22: SpatialTF) -> SpatialTF:
    """Return ``(I - D D22)^-1``, provided that it is local.

    D is the direct term of a controller.
    """
    inverse = local_inverse(np.eye(D.shape[0]) - D @ D22)
    if inverse is None:
        raise ValueError(
            "D22 forms an algebraic loop with the controller's direct term that is either not "
            "well posed or spans the whole lattice, so no local controller can run it; subtract "
            "D22 u from the measurement, or delay the measurement by a step"
        )
    return inverse


def compensate_feedthrough(controller: LocalSystem, D22: SpatialTF) -> LocalSystem:
    """Return the system that runs `controller` on ``y - D22 u``."""
    if not D22.offsets:
        return controller
    A, B, C, D = controller.blocks.values()
    loop = algebraic_loop(D, -D22)
    C = loop @ C
    D = loop @ D
    return LocalSystem(A - B @ D22 @ C, B - B @ D22 @ D, C, D)


def pattern_of(laws: PerSite[LocalSystem], dimension: int) -> LocalSystem:
    """Return a law that has an entry wherever one of these has."""
    offsets, taps = stacked_gains(laws, dimension)
    return system_of(Taps(offsets, np.abs(taps).max(axis=0)), laws[0].order)


def laws_by_link(laws: PerSite[Law], sites: Sites) -> PerSite[Law]:
    """Return laws that act alike, and have one tap for each link."""
    gains = laws.map(gain_block)
    if not has_even_taps(gains, sites):
        return laws
    return laws_of_gain(fold_onto_sites(gains, sites), sites, laws[0])


def laws_of_gain(gain: Sparse, sites: Sites, like: Law) -> PerSite[Law]:
    """Return each site's law, from the whole's ``[D C; B A]`` in which each site is one block.

    The laws have the order, the sampling time and the names of the one that they are `like`.
    """
    return unfold(gain, sites).map(lambda taps: like.holding(system_of(taps, like.order)))


def wire(
    controller: OpenController, laws: PerSite[Law], sites: Sites, links: Links
) -> tuple[PerSite[Law], Wiring]:
    """Return the `laws` of a `controller` link by link, and their wiring under these `links`."""
    delays = controller.link_delays_on(sites)
    linked = laws_by_link(laws, sites)
    if delays is None or linked is not laws:
        delays = delays_of(pattern_of(linked, sites.dimension), sites)
    return linked, Wiring.of(links, linked, sites.dimension, delays)


def layouts_of(law: "Controller", sites: Sites) -> tuple[SignalLayout, SignalLayout]:
    """Return how users see the input and the output of such a `law` on these `sites`."""
    m, p = law.shape
    reads = "x" if law.state_feedback else "y"
    return SignalLayout.of(sites, reads, p, law.names), SignalLayout.of(sites, "u", m, law.names)


def delays_of(pattern: LocalSystem, sites: Sites | None) -> dict[Offset, int]:
    """Return the delays that the zeros of the laws' `pattern` allow on each link.

    The links of a graph all get the shortest, since their numbers mean nothing.
    """
    delays = delays_by_sparsity(pattern)
    if sites is None or sites.offsets_add:
        return delays
    return dict.fromkeys(delays, min(delays.values(), default=0))
