"""Which slots must carry a neighbour's next state, for its message to be as late as it may.

A design counts the delay of a state from the step that computes it, which is one step before the
state is sent. So its messages carry the next xi too. Such a slot is *ahead*: the value that is sent
in one step is held from the following step on.
"""

from typing import NamedTuple

import numpy as np

from lsi.base.arguments import Array

_RESIDUE = 1e-9  # beside the largest effect of a link, one that comes too early is rounding


class Timing(NamedTuple):
    """For each link the delay that is `free`, and for each slot whether it is `ahead`."""

    free: Array
    ahead: Array


def timing(gain: Array, shape: tuple[int, int], slots: tuple[Array, Array], free: Array) -> Timing:
    """Return a timing that keeps these `free` delays, or else the longest that need no slot ahead.

    The `gain` leads from a site's ``[y; xi; slots]`` to its ``[u; xi+]``. `shape` holds the sizes
    of u and y, and `slots` each slot's link and entry. A neighbour may read only a mixture of the
    states, so those of one link are ahead together.
    """
    link, entry = slots
    is_state = entry >= shape[1]
    no_slot = np.zeros(len(link), dtype=bool)
    if not free.any() or not is_state.any():
        return Timing(free, no_slot)
    until_u, until_read = _first_effects(gain, shape, slots, int(free.max()))
    is_ahead = np.zeros(len(free), dtype=bool)
    while True:
        ahead = is_ahead[link] & is_state
        waits = free[link] - ahead
        until_now = np.vstack([until_u, until_read[~is_ahead]]).min(axis=0)
        until_next = until_read[is_ahead].min(axis=0, initial=free.max() + 2)
        # The next xi is sent before the messages of this step arrive, even the prompt ones.
        is_late = (until_now < waits) | (until_next <= np.where(ahead, waits, np.maximum(waits, 1)))
        if not is_late.any():
            return Timing(free, ahead)
        if (is_late & (ahead | ~is_state | (free[link] == 0))).any():
            shortened = free.copy()
            np.minimum.at(shortened, link, np.minimum(until_u, until_read.min(axis=0)))
            return Timing(shortened, no_slot)
        is_ahead[link[is_late]] = True


def _first_effects(
    gain: Array, shape: tuple[int, int], slots: tuple[Array, Array], longest: int
) -> tuple[Array, Array]:
    """Return the steps until each slot changes u, and what the neighbour on each link reads."""
    m, p = shape
    link, entry = slots
    order = len(gain) - m
    on_slots = gain[:, p + order :]
    readers = np.zeros((link.max() + 1, m + order, p + order))
    readers[link, :, entry] = on_slots.T
    sizes = [np.vstack([np.abs(on_slots[:m]).max(axis=0), np.zeros((len(readers), len(link)))])]
    state = on_slots[m:]
    for _ in range(longest + 2):
        effect = gain[:, p : p + order] @ state
        read = np.abs(readers[:, :, p:] @ state).max(axis=1)
        sizes.append(np.vstack([np.abs(effect[:m]).max(axis=0), read]))
        state = effect[m:]
    largest = np.zeros(len(readers))
    np.maximum.at(largest, link, np.max(sizes, axis=(0, 1)))
    is_felt = np.array(sizes) > _RESIDUE * largest[link]
    steps = np.where(is_felt.any(axis=0), is_felt.argmax(axis=0), len(sizes) + 1)
    return steps[0], steps[1:]
