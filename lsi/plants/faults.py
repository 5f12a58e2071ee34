"""Dead inputs and measurements: read them, and take them out of the sites' taps."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array, unbox
from lsi._base.names import Names
from lsi._base.reporting import warn
from lsi.plants.finite import offsets_in
from lsi.plants.integral_action import leaking_integrals
from lsi.plants.parts import SIGNALS, Parts
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial import offsets as lattice
from lsi.spatial.layout import SignalLayout
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import Taps, taps_of


def as_dead(value: Any, name: str, sites: Sites, layout: SignalLayout) -> Array:
    """Return a user's dead entries of a signal, as a mask (count, size)."""
    if value is None:
        return np.broadcast_to(False, layout.inner)
    value = unbox(value)
    is_flat = layout.places is not None
    is_list = isinstance(value, list | tuple | np.ndarray) and np.iterable(value)
    if is_flat and is_list and len(value) == layout.size and all(map(_is_flag, value)):
        return layout.by_site(np.array([value], dtype=bool))
    dead = np.zeros(layout.inner, dtype=bool)
    sizes = np.count_nonzero(~layout.is_absent, axis=1)
    names = Names() if is_flat else layout.names
    for site, entries in _pairs(value, name, sites, layout.inner[1]):
        number = sites.number(site, f"a site of {name}")
        if not sizes[number]:
            raise ValueError(f"{name} names site {number}, which owns no entry of {layout.signal}")
        dead[number, names.indices(layout.signal, sizes[number], entries, name)] = True
    return dead


def _pairs(value: Any, name: str, sites: Sites, size: int) -> list[tuple[Any, Any]]:
    """Return each site with its entries; None stands for all."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, str):
        raise TypeError(f"{name} must name sites, as in [3] or {{3: {value!r}}}, not {value!r}")
    items = list(value) if np.iterable(value) else [value]
    if _is_from_where(value, name, sites, size):
        return [_pair(item, sites.dimension) for item in np.transpose(value).tolist()]
    flat = np.array(items, dtype=object).ravel()
    if len(flat) and all(map(_is_flag, flat)):
        marks = np.array(items, dtype=bool)
        if marks.shape not in (sites.shape, (*sites.shape, size)):
            raise ValueError(
                f"{name} holds booleans of the shape {marks.shape}, but must have {sites.shape}"
            )
        items = np.argwhere(marks).tolist()
    elif _is_a_map(items, name, sites, size):
        items = np.argwhere(items).tolist()
    elif isinstance(value, np.ndarray) and sites.is_line and value.shape[:1] == (1,):
        items = value.ravel().tolist()  # a MATLAB row
    return [_pair(item, sites.dimension) for item in items]


def _is_from_where(value: Any, name: str, sites: Sites, size: int) -> bool:
    """Return whether this is a tuple of index arrays, one for each axis, as from `numpy.where`.

    It may have one more array, for the entries. If each array could also be a site, it is read so.
    """
    if not isinstance(value, tuple) or len(value) - sites.dimension not in (0, 1):
        return False
    if not all(isinstance(axis, np.ndarray) and axis.dtype.kind in "iu" for axis in value):
        return False
    if value[0].ndim != 1 or any(axis.shape != value[0].shape for axis in value):
        return False
    if len(value[0]) - sites.dimension not in (0, 1):
        return True
    if np.greater_equal(value, (*sites.shape, size)[: len(value[0])]).any():
        return True
    if not np.array_equal(value, np.transpose(value)):
        warn(
            f"{name} is a tuple of arrays, and each array is read as one site; if it comes from "
            "np.where, give np.argwhere or the boolean array instead"
        )
    return False


def _is_a_map(items: list[Any], name: str, sites: Sites, size: int) -> bool:
    """Return whether these are zeros and ones in the machine's shape, and no list of sites."""
    marks = np.array(items, dtype=object)
    if marks.shape not in (sites.shape, (*sites.shape, size)):
        return False
    if not all(isinstance(mark, Real) and mark in (0, 1) for mark in marks.flat):
        return False
    rows = marks.reshape(len(marks), -1).tolist()
    could_be_sites = marks.ndim <= 2 and len(rows[0]) - sites.dimension in (0, 1)
    if not could_be_sites or len(set(map(tuple, rows))) < len(rows):
        return True
    warn(f"{name} is read as a list of sites; if it is a map of the dead ones, give booleans")
    return False


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _pair(item: Any, dimension: int) -> tuple[Any, Any]:
    parts = list(item) if np.iterable(item) and not isinstance(item, str) else [item]
    if len(parts) == 2 and np.iterable(parts[0]):
        return parts[0], parts[1]
    return (parts[:-1], parts[-1]) if len(parts) == dimension + 1 else (parts, None)


