"""Variants of a plant: with other blocks, dead time, filters, or several sites as one."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import (
    Array,
    as_integer,
    as_real,
    common_sampling_time,
    is_whole,
    require_ordered,
    unbox,
)
from lsi._base.names import Names, as_entries
from lsi._base.reporting import warn
from lsi._base.resources import require_memory
from lsi._numerics.modes import reached_states
from lsi.plants.integral_action import IntegralAction, rejoin, split
from lsi.plants.parts import SIGNALS, Parts, as_parts
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import (
    LocalSystem,
    append_systems,
    driven_by,
    identity,
    in_series,
    static,
)
from lsi.spatial.realization import minimal_system
from lsi.spatial.spatial_tf import SpatialTF, as_tf
from lsi.spatial.taps import Taps, as_block, entry_sizes, taps_of


def replace_blocks(plant: Parts, changes: Mapping[str, Any]) -> Parts:
    """Replace blocks of a plant, as `LTSIPlant.replace` describes."""
    unknown = set(changes) - {*SIGNALS, "dt", "names"}
    if unknown:
        raise TypeError(f"a plant has no {min(unknown)}; replace {', '.join(SIGNALS)}, dt or names")
    whole = plant
    plant, action = split(plant)
    blocks: dict[str, Any] = {}
    for name, block in plant.blocks.items():
        # A direct term that is zero follows the sizes of the other blocks.
        blocks[name] = changes.get(name, block if block.offsets or name[0] != "D" else None)
        new = blocks[name]
        if isinstance(new, SpatialTF) and new.shape == whole.blocks[name].shape:
            blocks[name] = new[
                : block.shape[0], : block.shape[1]
            ]  # it was made from the plant's own
            if action and name == "C1":
                action = action._replace(W=new[block.shape[0] :, block.shape[1] :])
    new = as_parts(list(blocks.values()), changes.get("dt", plant.dt), changes.get("names"))
    kept = {s: labels for s, labels in plant.notes.names.items() if len(labels) == new.size(s)}
    notes = attrs.evolve(plant.notes, names=Names(kept | dict(new.notes.names)))
    if new.size("y") != plant.size("y"):
        notes = attrs.evolve(notes, unread=(), needs=())
    if "A" in changes:
        notes = attrs.evolve(notes, rates=None)
    return rejoin(new._replace(notes=notes), action)


_COPIES_OF_A_TAP = 12  # of each tap of A, while the blocks are put together


def add_dead_time(plant: Parts, inputs: Any, measurements: Any) -> Parts:
    """Add dead time to a plant, as `LTSIPlant.delayed` describes."""
    plant, action = split(plant)
    on_u = _as_steps(inputs, "inputs", plant, "u")
    on_y = _as_steps(measurements, "measurements", plant, "y")
    order = plant.size("x") + sum(on_u) + sum(on_y)
    G = plant.system
    taps = sum(len(block.offsets) for block in G.blocks.values())
    require_memory(
        _COPIES_OF_A_TAP * taps * order**2, f"a plant with {order:,} states", "use a longer dt"
    )
    w = identity(plant.size("w"))
    zeta = identity(plant.size("zeta"))
    if any(on_u):
        late = append_systems([w, *map(_delay_line, on_u)])
        C = SpatialTF.block([[late.C], [np.zeros(late.C.shape)]])
        D = SpatialTF.block([[late.D], [np.eye(*late.shape)]])
        G = driven_by(_with_commands_apart(plant), LocalSystem(late.A, late.B, C, D))
    G = in_series(G, append_systems([zeta, *map(_delay_line, on_y)]))
    names = plant.notes.names
    waiting = [
        f"{names.of_entry(signal, i)} {step} ago"
        for signal, delays in (("u", on_u), ("y", on_y))
        for i, delay in enumerate(delays)
        for step in range(1, delay + 1)
    ]
    return rejoin(plant.holding(G).renamed(names.extended("x", waiting)), action)


def _as_steps(value: Any, name: str, plant: Parts, signal: str) -> list[int]:
    """Read a user's delays, and return the number of steps for each entry of `signal`."""
    names = plant.notes.names
    size = plant.size(signal)
    require_ordered(value, name)
    if isinstance(value, Mapping):
        places = names.indices(signal, size, list(value), name) if value else []
        given = dict(zip(places, value.values(), strict=True))
        delays = [given.get(i, 0) for i in range(size)]
    elif len(delays := as_entries(value, name)) == 1:
        delays *= size
    if len(delays) != size:
        raise ValueError(
            f"{name} has {len(delays)} delays, but {signal} has {size} per site; give one for all "
            "entries, or one for each"
        )
    for i, delay in enumerate(delays):
        steps = as_real(delay, name)
        if round(steps) < 0 or not is_whole(delay, name):
            way_out = "round it, or sample at a dt that divides the dead time"
            raise ValueError(
                f"{name} delays {names.of_entry(signal, i)} by {steps!r} steps, but a delay must "
                f"be a whole number and not negative; {'use 0 for none' if steps < 0 else way_out}"
            )
    return [as_integer(delay, name) for delay in delays]


