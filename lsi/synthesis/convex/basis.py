"""The feasible responses, and each closed-loop map, as affine functions of a vector x."""

import itertools
from functools import cached_property

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.hinf_norm import resolving_frequencies
from lsi._numerics.matrices import schur, triangular_resolvent
from lsi._numerics.modes import Modes, orthonormal_filters
from lsi._numerics.scaling import nonzero
from lsi.spatial import offsets as lattice
from lsi.synthesis.engine.declaration import Layout, Stencil
from lsi.synthesis.recursions.windows import Generators

_SAME_POLE_DISTANCE = 0.6  # pseudo-hyperbolic; within it, one pole serves for two
_SLOWEST_POLE_FACTOR = 3  # by which it is slower than the slowest mode of the H2 design
_FADED_SHARE = 1e-9  # of a response, which sums over time leave out
_FAST_RADIUS = 0.7  # up to it, plain delays serve as well as poles


@attrs.frozen(eq=False, slots=False)
class Basis:
    """The optimum, the other `generators`, and each lasting one through `count` filters.

    The filters are orthonormal, and those of a smaller `count` come first. So the cost is about
    that of the optimum times the norm of ``[1; x]``, and zeros pad a smaller basis's x.
    """

    generators: Generators
    count: int

    @cached_property
    def _poles(self) -> Array:
        """The poles of the filters in their order, with one of each conjugate pair."""
        eigenvalues = np.linalg.eigvals(self.generators.A)
        slow = eigenvalues[(np.abs(eigenvalues) > _FAST_RADIUS) & (eigenvalues.imag >= 0)]
        chosen = [0j]
        if len(slow):
            gap = np.abs(1 - slow).min() / _SLOWEST_POLE_FACTOR
            for pole in [
                *slow[np.argsort(-np.abs(slow))],
                *(1 - gap * 2.0 ** np.arange(-np.log2(gap))),
            ]:
                distances = [abs((pole - other) / (1 - np.conj(other) * pole)) for other in chosen]
                if min(distances) > _SAME_POLE_DISTANCE:
                    chosen.append(complex(pole))
        poles: list[complex] = []
        size = 0
        for pole in itertools.cycle(chosen):
            if size >= self.count or not self.generators.lasting:
                break
            poles.append(pole)
            size += 2 if pole.imag > 0 else 1
        return np.array(poles, dtype=complex)

    @cached_property
    def poles(self) -> Array:
        """The poles that every response in this basis has."""
        return np.concatenate(
            [np.linalg.eigvals(self.generators.A), self._poles, self._poles.conj()]
        )

    @cached_property
    def filters(self) -> Modes:
        both = [p for pole in self._poles for p in {pole, pole.conjugate()}]
        return orthonormal_filters(np.array(both, dtype=complex))

    @property
    def fixed(self) -> int:
        """The number of generators that pass no filter, the optimum among them."""
        return len(self.generators.heads) - self.generators.lasting

    @property
    def size(self) -> int:
        """The number of unknowns in x."""
        return self.fixed - 1 + self.generators.lasting * len(self.filters)

    @cached_property
    def memory(self) -> int:
        """The number of delays in the longest response, which sets how fast its phase turns."""
        return int(self.generators.heads.shape[2] + len(self.filters))

    @cached_property
    def steps(self) -> int:
        """The number of steps after which every response has faded."""
        steps = 0
        generators = self.generators
        for A, start in ((generators.A, generators.finals.T), (self.filters.A, self.filters.b)):
            span = max(len(A), 1)
            peak = np.abs(start).max(initial=0.0)
            power = np.linalg.matrix_power(A, span)
            state = start
            while np.abs(state).max(initial=0.0) > _FADED_SHARE * peak:
                state = power @ state
                steps = steps + span
                peak = max(peak, np.abs(state).max())
        return int(generators.heads.shape[2] + steps)

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return the factors on the fixed generators, and those (lasting generator, filter)."""
        later = x[self.fixed - 1 :].reshape(len(self.filters), self.generators.lasting).T
        return np.append(1.0, x[: self.fixed - 1]), later

    def sequences(self, x: Array) -> tuple[Array, Modes]:
        """Return the causal coefficients and the modes of the member x."""
        generators = self.generators
        filters = self.filters
        factors, later = self.split(x)
        head = np.tensordot(factors, generators.heads[: self.fixed], 1)
        state = factors @ generators.finals[: self.fixed]
        # A lasting generator is zero until the last step of the heads, where its filter starts.
        D = generators.heads[self.fixed :, :, -1].T @ later
        B = generators.finals[self.fixed :].T @ later
        head[:, -1] += D @ filters.b
        A = np.block([[generators.A, B], [np.zeros(B.T.shape), filters.A]])
        modes, units = Modes(A, np.append(state + B @ filters.b, filters.A @ filters.b)).balanced()
        return np.hstack([head, np.hstack([generators.C, D]) * units]), modes


_DIGITS = 11  # to which two taps that a symmetry swaps agree, beside the largest in their row
_FREQUENCIES_PER_TURN = 8  # of the phase of the longest delay
_MOST_CACHED = 2e7  # floats, of the samples of all taps


@attrs.frozen(eq=False, slots=False)
class Entries:
    """The entries of a map's taps, as sequences of each generator.

    Entry i stands at (`rows[i]`, `columns[i]`) of the tap at `offsets[i]`, and is the sequence
    `kinds[i]`. Entries that a symmetry swaps are of one kind.
    """

    rows: Array
    columns: Array
    offsets: Array
    kinds: Array
    sequences: Generators

    @classmethod
    def of(cls, stencil: Stencil, width: int, layout: Layout, generators: Generators) -> "Entries":
        """Return the result of `stencil`, which has `width` columns."""
        matrix, labels = attrs.evolve(layout, symmetries=()).lift(stencil)
        columns = np.where(matrix.columns == layout.size, generators.C.shape[0] - 1, matrix.columns)
        length = generators.heads.shape[2] + matrix.lags.max(initial=0)
        early = -matrix.lags.min(initial=0)
        samples = np.pad(generators.samples(length + early), ((0, 0), (0, 0), (length, 0)))
        heads = np.zeros((len(generators.heads), len(labels), length))
        C = np.zeros((len(labels), len(generators.A)))
        for lag in np.unique(matrix.lags):
            mine = matrix.lags == lag
            M = np.zeros((len(labels), len(generators.C)))
            np.add.at(M, (matrix.rows[mine], columns[mine]), matrix.values[mine])
            heads += M @ samples[..., length - lag : 2 * length - lag]
            C += (
                M
                @ generators.C
                @ np.linalg.matrix_power(generators.A, length - generators.heads.shape[2] - lag)
            )
        rows, columns = np.divmod(labels[:, 0], width)
        # Sequences that agree for as many steps as there are states agree forever.
        keys = attrs.evolve(generators, heads=heads, C=C).samples(length + len(generators.A))
        keys = keys.swapaxes(0, 1).reshape(len(labels), -1)
        sizes = np.zeros(rows.max(initial=0) + 1)
        np.maximum.at(sizes, rows, np.abs(keys).max(axis=1))
        keys = np.round(keys / nonzero(sizes)[rows, None], _DIGITS) + 0.0
        used = keys.any(axis=1)
        keys = np.ascontiguousarray(np.column_stack([labels[:, 0], keys])[used])
        whole = keys.view(np.dtype((np.void, keys.shape[1] * keys.itemsize)))  # quicker to sort
        _, firsts, kinds = np.unique(whole, return_index=True, return_inverse=True)
        distinct = np.flatnonzero(used)[firsts]
        sequences = attrs.evolve(generators, heads=heads[:, distinct], C=C[distinct])
        if not C.any():  # it ends with the heads
            sequences = attrs.evolve(
                sequences,
                finals=generators.finals[:, :0],
                A=generators.A[:0, :0],
                C=C[distinct, :0],
            )
        return cls(rows[used], columns[used], labels[used, 1:], kinds.ravel(), sequences)


@attrs.frozen(eq=False, slots=False)
class AffineMap:
    """One closed-loop map as an affine function of x.

    Each function of x comes as the matrix that multiplies ``[1; x]``, along the last axis.
    """

    taps: Entries
    basis: Basis
    shape: tuple[int, int]
    _cache: dict[int, Array] = attrs.field(init=False, factory=dict)

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def offsets(self) -> Array:
        return self.taps.offsets

    @property
    def frequencies(self) -> Array:
        """A grid of omega that follows the basis's poles and its longest delay."""
        (resolving,) = resolving_frequencies(np.append(self.basis.poles, 0)[None] - 1, real=True)
        even = np.linspace(0, np.pi, _FREQUENCIES_PER_TURN * self.basis.memory // 2)
        return np.unique(np.append(even, resolving).round(12))

    def counts(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
        """Return how often each kind of entry occurs in each row of a part: (row, kind)."""
        taps = self.taps
        inside = (taps.rows == np.array(rows)[:, None]) & np.isin(taps.columns, columns)
        return inside @ (taps.kinds[:, None] == np.arange(len(taps.sequences.C))).astype(float)

    @cached_property
    def steps(self) -> int:
        return (
            self.basis.steps
            + self.taps.sequences.heads.shape[2]
            - self.basis.generators.heads.shape[2]
        )

    @cached_property
    def _samples(self) -> Array:
        sequences = self.taps.sequences
        floats = 3 * self.steps * len(sequences.heads) * (len(sequences.C) + len(sequences.A))
        require_memory(
            floats, f"a response of {self.steps:,} steps", "sample the plant more slowly"
        )
        return sequences.samples(self.steps)

    @cached_property
    def _filters(self) -> Array:
        return self.basis.filters.samples(self.steps)

    def in_time(self, kind: int) -> Array:
        """Return one kind of entry, with one row per step."""
        if kind not in self._cache:
            samples = self._samples[:, kind]
            fixed = self.basis.fixed
            later = _convolve(self._filters[:, None], samples[fixed:]).reshape(-1, self.steps)
            matrix = np.vstack([samples[:fixed], later]).T
            if (len(self._cache) + 1) * matrix.size > _MOST_CACHED:
                return matrix
            self._cache[kind] = matrix
        return self._cache[kind]

    def samples(self, x: Array) -> Array:
        """Return the values (kind, time) for x."""
        factors, later = self.basis.split(x)
        fixed = self.basis.fixed
        filtered = _convolve((later @ self._filters)[:, None], self._samples[fixed:]).sum(axis=0)
        return np.tensordot(factors, self._samples[:fixed], 1) + filtered

    def values(self, omegas: Array, x: Array) -> Array:
        """Return the values (frequency, kind) for x."""
        sequences = self.taps.sequences
        fixed = self.basis.fixed
        factors, later = self.basis.split(x)
        mixing = np.vstack(
            [np.pad(factors, (0, sequences.lasting)), np.eye(fixed + sequences.lasting)[fixed:]]
        )
        generators, filters = self._spectra(
            omegas, np.tensordot(mixing, sequences.heads, 1), mixing @ sequences.finals
        )
        return generators[:, 0] + np.einsum("wg,wgk->wk", filters @ later.T, generators[:, 1:])

    def _spectra(self, omegas: Array, heads: Array, finals: Array) -> tuple[Array, Array]:
        """Return the values (frequency, generator, kind) of generators, and of the filters."""
        T, U = self._schur
        z = np.exp(1j * omegas)
        (states,) = triangular_resolvent(z[None], T[None], (finals @ U.conj()).T[None])
        powers = np.exp(-1j * np.outer(omegas, np.arange(heads.shape[2])))
        later = np.tensordot(states, self.taps.sequences.C @ U, (0, 1)) * powers[:, -1:, None]
        return np.tensordot(powers, heads, (1, 2)) + later, z[
            :, None
        ] * self.basis.filters.resolvent(z)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return schur(self.taps.sequences.A)

    def spread(self, thetas: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
        """Return what each kind adds to a part of the map, as (theta, kind, row, column)."""
        taps = self.taps
        places = np.column_stack([taps.rows, taps.columns])
        wanted = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
        found = lattice.locate(places, wanted)
        result = np.zeros((len(taps.sequences.C), len(wanted), len(thetas)), dtype=complex)
        phases = np.exp(-1j * taps.offsets[found >= 0] @ thetas.T)
        np.add.at(result, (taps.kinds[found >= 0], found[found >= 0]), phases)
        return np.moveaxis(result, -1, 0).reshape(len(thetas), len(result), len(rows), len(columns))

    def in_frequency(self, omegas: Array, mixing: Array) -> Array:
        """Combine the kinds at each frequency, by `mixing` (frequency, kind, result)."""
        sequences = self.taps.sequences
        generators, filters = self._spectra(omegas, sequences.heads, sequences.finals)
        mixed = (generators @ mixing).swapaxes(1, 2)
        fixed = self.basis.fixed
        later = mixed[:, :, None, fixed:] * filters[:, None, :, None]
        return np.dstack(
            [mixed[..., :fixed], later.reshape(*mixed.shape[:2], self.basis.size + 1 - fixed)]
        )


def _convolve(first: Array, second: Array) -> Array:
    """Convolve two sequences along the last axis, and cut the result to its length.

    The others broadcast.
    """
    steps = first.shape[-1]
    size = scipy.fft.next_fast_len(2 * steps, real=True)
    return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second, size), size)[..., :steps]
