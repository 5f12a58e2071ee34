"""What a user says of the links."""

from typing import Any

import attrs

from lsi._base.arguments import as_integer, as_real, require


@attrs.frozen(init=False)
class Links:
    """Links that are slow, and lose messages.

    A site's message is its y and its controller's state. It is sent at the steps 0, `every`,
    2 `every` and so on, and used `delay` steps later, unless it is lost. A site holds what it last
    received, at first zero. Its own values are never late, and the plant's couplings are no links.

    Parameters
    ----------
    delay : int
        In steps. As much of it as ``controller.link_delays`` allows is free.
    every : int
        The steps from one message to the next.
    loss : float
        The probability, below 1, that a link loses a message. All losses are independent.

    Examples
    --------
    >>> lsi.Links(delay=1, every=2, loss=0.2)
    Links(delay=1, every=2, loss=0.2)
    """

    delay: int
    every: int
    loss: float

    def __init__(self, delay: int = 0, every: int = 1, loss: float = 0.0) -> None:
        loss = as_real(loss, "loss")
        if not 0 <= loss < 1:
            raise ValueError(
                f"loss is {loss:g}, but must be a probability from 0 up to, but not including, 1; "
                "for 5%, give 0.05"
            )
        steps = as_integer(delay, "delay", minimum=0), as_integer(every, "every", minimum=1)
        self.__attrs_init__(*steps, loss)


def as_links(value: Any) -> Links:
    """Read a user's `links`, where None stands for perfect ones."""
    if value is None:
        return Links()
    require(value, Links, "links")
    return value
