"""Several sites of a plant as one."""

import math
from typing import Any

import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import Taps, taps_of
from lsi.base.arguments import Array, unboxed
from lsi.base.memory import require_memory
from lsi.base.names import Names, as_entries
from lsi.plants.integral_action import IntegralAction, rejoined, split
from lsi.plants.parts import SIGNALS, Parts

_COPIES = 4  # of each block, while it is put together


def grouped(plant: Parts, sites: Any, inputs: Any, measurements: Any) -> Parts:
    """What `LTSIPlant.grouped` describes."""
    shape = lattice.as_sites(sites, plant.system.dimension)
    plant, action = split(plant)
    count, G = math.prod(shape), plant.system
    entries = (G.order + G.shape[0]) * (G.order + G.shape[1]) * 3 ** len(shape)
    require_memory(_COPIES * count**2 * entries, f"a cell of {count:,} sites", "group fewer")
    kept = {signal: list(range(count)) for signal in ("x", "w", "zeta")}
    kept["u"] = _as_members(inputs, "inputs", shape)
    kept["y"] = _as_members(measurements, "measurements", shape)
    places = lattice.box([0] * len(shape), [size - 1 for size in shape])
    blocks = {
        name: _between(plant.blocks[name], places[kept[to]], places[kept[source]], shape)
        for name, (to, source) in SIGNALS.items()
    }
    names = {
        signal: [f"{name} {site}" for site in kept[signal] for name in own]
        for signal, own in plant.notes.names.items()
    }
    if action:  # at each site that keeps its measurements
        held = (
            np.add.outer(plant.size("y") * np.arange(len(kept["y"])), action.held).ravel().tolist()
        )
        seeing = places[kept["y"]]
        W, leak = (_between(G, seeing, seeing, shape) for G in (action.W, action.leak))
        action = IntegralAction(held, W, leak)
    firsts = plant.size("y") * np.arange(len(kept["y"]))
    offsets = np.vstack([taps_of(block, len(shape)).offsets for block in plant.blocks.values()])
    cell = plant._replace(blocks=blocks).noted(
        names=Names(names),
        unread=tuple(int(first + entry) for first in firsts for entry in plant.notes.unread),
        needs=(),
        rates=None,
        cell_reach=tuple(np.where(np.greater(shape, 1), np.abs(offsets).max(axis=0), 0).tolist()),
    )
    return rejoined(cell, action)


def _as_members(value: Any, name: str, shape: tuple[int, ...]) -> list[int]:
    """The numbers of some sites within a cell."""
    if value is None:
        return list(range(math.prod(shape)))
    # As from argwhere, the rows of an array are sites, even if there is only one.
    has_rows = isinstance(value := unboxed(value), np.ndarray) and value.shape[1:] == (len(shape),)
    members = []
    for entry in value if has_rows else as_entries(value, name):
        place = lattice.as_offset(entry, f"an entry of {name}")
        sizes = shape if len(place) > 1 else (math.prod(shape),)
        if len(place) != len(sizes) or min(place) < 0 or np.greater_equal(place, sizes).any():
            raise ValueError(
                f"{name} has the site {lattice.public(place)}, which is outside the cell; count "
                f"its sites from 0 to {lattice.public(np.subtract(sizes, 1))}"
            )
        members.append(int(np.ravel_multi_index(place, sizes)))
    if not members or len(set(members)) < len(members):
        raise ValueError(f"{name} must list at least one site of the cell, and each once")
    return members


def _between(block: SpatialTF, targets: Array, sources: Array, shape: tuple[int, ...]) -> SpatialTF:
    """The block from the `sources` of each cell to the `targets`, both places within a cell."""
    offsets, taps = taps_of(block, len(shape))
    cells, rest = np.divmod(offsets[:, None, None] - targets[:, None] + sources, shape)
    tap, target, source = np.nonzero(~rest.any(axis=-1))
    distinct, places = lattice.unique(cells[tap, target, source])
    (rows, columns), count = block.shape, len(distinct)
    matrices = np.zeros((count, len(targets), rows, len(sources), columns))
    matrices[places, target, :, source] = taps[tap]
    stacked = matrices.reshape(count, len(targets) * rows, len(sources) * columns)
    return Taps(distinct, stacked).block()
