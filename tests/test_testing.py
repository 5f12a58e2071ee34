import pytest

import lsi
from lsi.testing import check_parameterization
from tests.mixed_maps import MixedParameterization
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


def test_a_latent_reach_that_is_too_small_is_named():
    class Cramped(lsi.IOParameterization):
        def latent_reach(self):
            return 0

    # The first state is not measured, and is pushed from two sites away.
    A = [[0.5, 0, lsi.shift(2)], [0, 0.2, 1], [0, 0, 1.2]]
    hidden = lsi.LTSIPlant(**lsi.standard_channels(A=A, B2=[0, 0, 1], C2=[0, 1, 0]))
    assert lsi.IOParameterization(hidden).minimal_extent() == 0
    with pytest.raises(ValueError, match=r"latent_reach\(\) is too small"):
        Cramped(hidden).synthesize(extent=0)
    with pytest.raises(AssertionError, match=r"latent_reach\(\) is too small"):
        check_parameterization(Cramped(hidden))


def test_a_negative_latent_reach_is_refused():
    class Negative(lsi.IOParameterization):
        def latent_reach(self):
            return -1

    with pytest.raises(ValueError, match=r"latent_reach\(\) must not be negative"):
        Negative(plant("chain")).synthesize(extent=3)


def test_a_true_refusal_of_a_users_parameterization_stays():
    with pytest.raises(lsi.InfeasibleError, match="smallest feasible extent is 3"):
        MixedParameterization(lsi.plants.SecondOrderChain()).synthesize(extent=2)
