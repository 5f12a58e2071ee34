"""Read a user's own model of a whole machine, and sample it if it is continuous."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_choice, as_positive, as_sparse, unbox
from lsi._base.names import Names
from lsi._base.resources import require_memory
from lsi.errors import TooLargeError
from lsi.plants.conversion import METHODS, matrices_of_system, split_channels, warn_of_growth
from lsi.plants.even import require_even
from lsi.plants.integral_action import IntegralAction, as_action
from lsi.plants.parts import SIGNALS
from lsi.spatial.graph import Graph
from lsi.spatial.graph_input import as_graph, as_owners
from lsi.spatial.layout import SignalLayout
from lsi.spatial.sites import Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import counted, taps_of

_NOUNS = {
    "x": "state",
    "w": "disturbance",
    "u": "input",
    "zeta": "regulated output",
    "y": "measurement",
}
_EXPONENTIAL_COPIES = 12  # of its matrix, while it is computed
_MOST_HELD = 6000  # states and inputs that are coupled, whose exponential takes a few minutes
_MOST_SCANNED = 1500  # states, whose poles are compared before and after sampling


def as_blocks(values: Sequence[Any]) -> dict[str, Sparse]:
    """Read the nine blocks in the order of `SIGNALS`, and check that their shapes fit."""
    blocks = {}
    sizes: dict[str, int] = {}
    reasons: dict[str, str] = {}
    for (name, signals), value in zip(SIGNALS.items(), values, strict=True):
        wanted = tuple(sizes.get(signal) for signal in signals)
        if value is None and None in wanted:
            raise TypeError(
                f"{name} is missing; give A, B1, B2, C1 and C2, or let standard_channels make them"
            )
        block = blocks[name] = _as_block(value, name, wanted)
        if name == "A" and block.shape[0] != block.shape[1]:
            raise ValueError(f"A has the shape {block.shape}, but must be square")
        for signal, size, side in zip(signals, block.shape, ("row", "column"), strict=True):
            if not size:
                raise ValueError(f"{name} is empty; a machine needs at least one {_NOUNS[signal]}")
            reasons.setdefault(signal, f"{name} has {counted(size, _NOUNS[signal])}")
            if sizes.setdefault(signal, size) != size:
                raise ValueError(f"{name} has {counted(size, side)}, but {reasons[signal]}")
    return blocks


def _as_block(value: Any, name: str, wanted: tuple[int | None, ...]) -> Sparse:
    """Read one block. The sizes that are known decide whether a vector is a row or a column."""
    value = unbox(value)
    if isinstance(value, SpatialTF):
        if value.extent or not value.is_static():
            raise ValueError(f"{name} must be a matrix of the whole machine, with no taps and no z")
        value = taps_of(value, 0).matrices.sum(axis=0)
    block = as_sparse(0 if value is None else value, name)
    if None not in wanted and not block.nnz and np.prod(block.shape) <= 1:
        return scipy.sparse.csr_array(wanted)
    is_column = np.ndim(value) == 1 and wanted[0] == block.shape[1]
    return block.T.tocsr() if is_column else block


def sizes_of(blocks: Mapping[str, Sparse]) -> dict[str, int]:
    """Return the number of entries of each signal."""
    return {
        signal: size
        for name, signals in SIGNALS.items()
        for signal, size in zip(signals, blocks[name].shape, strict=True)
    }


def as_sites_of(
    blocks: Mapping[str, Sparse], owners: Any, graph: Any, positions: Any, names: Any
) -> Graph:
    """Read the sites of a machine with these `blocks`. By default, edges join coupled sites."""
    sizes = sizes_of(blocks)
    owners = as_owners(owners, sizes, graph)
    for signal, sites in owners.items():
        if len(sites) != sizes[signal]:
            raise ValueError(
                f"owners[{signal!r}] has the length {len(sites)}, but the machine has "
                f"{counted(sizes[signal], _NOUNS[signal])}; give the site of each"
            )
    graph = _coupled_sites(blocks, owners) if graph is None else graph
    return attrs.evolve(as_graph(graph, positions, owners), names=Names.of(names, sizes))


def _coupled_sites(blocks: Mapping[str, Sparse], owners: Mapping[str, Array]) -> Sparse:
    """Return the weight 1 between any two sites that A, B2, C2 or D22 couples."""
    if "x" not in owners:
        raise TypeError("graph is missing; without owners of x, the couplings do not tell it")
    count = max(int(sites.max()) for sites in owners.values()) + 1
    require_memory(count, f"a graph of {count:,} sites", "number them from 0")
    joined = scipy.sparse.csr_array((count, count))
    for name in ("A", "B2", "C2", "D22"):
        pairs = zip(SIGNALS[name], blocks[name].nonzero(), strict=True)
        ends = [owners[signal][entries] for signal, entries in pairs]
        joined += scipy.sparse.csr_array((np.ones(len(ends[0])), ends), joined.shape)
    return 1.0 * (joined + joined.T > 0)


def sample_blocks(
    blocks: Mapping[str, Sparse], owners: Array | None, dt: Any, method: Any
) -> dict[str, Sparse]:
    """Sample a continuous model as a whole. `owners` are those of the states, if they have any."""
    dt = as_positive(dt, "dt")
    method = as_choice(method, "method", METHODS)
    A = dt * blocks["A"]
    # Each method solves a part of A exactly, and holds the rest over the step, like the inputs.
    exact = A.tocoo(copy=True)
    if method == "on_site":
        if owners is None:
            raise ValueError("method='on_site' needs the site of each state; give owners['x']")
        exact.data *= owners[exact.row] == owners[exact.col]
    exact = exact.tocsr() * (method != "euler")
    exact.eliminate_zeros()
    held = _mean_exponential(exact)
    change = held @ A
    if method != "zoh" and A.shape[0] <= _MOST_SCANNED:
        warn_of_growth(A.toarray()[None], change.toarray()[None], method, dt)
    moving = {
        "A": scipy.sparse.eye_array(A.shape[0], format="csr") + change,
        "B1": np.sqrt(dt) * held @ blocks["B1"],
        "B2": dt * held @ blocks["B2"],
    }
    sampled = {**blocks, **moving} | {name: blocks[name] / np.sqrt(dt) for name in ("D11", "D21")}
    if not all(np.isfinite(block.data).all() for block in sampled.values()):
        raise ValueError(f"the model overflows within one step of dt={dt:g}; give a shorter dt")
    return sampled


def _mean_exponential(A: Sparse) -> Sparse:
    """Return the integral of ``exp(A t)`` over t from 0 to 1, for each uncoupled part in turn.

    This is the method of Van Loan (IEEE Transactions on Automatic Control 23, 1978).
    """
    _, labels = scipy.sparse.csgraph.connected_components(A, directed=False)
    sizes = np.bincount(labels)
    order = np.lexsort((labels, sizes[labels]))
    terms = []
    for size in np.unique(sizes).tolist():
        if size > _MOST_HELD:
            raise TooLargeError(
                f"method='zoh' makes a dense matrix of {size:,} states, above the limit of "
                f"{_MOST_HELD:,}; use method='on_site' or 'euler', which keep it sparse"
            )
        states = order[sizes[labels[order]] == size].reshape(-1, size)
        work = f"the exponential of {size:,} states"
        require_memory(_EXPONENTIAL_COPIES * 4 * states.size * size, work, "use method='euler'")
        rows, columns = np.broadcast_arrays(states[:, :, None], states[:, None])
        enlarged = np.zeros((len(states), 2 * size, 2 * size))
        enlarged[:, :size, :size] = A[rows.ravel(), columns.ravel()].reshape(rows.shape)
        enlarged[:, :size, size:] = np.eye(size)
        with np.errstate(over="ignore", invalid="ignore"):
            terms.append((scipy.linalg.expm(enlarged)[:, :size, size:], rows, columns))
    values, *where = (np.concatenate(parts, axis=None) for parts in zip(*terms, strict=True))
    return scipy.sparse.csr_array((values, where), A.shape)


def blocks_of_system(system: Any, owners: Any, graph: Any) -> dict[str, Array]:
    """Return the blocks of a python-control system from [w; u] to [zeta; y]."""
    matrices = matrices_of_system(system)
    owners = as_owners(owners, _NOUNS, graph)
    return split_channels(matrices, len(owners["u"]), len(owners["y"]), "the owners of u and y")


def as_integral_action(
    y: SignalLayout, sites: Sites, measurements: Any, weight: Any, leak: Any
) -> tuple[IntegralAction, Array]:
    """Return the integral action of every site, and which of their integrals are not asked for."""
    is_held = np.isin(sites.owners["y"], sites.owners["u"])
    if measurements is not None:
        is_held = np.isin(range(y.size), y.names.indices("y", y.size, measurements, "measurements"))
    if not is_held.any():
        raise ValueError("no site has both an input and a measurement; choose with measurements=")
    by_site = y.by_site(is_held[None])
    action = as_action(np.flatnonzero(by_site.any(axis=0)).tolist(), weight, leak)
    require_even({"weight": action.W, "leak": action.leak}, "the integrals", "use the laplacian")
    inputs = len(sites.owners["u"])
    if is_held.sum() > inputs and not action.leak.offsets:
        raise ValueError(
            f"{counted(inputs, 'input')} cannot hold {is_held.sum()} measurements at zero; choose "
            "as many with measurements="
        )
    return action, ~by_site[:, action.held]
