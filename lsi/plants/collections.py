"""Several plants of one shape: cases to tune for, or the sites of a real machine."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lsi._base.arguments import as_array, as_integer, common_sampling_time, require
from lsi._base.resources import require_memory
from lsi.plants.integral_action import retention
from lsi.plants.plant import LTSIPlant, names_of, parts_of
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.offsets import Offset, as_sites

_FLOATS_PER_PLANT = 1500  # that its objects take
_TAP_COPIES = 2  # that a plant holds
_SIZES = {
    "dimension": "lattice axes",
    "ninputs": "inputs",
    "nmeasurements": "measurements",
    "ndisturbances": "disturbances",
    "nregulated": "regulated outputs",
}


def spread(
    model: Callable[..., LTSIPlant], sites: Offset, *, seed: int, **parameters: Any
) -> list[Any]:
    """Return one plant per site, for `simulate` and `verify`, with parameters drawn at random.

    Parameters
    ----------
    model : callable
        A subclass of `LTSIPlant`, or any function that returns a plant.
    sites : int or tuple of int
        The size of the lattice. On a grid, the lists are nested.
    seed : int
    **parameters
        For the `model`. A tuple (low, high) is drawn from uniformly, for each site anew. Any other
        value is passed on as it is.

    Examples
    --------
    >>> rods = lsi.spread(lsi.plants.HeatRod, 3, seed=0, diffusion=(0.2, 0.3), loss=0.01)
    >>> [round(rod.diffusion, 3) for rod in rods]
    [0.264, 0.227, 0.204]
    """
    shape = as_sites(sites, 0)
    rng = np.random.default_rng(as_integer(seed, "seed", minimum=0))
    count = math.prod(shape)
    drawn = {}
    require_memory(
        _FLOATS_PER_PLANT * count, f"a plant for each of {count:,} sites", "ask for fewer"
    )
    for name, value in parameters.items():
        if isinstance(value, tuple):
            ends = as_array(value, name)
            if ends.shape != (2,) or ends[0] > ends[1]:
                raise ValueError(f"{name} must be a range (low, high); give other values as a list")
            drawn[name] = rng.uniform(ends[0], ends[1], count).tolist()
    if not drawn:
        raise ValueError("no parameter is spread; give one as a range, such as mass=(0.8, 1.2)")
    plants = np.empty(count, dtype=object)
    for i in range(len(plants)):
        plants[i] = model(**parameters | {name: draws[i] for name, draws in drawn.items()})
        if not i and isinstance(plants[0], LTSIPlant):
            entries = sum(len(G.offsets) * math.prod(G.shape) for G in plants[0].blocks.values())
            work = f"a plant like {plants[0]} for each of {count:,} sites"
            require_memory(
                (_FLOATS_PER_PLANT + _TAP_COPIES * entries) * count, work, "ask for fewer"
            )
    return plants.reshape(shape).tolist()


def as_plants(value: Any) -> tuple[LTSIPlant, ...]:
    """Return one plant, or a collection of them with the same signals and sampling time."""
    if isinstance(value, LTSIPlant):
        return (value,)
    if isinstance(value, str) or not isinstance(value, Iterable):
        require(value, LTSIPlant, "plant")
    plants = tuple(value.values() if hasattr(value, "values") else value)
    if not plants:
        raise ValueError("plant is an empty collection; give at least one plant")
    distinct = {id(plant): (i, plant) for i, plant in reversed(list(enumerate(plants)))}
    for i, plant in sorted(distinct.values(), key=lambda pair: pair[0]):
        require(plant, LTSIPlant, f"plant[{i}]")
        for size, noun in _SIZES.items():
            count = getattr(plant, size)
            first = getattr(plants[0], size)
            if count != first:
                raise ValueError(
                    f"plants must have one shape, but the number of {noun} is {count} "
                    f"in plant[{i}] "
                    f"and {first} in plant[0]"
                )
        integrators, first = (np.asarray(parts_of(P).notes.integrator) for P in (plant, plants[0]))
        is_same = np.array_equal(integrators, first)
        if is_same and integrators.ndim:
            is_same = retention(parts_of(plant)).is_close(retention(parts_of(plants[0])))
        if not is_same:
            raise ValueError(f"plant[{i}] and plant[0] must have the same integral action, or none")
    common_sampling_time(*((f"plant[{i}]", plant.dt) for i, plant in enumerate(plants)))
    return plants


def with_equal_states(plants: Sequence[LTSIPlant]) -> tuple[LTSIPlant, ...]:
    """Return the plants, with idle states where they have fewer than another; integrals stay last.

    The states keep their names only if all plants agree on them.
    """
    largest = max(plants, key=lambda plant: plant.nstates)
    if all(plant.nstates == largest.nstates for plant in plants):
        return tuple(plants)
    count = largest.nstates
    names = names_of(largest).get("x")
    padded = {}
    for plant in {id(member): member for member in plants}.values():
        parts = parts_of(plant)
        first = parts.own_states
        places = np.delete(np.arange(count), np.s_[first : first + count - plant.nstates])
        if names and names_of(plant).get("x") != tuple(names[i] for i in places):
            names = None
        A, B, C, D = parts.system.blocks.values()
        E = np.eye(count)[:, places]
        padded[id(plant)] = parts.holding(LocalSystem(E @ A @ E.T, E @ B, C @ E.T, D))
    named = {
        key: LTSIPlant(parts.renamed(parts.notes.names.replaced(x=names)))
        for key, parts in padded.items()
    }
    return tuple(named[id(plant)] for plant in plants)
