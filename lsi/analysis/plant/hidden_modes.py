"""Find the modes that the inputs cannot move or the sensors cannot see."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import MANY_ENTRIES_AT_ONCE, batches
from lsi._numerics.matrices import adjoint
from lsi._numerics.quadrature import wrap_angles
from lsi._numerics.scaling import equilibrate, nonzero
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.errors import InfeasibleError
from lsi.plants.integral_action import LEAK_REMEDY
from lsi.plants.plant import LTSIPlant, names_of, parts_of
from lsi.spatial.offsets import box
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import symbol, taps_of

NOT_DEADBEAT = 1e-6
"""A hidden mode further from z = 0 is no rounded delay."""

_NO_SLOPE = 1e-12  # a direction in which the rank does not change, beside the steepest
_NO_VOLUME = 1e-12  # a determinant of rows of size 1 that may be zero
_NEWTON_STEPS = 40
_WANDERING_STEPS = 12  # a complex start may wander for the first few
_LARGEST_EXPONENT = 25.0  # the search ends where a tap is scaled by more than exp of this
_RANK_LOSS = 1e-11  # a singular value of the equilibrated matrix, well above its rounding
_ROUNDING = 1e-15  # a singular value, or a step, that rounding alone explains
_FINAL_STEP = 1e-3  # a longer one at a loss of rank is on its way to exp(-i theta) = 0 or infinity
_FAINT_COLUMN = 1e-3  # a column with smaller terms is not scaled up any further
_LEADING_SHARE = 0.2  # of the largest share in a mode, for a state to be named
_MOST_SUSPECTS = 200  # more mean that some mode is hidden everywhere


@attrs.frozen
class HiddenMode:
    """A point (z, theta) where ``[zI - A, B2]`` or ``[zI - A; C2]`` loses rank.

    `states` are the names of those that take most part in the mode, if the plant has names. If it
    `winds_up`, an integral of the plant's integral action takes part.
    """

    kind: str
    z: complex
    theta: tuple[complex, ...]
    states: tuple[str, ...] = ()
    winds_up: bool = False

    @property
    def remedy(self) -> str:
        """What a mode needs that no controller can stabilize."""
        part = "an actuator that moves" if self.kind == "uncontrollable" else "a sensor that sees"
        return f"add {part} that mode, or give it a leak in the model"

    def mirrored(self) -> "HiddenMode":
        """Return the conjugate mode at minus a real theta, which real taps hide too."""
        return attrs.evolve(self, z=self.z.conjugate(), theta=tuple(0.0 - t for t in self.theta))

    def error(self, consequence: str, way_out: str | None = None) -> InfeasibleError:
        """Return the error that reports `consequence`, with this mode as its cause."""
        theta = np.array(self.theta)
        where = f"theta = {_format_numbers(theta)}"
        if theta.imag.any():
            where = f"the complex frequency exp(-i theta) = {_format_numbers(np.exp(-1j * theta))}"
        pole = _format_numbers(np.array([self.z]))
        message = f"{consequence}: the mode z = {pole} is {self.kind} at {where}"
        if self.states:
            message += f" (mostly {' and '.join(self.states)})"
        if self.winds_up and not theta.imag.any():
            way_out = f"at that theta, {LEAK_REMEDY}"
        message += f"; {way_out}" if way_out else ""
        return InfeasibleError(message, mode=self.z, theta=self.theta)


def _format_numbers(numbers: Array) -> str:
    numbers = np.round(numbers, 6) + 0.0
    texts = [f"{x.real:.5g}" if x.imag == 0 else f"{x:.5g}" for x in numbers.tolist()]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def hautus_tests(plant: LTSIPlant, dimension: int) -> list["Hautus"]:
    """Return the tests of the inputs and of the sensors."""
    states = names_of(plant).get("x", ())
    return [
        Hautus(
            "uncontrollable", plant.A, plant.B2, dimension, states, parts_of(plant).notes.integrals
        ),
        Hautus("unobservable", plant.A.T, plant.C2.T, dimension, states),
    ]


def find_hidden_mode(plant: LTSIPlant, *, radius: float) -> HiddenMode | None:
    """Find a hidden mode with ``|z| >= radius``.

    It is at a real theta if possible, and else at a complex one. The search is Newton's method from
    many starts. What it returns is a true loss of rank; that it returns None is strong evidence,
    but no proof, that there is none.
    """
    tests = hautus_tests(plant, plant.dimension)
    for search in (Hautus.real_zeros, Hautus.complex_zeros):
        for test in tests:
            mode = next(search(test, radius * (1 - STABILITY_MARGIN)), None)
            if mode:
                return mode
    return None


@attrs.frozen(eq=False, slots=False)
class Hautus:
    """The search for losses of rank of ``[zI - A, B]``. For sensors, A and B are transposes."""

    kind: str
    A: SpatialTF
    B: SpatialTF
    dimension: int
    states: tuple[str, ...]
    integrals: int = 0

    def mode(self, z: complex, theta: Array) -> HiddenMode:
        """Return the mode that is hidden at this point."""
        shares = np.zeros(0)
        is_asked = self.states or self.integrals
        if is_asked and (projector := self.hidden_direction(z, theta)) is not None:
            shares = projector.diagonal().real
        leading = tuple(compress(self.states, shares >= _LEADING_SHARE * shares.max(initial=0.0)))
        winds_up = bool((shares[::-1][: self.integrals] > _RANK_LOSS).any())
        return HiddenMode(self.kind, complex(z), tuple(theta.tolist()), leading, winds_up)

    def real_zeros(self, radius: float) -> Iterator[HiddenMode]:
        """Yield the modes at real theta with ``|z| >= radius``, most of them many times."""
        return self.zeros_from(_suspect_frequencies(*self._core, self.dimension), radius)

    def complex_zeros(self, radius: float) -> Iterator[HiddenMode]:
        """Yield the hidden modes at complex theta, by Newton's method from scattered starts."""
        return self.zeros_from(_scattered_starts(*self._core, self.dimension), radius)

    def zeros_from(self, thetas: Array, radius: float) -> Iterator[HiddenMode]:
        """Yield the hidden modes that Newton's method finds from each pole at each of the `thetas`.

        Frequencies that start real stay real.
        """
        if not len(thetas):
            return
        A = self._core[0]
        pencil = self._core_pencil
        complex_theta = np.iscomplexobj(thetas)
        z = np.linalg.eigvals(symbol(A, thetas)).ravel()
        thetas = np.repeat(thetas, A.shape[0], axis=0).astype(complex)
        if not complex_theta:  # real starts are so close that a pole cannot double on the way
            large = np.abs(z) >= radius / 2
            z = z[large]
            thetas = thetas[large]
        before = np.full(len(z), np.inf)
        for count in range(_NEWTON_STEPS):
            if not len(z):
                return
            smallest, step = pencil.newton_step(z, thetas, complex_theta)
            moved = np.abs(step[:, 1:]).max(axis=1)
            closing_in = (smallest <= 0.9 * before) & (smallest > _ROUNDING)
            found = (smallest <= _RANK_LOSS) & (np.abs(z) >= radius)
            if complex_theta:
                found &= (moved <= _FINAL_STEP) | (smallest <= _ROUNDING)
            elif count < _NEWTON_STEPS - 1:
                found &= ~closing_in  # a multiple zero is still far off when the rank seems lost
            places = wrap_angles(thetas.real)
            if complex_theta:
                places = places + 1j * thetas.imag
            for i in sorted(np.flatnonzero(found), key=lambda i: np.abs(places[i]).sum()):
                yield self.mode(z[i], places[i])
            step /= np.maximum(moved, 1)[:, None]
            z = z + step[:, 0]
            thetas = thetas + step[:, 1:]
            exponents = np.abs(thetas.imag @ pencil.offsets.T).max(axis=1, initial=0.0)
            goes_on = (np.abs(step).max(axis=1) > _ROUNDING) | (smallest <= _RANK_LOSS)
            keep = goes_on & ~found & (exponents <= _LARGEST_EXPONENT)
            if count >= (_WANDERING_STEPS if complex_theta else 1):
                keep &= closing_in & (np.abs(z) >= 0.8 * radius)
            z = z[keep]
            thetas = thetas[keep]
            before = smallest[keep]

    def hidden_direction(
        self, z: complex, theta: Array, change: Array | None = None
    ) -> Array | None:
        """Return a projector onto the mode z of ``A + change``, if that mode is hidden."""
        pencil = self._pencil
        n = self.A.shape[0]
        flipped = self.kind == "unobservable"
        matrices, weights = pencil.at(np.array([z]), theta[None])
        if change is not None:
            matrices[0, :, :n] -= pencil.scale[:, :n] * (change.T if flipped else change)
        U, s, _ = np.linalg.svd(matrices[0] * weights[0])
        if s[-1] > _RANK_LOSS:
            return None
        rows = pencil.scale[:, 0]
        projector = np.outer(U[:, -1] / rows, U[:, -1].conj() * rows)
        return projector.T if flipped else projector

    @cached_property
    def _pencil(self) -> "_Pencil":
        return _Pencil.of(self.A, self.B, self.dimension)

    @cached_property
    def _core(self) -> tuple[SpatialTF, SpatialTF]:
        """A smaller pair with the same hidden modes off z = 0. Delay lines are no part of it.

        A state that drives none, not even itself, is in no such mode. Nor is one that has an input
        of its own, and so it can serve as an input to the rest.
        """
        both = SpatialTF.block([[self.A, self.B]])
        n = self.A.shape[0]
        counts = (taps_of(both, self.dimension).matrices != 0).sum(axis=0)
        kept = list(range(n))
        inputs = list(range(n, both.shape[1]))
        while len(kept) > 1:
            kept_counts = counts[kept]
            direct = [
                kept[kept_counts[:, j].argmax()] for j in inputs if kept_counts[:, j].sum() == 1
            ]
            idle = [i for i in kept if not kept_counts[:, i].any()]
            gone = idle + direct
            if not gone:
                break
            kept.remove(gone[0])
            inputs.append(gone[0])
        inputs = [j for j in inputs if counts[kept, j].any()] or inputs[:1]
        return both[kept, kept], both[kept, inputs]

    @cached_property
    def _core_pencil(self) -> "_Pencil":
        return _Pencil.of(*self._core, self.dimension)


