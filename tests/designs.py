"""One design of every kind."""

import functools

import pytest

from tests.mixed_maps import MixedParameterization
from tests.reference import PARAMETERIZATIONS, plant

_KINDS = [
    ("SL", "chain", "extent=4"),
    ("SL", "chain", "parameter_extent=0"),
    ("IO", "chain", "extent=4"),
    ("IO", "chain_sheared", "extent=4"),
    ("SL", "chain_second_state", "extent=2"),
    ("IO", "wave", "extent=3"),
    ("SL", "platoon", "extent=[0, 1, 2]"),
    ("IO", "platoon", "extent=0"),
    ("SL", "advection", "extent=4"),
    ("SL", "mimo", "extent=4"),
    ("SL", "wave_2d", "extent=2"),
    ("state_feedback", "first_order", "extent=2"),
    ("state_feedback", "chain", "extent=2"),
    ("state_feedback", "wave", "extent=2, horizon=5"),
    ("NRF", "chain", "extent=3"),
    ("NRF", "wave", "extent=2, horizon=6, speed=2"),
    ("SL", "chain", "extent=4, horizon=6"),
    ("SL", "chain", "extent=5, speed=2"),
    ("IO", "platoon", "extent=2, speed=0.5, horizon=9"),
    ("mixed", "chain", "extent={'yx': 3, 'yy': 3, 'ux': 4, 'uy': range(-4, 5)}"),
]


@functools.cache
def design_of(kind, name, request):
    method = (PARAMETERIZATIONS | {"mixed": MixedParameterization})[kind](plant(name))
    return method.synthesize(**eval(f"dict({request})"))


every_kind = pytest.mark.parametrize("kind", _KINDS, ids="-".join)
