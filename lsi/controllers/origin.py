"""What a controller was made for, and where it runs unless it is told otherwise."""

from typing import Any, NamedTuple

import attrs

from lsi._base.arguments import Array
from lsi._base.reporting import warn
from lsi.controllers.law import controller_in, own_sites, unwrapped
from lsi.controllers.links import Links
from lsi.plants.machine import Machine, faults_of, sites_of
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import Offset, as_sites
from lsi.spatial.sites import Sites


@attrs.frozen(eq=False)
class Origin:
    """The `plants` are all lattices, or all machines on the same sites. There may be none."""

    plants: tuple[LTSIPlant | Machine, ...] = ()
    links: Links = attrs.field(factory=Links)

    @property
    def machines(self) -> tuple[Machine, ...]:
        return tuple(plant for plant in self.plants if isinstance(plant, Machine))


def origin_of(value: Any) -> Origin:
    """Return that of any controller or result."""
    return getattr(controller_in(value), "_origin", None) or Origin()


class Placement(NamedTuple):
    """The `sites` on which a controller runs, and the `machines` there whose faults it heeds."""

    sites: Sites
    machines: tuple[Machine, ...] = ()

    @classmethod
    def of(cls, controller: Any, sites: Offset | Machine | None, boundary: Any) -> "Placement":
        """Read a user's arguments. Without `sites`, a controller runs where it was made for."""
        is_default = isinstance(boundary, str) and boundary == "periodic"
        if isinstance(sites, Machine):
            if not is_default:
                raise ValueError("a machine has its own boundary; leave that argument out")
            return cls(sites_of(sites), (sites,))
        linear, _ = unwrapped(controller)
        machines = origin_of(controller).machines
        home = own_sites(linear) or (sites_of(machines[0]) if machines else None)
        if sites is None or (own_sites(linear) and home and as_sites(sites, 0) == home.shape):
            if home is None:
                raise TypeError("sites is missing; give the size of the lattice, or a machine")
            lattice = home if is_default else Sites.of(None, boundary, 0, home.mask)
        else:
            lattice = Sites.of(sites, boundary, 0 if own_sites(linear) else linear.dimension)
        if home is None or lattice.same_as(home):
            return cls(lattice, machines)
        if not own_sites(linear):  # a machine's controller is refused there
            warn(
                f"this law was made for {home}, but sites and boundary put it on {lattice}; leave "
                "both out, or give a machine"
            )
        return cls(lattice)

    def blind(self, linear: Any) -> Array | None:
        """Mark the entries (site, entry) that the controller reads, and that are dead."""
        if not self.machines:
            return None
        dead = faults_of(self.machines, linear.state_feedback).measurements[:, : linear.shape[1]]
        return dead if dead.any() and dead.shape[1] == linear.shape[1] else None
