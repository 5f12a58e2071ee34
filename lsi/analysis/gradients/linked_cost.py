"""The H2 cost under links, with its exact gradient.

The values that are held or in flight become states of the plant, and the controller an on-site gain
on them. That plant is periodic, so each frequency has a node for each step of the period. The
errors of lossy links add to the noise. Their Lagrange multipliers add to the weights, and with both
the gradient is that of `Cost`.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.gramians import Powers
from lsi._numerics.matrices import adjoint, spectral_radius
from lsi._numerics.mean_square import MultiplicativeNoise
from lsi._numerics.stability import Barrier, stability_barrier
from lsi.analysis.gradients.cost import Cost, Enlarged, Loops, Solved, Terms
from lsi.controllers.wiring import Slots, Wiring

_RTOL = 1e-7  # of the errors' covariance; that of the multipliers may be its root
_RADIUS_ERROR = 1e-3  # of the spectral radius of L
_LEAST_DISCOUNT_STEP = 1e-6  # of a trial discount


class Channels(NamedTuple):
    """How the `errors` enter ``[x+; y]``, how the surprises read x, and their direct covariance."""

    errors: Array
    surprises: Array
    direct: Array


@attrs.frozen(eq=False, slots=False)
class LinkedCost(Cost):
    """The `Cost` of a loop under links.

    The gain is `fixed`, but for the free entries at the `wired` places.
    """

    channels: Channels = attrs.field(kw_only=True)
    variances: Array = attrs.field(kw_only=True)
    wired: tuple[Array, Array, Array] = attrs.field(kw_only=True)
    fixed: Array = attrs.field(kw_only=True)

    is_time_invariant = False

    @classmethod
    def on_lattice(cls, cost: Cost, wiring: Wiring) -> "LinkedCost":
        """Add links to a `cost` that was made for the offsets of the `wiring`."""
        structure = cost.structure
        slots = wiring.on_lattice()
        link, entry = wiring.slots
        tap, row, column = structure.places
        fixed = structure.with_waits(np.zeros(len(tap))).matrices[structure.origin]
        column = column.copy()
        remote = tap != structure.origin
        column[remote] = fixed.shape[1] + wiring.slot_of(
            structure.offsets[tap[remote]], column[remote]
        )
        nodes, guards = (
            slots._replace(shifts=phases[:, link, None] * np.eye(fixed.shape[1])[entry])
            for phases in (cost.phases, cost.guard_phases)
        )
        fixed = np.pad(fixed, ((0, 0), (0, len(link))))
        return cls._of(cost, nodes, guards, (0 * tap, row, column), fixed)

    @classmethod
    def on_machines(cls, cost: Cost, slots: Slots) -> "LinkedCost":
        """Add links to the `cost` of machines.

        Its structure reads the `slots` after the messages.
        """
        nodes, guards = (
            slots._replace(shifts=np.broadcast_to(slots.shifts, (len(grid.A), *slots.shifts.shape)))
            for grid in (cost.nodes, cost.guards)
        )
        fixed = np.zeros(cost.structure.free.shape[1:])
        return cls._of(cost, nodes, guards, cost.structure.places, fixed)

    @classmethod
    def _of(
        cls,
        cost: Cost,
        nodes: Slots,
        guards: Slots,
        wired: tuple[Array, Array, Array],
        fixed: Array,
    ) -> "LinkedCost":
        """Add the slots to the plants of a `cost`, at its `nodes` and at its `guards`."""
        period = nodes.links.every
        plant, channels = _add_links(cost.nodes, nodes)
        guarded, _ = _add_links(cost.guards, guards)
        return cls(
            cost.structure,
            plant,
            np.ones((len(plant.A), 1)),
            cost.weights.repeat(period, axis=1) / period,
            guarded,
            np.ones((len(guarded.A), 1)),
            discount=cost.discount,
            period=period,
            channels=channels,
            variances=nodes.variances,
            wired=wired,
            fixed=fixed,
        )

    @property
    def places(self) -> tuple[Array, Array, Array]:
        return self.wired

    def gain(self, x: Array) -> Array:
        matrices = self.fixed[None].copy()
        matrices[self.wired] = self.structure.values(x)
        return matrices

    def radius(self, x: Array) -> float:
        """Return the loop's growth per step.

        That is the growth in the mean square if it is at least 1, and else that of the mean.
        """
        loops = self.loops(x)
        if loops is None:
            return np.inf
        lifted = (_products(self._by_step(lifted_loop.A))[-1] for lifted_loop in loops)
        mean = max(float(spectral_radius(A).max(initial=0)) for A in lifted) ** (1 / self.period)

        def room(radius: float) -> float:
            noises = list(self._noises(loops[0], 1 / radius))
            radii = [noise.radius(_RADIUS_ERROR) if noise else np.inf for noise in noises]
            return 1 / max(*radii, _RADIUS_ERROR) - 1

        low = max(mean * (1 + _LEAST_DISCOUNT_STEP), 1)
        if not self.variances.any() or room(low) > 0:
            return mean
        high = 1.1 * low
        while room(high) < 0:
            low = high
            high = 1.5 * high
        return (
            float(scipy.optimize.brentq(room, low, high, xtol=_LEAST_DISCOUNT_STEP))
            + _LEAST_DISCOUNT_STEP
        )

    def _barrier(self, A: Array) -> Barrier | None:
        """Return the barrier of each guard over a period, and its gradient by each step."""
        steps = self._by_step(A)
        before = _products(steps)
        barrier = stability_barrier(before[-1])
        if barrier is None:
            return None

        def gradients() -> Array:
            pulled = barrier[1]()
            slopes = []
            for step, product in zip(steps[::-1], before[-2::-1], strict=True):
                slopes.append(pulled @ adjoint(product))
                pulled = adjoint(step) @ pulled
            return _join_steps(slopes[::-1])

        return barrier[0], gradients

    def _solved(self, loop: Loops) -> Solved | None:
        """Return the periodic Gramians, with the noise that losses add.

        Return None if the loop is unstable in the mean square.
        """
        plant = self.nodes
        errors, surprises, direct = self.channels
        terms = Terms.of(plant, loop.T)
        n = loop.A.shape[1]
        A = self.discount * loop.A
        entering = self._entering(loop)
        passed = loop.T @ errors[:, n:]
        noise = plant.noise.copy()
        weight = plant.weight.copy()
        P, X = np.empty((2, *A.shape), dtype=np.result_type(A, terms.W))
        for nodes, system in zip(self._owners, self._noises(loop, self.discount), strict=True):
            if system is None:
                return None
            steps = self._by_step(A[nodes])
            powers = system.powers
            C = surprises[nodes]
            B = entering[nodes]
            W = terms.W[nodes]
            Q = terms.Q[nodes]
            P[nodes] = self._forwards(steps, powers, W)
            X[nodes] = self._backwards(steps, powers, Q)
            if not self.variances.any():
                continue
            seen = C @ P[nodes] @ adjoint(C) + direct[nodes]
            felt = (
                adjoint(B) @ X[nodes] @ B
                + adjoint(passed[nodes]) @ weight[nodes, n:, n:] @ passed[nodes]
            )
            source, price = (
                system.caused_by(np.sum(self._by_step(M), axis=0)) for M in (seen, felt)
            )
            E = system.steady(source, _RTOL)
            if E is None:
                return None
            multipliers = system.adjoint.steady(price, 1e2 * _RTOL)
            if multipliers is None:
                return None
            noise[nodes] += errors[nodes] @ E @ adjoint(errors[nodes])
            added = adjoint(C) @ multipliers @ C
            weight[nodes, :n, :n] += added
            P[nodes] += self._forwards(steps, powers, B @ E @ adjoint(B))
            X[nodes] += self._backwards(steps, powers, added)
        plant = attrs.evolve(plant, noise=noise, weight=weight)
        full = Terms.of(plant, loop.T)
        squares = full._replace(Q=terms.Q).squares(plant, loop.T, P)
        return Solved(plant, full, P, lambda: X, squares)

    def _entering(self, loop: Loops) -> Array:
        """Return the matrix by which the links' errors enter the closed loop's state."""
        errors = self.channels.errors
        n = loop.A.shape[1]
        return errors[:, :n] + self.nodes.B2 @ (loop.T @ errors[:, n:])

    def _noises(self, loop: Loops, discount: float) -> Iterator[MultiplicativeNoise | None]:
        """Yield each plant's lifted system from the errors to the surprises.

        Yield None for a plant whose mean loop is unstable.
        """
        stacks = discount * loop.A, self._entering(loop), self.channels.surprises
        for nodes, weights in zip(self._owners, self.weights, strict=True):
            (A, B, C), *later = zip(*(self._by_step(M[nodes]) for M in stacks), strict=True)
            D = 0 * (C @ B)
            for A_now, B_now, C_now in later:
                D = D + C_now @ B
                C = C + C_now @ A
                B = A_now @ B + B_now
                A = A_now @ A
            weights = self.period * weights[nodes][:: self.period]
            powers = Powers.of(A)
            yield (
                None
                if powers is None
                else MultiplicativeNoise(powers, B, C, D, weights, self.variances)
            )

    @cached_property
    def _owners(self) -> list[slice]:
        """The nodes of each plant."""
        return [slice(indices[0], indices[-1] + 1) for indices in map(np.flatnonzero, self.weights)]

    def _by_step(self, stack: Array) -> list[Array]:
        return [stack[step :: self.period] for step in range(self.period)]

    def _forwards(self, steps: list[Array], powers: Powers, W: Array) -> Array:
        """Return the periodic covariance before each step."""
        return _join_steps(_periodic(steps, powers, self._by_step(W)))

    def _backwards(self, steps: list[Array], powers: Powers, Q: Array) -> Array:
        """Return the periodic cost matrix after each step."""
        back = [adjoint(A) for A in steps[::-1]]
        return _join_steps(_periodic(back, powers.adjoint, self._by_step(Q)[::-1])[::-1])


def _periodic(steps: list[Array], powers: Powers, sources: list[Array]) -> list[Array]:
    def advanced(P: Array, step: int) -> Array:
        return steps[step] @ P @ adjoint(steps[step]) + sources[step]

    found = [powers.gramian(reduce(advanced, range(1, len(steps)), sources[0]))]
    for step in range(len(steps) - 1):
        found.append(advanced(found[-1], step))
    return found


def _products(steps: list[Array]) -> list[Array]:
    """Return the products of the first 0, 1, 2 ... `steps`."""
    found = [np.broadcast_to(np.eye(steps[0].shape[1]), steps[0].shape)]
    for A in steps:
        found.append(A @ found[-1])
    return found


def _join_steps(steps: list[Array]) -> Array:
    """Join the matrices of the steps into one stack, which undoes `LinkedCost._by_step`."""
    return np.stack(steps, axis=1).reshape(len(steps) * len(steps[0]), *steps[0].shape[1:])


def _add_links(plant: Enlarged, slots: Slots) -> tuple[Enlarged, Channels]:
    """Add the links to the `plant`: their states come last, and so do the held measurements."""
    count, n, m = plant.B2.shape
    p = plant.C2.shape[1]
    extra = slots.nstates
    held = len(slots.link)
    phases = slots.phases()

    def stacked(*rows: Array) -> Array:
        return np.hstack([np.broadcast_to(M, (count, *M.shape[-2:])) for M in rows])

    # From the plant's own [x+; y] and from [link states; errors], to what a `Phase` reads.
    on_site = np.eye(extra + p + held, n + p, n - extra) * (np.arange(n + p) >= n)
    on_site[extra + p :] = 0
    states = np.eye(len(on_site))[:, :extra]
    errors = np.eye(len(on_site))[:, extra + p :]
    motion = stacked(plant.A, plant.C2)
    drive = stacked(plant.B2, plant.D22)
    kept = np.delete(np.eye(n + extra + m), np.s_[n : n + extra], axis=0)
    plants = []
    channels = []
    for in_flight, now, surprise, lag in phases:
        x, y = np.split(np.zeros((n + p, len(on_site))), [n])
        links = stacked(lag, x[lag.shape[-2] :], in_flight, now, y, now)
        spread = links @ on_site + np.insert(np.eye(n + p + held, n + p), [n] * extra, 0, axis=0)
        A, C2 = np.split(np.dstack([spread @ motion, links @ states]), [n + extra], axis=1)
        B2, D22 = np.split(spread @ drive, [n + extra], axis=1)
        cross = plant.cross @ adjoint(spread[:, n + extra :, n:])
        noise = spread @ plant.noise @ adjoint(spread)
        weight = kept.T @ plant.weight @ kept
        plants.append((A, B2, C2, D22, weight, noise, cross, plant.floor))
        read = surprise @ on_site
        reads = np.dstack([read @ motion, stacked(surprise @ states)])
        channels.append((links @ errors, reads, read @ plant.noise @ adjoint(read)))
    return (
        Enlarged(*(_join_steps(list(matrices)) for matrices in zip(*plants, strict=True))),
        Channels(*(_join_steps(list(matrices)) for matrices in zip(*channels, strict=True))),
    )
