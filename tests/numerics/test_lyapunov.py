"""Stacks of Lyapunov equations and the stability barrier, against SciPy and their definitions."""

import numpy as np
import pytest
import scipy

from lsi._numerics.gramians import both_gramians
from lsi._numerics.stability import stability_barrier

RADII = np.array([0.0, 0.3, 0.9999, 0.9, 0.5, 0.99])


def stack(kind, order=5):
    """Its matrices decay after very different numbers of steps."""
    rng = np.random.default_rng(0)
    real, imag = rng.standard_normal((2, len(RADII), order, order))
    A = real + 1j * imag if kind is complex else real
    return A * (RADII / np.abs(np.linalg.eigvals(A)).max(axis=1))[:, None, None]


@pytest.mark.parametrize("kind", [float, complex])
def test_both_gramians_are_scipys(kind):
    A = stack(kind)
    W, Q = (
        np.broadcast_to(np.diag(own), A.shape) for own in ([1.0, 0, 0, 2, 0], [0.0, 0, 3, 0, 0])
    )
    P, X = both_gramians(A, W, Q)
    for i, found in enumerate(zip(P, X(), strict=True)):
        for own, system in zip(found, [(A[i], W[i]), (A[i].conj().T, Q[i])], strict=True):
            expected = scipy.linalg.solve_discrete_lyapunov(*system)
            assert np.abs(own - expected).max() <= 1e-9 * np.abs(expected).max()
    assert both_gramians(1.001 * A, W, Q) is None


@pytest.mark.parametrize("kind", [float, complex])
def test_the_barrier_and_its_gradient_are_those_of_the_determinant(kind):
    def defined(A):
        return np.array([-np.linalg.slogdet(np.eye(25) - np.kron(M, M.conj()))[1] for M in A])

    A = 0.9 * stack(kind)
    values, gradients = stability_barrier(A)
    step = 1e-6 * np.roll(A, 2, axis=0).swapaxes(1, 2)
    changes = (gradients().conj() * step).real.sum(axis=(1, 2))
    assert values == pytest.approx(defined(A), abs=1e-12)
    assert changes == pytest.approx((defined(A + step) - defined(A - step)) / 2, abs=1e-12)
    assert stability_barrier(1.001 * stack(kind)) is None


def test_the_gramians_of_a_huge_loop_keep_five_digits():
    A, unit = np.random.default_rng(0).standard_normal((600, 600)) / 26, np.eye(600)
    P, X = both_gramians(A[None], unit[None], unit[None])
    for (own,), M in [(P, A), (X(), A.T)]:
        assert np.abs(M @ own @ M.T + unit - own).max() <= 1e-5 * np.abs(own).max()
