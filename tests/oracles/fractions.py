"""Scalar rational functions in exact arithmetic. A polynomial is a list, highest power first."""

from fractions import Fraction

import numpy as np


def _trimmed(p):
    return list(np.trim_zeros(np.array(p, dtype=object), "f"))


def _divided(p, q):
    p, quotient = list(p), []
    while len(p) >= len(q):
        quotient.append(p[0] / q[0])
        p = [a - quotient[-1] * b for a, b in zip(p, q + [0] * len(p), strict=False)][1:]
    return quotient, _trimmed(p)


def _times(p, q):
    return list(np.convolve(np.array(p or [0], dtype=object), np.array(q or [0], dtype=object)))


class Exact:
    """above / below, in lowest terms."""

    def __init__(self, above, below=(1,)):
        above, below = (_trimmed([Fraction(c) for c in p]) for p in (above, below))
        if not below:
            raise ZeroDivisionError
        common, rest = below, above
        while rest:
            common, rest = [c / rest[0] for c in rest], _divided(common, rest)[1]
        self.above, self.below = (_divided(p, common)[0] for p in (above, below))

    def __add__(self, other):
        terms = _times(self.above, other.below), _times(other.above, self.below)
        return Exact(np.polyadd(*terms), _times(self.below, other.below))

    def __sub__(self, other):
        return self + Exact([-1]) * other

    def __mul__(self, other):
        return Exact(_times(self.above, other.above), _times(self.below, other.below))

    def __truediv__(self, other):
        return self * Exact(other.below, other.above)

    def __call__(self, z):
        """The value, or None at a pole."""
        x, y, parts = Fraction(complex(z).real), Fraction(complex(z).imag), []
        for p in (self.above, self.below):
            a = b = 0
            for c in p:
                a, b = a * x - b * y + c, a * y + b * x
            parts += [a, b]
        a, b, c, d = parts
        size = c * c + d * d
        return complex((a * c + b * d) / size, (b * c - a * d) / size) if size else None

    @property
    def is_causal(self):
        return len(self.above) <= len(self.below)

    def is_stable(self, radius=1):
        """Whether all poles are within `radius`, by the table of Schur and Cohn."""
        p = [c / Fraction(radius) ** k for k, c in enumerate(self.below)]
        while len(p) > 1:
            if abs(ratio := p[-1] / p[0]) >= 1:
                return False
            p = [a - ratio * b for a, b in zip(p, p[::-1], strict=True)][:-1]
        return True

    def h2_norm(self):
        """By the same table, as in Astrom's Introduction to Stochastic Control Theory."""
        a, b, total = self.below, [0] * (len(self.below) - len(self.above)) + self.above, 0
        while a:
            total += b[-1] ** 2 / a[0]
            b = [c - b[-1] / a[0] * d for c, d in zip(b, a[::-1], strict=True)][:-1]
            a = [c - a[-1] / a[0] * d for c, d in zip(a, a[::-1], strict=True)][:-1]
        return float(total / self.below[0]) ** 0.5

    def impulse_response(self, steps):
        samples = _divided(self.above + [0] * (steps - 1), self.below)[0]
        return np.array([0] * (steps - len(samples)) + samples, dtype=float)
