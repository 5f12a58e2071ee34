"""The H2 cost of a controller's taps on fixed frequencies, with its gradient.

The plant gets the controller's states, each with its own input and measurement, so that the loop
is affine in the static gain T. With the Gramians ``P = Acl P Acl* + Bcl Bcl*`` and
``X = Acl* X Acl + Ccl* Ccl`` at each theta,

    d cost^2 / d T_k = 2 Re mean exp(i k.theta) G
    G = B2* X (Acl P C2* + Bcl D21*) + D12* (Ccl P C2* + Dcl D21*)

That is the gradient of Levine and Athans (IEEE Transactions on Automatic Control 15, 1970).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import MANY_ENTRIES_AT_ONCE, batches
from lsi._numerics.gramians import both_gramians
from lsi._numerics.matrices import adjoint, spectral_radius
from lsi._numerics.stability import Barrier, stability_barrier
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.analysis.gradients.frequencies import Frequencies, one_per_orbit
from lsi.analysis.gradients.structure import TapMap
from lsi.plants.plant import LTSIPlant
from lsi.spatial.taps import symbol

BARRIER = 1e-5
"""The weight of each guard. A guard that binds raises the squared cost by about this share."""

NO_COST = 1e-14
"""What rounding leaves of a squared cost of zero, in the search's units; added before the log."""


@attrs.frozen(eq=False)
class Enlarged:
    """Stacks over theta of a plant with the controller's states.

    ``weight = [C1 D12]* [C1 D12]``, ``noise = [B1; D21] [B1; D21]*``, ``cross = D12* D11 D21*`` and
    ``floor = |D11|^2``. In this form an even plant is real, even if C1 is a one-sided difference.
    """

    A: Array
    B2: Array
    C2: Array
    D22: Array
    weight: Array
    noise: Array
    cross: Array
    floor: Array

    @classmethod
    def of(cls, plant: LTSIPlant, thetas: Array, states: int) -> "Enlarged":
        return cls.of_blocks([symbol(G, thetas) for G in plant.blocks.values()], states)

    @classmethod
    def of_blocks(cls, blocks: Sequence[Array], states: int) -> "Enlarged":
        """Add so many controller `states` to stacks of a plant's nine blocks."""
        A, B1, B2, C1, C2, D11, D12, D21, D22 = blocks
        _, n, m = B2.shape
        p = C2.shape[1]

        def grown(M: Array, rows: int, columns: int) -> Array:
            return np.pad(M, ((0, 0), (0, rows * states), (0, columns * states)))

        A, B2, C2, D22 = (grown(M, 1, 1) for M in (A, B2, C2, D22))
        B2[:, n:, m:] = np.eye(states)
        C2[:, p:, n:] = np.eye(states)
        C1 = grown(C1, 0, 1)
        D12 = grown(D12, 0, 1)
        B1 = grown(B1, 1, 0)
        D21 = grown(D21, 1, 0)
        weight = np.block([C1, D12])
        noise = np.block([[B1], [D21]])
        cross = adjoint(D12) @ D11 @ adjoint(D21)
        floor = (np.abs(D11) ** 2).sum(axis=(1, 2))
        return cls(A, B2, C2, D22, adjoint(weight) @ weight, noise @ adjoint(noise), cross, floor)

    @classmethod
    def joined(cls, parts: Sequence["Enlarged"], real: bool) -> "Enlarged":
        fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        stacks = map(np.concatenate, fields)
        return cls(*(np.ascontiguousarray(M.real) if real else M for M in stacks))


@attrs.frozen(eq=False)
class Loops:
    """The closed loops on an `Enlarged` plant.

    `T` is the gain on ``y - D22 u``. A change dT of the controller changes it by ``left dT right``,
    where both are None without D22.
    """

    A: Array
    T: Array
    left: Array | None
    right: Array | None

    @classmethod
    def of(cls, plant: Enlarged, T: Array) -> "Loops":
        left = right = None
        if plant.D22.any():
            left = np.linalg.inv(np.eye(T.shape[1]) - T @ plant.D22)
            T = left @ T
            right = np.eye(T.shape[2]) + plant.D22 @ T
        return cls(plant.A + plant.B2 @ T @ plant.C2, T, left, right)

    def pulled_back(self, G: Array, at: Array | slice = np.s_[:]) -> Array:
        """Turn a gradient by `T` into a gradient by the controller.

        It may be given `at` only some of the frequencies.
        """
        if self.left is None or self.right is None:
            return G
        return adjoint(self.left[at]) @ G @ adjoint(self.right[at])


