"""Every case of data/cases.json."""

import pytest

import lsi
from tests.reference import CASES, PARAMETERIZATIONS, plant


def variants():
    for case in CASES:
        kinds, requests = [case["parameterization"]], [case["request"]]
        if case["group"] in ("free_parameter", "conditioning"):
            kinds = ["SL", "IO"]
        if case["group"] == "conditioning" and case["plant"] != "mimo":
            hops = 0 if case["plant"].startswith("platoon") else 2
            requests.append({"parameter_extent": case["request"]["extent"] - hops})
        for kind in kinds:
            for request in requests:
                name = f"{case['group']}-{case['plant']}-{kind}-{request}"
                yield pytest.param(case, kind, request, id=name)


@pytest.mark.parametrize(("case", "kind", "arguments"), list(variants()))
def test_case(case, kind, arguments):
    P = plant(case["plant"])
    if kind is None:
        assert lsi.centralized_cost(P) == pytest.approx(case["cost"], rel=case["rtol"])
    elif case["cost"] == "infeasible":
        with pytest.raises(lsi.InfeasibleError):
            PARAMETERIZATIONS[kind](P).synthesize(**arguments)
    else:
        design = PARAMETERIZATIONS[kind](P).synthesize(**arguments)
        assert design.cost == pytest.approx(case["cost"], rel=case["rtol"])
        if case["group"] == "conditioning":
            assert design.verify().h2_norm == pytest.approx(case["cost"], rel=case["rtol"])
