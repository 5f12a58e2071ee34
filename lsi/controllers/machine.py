"""The controller of a machine: a law for each site."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import attrs

from lsi._base.arguments import Array, as_list, common_sampling_time, require
from lsi.controllers.controller import Controller, system_of_sites
from lsi.controllers.law import FiniteLaw, controller_in, laws_on, pattern_of
from lsi.controllers.links import Links
from lsi.controllers.origin import Origin, origin_of
from lsi.controllers.runner import Runner
from lsi.controllers.wiring import stacked_gains
from lsi.plants.machine import Machine, sites_of
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import delays_by_sparsity
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import counted

if TYPE_CHECKING:
    import control


@attrs.frozen(eq=False, repr=False, init=False)
class MachineController(FiniteLaw):
    """A law for each site of a machine. Get one from `tune`, or make one by hand.

    Each site runs its own taps as a `Controller` does. It fits every machine with the same sites
    and ends, whatever its plants and faults. It remembers the one that it was made for, whose dead
    measurements its runner and its C code see as zero.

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

    _origin: Origin

    def __init__(
        self,
        machine: Machine | Sites | Origin,
        controllers: Controller | Sequence[Controller] | Any,
    ) -> None:
        controllers = controller_in(controllers)
        if isinstance(machine, Sites):
            sites, origin = machine, Origin()
        elif isinstance(machine, Origin):
            sites, origin = sites_of(machine.machines[0]), machine
        else:
            require(machine, Machine, "machine")
            sites, origin = sites_of(machine), Origin((machine,), origin_of(controllers).links)
        if isinstance(controllers, Controller):
            controllers = PerSite.alike(controllers, sites.count)
        elif not isinstance(controllers, PerSite):
            listed = as_list(controllers, "controllers", "[K, K, K]")
            if len(listed) != sites.count:
                raise ValueError(f"controllers has {len(listed)} entries, but is for {sites}")
            controllers = PerSite.of([controller_in(entry) for entry in listed])
        for own in controllers.kinds:
            require(own, Controller, "an entry of controllers")
            laws_on(own, sites, "a controller")
        if len({(K.shape, K.order, K.state_feedback) for K in controllers.kinds}) > 1:
            raise ValueError("controllers must have one shape and order, and read the same signal")
        common_sampling_time(*(("a controller", K.dt) for K in controllers.kinds))
        self.__attrs_init__(controllers, sites, origin)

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

    def runner(
        self, machine: Machine | None = None, *, links: Links | None = None, seed: Any = None
    ) -> Runner:
        """The controller at rest, as from `Controller.runner`.

        By default it runs on the machine that it was made for. Another one may have other faults.
        """
        return Runner(self, machine, links=links, seed=seed)

    def reduce(self, *_: Any, **__: Any) -> NoReturn:
        """Raise `TypeError`: truncation needs sites that are alike."""
        raise TypeError(
            "a machine's controller cannot be truncated; tune the machine with a smaller order, or "
            "reduce a lattice's controller and give that to tune as start"
        )

    def __repr__(self) -> str:
        return (
            f"<MachineController {self.shape[0]}x{self.shape[1]} on {self._sites}: "
            f"{counted(len(self._laws.kinds), 'law')}, {counted(self.order, 'state')} per site, "
            f"communication extent {self.communication_extent}>"
        )
