"""Step a controller in a user's own loop, with set-points and manual control."""

from typing import Any

import numpy as np

from lsi._base.arguments import Array, as_array, unbox
from lsi._base.reporting import warn
from lsi._base.resources import require_memory
from lsi.controllers.law import layouts_of, open_controller, pattern_of, wire
from lsi.controllers.links import Links, as_links
from lsi.controllers.placement import Placement
from lsi.controllers.stepping import Stepper, as_reference, subtract_reference
from lsi.controllers.wiring import as_arrivals
from lsi.spatial.folding import WORK_COPIES
from lsi.spatial.offsets import public

CANNOT_FOLLOW = (
    "no on-site gain was found that keeps the controller's state bounded under manual control"
)


class Runner:
    """A controller and its state on a finite lattice. Get one from `Controller.runner`.

    Examples
    --------
    >>> runner = lsi.Controller(D={1: 2.0}).runner(sites=3)
    >>> runner.step([1, 0, 0])
    array([0., 2., 0.])
    """

    def __init__(
        self,
        controller: Any,
        sites: Any = None,
        boundary: Any = "periodic",
        *,
        links: Links | None = None,
        seed: Any = None,
    ) -> None:
        opened = open_controller(controller)
        placement = Placement.of(opened, sites, boundary)
        linear = opened.linear
        limits = opened.limits
        if limits and placement.machines:
            limits = limits.sampled_at(placement.machines[0].dt)
        sites = placement.sites
        self._linear = linear
        self._limits = limits
        self._tracking = limits and limits.anti_windup
        self._sites = sites
        self._laws = opened.laws_on(sites)
        self._blind = placement.blind(linear)
        self._seed = seed
        law = pattern_of(self._laws, sites.dimension)
        width = WORK_COPIES * (1 + len(law.offsets)) * (law.order + law.shape[1])
        require_memory(sites.count * width, f"sites={public(sites.shape)}", "ask for fewer")
        self._y, self._u = layouts_of(self._laws[0], sites)
        self._wiring = None
        if links is not None:
            self._laws, self._wiring = wire(opened, self._laws, sites, as_links(links))
        self.reset()

    @property
    def state(self) -> Array:
        """A copy of the controller's state, with shape ``(*sites, order)``."""
        return self._sites.scattered(self._stepper.state.copy())

    def reset(self) -> None:
        """Put the controller at rest, and its links too."""
        self._stepper = Stepper(self._laws, self._sites, self._wiring, self._seed, self._limits)
        self._seen = np.zeros((self._sites.count, self._laws[0].shape[1]))

    def step(
        self, y: Any, *, reference: Any = None, manual: Any = None, arrivals: Any = None
    ) -> Array:
        """Return the input u for this step's measurement `y`, and move the state on.

        An entry of ``y - reference`` that is NaN, infinite or masked is replaced by its last finite
        value, at first zero. At a dead measurement it is zero. A site whose u or state overflows
        all the same starts again from rest.

        Parameters
        ----------
        y : array_like
            With the shape ``(*sites, measurements)``, or flat and stacked over the present sites.
            u comes in the same form. On a machine from matrices, both are in its own order.
        reference : float, array_like or mapping, optional
            This step's set-points, as for `simulate`, or in the form of `y`.
        manual : float or array_like, optional
            The u that is applied in place of the controller's, and is returned. The controller
            follows it, and later takes over from it without a bump. An entry that is NaN is left
            to the controller.
        arrivals : array_like of bool, optional
            In place of random losses: one step of the pattern that `simulate` takes.
        """
        signal = self._y.read(y, "y", finite=False)
        set_points = as_reference(reference, self._y)
        with np.errstate(over="ignore", invalid="ignore"):
            error = subtract_reference(signal, set_points, blind=self._blind)
        if manual is not None:
            manual = self._followed(manual)
        if arrivals is not None:
            if self._wiring is None:
                raise ValueError("arrivals needs a runner with links, such as links=lsi.Links()")
            arrivals = as_arrivals(arrivals, self._sites, len(self._wiring.offsets))
        self._seen = np.where(np.isfinite(error), error, self._seen)
        u = self._stepper.guarded_step(self._seen, manual, arrivals)
        return self._shaped(u.copy(), np.shape(unbox(y)))

    def _followed(self, manual: Any) -> Array:
        """Return the `manual` u for each site, and prepare the state to follow it."""
        given = as_array(manual, "manual", finite=False)
        u = self._u.read(
            np.full(self._u.shape, given.item()) if given.size == 1 else given,
            "manual",
            finite=False,
        )
        if not self._tracking:
            from lsi.tuning.anti_windup import anti_windup_of  # it imports this module

            self._tracking, is_bounded = anti_windup_of(self._linear)
            if not is_bounded:
                warn(f"{CANNOT_FOLLOW}; it may wind up, so reset the runner before it takes over")
        self._stepper.prepare_to_follow(self._tracking)
        return u

    def _shaped(self, u: Array, like: tuple[int, ...]) -> Array:
        sites = self._u.sites
        u = self._u.as_seen(u)
        if len(like) <= 1 and like != sites.shape:
            return u.ravel()
        u = sites.scattered(u)
        if len(like) == 1:
            return u.ravel()
        return u[..., 0] if like == sites.shape and u.shape[-1] == 1 else u
