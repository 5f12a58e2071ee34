import numpy as np
import scipy.io
from numpy.testing import assert_allclose

import lsi
from tests.designs import design_of


def test_the_taps_rebuild_the_controller(tmp_path):
    K = design_of("SL", "advection", "extent=4").controller
    lsi.export_mat(K, tmp_path / "K.mat")
    saved = scipy.io.loadmat(tmp_path / "K.mat")
    A, B, C, D = (saved[name] @ np.exp(-0.7j * saved["offsets"][:, 0]) for name in "ABCD")
    assert_allclose(C @ np.linalg.solve(2j * np.eye(len(A)) - A, B) + D, K(2j, 0.7))
    assert saved["dt"].item() == 1
    assert saved["state_feedback"].item() == 0


def test_a_law_on_the_state_without_a_sampling_time(tmp_path):
    lsi.export_mat(lsi.Controller(D={(0, 1): [[2, 3]]}, state_feedback=True), tmp_path / "K.mat")
    saved = scipy.io.loadmat(tmp_path / "K.mat")
    assert (saved["state_feedback"].item(), saved["dt"].item()) == (1, -1)
    assert (saved["offsets"].tolist(), saved["D"].ravel().tolist()) == ([[0, 1]], [2, 3])
