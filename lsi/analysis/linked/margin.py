"""The loss at which a loop is no longer stable in the mean square."""

from collections.abc import Callable

import numpy as np

from lsi._base.resources import one_thread
from lsi.analysis.loop import AnyLoop
from lsi.controllers.links import Links
from lsi.errors import NumericalError

_SCANNED_LOSSES = (0.01, 0.03, *np.arange(0.1, 0.95, 0.1).tolist(), 0.95, 0.99)
_RTOL = 2e-3  # of the bracket around the margin
_LEAST_MARGIN = 1e-9  # a smaller one counts as none


def loss_margin(is_stable: Callable[[float], bool]) -> float:
    """Return the loss at which stability in the mean square first ends.

    The losses are scanned upwards, and the first step that fails is bisected.
    """
    if not is_stable(0.0):
        return 0.0
    low = 0.0
    for high in _SCANNED_LOSSES:
        if not is_stable(high):
            break
        low = high
    else:
        return 1.0
    while high - low > _RTOL * high and high > _LEAST_MARGIN:
        middle = (low + high) / 2 if low else high / 4
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low


@one_thread()
def is_sound_at(loop: AnyLoop, loss: float) -> bool:
    """Return whether the `loop` is stable or marginal in the mean square at this `loss`.

    A variance that cannot be summed counts as unstable.
    """
    links = loop.asked_links
    try:
        return loop.under(Links(links.delay, links.every, loss)).is_sound
    except NumericalError:
        return False
