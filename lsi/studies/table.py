"""The result of a sweep."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi.arguments import Array, as_choice
from lsi.errors import InfeasibleError
from lsi.parameterizations.design import Design
from lsi.plots import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("plant", "parameterization", "extent", "cost", "centralized_cost", "gap", "status")
_SMALLEST_GAP = 1e-9  # the tolerance of the centralized cost


@attrs.frozen(eq=False)
class SweepPoint:
    """One row of a `Sweep`.

    Attributes
    ----------
    plant, parameterization : str
        Their names.
    extent : int
        The swept value of ``extent`` or ``parameter_extent``.
    centralized_cost : float
        J_inf of the plant; infinite if it cannot be stabilized, NaN if it cannot be computed.
    design : Design or None
    error : Exception or None
        Why there is no design.
    """

    plant: str
    parameterization: str
    extent: int
    centralized_cost: float
    design: Design | None = attrs.field(repr=False)
    error: Exception | None

    @property
    def status(self) -> str:
        """One of "optimal", "infeasible" and "failed"."""
        if self.error is None:
            return "optimal"
        return "infeasible" if isinstance(self.error, InfeasibleError) else "failed"

    @property
    def cost(self) -> float:
        """The optimal cost; infinite if infeasible, NaN if failed."""
        return as_cost(self.error) if self.design is None else self.design.cost

    @property
    def gap(self) -> float:
        """``cost / centralized_cost - 1``."""
        return self.cost / self.centralized_cost - 1 if self.centralized_cost else math.nan


@attrs.frozen(eq=False, repr=False)
class Sweep:
    """The table that `sweep` returns.

    ``table[i]`` is a row, ``table["cost"]`` is a column, and ``pandas.DataFrame(table.columns())``
    works.

    Attributes
    ----------
    points : tuple of SweepPoint
    swept : str
        "extent" or "parameter_extent".
    """

    points: tuple[SweepPoint, ...]
    swept: str

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[SweepPoint]:
        return iter(self.points)

    def __getitem__(self, key: int | str) -> Any:
        if isinstance(key, str):
            return self.columns()[as_choice(key, "column", _COLUMNS)]
        return self.points[key]

    def columns(self) -> dict[str, Array]:
        """Every column by name."""
        return {name: np.array([getattr(point, name) for point in self]) for name in _COLUMNS}

    def plot(self, *, gap: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw cost against extent, with J_inf dashed, or the relative `gap` on a log scale.

        Crosses along the top edge mark the infeasible extents. Gaps below 1e-9, the tolerance of
        J_inf, are left out.
        """
        ax = axes_or_new(ax)
        curves: dict[tuple[str, str], list[SweepPoint]] = {}
        for point in sorted(self, key=lambda point: point.extent):
            curves.setdefault((point.plant, point.parameterization), []).append(point)
        varies = [len({key[i] for key in curves}) > 1 for i in range(2)]
        bounds = set()
        for i, (key, points) in enumerate(curves.items()):
            label = ", ".join(n for n, v in zip(key, varies, strict=True) if v) or key[1]
            shown = [p for p in points if p.design and (not gap or p.gap > _SMALLEST_GAP)]
            values = [p.gap if gap else p.cost for p in shown]
            style: dict[str, Any] = {
                "marker": "os^Dv"[i % 5],
                "markersize": 5 + 4 * (i == 0),
                "fillstyle": "none",
            }
            (line,) = ax.plot([p.extent for p in shown], values, label=label, **style)
            blocked = [p.extent for p in points if p.status == "infeasible"]
            heights = [0.97 - 0.035 * i] * len(blocked)
            ax.plot(
                blocked, heights, "x", color=line.get_color(), transform=ax.get_xaxis_transform()
            )
            ax.update_datalim([(p.extent, 1) for p in points], updatey=False)
            if (
                not gap
                and math.isfinite(bound := points[0].centralized_cost)
                and bound not in bounds
            ):
                color = line.get_color() if varies[0] else "gray"
                ax.axhline(bound, color=color, linestyle="--", linewidth=1)
                bounds.add(bound)
        if bounds:
            ax.plot([], [], "--", color="gray", linewidth=1, label=r"centralized, $J_\infty$")
        if any(point.status == "infeasible" for point in self):
            ax.plot([], [], "x", color="gray", label="infeasible")
        ax.locator_params(axis="x", integer=True)
        ax.set(
            xlabel="closed-loop extent"
            if self.swept == "extent"
            else "extent E of the free parameter",
            ylabel=r"relative gap $J / J_\infty - 1$" if gap else "cost J (H2 norm per site)",
            yscale="log" if gap else "linear",
        )
        ax.autoscale_view()
        ax.legend()
        return ax

    def __repr__(self) -> str:
        rows = [["plant", "parameterization", self.swept, "cost", "J_inf", "gap"]]
        for p in self:
            cost, gap = (f"{p.cost:.10f}", f"{p.gap:.1e}") if p.design else (p.status, "")
            rows.append(
                [
                    p.plant,
                    p.parameterization,
                    str(p.extent),
                    cost,
                    f"{p.centralized_cost:.10f}",
                    gap,
                ]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def as_cost(outcome: Any) -> float:
    """A cost as it is, and an error as infinity if it means infeasible, else as NaN."""
    if isinstance(outcome, Exception):
        return math.inf if isinstance(outcome, InfeasibleError) else math.nan
    return outcome
