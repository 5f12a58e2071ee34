import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

import lsi
from lsi import LTSIPlant, shift
from tests.reference import plant
from tests.strategies import random_plant

CLEAN = {
    "A": np.array([[1.0, 1], [0, 2]]),
    "B1": np.array([[0.0, 0], [0, 1]]),
    "B2": np.array([[0.0], [1]]),
    "C1": np.array([[1.0, 0], [0, 1], [0, 0]]),
    "C2": np.array([[1.0, 0]]),
    "D12": np.array([[0.0], [0], [1]]),
    "D21": np.array([[1.0, 0]]),
}


def assert_same(first, second):
    for name, block in first.blocks.items():
        assert block.shape == second.blocks[name].shape
        assert block.is_close(second.blocks[name], rtol=1e-14), name


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (lsi.plants.SecondOrderChain(), "chain"),
        (lsi.plants.FirstOrderChain(), "first_order"),
        (lsi.plants.Wave(), "wave"),
        (lsi.plants.Wave2D(), "wave_2d"),
        (lsi.plants.Platoon(), "platoon"),
        (lsi.plants.Platoon(sensors="gap"), "platoon_relative"),
        (lsi.plants.Platoon(0.1, lag=0.5), "platoon_lag"),
    ],
)
def test_models_equal_the_reference(model, name):
    assert_same(model, plant(name))
    assert_same(pickle.loads(pickle.dumps(model)), model)


def test_the_heat_rod_conserves_heat_but_for_its_loss():
    assert lsi.plants.HeatRod(0.2, loss=0.1).A(1, [0, np.pi]).ravel() == pytest.approx([0.9, 0.1])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "typed",
    [
        np.ndarray.tolist,
        lambda M: tuple(map(tuple, M.astype(int).tolist())),
        lambda M: M.squeeze(),
        lambda M: M.astype(np.float32),
        lambda M: M.astype(np.uint8),
        lambda M: M.astype(complex),
        lambda M: {np.int64(0): M.squeeze().tolist()},
        lambda M: {(0,): scipy.sparse.coo_array(M)},
        np.matrix,
        scipy.sparse.csr_matrix,
        lsi.SpatialTF,
    ],
)
def test_blocks_as_people_type_them(typed):
    assert_same(
        LTSIPlant(**{name: typed(M) for name, M in CLEAN.items()}, D11=0), LTSIPlant(**CLEAN)
    )


@pytest.mark.parametrize("options", [{}, {"squeeze_me": True}])
def test_blocks_from_a_mat_file(tmp_path, options):
    scipy.io.savemat(
        tmp_path / "plant.mat", {"flat": CLEAN["A"], "s": CLEAN | {"dt": 0.1, "D11": []}}
    )
    saved = scipy.io.loadmat(tmp_path / "plant.mat", **options)
    loaded = LTSIPlant(**{name: saved["s"][name] for name in saved["s"].dtype.names})
    assert_same(loaded, LTSIPlant(**CLEAN | {"A": saved["flat"]}))
    assert loaded.dt == 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B2": {1: np.ones((3, 1))}}, "B2 has 3 rows at offset 1, but A has 2 states"),
        ({"C2": [1, 0, 0]}, "C2 has 3 columns, but A has 2 states"),
        ({"D12": np.ones((3, 2))}, "D12 has 2 columns, but B2 has 1 column"),
        ({"A": np.ones((2, 3))}, "must be square"),
        ({"A": [1, 1, 0, 2]}, "A is a flat vector"),
        ({"A": [[1, 1], [0]]}, "A has rows of different lengths"),
        ({"A": {1: [[np.inf, 0], [0, 1]]}}, "A at offset 1 has a NaN or infinite"),
        ({"A": 1j * np.eye(2)}, "A has complex entries"),
        ({"A": {0: np.eye(2), (0, 1): np.eye(2)}}, "A has offsets of mixed dimension"),
        ({"A": shift(1) * np.eye(2), "B2": {(0, 1): [0, 1]}}, "mixed dimension"),
        ({"A": {}}, "A is empty"),
        ({"A": np.eye(2) / lsi.z}, "A depends on z"),
        ({"B2": np.ones((2, 0))}, "B2 is empty"),
        ({"dt": 0}, "continuous time"),
        ({"dt": -1}, "dt must be positive"),
    ],
)
def test_bad_blocks(change, message):
    with pytest.raises(ValueError, match=message):
        LTSIPlant(**CLEAN | change)


