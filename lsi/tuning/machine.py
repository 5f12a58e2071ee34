"""From the laws that the search has found to the controller of a machine."""

import numpy as np

from lsi._base.reporting import warn
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.norms.string_gain import string_peak
from lsi.controllers.controller import Controller, for_plant
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.controllers.origin import Origin
from lsi.controllers.wiring import stacked_gains
from lsi.plants.integral_action import leaking
from lsi.plants.plant import parts_of
from lsi.spatial.local_system import LocalSystem, system_of
from lsi.spatial.sites import PerSite
from lsi.spatial.taps import Taps
from lsi.tuning.request import MachineRequest

_STRING_STABLE = 1 + 1e-6  # the accuracy of the string gain


def machine_controller(request: MachineRequest, laws: PerSite[LocalSystem]) -> MachineController:
    """Return the controller without the taps that touch a dead input or measurement.

    They do nothing on this machine, so the search has left them as they came. They would act if an
    actuator came free, or a sensor sent noise.
    """
    plant = request.seen[0]
    dead_inputs, blind, unfed = request.faults
    m, p = laws[0].shape
    if unfed.any():
        blind = blind.copy()
        blind[:, p - unfed.shape[1] :] = unfed & ~leaking(parts_of(plant))
    offsets, taps = stacked_gains(laws, request.dimension)
    sources, signs = request.sites.sources(offsets)
    unread = (blind[sources] & (signs != 0)[..., None]).swapaxes(0, 1)

    def controller_at(site: int) -> Controller:
        gain = taps[laws.which[site]].copy()
        gain[:, :m] *= ~dead_inputs[site, :, None]
        gain[:, :, :p] *= ~unread[site, :, None]
        law = system_of(Taps(offsets, gain), laws[0].order)
        return for_plant(plant, law, request.state_feedback, request.dt, unfed=unfed[site])

    keys = np.column_stack([laws.which, dead_inputs, unfed, unread.reshape(len(unread), -1)])
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    each = PerSite(tuple(map(controller_at, firsts)), which.ravel())
    return MachineController(Origin(request.machines, request.links), each)


def warn_if_it_amplifies(request: MachineRequest, laws: PerSite[LocalSystem]) -> None:
    """A string that is judged by its own few sites need not be string stable."""
    is_shared = np.count_nonzero(laws.is_commonest) > 1
    if not is_shared or len(request.seen) > 1 or request.links != Links():
        return
    loop = ClosedLoop(request.seen[0], laws.kinds[laws.commonest], request.dimension)
    if loop.is_local and (peak := string_peak(loop)) and peak.value > _STRING_STABLE:
        warn(
            f"the tuned law is not string stable: a sinusoid grows {peak.value:.6g} times from "
            "each site to the next; tune the plant on the infinite lattice to rule that out"
        )