@attrs.frozen(eq=False)
class _Pencil:
    """``scale * [zI - A, B]`` as ``(z - center) lead + sum_k taps[k] exp(-i k.theta)``."""

    center: float
    scale: Array
    lead: Array
    offsets: Array
    taps: Array

    @classmethod
    def of(cls, A: SpatialTF, B: SpatialTF, dimension: int) -> "_Pencil":
        n = A.shape[0]
        center = float(np.trace(symbol(A, np.zeros((1, dimension)))[0]).real / n)
        offsets, taps = taps_of(SpatialTF.block([[center - A, B]]), dimension)
        lead = np.eye(n, n + B.shape[1])
        (_, speed), rows, columns = equilibrate(np.stack([lead, np.abs(taps).sum(axis=0)]))
        scale = speed * np.outer(rows, columns)
        return cls(center, scale, scale * lead, offsets, scale * taps)

    def at(self, z: Array, thetas: Array) -> tuple[Array, Array]:
        """Return the Hautus matrix at each point, and weights for its columns.

        The weights bring the columns' terms to a size of 1.
        """
        phases = np.exp(-1j * thetas @ self.offsets.T)
        w = (z - self.center)[:, None, None]
        terms = np.abs(w) * self.lead + np.tensordot(np.abs(phases), np.abs(self.taps), 1)
        weights = 1 / (terms.max(axis=1, keepdims=True) + _FAINT_COLUMN)
        return w * self.lead + np.tensordot(phases, self.taps, 1), weights

    def newton_step(self, z: Array, thetas: Array, complex_theta: bool) -> tuple[Array, Array]:
        """Return the smallest singular value at each point, and a step towards its zero.

        The step is in [z, theta].
        """
        matrices, weights = self.at(z, thetas)
        U, s, Vh = np.linalg.svd(matrices * weights)
        phases = np.exp(-1j * thetas @ self.offsets.T)
        by_z = np.broadcast_to(self.lead, (len(z), 1, *self.lead.shape))
        by_theta = np.einsum("sk,kd,kij->sdij", -1j * phases, self.offsets, self.taps)
        slopes = np.concatenate([by_z, by_theta], axis=1) * weights[:, None]
        # Only what the other rows cannot absorb has to vanish.
        J = np.einsum(
            "si,sdij,skj->skd", U[..., -1].conj(), slopes, Vh[:, len(self.lead) - 1 :].conj()
        )
        size = J.shape[2]
        directions = np.hstack([np.eye(size), 1j * np.eye(size, size if complex_theta else 1)])
        J = J @ directions
        inverse = np.linalg.pinv(np.concatenate([J.real, J.imag], axis=1), rcond=_NO_SLOPE)
        return s[:, -1], -s[:, -1:] * inverse[..., 0] @ directions.T


