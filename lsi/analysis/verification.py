"""Stability and cost of a plant under a controller, from their matrices alone."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import unbox
from lsi._base.reporting import waiting_clock
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.loop import AnyLoop
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.prompt import LatticeLoop, MachineLoop
from lsi.analysis.report import Verification, report_on
from lsi.controllers.law import ControllerLike, match_to_plant, open_controller
from lsi.controllers.links import Links, as_links
from lsi.plants.machine import Machine, as_machine, sites_of
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import Offset


@waiting_clock("verify")
def verify(
    plant: LTSIPlant | Machine | Sequence[Any],
    controller: ControllerLike,
    sites: Offset | None = None,
    *,
    boundary: Any = None,
    links: Links | None = None,
) -> Verification:
    """Close the loop of any plant and any controller, and report its stability, norms and margins.

    Parameters
    ----------
    plant : LTSIPlant or Machine
        A plant alone is verified on the infinite lattice.
    controller : Controller, MachineController, LimitedController, Design or Tuned
        Limits are left out: the report is on the linear loop, and says so.
    sites, boundary : optional
        These, or a list with one plant per site, make a `Machine`; it is periodic by default. A
        machine's controller knows them.
    links : Links, optional
        By default, every message arrives at once, whatever the controller was made for.

    Examples
    --------
    A design on a plant that differs from its model:

    >>> design = lsi.SLParameterization(lsi.plants.Wave(courant=0.5)).synthesize(extent=3)
    >>> report = lsi.verify(lsi.plants.Wave(courant=0.55), design.controller)
    >>> report.stable, round(report.h2_norm / design.cost, 2)
    (True, 0.99)
    >>> lsi.verify(design.plant, design.controller, sites=12, boundary="fixed").stable
    True
    """
    opened = open_controller(controller)
    boundary = unbox(boundary)
    loop: AnyLoop
    if opened.sites or sites is not None or isinstance(plant, Machine | list | tuple | np.ndarray):
        machine = as_machine(plant, sites, boundary, opened.sites)
        delays = opened.link_delays_on(sites_of(machine))
        loop = MachineLoop(FiniteLoop.of(machine, controller).as_read, delays)
    elif isinstance(boundary, str | None) and boundary in (None, "periodic"):
        seen, law = match_to_plant(plant, opened.laws[0])  # type: ignore[arg-type]
        loop = LatticeLoop.of(ClosedLoop(seen, law).as_read, opened.linear.link_delays)
    else:
        raise ValueError(
            f"boundary={boundary!r} needs sites, since the infinite lattice has no ends"
        )
    report = report_on(loop.under(as_links(links)))
    return attrs.evolve(report, ignores_limits=bool(opened.limits))
