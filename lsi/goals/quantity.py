"""Quantities, the numbers of a loop that goals are made of, with their smooth and convex forms.

Each has up to three forms. It is read off a verified loop; `tune` descends on a smooth surrogate of
it; and if it is a norm, `synthesize` puts a relaxation of it into a cone program.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.names import Names
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.gradients.frequencies import Frequencies, OneFrequency
from lsi.analysis.gradients.responses import Sampled
from lsi.analysis.gradients.structure import TapMap
from lsi.analysis.gradients.units import Units
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.report import Verification, loop_of, seen_through
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.plants.views import View


class Smooth(NamedTuple):
    """A value, its gradient, and what is known of its Hessian: ``bends.T @ bends``."""

    value: float
    gradient: Array
    bends: Array


Surrogate = Callable[[Array], Smooth | None]
"""A function of the parameters; None where the loop is unstable."""


class Setting(NamedTuple):
    """Where a surrogate is made: at the parameters x, whose `loop` was verified as `view`.

    It comes nearer to its quantity as the `sharpness` rises. `earlier` is the one that it replaces.
    """

    structure: TapMap
    units: Units
    grid: Frequencies
    x: Array
    view: Verification
    loop: ClosedLoop
    cost_on: Callable[[list[Frequencies]], Cost]
    sharpness: float
    earlier: Surrogate | None

    @property
    def is_one_site(self) -> bool:
        """Whether `loop` is a whole machine, and so has no theta."""
        return isinstance(self.grid, OneFrequency)

    def cost(self, grid: Frequencies) -> Cost:
        """Return the H2 cost of the `view`, in the search's units, without a barrier."""
        return attrs.evolve(self.cost_on([grid]), barrier=0.0)

    def sampled(self, points: Array) -> Sampled:
        return Sampled.of(self.loop.plant, self.structure, self.units, points)


def soft_maximum(values: Array, gradients: Array, sharpness: float) -> Smooth:
    """Return the norm of `values` whose power is `sharpness`."""
    top = values.max() or 1.0
    powers = (values / top) ** sharpness
    value = top * powers.sum() ** (1 / sharpness)
    shares = powers / (powers.sum() or 1.0)
    felt = np.flatnonzero(shares > np.finfo(float).eps)
    slopes = gradients[felt] / values[felt, None]
    mean = shares[felt] @ slopes
    return Smooth(
        value, value * mean, np.sqrt(value * sharpness * shares[felt, None]) * (slopes - mean)
    )


class AffineSequences(Protocol):
    """A map whose entries are a few *kinds* of sequences, each an affine function of a vector x.

    Such a function comes as the matrix that multiplies ``[1; x]``, along the last axis.
    """

    @property
    def size(self) -> int: ...
    @property
    def steps(self) -> int: ...
    @property
    def offsets(self) -> Array: ...
    @property
    def frequencies(self) -> Array: ...
    def counts(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array: ...
    def in_time(self, kind: int) -> Array: ...
    def samples(self, x: Array) -> Array: ...
    def values(self, omegas: Array, x: Array) -> Array: ...
    def spread(self, thetas: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array: ...
    def in_frequency(self, omegas: Array, mixing: Array) -> Array: ...


@attrs.define(eq=False)
class Part:
    """Some `rows` and `columns` of a map. The map changes as its basis grows.

    For an `even` one, the loop is the same at theta and at its reflections.
    """

    map: AffineSequences
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    even: bool

    @property
    def counts(self) -> Array:
        return self.map.counts(self.rows, self.columns)


class Relaxed(NamedTuple):
    """The largest 2-norm among the ``matrix[i] @ [1; x]``; or the largest of ``sums @ |that|``."""

    matrix: Array
    sums: Array | None = None

    def each(self, x: Array) -> Array:
        values = np.tensordot(self.matrix, np.append(1.0, x), 1)
        return np.linalg.norm(values, axis=1) if self.sums is None else self.sums @ np.abs(values)

    def at(self, x: Array) -> float:
        return float(self.each(x).max(initial=0.0))


class Relaxation(Protocol):
    """A bound on a norm from below. `exact` gives the norm at x, and makes the bound meet it."""

    part: Part

    def relaxed(self) -> Relaxed: ...
    def exact(self, x: Array) -> float: ...


PERFORMANCE = "performance"
BALANCED_SENSITIVITY = "balanced_sensitivity"

READY_MADE: dict[str, Any] = {}
"""The package's own goals, by the names under which files keep them."""

Kind = TypeVar("Kind", bound=type)


def ready_made(goal: Kind) -> Kind:
    READY_MADE[goal.__name__] = goal
    return goal


class Quantity(ABC):
    """One number of a closed loop.

    A subclass is a frozen value, so that equal ones are computed once.
    """

    __slots__ = ()

    under_links: ClassVar[bool] = False
    """Whether its surrogate serves a loop whose links are slow or lossy."""

    def view_of(self, plant: LTSIPlant) -> View:
        """Return the w and zeta that this quantity is about."""
        return View()

    def view(self, report: Verification) -> Verification:
        """Return the report on the loop with that w and zeta."""
        view = self.view_of(loop_of(report).plant)
        return report if view == View() else seen_through(report, view)

    @abstractmethod
    def read(self, view: Verification) -> float:
        """Return the verified value."""

    @abstractmethod
    def surrogate(self, setting: Setting) -> Surrogate:
        """Return the smooth form of this quantity, for a local search."""


@attrs.frozen
class MapNorm(Quantity):
    """A norm of some `rows` and `columns` of the closed-loop map of this `name`."""

    name: str
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    is_by_rows: ClassVar[bool] = False
    """Whether it is the largest of the rows' own norms, and no function of singular values."""

    def view_of(self, plant: LTSIPlant) -> View:
        is_sensitivity = self.name != PERFORMANCE
        if (self.rows, self.columns) == whole(outline_on(plant, self.name)[0]):
            return View(is_sensitivity)
        return View(is_sensitivity, self.rows, self.columns)

    @abstractmethod
    def relaxation(self, part: Part) -> Relaxation:
        """Return the convex form of this quantity, for synthesis."""


def whole(shape: tuple[int, int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return all rows and all columns."""
    return tuple(range(shape[0])), tuple(range(shape[1]))


def outline_on(plant: LTSIPlant, name: str) -> tuple[tuple[int, int], Names]:
    """Return the shape and the names of one of the two maps that every controller's loop has."""
    sizes, names = parts_of(plant).signals
    if name == PERFORMANCE:
        return (sizes["zeta"], sizes["w"]), names
    if name == BALANCED_SENSITIVITY:
        return (sizes["u"], sizes["u"]), Names()
    raise ValueError(
        f"a goal asks for the map {name}, but a controller's loop has only {PERFORMANCE} and "
        f"{BALANCED_SENSITIVITY}; the maps of a parameterization are for synthesize"
    )
