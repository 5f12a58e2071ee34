"""The result of a synthesis."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs

from lsi._base.reporting import format_arguments
from lsi.analysis.report import Verification
from lsi.analysis.result import Result
from lsi.controllers.controller import Controller
from lsi.controllers.law import ControllerLike
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.errors import NumericalError, TooLargeError
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import Offset
from lsi.spatial.operations import coefficient_count
from lsi.synthesis.maps import Responses

_FEW_STATES = 4  # of a plant whose controller is realized just to be printed
_QUICK_SIZE = 200  # those states times the coefficients of the maps, likewise


@attrs.frozen(eq=False, repr=False, slots=False)
class Design(Result):
    """An optimal closed loop that has passed its checks. Get one from ``synthesize``.

    Attributes
    ----------
    plant : LTSIPlant or Machine
    parameterization : str
        The name of the parameterization.
    cost : float
        The H2 norm per site from w to zeta.
    responses : Responses
        The optimal maps.
    performance : SpatialTF, or on a machine MatrixTF
        The closed loop from w to zeta.
    """

    plant: Any
    parameterization: str
    _request: dict[str, Any]
    cost: float
    responses: Responses
    performance: Any
    _controller: Controller | MachineController | Callable[[], Any]
    _values: tuple[float, float] | None = None
    _report: Verification | None = attrs.field(default=None, init=False)

    @property
    def value(self) -> float:
        """The objective, as `verify` measures it; by default, the cost."""
        return self.cost if self._values is None else self._values[0]

    @property
    def lower_bound(self) -> float:
        """No design that meets the request has a lower `value`, as far as its basis reaches.

        With a `horizon`, or for plain H2, that is every design. Else it is every one whose free
        parameter lies in the largest basis that was tried.
        """
        return self.cost if self._values is None else self._values[1]

    @cached_property
    def controller(self) -> Any:
        """The `Controller`, or a `MachineController`. It is realized and checked on first use."""
        source = self._controller
        return source() if callable(source) and not isinstance(source, Controller) else source

    def verify(
        self, sites: Offset | None = None, *, boundary: Any = None, links: Links | None = None
    ) -> Verification:
        """Close the loop of `plant` and `controller`; a search for goals has done so already."""
        if self._report and sites is None and boundary is None and links is None:
            return self._report
        return super().verify(sites, boundary=boundary, links=links)

    def _summary(self) -> dict[str, str]:
        value = f"{self.value:.6g}, lower bound {self.lower_bound:.6g}"
        return ({} if self._values is None else {"value": value}) | {
            "cost": f"{self.cost:.10g}",
            "extents": ", ".join(f"{name} {G.extent}" for name, G in self.responses.items()),
            "controller": self._controller_row(),
        }

    def _controller_row(self) -> str:
        """Return the printed row on the controller, without starting a long computation."""
        known = isinstance(self._controller, ControllerLike) or "controller" in vars(self)
        states = self.plant.nstates
        is_small = isinstance(self.plant, LTSIPlant) and states <= _FEW_STATES
        is_quick = (
            is_small
            and states * max(map(coefficient_count, self.responses.values())) <= _QUICK_SIZE
        )
        if not (known or is_quick):
            return "ask for .controller"
        try:
            return super()._controller_row()
        except (NumericalError, TooLargeError) as error:
            return str(error)

    def _title(self) -> str:
        return f"{self.parameterization} design for {format_arguments(self._request)}"


def with_value(
    design: Design, value: float, lower_bound: float, report: Verification | None = None
) -> Design:
    """Return the design of a request with goals. `report`, if given, is that of its `verify`."""
    values = float(value), float(lower_bound)
    design = attrs.evolve(design, controller=design.controller, values=values)
    object.__setattr__(design, "_report", report)  # no argument, so that a changed copy lacks it
    return design
