"""The result of a sweep, as a table and as a figure."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array, as_choice
from lsi.analysis.plant.lqg import relative_gap
from lsi.errors import InfeasibleError, NumericalError
from lsi.goals.goal import Goal
from lsi.studies.plots import as_text, axes_or_new
from lsi.synthesis.design import Design
from lsi.tuning.tune import Tuned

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
    bound : float or None
        On the goal that the sweep runs over, if there is one.
    """

    plant: str
    parameterization: str
    extent: int
    centralized_cost: float
    design: Design | Tuned | None = attrs.field(repr=False)
    error: Exception | None
    bound: float | None = None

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
    def value(self) -> float:
        """The objective; infinite if infeasible or not found, NaN if failed."""
        return as_cost(self.error) if self.design is None else self.design.value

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
    over : Goal or None
        The goal whose bound is swept.
    """

    points: tuple[SweepPoint, ...]
    swept: str
    over: Goal | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[SweepPoint]:
        return iter(self.points)

    def __getitem__(self, key: int | str) -> Any:
        if isinstance(key, str):
            as_choice(key, "column", (*_COLUMNS, "communication_extent", "bound", "value"))
            return np.array([getattr(point, key) for point in self])
        return self.points[key]

    def columns(self) -> dict[str, Array]:
        """Return the columns by name.

        "communication_extent", "bound" and "value" are among them where they apply.
        """
        names = list(_COLUMNS)
        if self._has_tuned:
            names.append("communication_extent")
        if self.over is not None:
            names.append("bound")
        if self._objective is not None:
            names.append("value")
        return {name: self[name] for name in names}

    @property
    def _objective(self) -> Goal | None:
        """The objective, unless it is the cost."""
        return next((p.design.request.get("objective") for p in self if p.design), None)

    @property
    def _has_tuned(self) -> bool:
        return any(point.parameterization == TUNED for point in self)

    def plot(self, *, gap: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw cost against extent, with J_inf dashed, or the relative `gap` on a log scale.

        With tuned points, the horizontal axis is the communication extent of each controller.
        Crosses above the frame mark the extents without one. Gaps below 1e-9, the tolerance of
        J_inf, are left out.

        A sweep `over` a goal has its bound on that axis, and a curve for each extent. With another
        objective than the cost, its value is drawn.
        """
        curves: dict[tuple[str, str], list[Mark]] = {}
        objective = None if gap else self._objective
        for p in sorted(self, key=lambda point: (point.extent, point.bound or 0)):
            realized = self._has_tuned and p.parameterization != TUNED
            place = p.communication_extent if realized else p.extent
            method = p.parameterization
            if p.bound is not None:
                kind = "communication_extent" if method == TUNED else self.swept
                place = p.bound
                method = f"{method}, {kind}={p.extent}"
            if math.isfinite(place):
                floor = math.nan if objective else p.centralized_cost
                mark = Mark(place, p.gap if gap else p.value, floor, p.status)
                curves.setdefault((p.plant, method), []).append(mark)
        label = _AXES["communication_extent" if self._has_tuned else self.swept]
        ax = plot_curves(curves, label if self.over is None else f"bound on {self.over}", gap, ax)
        ax.locator_params(axis="x", integer=self.over is None)
        if objective:
            ax.set_ylabel(str(objective))
        return ax

    def __repr__(self) -> str:
        # Beside tuned points, the swept value has two meanings, and the hops say which is which.
        mixed = self._has_tuned and self.swept != "communication_extent"
        hops = ["hops"] if mixed else []
        rows = [["plant", "parameterization", self.swept, *hops, "cost", "J_inf", "gap"]]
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
        for name, column in self.columns().items():
            if name in ("bound", "value"):
                cells = [
                    name,
                    *(f"{value:.6g}" if math.isfinite(value) else "" for value in column),
                ]
                rows = [[*row[:-3], cell, *row[-3:]] for row, cell in zip(rows, cells, strict=True)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        reasons = [f"{p.plant}, {p.parameterization}: {p.reason}" for p in self if p.error]
        return "\n".join(lines + reasons)


def as_cost(outcome: Any) -> float:
    """Return a cost as it is, and an error as infinity if it means infeasible, else as NaN."""
    if isinstance(outcome, Exception):
        return math.inf if isinstance(outcome, InfeasibleError) else math.nan
    return outcome


_SMALLEST_GAP = 1e-9  # the tolerance of the centralized cost
_MISSING = ("infeasible", "not found")
_ROW_POINTS = 7  # from the frame to each curve's row of crosses


class Mark(NamedTuple):
    """A point of a curve: its `value` at `place`, the plant's centralized cost, and its status."""

    place: float
    value: float
    bound: float
    status: str


def plot_curves(
    curves: Mapping[tuple[str, str], Sequence[Mark]], axis: str, gap: bool, ax: "Axes | None"
) -> "Axes":
    """Draw the curves, which are named by plant and method."""
    from matplotlib.transforms import offset_copy

    ax = axes_or_new(ax)
    varies = [len({key[i] for key in curves}) > 1 for i in range(2)]
    bounds = set()
    rows = 0
    for i, (key, marks) in enumerate(curves.items()):
        label = ", ".join(name for name, v in zip(key, varies, strict=True) if v) or key[1]
        shown = [m for m in marks if (_SMALLEST_GAP if gap else -math.inf) < m.value < math.inf]
        style: dict[str, Any] = {"marker": "os^Dv"[i % 5], "markersize": 9 if i == 0 else 5}
        places = [m.place for m in shown]
        values = [m.value for m in shown]
        (line,) = ax.plot(places, values, label=as_text(label), fillstyle="none", **style)
        # Inside the frame, a cross would read as a cost.
        blocked = [m.place for m in marks if m.status in _MISSING]
        if blocked:
            rows += 1
        lift = _ROW_POINTS * rows
        above = offset_copy(ax.get_xaxis_transform(), ax.figure, y=lift, units="points")  # type: ignore[arg-type]
        outside: dict[str, Any] = {"transform": above, "clip_on": False, "in_layout": bool(blocked)}
        ax.plot(blocked, [1] * len(blocked), "x", color=line.get_color(), **outside)
        ax.update_datalim([(m.place, 1) for m in marks], updatey=False)
        if not gap and math.isfinite(bound := marks[0].bound) and bound not in bounds:
            color = line.get_color() if varies[0] else "gray"
            ax.axhline(bound, color=color, linestyle="--", linewidth=1)
            bounds.add(bound)
    if bounds:
        ax.plot([], [], "--", color="gray", linewidth=1, label=r"centralized, $J_\infty$")
    statuses = {m.status for marks in curves.values() for m in marks}
    missing = [status for status in _MISSING if status in statuses]
    if missing:
        ax.plot([], [], "x", color="gray", label=" or ".join(missing))
    ax.set(
        xlabel=as_text(axis),
        ylabel=r"relative gap $J / J_\infty - 1$" if gap else "cost J (H2 norm per site)",
        yscale="log" if gap else "linear",
    )
    ax.autoscale_view()
    ax.legend()
    return ax
