"""The paper's method in 90-digit arithmetic, where its conditioning does not matter.

It covers 1-D plants with the standard channels whose numerator is a single power of z. A polynomial
is a dict {(offset, lag): coefficient}.
"""

import decimal
from decimal import Decimal

import numpy as np

ONE = {(0, 0): Decimal(1)}


def add(*terms):
    total = {}
    for term in terms:
        for key, value in term.items():
            total[key] = total.get(key, 0) + value
    return {key: value for key, value in total.items() if abs(value) > Decimal("1e-70")}


def times(a, b):
    return add(*({(k + j, t + s): x * y} for (k, t), x in a.items() for (j, s), y in b.items()))


def scaled(a, factor, lag=0):
    return times(a, {(0, lag): Decimal(factor)})


def matmul(A, B):
    return [[add(*map(times, row, column)) for column in zip(*B, strict=True)] for row in A]


def polynomials(block):
    taps, (rows, columns) = block.matrices(), block.shape
    return [
        [add({(k, 0): Decimal(tap[i, j]) for k, tap in taps.items()}) for j in range(columns)]
        for i in range(rows)
    ]


def inverse(M):
    n = len(M)
    M = np.hstack([M, np.eye(n, dtype=int).astype(object)]) * Decimal(1)
    for i in range(n):
        pivot = i + np.abs(M[i:, i]).argmax()
        M[[i, pivot]] = M[[pivot, i]]
        row = M[i] / M[i, i]
        M -= np.outer(M[:, i], row)
        M[i] = row
    return M[:, n:]


def cost(plant, E):
    """J_E for the free parameter of extent E."""
    with decimal.localcontext(prec=90):
        return float(_least_norm(_affine_maps(plant)[0], E, 2 * plant.nstates).sqrt())


def fir_cost(plant, E, horizon, speed=np.inf):
    """The same where L ends at `horizon` and keeps to `speed`, by a penalty of 1e80."""
    with decimal.localcontext(prec=200):
        pairs, L = _affine_maps(plant)
        slots = [(k, t) for k in range(-E, E + 1) for t in range(horizon - 2 * plant.nstates + 1)]
        rows = {}
        for i, (V, h) in enumerate([*pairs, L]):
            for column, terms in enumerate([*(times(V, {slot: 1}) for slot in slots), h]):
                for (k, t), value in terms.items():
                    weight = 1 if i < len(pairs) else 10**40 * (abs(k) > speed * (t + 1e-12))
                    rows.setdefault((i, k, t), [0] * (len(slots) + 1))[column] = weight * value
        rows = np.array(list(rows.values()), dtype=object)
        return float(1 / inverse(rows.T @ rows)[-1, -1].sqrt())


def _affine_maps(plant):
    """The pairs (V, h) of each entry of the performance map, and that of L."""
    A, B, C, C1, D12 = map(polynomials, (plant.A, plant.B2, plant.C2, plant.C1, plant.D12))
    n, det, adj_B = len(A), ONE, [[{}] for _ in A]
    M = [[ONE if i == j else {} for j in range(n)] for i in range(n)]
    for k in range(1, n + 1):
        adj_B = [[add(a[0], scaled(b[0], 1, k))] for a, b in zip(adj_B, matmul(M, B), strict=True)]
        M = matmul(A, M)
        c = scaled(add(*(M[i][i] for i in range(n))), Decimal(-1) / k)
        det = add(det, scaled(c, 1, k))
        M = [[add(M[i][j], c if i == j else {}) for j in range(n)] for i in range(n)]
    numerator = matmul(C, adj_B)[0][0]
    (((_, delay), gain),) = numerator.items()
    Y = ONE
    for _ in range(delay):
        Y = add(Y, ONE, scaled(times(Y, det), -1))
        Y = {key: value for key, value in Y.items() if key[1] < delay}
    X = scaled(add(times(Y, det), scaled(ONE, -1)), 1 / gain, -delay)
    outputs = [add(x[0], times(u[0], det)) for x, u in zip(matmul(C1, adj_B), D12, strict=True)]
    sensor, actuator = polynomials(plant.D21)[0][0], _actuator_noise(plant)
    pairs = [(times(times(G, det), sensor), times(times(G, X), sensor)) for G in outputs]
    for G, u in zip(outputs, D12, strict=True):
        V, h = times(G, numerator), add(times(G, Y), scaled(u[0], -1))
        pairs.append((scaled(V, actuator), scaled(h, actuator)))
    return pairs, (times(det, det), times(det, X))


def _actuator_noise(plant):
    return Decimal(plant.B1.matrices()[0][-1, 1]) / Decimal(plant.B2.matrices()[0][-1, 0])


def _least_norm(pairs, E, degree):
    """The least sum of |V f + h|^2 over the pairs (V, h), by doubling."""
    m = 2 * E + 1
    block, rows = m + 1, {}  # per lag: the taps of f, and the impulse
    for i, (V, h) in enumerate(pairs):
        terms = [((k + j - E, t, j), v) for (k, t), v in V.items() for j in range(m)]
        for (k, t, j), value in terms + [((k, t, m), v) for (k, t), v in h.items()]:
            rows.setdefault((i, k), [Decimal(0)] * (block * (degree + 1)))[t * block + j] = value
    rows = np.array(list(rows.values()))
    gram, shift = rows.T @ rows, np.eye(rows.shape[1], k=-block, dtype=int).astype(object)
    shift[:m] = 0
    A, B = shift[m:, m:], shift[m:, :m]
    Q, S, R = gram[m:, m:], gram[:m, m:], inverse(gram[:m, :m])
    return _doubled(A - B @ R @ S, B @ R @ B.T, Q - S.T @ R @ S)[0, 0]


def _doubled(A, G, H):
    """The stabilizing solution of a Riccati equation."""
    for _ in range(120):
        W = inverse(np.eye(len(A), dtype=int).astype(object) + G @ H)
        A, G, H = A @ W @ A, G + A @ W @ G @ A.T, H + A.T @ H @ W @ A
        if np.abs(A).max() < Decimal("1e-25"):
            return H
    raise AssertionError("the oracle did not converge")


def lqg_cost(plant):
    """The optimal cost of a plant without offsets or cross terms, singular ones included."""
    with decimal.localcontext(prec=120):
        A, B1, B2, C1, C2, _, D12, D21, _ = (
            np.frompyfunc(Decimal, 1, 1)(G(0, 0).real) for G in plant.blocks.values()
        )

        def regular(M):
            return M @ M.T + Decimal("1e-44") * np.eye(len(M), dtype=int)

        Q, W = regular(C1.T), regular(B1)
        X = _doubled(A, B2 @ inverse(regular(D12.T)) @ B2.T, Q)
        Y = _doubled(A.T, C2.T @ inverse(regular(D21)) @ C2, W)
        error = Y - Y @ C2.T @ inverse(C2 @ Y @ C2.T + regular(D21)) @ C2 @ Y
        return float((np.trace(X @ W) + np.trace((A.T @ X @ A + Q - X) @ error)).sqrt())
