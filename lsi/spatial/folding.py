"""Blocks on finitely many sites: as matrices, acting on signals, and in python-control."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_array
from lsi._base.names import Names
from lsi._base.resources import EXPORT_COPIES, require_memory
from lsi.errors import TooLargeError
from lsi.spatial import offsets as lattice
from lsi.spatial.box import Box
from lsi.spatial.graph import Graph, are_even_taps
from lsi.spatial.layout import SignalLayout
from lsi.spatial.offsets import public
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, symbol, taps_of

if TYPE_CHECKING:
    import control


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
    rows, columns = taps.shape[2:]
    is_used = np.asarray(taps.any(axis=0))
    terms = [(np.zeros(0), np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64))]
    work = f"a matrix of {sites}"
    require_memory(_FLOATS_PER_NONZERO * sites.count * is_used.sum(), work, "ask for fewer")
    for tap, (readers, sources, factors) in enumerate(sites.couplings(offsets)):
        row, column = np.nonzero(is_used[tap])
        if len(readers) > sites.count:
            require_memory(_FLOATS_PER_NONZERO * len(readers) * len(row), work, "ask for fewer")
        values = taps[:, tap, row, column].T[:, blocks.which[readers]] * factors
        terms.append((values, rows * readers + row[:, None], columns * sources + column[:, None]))
    values, *where = (np.concatenate(parts, axis=None) for parts in zip(*terms, strict=True))
    matrix = scipy.sparse.csr_array((values, where), (sites.count * rows, sites.count * columns))
    matrix.eliminate_zeros()
    return matrix


def unfold(matrix: Sparse, sites: Sites) -> PerSite[Taps]:
    """Return taps for each site that `fold_onto_sites` turns into this `matrix`."""
    rows, columns = (size // sites.count for size in matrix.shape)
    entries = scipy.sparse.coo_array(matrix)
    readers, row = np.divmod(entries.row.astype(np.int64), max(rows, 1))
    sources, column = np.divmod(entries.col.astype(np.int64), max(columns, 1))
    pairs, pair = np.unique(readers * sites.count + sources, return_inverse=True)
    offsets, tap = lattice.unique(sites.offsets_between(*np.divmod(pairs, sites.count)))
    shape = sites.count, len(offsets), rows, columns
    require_memory(math.prod(shape), f"a law for each site of {sites}", "ask for fewer")
    taps = np.zeros(shape)
    taps[readers, tap[pair], row, column] = entries.data
    return PerSite.of([Taps(offsets, matrices) for matrices in taps])


def by_link(blocks: PerSite[SpatialTF], sites: Sites) -> PerSite[SpatialTF]:
    """Return blocks that act alike, and whose offsets are those of the table `Sites.sources`."""
    if not has_even_taps(blocks, sites):
        return blocks
    return unfold(fold_onto_sites(blocks, sites), sites).map(Taps.block)


def has_even_taps(blocks: PerSite[SpatialTF], sites: Sites) -> bool:
    """Return whether the `blocks` act through the Laplacian of a graph."""
    if sites.offsets_add:
        return False
    return any(are_even_taps(taps_of(G, 1).offsets) for G in blocks.kinds)


def extent_on(blocks: PerSite[SpatialTF], sites: Sites) -> int:
    """Return the most hops over which one of the sites reads."""
    offsets, taps = stacked_taps(blocks, sites.dimension)
    is_read = np.asarray(taps.any(axis=(2, 3)))[blocks.which].T
    return int(sites.hops(offsets)[is_read].max(initial=0))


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
    is fastest on signals in Fortran order, and returns such. Even taps on a graph get these copies
    from Chebyshev's recurrence.
    """

    def __init__(self, blocks: PerSite[SpatialTF], sites: Sites) -> None:
        self._rows = blocks.kinds[0].shape[0]
        self._matrix = None
        if not (blocks.is_uniform and is_stencil_faster(sites, self._rows)):
            self._matrix = fold_onto_sites(blocks, sites)
            return
        offsets, taps = taps_of(blocks.kinds[0], sites.dimension)
        self._graph = sites if isinstance(sites, Graph) and are_even_taps(offsets) else None
        if self._graph:
            self._gains = np.zeros((offsets.max() + 1, *taps.shape[1:]))
            self._gains[np.abs(offsets[:, 0])] = taps
            return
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
        if self._graph:
            copies = self._graph.even_shifts(np.ascontiguousarray(signal))
            return np.sum([copy @ tap.T for tap, copy in zip(self._gains, copies, strict=False)], 0)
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


