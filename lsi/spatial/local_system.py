"""State-space systems whose matrices have taps, as each site can run them, and their series."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import compress_rows, resolvent
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import Offset
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, taps_of

_LEAST_REACH = 1e-10  # by taps of size 1: a direction that is reached less is rounding


@attrs.frozen(eq=False, repr=False)
class LocalSystem:
    """``C(theta) (zI - A(theta))^-1 B(theta) + D(theta)`` with static blocks."""

    A: SpatialTF
    B: SpatialTF
    C: SpatialTF
    D: SpatialTF

    @property
    def blocks(self) -> dict[str, SpatialTF]:
        """A, B, C and D by name."""
        return {"A": self.A, "B": self.B, "C": self.C, "D": self.D}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs per site."""
        return self.D.shape

    @property
    def order(self) -> int:
        """The number of states per site."""
        return self.A.shape[0]

    @property
    def dimension(self) -> int:
        """The number of lattice axes; 0 if no block names an offset."""
        return lattice.common_dimension(block.dimension for block in self.blocks.values())

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """The offsets of the sites whose values a site reads, its own included."""
        found = [taps_of(block, self.dimension)[0] for block in self.blocks.values()]
        return tuple(map(lattice.public, lattice.unique(np.concatenate(found))[0]))

    @property
    def communication_extent(self) -> int:
        """The largest extent of A, B, C and D: how many hops a site listens."""
        return max(block.extent for block in self.blocks.values())

    def holding(self, system: "LocalSystem") -> Any:
        """Return one of this kind, with the blocks of another `system`."""
        return system

    def __call__(self, z: Any, theta: Any = None) -> Array:
        """Return the frequency response, with arguments as for a `SpatialTF`."""
        zeros = np.zeros(np.shape(z))
        if theta is not None and self.dimension > 1:
            blocks = [SpatialTF({(0,) * self.dimension: 1}) * G for G in self.blocks.values()]
        else:
            blocks = list(self.blocks.values())
        A, B, C, D = (block(zeros, theta) for block in blocks)
        return C @ resolvent(z, A, B) + D


def system_of(gain: Taps, order: int) -> LocalSystem:
    """Return the system whose ``[D C; B A]`` has these taps, which undoes `gain_of`."""
    T = gain.block()
    m = T.shape[0] - order
    p = T.shape[1] - order
    return LocalSystem(T[m:, p:], T[m:, :p], T[:m, p:], T[:m, :p])


def gain_block(system: LocalSystem) -> SpatialTF:
    """Return ``[D C; B A]``, from the input and the state to the output and the next state."""
    return SpatialTF.block([[system.D, system.C], [system.B, system.A]])


def gain_of(system: LocalSystem, dimension: int) -> Taps:
    """Return the taps of the system's `gain_block`."""
    return taps_of(gain_block(system), dimension)


def delays_by_sparsity(system: LocalSystem) -> dict[Offset, int]:
    """Return, for each neighbour, the fewest steps until its values can reach u or a link."""
    offsets, taps = gain_of(system, system.dimension)
    m, p = system.shape
    remote = offsets.any(axis=1)
    used = taps != 0
    needed = used[:, :m, p:].any(axis=(0, 1)) | used[remote, :, p:].any(axis=(0, 1))
    steps = np.where(needed, 1, system.order + 1)
    feeds = used[:, m:, p:].any(axis=0)
    for step in range(1, system.order):
        steps = np.where(feeds[steps == step].any(axis=0), np.minimum(steps, step + 1), steps)
    steps = np.concatenate([np.zeros(m, dtype=int), steps])
    pairs = zip(offsets[remote], used[remote], strict=True)
    return {lattice.public(k): int(steps[tap.any(axis=1)].min()) for k, tap in pairs}


def transpose_system(system: LocalSystem) -> LocalSystem:
    """Return the system whose taps are the transposes."""
    return LocalSystem(system.A.T, system.C.T, system.B.T, system.D.T)


def prune_states(system: LocalSystem) -> LocalSystem:
    """Remove the states that are unreachable, or unobservable, at every theta alike."""
    for _ in range(2):
        basis = _reachable(system)
        A = system.A
        B = system.B
        C = system.C
        if basis.shape[1] < system.order:
            A = basis.T @ A @ basis
            B = basis.T @ B
            C = C @ basis
        system = transpose_system(LocalSystem(A, B, C, system.D))
    return system


def _reachable(system: LocalSystem) -> Array:
    """Return a basis of the states that are reachable at some theta.

    They form the smallest subspace that holds every tap of B, and that every tap of A keeps.
    """
    A, B = (taps_of(block, system.dimension)[1] for block in (system.A, system.B))
    # Each tap counts at its own scale: a weak coupling reaches as surely as a strong one.
    A, B = (taps / np.abs(taps).max(axis=(1, 2), keepdims=True, initial=0.0) for taps in (A, B))
    basis = np.eye(system.order)
    reached = 0
    while B.size and reached < system.order:
        rest = basis[:, reached:]
        new = compress_rows(np.hstack(list(rest.T @ B)).T).T
        U, s, _ = np.linalg.svd(new)
        basis[:, reached:] = rest @ U
        rank = int(np.count_nonzero(s > _LEAST_REACH))
        B = A @ basis[:, reached : reached + rank]
        reached = reached + rank
    return basis[:, :reached]


def static(D: SpatialTF) -> LocalSystem:
    """Return the system without states."""
    return LocalSystem(D[:0, :0], D[:0], D[:, :0], D)


def identity(size: int) -> LocalSystem:
    return static(SpatialTF(np.eye(size)))


def in_series(G: LocalSystem, F: LocalSystem) -> LocalSystem:
    """Return ``F G``, with the states of G first."""
    block = SpatialTF.block
    zeros = np.zeros((G.order, F.order))
    return LocalSystem(
        block([[G.A, zeros], [F.B @ G.C, F.A]]),
        block([[G.B], [F.B @ G.D]]),
        block([[F.D @ G.C, F.C]]),
        F.D @ G.D,
    )


def driven_by(G: LocalSystem, F: LocalSystem) -> LocalSystem:
    """Return ``G F``, with the states of G first."""
    return transpose_system(in_series(transpose_system(G), transpose_system(F)))


def append_systems(systems: Sequence[LocalSystem]) -> LocalSystem:
    """Return the system that has these systems on its block diagonal."""
    parts = zip(*(system.blocks.values() for system in systems), strict=True)
    return LocalSystem(*map(_block_diagonal, parts))


def _block_diagonal(blocks: Sequence[SpatialTF]) -> SpatialTF:
    places = range(len(blocks))
    return SpatialTF.block([[G if i == j else 0 for j in places] for i, G in enumerate(blocks)])


def feedback(filter: LocalSystem, fed_back: int) -> LocalSystem:
    """Return the controller from y to u that feeds back the filter's first `fed_back` outputs."""
    A, B, C, D = filter.blocks.values()
    v = slice(fed_back)
    rest = slice(fed_back, None)
    block = SpatialTF.block
    return LocalSystem(
        block([[A, B[:, v]], [C[v], D[v, v]]]),
        block([[B[:, rest]], [D[v, rest]]]),
        block([[C[rest], D[rest, v]]]),
        D[rest, rest],
    )
