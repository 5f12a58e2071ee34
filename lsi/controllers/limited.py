"""Laws that keep to the actuators' limits, and do not wind up."""

from typing import Any

import attrs
import numpy as np

from lsi.algebra.offsets import Offset
from lsi.analysis.finite.loop import FiniteLoop, own_sites
from lsi.analysis.lattice.loop import joined
from lsi.base.arguments import Array, read_only
from lsi.base.names import Names
from lsi.base.progress import waiting
from lsi.base.sampling import common_sampling_time
from lsi.base.warning import warn
from lsi.controllers.controller import Controller, for_plant
from lsi.controllers.origin import Origin, origin_of
from lsi.controllers.runner import Runner, anti_windup_of
from lsi.limits.bounds import as_bounds
from lsi.limits.law import LimitedLaw, Limits, unwrapped
from lsi.links.links import Links
from lsi.plants.machine import Machine, as_machine, plants_of
from lsi.plants.plant import LTSIPlant, names_of, parts_of


@attrs.frozen(eq=False, repr=False)
class LimitedController(LimitedLaw):
    """A controller that clips its own output, with anti-windup. Get one from `with_limits`.

    Attributes
    ----------
    linear : Controller or MachineController
        What it is within its limits. Its `shape`, `order`, `offsets`, `communication_extent`,
        `link_delays`, `state_feedback` and `names` are this controller's too.
    """

    _origin: Origin = attrs.field(factory=Origin)

    @property
    def dt(self) -> float | None:
        """The sampling time of `linear`, or else that of the plant on which it got its limits."""
        return self.linear.dt or self._limits.dt

    def __getattr__(self, name: str) -> Any:
        if name not in _SHARED:
            raise AttributeError(
                f"a controller with limits has no {name}; see its attribute linear"
            )
        return getattr(self.linear, name)

    @property
    def u_limits(self) -> Array:
        """The lowest and the highest u: ``(2, inputs)``, or ``(2, *sites, inputs)``."""
        return read_only(self._limits.u.copy())

    @property
    def step_limits(self) -> Array:
        """The same for the change of u in one step: the rate limits times dt."""
        return read_only(self._limits.change.copy())

    def anti_windup(self, site: Offset | None = None) -> Array:
        """E in ``xi+ += E (applied u - commanded u)``. On a machine, that of a `site`."""
        gains, sites = self._limits.anti_windup, own_sites(self.linear)
        if sites is None or gains.is_uniform:
            return gains[0].copy()
        if site is None:
            raise TypeError("the sites of this machine have different gains; give a site")
        return gains[sites.number(site, "site")].copy()

    def runner(
        self,
        sites: Offset | Machine | None = None,
        *,
        boundary: Any = "periodic",
        links: Links | None = None,
        seed: Any = None,
    ) -> Runner:
        """The controller at rest, as from `Controller.runner`. By default, on its own machine."""
        return Runner(self, sites, boundary, links=links, seed=seed)

    def __repr__(self) -> str:
        kinds = {"u": self._limits.u, "its rate": self._limits.change}
        limited = " and ".join(name for name, own in kinds.items() if np.isfinite(own).any())
        return f"{repr(self.linear)[:-1]}, with limits on {limited or 'nothing'}>"


_SHARED = (
    *("shape", "order", "offsets", "communication_extent", "link_delays"),
    *("state_feedback", "names"),
)


