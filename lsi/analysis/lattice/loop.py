"""The loop of a plant and a controller as a function of theta, and grids of theta."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import batches
from lsi._numerics.gramians import gramian_factor, solve_lyapunov
from lsi._numerics.matrices import adjoint, spectral_radius
from lsi._numerics.maxima import Landscape, local_maxima
from lsi._numerics.scaling import balancing
from lsi.plants.plant import LTSIPlant, as_read_by
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.offsets import box, common_dimension
from lsi.spatial.operations import local_inverse
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import Taps, cleared_symbol, real_if_possible, symbol, taps_of

_FEW_STATES = 8  # with fewer, what is computed from the matrices outweighs them
_FAR_TAPS = {1: 128, 2: 20}  # hops of an algebraic loop that is not local, by dimension
_LARGEST_BATCHED = 48  # beyond this order, the arithmetic outweighs the cost of a call per theta
_MANY_STATES = 400  # from this order on, square roots take several times as long
_HARMLESS_LOSS = 1e6  # the factor on rounding up to which a Gramian needs no square root


def loop_dimension(plant: LTSIPlant, controller: LocalSystem) -> int:
    """Return the number of lattice axes that the two share; 0 if neither names an offset."""
    blocks = [*plant.blocks.values(), *controller.blocks.values()]
    return common_dimension(block.dimension for block in blocks)


def close_loop(plant: dict[str, Array], controller: dict[str, Array]) -> tuple[Array, ...]:
    """Return (A, B, C, D) from w to zeta, from the blocks as matrices or as stacks of them."""
    DK = controller["D"]
    try:
        algebraic = np.linalg.inv(np.eye(DK.shape[-2]) - DK @ plant["D22"])
    except np.linalg.LinAlgError:
        raise ValueError("the loop is not well posed: I - D D22 is singular") from None
    return lft(plant, controller, algebraic, np.block)


def lft(
    plant: Mapping[str, Any],
    controller: Mapping[str, Any],
    algebraic: Any,
    block: Callable[[Any], Any],
) -> tuple[Any, ...]:
    """Return (A, B, C, D) of the lower linear fractional transformation, for any kind of matrix.

    `algebraic` is ``(I - D D22)^-1``, and `block` assembles a block matrix of that kind.
    """
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.values()
    AK, BK, CK, DK = controller.values()
    ux = algebraic @ DK @ C2
    uk = algebraic @ CK
    uw = algebraic @ DK @ D21
    return (
        block([[A + B2 @ ux, B2 @ uk], [BK @ (C2 + D22 @ ux), AK + BK @ D22 @ uk]]),
        block([[B1 + B2 @ uw], [BK @ (D21 + D22 @ uw)]]),
        block([[C1 + D12 @ ux, D12 @ uk]]),
        D11 + D12 @ uw,
    )


@attrs.frozen(eq=False, slots=False)
class ClosedLoop:
    """The loop of a plant and a controller as a function of theta.

    If neither names an offset, the lattice has the `least_dimension`.
    """

    plant: LTSIPlant
    controller: LocalSystem
    least_dimension: int = 1

    @cached_property
    def dimension(self) -> int:
        """The number of lattice axes."""
        return max(self.least_dimension, loop_dimension(self.plant, self.controller))

    @property
    def order(self) -> int:
        return self.plant.nstates + self.controller.order

    @cached_property
    def reach(self) -> int:
        """The hops of the plant and of the controller together."""
        return self.plant.extent + self.controller.communication_extent

    @cached_property
    def _taps(self) -> list[dict[str, Taps]]:
        return [
            {name: taps_of(block, self.dimension) for name, block in system.blocks.items()}
            for system in (self.plant, self.controller)
        ]

    @cached_property
    def taps(self) -> Taps:
        """The taps of ``[[A - I, B], [C, D]]``."""
        plant = self.plant
        law = self.controller
        through = _algebraic_taps(law.D, plant.D22, self.dimension)
        A, B, C, D = lft(plant.blocks, law.blocks, through, SpatialTF.block)
        return taps_of(SpatialTF.block([[A - 1, B], [C, D]]), self.dimension)

    @property
    def as_read(self) -> "ClosedLoop":
        """This loop with a plant that hides what the controller leaves unread on purpose."""
        plant = as_read_by(self.plant, [self.controller])
        return self if plant is self.plant else attrs.evolve(self, plant=plant)

    @cached_property
    def is_local(self) -> bool:
        """Whether `taps` are exact. An algebraic loop that spans the lattice is cut off."""
        D = self.controller.D
        D22 = self.plant.D22
        return not D22.offsets or local_inverse(np.eye(D.shape[0]) - D @ D22) is not None

    @cached_property
    def balanced_taps(self) -> Taps:
        """The taps of ``[[A, B], [C, D]]``, in units of the states that give them one size."""
        offsets, taps = self.taps
        n = self.order
        sizes = np.abs(taps).sum(axis=0)
        units = balancing(sizes[:n, :n], sizes[:n, n:], sizes[n:, :n])
        taps = np.concatenate([taps, np.zeros((1, *sizes.shape))])
        taps[:, :n] /= units[:, None]
        taps[:, :, :n] *= units
        taps[-1, :n, :n] = np.eye(n)
        return Taps(np.vstack([offsets, np.zeros((1, self.dimension), dtype=np.int64)]), taps)

    def pieces(self, items: Array) -> list[Array]:
        """Return frequencies, or their numbers, in pieces whose matrices are of moderate size."""
        return batches(items, max(self.order, _FEW_STATES) ** 2)

    def matrices(self, thetas: Array) -> list[Array]:
        """Return stacks of (A, B, C, D) for a few frequencies."""
        blocks = ({name: G.at(thetas) for name, G in taps.items()} for taps in self._taps)
        return real_if_possible(close_loop(*blocks))

    def at_drift(self, theta: Array) -> tuple[Array, ...]:
        """Return (A, B, C, D) at one frequency, where an entry that is zero must be exactly so."""
        plant, law = (
            {name: cleared_symbol(G, theta) for name, G in system.blocks.items()}
            for system in (self.plant, self.controller)
        )
        stacks = real_if_possible([M[None] for M in close_loop(plant, law)])
        return tuple(M[0] for M in stacks)

    def at(self, thetas: Array) -> Iterator[list[Array]]:
        """Yield the loop's `matrices` at any number of frequencies, piece by piece."""
        return map(self.matrices, self.pieces(thetas))

    def state_matrices(self, thetas: Array) -> Array:
        """Return a at each of a few frequencies."""
        return np.concatenate([A for A, *_ in self.at(thetas)])

    def poles(self, thetas: Array) -> Array:
        """Return the loop's poles, with one row for each frequency."""
        return np.concatenate([np.linalg.eigvals(A) for A, *_ in self.at(thetas)])

    def radii(self, thetas: Array) -> Array:
        """Return the spectral radius at each frequency."""
        return np.concatenate([[], *(spectral_radius(A) for A, *_ in self.at(thetas))])

    def squared_norms(self, thetas: Array) -> Array:
        """Return the squared H2 norm at each frequency; infinite where the loop is not stable."""
        return np.concatenate([[], *(squared_norms(*stacks) for stacks in self.at(thetas))])


