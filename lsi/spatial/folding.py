"""Blocks on finitely many sites: as matrices, acting on signals, and in python-control."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from lsi._base.arguments import Array, as_array
from lsi._base.names import Names
from lsi._base.resources import EXPORT_COPIES, require_memory
from lsi.errors import TooLargeError
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import public
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import symbol, taps_of

if TYPE_CHECKING:
    import control


Sparse = Any
"""A SciPy sparse array; SciPy loads on first use, and has no types."""

WORK_COPIES = 3
"""How many times a step holds a signal, for each offset that reads it."""

_MOST_ENTRIES = 500_000_000  # 4 GB, and beyond what any dense algorithm finishes
_LEAST_FOR_STENCIL = 3000  # rows in all; below, a Python call for each tap outweighs the work
_FLOATS_PER_NONZERO = 12  # with its indices, through the products that close a loop


def stacked_taps(blocks: PerSite[SpatialTF], dimension: int) -> tuple[Array, Array]:
    """Return all offsets that occur, and the taps (kind, offset, row, column)."""
    each = [taps_of(G, dimension) for G in blocks.kinds]
    offsets, places = lattice.unique(np.vstack([taps.offsets for taps in each]))
    taps = np.zeros((len(each), len(offsets), *blocks.kinds[0].shape))
    owners = np.repeat(np.arange(len(each)), [len(site_taps.offsets) for site_taps in each])
    taps[owners, places] = np.concatenate([site_taps.matrices for site_taps in each])
    return offsets, taps


def fold_onto_sites(blocks: PerSite[SpatialTF], sites: Sites) -> Sparse:
    """Return the matrix that acts on a signal which is stacked site by site."""
    offsets, taps = stacked_taps(blocks, sites.dimension)
    tap, row, column = np.nonzero(taps.any(axis=0))
    rows, columns = taps.shape[2:]
    require_memory(
        _FLOATS_PER_NONZERO * sites.count * len(tap), f"a matrix of {sites}", "ask for fewer"
    )
    sources, signs = sites.sources(offsets)
    where = (
        (rows * np.arange(sites.count) + row[:, None]).ravel(),
        (columns * sources[tap] + column[:, None]).ravel(),
    )
    values = (taps[:, tap, row, column].T[:, blocks.which] * signs[tap]).ravel()
    matrix = scipy.sparse.csr_array((values, where), (sites.count * rows, sites.count * columns))
    matrix.eliminate_zeros()
    return matrix


def dense(block: SpatialTF, sites: Sites) -> Array:
    """Return the dense matrix of one `block` on all `sites`."""
    rows, columns = (sites.count * size for size in block.shape)
    if rows * columns > _MOST_ENTRIES:
        raise TooLargeError(
            f"sites={lattice.public(sites.shape)} needs a dense {rows}x{columns} matrix, above the "
            f"limit of {_MOST_ENTRIES:.0e} entries; lsi.simulate needs no such matrix"
        )
    return fold_onto_sites(PerSite.alike(block, sites.count), sites).toarray()


def is_stencil_faster(sites: Sites, rows: int) -> bool:
    """Return whether a stencil beats a sparse matrix, for a shared block of so many `rows`."""
    return sites.count * rows >= _LEAST_FOR_STENCIL


class Convolution:
    """The blocks, acting on signals (count, size).

    Where many sites have one block, a sparse matrix would store every tap once per site. There it
    is a stencil: shifted copies of the signal are stacked, and one product serves all sites. That
    is fastest on signals in Fortran order, and returns such.
    """

    def __init__(self, blocks: PerSite[SpatialTF], sites: Sites) -> None:
        self._rows = blocks.kinds[0].shape[0]
        self._matrix = None
        if not (blocks.is_uniform and is_stencil_faster(sites, self._rows)):
            self._matrix = fold_onto_sites(blocks, sites)
            return
        offsets, taps = taps_of(blocks.kinds[0], sites.dimension)
        tap, column = np.nonzero(taps.any(axis=1))
        sources, signs = sites.sources(offsets)
        # Most sites read the one whose number is less by the same shift. The others are patched.
        site_numbers = np.arange(sites.count)
        shifts = np.median(site_numbers - sources, axis=1).astype(int)
        read, site = np.nonzero(((sources != site_numbers - shifts[:, None]) | (signs != 1))[tap])
        self._patches = read, site, column[read], sources[tap[read], site], signs[tap[read], site]
        self._copies = [
            (entry, slice(max(k, 0), sites.count + k), slice(max(-k, 0), sites.count - k))
            for entry, k in zip(column.tolist(), shifts[tap].tolist(), strict=True)
        ]
        self._gains = taps[tap, :, column].T
        self._stack = np.empty((len(tap), sites.count))

    def __call__(self, signal: Array) -> Array:
        if self._matrix is not None:
            return (self._matrix @ signal.ravel()).reshape(len(signal), self._rows)
        entries = np.ascontiguousarray(signal.T)
        for row, (entry, target, source) in zip(self._stack, self._copies, strict=True):
            row[target] = entries[entry, source]
        reads, sites, columns, sources, signs = self._patches
        self._stack[reads, sites] = signs * entries[columns, sources]
        return (self._gains @ self._stack).T


def side_by_side(*signals: Array) -> Array:
    """Return one signal with the entries of all, in the order in which a stencil reads fastest."""
    shape = len(signals[0]), sum(signal.shape[1] for signal in signals)
    return np.concatenate(signals, axis=1, out=np.empty(shape, order="F"))


_IMAGINARY_ROUNDING = 1e-12  # beside the terms of a value, as a rounded pi explains it

Block = SpatialTF | PerSite[SpatialTF]


def as_place(sites: Any, boundary: Any, theta: Any, dimension: int) -> Sites | Array:
    """Return the lattice, or the one frequency, that a user's arguments stand for."""
    if (sites is None) == (theta is None):
        raise ValueError("give either sites, for a ring or torus, or theta, for one frequency")
    if sites is not None:
        return Sites.of(sites, boundary, dimension)
    if not isinstance(boundary, str) or boundary != "periodic":
        raise ValueError("boundary is for sites, not for one theta")
    point = as_array(theta, "theta").ravel()
    if dimension and len(point) != dimension:
        raise ValueError(f"theta has {len(point)} entries, but the lattice has {dimension} axes")
    return point


