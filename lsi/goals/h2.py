"""The H2 norm as a goal."""

from typing import Any, ClassVar

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import compress_rows
from lsi.analysis.report import Verification
from lsi.goals.loop import Loop
from lsi.goals.norm import Norm
from lsi.goals.quantity import (
    AffineSequences,
    MapNorm,
    Part,
    Relaxed,
    Setting,
    Smooth,
    Surrogate,
    ready_made,
)


@attrs.frozen
class H2Norm(MapNorm):
    """The H2 norm of a part of a map, as a quantity."""

    under_links: ClassVar[bool] = True

    def read(self, view: Verification) -> float:
        return view.h2_norm

    def relaxation(self, part: Part) -> "SquareRoot":
        return SquareRoot(part)

    def surrogate(self, setting: Setting) -> Surrogate:
        """Return the cost itself, which is smooth as it is."""
        cost = setting.cost(setting.grid)

        def norm(x: Array) -> Smooth | None:
            point = cost(x)
            if point is None:
                return None
            value = setting.units.cost * float(np.sqrt(point.squares[0]))
            return Smooth(value, value * point.gradients[0] / 2, np.zeros((0, len(x))))

        return norm


@ready_made
class H2(Norm):
    """The H2 norm per site: the root mean square of zeta under white noise.

    Parameters
    ----------
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    """

    __slots__ = ()
    quantity = H2Norm

    def measure(self, loop: Loop) -> Any:
        return self._part(loop).h2_norm()


@attrs.define(eq=False)
class SquareRoot:
    """The convex form of the H2 norm.

    The norm is that of one matrix times ``[1; x]``, so its relaxation is exact.
    """

    part: Part
    _known: tuple[AffineSequences, Relaxed] | None = None

    def relaxed(self) -> Relaxed:
        response = self.part.map
        if self._known is None or self._known[0] is not response:
            root = np.zeros((1, response.size + 1))
            for kind, count in enumerate(self.part.counts.sum(axis=0)):
                if count:
                    root = compress_rows(np.vstack([root, np.sqrt(count) * response.in_time(kind)]))
            self._known = response, Relaxed(root[None])
        return self._known[1]

    def exact(self, x: Array) -> float:
        return self.relaxed().at(x)
