"""Stability and cost of a plant under a controller, from their matrices alone."""

from collections.abc import Iterator

import attrs
import numpy as np

from lsi.algebra.gramian import gramian_factor, spectral_radius
from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import box
from lsi.algebra.ring import real_if_possible, symbol
from lsi.arguments import Array
from lsi.controllers.loop import close_loop, loop_dimension
from lsi.plants.plant import LTSIPlant
from lsi.solvers.quadrature import periodic_mean

STABILITY_MARGIN = 1e-9
_RTOL = 1e-8
_ZOOMS = 12


@attrs.frozen
class Verification:
    """What closing the loop shows.

    Attributes
    ----------
    stable : bool
        Whether the loop is internally stable at every theta.
    spectral_radius : float
        The largest spectral radius over theta.
    theta : tuple of float
        Where that radius is reached.
    h2_norm : float
        The H2 norm per site from w to zeta; infinite if the loop is not stable.
    """

    stable: bool
    spectral_radius: float
    theta: tuple[float, ...]
    h2_norm: float


@attrs.frozen(eq=False)
class ClosedLoop:
    """The loop of a plant and a controller as a function of theta."""

    plant: LTSIPlant
    controller: LocalSystem

    def at(self, thetas: Array) -> Iterator[tuple[Array, ...]]:
        """(A, B, C, D) at each frequency."""
        order = self.plant.nstates + self.controller.order
        for piece in np.array_split(thetas, min(len(thetas), 1 + len(thetas) * order**2 // 10**6)):
            plant, controller = (
                {name: symbol(block, piece) for name, block in system.blocks.items()}
                for system in (self.plant, self.controller)
            )
            yield from zip(*real_if_possible(close_loop(plant, controller)), strict=True)

    def radii(self, thetas: Array) -> Array:
        """The spectral radius at each frequency."""
        return np.array([spectral_radius(A) for A, *_ in self.at(thetas)])

    def squared_norms(self, thetas: Array) -> Array:
        """The squared H2 norm at each frequency; infinite where the loop is not stable."""
        squares = []
        for A, B, C, D in self.at(thetas):
            Z = gramian_factor(A, B)
            squares.append(np.inf if Z is None else np.linalg.norm(np.hstack([C @ Z, D])) ** 2)
        return np.array(squares)

    def verify(self) -> Verification:
        """Scan a grid that resolves every tap, and zoom in on its highest peaks."""
        dimension = max(1, loop_dimension(self.plant, self.controller))
        reach = self.plant.extent + self.controller.communication_extent
        half = max(2 * reach + 2, 32 if dimension == 1 else 8)
        # Real taps make everything even in theta, so half of the first axis is enough.
        steps = box([0] + [1 - half] * (dimension - 1), [half] * dimension)
        thetas = np.pi / half * steps
        radius, theta = self._peak(thetas, np.pi / half)
        stable = radius < 1 - STABILITY_MARGIN
        squared = np.inf
        if stable:
            values = self.squared_norms(thetas)
            weights = np.where(steps[:, 0] % half == 0, 1.0, 2.0)
            coarse = (steps % 2 == 0).all(axis=1)
            squared = np.average(values, weights=weights)
            gap = abs(squared - np.average(values[coarse], weights=weights[coarse]))
            if gap > _RTOL * squared:
                squared = periodic_mean(self.squared_norms, dimension, 10 * _RTOL)
        stable = stable and bool(np.isfinite(squared))
        return Verification(stable, radius, tuple(theta.tolist()), float(np.sqrt(squared)))

    def _peak(self, thetas: Array, spacing: float) -> tuple[float, Array]:
        radii = self.radii(thetas)
        stencil = box([-1] * thetas.shape[1], [1] * thetas.shape[1])
        best = np.argsort(radii)[::-1]
        peaks = [(float(radii[best[0]]), thetas[best[0]])]
        if np.ptp(radii) <= 1e-9:  # a design's own poles do not depend on theta
            return peaks[0]
        centers: list[Array] = []
        for theta in thetas[best]:
            if len(centers) < 3 and all(np.abs(theta - c).max() > 1.5 * spacing for c in centers):
                centers.append(theta)
        for theta in centers:
            for zoom in range(1, _ZOOMS + 1):
                points = theta + spacing / 2**zoom * stencil
                nearby = self.radii(points)
                theta = points[nearby.argmax()]
            peaks.append((float(nearby.max()), theta))
        return max(peaks, key=lambda peak: peak[0])
