"""What a goal sees of a closed loop: numbers when it measures one, expressions when it designs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import attrs

from lsi.algebra.offsets import Offset
from lsi.names import Names


@attrs.frozen(eq=False)
class Response(ABC):
    """One map of a closed loop, or a part of it. A `Goal` gets it from its `loop`.

    Its methods return numbers or cvxpy expressions, so combine them with the functions of cvxpy.
    """

    _rows: tuple[int, ...]
    _columns: tuple[int, ...]
    _names: Names

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self._rows), len(self._columns)

    def __getitem__(self, key: Any) -> Self:
        """Select rows, or rows and columns: by index, name, list or slice. None selects all."""
        rows, columns = key if isinstance(key, tuple) else (key, None)
        picks, names = [], {}
        for signal, own, chosen, argument in (
            ("zeta", self._rows, rows, "outputs"),
            ("w", self._columns, columns, "inputs"),
        ):
            chosen = range(len(own))[chosen] if isinstance(chosen, slice) else chosen
            places = self._names.indices(signal, len(own), chosen, argument)
            picks.append(tuple(own[i] for i in places))
            names[signal] = [self._names[signal][i] for i in places if signal in self._names]
        return attrs.evolve(self, rows=picks[0], columns=picks[1], names=Names(names))

    @abstractmethod
    def h2_norm(self) -> Any:
        """The H2 norm per site."""

    @abstractmethod
    def hinf_norm(self) -> Any:
        """The largest gain over frequency and theta."""

    @abstractmethod
    def l1_norm(self) -> Any:
        """The peak-to-peak gain."""

    @abstractmethod
    def impulse_response(self, steps: int) -> dict[Offset, Any]:
        """``{offset: values}``, with one row for each step and the entries row by row along it."""


def whole(shape: tuple[int, int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """All rows and all columns."""
    return tuple(range(shape[0])), tuple(range(shape[1]))


PERFORMANCE, BALANCED_SENSITIVITY = "performance", "balanced_sensitivity"


@attrs.frozen(eq=False)
class Loop:
    """The responses of a closed loop, as attributes.

    Attributes
    ----------
    performance : Response
        From w to zeta.
    balanced_sensitivity : Response
        ``Omega - I/2``, where Omega is the sensitivity at the plant's input.

    Notes
    -----
    In ``synthesize``, it also has each map of the parameterization, such as ``loop.L``.
    """

    _find: Callable[[str], Response]

    def __getattr__(self, name: str) -> Response:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._find(name)
