"""The problem of a search on the infinite lattice."""

from collections.abc import Sequence

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.quadrature import Integrand
from lsi.analysis.gradients.cost import NO_COST, Cost
from lsi.analysis.gradients.frequencies import Frequencies
from lsi.analysis.gradients.linked_cost import LinkedCost
from lsi.analysis.gradients.structure import Structure, TapMap
from lsi.analysis.gradients.units import Units
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.linked.lattice import LinkedLattice
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.plant.lqg import lower_bound
from lsi.analysis.prompt import LatticeLoop
from lsi.analysis.report import Verification, loop_of, report_on
from lsi.controllers.links import Links
from lsi.plants.plant import LTSIPlant
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import LocalSystem, system_of
from lsi.spatial.sites import PerSite
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, taps_of
from lsi.tuning.search.problem import Candidate, Clock, Grids, Problem

_GRID_ERROR = 1e-3  # of the squared cost; it moves the optimum's cost by about its square
_BESIDE_A_DRIFT = 0.01  # nearer than any node or guard
_CANCELLED = 1e-7  # as accurately as a drift is located


@attrs.define(eq=False)
class LatticeProblem(Problem):
    """The `plants` as the law reads them, and the same `scaled` to the units."""

    plants: Sequence[LTSIPlant]
    scaled: Sequence[LTSIPlant]
    _drifts: Sequence[Drifts]

    @classmethod
    def of(
        cls,
        plants: Sequence[LTSIPlant],
        clock: Clock,
        links: Links | None = None,
        units: Units | None = None,
    ) -> "LatticeProblem":
        units = units or Units.of(plants)
        drifts = list(map(Drifts.of, plants))
        scaled = list(map(units.plant, plants))
        return cls(plants[0], units, clock, plants, scaled, drifts, links=links or Links())

    @property
    def drifts(self) -> Sequence[Drifts]:
        return self._drifts

    def bound(self, index: int, state_feedback: bool, rtol: float) -> float:
        plant = self.plants[index]
        drifts = self.drifts[index]
        return lower_bound(plant, drifts, state_feedback, rtol, self.clock.check)

    def grids(self, structure: TapMap, inherited: Candidate | None = None) -> Grids:
        fresh = (Frequencies.of(self.units.drifts(drifts)) for drifts in self.drifts)
        pairs = zip(inherited.grids if inherited else fresh, self.plants, strict=True)
        hops = int(lattice.distance(structure.offsets).max())
        return [grid.resolving(plant.extent + hops) for grid, plant in pairs]

    def cost(self, structure: TapMap, grids: Grids, view: Verification | None = None) -> Cost:
        plants = self.scaled if view is None else [self.units.plant(loop_of(view).plant)]
        wiring = self.wiring(structure)
        if wiring is None:
            return Cost.of(plants, grids, structure)
        for plant in plants:
            wiring.require_no_algebraic_loop(plant.D22)
        return LinkedCost.on_lattice(Cost.of(plants, grids, structure, wiring.offsets), wiring)

    def laws_of(self, structure: TapMap, found: Candidate) -> PerSite[LocalSystem]:
        return PerSite.alike(self._system(structure, found.entries), 1)

    def _system(self, structure: TapMap, entries: Taps) -> LocalSystem:
        """Return the controller in the user's units, for a gain that fits into the `structure`."""
        taps = structure.with_waits(structure.padded(entries)[structure.free])
        return system_of(self.units.gain(taps, back=True), structure.states)

    def reports(self, structure: TapMap, x: Array) -> tuple[list[Verification], list[Array]]:
        pairs = zip(self._loops(structure, x), self.drifts, strict=True)
        loops = [LatticeLoop(Scan(loop, drifts)).under(self.links) for loop, drifts in pairs]
        reports = [report_on(loop) for loop in loops]
        for report, drifts in zip(reports, self.drifts, strict=True):
            if report.marginal and np.isinf(report.h2_norm):
                self.diverged = drifts
        return reports, [loop.verdict.offenders for loop in loops]

    def modelled(self, view: Verification) -> tuple[ClosedLoop, Units]:
        loop = loop_of(view).on_lattice
        return attrs.evolve(loop, least_dimension=self.plant.dimension), self.units

    def refined(self, cost: Cost, grids: Grids, x: Array, costs: Sequence[float]) -> Grids | None:
        """Halve the panels on which the model's cost is off."""
        squares = np.square(costs) / self.units.cost**2 + NO_COST
        point = cost(x)
        if not point or np.abs(squares - point.squares).max() <= _GRID_ERROR * squares.max():
            return None
        loops = self._loops(cost.structure, x)
        integrands: list[Integrand] = [loop.squared_norms for loop in loops]
        wiring = self.wiring(cost.structure)
        if wiring:
            linked = zip(loops, self.drifts, strict=True)
            integrands = [
                LinkedLattice(loop, wiring, drifts).squared_norms for loop, drifts in linked
            ]
        pairs = zip(grids, integrands, strict=True)
        return [grid.refined(integrand, _GRID_ERROR / 3) for grid, integrand in pairs]

    def tied(
        self, structure: Structure, costs: Sequence[float], offenders: Sequence[Array]
    ) -> Structure | None:
        """Set the gains to zero that may have to vanish at a drift."""
        zeros = []
        verdicts = zip(self.scaled, self.drifts, costs, offenders, strict=True)
        for plant, drifts, cost, thetas in verdicts:
            beside = (drifts.distance(thetas) < _BESIDE_A_DRIFT).any()
            for theta, correction in zip(drifts.thetas, drifts.corrections, strict=True):
                mask = np.zeros(structure.free.shape[1:], dtype=bool)
                if np.isinf(cost) and not len(thetas):
                    # The controller itself may carry noise to the drift, or the drift to the cost.
                    mask[:, : plant.nmeasurements] = True
                elif beside and np.linalg.matrix_rank(correction) > 1:
                    # A double pole splits outwards like the root of theta, unless the gain on a
                    # sensor or an input that vanishes at the drift vanishes too.
                    mask[_vanishing_rows(plant.B2.T, theta)] = True
                    mask[:, _vanishing_rows(plant.C2, theta)] = True
                if mask.any():
                    zeros.append((theta, mask))
        return attrs.evolve(structure, zeros=zeros) if zeros else None

    def _loops(self, structure: TapMap, x: Array) -> list[ClosedLoop]:
        system = self._system(structure, structure.entries(x))
        return [ClosedLoop(plant, system) for plant in self.plants]


def _vanishing_rows(block: SpatialTF, theta: Array) -> Array:
    taps = taps_of(block, len(theta))
    terms = np.abs(taps.matrices).sum(axis=0)
    (matrix,) = taps.at(theta[None])
    return np.flatnonzero((np.abs(matrix) <= _CANCELLED * terms).all(axis=1))
