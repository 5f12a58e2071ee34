"""Drifts: modes on the unit circle that are hidden at isolated real frequencies only."""

from collections import Counter
from itertools import compress

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.quadrature import wrap_angles
from lsi._numerics.unit_circle import SPLIT_BY_SEARCH, Clusters
from lsi.analysis.plant.hidden_modes import Hautus, HiddenMode, hautus_tests
from lsi.errors import InfeasibleError
from lsi.plants.plant import LTSIPlant
from lsi.spatial.offsets import box

DIVERGENCE_REMEDY = (
    "hide that mode from the cost or from the noise (at theta = 0, weigh only differences between "
    "sites), or give it a leak"
)

_SAME_POLE = SPLIT_BY_SEARCH / 100
_SAME_PLACE = 1e-2  # a flat zero is located only roughly
_SAME_FREQUENCY = 1e-9  # the distance of two frequencies that only rounding tells apart
_ROUND_ANGLE = np.pi / 12  # symmetry puts nearly all drifts at multiples of this
_PROBE_DISTANCES = (0.1, 0.03)  # at which a mode that is not isolated is hidden too


@attrs.frozen(eq=False)
class Drifts:
    """The drifts of a plant, and what else keeps it from being stabilized.

    Adding `corrections[i]` to A at `thetas[i]` moves the drifts there to z = 0, and keeps all other
    poles of any loop. `clusters[i]` are their poles. `obstacle` is a hidden mode that is unstable
    and no drift.
    """

    modes: tuple[HiddenMode, ...]
    thetas: Array
    corrections: Array
    clusters: tuple[Clusters, ...]
    obstacle: HiddenMode | None

    @classmethod
    def of(cls, plant: LTSIPlant, dimension: int | None = None) -> "Drifts":
        """Search on the plant's lattice, or for a plant without offsets, in any `dimension`."""
        dimension = dimension or plant.dimension
        tests = hautus_tests(plant, dimension)
        modes = []
        obstacles = []
        for test in tests:
            seen: list[HiddenMode] = []
            for found in test.real_zeros(radius=1 - SPLIT_BY_SEARCH):
                if any(_is_same(found, other) for other in seen):
                    continue
                mode = _on_the_circle(test, found)
                seen.append(mode or found)
                if mode and _is_isolated(test, mode):
                    modes += [mode, mode.mirrored()]
                elif mode or abs(found.z) > 1:
                    obstacles.append(mode or found)
                    break
        places: list[Array] = []
        for mode in modes:
            if all(_distance(np.real(mode.theta), other) > _SAME_PLACE for other in places):
                places.append(np.real(mode.theta))
        n = plant.nstates
        deflated = [_deflate_drifts(tests, modes, theta, n) for theta in places]
        return cls(
            tuple(modes),
            np.reshape(places, (-1, dimension)),
            np.reshape([correction for correction, _ in deflated], (-1, n, n)),
            tuple(clusters for _, clusters in deflated),
            next(iter(obstacles), None),
        )

    @classmethod
    def none(cls, dimension: int) -> "Drifts":
        """Return the empty drifts of a plant that is known to hide only stable modes."""
        return cls((), np.zeros((0, dimension)), np.zeros((0, 0, 0)), (), None)

    def __bool__(self) -> bool:
        return bool(self.modes)

    @property
    def is_exact(self) -> Array:
        """Which of the `thetas` are round angles, and so have no error."""
        return (self.thetas == _round_angles(self.thetas)).all(axis=1)

    def distance(self, thetas: Array) -> Array:
        """Return the distance from each frequency to the nearest drift, or infinity without one."""
        return _distance(thetas[:, None], self.thetas).min(axis=1, initial=np.inf)

    def is_at(self, thetas: Array) -> Array:
        """Return which frequencies are those of a drift."""
        return self.distance(thetas) <= _SAME_FREQUENCY

    def among(self, thetas: Array) -> Array:
        """Return which drifts are at one of the frequencies."""
        return (
            _distance(thetas[:, None], self.thetas).min(axis=0, initial=np.inf) <= _SAME_FREQUENCY
        )

    def at(self, thetas: Array) -> Clusters:
        """Return the poles of the drifts that are at one of the frequencies."""
        present = compress(self.clusters, self.among(thetas))
        return _cluster_poles(
            [z for counted_poles in present for z, count in counted_poles for _ in range(count)]
        )

    def of_modes(self, thetas: Array) -> Clusters:
        """Return the poles of a machine's drifts, whose modes may have one frequency many times."""
        counts = (_distance(thetas[:, None], self.thetas) <= _SAME_FREQUENCY).sum(axis=0)
        poles = [[z for z, count in counted for _ in range(count)] for counted in self.clusters]
        return _cluster_poles(
            [z for each, count in zip(poles, counts, strict=True) for z in each * count]
        )

    def around(self, distances: Array, directions: int) -> Array:
        """Return frequencies at each distance from each drift; see `rays` for the `directions`."""
        dimension = self.thetas.shape[1]
        steps = (distances[:, None, None] * rays(dimension, directions)).reshape(-1, dimension)
        return (self.thetas[:, None] + steps).reshape(-1, dimension)

    def require_stabilizable(self) -> None:
        """Raise `InfeasibleError` if a hidden mode is unstable and no drift."""
        mode = self.obstacle
        if mode:
            lacking = "stabilizable" if mode.kind == "uncontrollable" else "detectable"
            raise mode.error(f"the plant is not {lacking}", mode.remedy)

    def divergence(self, subject: str = "the cost") -> InfeasibleError:
        """Return the error for a cost that diverges at a drift."""
        return self.modes[0].error(
            f"{subject} diverges, since noise drives a drift that the cost sees", DIVERGENCE_REMEDY
        )


