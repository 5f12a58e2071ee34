"""Messages on their way, step by step."""

from collections import deque
from typing import Any

import numpy as np

from lsi.algebra.sites.sites import Sites
from lsi.base.arguments import Array, as_array, as_generator
from lsi.links.wiring import Wiring


def loss_generator(seed: Any) -> np.random.Generator:
    """A stream of its own, so that the losses leave the seed's noise as it is."""
    return as_generator(seed).spawn(1)[0]


def as_arrivals(value: Any, sites: Sites, links: int, steps: tuple[int, ...] = ()) -> Array:
    """A user's pattern as (*steps, count, links). Axes that are left out at its end are alike."""
    marks, wanted = as_array(value, "arrivals"), (*steps, *sites.shape, links)
    if not np.isin(marks, (0, 1)).all():
        raise ValueError("arrivals must hold only True and False")
    shape = (*marks.shape, *[1] * (len(wanted) - marks.ndim))
    if len(shape) > len(wanted) or any(n not in (1, m) for n, m in zip(shape, wanted, strict=True)):
        raise ValueError(
            f"arrivals has shape {marks.shape}, but must have {wanted}, or its first axes; the "
            "last is for the controller's offsets other than 0"
        )
    return sites.gathered(np.broadcast_to(marks.reshape(shape) != 0, wanted))


class Traffic:
    """What each site holds, as (count, slot), and what is in flight."""

    def __init__(self, wiring: Wiring, sites: Sites, seed: Any) -> None:
        (self._link, entry), (sources, self._signs, self._own) = wiring.slots, wiring.sources(sites)
        self._places = sources * wiring.reads.shape[1] + entry
        self._nmeasurements = wiring.nmeasurements
        self._links, self._rng = wiring.links, loss_generator(seed)
        self._ahead = wiring.ahead & ~self._own
        self._delays = wiring.delays[self._link] + wiring.ahead
        self._flying: deque[tuple[int, Array, Array]] = deque()
        self._time, self._values = 0, np.zeros(sources.shape)
        self.held = np.zeros(sources.shape)
        self.arrivals = np.zeros((sites.count, len(wiring.offsets)), dtype=bool)

    def begin(self, arrivals: Array | None) -> None:
        """Deliver the earlier messages that are due, and decide the fate of this step's."""
        for sent, values, arrives in self._flying:
            np.copyto(self.held, values, where=arrives & (self._delays == self._time - sent))
        if self._time % self._links.every:
            arrivals = np.zeros_like(self.arrivals)
        elif arrivals is None:
            arrivals = self._rng.random(self.arrivals.shape) >= self._links.loss
        self.arrivals, self._arrives = arrivals, arrivals[:, self._link] & ~self._own

    def send(self, messages: Array) -> Array:
        """What is then held. A second call within a step replaces the first."""
        self._values = messages.take(self._places) * self._signs
        np.copyto(self.held, self._values, where=self._arrives & (self._delays == 0) | self._own)
        return self.held

    def end(self, state: Array) -> None:
        """Send this step's messages on their way. Slots that are ahead take the next `state`."""
        if self._time % self._links.every == 0:
            if self._ahead.any():
                coming = np.pad(state, ((0, 0), (self._nmeasurements, 0))).take(self._places)
                self._values = np.where(self._ahead, coming * self._signs, self._values)
            self._flying.append((self._time, self._values, self._arrives))
        self._time += 1
        while self._flying and self._time - self._flying[0][0] > self._delays.max(initial=0):
            self._flying.popleft()