class Terms(NamedTuple):
    """The products of matrices that the cost and its gradient share.

    They are those of Bcl with [B1; D21]* and with Bcl*, of [C1 D12]* and of Ccl* with Ccl, and
    ``D12* Dcl D21*``.
    """

    driven: Array
    seen: Array
    W: Array
    Q: Array
    direct: Array

    @classmethod
    def of(cls, plant: Enlarged, T: Array) -> "Terms":
        """Compute the products for the loop of `plant` and the gain T."""
        n = plant.A.shape[1]
        BT = plant.B2 @ T
        TC = T @ plant.C2
        driven = plant.noise[:, :n] + BT @ plant.noise[:, n:]
        seen = plant.weight[:, :, :n] + plant.weight[:, :, n:] @ TC
        W = driven[:, :, :n] + driven[:, :, n:] @ adjoint(BT)
        Q = seen[:, :n] + adjoint(TC) @ seen[:, n:]
        direct = plant.weight[:, n:, n:] @ T @ plant.noise[:, n:, n:] + plant.cross
        return cls(driven, seen, W, Q, direct)

    def squares(self, plant: Enlarged, T: Array, P: Array) -> Array:
        return _inner(self.Q, P) + _inner(T, self.direct + plant.cross) + plant.floor


class Solved(NamedTuple):
    """The Gramians of the loops on `plant`, P and on demand X, and their squared norms."""

    plant: Enlarged
    terms: Terms
    P: Array
    X: Callable[[], Array]
    squares: Array


