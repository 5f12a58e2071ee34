"""What a file says of plants and machines, and the way back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsi.algebra.offsets import as_offset
from lsi.algebra.sites.sites import Sites
from lsi.base.arguments import as_array, as_positive
from lsi.controllers.origin import Origin
from lsi.files.arrays import Manifest, Reader, Writer
from lsi.files.goals import read_goals, written_goals
from lsi.plants.machine import Machine, plants_of, sites_of
from lsi.plants.plant import BLOCKS, LTSIPlant, parts_of
from lsi.plants.reading import as_parts

_FAULTS = ("dead_inputs", "dead_measurements")


def written_plants(path: str, plants: Sequence[LTSIPlant], writer: Writer) -> list[dict[str, Any]]:
    return [
        {"dt": plant.dt, "blocks": writer.add_all(f"{path}/{i}", plant.blocks)}
        | written_notes(plant)
        for i, plant in enumerate(plants)
    ]


def written_notes(plant: LTSIPlant) -> dict[str, Any]:
    """The entry for what the plant has beyond its blocks, if anything."""
    notes = parts_of(plant).notes
    integrator = None if notes.integrator is None else notes.integrator.tolist()
    entry = {"names": dict(notes.names), "cut_error": notes.cut_error, "integrator": integrator}
    if notes.unread or notes.needs:
        entry |= {"unread": notes.unread, "needs": notes.needs}
    return {"notes": entry} if any(entry.values()) else {}


def read_plants(path: str, entries: Sequence[Manifest], reader: Reader) -> tuple[LTSIPlant, ...]:
    return tuple(
        read_plant(f"{path}/{i}", own["blocks"], own, reader) for i, own in enumerate(entries)
    )


def read_plant(path: str, blocks: Manifest, owner: Manifest, reader: Reader) -> LTSIPlant:
    """The plant whose dt and notes stand in `owner`."""
    if owner["dt"] is None:
        raise ValueError("a plant's dt is null")
    entry = owner.get("notes", {"names": None, "cut_error": 0, "integrator": None})
    values = list(reader.get_all(path, blocks, BLOCKS).values())
    parts = as_parts(values, owner["dt"], entry["names"])
    integrator = entry["integrator"] and as_array(entry["integrator"], "integrator")
    cut_error = as_positive(entry["cut_error"], "cut_error", or_zero=True)
    measurements = range(parts.size("y"))
    unread = tuple(measurements[i] for i in entry.get("unread", ()))
    needs = tuple((measurements[i], as_offset(k, "an offset")) for i, k in entry.get("needs", ()))
    notes = {"cut_error": cut_error, "integrator": integrator, "unread": unread, "needs": needs}
    return LTSIPlant(parts.noted(**notes))


def written_sites(sites: Sites, writer: Writer) -> dict[str, Any]:
    writer.arrays["mask"] = sites.mask
    return {"boundary": [[axis.low, axis.high] for axis in sites.axes]}


def read_sites(manifest: Manifest, reader: Reader) -> Sites:
    return Sites.of(None, manifest["boundary"], 0, reader.array("mask", bool))


def written_machine(path: str, machine: Machine, writer: Writer) -> dict[str, Any]:
    """Without its sites, which all in one file share."""
    plants = plants_of(machine)
    writer.arrays[f"{path}/which"] = np.array(plants.which)
    faults = {name: np.argwhere(getattr(machine, name)).tolist() for name in _FAULTS}
    return {"plants": written_plants(f"{path}/plants", plants.kinds, writer), **faults}


def read_machine(path: str, entry: Manifest, sites: Sites, reader: Reader) -> Machine:
    kinds = read_plants(f"{path}/plants", entry["plants"], reader)
    plants = reader.per_site(f"{path}/which", kinds, sites.count)
    return Machine(
        [plants[j] for j in range(sites.count)],
        mask=sites.mask,
        boundary=sites.boundary,
        **{name: entry[name] for name in _FAULTS},
    )


def written_origin(path: str, origin: Origin, writer: Writer) -> dict[str, Any]:
    """Return the entry for what a controller was made for."""
    entry = written_goals({"links": origin.links})
    if not (machines := origin.machines):
        plants = [plant for plant in origin.plants if isinstance(plant, LTSIPlant)]
        return entry | {"plants": written_plants(path, plants, writer)}
    entry["machines"] = [
        written_machine(f"{path}/{i}", machine, writer) for i, machine in enumerate(machines)
    ]
    return entry | written_sites(sites_of(machines[0]), writer)


def read_origin(path: str, entry: Manifest, reader: Reader) -> Origin:
    links = read_goals({"links": entry["links"]})["links"]
    if "machines" not in entry:
        return Origin(read_plants(path, entry["plants"], reader), links)
    sites = read_sites(entry, reader)
    numbered = enumerate(entry["machines"])
    return Origin(tuple(read_machine(f"{path}/{i}", m, sites, reader) for i, m in numbered), links)
