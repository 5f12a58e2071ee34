"""What a file says of a result, a controller or a machine, and the way back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lsi._base.arguments import as_array, as_real, as_sampling_time
from lsi.controllers.controller import Controller
from lsi.controllers.law import Factors, Limits, Provenance, open_controller
from lsi.controllers.limited import LimitedController
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.controllers.wiring import stacked_gains
from lsi.export import consistency
from lsi.export.entries import (
    Manifest,
    Reader,
    Writer,
    read_goals,
    read_machine,
    read_origin,
    read_plant,
    read_plants,
    read_sites,
    read_specification,
    written_goals,
    written_machine,
    written_notes,
    written_origin,
    written_plants,
    written_sites,
)
from lsi.export.machine_designs import read_maps, written_maps
from lsi.goals.specification import Specification
from lsi.plants.machine import Machine, sites_of
from lsi.plants.plant import LTSIPlant, measuring_state
from lsi.spatial.local_system import LocalSystem, system_of
from lsi.spatial.offsets import unique
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import with_sampling_time
from lsi.spatial.taps import Taps
from lsi.synthesis.design import Design, with_value
from lsi.synthesis.maps import Responses
from lsi.synthesis.nrf import NetworkResponses
from lsi.tuning.tune import Tuned

Saved = Design | Tuned | Controller | MachineController | LimitedController | Machine


_PERFORMANCE = "(performance)"  # among the maps of a machine's design, where it is no identifier


def write_manifest(saved: Saved, writer: Writer) -> dict[str, Any]:
    """Return the manifest, in the lowest version that can hold it. The arrays go to `writer`."""
    if isinstance(saved, Machine):
        sites = sites_of(saved)
        entry = written_machine("machine", saved, writer)
        entry |= written_sites(sites, writer, "machine/sites")
        return {"version": 3 if sites.offsets_add else 4, "kind": "machine", **entry}
    if isinstance(saved, Design) and isinstance(saved.plant, Machine):
        maps = {**saved.responses, **saved.responses.latent, _PERFORMANCE: saved.performance}
        return write_manifest(saved.controller, writer) | {
            "kind": "design",
            "parameterization": saved.parameterization,
            "request": saved.request,
            "cost": saved.cost,
            "maps": written_maps(maps, writer),
            "latent": list(saved.responses.latent),
            "network": isinstance(saved.responses, NetworkResponses),
        }
    if isinstance(saved, LimitedController):
        linear = saved.linear
        limits = saved._limits
        gains = limits.anti_windup
        arrays = {"u": limits.u, "change": limits.change, "anti_windup": np.array(gains.kinds)}
        arrays["which"] = np.array(gains.which[: 1 if gains.is_uniform else None])
        writer.arrays |= {f"limits/{name}": array for name, array in arrays.items()}
        entry = {
            "dt": limits.dt,
            "origin": written_origin("limits/origin", saved._made_for, writer),
        }
        return write_manifest(linear, writer) | {"version": 4, "kind": "limited", "limits": entry}
    opened = open_controller(saved)
    controller = opened.linear
    if isinstance(saved, MachineController) and (shared := _shared_law(saved)):
        return write_manifest(shared, writer) | _of_machine(saved, writer)
    manifest: dict[str, Any] = {"dt": controller.dt, "state_feedback": controller.state_feedback}
    names = opened.laws[0].names
    manifest |= {"names": dict(names)} if names else {}
    version = 2
    provenance = None
    if opened.sites:
        sites = opened.sites
        laws = opened.laws
        offsets, taps = stacked_gains(laws, sites.dimension)
        arrays = {"offsets": offsets, "taps": taps, "which": np.array(laws.which)}
        writer.arrays |= {f"laws/{name}": array for name, array in arrays.items()}
        version = 3 if sites.offsets_add else 4
        manifest = manifest | {"order": controller.order} | written_sites(sites, writer)
    else:
        assert isinstance(controller, Controller)
        manifest["controller"] = writer.add_all("controller", controller.blocks)
        provenance = controller.provenance
    if provenance and (factors := provenance.factors):
        plant = provenance.plants[0]
        goals = provenance.specification
        plant = saved.plant if isinstance(saved, Design) else plant
        manifest |= {
            "dt": plant.dt,
            "plant": writer.add_all("plant", plant.blocks),
            "filter": writer.add_all("filter", factors.filter.blocks),
            "memory": factors.fed_back,
            "link_delays": list(factors.link_delays.items()),
            **written_notes(plant),
            **({"goals": written_goals(goals.arguments())} if goals else {}),
        }
    elif provenance:
        manifest["purpose"] = {
            "plants": written_plants("purpose", provenance.plants, writer),
            "goals": written_goals((provenance.specification or Specification()).arguments()),
            "link_delay": provenance.link_delay,
        }
        if provenance.links != Links():
            manifest["purpose"] |= written_goals({"links": provenance.links})
            version = 3
    if isinstance(saved, MachineController):
        return {"kind": "controller", **manifest, **_of_machine(saved, writer)}
    if isinstance(saved, Controller):
        return {"version": version, "kind": "controller", **manifest}
    if isinstance(saved, Design):
        beyond_version_1 = "notes" in manifest or "goals" in manifest
        if "goals" in manifest:
            manifest |= {"value": saved.value, "lower_bound": saved.lower_bound}
        return manifest | {
            **({"version": 2, "kind": "design"} if beyond_version_1 else {"version": 1}),
            "parameterization": saved.parameterization,
            "request": written_goals(saved.request),
            "cost": saved.cost,
            "responses": writer.add_all("responses", saved.responses),
            "latent": writer.add_all("latent", saved.responses.latent),
            "network": isinstance(saved.responses, NetworkResponses),
            "performance": writer.add("performance", saved.performance),
        }
    if opened.sites:
        plants = [
            written_machine(f"plants/{i}", plant, writer) for i, plant in enumerate(saved.plants)
        ]
    else:
        plants = written_plants("plants", saved.plants, writer)
    if saved.parameters:
        version = max(version, 3)
        manifest["parameters"] = saved.parameters
    return manifest | {
        "version": version,
        "kind": "tuned",
        "request": written_goals(saved.request),
        "plants": [entry | {"cost": cost} for entry, cost in zip(plants, saved.costs, strict=True)],
        "centralized_cost": None if math.isnan(saved.centralized_cost) else saved.centralized_cost,
        "timed_out": saved.timed_out,
        **({"value": saved.value} if "objective" in saved.request else {}),
    }


def _shared_law(controller: MachineController) -> Controller | None:
    """Return the law that all sites run, if it remembers more than its taps."""
    first, *others = open_controller(controller).laws.kinds
    return first if first.provenance and not others else None


def _of_machine(controller: MachineController, writer: Writer) -> dict[str, Any]:
    origin = written_origin("origin", controller._made_for, writer)
    return {"version": 4, "origin": origin} | written_sites(controller._sites, writer)


def read_manifest(manifest: Manifest, reader: Reader) -> Saved:
    """Rebuild the object that a manifest describes.

    Raises `KeyError` or `ValueError` for what does not fit.
    """
    kinds: dict[tuple[int, str | None], Callable[[Manifest, Reader], Saved]]
    kinds = {(1, None): _design, (2, "design"): _design}
    kinds |= {(2, "tuned"): _read_tuned, (2, "controller"): _controller}
    kinds |= {
        (3, "tuned"): _read_tuned,
        (3, "controller"): _any_controller,
        (3, "machine"): _machine,
    }
    kinds |= {
        (3, "limited"): _read_limited,
        (4, "limited"): _read_limited,
        (4, "controller"): _any_controller,
        (4, "machine"): _machine,
        (4, "design"): _design_on_machine,
        (4, "tuned"): _read_tuned,
    }
    kind = (_typed_entry(manifest, "version", int), manifest.get("kind"))
    if kind not in kinds:
        raise ValueError(f"version {kind[0]} has no kind {kind[1]}")
    saved = kinds[kind](manifest, reader)
    reader.require_all_read()
    return saved


def _machine(manifest: Manifest, reader: Reader) -> Machine:
    return read_machine("machine", manifest, read_sites(manifest, reader, "machine/sites"), reader)


def _read_limited(manifest: Manifest, reader: Reader) -> LimitedController:
    """Read a controller with limits, and check that they fit it."""
    linear = _any_controller(manifest, reader)
    sites = open_controller(linear).sites
    size = linear.shape[0]
    u, change, gains = (reader.array(f"limits/{k}", float) for k in ("u", "change", "anti_windup"))
    count = sites.count if sites and len(gains) > 1 else 1
    fits = (
        gains.shape[1:] == (linear.order, size)
        and (change[0] <= 0).all()
        and (change[1] >= 0).all()
    )
    if not (fits and all(bounds.shape[-1] == size and len(bounds) == 2 for bounds in (u, change))):
        raise ValueError("the limits do not fit the controller")
    if not (u[0] <= u[1]).all():
        raise ValueError("the limits cross")
    each = reader.per_site("limits/which", list(as_array(gains, "anti_windup")), count)
    if manifest["version"] < 4:
        made_for = open_controller(linear).made_for
        return LimitedController(linear, Limits(u, change, each, linear.dt), made_for)
    entry = manifest["limits"]
    origin = read_origin("limits/origin", entry["origin"], reader)
    consistency.check_origin(linear, origin)
    return LimitedController(linear, Limits(u, change, each, as_sampling_time(entry["dt"])), origin)


def _any_controller(manifest: Manifest, reader: Reader) -> Controller | MachineController:
    """Read the linear controller of a lattice or of a machine, in any format version."""
    if manifest["version"] < 3 or ("controller" in manifest and "origin" not in manifest):
        return _controller(manifest, reader)
    sites = read_sites(manifest, reader)
    laws = (
        _controller(manifest, reader)
        if "controller" in manifest
        else _laws(manifest, sites, reader)
    )
    controller = MachineController(sites, laws)
    if manifest["version"] < 4 or manifest["kind"] == "tuned":
        return controller
    origin = read_origin("origin", manifest["origin"], reader)
    consistency.check_origin(controller, origin)
    return MachineController(origin, laws) if origin.machines else controller


def _laws(manifest: Manifest, sites: Sites, reader: Reader) -> PerSite[Controller]:
    """Read the law of each of a machine's `sites`."""
    order = _typed_entry(manifest, "order", int)
    offsets = reader.array("laws/offsets", np.int64)
    taps = reader.array("laws/taps", float)
    fits = taps.ndim == 4 and offsets.shape == (taps.shape[1], sites.dimension)
    if not (
        fits and 0 <= order < min(taps.shape[2:]) and np.array_equal(unique(offsets)[0], offsets)
    ):
        raise ValueError("the arrays of the laws do not fit together")
    laws = [
        Controller(
            *system_of(Taps(offsets, matrices), order).blocks.values(),
            dt=manifest["dt"],
            state_feedback=_typed_entry(manifest, "state_feedback", bool),
            names=manifest.get("names"),
        )
        for matrices in as_array(taps, "laws/taps")
    ]
    return reader.per_site("laws/which", laws, sites.count)