def _delay_line(steps: int) -> LocalSystem:
    """Return ``z^-steps``, whose state k is the input of k + 1 steps ago."""
    matrices = np.eye(steps, k=-1), np.eye(steps, 1), np.eye(1, steps, steps - 1), [[steps == 0]]
    return LocalSystem(*map(SpatialTF, matrices))


def _with_commands_apart(plant: Parts) -> LocalSystem:
    """Return the plant with the inputs [w; u; u]. The second u goes only into the weights on u."""
    G = plant.system
    u = np.arange(plant.system.shape[1]) >= plant.size("w")
    zeta = np.arange(G.shape[0]) < plant.size("zeta")
    B = np.diag(_weighing_states(plant)) @ G.B @ np.diag(u)
    D = np.diag(zeta) @ G.D @ np.diag(u)
    return LocalSystem(G.A, SpatialTF.block([[G.B - B, B]]), G.C, SpatialTF.block([[G.D - D, D]]))


def _weighing_states(plant: Parts) -> Array:
    """Return the mask of the states of filters on u.

    They feed only rows of zeta that u enters directly, and that no disturbance reaches. Delaying
    them but not the direct term would tear such a filter apart.
    """
    A, B1, _, C1, C2, D11, D12, *_ = map(entry_sizes, plant.blocks.values())
    disturbed = reached_states(A, B1.sum(axis=1) > 0)
    weights = D12.any(axis=1) & ~D11.any(axis=1) & ~C1[:, disturbed].any(axis=1)
    physical = reached_states(A.T, np.vstack([C1[~weights], C2]).sum(axis=0) > 0)
    return reached_states(A.T, C1[weights].sum(axis=0) > 0) & ~physical


def add_weights(plant: Parts, regulated: Any, disturbances: Any) -> Parts:
    """Add weighting filters to a plant, as `LTSIPlant.weighted` describes."""
    whole = plant
    plant, action = split(plant)
    if action and _names_the_integrals(regulated, whole, plant):
        parts = _diagonal_parts(regulated, "regulated", whole, "zeta")
        rows = plant.size("zeta")
        factors = append_systems(
            [static(as_block(G, "the weight on an integral")) for G in parts[rows:]]
        )
        regulated = parts[:rows]
        action = action._replace(W=factors.D @ action.W)
    u = identity(plant.size("u"))
    y = identity(plant.size("y"))
    if regulated is not None:
        plant, W = _with_filter(plant, regulated, "regulated", "zeta")
        plant = plant.holding(in_series(plant.system, append_systems([W, y])))
    if disturbances is not None:
        plant, V = _with_filter(plant, disturbances, "disturbances", "w")
        plant = plant.holding(driven_by(plant.system, append_systems([V, u])))
    return rejoin(plant, action)


