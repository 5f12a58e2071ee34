"""What the generated self-test expects. Each value comes with a bound on its rounding."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi.controllers.stepping import RAMP, Stepper
from lsi.export.c.tables import Kind, Tables

TRIALS = 3
FIRST_SIZE = 2.0**-12
GROWTH = 4096
"""The values of the first trial are small enough to pass most limits; those of the next are not."""

_STEPS = 3  # of the whole machine: enough for a value to pass a state and a link
_AS_GOOD_AS_NONE = 1e30  # a limit that a probe cannot exceed without overflow


def _draws() -> Iterator[float]:
    """Yield twelve-bit draws from the linear congruential generator of Numerical Recipes."""
    seed = 0
    while True:
        seed = (seed * 1664525 + 1013904223) % 2**32
        yield ((seed >> 20) - 2048) / 2048


def _drawn(draws: Iterator[float], count: int) -> Array:
    return np.array(list(islice(draws, count)))


def site_vectors(tables: Tables, eps: float) -> list[list[Any]]:
    """Return the self-test's data for each kind of site.

    They are its first site, the results of its trials, and any probes of its limits.
    """
    draws = _draws()
    found = []
    for kind in tables.kinds.kinds:
        sizes = FIRST_SIZE * GROWTH ** np.arange(TRIALS)
        trials = [_trial(tables, kind, size, size == sizes[-1], draws) for size in sizes]
        row: list[Any] = [kind.site, np.array(trials) * [1, eps]]
        if tables.is_limited:
            row.append([_probes(bounds, eps) for bounds in kind.bounds.T])
        found.append(row)
    return found


def _trial(
    tables: Tables, kind: Kind, size: float, is_manual: bool, draws: Iterator[float]
) -> Array:
    """Return the results (step, row) of the C function ``trial``, each with the size of its terms.

    Every message counts as prompt here, so the C code has to make up for the late ones.
    """
    m, p, order = tables.sizes
    wiring = tables.wiring
    link, entry = wiring.slots
    _, signs, is_own = (table[kind.site] for table in wiring.sources(tables.sites))
    gain = tables.gains[kind.law]
    low, high, down, up = kind.bounds

    state = size * _drawn(draws, order)
    _drawn(draws, p)  # the reference, which y contains too
    error = size * _drawn(draws, p) * ~kind.blind
    manual = size * _drawn(draws, m)
    is_late = (wiring.free > 0) & tables.waits
    messages = np.zeros((len(is_late), wiring.message_size))
    for number in np.argsort(is_late, kind="stable"):
        messages[number] = size * _drawn(draws, wiring.message_size)
    received = signs * messages[link, tables.entries[p + order :]]

    results = []
    last = np.zeros(m)
    state_size = np.abs(state)
    last_size = np.zeros(m)
    for step in range(2):
        is_due = ~wiring.ahead | (step > 0)
        message = np.append(error, state)
        held = np.where(is_own, signs * message[entry], received * is_due)
        commanded, state = np.split(gain @ np.append(message, held), [m])
        sizes = np.append(np.abs(error), state_size)
        sizes = np.append(sizes, np.where(is_own, sizes[entry], np.abs(received)))
        u_size, state_size = np.split(np.abs(gain) @ sizes, [m])
        if is_manual and step:
            state = state + kind.absorbing @ (last - commanded) / RAMP
            state_size = state_size + np.abs(kind.absorbing) @ (last_size + u_size) / RAMP
            commanded = last
        u = np.clip(np.clip(commanded, last + down, last + up), low, high)
        last = manual if is_manual and not step else u
        state = state + kind.tracking @ (last - commanded)
        last_size = last_size + u_size + np.abs(last)
        state_size = state_size + np.abs(kind.tracking) @ last_size
        operations = (step + 1) * (gain.shape[1] + 2 * m + 2)
        results.append([np.append(last, state), operations * np.append(last_size, state_size)])
        if not step and is_late.any():  # the state still lacks what the late messages will add
            owed = gain[m:, p + order :] @ (received * (is_late[link] & is_due & ~is_own))
            results[0][0][m:] -= owed
    return np.swapaxes(results, 1, 2)


def _probes(bounds: Array, eps: float) -> list[list[Any]]:
    """Return a last and a wanted u that meet each of these limits alone, and the u that results."""
    low, high, down, up = bounds
    finite = [abs(bound) for bound in bounds if abs(bound) < _AS_GOOD_AS_NONE]
    far = 4 * max(finite, default=0.0) + 1
    floor = max(low, -far)
    ceiling = min(high, far)
    rising_from = max(min(0.0, ceiling - min(up, far)), floor)
    falling_from = min(max(0.0, floor - max(down, -far)), ceiling)
    probes = []
    for last, wanted in ((floor, -2), (ceiling, 2), (falling_from, -2), (rising_from, 2)):
        u = min(max(min(max(wanted * far, last + down), last + up), low), high)
        probes.append([last, wanted * far, [u, 2 * eps * (abs(u) + abs(last))]])
    return probes


def machine_sums(tables: Tables, eps: float) -> Array:
    """Return, for each step of the self-test, a weighted sum of all u and its tolerance.

    The last step lacks its first measurement.
    """
    m, p, order = tables.sizes
    count = tables.sites.count
    draws = _draws()
    stepper = Stepper(tables.laws, tables.sites, None, None, tables.limits)
    gains = np.abs(tables.gains).max(axis=0)
    tracking = np.abs(tables.limits.anti_windup.kinds).max(axis=0)
    entries = [entry for entry, _ in tables.terms]
    state = np.zeros(order)
    y = np.zeros((count, p))
    found = []
    for step in range(1, _STEPS + 1):
        before = y[0, 0]
        y = _drawn(draws, count * p).reshape(count, p) * ~tables.blind
        if step == _STEPS:
            y[0, 0] = before
        u = stepper.guarded_step(y, None, None)
        terms, state = np.split(gains @ np.append(np.ones(p), state)[entries], [m])
        terms = terms + np.abs(u).max(axis=0)
        state = state + tracking @ terms
        roundings = step * (len(entries) + m + 2) + count * m
        tolerance = eps * roundings * count * terms.sum()
        found.append([_drawn(draws, count * m) @ u.ravel(), tolerance])
    return np.array(found)
