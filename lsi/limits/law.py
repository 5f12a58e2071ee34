"""A linear law with limits, as the analysis and the simulation see it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from lsi.algebra.sites.per_site import PerSite
from lsi.base.arguments import Array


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
