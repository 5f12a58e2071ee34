"""The controller of a machine: a law for each site."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs

from lsi.algebra import offsets as lattice
from lsi.algebra.offsets import Offset
from lsi.algebra.realization.local_system import delays_by_sparsity
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.blocks import counted
from lsi.analysis.finite.loop import FiniteLaw, laws_on, pattern_of
from lsi.base.arguments import Array, as_list, require
from lsi.base.sampling import common_sampling_time
from lsi.controllers.controller import Controller, system_of_sites
from lsi.controllers.runner import Runner
from lsi.links.links import Links
from lsi.links.wiring import stacked_gains
from lsi.plants.machine import Machine, sites_of

if TYPE_CHECKING:
    import control


@attrs.frozen(eq=False, repr=False, init=False)
class MachineController(FiniteLaw):
    """A law for each site of a machine. Get one from `tune`, or make one by hand.

    Each site runs its own taps as a `Controller` does. It fits every machine with the same sites
    and ends, whatever its plants and faults.

    Parameters
    ----------
    machine : Machine
    controllers : Controller, or a sequence of them
        One for all sites, or one for each present site in row-major order. They have one shape,
        order and sampling time.

    Examples
    --------
    >>> rod = lsi.Machine(lsi.plants.HeatRod(), sites=5)
    >>> inner, outer = lsi.Controller(D=-0.5), lsi.Controller(D=-0.3)
    >>> lsi.MachineController(rod, [outer, inner, inner, inner, outer])
    <MachineController 1x1 on the open string of 5 sites: 2 laws, 0 states per site, ... 0>
    """

    def __init__(
        self, machine: Machine | Sites, controllers: Controller | Sequence[Controller] | Any
    ) -> None:
        if not isinstance(machine, Sites):
            require(machine, Machine, "machine")
        sites = machine if isinstance(machine, Sites) else sites_of(machine)
        if isinstance(controllers, Controller):
            controllers = PerSite.alike(controllers, sites.count)
        elif not isinstance(controllers, PerSite):
            listed = as_list(controllers, "controllers", "[K, K, K]")
            if len(listed) != sites.count:
                raise ValueError(f"controllers has {len(listed)} entries, but is for {sites}")
            controllers = PerSite.of(listed)
        for own in controllers.kinds:
            require(own, Controller, "an entry of controllers")
            laws_on(own, sites, "a controller")
        if len({(K.shape, K.order, K.state_feedback) for K in controllers.kinds}) > 1:
            raise ValueError("controllers must have one shape and order, and read the same signal")
        common_sampling_time(*(("a controller", K.dt) for K in controllers.kinds))
        self.__attrs_init__(controllers, sites)

    def at(self, site: Offset) -> Controller:
        """That site's taps. Sites that share a law return the same object."""
        return self._laws[self._sites.number(site, "site")]  # type: ignore[return-value]

    @property
    def mask(self) -> Array:
        """True where a site is present."""
        return self._sites.mask

    @property
    def boundary(self) -> Any:
        """The ends."""
        return self._sites.boundary

    @property
    def state_feedback(self) -> bool:
        """Whether it reads the plant's state x in place of y."""
        return self._laws.kinds[0].state_feedback

    @property
    def names(self) -> Mapping[str, tuple[str, ...]]:
        """As for `Controller`."""
        return self._laws.kinds[0].names

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """The offsets that any site reads."""
        return tuple(map(lattice.public, stacked_gains(self._laws, self._sites.dimension)[0]))

    @property
    def communication_extent(self) -> int:
        """The most hops that a site listens."""
        return max(law.communication_extent for law in self._laws.kinds)

    @property
    def link_delays(self) -> Mapping[Offset, int]:
        """As for `Controller`: the delays that all sites allow."""
        if self._laws.is_uniform:
            return self._laws.kinds[0].link_delays  # type: ignore[attr-defined]
        return delays_by_sparsity(pattern_of(self._laws, self._sites.dimension))

    def to_control(self) -> "control.StateSpace":
        """The python-control system from y to u, which goes with `Machine.to_control`."""
        return system_of_sites(self)

    def runner(self, *, links: Links | None = None, seed: Any = None) -> Runner:
        """The controller at rest, as from `Controller.runner`."""
        return Runner(self, links=links, seed=seed)

    def __repr__(self) -> str:
        return (
            f"<MachineController {self.shape[0]}x{self.shape[1]} on {self._sites}: "
            f"{counted(len(self._laws.kinds), 'law')}, {counted(self.order, 'state')} per site, "
            f"communication extent {self.communication_extent}>"
        )