def _names_the_integrals(value: Any, whole: Parts, plain: Parts) -> bool:
    """Return whether `value` also weighs the integrals.

    It then has an entry for each row of the `whole` zeta, or names the row of an integral.
    """
    if isinstance(value, Mapping):
        return any(key in whole.notes.names.get("zeta", ())[plain.size("zeta") :] for key in value)
    return value is not None and as_tf(value, "regulated", flat=(-1, 1)).shape == (
        whole.size("zeta"),
        1,
    )


def _with_filter(plant: Parts, value: Any, name: str, signal: str) -> tuple[Parts, LocalSystem]:
    """Return the plant and the filter that a user's weight stands for.

    The plant has the sampling time and the names that the filter leaves.
    """
    size = plant.size(signal)
    names = plant.notes.names
    dt = plant.dt
    parts = _diagonal_parts(value, name, plant, signal)
    dimension = max(block.dimension for block in plant.blocks.values())
    for part in parts:
        _require_filter(part, name, dimension)
        dt = common_sampling_time(("the plant", dt), (name, part.dt))
    filter = append_systems([minimal_system(part) for part in parts])
    side, kind = (1, "columns") if signal == "zeta" else (0, "rows")
    if filter.shape[side] != size:
        raise ValueError(
            f"{name} has {filter.shape[side]} {kind}, but {signal} has {size} per site; give a "
            f"scalar, a flat list of {size} for a diagonal, or a matrix with {size} {kind}"
        )
    if filter.shape != (size, size) or not all(map(_keeps_entries_apart, parts)):
        names = names.replaced(**{signal: None})
    names = names.extended("x", [f"{signal} filter"] * filter.order)
    return plant.renamed(names)._replace(dt=dt), filter


def _diagonal_parts(value: Any, name: str, plant: Parts, signal: str) -> list[SpatialTF]:
    """Return one scalar per entry, or else one matrix."""
    size = plant.size(signal)
    if isinstance(value, Mapping) and any(isinstance(key, str) for key in value):
        places = plant.notes.names.indices(signal, size, list(value), name)
        given = dict(zip(places, value.values(), strict=True))
        value = [as_tf(given.get(i, 1), name) for i in range(size)]
        if any(part.shape != (1, 1) for part in value):
            raise ValueError(f"{name} must give a scalar for each name; else give a whole matrix")
    G = as_tf(value, name, flat=(-1, 1))
    if 0 in G.shape:
        raise ValueError(f"{name} is empty; give a scalar, {size} of them, or None for no filter")
    if G.shape == (1, 1) and isinstance(value, Mapping):
        _warn_if_like_indices(value, name, signal, size)
    if G.shape == (1, 1):
        return [G] * size
    is_flat = G.shape != as_tf(value, name, flat=(1, -1)).shape
    return [G[i] for i in range(G.shape[0])] if is_flat else [G]


def _warn_if_like_indices(value: Mapping[Any, Any], name: str, signal: str, size: int) -> None:
    if size > 1 and all(np.ndim(key) == 0 and key in range(size) for key in value):
        warn(
            f"the keys of {name} are read as offsets between sites, not as entries of {signal}; to "
            f"weigh entries, give their names or a list of {size}, and for offsets use lsi.shift",
        )


def _keeps_entries_apart(G: SpatialTF) -> bool:
    rows, columns = map(range, G.shape)
    return not any(G[i, j].offsets for i in rows for j in columns if i != j)


def _require_filter(G: SpatialTF, name: str, dimension: int) -> None:
    """Refuse a weight that is on another lattice, is not causal, or is unstable."""
    if dimension and G.dimension not in (0, dimension):
        raise ValueError(
            f"{name} has offsets with {G.dimension} entries, but the plant's lattice has "
            f"dimension {dimension}; give one int per lattice axis"
        )
    if not G.is_causal():
        raise ValueError(
            f"{name} is not causal; divide it by z**{-G.delay:g}, which keeps its gain"
        )
    if not G.is_stable():
        raise ValueError(
            f"{name} is unstable, and no controller can move a filter's poles; put them inside "
            "the unit circle, and for an integrator use with_integral_action"
        )


