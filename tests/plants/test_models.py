"""The models with physical parameters."""

import numpy as np
import pytest

import lsi
from lsi.plants import (
    CruiseControl,
    DeformableMirror,
    MassSpringChain,
    PaperMachine,
    Swing,
    Swing2D,
)
from tests.oracles import ring
from tests.oracles.response import response

S, DT, THETA = 2j, 1e-4, 0.9
Q = np.exp(-1j * THETA)


@pytest.mark.parametrize(
    ("plant", "theta", "from_u_to_y"),
    [
        (
            CruiseControl(1.2, 0.3, 10 * DT, DT),
            THETA,
            np.exp(-10 * DT * S) * (Q - 1 - 1.2 * S) / (S**2 * (0.3 * S + 1)),
        ),
        (Swing(0.1, 0.2, 3, DT), THETA, S / (0.1 * S**2 + 0.2 * S + 6 * (1 - Q.real))),
        (Swing2D(0.1, 0.2, 3, DT), [THETA] * 2, S / (0.1 * S**2 + 0.2 * S + 12 * (1 - Q.real))),
        (MassSpringChain(2, 5, 0.4, DT), THETA, 1 / (2 * S**2 + 0.4 * S + 10 * (1 - Q.real))),
        (
            PaperMachine([1, 0.2], 3, 5 * DT, DT),
            THETA,
            (1 + 0.4 * Q.real) * np.exp(-5 * DT * S) / (3 * S + 1),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_follows_its_equations(plant, theta, from_u_to_y):
    found = response(plant, np.exp(S * DT), theta)[plant.nregulated, -1]
    assert found == pytest.approx(from_u_to_y, rel=3e-4)


@pytest.mark.parametrize("model", [CruiseControl, Swing, MassSpringChain, PaperMachine])
def test_each_gets_a_controller(model):
    tuned = lsi.tune(model(), communication_extent=1, order=1)
    assert tuned.gap < 0.05
    assert ring.cost_by_scipy(tuned.plant, tuned.controller, 12) == pytest.approx(
        tuned.cost, rel=1e-5
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CruiseControl(delay=0.25), "delay=0.25 is 2.5 steps"),
        (lambda: CruiseControl(lag=0), "lag must be positive"),
        (lambda: PaperMachine(response=[]), "response"),
        (lambda: DeformableMirror(wind=500), "shorter dt"),
        (lambda: Swing(method="exact"), "method"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_channels_can_be_replaced():
    assert Swing(state_weight=[[0, 1]]).nregulated == 2
    assert CruiseControl(state_weight=1, delay=0).names["zeta"][-2:] == ("acceleration", "command")
