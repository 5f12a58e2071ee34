import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given

from lsi._numerics.cone_programs import ConeProgram, Rows, solve_cone_program
from tests.strategies import generators


@given(generators)
def test_it_agrees_with_clarabel(rng):
    normal, sums = rng.standard_normal, np.kron(np.eye(2), rng.uniform(0.5, 1, 4))
    linear, moduli = Rows(normal((2, 5)), np.full(2, 15.0)), Rows(normal((8, 5)), normal(8))
    cones = Rows(normal((6, 4, 5)) * [[0.1], [1], [1], [1]], normal((6, 4)) + np.eye(4)[0] * 8)
    ball = Rows(np.eye(6, 5, -1)[None], np.eye(1, 6) * rng.uniform(0.5, 5))
    cost, y = normal(5), cp.Variable(5)
    bounds = [linear.matrix @ y + linear.offset >= sums @ cp.abs(moduli.matrix @ y + moduli.offset)]
    bounds += [cp.SOC(M[0] @ y + c[0], M[1:] @ y + c[1:]) for M, c in zip(*cones, strict=True)]
    bounds.append(cp.norm(y) <= ball.offset[0, 0])
    least = cp.Problem(cp.Minimize(cost @ y), bounds).solve(solver=cp.CLARABEL)
    y.value, lower_bound = solve_cone_program(
        ConeProgram(cost, linear, sums, moduli, [cones, ball])
    )
    assert [cost @ y.value, lower_bound] == pytest.approx([least, least], abs=1e-5)
    assert max(np.max(bound.violation()) for bound in bounds) < 1e-5


def test_rounding_that_outlasts_the_gap_leaves_a_bound(monkeypatch):
    """The constant that is nearest to some numbers, in the sum of the moduli, is their median."""
    monkeypatch.setattr("lsi._numerics.cone_programs._TARGET_GAP", 0.0)
    monkeypatch.setattr("lsi._numerics.cone_programs._MOST_STEPS", 20)
    numbers = np.arange(7.0) ** 2 / 36
    linear, moduli = Rows(np.eye(1, 2, 1), np.zeros(1)), Rows(np.tile([1.0, 0], (7, 1)), -numbers)
    y, bound = solve_cone_program(ConeProgram(np.eye(2)[1], linear, np.ones((1, 7)), moduli, []))
    assert [y[0], bound] == pytest.approx([0.25, np.abs(numbers - 0.25).sum()])
