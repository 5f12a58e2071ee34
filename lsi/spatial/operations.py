"""What the package computes from a `SpatialTF`, so that only this folder knows how one is held.

The matrix exponential is computed on the taps. SciPy's `expm` at each theta, transformed back,
would leave rounding in the taps that must be zero, and blur the small ones. Taylor's series with
scaling and squaring on the taps does neither.
"""

import itertools
from typing import NamedTuple

import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.gramians import OVERFLOW
from lsi._numerics.matrices import spectral_radius
from lsi._numerics.modes import NO_MODES, Modes
from lsi._numerics.scaling import nonzero
from lsi._numerics.unit_circle import SPLIT_POLE
from lsi.errors import TooLargeError
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import distance
from lsi.spatial.spatial_tf import SpatialTF, series_of, wrap
from lsi.spatial.spatial_tf import float_z as z
from lsi.spatial.storage.products import causal_coefficients, realize_lumped
from lsi.spatial.storage.series import Series, assemble, contract
from lsi.spatial.storage.state_space import StateSpace
from lsi.spatial.taps import Taps, entry_sizes, taps_of


class Monomials(NamedTuple):
    """Term i is ``values[i] z^-lags[i] shift(offsets[i])`` at (`rows[i]`, `columns[i]`)."""

    offsets: Array
    rows: Array
    columns: Array
    lags: Array
    values: Array


def from_coefficients(
    offsets: Array, start: int, data: Array, modes: Modes = NO_MODES
) -> SpatialTF:
    """Build a `SpatialTF` from the taps `data` (offset, row, column, coefficient).

    The coefficients are the values from `start` on, and then the factors on the `modes`.
    """
    return wrap(Series(offsets, start, data, modes).trimmed())


def offsets_in(G: SpatialTF, dimension: int) -> Array:
    """Return the offsets of the nonzero taps, as an array (taps, dimension)."""
    return lattice.embed(series_of(G).canonical.offsets, dimension)


def monomials(G: SpatialTF, dimension: int) -> Monomials:
    """Return the terms of a G of order 0."""
    series = series_of(G).canonical
    tap, row, column, time = where = np.nonzero(series.data)
    offsets = lattice.embed(series.offsets, dimension)[tap]
    return Monomials(offsets, row, column, series.start + time, series.data[where])


def entry_norms(G: SpatialTF) -> Array:
    """Return the H2 norm of each entry; unstable modes count damped."""
    return np.sqrt(series_of(G).energy().sum(axis=0))


def tap_energies(G: SpatialTF, offsets: Array) -> Array:
    """Return the squared H2 norm of the tap at each of `offsets`."""
    series = series_of(G)
    places = lattice.locate(offsets, lattice.embed(series.offsets, offsets.shape[1]))
    return np.append(series.energy().sum(axis=(1, 2)), 0.0)[places]


def squared_norms_at(G: SpatialTF, thetas: Array) -> Array:
    """Return the squared H2 norm at each of the frequencies `thetas` (count, dimension)."""
    series = series_of(G).canonical
    samples = np.concatenate([series.head, contract(series.tail, series.modes.gauge)], axis=-1)
    weights = np.exp(-1j * thetas @ offsets_in(G, thetas.shape[1]).T)
    return (np.abs(np.tensordot(weights, samples, 1)) ** 2).sum(axis=(1, 2, 3))


def samples(G: SpatialTF, steps: int | None = None) -> Array:
    """Return the values (offset, row, column, time) from t = 0.

    By default they go on until each entry has begun.
    """
    series = series_of(G).canonical
    return series.window(0, max(series.end, 1) + len(series.modes) if steps is None else steps)


def last_time(G: SpatialTF) -> float:
    """Return the last time at which the impulse response is nonzero; infinite if it never ends."""
    series = series_of(G).canonical
    return np.inf if len(series.modes) else series.end - 1


def coefficient_count(G: SpatialTF) -> int:
    """Count the coefficients of each entry of a tap: its first values, and one for each mode."""
    return int(series_of(G).data.shape[3])


def direct_term(G: SpatialTF) -> SpatialTF:
    """Return the value at t = 0."""
    return wrap(series_of(G).sample(0))


def later_part(G: SpatialTF) -> SpatialTF:
    """Return the response from t = 1 on, one step earlier.

    For a causal G, that is ``z (G - direct_term(G))``.
    """
    series = causal_coefficients(series_of(G))
    return wrap(series.holding(series.data[..., 1:]).trimmed())


