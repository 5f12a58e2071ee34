"""Bumpless transfer from manual to automatic control.

Under manual control the state follows the applied u through the anti-windup gain. That alone leaves
a bump: beside the set-point, or after a short time, the command still differs from the applied u.
So the first automatic step adds that difference to its command, and repeats the last manual u. The
offset is then ramped out, and each share of it moves into the state, where an integrator keeps it.
See Hanus, Kinnaert and Henrotte, Automatica 23, 1987, for conditioning the state.
"""

import numpy as np

from lsi.algebra.realization.local_system import LocalSystem
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.transfer.taps import symbol
from lsi.analysis.lattice.grid import Grid
from lsi.base.arguments import Array
from lsi.solvers.linear.scaling import nonzero

RAMP = 20
"""The steps over which the offset is ramped out."""

_MANUAL = RAMP + 1  # in place of the steps that are left
_HORIZON = 2 * RAMP  # steps, over which a share in the state should stand for that in u
_DIVERGED = 1e6  # a growth of the state that ends that horizon early
_FAINT = 1e-6  # a singular value, beside the largest, of a direction that u hardly sees


def absorbing_gain(law: LocalSystem) -> Array:
    """Return the on-site G for which ``xi += G share`` comes nearest to a lasting ``u += share``.

    It is the least-squares fit over theta and over the following steps.
    """
    m = law.shape[0]
    if not law.order:
        return np.zeros((0, m))
    thetas = Grid(2, max(law.dimension, 1)).thetas
    A = symbol(law.A, thetas)
    responses = [symbol(law.C, thetas)]
    while len(responses) < _HORIZON:
        responses.append(responses[-1] @ A)
        if np.abs(responses[-1]).max() > _DIVERGED * np.abs(responses[: law.order]).max():
            break
    rows = np.concatenate([np.real(responses), np.imag(responses)]).reshape(-1, law.order)
    targets = np.tile(np.eye(m), (len(rows) // m, 1))
    targets[len(rows) // 2 :] = 0
    units = nonzero(np.linalg.norm(rows, axis=0))
    return np.linalg.lstsq(rows / units, targets, rcond=_FAINT)[0] / units[:, None]


class Takeover:
    """The offset of each input of each site, and the steps that are left of its ramp."""

    def __init__(self, laws: PerSite[LocalSystem]) -> None:
        self._gains = np.array([absorbing_gain(law) for law in laws.kinds])[laws.which]
        self._offsets = np.zeros((len(laws.which), laws[0].shape[0]))
        self._left = np.zeros(self._offsets.shape, dtype=int)

    def step(self, commanded: Array, last: Array, is_manual: Array) -> Array:
        """Return what this step adds to ``[u; xi+]``, given the `last` u that was applied."""
        difference = np.nan_to_num(last - commanded, nan=0, posinf=0, neginf=0)
        offsets = np.where(self._left == _MANUAL, difference, self._offsets)
        offsets = np.where(is_manual, 0.0, offsets)
        left = np.minimum(self._left, RAMP)
        shares = offsets / np.maximum(left, 1)
        self._offsets = offsets - shares
        self._left = np.where(is_manual, _MANUAL, np.maximum(left - 1, 0))
        return np.hstack([offsets, np.einsum("sij,sj->si", self._gains, shares)])
