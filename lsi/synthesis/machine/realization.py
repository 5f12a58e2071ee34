"""From the maps of a design on a machine to a checked law for each site.

The optimum's states are shared by all sites. So each site realizes only its own columns of the
`Recursion`: it filters its own v and y, and its neighbours read the filter's states. It then talks
exactly as far as the maps reach.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi._base.reporting import waiting_clock
from lsi._base.resources import one_thread
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.verification import verify
from lsi.controllers.law import Provenance
from lsi.controllers.machine import MachineController, without_dead_taps
from lsi.errors import NumericalError
from lsi.plants.finite import FinitePlant
from lsi.plants.machine import Machine, faults_of, finite_plant
from lsi.spatial.folding import unfold
from lsi.spatial.layout import SignalLayout, ranks_at_sites
from lsi.spatial.local_system import system_of
from lsi.spatial.matrix_tf import ROUNDING_STATE, Count, MatrixTF
from lsi.synthesis.machine.problem import owned
from lsi.synthesis.realization import Recursion

_MOST_VERIFIED = 700  # states of the loop, which `verify` then judges within a second or so
_TOLERANCES = (1e-8, ROUNDING_STATE)  # of each site's balanced truncation, in turn
_COST_RTOL = 1e-6
_NO_COST = 1e-9  # what rounding leaves of a cost of zero
_PROBES = np.exp(1j * np.array([0.01, 0.5, 2.5]))  # values of z, at which a large loop is compared


@waiting_clock("realize")
@one_thread()
def realize_on_machine(
    machine: Machine,
    recursions: Iterable[Recursion],
    performance: MatrixTF,
    state_feedback: bool,
) -> MachineController:
    """Return the first realization whose loop with the `machine` is the `performance` map."""
    plant = finite_plant(machine, state_feedback, faults_of([machine], state_feedback).unfed)
    failure = NumericalError("the parameterization has no recursion")
    for recursion, tolerance in ((each, share) for each in recursions for share in _TOLERANCES):
        try:
            gain, order = _site_by_site(recursion, machine, plant, tolerance)
            gain = _compensate_feedthrough(gain, order, plant)
            laws = unfold(gain, plant.sites).map(partial(system_of, order=order))
            made_for = Provenance((machine,))
            controller = without_dead_taps(
                laws, made_for, plant.typical, state_feedback, machine.dt
            )
            check_realization(machine, controller, performance)
        except NumericalError as error:
            failure = error
        else:
            return controller
    raise NumericalError(f"the design has no accurate realization: {failure}")


def check_realization(
    machine: Machine, controller: MachineController, performance: MatrixTF
) -> None:
    """Raise `NumericalError` unless the loop is stable, and has the cost of the `performance` map.

    A loop that is too large for that is compared with the map at a few points on the unit circle.
    """
    loop = FiniteLoop.of(machine, controller)
    if loop.nstates <= _MOST_VERIFIED:
        report = verify(machine, controller)
        cost = performance.h2_norm()
        if not (report.stable and abs(report.h2_norm - cost) <= _COST_RTOL * cost + _NO_COST):
            raise NumericalError(f"its loop costs {report.h2_norm:.10g}, and not {cost:.10g}")
        return
    A, B, C, D = loop.matrices
    w = np.random.default_rng(0).standard_normal((B.shape[1], 1))
    identity = scipy.sparse.eye_array(A.shape[0])
    for z, wanted in zip(_PROBES, (performance @ scipy.sparse.csr_array(w))(_PROBES), strict=True):
        found = C @ scipy.sparse.linalg.splu((z * identity - A).tocsc()).solve(B @ w + 0j) + D @ w
        if not np.linalg.norm(found - wanted) <= _COST_RTOL * np.linalg.norm(wanted) + _NO_COST:
            raise NumericalError("its loop is not the performance map")


def _site_by_site(
    recursion: Recursion, machine: Machine, plant: FinitePlant, tolerance: float
) -> tuple[Sparse, int]:
    """Return the whole's ``[D C; B A]``, in which each site is one block, and the order of a site.

    A site's first states are its entries of v, and its others are those of its filter.
    """
    count = plant.sites.count
    memory = owned(recursion.memory, machine).owners
    inputs, outputs = (plant.layout(signal) for signal in "yu")
    sources = np.append(memory, inputs.stacked // inputs.inner[1])
    G: Any = recursion.G
    columns = list(attrs.evolve(G, shape=(G.shape[0], Count(sources))).column_systems(tolerance))
    first = int(np.bincount(memory, minlength=count).max())
    order = first + max((len(system.A) for *_, system in columns), default=0)

    def places_of(layout: SignalLayout) -> tuple[Array, Array]:
        """Return the places of v and of this signal, and those of each site's filter."""
        width = layout.inner[1]
        room = np.arange(count * (width + order)).reshape(count, -1)
        of_v = room[memory, width + ranks_at_sites(memory)]
        return np.append(of_v, room[:, :width].ravel()[layout.stacked]), room[:, width + first :]

    to_rows, to_states = places_of(outputs)
    from_columns, from_states = places_of(inputs)
    terms: list[tuple[Array, ...]] = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
    for site, reached, driving, system in columns:
        rows = np.append(to_rows[reached], to_states[site, : len(system.A)])
        read = np.append(from_columns[driving], from_states[site, : len(system.A)])
        values = np.block([[system.D, system.C], [system.B, system.A]])
        terms.append((values, *np.meshgrid(rows, read, indexing="ij")))
    values, *where = (np.concatenate(parts, axis=None) for parts in zip(*terms, strict=True))
    shape = [count * (layout.inner[1] + order) for layout in (outputs, inputs)]
    gain = scipy.sparse.csr_array((values, where), tuple(shape))
    gain.eliminate_zeros()
    return gain, order


def _compensate_feedthrough(gain: Sparse, order: int, plant: FinitePlant) -> Sparse:
    """Return the gain that runs this one on ``y - D22 u``."""
    D22 = plant.matrices["D22"]
    if not D22.count_nonzero():
        return gain
    count = plant.sites.count
    m, p = plant.typical.ninputs, plant.typical.nmeasurements
    each = scipy.sparse.eye_array(count)
    to_y = scipy.sparse.kron(each, np.eye(p + order, p)) @ D22
    from_u = scipy.sparse.kron(each, np.eye(m, m + order))
    loop = (from_u @ gain @ to_y).tocoo()
    if (loop.row // m != loop.col // m)[loop.data != 0].any():
        raise ValueError(
            "D22 forms an algebraic loop across sites with the controller's direct term, so no "
            "local controller can run it; subtract D22 u from the measurement, delay the "
            "measurement by a step, or give a speed"
        )
    through = scipy.sparse.linalg.inv((scipy.sparse.eye_array(count * m) + loop).tocsc())
    return scipy.sparse.csr_array(
        gain - gain @ to_y @ scipy.sparse.csr_array(through) @ from_u @ gain
    )
