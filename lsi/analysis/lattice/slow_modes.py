"""The poles of a marginal loop that reach the unit circle at a drift, and what they add to norms.

At the distance t from a drift, let a slow pole's damping vanish like ``t^b``, and its residue like
``t^a``. On a lattice of dimension d:

    the H2 norm is infinite if 2 a - b <= -d,
    the H-infinity norm if a < b, and
    the peak-to-peak gain if a <= b, since the frequency response then jumps at the drift.

With several slow poles, the determinant of their Stein operator stands for the damping, and their
Gramians, cleared of it, for the residue. These are analytic in t, so their orders are whole
numbers. Each order is read off rays, as near to the drift as a copy of the loop with perturbed taps
still agrees. So a weak term counts as soon as it stands out from rounding.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.hinf_norm import Systems
from lsi._numerics.quadrature import wrap_angles
from lsi._numerics.scaling import balancing
from lsi._numerics.time_scales import (
    Subsystem,
    centre_on_clusters,
    cross_gramian,
    inner_product,
    separate_time_scales,
    stein_operator,
)
from lsi._numerics.unit_circle import Clusters
from lsi.analysis.lattice.loop import ClosedLoop, squared_norms
from lsi.analysis.plant.drift import Drifts, rays
from lsi.spatial.offsets import box, distance
from lsi.spatial.symmetry import generic_frequencies
from lsi.spatial.taps import Taps, real_if_possible

_PERTURBATION = 1e-14  # of the taps: about a hundred times their rounding
_LOCATION_ERROR = 1e-8  # how far from its place a drift at no round angle may be located
_ONLY_ROUNDING = 0.1  # a coefficient that the perturbation changes by this share is zero
_SERIES_DEGREE = 8  # of the Taylor series around a drift
_SERIES_PHASE = 5e-3  # the phase of a tap up to which that series is exact


@attrs.frozen(eq=False)
class Expansion:
    """A loop's Taylor series in theta around one drift.

    `taps` and `coefficients` are of ``[[A, B], [C, D]]``, in the basis of the clusters.

    The taps are turned by the drift's phases. The coefficients go with the `exponents` of the step;
    the first is the value at the drift.
    """

    taps: Taps
    exponents: Array
    coefficients: Array
    order: int
    clusters: Clusters

    @classmethod
    def pair(
        cls, loop: Taps, order: int, theta: Array, clusters: Clusters, *, is_exact: bool
    ) -> tuple["Expansion", "Expansion"]:
        """Expand the taps of ``[[A - I, B], [C, D]]`` around `theta`, and a perturbed copy.

        The copy shows which digits the taps determine. Coefficients without any are set to zero.
        """
        rng = np.random.default_rng(0)
        n = order

        def noise(shape: tuple[int, ...]) -> Array:
            return _PERTURBATION * rng.standard_normal(shape)

        sizes = np.abs(loop.matrices).sum(axis=0)
        units = balancing(sizes[:n, :n], sizes[:n, n:], sizes[n:, :n])
        taps = _in_basis(loop.matrices, np.diag(units))
        turned = _turn_to(Taps(loop.offsets, taps), theta)
        moved = theta if is_exact else theta + _LOCATION_ERROR
        copy = _turn_to(Taps(loop.offsets, taps * (1 + noise(taps.shape))), moved)
        delta = turned.sum(axis=0)[:n, :n]
        basis, centre = centre_on_clusters(delta, clusters)
        # The diagonal of A itself is rounded like 1, and so is a basis in each of its entries.
        sizes = np.eye(n) * (delta != 0) + np.abs(delta).max()
        other, _ = centre_on_clusters(copy.sum(axis=0)[:n, :n] + sizes * noise((n, n)), clusters)
        other = _align_basis(other, basis, clusters) + basis @ noise((n, n))

        exponents = box([0] * len(theta), [_SERIES_DEGREE] * len(theta))
        exponents = exponents[distance(exponents) <= _SERIES_DEGREE]
        moments = loop.offsets[:, None].astype(float) ** exponents / scipy.special.factorial(
            exponents
        )
        both = [_in_basis(turned, basis), _in_basis(copy, other)]
        series = np.array([np.tensordot(moments.prod(axis=2).T, taps, 1) for taps in both])
        series *= np.abs(series[0] - series[1]) <= _ONLY_ROUNDING * np.abs(series[0])
        series[:, 0, :n, :n] = centre
        first, second = (
            cls(Taps(loop.offsets, taps), exponents, coefficients, n, clusters)
            for taps, coefficients in zip(both, series, strict=True)
        )
        return first, second

    def at(self, steps: Array) -> tuple[list[Subsystem], Array, Array]:
        """Separate the time scales at these `steps` from the drift.

        Return the subsystems, D, and where the separation succeeded.
        """
        angles = steps @ self.taps.offsets.T
        n = self.order
        M = self.coefficients[0] + np.tensordot(np.expm1(-1j * angles), self.taps.matrices, 1)
        near = np.abs(angles).max(axis=1) <= _SERIES_PHASE
        turns = np.array([1, -1j, -1, 1j])[distance(self.exponents) % 4]
        powers = (steps[near, None] ** self.exponents).prod(axis=2)
        M[near] = np.tensordot(turns * powers, self.coefficients, 1)
        parts, success = separate_time_scales(
            M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], self.clusters
        )
        return parts, M[:, n:, n:], success


def _turn_to(taps: Taps, theta: Array) -> Array:
    turns = np.exp(-1j * taps.offsets @ theta)
    (turned,) = real_if_possible([taps.matrices * turns[:, None, None]])
    return turned


def _align_basis(other: Array, basis: Array, clusters: Clusters) -> Array:
    """Move each block of the `basis` into the invariant subspace that the `other` has."""
    sizes = [count for _, count in clusters]
    blocks = np.repeat(np.arange(len(sizes) + 1), [*sizes, len(basis) - sum(sizes)])
    return other @ (np.linalg.solve(other, basis) * (blocks[:, None] == blocks))


def _in_basis(M: Array, basis: Array) -> Array:
    n = len(basis)
    M = M.astype(np.result_type(M, basis))
    M[..., :n] = M[..., :n] @ basis
    M[..., :n, :] = np.linalg.inv(basis) @ M[..., :n, :]
    return M


DISTANCES = 2.0 ** -np.arange(-1, 36)
"""From a drift, at which the slow modes are measured."""

_SIGN_AGREEMENT = 1e-2  # by which the perturbed copy may differ, for a sign to be trusted
_VALUE_AGREEMENT = 1e-4  # by which it may differ, for a value to be trusted
_SLOW_DAMPING = 1e-6  # below it, the plain matrices leave fewer than ten digits
_SHARPEST_PEAK = 1e-9  # damping over the distance from z = 1, down to which a peak keeps six digits
_SETTLED_SLOPE = 0.1  # by which a slope differs from its order once one power of t dominates


class _Profile(NamedTuple):
    """One cluster of slow poles on a grid (copy, ray, distance); NaN where it is not separate.

    `hankel` is the root of the sum of the squared Hankel singular values. `drive` and `view` are
    the sizes of the two Gramians' roots; for one pole, their product is its residue.
    """

    damping: Array
    sharpness: Array
    determinant: Array
    drive: Array
    view: Array
    cost: Array
    hankel: Array

    @classmethod
    def of(cls, part: Subsystem, success: Array) -> "_Profile":
        """Measure the slow `part` at each point where its separation was a `success`."""
        P = cross_gramian(part, part)
        Q = cross_gramian(part.dual, part.dual)
        deltas = part.z - 1 + part.z * part.deltas
        damping = part.damping()
        distance = np.maximum(np.abs(deltas).max(axis=1), np.finfo(float).tiny)
        stein = np.nan_to_num(stein_operator(part, part))
        determinant = np.abs(np.linalg.det(stein))
        values = (
            damping,
            damping / distance,
            determinant,
            *(np.sqrt(determinant * np.abs(np.einsum("tii->t", M))) for M in (P, Q)),
            np.abs(inner_product(part, part)),
            np.sqrt(np.abs(np.einsum("tij,tji->t", P, Q))),
        )
        return cls(*np.where(success, values, np.nan))

    @property
    def cost_order(self) -> float:
        """The order at which the squared H2 norm vanishes along the first ray, which is generic."""
        return float(self._orders_of(self.cost, 2)[0])

    @property
    def gain_order(self) -> float:
        """The order at which the H-infinity norm vanishes, along the ray where it is lowest."""
        return float(self._orders_of(self.hankel, 1).min())

    def _orders_of(self, values: Array, power: int) -> Array:
        """Return the orders of `values` that go like this `power` of the residue over the damping.

        An order that cannot be found is infinite. Each factor stays significant nearer to the drift
        than their product does.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            rest = values * self.determinant / (self.drive * self.view) ** power
            residue = _orders(self.drive) + _orders(self.view)
            orders = _orders(rest) + power * residue - _orders(self.determinant)
        return np.where(np.isfinite(orders), orders, np.inf)


