"""`with_limits`, and the on-site gain through which a controller learns what became of its output.

With ``xi+ += E (applied u - commanded u)``, the controller is an observer of itself: see Åström and
Rundqwist, American Control Conference 1989. E is the best on-site gain of that observer, for white
noise on the controller's input, and for a little on the applied u.
"""

import logging
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array, common_sampling_time
from lsi._base.names import Names
from lsi._base.reporting import waiting_clock, warn
from lsi._numerics.scaling import nonzero
from lsi.analysis.machine.loop import FiniteLoop
from lsi.controllers.controller import Controller, for_plant
from lsi.controllers.law import ControllerLike, Limits, match_to_plant, open_controller
from lsi.controllers.limited import LimitedController, as_bounds, as_bounds_on
from lsi.errors import InfeasibleError, NumericalError
from lsi.plants.machine import (
    Machine,
    as_machine,
    layout_of,
    machine_of_blocks,
    machine_on,
    plants_of,
)
from lsi.plants.plant import BLOCKS, LTSIPlant, names_of, parts_of
from lsi.spatial.folding import fold_onto_sites
from lsi.spatial.graph import Graph
from lsi.spatial.local_system import LocalSystem, gain_block, gain_of
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import entry_sizes, on_site_tap
from lsi.tuning.reading import request_of
from lsi.tuning.search.solution import run_search

_NOISE_SHARE = 0.1  # on the applied u, beside the controller's own first response
_OWN_STATES = 300  # up to which a site that has its own law gets its own gain
_FEW_STATES = 4  # of a site
_FREE_ENTRY = 1e-12  # in place of a zero, which would stay
_DISCOUNTS = (1.0, 0.9, 0.5, 0.1)


class AntiWindup(NamedTuple):
    """Each site's E, and whether it keeps the state bounded while no commanded u is applied."""

    gains: PerSite[Array]
    is_bounded: bool


@waiting_clock("with_limits")
def with_limits(
    plant: LTSIPlant | Machine,
    controller: Any,
    u_limits: Any = None,
    rate_limits: Any = None,
) -> LimitedController:
    """Give `controller` limits on its output, with anti-windup.

    Within its limits it is the linear law exactly. Each site feeds what it clipped back into its
    own state, which needs no further message. Nothing here proves the clipped loop stable, and with
    an unstable plant it never is so globally; `verify` judges the linear loop. The law remembers
    the `plant`, and the links that the `controller` was made for.

    Parameters
    ----------
    plant : LTSIPlant or Machine
    controller : Controller, MachineController, LimitedController, Design or Tuned
        Limits that it already has stay, unless they are given anew.
    u_limits : float, pair or mapping, optional
        Plus or minus this, or (low, high), where None leaves a side open. A mapping gives either
        for some inputs, by name or index. In place of a number, an array gives one for each input,
        for each site, or for both, as ``(*sites, inputs)``. On a machine from matrices, the inputs
        are those of the whole u.
    rate_limits : float, pair or mapping, optional
        The same for the change of u per unit of time, from a u that is zero before the first step.
        Where the two conflict, `u_limits` win.

    Warns
    -----
    UserWarning
        If no on-site gain keeps the controller's state bounded while all inputs are clipped.

    Examples
    --------
    >>> rod = lsi.plants.HeatRod(loss=0.02)
    >>> law = lsi.with_limits(rod, lsi.Controller(1, 1, -0.05, -0.5), u_limits=(0, 0.8))
    >>> run = lsi.simulate(rod, law, sites=12, steps=200, reference=20)
    >>> float(run.u.max()), round(float(run.y.max()), 1)
    (0.8, 20.7)
    """
    opened = open_controller(controller)
    K = opened.linear
    earlier = opened.limits
    if u_limits is None and rate_limits is None:
        raise ValueError("give u_limits, rate_limits or both")
    shape: tuple[int, ...] | int
    dt: float | None
    if opened.sites or not isinstance(plant, LTSIPlant):
        machine = as_machine(plant, None, None, opened.sites)
        FiniteLoop.of(machine, K)
        seen = plants_of(machine)[0]
        shape = machine.shape
        dt = machine.dt
    else:
        seen = plant
        shape = max(plant.dimension, getattr(K, "dimension", 0))
        dt = plant.dt
        match_to_plant(plant, opened.laws[0])
    if isinstance(K, Controller) and parts_of(seen).notes.integrals and _reads_integrals(K, seen):
        K = for_plant(match_to_plant(seen, K)[0], K, K.state_feedback, K.dt)
    names = Names({**K.names, **names_of(seen)})
    if isinstance(K, Controller) and not K.names:  # so that its runner takes them too
        reads = "x" if K.state_feedback else "y"
        law_names = Names({"u": names.get("u"), reads: names.get(reads, ())[: K.shape[1]]})
        flags = {"dt": K.dt, "state_feedback": K.state_feedback, "provenance": K.provenance}
        K = Controller(*K.blocks.values(), names=law_names, **flags) if law_names else K  # type: ignore[arg-type]
    given = ("u_limits", u_limits), ("rate_limits", rate_limits)
    if isinstance(plant, Machine) and plant.owners:
        u, rates = (as_bounds_on(value, name, layout_of(plant, "u")) for name, value in given)
    else:
        u, rates = (as_bounds(value, name, names, seen.ninputs, shape) for name, value in given)
    if (rates[0] > 0).any() or (rates[1] < 0).any():
        raise ValueError("rate_limits must allow u to stay as it is; give low <= 0 <= high")
    dt = common_sampling_time(("the plant", dt), ("controller", K.dt))
    change = (dt or 1.0) * rates
    if earlier and u_limits is None:
        u = earlier.u
    if earlier and rate_limits is None:
        change = earlier.sampled_at(dt).change
        dt = dt or earlier.dt
    made_for = opened.made_for
    if not isinstance(plant, LTSIPlant):
        made_for = made_for.moved_to((machine,))
    elif not made_for.machines:
        made_for = made_for.moved_to((plant,))
    return LimitedController(K, Limits(u, change, anti_windup_for_limits(K), dt), made_for)


