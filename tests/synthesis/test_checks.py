"""Each check can fail."""

import pytest

import lsi
from lsi import z
from lsi.synthesis.engine.problem import check_constraints, checked_performance
from lsi.synthesis.engine.request import SynthesisRequest


@pytest.mark.parametrize(
    ("spoil", "request_", "factor", "message"),
    [
        (1 + 1e-7, SynthesisRequest(extent=4), 1, "affine equations"),
        (z / (z - 1.5), SynthesisRequest(extent=4), 1, "L is unstable"),
        (z, SynthesisRequest(extent=4), 1, "L begins too early"),
        (1, SynthesisRequest(extent=3), 1, "outside its support"),
        (1, SynthesisRequest(extent=4, horizon=9), 1, "outlasts the horizon"),
        (1, SynthesisRequest(extent=4, speed=2), 1, "outruns the speed"),
        (1, SynthesisRequest(extent=4), 1 + 1e-7, "but the solver found"),
    ],
)
def test_a_spoiled_design_is_caught(chain_design, spoil, request_, factor, message):
    declaration = lsi.SLParameterization(chain_design.plant)._declaration
    maps = lsi.Responses({**chain_design.responses, "L": spoil * chain_design.responses.L})
    with pytest.raises(lsi.NumericalError, match=message):
        checked_performance(declaration, request_, maps, factor * chain_design.cost)


def test_one_step_beyond_the_horizon_is_caught():
    check_constraints("L", z**-9, SynthesisRequest(horizon=9), 1)
    with pytest.raises(lsi.NumericalError, match="outlasts the horizon"):
        check_constraints("L", z**-10, SynthesisRequest(horizon=9), 1)
