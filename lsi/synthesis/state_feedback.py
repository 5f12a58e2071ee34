"""The system-level parameterization of state feedback."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import one_thread
from lsi.spatial.offsets import unique
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.spatial_tf import float_z as z
from lsi.synthesis.design import Design
from lsi.synthesis.engine.problem import optimum_by_columns
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.parameterization import Parameterization
from lsi.synthesis.realization import Recursion
from lsi.synthesis.recursions.stochastic import UnsolvableError

_MANY_STATES = 5  # from which it pays to solve for one column only


class StateFeedbackParameterization(Parameterization):
    """The maps ``[x; u] = [R; M] w_x`` of a controller that reads x, with ``K = M R^-1``.

    They are the stable, strictly causal solutions of ``(zI - A) R - B2 M = I``. C2, D21 and D22
    are ignored. Where B1 has fewer columns than states, the cost does not fix every entry, and
    small ones are chosen.

    Examples
    --------
    >>> sf = lsi.StateFeedbackParameterization(lsi.plants.FirstOrderChain())
    >>> round(sf.synthesize(extent=2).cost, 6)
    2.388933
    """

    _reads_state = True

    def maps(self) -> dict[str, Map]:
        n = self.plant.nstates
        m = self.plant.ninputs
        return {"R": Map(n, n, strictly_causal=True), "M": Map(m, n, strictly_causal=True)}

    def equations(self, maps: Responses) -> list[SpatialTF]:
        return [(z - self.plant.A) @ maps.R - self.plant.B2 @ maps.M - 1]

    def performance(self, maps: Responses) -> SpatialTF:
        P = self.plant
        return (P.C1 @ maps.R + P.D12 @ maps.M) @ P.B1 + P.D11

    def sensitivity(self, maps: Responses) -> SpatialTF:
        return 1 + maps.M @ self.plant.B2

    def K(self, responses: Responses, z: Any, theta: Any = None) -> Array:
        return responses.M(z, theta) @ np.linalg.inv(responses.R(z, theta))

    @property
    def _is_plain(self) -> bool:
        """Whether a subclass has left the problem as it is."""
        base = StateFeedbackParameterization
        hooks = "maps", "equations", "performance"
        return all(getattr(type(self), hook) is getattr(base, hook) for hook in hooks)

    def _objective(self, maps: Responses) -> SpatialTF:
        """Leave out B1, if each noise stays at one site.

        The best response is linear in the state that it starts from. So the columns that are best
        each by itself are also best in any sum, and even those that no noise reaches are then
        fixed.
        """
        P = self.plant
        rows, columns, *_ = P.B1.terms
        reached = unique(np.column_stack([columns, P.nstates.owners[rows]]))[0]
        if not self._is_plain or len(reached) > len(np.unique(columns)):
            return self.performance(maps)
        return P.C1 @ maps.R + P.D12 @ maps.M

    def _directly(self, request: SynthesisRequest) -> Design | None:
        """Solve column by column, if the plant has many states and a subclass changes nothing."""
        P = self.plant
        if request.extent is None or not self._is_plain or P.B1.extent or P.nstates < _MANY_STATES:
            return super()._directly(request)
        # The engine says why a request is infeasible.
        with contextlib.suppress(UnsolvableError), one_thread():
            return self._design(request, *optimum_by_columns(P, self._declaration, request))
        return None

    def recursions(self, responses: Responses) -> Iterator[Recursion]:
        yield Recursion.state_feedback(responses.R, responses.M)
