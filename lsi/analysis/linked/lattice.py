"""A loop under links on the infinite lattice.

The errors of all links are uncorrelated, and each link's covariance is the same at every site. So
the unknowns are those of one site, and each is a mean over theta.
"""

from collections.abc import Mapping
from functools import cached_property, partial, reduce
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._base.resources import batches, one_thread
from lsi._numerics.matrices import adjoint
from lsi._numerics.mean_square import MultiplicativeNoise
from lsi._numerics.poles import is_harmless
from lsi._numerics.quadrature import Panels
from lsi._numerics.scaling import nonzero
from lsi.analysis.lattice.loop import ClosedLoop, Grid, squared_norms
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.linked.lifting import (
    Lifted,
    condense_period,
    lift_period,
    require_short_period,
    steps_of,
)
from lsi.analysis.loop import AnyLoop, Verdict
from lsi.analysis.norms.h2 import smooth_mean, squared_cost
from lsi.analysis.norms.peak_to_peak import lattice_l1
from lsi.analysis.norms.peaks import Peak, lattice_peak
from lsi.analysis.plant.drift import Drifts
from lsi.controllers.law import algebraic_loop, delays_of, pattern_of
from lsi.controllers.links import Links
from lsi.controllers.wiring import Slots, Wiring
from lsi.errors import NumericalError
from lsi.plants.integral_action import averaging_taps, controller_for
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.views import View
from lsi.spatial.local_system import LocalSystem, gain_of, static
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, on_site_tap, taps_of

RTOL = 1e-8
"""Of the errors' covariance, in its linear equation."""

_MEAN_ERROR = 1e-6  # of the surprises' variances, by a rule with half the nodes or a lower order
_GAUSS_ORDERS = {1: (6, 10), 2: (4, 6)}  # by dimension; (3, 4) beyond
_FIRST_HALF = {1: 16, 2: 4}  # steps from 0 to pi of the first trapezoid rule, by dimension
_MOST_GRIDS = 4  # trapezoid rules that are tried, each twice as fine as the last
_MOST_HALVINGS = 24  # of the Gauss panels
_MOST_ENTRIES = 3e7  # in one stack of matrices
_COPIES = 10  # of the monodromy's taps, while they are multiplied and scanned


def wiring_of(
    plant: LTSIPlant,
    laws: PerSite[LocalSystem],
    dimension: int,
    links: Links,
    link_delays: Mapping[Offset, int] | None = None,
    sites: Sites | None = None,
) -> Wiring:
    """Return the wiring of these laws under the `links`.

    By default, the `link_delays` are those that the zeros of the whole controller allow on the
    `sites`, or on the lattice.
    """
    parts = parts_of(plant)
    if link_delays is None:
        link_delays = delays_of(controller_for(parts, pattern_of(laws, dimension)), sites)
    return Wiring.of(links, laws, dimension, link_delays, averaging_taps(parts, dimension))


