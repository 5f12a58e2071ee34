"""A controller from earlier, as the start of `tune`."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lsi._base.reporting import warn
from lsi.controllers.controller import Controller
from lsi.controllers.law import ControllerLike, match_to_plant, open_controller
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.plants.integral_action import with_retention
from lsi.plants.machine import Machine, plants_of
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.spatial_tf import SpatialTF


def as_start(start: Any, plant: Any, links: Links | None) -> Any:
    """Return the linear law of a user's `start`, and warn of whatever the result will forget."""
    if not isinstance(start, ControllerLike):
        return start
    opened = open_controller(start)
    linear = opened.linear
    made_for = opened.made_for
    first = _first_of(plant)
    if opened.limits:
        warn("the result will not have the limits of start; add them again with with_limits")
    if links is None and made_for.links != Links():
        warn(
            f"start was made for {made_for.links}, but is now tuned for perfect links; pass these "
            "links again, or links=lsi.Links() to mean that"
        )
    if made_for.machines and isinstance(first, LTSIPlant) and not opened.sites:
        warn("start was made for a machine, but is now tuned for the infinite lattice")
    wanted = _site_of(first)
    if wanted is None:
        return linear
    unread = parts_of(wanted).notes.unread
    if unread and not linear.state_feedback:
        linear = _each_law(linear, partial(_not_reading, unread))
    if not parts_of(wanted).notes.integrals:
        return linear
    plants = [wanted, _without_leak(wanted)]
    earlier = _site_of(_first_of(made_for.plants))
    if earlier and _integrates_alike(earlier, wanted):
        plants.append(earlier)
    return _each_law(linear, lambda law: _reading_integrals(law, plants))


def _each_law(linear: Any, change: Callable[[Any], Controller]) -> Any:
    opened = open_controller(linear)
    if opened.sites:
        return MachineController(opened.sites, opened.laws.map(change))
    return change(linear)


def _not_reading(unread: tuple[int, ...], law: Controller) -> Controller:
    kept = np.diag(1.0 * ~np.isin(range(law.shape[1]), unread))
    return Controller(law.A, law.B @ kept, law.C, law.D @ kept, dt=law.dt, names=law.names)


def _reading_integrals(law: Any, plants: list[LTSIPlant]) -> Any:
    """Take the integrators of one of the `plants` out of the `law`, so that it fits any leak."""
    for plant in plants:
        with contextlib.suppress(ValueError):
            A, B, C, D = match_to_plant(plant, law)[1].blocks.values()
            return Controller(A, B, C, D, dt=law.dt, state_feedback=law.state_feedback)
    return law


def _first_of(plants: Any) -> Any:
    plants = plants.values() if isinstance(plants, Mapping) else plants
    return next(iter(plants), None) if isinstance(plants, Iterable) else plants


def _site_of(plant: Any) -> LTSIPlant | None:
    if isinstance(plant, Machine):
        return plants_of(plant)[0]
    return plant if isinstance(plant, LTSIPlant) else None


def _integrates_alike(first: LTSIPlant, second: LTSIPlant) -> bool:
    integrators: list[Any] = [parts_of(plant).notes.integrator for plant in (first, second)]
    return np.array_equal(*integrators)


def _without_leak(plant: LTSIPlant) -> LTSIPlant:
    parts = parts_of(plant)
    return LTSIPlant(with_retention(parts, SpatialTF(np.eye(parts.notes.integrals))))
