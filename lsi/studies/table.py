"""The result of a sweep."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi.analysis.centralized import relative_gap
from lsi.arguments import Array, as_choice
from lsi.errors import InfeasibleError, NumericalError
from lsi.studies.figure import Mark, plot_curves
from lsi.synthesis.design import Design
from lsi.tuning.tuned import Tuned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TUNED = "tuned"
"""What a point by `tune` has in place of a parameterization."""

_COLUMNS = (
    "plant",
    "parameterization",
    "extent",
    "cost",
    "centralized_cost",
    "gap",
    "status",
    "reason",
)
_AXES = {
    "extent": "closed-loop extent",
    "parameter_extent": "extent E of the free parameter",
    "communication_extent": "communication extent",
}


@attrs.frozen(eq=False)
class SweepPoint:
    """One row of a `Sweep`.

    Attributes
    ----------
    plant, parameterization : str
        Their names. A point by `tune` has the parameterization "tuned".
    extent : int
        The swept value of ``extent``, ``parameter_extent`` or ``communication_extent``.
    centralized_cost : float
        J_inf of the plant; infinite if it cannot be stabilized, NaN if it cannot be computed.
    design : Design, Tuned or None
    error : Exception or None
        Why there is no design.
    """

    plant: str
    parameterization: str
    extent: int
    centralized_cost: float
    design: Design | Tuned | None = attrs.field(repr=False)
    error: Exception | None

    @property
    def status(self) -> str:
        """One of "optimal", "infeasible" and "failed"; for `tune`, also "tuned" and "not found"."""
        if self.error is not None and not isinstance(self.error, InfeasibleError):
            return "failed"
        if self.parameterization != TUNED:
            return "optimal" if self.error is None else "infeasible"
        if self.error is None:
            return "tuned"
        return "infeasible" if math.isinf(self.centralized_cost) else "not found"

    @property
    def reason(self) -> str:
        """Why there is no design; empty if there is one."""
        return str(self.error or "")

    @property
    def communication_extent(self) -> float:
        """How many hops the controller's sites talk; NaN if there is no controller."""
        try:
            return self.design.controller.communication_extent if self.design else math.nan
        except NumericalError:
            return math.nan

    @property
    def cost(self) -> float:
        """The cost; infinite if infeasible or not found, NaN if failed."""
        return as_cost(self.error) if self.design is None else self.design.cost

    @property
    def gap(self) -> float:
        """``cost / centralized_cost - 1``."""
        return relative_gap(self.cost, self.centralized_cost)


@attrs.frozen(eq=False, repr=False)
class Sweep:
    """The table that `sweep` returns.

    ``table[i]`` is a row, ``table["cost"]`` is a column, and ``pandas.DataFrame(table.columns())``
    works.

    Attributes
    ----------
    points : tuple of SweepPoint
    swept : str
        "extent", "parameter_extent", or if all points are tuned, "communication_extent".
    """

    points: tuple[SweepPoint, ...]
    swept: str

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[SweepPoint]:
        return iter(self.points)

    def __getitem__(self, key: int | str) -> Any:
        if isinstance(key, str):
            as_choice(key, "column", (*_COLUMNS, "communication_extent"))
            return np.array([getattr(point, key) for point in self])
        return self.points[key]

    def columns(self) -> dict[str, Array]:
        """The columns by name. With tuned points, "communication_extent" is among them."""
        return {name: self[name] for name in _COLUMNS + ("communication_extent",) * self._has_tuned}

    @property
    def _has_tuned(self) -> bool:
        return any(point.parameterization == TUNED for point in self)

    def plot(self, *, gap: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw cost against extent, with J_inf dashed, or the relative `gap` on a log scale.

        With tuned points, the horizontal axis is the communication extent of each controller.
        Crosses above the frame mark the extents without one. Gaps below 1e-9, the tolerance of
        J_inf, are left out.
        """
        curves: dict[tuple[str, str], list[Mark]] = {}
        for p in sorted(self, key=lambda point: point.extent):
            realized = self._has_tuned and p.parameterization != TUNED
            place = p.communication_extent if realized else p.extent
            if math.isfinite(place):
                mark = Mark(place, p.gap if gap else p.cost, p.centralized_cost, p.status)
                curves.setdefault((p.plant, p.parameterization), []).append(mark)
        label = _AXES["communication_extent" if self._has_tuned else self.swept]
        return plot_curves(curves, label, gap, ax)

    def __repr__(self) -> str:
        # Beside tuned points, the swept value has two meanings, and the hops say which is which.
        mixed = self._has_tuned and self.swept != "communication_extent"
        rows = [
            ["plant", "parameterization", self.swept, *["hops"] * mixed, "cost", "J_inf", "gap"]
        ]
        for p in self:
            places = [str(p.extent)]
            if mixed and p.parameterization == TUNED:
                places = ["", str(p.extent)]
            elif mixed:
                places.append(f"{p.communication_extent:g}".replace("nan", ""))
            cost, gap = (f"{p.cost:.10f}", f"{p.gap:.1e}") if p.design else (p.status, "")
            rows.append(
                [p.plant, p.parameterization, *places, cost, f"{p.centralized_cost:.10f}", gap]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        reasons = [f"{p.plant}, {p.parameterization}: {p.reason}" for p in self if p.error]
        return "\n".join(lines + reasons)


def as_cost(outcome: Any) -> float:
    """A cost as it is, and an error as infinity if it means infeasible, else as NaN."""
    if isinstance(outcome, Exception):
        return math.inf if isinstance(outcome, InfeasibleError) else math.nan
    return outcome