def _distance(first: Array, second: Array) -> Array:
    return np.linalg.norm(wrap_angles(first - second), axis=-1)


def _round_angles(thetas: Array) -> Array:
    return _ROUND_ANGLE * np.round(thetas / _ROUND_ANGLE)


def _is_same(first: HiddenMode, second: HiddenMode) -> bool:
    near = _distance(np.real(first.theta), np.real(second.theta)) <= _SAME_PLACE
    return bool(near and abs(first.z - second.z) <= _SAME_POLE)


def rays(dimension: int, steps: int) -> Array:
    """Return unit vectors to the lattice points on the surface of a cube."""
    points = box([-steps] * dimension, [steps] * dimension)
    points = points[np.abs(points).max(axis=1) == steps]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _on_the_circle(test: Hautus, found: HiddenMode) -> HiddenMode | None:
    """Return a nearby mode with ``|z| = 1`` that is hidden too, if there is one."""
    theta = np.real(found.theta)
    for place in (_round_angles(theta), theta):
        for z in (complex(np.sign(found.z.real)), found.z / abs(found.z)):
            near = abs(z - found.z) <= SPLIT_BY_SEARCH and _distance(place, theta) <= _SAME_PLACE
            if near and test.hidden_direction(z, place) is not None:
                return test.mode(z, place)
    return None


def _is_isolated(test: Hautus, mode: HiddenMode) -> bool:
    """Return whether searches from nearby all fall back to `mode`.

    Otherwise it lies on a curve of hidden modes.
    """
    theta = np.real(mode.theta)
    for probe in _PROBE_DISTANCES:
        found = test.zeros_from(theta + probe * rays(len(theta), 1), radius=1 - _PROBE_DISTANCES[0])
        gaps = [_distance(np.real(other.theta), theta) / probe for other in found]
        if not any(0.6 < gap < 1.2 for gap in gaps):
            return True
    return False


def _deflate_drifts(
    tests: list[Hautus], modes: list[HiddenMode], theta: Array, n: int
) -> tuple[Array, Clusters]:
    """Remove each drift at `theta` by Wielandt's deflation, as often as it is still hidden."""
    total = np.zeros((n, n), dtype=complex)
    poles = []
    for mode in modes:
        if _distance(np.real(mode.theta), theta) > _SAME_PLACE:
            continue
        for test in tests:
            while (projector := test.hidden_direction(mode.z, theta, total)) is not None:
                total = total - mode.z * projector
                poles.append(mode.z)
    return total, _cluster_poles(poles)


def _cluster_poles(poles: list[complex]) -> Clusters:
    firsts = (next(pole for pole in poles if abs(pole - z) <= _SAME_POLE) for z in poles)
    return tuple(Counter(firsts).items())
