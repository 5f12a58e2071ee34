"""Static blocks: how people type them, their taps as arrays, and their values at given theta."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import batches, require_memory
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import public
from lsi.spatial.spatial_tf import SpatialTF, as_tf, series_of, wrap
from lsi.spatial.storage.series import Series

_COPIES = 12  # floats for each complex value, with those that its users make of it
_MANY_TAPS = 40  # from here on, the taps are evaluated axis by axis
_SPARSEST_BOX = 10  # unless they fill their box by less than one in so many
_ROUNDING = 1e-15  # what a sum of phases leaves of an imaginary part that cancels
_CANCELLED = 1e-14  # of the sum of the taps' moduli


class Taps(NamedTuple):
    """A static block as its `offsets` (taps, dimension) and `matrices` (taps, rows, columns)."""

    offsets: Array
    matrices: Array

    def at(self, thetas: Array) -> Array:
        """Return the matrices at the frequencies `thetas` (count, dimension)."""
        taps, rows, columns = self.matrices.shape
        work = f"a block of {rows}x{columns} at {len(thetas):,} frequencies"
        require_memory(_COPIES * len(thetas) * rows * columns, work, "use fewer states")
        if self.offsets.shape[1] > 1 and taps >= _MANY_TAPS and len(thetas) > 1 and rows * columns:
            widths = np.ptp(self.offsets, axis=0) + 1
            if widths.prod() <= _SPARSEST_BOX * taps:
                return self._axis_by_axis(thetas, widths.tolist())
        flat = self.matrices.reshape(taps, rows * columns)
        values = np.empty((len(thetas), rows * columns), dtype=complex)
        for piece in batches(np.arange(len(thetas)), taps):
            values[piece] = np.exp(-1j * (thetas[piece] @ self.offsets.T)) @ flat
        return values.reshape(len(thetas), rows, columns)

    def _axis_by_axis(self, thetas: Array, widths: list[int]) -> Array:
        """Evaluate the symbol with one exponential per offset along each axis, and not per tap."""
        lows = self.offsets.min(axis=0)
        shape = self.matrices.shape[1:]
        box = np.zeros((*widths, *shape), dtype=complex)
        np.add.at(box, tuple((self.offsets - lows).T), self.matrices)
        values = np.empty((len(thetas), *shape), dtype=complex)
        for rows in batches(np.arange(len(thetas)), box.size / widths[0]):
            piece = thetas[rows]
            total = box.reshape(widths[0], -1)
            for axis, (low, width) in enumerate(zip(lows, widths, strict=True)):
                angles, which = np.unique(piece[:, axis], return_inverse=True)
                phases = np.exp(-1j * np.outer(angles, low + np.arange(width)))
                if axis == 0:
                    total = (phases @ total)[which]
                else:
                    total = phases[which, None] @ total.reshape(len(piece), width, -1)
            values[rows] = total.reshape(len(piece), *shape)
        return values

    def block(self) -> SpatialTF:
        """Return the `SpatialTF`, given that the offsets are in lexicographic order."""
        return wrap(Series(self.offsets, 0, self.matrices[..., None]).trimmed())


def taps_of(block: SpatialTF, dimension: int) -> Taps:
    """Return the nonzero taps of a static block."""
    series = series_of(block).canonical
    return Taps(lattice.embed(series.offsets, dimension), series.window(0, 1)[..., 0])


def on_site_tap(offsets: Array, matrices: Array) -> Array:
    """Return the tap at offset 0 among the `matrices` (..., offset, row, column), or zeros."""
    return matrices[..., ~offsets.any(axis=1), :, :].sum(axis=-3)


def entry_sizes(block: SpatialTF) -> Array:
    """Return the sum of the taps' moduli for each entry of a static block.

    It bounds that entry at every theta.
    """
    return np.abs(taps_of(block, block.dimension).matrices).sum(axis=0)


def is_diagonal(block: SpatialTF) -> bool:
    """Return whether a static block is square, and keeps its entries apart."""
    rows, columns = block.shape
    return rows == columns and not (entry_sizes(block) * (1 - np.eye(rows))).any()


def symbol(block: SpatialTF, thetas: Array) -> Array:
    """Return the matrices of a static block at the frequencies `thetas` (count, dimension)."""
    return taps_of(block, thetas.shape[1]).at(thetas)


def cleared_symbol(block: SpatialTF, theta: Array) -> Array:
    """Return the matrix at one frequency, with zero where its taps cancel but for rounding."""
    (matrix,) = symbol(block, theta.reshape(1, -1))
    return np.where(np.abs(matrix) > _CANCELLED * entry_sizes(block), matrix, 0)


def real_if_possible(matrices: Sequence[Array]) -> list[Array]:
    """Return the real parts, if every imaginary part is only rounding.

    Real arithmetic is faster.
    """
    if all((np.abs(M.imag) <= _ROUNDING * np.abs(M).max(axis=0)).all() for M in matrices):
        return [np.ascontiguousarray(M.real) for M in matrices]
    return list(matrices)


Size = tuple[int, str]
"""A number of rows or columns, and the reason for it, such as ``(2, "A has 2 states")``."""


def as_block(
    value: Any, name: str, rows: Size | None = None, columns: Size | None = None
) -> SpatialTF:
    """Return `value` as a static `SpatialTF` with the given numbers of rows and columns.

    The known sizes decide whether a flat vector is a row or a column. Where both are known, None,
    an empty array and the number 0 are the zero block.
    """
    flat = None
    if rows:
        flat = (1, -1) if rows[0] == 1 else (-1, 1)
    elif columns:
        flat = (-1, 1) if columns[0] == 1 else (1, -1)
    series = series_of(as_tf(0 if value is None and rows and columns else value, name, flat=flat))
    if rows and columns and series.is_zero and series.shape[0] * series.shape[1] <= 1:
        return SpatialTF(np.zeros((rows[0], columns[0])))
    block = wrap(series)
    if not block.is_static():
        raise ValueError(
            f"{name} depends on z, but a block must be static; add states for its dynamics"
        )
    where = ""
    if isinstance(value, Mapping) and len(series.offsets):
        where = f" at offset {public(series.offsets[0])}"
    for found, wanted, kind in zip(block.shape, (rows, columns), ("row", "column"), strict=True):
        if wanted and found != wanted[0]:
            raise ValueError(f"{name} has {counted(found, kind)}{where}, but {wanted[1]}")
    return block


def as_state_matrix(value: Any, name: str = "A") -> tuple[SpatialTF, Size]:
    """Return `value` as a square block, and its size."""
    A = as_block(value, name)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} has shape {A.shape}, but must be square")
    return A, size_of(name, A.shape[0], "state")


def as_weight(value: Any, name: str, size: Size) -> SpatialTF:
    """Read a user's weight as a block.

    A scalar stands for a multiple of the identity, and a flat vector for a diagonal.
    """
    G = as_tf(value, name, flat=(-1, 1))
    if G.shape == (1, 1):
        return G * np.eye(size[0])
    if G.shape == as_tf(value, name, flat=(1, -1)).shape:
        return G
    series = series_of(G)
    return wrap(series.holding(series.data * np.eye(G.shape[0])[:, :, None]))


def size_of(owner: str, count: int, noun: str) -> Size:
    """Return the `Size` that `owner` sets."""
    return count, f"{owner} has {counted(count, noun)}"


def counted(count: int, noun: str) -> str:
    """Return ``"1 state"`` or ``"2 states"``."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
