"""The roots and factors of a denominator in 200 digits, and their cancellation against numerators.

A root is found by iteration. Each step moves the origin to the current guess, in full precision,
and finds the nearest root of that polynomial in floats. A cluster is thus magnified until its
members come apart.
"""

from collections.abc import Iterator
from decimal import Decimal
from functools import cached_property, reduce

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.errors import NumericalError
from lsi.spatial.storage import polynomials as poly
from lsi.spatial.storage.polynomials import divide

_VANISHED = Decimal("1e-172")  # beside the terms; above the jitter between the copies
_REAL = Decimal("1e-20")  # an imaginary part this small only splits a multiple root
_ROOT_STEPS = 400  # enough for a root of multiplicity forty


def sections(polynomial: Array) -> list[Array]:
    """Return the monic real factors, of degree one or two, of one polynomial.

    It must have no root at 0.
    """
    found = []
    guess = 0j
    while len(polynomial) > 1:
        found.append(nearest_section(polynomial, guess))
        polynomial = divide(polynomial, found[-1])[0]
        guess = root_of(found[-1])
    return found


def nearest_section(polynomial: Array, guess: complex) -> Array:
    """Return the monic real factor whose root is nearest to `guess`."""
    if len(polynomial) == 2:
        return polynomial / polynomial[0]
    x = Decimal(guess.real)
    y = Decimal(guess.imag)
    for _ in range(_ROOT_STEPS):
        if _vanishes(polynomial, x, y):
            break
        dx, dy = _step(*_recentre(polynomial, x, y))
        x = x + dx
        y = y + dy
    else:
        raise NumericalError("the roots of a denominator could not be found; give it in factors")
    # Most multiple roots are floats that the user typed.
    if _vanishes(polynomial, Decimal(float(x)), Decimal(0)):
        x = Decimal(float(x))
        y = Decimal(0)
    real = abs(y) <= _REAL * abs(x)
    return np.array([Decimal(1), -x] if real else [Decimal(1), -2 * x, x * x + y * y])


def root_of(section: Array) -> complex:
    """Return the root of a monic section; of a pair, the upper one."""
    if len(section) == 2:
        return complex(-section[1])
    x = -section[1] / 2
    return complex(float(x), float(abs(section[2] - x * x).sqrt()))


def value_at(polynomials: Array, x: Decimal, y: Decimal) -> tuple[Array, Array]:
    """Return the real and imaginary parts at ``x + iy``; the first axis holds the coefficients."""
    real = imaginary = 0 * polynomials[0]
    for coefficient in polynomials:
        real, imaginary = real * x - imaginary * y + coefficient, real * y + imaginary * x
    return real, imaginary


def _vanishes(polynomial: Array, x: Decimal, y: Decimal) -> bool:
    real, imaginary = value_at(polynomial, x, y)
    terms, _ = value_at(np.abs(polynomial), abs(x) + abs(y), Decimal(0))
    return bool(abs(real) + abs(imaginary) <= _VANISHED * terms)


def _recentre(polynomial: Array, x: Decimal, y: Decimal) -> tuple[list[Decimal], list[Decimal]]:
    """Return the Taylor coefficients at ``x + iy``, lowest power first."""
    real = list(polynomial)
    imaginary = [Decimal(0)] * len(polynomial)
    for last in range(len(real), 1, -1):
        for k in range(1, last):
            a = real[k - 1]
            b = imaginary[k - 1]
            real[k] = real[k] + a * x - b * y
            imaginary[k] = imaginary[k] + a * y + b * x
    return real[::-1], imaginary[::-1]