def _controller(manifest: Manifest, reader: Reader) -> Controller:
    """Read a lattice's controller, and check it against what it was made for."""
    system = LocalSystem(**reader.get_all("controller", manifest["controller"], "ABCD"))
    state_feedback = _typed_entry(manifest, "state_feedback", bool)
    controller = Controller(
        **system.blocks,
        dt=manifest["dt"],
        state_feedback=state_feedback,
        names=manifest.get("names"),
        provenance=_provenance(manifest, reader, state_feedback),
    )
    consistency.check_provenance(controller)
    return controller


def _provenance(manifest: Manifest, reader: Reader, state_feedback: bool) -> Provenance | None:
    """Read what a lattice's controller was made for, or return None for a hand-made one."""
    purpose = manifest.get("purpose")
    if purpose:
        plants = read_plants("purpose", purpose["plants"], reader)
        links = read_goals(purpose).get("links", Links())
        return Provenance(
            plants,
            read_specification(purpose),
            _typed_entry(purpose, "link_delay", int),
            links=links,
        )
    if not {"plant", "filter", "memory", "link_delays"} & set(manifest):
        return None
    plant = read_plant("plant", manifest["plant"], manifest, reader)
    factors = Factors(
        LocalSystem(**reader.get_all("filter", manifest["filter"], "ABCD")),
        _typed_entry(manifest, "memory", int),
        # Version 1 files may hold -1, where rounding before t = 0 counted as a use of the link.
        {
            k: max(delay, 0)
            for k, delay in _with_tuples(_typed_entry(manifest, "link_delays", list))
        },
    )
    plants = (measuring_state(plant) if state_feedback else plant,)
    return Provenance(plants, read_specification(manifest), factors=factors)


