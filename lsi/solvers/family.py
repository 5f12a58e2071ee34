"""All causal solutions of first-order linear equations, as a state-space system."""

import attrs
import numpy as np

from lsi.arguments import Array
from lsi.solvers.elimination import cleared, exact, product


@attrs.frozen(eq=False)
class Family:
    """The solutions ``v = units * outputs [u; x; d]``, ``x+ = center x + rate drift [u; x; d]``.

    d is the unit impulse, x starts at zero, and the input u is free. `drift` and `outputs` are
    twins. Keeping `center` and `rate` apart saves the digits of a finely sampled plant, whose state
    matrix is the identity plus a little.
    """

    drift: Array
    outputs: Array
    units: Array
    center: float
    rate: float

    @property
    def order(self) -> int:
        return self.drift.shape[1]

    @property
    def inputs(self) -> int:
        return self.drift.shape[2] - self.order - 1

    def dynamics(self) -> Array:
        """The twin of the map from [u; x; d] to the next x."""
        hold = self.center * np.eye(self.order, self.drift.shape[2], self.inputs)
        return cleared(self.rate * self.drift + hold, np.abs(hold))

    def system(self) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) from u to v, with d as one more state, the last, which starts at 1."""
        m, dynamics = self.inputs, self.dynamics()[0]
        dynamics = np.vstack([dynamics, np.zeros(dynamics.shape[1])])
        outputs = self.units[:, None] * self.outputs[0]
        return dynamics[:, m:], dynamics[:, :m], outputs[:, m:], outputs[:, :m]

    def weighted(self, P: Array) -> tuple[Array, Array]:
        """C and D of `system` for the output ``P v``. Residue in them would pass for a weight."""
        outputs = product(exact(P * self.units), self.outputs)[0]
        return outputs[:, self.inputs :], outputs[:, : self.inputs]
