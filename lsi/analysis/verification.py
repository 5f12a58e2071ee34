"""Stability and cost of a plant under a controller, from their matrices alone."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, unboxed
from lsi._base.reporting import waiting
from lsi._base.resources import one_thread
from lsi._numerics.poles import is_harmless
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.lattice.stability import Scan, Stability
from lsi.analysis.linked.lattice import LinkedLoop, wiring_of
from lsi.analysis.linked.machine import LinkedMachine
from lsi.analysis.linked.measures import LinkedLatticeNorms, LinkedMachineNorms
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stability import verdict_on
from lsi.analysis.norms.h2 import squared_cost
from lsi.analysis.norms.measures import FiniteNorms, LatticeNorms
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.report import Verification
from lsi.controllers.law import (
    FiniteLaw,
    HasController,
    Law,
    LimitedLaw,
    joined,
    own_sites,
    unwrapped,
)
from lsi.controllers.links import Links, as_links
from lsi.errors import NumericalError, TooLargeError
from lsi.plants.machine import Machine, as_machine
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite

_MOST_SUSPECTS = 8  # from each round of the quadrature; neighbours share their peak


@waiting("verify")
def verify(
    plant: LTSIPlant | Machine | Sequence[Any],
    controller: Law | FiniteLaw | LimitedLaw | HasController,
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
    linear, limits = unwrapped(controller)
    made_for, links = own_sites(linear), as_links(links)
    loop: FiniteLoop | ClosedLoop
    if made_for or sites is not None or isinstance(plant, Machine | list | tuple | np.ndarray):
        loop = FiniteLoop.of(as_machine(plant, sites, boundary, made_for), linear)
    elif isinstance(boundary := unboxed(boundary), str | None) and boundary in (None, "periodic"):
        loop = ClosedLoop(*joined(plant, linear))  # type: ignore[arg-type]
    else:
        raise ValueError(
            f"boundary={boundary!r} needs sites, since the infinite lattice has no ends"
        )
    loop = loop.as_read
    delays = getattr(linear, "link_delays", None)
    report, _ = verify_under(loop, links, delays)
    is_stable_at = partial(_is_stable_at, loop, links, delays)
    return attrs.evolve(report, is_stable_at=is_stable_at, ignores_limits=bool(limits))


def verify_under(
    loop: FiniteLoop | ClosedLoop,
    links: Links,
    link_delays: Mapping[Offset, int] | None = None,
    drifts: Drifts | None = None,
) -> tuple[Verification, Array]:
    """The report, and on the lattice the frequencies at which the mean loop fails.

    `link_delays` are as for `wiring_of`. Pass the plant's `drifts` if they are known.
    """
    linked = None if links == Links() else _linked(loop, links, link_delays, drifts)
    if linked is None or linked.wiring.is_perfect:
        if isinstance(loop, ClosedLoop):
            return verify_loop(loop, drifts)
        return verify_finite(loop), np.zeros((0, 1))
    if isinstance(linked, LinkedMachine):
        return _verify_linked_machine(linked), np.zeros((0, 1))
    return _verify_linked_lattice(linked)


def _verify_linked_machine(linked: LinkedMachine) -> Verification:
    outcome = linked.outcome
    if not linked.is_sound and not outcome.is_proved:
        raise TooLargeError(
            f"under links, {linked.loop.sites} is too long to be checked whole, and no shorter "
            "line can stand in for it, since that line or the infinite lattice is unstable; verify "
            "fewer sites"
        )
    norms = LinkedMachineNorms.of(linked)
    links = linked.wiring.links
    return Verification(
        stable=linked.is_sound and not outcome.has_drift,
        spectral_radius=outcome.radius ** (1 / links.every),
        theta=(),
        h2_norm=norms.h2() if is_harmless(norms.rounding) else None,
        marginal=linked.is_sound and outcome.has_drift,
        proved=outcome.is_proved,
        norms=norms,
        links=links,
    )


@one_thread()
def _verify_linked_lattice(linked: LinkedLoop) -> tuple[Verification, Array]:
    mean = linked.monodromy.stability
    norms = LinkedLatticeNorms(linked)
    links = linked.wiring.links
    rests_on_the_mean = not links.loss or len(mean.offenders) > 0
    report = Verification(
        stable=linked.is_sound and not linked.drifts,
        spectral_radius=mean.radius ** (1 / links.every),
        theta=tuple(mean.theta.tolist()),
        h2_norm=norms.h2() if is_harmless(norms.rounding) else None,
        marginal=linked.is_sound and bool(linked.drifts),
        proved=mean.is_proved and rests_on_the_mean,
        norms=norms,
        links=links,
    )
    return report, mean.offenders


def _linked(
    loop: FiniteLoop | ClosedLoop,
    links: Links,
    link_delays: Mapping[Offset, int] | None,
    drifts: Drifts | None,
) -> LinkedLoop | LinkedMachine:
    if isinstance(loop, FiniteLoop):
        wiring = wiring_of(loop.plant.typical, loop.laws, loop.sites.dimension, links, link_delays)
        return LinkedMachine(loop, wiring)
    laws = PerSite.alike(loop.controller, 1)
    wiring = wiring_of(loop.plant, laws, loop.dimension, links, link_delays)
    return LinkedLoop(
        loop, wiring, Drifts.of(loop.plant, loop.dimension) if drifts is None else drifts
    )


@one_thread()
def _is_stable_at(
    loop: FiniteLoop | ClosedLoop,
    links: Links,
    link_delays: Mapping[Offset, int] | None,
    loss: float,
) -> bool:
    """Or marginal. A variance that cannot be summed counts as unstable."""
    linked = _linked(loop, links := Links(links.delay, links.every, loss), link_delays, None)
    try:
        if not linked.wiring.is_perfect:
            return linked.is_sound
        report, _ = verify_under(loop, Links())
    except NumericalError:
        return False
    return report.stable or report.marginal


def verify_finite(loop: FiniteLoop) -> Verification:
    """The report. Even its cost waits for its first use, since that takes longer than stability."""
    found = verdict_on(loop)
    cost = None if found.stable or found.drifts else np.inf
    norms = FiniteNorms(loop, found.drifts, found.rounding)
    return Verification(
        found.stable, found.radius, found.theta, cost, bool(found.drifts), proved=True, norms=norms
    )


@one_thread()
def verify_loop(loop: ClosedLoop, drifts: Drifts | None = None) -> tuple[Verification, Array]:
    """The report, and the frequencies at which the loop fails. Pass `drifts` if they are known."""
    scan = Scan(loop, Drifts.of(loop.plant, loop.dimension) if drifts is None else drifts)
    found = scan.stability
    cost: float | None = None
    if is_harmless(scan.rounding) and not len(found.offenders):
        found, cost = _with_cost(scan)
    sound = not len(found.offenders)
    report = Verification(
        stable=sound and not scan.drifts,
        spectral_radius=found.radius,
        theta=tuple(found.theta.tolist()),
        h2_norm=cost if sound else np.inf,
        marginal=sound and bool(scan.drifts),
        proved=found.is_proved,
        norms=LatticeNorms(scan),
    )
    return report, found.offenders


def _with_cost(scan: Scan) -> tuple[Stability, float]:
    """Return the verdict and the cost, whose quadrature may meet a theta that a search missed."""
    suspects = [scan.grid.thetas[:0]]

    def integrand(thetas: Array) -> Array:
        values = scan.slow.squared_norms(thetas)
        suspects.append(thetas[np.isinf(values)][:_MOST_SUSPECTS])
        return values

    failure = None
    squared = np.inf
    try:
        squared = squared_cost(scan, integrand)
    except NumericalError as error:
        failure = error
    found = scan.stability
    if len(unsettled := np.vstack(suspects)):
        found = scan.stability_with(unsettled)
        if not scan.drifts:
            failure = NumericalError(
                f"the loop's spectral radius is {found.radius:.9g}, but its cost cannot be summed: "
                "a pole is too near the unit circle, or the realization is too ill-conditioned"
            )
    if failure and not len(found.offenders):
        raise failure
    return found, float(np.sqrt(squared))
