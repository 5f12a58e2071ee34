"""The peak-to-peak gain as a goal."""

from typing import Any, ClassVar

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.analysis.gradients.responses import Sampled
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.analysis.report import Verification
from lsi.goals.loop import Loop
from lsi.goals.norm import Norm
from lsi.goals.quantity import (
    AffineSequences,
    MapNorm,
    Part,
    Relaxed,
    Setting,
    Smooth,
    ready_made,
    soft_maximum,
)
from lsi.spatial.offsets import box

_FIRST_BINS = 24  # they hold one step each
_BIN_GROWTH = 1.15  # the factor from the start of each later bin to the next
_HIDDEN_SHARE = 1e-7  # of a row's sum that changes of sign may hide, for a bin to stay whole
_RING_SITES = {1: 32, 2: 8}  # on which a response in time is summed, by dimension; 4 beyond
_FADED_SHARE = 1e-3  # at which that response may wrap around in time
_MOST_SAMPLES = 2**16  # of it, over sites and time
_MOST_FOR_A_MACHINE = 256  # steps
_ROUNDED_CORNER = 0.1  # of a modulus, in units of an H2 norm over the sharpness


@attrs.frozen
class L1Norm(MapNorm):
    """The peak-to-peak gain of a part of a map, as a quantity."""

    is_by_rows: ClassVar[bool] = True

    def read(self, view: Verification) -> float:
        return view.l1_norm

    def relaxation(self, part: Part) -> "BinnedSums":
        return BinnedSums(part)

    def surrogate(self, setting: Setting) -> "SoftSums":
        shape, points = _wrapped_grid(setting.loop, setting.is_one_site)
        return SoftSums.at(setting.sampled(points), shape, setting.sharpness, setting.x)


@ready_made
class L1(Norm):
    """The peak-to-peak gain: the largest entry of zeta while no entry of w exceeds 1.

    Parameters
    ----------
    outputs, inputs : int, str or sequence, optional
        Only these rows of zeta, and entries of w.
    """

    __slots__ = ()
    quantity = L1Norm

    def measure(self, loop: Loop) -> Any:
        return self._part(loop).l1_norm()


@attrs.define(eq=False)
class BinnedSums:
    """The L1 norm, from below by the moduli of sums over bins of time; `starts` marks the bins."""

    part: Part
    starts: dict[int, Array] = attrs.field(factory=dict)
    _known: dict[int, tuple[tuple[AffineSequences, int], Array]] = attrs.field(factory=dict)

    def _bins(self, kind: int) -> Array:
        steps = self.part.map.steps
        later = _FIRST_BINS * _BIN_GROWTH ** np.arange(np.log(steps) / np.log(_BIN_GROWTH))
        usual = np.concatenate([np.arange(_FIRST_BINS), later, self.starts.get(kind, [])])
        return np.unique(usual[usual < steps].astype(int))

    def _rows(self, kind: int) -> Array:
        response = self.part.map
        bins = self._bins(kind)
        if self._known.get(kind, (None,))[0] != (response, len(bins)):
            self._known[kind] = (response, len(bins)), np.add.reduceat(response.in_time(kind), bins)
        return self._known[kind][1]

    def relaxed(self) -> Relaxed:
        """Return the sums over each bin as rows, without those that are only rounding."""
        counts = self.part.counts
        response = self.part.map
        kinds = np.flatnonzero(counts.any(axis=0)).tolist()
        rows = list(map(self._rows, kinds))
        matrix = np.vstack([np.zeros((0, response.size + 1)), *rows])
        sums = counts[:, np.repeat(kinds, list(map(len, rows))).astype(int)]
        sizes = np.abs(matrix).max(axis=1)
        felt = sizes > _HIDDEN_SHARE**2 * sizes.max(initial=0.0)
        return Relaxed(matrix[felt], sums[:, felt])

    def exact(self, x: Array) -> float:
        """Return the norm at x, and split the bins in which the response changes its sign."""
        counts = self.part.counts
        samples = self.part.map.samples(x)
        norm = float((counts @ np.abs(samples).sum(axis=1)).max())
        for kind in np.flatnonzero(counts.any(axis=0)).tolist():
            bins = self._bins(kind)
            sequence = samples[kind]
            hidden = np.add.reduceat(np.abs(sequence), bins) - np.abs(
                np.add.reduceat(sequence, bins)
            )
            turns = np.flatnonzero(sequence[1:] * sequence[:-1] < 0) + 1
            matters = hidden[np.searchsorted(bins, turns, "right") - 1] > _HIDDEN_SHARE * norm
            self.starts[kind] = np.union1d(self.starts.get(kind, []), turns[matters])
        return norm


@attrs.frozen(eq=False)
class SoftSums:
    """The smooth form of the L1 norm, in which the modulus has a rounded corner.

    It sums the response on the `_wrapped_grid` of this `shape`.
    """

    sampled: Sampled
    shape: tuple[int, ...]
    sharpness: float
    corner: float

    @classmethod
    def at(cls, sampled: Sampled, shape: tuple[int, ...], sharpness: float, x: Array) -> "SoftSums":
        energies = (np.abs(sampled(x).G) ** 2).mean(axis=0)
        size = np.sqrt(energies.max()) or 1.0
        return cls(sampled, shape, sharpness, _ROUNDED_CORNER * size / sharpness)

    def __call__(self, x: Array) -> Smooth:
        G, left, right = self.sampled(x)
        axes = tuple(range(len(self.shape)))
        taps = np.fft.ifftn(G.reshape(*self.shape, *G.shape[1:]), axes=axes)
        moduli = np.hypot(np.abs(taps), self.corner)
        signs = np.fft.ifftn(taps.conj() / moduli, axes=axes).reshape(G.shape)
        pulled = signs @ right.swapaxes(1, 2)
        gradients = [
            self.sampled.by_parameter(left[:, i], pulled[:, i], x, summed=True)
            for i in range(G.shape[1])
        ]
        sums = (moduli - self.corner).reshape(G.shape).sum(axis=(0, 2))
        return soft_maximum(sums, np.array(gradients), self.sharpness)


def _wrapped_grid(loop: ClosedLoop, is_one_site: bool) -> tuple[tuple[int, ...], Array]:
    """Return a uniform grid that holds the response of `loop` in time and space.

    Also return the grid's shape.
    """
    size = 1 if is_one_site else max(_RING_SITES.get(loop.dimension, 4), 2 * loop.reach + 2)
    thetas = 2 * np.pi / size * (box([0] * loop.dimension, [size - 1] * loop.dimension) + 0.5)
    radius = np.clip(loop.radii(thetas).max(), 0.5, 1 - _FADED_SHARE**2)
    most = _MOST_FOR_A_MACHINE if is_one_site else max(_MOST_SAMPLES // len(thetas), 64)
    steps = int(
        min(
            1.5 * np.log(_FADED_SHARE) / np.log(radius) + (0 if is_one_site else loop.order),
            most,
        )
    )
    omegas = 2 * np.pi / steps * np.arange(steps)
    points = np.column_stack([omegas.repeat(len(thetas)), np.tile(thetas, (steps, 1))])
    return (steps, *[size] * loop.dimension), points
