"""Whether the loop of an exported law is stable, and survives single precision."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lsi.algebra.offsets import Offset
from lsi.algebra.realization.local_system import LocalSystem, gain_of, system_of
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.taps import Taps, symbol
from lsi.analysis.finite.loop import FiniteLoop
from lsi.analysis.lattice.grid import Grid
from lsi.analysis.lattice.loop import Law
from lsi.analysis.report import Verification
from lsi.analysis.verification import verify_under
from lsi.base.warning import warn
from lsi.errors import NumericalError, TooLargeError
from lsi.links.links import Links
from lsi.plants.integral_action import split
from lsi.plants.machine import Machine, finite_plant, plants_of
from lsi.plants.plant import LTSIPlant, parts_of

_WAY_OUT = (
    'export with precision="double", or design at a longer sampling time or with fewer states'
)
_TOLERATED = 0.01  # a rise of the cost, or a move of a pole beside its distance from the circle
_MOST_STATES = 1000  # of a loop without modes, which is checked within seconds
_MOST_UNDER_LINKS = 200  # the same, not counting the values that are held
_ON_THE_CIRCLE = 1e-13  # a pole that is this near was meant to be there


@attrs.frozen(eq=False)
class Export:
    """The `laws` on their `sites`, and the links that they were made for."""

    laws: PerSite[Law]
    sites: Sites
    links: Links
    link_delays: Mapping[Offset, int]

    def check(self, plants: Sequence[Any], *, is_single: bool) -> None:
        """Warn of a loop with one of the `plants` that is unstable, or cannot be verified.

        If it `is_single` precision, raise if a loop loses its stability, and warn if it loses cost.
        Where no loop shows that, the controller's own poles are compared.
        """
        rounded = self.laws.map(lambda law: _rounded(law, self.sites.dimension))
        is_checked = False
        for plant in plants:
            machine = self._machine_of(plant)
            try:
                exact = self._checked(machine)
                if not (is_single and exact):
                    continue
                rough = self._report(self._loop(machine, rounded), self.links)
                costs = [
                    self._cost(machine, *pair) for pair in ((exact, self.laws), (rough, rounded))
                ]
            except (NumericalError, TooLargeError) as error:
                warn(f"the loop of the exported law could not be verified: {error}")
                continue
            if np.isfinite(costs[0]):
                _compare(costs[0], costs[1], rough.spectral_radius)
                is_checked = True
        if is_single and not is_checked and any(map(_moves_a_pole, self.laws.kinds, rounded.kinds)):
            warn(
                "single precision moves a slow pole of the controller by more than 1% of its "
                "distance from the unit circle; give plant= to have the loop checked, or "
                + _WAY_OUT
            )

    def _checked(self, machine: Machine) -> Verification | None:
        """Return the report under the law's links, or None if the loop is unstable."""
        loop = self._loop(machine, self.laws)
        if self._is_too_large(loop):
            warn(
                f"{self.sites} is too large for a quick check, so only its infinite lattice was "
                "checked; verify the machine itself"
            )
        report = self._report(loop, self.links)
        if not (report.stable or report.marginal):
            under = "" if self.links == Links() else f" under {self.links}"
            warn(
                f"the exported law is unstable on {self.sites}{under}, with the spectral radius "
                f"{report.spectral_radius:.6g}; tune it for this machine, or choose other ends"
            )
            return None
        if self.links != Links():
            prompt = self._report(loop, Links())
            if not (prompt.stable or prompt.marginal):
                warn(
                    f"the exported law needs the timing of {self.links}: with messages that arrive "
                    f"at once, its spectral radius is {prompt.spectral_radius:.6g}; run it site by "
                    "site with that timing, and not by the step of the whole machine"
                )
        return report

    def _cost(self, machine: Machine, report: Verification, laws: PerSite[LocalSystem]) -> float:
        """Return that of the `report`, or of its lattice if that of the machine would take long."""
        loop = self._loop(machine, laws)
        is_long = loop.nstates > _MOST_STATES and not loop.has_modes(whole=True)
        if is_long and self.links == Links() and (report.stable or report.marginal):
            return verify_under(loop.on_lattice, self.links)[0].h2_norm
        return report.h2_norm

    def _is_too_large(self, loop: FiniteLoop) -> bool:
        """A long line is quickly checked on a short one, and so is a loop with modes."""
        if self.links != Links():
            is_ring = loop.is_uniform and self.sites.periodic
            return loop.nstates > _MOST_UNDER_LINKS and not is_ring and self.sites.dimension > 1
        is_quick = self.sites.dimension == 1 or loop.has_modes(whole=False)
        return loop.nstates > _MOST_STATES and not is_quick

    def _report(self, loop: FiniteLoop, links: Links) -> Verification:
        chosen = loop.on_lattice if self._is_too_large(loop) else loop
        return verify_under(chosen, links, self.link_delays)[0]

    def _loop(self, machine: Machine, laws: PerSite[LocalSystem]) -> FiniteLoop:
        return FiniteLoop(finite_plant(machine, self.laws[0].state_feedback), laws).as_read

    def _machine_of(self, plant: Any) -> Machine:
        """Return it without integral action if the laws have that, so that it gets rounded too."""
        if not isinstance(plant, Machine):
            plant = Machine(plant, mask=self.sites.mask, boundary=self.sites.boundary)
        each = plants_of(plant)
        law = self.laws[0]
        if law.shape[1] == (each[0].nstates if law.state_feedback else each[0].nmeasurements):
            return plant
        bare = each.map(lambda P: LTSIPlant(split(parts_of(P))[0]))
        is_blind = plant.dead_measurements[..., : bare[0].nmeasurements]
        return plant.replace(plant=list(bare), dead_measurements=is_blind)


def _rounded(law: LocalSystem, dimension: int) -> LocalSystem:
    offsets, taps = gain_of(law, dimension)
    return system_of(Taps(offsets, taps.astype(np.float32).astype(float)), law.order)


def _compare(exact: float, rough: float, radius: float) -> None:
    """Judge the `rough` cost and the spectral `radius` that single precision gives."""
    if np.isinf(rough):
        raise NumericalError(
            f"in single precision the loop is unstable, with the spectral radius {radius:.9g}, or "
            f"its cost diverges; {_WAY_OUT}"
        )
    if rough > (1 + _TOLERATED) * exact:
        warn(f"single precision raises the cost from {exact:.4g} to {rough:.4g}; {_WAY_OUT}")


def _moves_a_pole(law: LocalSystem, rounded: LocalSystem) -> bool:
    thetas = Grid(2, max(rounded.dimension, 1)).thetas
    exact, rough = (np.linalg.eigvals(symbol(own.A, thetas)) for own in (law, rounded))
    moves = np.abs(exact[:, :, None] - rough[:, None]).min(axis=2, initial=np.inf)
    gaps = np.abs(1 - np.abs(exact))
    return bool((moves > _TOLERATED * gaps + _ON_THE_CIRCLE).any())
