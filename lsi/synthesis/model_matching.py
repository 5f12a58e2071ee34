"""The H2 model-matching problem."""

from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, common_sampling_time
from lsi._base.reporting import waiting_clock
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.modes import Modes
from lsi._numerics.riccati import regulate
from lsi.errors import NumericalError
from lsi.spatial.operations import lumped_system
from lsi.spatial.spatial_tf import as_tf, has_norm
from lsi.spatial.storage.reading import as_state_space, is_state_space
from lsi.spatial.storage.state_space import StateSpace

_ACCURACY = 1e-8  # of the cost, as promised in `solve`
_NO_COST = 1e-13  # beside the norm of h: a perfect match, which has no relative accuracy


@attrs.frozen(eq=False)
class ModelMatchingSolution:
    """The optimum of a `ModelMatchingProblem`.

    Attributes
    ----------
    cost : float
        The smallest H2 norm of ``V f + h``.
    f : StateSpace
        A stable minimizer.
    """

    cost: float
    f: StateSpace
    _factor: Array = attrs.field(repr=False)


def compact_minimizer(solution: ModelMatchingSolution) -> tuple[Array, Modes]:
    """Return the causal coefficients and modes of a one-column f, less the modes below rounding."""
    f = solution.f
    modes, basis = Modes.with_factor(f.A, f.B[:, 0], solution._factor).compact()
    return np.hstack([f.D, f.C @ basis]), modes


def as_stable_system(value: Any, name: str) -> StateSpace:
    """Return `value` as a stable, causal `StateSpace`. A flat vector is a column."""
    system = _as_system(value, name)
    # Delay lines are strictly triangular, and need no test.
    if np.triu(system.A).any() and gramian_factor(system.A, system.B[:, :1]) is None:
        raise _unstable(name)
    return system


def _as_system(value: Any, name: str) -> StateSpace:
    """Read a user's V or h as a state-space system."""
    if is_state_space(value):
        return as_state_space(value, name)
    G = as_tf(value, name, flat=(-1, 1))
    if G.extent:
        raise ValueError(
            f"{name} depends on theta; pass a finite form, from toeplitz() or column()"
        )
    if not G.is_causal():
        raise ValueError(f"{name} is improper, but must be causal")
    if not has_norm(G):
        raise _unstable(name)
    return lumped_system(G)


def _unstable(name: str) -> ValueError:
    return ValueError(f"{name} is unstable: it has a pole on or outside the unit circle")


@attrs.frozen(eq=False, init=False, repr=False)
class ModelMatchingProblem:
    """Minimize the H2 norm of ``V f + h`` over all stable, causal f.

    The horizon is infinite. Since h only sets the initial state of a linear-quadratic problem, one
    Riccati equation gives the exact optimum.

    Parameters
    ----------
    V, h : StateSpace, python-control system, theta-independent SpatialTF or array_like
        Stable, causal and discrete in time, with equally many outputs. f gets one row per input
        of V and one column per input of h.

    Examples
    --------
    A delay cannot act on the first sample:

    >>> problem = lsi.ModelMatchingProblem(V=1 / lsi.z, h=(3 * lsi.z + 4) / (lsi.z - 0.5))
    >>> round(problem.solve().cost, 12)
    3.0
    """

    V: StateSpace
    h: StateSpace

    def __init__(self, V: Any, h: Any) -> None:
        V = as_stable_system(V, "V")
        h = as_stable_system(h, "h")
        dt = common_sampling_time(("V", V.dt), ("h", h.dt))
        if dt != V.dt or dt != h.dt:
            V = attrs.evolve(V, dt=dt)
            h = attrs.evolve(h, dt=dt)
        if V.shape[0] != h.shape[0]:
            raise ValueError(f"h has {h.shape[0]} rows, but V has {V.shape[0]}")
        self.__attrs_init__(V, h)

    @waiting_clock("solve")
    def solve(self) -> ModelMatchingSolution:
        """Solve the problem, and return its optimum.

        Raises
        ------
        NumericalError
            If no stable f attains the infimum, or rounding could move the cost by 1e-8 of itself.
        """
        V = self.V
        h = self.h
        if np.array_equal(V.A, h.A) and np.array_equal(V.C, h.C):
            A = V.A
            B = V.B
            C = V.C
            entry = h.B
        else:
            A = scipy.linalg.block_diag(V.A, h.A)
            C = np.hstack([V.C, h.C])
            B = np.pad(V.B, ((0, h.order), (0, 0)))
            entry = np.pad(h.B, ((V.order, 0), (0, 0)))
        n, k = entry.shape
        A = np.pad(np.hstack([A, entry]), ((0, k), (0, 0)))
        B = np.pad(B, ((0, k), (0, 0)))
        C = np.hstack([C, h.D])
        loop = regulate(A, B, C, V.D, np.eye(n + k, k, -n))

        sizes = [np.linalg.norm(X, axis=1) for X in (loop.Z, loop.F @ loop.Z)]
        rounding = np.finfo(float).eps * np.linalg.norm(
            np.abs(C) @ sizes[0] + np.abs(V.D) @ sizes[1]
        )
        if rounding > _ACCURACY * loop.cost and rounding > _NO_COST * _norm(h):
            raise NumericalError(
                f"V f and h cancel too deeply: the cost is uncertain by {rounding:.1e}. "
                "V is ill-conditioned, as deadbeat factors are on a finely sampled plant; "
                "synthesize() avoids them"
            )
        f = StateSpace(loop.A[:n, :n], loop.A[:n, n:], loop.F[:, :n], loop.F[:, n:], V.dt)
        return ModelMatchingSolution(loop.cost, f, loop.Z[:n])

    def __repr__(self) -> str:
        return f"<ModelMatchingProblem: min |V f + h| with V = {self.V}, h = {self.h}>"


def _norm(system: StateSpace) -> float:
    Z = gramian_factor(system.A, system.B)
    return float(np.linalg.norm(np.hstack([system.D, system.C @ Z])))
