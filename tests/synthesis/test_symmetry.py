import pytest

import lsi
from lsi.synthesis.engine.declaration import problem_symmetries, trace
from tests.reference import plant


@pytest.mark.parametrize(
    ("name", "size"), [("chain", 2), ("platoon", 2), ("wave_2d", 8), ("advection", 1), ("mimo", 1)]
)
def test_the_group_is_found(name, size):
    P = plant(name)
    dynamics = trace(lambda m: [P.A @ m["x"]], {"x": (P.nstates, 1)}, P.dimension, "A")
    weights = trace(lambda m: [P.C1 @ m["x"]], {"x": (P.nstates, 1)}, P.dimension, "C1")
    assert len(problem_symmetries([dynamics], weights)) == size


@pytest.mark.parametrize(
    ("P", "extent"),
    [
        (plant("wave_2d"), 3),
        (plant("platoon"), 3),
        (lsi.plants.Wave(state_weight=[[1, lsi.shift(1)], [0, 1]]), 3),
        (lsi.plants.HeatRod(), [-3, -2, -1, 0, 1, 2]),
    ],
)
def test_using_symmetry_loses_nothing(P, extent):
    sl = lsi.SLParameterization(P)
    in_full = sl.model_matching(extent=extent).solve().cost
    assert sl.synthesize(extent=extent).cost == pytest.approx(in_full, rel=1e-11)