def _step(real: list[Decimal], imaginary: list[Decimal]) -> tuple[Decimal, Decimal]:
    """Return the polynomial's smallest root.

    It is found as the largest of the reversed polynomial, which floats find well.
    """
    sizes = [abs(a) + abs(b) for a, b in zip(real, imaginary, strict=True)]
    scale = min(((sizes[0] / size).adjusted() // k for k, size in enumerate(sizes) if k and size))
    scaled = [
        complex(*((part / sizes[0]).scaleb(k * scale) for part in pair))
        for k, pair in enumerate(zip(real, imaginary, strict=True))
    ]
    inverses = np.roots(scaled)
    step = 1 / inverses[np.abs(inverses).argmax()]
    return Decimal(step.real).scaleb(scale), Decimal(step.imag).scaleb(scale)


_SHARP_MOVE = 1e-12  # a pole that moves less between the copies, beside its size, stands on its own
_FLOAT_NOISE = 1e-13  # of a polynomial's value in floats, beside its terms


@attrs.frozen(eq=False, slots=False)
class Factor:
    """A monic polynomial (copy, coefficient), with the real `sections` of its first copy.

    A sharp factor is one section. Poles that the data fix only jointly, as those of an expanded
    multiple root, stay together in one that is not.
    """

    copies: Array
    sections: tuple[Array, ...]
    sharp: bool

    @property
    def degree(self) -> int:
        return self.copies.shape[1] - 1

    @cached_property
    def poles(self) -> Array:
        """The upper pole of each section."""
        return np.array([root_of(section) for section in self.sections])

    @cached_property
    def changes(self) -> Array:
        """How the disturbed copies differ from the first, in floats."""
        return (self.copies[1:] - self.copies[0]).astype(float)

    @cached_property
    def blur(self) -> Array:
        """A bound on how far each pole moves under a change of the data as small as residue."""
        blur = []
        every = np.concatenate([self.poles, self.poles[self.poles.imag > 0].conj()])
        for pole, change in zip(self.poles, self.change_at(self.poles), strict=True):
            gaps = np.sort(np.abs(every - pole))[1:]
            # As a k-fold root, beside the others.
            rests = np.append(np.cumprod(gaps[::-1])[::-1], 1.0)
            with np.errstate(divide="ignore", invalid="ignore"):
                moves = (poly.RESIDUE * change / rests) ** (1 / np.arange(1, len(rests) + 1))
            blur.append(np.nanmin(moves))
        return np.array(blur)

    def __call__(self, z: Array) -> Array:
        """Return the values, in floats, as accurately as the poles are."""
        gaps = z[:, None] - self.poles
        mates = z[:, None] - self.poles.conj()
        return (gaps * np.where(self.poles.imag > 0, mates, 1)).prod(axis=1)

    def change_at(self, z: Array) -> Array:
        """Return by how much the values differ between the copies."""
        return np.abs([np.polyval(change, z) for change in self.changes]).max(axis=0)

    def same_as(self, other: "Factor") -> bool:
        return self is other or np.array_equal(self.copies[0], other.copies[0])


def factorize(copies: Array) -> tuple[Factor, ...]:
    """Return the factors of a monic polynomial without a root at 0."""
    factors = []
    blurred = []
    for section in sections(copies[0]):
        pole = root_of(section)
        in_copies = [section, *(nearest_section(copy, pole) for copy in copies[1:])]
        if all(
            len(s) == len(section) and abs(root_of(s) - pole) <= _SHARP_MOVE * abs(pole)
            for s in in_copies
        ):
            factors.append(Factor(np.array(in_copies), (section,), True))
            copies = poly.divide(copies, factors[-1].copies)[0]
        else:
            blurred.append(section)
    if blurred:
        factors.append(Factor(copies, tuple(blurred), False))
    return tuple(factors)


def expand_factors(factors: tuple[Factor, ...]) -> Array:
    """Multiply the `factors` out into one polynomial."""
    return reduce(poly.convolve, (f.copies for f in factors), poly.zeros(poly.COPIES, 1) + 1)


def cancel_poles(
    numerators: Array, factors: tuple[Factor, ...]
) -> tuple[Array, tuple[Factor, ...]]:
    """Remove the poles at which every numerator is zero, or only residue."""
    kept = []
    waiting = list(factors)
    while waiting:
        factor = waiting.pop()
        for divisor in _candidates(numerators, factor):
            quotient = _exact_quotient(numerators, divisor)
            rest = None if quotient is None else _exact_quotient(factor.copies, divisor)
            if quotient is not None and rest is not None:
                numerators = quotient
                waiting += factorize(rest / rest[:, :1])
                break
        else:
            kept.append(factor)
    return numerators, tuple(reversed(kept))


def _candidates(numerators: Array, factor: Factor) -> Iterator[Array]:
    """Yield sections that may divide both the `factor` and the numerators.

    They are those of the factor, and if that is blurred, those of a numerator.
    """
    flat = numerators.reshape(-1, *numerators.shape[-2:])
    values = flat[:, 0].astype(float)
    changes = poly.uncertainty(flat).astype(float)
    powers = np.arange(values.shape[1])[::-1]
    for section, pole, blur in zip(factor.sections, factor.poles, factor.blur, strict=True):
        with np.errstate(all="ignore"):
            near = abs(pole) ** powers
            far = (abs(pole) + blur) ** powers
            slack = np.abs(values) @ (far - near + _FLOAT_NOISE * near)
            if (np.abs(values @ pole**powers) > 2 * (slack + poly.RESIDUE * changes @ near)).any():
                continue
        if factor.sharp:
            yield factor.copies
            continue
        yield np.array([section] * poly.COPIES)
        first = np.trim_zeros(flat[values.any(axis=1).argmax(), 0], "f")
        if len(first) > 1:
            yield np.array([nearest_section(first, pole)] * poly.COPIES)


def _exact_quotient(dividend: Array, divisor: Array) -> Array | None:
    """Return the quotient, if the remainder is residue."""
    if dividend.shape[-1] < divisor.shape[-1]:
        return None
    size = abs(divisor[0, -1]) if divisor.shape[1] == 2 else abs(divisor[0, -1]).sqrt()
    # Division is stable from the end where the root is small.
    order = slice(None, None, -1 if size > 1 else 1)
    quotient, remainder = poly.divide(dividend[..., order], divisor[:, order])
    scale = np.array([min(size, 1 / size) if size else Decimal(1), Decimal(1)])[
        1 - divisor.shape[1] :
    ]
    left = (np.abs(remainder[..., 0, :]) * scale).max(axis=-1)
    if np.any(left > poly.RESIDUE * (poly.uncertainty(remainder) * scale).max(axis=-1)):
        return None
    quotient[..., 1:, -1] += np.asarray(left)[..., None]  # what was dropped stays as doubt
    return poly.clear_residue(quotient[..., order])
