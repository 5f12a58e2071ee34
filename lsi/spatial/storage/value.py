"""What a `SpatialTF` holds, and the arithmetic on it, in whichever form suits the operands."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, common_sampling_time
from lsi.spatial import offsets as lattice
from lsi.spatial.storage import products
from lsi.spatial.storage import rational as in_digits
from lsi.spatial.storage import rational as questions
from lsi.spatial.storage import series as in_floats
from lsi.spatial.storage.polynomials import precise
from lsi.spatial.storage.rational import Rational, from_series, to_series
from lsi.spatial.storage.series import Series

# Up to these sizes, an operation in 200 digits takes at most about a second.
_MOST_DEGREE = 48
_MOST_COEFFICIENTS = 20_000
_MOST_STATES = 12


@attrs.frozen(eq=False, slots=False)
class Value:
    """A matrix of taps in one `form`, and its sampling time, where it has one.

    What is written in z is `Rational` while it is small. Constants, large systems and the results
    of a synthesis are `Series`.
    """

    form: Series | Rational
    dt: float | None = None

    @classmethod
    def precise_if_small(cls, series: Series, dt: float | None = None) -> "Value":
        """Return `series` in the rational form, unless it is too large for that."""
        small = len(series.modes) <= _MOST_STATES and _fits(series.data.shape[3], series.data.size)
        return cls(from_series(series) if small else series, dt)

    @property
    def shape(self) -> tuple[int, int]:
        return self.form.shape

    @property
    def is_zero(self) -> bool:
        return self.form.is_zero

    @cached_property
    def series(self) -> Series:
        return self.form if isinstance(self.form, Series) else to_series(self.form)

    @precise
    def rearranged(
        self, move: Callable[[Array], Array], offsets: Array | None = None, *, drops: bool = False
    ) -> "Value":
        """Apply `move` to the axes (offset, row, column), which come first in its argument.

        If it `drops` entries, what only they needed goes too.
        """
        form = self.form
        offsets = self.form.offsets if offsets is None else offsets
        if isinstance(form, Series):
            series = Series(offsets, form.start, move(form.data), form.modes)
            return Value(series.trimmed() if drops else series, self.dt)
        rational = Rational(offsets, move(form.numerators), form.power, form.factors)
        return Value(rational.reduced() if drops else rational, self.dt)

    def fit_for(self, copies: int) -> "Value":
        """Convert to floats if so many copies of a tap are too large for the rational form."""
        size = copies * math.prod(self.series.data.shape[1:])
        return self if _fits(0, size) else Value(self.series, self.dt)

    def reshaped(self, rows: int, columns: int) -> "Value":
        return self.rearranged(lambda data: data.reshape(len(data), rows, columns, *data.shape[3:]))

    def is_stable(self, *, for_norm: bool = False) -> bool:
        if isinstance(self.form, Rational):
            if for_norm:
                return questions.is_stable(self.form, questions.ACCURACY)
            return questions.is_stable(self.form)
        return self.form.modes.factor is not None or self.form.canonical.modes.factor is not None

    def at(self, z: Array, theta: Any) -> Array:
        """Return the matrix at each point of `z` and `theta`, which broadcast.

        It is not finite at a pole.
        """
        form = self.form
        points = z.ravel()
        if isinstance(form, Series) and (near := form.near_poles(points)).any():
            # Such a pole may be cancelled, which floats would answer with noise.
            form = Value.precise_if_small(form).form
            if isinstance(form, Series) and not (form := form.undelayed()).is_accurate_at(
                points[near]
            ):
                raise ValueError(
                    "cannot evaluate: z is a pole, or so near to one that cancels that floats "
                    "fail, and the order is too high to cancel it exactly; move z a little"
                )
        taps = form.taps_at(points) if isinstance(form, Series) else questions.taps_at(form, points)
        taps = taps.reshape(*z.shape, *taps.shape[1:])
        return np.einsum("...k,...kpm->...pm", lattice.phases(form.offsets, theta), taps)


def assemble(shape: tuple[int, int], parts: Sequence[tuple[int, int, Value]]) -> Value:
    """Return the sum of several values, each placed with its first entry at a (row, column)."""
    values = [value for _, _, value in parts]
    dt = _common_dt(values)
    exact = _in_digits(values)
    if exact:
        used = [G for G in exact if not G.is_zero] or exact
        span = max(G.power + G.length for G in used) - min(G.power for G in used)
        degree = span + sum(factor.degree for factor in in_digits.common_factors(exact))
        taps = max(len(G.offsets) for G in exact)
        if _fits(degree, degree * taps * shape[0] * shape[1]):
            placed = [(i, j, G) for (i, j, _), G in zip(parts, exact, strict=True)]
            return Value(in_digits.assemble(shape, placed), dt)
    return Value(in_floats.assemble(shape, [(i, j, value.series) for i, j, value in parts]), dt)


def multiply(left: Value, right: Value) -> Value:
    """Return the matrix product."""
    dt = _common_dt([left, right])
    exact = _in_digits([left, right])
    if exact:
        F, G = exact
        degree = max(F.length + G.length, F.order + G.order)
        if _fits(degree, degree * len(F.offsets) * len(G.offsets) * F.shape[0] * G.shape[1]):
            return Value(in_digits.multiply(F, G), dt)
    return Value(products.multiply(left.series, right.series), dt)


def invert(value: Value) -> Value:
    """Return the inverse of a scalar that does not depend on theta, or of a shift of one."""
    form = value.form
    if isinstance(form, Series):
        form = form.canonical.led()
    if form.shape != (1, 1) or len(form.offsets) > 1:
        raise ValueError(
            "the divisor must be a scalar that does not depend on theta, or a shift of one; it has "
            f"shape {form.shape} and extent {lattice.distance(form.offsets).max(initial=0)}"
        )
    if isinstance(form, Series) and form.data.size > 1:
        form = Value.precise_if_small(form).form
    if form.is_zero:
        raise ZeroDivisionError("the divisor is zero")
    return Value(
        products.invert(form) if isinstance(form, Series) else in_digits.invert(form), value.dt
    )


def _common_dt(values: Sequence[Value]) -> float | None:
    times = [("an operand", value.dt) for value in values if value.dt]
    return common_sampling_time(*times) if times else None


def _fits(degree: int, coefficients: int) -> bool:
    return degree <= _MOST_DEGREE and coefficients <= _MOST_COEFFICIENTS


def _in_digits(values: Sequence[Value]) -> list[Rational] | None:
    """Return the rational forms, if one value has it and the others are constants."""
    forms = [value.form for value in values]
    floats = [form for form in forms if isinstance(form, Series)]
    if len(floats) == len(forms) or not all(
        s.is_constant and _fits(0, s.data.size) for s in floats
    ):
        return None
    return [from_series(form) if isinstance(form, Series) else form for form in forms]
