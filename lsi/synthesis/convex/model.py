"""The closed loop as a function of x, in the forms that goals are measured on."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from lsi.algebra.offsets import Offset, public, unique
from lsi.algebra.symmetry import is_even
from lsi.arguments import Array, as_integer
from lsi.goals.loop import PERFORMANCE, Loop, Response, whole
from lsi.names import Names
from lsi.synthesis.convex.affine_map import AffineMap, Entries
from lsi.synthesis.convex.basis import Basis
from lsi.synthesis.convex.cuts import PeakGain
from lsi.synthesis.convex.part import Part
from lsi.synthesis.convex.relaxations import Energy, PeakToPeak, Relaxation
from lsi.synthesis.lifting import Layout, Stencil

Traced = tuple[Stencil, tuple[int, int]]
"""A map as a function of the unknown ones, and its shape."""


@attrs.define(eq=False)
class Model:
    """`trace` finds a map by its name. `names` are the plant's."""

    basis: Basis
    layout: Layout
    trace: Callable[[str], Traced]
    names: Names
    maps: dict[str, AffineMap] = attrs.field(factory=dict)
    norms: dict[tuple[Any, ...], Relaxation] = attrs.field(factory=dict)

    def grow(self, basis: Basis) -> None:
        """Move on to a larger basis, with all cuts."""
        self.basis = basis
        self.maps = {name: attrs.evolve(own, basis=basis) for name, own in self.maps.items()}
        for (name, *_), norm in self.norms.items():
            norm.part.map = self.maps[name]

    def finder(
        self, norm: Callable[[Relaxation], Any], linear: Callable[[Array], Any]
    ) -> Callable[[str], Response]:
        """Responses whose norms are by `norm`, and whose samples are `linear` of their matrix."""

        def find(name: str) -> Response:
            if name not in self.maps:
                stencil, shape = self.trace(name)
                entries = Entries.of(stencil, shape[1], self.layout, self.basis.generators)
                self.maps[name] = AffineMap(entries, self.basis, shape)
            names = self.names if name == PERFORMANCE else Names()
            return _Modelled(*whole(self.maps[name].shape), names, self, name, norm, linear)

        return find

    def exact(self, x: Array) -> Callable[[str], Response]:
        """The responses at x, in numbers. Measuring a norm on them tightens its relaxation."""
        known: dict[int, float] = {}

        def norm(own: Relaxation) -> float:
            if id(own) not in known:
                known[id(own)] = own.exact(x)
            return known[id(own)]

        return self.finder(norm, lambda matrix: matrix @ np.append(1.0, x))

    def relaxed(self, x: Array) -> Loop:
        """The loop at x as the relaxations see it."""
        return Loop(self.finder(lambda own: own.relaxed().at(x), lambda M: M @ np.append(1.0, x)))


@attrs.frozen(eq=False)
class _Modelled(Response):
    _model: Model
    _name: str
    _norm: Callable[[Relaxation], Any]
    _linear: Callable[[Array], Any]

    def _measured(self, kind: str, make: Callable[[Part], Relaxation]) -> Any:
        key, norms = (self._name, kind, self._rows, self._columns), self._model.norms
        if key not in norms:
            norms[key] = make(Part(self._model.maps[self._name], self._rows, self._columns))
        return self._norm(norms[key])

    def h2_norm(self) -> Any:
        return self._measured("H2", Energy)

    def hinf_norm(self) -> Any:
        return self._measured(
            "Hinf", lambda part: PeakGain(part, is_even(self._model.layout.symmetries))
        )

    def l1_norm(self) -> Any:
        return self._measured("L1", PeakToPeak)

    def impulse_response(self, steps: int) -> dict[Offset, Any]:
        own, steps = self._model.maps[self._name], as_integer(steps, "steps", minimum=1)
        taps, length = own.taps, min(steps, own.steps)
        inside = np.flatnonzero(
            np.isin(taps.rows, self._rows) & np.isin(taps.columns, self._columns)
        )
        offsets, places = unique(taps.offsets[inside])
        matrices = np.zeros((max(len(offsets), 1), steps, *self.shape, own.basis.size + 1))
        for i, place in zip(inside, places, strict=True):
            where = self._rows.index(taps.rows[i]), self._columns.index(taps.columns[i])
            matrices[place, :length, *where] = own.in_time(taps.kinds[i])[:length]
        flat = matrices.reshape(len(matrices), steps, -1, matrices.shape[-1])
        return dict(zip(list(map(public, offsets)) or [0], map(self._linear, flat), strict=True))