@attrs.frozen(eq=False, slots=False)
class SlowModes:
    """The slow modes of a loop whose other poles are stable at the `drifts`."""

    loop: ClosedLoop
    drifts: Drifts

    @property
    def cost_diverges(self) -> bool:
        return any(profile.cost_order <= -self.loop.dimension for profile in self._profiles)

    @property
    def gain_order(self) -> float:
        """The power of the distance that the slow modes' H-infinity norm follows."""
        return min(profile.gain_order for profile in self._profiles)

    @property
    def damping_order(self) -> float:
        """The highest power of the distance with which the slow modes' damping vanishes."""
        orders = np.array([_orders(profile.damping) for profile in self._profiles])
        return float(orders[np.isfinite(orders)].max(initial=0.0))

    @cached_property
    def significant_from(self) -> float:
        """The distance from a drift beyond which the taps decide whether they are stable."""
        return max(_depth(_agree(profile.damping, _SIGN_AGREEMENT)) for profile in self._profiles)

    def precise_from(self, gain: float) -> float:
        """Return the distance beyond which the slow modes' peaks are right to 1e-6.

        That share is taken of the peaks themselves, or of `gain`.
        """
        return max(
            _depth(
                _agree(profile.damping, _VALUE_AGREEMENT)
                & _agree(profile.hankel + gain, _VALUE_AGREEMENT)
                & (profile.sharpness[0] >= _SHARPEST_PEAK)
            )
            for profile in self._profiles
        )

    @cached_property
    def settled_within(self) -> float:
        """The distance within which their squared H2 norm and damping are single powers of it."""
        unsettled = np.zeros(len(DISTANCES) - 1, dtype=bool)
        for values in (
            v[:, :1] for profile in self._profiles for v in (profile.cost, profile.damping)
        ):
            slopes = _slopes(values)[0]
            known = slopes[~np.isnan(slopes)]
            order = np.round(known[-1]) if len(known) else 0
            unsettled |= np.abs(slopes - order) > _SETTLED_SLOPE
        return float(DISTANCES[1:][unsettled].min(initial=DISTANCES[0]))

    @property
    def settling_time(self) -> float:
        """The steps in which the modes beyond `settled_within` fade."""
        within = self.settled_within >= DISTANCES
        dampings = [profile.damping[0, 0, within] for profile in self._profiles]
        return float(max((1 / damping[damping > 0][:1]).sum() for damping in dampings))

    def damping(self, thetas: Array) -> Array:
        """Return one less the spectral radius at each frequency.

        The result is NaN where the plain radius is as good.
        """
        values = np.full(len(thetas), np.nan)
        for chosen, parts, _ in self._separated(thetas):
            values[chosen] = np.min([part.damping() for part in parts], axis=0)
        return values

    def squared_norms(self, thetas: Array) -> Array:
        """Return the loop's squared H2 norm at each theta, accurately even near a drift."""
        squares = np.full(len(thetas), np.nan)
        for chosen, parts, D in self._separated(thetas):
            *slow, (_, delta, B, C) = parts
            total = squared_norms(delta + np.eye(delta.shape[1]), B, C, D)
            total += sum(inner_product(part, part) for part in slow)
            total += 2 * sum(inner_product(*pair) for pair in combinations(parts, 2))
            is_stable = np.min([part.damping() for part in slow], axis=0) > 0
            squares[chosen] = np.where(is_stable, total, np.inf)
        plain = np.isnan(squares)
        if plain.any():
            squares[plain] = self.loop.squared_norms(thetas[plain])
        return squares

    def systems(self, thetas: Array) -> Iterator[tuple[Array, Systems]]:
        """Yield the loop at each frequency, in pieces, each with its places among the `thetas`."""
        plain = np.ones(len(thetas), dtype=bool)
        for chosen, parts, D in self._separated(thetas):
            delta = np.zeros((len(D), self.loop.order, self.loop.order), dtype=complex)
            first = 0
            for z, dynamics, _, _ in parts:
                block = slice(first, first + dynamics.shape[1])
                first = block.stop
                delta[:, block, block] = dynamics + (z - 1) * np.eye(dynamics.shape[1])
            B = np.hstack([part.B for part in parts])
            C = np.dstack([part.C for part in parts])
            plain[chosen] = False
            yield chosen, Systems.of_delta(delta, B, C, D)
        for chosen in self.loop.pieces(np.flatnonzero(plain)):
            yield chosen, Systems.of(*self.loop.matrices(thetas[chosen]))

    def _separated(self, thetas: Array) -> Iterator[tuple[Array, list[Subsystem], Array]]:
        """Separate the time scales at the frequencies that have a slow pole, piece by piece.

        Each piece holds the places of its frequencies, the subsystems, and D.
        """
        if not self.drifts:
            return
        steps = wrap_angles(thetas[:, None] - self.drifts.thetas)
        distances = np.linalg.norm(steps, axis=2)
        nearest = np.where(distances.min(axis=1) <= self._slow_within, distances.argmin(axis=1), -1)
        for i, (expansion, _) in enumerate(self._expansions):
            for chosen in self.loop.pieces(np.flatnonzero(nearest == i)):
                parts, D, success = expansion.at(steps[chosen, i])
                if success.any():
                    kept = [Subsystem(z, *(M[success] for M in matrices)) for z, *matrices in parts]
                    yield chosen[success], kept, D[success]

    @cached_property
    def _slow_within(self) -> float:
        slow = np.any(
            [profile.damping[0] < _SLOW_DAMPING for profile in self._profiles], axis=(0, 1)
        )
        return np.inf if slow[0] else 2 * float(DISTANCES[slow].max(initial=0.0))

    @cached_property
    def _expansions(self) -> list[tuple[Expansion, Expansion]]:
        loop = self.loop
        drifts = self.drifts
        return [
            Expansion.pair(loop.taps, loop.order, theta, clusters, is_exact=is_exact)
            for theta, clusters, is_exact in zip(
                drifts.thetas, drifts.clusters, drifts.is_exact, strict=True
            )
        ]

    @cached_property
    def _profiles(self) -> list[_Profile]:
        """The profile of each cluster of slow poles.

        The mirror image of each drift is one too, so half of the rays will do.
        """
        loop = self.loop
        profiles = []
        generic = generic_frequencies(loop.dimension, 1)
        special = rays(loop.dimension, 1)
        special = special[len(special) // 2 :] if loop.dimension > 1 else special[:0]
        directions = np.vstack([np.abs(generic) / np.linalg.norm(generic), special])
        steps = (directions[:, None] * DISTANCES[:, None]).reshape(-1, loop.dimension)
        for pair in self._expansions:
            found = [
                [_Profile.of(part, success) for part in parts[:-1]]
                for copy in pair
                for parts, _, success in map(copy.at, loop.pieces(steps))
            ]
            for cluster in np.concatenate(found, axis=2):
                profiles.append(_Profile(*cluster.reshape(-1, 2, len(directions), len(DISTANCES))))
        return profiles


def _agree(values: Array, rtol: float) -> Array:
    """Return where the two copies agree to within this share."""
    return np.abs(values[0] - values[1]) < rtol * np.abs(values[0])


def _slopes(values: Array) -> Array:
    """Return the slopes of the logarithms of `values` from each distance to the next.

    A slope is NaN where the values are not significant.
    """
    sizes = np.where(_agree(values, _SIGN_AGREEMENT), np.abs(values[0]), np.nan)
    return -np.diff(np.log2(sizes), axis=1)


def _orders(values: Array) -> Array:
    """Return the power of the distance that the `values` follow along each ray.

    It is infinite if the values are only rounding.
    """
    slopes = _slopes(values)
    pairs = (slopes[:, :-1] + slopes[:, 1:]) / 2
    last = pairs.shape[1] - 1 - np.isfinite(pairs[:, ::-1]).argmax(axis=1)
    return np.nan_to_num(np.round(pairs[np.arange(len(pairs)), last]), nan=np.inf, posinf=np.inf)


def _depth(is_good: Array) -> float:
    """Return the least of the `DISTANCES` at which a condition holds on all rays.

    It must hold at the distance before that too.
    """
    is_good = np.asarray(is_good.all(axis=0))
    return float(DISTANCES[1:][is_good[1:] & is_good[:-1]].min(initial=np.inf))
