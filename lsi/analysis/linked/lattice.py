"""A loop under links on the infinite lattice.

The errors of all links are uncorrelated, and each link's covariance is the same at every site. So
the unknowns are those of one site, and each is a mean over theta.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np
import scipy

from lsi.algebra.offsets import Offset
from lsi.algebra.realization.interconnection import static
from lsi.algebra.realization.local_system import LocalSystem, delays_by_sparsity, gain_of
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import Taps, taps_of
from lsi.analysis.lattice.grid import Grid
from lsi.analysis.lattice.loop import ClosedLoop, algebraic_loop
from lsi.analysis.lattice.mean_cost import squared_cost
from lsi.analysis.lattice.stability import Scan, Stability
from lsi.analysis.linked.lifting import Lifted, lifted
from lsi.analysis.plant.drift import Drifts
from lsi.base.arguments import Array
from lsi.errors import NumericalError
from lsi.links.links import Links
from lsi.links.wiring import Slots, Wiring
from lsi.plants.integral_action import averaging, controller_for
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.solvers.integration.quadrature import Panels
from lsi.solvers.linear.matrices import adjoint
from lsi.solvers.linear.scaling import nonzero
from lsi.solvers.systems.mean_square import MultiplicativeNoise

RTOL = 1e-8
"""Of the errors' covariance, in its linear equation."""

_MEAN_ERROR = 1e-6  # of the surprises' variances, by a rule with half the nodes or a lower order
_ORDERS = {1: (6, 10), 2: (4, 6)}  # of the Gauss rules, by dimension; (3, 4) beyond
_FIRST_HALF, _GRIDS = {1: 16, 2: 4}, 4  # steps of the first trapezoid rule, and how many are tried
_ROUNDS, _MOST_ENTRIES = 24, 3e7  # of halving panels; and in one stack of matrices


def wiring_of(
    plant: LTSIPlant,
    law: LocalSystem,
    dimension: int,
    links: Links,
    link_delays: Mapping[Offset, int] | None = None,
) -> Wiring:
    """By default, the `link_delays` are those that the zeros of the whole controller allow."""
    parts = parts_of(plant)
    if link_delays is None:
        link_delays = delays_by_sparsity(controller_for(parts, law))
    return Wiring.of(links, law, dimension, link_delays, averaging(parts, dimension))


