"""Which plants and laws for the line also fit a graph."""

from collections.abc import Mapping

import numpy as np

from lsi._base.arguments import Array
from lsi.plants.parts import SIGNALS
from lsi.plants.plant import LTSIPlant, names_of
from lsi.spatial.graph import Graph
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import taps_of

REGULATED = ("C1", "D11", "D12")

_ROUNDING = 1e-12  # by which two taps may differ, beside the largest value of that entry


def _centred_taps(block: SpatialTF) -> Array:
    """Return the taps from the offset -k to k, where k is at least 1."""
    offsets, matrices = taps_of(block, 1)
    reach = max(block.extent, 1)
    taps = np.zeros((2 * reach + 1, *block.shape))
    taps[reach + offsets[:, 0]] = matrices
    return taps


def _rows_that_differ(first: Array, second: Array) -> Array:
    return (np.abs(first - second) > _ROUNDING * np.abs(first).max(axis=0)).any(axis=(0, 2))


def _uneven_rows(block: SpatialTF) -> Array:
    taps = _centred_taps(block)
    return _rows_that_differ(taps, taps[::-1])


def _regulated(plant: LTSIPlant) -> SpatialTF:
    return SpatialTF.block([[getattr(plant, name) for name in REGULATED]])


def rows_along_edges(plant: LTSIPlant) -> Array:
    """Mark the rows of zeta that are not even, and so on a graph have an entry for each edge."""
    return _uneven_rows(_regulated(plant))


def require_even(blocks: Mapping[str, SpatialTF], owner: str, way_out: str) -> None:
    """Raise unless each of the `owner`'s blocks is for the line, and is the same both ways."""
    for name, block in blocks.items():
        if block.dimension > 1:
            raise ValueError(f"on a graph, {owner} must be for the line, not a grid; {way_out}")
        if _uneven_rows(block).any():
            raise ValueError(
                f"{name} of {owner} is not even: its taps at the offsets k and -k differ, but a "
                f"graph has no left and right; {way_out}"
            )


def require_fit_for_graph(plant: LTSIPlant, graph: Graph) -> None:
    """Raise unless the plant is even, but for rows of zeta that are one difference."""
    way_out = "give the machine's own matrices to Machine.from_matrices"
    is_line = plant.dimension == 1
    others = {name: G for name, G in plant.blocks.items() if not is_line or name not in REGULATED}
    require_even(others, "the plant", way_out)
    for row in np.flatnonzero(rows_along_edges(plant)).tolist():
        taps = _centred_taps(_regulated(plant)[[row]])
        middle = len(taps) // 2
        difference = np.zeros_like(taps)
        difference[middle : middle + 2] = taps[middle], -taps[middle]
        name = names_of(plant).of_entry(SIGNALS["C1"][0], row)
        if all(_rows_that_differ(taps, side).any() for side in (difference, difference[::-1])):
            raise ValueError(
                f"the regulated output {name} is not even, nor one difference between neighbours; "
                + way_out
            )
        if graph.is_directed:
            raise ValueError(
                f"the regulated output {name} is a difference along edges, which a directed graph "
                f"does not have; {way_out}"
            )
