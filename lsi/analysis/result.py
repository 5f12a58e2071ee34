"""What a design and a tuned result have in common."""

import copy
from typing import TYPE_CHECKING, Any

from lsi._base.reporting import Summarized
from lsi.analysis.report import Verification
from lsi.analysis.verification import verify
from lsi.controllers.controller import Controller
from lsi.controllers.law import ControllerLike, OpenController, open_controller
from lsi.controllers.links import Links
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import Offset


class Result(Summarized, ControllerLike):
    """A controller for a plant, and the request that it answers."""

    __slots__ = ()

    _request: dict[str, Any]

    if TYPE_CHECKING:

        @property
        def plant(self) -> LTSIPlant: ...
        @property
        def controller(self) -> Controller: ...

    def _opened(self) -> OpenController:
        return open_controller(self.controller)

    @property
    def request(self) -> dict[str, Any]:
        """The keyword arguments of ``synthesize`` or `tune` that shaped the controller."""
        return copy.deepcopy(self._request)

    @property
    def links(self) -> Links:
        """The links that this result was made for."""
        return self._request.get("links", Links())

    def verify(
        self, sites: Offset | None = None, *, boundary: Any = None, links: Links | None = None
    ) -> Verification:
        """Close the loop of `plant` and `controller`, by default under its own `links`."""
        links = self.links if links is None else links
        return verify(self.plant, self.controller, sites, boundary=boundary, links=links)

    def _controller_row(self) -> str:
        K = self.controller
        return f"order {K.order}, communication extent {K.communication_extent}"
