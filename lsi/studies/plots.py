"""Figures of a loop over theta, of a machine site by site, and of a response in space and time."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi._base.arguments import Array, as_choice, as_flag, as_integer, require, require_ordered
from lsi._base.names import Names, as_entries
from lsi._base.reporting import waiting_clock
from lsi._base.resources import require_memory
from lsi._numerics.hinf_norm import Systems
from lsi.analysis.lattice.loop import Grid
from lsi.analysis.report import Verification, loop_of
from lsi.analysis.simulation import Simulation, entry_of
from lsi.controllers.law import ControllerLike, open_controller
from lsi.controllers.links import Links
from lsi.errors import UnstableError
from lsi.plants.machine import Machine
from lsi.plants.plant import names_of
from lsi.plants.views import View
from lsi.spatial.folding import fold_onto_sites, stacked_taps
from lsi.spatial.graph import Graph
from lsi.spatial.layout import ranks_at_sites
from lsi.spatial.offsets import Offset, as_offset, locate, public
from lsi.spatial.operations import offsets_in
from lsi.spatial.spatial_tf import SpatialTF
from lsi.studies.graph_plots import draw_gains, draw_values
from lsi.synthesis.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def as_text(label: str) -> str:
    """Escape a label with users' names, which must neither start mathematics nor leave a legend."""
    if label.startswith("_"):
        label = f" {label}"
    return label.replace("$", r"\$")


_THETA_CELLS = 120  # of the map of gains
_FREQUENCY_CELLS = 200
_COLOUR_RANGE = 1e-3  # below the largest gain
_DECADES = 2  # of frequency, at least; and one below the slowest pole


