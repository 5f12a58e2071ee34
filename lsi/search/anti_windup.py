"""The on-site gain through which a controller learns what became of its output.

With ``xi+ += E (applied u - commanded u)``, the controller is an observer of itself: see Åström and
Rundqwist, American Control Conference 1989. E is the best on-site gain of that observer, for white
noise on the controller's input, and for a little on the applied u.
"""

import logging
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from lsi.algebra.realization.interconnection import static
from lsi.algebra.realization.local_system import LocalSystem, gain_of
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import entry_sizes
from lsi.analysis.lattice.loop import Law
from lsi.base.arguments import Array
from lsi.base.names import Names
from lsi.errors import InfeasibleError, NumericalError
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant
from lsi.search.machine_request import MachineRequest, request_of
from lsi.search.solution import solved
from lsi.solvers.linear.scaling import nonzero

_NOISE = 0.1  # on the applied u, beside the controller's own first response
_OWN_STATES = 300  # up to which a site that has its own law gets its own gain
_FREE = 1e-12  # in place of a zero, which would stay
_DISCOUNTS = (1.0, 0.9, 0.5, 0.1)


class AntiWindup(NamedTuple):
    """Each site's E, and whether it keeps the state bounded while no commanded u is applied."""

    gains: PerSite[Array]
    is_bounded: bool


def anti_windup_gains(laws: PerSite[LocalSystem], sites: Sites | None) -> AntiWindup:
    """For a lattice's one law, or for those on the `sites` of a machine."""
    (m, _), order = laws[0].shape, laws[0].order
    if not order:
        return AntiWindup(PerSite.alike(np.zeros((0, m)), 1), True)
    noise = _NOISE * _output_sizes(laws.kinds[laws.commonest])
    attempts: list[tuple[float, Law | None]] = [(discount, None) for discount in _DISCOUNTS]
    if sites or laws[0].dimension > 1:  # the usual starts would take long
        attempts.insert(0, (1.0, _start(laws.kinds[laws.commonest])))
    for discount, start in attempts:
        observers = laws.map(partial(_observer, noise, discount))
        plant: LTSIPlant | Machine = observers[0]
        if sites:
            each = [observers[j] for j in range(sites.count)]
            plant = Machine(each, mask=sites.mask, boundary=sites.boundary)
        asked = {"state_feedback": None, "start": start, "time_limit": None, "link_delay": 0}
        request = request_of(plant, None, asked | {"communication_extent": 0, "order": 0})
        if isinstance(request, MachineRequest):
            is_alone = np.bincount(laws.which)[laws.which] == 1
            request = attrs.evolve(
                request, own_sites=is_alone & (len(is_alone) * order <= _OWN_STATES)
            )
        try:
            found = solved(request, progress=False, with_bound=False).laws
        except (InfeasibleError, NumericalError) as error:
            logging.getLogger("lsi").info("anti-windup under the discount %g: %s", discount, error)
            continue
        gains = found.map(lambda law: -gain_of(law, law.dimension).matrices.sum(axis=0))
        return AntiWindup(gains, discount == 1)
    raise NumericalError("no anti-windup gain was found; reduce the controller, or tune one")


def _output_sizes(law: LocalSystem) -> Array:
    """Of each input's first response that is not zero, so that the noise fits any units of u."""
    sizes, state = np.linalg.norm(entry_sizes(law.D), axis=1), law.B
    for _ in range(law.order):
        sizes = np.where(sizes > 0, sizes, np.linalg.norm(entry_sizes(law.C @ state), axis=1))
        if sizes.all():
            break
        state = law.A @ state
    return nonzero(sizes)


def _start(law: LocalSystem) -> Law:
    """Half of the gain that would settle, within a step, what a site's own u shows of its state."""
    offsets, taps = gain_of(law, law.dimension)
    (m, p), own = law.shape, taps[~offsets.any(axis=1)].sum(axis=0)
    gain = -own[m:, p:] @ np.linalg.pinv(own[:m, p:]) / 2
    A, B, C, D = static(SpatialTF(np.where(gain == 0, _FREE, gain))).blocks.values()
    return Law(A, B, C, D, None, False, Names())


def _observer(noise: Array, discount: float, law: LocalSystem) -> LTSIPlant:
    B1 = SpatialTF.block([[law.B, np.zeros((law.order, len(noise)))]])
    D21 = SpatialTF.block([[law.D, np.diag(noise)]])
    weighted = np.diag(1 / noise) @ law.C
    return LTSIPlant(discount * law.A, B1, np.eye(law.order), weighted, law.C, D21=D21)
