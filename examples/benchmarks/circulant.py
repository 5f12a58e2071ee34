"""FIR system-level synthesis by cvxpy on a ring, as an expert would write it.

Every map is circulant, so it is one site's taps: a vector over (time, offset, row, column).
"""

from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

_FREQUENCIES_PER_STEP = 3  # from 0 to pi, for each step of the horizon


def kron(*factors):
    return reduce(sparse.kron, factors).tocsr()


class Ring:
    def __init__(self, plant, extent, sites, horizon):
        self.sites = sites
        self.steps = horizon + 2
        n = plant.nstates
        m = plant.ninputs
        p = plant.nmeasurements
        offsets = np.eye(sites)[:, np.arange(-extent, extent + 1)]

        def unknown(rows, columns, first):
            free = kron(np.eye(self.steps)[:, first:-1], offsets, np.eye(rows * columns))
            return free @ cp.Variable(free.shape[1])

        R = unknown(n, n, 1)
        N = unknown(n, p, 1)
        M = unknown(m, n, 1)
        L = unknown(m, p, 0)
        P = plant
        before = self.before
        after = self.after
        one = self.constant(np.eye(n))
        self.equations = [
            self.ahead(R) == before(P.A, R) + before(P.B2, M) + one,
            self.ahead(N) == before(P.A, N) + before(P.B2, L),
            self.ahead(R) == after(R, P.A) + after(N, P.C2) + one,
            self.ahead(M) == after(M, P.A) + after(L, P.C2),
        ]
        x = after(R, P.B1) + after(N, P.D21)
        u = after(M, P.B1) + after(L, P.D21)
        self.performance = before(P.C1, x) + before(P.D12, u)
        self.shape = P.D11.shape
        self.balanced_sensitivity = after(M, P.B2) + self.constant(np.eye(m) / 2)
        self.inputs = m

    def constant(self, matrix):
        return np.kron(np.eye(self.steps * self.sites)[0], matrix.ravel())

    def ahead(self, X):
        return sparse.eye(X.size, k=X.size // self.steps) @ X

    def before(self, G, X):
        columns = np.eye(X.size // (self.steps * self.sites * G.shape[1]))
        return sum(self.shifted(k, np.kron(tap, columns)) for k, tap in G.matrices().items()) @ X

    def after(self, X, G):
        rows = np.eye(X.size // (self.steps * self.sites * G.shape[0]))
        return sum(self.shifted(k, np.kron(rows, tap.T)) for k, tap in G.matrices().items()) @ X

    def shifted(self, offset, matrix):
        return kron(np.eye(self.steps), np.roll(np.eye(self.sites), offset, axis=0), matrix)

    def l1(self, rows):
        taps = cp.reshape(self.performance, (-1, np.prod(self.shape)), order="C")
        return cp.max(cp.sum(cp.reshape(cp.sum(cp.abs(taps), 0), self.shape, order="C"), 1)[rows])

    def hinf(self, X, shape):
        """The largest gain at the ring's thetas, and on a grid of frequencies."""
        omegas = np.linspace(0, np.pi, _FREQUENCIES_PER_STEP * self.steps)
        thetas = 2 * np.pi / self.sites * np.arange(self.sites)
        in_time = np.outer(omegas, range(self.steps))
        in_space = np.outer(thetas, range(self.sites))
        dft = np.kron(np.exp(-1j * in_time), np.exp(-1j * in_space))
        taps = cp.reshape(X, (-1, np.prod(shape)), order="C")
        real, imag = (cp.Variable((len(dft), taps.shape[1])) for _ in range(2))
        self.equations += [real == dft.real @ taps, imag == dft.imag @ taps]
        if min(shape) == 1:
            return cp.max(cp.norm(cp.hstack([real, imag]), axis=1))
        parts = (
            [cp.reshape(G[i], shape, order="C") for G in (real, imag)] for i in range(len(dft))
        )
        return cp.max(cp.hstack([cp.sigma_max(cp.bmat([[a, -b], [b, a]])) for a, b in parts]))

    def least(self, objective, *constraints):
        problem = cp.Problem(cp.Minimize(objective), [*self.equations, *constraints])
        return problem.solve(solver=cp.CLARABEL)


def h2_on_a_ring(plant, extent, sites, horizon):
    ring = Ring(plant, extent, sites, horizon)
    return np.sqrt(ring.least(cp.sum_squares(ring.performance)))


def goals_on_a_ring(plant, case):
    """A `goals` case, on the smallest ring where no response wraps around."""
    extent = case["request"]["extent"]
    horizon = case["request"]["horizon"]
    ring = Ring(plant, extent, 2 * (extent + 2 * plant.extent) + 1, horizon)
    if case["kind"] == "least_hinf":
        return ring.least(ring.hinf(ring.performance, ring.shape))
    if case["kind"] == "least_l1":
        return ring.least(ring.l1(slice(None)))
    if "l1" in case:
        bound = ring.l1(case["outputs"]) <= case["l1"]
    else:
        bound = ring.hinf(ring.balanced_sensitivity, (ring.inputs,) * 2) <= 1 / case["disk_margin"]
    return ring.least(cp.norm(ring.performance), bound)