def keep_offsets(G: SpatialTF, offsets: Array) -> SpatialTF:
    """Keep only the taps at `offsets`."""
    inside = lattice.locate(offsets_in(G, offsets.shape[1]), offsets) >= 0
    return wrap(series_of(G).canonical.only(inside))


def is_monomial(G: SpatialTF) -> bool:
    """Return whether G is a scalar with one term."""
    return series_of(G).data.size == 1


def lumped_system(G: SpatialTF) -> StateSpace:
    """Return a causal G of extent 0 as a system."""
    return realize_lumped(series_of(G).canonical, G.dt)


def resolvent_factors(A: SpatialTF) -> tuple[SpatialTF, SpatialTF]:
    """Return ``det(zI - A) / z^n`` and ``adj(zI - A) / z^n`` for a static A.

    They come from the Faddeev-LeVerrier recursion.
    """
    coefficients, matrices = _faddeev_leverrier(A)
    return _polynomial(coefficients), _polynomial(matrices) / z


def local_inverse(A: SpatialTF) -> SpatialTF | None:
    """Return the inverse of a static A, or None if it does not exist or has infinite extent."""
    coefficients, matrices = _faddeev_leverrier(A)
    return -matrices[-1] / coefficients[-1] if len(coefficients[-1].offsets) == 1 else None


def finite_resolvent(A: SpatialTF, right: SpatialTF) -> SpatialTF:
    """Return ``(zI - A)^-1 right`` for an FIR `right`, given that the result is FIR too."""
    series = series_of(right)
    state = SpatialTF(np.zeros(right.shape))
    states = [state]
    for t in range(series.end + A.shape[0] - 1):
        state = A @ state + wrap(series.sample(t))
        if t >= series.end - 1 and not state.offsets:
            break
        states.append(state)
    return _polynomial(states)


def _faddeev_leverrier(A: SpatialTF) -> tuple[list[SpatialTF], list[SpatialTF]]:
    """Return the coefficients of ``det(zI - A)`` and of ``adj(zI - A)``, highest power first."""
    n = A.shape[0]
    coefficients = [SpatialTF(1)]
    matrices = [SpatialTF(np.eye(n))]
    for k in range(1, n + 1):
        product = A @ matrices[-1]
        series = series_of(product)
        diagonal = [series.holding(series.data[:, [i]][:, :, [i]] / -k) for i in range(n)]
        coefficients.append(wrap(assemble((1, 1), [(0, 0, entry) for entry in diagonal])))
        if k < n:
            matrices.append(product + coefficients[-1])
    return coefficients, matrices


def _polynomial(coefficients: list[SpatialTF]) -> SpatialTF:
    """Return the sum of ``coefficients[t] z^-t``."""
    parts: list[tuple[int, int, Series]] = [
        (0, 0, series_of(c).delayed(t)) for t, c in enumerate(coefficients)
    ]
    return wrap(assemble(coefficients[0].shape, parts))


_REMAINDER_ROUNDING = 1e-10  # beside the norm of its entry
_SMALLEST_ROOT = 1e-3  # a smaller one is as good as none, and would magnify rounding


def without_zeros(G: SpatialTF, roots: Array) -> SpatialTF:
    """Divide the causal G by ``1 - root / z`` for each of the `roots`.

    One root stands for each conjugate pair. A root inside the unit circle is passed over unless G
    vanishes there. For the others, that is taken on trust.
    """
    series = causal_coefficients(series_of(G).canonical)
    head = series.head
    tail = series.tail
    modes = series.modes
    sizes = np.sqrt(series.energy().sum(axis=0))
    for root in sorted(
        roots[(roots.imag >= 0) & (np.abs(roots) > _SMALLEST_ROOT)], key=abs, reverse=True
    ):
        parts = [head, tail]
        remainder = np.zeros(head.shape[:3])
        try:
            for zero in [root, root.conjugate()] if root.imag else [root.real]:
                *parts, rest = _divide_by_root(parts[0], parts[1], modes, zero)
                remainder = np.maximum(remainder, np.abs(rest))
        except np.linalg.LinAlgError:  # it is a pole of G
            continue
        if abs(root) >= 1 - SPLIT_POLE**2 or np.all(remainder <= _REMAINDER_ROUNDING * sizes):
            head, tail = (part.real for part in parts)
    return wrap(Series(series.offsets, 0, np.concatenate([head, tail], axis=-1), modes).trimmed())


