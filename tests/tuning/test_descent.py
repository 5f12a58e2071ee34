"""The search takes any map from parameters to taps."""

import numpy as np
import pytest

import lsi
from lsi.analysis.gradients.cost import Cost
from lsi.analysis.gradients.structure import TapMap
from lsi.goals import hinf
from lsi.goals.specification import Specification
from lsi.tuning.search.descent import BarrierModel, Descent
from lsi.tuning.search.lattice import LatticeProblem
from lsi.tuning.search.penalty import PenaltyModel
from lsi.tuning.search.problem import Clock

ROD = lsi.plants.HeatRod()


class Bell(TapMap):
    """Three taps from the logarithms of a height and of a fall per hop."""

    def values(self, x):
        return -np.exp(x[0] - np.exp(x[1]) * np.array([1, 0, 1]))

    def jacobian(self, x):
        return self.values(x)[:, None] * np.array([[1, -np.exp(x[1])], [1, 0], [1, -np.exp(x[1])]])


@pytest.mark.parametrize(
    "objective", [lsi.H2(), lsi.Hinf() + lsi.L1(), lsi.SpectralRadius() + lsi.H2()]
)
def test_a_nonlinear_map_reaches_the_optimum_of_the_linear_one(objective):
    problem, x = LatticeProblem.of([ROD], Clock.of(None)), np.array([-1.0, 1.0])
    bell = Bell(np.arange(-1, 2)[:, None], np.ones((3, 1, 1), bool), 0, 0, [np.eye(1, dtype=int)])
    goals, grids = Specification(objective), problem.grids(bell)
    model = PenaltyModel(problem, goals) if goals else BarrierModel(problem)
    descent = Descent(problem, model, Cost.of(problem.scaled, grids, bell), grids, x)
    assert descent.visit(x)
    right = lsi.tune(ROD, communication_extent=1, order=0, objective=objective).value
    assert descent.run(16).measures[0] == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("dt", [0.25, 3])
def test_the_smooth_peak_starts_at_the_verified_one(monkeypatch, dt):
    turn = 0.95 * np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    plant = lsi.LTSIPlant(**lsi.standard_channels(turn, [0, 0.01], [1, 0]), dt=dt)
    angles, search = [], hinf._high_points
    monkeypatch.setattr(
        hinf, "_high_points", lambda *given: angles.append(given[-1][0, 0]) or search(*given)
    )
    lsi.tune(plant, communication_extent=0, order=0, objective=lsi.Hinf())
    assert angles[0] == pytest.approx(1, abs=0.05)  # that of the poles, in radians per step
