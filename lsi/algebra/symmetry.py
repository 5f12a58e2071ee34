"""The reflections and rotations of the lattice."""

import itertools
from collections.abc import Iterable

import numpy as np

from lsi.algebra.offsets import locate
from lsi.arguments import Array

_PRIMES = [2.0, 3.0, 5.0, 7.0, 11.0]


def lattice_symmetries(dimension: int) -> list[Array]:
    """All signed permutations of the lattice axes, the identity first."""
    identity = np.eye(dimension, dtype=np.int64)
    return [
        identity[list(order)] * signs
        for order in itertools.permutations(range(dimension))
        for signs in itertools.product((1, -1), repeat=dimension)
    ]


def generic_frequencies(dimension: int, count: int = 6) -> Array:
    """Frequencies without a rational relation. Laurent polynomials that agree there are equal."""
    return np.outer(np.arange(1, count + 1), np.sqrt(_PRIMES * dimension)[:dimension])


def keeping(symmetries: list[Array], supports: Iterable[Array]) -> list[Array]:
    """The subgroup that maps each support to itself."""
    identity, *others = symmetries
    for support in supports:
        others = [g for g in others if (locate(support @ g, support) >= 0).all()]
    return [identity, *others]
