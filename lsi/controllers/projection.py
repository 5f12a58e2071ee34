"""Truncate any controller, stable or not, by how much its states matter in the closed loop."""

from collections.abc import Sequence

import attrs
import numpy as np

from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import box
from lsi.analysis.loop import ClosedLoop
from lsi.arguments import Array
from lsi.plants.plant import LTSIPlant
from lsi.solvers.gramian import adjoint, compressed, gramian_factor

_POINTS = {1: 16, 2: 4}  # from 0 to pi, by dimension; 2 beyond
_IDLE = 1e-12  # of the largest singular value: a state that does nothing


@attrs.frozen(eq=False)
class Projection:
    """The states ``left @ xi``, most important first, and the map `right` back to xi.

    They balance the loop's Gramians, in the mean over theta. Being the same at every theta, they
    add no offset, and keep each symmetry and each block that is on-site.
    """

    law: LocalSystem
    left: Array
    right: Array

    @classmethod
    def of(cls, law: LocalSystem, plants: Sequence[LTSIPlant]) -> "Projection":
        driven = seen = np.zeros((0, law.order))
        for plant in plants:
            loop, n = ClosedLoop(plant, law), plant.nstates
            half = _POINTS.get(loop.dimension, 2)
            steps = box([0] + [-half] * (loop.dimension - 1), [half - 1] * loop.dimension)
            for stacks in loop.at(np.pi / half * (steps + 0.5)):  # off 0, where a drift may be
                for A, B, C, _ in zip(*stacks, strict=True):
                    driven = _with(driven, gramian_factor(A, B), n)
                    seen = _with(seen, gramian_factor(adjoint(A), adjoint(C)), n)
        U, s, Vh = np.linalg.svd(seen @ driven.T, full_matrices=False)
        kept = s > _IDLE * s.max(initial=0.0)
        if not kept.any():  # an unstable loop has no Gramians, so the states stay as they come
            return cls(law, np.eye(law.order), np.eye(law.order))
        roots = np.sqrt(s[kept])
        return cls(law, (seen.T @ U[:, kept] / roots).T, driven.T @ Vh[kept].T / roots)

    def to(self, order: int) -> LocalSystem:
        """The law with at most `order` states."""
        (A, B, C, D), left, right = (
            self.law.blocks.values(),
            self.left[:order],
            self.right[:, :order],
        )
        if not len(left):
            return LocalSystem(A[:0, :0], B[:0], C[:, :0], D)
        return LocalSystem(left @ A @ right, left @ B, C @ right, D)


def _with(root: Array, factor: Array | None, skipped: int) -> Array:
    """Add the real part of a Gramian, less its first states, to ``root.T @ root``."""
    if factor is None:
        return root
    return compressed(np.vstack([root, factor[skipped:].T.real, factor[skipped:].T.imag]))