@attrs.frozen(eq=False, slots=False)
class LinkedLoop:
    """`drifts` are the plant's."""

    loop: ClosedLoop
    wiring: Wiring
    drifts: Drifts

    def seen_through(self, change: Callable[[LTSIPlant], LTSIPlant]) -> "LinkedLoop":
        return attrs.evolve(self, loop=attrs.evolve(self.loop, plant=change(self.loop.plant)))

    @cached_property
    def slots(self) -> Slots:
        return self.wiring.on_lattice()

    @cached_property
    def gains(self) -> tuple[Array, Array, SpatialTF]:
        """On the own message and on the slots, and ``(I - D D22)^-1`` for the own D."""
        D22, law = self.loop.plant.D22, self.loop.controller
        self.wiring.require_no_algebraic_loop(D22)
        offsets, taps = gain_of(law, self.loop.dimension)
        own, (m, p) = taps[~offsets.any(axis=1)].sum(axis=0), law.shape
        through = algebraic_loop(SpatialTF(own[:m, :p]), D22)
        return own, self.wiring.gains_on_slots(offsets, taps), through

    @cached_property
    def lifted(self) -> Lifted:
        return lifted(self.loop.plant.blocks, *self.gains, self.slots, SpatialTF.block)

    def at(self, thetas: Array) -> Lifted:
        return Lifted(*(taps.at(thetas) for taps in self._taps))

    @cached_property
    def _taps(self) -> list[Taps]:
        return [taps_of(G, self.loop.dimension) for G in self.lifted]

    @cached_property
    def mean(self) -> Scan:
        """That of the lifted mean loop, as a plant without a controller."""
        loop, every = self._as_loop(np.zeros(0)), self.wiring.links.every
        clusters = tuple(
            tuple((z**every, count) for z, count in own) for own in self.drifts.clusters
        )
        pairs = zip(self.at(self.drifts.thetas).A, clusters, strict=True)
        corrections = np.reshape(
            [_deflation(*pair) for pair in pairs], (-1, loop.order, loop.order)
        )
        return Scan(loop, attrs.evolve(self.drifts, corrections=corrections, clusters=clusters))

    @cached_property
    def mean_stability(self) -> Stability:
        return self.mean.stability

    @cached_property
    def errors(self) -> Array | None:
        """Their covariance; None unless the loop is stable, or marginal, in the mean square."""
        if len(self.mean_stability.offenders):
            return None
        if not self.wiring.links.loss:
            return np.zeros(0)
        thetas, weights = self._rule()
        return steady_errors(self.at(thetas), weights, self.slots.variances)

    @property
    def is_sound(self) -> bool:
        return self.errors is not None

    def squared_cost(self) -> float:
        assert self.errors is not None
        scan = self.mean.seen_as(self._as_loop(self.errors).plant)
        return squared_cost(scan) / self.wiring.links.every

    def _as_loop(self, errors: Array) -> ClosedLoop:
        A, B, C, D = self.lifted.driven(errors, SpatialTF.block)
        dt, none = self.loop.plant.dt * self.wiring.links.every, np.zeros((A.shape[0], 1))
        plant = LTSIPlant(A, B, none, C, none.T, D11=D, dt=dt)
        return ClosedLoop(plant, static(SpatialTF(0.0)), self.loop.dimension)

    def _variances(self, thetas: Array) -> tuple[Array, Array]:
        """Of each surprise at each theta: from w, and from errors of unit variance."""
        found = []
        for piece in self.mean.loop.pieces(thetas):
            system = self.at(piece)
            if (noise := system.noise(np.zeros(0), self.slots.variances)) is None:
                raise NumericalError("under these links, a pole is too near the unit circle")
            B, D = system.B_e, system.D_s_e
            both = system.surprises(noise), noise.covariances(B @ adjoint(B), D @ adjoint(D))
            found.append([own.diagonal(0, 1, 2).real for own in both])
        first, second = np.concatenate(found, axis=1)
        return first, second

    def _rule(self) -> tuple[Array, Array]:
        """Nodes and weights that give the mean of the surprises' variances."""
        dimension, order = self.loop.dimension, self.mean.loop.order
        half = max(_FIRST_HALF.get(dimension, 2), self.loop.reach + self.loop.reach % 2)
        for doubling in range(_GRIDS * (not self.drifts)):
            grid = Grid(half << doubling, dimension)
            if len(thetas := grid.thetas) * order**2 > _MOST_ENTRIES:
                break
            weights, values = grid.weights, np.hstack(self._variances(thetas))
            coarse = np.average(values, axis=0, weights=weights * grid.is_coarse)
            if (np.abs(weights @ values - coarse) <= _MEAN_ERROR**0.5 / 10 * np.abs(coarse)).all():
                return thetas, weights
        return self._gauss_rule()

    def _gauss_rule(self) -> tuple[Array, Array]:
        orders = _ORDERS.get(self.loop.dimension, (3, 4))
        done, panels = [], Panels.covering(self.drifts.thetas, cuts=2)
        thetas, weights = panels.rule(orders[0])
        sizes = nonzero(
            weights.ravel() @ np.hstack(self._variances(thetas.reshape(weights.size, -1)))
        )

        def integrand(thetas: Array) -> Array:
            return (np.hstack(self._variances(thetas)) / sizes).mean(axis=1)

        for _ in range(_ROUNDS):
            rough = panels.estimate(integrand, orders)[1] > _MEAN_ERROR
            done.append(panels[~rough])
            panels = panels[rough].halved()
            count = (sum(map(len, done)) + len(panels)) * orders[1] ** self.loop.dimension
            if count * self.mean.loop.order**2 > _MOST_ENTRIES:
                break
            if not len(panels):
                thetas, weights = sum(done[1:], done[0]).rule(orders[1])
                return thetas.reshape(weights.size, -1), weights.ravel()
        raise NumericalError(
            "the variance of the messages does not settle over theta: it diverges at a drift, or a "
            "pole is very near the unit circle; verify a machine, or give that mode a leak"
        )


def steady_errors(system: Lifted, weights: Array, variances: Array) -> Array | None:
    """The covariance of the errors; None unless the stacks are stable in the mean square."""
    noise: MultiplicativeNoise | None = system.noise(weights, variances)
    if noise is None:
        return None
    source = noise.caused_by(system.surprises(noise))
    E = noise.steady(source, RTOL)
    return E if noise.is_stable(source, E, RTOL) else None


def _deflation(A: Array, clusters: tuple[tuple[complex, int], ...]) -> Array:
    """What moves the poles nearest to the `clusters` to zero, and keeps the others."""
    total = np.zeros(A.shape, dtype=complex)
    for z, count in clusters:
        gaps = np.append(np.sort(np.abs(np.linalg.eigvals(A + total) - z)), np.inf)
        within = min((gaps[count - 1] + gaps[count]) / 2, 1)
        T, Q, found = scipy.linalg.schur(
            A + total, "complex", sort=lambda pole, z=z, within=within: abs(pole - z) < within
        )
        found = min(found, count)
        total -= Q[:, :found] @ T[:found, :found] @ adjoint(Q[:, :found])
    return total
