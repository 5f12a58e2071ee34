"""Export a controller as C, once its loop is checked, also in single precision."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import as_choice, as_flag, common_sampling_time, unbox
from lsi._base.reporting import waiting_clock, warn
from lsi._base.resources import require_memory
from lsi.analysis.lattice.loop import Grid
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.prompt import LatticeLoop, MachineLoop
from lsi.analysis.report import Verification, report_on
from lsi.controllers.controller import Controller
from lsi.controllers.law import Limits, OpenController, Provenance, open_controller, wire
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.controllers.placement import Placement
from lsi.controllers.runner import CANNOT_FOLLOW
from lsi.errors import NumericalError, TooLargeError
from lsi.export.atomic import PathLike, write_whole
from lsi.export.c.source import Source
from lsi.export.c.tables import Tables
from lsi.plants.machine import (
    Machine,
    as_machine,
    finite_plant,
    machine_on,
    plants_of,
    sites_of,
    without_integral_action,
)
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.box import Box, box_of
from lsi.spatial.local_system import LocalSystem, gain_of, system_of
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import Taps, symbol
from lsi.tuning.anti_windup import anti_windup_of

_PRECISIONS: dict[str, Any] = {"single": np.float32, "double": np.float64}
_FLOATS_PER_SITE = 40  # while the tables are made
_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto
if inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while"""


@waiting_clock("export_c")
def export_c(
    controller: Any,
    folder: PathLike,
    name: str = "law",
    precision: str = "single",
    sites: Offset | Machine | None = None,
    boundary: Any = "periodic",
    *,
    plant: LTSIPlant | Machine | None = None,
    numbered: bool = False,
) -> tuple[Path, Path]:
    """Write a controller as ``NAME.h`` and ``NAME.c`` in C99, and return their paths.

    The code runs the whole machine on one processor, or each site on its own. It allocates nothing,
    has no mutable global, and calls no library. The header tells the rest. The same arguments give
    the same bytes, and a failed export leaves the old files.

    Parameters
    ----------
    controller : Controller, MachineController, LimitedController, Design or Tuned
    folder : str or Path
        It is made if it is missing.
    name : str
        A C identifier, which is the prefix of every name.
    precision : {"single", "double"}
    sites, boundary
        As for `Controller.runner`. By default, the law runs on the machine in `plant`, or on the
        one that it was made for. It sees zero at that machine's dead measurements.
    plant : LTSIPlant or Machine, optional
        On which to check the loop. By default it is the machine in `sites`, or what the controller
        was made for. Without any, only the rounding of its own poles is checked.
    numbered : bool
        Whether each message ends with the number of its step, so that an old one never replaces a
        newer one. That of a law with `link_delays`, whose messages may be late, always does.

    Raises
    ------
    NumericalError
        If the rounding to single precision makes the loop unstable.

    Warns
    -----
    UserWarning
        If that rounding raises the cost by more than 1%. If the loop is unstable, with or without
        the links that the law was made for, or cannot be verified. If it cannot follow a manual u.

    Examples
    --------
    >>> tuned = lsi.tune(lsi.plants.Wave(), communication_extent=1, order=1)
    >>> [path.name for path in lsi.export_c(tuned, "firmware", sites=12, boundary="fixed")]
    ['law.h', 'law.c']
    """
    name = _as_identifier(name)
    kind = _PRECISIONS[as_choice(precision, "precision", list(_PRECISIONS))]
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a str or a Path, not {type(folder).__name__}")
    opened = open_controller(controller)
    linear = opened.linear
    limits = opened.limits
    placement = _placement(opened, sites, boundary, plant)
    lattice = placement.sites
    require_memory(
        _FLOATS_PER_SITE * lattice.count, f"the code for {lattice}", "ask for fewer sites"
    )
    laws = opened.laws_on(lattice)
    made_for = opened.made_for
    plants = placement.machines or _lattices_in(made_for)
    dt = linear.dt or (limits.dt if limits else None)
    given = sites if plant is None and isinstance(sites, Machine) else plant
    if given is not None:
        machine = as_machine(given, None, None, lattice)
        FiniteLoop.of(machine, MachineController(lattice, laws))
        plants = (machine,)
        dt = common_sampling_time(("the plant", machine.dt)) or dt
    linked, wiring = wire(opened, laws, lattice, Links())
    blind = placement.blind(linear)
    blind = np.zeros((lattice.count, linear.shape[1]), dtype=bool) if blind is None else blind
    limits = limits.sampled_at(dt) if limits else _none(linear)
    tables = Tables(lattice, linked, wiring, limits, blind)
    if len(tables.terms) * tables.box.strides[0] >= 2**31:
        raise TooLargeError(f"{lattice} has too many sites for the int of C; ask for fewer")
    is_numbered = as_flag(numbered, "numbered") or tables.waits
    texts = Source(tables, name, kind, dt, made_for.links, is_numbered).files()
    export = Export(laws, lattice, made_for.links, opened.link_delays_on(lattice))
    export.check(plants, is_single=precision == "single")
    header, source = (Path(folder, f"{name}.{suffix}") for suffix in "hc")
    _write_both(header, source, texts)
    return header, source


