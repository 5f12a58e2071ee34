"""What all kinds of controller share, and how one meets a plant."""

from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array, common_sampling_time, require
from lsi._base.names import Names
from lsi.controllers.wiring import stacked_gains
from lsi.plants.integral_action import law_for
from lsi.plants.plant import LTSIPlant, measuring_state, names_of, parts_of
from lsi.spatial.local_system import LocalSystem, system_of
from lsi.spatial.operations import local_inverse
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, counted


@attrs.frozen(eq=False, repr=False)
class Law(LocalSystem):
    """What it takes to close a loop with a `Controller`: its matrices, period and signals."""

    dt: float | None
    state_feedback: bool
    names: Names


def joined(plant: LTSIPlant, controller: Law, name: str = "controller") -> tuple[LTSIPlant, Law]:
    """The two as they meet, once it is clear that they fit.

    The plant measures what the controller reads. Integrators that both have stay in the plant.
    """
    require(plant, LTSIPlant, "plant")
    if not isinstance(controller, Law):
        raise TypeError(f"{name} must be of type Controller, not {type(controller).__name__}")
    if controller.state_feedback:
        plant = measuring_state(plant)
    common_sampling_time((name, controller.dt), ("the plant", plant.dt))
    A, B, C, D = law_for(parts_of(plant), controller, name).blocks.values()
    controller = Law(A, B, C, D, controller.dt, controller.state_feedback, controller.names)
    if controller.shape != (plant.ninputs, plant.nmeasurements):
        raise ValueError(
            f"{name} has shape {controller.shape}, but the plant has "
            f"{counted(plant.ninputs, 'input')} and {counted(plant.nmeasurements, 'measurement')}"
        )
    for signal, own in controller.names.items():
        theirs = names_of(plant).get(signal, own)[: len(own)]
        if own != theirs and set(own) == set(theirs):
            raise ValueError(
                f"{name} has {signal} in the order {own}, but the plant has {theirs}; reorder one"
            )
    return plant, controller


def algebraic_loop(D: SpatialTF, D22: SpatialTF) -> SpatialTF:
    """``(I - D D22)^-1``, where D is a controller's direct term, provided that it is local."""
    inverse = local_inverse(np.eye(D.shape[0]) - D @ D22)
    if inverse is None:
        raise ValueError(
            "D22 forms an algebraic loop with the controller's direct term that is either not "
            "well posed or spans the whole lattice, so no local controller can run it; subtract "
            "D22 u from the measurement, or delay the measurement by a step"
        )
    return inverse


def compensated(controller: LocalSystem, D22: SpatialTF) -> LocalSystem:
    """The system that runs `controller` on ``y - D22 u``."""
    if not D22.offsets:
        return controller
    A, B, C, D = controller.blocks.values()
    loop = algebraic_loop(D, -D22)
    C, D = loop @ C, loop @ D
    return LocalSystem(A - B @ D22 @ C, B - B @ D22 @ D, C, D)


@attrs.frozen(eq=False, repr=False)
class FiniteLaw:
    """What it takes to close a loop with a `MachineController`. The laws have one shape."""

    _laws: PerSite[Law]
    _sites: Sites

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs per site."""
        return self._laws.kinds[0].shape

    @property
    def order(self) -> int:
        """The number of states per site."""
        return self._laws.kinds[0].order

    @property
    def dt(self) -> float | None:
        """The sampling time. None fits any."""
        return common_sampling_time(*(("a law", law.dt) for law in self._laws.kinds))


def own_sites(controller: Any) -> Sites | None:
    """Those of a machine's controller."""
    return controller._sites if isinstance(controller, FiniteLaw) else None


def laws_on(controller: Any, sites: Sites, name: str = "controller") -> PerSite[Law]:
    """The law of each site, if the `controller` fits them."""
    if not isinstance(controller, Law | FiniteLaw):
        raise TypeError(f"{name} must be of type Controller, not {type(controller).__name__}")
    if isinstance(controller, Law):
        if controller.dimension not in (0, sites.dimension):
            raise ValueError(
                f"sites has {sites.dimension} axes, but the lattice of {name} has "
                f"{controller.dimension}; offsets of mixed dimension cannot be combined"
            )
        return PerSite.alike(controller, sites.count)
    if not (own := controller._sites).same_as(sites):
        other = "another mask" if str(own) == str(sites) else sites
        raise ValueError(
            f"{name} is for another machine: it was made for {own}, not for {other}; tune one for "
            "this machine, or take one site's law with its method at"
        )
    return controller._laws


def pattern_of(laws: PerSite[LocalSystem], dimension: int) -> LocalSystem:
    """A law that has an entry wherever one of these has."""
    offsets, taps = stacked_gains(laws, dimension)
    return system_of(Taps(offsets, np.abs(taps).max(axis=0)), laws[0].order)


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


@attrs.frozen(eq=False, repr=False)
class LimitedLaw:
    linear: Any
    _limits: Limits


class HasController:
    """A `Design` or a `Tuned` result, which serves wherever its controller does."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def controller(self) -> Any: ...


def controller_in(value: Any) -> Any:
    """Return the controller of a result, and anything else as it is."""
    return value.controller if isinstance(value, HasController) else value


def unwrapped(value: Any) -> tuple[Any, Limits | None]:
    """Return the linear controller in what a user passes, and its limits if it has any."""
    if isinstance(value, LimitedLaw):
        return value.linear, value._limits
    return controller_in(value), None
