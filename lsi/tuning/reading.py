"""Read the arguments of `tune` into the request for lattices, or into that for machines."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import attrs

from lsi._base.arguments import require
from lsi._base.reporting import format_arguments
from lsi.analysis.gradients.parameters import Parameters
from lsi.controllers.controller import Controller
from lsi.controllers.law import laws_of_gain, open_controller, pattern_of
from lsi.controllers.machine import MachineController
from lsi.plants.machine import Machine, plants_of, sites_of
from lsi.plants.plant import parts_of
from lsi.spatial.folding import fold_onto_sites
from lsi.spatial.local_system import gain_block
from lsi.spatial.sites import PerSite
from lsi.tuning.lattice import LatticeRequest
from lsi.tuning.machine import MachineRequest
from lsi.tuning.request import TuningRequest
from lsi.tuning.search.structured import laws_of_structure, read_structure

_FOR_STRUCTURE = ("communication_extent", "order")


def request_of(plant: Any, own_gains: Any, arguments: Mapping[str, Any]) -> TuningRequest:
    """Return the request for lattices or machines. `arguments` are those of `TuningRequest.of`."""
    machines = _as_machines(plant)
    if machines:
        return MachineRequest.on(machines, own_gains, **arguments)
    start = arguments["start"]
    if own_gains is not None or (start is not None and open_controller(start, "start").sites):
        given = "own_gains" if own_gains is not None else "a machine's controller as start"
        raise ValueError(f"{given} needs a machine, such as lsi.Machine(plant, sites=20)")
    return LatticeRequest.of(plant, **arguments)


def _as_machines(value: Any) -> tuple[Machine, ...]:
    """Return one machine, or a collection of them on the same sites.

    The result is empty if `value` holds no machine.
    """
    if isinstance(value, Machine):
        return (value,)
    listed = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(listed, Iterable) or not any(
        isinstance(machine, Machine) for machine in listed
    ):
        return ()
    first, *_ = machines = tuple(listed)
    for i, machine in enumerate(machines):
        require(machine, Machine, f"in a list of machines, plant[{i}]")
        if not sites_of(machine).same_as(sites_of(first)):
            raise ValueError(
                f"machines that share a controller must have the same sites, mask and ends, or "
                f"graph and owners, but "
                f"plant[0] is on {sites_of(first)}, and plant[{i}] on {sites_of(machine)}"
            )
        sizes = [parts_of(plants_of(each)[0]).signals.sizes for each in (first, machine)]
        if machine.owners and sizes[0] != sizes[1]:
            raise ValueError(
                f"machines that share a controller must have the same signals, but plant[0] has "
                f"{format_arguments(sizes[0])}, and plant[{i}] {format_arguments(sizes[1])}"
            )
    return machines


def structured_request(
    plant: Any, own_gains: Any, parameters: Parameters, arguments: Mapping[str, Any]
) -> TuningRequest:
    """Make the request for a user's `structure`.

    Its start has an entry wherever the structure has one.
    """
    if own_gains is not None or any(arguments[name] is not None for name in _FOR_STRUCTURE):
        raise ValueError("structure sets communication_extent, order and own_gains; leave them out")
    first = parameters.controller(parameters.start, read_structure)
    request = request_of(plant, None, {**arguments, "start": first})
    read = partial(laws_of_structure, request, first)
    probes = [parameters.controller(x, read) for x in parameters.probes()]
    A, B, C, D = probes[0][0].blocks.values()
    like = Controller(A, B, C, D, dt=first.dt, state_feedback=request.state_feedback)
    start: Controller | MachineController
    if isinstance(request, MachineRequest) and not request.sites.offsets_add:
        sites = request.sites
        moduli = sum(abs(fold_onto_sites(laws.map(gain_block), sites)) for laws in probes)
        start = MachineController(sites, laws_of_gain(moduli, sites, like))
    else:
        laws = PerSite.of([law for probe in probes for law in probe.kinds])
        start = like.holding(pattern_of(laws, request.dimension))
    request = request_of(plant, None, {**arguments, "start": start})
    opened = open_controller(first)
    if not opened.sites and isinstance(start, Controller):
        request = request.sharing_as(opened.laws)
    return attrs.evolve(request, parameters=parameters)
