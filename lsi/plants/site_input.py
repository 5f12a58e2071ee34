"""Read the plants of a machine's sites, on a line, a grid or a graph."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from lsi._base.arguments import as_array, require_ordered
from lsi.plants.collections import as_plants
from lsi.plants.even import require_fit_for_graph, rows_along_edges
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.box import Box
from lsi.spatial.graph import Graph
from lsi.spatial.offsets import common_dimension
from lsi.spatial.sites import PerSite, Sites


def as_plants_on(
    value: Any, sites: Any, mask: Any, boundary: Any
) -> tuple[PerSite[LTSIPlant], Sites]:
    """Return one plant for all sites, or one for each, in nested lists or in row-major order."""
    if isinstance(value, LTSIPlant | str) or not isinstance(value, Iterable):
        (plant,) = as_plants(value)
        if sites is None and mask is None:
            raise TypeError("sites is missing; give the size of the lattice, or a plant per site")
        lattice = Box.of(sites, boundary, _dimension([plant]), mask)
        return PerSite.alike(plant, lattice.count), lattice
    require_ordered(value, "plant")
    nested = np.array(list(value), dtype=object)
    if mask is not None and nested.size == (marks := as_array(mask, "mask")).size and marks.any():
        listed = nested.ravel()[marks.ravel() != 0]
    else:
        listed = nested.ravel()
    plants = PerSite.of(as_plants(listed))
    sites = nested.shape if sites is None and mask is None else sites
    lattice = Box.of(sites, boundary, _dimension(plants.kinds), mask)
    if nested.shape not in (lattice.shape, (math.prod(lattice.shape),), (lattice.count,)):
        wanted = f"sites is {sites}" if mask is None else f"mask has {lattice.count} sites"
        raise ValueError(
            f"plant holds {'x'.join(map(str, nested.shape))} plants, but {wanted}; give one plant "
            "for all sites, or one for each"
        )
    return plants, lattice


def as_plants_on_graph(value: Any, graph: Graph) -> PerSite[LTSIPlant]:
    """Return one even plant for all sites of the `graph`, or one for each."""
    require_ordered(value, "plant")
    listed = as_plants(value)
    if not isinstance(value, LTSIPlant) and len(listed) != graph.count:
        raise ValueError(f"plant holds {len(listed)} plants, but is for {graph}")
    plants = PerSite.of(listed) if len(listed) > 1 else PerSite.alike(listed[0], graph.count)
    for plant in plants.kinds:
        require_fit_for_graph(plant, graph)
    if len({rows_along_edges(plant).tobytes() for plant in plants.kinds}) > 1:
        raise ValueError(
            "on a graph, all plants must have their differences in the same rows of zeta"
        )
    return plants


def _dimension(plants: Iterable[LTSIPlant]) -> int:
    return common_dimension(G.dimension for P in plants for G in parts_of(P).blocks.values())
