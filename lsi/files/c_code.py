"""Export a controller as C."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from lsi.algebra.offsets import Offset
from lsi.algebra.sites.sites import Sites
from lsi.analysis.finite.loop import FiniteLaw, FiniteLoop, laws_on
from lsi.base.arguments import as_choice, as_flag, require, unboxed
from lsi.base.memory import require_memory
from lsi.base.progress import waiting
from lsi.base.sampling import common_sampling_time
from lsi.base.warning import warn
from lsi.codegen.checks import Export
from lsi.codegen.source import Source
from lsi.codegen.tables import Tables
from lsi.controllers.controller import Controller
from lsi.controllers.machine import MachineController
from lsi.controllers.origin import Origin, Placement, origin_of
from lsi.controllers.runner import CANNOT_FOLLOW, anti_windup_of
from lsi.errors import TooLargeError
from lsi.files.atomic import PathLike, write_whole
from lsi.limits.law import Limits, unwrapped
from lsi.links.links import Links
from lsi.links.wiring import Wiring
from lsi.plants.machine import Machine, as_machine, plants_of, sites_of
from lsi.plants.plant import LTSIPlant

_PRECISIONS: dict[str, Any] = {"single": np.float32, "double": np.float64}
_PER_SITE = 40  # floats, while the tables are made
_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto
if inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while"""


@waiting("export_c")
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
    name, kind = (
        _as_identifier(name),
        _PRECISIONS[as_choice(precision, "precision", list(_PRECISIONS))],
    )
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a str or a Path, not {type(folder).__name__}")
    linear, limits = unwrapped(controller)
    if not isinstance(linear, MachineController):
        require(linear, Controller, "controller")
    placement = _placement(controller, sites, boundary, plant)
    lattice = placement.sites
    require_memory(_PER_SITE * lattice.count, f"the code for {lattice}", "ask for fewer sites")
    laws = laws_on(linear, lattice)
    origin = origin_of(controller)
    plants = placement.machines or _lattices_in(origin)
    dt = linear.dt or (limits.dt if limits else None)
    if (given := sites if plant is None and isinstance(sites, Machine) else plant) is not None:
        machine = as_machine(given, None, None, lattice)
        FiniteLoop.of(machine, FiniteLaw(laws, lattice))
        plants = (machine,)
        dt = common_sampling_time(("the plant", machine.dt)) or dt
    wiring = Wiring.of(Links(), laws, lattice.dimension, linear.link_delays)
    blind = placement.blind(linear)
    blind = np.zeros((lattice.count, linear.shape[1]), dtype=bool) if blind is None else blind
    limits = limits.sampled_at(dt) if limits else _none(linear)
    tables = Tables(lattice, laws, wiring, limits, blind)
    if len(tables.terms) * tables.strides[0] >= 2**31:
        raise TooLargeError(f"{lattice} has too many sites for the int of C; ask for fewer")
    is_numbered = as_flag(numbered, "numbered") or tables.waits
    texts = Source(tables, name, kind, dt, origin.links, is_numbered).files()
    export = Export(laws, lattice, origin.links, linear.link_delays)
    export.check(plants, is_single=precision == "single")
    header, source = (Path(folder, f"{name}.{suffix}") for suffix in "hc")
    _write_both(header, source, texts)
    return header, source


def _placement(controller: Any, sites: Any, boundary: Any, plant: Any) -> Placement:
    """Read where the law runs. A machine in `plant` gives its ends and its faults."""
    if not isinstance(plant, Machine) or isinstance(sites, Machine):
        return Placement.of(controller, sites, boundary)
    is_default = isinstance(boundary, str) and boundary == "periodic"
    if sites is not None or not is_default:
        ends = plant.boundary if is_default else boundary
        asked = Sites.of(sites, ends, 0, plant.mask if sites is None else None)
        if asked.axes != sites_of(plant).axes:
            raise ValueError(
                f"sites and boundary give {asked}, but plant is on {sites_of(plant)}; give one"
            )
    return Placement.of(controller, plant, "periodic")


def _lattices_in(origin: Origin) -> tuple[Any, ...]:
    """Return the plants that a law can be checked on, away from its own machine."""
    if not origin.machines:
        return origin.plants
    return tuple(each[0] for each in map(plants_of, origin.machines) if each.is_uniform)


def _as_identifier(name: Any) -> str:
    if not isinstance(name := unboxed(name), str):
        raise TypeError(f"name must be a str, not {type(name).__name__}")
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name in _KEYWORDS.split():
        raise ValueError(
            f"name is {name!r}, but must be a C identifier: a letter, then letters, digits or "
            "underscores, and no keyword"
        )
    return name


def _none(controller: Controller | MachineController) -> Limits:
    """No limits, but the gain by which it follows a manual u."""
    unlimited = np.outer([-np.inf, np.inf], np.ones(controller.shape[0]))
    gains, is_bounded = anti_windup_of(controller)
    if not is_bounded:
        warn(f"{CANNOT_FOLLOW}; the firmware should reset this law, and not let it follow")
    return Limits(unlimited, unlimited, gains)


def _write_both(header: Path, source: Path, texts: dict[str, str]) -> None:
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