def as_place(sites: Any, boundary: Any, theta: Any, dimension: int) -> Sites | Array:
    """Return the lattice, or the one frequency, that a user's arguments stand for."""
    if (sites is None) == (theta is None):
        raise ValueError("give either sites, for a ring or torus, or theta, for one frequency")
    if sites is not None:
        return Box.of(sites, boundary, dimension)
    if not isinstance(boundary, str) or boundary != "periodic":
        raise ValueError("boundary is for sites, not for one theta")
    point = as_array(theta, "theta").ravel()
    if dimension and len(point) != dimension:
        raise ValueError(f"theta has {len(point)} entries, but the lattice has {dimension} axes")
    return point


def to_control(
    A: SpatialTF,
    B: Mapping[str, SpatialTF],
    C: Mapping[str, SpatialTF],
    D: Sequence[Sequence[SpatialTF]],
    *,
    state: str,
    dt: float,
    place: Sites | Array,
    names: Names,
) -> "control.StateSpace":
    """Build the python-control system of a lattice's blocks, on some sites or at one frequency.

    B and C map signal names to blocks. Each signal is stacked site by site, one by one.
    """
    sites = place if isinstance(place, Sites) else Box(())

    def matrix(block: SpatialTF) -> Sparse:
        if isinstance(place, Sites):
            return fold_onto_sites(PerSite.alike(block, place.count), place)
        return scipy.sparse.csr_array(_real_symbol(block, place))

    rows = [[A, *B.values()], *([G, *row] for G, row in zip(C.values(), D, strict=True))]
    return state_space(
        lambda: [list(map(matrix, row)) for row in rows],
        SignalLayout.of(sites, state, A.shape[0], names),
        [SignalLayout.of(sites, signal, G.shape[1], names) for signal, G in B.items()],
        [SignalLayout.of(sites, signal, G.shape[0], names) for signal, G in C.items()],
        dt,
    )


def state_space(
    find_blocks: Callable[[], Sequence[Sequence[Sparse]]],
    state: SignalLayout,
    inputs: Sequence[SignalLayout],
    outputs: Sequence[SignalLayout],
    dt: float,
) -> "control.StateSpace":
    """Build a python-control system whose signals are as users stack them, if it fits in memory.

    The blocks lead from the `state` and each of the `inputs` to the next state and the `outputs`.
    """
    import control

    rows, columns = ([state, *signals] for signals in (outputs, inputs))
    height, width = (sum(each.sites.count * each.size for each in side) for side in (rows, columns))
    work = f"sites={public(state.sites.shape)}" if state.sites.shape else "the whole"
    require_memory(
        EXPORT_COPIES * height * width,
        f"{work}, as a dense {height}x{width} system,",
        "lsi.simulate and lsi.verify need no such matrix",
    )
    whole = np.block(
        [
            [
                M[row.stacked][:, column.stacked].toarray()
                for M, column in zip(blocks, columns, strict=True)
            ]
            for blocks, row in zip(find_blocks(), rows, strict=True)
        ]
    )
    n = len(state.stacked)
    return control.ss(
        whole[:n, :n],
        whole[:n, n:],
        whole[n:, :n],
        whole[n:, n:],
        dt=dt,
        states=state.labels,
        inputs=[label for layout in inputs for label in layout.labels],
        outputs=[label for layout in outputs for label in layout.labels],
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