def _placement(controller: OpenController, sites: Any, boundary: Any, plant: Any) -> Placement:
    """Read where the law runs. A machine in `plant` gives its ends and its faults."""
    if not isinstance(plant, Machine) or isinstance(sites, Machine):
        return Placement.of(controller, sites, boundary)
    is_default = isinstance(boundary, str) and boundary == "periodic"
    if sites is not None or not is_default:
        if plant.graph is not None:
            raise ValueError("a graph has its own sites and no ends; give plant alone")
        ends = plant.boundary if is_default else boundary
        asked = Box.of(sites, ends, 0, plant.mask if sites is None else None)
        if (asked.shape, asked.ends) != (plant.shape, box_of(sites_of(plant)).ends):
            raise ValueError(
                f"sites and boundary give {asked}, but plant is on {sites_of(plant)}; give one"
            )
    return Placement.of(controller, plant, "periodic")


def _lattices_in(made_for: Provenance) -> tuple[Any, ...]:
    """Return the plants that a law can be checked on, away from its own machine."""
    if not made_for.machines:
        return made_for.plants
    return tuple(
        each[0]
        for each in map(plants_of, made_for.machines)
        if each.is_uniform and not parts_of(each[0]).notes.whole
    )


def _as_identifier(name: Any) -> str:
    name = unbox(name)
    if not isinstance(name, str):
        raise TypeError(f"name must be a str, not {type(name).__name__}")
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name in _KEYWORDS.split():
        raise ValueError(
            f"name is {name!r}, but must be a C identifier: a letter, then letters, digits or "
            "underscores, and no keyword"
        )
    return name


def _none(controller: Controller | MachineController) -> Limits:
    """Return infinite limits, with the gain by which the law follows a manual u."""
    unlimited = np.outer([-np.inf, np.inf], np.ones(controller.shape[0]))
    gains, is_bounded = anti_windup_of(controller)
    if not is_bounded:
        warn(f"{CANNOT_FOLLOW}; the firmware should reset this law, and not let it follow")
    return Limits(unlimited, unlimited, gains)


def _write_both(header: Path, source: Path, texts: dict[str, str]) -> None:
    """Write the header and the source, and put the old header back if the source fails."""
    header.parent.mkdir(parents=True, exist_ok=True)
    old = header.read_bytes() if header.is_file() else None
    write_whole(header, texts["h"].encode("ascii"))
    try:
        write_whole(source, texts["c"].encode("ascii"))
    except BaseException:
        with contextlib.suppress(OSError):
            if old is None:
                header.unlink()
            else:
                write_whole(header, old)
        raise


_WAY_OUT = (
    'export with precision="double", or design at a longer sampling time or with fewer states'
)
_TOLERATED_CHANGE = 0.01  # of the cost, or of a pole's distance from the circle
_MOST_STATES = 1000  # of a loop without modes, which is checked within seconds
_MOST_UNDER_LINKS = 200  # states of such a loop under links, without the values that are held
_ON_THE_CIRCLE = 1e-13  # a pole that is this near was meant to be there


