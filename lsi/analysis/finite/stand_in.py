"""A short line that stands in for a long one.

The effect of an end or a fault fades along the line. So a stretch of equal sites can be cut to a
length across which nothing is felt. Each site that is left out behaves as on the infinite lattice.
"""

from typing import NamedTuple

import numpy as np

from lsi.algebra.sites.sites import Sites
from lsi.analysis.finite.loop import FiniteLoop
from lsi.analysis.lattice.loop import ClosedLoop
from lsi.base.arguments import Array
from lsi.solvers.linear.balancing import balancing
from lsi.solvers.linear.unit_circle import SPLIT_POLE

FADED = 1e-6
"""What is left of an end's effect; it enters the poles and the cost squared."""

_RINGS = (32, 128, 512, 2048)  # sites, on which that fading is sought
_ANGLES = np.linspace(0, np.pi, 17)  # of z for the same, besides those of the slowest poles
_CLEAR = 1.02  # the circle around unstable poles on which it is sought, beside their radius


class Cut(NamedTuple):
    """The sites that are `kept`, and for each site the place among them of the one `like` it."""

    kept: Array
    like: Array
    longest: int

    @classmethod
    def of(cls, sites: Sites, equal: Array, length: int) -> "Cut | None":
        """Of each stretch of `equal` sites to so many; None unless that shortens a line."""
        if sites.dimension > 1:
            return None
        joined = equal[1:] & equal[:-1] & (np.diff(sites.positions[:, 0]) == 1)
        firsts = np.flatnonzero(np.append(True, ~joined))
        sizes, is_kept = np.diff(firsts, append=sites.count), np.ones(sites.count, dtype=bool)
        for first, size in zip(firsts[sizes > length], sizes[sizes > length], strict=True):
            is_kept[first + length // 2 + 1 :][: size - length] = False
        if is_kept.all():
            return None
        return cls(np.flatnonzero(is_kept), is_kept.cumsum() - 1, int(sizes.max()))

    @property
    def left_out(self) -> int:
        return len(self.like) - len(self.kept)


def cut_of(loop: FiniteLoop, lengths: int) -> Cut | None:
    """The cut to so many `fading_length`s."""
    equal = loop.is_typical
    if not Cut.of(loop.sites, equal, 2 * lengths * (loop.on_lattice.reach + 1)):
        return None
    length = fading_length(loop.on_lattice)
    if length is None:
        return None
    return Cut.of(loop.sites, equal, lengths * length + 2 * loop.on_lattice.reach + 1)


def stable_cut_of(loop: FiniteLoop, lengths: int) -> Cut | None:
    """The same, if the infinite lattice is stable."""
    cut = cut_of(loop, lengths)
    return cut if cut and not len(loop.scan.stability.offenders) else None


def fading_length(loop: ClosedLoop) -> int | None:
    """The sites within which any sustained response on a line fades; None if it does not."""
    for count in _RINGS:
        A = loop.state_matrices(2 * np.pi / count * np.arange(count // 2 + 1)[:, None])
        units = balancing(np.abs(A).max(axis=0))
        A, poles = A * units / units[:, None], np.linalg.eigvals(A).ravel()
        if abs((radius := np.abs(poles).max()) - 1) <= SPLIT_POLE:
            return None
        slowest = np.abs(np.angle(poles[np.argsort(-np.abs(poles))[: len(_ANGLES)]]))
        sizes: Array = np.zeros(count)
        for z in (1 if radius < 1 else _CLEAR * radius) * np.exp(1j * np.union1d(_ANGLES, slowest)):
            half = [np.linalg.inv(z * np.eye(len(units)) - M) for M in (A, A[-2:0:-1].conj())]
            taps = np.abs(np.fft.ifft(np.concatenate(half), axis=0)).max(axis=(1, 2))
            sizes = np.maximum(sizes, taps / taps.max())
        felt = np.abs(np.fft.fftfreq(count, 1 / count))[sizes > FADED].max()
        if felt < 3 * count / 8:
            return int(felt) + loop.reach + 1
    return None
