"""The result of tuning."""

from typing import Any

import attrs
import numpy as np

from lsi.analysis.plant.centralized import relative_gap
from lsi.base.summary import written
from lsi.controllers.result import Result
from lsi.plants.plant import LTSIPlant


@attrs.frozen(eq=False, repr=False)
class Tuned(Result):
    """A verified controller of bounded communication. Get one from `tune`.

    Attributes
    ----------
    plants : tuple of LTSIPlant, or of Machine
    controller : Controller, or for machines a MachineController
    costs : tuple of float
        The H2 norm per site on each plant, as `verify` finds it.
    centralized_cost : float
        The largest among the plants, which no controller beats that reads what a tuned one may.
        NaN if no optimum exists, if `time_limit` left no time for it, or if a machine is too large.
    timed_out : bool
        Whether `time_limit` ended the search.
    value : float
        The objective, as `verify` measures it, on the worst plant; by default, the cost.
    """

    plants: tuple[Any, ...]
    _request: dict[str, Any]
    controller: Any
    costs: tuple[float, ...]
    centralized_cost: float
    timed_out: bool
    value: float
    _parameters: dict[str, float] = attrs.field(factory=dict)

    @property
    def parameters(self) -> dict[str, float]:
        """The best values for a `structure`; empty without one."""
        return dict(self._parameters)

    @property
    def cost(self) -> float:
        """The H2 norm per site from w to zeta; the worst among the plants."""
        return max(self.costs)

    @property
    def gap(self) -> float:
        """``cost / centralized_cost - 1``: the most that any other controller could gain."""
        return relative_gap(self.cost, self.centralized_cost)

    @property
    def plant(self) -> Any:
        """The plant or machine, or among several, the one with the worst cost."""
        return self.plants[int(np.argmax(self.costs))]

    def _title(self) -> str:
        return f"Tuned controller for {written(self._request)}"

    def _summary(self) -> dict[str, str]:
        rows = {"value": f"{self.value:.6g}"} if "objective" in self._request else {}
        rows["cost"] = f"{self.cost:.6g}"
        if len(self.plants) > 1:
            kind = "plants" if isinstance(self.plant, LTSIPlant) else "machines"
            rows["cost"] += f", the worst of {len(self.plants)} {kind}"
        if np.isfinite(self.gap):
            rows["gap"] = f"{self.gap:z.2%} above the centralized {self.centralized_cost:.6g}"
        if self._parameters:
            rows["parameters"] = written({k: f"{v:.6g}" for k, v in self._parameters.items()})
        rows["controller"] = self._controller_row()
        return rows | ({"search": "ended at the time limit"} if self.timed_out else {})