class Faults(NamedTuple):
    """Masks (site, entry) of the dead `inputs` and `measurements`, and of the `unfed` integrals."""

    inputs: Array
    measurements: Array
    unfed: Array

    @classmethod
    def of(cls, plant: Parts, inputs: Array, measurements: Array) -> "Faults":
        """Leave unfed the integrals that nothing can serve.

        These are the integrals of dead measurements, and those that would wind up because they have
        no leak, and their site has lost the inputs that held them.
        """
        unfed = _of_dead_measurements(plant, measurements)
        if plant.notes.integrals == plant.size("u"):
            unfed = unfed | (inputs.all(axis=1, keepdims=True) & ~leaking_integrals(plant))
        return cls(inputs, measurements, unfed)

    def shared_with(self, other: "Faults") -> "Faults":
        """Return the faults that both have."""
        return Faults(*(first & second for first, second in zip(self, other, strict=True)))


def _of_dead_measurements(plant: Parts, dead: Array) -> Array:
    """Mark the integrals (site, integral) that take in only `dead` measurements."""
    integrator = plant.notes.integrator
    if integrator is None:
        return dead[:, :0]
    return ~dead[:, : integrator.shape[1]] @ np.abs(integrator.T) == 0


def silenced(plant: Parts, faults: Faults) -> tuple[Array, Array]:
    """Mark the integrals that take in nothing, and the measurements that are always zero.

    Those include the integrals that are unfed, and do not leak either.
    """
    unfed = faults.unfed | _of_dead_measurements(plant, faults.measurements)
    blind = faults.measurements.copy()
    if plant.notes.integrals:
        blind[:, -plant.notes.integrals :] = unfed & ~leaking_integrals(plant)
    return unfed, blind


def without_dead(plants: PerSite[LTSIPlant], sites: Sites, faults: Faults) -> PerSite[LTSIPlant]:
    """Return the plants, where no tap reads a dead input, and none makes a dead measurement."""
    inputs, measurements, unfed = faults
    if not (inputs.any() or measurements.any() or unfed.any()):
        return plants
    unfed, measurements = silenced(parts_of(plants.kinds[0]), faults)
    reading = [G for P in plants.kinds for G in (P.B2, P.D12, P.D22)]
    origin = np.zeros((1, sites.dimension), dtype=np.int64)
    offsets = lattice.unique(np.vstack([origin, offsets_in(reading, sites.dimension)]))[0]
    sources, signs = sites.sources(offsets)
    unread = (inputs[sources] & (signs != 0)[..., None]).swapaxes(0, 1)
    keys = np.column_stack([plants.which, unread.reshape(sites.count, -1), measurements, unfed])
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kinds = (
        _remove_dead_taps(plants[j], Taps(offsets, unread[j]), measurements[j], unfed[j])
        for j in firsts
    )
    return PerSite(tuple(kinds), which.ravel())


def _remove_dead_taps(plant: LTSIPlant, unread: Taps, blind: Array, unfed: Array) -> LTSIPlant:
    """Remove the taps that read the dead inputs, which `unread` marks at each offset.

    An `unfed` integral only leaks, or is idle.
    """
    if not (unread.matrices.any() or blind.any() or unfed.any()):
        return plant
    parts = parts_of(plant)
    blocks = {}
    kept = np.zeros(plant.A.shape, dtype=bool)
    silent = {"x": np.zeros(plant.nstates, dtype=bool), "y": blind}
    integrator = parts.notes.integrator
    if integrator is not None:
        leaks = leaking_integrals(parts)
        silent["x"][parts.own_states :] = unfed
        kept[parts.own_states :, parts.own_states :] = leaks[:, None]
    for name, (to, source) in SIGNALS.items():
        offsets, taps = taps_of(parts.blocks[name], unread.offsets.shape[1])
        if source == "u":
            taps = taps * ~unread.matrices[lattice.locate(offsets, unread.offsets), None]
        if to in silent:
            taps = taps * (~silent[to][:, None] | (kept if name == "A" else False))
        blocks[name] = Taps(offsets, taps).block()
    dead = unread.matrices[lattice.distance(unread.offsets).argmin()]
    notes = attrs.evolve(parts.notes, dead_inputs=tuple(np.flatnonzero(dead).tolist()))
    return LTSIPlant(parts._replace(blocks=blocks, notes=notes))
