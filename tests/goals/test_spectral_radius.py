import numpy as np
import pytest

import lsi
from lsi import SpectralRadius
from tests.oracles import ring

ROD, WAVE = lsi.plants.HeatRod(), lsi.plants.Wave()


def radius(plant, law):
    loops = (ring.loop_at(plant, law, theta)[0] for theta in np.linspace(0, np.pi, 401))
    return max(np.abs(np.linalg.eigvals(A)).max() for A in loops)


def test_one_gain_against_the_formula():
    """The rod's poles run from 0 to 1, so the gain -k has the radius max(1 - k, k)."""
    request = {"communication_extent": 0, "order": 0}
    assert lsi.tune(ROD, **request, objective=SpectralRadius()).value == pytest.approx(0.5, 1e-3)
    tuned = lsi.tune(ROD, **request, constraints=SpectralRadius() <= 0.55)
    assert -0.4501 <= tuned.controller.D(0, 0).item().real <= -0.45


def test_a_rate_of_decay_survives_a_file_and_a_reduction(tmp_path):
    request = {"communication_extent": 1, "order": 2}
    plain, tuned = (
        lsi.tune(WAVE, **request, constraints=own) for own in ([], [SpectralRadius() <= 0.45])
    )
    assert radius(WAVE, tuned.controller) <= 0.45 < radius(WAVE, plain.controller)
    assert plain.cost < tuned.cost < 1.05 * plain.cost
    lsi.save(tuned, tmp_path / "fast")
    loaded = lsi.load(tmp_path / "fast")
    assert loaded.request["constraints"] == [SpectralRadius() <= 0.45]
    assert radius(WAVE, loaded.controller.reduce(max_loss=1)) <= 0.45


@pytest.mark.parametrize("dt", [1e-2, 1e-4])
def test_a_finely_sampled_plant(dt):
    """Both poles have to be left of -1.5, where the cheapest law has its gain on the speed."""
    model = lsi.standard_channels(
        [[0, 1], [0.2 * (lsi.shift(1) - 2 + lsi.shift(-1)), 0]], [0, 1], np.eye(2)
    )
    plant, bound = lsi.LTSIPlant.from_continuous(**model, dt=dt), np.exp(-1.5 * dt)
    tuned = lsi.tune(plant, communication_extent=0, order=0, constraints=SpectralRadius() <= bound)
    assert np.exp(-1.52 * dt) <= radius(plant, tuned.controller) <= bound
    assert tuned.cost <= lsi.verify(plant, lsi.Controller(D=[[-2.3, -3.03]])).h2_norm


def test_what_cannot_serve_it_says_so():
    with pytest.raises(TypeError, match=r"synthesize cannot serve SpectralRadius\(\).* use tune"):
        lsi.SLParameterization(WAVE).synthesize(extent=2, constraints=SpectralRadius() <= 0.9)
    for plant, mode in ((lsi.plants.Swing(), 1), (ROD.weighted(1 / (lsi.z - 0.95)), 0.95)):
        with pytest.raises(lsi.InfeasibleError, match="no controller meets Spectral") as caught:
            lsi.tune(plant, communication_extent=1, constraints=SpectralRadius() <= 0.9)
        assert caught.value.mode == pytest.approx(mode)


def test_a_loop_of_many_states():
    """The rod beside 32 states that decay faster, and that nothing connects."""
    A, first = lsi.SpatialTF.block([[ROD.A, 0], [0, 0.1 * np.eye(32)]]), np.eye(33, 1)
    plant = lsi.LTSIPlant(**lsi.standard_channels(A, first, first.T))
    tuned = lsi.tune(plant, communication_extent=0, order=0, objective=SpectralRadius())
    assert tuned.value == pytest.approx(0.5, 1e-3)
