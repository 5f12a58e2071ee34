"""Step a controller on a finite lattice, each site reading only its neighbours."""

import math
from typing import Any

import attrs
import numpy as np

from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import Offset, as_sites
from lsi.algebra.ring import taps_of
from lsi.algebra.spatial_tf import SpatialTF
from lsi.arguments import Array, as_array, as_choice, unboxed
from lsi.limits import require_memory

WORK_COPIES = 3
"""How many times a step holds a signal, for each offset that reads it."""


@attrs.frozen(eq=False)
class Sites:
    """A finite lattice. A signal on it has the shape (*shape, size)."""

    shape: tuple[int, ...]
    periodic: bool

    @classmethod
    def of(cls, sites: Offset, boundary: str, dimension: int) -> "Sites":
        periodic = as_choice(boundary, "boundary", ("periodic", "open")) == "periodic"
        return cls(as_sites(sites, dimension), periodic)

    def signal(self, value: Any, name: str, size: int, steps: tuple[int, ...] = ()) -> Array:
        """`value` in the shape (*steps, *shape, size); it may also be stacked site by site."""
        array, wanted = as_array(value, name), (*steps, *self.shape, size)
        flat = (*steps, int(np.prod(self.shape)) * size)
        if array.shape not in (wanted, flat, (*flat, 1)) and (*array.shape, 1) != wanted:
            raise ValueError(f"{name} has shape {array.shape}, but must have {wanted} or {flat}")
        return array.reshape(wanted)

    def shifted(self, signal: Array, offset: Array) -> Array:
        """At site j, the value of site j - `offset`."""
        if not offset.any():
            return signal
        moved = np.roll(signal, offset.tolist(), axis=tuple(range(len(offset))))
        if not self.periodic:
            for axis, k in enumerate(offset):
                np.moveaxis(moved, axis, 0)[slice(k) if k >= 0 else slice(k, None)] = 0
        return moved


class Convolution:
    """A static block acting on the signals of a finite lattice."""

    def __init__(self, block: SpatialTF, sites: Sites) -> None:
        self._sites, self._rows = sites, block.shape[0]
        offsets, taps = taps_of(block, len(sites.shape))
        # A neighbour sends only the entries that its tap reads.
        self._links = [
            (k, np.flatnonzero(tap.any(axis=0))) for k, tap in zip(offsets, taps, strict=True)
        ]
        parts = [tap.T[used] for tap, (_, used) in zip(taps, self._links, strict=True)]
        self._gains = np.vstack([np.zeros((0, self._rows)), *parts])

    def __call__(self, signal: Array) -> Array:
        received = [self._sites.shifted(signal.take(used, -1), k) for k, used in self._links]
        return np.concatenate([signal[..., :0], *received], axis=-1) @ self._gains


class Runner:
    """A controller and its state on a finite lattice. Get one from `Controller.runner`.

    Examples
    --------
    >>> runner = lsi.Controller(D={1: 2.0}).runner(sites=3)
    >>> runner.step([1, 0, 0])
    array([0., 2., 0.])
    """

    def __init__(self, controller: LocalSystem, sites: Offset, boundary: str) -> None:
        self._sites = Sites.of(sites, boundary, controller.dimension)
        self._order, self._inputs = controller.order, controller.shape[1]
        width = WORK_COPIES * (1 + len(controller.offsets)) * (self._order + self._inputs)
        require_memory(math.prod(self._sites.shape) * width, f"sites={sites}", "ask for fewer")
        matrix = SpatialTF.block([[controller.A, controller.B], [controller.C, controller.D]])
        self._advance = Convolution(matrix, self._sites)
        self.reset()

    @property
    def state(self) -> Array:
        """A copy of the controller's state, with shape ``(*sites, order)``."""
        return self._state.copy()

    def reset(self) -> None:
        """Put the controller at rest."""
        self._state = np.zeros((*self._sites.shape, self._order))

    def step(self, y: Any) -> Array:
        """The input u for this step's measurement `y`; the state then moves on.

        `y` has the shape ``(*sites, measurements)``, or is flat and stacked site by site. u comes
        in the same form.
        """
        signal = self._sites.signal(y, "y", self._inputs)
        result = self._advance(np.concatenate([self._state, signal], axis=-1))
        self._state, u = result[..., : self._order], result[..., self._order :].copy()
        if np.ndim(y := unboxed(y)) == 1:
            return u.ravel()
        return u[..., 0] if np.shape(y) == self._sites.shape and u.shape[-1] == 1 else u