def anti_windup_for_limits(controller: ControllerLike) -> PerSite[Array]:
    """Return the gains of a controller that gets limits, and warn if it may still wind up."""
    gains, is_bounded = anti_windup_of(controller)
    if not is_bounded:
        warn(
            "no on-site anti-windup gain was found that keeps the controller's state bounded "
            "while all inputs are at their limits; a long saturation may wind it up"
        )
    return gains


def _reads_integrals(controller: Controller, plant: LTSIPlant) -> bool:
    """Return whether the controller reads a plant's integrals as measurements.

    They have to be its own states, to be kept from winding up.
    """
    return controller.shape[1] == (
        plant.nstates if controller.state_feedback else plant.nmeasurements
    )


def anti_windup_of(controller: ControllerLike) -> AntiWindup:
    """Return the gains for a lattice's one law, or for those on the sites of a machine."""
    opened = open_controller(controller)
    laws = opened.laws
    sites = opened.sites
    m, _ = laws[0].shape
    order = laws[0].order
    if not order:
        return AntiWindup(PerSite.alike(np.zeros((0, m)), 1), True)
    typical: LocalSystem = laws.kinds[laws.commonest]
    if sites and not sites.offsets_add:  # some sites may lack inputs
        typical = max(
            laws.kinds, key=lambda law: np.count_nonzero(entry_sizes(gain_block(law)).any(axis=1))
        )
    noise = _NOISE_SHARE * _output_sizes(typical)
    attempts: list[tuple[float, Controller | None]] = [(discount, None) for discount in _DISCOUNTS]
    if sites or laws[0].dimension > 1:  # the usual starts would take long
        attempts.insert(0, (1.0, _start(typical)))
    is_rough = len(laws.kinds) > 1 and order > _FEW_STATES
    if is_rough:  # no lattice's law would be a useful start
        attempts = [(discount, _start(typical)) for discount in _DISCOUNTS]
    for discount, start in attempts:
        observers = laws.map(partial(_observer, noise, discount))
        plant = _machine_of(observers, sites) if sites else observers[0]
        asked = {"state_feedback": None, "start": start, "time_limit": None, "link_delay": 0}
        request = request_of(plant, None, asked | {"communication_extent": 0, "order": 0})
        is_small = len(laws.which) * order <= _OWN_STATES or bool(sites and not sites.offsets_add)
        request = request.sharing_as(laws if is_small else PerSite.alike(laws[0], 1))
        try:
            found = run_search(
                attrs.evolve(request, is_rough=is_rough), progress=False, with_bound=False
            ).laws
        except (InfeasibleError, NumericalError) as error:
            logging.getLogger("lsi").info("anti-windup under the discount %g: %s", discount, error)
            continue
        gains = found.map(lambda law: -gain_of(law, law.dimension).matrices.sum(axis=0))
        return AntiWindup(gains, discount == 1)
    raise NumericalError("no anti-windup gain was found; reduce the controller, or tune one")


def _machine_of(plants: PerSite[LTSIPlant], sites: Sites) -> Machine:
    """Return the machine of plants that have the offsets of laws, which may be those of links."""
    if not isinstance(sites, Graph):
        return machine_on(sites, list(plants))
    blocks = {name: fold_onto_sites(plants.map(attrgetter(name)), sites) for name in BLOCKS}
    parts = parts_of(plants[0])
    owners = {key: np.arange(sites.count).repeat(parts.size(key)) for key in "xuy"}
    return machine_of_blocks(blocks, Graph(sites.weights, owners=owners), None)


def _output_sizes(law: LocalSystem) -> Array:
    """Return the size of each input's first nonzero response, so that the noise fits any units."""
    sizes = np.linalg.norm(entry_sizes(law.D), axis=1)
    state = law.B
    for _ in range(law.order):
        sizes = np.where(sizes > 0, sizes, np.linalg.norm(entry_sizes(law.C @ state), axis=1))
        if sizes.all():
            break
        state = law.A @ state
    return nonzero(sizes)


def _start(law: LocalSystem) -> Controller:
    """Return the anti-windup gain from which the search starts.

    It is half of the gain that would settle, within a step, what a site's own u shows of its state.
    """
    offsets, taps = gain_of(law, law.dimension)
    m, p = law.shape
    on_site = on_site_tap(offsets, taps)
    gain = -on_site[m:, p:] @ np.linalg.pinv(on_site[:m, p:]) / 2
    return Controller(D=np.where(gain == 0, _FREE_ENTRY, gain))


def _observer(noise: Array, discount: float, law: LocalSystem) -> LTSIPlant:
    B1 = SpatialTF.block([[law.B, np.zeros((law.order, len(noise)))]])
    D21 = SpatialTF.block([[law.D, np.diag(noise)]])
    weighted = np.diag(1 / noise) @ law.C
    return LTSIPlant(discount * law.A, B1, np.eye(law.order), weighted, law.C, D21=D21)
