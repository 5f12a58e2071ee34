"""Each norm of an ill-conditioned realization is right, or refused."""

import warnings

import numpy as np
import pytest
import scipy.signal

import lsi

NO_CONTROL = lsi.Controller(D=0)
GAP = 1 - lsi.shift(1)
PLACES = {
    "lattice": lambda plant: lsi.verify(plant, NO_CONTROL),
    "ring": lambda plant: lsi.verify(plant, NO_CONTROL, sites=3),
    "unequal": lambda plant: lsi.verify([plant, plant.replace()], NO_CONTROL),
    "links": lambda plant: lsi.verify(plant, lsi.Controller(D={1: 1}), links=lsi.Links(1)),
}


def filter_of(A, B, C, D=None):
    return lsi.LTSIPlant(A=A, B1=B, C1=C, D11=D, B2=0 * B, C2=0 * C)


def lags(order, bits):
    """Equal lags with the gain 1, in companion form, whose coefficients are exact."""
    pole = 1 - 2.0**-bits
    A, B, C, _ = scipy.signal.tf2ss([1], np.poly([pole] * order))
    return filter_of(A, B, C * (1 - pole) ** order)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("order", "bits"), [(6, 7), (7, 7), (8, 6)])
def test_slow_lags_in_companion_form_are_refused(order, bits, place):
    with pytest.raises(lsi.NumericalError, match=r"ill-conditioned.*in series"):
        _ = PLACES[place](lags(order, bits)).hinf_norm


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("order", "bits"), [(2, 10), (4, 5), (8, 2)])
def test_milder_ones_are_right(order, bits, place):
    report = PLACES[place](lags(order, bits))
    assert [report.hinf_norm, report.l1_norm] == pytest.approx([1, 1], rel=1e-6)


def test_the_advice_is_true():
    pole = 1 - 2.0**-7
    A = pole * np.eye(8) + (1 - pole) * np.eye(8, k=-1)
    report = lsi.verify(filter_of(A, (1 - pole) * np.eye(8)[:, :1], np.eye(8)[-1:]), NO_CONTROL)
    assert [report.hinf_norm, report.l1_norm] == pytest.approx([1, 1], rel=1e-6)


@pytest.mark.parametrize(("order", "cutoff"), [(9, 0.011), (9, 0.012), (11, 0.025)])
def test_a_butterworth_filter_is_not_called_unstable(order, cutoff):
    with warnings.catch_warnings(action="ignore"):
        system = scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff))
    with pytest.raises(lsi.NumericalError, match="ill-conditioned"):
        _ = lsi.verify(filter_of(*system), NO_CONTROL).h2_norm


@pytest.mark.parametrize("faint", [1e-6, 1e-11])
@pytest.mark.parametrize("where", ["row", "term", "noise"])
def test_a_faint_divergence_of_the_centralized_cost(faint, where):
    channels = {
        "row": {"state_weight": [[GAP], [faint]]},
        "term": {"state_weight": GAP + faint},
        "noise": {"actuator_noise": faint},
    }[where]
    with pytest.raises(lsi.InfeasibleError, match="diverges"):
        lsi.centralized_cost(lsi.LTSIPlant(**lsi.standard_channels(1, 1, GAP, **channels)))


@pytest.mark.filterwarnings("ignore:method='on_site'")
@pytest.mark.parametrize(
    ("method", "gain", "squared"),
    [("zoh", 1e-4, 1.0978828e-06), ("on_site", 0.01414178, 4.0812187e-03)],
)
def test_generators_with_a_slow_load(method, gain, squared):
    """The values are from plain doubling at each node of a graded Gauss rule."""
    load = {"power noise": gain / (lsi.z - 0.9999)}
    plant = lsi.plants.Swing(method=method).weighted(disturbances=load)
    assert lsi.centralized_cost(plant) ** 2 == pytest.approx(squared, rel=1e-5)


@pytest.mark.parametrize("sites", [5, 8, 10])
def test_the_deviation_from_the_mean_of_a_ring(sites):
    """Its taps cancel at theta = 0 only to rounding."""
    deviation = 1 - sum(lsi.shift(j) for j in range(sites)) / sites
    plant = lsi.LTSIPlant(A=1, B1=1, B2=1, C1=deviation, C2=GAP)
    report = lsi.verify(plant, lsi.Controller(D=-0.25 * (1 - lsi.shift(-1))), sites=sites)
    poles = np.cos(np.pi * np.arange(1, sites) / sites) ** 2
    assert report.h2_norm**2 == pytest.approx(np.sum(1 / (1 - poles**2)) / sites)
    assert report.hinf_norm == pytest.approx(1 / (1 - poles.max()))
    assert np.isfinite(report.l1_norm)


def test_a_single_site_may_drift():
    model = lsi.standard_channels([[1, 0.1], [0, 0.9]], [0, 0.1], [0, 1], state_weight=[[0, 1]])
    machine = lsi.Machine(lsi.LTSIPlant(**model), sites=1)
    tuned = lsi.tune(machine, communication_extent=0, order=0)
    speed = lsi.LTSIPlant(**lsi.standard_channels(0.9, 0.1, 1))
    assert tuned.verify().marginal
    assert tuned.cost == pytest.approx(lsi.verify(speed, tuned.controller.at(0)).h2_norm)
