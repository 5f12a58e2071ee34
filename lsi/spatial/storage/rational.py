"""Small transfer functions as ratios of polynomials in 200 digits, so that poles cancel exactly."""

from collections.abc import Sequence
from decimal import Decimal

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.modes import NO_MODES, Modes
from lsi._numerics.unit_circle import ON_THE_CIRCLE
from lsi.errors import NumericalError
from lsi.spatial import offsets as lattice
from lsi.spatial.storage import polynomials as poly
from lsi.spatial.storage.factors import (
    Factor,
    cancel_poles,
    expand_factors,
    factorize,
    root_of,
    value_at,
)
from lsi.spatial.storage.series import Series


@attrs.frozen(eq=False)
class Rational:
    """``z^power numerators / product of factors``.

    `numerators` has the axes (offset, row, column, copy, coefficient).
    """

    offsets: Array
    numerators: Array
    power: int = 0
    factors: tuple[Factor, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.numerators.shape[1], self.numerators.shape[2]

    @property
    def length(self) -> int:
        """The number of coefficients of each numerator."""
        return self.numerators.shape[4]

    @property
    def order(self) -> int:
        return sum(factor.degree for factor in self.factors)

    @property
    def is_zero(self) -> bool:
        return not len(self.offsets)

    @poly.precise
    def reduced(self) -> "Rational":
        """Remove residue, zero taps and coefficients, and cancelled poles."""
        trimmed = self._trimmed(poly.clear_residue(self.numerators), self.factors)
        if trimmed.factors:
            trimmed = trimmed._trimmed(*cancel_poles(trimmed.numerators, trimmed.factors))
        return attrs.evolve(trimmed, numerators=poly.jitter(trimmed.numerators))

    def _trimmed(self, numerators: Array, factors: tuple[Factor, ...]) -> "Rational":
        """Return the function with these parts, without the taps and the powers that are zero."""
        used = np.asarray(numerators[..., 0, :] != 0)
        taps = used.any(axis=(1, 2, 3))
        powers = np.flatnonzero(used.any(axis=(0, 1, 2)))
        if not len(powers):
            return Rational(self.offsets[:0], poly.zeros(0, *self.shape, poly.COPIES, 1))
        power = self.power + numerators.shape[4] - 1 - int(powers[-1])
        return Rational(
            self.offsets[taps], numerators[taps, ..., powers[0] : powers[-1] + 1], power, factors
        )


@poly.precise
def assemble(shape: tuple[int, int], parts: Sequence[tuple[int, int, Rational]]) -> Rational:
    """Return the sum of several matrices, each placed with its first entry at a (row, column)."""
    dimension = lattice.common_dimension(G.offsets.shape[1] for _, _, G in parts)
    offsets, places = lattice.unique(
        np.concatenate([lattice.embed(G.offsets, dimension) for _, _, G in parts])
    )
    common = common_factors([G for _, _, G in parts])
    power = min((G.power for _, _, G in parts if not G.is_zero), default=0)
    placed = []
    for row, column, G in parts:
        taps = places[: len(G.offsets)]
        places = places[len(G.offsets) :]
        if not G.is_zero:
            widened = poly.convolve(G.numerators, expand_factors(_without(common, G.factors)))
            placed.append((taps, row, column, G.power - power, widened))
    length = max((shift + N.shape[4] for *_, shift, N in placed), default=1)
    total = poly.zeros(len(offsets), *shape, poly.COPIES, length)
    for taps, row, column, shift, N in placed:
        rows = slice(row, row + N.shape[1])
        columns = slice(column, column + N.shape[2])
        total[taps, rows, columns, :, length - shift - N.shape[4] : length - shift] += N
    return Rational(offsets, total, power, common).reduced()


@poly.precise
def multiply(left: Rational, right: Rational) -> Rational:
    """Return the matrix product."""
    offsets, places = lattice.minkowski_sum(left.offsets, right.offsets)
    shape = left.shape[0], right.shape[1]
    total = poly.zeros(len(offsets), *shape, poly.COPIES, left.length + right.length - 1)
    for tap, row, inner in np.argwhere((left.numerators[..., 0, :] != 0).any(axis=3)):
        entry = left.numerators[tap, row, inner]
        total[places[tap], row] += poly.convolve(entry, right.numerators[:, inner])
    return Rational(
        offsets, total, left.power + right.power, left.factors + right.factors
    ).reduced()


@poly.precise
def invert(scalar: Rational) -> Rational:
    """Return the inverse of a scalar with one nonzero tap."""
    numerator = scalar.numerators[0, 0, 0]
    numerators = (expand_factors(scalar.factors) / numerator[:, :1])[None, None, None]
    factors = factorize(numerator / numerator[:, :1])
    return Rational(-scalar.offsets, poly.clear_residue(numerators), -scalar.power, factors)


def common_factors(matrices: Sequence[Rational]) -> tuple[Factor, ...]:
    """Return each factor as often as any of the `matrices` has it."""
    common: tuple[Factor, ...] = ()
    for G in matrices:
        common += _without(G.factors, common)
    return common


def _without(factors: tuple[Factor, ...], others: tuple[Factor, ...]) -> tuple[Factor, ...]:
    rest = list(factors)
    for other in others:
        same = next((factor for factor in rest if factor.same_as(other)), None)
        if same is not None:
            rest.remove(same)
    return tuple(rest)


_DIVISIBLE = Decimal("1e-140")  # a remainder beside its entry, which then lacks that pole
_OUTER_RADIUS = 1 + 1e-9  # times the largest pole: a circle on which no section vanishes


@poly.precise
def from_series(series: Series) -> Rational:
    """Return the function that the floats of `series` define."""
    shape = series.shape
    head = poly.from_floats(series.head if series.length else np.zeros((*series.data.shape[:3], 1)))
    finite = Rational(series.offsets, head, 1 - series.end)
    if not len(series.modes):
        return finite.reduced()
    # Faddeev and LeVerrier: the coefficients of det(zI - A), and of adj(zI - A) b.
    A = poly.from_floats(series.modes.A).swapaxes(0, 1)
    b = poly.from_floats(series.modes.b)
    identity = poly.zeros(*A.shape) + np.eye(len(series.modes), dtype=int)
    power = identity
    determinant = [identity[:, 0, 0]]
    columns = []
    for k in range(1, len(series.modes) + 1):
        columns.append((power @ b[..., None])[..., 0])
        power = A @ power
        determinant.append(-np.trace(power, axis1=1, axis2=2) / k)
        power = power + determinant[-1][:, None, None] * identity
    numerators = (poly.from_floats(series.tail)[..., None, :] @ np.stack(columns, axis=-1))[
        ..., 0, :
    ]
    denominator = poly.clear_residue(np.stack(determinant, axis=-1))
    kept = np.flatnonzero(denominator[0] != 0)[-1] + 1
    delay = series.end - 1 + denominator.shape[1] - int(kept)
    tail = Rational(series.offsets, numerators, -delay, factorize(denominator[:, :kept]))
    return assemble(shape, [(0, 0, finite), (0, 0, tail)])


@poly.precise
def to_series(G: Rational) -> Series:
    """Convert G to a series whose poles form a cascade of sections, each of its own accuracy."""
    chain = _in_order(G.factors)
    rest = G.numerators[..., 0, :]
    tails: list[Array] = []
    for section in reversed(chain):
        rest, remainder = poly.divide(rest, section)
        if len(section) == 3:  # onto the states 1 / section and (z - real part) / section
            slope = remainder[..., 0]
            constant = remainder[..., 1]
            remainder = np.stack([constant - slope * section[1] / 2, slope], axis=-1)
        tails.insert(0, remainder)
    modes, scale = _cascade(chain).balanced() if chain else (NO_MODES, np.ones(0))
    exact = np.concatenate([rest, *tails], axis=-1)
    sizes = np.abs(exact).max(axis=-1, keepdims=True, initial=0)
    data = np.where(np.abs(exact) > _DIVISIBLE * sizes, exact, 0).astype(float)
    data[..., rest.shape[-1] :] *= scale
    if not np.isfinite(data).all():
        raise NumericalError("the coefficients of this SpatialTF overflow; choose other units")
    series = Series(G.offsets, 1 - rest.shape[-1] - G.power, data, modes).trimmed()
    return series.known_canonical()


def _in_order(factors: tuple[Factor, ...]) -> list[Array]:
    """Sort the sections so that each comes after those that resonate less.

    This is Leja's order, reversed. The terms of the expansion then cancel little, wherever the
    poles cluster.
    """
    waiting = [section for factor in factors for section in factor.sections]
    chain: list[Array] = []
    poles = np.array([root_of(section) for section in waiting])
    while waiting:
        points = _OUTER_RADIUS * max(1, np.abs(poles).max()) * np.exp(1j * np.angle(poles))[:, None]
        mates = np.where(poles.imag > 0, points - poles.conj(), 1)
        distances = np.abs((points - poles) * mates)
        last = int(np.log(distances).sum(axis=1).argmin())
        last = int(np.abs(points[last] - poles).argmin())
        chain.insert(0, waiting.pop(last))
        poles = np.delete(poles, last)
    return chain


def _cascade(chain: list[Array]) -> Modes:
    """Return the modes of a `chain` of sections, in which each drives the next."""
    order = sum(len(section) - 1 for section in chain)
    system = np.zeros((order, order + 1))
    begin = 0
    source = order
    for section in chain:
        end = begin + len(section) - 1
        real = -section[1] / Decimal(len(section) - 1)
        block = [[real]] if len(section) == 2 else [[real, 1], [real * real - section[2], real]]
        system[begin:end, begin:end] = np.array(block, dtype=float)
        system[end - 1, source] = 1
        source = begin
        begin = end
    return Modes(system[:, :-1], system[:, -1])


ACCURACY = 1e-6
"""The most that rounding in a denominator's data may change a value or a norm."""

_HARMLESS_CHANGE = 0.05  # of the denominator on the unit circle, which moves no pole across it
_FLOATS_SUFFICE = 1e-12  # the bound on their relative error
_SAME_POINT = 4  # times a sharp factor's change between the copies
_MEAN_ERROR = 1e-9  # of the mean of a cluster of poles, which rounding hardly moves


@poly.precise
def taps_at(G: Rational, z: Array) -> Array:
    """Return the values (point, offset, row, column) at a flat array of points.

    They are not finite at a pole.
    """
    denominator = np.ones(len(z), dtype=complex)
    for factor in G.factors:
        value = factor(z)
        change = factor.change_at(z)
        if not factor.sharp and ((change > ACCURACY * np.abs(value)) & (value != 0)).any():
            raise _too_coarse("its value so near a pole")
        denominator *= np.where(np.abs(value) > _SAME_POINT * change, value, 0)
    coefficients = G.numerators[..., 0, :]
    floats = coefficients.astype(float)
    powers = z ** np.arange(G.length)[::-1, None]
    values = floats @ powers
    errors = G.length * np.finfo(float).eps * (np.abs(floats) @ np.abs(powers))
    doubtful = ~(errors <= _FLOATS_SUFFICE * np.abs(values)).all(axis=(0, 1, 2))
    for i in np.flatnonzero(doubtful & np.isfinite(z)):
        parts = value_at(np.moveaxis(coefficients, -1, 0), Decimal(z[i].real), Decimal(z[i].imag))
        values[..., i] = parts[0].astype(float) + 1j * parts[1].astype(float)
    return np.moveaxis(values * (z**G.power / denominator), -1, 0)


@poly.precise
def is_stable(G: Rational, accuracy: float = _HARMLESS_CHANGE) -> bool:
    """Return whether every pole is inside the unit circle.

    Raises `NumericalError` unless a pole surely is not, or all values there have that `accuracy`.
    """
    if any(map(_surely_unstable, G.factors)):
        return False
    for factor in G.factors:
        nearest = np.exp(1j * np.angle(factor.poles))
        if (
            not factor.sharp
            and (factor.change_at(nearest) > accuracy * np.abs(factor(nearest))).any()
        ):
            raise _too_coarse(
                "whether it is stable" if accuracy == _HARMLESS_CHANGE else "its norm"
            )
    return all(np.abs(factor.poles).max() < 1 - ON_THE_CIRCLE for factor in G.factors)


def _surely_unstable(factor: Factor) -> bool:
    if factor.sharp:
        return bool(abs(factor.poles[0]) >= 1 - ON_THE_CIRCLE)
    every = np.concatenate([factor.poles, factor.poles[factor.poles.imag > 0].conj()])
    clusters = np.abs(factor.poles[:, None] - every) <= 2 * factor.blur[:, None]
    return bool((np.abs(clusters @ every) >= (1 - _MEAN_ERROR) * clusters.sum(axis=1)).any())


def _too_coarse(question: str) -> NumericalError:
    return NumericalError(
        f"the coefficients of a denominator are too coarse to tell {question}: rounding in their "
        "last digit moves the poles too far; give it in factors, such as (z - 0.999)**5, or as a "
        "state-space system"
    )
