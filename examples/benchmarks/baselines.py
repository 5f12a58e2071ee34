"""What a user would do without lsi."""

import time

import numpy as np
import scipy.linalg
import scipy.optimize

import lsi


def model_matching_by_scipy(problem):
    """The least norm of V f + h, where the state of V holds the past inputs and h is FIR."""
    V = problem.V
    h = problem.h
    A = V.A
    B = V.B
    C = V.C
    D = V.D
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    curvature = D.T @ D + B.T @ X @ B
    gain = np.linalg.solve(curvature, B.T @ X @ A + D.T @ C)
    # h only adds a linear term to the cost-to-go, which runs backwards over its few samples.
    linear = np.zeros(len(A))
    squared = 0.0
    for sample in h.impulse_response(h.order + 1)[::-1, :, 0]:
        slope = D.T @ sample + B.T @ linear
        squared += sample @ sample - slope @ np.linalg.solve(curvature, slope)
        linear = C.T @ sample + A.T @ linear - gain.T @ slope
    return np.sqrt(squared)


def lqg_by_scipy(plant, thetas, weights):
    """J_inf from two Riccati equations per frequency, for uncorrelated noises and weights."""
    blocks = (plant.A, plant.B1, plant.B2, plant.C1, plant.C2, plant.D12, plant.D21)
    squares = []
    for A, B1, B2, C1, C2, D12, D21 in zip(*(G(0, thetas).real for G in blocks), strict=True):
        X = scipy.linalg.solve_discrete_are(A, B2, C1.T @ C1, D12.T @ D12)
        Y = scipy.linalg.solve_discrete_are(A.T, C2.T, B1 @ B1.T, D21 @ D21.T)
        error = Y - Y @ C2.T @ np.linalg.solve(C2 @ Y @ C2.T + D21 @ D21.T, C2 @ Y)
        squares.append(np.trace(B1.T @ X @ B1) + np.trace((A.T @ X @ A + C1.T @ C1 - X) @ error))
    return np.sqrt(np.average(squares, weights=weights))


def fir_by_cvxpy(plant, extent, sites, horizon):
    """FIR system-level synthesis on a ring: dense variables, with the far entries set to zero."""
    import cvxpy as cp

    ring = plant.to_control(sites)
    w = sites * plant.ndisturbances
    zeta = sites * plant.nregulated
    A = ring.A
    B1 = ring.B[:, :w]
    B2 = ring.B[:, w:]
    C1 = ring.C[:zeta]
    C2 = ring.C[zeta:]
    D12 = ring.D[:zeta, w:]
    D21 = ring.D[zeta:, :w]
    gaps = np.abs(np.subtract.outer(range(sites), range(sites)))
    far = np.minimum(gaps, sites - gaps) > extent
    n = plant.nstates
    m = plant.ninputs
    p = plant.nmeasurements
    constraints = []
    cost = 0
    maps = []
    for shape in ((n, n), (n, p), (m, n), (m, p)):
        mask = np.nonzero(np.kron(far, np.ones(shape)))
        variables = [cp.Variable((sites * shape[0], sites * shape[1])) for _ in range(horizon + 1)]
        constraints += [variable[mask] == 0 for variable in variables]
        maps.append([*variables, np.zeros(variables[0].shape)])
    R, N, M, L = maps
    constraints += [R[0] == 0, N[0] == 0, M[0] == 0]
    for t in range(horizon + 1):
        impulse = np.eye(len(A)) * (t == 0)
        constraints += [
            R[t + 1] == A @ R[t] + B2 @ M[t] + impulse,
            N[t + 1] == A @ N[t] + B2 @ L[t],
            R[t + 1] == R[t] @ A + N[t] @ C2 + impulse,
            M[t + 1] == M[t] @ A + L[t] @ C2,
        ]
        cost += cp.sum_squares(C1 @ (R[t] @ B1 + N[t] @ D21) + D12 @ (M[t] @ B1 + L[t] @ D21))
    return np.sqrt(cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL) / sites)


def tune_by_scipy(plants, known, sites=31, seconds=30):
    """BFGS with finite differences on a ring, with a dense Lyapunov equation for each cost.

    It cannot find a stable start, so it gets the `known` answer, with each entry off by up to 20%.
    """
    hops = known.communication_extent
    names = "ABCD"
    offsets = range(-hops, hops + 1)
    circulants = [np.roll(np.eye(sites), k, axis=0) for k in offsets]
    blocks = [known.blocks[name] for name in names]
    best = [np.array([G.matrices().get(k, np.zeros(G.shape)) for k in offsets]) for G in blocks]
    ends = np.cumsum([taps.size for taps in best])
    rings = [P.to_control(sites) for P in plants]
    scale = np.concatenate([taps.ravel() for taps in best])

    def unpack(x):
        parts = np.split(x * scale, ends[:-1])
        return [part.reshape(taps.shape) for part, taps in zip(parts, best, strict=True)]

    def cost(x):
        AK, BK, CK, DK = (sum(map(np.kron, circulants, taps)) for taps in unpack(x))
        u, y = DK.shape
        squares = []
        for P in rings:
            B1 = P.B[:, :-u]
            B2 = P.B[:, -u:]
            C1 = P.C[:-y]
            C2 = P.C[-y:]
            D12 = P.D[:-y, -u:]
            D21 = P.D[-y:, :-u]
            # The slight discount lets the solver pass over a drift.
            A = (1 - 1e-9) * np.block([[P.A + B2 @ DK @ C2, B2 @ CK], [BK @ C2, AK]])
            if np.abs(np.linalg.eigvals(A)).max() >= 1:
                return 1e3
            B = np.vstack([B1 + B2 @ DK @ D21, BK @ D21])
            C = np.hstack([C1 + D12 @ DK @ C2, D12 @ CK])
            gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
            squares.append(np.trace(C @ gramian @ C.T) + np.sum((D12 @ DK @ D21) ** 2))
        return np.log(max(squares))

    def stop_in_time(_):
        if time.perf_counter() > deadline:
            raise StopIteration

    error = np.random.default_rng(0).uniform(-0.2, 0.2, len(scale))
    while cost(1 + error) >= 1e3:
        error /= 2
    deadline = time.perf_counter() + seconds
    options = {"gtol": 1e-3, "eps": 1e-6}
    x = scipy.optimize.minimize(cost, 1 + error, callback=stop_in_time, options=options).x
    return lsi.Controller(*(dict(zip(offsets, taps, strict=True)) for taps in unpack(x)))