def _algebraic_taps(D: SpatialTF, D22: SpatialTF, dimension: int) -> SpatialTF:
    """Return the taps of ``(I - D D22)^-1``.

    If they span the whole lattice, they are cut where they no longer matter.
    """
    difference = np.eye(D.shape[0]) - D @ D22
    inverse = local_inverse(difference)
    if inverse is not None:
        return inverse
    half = _FAR_TAPS.get(dimension, 4)
    offsets = box([-half] * dimension, [half] * dimension)
    thetas = 2 * np.pi / (2 * half + 1) * offsets
    values = Taps(offsets, np.linalg.inv(symbol(difference, thetas))).at(-thetas)
    return Taps(offsets, values.real / len(thetas)).block()


def squared_norms(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return the squared H2 norm of each system in the stacks, which is infinite if unstable."""
    return output_variances(A, B, C, D).sum(axis=1)


def output_variances(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return the variance of each output of each system in the stacks.

    The Gramians are summed all at once. Where that loses too many digits, their square roots are
    used.
    """
    squares = np.empty(C.shape[:2])
    doubtful = np.ones(len(A), dtype=bool)
    n = A.shape[1]
    envelope = np.eye(n)
    is_worth_it = 0 < n <= _LARGEST_BATCHED or n >= _MANY_STATES
    if is_worth_it and (P := solve_lyapunov(A, B @ adjoint(B), envelope)) is not None:
        squares = ((C @ P) * C.conj()).real.sum(axis=2) + (np.abs(D) ** 2).sum(axis=2)
        sizes = np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2)))
        terms = ((np.abs(C) @ sizes[..., None]) ** 2).sum(axis=(1, 2))
        doubtful = terms * spectral_radius(envelope) ** 2 > _HARMLESS_LOSS * squares.sum(axis=1)
    for i in np.flatnonzero(doubtful):
        Z = gramian_factor(A[i], B[i])
        if Z is None:
            squares[i] = np.inf
        else:
            root = np.hstack([C[i] @ Z, D[i]])
            squares[i] = (np.abs(root) ** 2).sum(axis=1)
    return squares


