"""A short line that stands in for a long one, and the proof that it may.

The effect of an end or a fault fades along the line, so each long stretch of equal sites is cut.
Every site of the long line is then *like* a site of the short one: within a window, the two have
the same surroundings.

Copy each row of the short line's resolvent, within its window, to the sites that are like it. On
the long line, this gives a matrix X with ``X(z) (zI - A) = I + R(z)``, where the residual R comes
only from the edges of the windows. If the peak-to-peak gain of R is below 1, the long line is
stable, and its resolvent is ``(I + R)^-1 X``. This is the robustness theorem of system level
synthesis: see Matni, Wang and Anderson, CDC 2017.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.gramians import absolute_sum
from lsi._numerics.scaling import balancing
from lsi.analysis.machine.loop import FiniteLoop
from lsi.spatial.box import box_of
from lsi.spatial.sites import Cut

_FIRST_WINDOW = 6  # sites to each side
_MARGIN = 3  # times the loop's reach: sites beyond the window that must be alike too
_LARGEST_RESIDUAL = 0.5


class StandIn(NamedTuple):
    """The `short` loop of a `cut`. Its rows are those of the long loop, so many sites around."""

    cut: Cut
    short: FiniteLoop
    window: int

    def error(self) -> float:
        """Bound how much any row of the long line's response differs from the row that it is like.

        The bound is on the sum of the moduli. Its square bounds the change of a row's energy, since
        the change lies where the row itself has faded. It is finite only if both lines are stable.
        """
        A, B, C, _ = (M.toarray() for M in self.short.matrices)
        sites = np.arange(self.short.sites.count)
        owners = [sites.repeat(size // len(sites)) for size in (len(A), B.shape[1], len(C))]
        kinds = np.arange(len(A)) % self.short.order
        return self.error_of((A, B, C), owners, kinds)

    def error_of(self, system: Sequence[Array], owners: Sequence[Array], kinds: Array) -> float:
        """Return the bound of `error` for another system (A, B, C).

        The sites of its states, inputs and outputs are its `owners`. States of one of the `kinds`
        get the same unit at every site.
        """
        A, B, C = _in_common_units(system, kinds)
        powers = absolute_sum(A)
        if powers is None:
            return np.inf
        states, inputs, outputs = owners
        resolvent = self._profile(powers, states, states)
        residual = np.convolve(resolvent, self._profile(np.eye(len(A)) + np.abs(A), states, states))
        if residual[self.window :].sum() > _LARGEST_RESIDUAL:
            return np.inf
        seen = self._profile(C, outputs, states)
        driven = self._profile(B, states, inputs)
        detour = reduce(np.convolve, [seen, residual, resolvent, driven])
        return 4 * float(detour[self.window :].sum())

    def _profile(self, M: Array, rows: Array, columns: Array) -> Array:
        """Return, for each distance, the most that a row of ``|M|`` holds at that distance."""
        distances = box_of(self.short.sites).distances(rows, columns)
        size = distances.max(initial=0) + 1
        places = size * np.arange(len(M))[:, None] + distances
        sums = np.bincount(places.ravel(), np.abs(M).ravel(), minlength=size * len(M))
        return sums.reshape(-1, size).max(axis=0, initial=0.0)


def stand_ins(loop: FiniteLoop, most_sites: float) -> Iterator[StandIn]:
    """Yield ever longer stand-ins, up to so many sites and half of those of the `loop`."""
    margin = _MARGIN * loop.reach
    for cut in loop.sites.cuts(loop.is_typical, 2 * (_FIRST_WINDOW + margin) + 1):
        if len(cut.kept) > min(most_sites, loop.sites.count / 2):
            return
        yield StandIn(cut, loop.only(cut.kept), (cut.length - 1) // 2 - margin)


def stable_stand_ins(loop: FiniteLoop, most_states: int) -> Iterator[tuple[StandIn, float]]:
    """Yield the stand-ins that prove the `loop` stable, each with its `error`."""
    for stand_in in stand_ins(loop, most_states / loop.order):
        if not loop.has_stable_bulk:
            return
        error = stand_in.error()
        if np.isfinite(error):
            yield stand_in, error


def _in_common_units(system: Sequence[Array], kinds: Array) -> tuple[Array, Array, Array]:
    A, B, C = system
    members = scipy.sparse.eye_array(kinds.max() + 1, format="csr")[kinds]
    totals = members.T @ np.abs(A) @ members, members.T @ np.abs(B), np.abs(C) @ members
    units = balancing(*totals)[kinds]
    return A * units / units[:, None], B / units[:, None], C * units
