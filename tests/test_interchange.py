"""Results travel by pickle, and arguments come from MATLAB structs."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import lsi

ROD = lsi.plants.HeatRod()


def test_every_public_result_pickles():
    sl = lsi.SLParameterization(ROD)
    design, family = sl.synthesize(extent=2), sl.family(extent=2)
    K, problem = design.controller, family.model_matching()
    results = [sl, design, design.responses, family, problem, problem.solve(), problem.V, K]
    results += [K.reduce(0.1), design.verify(), lsi.simulate(ROD, K, 3, 2), lsi.sweep(ROD, [0, 1])]
    results += [lsi.tune(ROD, communication_extent=0), 1 / (lsi.z - 0.5), lsi.Map(1, 2), ROD]
    results += [lsi.NRFParameterization(ROD).synthesize(extent=1), *sl.recursions(design.responses)]
    for result in results:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert pickle.loads(pickle.dumps(family)).responses().L.is_close(family.responses().L)
    (runner := K.runner(3)).step([1, 0, 0])
    assert (pickle.loads(pickle.dumps(runner)).step([0, 1, 0]) == runner.step([0, 1, 0])).all()


@pytest.mark.parametrize(
    ("value", "use"),
    [
        (2, lambda v: lsi.SLParameterization(ROD).synthesize(extent=v).cost),
        ([-2, -1, 0, 1, 2], lambda v: lsi.SLParameterization(ROD).synthesize(extent=v).cost),
        ([1, 2], lambda v: lsi.sweep(ROD, v)["cost"]),
        (1, lambda v: lsi.tune(ROD, communication_extent=v, order=v, link_delay=v).cost),
        (True, lambda v: lsi.tune(ROD, communication_extent=0, state_feedback=v).cost),
        (scipy.sparse.csc_matrix([[0.5]]), lambda v: lsi.SpatialTF(v)(1)),
        (0.1, lambda v: lsi.Controller(D=1, dt=v).dt),
        ([2, 3], lambda v: lsi.simulate(lsi.plants.Wave2D(), lsi.Controller(D=0), v, 2).x),
        (3, lambda v: lsi.simulate(ROD, lsi.Controller(D=0), v, v, seed=v).x),
        ("open", lambda v: lsi.Controller(D={1: 1}).runner(2, boundary=v).step([1, 2])),
        ("gap", lambda v: lsi.plants.Platoon(sensors=v).C2(1, 1)),
        (
            np.array(["gap", "speed"], dtype=object),
            lambda v: lsi.plants.Platoon(sensors=v).C2(1, 1),
        ),
        (0.3, lambda v: (lsi.shift(1) * lsi.z)(v, v).item()),
        (5, lambda v: lsi.plot_response(1 / lsi.z, steps=v).images[0].get_array()),
    ],
)
def test_a_field_of_a_struct_reads_like_the_value(value, use):
    scipy.io.savemat(stream := io.BytesIO(), {"s": {"v": value}, "v": value})
    stream.seek(0)
    saved, expected = scipy.io.loadmat(stream), use(value)
    for version in (saved["v"], saved["s"]["v"]):
        np.testing.assert_array_equal(use(version), expected)
    plt.close("all")
