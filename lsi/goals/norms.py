"""The ready-made goals."""

from typing import Any

import attrs

from lsi.arguments import as_integer, as_positive
from lsi.goals.goal import Constraint, Goal
from lsi.goals.loop import Loop, Response
from lsi.names import Names, as_entries
from lsi.summary import written

Entries = tuple[int | str, ...] | None


def _as_entries(value: Any, name: str) -> Entries:
    if value is None:
        return None
    listed, where = as_entries(value, name), f"an entry of {name}"
    return tuple(
        own if isinstance(own, str) else as_integer(own, where, minimum=0) for own in listed
    )


@attrs.frozen(repr=False, order=False, init=False)
class Norm(Goal):
    """A norm of a part of the map from w to zeta."""

    outputs: Entries
    inputs: Entries

    def __init__(self, outputs: Any = None, inputs: Any = None) -> None:
        self.__attrs_init__(_as_entries(outputs, "outputs"), _as_entries(inputs, "inputs"))

    def _part(self, loop: Loop) -> Response:
        return loop.performance[self.outputs, self.inputs]

    def __repr__(self) -> str:
        chosen = {"outputs": self.outputs, "inputs": self.inputs}
        listed = {key: list(own) for key, own in chosen.items() if own is not None}
        return f"{type(self).__name__}({written(listed)})"


def places_of(norm: Norm, names: Names, shape: tuple[int, int]) -> tuple[list[int], list[int]]:
    """The rows and columns of `norm` in a map of this `shape`. Raises if one is not there."""
    rows = names.indices("zeta", shape[0], norm.outputs, "outputs")
    return rows, names.indices("w", shape[1], norm.inputs, "inputs")


class H2(Norm):
    """The H2 norm per site: the root mean square of zeta under white noise.

    Parameters
    ----------
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    """

    __slots__ = ()

    def measure(self, loop: Loop) -> Any:
        return self._part(loop).h2_norm()


class Hinf(Norm):
    """The H-infinity norm: the largest gain over frequency and theta.

    Parameters
    ----------
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    """

    __slots__ = ()

    def measure(self, loop: Loop) -> Any:
        return self._part(loop).hinf_norm()


class L1(Norm):
    """The peak-to-peak gain: the largest entry of zeta while no entry of w exceeds 1.

    Parameters
    ----------
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    """

    __slots__ = ()

    def measure(self, loop: Loop) -> Any:
        return self._part(loop).l1_norm()


@attrs.frozen(repr=False, order=False)
class DiskMargin(Goal):
    """The disk margin at the plant's input, as in ``lsi.DiskMargin() >= 0.8``.

    As an objective or in a sum, it stands for one over the margin, which is made small.
    """

    def measure(self, loop: Loop) -> Any:
        return loop.balanced_sensitivity.hinf_norm()

    def __ge__(self, bound: float) -> Constraint:
        return Constraint(self, as_positive(bound, "the bound on DiskMargin()"), is_margin=True)

    def __le__(self, bound: float) -> Constraint:
        raise TypeError(f"a margin is bounded from below, as in {self} >= {bound!r}")
