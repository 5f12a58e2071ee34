import pickle

import control
import numpy as np
import pytest
import slycot
from hypothesis import given, settings

import lsi
from lsi import H2, L1, DiskMargin, Hinf
from tests.mixed_maps import MixedParameterization
from tests.oracles import gains, ring
from tests.reference import FIELD_CASES, field_plant, goals_of, plant
from tests.strategies import generators, random_plant, waves

WAVE = lsi.plants.Wave()
SL = lsi.SLParameterization(WAVE)


@pytest.mark.parametrize(
    "case",
    [case for case in FIELD_CASES if case["group"] == "goals"],
    ids=lambda case: f"{case['plant']}-{case['kind']}",
)
def test_reference_case(case):
    P, (low, high) = field_plant(case["plant"]), case["between"]
    design = lsi.SLParameterization(P).synthesize(**case["request"], **goals_of(case))
    assert low <= design.value <= 1.002 * high
    assert 0.998 * design.value <= design.lower_bound <= high
    K = design.controller
    assert design.cost == pytest.approx(ring.cost(P, K, 15))
    if case["kind"] == "least_hinf":
        assert gains.hinf(P, K) == pytest.approx(design.value, 1e-4)
    elif case["kind"] == "least_l1":
        assert gains.l1(P, K) == pytest.approx(design.value, 1e-5)
    elif "l1" in case:
        assert gains.l1(P, K, case["outputs"]) <= case["l1"]
    else:
        assert gains.disk_margin(P, K) >= design.verify().disk_margin >= case["disk_margin"]


def test_the_basis_grows_without_a_horizon():
    design = SL.synthesize(extent=3, objective=Hinf())
    assert design.lower_bound <= design.value == design.verify().hinf_norm <= 3.45
    assert gains.hinf(WAVE, design.controller) == pytest.approx(design.value, 1e-4)
    assert "value:      3.449" in repr(pickle.loads(pickle.dumps(design)))


def test_a_slow_plant_gets_filters_with_slow_poles():
    A = 0.98 + 0.02 * (lsi.shift(1) - 2 + lsi.shift(-1))
    P = lsi.LTSIPlant(**lsi.standard_channels(A, 0.1, 1))
    design = lsi.SLParameterization(P).synthesize(extent=2, objective=Hinf())
    assert design.lower_bound == pytest.approx(design.value, 1e-3)
    assert gains.hinf(P, design.controller) == pytest.approx(design.value, 1e-4)


def test_a_program_that_takes_many_steps():
    P = random_plant(np.random.default_rng(7), states=2, coupled=False)
    design = lsi.SLParameterization(P).synthesize(extent=3, objective=L1())
    assert design.lower_bound == pytest.approx(design.value, 1e-5)
    assert gains.l1(P, design.controller, steps=100) == pytest.approx(design.value, 1e-5)


def test_the_report_of_the_search_answers_only_its_own_question():
    design = SL.synthesize(extent=2, horizon=8, objective=L1())
    assert design.verify() is design.verify()
    assert design.verify().l1_norm == pytest.approx(gains.l1(WAVE, design.controller), 1e-5)
    assert design.verify(5).h2_norm == pytest.approx(ring.cost(WAVE, design.controller, 5))
    assert design.verify(links=lsi.Links(loss=1e-3)).h2_norm > design.verify().h2_norm


@settings(max_examples=3)
@given(waves)
def test_a_slack_constraint_returns_the_h2_optimum(wave):
    sl = lsi.SLParameterization(wave)
    exact = sl.synthesize(extent=3)
    report = exact.verify()
    slack = [DiskMargin() >= 0.999 * report.disk_margin, L1() <= 2 * report.l1_norm]
    design = sl.synthesize(extent=3, constraints=slack)
    assert design.value == design.lower_bound == pytest.approx(exact.cost, 1e-12)
    assert design.controller.order == exact.controller.order


@settings(max_examples=2)
@given(waves)
def test_a_tighter_bound_never_lowers_the_value(wave):
    sl, request = lsi.SLParameterization(wave), {"extent": 2, "horizon": 8}
    least = sl.synthesize(**request, objective=Hinf()).value
    bounds = np.linspace(sl.synthesize(**request).verify().hinf_norm, 1.01 * least, 4)
    designs = [sl.synthesize(**request, constraints=[Hinf() <= bound]) for bound in bounds]
    assert all(d.verify().hinf_norm <= bound for d, bound in zip(designs, bounds, strict=True))
    assert [d.value for d in designs] == sorted(d.value for d in designs)