@waiting("with_limits")
def with_limits(
    plant: LTSIPlant | Machine,
    controller: Any,
    u_limits: Any = None,
    rate_limits: Any = None,
) -> LimitedController:
    """The law that clips the output of `controller`, and does not wind up.

    Within its limits it is the linear law exactly. Each site feeds what it clipped back into its
    own state, which needs no further message. Nothing here proves the clipped loop stable, and with
    an unstable plant it never is so globally; `verify` judges the linear loop. The law remembers
    the `plant`, and the links that the `controller` was made for.

    Parameters
    ----------
    plant : LTSIPlant or Machine
    controller : Controller, MachineController, LimitedController, Design or Tuned
        Limits that it already has stay, unless they are given anew.
    u_limits : float, pair or mapping, optional
        Plus or minus this, or (low, high), where None leaves a side open. A mapping gives either
        for some inputs, by name or index. In place of a number, an array gives one for each input,
        for each site, or for both, as ``(*sites, inputs)``.
    rate_limits : float, pair or mapping, optional
        The same for the change of u per unit of time, from a u that is zero before the first step.
        Where the two conflict, `u_limits` win.

    Warns
    -----
    UserWarning
        If no on-site gain keeps the controller's state bounded while all inputs are clipped.

    Examples
    --------
    >>> rod = lsi.plants.HeatRod(loss=0.02)
    >>> law = lsi.with_limits(rod, lsi.Controller(1, 1, -0.05, -0.5), u_limits=(0, 0.8))
    >>> run = lsi.simulate(rod, law, sites=12, steps=200, reference=20)
    >>> float(run.u.max()), round(float(run.y.max()), 1)
    (0.8, 20.7)
    """
    K, earlier = unwrapped(controller)
    origin = origin_of(controller)
    if u_limits is None and rate_limits is None:
        raise ValueError("give u_limits, rate_limits or both")
    shape: tuple[int, ...] | int
    dt: float | None
    if own_sites(K) or not isinstance(plant, LTSIPlant):
        machine = as_machine(plant, None, None, own_sites(K))
        FiniteLoop.of(machine, K)
        seen, shape, dt = plants_of(machine)[0], machine.shape, machine.dt
    else:
        seen, shape, dt = plant, max(plant.dimension, getattr(K, "dimension", 0)), plant.dt
        joined(plant, K)
    if isinstance(K, Controller) and parts_of(seen).notes.integrals and _reads_integrals(K, seen):
        K = for_plant(joined(seen, K)[0], K, K.state_feedback, K.dt)
    names = Names({**K.names, **names_of(seen)})
    if isinstance(K, Controller) and not K.names:  # so that its runner takes them too
        reads = "x" if K.state_feedback else "y"
        own = Names({"u": names.get("u"), reads: names.get(reads, ())[: K.shape[1]]})
        flags = {"dt": K.dt, "state_feedback": K.state_feedback, "provenance": K.provenance}
        K = Controller(*K.blocks.values(), names=own, **flags) if own else K  # type: ignore[arg-type]
    u, rates = (
        as_bounds(value, name, names, seen.ninputs, shape)
        for name, value in (("u_limits", u_limits), ("rate_limits", rate_limits))
    )
    if (rates[0] > 0).any() or (rates[1] < 0).any():
        raise ValueError("rate_limits must allow u to stay as it is; give low <= 0 <= high")
    dt = common_sampling_time(("the plant", dt), ("controller", K.dt))
    change = (dt or 1.0) * rates
    if earlier and u_limits is None:
        u = earlier.u
    if earlier and rate_limits is None:
        change = earlier.sampled_at(dt).change
        dt = dt or earlier.dt
    anti_windup = anti_windup_of(K)
    if not anti_windup.is_bounded:
        warn(
            "no on-site anti-windup gain was found that keeps the controller's state bounded "
            "while all inputs are at their limits; a long saturation may wind it up"
        )
    if not isinstance(plant, LTSIPlant):
        origin = Origin((machine,), origin.links)
    elif not origin.machines:
        origin = Origin((plant,), origin.links)
    return LimitedController(K, Limits(u, change, anti_windup.gains, dt), origin)


def _reads_integrals(controller: Controller, plant: LTSIPlant) -> bool:
    """They have to be its own states, to be kept from winding up."""
    return controller.shape[1] == (
        plant.nstates if controller.state_feedback else plant.nmeasurements
    )
