"""A plant with some of its blocks replaced."""

from collections.abc import Mapping
from typing import Any

import attrs

from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.base.names import Names
from lsi.plants.integral_action import rejoined, split
from lsi.plants.parts import SIGNALS, Parts
from lsi.plants.reading import as_parts


def replaced(plant: Parts, changes: Mapping[str, Any]) -> Parts:
    """What `LTSIPlant.replace` describes."""
    if unknown := set(changes) - {*SIGNALS, "dt", "names"}:
        raise TypeError(f"a plant has no {min(unknown)}; replace {', '.join(SIGNALS)}, dt or names")
    whole, (plant, action) = plant, split(plant)
    blocks: dict[str, Any] = {}
    for name, own in plant.blocks.items():
        # A direct term that is zero follows the sizes of the other blocks.
        blocks[name] = changes.get(name, own if own.offsets or name[0] != "D" else None)
        if isinstance(new := blocks[name], SpatialTF) and new.shape == whole.blocks[name].shape:
            blocks[name] = new[: own.shape[0], : own.shape[1]]  # it was made from the plant's own
            if action and name == "C1":
                action = action._replace(W=new[own.shape[0] :, own.shape[1] :])
    new = as_parts(list(blocks.values()), changes.get("dt", plant.dt), changes.get("names"))
    kept = {s: own for s, own in plant.notes.names.items() if len(own) == new.size(s)}
    notes = attrs.evolve(plant.notes, names=Names(kept | dict(new.notes.names)))
    if new.size("y") != plant.size("y"):
        notes = attrs.evolve(notes, unread=(), needs=())
    if "A" in changes:
        notes = attrs.evolve(notes, rates=None)
    return rejoined(new._replace(notes=notes), action)