@attrs.frozen(eq=False)
class Export:
    """The `laws` on their `sites`, and the links that they were made for."""

    laws: PerSite[Controller]
    sites: Sites
    links: Links
    link_delays: Mapping[Offset, int] | None

    def check(self, plants: Sequence[Any], *, is_single: bool) -> None:
        """Warn of a loop with one of the `plants` that is unstable, or cannot be verified.

        If it `is_single` precision, raise if a loop loses its stability, and warn if it loses cost.
        Where no loop shows that, the controller's own poles are compared.
        """
        rounded = self.laws.map(lambda law: _round_to_single(law, self.sites.dimension))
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
        """Return the cost of the `report`, or of its lattice if the machine's is slow."""
        loop = self._loop(machine, laws)
        has_quick_modes = loop.has_modes(whole=True) and self.sites.offsets_add
        is_long = loop.nstates > _MOST_STATES and loop.has_lattice and not has_quick_modes
        if is_long and self.links == Links() and (report.stable or report.marginal):
            return report_on(LatticeLoop(loop.scan)).h2_norm
        return report.h2_norm

    def _is_too_large(self, loop: FiniteLoop) -> bool:
        """Return whether the check would take too long.

        A long line is quickly checked on a short one, and so is a loop with modes. Without a
        lattice, there is nothing else to check.
        """
        if not loop.has_lattice:
            return False
        if self.links != Links():
            is_ring = loop.is_uniform and self.sites.is_closed
            return loop.nstates > _MOST_UNDER_LINKS and not is_ring and not self.sites.is_line
        is_quick = self.sites.is_line or loop.has_modes(whole=False)
        return loop.nstates > _MOST_STATES and not is_quick

    def _report(self, loop: FiniteLoop, links: Links) -> Verification:
        if self._is_too_large(loop):
            return report_on(LatticeLoop(loop.scan, self.link_delays).under(links))
        return report_on(MachineLoop(loop, self.link_delays).under(links))

    def _loop(self, machine: Machine, laws: PerSite[LocalSystem]) -> FiniteLoop:
        return FiniteLoop(finite_plant(machine, self.laws[0].state_feedback), laws).as_read

    def _machine_of(self, plant: Any) -> Machine:
        """Return the machine of the check.

        It lacks integral action if the laws hold the integrators, so that these get rounded too.
        They are then rounded with the rest of the law.
        """
        if not isinstance(plant, Machine):
            plant = machine_on(self.sites, plant)
        each = plants_of(plant)
        law = self.laws[0]
        if law.shape[1] == (each[0].nstates if law.state_feedback else each[0].nmeasurements):
            return plant
        return without_integral_action(plant)


def _round_to_single(law: LocalSystem, dimension: int) -> LocalSystem:
    offsets, taps = gain_of(law, dimension)
    return system_of(Taps(offsets, taps.astype(np.float32).astype(float)), law.order)


def _compare(exact: float, rough: float, radius: float) -> None:
    """Judge the `rough` cost and the spectral `radius` that single precision gives."""
    if np.isinf(rough):
        raise NumericalError(
            f"in single precision the loop is unstable, with the spectral radius {radius:.9g}, or "
            f"its cost diverges; {_WAY_OUT}"
        )
    if rough > (1 + _TOLERATED_CHANGE) * exact:
        warn(f"single precision raises the cost from {exact:.4g} to {rough:.4g}; {_WAY_OUT}")


def _moves_a_pole(law: LocalSystem, rounded: LocalSystem) -> bool:
    thetas = Grid(2, max(rounded.dimension, 1)).thetas
    exact, rough = (np.linalg.eigvals(symbol(system.A, thetas)) for system in (law, rounded))
    moves = np.abs(exact[:, :, None] - rough[:, None]).min(axis=2, initial=np.inf)
    gaps = np.abs(1 - np.abs(exact))
    return bool((moves > _TOLERATED_CHANGE * gaps + _ON_THE_CIRCLE).any())