def test_bad_types_and_parameters():
    with pytest.raises(TypeError, match="B2 must hold real numbers"):
        LTSIPlant(**CLEAN | {"B2": "01"})
    with pytest.raises(ValueError, match="kappa has a NaN"):
        lsi.plants.SecondOrderChain(kappa=np.nan)
    with pytest.raises(ValueError, match="sensors must be one of"):
        lsi.plants.Platoon(sensors=["radar"])
    with pytest.raises(ValueError, match="state_weight has 3 columns"):
        lsi.plants.Wave(state_weight=[1, 2, 3])


def test_a_plant_is_immutable():
    A = CLEAN["A"].copy()
    P = LTSIPlant(**CLEAN | {"A": A})
    A[:] = 0
    assert_same(P, LTSIPlant(**CLEAN))
    for owner, name in ((P, "A"), (lsi.plants.Wave(), "courant")):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(owner, name, 1)


def test_subclasses_may_keep_their_parameters_as_they_like():
    class Sampled(LTSIPlant):
        def __init__(self, dt):
            self.dt = self.A = dt
            super().__init__(**CLEAN, dt=dt)
            self.dt, self.rate = dt, 1 / dt

    @dataclasses.dataclass(frozen=True)
    class Frozen(LTSIPlant):
        dt: float

        def __post_init__(self):
            super().__init__(**CLEAN, dt=self.dt)

    for P in (Sampled(0.5), Frozen(0.5)):
        assert_same(P, LTSIPlant(**CLEAN))
        assert P.dt == 0.5


def test_standard_channels():
    blocks = lsi.standard_channels(
        np.eye(2), [0, 1], [1, 0], state_weight=[2, 3], sensor_noise=4, actuator_noise=5
    )
    assert blocks["C1"].matrices()[0].tolist() == [[2, 0], [0, 3], [0, 0]]
    assert blocks["B1"].matrices()[0].tolist() == [[0, 0], [0, 5]]
    assert blocks["D21"].matrices()[0].tolist() == [[4, 0]]


def test_a_ring_is_stacked_site_by_site():
    P = LTSIPlant(**lsi.standard_channels({0: 1, 1: 2}, 1, 1), dt=0.1)
    ring = P.to_control(sites=3)
    assert ring.A.tolist() == [[1, 0, 2], [2, 1, 0], [0, 2, 1]]
    assert (ring.dt, ring.input_labels[5:7], ring.output_labels[-1]) == (
        0.1,
        ["w[5]", "u[0]"],
        "y[2]",
    )
    assert P.to_control(sites=1).A.item() == 3


def test_one_frequency():
    assert_allclose(plant("chain").to_control(theta=1.0).A[1, 1], 1.5 * (1 + 1.6 * np.cos(1)))
    assert plant("advection").to_control(theta=np.pi).A[1, 1] == pytest.approx(-0.22)
    with pytest.raises(ValueError, match="complex at theta"):
        plant("advection").to_control(theta=1.0)


def test_from_control_inverts_to_control():
    P = random_plant(np.random.default_rng(0), coupled=True)
    assert_same(LTSIPlant.from_control(P.to_control(4), 4, ninputs=2, nmeasurements=2), P)
    assert_same(
        LTSIPlant.from_control(plant("wave_2d").to_control((3, 4)), (3, 4)), plant("wave_2d")
    )


def test_bad_rings():
    P = plant("chain")
    ring = P.to_control(5)
    A = ring.A.copy()
    A[1, 9] = 0
    for action, message in [
        (
            lambda: LTSIPlant.from_control(control.ss(A, ring.B, ring.C, ring.D, 1), 5),
            "not circulant",
        ),
        (
            lambda: LTSIPlant.from_control(control.ss(ring.A, ring.B, ring.C, ring.D), 5),
            "continuous",
        ),
        (lambda: LTSIPlant.from_control(ring, 3), "cannot share evenly"),
        (lambda: P.to_control(0), "at least one site"),
        (lambda: P.to_control((3, 3)), "sites has 2 axes"),
        (lambda: P.to_control(), "either sites"),
        (lambda: P.to_control(10**6), "above the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


def test_noise_on_the_states_is_added_to_the_end_of_w():
    blocks = lsi.standard_channels(np.eye(2) / 2, [0, 1], [1, 0], state_noise=[2, 3])
    assert blocks["B1"].matrices()[0].tolist() == [[0, 0, 2, 0], [0, 1, 0, 3]]
    assert blocks["D21"].matrices()[0].tolist() == [[1, 0, 0, 0]]
    with pytest.raises(ValueError, match="state_noise"):
        lsi.standard_channels(np.eye(2), [0, 1], [1, 0], state_noise=np.ones((3, 2)))
