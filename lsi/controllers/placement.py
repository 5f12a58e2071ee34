"""Where a controller runs: on the sites that a user names, or on those that it was made for."""

from typing import Any, NamedTuple

from lsi._base.arguments import Array
from lsi._base.reporting import warn
from lsi.controllers.law import OpenController
from lsi.plants.machine import Machine, faults_of, sites_of
from lsi.spatial.box import Box
from lsi.spatial.offsets import Offset, as_sites
from lsi.spatial.sites import Sites


class Placement(NamedTuple):
    """The `sites` on which a controller runs, and the `machines` there whose faults it heeds."""

    sites: Sites
    machines: tuple[Machine, ...] = ()

    @classmethod
    def of(
        cls, controller: OpenController, sites: Offset | Machine | None, boundary: Any
    ) -> "Placement":
        """Read a user's arguments. Without `sites`, a controller runs where it was made for."""
        is_default = isinstance(boundary, str) and boundary == "periodic"
        if isinstance(sites, Machine):
            if not is_default:
                raise ValueError("a machine has its own boundary; leave that argument out")
            return cls(sites_of(sites), (sites,))
        machines = controller.made_for.machines
        home = controller.sites or (sites_of(machines[0]) if machines else None)
        if sites is None or (controller.sites and as_sites(sites, 0) == controller.sites.shape):
            if home is None:
                raise TypeError("sites is missing; give the size of the lattice, or a machine")
            lattice = home if is_default else Box.of(None, boundary, 0, home.mask)
        else:
            lattice = Box.of(
                sites, boundary, 0 if controller.sites else controller.laws[0].dimension
            )
        if home is None or lattice.same_as(home):
            return cls(lattice, machines)
        if not controller.sites:  # a machine's controller is refused there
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
