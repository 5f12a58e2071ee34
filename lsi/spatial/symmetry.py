"""The reflections and rotations of the lattice, and the taps that they map to each other.

A filter that is realized from one tap per orbit has the symmetry exactly. Otherwise its weakest
states magnify rounding, and mirrored ends would not be exact.
"""

import itertools
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.spatial.offsets import locate, orbit_leaders
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, symbol

_ENTRY_ROUNDING = 1e-11  # beside the largest value of an entry, or of its row and column
_PRIMES = [2.0, 3.0, 5.0, 7.0, 11.0]


def lattice_symmetries(dimension: int) -> list[Array]:
    """Return all signed permutations of the lattice axes, the identity first."""
    identity = np.eye(dimension, dtype=np.int64)
    return [
        identity[list(order)] * signs
        for order in itertools.permutations(range(dimension))
        for signs in itertools.product((1, -1), repeat=dimension)
    ]


def generic_frequencies(dimension: int, count: int = 6) -> Array:
    """Return frequencies without a rational relation.

    Laurent polynomials that agree there are equal.
    """
    return np.outer(np.arange(1, count + 1), np.sqrt(_PRIMES * dimension)[:dimension])


def subgroup_keeping(symmetries: list[Array], supports: Iterable[Array]) -> list[Array]:
    """Return the subgroup that maps each support to itself."""
    identity, *others = symmetries
    for support in supports:
        others = [g for g in others if (locate(support @ g, support) >= 0).all()]
    return [identity, *others]


def shared_with(symmetries: Sequence[Array], blocks: Sequence[SpatialTF]) -> list[Array]:
    """Return the subgroup that keeps each of the `blocks` too."""
    thetas = generic_frequencies(len(symmetries[0]))
    values = [symbol(block, thetas) for block in blocks]
    return [g for g in symmetries if agree(values, [symbol(G, thetas @ g) for G in blocks])]


def agree(first: Sequence[Array], second: Sequence[Array]) -> bool:
    """Return whether each pair of stacks differs only by rounding."""
    for F, G in zip(first, second, strict=True):
        sizes = np.abs(F).max(axis=0)
        rows, columns = (sizes.max(axis=axis, keepdims=True, initial=0.0) for axis in (1, 0))
        if (np.abs(F - G) > _ENTRY_ROUNDING * np.minimum(rows, columns)).any():
            return False
    return True


def is_even(symmetries: Sequence[Array]) -> bool:
    """Return whether the group can reverse each axis by itself."""
    flips = sum(bool((np.abs(g) == np.eye(len(g))).all()) for g in symmetries)
    return bool(flips == 2 ** len(symmetries[0]))


_TAP_ROUNDING = 1e-12  # between two taps, beside the largest coefficient of their row and column


@attrs.frozen(eq=False)
class Orbits:
    """The offsets that symmetries map to each other.

    `shares` (orbit, offset) has orthonormal rows, so merging keeps every norm.
    """

    offsets: Array
    shares: Array

    @classmethod
    def of(cls, offsets: Array, taps: Array) -> "Orbits":
        """Group the offsets into orbits, under the symmetries that keep `taps`.

        The taps have the axes (offset, row, column, ...).
        """
        taps = taps.reshape(*taps.shape[:3], -1) if taps.size else np.zeros((len(taps), 1, 1, 1))
        sizes = np.abs(taps).max(axis=(0, 3), initial=0.0)
        limits = _TAP_ROUNDING * np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
        group = [
            g
            for g in lattice_symmetries(offsets.shape[1])
            if ((images := locate(offsets @ g, offsets)) >= 0).all()
            and (np.abs(taps[images] - taps) <= limits[..., None]).all()
        ]
        leaders = orbit_leaders(offsets, group)
        members = np.unique(leaders)[:, None] == leaders
        return cls(offsets, members / np.sqrt(members.sum(axis=1, keepdims=True)))

    def __len__(self) -> int:
        return len(self.shares)

    def merged(self, taps: Array) -> Array:
        return np.tensordot(self.shares, taps, 1)

    def block(self, merged: Array) -> SpatialTF:
        """Spread a static block from its orbits back to all offsets, which undoes `merged`."""
        return Taps(self.offsets, np.tensordot(self.shares.T, merged, 1)).block()
