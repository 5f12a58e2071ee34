"""A plant on finitely many sites, as the analysis sees it."""

from collections.abc import Callable, Iterable
from functools import cached_property

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.plants.plant import BLOCKS, LTSIPlant
from lsi.spatial.folding import Sparse, fold_onto_sites
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.symmetry import shared_with
from lsi.spatial.taps import taps_of


@attrs.frozen(eq=False, slots=False)
class FinitePlant:
    """A plant for each of finitely many sites.

    The `plants` have one number of states, and their taps leave out what is dead.
    """

    plants: PerSite[LTSIPlant]
    sites: Sites

    @property
    def typical(self) -> LTSIPlant:
        """The plant that most sites have."""
        return self.plants.kinds[self.plants.commonest]

    @property
    def nstates(self) -> int:
        """The number of states of all sites together."""
        return self.sites.count * self.typical.nstates

    @cached_property
    def matrices(self) -> dict[str, Sparse]:
        """The nine blocks of the whole, with each signal stacked site by site."""
        return {name: fold_onto_sites(self.block(name), self.sites) for name in BLOCKS}

    def block(self, name: str) -> PerSite[SpatialTF]:
        return self.plants.map(lambda plant: getattr(plant, name))

    def changed(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "FinitePlant":
        return FinitePlant(self.plants.map(change), self.sites)

    def only(self, kept: Array) -> "FinitePlant":
        """Return the shorter line that is left of the `kept` sites."""
        return FinitePlant(self.plants.only(kept), self.sites.only(kept))


def offsets_in(blocks: Iterable[SpatialTF], dimension: int) -> Array:
    return np.vstack([taps_of(G, dimension).offsets for G in blocks])


def are_even(blocks: list[SpatialTF], axis: int, dimension: int) -> bool:
    """Return whether these blocks stay as they are when `axis` is reversed."""
    return bool(shared_with([np.diag(np.where(np.arange(dimension) == axis, -1, 1))], blocks))


def have_modes(blocks: list[SpatialTF], sites: Sites) -> bool:
    """Return whether these blocks act on each of `Sites.modes` as on the infinite lattice."""
    reaches = np.abs(offsets_in(blocks, sites.dimension)).max(axis=0, initial=0)
    return sites.has_modes(reaches, lambda axis: are_even(blocks, axis, sites.dimension))
