"""Static Laurent matrices as arrays, and their values at given frequencies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.storage.series import Series
from lsi.algebra.transfer.spatial_tf import SpatialTF, series_of, wrap
from lsi.base.arguments import Array

_PHASES_AT_ONCE = 250_000  # 4 MB; frequencies times taps can be far more
_MANY_TAPS, _SPARSEST = 40, 10  # from so many taps that fill their box by one in so many
_ROUNDING = 1e-15  # what a sum of phases leaves of an imaginary part that cancels
_CANCELLED = 1e-14  # of the sum of the taps' moduli


class Taps(NamedTuple):
    """A static block as its `offsets` (taps, dimension) and `matrices` (taps, rows, columns)."""

    offsets: Array
    matrices: Array

    def at(self, thetas: Array) -> Array:
        """The matrices at the frequencies `thetas` (count, dimension)."""
        taps, rows, columns = self.matrices.shape
        if self.offsets.shape[1] > 1 and taps >= _MANY_TAPS and len(thetas) > 1 and rows * columns:
            widths = np.ptp(self.offsets, axis=0) + 1
            if widths.prod() <= _SPARSEST * taps:
                return self._axis_by_axis(thetas, widths.tolist())
        flat, size = self.matrices.reshape(taps, rows * columns), 1 + _PHASES_AT_ONCE // (taps + 1)
        values = np.empty((len(thetas), rows * columns), dtype=complex)
        for first in range(0, len(thetas), size):
            piece = slice(first, first + size)
            values[piece] = np.exp(-1j * (thetas[piece] @ self.offsets.T)) @ flat
        return values.reshape(len(thetas), rows, columns)

    def _axis_by_axis(self, thetas: Array, widths: list[int]) -> Array:
        """The same with one exponential per offset along each axis, and not per tap."""
        lows, shape = self.offsets.min(axis=0), self.matrices.shape[1:]
        box = np.zeros((*widths, *shape), dtype=complex)
        np.add.at(box, tuple((self.offsets - lows).T), self.matrices)
        values = np.empty((len(thetas), *shape), dtype=complex)
        size = 1 + _PHASES_AT_ONCE * widths[0] // (box.size + 1)
        for first in range(0, len(thetas), size):
            piece, total = thetas[first : first + size], box.reshape(widths[0], -1)
            for axis, (low, width) in enumerate(zip(lows, widths, strict=True)):
                angles, which = np.unique(piece[:, axis], return_inverse=True)
                phases = np.exp(-1j * np.outer(angles, low + np.arange(width)))
                if axis == 0:
                    total = (phases @ total)[which]
                else:
                    total = phases[which, None] @ total.reshape(len(piece), width, -1)
            values[first : first + size] = total.reshape(len(piece), *shape)
        return values

    def block(self) -> SpatialTF:
        """The `SpatialTF`, given that the offsets are in lexicographic order."""
        return wrap(Series(self.offsets, 0, self.matrices[..., None]).trimmed())


def taps_of(block: SpatialTF, dimension: int) -> Taps:
    """The nonzero taps of a static block."""
    series = series_of(block).canonical
    return Taps(lattice.embed(series.offsets, dimension), series.window(0, 1)[..., 0])


def entry_sizes(block: SpatialTF) -> Array:
    """For each entry of a static block, the sum of its taps' moduli: a bound at every theta."""
    return np.abs(taps_of(block, block.dimension).matrices).sum(axis=0)


def is_diagonal(block: SpatialTF) -> bool:
    """Whether a static block is square, and keeps its entries apart."""
    rows, columns = block.shape
    return rows == columns and not (entry_sizes(block) * (1 - np.eye(rows))).any()


def symbol(block: SpatialTF, thetas: Array) -> Array:
    """The matrices of a static block at the frequencies `thetas` (count, dimension)."""
    return taps_of(block, thetas.shape[1]).at(thetas)


def cleared_symbol(block: SpatialTF, theta: Array) -> Array:
    """Return the matrix at one frequency, with zero where its taps cancel but for rounding."""
    (matrix,) = symbol(block, theta.reshape(1, -1))
    return np.where(np.abs(matrix) > _CANCELLED * entry_sizes(block), matrix, 0)


def real_if_possible(matrices: Sequence[Array]) -> list[Array]:
    """The real parts, if every imaginary part is only rounding; real arithmetic is faster."""
    if all((np.abs(M.imag) <= _ROUNDING * np.abs(M).max(axis=0)).all() for M in matrices):
        return [np.ascontiguousarray(M.real) for M in matrices]
    return list(matrices)
