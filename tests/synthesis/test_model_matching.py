import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

import lsi
from examples.benchmarks.baselines import model_matching_by_scipy
from lsi import ModelMatchingProblem, z
from tests.reference import plant
from tests.strategies import generators, random_tf


def by_least_squares(V, h, steps=90):
    """The optimum over f of `steps` samples, which for these poles is the true one."""
    (v,), (target,) = V.impulse_response(2 * steps).values(), h.impulse_response(2 * steps).values()
    matrix = sum(np.kron(np.eye(2 * steps, steps, -t), v[t]) for t in range(2 * steps))
    target = target.reshape(len(matrix), -1)
    return np.linalg.norm(matrix @ scipy.linalg.lstsq(matrix, target)[0] - target)


@settings(max_examples=6)
@given(generators)
def test_it_agrees_with_long_least_squares(rng):
    V, h = random_tf(rng, (5, 2), 0), random_tf(rng, (5, 2), 0)
    solution = ModelMatchingProblem(V, h).solve()
    assert solution.cost == pytest.approx(by_least_squares(V, h), rel=1e-7)
    f = lsi.SpatialTF(solution.f.to_control())
    assert (V @ f + h).h2_norm() == pytest.approx(solution.cost, rel=1e-9)


@pytest.mark.parametrize(("name", "E"), [("chain", 12), ("advection", 6), ("wave_2d", 2)])
def test_the_papers_problems_agree_with_scipy(name, E):
    problem = lsi.SLParameterization(plant(name)).model_matching(parameter_extent=E)
    assert problem.solve().cost == pytest.approx(model_matching_by_scipy(problem), rel=1e-7)


def test_systems_keep_their_own_read_only_copies():
    A = np.array([[0.5]])
    problem = ModelMatchingProblem(1 / z, lsi.StateSpace(A, 1, 1, 2))
    A[0, 0] = 7
    assert problem.h(1.0).item() == 4
    with pytest.raises(ValueError, match="read-only"):
        problem.h.A[0, 0] = 7
    with pytest.raises(ValueError, match="do not fit together"):
        lsi.StateSpace(np.eye(2), 1, 1, 1)


def test_python_control_systems():
    """With a zero at 2, the part of h that cannot be matched is sqrt(1 - 1/4) h(2)."""
    V, h = control.tf([1, -2], [1, 0], 0.1), control.ss(control.tf([1, 0], [1, -0.5], 0.1))
    assert ModelMatchingProblem(V, h).solve().cost == pytest.approx(np.sqrt(0.75) * h(2).real)


@pytest.mark.parametrize(
    ("V", "h", "cost"),
    [
        ([[1], [1]], [1, 0], np.sqrt(0.5)),
        ([[1, 1], [1, 1]], [1, 0], np.sqrt(0.5)),  # not unique
        (z**-2, 1 + 2 / z + 3 / z**2, np.sqrt(5)),  # no direct term
        (1 - 0.5 / z, 1 / (z - 0.3), 0),
        (0, 3, 3),
        (1, 0, 0),
    ],
)
def test_singular_problems(V, h, cost):
    assert ModelMatchingProblem(V, h).solve().cost == pytest.approx(cost, abs=1e-10)


@pytest.mark.parametrize("V", [1 - 1 / z, 1 + z**-2, (1 - 1 / z) ** 2])
def test_a_zero_on_the_circle_has_no_optimum(V):
    with pytest.raises(lsi.NumericalError, match="unit circle"):
        ModelMatchingProblem(V, 1).solve()


def test_an_ill_conditioned_basis_is_refused():
    problem = lsi.SLParameterization(plant("platoon_lag_fast")).model_matching(parameter_extent=3)
    with pytest.raises(lsi.NumericalError):
        problem.solve()


@pytest.mark.parametrize(
    ("V", "h", "message"),
    [
        (1 / (z - 1), 1, "V is unstable"),
        (1, z, "h is improper"),
        (lsi.shift(1), 1, "V depends on theta"),
        (np.ones((2, 1)), 1, "h has 1 rows, but V has 2"),
        (1, np.nan, "h has a NaN"),
        (control.tf(1, [1, 1]), 1, "continuous time"),
        (control.tf([1, 0], 1, 1), 1, "V is improper"),
        (control.tf(1, [1, 0], 1), control.tf(1, [1, 0], 2), "dt=1, but h has dt=2"),
    ],
)
def test_errors(V, h, message):
    with pytest.raises(ValueError, match=message):
        ModelMatchingProblem(V, h)
