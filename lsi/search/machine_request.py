"""What a user asks of `tune` for a machine."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from lsi.algebra.realization.local_system import LocalSystem
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.spatial_tf import shift
from lsi.analysis.finite.loop import FiniteLoop, laws_on, own_sites, pattern_of
from lsi.analysis.lattice.loop import Law
from lsi.base.arguments import Array, as_integer, require, unboxed
from lsi.base.names import Names
from lsi.base.threads import MANY_ROWS
from lsi.plants.faults import Faults
from lsi.plants.machine import Machine, dead_sites, faults_of, plants_of, sites_of
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.search.request import TuningRequest


def request_of(plant: Any, own_gains: Any, arguments: Mapping[str, Any]) -> TuningRequest:
    """For lattices or for machines. The `arguments` are the others of `TuningRequest.of`."""
    if machines := _as_machines(plant):
        return MachineRequest.on(machines, own_gains, **arguments)
    if own_gains is not None or own_sites(arguments["start"]):
        given = "own_gains" if own_gains is not None else "a machine's controller as start"
        raise ValueError(f"{given} needs a machine, such as lsi.Machine(plant, sites=20)")
    return TuningRequest.of(plant, **arguments)


def _as_machines(value: Any) -> tuple[Machine, ...]:
    """One machine, or a collection of them on the same sites. Empty if `value` holds none."""
    if isinstance(value, Machine):
        return (value,)
    listed = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(listed, Iterable) or not any(isinstance(own, Machine) for own in listed):
        return ()
    first, *_ = machines = tuple(listed)
    for i, own in enumerate(machines):
        require(own, Machine, f"in a list of machines, plant[{i}]")
        if not sites_of(own).same_as(sites_of(first)):
            raise ValueError(
                f"machines that share a controller must have the same sites, mask and ends, but "
                f"plant[0] is on {sites_of(first)}, and plant[{i}] on {sites_of(own)}"
            )
    return machines


@attrs.frozen(eq=False, slots=False)
class MachineRequest(TuningRequest):
    """`plants` are all that occur on the `machines`.

    `start` has an entry wherever one of the `start_laws` has. `own_gains` is None for all sites.
    `own_sites`, if given, take its place.
    """

    machines: tuple[Machine, ...] = attrs.field(kw_only=True)
    own_gains: int | None = attrs.field(kw_only=True)
    start_laws: PerSite[LocalSystem] | None = attrs.field(kw_only=True)
    own_sites: Array | None = attrs.field(default=None, kw_only=True)

    @classmethod
    def on(
        cls, machines: Sequence[Machine], own_gains: Any, start: Any, **arguments: Any
    ) -> "MachineRequest":
        """The other `arguments` are those of `TuningRequest.of`."""
        sites, laws = sites_of(machines[0]), None
        kinds = PerSite.of([P for own in machines for P in plants_of(own).kinds]).kinds
        if start is not None:
            laws = FiniteLoop.of(machines[0], start, "start").laws
            pattern = pattern_of(laws, sites.dimension)
            reads_x = laws_on(start, sites).kinds[0].state_feedback
            start = Law(pattern.A, pattern.B, pattern.C, pattern.D, start.dt, reads_x, Names())
        plants = [_embedded(plant, sites.dimension) for plant in kinds]
        return cls(
            **attrs.asdict(TuningRequest.of(plants, start=start, **arguments), recurse=False),
            machines=tuple(machines),
            own_gains=_as_hops(own_gains),
            start_laws=laws,
        )

    @property
    def sites(self) -> Sites:
        return sites_of(self.machines[0])

    @property
    def count(self) -> int:
        return len(self.machines)

    @property
    def is_large(self) -> bool:
        return self.sites.count * (self.seen[0].nstates + self.order) > MANY_ROWS

    @property
    def structures(self) -> int:
        on_lattice = 0 if self.start else len(self.radii) * (self.order + 1)
        return on_lattice + 1 + bool(self.specification)

    @cached_property
    def faults(self) -> Faults:
        """Those that all the machines have."""
        return faults_of(self.machines, self.state_feedback)

    @cached_property
    def own(self) -> Array:
        """Which sites get taps of their own."""
        if self.own_sites is not None:
            return self.own_sites
        if self.own_gains is None:
            return np.ones(self.sites.count, dtype=bool)
        dead = np.any([dead_sites(machine) for machine in self.machines], axis=0)
        return self.sites.near(dead, self.own_gains)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "own_gains": "all" if self.own_gains is None else self.own_gains
        }

    def _require_reachable(self) -> None:
        """What the lattice hides says nothing of a machine."""


def _as_hops(value: Any) -> int | None:
    if not isinstance(value := unboxed(value), str | None):
        return as_integer(value, "own_gains", minimum=0)
    if value not in (None, "all"):
        raise ValueError(f"own_gains must be 'all', or a number of hops, not {value!r}")
    return None


def _embedded(plant: LTSIPlant, dimension: int) -> LTSIPlant:
    """A plant that names no offset counts as one on a line, until it is told otherwise."""
    if plant.dimension == dimension:
        return plant
    parts, one = parts_of(plant), shift((0,) * dimension)
    return LTSIPlant(parts._replace(blocks={name: one * G for name, G in parts.blocks.items()}))