def to_control(
    A: Block,
    B: Mapping[str, Block],
    C: Mapping[str, Block],
    D: Sequence[Sequence[Block]],
    *,
    state: str,
    dt: float,
    place: Sites | Array,
    names: Names,
) -> "control.StateSpace":
    """Build the python-control system on a ring or at one frequency.

    B and C map signal names to blocks. Each signal is stacked site by site, one by one.
    """
    import control

    count = place.count if isinstance(place, Sites) else 1

    def per_site(block: Block) -> PerSite[SpatialTF]:
        return block if isinstance(block, PerSite) else PerSite.alike(block, count)

    def sizes(blocks: Mapping[str, Block], axis: int) -> dict[str, int]:
        return {name: per_site(block).kinds[0].shape[axis] for name, block in blocks.items()}

    def matrix(block: Block) -> Array:
        if isinstance(place, Sites):
            return fold_onto_sites(per_site(block), place).toarray()
        return _real_symbol(per_site(block).kinds[0], place)

    def labels(sizes: Mapping[str, int]) -> list[str]:
        return [label for name, size in sizes.items() for label in names.labels(name, size, count)]

    states = sizes({state: A}, 0)
    inputs = sizes(B, 1)
    outputs = sizes(C, 0)
    rows, columns = (count * (states[state] + sum(sizes.values())) for sizes in (outputs, inputs))
    require_memory(
        EXPORT_COPIES * rows * columns,
        f"sites={public(place.shape)}, as a dense {rows}x{columns} system,",
        "lsi.simulate and lsi.verify need no such matrix",
    )
    return control.ss(
        matrix(A),
        np.hstack([matrix(block) for block in B.values()]),
        np.vstack([matrix(block) for block in C.values()]),
        np.block([[matrix(block) for block in row] for row in D]),
        dt=dt,
        states=labels(states),
        inputs=labels(inputs),
        outputs=labels(outputs),
    )


def _real_symbol(block: SpatialTF, theta: Array) -> Array:
    value = symbol(block, theta[None])[0]
    terms = np.abs(taps_of(block, len(theta))[1]).sum(axis=0)
    if (np.abs(value.imag) > _IMAGINARY_ROUNDING * terms).any():
        raise ValueError(
            f"the system is complex at theta={', '.join(f'{t:g}' for t in theta)}, and "
            "python-control holds real systems only; use theta=0 or pi, or a ring with sites="
        )
    return value.real