def _design(manifest: Manifest, reader: Reader) -> Design:
    """Read a `Design`, and check that its parts belong together."""
    plant = read_plant("plant", manifest["plant"], manifest, reader)
    dt = as_sampling_time(plant.dt)
    named, latent = (reader.get_all(key, manifest[key]) for key in ("responses", "latent"))
    maps = {name: with_sampling_time(G, dt) for name, G in (named | latent).items()}
    design = Design(
        plant,
        _typed_entry(manifest, "parameterization", str),
        read_goals(_with_tuples(_typed_entry(manifest, "request", dict))),
        float(_typed_entry(manifest, "cost", float, int)),
        (NetworkResponses if _typed_entry(manifest, "network", bool) else Responses)(maps, latent),
        with_sampling_time(reader.get("performance", manifest["performance"]), dt),
        _controller(manifest, reader),
    )
    if {"objective", "constraints"} & set(design.request):
        value, bound = (_typed_entry(manifest, key, float, int) for key in ("value", "lower_bound"))
        design = with_value(design, value, bound)
    consistency.check_design(design)
    return design


def _design_on_machine(manifest: Manifest, reader: Reader) -> Design:
    """Read the `Design` of a machine, and check that its parts belong together."""
    controller = _any_controller(manifest, reader)
    (machine,) = open_controller(controller).made_for.machines
    maps: dict[str, Any] = read_maps(_typed_entry(manifest, "maps", dict), machine, reader)
    performance = maps.pop(_PERFORMANCE)
    kind = NetworkResponses if _typed_entry(manifest, "network", bool) else Responses
    design = Design(
        machine,
        _typed_entry(manifest, "parameterization", str),
        _with_tuples(_typed_entry(manifest, "request", dict)),
        float(_typed_entry(manifest, "cost", float, int)),
        kind(maps, _typed_entry(manifest, "latent", list)),
        performance,
        controller,
    )
    consistency.check_design(design)
    return design


