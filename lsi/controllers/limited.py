"""Controllers that keep to the actuators' limits, and how users write those limits."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, as_array, read_only, require_ordered, unbox
from lsi._base.names import Names
from lsi._base.reporting import warn
from lsi.controllers.controller import Controller
from lsi.controllers.law import ControllerLike, Limits, OpenController, Provenance, open_controller
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.controllers.runner import Runner
from lsi.plants.machine import Machine, layout_of
from lsi.spatial.layout import SignalLayout
from lsi.spatial.offsets import Offset


@attrs.frozen(eq=False, repr=False)
class LimitedController(ControllerLike):
    """A controller that clips its own output, with anti-windup. Get one from `with_limits`.

    Attributes
    ----------
    linear : Controller or MachineController
        What it is within its limits. Its `shape`, `order`, `offsets`, `communication_extent`,
        `link_delays`, `state_feedback` and `names` are this controller's too.
    """

    linear: Controller | MachineController
    _limits: Limits
    _made_for: Provenance = attrs.field(factory=Provenance)

    def _opened(self) -> OpenController:
        opened = open_controller(self.linear)
        return attrs.evolve(opened, limits=self._limits, made_for=self._made_for)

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
        return self._shown(self._limits.u)

    @property
    def step_limits(self) -> Array:
        """The lowest and highest change of u in one step, which are the rate limits times dt."""
        return self._shown(self._limits.change)

    def _shown(self, bounds: Array) -> Array:
        for machine in self._made_for.machines[:1]:
            if machine.owners:
                bounds = layout_of(machine, "u").shown(bounds)
        return read_only(bounds.copy())

    def anti_windup(self, site: Offset | None = None) -> Array:
        """Return E in ``xi+ += E (applied u - commanded u)``. On a machine, that of a `site`."""
        gains = self._limits.anti_windup
        sites = self._opened().sites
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
        """Return the controller at rest, as from `Controller.runner`.

        By default, on its own machine.
        """
        return Runner(self, sites, boundary, links=links, seed=seed)

    def reduce(
        self,
        max_loss: float | None = None,
        *,
        order: int | None = None,
        plant: Any = None,
        polish: bool = False,
    ) -> "LimitedController":
        """Reduce `linear` as its own method does, and give the result the same limits."""
        from lsi.tuning.reduction import reduce_controller  # it imports this module

        return reduce_controller(self, max_loss, order, plant, polish)

    def __repr__(self) -> str:
        kinds = {"u": self._limits.u, "its rate": self._limits.change}
        limited = " and ".join(name for name, bounds in kinds.items() if np.isfinite(bounds).any())
        return f"{repr(self.linear)[:-1]}, with limits on {limited or 'nothing'}>"


_SHARED = (
    *("shape", "order", "offsets", "communication_extent", "link_delays"),
    *("state_feedback", "names"),
)


def as_bounds(
    value: Any, name: str, names: Names, size: int, shape: tuple[int, ...] | int
) -> Array:
    """Read a user's limits as the lowest and the highest u.

    The shape is (2, size), or (2, *sites, size) if the sites differ. `shape` is that of the sites,
    or if they are not known, only the number of their axes.
    """
    ends = [[np.array(-np.inf)] * size, [np.array(np.inf)] * size]
    given = (
        value.items() if isinstance(value, Mapping) else [] if value is None else [(None, value)]
    )
    for entry, limit in given:
        places = (
            range(size) if entry is None else [names.index("u", size, entry, f"a key of {name}")]
        )
        _warn_if_ambiguous(limit, name, len(places), shape)
        for side, end in zip(ends, _as_range(limit, name), strict=True):
            end = _spread(end, name, len(places), shape)
            for i, place in enumerate(places):
                side[place] = end[..., i]
    if len({bound.shape for side in ends for bound in side} - {()}) > 1:
        raise ValueError(f"{name} has limits for different numbers of sites")
    every = np.array(np.broadcast_arrays(*ends[0], *ends[1]))
    low, high = bounds = np.moveaxis(every.reshape(2, size, *every.shape[1:]), 1, -1)
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise _malformed_limits_error(value, name, "its limits cross; it ")
    return bounds


def as_bounds_on(value: Any, name: str, u: SignalLayout) -> Array:
    """Read a user's limits for a machine, as `as_bounds` does. An absent input has none."""
    low, high = bounds = as_bounds(value, name, u.names, u.size, u.sites.shape)
    if u.places is None:
        return bounds
    return np.array([u.by_site(low[None], -np.inf), u.by_site(high[None], np.inf)])


def _warn_if_ambiguous(value: Any, name: str, size: int, shape: tuple[int, ...] | int) -> None:
    """Warn of two positive numbers that could be a range, or one limit for each of two inputs."""
    value = unbox(value)
    if not isinstance(value, list | np.ndarray) or not (size == 2 or shape == (2,)):
        return
    pair = np.array(value, dtype=object).ravel()
    if len(pair) == 2 and all(isinstance(end, Real) for end in pair) and 0 < pair[0] <= pair[1]:
        warn(
            f"{name} is read as the pair (low, high) = ({pair[0]:g}, {pair[1]:g}); write a tuple "
            f"to mean that, or (-limits, limits) for one limit on each "
            f"{'input' if size == 2 else 'site'}"
        )


def _as_range(value: Any, name: str) -> list[Array]:
    """Read a user's limit as its two ends, where one number stands for minus and plus it."""
    value = unbox(value)
    require_ordered(value, name)
    if isinstance(value, np.ndarray) and value.size == 2:
        value = value.ravel().tolist()
    if isinstance(value, tuple | list) and len(value) == 2:
        pairs = zip(value, (-np.inf, np.inf), strict=True)
        return [_as_end(open_end if end is None else end, name) for end, open_end in pairs]
    if isinstance(value, tuple) and len(value) != 1:
        raise _malformed_limits_error(value, name, "")
    end = _as_end(value, name)
    return [-end, end]


def _as_end(value: Any, name: str) -> Array:
    """Read one end of a limit: numbers, or infinities in any precision."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a number, not the bool {value}")
    end = np.asarray(unbox(value))
    if end.dtype.kind == "f":
        is_open = np.isinf(end)
        return np.where(is_open, end, as_array(np.where(is_open, 0, end), name))
    return as_array(value, name)


def _spread(end: Array, name: str, size: int, shape: tuple[int, ...] | int) -> Array:
    """Spread one end of a user's limits to the shape (size,) or (*sites, size)."""
    if end.size == 1:
        return np.full(size, end.item())
    if isinstance(shape, int):
        shape = () if end.shape == (size,) else end.shape[:shape]
    if end.shape == shape:
        return end[..., None].repeat(size, axis=-1)
    if end.shape not in ((size,), (*shape, size)):
        raise ValueError(
            f"{name} has a limit of the shape {end.shape}, but must have one number, one for each "
            f"of the {size} inputs, or one for each site, as in {(*shape, size)}"
        )
    return end


def _malformed_limits_error(value: Any, name: str, cause: str) -> ValueError:
    return ValueError(
        f"{name} is {value!r:.80}, but {cause}must be a positive number, a pair (low, high), or a "
        "mapping from entries of u to either"
    )