@settings(max_examples=3)
@given(generators)
def test_an_uncoupled_plant_agrees_with_slycot(rng):
    blocks = {k: G(0, 0).real for k, G in random_plant(rng, 2).blocks.items()}
    P = lsi.LTSIPlant(**blocks | {"A": blocks["A"] / 2})
    lumped, low, gamma = P.to_control(1), 0, 100
    while (middle := (low + gamma) / 2) < 0.9999 * gamma:
        try:
            K = slycot.sb10dd(2, 6, 6, 2, 2, middle, lumped.A, lumped.B, lumped.C, lumped.D)[1:5]
            loop = lumped.lft(control.ss(*K, 1))
            works = np.abs(loop.poles()).max() < 1 and control.linfnorm(loop)[0] < 1.0001 * middle
        except slycot.exceptions.SlycotError:
            works = False
        low, gamma = (low, middle) if works else (middle, gamma)
    design = lsi.SLParameterization(P).synthesize(extent=0, objective=Hinf())
    assert design.value == pytest.approx(gamma, 2e-3)


def test_parameterizations_of_one_set_of_loops_agree():
    P, goals = plant("chain"), {"objective": H2() + 0.2 * Hinf(), "constraints": L1([2]) <= 180}
    designs = [
        lsi.SLParameterization(P).synthesize(extent=4, **goals),
        lsi.SLParameterization(P).synthesize(parameter_extent=2, **goals),
        lsi.IOParameterization(P).synthesize(extent=4, **goals),
        lsi.NRFParameterization(P).synthesize(extent=3, **goals),
        MixedParameterization(P).synthesize(extent=4, **goals),
    ]
    assert [d.value for d in designs] == pytest.approx([designs[0].value] * 5, 2e-3)
    assert all(gains.l1(P, d.controller, [2], 15, 200) <= 180 for d in designs)


@pytest.mark.parametrize(
    ("method", "limits"),
    [
        (SL, {"extent": 3, "speed": 2}),
        (lsi.StateFeedbackParameterization(WAVE), {"extent": 2, "horizon": 10}),
        (lsi.SLParameterization(lsi.plants.Wave2D()), {"extent": 2, "horizon": 6}),
        (lsi.SLParameterization(lsi.plants.Platoon()), {"extent": [0, 1], "horizon": 10}),
        (
            lsi.SLParameterization(lsi.LTSIPlant(**WAVE.blocks | {"D22": 0.2})),
            {"extent": 3, "speed": 3},
        ),
    ],
    ids=["speed", "state feedback", "grid", "one-sided", "D22"],
)
def test_a_margin_under_other_limits(method, limits):
    plain = method.synthesize(**limits)
    wanted = 1.03 * plain.verify().disk_margin
    design = method.synthesize(**limits, constraints=[DiskMargin() >= wanted])
    assert wanted <= design.verify().disk_margin <= 1.01 * wanted
    assert plain.cost < design.lower_bound <= design.value == pytest.approx(design.cost)
    assert design.controller.communication_extent <= max(np.ravel(limits["extent"]))


def test_goals_that_prefer_one_side_break_the_symmetry():
    """Mirrored, the plant is the same, but its first and second output swap."""
    left, right = 1 - lsi.shift(1) / 2, 1 - lsi.shift(-1) / 2
    A = 0.5 + 0.3 * (lsi.shift(1) + lsi.shift(-1))
    P = lsi.LTSIPlant(A, [[1, 0]], 1, [[left], [right], [0]], 1, [[1], [1], [0.5]], [[0, 1]])
    design = lsi.SLParameterization(P).synthesize(extent=2, horizon=6, objective=H2([0, 2]))
    C1, D12 = [[left], [0]], [[1], [0.5]]
    alone = lsi.SLParameterization(lsi.LTSIPlant(**P.blocks | {"C1": C1, "D12": D12, "D11": 0}))
    assert design.value == pytest.approx(alone.synthesize(extent=2, horizon=6).cost, 1e-3)


def test_constraints_that_cannot_be_met():
    with pytest.raises(lsi.InfeasibleError, match=r"Hinf\(\) <= 3; .* Hinf\(\) = 3\.45"):
        SL.synthesize(extent=3, horizon=12, constraints=[Hinf() <= 3])
    with pytest.raises(lsi.InfeasibleError, match=r">= 1\.9 and L1\(\) <= 9; .* and L1\(\) = "):
        SL.synthesize(extent=2, constraints=[DiskMargin() >= 1.9, L1() <= 9])
    with pytest.raises(lsi.InfeasibleError, match="smallest feasible extent is 2"):
        SL.synthesize(extent=1, objective=Hinf())


def test_reduce_keeps_the_constraints():
    design = SL.synthesize(extent=3, horizon=12, constraints=[DiskMargin() >= 0.78])
    small = design.controller.reduce(max_loss=0.5)
    assert gains.disk_margin(WAVE, small) >= 0.78
    with pytest.raises(lsi.InfeasibleError, match=r"keeps DiskMargin\(\) >= 0.78"):
        design.controller.reduce(order=1)


def test_a_program_that_is_too_large():
    with pytest.raises(lsi.TooLargeError, match="horizon=3000"):
        SL.synthesize(extent=3, horizon=3000, objective=Hinf())
