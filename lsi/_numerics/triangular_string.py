"""The sum of all squared gains of a long, block triangular string, at given frequencies.

The sites are swept downstream in groups, with unit noise on every input. A step moves the
covariance of a window of states and inputs on by one group, and collects the variance of one
group's outputs. All steps between the ends are alike, so they are composed by squaring.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import adjoint, resolvent

_END_STEPS = 3  # steps at each end whose window holds the first or the last group


class _Step(NamedTuple):
    """``P -> move P move* + noise``, which collects ``trace(view P) + gain``; one per frequency."""

    move: Array
    noise: Array
    view: Array
    gain: Array

    def then(self, later: "_Step") -> "_Step":
        return _Step(
            later.move @ self.move,
            later.move @ self.noise @ adjoint(later.move) + later.noise,
            self.view + adjoint(self.move) @ later.view @ self.move,
            self.gain + later.gain + (later.view * self.noise.conj()).sum(axis=(1, 2)).real,
        )


def squared_gains(system: Sequence[Any], cuts: Array, z: Array) -> Array:
    """Return the squared Frobenius gain of the sparse system (A, B, C, D) at each `z`.

    Its groups of sites lie between the `cuts`. A couples a group only to the one before it, and the
    others only to both neighbours. All groups but the first and the last are alike.
    """
    count = len(cuts) - 1
    ends = sorted(
        {*range(min(_END_STEPS + 1, count + 1)), *range(max(count - _END_STEPS, 0), count + 1)}
    )
    steps = [_step(system, cuts, group, z) for group in ends]
    skipped = count + 1 - len(ends)
    if skipped:
        power = alike = _step(system, cuts, _END_STEPS + 1, z)
        for bit in f"{skipped:b}"[1:]:
            power = power.then(power).then(alike) if bit == "1" else power.then(power)
        steps.insert(_END_STEPS + 1, power)
    return reduce(_Step.then, steps).gain


def _step(system: Sequence[Any], cuts: Array, group: int, z: Array) -> _Step:
    """Find this group's states, and the outputs of the one before."""
    A, B, C, D = system

    def span(size: int, first: int, last: int) -> slice:
        """Return the entries of the groups from `group` + `first` to `group` + `last`."""
        low, high = cuts[np.clip([group + first, group + last + 1], 0, len(cuts) - 1)]
        return slice(low * size // cuts[-1], high * size // cuts[-1])

    def count(entries: slice) -> int:
        return int(entries.stop - entries.start)

    outputs, inputs = D.shape
    states = A.shape[0]
    known = span(states, -2, -1)
    here = span(states, 0, 0)
    rows = span(outputs, -1, -1)
    noises = span(inputs, -2, 1)
    # Each signal is a matrix over [known states; noises], and the window holds all but fresh noise.
    window = count(known) + (count(span(inputs, -2, 0)) if group else 0)
    inflow = np.hstack([A[here, known].toarray(), B[here, noises].toarray()])
    new = resolvent(z, A[here, here].toarray(), inflow)
    seen = (
        np.hstack([C[rows, known].toarray(), D[rows, noises].toarray()])
        + C[rows, here].toarray() @ new
    )
    old = np.broadcast_to(np.eye(new.shape[2]), (len(z), new.shape[2], new.shape[2]))
    stay = old[:, count(span(states, -2, -2)) : count(known)]
    after = np.hstack([stay, new, old[:, count(known) + count(span(inputs, -2, -2)) :]])
    return _Step(
        after[..., :window],
        after[..., window:] @ adjoint(after[..., window:]),
        adjoint(seen[..., :window]) @ seen[..., :window],
        (np.abs(seen[..., window:]) ** 2).sum(axis=(1, 2)),
    )
