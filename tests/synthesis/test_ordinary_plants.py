import numpy as np
import pytest
import scipy.linalg

import lsi
from lsi import SLParameterization
from tests.oracles import precise, ring
from tests.ordinary_plants import converter, held, in_the_last_digit
from tests.reference import field_plant
from tests.survey import ordinary_errors


@pytest.mark.parametrize("seed", [*range(5), 5, 7, 9, 16, 28, 85, 188])  # the last has huge maps
def test_each_kind_gets_a_verified_controller(seed):
    assert max(ordinary_errors(seed).values()) <= 1e-6


@pytest.mark.parametrize("dt", [1e-3, 0.02, 0.1])
@pytest.mark.parametrize("rate", [0.5, 2, 5])
def test_a_servo_by_zero_order_hold(dt, rate):
    A, B = held([[0, 1, 0], [0, 0, 1], [0, 0, -rate]], [0, 0, 1], dt)
    P = lsi.LTSIPlant(**lsi.standard_channels(A, B, [1, 0, 0]))
    report = SLParameterization(P).synthesize(extent=1).verify()
    assert report.h2_norm == pytest.approx(precise.lqg_cost(P), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_oven_with_an_exact_integrator(seed):
    P = in_the_last_digit(field_plant("oven"), np.random.default_rng(seed))
    design = SLParameterization(P if seed else field_plant("oven")).synthesize(extent=3)
    assert design.cost == pytest.approx(0.1042546, rel=1e-6)
    assert ring.spectral_radius(P, design.controller, 7) == pytest.approx(0.96, abs=0.005)


@pytest.mark.parametrize(("coupling", "harmonics", "extent"), [(1e-6, [1], 2), (0, [1, 3, 5], 0)])
def test_a_converter(coupling, harmonics, extent):
    """Its input cancels any error, so the cost is that of the predictor."""
    P = converter(coupling, harmonics)
    noise = (P.B1 @ P.B1.T).matrices()[0]
    squares = [
        np.trace(scipy.linalg.solve_discrete_are(P.A(0, theta).real.T, P.C2(0).real.T, noise, 1))
        for theta in np.pi * (np.arange(8) + 0.5) / 8
    ]
    design = SLParameterization(P).synthesize(extent=extent)
    assert ring.cost(P, design.controller, 5) == pytest.approx(np.mean(squares) ** 0.5, rel=1e-6)
    assert design.controller.order <= 100
