"""Static Laurent matrices at given frequencies, and on finite rings, tori and strings."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.reading import as_series
from lsi.algebra.series import Series
from lsi.algebra.spatial_tf import SpatialTF, wrap
from lsi.arguments import Array, as_array
from lsi.errors import TooLargeError
from lsi.limits import EXPORT_COPIES, require_memory

if TYPE_CHECKING:
    import control

_MOST_ENTRIES = 500_000_000


class Taps(NamedTuple):
    """A static block as its `offsets` (taps, dimension) and `matrices` (taps, rows, columns)."""

    offsets: Array
    matrices: Array

    def at(self, thetas: Array) -> Array:
        """The matrices at the frequencies `thetas` (count, dimension)."""
        taps, rows, columns = self.matrices.shape
        values = np.exp(-1j * (thetas @ self.offsets.T)) @ self.matrices.reshape(
            taps, rows * columns
        )
        return values.reshape(len(thetas), rows, columns)

    def block(self) -> SpatialTF:
        """The `SpatialTF`, given that the offsets are in lexicographic order."""
        return wrap(Series(self.offsets, 0, self.matrices[..., None]).trimmed())


def taps_of(block: SpatialTF, dimension: int) -> Taps:
    """The nonzero taps of a static block."""
    series = as_series(block, "block").canonical
    return Taps(lattice.embed(series.offsets, dimension), series.window(0, 1)[..., 0])


def symbol(block: SpatialTF, thetas: Array) -> Array:
    """The matrices of a static block at the frequencies `thetas` (count, dimension)."""
    return taps_of(block, thetas.shape[1]).at(thetas)


def real_if_possible(matrices: Sequence[Array]) -> list[Array]:
    """The real parts, if every imaginary part is only rounding; real arithmetic is faster."""
    if all((np.abs(M.imag) <= 1e-15 * np.abs(M).max(axis=0)).all() for M in matrices):
        return [np.ascontiguousarray(M.real) for M in matrices]
    return list(matrices)


def on_sites(block: SpatialTF, sites: tuple[int, ...], *, periodic: bool = True) -> Array:
    """The global matrix, site by site. Unless `periodic`, missing neighbours count as zero."""
    count, (rows, columns) = math.prod(sites), block.shape
    if count**2 * rows * columns > _MOST_ENTRIES:
        raise TooLargeError(
            f"sites={lattice.public(sites)} needs a dense {count * rows}x{count * columns} matrix, "
            f"above the limit of {_MOST_ENTRIES:.0e} entries; lsi.simulate needs no such matrix"
        )
    matrix = np.zeros((count, rows, count, columns))
    targets = np.indices(sites).reshape(len(sites), -1).T
    for offset, tap in zip(*taps_of(block, len(sites)), strict=True):
        sources = targets - offset
        present = periodic | ((sources >= 0) & (sources < sites)).all(axis=1)
        wrapped = np.ravel_multi_index(tuple(sources[present].T), sites, mode="wrap")
        matrix[np.flatnonzero(present), :, wrapped, :] += tap
    return matrix.reshape(count * rows, count * columns)


def to_control(
    A: SpatialTF,
    B: Mapping[str, SpatialTF],
    C: Mapping[str, SpatialTF],
    D: Sequence[Sequence[SpatialTF]],
    *,
    state: str,
    dt: float,
    dimension: int,
    sites: Any,
    theta: Any,
) -> "control.StateSpace":
    """A python-control system on a ring of `sites`, or at one `theta`.

    B and C map signal names to blocks. Each signal is stacked site by site, one after the other.
    """
    import control

    if (sites is None) == (theta is None):
        raise ValueError("give either sites, for a ring or torus, or theta, for one frequency")
    shape = (1,) if sites is None else lattice.as_sites(sites, dimension)

    count = math.prod(shape)
    rows = count * (A.shape[0] + sum(block.shape[0] for block in C.values()))
    columns = count * (A.shape[0] + sum(block.shape[1] for block in B.values()))
    require_memory(
        EXPORT_COPIES * rows * columns,
        f"sites={sites}, as a dense {rows}x{columns} system,",
        "lsi.simulate and lsi.verify need no such matrix",
    )

    def matrix(block: SpatialTF) -> Array:
        return on_sites(block, shape) if theta is None else _real_symbol(block, theta, dimension)

    def labels(name: str, size: int) -> list[str]:
        return [f"{name}[{i}]" for i in range(count * size)]

    return control.ss(
        matrix(A),
        np.hstack([matrix(block) for block in B.values()]),
        np.vstack([matrix(block) for block in C.values()]),
        np.block([[matrix(block) for block in row] for row in D]),
        dt=dt,
        states=labels(state, A.shape[0]),
        inputs=[label for name, block in B.items() for label in labels(name, block.shape[1])],
        outputs=[label for name, block in C.items() for label in labels(name, block.shape[0])],
    )


def _real_symbol(block: SpatialTF, theta: Any, dimension: int) -> Array:
    point = as_array(theta, "theta").reshape(1, -1)
    if dimension and point.shape[1] != dimension:
        raise ValueError(
            f"theta has {point.shape[1]} entries, but the lattice has {dimension} axes"
        )
    value = symbol(block, point)[0]
    terms = np.abs(taps_of(block, point.shape[1])[1]).sum(axis=0)
    if (np.abs(value.imag) > 1e-12 * terms).any():
        raise ValueError(
            f"the system is complex at theta={theta}, and python-control holds real systems only; "
            "use theta=0 or pi, or a ring with sites="
        )
    return value.real
