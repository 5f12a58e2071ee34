"""How a file holds `SpatialTF`s, goals, plants and machines, and the way back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_array, as_integer, as_positive
from lsi._base.names import Names
from lsi._numerics.modes import Modes
from lsi.controllers.law import Provenance
from lsi.controllers.links import Links
from lsi.goals.disk_margin import DiskMargin
from lsi.goals.goal import Goal, Sum
from lsi.goals.loop import Loop
from lsi.goals.quantity import READY_MADE
from lsi.goals.specification import Specification
from lsi.plants.integral_action import split
from lsi.plants.machine import (
    Machine,
    blocks_of_machine,
    dead_entries_of,
    integrated_measurements,
    machine_on,
    plants_of,
    sites_of,
)
from lsi.plants.parts import as_parts
from lsi.plants.plant import BLOCKS, LTSIPlant, parts_of
from lsi.spatial.box import Box, box_of
from lsi.spatial.graph import Graph
from lsi.spatial.graph_input import as_graph, as_owners
from lsi.spatial.offsets import as_offset, unique
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF, series_of, wrap
from lsi.spatial.storage.series import Series

Entry = dict[str, Any]
Manifest = Mapping[str, Any]
T = TypeVar("T")


class Writer:
    """Collects arrays, and returns for each `SpatialTF` the manifest entry that finds them."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._modes: list[Modes] = []

    def add(self, path: str, G: SpatialTF) -> Entry:
        series = series_of(G)
        index = next((i for i, m in enumerate(self._modes) if m.same_as(series.modes)), None)
        if index is None:
            index = len(self._modes)
            self._modes.append(series.modes)
            self.arrays |= {f"modes/{index}/A": series.modes.A, f"modes/{index}/b": series.modes.b}
        self.arrays |= {f"{path}/offsets": series.offsets, f"{path}/data": series.data}
        return {"arrays": path, "start": series.start, "modes": f"modes/{index}"}

    def add_sparse(self, path: str, matrix: Sparse) -> Entry:
        entries = scipy.sparse.coo_array(matrix)
        places = np.array(entries.coords, dtype=np.int64)
        self.arrays |= {f"{path}/places": places, f"{path}/values": entries.data}
        return {"shape": entries.shape}

    def add_all(self, path: str, maps: Mapping[str, SpatialTF]) -> dict[str, Entry]:
        return {name: self.add(f"{path}/{name}", G) for name, G in maps.items()}


class Reader:
    """The inverse of `Writer`. Raises `ValueError` or `KeyError` for arrays that do not fit."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays = arrays
        self._unread = set(arrays)

    def get(self, path: str, entry: Entry) -> SpatialTF:
        """Rebuild the `SpatialTF` whose arrays stand under `path`."""
        if entry["arrays"] != path or type(entry["start"]) is not int:
            raise ValueError(f"the entry of {path} is {entry}")
        names = f"{path}/data", f"{entry['modes']}/A", f"{entry['modes']}/b"
        self._unread -= {*names, f"{path}/offsets"}
        data, A, b = (as_array(self._arrays[name], name) for name in names)
        offsets = self._arrays[f"{path}/offsets"].astype(np.int64, casting="safe")
        fits = data.ndim == 4 and A.shape == b.shape * 2 and data.shape[3] >= len(b)
        if not (fits and len(offsets) == len(data) and np.array_equal(unique(offsets)[0], offsets)):
            raise ValueError(f"the arrays of {path} do not fit together")
        return wrap(Series(offsets, int(entry["start"]), data, Modes(A, b)))

    def get_all(
        self, path: str, entries: Mapping[str, Entry], names: Iterable[str] | None = None
    ) -> dict[str, SpatialTF]:
        """Return the maps under `path`: exactly those of `names`, if given."""
        if names is not None and set(entries) != set(names):
            raise ValueError(f"{path} has {', '.join(entries)}, but needs {', '.join(names)}")
        return {name: self.get(f"{path}/{name}", entries[name]) for name in names or entries}

    def array(self, path: str, kind: type) -> Array:
        self._unread.discard(path)
        return self._arrays[path].astype(kind, casting="safe")

    def sparse(self, path: str, entry: Entry) -> Sparse:
        places = tuple(self.array(f"{path}/places", np.int64))
        return scipy.sparse.csr_array(
            (self.array(f"{path}/values", float), places), tuple(entry["shape"])
        )

    def per_site(self, path: str, kinds: Sequence[T], count: int) -> PerSite[T]:
        """Read which of the `kinds` each of so many sites has, from the array at `path`."""
        which = self.array(path, np.int64)
        if which.shape != (count,) or not np.array_equal(np.unique(which), range(len(kinds))):
            raise ValueError(f"{path} does not fit the sites")
        return PerSite(tuple(kinds), which)

    def require_all_read(self) -> None:
        if self._unread:
            raise ValueError(f"the manifest leaves out {min(self._unread)}")


@attrs.frozen(repr=False, order=False)
class RecordedGoal(Goal):
    """A user's own goal, of which a file keeps the printed form, since it holds no code."""

    text: str

    def measure(self, loop: Loop) -> Any:
        raise ValueError(
            f"a file keeps the goal {self.text} only by name, so it cannot be measured; use the "
            "result from before it was saved"
        )

    def __repr__(self) -> str:
        return self.text


