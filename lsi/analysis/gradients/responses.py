"""A loop's frequency response at fixed points, and its derivative by the controller's taps.

With the gain T on the enlarged plant and ``R = (zI - Acl)^-1``, a change dT changes the response by
``(Ccl R B2 + D12) dT (C2 R Bcl + D21)``.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import resolvent
from lsi.analysis.gradients.cost import Enlarged, Loops
from lsi.analysis.gradients.structure import TapMap
from lsi.analysis.gradients.units import Units
from lsi.plants.plant import LTSIPlant
from lsi.spatial.taps import Taps, symbol


class Values(NamedTuple):
    """The response G at each point, which a change dT of the gain moves by ``left dT right``."""

    G: Array
    left: Array
    right: Array


@attrs.frozen(eq=False, slots=False)
class Sampled:
    """A plant in the user's units at the points (`z`, the theta of that number in `places`)."""

    structure: TapMap
    units: Units
    enlarged: Enlarged
    channels: tuple[Array, ...]
    phases: Array
    places: Array
    z: Array

    @classmethod
    def of(cls, plant: LTSIPlant, structure: TapMap, units: Units, points: Array) -> "Sampled":
        """Sample the loop at the `points`, each of which is a row (omega, theta)."""
        thetas, places = np.unique(points[:, 1:], axis=0, return_inverse=True)
        grown = {"B1": (1, 0), "C1": (0, 1), "D11": (0, 0), "D12": (0, 1), "D21": (1, 0)}
        channels = tuple(
            np.pad(
                symbol(plant.blocks[name], thetas),
                [(0, 0), *((0, k * structure.states) for k in sides)],
            )
            for name, sides in grown.items()
        )
        enlarged = Enlarged.of(plant, thetas, structure.states)
        phases = np.exp(-1j * thetas @ structure.offsets.T)
        return cls(
            structure, units, enlarged, channels, phases, places.ravel(), np.exp(1j * points[:, 0])
        )

    def __call__(self, x: Array) -> Values:
        taps = self.units.gain(self.structure.taps(x), back=True)
        B1, C1, D11, D12, D21 = self.channels
        plant = self.enlarged
        at = self.places
        loop = Loops.of(plant, np.tensordot(self.phases, taps.matrices, 1))
        B = B1 + plant.B2 @ loop.T @ D21
        C = C1 + D12 @ loop.T @ plant.C2
        D = D11 + D12 @ loop.T @ D21
        m = B.shape[2]
        p = C.shape[1]
        left = np.eye(D12.shape[2])
        right = np.eye(D21.shape[1])
        if loop.left is not None and loop.right is not None:
            left = loop.left
            right = loop.right
        inputs = np.dstack([B, plant.B2 @ left])
        outputs = np.hstack([C, right @ plant.C2])
        whole = outputs[at] @ resolvent(self.z, loop.A[at], inputs[at])
        return Values(
            whole[:, :p, :m] + D[at],
            whole[:, :p, m:] + (D12 @ left)[at],
            whole[:, p:, :m] + (right @ D21)[at],
        )

    def by_parameter(self, left: Array, right: Array, x: Array, *, summed: bool) -> Array:
        """Return the gradients at x of ``Re left @ dT @ right``, for each point or `summed`."""
        _, row, column = self.structure.places
        each = (left[:, row] * right[:, column] * self._factors).real
        return (each.sum(axis=0) if summed else each) @ self.structure.jacobian(x)

    @cached_property
    def _factors(self) -> Array:
        """The derivative of the gain at each point by each free entry."""
        tap, row, column = self.structure.places
        B2 = self.enlarged.B2
        C2 = self.enlarged.C2
        ones = Taps(self.structure.offsets, np.ones((1, B2.shape[2], C2.shape[1])))
        units = self.units.gain(ones, back=True).matrices[0, row, column]
        return self.phases[self.places][:, tap] * units
