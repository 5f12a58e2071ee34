"""Polynomials in 200 digits that know how much the rounding of their data matters.

An array of them has the last two axes (copy, coefficient), highest power first. Copy 0 is made from
the user's floats. The others are made from the same floats, changed in the last digit, with equal
floats changed alike. What differs between the copies as much as its own size is residue.
"""

import decimal
from collections.abc import Callable
from decimal import Decimal
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from lsi._base.arguments import Array

COPIES = 3  # one disturbed copy would hide residue by chance once in a hundred times
RESIDUE = 100
"""A number is residue unless it exceeds its change between the copies by this factor."""

_CONTEXT = decimal.Context(prec=200)
_JITTER = Decimal("1e-180")  # makes the copies differ in their own rounding, even for exact data
_SHORT_MANTISSA = 2**26  # a float with half its bits unused, such as 0.375, is taken as exact
_HASHES = np.array([0x9E3779B97F4A7C15, 0xD1B54A32D192ED03], dtype=np.uint64)

_decimals: Callable[[Array], Any] = np.frompyfunc(Decimal, 1, 1)
P = ParamSpec("P")
R = TypeVar("R")


def precise(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with 200 digits, whatever the caller's decimal context."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with decimal.localcontext(_CONTEXT):
            return function(*args, **kwargs)

    return wrapper


def zeros(*shape: int) -> Array:
    return np.full(shape, Decimal(0), dtype=object)


def from_floats(values: Array) -> Array:
    """Return the copies of `values`, along a new axis before the last."""
    bits = (np.abs(np.frexp(values)[0]) * 2.0**53).astype(np.uint64)[..., None, :]
    spread = (bits * _HASHES[:, None] >> np.uint64(11)) / 2.0**52 - 1
    changes = np.finfo(float).eps * (spread + np.sign(spread)) / 2 * (bits % _SHORT_MANTISSA != 0)
    exact = _decimals(values)[..., None, :]
    return jitter(np.concatenate([exact, exact * (1 + _decimals(changes))], axis=-2))


def jitter(polynomials: Array) -> Array:
    """Change the disturbed copies once more, far below the precision of a float."""
    count = polynomials.shape[-1]
    irregular = (7 * np.arange(count) ** 2 + 3) % 23 + 1
    pattern = np.arange(COPIES)[:, None] * irregular
    return polynomials * (1 + _JITTER * pattern.astype(object))


def uncertainty(polynomials: Array) -> Array:
    """Return by how much each coefficient differs between the copies."""
    return np.abs(polynomials[..., 1:, :] - polynomials[..., :1, :]).max(axis=-2)


def clear_residue(polynomials: Array) -> Array:
    """Put zero in place of each coefficient that is only residue."""
    real = np.abs(polynomials[..., 0, :]) > RESIDUE * uncertainty(polynomials)
    return np.where(real[..., None, :], polynomials, zeros())


def convolve(first: Array, second: Array) -> Array:
    """Return the products; all axes but the last broadcast."""
    if first.shape[-1] > second.shape[-1]:
        first, second = second, first
    shape = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    product = zeros(*shape, first.shape[-1] + second.shape[-1] - 1)
    for k in range(first.shape[-1]):
        product[..., k : k + second.shape[-1]] += first[..., k, None] * second
    return product


def divide(dividend: Array, divisor: Array) -> tuple[Array, Array]:
    """Return the quotient, and a remainder with one coefficient less than `divisor`."""
    degree = divisor.shape[-1] - 1
    missing = max(divisor.shape[-1] - 1 - dividend.shape[-1], 0)
    work = np.concatenate([zeros(*dividend.shape[:-1], missing), dividend], axis=-1)
    length = work.shape[-1] - degree
    for k in range(length):
        work[..., k] = work[..., k] / divisor[..., 0]
        work[..., k + 1 : k + 1 + degree] -= work[..., k, None] * divisor[..., 1:]
    return work[..., :length], work[..., length:]
