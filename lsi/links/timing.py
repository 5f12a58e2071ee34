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


def timing(gains: Array, shape: tuple[int, int], slots: tuple[Array, Array], free: Array) -> Timing:
    """Return a timing that keeps these `free` delays, or else the longest that need no slot ahead.

    `gains` are (law, row, term), from a site's ``[y; xi; slots]`` to its ``[u; xi+]``. `shape`
    holds the sizes of u and y, and `slots` each slot's link and entry.
    """
    link, entry = slots
    ahead = np.zeros(len(link), dtype=bool)
    if not free.any() or gains.shape[1] == shape[0]:
        return Timing(free, ahead)
    until_u, until_state = _first_effects(gains, shape, link, int(free.max()))
    state = entry - shape[1]
    never = until_state.max() + free.max() + 2

    def until_read(readers: Array) -> Array:
        """The steps until each slot changes a state that these slots read."""
        return until_state[state[readers & (state >= 0)]].min(axis=0, initial=never)

    allowed = np.minimum(until_u, until_read(~ahead))
    while True:
        waits = free[link] - ahead
        is_late = np.minimum(until_u, until_read(~ahead)) < waits
        # The next xi is sent before the messages of this step arrive, even the prompt ones.
        is_late |= until_read(ahead) <= np.where(ahead, waits, np.maximum(waits, 1))
        if not is_late.any():
            return Timing(free, ahead)
        if (is_late & (ahead | (state < 0) | (free[link] == 0))).any():
            shortened = free.copy()
            np.minimum.at(shortened, link, allowed)
            return Timing(shortened, np.zeros(len(link), dtype=bool))
        ahead = ahead | is_late


def _first_effects(
    gains: Array, shape: tuple[int, int], link: Array, longest: int
) -> tuple[Array, Array]:
    """Return the steps until each slot changes u, and until it changes each entry of xi."""
    m, p = shape
    order = gains.shape[1] - m
    on_state = gains[:, :, p : p + order]
    effect = gains[:, :, p + order :]
    sizes = [np.abs(effect).max(axis=0)]
    for _ in range(longest + order):
        effect = on_state @ effect[:, m:]
        sizes.append(np.abs(effect).max(axis=0))
    largest = np.zeros(link.max() + 1)
    np.maximum.at(largest, link, np.max(sizes, axis=(0, 1)))
    is_felt = np.array(sizes) > _RESIDUE * largest[link]
    steps = np.where(is_felt.any(axis=0), is_felt.argmax(axis=0), len(sizes))
    return steps[:m].min(axis=0), steps[m:] + 1
