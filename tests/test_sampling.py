import control
import numpy as np
import pytest

import lsi
from lsi import SpatialTF, shift, z


def lag(dt):
    return control.tf([1, 0], [1, -0.5], dt)


def rod(dt):
    return lsi.LTSIPlant(**lsi.plants.HeatRod().blocks, dt=dt)


def tuned(a, b):
    return lsi.tune(rod(a), start=lsi.Controller(D=-0.5, dt=b)).controller


def member(a, b):
    family = lsi.SLParameterization(rod(a)).family(extent=2)
    return family.responses(np.ones((family.nparameters, 1)) * SpatialTF(lag(b))).L


JOINS = {
    "sum": lambda a, b: SpatialTF(lag(a)) + lag(b),
    "product": lambda a, b: (SpatialTF(lag(a)) * shift(1) @ control.ss(lag(b))).tap(1).T[0],
    "quotient": lambda a, b: (z / SpatialTF(lag(a)) / lag(b)).toeplitz(1, 1),
    "block": lambda a, b: SpatialTF.block([[lag(a), 1, lag(b)]]),
    "taps": lambda a, b: SpatialTF({0: lag(a), 1: lag(b)}),
    "export": lambda a, b: SpatialTF(lag(a)).to_control(b),
    "minimizer": lambda a, b: lsi.ModelMatchingProblem(lag(a), lag(b)).solve().f.to_control(),
    "free parameter": lambda a, b: lsi.SLParameterization(rod(a)).responses(lag(b)).L,
    "family": member,
    "tuning": tuned,
}


@pytest.mark.parametrize("join", JOINS.values(), ids=JOINS)
def test_periods_that_fit_are_kept_and_others_refused(join):
    for pair in [(0.3, 3 * 0.1), (0.3, True), (None, 0.3), (True, 0.3)]:
        assert join(*pair).dt == pytest.approx(0.3)
    with pytest.raises(ValueError, match=r"dt=0\.[35], but .* dt=0\.[35];"):
        join(0.3, 0.5)


@pytest.mark.parametrize(("a", "b"), [(0.1, True), (0.1, None), (True, 0.1), (None, 0.1)])
def test_an_unspecified_period_fits_any_loop(a, b):
    law = lsi.Controller(D=-0.5, dt=b)
    assert lsi.verify(rod(a), law).stable
    assert lsi.simulate(rod(a), law, 3, 2).time.tolist() == [0, 0.1]


def test_a_design_keeps_the_plants_period(tmp_path):
    for dt in (0.05, True):
        lsi.save(design := lsi.SLParameterization(rod(dt)).synthesize(extent=2), tmp_path / "d")
        for version in (design, lsi.load(tmp_path / "d")):
            systems = version.performance.tap(0), version.responses.L.tap(1)
            periods = [G.to_control().dt for G in systems] + [version.controller.to_control(3).dt]
            assert [repr(period) for period in periods] == [repr(dt)] * 3
    problem = lsi.SLParameterization(rod(0.05)).model_matching(parameter_extent=1)
    assert (problem.solve().f * shift(1)).dt == 0.05
