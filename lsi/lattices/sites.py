"""Signals on a finite lattice, and static blocks that act on them."""

import math
from typing import Any

import attrs
import numpy as np
import scipy

from lsi.algebra.offsets import Offset, as_sites, public
from lsi.algebra.spatial_tf import SpatialTF
from lsi.algebra.taps import taps_of
from lsi.arguments import Array, as_array, as_choice
from lsi.errors import TooLargeError

WORK_COPIES = 3
"""How many times a step holds a signal, for each offset that reads it."""

_MOST_ENTRIES = 500_000_000  # 4 GB, and beyond what any dense algorithm finishes


@attrs.frozen(eq=False)
class Sites:
    """A finite lattice. A signal on it has the shape (*shape, size)."""

    shape: tuple[int, ...]
    periodic: bool = True

    @classmethod
    def of(cls, sites: Offset, boundary: str, dimension: int) -> "Sites":
        periodic = as_choice(boundary, "boundary", ("periodic", "open")) == "periodic"
        return cls(as_sites(sites, dimension), periodic)

    def signal(self, value: Any, name: str, size: int, steps: tuple[int, ...] = ()) -> Array:
        """`value` in the shape (*steps, *shape, size); it may also be stacked site by site."""
        array, wanted = as_array(value, name), (*steps, *self.shape, size)
        flat = (*steps, int(np.prod(self.shape)) * size)
        if array.shape not in (wanted, flat, (*flat, 1)) and (*array.shape, 1) != wanted:
            raise ValueError(f"{name} has shape {array.shape}, but must have {wanted} or {flat}")
        return array.reshape(wanted)

    def matrix(self, block: SpatialTF) -> Array:
        """The dense matrix of a static block, site by site."""
        rows, columns = (math.prod(self.shape) * size for size in block.shape)
        if rows * columns > _MOST_ENTRIES:
            raise TooLargeError(
                f"sites={public(self.shape)} needs a dense {rows}x{columns} matrix, above the "
                f"limit of {_MOST_ENTRIES:.0e} entries; lsi.simulate needs no such matrix"
            )
        total = scipy.sparse.csr_array((rows, columns))
        numbers = np.arange(1, math.prod(self.shape) + 1).reshape(self.shape)
        for offset, tap in zip(*taps_of(block, len(self.shape)), strict=True):
            sources = self.shifted(numbers, offset).ravel()
            choices = scipy.sparse.eye_array(numbers.size + 1, numbers.size, k=-1, format="csr")
            total += scipy.sparse.kron(choices[sources], tap, format="csr")
        return total.toarray()

    def shifted(self, signal: Array, offset: Array) -> Array:
        """At site j, the value of site j - `offset`."""
        if not offset.any():
            return signal
        moved = np.roll(signal, offset.tolist(), axis=tuple(range(len(offset))))
        if not self.periodic:
            for axis, k in enumerate(offset):
                np.moveaxis(moved, axis, 0)[slice(k) if k >= 0 else slice(k, None)] = 0
        return moved


class Convolution:
    """A static block acting on the signals of a finite lattice.

    A sparse matrix would store every tap once per site, many times the size of the signals.
    """

    def __init__(self, block: SpatialTF, sites: Sites) -> None:
        self._sites, self._rows = sites, block.shape[0]
        offsets, taps = taps_of(block, len(sites.shape))
        # A neighbour sends only the entries that its tap reads.
        self._links = [
            (k, np.flatnonzero(tap.any(axis=0))) for k, tap in zip(offsets, taps, strict=True)
        ]
        parts = [tap.T[used] for tap, (_, used) in zip(taps, self._links, strict=True)]
        self._gains = np.vstack([np.zeros((0, self._rows)), *parts])

    def __call__(self, signal: Array) -> Array:
        received = [self._sites.shifted(signal.take(used, -1), k) for k, used in self._links]
        return np.concatenate([signal[..., :0], *received], axis=-1) @ self._gains
