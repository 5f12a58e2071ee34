"""The spectral radius as a goal: a guaranteed rate of decay.

At a good optimum poles meet, and there the radius has no gradient. Its smooth form is the s at
which ``sum |tr (A / s)^t|^2``, taken over time, reaches a large value. That sum is a symmetric
function of the poles, and grows without bound as s falls to the radius.
"""

from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import adjoint, resolvent
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.plant.hidden_modes import hautus_tests
from lsi.analysis.report import Verification
from lsi.errors import InfeasibleError
from lsi.goals.goal import Goal
from lsi.goals.loop import Loop, value_of
from lsi.goals.quantity import Quantity, Setting, Smooth, Surrogate, ready_made, soft_maximum
from lsi.plants.plant import LTSIPlant

_BISECTIONS = 50
_BRACKET_OCTAVES = 50  # of s less the radius
_MANY_STATES = 32  # from here on, the sums come from eigenvectors
_PERTURBATION = 1e-10  # of the matrix, so that it has a basis of eigenvectors
_LEAST_DAMPING = 1e-6  # the scale of a radius that is nearer to 1


@ready_made
@attrs.frozen(repr=False, order=False)
class SpectralRadius(Goal, Quantity):
    """The largest modulus of a closed-loop pole, over all theta. It is for `tune` only.

    Under ``lsi.SpectralRadius() <= r``, every transient decays at least like ``r**t`` in the end. A
    time constant of at most T is ``r = exp(-dt / T)``.

    Examples
    --------
    >>> fast = lsi.SpectralRadius() <= 0.55
    >>> tuned = lsi.tune(lsi.plants.HeatRod(), communication_extent=0, order=0, constraints=fast)
    >>> round(tuned.verify().spectral_radius, 3)
    0.55
    """

    def measure(self, loop: Loop) -> Any:
        return value_of(self, loop)

    def read(self, view: Verification) -> float:
        return view.spectral_radius

    def surrogate(self, setting: Setting) -> Surrogate:
        worst = np.zeros((0, 1)) if setting.is_one_site else np.array([setting.view.theta])
        if isinstance(setting.earlier, SmoothedRadius):
            worst = np.vstack([worst, setting.earlier.worst])
        guards = np.vstack([setting.grid.guards, worst[~setting.grid.drifts.is_at(worst)]])
        sharpness = setting.sharpness / self._unit_of_excess(setting.view.spectral_radius)
        return SmoothedRadius(
            setting.cost(attrs.evolve(setting.grid, guards=guards)), worst, sharpness
        )

    def _unit_of_excess(self, limit: float) -> float:
        """Return the distance of the limit from 1, which is what matters for a radius."""
        return max(min(limit, abs(1 - limit)), _LEAST_DAMPING)

    def _obstacle_in(self, plant: LTSIPlant, limit: float) -> InfeasibleError | None:
        for test in hautus_tests(plant, plant.dimension):
            mode = next(test.real_zeros(limit + STABILITY_MARGIN), None)
            if mode:
                return mode.error(f"no controller meets {self} <= {limit:g}", mode.remedy)
        return None


@attrs.frozen(eq=False)
class SmoothedRadius:
    """The smooth form of the spectral radius.

    It is taken on the nodes and guards of `cost`, which include the `worst` theta of each round so
    far.
    """

    cost: Cost
    worst: Array
    sharpness: float

    def __call__(self, x: Array) -> Smooth | None:
        loops = self.cost.loops(x)
        if loops is None:
            return None
        A = np.concatenate([loop.A for loop in loops])
        poles = np.linalg.eigvals(A)
        n = A.shape[1]
        pairs = poles[:, :, None] * poles.conj()[:, None]
        radii = np.abs(poles).max(axis=1)
        octave = np.zeros(len(A))
        for step in _BRACKET_OCTAVES / 2.0 ** np.arange(1, _BISECTIONS):
            trial = radii + 2 ** (octave - step)
            sums = (1 / (1 - pairs / trial[:, None, None] ** 2)).real
            octave -= step * (sums.sum(axis=(1, 2)) < n * (n + self.sharpness))
        s = radii + 2**octave
        # The sum is that of ``tr (I - a A)^-1`` over a = conj(pole) / s^2. Its slopes give ds.
        slopes = adjoint(_summed_slopes(A, poles.conj() / s[:, None] ** 2))
        along = np.einsum("tij,tij->t", slopes.conj(), A).real
        by_matrix = slopes * (s / np.where(along > 0, along, np.inf))[:, None, None]
        gradients = self.cost.by_state_matrix(loops, np.arange(len(A)), by_matrix)
        return soft_maximum(s, gradients @ self.cost.structure.jacobian(x), self.sharpness)


def _summed_slopes(A: Array, factors: Array) -> Array:
    """Return the sum of ``a (I - a A)^-2`` over each matrix's `factors` a.

    A large one is diagonalized, which a faint perturbation makes accurate enough even where poles
    meet: see Davies, SIAM J. Matrix Anal. Appl. 29, 2007.
    """
    a = factors[..., None, None]
    n = A.shape[1]
    if n < _MANY_STATES:
        inverses = resolvent(1.0, a * A[:, None], np.eye(n))
        return (a * inverses @ inverses).sum(axis=1)
    poles, V = np.linalg.eig(A + _PERTURBATION * np.random.default_rng(0).standard_normal((n, n)))
    values = (a[..., 0] / (1 - a[..., 0] * poles[:, None]) ** 2).sum(axis=1)
    return V * values[:, None] @ np.linalg.inv(V)
