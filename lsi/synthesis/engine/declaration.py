"""From affine equations in `SpatialTF`s to equations in finitely many sequences."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from lsi._base.arguments import Array, as_integer
from lsi._numerics.modes import Modes
from lsi._numerics.scaling import equilibrate, nonzero
from lsi.spatial import offsets as lattice
from lsi.spatial.operations import entry_norms, from_coefficients, monomials
from lsi.spatial.spatial_tf import SpatialTF, as_tf, with_sampling_time
from lsi.spatial.symmetry import generic_frequencies, lattice_symmetries
from lsi.spatial.taps import Taps
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.recursions.pencil import PolynomialMatrix

Shapes = Mapping[str, tuple[int, int]]
AffineFunction = Callable[[dict[str, SpatialTF]], Sequence[SpatialTF]]

_SAME_COEFFICIENT_RTOL = 1e-14  # for two that a symmetry swaps
_PROBE_SPACING = 1 << 32  # between the probes of two entries: more than any real offset


@attrs.frozen(eq=False)
class Stencil:
    """An affine function of unknown maps, as a list of its terms.

    The entries of all results are numbered row by row, and so are those of all unknowns; one more
    column stands for the constant 1. Term i adds ``values[i] z^-lags[i] shift(offsets[i])`` times
    the unknown `columns[i]` to the result `rows[i]`.
    """

    rows: Array
    columns: Array
    offsets: Array
    lags: Array
    values: Array
    shape: tuple[int, int]

    def is_invariant(self, symmetry: Array) -> bool:
        """Return whether the function stays as it is when `symmetry` maps every offset."""
        labels = np.column_stack([self.rows, self.columns, self.lags])
        places = lattice.locate(
            np.hstack([labels, self.offsets @ symmetry]), np.hstack([labels, self.offsets])
        )
        gaps = np.abs(self.values[places] - self.values)
        return bool(
            (places >= 0).all() and (gaps <= _SAME_COEFFICIENT_RTOL * np.abs(self.values)).all()
        )

    def keeps_norm(self, symmetry: Array) -> bool:
        """Return whether the norm of the result stays when the unknowns are mapped by `symmetry`.

        That is less than invariance: the gap to the vehicle ahead has the norm of the gap behind.
        """
        if self.is_invariant(symmetry):
            return True
        # Two Laurent polynomials that agree at a generic point are the same.
        (theta,) = generic_frequencies(len(symmetry), 1)
        grams = []
        for offsets in (self.offsets, self.offsets @ symmetry):
            value = self._dense(self.values * np.exp(-1j * (offsets @ theta + self.lags)))
            grams.append(value.conj().T @ value)
        size = self.moduli()
        return bool((np.abs(grams[0] - grams[1]) <= _SAME_COEFFICIENT_RTOL * (size.T @ size)).all())

    def moduli(self) -> Array:
        """Return the sum of the terms' moduli, for each result entry and unknown entry."""
        return self._dense(np.abs(self.values))

    def _dense(self, values: Array) -> Array:
        matrix = np.zeros(self.shape, dtype=values.dtype)
        np.add.at(matrix, (self.rows, self.columns), values)
        return matrix


