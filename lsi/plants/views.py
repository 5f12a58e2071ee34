"""The same plant with another w and zeta, so that its norm is the one that a goal asks for."""

from typing import NamedTuple

import numpy as np

from lsi.plants.parts import SIGNALS
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.spatial_tf import SpatialTF


class View(NamedTuple):
    """Some `rows` and `columns` of the loop from w to zeta, by default all.

    If it `is_sensitivity`, that loop is ``Omega - I/2``, for the sensitivity Omega at the input.
    """

    is_sensitivity: bool = False
    rows: tuple[int, ...] | None = None
    columns: tuple[int, ...] | None = None

    def of(self, plant: LTSIPlant) -> LTSIPlant:
        """Return the plant whose loop from w to zeta is this view."""
        if self.is_sensitivity:
            plant = _balanced_sensitivity(plant)
        if self.rows is None or self.columns is None:
            return plant
        return _select_channels(plant, list(self.rows), list(self.columns))


def _balanced_sensitivity(plant: LTSIPlant) -> LTSIPlant:
    parts = parts_of(plant)
    one = SpatialTF(np.diag(~np.isin(range(plant.ninputs), parts.notes.dead_inputs)))
    blocks = {"B1": plant.B2, "C1": 0 * plant.B2.T, "D11": one / 2, "D12": one, "D21": plant.D22}
    names = parts.notes.names.replaced(w=None, zeta=None)
    return LTSIPlant(parts._replace(blocks=parts.blocks | blocks).renamed(names))


def _select_channels(plant: LTSIPlant, rows: list[int], columns: list[int]) -> LTSIPlant:
    """Return the plant with only these rows of zeta and entries of w."""
    parts = parts_of(plant)
    kept = {"zeta": rows, "w": columns}
    blocks = {
        name: parts.blocks[name][kept.get(to, slice(None)), kept.get(source, slice(None))]
        for name, (to, source) in SIGNALS.items()
    }
    names = parts.notes.names
    left = {signal: [names[signal][i] for i in kept[signal]] for signal in kept if signal in names}
    return LTSIPlant(parts._replace(blocks=blocks).renamed(names.replaced(**left)))
