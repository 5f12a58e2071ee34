"""The part of a map that a norm is taken of, and the form in which a program holds that norm."""

from typing import NamedTuple

import attrs
import numpy as np

from lsi.arguments import Array
from lsi.synthesis.convex.affine_map import AffineMap


@attrs.define(eq=False)
class Part:
    """Some `rows` and `columns` of a map. The map changes as its basis grows."""

    map: AffineMap
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @property
    def counts(self) -> Array:
        """How often each kind of entry occurs in each row: (row, kind)."""
        taps = self.map.taps
        inside = (taps.rows == np.array(self.rows)[:, None]) & np.isin(taps.columns, self.columns)
        return inside @ (taps.kinds[:, None] == np.arange(len(taps.sequences.C))).astype(float)


class Relaxed(NamedTuple):
    """The largest 2-norm among the ``matrix[i] @ [1; x]``; or the largest of ``sums @ |that|``."""

    matrix: Array
    sums: Array | None = None

    def each(self, x: Array) -> Array:
        values = np.tensordot(self.matrix, np.append(1.0, x), 1)
        return np.linalg.norm(values, axis=1) if self.sums is None else self.sums @ np.abs(values)

    def at(self, x: Array) -> float:
        return float(self.each(x).max(initial=0.0))
