import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsi
from tests.reference import plant
from tests.strategies import POINTS


@pytest.mark.parametrize("P", [plant("chain"), lsi.plants.Platoon(sensors=["position", "gap"])])
def test_the_factors_and_the_network_functions(P):
    design = lsi.NRFParameterization(P).synthesize(extent=2)
    maps, pencil = design.responses, (lsi.z - P.A)(*POINTS)
    det = (np.linalg.det(pencil) / POINTS[0] ** 2)[:, None, None]
    G = P.C2(*POINTS) @ np.linalg.solve(pencil, P.B2(*POINTS))
    assert_allclose((maps.Y(*POINTS) - maps.X(*POINTS) @ G) * det, 1, rtol=1e-9)
    assert max(maps.Y.extent, maps.X.extent) == design.controller.communication_extent == 2
    assert 0 not in maps.Phi.offsets
    assert_allclose(
        maps.Gamma(*POINTS) / (1 - maps.Phi(*POINTS)), design.controller(*POINTS), rtol=1e-8
    )


def test_sites_exchange_only_u_and_y():
    K = lsi.NRFParameterization(plant("chain")).synthesize(extent=3).controller
    assert K.A[:, :-1].extent == K.C[:, :-1].extent == 0
    assert K.A[-1].is_close(K.C)  # the one state that neighbours read is the last u
    assert K.B[-1].is_close(K.D)


def test_several_inputs_are_refused():
    with pytest.raises(ValueError, match="one input per site, but the plant has 2"):
        lsi.NRFParameterization(plant("mimo"))
