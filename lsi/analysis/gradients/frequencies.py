"""The frequencies at which the search looks at a loop."""

from collections.abc import Sequence

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.quadrature import Integrand, Panels, orbits_by, wrap_angles
from lsi.analysis.plant.drift import Drifts
from lsi.spatial.offsets import box

_GAUSS_ORDERS = {1: 6, 2: 4}  # by dimension; 3 beyond
_FIRST_HALVINGS = {1: 2}  # of the panels at a drift, by dimension; one beyond
_GUARD_DISTANCES = np.array([0.01])  # from a drift, at which its slow pole is guarded
_INNER_GUARD_SHARE = 0.1  # of an unstable place's distance from the drift, for a further guard
_DIGITS = 9  # to which the images of a frequency under a symmetry agree


@attrs.frozen(eq=False)
class Frequencies:
    """Gauss `panels` for one plant's cost, and `guards`, at which only stability counts."""

    panels: Panels
    guards: Array
    drifts: Drifts

    @classmethod
    def of(cls, drifts: Drifts) -> "Frequencies":
        """Return the first grid, which is finer around the `drifts`."""
        dimension = drifts.thetas.shape[1]
        panels = Panels.covering(drifts.thetas, cuts=2)
        for _ in range(_FIRST_HALVINGS.get(dimension, 1)):
            panels = panels.halved_where(panels.touches(drifts.thetas))
        corners = np.pi * box([0] * dimension, [1] * dimension)
        guards = [
            corners[drifts.distance(corners) > _GUARD_DISTANCES[0]],
            drifts.around(_GUARD_DISTANCES, 1),
        ]
        return cls(panels, np.vstack(guards), drifts)

    @property
    def order(self) -> int:
        return _GAUSS_ORDERS.get(self.guards.shape[1], 3)

    def resolving(self, reach: int) -> "Frequencies":
        """Refine the grid until it resolves a loop whose matrices reach so many hops."""
        panels = self.panels
        while (wide := panels.half_widths.max(axis=1) * reach > self.order / 2 + 0.2).any():
            panels = panels.halved_where(wide)
        return attrs.evolve(self, panels=panels)

    def guarding(self, offenders: Array, symmetries: Sequence[Array]) -> "Frequencies":
        """Add guards at the frequencies where a loop was unstable, and more nodes around them."""
        offenders = offenders[self.drifts.distance(offenders) > 0]
        images = np.vstack([sign * offenders @ g for g in symmetries for sign in (1, -1)])
        panels = self.panels.halved_where(self.panels.touches(images))
        # A slow pole that leaves the circle at the drift itself escapes any guard at its worst
        # place, by retreating inwards. That is the edge of string stability.
        steps = wrap_angles(offenders[:, None] - self.drifts.thetas).reshape(-1, offenders.shape[1])
        beside = np.linalg.norm(steps, axis=1) < _GUARD_DISTANCES[0]
        inner = offenders.repeat(len(self.drifts.thetas), axis=0) - (1 - _INNER_GUARD_SHARE) * steps
        guards = np.vstack([self.guards, offenders, inner[beside]])
        return attrs.evolve(self, panels=panels, guards=guards)

    def refined(self, integrand: Integrand, rtol: float) -> "Frequencies":
        """Halve the panels on which the rule misses the mean of `integrand`."""
        parts, errors = self.panels.estimate(integrand, (self.order, self.order + 3))
        rough = errors > max(rtol * parts.sum() / len(parts), errors.max() / 10)
        return attrs.evolve(self, panels=self.panels.halved_where(rough))

    def nodes(self, symmetries: Sequence[Array]) -> tuple[Array, Array]:
        """Return one node of each orbit, and weights that sum to one."""
        thetas, weights = self.panels.rule(self.order)
        thetas = thetas.reshape(weights.size, -1)
        first, orbits = one_per_orbit(thetas, symmetries)
        return thetas[first], np.bincount(orbits, weights.ravel())


@attrs.frozen(eq=False)
class OneFrequency(Frequencies):
    """The frequencies of a machine that is seen as one large site: one node, and no guards."""

    @classmethod
    def for_states(cls, count: int) -> "OneFrequency":
        none = np.zeros((0, 1))
        drifts = Drifts((), none, np.zeros((0, count, count)), (), None)
        return cls(Panels.covering(none, cuts=1), none, drifts)

    def nodes(self, symmetries: Sequence[Array]) -> tuple[Array, Array]:
        return np.zeros((1, 1)), np.ones(1)


def one_per_orbit(thetas: Array, symmetries: Sequence[Array]) -> tuple[Array, Array]:
    """Return the first frequency in each orbit, and each frequency's orbit.

    Here -theta counts as theta.
    """
    thetas = wrap_angles(thetas)
    return orbits_by(lambda g: np.round(thetas @ g, _DIGITS), symmetries, thetas.shape[1])
