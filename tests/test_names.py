import pickle

import control
import matplotlib.pyplot as plt
import pytest

import lsi
from lsi import z
from tests.oracles import ring
from tests.oracles.response import response
from tests.reference import DATA

NAMES = {"x": ["height", "speed"], "u": "force", "y": ["height", "speed"]}
WAVE = lsi.plants.Wave()
PLANT = lsi.LTSIPlant(**lsi.standard_channels(WAVE.A, WAVE.B2, [[1, 0], [0, 1]], names=NAMES))


@pytest.fixture(scope="module")
def design():
    return lsi.SLParameterization(PLANT).synthesize(extent=2)


def test_standard_channels_names_the_rest():
    assert PLANT.names["zeta"] == ("height", "speed", "force")
    assert PLANT.names["w"] == ("height noise", "speed noise", "force noise")
    assert (
        "zeta"
        not in lsi.plants.Wave(
            state_weight=[[1, 1], [0, 1]], names={"x": NAMES["x"], "u": "f"}
        ).names
    )
    assert WAVE.names == {}


def test_a_name_serves_as_an_index():
    F = 1 / (z - 0.5)
    named = PLANT.delayed(measurements={"speed": 2}).weighted({"force": F}, {"speed noise": 3})
    counted = PLANT.delayed(measurements=[0, 2]).weighted([1, 1, F], [1, 3, 1])
    assert response(named) == pytest.approx(response(counted))
    assert named.names["x"][2:] == ("speed 1 ago", "speed 2 ago", "zeta filter")
    assert named.names["zeta"] == PLANT.names["zeta"]
    assert "zeta" not in PLANT.weighted([[1, 1, 0], [0, 1, 0], [0, 0, 1]]).names
    assert PLANT.with_integral_action("height").names["y"][-1] == "height integral"
    assert PLANT.grouped(2, measurements=1).names["y"] == ("height 1", "speed 1")
    assert len(set(PLANT.delayed(1).delayed(1).names["x"])) == 4


def test_python_control_joins_the_loop_by_the_labels(design):
    P, K = PLANT.to_control(5), design.controller.to_control(5)
    assert K.input_labels[:3] == ["y_height[0]", "y_speed[0]", "y_height[1]"]
    loop = control.interconnect([P, K], inputs=P.input_labels[:15], outputs=P.output_labels[:15])
    assert loop(2j) == pytest.approx(P.lft(K)(2j))
    state = lsi.StateFeedbackParameterization(PLANT).synthesize(extent=2).controller
    assert (
        state.to_control(5).input_labels
        == PLANT.to_control(5, state_feedback=True).output_labels[15:]
    )


def test_simulations_and_plots(design):
    run = lsi.simulate(PLANT, design.controller, sites=6, steps=4, seed=0)
    assert (run["force noise"] == run.w[..., 2]).all()
    assert (run["y", "speed"] == run.y[..., 1]).all()
    with pytest.raises(ValueError, match="in x and y and zeta; give the signal"):
        run["speed"]
    axes = lsi.plot_simulation(run, "y", "speed"), lsi.plot_response(design, 5, ("force", 0))
    labels = [ax.figure.axes[-1].get_ylabel() for ax in axes]
    assert labels == ["speed", "impulse response from height noise to force"]
    plt.close("all")


def test_they_survive_files_and_pickles(design, tmp_path):
    for saved in (design, lsi.tune(PLANT, communication_extent=0, order=0)):
        lsi.save(saved, tmp_path / "file")
        for back in (lsi.load(tmp_path / "file"), pickle.loads(pickle.dumps(saved))):
            assert back.plant.names == PLANT.names
            assert back.controller.names == {"u": ("force",), "y": ("height", "speed")}


def test_a_version_2_design_with_names_and_integral_action_still_opens():
    design = lsi.load(DATA / "integral_v2.lsi")
    assert design.plant.names["y"] == ("heat", "heat integral")
    assert design.verify().h2_norm == pytest.approx(design.cost)
    assert ring.cost(lsi.plants.HeatRod(), design.controller, 21) < design.cost


def test_errors_use_them():
    with pytest.raises(ValueError, match="'gap', but y has only 'height', 'speed'"):
        PLANT.delayed(measurements={"gap": 1})
    with pytest.raises(ValueError, match="'gap', but y has no names"):
        WAVE.with_integral_action("gap")
    with pytest.raises(ValueError, match=r"delays force by 0\.5"):
        PLANT.delayed(0.5)
    with pytest.raises(lsi.InfeasibleError, match=r"unobservable at theta = 0 \(mostly angle\)"):
        lsi.SLParameterization(lsi.plants.Swing()).minimal_extent()
    with pytest.raises(ValueError, match="has y in the order"):
        lsi.verify(PLANT, lsi.Controller(D=[[0, 1]], names={"y": ["speed", "height"]}))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["force"], "must map signals"),
        ({"v": ["a"]}, "the key 'v'"),
        ({"x": ["a"]}, "1 names, but x has 2"),
        ({"x": ["a b", "a.b"]}, "twice"),
        ({"x": ["a", 3]}, "strings"),
    ],
)
def test_bad_names(names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lsi.LTSIPlant(**WAVE.blocks, names=names)