@attrs.frozen(eq=False, slots=False)
class Cost:
    """The function that a search minimizes.

    For each plant, it is the logarithm of the squared cost, plus a barrier at the guards.

    `weights` has one row per plant and one column per node. `discount` multiplies the loop's A.
    `ridge` weighs the square of each free entry, as in Tikhonov's regularization. `period` is that
    of the links.
    """

    structure: TapMap
    nodes: Enlarged
    phases: Array
    weights: Array
    guards: Enlarged
    guard_phases: Array
    barrier: float = BARRIER
    discount: float = 1.0
    ridge: Array | float = 0.0
    period: int = 1

    is_time_invariant: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        plants: Sequence[LTSIPlant],
        grids: Sequence[Frequencies],
        structure: TapMap,
        links: Array | None = None,
    ) -> "Cost":
        """Make the cost of the `plants` on their grids of theta.

        If the offsets of `links` are given, the phases are theirs, and no symmetry is used.
        """
        group = structure.symmetries[: None if links is None else 1]
        states = structure.states
        real = any((g == -group[0]).all() for g in group)
        nodes, weights = zip(*(grid.nodes(group) for grid in grids), strict=True)
        guards = []
        guarded = []
        for plant, grid in zip(plants, grids, strict=True):
            thetas = np.vstack(
                [grid.guards[one_per_orbit(grid.guards, group)[0]], grid.drifts.thetas]
            )
            enlarged = Enlarged.of(plant, thetas, states)
            n = plant.nstates
            enlarged.A[len(thetas) - len(grid.drifts.thetas) :, :n, :n] += grid.drifts.corrections
            guards.append(thetas)
            guarded.append(enlarged)

        def phases(thetas: Sequence[Array], real: bool) -> Array:
            angles = np.vstack(thetas) @ (structure.offsets if links is None else links).T
            return np.cos(angles) if real else np.exp(-1j * angles)

        real_guards = real or not (np.vstack(guards) % np.pi).any()
        owners = np.repeat(np.eye(len(plants)), list(map(len, nodes)), axis=1)
        sampled = [Enlarged.of(P, thetas, states) for P, thetas in zip(plants, nodes, strict=True)]
        return cls(
            structure,
            Enlarged.joined(sampled, real),
            phases(nodes, real),
            owners * np.concatenate(weights),
            Enlarged.joined(guarded, real_guards),
            phases(guards, real_guards),
        )

    @classmethod
    def of_machines(cls, machines: Sequence[Sequence[Array]], structure: TapMap) -> "Cost":
        """Make the cost of some machines from their dense blocks.

        In place of guards, poles must keep a margin from the circle.
        """
        stacks = map(np.stack, zip(*machines, strict=True))
        nodes = Enlarged.of_blocks(list(stacks), structure.states)
        count = len(machines)
        guards = Enlarged(*(M[:0] for M in attrs.astuple(nodes, recurse=False)))
        cost = cls(structure, nodes, np.ones((count, 1)), np.eye(count), guards, np.ones((0, 1)))
        return attrs.evolve(cost, discount=1 + 2 * STABILITY_MARGIN)

    @property
    def is_guarded(self) -> bool:
        return bool(len(self.guard_phases))

    @property
    def places(self) -> tuple[Array, Array, Array]:
        """The places of the free entries in `gain`."""
        return self.structure.places

    def gain(self, x: Array) -> Array:
        """Return the matrices that the `phases` combine."""
        return self.structure.taps(x).matrices

    def radius(self, x: Array) -> float:
        """Return the largest spectral radius at a node or guard, without the discount."""
        loops = self.loops(x)
        return (
            np.inf
            if loops is None
            else max(float(spectral_radius(L.A).max(initial=0)) for L in loops)
        )

    def __call__(self, x: Array, ceiling: float = np.inf) -> "Evaluation | None":
        """Evaluate the cost at x.

        Return None if the loop is unstable at a node or guard, or if a value exceeds `ceiling`.
        """
        loops = self.loops(x)
        if loops is None:
            return None
        loop, guarded = loops
        barrier = self._barrier(self.discount * guarded.A)
        if barrier is None:
            return None
        solved = self._solved(loop)
        if solved is None:
            return None
        squares = self.weights @ solved.squares + NO_COST
        height = float(barrier[0].sum())
        if not (squares > 0).all():
            return None
        entries = self.structure.values(x)
        values = np.log(squares) + self.barrier * height + np.sum(self.ridge * entries**2)
        if values.max() > ceiling:
            return None
        try:
            slopes = self._barrier_slopes(guarded, barrier[1]())
        except np.linalg.LinAlgError:  # a pole is within rounding of the circle
            return None
        plant, (driven, seen, _, _, direct), P, X = *solved[:3], solved.X()
        A = self.discount * loop.A
        n = P.shape[1]
        PC = P @ adjoint(plant.C2)
        BX = adjoint(plant.B2) @ X
        G = BX @ (self.discount * A @ PC + driven[:, :, n:]) + seen[:, n:] @ PC + direct
        weights = 2 * self.weights / squares[:, None]
        gradients = self._by_entry(loop.pulled_back(G), self.phases, weights)
        gradients += self.barrier * slopes.sum(axis=0) + 2 * self.ridge * entries
        gradients, slopes = (
            by_entry @ self.structure.jacobian(x) for by_entry in (gradients, slopes)
        )
        return Evaluation(self, loop, plant, (P, X), x, values, squares, height, gradients, slopes)

    def _barrier(self, A: Array) -> Barrier | None:
        """Return the value of the stability barrier at each guard, and its gradient by each A."""
        return stability_barrier(A)

    def _barrier_slopes(self, guarded: Loops, by_A: Array) -> Array:
        """Return the barrier's gradient by the free entries, for each guard.

        Under links, a guard has an A for each step.
        """
        G = adjoint(self.guards.B2) @ by_A @ adjoint(self.guards.C2)
        each = np.eye(len(G) // self.period).repeat(self.period, axis=1)
        return self._by_entry(guarded.pulled_back(G), self.guard_phases, self.discount * each)

    def _solved(self, loop: Loops) -> Solved | None:
        terms = Terms.of(self.nodes, loop.T)
        gramians = both_gramians(self.discount * loop.A, terms.W, terms.Q)
        if gramians is None:
            return None
        return Solved(self.nodes, terms, *gramians, terms.squares(self.nodes, loop.T, gramians[0]))

    def metric_at(self, x: Array, room: float) -> Array:
        """Return the metric at any x, under a discount that leaves its radius so much `room`."""
        point = attrs.evolve(self, discount=min(1 / (self.radius(x) + room), 1), barrier=0.0)(x)
        count = len(self.weights)
        return np.eye(len(x)) if point is None else point.metric(np.full(count, 1 / count))

    def by_state_matrix(self, loops: tuple[Loops, Loops], places: Array, G: Array) -> Array:
        """Turn gradients by A into gradients by the free entries.

        They are given at some `places` among the nodes and guards.
        """
        gradients = np.zeros((len(G), self.structure.free.sum()))
        first = 0
        sides = zip(loops, (self.nodes, self.guards), (self.phases, self.guard_phases), strict=True)
        for loop, plant, phases in sides:
            mine = (first <= places) & (places < first + len(phases))
            at = places[mine] - first
            first = first + len(phases)
            if len(at):
                by_gain = loop.pulled_back(
                    adjoint(plant.B2[at]) @ G[mine] @ adjoint(plant.C2[at]), at
                )
                gradients[mine] = self._by_entry(by_gain, phases[at], np.eye(len(at)))
        return gradients

    def loops(self, x: Array) -> tuple[Loops, Loops] | None:
        """Return the closed loops at the nodes and at the guards."""
        taps = self.gain(x)
        try:
            return (
                Loops.of(self.nodes, np.tensordot(self.phases, taps, 1)),
                Loops.of(self.guards, np.tensordot(self.guard_phases, taps, 1)),
            )
        except np.linalg.LinAlgError:  # the loop through D22 is not well posed
            return None

    def _by_entry(self, G: Array, phases: Array, weights: Array) -> Array:
        """Sum the gradients G over theta, for each free entry and each row of `weights`."""
        factors = weights[:, None] * phases.conj().T
        flat = G.reshape(len(G), math.prod(G.shape[1:]))
        by_tap = (factors @ flat).real.reshape(*factors.shape[:2], *G.shape[1:])
        return by_tap[:, *self.places]


@attrs.frozen(eq=False, slots=False)
class Evaluation:
    """A `Cost` at x. `squares` are the plants' squared costs.

    `barrier_gradients` holds one row for each guard.
    """

    cost: Cost
    loop: Loops
    plant: Enlarged
    gramians: tuple[Array, Array]
    x: Array
    values: Array
    squares: Array
    barrier: float
    gradients: Array
    barrier_gradients: Array

    @property
    def value(self) -> float:
        return float(self.values.max())

    @cached_property
    def curvatures(self) -> tuple[Array, Array]:
        """What an error in each output of the gain costs, and the covariance of its inputs."""
        plant = self.plant
        P, X = self.gramians
        loop = self.loop
        n = self.loop.A.shape[1]
        outputs = adjoint(plant.B2) @ X @ plant.B2 + plant.weight[:, n:, n:]
        inputs = plant.C2 @ P @ adjoint(plant.C2) + plant.noise[:, n:, n:]
        if loop.left is None or loop.right is None:
            return outputs, inputs
        return adjoint(loop.left) @ outputs @ loop.left, loop.right @ inputs @ adjoint(loop.right)

    def metric(self, shares: Array) -> Array:
        """Return the Gauss-Newton matrix, which changes with the units as the Hessian does."""
        cost = self.cost
        outputs, inputs = self.curvatures
        tap, row, column = cost.places
        weights = 2 * (shares / self.squares) @ cost.weights
        jacobian = cost.structure.jacobian(self.x)
        ridge = 2 * cost.ridge * np.ones(len(tap))
        total = np.zeros((len(self.x),) * 2)
        used = np.flatnonzero(weights)
        for some in batches(np.arange(len(tap)), len(tap), MANY_ENTRIES_AT_ONCE):
            block = np.zeros((len(some), len(tap)))
            block[np.arange(len(some)), some] = ridge[some]
            for part in batches(used, block.size, MANY_ENTRIES_AT_ONCE):
                phases = cost.phases[part][:, tap]
                factors = (weights[part, None] * phases[:, some].conj())[..., None]
                left = outputs[part[:, None], row[some]][:, :, row] * factors
                right = inputs[part[:, None], column[some]][:, :, column].conj() * phases[:, None]
                block += (left * right).real.sum(axis=0)
            moved = np.flatnonzero(abs(jacobian[some]).sum(axis=0))
            total[moved] += jacobian[some][:, moved].T @ (block @ jacobian)
        # At an edge, a logarithmic barrier bends like the square of its slope. A discount's edge
        # is no constraint, and only moves on.
        slopes = self.barrier_gradients
        if cost.discount != 1 or not len(slopes):
            return total
        return total + cost.barrier * slopes.T @ slopes


def _inner(F: Array, G: Array) -> Array:
    return np.einsum("tij,tij->t", F.conj(), G).real
