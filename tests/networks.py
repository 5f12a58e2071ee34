"""Machines from matrices: those of data/networks.json, random ones, and their loops in NumPy."""

import json
from functools import cache

import numpy as np
import scipy

import lsi
from tests.reference import DATA

_FILE = json.loads((DATA / "networks.json").read_text())
SIDES = {
    "A": ("x", "x"),
    "B1": ("x", "w"),
    "B2": ("x", "u"),
    "C1": ("zeta", "x"),
    "C2": ("y", "x"),
    "D11": ("zeta", "w"),
    "D12": ("zeta", "u"),
    "D21": ("y", "w"),
}


def network_cases(group):
    return [case for case in _FILE["cases"] if case["group"] == group]


@cache
def network(name):
    given = _FILE["networks"][name]
    blocks = {}
    for key in SIDES:
        rows, columns, values = np.reshape(given[key]["entries"], (-1, 3)).T
        where = rows.astype(int), columns.astype(int)
        blocks[key] = scipy.sparse.csr_array((values, where), tuple(given[key]["shape"]))
    return lsi.Machine.from_matrices(
        **blocks, dt=given["dt"], owners=given["owners"], graph=given["edges"]
    )


def random_graph(rng, count):
    """Return the weights of a tree with one more edge."""
    weights = np.zeros((count, count))
    for site in range(1, count):
        weights[site, rng.integers(site)] = rng.uniform(0.3, 1)
    weights[count - 1, 0] = 0.5
    return weights + weights.T


def random_model(seed, count=5, radius=0.9):
    """Return the arguments of a machine whose sites differ in size, with its signals shuffled."""
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, count)
    sizes = {
        "x": rng.permutation(np.resize([2, 1, 1], count)),
        "u": rng.permutation(np.resize([1, 0, 2, 1], count)),
        "y": rng.permutation(np.resize([1, 2, 0, 1], count)),
    }
    owners = {key: rng.permutation(np.arange(count).repeat(size)) for key, size in sizes.items()}
    near = graph + np.eye(count) > 0

    def local(to, source):
        is_near = near[owners[to]][:, owners[source]]
        return rng.standard_normal(is_near.shape) * is_near

    A = local("x", "x")
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    n, m, p = (len(owners[key]) for key in "xuy")
    owners["zeta"] = np.append(owners["x"], owners["u"])
    blocks = {"A": A, "B1": np.eye(n, n + p), "B2": local("x", "u"), "C2": local("y", "x")}
    blocks |= {"C1": np.eye(n + m, n), "D11": np.zeros((n + m, n + p))}
    blocks |= {"D12": np.eye(n + m, m, -n), "D21": np.eye(p, n + p, n)}
    return blocks | {"owners": owners, "graph": graph}


def hops_on(graph):
    """Return the hops over which each site hears each other one."""
    return scipy.sparse.csgraph.shortest_path(scipy.sparse.csr_array(graph).T, unweighted=True)


def closed(model, K):
    """Return (A, B, C, D) of a model's loop with a python-control controller."""
    A, B1, B2, C1, C2, D11, D12, D21 = (model[key] for key in SIDES)
    return (
        np.block([[A + B2 @ K.D @ C2, B2 @ K.C], [K.B @ C2, K.A]]),
        np.vstack([B1 + B2 @ K.D @ D21, K.B @ D21]),
        np.hstack([C1 + D12 @ K.D @ C2, D12 @ K.C]),
        D11 + D12 @ K.D @ D21,
    )


def variances(A, B, C, D):
    if np.abs(np.linalg.eigvals(A)).max() >= 1:
        return np.full(len(C), np.inf)
    P = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    return np.diag(C @ P @ C.T + D @ D.T)


def model_of(machine):
    """Return the dense blocks of a machine from matrices that has no integrals."""
    P = machine.to_control()
    m, p = (len(machine.owners[key]) for key in "uy")
    blocks = P.A, P.B[:, :-m], P.B[:, -m:], P.C[:-p], P.C[-p:]
    return dict(zip(SIDES, (*blocks, P.D[:-p, :-m], P.D[:-p, -m:], P.D[-p:, :-m]), strict=True))


def random_controller(model, seed, order=1, hops=1, size=0.03):
    """Return A, B, C and D of a small controller that keeps to so many hops."""
    rng = np.random.default_rng(seed)
    near = hops_on(model["graph"]) <= hops
    owners = model["owners"] | {"xi": np.arange(len(near)).repeat(order)}
    sides = ("xi", "xi"), ("xi", "y"), ("u", "xi"), ("u", "y")
    masks = (near[owners[to]][:, owners[source]] for to, source in sides)
    A, B, C, D = (size * rng.standard_normal(mask.shape) * mask for mask in masks)
    return A + 0.5 * np.eye(len(A)), 5 * B, C, D
