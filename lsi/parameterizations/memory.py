"""Refuse a request that would not fit in memory, before anything large is allocated."""

from lsi.errors import TooLargeError
from lsi.parameterizations.request import Request

_BYTES_PER_SQUARE = 300  # all dense work arrays together, per squared unknown
_BYTES_PER_SAMPLE = 200  # a response and the terms of its check, per unknown and step


def require_fits(request: Request, unknowns: int, *, orbit: int = 1, steps: int = 0) -> None:
    """Raise `TooLargeError` if `unknowns` sequences, each standing for `orbit` taps, are too many.

    `steps` is the time that the speed takes to the farthest tap.
    """
    steps = max(steps, request.horizon or 0)
    needed = (
        _BYTES_PER_SQUARE + steps
    ) * unknowns**2 + _BYTES_PER_SAMPLE * unknowns * orbit * steps
    if needed > request.max_memory:
        raise TooLargeError(
            f"{request} has {unknowns:,} unknown sequences and needs about {needed / 1e9:.3g} GB, "
            f"above the limit of {request.max_memory / 1e9:.3g} GB; ask for less, or raise "
            "max_memory (in bytes)"
        )