@attrs.frozen(eq=False, slots=False)
class LinkedLattice(AnyLoop):
    """A `loop` on the infinite lattice, under the links of the `wiring`. The plant has `drifts`."""

    loop: ClosedLoop
    wiring: Wiring
    drifts: Drifts

    @property
    @one_thread()
    def verdict(self) -> Verdict:
        mean = self.monodromy.stability
        rests_on_the_mean = not self.links.loss or not mean.is_sound
        return attrs.evolve(
            mean,
            is_sound=self.is_sound,
            pole=mean.radius ** (1 / self.links.every),
            is_proved=mean.is_proved and rests_on_the_mean,
        )

    @property
    def plant(self) -> LTSIPlant:
        return self.loop.plant

    @property
    def links(self) -> Links:
        return self.wiring.links

    @property
    def place(self) -> str:
        return f"the infinite lattice, under {self.links}"

    @property
    def on_lattice(self) -> ClosedLoop:
        return self.mean.loop

    def under(self, links: Links) -> "LinkedLattice":
        return attrs.evolve(self, wiring=attrs.evolve(self.wiring, links=links))

    @one_thread()
    def h2(self) -> float:
        if not self.is_sound:
            return np.inf
        if not is_harmless(self.monodromy.stability.rounding):
            self.mean.require_accurate_norms()
        return float(np.sqrt(self.squared_cost()))

    def peak(self) -> Peak:
        self.mean.require_accurate_norms()
        return lattice_peak(self.mean)

    def l1(self) -> float:
        self.mean.require_accurate_norms()
        return lattice_l1(self.mean)

    def seen_through(self, view: View) -> "LinkedLattice":
        return attrs.evolve(self, loop=attrs.evolve(self.loop, plant=view.of(self.loop.plant)))

    @cached_property
    def slots(self) -> Slots:
        return self.wiring.on_lattice()

    @cached_property
    def gains(self) -> tuple[Array, Array, SpatialTF]:
        """The gains on the own message and on the slots, and ``(I - D D22)^-1`` for the own D."""
        D22 = self.loop.plant.D22
        law = self.loop.controller
        self.wiring.require_no_algebraic_loop(D22)
        offsets, taps = gain_of(law, self.loop.dimension)
        on_site = on_site_tap(offsets, taps)
        m, p = law.shape
        through = algebraic_loop(SpatialTF(on_site[:m, :p]), D22)
        return on_site, self.wiring.gains_on_slots(offsets, taps), through

    @cached_property
    def steps(self) -> PerSite[Lifted]:
        """Each step of the period."""
        return steps_of(self.loop.plant.blocks, *self.gains, self.slots, SpatialTF.block)

    def steps_at(self, thetas: Array) -> PerSite[Lifted]:
        return self._taps.map(lambda step: Lifted(*(taps.at(thetas) for taps in step)))

    @cached_property
    def _taps(self) -> PerSite[list[Taps]]:
        return self.steps.map(lambda step: [taps_of(G, self.loop.dimension) for G in step])

    @property
    def _taps_in_a_period(self) -> float:
        """About how many taps the response of one period has."""
        offsets = np.vstack([step[0].offsets for step in self._taps.kinds])
        # Only in the steps in which messages move can a value cross a link.
        quiet = np.ptp(self._taps.kinds[self._taps.commonest][0].offsets, axis=0)
        return float(np.prod(1.0 + 2 * np.ptp(offsets, axis=0) + self.wiring.links.every * quiet))

    @cached_property
    def monodromy(self) -> Scan:
        """The scan of the mean loop's state over a period, which decides the mean's stability."""
        if self._is_lifted_whole:
            return self.mean
        first, *later = (step.A for step in self.steps)
        entries = _COPIES * self._taps_in_a_period * first.shape[0] ** 2
        require_short_period(entries, self.wiring.links, "the stability check of this lattice")
        A = reduce(lambda product, step: step @ product, later, first)
        nothing = np.zeros((A.shape[0], 1))
        return Scan(self._as_loop(A, nothing, nothing.T, 0), self.drifts)

    @property
    def _is_lifted_whole(self) -> bool:
        """Whether the whole system is lifted, and not only its state matrix.

        The expansions around a drift need all its taps.
        """
        return bool(self.drifts) or self.wiring.links.every == 1

    @cached_property
    def lifted(self) -> Lifted:
        plant = self.loop.plant
        links = self.wiring.links
        entries = self._taps_in_a_period * links.every**2 * plant.nregulated * plant.ndisturbances
        purpose = "a loop with a drift" if self.drifts else "a gain of this lattice"
        require_short_period(entries, links, purpose)
        return lift_period(list(self.steps), SpatialTF.block)

    @cached_property
    def mean(self) -> Scan:
        """The scan of the lifted mean loop, which is written as a plant without a controller."""
        loop = self._as_loop(*self.lifted.driven(np.zeros(0), SpatialTF.block))
        if not self._is_lifted_whole:
            return Scan(loop, self.drifts, self.monodromy)
        every = self.wiring.links.every
        clusters = tuple(
            tuple((z**every, count) for z, count in poles) for poles in self.drifts.clusters
        )
        at_drifts = taps_of(self.lifted.A, loop.dimension).at(self.drifts.thetas)
        pairs = zip(at_drifts, clusters, strict=True)
        corrections = np.reshape(
            [_deflation(*pair) for pair in pairs], (-1, loop.order, loop.order)
        )
        return Scan(loop, attrs.evolve(self.drifts, corrections=corrections, clusters=clusters))

    @cached_property
    def errors(self) -> Array | None:
        """The covariance of the links' errors, or None if the mean square grows."""
        if not self.monodromy.stability.is_sound:
            return None
        if not self.wiring.links.loss:
            return np.zeros(0)
        thetas, weights = self._rule()
        system = condense_period(self.steps_at(thetas), with_zeta=False)
        return steady_errors(system, weights, self.slots.variances)

    @property
    def is_sound(self) -> bool:
        return self.errors is not None

    def squared_cost(self) -> float:
        """Return the mean over the period, for a sound loop."""
        assert self.errors is not None
        if self._is_lifted_whole:
            noisy = self._as_loop(*self.lifted.driven(self.errors, SpatialTF.block))
            total = squared_cost(self.mean.seen_as(noisy.plant))
        else:
            total = smooth_mean(
                partial(self.squared_norms, errors=self.errors), self.monodromy.grid
            )
        if np.isinf(total) and not self.drifts:
            raise NumericalError("under these links, a pole is too near the unit circle")
        return total / self.wiring.links.every

    def squared_norms(self, thetas: Array, errors: Array | None = None) -> Array:
        """Return the sum over a period at each theta, under `errors` with this covariance."""
        errors = np.zeros(0) if errors is None else errors
        rows = self.wiring.links.every * self.loop.plant.nregulated
        pieces = batches(thetas, self._order * (rows + self._order))
        systems = (
            condense_period(self.steps_at(piece)).driven(errors, np.block) for piece in pieces
        )
        return np.concatenate([squared_norms(*system) for system in systems])

    @property
    def _order(self) -> int:
        return self.loop.order + self.slots.nstates

    def _as_loop(self, A: Any, B: Any, C: Any, D: Any) -> ClosedLoop:
        dt = self.loop.plant.dt * self.wiring.links.every
        none = np.zeros((A.shape[0], 1))
        plant = LTSIPlant(A, B, none, C, none.T, D11=D, dt=dt)
        return ClosedLoop(plant, static(SpatialTF(0.0)), self.loop.dimension)

    def _variances(self, thetas: Array) -> tuple[Array, Array]:
        """Return the variance of each surprise at each theta.

        The first array is due to w, and the second to errors of unit variance.
        """
        found = []
        for piece in self.monodromy.loop.pieces(thetas):
            system = condense_period(self.steps_at(piece), with_zeta=False)
            noise = system.noise(np.zeros(0), self.slots.variances)
            if noise is None:
                raise NumericalError("under these links, a pole is too near the unit circle")
            B = system.B_e
            D = system.D_s_e
            both = system.surprises(noise), noise.covariances(B @ adjoint(B), D @ adjoint(D))
            found.append([gramian.diagonal(0, 1, 2).real for gramian in both])
        first, second = np.concatenate(found, axis=1)
        return first, second

    def _rule(self) -> tuple[Array, Array]:
        """Return nodes and weights that give the mean of the surprises' variances."""
        dimension = self.loop.dimension
        order = self._order
        half = max(_FIRST_HALF.get(dimension, 2), self.loop.reach + self.loop.reach % 2)
        grids = 0 if self.drifts else _MOST_GRIDS
        for doubling in range(grids):
            grid = Grid(half << doubling, dimension)
            thetas = grid.thetas
            if len(thetas) * order**2 > _MOST_ENTRIES:
                break
            weights = grid.weights
            values = np.hstack(self._variances(thetas))
            coarse = np.average(values, axis=0, weights=weights * grid.is_coarse)
            if (np.abs(weights @ values - coarse) <= _MEAN_ERROR**0.5 / 10 * np.abs(coarse)).all():
                return thetas, weights
        return self._gauss_rule()

    def _gauss_rule(self) -> tuple[Array, Array]:
        """Return nodes and weights on panels that are halved until the variances are resolved."""
        orders = _GAUSS_ORDERS.get(self.loop.dimension, (3, 4))
        done = []
        panels = Panels.covering(self.drifts.thetas, cuts=2)
        thetas, weights = panels.rule(orders[0])
        sizes = nonzero(
            weights.ravel() @ np.hstack(self._variances(thetas.reshape(weights.size, -1)))
        )

        def integrand(thetas: Array) -> Array:
            return (np.hstack(self._variances(thetas)) / sizes).mean(axis=1)

        for _ in range(_MOST_HALVINGS):
            rough = panels.estimate(integrand, orders)[1] > _MEAN_ERROR
            done.append(panels[~rough])
            panels = panels[rough].halved()
            count = (sum(map(len, done)) + len(panels)) * orders[1] ** self.loop.dimension
            if count * self._order**2 > _MOST_ENTRIES:
                break
            if not len(panels):
                thetas, weights = sum(done[1:], done[0]).rule(orders[1])
                return thetas.reshape(weights.size, -1), weights.ravel()
        raise NumericalError(
            "the variance of the messages does not settle over theta: it diverges at a drift, or a "
            "pole is very near the unit circle; verify a machine, or give that mode a leak"
        )


def steady_errors(system: Lifted, weights: Array, variances: Array) -> Array | None:
    """Return the covariance of the errors; None unless the stacks are stable in the mean square."""
    noise: MultiplicativeNoise | None = system.noise(weights, variances)
    if noise is None:
        return None
    source = noise.caused_by(system.surprises(noise))
    E = noise.steady(source, RTOL)
    return E if noise.is_stable(source, E, RTOL) else None


def _deflation(A: Array, clusters: tuple[tuple[complex, int], ...]) -> Array:
    """Return what moves the poles nearest to the `clusters` to zero, and keeps the others."""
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