def _divide_by_root(
    head: Array, tail: Array, modes: Modes, root: complex
) -> tuple[Array, Array, Array]:
    """Solve ``q[t] - root q[t-1] = g[t]`` back from the tail. The remainder is ``root q[-1]``."""
    earlier = contract(tail, np.linalg.inv(modes.A - root * np.eye(len(modes))))
    values = np.empty(head.shape, dtype=earlier.dtype)
    value = earlier @ modes.b
    for t in reversed(range(head.shape[-1])):
        values[..., t] = value
        value = (value - head[..., t]) / root
    return values, contract(earlier, modes.A), root * value


_NEGLIGIBLE = 1e-18  # a term or a tap beside its entry: well below rounding, so it may add up
_MANY_TAPS = 2000  # a square then takes about a second
_MOST_PAIRS = 2.5e7  # of taps in one product
_FLOATS_PER_PAIR = 8
_SQUARING_GROWTH = 4  # how much a squaring may enlarge an error


def expm1(M: SpatialTF, tolerance: float) -> tuple[SpatialTF, float]:
    """Return ``exp(M) - I``, which keeps the digits of a small M, and its error as for `cut`.

    That is zero unless the taps grow too many, and then within `tolerance`.
    """
    squarings = int(np.ceil(np.log2(max(_norm(M), 1.0))))
    error = 0.0
    term = total = M = M / 2.0**squarings
    for k in itertools.count(2):
        term = _without_dust(_product(term, M) / k, total)
        if not term.offsets:
            break
        total = total + term
    for later in range(squarings, 0, -1):
        if len(total.offsets) > _MANY_TAPS:
            total, lost = cut(total, tolerance / squarings / _SQUARING_GROWTH**later)
            error += _SQUARING_GROWTH**later * lost
        total = 2 * total + _product(total, total)
        total = _without_dust(total, total)
        if not _norm(total) < OVERFLOW:
            raise TooLargeError("within one step, the plant grows too much; use a shorter dt")
    return total, error


def _norm(M: SpatialTF) -> float:
    """Return the norm of a static block in the best units."""
    return float(spectral_radius(entry_sizes(M)))


def _product(F: SpatialTF, G: SpatialTF) -> SpatialTF:
    way_out = "use a shorter dt or a larger tolerance, or method='on_site'"
    pairs = len(F.offsets) * len(G.offsets)
    if pairs > _MOST_PAIRS:
        raise TooLargeError(f"within one step, the plant spreads too far; {way_out}")
    require_memory(_FLOATS_PER_PAIR * pairs, "sampling this plant", way_out)
    return F @ G


def _without_dust(G: SpatialTF, beside: SpatialTF) -> SpatialTF:
    offsets, taps = taps_of(G, G.dimension)
    keep = (np.abs(taps) > _NEGLIGIBLE * entry_sizes(beside)).any(axis=(1, 2))
    return Taps(offsets[keep], taps[keep]).block()


def cut(G: SpatialTF, tolerance: float) -> tuple[SpatialTF, float]:
    """Return G with the fewest hops that change no entry by more than `tolerance`, and that change.

    It is relative to the sum of the entry's moduli. What is cut off is shared among the taps that
    stay and have the same parity, so the values at theta = 0 and pi stay as they are.
    """
    offsets, taps = taps_of(G, G.dimension)
    hops = distance(offsets)
    sizes = nonzero(entry_sizes(G))
    parities = (offsets % 2) @ 2 ** np.arange(G.dimension)
    for radius in range(hops.max(initial=0)):
        near = (hops <= radius)[:, None, None]
        kept = taps * near
        for parity in np.unique(parities):
            alike = (parities == parity)[:, None, None]
            shares = np.abs(taps) * (near & alike)
            shares = np.where(shares.any(axis=0), shares, np.abs(taps) * near)
            kept += shares / nonzero(shares.sum(axis=0)) * (taps * (alike & ~near)).sum(axis=0)
        error = (np.abs(kept - taps).sum(axis=0) / sizes).max()
        if error <= tolerance:
            return Taps(offsets, kept).block(), float(error)
    return G, 0.0
