import matplotlib.pyplot as plt
import numpy as np
import pytest

import lsi


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_a_response_is_drawn_at_its_offsets_around_zero(ax):
    assert lsi.plot_response(3 * lsi.shift(1) / lsi.z**2, steps=4, ax=ax) is ax
    (image,) = ax.images
    assert np.argwhere(image.get_array()).tolist() == [[2, 4]]
    assert (image.get_clim(), image.get_extent()[0]) == ((-3, 3), -3.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("offset", "time step")


def test_a_grid_is_cut_through_its_middle(ax):
    run = lsi.simulate(lsi.plants.Wave2D(), lsi.Controller(D=0), (4, 5), 3, seed=0)
    lsi.plot_simulation(run, "x", 1, ax=ax)
    assert (ax.images[0].get_array() == run.x[:, :, 2, 1]).all()
    with pytest.raises(ValueError, match="entry is 2"):
        lsi.plot_simulation(run, "x", 2, ax=ax)


def test_cost_against_extent(ax):
    lsi.sweep(lsi.plants.SecondOrderChain(), [2, 3, 4]).plot(ax=ax)
    curve, crosses, bound, *_ = ax.lines
    assert curve.get_ydata() == pytest.approx([31.7294431597, 31.45262101512])
    assert list(crosses.get_xdata()) == [2]
    assert bound.get_ydata()[0] == pytest.approx(31.41080433927)
    assert not ax.bbox.contains(*crosses.get_transform().transform(crosses.get_xydata())[0])


@pytest.mark.parametrize(
    ("dt", "label"), [(1, "time (steps)"), (0.25, "time (same unit as dt; dt = 0.25)")]
)
def test_a_heat_map_keeps_sites_apart_and_names_the_unit_of_time(ax, dt, label):
    run = lsi.simulate(lsi.plants.Platoon(dt), lsi.Controller(D=0), 4, 9, seed=0)
    assert run.time == pytest.approx(dt * np.arange(9))
    (image,) = lsi.plot_simulation(run, ax=ax).images
    assert (image.get_interpolation(), ax.get_ylabel()) == ("nearest", label)
    assert image.get_extent()[2:] == pytest.approx([-dt / 2, 8.5 * dt])


def test_the_gain_over_frequency_and_theta():
    plant = lsi.LTSIPlant(
        0.5 + 0.3 * lsi.shift(1), [1, 3], 1, [1, 2], 1, dt=0.1, names={"w": ["a", "b"]}
    )
    ax = lsi.plot_gain(lsi.verify(plant, lsi.Controller(D=0)), outputs=1, inputs="b")
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    frequency, theta = np.sqrt(corners[0, 150, 0] * corners[0, 151, 0]), corners[70:72, 0, 1].mean()
    wanted = 6 / abs(np.exp(0.1j * frequency) - 0.5 - 0.3 * np.exp(-1j * theta))
    assert mesh.get_array()[70, 150] == pytest.approx(wanted)
    assert "dt = 0.1" in ax.get_xlabel()
    assert ax.figure.axes[-1].get_ylabel() == "gain from b to zeta[1]"


def test_the_sensitivity_on_a_grid_passes_through_its_peak():
    report = lsi.verify(lsi.plants.Swing2D(), lsi.Controller(D=-0.3))
    gains = lsi.plot_gain(report, sensitivity=True).collections[0].get_array()
    assert gains.max() == pytest.approx(1 / report.disk_margin, rel=1e-2)


def test_the_poles_over_theta():
    report = lsi.verify(lsi.LTSIPlant(0.9 + 0.3 * lsi.shift(1), 1, 1, 1, 1), lsi.Controller(D=0))
    points = lsi.plot_poles(report).collections[0]
    assert points.get_offsets()[:, 0].data == pytest.approx(
        0.9 + 0.3 * np.cos(points.get_array().data)
    )
    with pytest.raises(lsi.UnstableError, match="plot_poles"):
        lsi.plot_gain(report)