def written_goals(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return `arguments`, with plain values in place of goals and links."""
    written = dict(arguments)
    if "objective" in written:
        written["objective"] = _write_goal(written["objective"])
    if "constraints" in written:
        written["constraints"] = [
            {
                "goal": _write_goal(constraint.goal),
                "at_least" if constraint.is_margin else "at_most": constraint.bound,
            }
            for constraint in written["constraints"]
        ]
    if "links" in written:
        written["links"] = attrs.asdict(written["links"])
    return written


def _write_goal(goal: Goal) -> dict[str, Any]:
    if isinstance(goal, Sum):
        return {
            "kind": "sum",
            "terms": [[weight, _write_goal(term)] for weight, term in goal.terms],
        }
    if type(goal) in READY_MADE.values():
        return {"kind": type(goal).__name__, **attrs.asdict(goal)}  # type: ignore[arg-type]
    return {"kind": "own", "text": repr(goal)}


def read_goals(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Read the goals and links that `written_goals` wrote."""
    read = dict(arguments)
    if "objective" in read:
        read["objective"] = _read(read["objective"])
    if "constraints" in read:
        read["constraints"] = [
            DiskMargin() >= constraint["at_least"]
            if "at_least" in constraint and _read(constraint["goal"]) == DiskMargin()
            else _read(constraint["goal"]) <= constraint["at_most"]
            for constraint in read["constraints"]
        ]
    if "links" in read:
        read["links"] = Links(*(read["links"][key] for key in ("delay", "every", "loss")))
    return read


def _read(entry: Mapping[str, Any]) -> Goal:
    if entry["kind"] == "sum":
        return Sum(tuple((as_positive(w, "a weight"), _read(term)) for w, term in entry["terms"]))
    if entry["kind"] == "own":
        return RecordedGoal(str(entry["text"]))
    kind = READY_MADE[entry["kind"]]
    return kind(**{field.name: entry[field.name] for field in attrs.fields(kind)})


_FAULTS = ("dead_inputs", "dead_measurements")


def written_plants(path: str, plants: Sequence[LTSIPlant], writer: Writer) -> list[dict[str, Any]]:
    return [
        {"dt": plant.dt, "blocks": writer.add_all(f"{path}/{i}", plant.blocks)}
        | written_notes(plant)
        for i, plant in enumerate(plants)
    ]


def written_notes(plant: LTSIPlant) -> dict[str, Any]:
    """Return the entry for what the plant has beyond its blocks, if anything."""
    notes = parts_of(plant).notes
    integrator = None if notes.integrator is None else notes.integrator.tolist()
    entry = {"names": dict(notes.names), "cut_error": notes.cut_error, "integrator": integrator}
    if notes.unread or notes.needs:
        entry |= {"unread": notes.unread, "needs": notes.needs}
    return {"notes": entry} if any(entry.values()) else {}


def read_plants(path: str, entries: Sequence[Manifest], reader: Reader) -> tuple[LTSIPlant, ...]:
    return tuple(
        read_plant(f"{path}/{i}", entry["blocks"], entry, reader) for i, entry in enumerate(entries)
    )


def read_plant(path: str, blocks: Manifest, owner: Manifest, reader: Reader) -> LTSIPlant:
    """Return the plant whose dt and notes stand in `owner`."""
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


def written_sites(sites: Sites, writer: Writer, path: str = "sites") -> dict[str, Any]:
    if not isinstance(sites, Graph):
        writer.arrays["mask"] = sites.mask
        return {"boundary": box_of(sites).ends}
    writer.arrays |= {f"{path}/owners/{key}": owners for key, owners in sites.owners.items()}
    entry = {
        "weights": writer.add_sparse(f"{path}/weights", sites.weights.T),
        "positions": None if sites.positions is None else sites.positions.tolist(),
        "owners": list(sites.owners),
        "names": dict(sites.names),
    }
    return {"graph": entry}


def read_sites(manifest: Manifest, reader: Reader, path: str = "sites") -> Sites:
    if "graph" not in manifest:
        return Box.of(None, manifest["boundary"], 0, reader.array("mask", bool))
    entry = manifest["graph"]
    owners = {key: reader.array(f"{path}/owners/{key}", np.int64) for key in entry["owners"]}
    if owners:
        owners = as_owners(owners, ("x", "w", "u", "zeta", "y"), None)
    weights = reader.sparse(f"{path}/weights", entry["weights"])
    return attrs.evolve(as_graph(weights, entry["positions"], owners), names=Names(entry["names"]))


def written_machine(path: str, machine: Machine, writer: Writer) -> dict[str, Any]:
    """Return the entry for a machine.

    All machines in one file share their line or grid, but each has its own weights on a graph.
    """
    sites = sites_of(machine)
    entry: dict[str, Any] = dict(zip(_FAULTS, dead_entries_of(machine), strict=True))
    if not sites.offsets_add:
        entry |= written_sites(sites, writer, f"{path}/sites")
    plants = plants_of(machine)
    blocks = blocks_of_machine(machine)
    if not blocks:
        writer.arrays[f"{path}/which"] = np.array(plants.which)
        return {"plants": written_plants(f"{path}/plants", plants.kinds, writer), **entry}
    entry["matrices"] = {name: writer.add_sparse(f"{path}/{name}", M) for name, M in blocks.items()}
    action = split(parts_of(plants[0]))[1]
    if action:
        maps = {"weight": action.W, "leak": action.leak}
        entry["integrals"] = writer.add_all(f"{path}/integrals", maps)
        entry["integrated"] = integrated_measurements(machine)
    return entry | {"dt": machine.dt}


def read_machine(path: str, entry: Manifest, sites: Sites, reader: Reader) -> Machine:
    faults = {name: entry[name] for name in _FAULTS}
    if not sites.offsets_add:
        sites = read_sites(entry, reader, f"{path}/sites")
    if "matrices" not in entry:
        kinds = read_plants(f"{path}/plants", entry["plants"], reader)
        return machine_on(
            sites, list(reader.per_site(f"{path}/which", kinds, sites.count)), **faults
        )
    assert isinstance(sites, Graph)
    machine = Machine.from_matrices(
        **{name: reader.sparse(f"{path}/{name}", entry["matrices"][name]) for name in BLOCKS},
        dt=entry["dt"],
        owners=sites.owners,
        graph=sites.weights.T,
        positions=sites.positions,
        names=sites.names,
    )
    if "integrals" in entry:
        maps = reader.get_all(f"{path}/integrals", entry["integrals"], ("weight", "leak"))
        machine = machine.with_integral_action(entry["integrated"], **maps)
    return machine.replace(**faults)


def written_origin(path: str, origin: Provenance, writer: Writer) -> dict[str, Any]:
    """Return the entry for what a controller was made for."""
    goals = origin.specification.arguments() if origin.specification else {}
    entry = written_goals({"links": origin.links})
    entry |= {"goals": written_goals(goals), "link_delay": origin.link_delay}
    machines = origin.machines
    if not machines:
        return entry | {"plants": written_plants(path, origin.plants, writer)}
    entry["machines"] = [
        written_machine(f"{path}/{i}", machine, writer) for i, machine in enumerate(machines)
    ]
    return entry | written_sites(sites_of(machines[0]), writer, f"{path}/sites")


def read_origin(path: str, entry: Manifest, reader: Reader) -> Provenance:
    """Read what a controller was made for: its plants or machines, its goals and its links."""
    plants: Sequence[LTSIPlant | Machine]
    if "machines" in entry:
        sites = read_sites(entry, reader, f"{path}/sites")
        numbered = enumerate(entry["machines"])
        plants = [read_machine(f"{path}/{i}", machine, sites, reader) for i, machine in numbered]
    else:
        plants = read_plants(path, entry["plants"], reader)
    link_delay = as_integer(entry["link_delay"], "link_delay", minimum=0)
    links = read_goals({"links": entry["links"]})["links"]
    return Provenance(tuple(plants), read_specification(entry), link_delay, links=links)


def read_specification(owner: Manifest) -> Specification:
    goals = read_goals(owner.get("goals", {}))
    return Specification.of(goals.get("objective"), goals.get("constraints"))