_COPIES_OF_A_BLOCK = 4  # of each block, while it is put together


def group_sites(plant: Parts, sites: Any, inputs: Any, measurements: Any) -> Parts:
    """Group a plant's sites into cells, as `LTSIPlant.grouped` describes."""
    shape = lattice.as_sites(sites, plant.system.dimension)
    plant, action = split(plant)
    count = math.prod(shape)
    G = plant.system
    entries = (G.order + G.shape[0]) * (G.order + G.shape[1]) * 3 ** len(shape)
    require_memory(
        _COPIES_OF_A_BLOCK * count**2 * entries, f"a cell of {count:,} sites", "group fewer"
    )
    kept = {signal: list(range(count)) for signal in ("x", "w", "zeta")}
    kept["u"] = _as_members(inputs, "inputs", shape)
    kept["y"] = _as_members(measurements, "measurements", shape)
    places = lattice.box([0] * len(shape), [size - 1 for size in shape])
    blocks = {
        name: _between(plant.blocks[name], places[kept[to]], places[kept[source]], shape)
        for name, (to, source) in SIGNALS.items()
    }
    names = {
        signal: [f"{name} {site}" for site in kept[signal] for name in labels]
        for signal, labels in plant.notes.names.items()
    }
    if action:  # at each site that keeps its measurements
        starts = plant.size("y") * np.arange(len(kept["y"]))
        held = np.add.outer(starts, action.held).ravel().tolist()
        seeing = places[kept["y"]]
        W, leak = (_between(G, seeing, seeing, shape) for G in (action.W, action.leak))
        action = IntegralAction(held, W, leak)
    firsts = plant.size("y") * np.arange(len(kept["y"]))
    offsets = np.vstack([taps_of(block, len(shape)).offsets for block in plant.blocks.values()])
    cell = plant._replace(blocks=blocks).noted(
        names=Names(names),
        unread=tuple(int(first + entry) for first in firsts for entry in plant.notes.unread),
        needs=(),
        rates=None,
        cell_reach=tuple(np.where(np.greater(shape, 1), np.abs(offsets).max(axis=0), 0).tolist()),
    )
    return rejoin(cell, action)


def _as_members(value: Any, name: str, shape: tuple[int, ...]) -> list[int]:
    """Return the numbers of some sites within a cell."""
    if value is None:
        return list(range(math.prod(shape)))
    # As from argwhere, the rows of an array are sites, even if there is only one.
    value = unbox(value)
    has_rows = isinstance(value, np.ndarray) and value.shape[1:] == (len(shape),)
    members = []
    for entry in value if has_rows else as_entries(value, name):
        place = lattice.as_offset(entry, f"an entry of {name}")
        sizes = shape if len(place) > 1 else (math.prod(shape),)
        if len(place) != len(sizes) or min(place) < 0 or np.greater_equal(place, sizes).any():
            raise ValueError(
                f"{name} has the site {lattice.public(place)}, which is outside the cell; count "
                f"its sites from 0 to {lattice.public(np.subtract(sizes, 1))}"
            )
        members.append(int(np.ravel_multi_index(place, sizes)))
    if not members or len(set(members)) < len(members):
        raise ValueError(f"{name} must list at least one site of the cell, and each once")
    return members


def _between(block: SpatialTF, targets: Array, sources: Array, shape: tuple[int, ...]) -> SpatialTF:
    """Return the block from the `sources` of each cell to its `targets`.

    Both are places within a cell.
    """
    offsets, taps = taps_of(block, len(shape))
    cells, rest = np.divmod(offsets[:, None, None] - targets[:, None] + sources, shape)
    tap, target, source = np.nonzero(~rest.any(axis=-1))
    distinct, places = lattice.unique(cells[tap, target, source])
    rows, columns = block.shape
    count = len(distinct)
    matrices = np.zeros((count, len(targets), rows, len(sources), columns))
    matrices[places, target, :, source] = taps[tap]
    stacked = matrices.reshape(count, len(targets) * rows, len(sources) * columns)
    return Taps(distinct, stacked).block()
