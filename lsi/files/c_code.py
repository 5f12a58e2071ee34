"""Export a controller as C."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lsi.algebra.offsets import Offset
from lsi.analysis.finite.loop import FiniteLaw, FiniteLoop, laws_on
from lsi.base.arguments import as_choice, require, unboxed
from lsi.base.memory import require_memory
from lsi.base.progress import waiting
from lsi.codegen.rounding import check_rounding
from lsi.codegen.source import Source
from lsi.codegen.tables import Tables
from lsi.controllers.controller import Controller, sites_for
from lsi.controllers.machine import MachineController
from lsi.controllers.result import Result
from lsi.controllers.runner import gains_of
from lsi.errors import TooLargeError
from lsi.files.atomic import PathLike, write_whole
from lsi.limits.law import Limits, unwrapped
from lsi.links.links import Links
from lsi.links.wiring import Wiring
from lsi.plants.machine import Machine, as_machine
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
        As for `Controller.runner`. A machine's controller knows them, as does a machine in `plant`.
    plant : LTSIPlant or Machine, optional
        On which to check the rounding to single precision. By default it is the machine in `sites`,
        or what the controller was made for. Without any, only its own poles are checked.

    Raises
    ------
    NumericalError
        If that rounding makes the loop unstable.

    Warns
    -----
    UserWarning
        If it raises the cost by more than 1%.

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
    result = controller if isinstance(controller, Result) else None
    linear, limits = unwrapped(result.controller if result else controller)
    if not isinstance(linear, MachineController):
        require(linear, Controller, "controller")
    if sites is None and isinstance(linear, Controller) and isinstance(plant, Machine):
        sites = plant
    lattice = sites_for(linear, sites, boundary)
    require_memory(_PER_SITE * lattice.count, f"the code for {lattice}", "ask for fewer sites")
    laws = laws_on(linear, lattice)
    wiring = Wiring.of(Links(), laws, lattice.dimension, linear.link_delays)
    tables = Tables(lattice, laws, wiring, limits or _none(linear))
    if len(tables.terms) * tables.strides[0] >= 2**31:
        raise TooLargeError(f"{lattice} has too many sites for the int of C; ask for fewer")
    texts = Source(tables, name, kind, linear.dt).files()
    plants = getattr(result, "plants", None) or getattr(
        getattr(linear, "provenance", None), "plants", ()
    )
    if (given := sites if plant is None and isinstance(sites, Machine) else plant) is not None:
        FiniteLoop.of(given := as_machine(given, None, None, lattice), FiniteLaw(laws, lattice))
        plants = [given]
    if precision == "single":
        check_rounding(laws, lattice, plants)
    header, source = (Path(folder, f"{name}.{suffix}") for suffix in "hc")
    _write_both(header, source, texts)
    return header, source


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
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it has no limits to fear
        return Limits(unlimited, unlimited, gains_of(controller))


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
