"""All feasible responses, for users."""

from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, common_sampling_time
from lsi._numerics.modes import Modes
from lsi._numerics.riccati import regulate
from lsi.spatial.storage.state_space import StateSpace
from lsi.synthesis.engine.problem import LiftedProblem
from lsi.synthesis.maps import Responses
from lsi.synthesis.model_matching import ModelMatchingProblem, as_stable_system


class AffineFamily:
    """Every stable closed loop that meets a request, as ``h + V f`` with f free.

    f is a column of `nparameters` stable, causal transfer functions that do not depend on theta.
    Each f gives feasible responses, and all feasible responses come from exactly one f. Get a
    family from `Parameterization.family`.

    Examples
    --------
    >>> sl = lsi.SLParameterization(lsi.plants.SecondOrderChain())
    >>> family = sl.family(extent=3)
    >>> family.nparameters
    3
    >>> responses = family.responses([1, 1 / (lsi.z - 0.5), 0])
    >>> sl.residual(responses) < 1e-12
    True
    """

    def __init__(self, problem: LiftedProblem) -> None:
        solutions = problem.solutions()
        A, B, C, D = solutions.system()
        units = solutions.units[:, None]
        # Any stabilizing feedback gives a stable basis. This one makes V nearly orthogonal.
        loop = regulate(A, B, C / units, D / units, np.eye(len(A))[:, -1:])
        self._problem = problem
        self._V = StateSpace(loop.A, B, C + D @ loop.F, D, problem.declaration.dt)

    @property
    def nparameters(self) -> int:
        """The number of entries of f."""
        return self._V.shape[1]

    def responses(self, f: Any = 0) -> Responses:
        """Return the member for `f`: a `SpatialTF`, a system, an array, or 0."""
        if np.isscalar(f) and f == 0:
            f = np.zeros((self.nparameters, 1))
        f = as_stable_system(f, "f")
        dt = common_sampling_time(("the plant", self._V.dt), ("f", f.dt))
        if f.shape != (self.nparameters, 1):
            raise ValueError(f"f has shape {f.shape}, but must have ({self.nparameters}, 1)")
        V = self._V
        h = self._start(self._V.C)
        A = np.block([[V.A, V.B @ f.C], [np.zeros((f.order, V.order)), f.A]])
        modes = Modes(A, np.vstack([h.B + V.B @ f.D, f.B])[:, 0])
        return self._problem.responses(np.hstack([h.D + V.D @ f.D, V.C, V.D @ f.C]), modes, dt)

    def model_matching(self) -> ModelMatchingProblem:
        """Return the problem whose solution is the f of least cost."""
        P = self._problem.pencil.P
        V = self._V
        V = attrs.evolve(V, C=P @ V.C, D=P @ V.D)
        return ModelMatchingProblem(V, self._start(V.C))

    def _start(self, C: Array) -> StateSpace:
        """Return the response through C to the impulse, which is the last state."""
        return StateSpace(self._V.A, self._V.A[:, -1:], C, C[:, -1:], self._V.dt)

    def __repr__(self) -> str:
        names = ", ".join(self._problem.declaration.names)
        return f"<AffineFamily of {names} with {self.nparameters} free transfer functions>"
