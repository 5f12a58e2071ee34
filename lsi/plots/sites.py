"""A machine site by site: a curve on a line, and a map on a grid."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lsi.algebra.offsets import Offset, as_offset, locate, public
from lsi.analysis.finite.loop import laws_on, own_sites
from lsi.analysis.norms.measures import FiniteNorms
from lsi.analysis.report import Verification, norms_of
from lsi.base.arguments import Array, as_choice, require, require_ordered
from lsi.base.names import Names, as_entries
from lsi.controllers.machine import MachineController
from lsi.lattices.folding import stacked_taps
from lsi.limits.law import unwrapped
from lsi.plots.axes import as_text, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_site_gains(
    controller: MachineController,
    block: str = "D",
    entry: tuple[int | str, int | str] = (0, 0),
    *,
    offset: Offset | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one entry of the sites' taps across a machine.

    Parameters
    ----------
    controller : MachineController
    block : {"A", "B", "C", "D"}
    entry : tuple
        The row and the column. Those of u and y may be names.
    offset : int or tuple of int, optional
        Only this tap. By default all on a line, and the site's own on a grid.
    ax : matplotlib.axes.Axes, optional
    """
    controller, _ = unwrapped(controller)
    require(controller, MachineController, "controller")
    require_ordered(entry, "entry")
    sites, block = own_sites(controller), as_choice(block, "block", ("A", "B", "C", "D"))
    assert sites is not None
    laws, names = laws_on(controller, sites), Names(controller.names)
    offsets, taps = stacked_taps(laws.map(lambda law: law.blocks[block]), sites.dimension)
    if len(pair := as_entries(entry, "entry")) != 2:
        raise ValueError(f"entry must be a pair (row, column), not {entry!r}")
    to = "u" if block in "CD" else "xi"
    source = "xi" if block in "AC" else "x" if controller.state_feedback else "y"
    row = names.index(to, taps.shape[2], pair[0], "entry")
    column = names.index(source, taps.shape[3], pair[1], "entry")
    if offset is None and sites.dimension == 1 and len(offsets):
        shown = offsets
    else:
        shown = np.array(
            [as_offset((0,) * sites.dimension if offset is None else offset, "offset")]
        )
        if shown.shape[1] != sites.dimension:
            raise ValueError(f"offset is {offset}, but the machine has {sites.dimension} axes")
    gains = np.pad(taps[laws.which, :, row, column], ((0, 0), (0, 1)))[:, locate(shown, offsets)]
    gains = sites.scattered(np.where(sites.sources(shown)[1].T, gains, 0))
    curves = {f"offset {public(k)}": gains[..., i] for i, k in enumerate(shown)}
    label = f"{block} from {names.of_entry(source, column)} to {names.of_entry(to, row)}"
    return _over_sites(ax, sites.mask, curves, label)


def plot_site_costs(report: Verification, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each site's share of a machine's squared cost, from ``report.site_costs``.

    Parameters
    ----------
    report : Verification
    ax : matplotlib.axes.Axes, optional
    """
    require(report, Verification, "report")
    costs, norms = report.site_costs, norms_of(report)
    assert isinstance(norms, FiniteNorms)
    shares = {"": 100 * costs / (costs.sum() or 1.0)}
    return _over_sites(ax, norms.loop.sites.mask, shares, "share of the squared cost (%)")


def _over_sites(ax: "Axes | None", mask: Array, curves: Mapping[str, Array], label: str) -> "Axes":
    """Beyond two axes, it is the plane through the middle."""
    ax, blanked = axes_or_new(ax), {key: np.where(mask, own, np.nan) for key, own in curves.items()}
    if mask.ndim == 1:
        for name, values in blanked.items():
            ax.plot(values, ".-", label=name)
        ax.set(xlabel="site", ylabel=as_text(label))
        ax.locator_params(axis="x", integer=True)
        if any(blanked):
            ax.legend()
        return ax
    ((name, values),) = blanked.items()
    middle: Any = [size // 2 for size in mask.shape[2:]]
    image = ax.imshow(values[:, :, *middle], interpolation="nearest")
    ax.set(xlabel="site along axis 1", ylabel="site along axis 0")
    ax.locator_params(integer=True)
    ax.figure.colorbar(image, ax=ax, label=as_text(f"{label}, {name}" if name else label))
    return ax