def _scattered_starts(A: SpatialTF, B: SpatialTF, dimension: int) -> Array:
    """Return complex frequencies, with ``|exp(-i theta)|`` over several orders of magnitude."""
    rng = np.random.default_rng(0)
    extent = max(A.extent, B.extent)
    shape = (min(60 + 20 * A.shape[0] * extent, 400) if extent else 0, dimension)
    depth = rng.laplace(0, 2, shape).clip(-10, 10) / max(1, extent / 2)
    return rng.uniform(-np.pi, np.pi, shape) + 1j * depth


def _suspect_frequencies(A: SpatialTF, B: SpatialTF, dimension: int) -> Array:
    """Return the real frequencies near which the controllability matrix may lose rank."""
    n = A.shape[0]
    points = min(8 * (n * max(A.extent, B.extent) + 1), round(20_000 ** (1 / dimension)) // 2 * 2)
    thetas = 2 * np.pi / points * box([0] * dimension, [points - 1] * dimension)
    pieces = batches(thetas, n * n * B.shape[1], MANY_ENTRIES_AT_ONCE)

    def controllability(piece: Array) -> Array:
        motion = symbol(A, piece)
        motion -= np.trace(motion, axis1=1, axis2=2)[:, None, None] / n * np.eye(n)
        blocks = [symbol(B, piece)]
        for _ in range(n - 1):
            blocks.append(motion @ blocks[-1])
        return np.concatenate(blocks, axis=2)

    # Each row gets one unit for all frequencies, from as many of them as fit at once.
    W = controllability(thetas[:: len(pieces)])
    units = nonzero(np.abs(W).max(axis=(0, 2)))[:, None]
    volumes = []
    for piece in pieces:
        scaled = (W if len(pieces) == 1 else controllability(piece)) / units
        volumes.append(np.linalg.det(scaled @ adjoint(scaled)).real)
    # A zero of this trigonometric polynomial shows as a deep dip on so fine a grid.
    volume = np.concatenate(volumes).reshape((points,) * dimension)
    neighbours = [np.roll(volume, step, axis) for axis in range(dimension) for step in (1, -1)]
    dips = volume <= np.minimum(0.5 * volume.max(), np.min(neighbours, axis=0)) + _NO_VOLUME
    suspects = thetas[dips.ravel()]
    if len(suspects) <= _MOST_SUSPECTS:
        return suspects
    corners = np.pi * box([0] * dimension, [1] * dimension)
    return np.vstack([corners, np.random.default_rng(0).permutation(suspects)[:_MOST_SUSPECTS]])
