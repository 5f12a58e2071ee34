"""Ordinary discrete-time systems, with no space."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi._base.arguments import (
    Array,
    as_array,
    as_integer,
    as_sampling_time,
    common_sampling_time,
    read_only,
)
from lsi._base.resources import require_memory
from lsi._numerics.matrices import resolvent

if TYPE_CHECKING:
    import control


def _as_matrix(value: Any) -> Array:
    return read_only(np.atleast_2d(as_array(value, "a state-space matrix")))


@attrs.frozen(eq=False, repr=False)
class StateSpace:
    """The system ``C (zI - A)^-1 B + D``.

    It is the type of `ModelMatchingProblem.V` and its kin, and spares a synthesis the import of
    python-control. `to_control` leads there.

    Attributes
    ----------
    A, B, C, D : ndarray
        Read-only matrices.
    dt : float or None
        The sampling time. None fits any.
    """

    A: Array = attrs.field(converter=_as_matrix)
    B: Array = attrs.field(converter=_as_matrix)
    C: Array = attrs.field(converter=_as_matrix)
    D: Array = attrs.field(converter=_as_matrix)
    dt: float | None = attrs.field(default=None, converter=as_sampling_time)

    def __attrs_post_init__(self) -> None:
        p, m = self.shape
        n = self.order
        shapes = [M.shape for M in (self.A, self.B, self.C, self.D)]
        if shapes != [(n, n), (n, m), (p, n), (p, m)]:
            raise ValueError(f"A, B, C and D have the shapes {shapes}, which do not fit together")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def __call__(self, z: Any) -> Array:
        """Return the matrix at `z`; for an array of points, the matrix axes come last."""
        return self.C @ resolvent(np.asarray(z, dtype=complex), self.A, self.B) + self.D

    def impulse_response(self, steps: int) -> Array:
        """Return the first `steps` matrices of the impulse response, time first."""
        steps = as_integer(steps, "steps", minimum=1)
        require_memory(steps * self.D.size, f"impulse_response({steps})", "ask for fewer steps")
        response = np.empty((steps, *self.shape))
        response[0] = self.D
        state = self.B
        for t in range(1, len(response)):
            response[t] = self.C @ state
            state = self.A @ state
        return response

    def to_control(self, dt: float | None = None) -> "control.StateSpace":
        """Convert this system to python-control. `dt` is for one without a sampling time."""
        import control

        dt = common_sampling_time(("the system", self.dt), ("the call", as_sampling_time(dt)))
        return control.ss(self.A, self.B, self.C, self.D, dt=dt or True)

    def __repr__(self) -> str:
        return f"<StateSpace {self.shape[0]}x{self.shape[1]}, order {self.order}>"


def finite_response(taps: Array, dt: float | None) -> StateSpace:
    """Return the system whose impulse response is `taps`, with time on the first axis.

    Its state holds the past inputs.
    """
    steps, outputs, inputs = taps.shape
    order = (steps - 1) * inputs
    C = taps[1:].transpose(1, 0, 2).reshape(outputs, order)
    return StateSpace(np.eye(order, k=-inputs), np.eye(order, inputs), C, taps[0], dt)
