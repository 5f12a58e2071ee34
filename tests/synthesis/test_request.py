import tracemalloc

import numpy as np
import pytest

import lsi
from tests.reference import plant

SL = lsi.SLParameterization(plant("platoon"))


@pytest.mark.parametrize(
    "extent",
    [
        np.int8(1),
        1.0,
        np.array([[1]], dtype=np.uint8),
        range(-1, 2),
        {0, 1, -1},
        [1, 0, -1, 0],
        [(-1,), (0,), (1,)],
        np.array([[-1.0, 0, 1]]),
        np.arange(-1, 2)[:, None],
        {"R": 1, "N": range(-1, 2), "M": 1, "L": np.int64(1)},
    ],
)
def test_extents_as_people_type_them(extent):
    assert SL.synthesize(extent=extent).cost == pytest.approx(2.818805820955, rel=1e-10)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "neither"),
        ({"extent": 1, "parameter_extent": 1}, ValueError, "both"),
        ({"extent": True}, TypeError, "extent must be a number, not the bool"),
        ({"extent": np.array([[True]])}, TypeError, "bool"),
        ({"extent": [True]}, TypeError, "bool"),
        ({"extent": "2"}, TypeError, "extent must hold real numbers"),
        ({"extent": -1}, ValueError, "extent must not be negative"),
        ({"extent": []}, ValueError, "extent is empty"),
        ({"extent": [0, (0, 1)]}, ValueError, "mixed dimension"),
        ({"extent": [(0, 1)]}, ValueError, "lattice has dimension 1"),
        ({"extent": {"R": 1}}, ValueError, "must name exactly R, N, M, L"),
        ({"parameter_extent": -1}, ValueError, "parameter_extent must not be negative"),
        ({"parameter_extent": 1.5}, ValueError, "parameter_extent must be a whole number"),
        ({"parameter_extent": np.nan}, ValueError, "parameter_extent has a NaN"),
        ({"extent": 1, "horizon": 2.5}, ValueError, "horizon must be a whole number"),
        ({"extent": 1, "speed": 0}, ValueError, "speed must be positive"),
    ],
)
def test_bad_requests(arguments, error, message):
    with pytest.raises(error, match=message):
        SL.synthesize(**arguments)


@pytest.mark.parametrize("kind", [lsi.SLParameterization, lsi.IOParameterization])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("chain", {"extent": 10**9}),
        ("chain", {"extent": range(10**9)}),
        ("wave_2d", {"extent": 10**4}),
        ("wave_2d", {"extent": 10**12}),
        ("wave_2d", {"parameter_extent": 10**4}),
        ("chain", {"extent": 4, "horizon": 10**9}),
        ("chain", {"parameter_extent": 10**9, "horizon": 5}),
        ("platoon", {"extent": 4, "speed": 1e-9}),
    ],
)
def test_a_huge_request_is_refused_before_it_allocates(kind, name, arguments):
    method = kind(plant(name))
    tracemalloc.start()
    with pytest.raises(lsi.TooLargeError, match=r"unknown sequences.*limit of 4 GB.*max_memory"):
        method.synthesize(**arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_the_limit_can_be_moved():
    with pytest.raises(lsi.TooLargeError):
        SL.synthesize(extent=1, max_memory=1e3)
    assert SL.synthesize(extent=1, max_memory=1e12).request == {"extent": 1}
