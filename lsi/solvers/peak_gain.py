"""The largest gain over frequency, for a stack of stable systems.

slycot's solver takes one real system per call, and fails beside a drift. Here each system is made
triangular once, so that a frequency costs little. A peak is no narrower than its pole is near to
the unit circle, so the search starts from every pole at that width.
"""

from collections.abc import Callable

import attrs
import numpy as np
import scipy

from lsi.arguments import Array
from lsi.solvers.balancing import balancing
from lsi.solvers.gramian import adjoint

_EVEN_STEPS = 48  # from 0 to pi, and two more for each state, since a delay turns the phase
_WIDTHS = np.array([-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0])  # around a pole's angle
_PER_OCTAVE = 2  # frequencies below the even steps, down to the slowest pole
_SUMMITS = 3  # that are zoomed in on, for each system
_ZOOMS = 6  # each narrows the bracket four times, so the height of a peak gains seven digits
_STENCIL = np.linspace(0, 1, 9)
_ENTRIES_AT_ONCE = 4_000_000  # 64 MB of states


@attrs.frozen(eq=False)
class Systems:
    """A stack of systems (T, B, C, D) with triangular T. `real` ones are even in frequency."""

    T: Array
    B: Array
    C: Array
    D: Array
    real: bool

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array) -> "Systems":
        units = balancing(np.abs(A).max(axis=0))
        forms = [scipy.linalg.schur(M * units / units[:, None], "complex") for M in A]
        T, U = map(np.array, zip(*forms, strict=True))
        real = not any(map(np.iscomplexobj, (A, B, C, D)))
        return cls(T, adjoint(U) @ (B / units[:, None]), C * units @ U, D, real)

    def responses(self, omegas: Array) -> Array:
        """The matrices (system, frequency, row, column) at each system's own `omegas`."""
        (count, n, m), z = self.B.shape, np.exp(1j * omegas)[..., None]
        x = np.empty((count, n, z.shape[1], m), dtype=complex)
        flat = x.reshape(count, n, -1)
        for i in reversed(range(n)):
            inflow = (self.T[:, i : i + 1, i + 1 :] @ flat[:, i + 1 :]).reshape(count, -1, m)
            x[:, i] = (self.B[:, None, i] + inflow) / (z - self.T[:, i, i, None, None])
        return (self.C @ flat).reshape(count, -1, z.shape[1], m).swapaxes(1, 2) + self.D[:, None]

    def gains(self, omegas: Array) -> Array:
        """The largest singular values of `responses`."""
        count = min(1 + omegas.shape[1] * self.B.size // _ENTRIES_AT_ONCE, omegas.shape[1])
        parts = np.array_split(omegas, count, axis=1)
        return np.hstack([largest_singular_values(self.responses(part)) for part in parts])

    def peaks(self) -> tuple[Array, Array]:
        """Each system's largest gain, and its frequency."""
        poles = self.T.diagonal(axis1=1, axis2=2)
        return highest(self.gains, telling_frequencies(poles, self.real))


def largest_singular_values(matrices: Array) -> Array:
    """For each matrix in a stack. The square of the largest keeps all its digits."""
    if min(matrices.shape[-2:]) == 1:
        return np.linalg.norm(matrices, axis=(-2, -1))
    wide = matrices if matrices.shape[-2] <= matrices.shape[-1] else adjoint(matrices)
    return np.sqrt(np.linalg.eigvalsh(wide @ adjoint(wide))[..., -1])


def telling_frequencies(poles: Array, real: bool) -> Array:
    """For each row of `poles`, ascending frequencies between which no peak can hide."""
    steps = _EVEN_STEPS + 2 * min(poles.shape[1], _EVEN_STEPS)
    spacing, widths = np.pi / steps, np.abs(1 - np.abs(poles))
    slowest = max(np.abs(1 - poles).min(), np.finfo(float).eps) / 8
    octaves = max(np.log2(2 * spacing / slowest), 0)
    low = 2 * spacing * 2.0 ** -np.arange(0.25, octaves, 1 / _PER_OCTAVE)
    common = np.concatenate([spacing * np.arange(steps + 1), low])
    common = common if real else np.concatenate([common, -common[1:]])
    narrow = int((widths < 2 * spacing).sum(axis=1).max())
    sharp = np.take_along_axis(poles, np.argsort(widths, axis=1)[:, :narrow], axis=1)
    near = np.angle(sharp)[..., None] + np.abs(1 - np.abs(sharp))[..., None] * _WIDTHS
    near = np.angle(np.exp(1j * near.reshape(len(poles), -1)))
    return np.sort(np.hstack([np.tile(common, (len(poles), 1)), np.abs(near) if real else near]))


def highest(function: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """For each row of ascending `points`, the maximum of `function` among them, and its place."""
    values, each = function(points), np.arange(len(points))[:, None]
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    tops = np.where((values > padded[:, :-2]) & (values >= padded[:, 2:]), values, -np.inf)
    best = np.argsort(-tops, axis=1, kind="stable")[:, :_SUMMITS]
    # Two further points on either side, since a conjugate pair of poles gives each point twice.
    low, high = (points[each, np.clip(best + by, 0, points.shape[1] - 1)] for by in (-2, 2))
    places, heights = points[each, best], values[each, best]
    for _ in range(_ZOOMS + 1):
        trials = low[..., None] + (high - low)[..., None] * _STENCIL
        found = function(trials.reshape(len(points), -1)).reshape(trials.shape)
        winners = np.take_along_axis(trials, found.argmax(axis=2)[..., None], 2)[..., 0]
        places = np.where(found.max(axis=2) > heights, winners, places)
        heights, step = np.maximum(heights, found.max(axis=2)), (high - low) * _STENCIL[1]
        low, high = places - step, places + step
    return heights.max(axis=1), places[each[:, 0], heights.argmax(axis=1)]
