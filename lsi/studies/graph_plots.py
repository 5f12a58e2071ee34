"""Draw a graph, with a value on each of its sites or links."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi.errors import TooLargeError
from lsi.spatial.graph import Graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAID_OUT = 3000  # sites; the layout holds the distances of all pairs
_LAYOUT_STEPS = 100
_ARROW_SHARE = 0.35  # of its link, beside the site that hears
_COLOUR_MAP = "coolwarm"


def draw_values(ax: "Axes", graph: Graph, values: Array, label: str) -> "Axes":
    """Draw the graph with its sites in the colours of the `values`."""
    places = _draw_edges(ax, graph)
    points = ax.scatter(places[:, 0], places[:, 1], c=values, edgecolors="0.3", zorder=3)
    ax.figure.colorbar(points, ax=ax, label=label)
    return ax


def draw_gains(ax: "Axes", graph: Graph, gains: Sparse, label: str) -> "Axes":
    """Draw the diagonal of the `gains` on the sites, and each other as an arrow into its reader."""
    from matplotlib.colors import CenteredNorm

    places = _draw_edges(ax, graph)
    scale = CenteredNorm(halfrange=abs(gains).max() or 1.0)
    readers, sources, values = scipy.sparse.find(gains - scipy.sparse.diags_array(gains.diagonal()))
    if len(values):
        arrows = _ARROW_SHARE * (places[readers] - places[sources])
        style: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": 1,
            "pivot": "tip",
            "zorder": 2,
        }
        ax.quiver(*places[readers].T, *arrows.T, values, norm=scale, cmap=_COLOUR_MAP, **style)
    points = ax.scatter(
        places[:, 0],
        places[:, 1],
        c=gains.diagonal(),
        norm=scale,
        cmap=_COLOUR_MAP,
        edgecolors="0.3",
        zorder=3,
    )
    ax.figure.colorbar(points, ax=ax, label=label)
    return ax


def _draw_edges(ax: "Axes", graph: Graph) -> Array:
    """Draw the edges, and return the places of the sites."""
    from matplotlib.collections import LineCollection

    places = _layout(graph) if graph.positions is None else graph.positions
    ends = np.transpose(scipy.sparse.tril(graph.weights + graph.weights.T).nonzero())
    ax.add_collection(LineCollection(list(places[ends]), colors="0.8", linewidths=0.8, zorder=1))
    ax.set_aspect("equal", adjustable="datalim")
    if graph.positions is None:
        ax.set_axis_off()
    return places


def _layout(graph: Graph) -> Array:
    """Return places whose distances are near the hops between the sites.

    This is stress majorization (Gansner, Koren and North, Graph Drawing 2004), from the places of
    classical multidimensional scaling.
    """
    if graph.count > _MOST_LAID_OUT:
        raise TooLargeError(
            f"a layout is found for up to {_MOST_LAID_OUT:,} sites; give the machine positions"
        )
    hops = scipy.sparse.csgraph.shortest_path(graph.weights, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(centred.mean(axis=1, keepdims=True) - centred)
    places = np.random.default_rng(0).uniform(0, _ARROW_SHARE, (graph.count, 2))
    places += (vectors * np.sqrt(np.abs(values) / 2))[:, :-3:-1]
    np.fill_diagonal(hops, np.inf)
    inverse = np.linalg.pinv(scipy.sparse.csgraph.laplacian(hops**-2.0), hermitian=True)
    for _ in range(_LAYOUT_STEPS):
        distances = scipy.spatial.distance.cdist(places, places) + np.eye(graph.count)
        places = inverse @ (scipy.sparse.csgraph.laplacian(1 / (hops * distances)) @ places)
    return places