def trace(function: AffineFunction, shapes: Shapes, dimension: int, name: str) -> Stencil:
    """Find the stencil of `function` by calling it once.

    Each unknown entry is a unit tap at its own, very distant offset. The function commutes with
    shifts, so what it does to each entry can be read off near that offset.
    """
    count = sum(rows * columns for rows, columns in shapes.values())
    probes = {}
    first = 0
    for key, shape in shapes.items():
        size = shape[0] * shape[1]
        offsets = np.zeros((size, dimension), dtype=np.int64)
        # Codes above count, so that a product of two unknowns lands beyond all of them.
        offsets[:, 0] = (count + 1 + first + np.arange(size)) * _PROBE_SPACING
        probes[key] = Taps(offsets, np.eye(size).reshape(size, *shape)).block()
        first += size
    terms = []
    first = 0
    for result in function(probes):
        G = as_tf(result, name)
        if G.order:
            raise ValueError(
                f"{name} must be polynomial in z and 1/z; clear the denominator, or declare the "
                "filtered signal as a latent map"
            )
        found = monomials(G, dimension)
        rows = first + found.rows * G.shape[1] + found.columns
        terms.append((rows, found.offsets, found.lags, found.values))
        first += G.shape[0] * G.shape[1]
    if not terms:
        raise ValueError(f"{name} returned nothing; it must return at least one SpatialTF")
    rows, offsets, lags, values = (np.concatenate(part) for part in zip(*terms, strict=True))
    codes = (offsets[:, 0] + _PROBE_SPACING // 2) // _PROBE_SPACING
    if ((codes != 0) & ((codes <= count) | (codes > 2 * count))).any():
        raise ValueError(f"{name} must be affine in the maps, but multiplies or divides by them")
    offsets[:, 0] -= codes * _PROBE_SPACING
    columns = np.where(codes == 0, count, codes - count - 1)
    return Stencil(rows, columns, offsets, lags, values, (first, count + 1))


@attrs.frozen(eq=False)
class MapLayout:
    """Where the taps of one unknown map stand among the unknown sequences.

    From the time `delay` on, the entries of the tap at `offsets[k]` are the sequences
    `variables[k]`. Taps that a symmetry maps to each other share their sequences.
    """

    offsets: Array
    delay: int
    variables: Array


@attrs.frozen(eq=False)
class Layout:
    """The numbering of all unknown sequences. One more number, `size`, is the unit impulse."""

    maps: Mapping[str, MapLayout]
    symmetries: Sequence[Array]
    size: int

    @classmethod
    def of(
        cls,
        shapes: Shapes,
        supports: Mapping[str, Array],
        symmetries: Sequence[Array] = (),
        delays: Mapping[str, int] | None = None,
    ) -> "Layout":
        """Number the taps within `supports`, one per orbit of the group `symmetries`."""
        maps = {}
        size = 0
        for name, (rows, columns) in shapes.items():
            _, orbits = np.unique(
                lattice.orbit_leaders(supports[name], symmetries), return_inverse=True
            )
            entries = np.arange(rows * columns).reshape(rows, columns)
            variables = size + orbits[:, None, None] * entries.size + entries
            maps[name] = MapLayout(supports[name], delays[name] if delays else 0, variables)
            size = int(variables.max(initial=size - 1)) + 1
        return cls(maps, symmetries, size)

    def entries(self) -> Array:
        """Return the column in a stencil of each sequence, and of the impulse."""
        entries = np.empty(self.size + 1, dtype=np.int64)
        first = 0
        for layout in self.maps.values():
            _, rows, columns = layout.variables.shape
            entries[layout.variables] = first + np.arange(rows * columns).reshape(rows, columns)
            first += rows * columns
        entries[-1] = first
        return entries

    def places(self) -> Array:
        """Return a number for the orbit of offsets of each sequence, and of the impulse."""
        offsets, _ = lattice.unique(np.vstack([layout.offsets for layout in self.maps.values()]))
        orbits = lattice.orbit_leaders(offsets, self.symmetries)
        places = np.full(self.size + 1, -1)
        for layout in self.maps.values():
            places[layout.variables] = orbits[lattice.locate(layout.offsets, offsets), None, None]
        return places

    def hops(self) -> Array:
        """Return the distance in hops of the offsets of each sequence, and of the impulse."""
        hops = np.zeros(self.size + 1, dtype=np.int64)
        for layout in self.maps.values():
            hops[layout.variables] = lattice.distance(layout.offsets)[:, None, None]
        return hops

    def lift(self, stencil: Stencil) -> tuple[PolynomialMatrix, Array]:
        """Return the matrix from the sequences to the taps of the result.

        Also return the (entry, offset) of each of its rows. Where the result shares the symmetries,
        one row stands for its whole orbit, with the weight that keeps the norm.
        """
        origin = np.zeros((1, stencil.offsets.shape[1]), dtype=np.int64)
        impulse = MapLayout(origin, 0, np.full((1, 1, 1), self.size))
        pieces = []
        first = 0
        for layout in [*self.maps.values(), impulse]:
            _, rows, columns = layout.variables.shape
            variables = layout.variables.reshape(len(layout.offsets), rows * columns)
            mine = (stencil.columns >= first) & (stencil.columns < first + rows * columns)
            term, tap = np.indices((mine.sum(), len(variables))).reshape(2, -1)
            term = np.flatnonzero(mine)[term]
            labels = np.column_stack(
                [stencil.rows[term], stencil.offsets[term] + layout.offsets[tap]]
            )
            lags = stencil.lags[term] + layout.delay
            pieces.append(
                (labels, variables[tap, stencil.columns[term] - first], lags, stencil.values[term])
            )
            first += rows * columns
        labels, variables, lags, values = (np.concatenate(p) for p in zip(*pieces, strict=True))
        if len(self.symmetries) > 1 and all(map(stencil.is_invariant, self.symmetries[1:])):
            offsets, places = lattice.unique(labels[:, 1:])
            leaders = lattice.orbit_leaders(offsets, self.symmetries)
            weights = np.sqrt(np.bincount(leaders, minlength=len(offsets)))[places]
            keep = weights > 0
            labels = labels[keep]
            variables = variables[keep]
            lags = lags[keep]
            values = (values * weights)[keep]
        labels, rows = lattice.unique(labels)
        return PolynomialMatrix(rows, variables, lags, values, (len(labels), self.size + 1)), labels

    def unpack(self, coefficients: Array, modes: Modes) -> dict[str, SpatialTF]:
        """Return the maps, given a row of causal coefficients for each sequence."""
        return {
            name: from_coefficients(taps.offsets, taps.delay, coefficients[taps.variables], modes)
            for name, taps in self.maps.items()
        }


def problem_symmetries(equations: Iterable[Stencil], performance: Stencil) -> list[Array]:
    """Return the group that keeps the equations and the cost.

    The cost is convex, so the mean of an optimum over this group is an optimum too.
    """
    identity, *others = lattice_symmetries(performance.offsets.shape[1])
    for stencil in equations:
        others = [symmetry for symmetry in others if stencil.is_invariant(symmetry)]
    return [identity, *filter(performance.keeps_norm, others)]


_SPILL_SHARE = 1e-6  # an entry counts as at least this share of the largest, in natural units
_HUGE_MAP = 1e7  # in natural units, beside the impulse
_FEW_ENTRIES = 50  # with more entries, rounding grows, and that share with it
_MOST_GROWTH = 100  # of the number of entries that is counted


@attrs.frozen(eq=False, slots=False)
class Declaration:
    """The unknown `maps`, the `equations` that must vanish, and the `performance` map."""

    maps: Mapping[str, Map]
    equations: Callable[[Responses], Sequence[SpatialTF]]
    performance: Callable[[Responses], SpatialTF]
    find_latent_reach: Callable[[], int]
    responses_type: type[Responses]
    dimension: int
    dt: float | None

    @property
    def names(self) -> list[str]:
        """The maps that are not latent."""
        return [name for name, declared in self.maps.items() if not declared.latent]

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        return {name: (declared.rows, declared.columns) for name, declared in self.maps.items()}

    @property
    def entries(self) -> int:
        """The number of entries of all maps."""
        return sum(rows * columns for rows, columns in self.shapes.values())

    @cached_property
    def latent_reach(self) -> int:
        return as_integer(self.find_latent_reach(), "latent_reach()", minimum=0)

    def responses(self, values: Mapping[str, SpatialTF]) -> Responses:
        """Return the values of all maps, in their declared order."""
        latent = set(self.maps) - set(self.names)
        return self.responses_type(
            {name: with_sampling_time(values[name], self.dt) for name in self.maps}, latent
        )

    @cached_property
    def equation_stencil(self) -> Stencil:
        return trace(
            lambda m: self._equations(self.responses(m)), self.shapes, self.dimension, "equations()"
        )

    @cached_property
    def performance_stencil(self) -> Stencil:
        return trace(
            lambda m: [self.performance(self.responses(m))],
            self.shapes,
            self.dimension,
            "performance()",
        )

    @cached_property
    def symmetries(self) -> list[Array]:
        return problem_symmetries([self.equation_stencil], self.performance_stencil)

    @cached_property
    def _term_sizes(self) -> tuple[Array, Array]:
        """The moduli of the equations' coefficients, and a natural unit for each unknown entry."""
        moduli = self.equation_stencil.moduli()
        return moduli, equilibrate(moduli[None])[2]

    def is_huge(self, responses: Responses) -> bool:
        """Return whether a map is so large that rounding may have drowned the others."""
        sizes = stacked_norms([responses[name] for name in self.maps])
        _, units = self._term_sizes
        return bool((sizes / units[:-1]).max() * units[-1] > _HUGE_MAP)

    def residual(self, responses: Responses) -> float:
        """Return the largest norm of an equation's entry, relative to the norms of its terms."""
        moduli, units = self._term_sizes
        sizes = np.append(stacked_norms([responses[name] for name in self.maps]), 1.0)
        # An entry that should be zero holds noise from the others, in whatever units they have.
        sizes += (
            _SPILL_SHARE
            * np.clip(self.entries / _FEW_ENTRIES, 1, _MOST_GROWTH) ** 2
            * units
            * (sizes / units).max()
        )
        return float((stacked_norms(self._equations(responses)) / nonzero(moduli @ sizes)).max())

    def _equations(self, responses: Responses) -> Sequence[SpatialTF]:
        """Return the user's equations.

        Free maps, such as Youla's parameter, have none. They then get the equation 0 = 0.
        """
        equations = self.equations(responses)
        is_empty = isinstance(equations, Sequence) and not equations
        return [SpatialTF(0.0)] if is_empty else equations


def stacked_norms(maps: Sequence[SpatialTF]) -> Array:
    """Return the norm of every entry, numbered as in a stencil."""
    return np.concatenate([entry_norms(G).ravel() for G in maps])
