"""Free a pencil of its units and time scale, and solve it."""

import attrs
import numpy as np

from lsi.arguments import Array
from lsi.solvers.deflation import deflate, normalize_inputs
from lsi.solvers.edges import definitions, peel, work_inwards
from lsi.solvers.elimination import DISTURBANCE, cleared, product, twin
from lsi.solvers.family import Family
from lsi.solvers.pencil import Pencil
from lsi.solvers.scaling import equilibrate_groups

_WEAK, _SLOW = 1e-3, 1e-2
_SMALLEST_EXPONENT = -150  # of a unit, so that its square is far from underflow


@attrs.frozen(eq=False)
class ScaledPencil:
    """A pencil in ``(z - center) / rate`` and ``v / units``; `values` is the twin of [E; F]."""

    pencil: Pencil
    values: Array
    units: Array
    center: float
    rate: float

    @classmethod
    def of(
        cls,
        pencil: Pencil,
        time_scale: float | None,
        seed: int,
        fading: bool = False,
        disturbance: float = DISTURBANCE,
    ) -> "ScaledPencil":
        """Scale for dynamics that take `time_scale` steps, or with None, find that number too.

        If `fading`, the units shrink at each hop by the strength of the coupling, as the solution
        does. A weak coupling then neither distorts the units on a site nor makes a weak pivot.
        """
        diagonal = _diagonal(pencil)
        center = float(diagonal[len(diagonal) // 2]) if len(diagonal) else 0.0
        values = twin(np.stack([pencil.E, pencil.F]), seed, disturbance)
        values[:, 1] = cleared(values[:, 1] + center * values[:, 0], np.abs(pencil.F))

        layout = pencil.rows, pencil.columns, pencil.row_groups, pencil.column_groups
        given = time_scale or 1.0
        values[:, 1] *= given
        fixed = 2 if time_scale else 1
        outwards = pencil.row_hops[pencil.rows] - pencil.column_hops[pencil.columns]
        sizes = values[0] * (outwards == 0) if fading else values[0]
        (_, fitted), rows, units = equilibrate_groups(sizes, *layout, fixed_layers=fixed)
        values[:, 1] *= fitted
        if fading:
            scaled = np.abs(values[0]) * rows[pencil.rows] * units[pencil.columns]
            coupling = np.clip(scaled[:, outwards > 0].max(initial=0.0) or 1.0, None, 1.0)
            exponents = np.round(np.log2(coupling) * pencil.column_hops)
            units = units * 2.0 ** np.maximum(exponents, _SMALLEST_EXPONENT)
        units = units / units[-1]
        return cls(pencil, values * units[pencil.columns], units, center, 1 / (given * fitted))

    def is_delicate(self) -> bool:
        """Whether the dynamics may be slow, or weak terms remain after scaling."""
        diagonal = _diagonal(self.pencil)
        slow = len(diagonal) and np.abs(np.abs(diagonal) - 1).max() < 5 * _SLOW
        return bool(slow or self.rate < _SLOW or self.has_weak_terms())

    def has_weak_terms(self) -> bool:
        """Whether an equation has terms that are orders of magnitude apart."""
        sizes, largest = np.abs(self.values[0]), np.zeros(len(self.pencil.row_groups))
        np.maximum.at(largest, self.pencil.rows, sizes.max(axis=0))
        return bool(((sizes > 0) & (sizes < _WEAK * largest[self.pencil.rows])).any())

    def family(self, edges_first: bool) -> Family:
        """All causal solutions. Raises `UnsolvableError` if there are none."""
        width, (layer, entry) = len(self.units), np.nonzero(self.values[0])
        row, column = self.pencil.rows[entry], layer * width + self.pencil.columns[entry]
        values = self.values[:, layer, entry]
        defining = definitions(row, column, width)
        defined, waits = column[defining] - width, np.isin(row, row[defining])
        others = row[~waits], column[~waits], values[:, ~waits]
        rows, alive = peel(*others, self.pencil.places, ~np.isin(np.arange(width), defined))
        if edges_first:
            rows, basis = work_inwards(rows, self.pencil.places[alive])
            drift, on_basis = deflate(rows)
            on_alive = product(basis, on_basis)
        else:
            drift, on_alive = deflate(rows)
        drift, on_alive = normalize_inputs(drift, on_alive)

        outputs = np.zeros((2, width, on_alive.shape[2]))
        outputs[:, alive] = on_alive
        waiting = np.zeros((2, len(defining), width))
        owner = np.searchsorted(row[defining], row[waits])
        waiting[:, owner, column[waits] - width] = values[:, waits]
        outputs[:, defined] = -product(waiting, outputs) / values[:, defining, None]
        return Family(drift, outputs, self.units, self.center, self.rate)


def _diagonal(pencil: Pencil) -> Array:
    """The factors with which unknowns carry themselves to the next step, in ascending order."""
    carried = (pencil.E * pencil.F != 0) & (pencil.columns < len(pencil.places) - 1)
    return np.sort(-pencil.F[carried] / pencil.E[carried])