def _read_tuned(manifest: Manifest, reader: Reader) -> Tuned:
    """Read a `Tuned` result, and check it against its plants and its request."""
    entries = manifest["plants"]
    bound = _typed_entry(manifest, "centralized_cost", float, int, type(None))
    costs = tuple(float(_typed_entry(entry, "cost", float, int)) for entry in entries)
    request = read_goals(_with_tuples(_typed_entry(manifest, "request", dict)))
    plants: Sequence[LTSIPlant | Machine]
    controller = _any_controller(manifest, reader)
    opened = open_controller(controller)
    sites = opened.sites
    if sites:
        plants = [
            read_machine(f"plants/{i}", entry, sites, reader) for i, entry in enumerate(entries)
        ]
        goals = Specification.of(request.get("objective"), request.get("constraints"))
        links = request.get("links", Links())
        origin = Provenance(tuple(plants), goals, request.get("link_delay", 0), links=links)
        controller = MachineController(origin, opened.laws)
    else:
        plants = read_plants("plants", entries, reader)
    tuned = Tuned(
        tuple(plants),
        request,
        controller,
        costs,
        math.nan if bound is None else float(bound),
        _typed_entry(manifest, "timed_out", bool),
        float(_typed_entry(manifest, "value", float, int))
        if "objective" in manifest["request"]
        else max(costs),
        {name: as_real(value, name) for name, value in manifest.get("parameters", {}).items()},
    )
    return consistency.checked_tuned(tuned)


def _typed_entry(manifest: Manifest, key: str, *types: type) -> Any:
    value = manifest[key]
    if type(value) not in types:
        raise ValueError(f"{key} must be of type {types[0].__name__}, but is {value!r:.60}")
    return value


def _with_tuples(value: Any) -> Any:
    """Turn the lists that JSON has made of tuples back into tuples."""
    if isinstance(value, dict):
        return {key: _with_tuples(item) for key, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
