"""Read a user's `graph`, `owners` and `positions`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_array, as_list, as_sparse, require_ordered, unbox
from lsi._base.reporting import warn
from lsi._base.resources import require_memory
from lsi.spatial.graph import Graph

_FLOATS_PER_SITE = 8


def as_graph(value: Any, positions: Any = None, owners: Mapping[str, Array] | None = None) -> Graph:
    """Read edges, a matrix of weights, or a networkx graph, on which the `owners` must lie."""
    owners = owners or {}
    value = unbox(value)
    if _is_networkx(value):
        weights = _of_networkx(value)
    elif _holds_edges(value, owners):
        weights = _of_edges(value, _sites_in_use(owners))
    else:
        weights = as_sparse(value, "graph")
        if weights.shape[0] != weights.shape[1]:
            raise ValueError(
                f"graph has the shape {weights.shape}, but a matrix of weights must be square; "
                "give edges as a list of tuples (i, j) or (i, j, weight)"
            )
    count = weights.shape[0]
    if not count:
        raise ValueError("graph has no sites; give an edge, or a square matrix of weights")
    weights = scipy.sparse.csr_array((weights - scipy.sparse.diags_array(weights.diagonal())).T)
    if weights.data.min(initial=0.0) < 0:
        raise ValueError("graph has a negative weight; give the weights, and not their Laplacian")
    for signal, sites in owners.items():
        if sites.max(initial=0) >= count:
            raise ValueError(
                f"owners[{signal!r}] names site {sites.max()}, beyond the graph, whose {count} "
                "sites count from 0; if the last sites have no edge, give the graph as a matrix"
            )
    if isinstance(positions, Mapping):
        labels = nodes_of(value) or range(count)
        positions = [positions.get(label) for label in labels]
    return Graph(weights, _as_positions(positions, count), owners)


def _is_networkx(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("nodes", "edges", "is_directed"))


def nodes_of(graph: Any) -> list[Any]:
    """Return the nodes of a networkx graph in the order of their sites; none for other graphs."""
    if not _is_networkx(graph):
        return []
    nodes = list(graph.nodes)
    return sorted(nodes) if all(isinstance(node, int | np.integer) for node in nodes) else nodes


def _of_networkx(graph: Any) -> Sparse:
    nodes = nodes_of(graph)
    numbers = {node: site for site, node in enumerate(nodes)}
    if any(isinstance(node, int | np.integer) and node != site for node, site in numbers.items()):
        warn(
            f"the nodes of graph run from {nodes[0]} to {nodes[-1]}, but in that order they become "
            f"the sites 0 to {len(nodes) - 1}, which owners and dead sites must use"
        )
    listed = [
        (numbers[i], numbers[j], data.get("weight", 1)) for i, j, data in graph.edges(data=True)
    ]
    senders, hearers, weights = as_array(listed, "graph").reshape(-1, 3).T
    matrix = scipy.sparse.csr_array(
        (weights, (senders.astype(int), hearers.astype(int))), (len(nodes), len(nodes))
    )
    return matrix if graph.is_directed() else matrix + matrix.T


def _holds_edges(value: Any, owners: Mapping[str, Array]) -> bool:
    """Return whether `value` lists edges, and is no matrix of weights."""
    if scipy.sparse.issparse(value):
        return False
    if isinstance(value, str | Mapping) or not np.iterable(value):
        raise TypeError(
            "graph must be a list of edges, a matrix of weights or a networkx graph, not "
            f"{type(value).__name__}"
        )
    if not isinstance(value, np.ndarray) and all(isinstance(edge, tuple) for edge in value):
        return True
    array = as_array(value, "graph")
    if array.shape != (2, 2):
        return array.shape[1:] == (2,) or not array.size
    if (array % 1).any():
        return False
    has_more_sites = any(sites.max(initial=0) > 1 for sites in owners.values())
    if has_more_sites and not isinstance(value, np.ndarray):
        return True
    raise ValueError(
        "graph is a 2 by 2 array, which could be two edges or the weights of two sites; give "
        "edges as a list of tuples, or weights as a sparse matrix"
    )


def _sites_in_use(owners: Mapping[str, Array]) -> int:
    """Return how many sites the `owners` show, if the last have no edge.

    A site that only one signal names is taken for a mistake, and so is a gap in the numbers.
    """
    if len(owners) < 2:
        return 0
    count = sorted(sites.max(initial=-1) + 1 for sites in owners.values())[-2]
    return int(count) if np.isin(range(count), np.concatenate([*owners.values()])).all() else 0


def _of_edges(value: Any, least_count: int) -> Sparse:
    """Return the weights of undirected edges, each given as (i, j) or as (i, j, weight)."""
    edges = as_array(list(value), "graph")
    edges = edges if edges.size else edges.reshape(0, 2)
    if edges.ndim != 2 or edges.shape[1] not in (2, 3):
        raise ValueError("graph must list each edge as (i, j), or each as (i, j, weight)")
    ends = np.sort(_as_numbers(edges[:, :2], "graph"), axis=1)
    distinct, firsts = np.unique(ends, axis=0, return_index=True)
    weights = np.ones(len(distinct))
    if edges.shape[1] == 3:
        if len(distinct) < len(ends):
            raise ValueError(
                "graph lists a weighted edge twice; give it once, with its whole weight"
            )
        weights = edges[firsts, 2]
    count = max(int(ends.max(initial=-1)) + 1, least_count)
    require_memory(_FLOATS_PER_SITE * count, f"a graph of {count:,} sites", "number them from 0")
    matrix = scipy.sparse.csr_array((weights, tuple(distinct.T)), (count, count))
    return matrix + matrix.T


def _as_numbers(values: Array, name: str) -> Array:
    is_wrong = (values < 0) | (values % 1 != 0)
    if is_wrong.any():
        raise ValueError(f"{name} names the site {values[is_wrong][0]:g}, but sites count from 0")
    return values.astype(np.int64)


def as_owners(value: Any, signals: Collection[str], graph: Any) -> dict[str, Array]:
    """Read the site of each entry of u and y, and of any of the other `signals`.

    Where the nodes of a networkx `graph` are no numbers, they may stand for their sites.
    """
    if not isinstance(value, Mapping) or not {"u", "y"} <= set(value):
        raise TypeError(
            "owners must give the site of each entry of u and y, as in dict(u=[0, 2], y=[0, 1, 2])"
        )
    unknown = set(value) - set(signals)
    if unknown:
        raise ValueError(f"owners has the key {unknown.pop()!r}; use {', '.join(signals)}")
    numbers = {
        node: site for site, node in enumerate(nodes_of(graph)) if isinstance(node, str | tuple)
    }
    owners = {}
    for signal, sites in value.items():
        name = f"owners[{signal!r}]"
        if sites is None and signal not in "uy":
            continue
        require_ordered(sites, name)
        if numbers:
            listed = as_list(sites, name, "[0, 1]")
            sites = [numbers.get(site, site) for site in listed]
        array = np.atleast_1d(as_array(sites, name).squeeze())
        if array.ndim != 1:
            raise ValueError(
                f"{name} has the shape {array.shape}, but must list one site per entry"
            )
        owners[signal] = _as_numbers(array, name)
    return owners


def _as_positions(value: Any, count: int) -> Array | None:
    if value is None:
        return None
    positions = as_array(value, "positions")
    if positions.shape != (count, 2):
        raise ValueError(f"positions has the shape {positions.shape}, but must have {(count, 2)}")
    return positions
