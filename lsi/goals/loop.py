"""What a goal sees of a closed loop, and the evaluators that give it numbers."""

from typing import Any, Protocol, Self

import attrs
import numpy as np

from lsi._base.arguments import as_integer
from lsi._base.names import Names
from lsi.analysis.lattice.loop import lft
from lsi.analysis.report import Verification, loop_of
from lsi.controllers.law import algebraic_loop
from lsi.controllers.links import Links
from lsi.goals.quantity import (
    BALANCED_SENSITIVITY,
    PERFORMANCE,
    READY_MADE,
    MapNorm,
    Quantity,
    outline_on,
    whole,
)
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import Offset
from lsi.spatial.spatial_tf import SpatialTF


class Evaluator(Protocol):
    """Where the values come from: a verified loop, a cone program, or the search of `tune`."""

    def outline(self, name: str) -> tuple[tuple[int, int], Names]:
        """Return the shape of a map, and the names of its rows and columns."""

    def value(self, quantity: Quantity) -> Any: ...
    def impulse_response(self, part: MapNorm, steps: int) -> dict[Offset, Any]: ...


@attrs.frozen(eq=False)
class Response:
    """One map of a closed loop, or a part of it. A `Goal` gets it from its `loop`.

    Its methods return numbers or cvxpy expressions, so combine them with the functions of cvxpy.
    """

    _evaluator: Evaluator
    _name: str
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
        picks = []
        names = {}
        for signal, available, chosen, argument in (
            ("zeta", self._rows, rows, "outputs"),
            ("w", self._columns, columns, "inputs"),
        ):
            chosen = range(len(available))[chosen] if isinstance(chosen, slice) else chosen
            places = self._names.indices(signal, len(available), chosen, argument)
            picks.append(tuple(available[i] for i in places))
            names[signal] = [self._names[signal][i] for i in places if signal in self._names]
        return attrs.evolve(self, rows=picks[0], columns=picks[1], names=Names(names))

    def h2_norm(self) -> Any:
        """Return the H2 norm per site."""
        return self._evaluator.value(self._norm("H2"))

    def hinf_norm(self) -> Any:
        """Return the largest gain over frequency and theta."""
        return self._evaluator.value(self._norm("Hinf"))

    def l1_norm(self) -> Any:
        """Return the peak-to-peak gain."""
        return self._evaluator.value(self._norm("L1"))

    def impulse_response(self, steps: int) -> dict[Offset, Any]:
        """Return the impulse response as ``{offset: values}``.

        The values have one row for each step, with the entries row by row along it.
        """
        return self._evaluator.impulse_response(
            self._norm("H2"), as_integer(steps, "steps", minimum=1)
        )

    def _norm(self, goal: str) -> MapNorm:
        return READY_MADE[goal].quantity(self._name, self._rows, self._columns)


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

    _evaluator: Evaluator

    def __getattr__(self, name: str) -> Response:
        if name.startswith("_"):
            raise AttributeError(name)
        shape, names = self._evaluator.outline(name)
        return Response(self._evaluator, name, *whole(shape), names)


def value_of(quantity: Quantity, loop: Loop) -> Any:
    """Return the value in this `loop` of a `quantity` that is no norm of a map."""
    return loop._evaluator.value(quantity)


_COMMON_MAPS = PERFORMANCE, BALANCED_SENSITIVITY


@attrs.frozen(eq=False)
class Verified:
    """An evaluator that uses the same code as the norms of the `report`.

    `others` has the maps that the report lacks.
    """

    report: Verification
    others: Evaluator | None = None

    def outline(self, name: str) -> tuple[tuple[int, int], Names]:
        if self.others and name not in _COMMON_MAPS:
            return self.others.outline(name)
        return outline_on(loop_of(self.report).plant, name)

    def value(self, quantity: Quantity) -> Any:
        if self.others and isinstance(quantity, MapNorm) and quantity.name not in _COMMON_MAPS:
            return self.others.value(quantity)
        return quantity.read(quantity.view(self.report))

    def impulse_response(self, part: MapNorm, steps: int) -> dict[Offset, Any]:
        """Return the first `steps` of a map's impulse response, by running the loop on its taps."""
        if self.others and part.name not in _COMMON_MAPS:
            return self.others.impulse_response(part, steps)
        if self.report.links != Links():
            raise ValueError("an impulse response is measured only on a loop without links")
        loop = loop_of(part.view(self.report)).on_lattice
        through = algebraic_loop(loop.controller.D, loop.plant.D22)
        A, state, C, value = lft(
            loop.plant.blocks, loop.controller.blocks, through, SpatialTF.block
        )
        taps: dict[Offset, Any] = {}
        for t in range(steps):
            for offset, tap in value.matrices().items():
                taps.setdefault(offset, np.zeros((steps, tap.size)))[t] = tap.ravel()
            value = C @ state
            state = A @ state
        return dict(sorted(taps.items())) or {0: np.zeros((steps, np.prod(value.shape)))}


@attrs.frozen(eq=False)
class Given:
    """An evaluator that looks up the `values` of quantities.

    One that is not among them joins them, with the value 1.
    """

    plant: LTSIPlant
    values: dict[Quantity, float] = attrs.field(factory=dict)

    def outline(self, name: str) -> tuple[tuple[int, int], Names]:
        if name not in _COMMON_MAPS:
            raise NoQuantity(f"the map {name}")
        return outline_on(self.plant, name)

    def value(self, quantity: Quantity) -> float:
        return self.values.setdefault(quantity, 1.0)

    def impulse_response(self, part: MapNorm, steps: int) -> dict[Offset, Any]:
        raise NoQuantity("an impulse response")


class NoQuantity(Exception):
    """Raised if a goal asks for something that is no quantity."""