@waiting_clock("plot_gain")
def plot_gain(
    report: Verification,
    outputs: Any = None,
    inputs: Any = None,
    *,
    sensitivity: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the closed loop's largest singular value over frequency and theta, and mark its top.

    It shows the infinite lattice. On a grid, theta runs along the first axis through the peak.

    Parameters
    ----------
    report : Verification
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    sensitivity : bool
        Whether to draw ``Omega - I/2``, whose peak sets the disk margin, in place of w to zeta.
    ax : matplotlib.axes.Axes, optional
    """
    from matplotlib.colors import LogNorm

    require(report, Verification, "report")
    if not (report.stable or report.marginal):
        raise UnstableError("an unstable loop has no gain; plot_poles shows where it fails")
    if report.links != Links():
        raise ValueError("plot_gain draws a loop without links; verify it without them")
    loop = loop_of(report).on_lattice
    P = loop.plant
    names = names_of(loop.plant)
    sensitivity = as_flag(sensitivity, "sensitivity")
    if sensitivity:
        if outputs is not None or inputs is not None:
            raise ValueError("outputs and inputs choose from zeta and w, not from the sensitivity")
        loop = attrs.evolve(loop, plant=View(is_sensitivity=True).of(P))
        label = "gain of Omega - I/2"
    else:
        rows = names.indices("zeta", P.nregulated, outputs, "outputs")
        columns = names.indices("w", P.ndisturbances, inputs, "inputs")
        loop = attrs.evolve(loop, plant=View(False, tuple(rows), tuple(columns)).of(P))
        source = "w" if inputs is None else ", ".join(names.of_entry("w", j) for j in columns)
        target = "zeta" if outputs is None else ", ".join(names.of_entry("zeta", i) for i in rows)
        label = f"gain from {source} to {target}"
    # No cell has its centre at 0 or pi, where drifts are.
    edges = np.linspace(-np.pi, np.pi, _THETA_CELLS + 1)
    thetas = np.zeros((_THETA_CELLS, loop.dimension))
    if loop.dimension > 1:
        thetas += (report.disk_peak if sensitivity else report.hinf_peak).theta or 0
    thetas[:, 0] = (edges[1:] + edges[:-1]) / 2
    slowest = np.median(np.abs(1 - np.linalg.eigvals(loop.state_matrices(thetas))).min(axis=1))
    bands = np.geomspace(min(slowest / 10, np.pi / 10**_DECADES), np.pi, _FREQUENCY_CELLS + 1)
    omegas = np.sqrt(bands[1:] * bands[:-1])
    gains = np.vstack(
        [Systems.of(*S).gains(np.tile(omegas, (len(S[0]), 1))) for S in loop.at(thetas)]
    )
    ax = axes_or_new(ax)
    top = float(gains.max()) or 1.0
    colours = LogNorm(max(min(gains.min(), top / 2), _COLOUR_RANGE * top), top, clip=True)
    image = ax.pcolormesh(bands / P.dt, edges, gains, norm=colours, rasterized=True)
    i, j = np.unravel_index(gains.argmax(), gains.shape)
    ax.plot(omegas[j] / P.dt, thetas[i, 0], "r+")
    unit = "rad per step" if P.dt == 1 else f"rad per unit of time; dt = {P.dt:g}"
    ax.set(xscale="log", xlabel=f"frequency ({unit})", ylabel="theta (rad per site)")
    ax.figure.colorbar(image, ax=ax, label=as_text(label))
    return ax


@waiting_clock("plot_poles")
def plot_poles(report: Verification, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the closed loop's poles on the infinite lattice, coloured by the size of theta.

    Parameters
    ----------
    report : Verification
    ax : matplotlib.axes.Axes, optional
    """
    require(report, Verification, "report")
    loop = loop_of(report).on_lattice
    thetas = Grid({1: _THETA_CELLS, 2: 16}.get(loop.dimension, 4), loop.dimension).thetas
    half = np.linalg.eigvals(loop.state_matrices(thetas))
    poles = np.hstack([half, half.conj()])
    sizes = np.linalg.norm(thetas, axis=1)
    ax = axes_or_new(ax)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    points = ax.scatter(poles.real, poles.imag, s=8, c=sizes.repeat(poles.shape[1]))
    ax.set(xlabel="real part of z", ylabel="imaginary part of z", aspect="equal")
    ax.figure.colorbar(points, ax=ax, label="|theta| (rad per site)")
    return ax


def plot_site_gains(
    controller: ControllerLike,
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
        Only this tap. By default all on a line, and the site's own on a grid. On a graph, the sites
        have the colour of their own tap, and the arrows that of each link's.
    ax : matplotlib.axes.Axes, optional
    """
    opened = open_controller(controller)
    sites = opened.sites
    if sites is None:
        raise TypeError(
            "controller must be of type MachineController, since all sites of a lattice have the "
            "same gains; see the taps of its A, B, C and D"
        )
    require_ordered(entry, "entry")
    block = as_choice(block, "block", ("A", "B", "C", "D"))
    laws = opened.laws
    names = Names(laws[0].names)
    offsets, taps = stacked_taps(laws.map(lambda law: law.blocks[block]), sites.dimension)
    pair = as_entries(entry, "entry")
    if len(pair) != 2:
        raise ValueError(f"entry must be a pair (row, column), not {entry!r}")
    to = "u" if block in "CD" else "xi"
    source = "xi" if block in "AC" else "x" if opened.linear.state_feedback else "y"
    row = names.index(to, taps.shape[2], pair[0], "entry")
    column = names.index(source, taps.shape[3], pair[1], "entry")
    label = f"{block} from {names.of_entry(source, column)} to {names.of_entry(to, row)}"
    if isinstance(sites, Graph):
        if offset is not None:
            raise ValueError("a graph has no offsets; its figure shows the taps of all links")
        entries = laws.map(lambda law: law.blocks[block][row, column])
        return draw_gains(axes_or_new(ax), sites, fold_onto_sites(entries, sites), as_text(label))
    if offset is None and sites.is_line and len(offsets):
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
    return _over_sites(ax, sites.mask, curves, label)


def plot_site_costs(report: Verification, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each site's share of a machine's squared cost, from ``report.site_costs``.

    Parameters
    ----------
    report : Verification
    ax : matplotlib.axes.Axes, optional
    """
    require(report, Verification, "report")
    costs = report.site_costs
    shares = 100 * costs / (costs.sum() or 1.0)
    sites = loop_of(report).on_machine.sites
    label = "share of the squared cost (%)"
    if isinstance(sites, Graph):
        return draw_values(axes_or_new(ax), sites, shares, label)
    return _over_sites(ax, sites.mask, {"": shares}, label)


def _over_sites(ax: "Axes | None", mask: Array, curves: Mapping[str, Array], label: str) -> "Axes":
    """Draw one value for each site. Beyond two axes, it is the plane through the middle."""
    ax = axes_or_new(ax)
    blanked = {key: np.where(mask, curve, np.nan) for key, curve in curves.items()}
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


_IMAGE_COPIES = 8  # matplotlib keeps the values, and their colours


def plot_simulation(
    simulation: Simulation, signal: str = "x", entry: int | str = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one entry of a simulated signal over sites and time.

    On a grid, it draws the line of sites along the first axis through the middle.

    Parameters
    ----------
    simulation : Simulation
    signal : {"x", "u", "y", "zeta", "w"}
    entry : int or str
        The index or the name within one site's signal. On a machine from matrices it counts in the
        whole signal, and each site shows its entry of the same rank. Without owners, all are drawn.
    ax : matplotlib.axes.Axes, optional
    """
    require(simulation, Simulation, "simulation")
    signal, entry = entry_of(simulation, signal, entry)
    values = getattr(simulation, signal)
    across = "site"
    owners = simulation.owners.get(signal)
    if values.ndim > 2:
        line = values[:, :, *(size // 2 for size in values.shape[2:-1]), entry]
    elif owners is None:
        line = values
        across = f"entry of {signal}"
    else:
        ranks = ranks_at_sites(owners)
        chosen = np.flatnonzero(ranks == ranks[entry])
        line = np.full((len(values), owners.max() + 1), np.nan)
        line[:, owners[chosen]] = values[:, chosen]
    sites = np.arange(line.shape[1])
    dt = simulation.time[1] / simulation.every if len(simulation.time) > 1 else 1
    time = "time (steps)" if math.isclose(dt, 1) else f"time (same unit as dt; dt = {dt:g})"
    labels = across, time, simulation.names.of_entry(signal, entry) if values.ndim > 2 else signal
    return _heat_map(ax, sites, simulation.time, line, labels)


def plot_response(
    response: SpatialTF | Design,
    steps: int = 30,
    entry: tuple[int | str, int | str] = (0, 0),
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one entry of an impulse response over offsets and time.

    On a grid, it draws the offsets along the first axis.

    Parameters
    ----------
    response : SpatialTF or Design
        A design stands for its map from w to zeta.
    steps : int
    entry : tuple
        The row and the column. For a design, they may be names.
    ax : matplotlib.axes.Axes, optional
    """
    names = Names()
    if isinstance(response, Design) and isinstance(response.plant, Machine):
        raise TypeError("a machine has no offsets; draw a kick with simulate and plot_simulation")
    if isinstance(response, Design):
        names = names_of(response.plant)
        response = response.performance
    require(response, SpatialTF, "response")
    require_ordered(entry, "entry")
    pair = as_entries(entry, "entry")
    if len(pair) != 2:
        raise ValueError(f"entry must be a pair (row, column), not {entry!r}")
    rows, columns = ("zeta", "w") if names else ("a column", "a row")
    row = names.index(rows, response.shape[0], pair[0], "entry")
    column = names.index(columns, response.shape[1], pair[1], "entry")
    steps = as_integer(steps, "steps", minimum=1)
    reach = response.extent + 2
    require_memory(_IMAGE_COPIES * steps * (2 * reach + 1), "this figure", "ask for fewer steps")
    taps = response.impulse_response(steps)
    values = np.zeros((steps, 2 * reach + 1))
    for offset, tap in zip(
        offsets_in(response, max(response.dimension, 1)), taps.values(), strict=True
    ):
        if not offset[1:].any():
            values[:, reach + offset[0]] = tap[:, row, column]
    which = f"from {names.of_entry('w', column)} to {names.of_entry('zeta', row)}"
    labels = "offset", "time step", f"impulse response {which if names else [row, column]}"
    return _heat_map(ax, np.arange(-reach, reach + 1), np.arange(len(values)), values, labels)


def _heat_map(
    ax: "Axes | None", sites: Array, times: Array, values: Array, labels: tuple[str, str, str]
) -> "Axes":
    """Draw signed `values` over sites and time, in colours that are centred on zero."""
    ax = axes_or_new(ax)
    limit = float(np.nanmax(np.abs(values))) or 1.0
    half = (times[1] - times[0]) / 2 if len(times) > 1 else 0.5
    corners = sites[0] - 0.5, sites[-1] + 0.5, times[0] - half, times[-1] + half
    image = ax.imshow(
        values,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=corners,
    )
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.locator_params(axis="both" if half == 0.5 else "x", integer=True)
    ax.figure.colorbar(image, ax=ax, label=as_text(labels[2]))
    return ax
