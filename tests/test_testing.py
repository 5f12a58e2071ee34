import pytest

import lsi
from examples.custom_factorization import MixedParameterization
from lsi.testing import check_parameterization
from tests.reference import PARAMETERIZATIONS, plant


@pytest.mark.parametrize("kind", [*PARAMETERIZATIONS.values(), MixedParameterization])
@pytest.mark.parametrize("name", ["chain", "platoon"])
def test_ours_pass(kind, name):
    check_parameterization(kind(plant(name)))


class TooWeak(lsi.SLParameterization):
    def equations(self, maps):
        return super().equations(maps)[:2]


class WrongPerformance(lsi.SLParameterization):
    def performance(self, maps):
        return 2 * super().performance(maps)


@pytest.mark.parametrize("kind", [TooWeak, WrongPerformance])
def test_mistakes_fail(kind):
    with pytest.raises(AssertionError, match="not the closed loop"):
        check_parameterization(kind(plant("chain")))


@pytest.mark.parametrize(
    ("equation", "message"),
    [(lambda L: L * L, "must be affine"), (lambda L: L / (lsi.z - 0.5), "must be polynomial")],
)
def test_equations_that_the_engine_cannot_take(equation, message):
    class Custom(lsi.SLParameterization):
        def equations(self, maps):
            return [equation(maps.L)]

    with pytest.raises(ValueError, match=message):
        Custom(plant("chain")).synthesize(extent=3)