_DIGITS = 12  # to which two frequencies that count as one agree


@attrs.frozen(eq=False)
class Grid:
    """Equally spaced frequencies, `half` steps from 0 to pi along each axis.

    Real taps make everything even in theta, so the first axis ends at 0 and pi.
    """

    half: int
    dimension: int

    @property
    def steps(self) -> Array:
        return box([0] + [1 - self.half] * (self.dimension - 1), [self.half] * self.dimension)

    @property
    def thetas(self) -> Array:
        return self.spacing * self.steps

    @property
    def spacing(self) -> float:
        return np.pi / self.half

    @property
    def weights(self) -> Array:
        """The weights of the trapezoid rule for the mean."""
        weights = np.where(self.steps[:, 0] % self.half == 0, 1.0, 2.0)
        return weights / weights.sum()

    @property
    def is_coarse(self) -> Array:
        """Which points are also on the grid with twice the spacing."""
        return np.asarray((self.steps % 2 == 0).all(axis=1))

    def maxima(self, values: Array, count: int) -> Array:
        """Return the frequencies of the `count` highest local maxima among these `values`."""
        steps = self.steps
        full = np.empty((2 * self.half,) * self.dimension)
        full[tuple(-steps.T)] = full[tuple(steps.T)] = values
        is_top = local_maxima(full, range(self.dimension), periodic=True)[tuple(steps.T)]
        tops = np.union1d(np.flatnonzero(is_top), values.argmax())
        return self.thetas[tops[np.argsort(-values[tops], kind="stable")[:count]]]

    def landscape(self, function: Callable[[Array], Array], values: Array) -> Landscape:
        """Return the even, periodic `function` with these `values`, which repeats no evaluation."""
        known = dict(zip(_keys(self.thetas), values, strict=True))

        def remembered(points: Array, _: Array) -> Array:
            keys = _keys(points)
            new = {key: at for key, at in zip(keys, points, strict=True) if key not in known}
            if new:
                known.update(zip(new, function(np.array(list(new.values()))), strict=True))
            return np.array([known[key] for key in keys])

        return remembered


def _keys(thetas: Array) -> list[tuple[float, ...]]:
    """Return a key for each theta, which it shares with its negative and with whole turns of it."""
    both = (np.round(np.mod(sign * thetas / np.pi, 2), _DIGITS) % 2 for sign in (1, -1))
    return list(map(max, *(map(tuple, rows.tolist()) for rows in both)))
