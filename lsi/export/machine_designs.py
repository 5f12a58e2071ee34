"""How a file holds the maps of a design on a machine, and the way back."""

from collections.abc import Mapping

import numpy as np

from lsi._base.arguments import as_array, as_sampling_time
from lsi._numerics.modes import Modes
from lsi.export.entries import Entry, Manifest, Reader, Writer
from lsi.plants.machine import Machine, sites_of
from lsi.spatial.matrix_tf import Count, MatrixTerms, MatrixTF
from lsi.spatial.sequences import IMPULSE, Expansion, Sequences


def written_maps(maps: Mapping[str, MatrixTF], writer: Writer) -> Entry:
    """Return the entry for `maps` that have the same sequences, whose blocks go end to end."""
    sequences = next(iter(maps.values())).sequences
    blocks = sequences.blocks
    arrays = {
        "coefficients": [block.coefficients for block in blocks],
        "A": [block.modes.A for block in blocks],
        "b": [block.modes.b for block in blocks],
        "units": sequences.units,
    }
    for name, parts in arrays.items():
        writer.arrays[f"sequences/{name}"] = np.concatenate([np.zeros(0), *parts], axis=None)
    sizes = [(*block.coefficients.shape, len(block.modes)) for block in blocks]
    writer.arrays["sequences/sizes"] = np.array(sizes, dtype=np.int64).reshape(-1, 3)
    shapes = {}
    for name, G in maps.items():
        writer.arrays[f"maps/{name}/terms"] = np.array(G.terms[:4], dtype=np.int64)
        writer.arrays[f"maps/{name}/values"] = G.terms.values
        shapes[name] = [
            size.owners.tolist() if isinstance(size, Count) else size for size in G.shape
        ]
    return shapes


def read_maps(entry: Manifest, machine: Machine, reader: Reader) -> dict[str, MatrixTF]:
    """Read the maps that `written_maps` wrote."""
    counts, widths, orders = reader.array("sequences/sizes", np.int64).T
    lengths = {"coefficients": counts * widths, "A": orders**2, "b": orders, "units": counts}
    parts = []
    for name, sizes in lengths.items():
        values = as_array(reader.array(f"sequences/{name}", float), name)
        if sizes.sum() != len(values) or (widths <= orders).any():
            raise ValueError(f"sequences/{name} does not fit the sizes of the blocks")
        parts.append(np.split(values, sizes.cumsum())[:-1])
    blocks = tuple(
        Expansion(coefficients.reshape(len(units), -1), Modes(A.reshape(b.shape * 2), b))
        for coefficients, A, b, units in zip(*parts, strict=True)
    )
    if any(len(block.modes) and block.modes.factor is None for block in blocks):
        raise ValueError("the maps are unstable")
    sequences = Sequences(sites_of(machine), as_sampling_time(machine.dt), blocks, tuple(parts[-1]))
    maps = {}
    for name, shape in entry.items():
        rows, columns = (
            size if type(size) is int else Count(np.array(size, int)) for size in shape
        )
        places = reader.array(f"maps/{name}/terms", np.int64)
        values = as_array(reader.array(f"maps/{name}/values", float), name)
        terms = MatrixTerms(*places, values)  # type: ignore[call-arg]
        ranges = (0, rows), (0, columns), (0, np.inf), (IMPULSE, sequences.firsts[-1])
        is_inside = (
            (low <= field) & (field < high)
            for field, (low, high) in zip(places, ranges, strict=True)
        )
        if places.shape[1:] != values.shape or not all(map(np.all, is_inside)):
            raise ValueError(f"the terms of {name} do not fit its shape")
        maps[name] = MatrixTF(terms, (rows, columns), sequences)
    return maps
