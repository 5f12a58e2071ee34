"""Each norm of an affine map, as a bound from below that a cone program can hold.

`exact` gives the true norm at x, and tightens the bound so that it is exact there too.
"""

import attrs
import numpy as np

from lsi.arguments import Array
from lsi.solvers.gramian import compressed
from lsi.synthesis.convex.affine_map import AffineMap
from lsi.synthesis.convex.cuts import PeakGain
from lsi.synthesis.convex.part import Part, Relaxed

_FIRST_BINS, _BIN_GROWTH = 24, 1.15  # single steps, and then ever longer bins
_HIDDEN = 1e-7  # of a row's sum, by changes of sign within a bin, for that bin to stay whole


@attrs.define(eq=False)
class Energy:
    """The H2 norm, which needs no relaxation."""

    part: Part
    _known: tuple[AffineMap, Relaxed] | None = None

    def relaxed(self) -> Relaxed:
        own = self.part.map
        if self._known is None or self._known[0] is not own:
            root = np.zeros((1, own.basis.size + 1))
            for kind, count in enumerate(self.part.counts.sum(axis=0)):
                if count:
                    root = compressed(np.vstack([root, np.sqrt(count) * own.in_time(kind)]))
            self._known = own, Relaxed(root[None])
        return self._known[1]

    def exact(self, x: Array) -> float:
        return self.relaxed().at(x)


@attrs.define(eq=False)
class PeakToPeak:
    """The L1 norm, from below by the moduli of sums over bins of time; `starts` marks the bins."""

    part: Part
    starts: dict[int, Array] = attrs.field(factory=dict)
    _known: dict[int, tuple[tuple[AffineMap, int], Array]] = attrs.field(factory=dict)

    def _bins(self, kind: int) -> Array:
        steps = self.part.map.steps
        later = _FIRST_BINS * _BIN_GROWTH ** np.arange(np.log(steps) / np.log(_BIN_GROWTH))
        usual = np.concatenate([np.arange(_FIRST_BINS), later, self.starts.get(kind, [])])
        return np.unique(usual[usual < steps].astype(int))

    def _rows(self, kind: int) -> Array:
        own, bins = self.part.map, self._bins(kind)
        if self._known.get(kind, (None,))[0] != (own, len(bins)):
            self._known[kind] = (own, len(bins)), np.add.reduceat(own.in_time(kind), bins)
        return self._known[kind][1]

    def relaxed(self) -> Relaxed:
        counts, own = self.part.counts, self.part.map
        kinds = np.flatnonzero(counts.any(axis=0)).tolist()
        rows = list(map(self._rows, kinds))
        matrix = np.vstack([np.zeros((0, own.basis.size + 1)), *rows])
        sums, sizes = (
            counts[:, np.repeat(kinds, list(map(len, rows))).astype(int)],
            np.abs(matrix).max(axis=1),
        )
        felt = sizes > _HIDDEN**2 * sizes.max(initial=0.0)
        return Relaxed(matrix[felt], sums[:, felt])

    def exact(self, x: Array) -> float:
        counts, samples = self.part.counts, self.part.map.samples(x)
        norm = float((counts @ np.abs(samples).sum(axis=1)).max())
        for kind in np.flatnonzero(counts.any(axis=0)).tolist():
            bins, own = self._bins(kind), samples[kind]
            hidden = np.add.reduceat(np.abs(own), bins) - np.abs(np.add.reduceat(own, bins))
            turns = np.flatnonzero(own[1:] * own[:-1] < 0) + 1
            matters = hidden[np.searchsorted(bins, turns, "right") - 1] > _HIDDEN * norm
            self.starts[kind] = np.union1d(self.starts.get(kind, []), turns[matters])
        return norm


Relaxation = Energy | PeakToPeak | PeakGain
