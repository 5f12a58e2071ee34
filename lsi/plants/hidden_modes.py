"""Find the modes that the inputs cannot move or the sensors cannot see."""

import attrs
import numpy as np

from lsi.algebra.gramian import adjoint
from lsi.algebra.offsets import box
from lsi.algebra.ring import symbol, taps_of
from lsi.algebra.spatial_tf import SpatialTF
from lsi.arguments import Array
from lsi.errors import InfeasibleError
from lsi.plants.plant import LTSIPlant
from lsi.solvers.scaling import equilibrate, nonzero

_STEPS, _GRACE = 40, 12
_FARTHEST = 25.0  # the search ends where a tap is scaled by more than exp of this
_RANK_LOSS = 1e-11


@attrs.frozen
class HiddenMode:
    """A point (z, theta) where ``[zI - A, B2]`` or ``[zI - A; C2]`` loses rank."""

    kind: str
    z: complex
    theta: tuple[complex, ...]

    def error(self, consequence: str) -> InfeasibleError:
        """The error that reports `consequence`, with this mode as its cause."""
        theta = np.array(self.theta)
        where = f"theta = {_written(theta)}"
        if theta.imag.any():
            where = f"the complex frequency exp(-i theta) = {_written(np.exp(-1j * theta))}"
        message = (
            f"{consequence}: the mode z = {_written(np.array([self.z]))} is {self.kind} at {where}"
        )
        part = "an actuator" if self.kind == "uncontrollable" else "a sensor"
        return InfeasibleError(f"{message}; add or move {part}", mode=self.z, theta=self.theta)


def _written(numbers: Array) -> str:
    numbers = np.round(numbers, 6) + 0.0
    texts = [f"{x.real:.5g}" if x.imag == 0 else f"{x:.5g}" for x in numbers.tolist()]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def find_hidden_mode(
    plant: LTSIPlant, *, radius: float, real: bool, sensors: bool = True
) -> HiddenMode | None:
    """A hidden mode with ``|z| >= radius``, at a real theta or, unless `real`, a complex one.

    The search is Newton's method from many starts. What it returns is a true loss of rank; that it
    returns None is strong evidence, but no proof, that there is none.
    """
    pairs = {"uncontrollable": (plant.A, plant.B2)}
    if sensors:
        pairs["unobservable"] = plant.A.T, plant.C2.T
    for complex_theta in (False,) if real else (False, True):
        for kind, (A, B) in pairs.items():
            if found := _search(A, B, plant.dimension, radius, complex_theta):
                return HiddenMode(kind, *found)
    return None


def _search(
    A: SpatialTF, B: SpatialTF, dimension: int, radius: float, complex_theta: bool
) -> tuple[complex, tuple[complex, ...]] | None:
    thetas = (_scattered_starts if complex_theta else _suspect_frequencies)(A, B, dimension)
    if not len(thetas):
        return None
    hautus = _Hautus.of(A, B, dimension)
    z = np.linalg.eigvals(symbol(A, thetas)).ravel()
    thetas = np.repeat(thetas, A.shape[0], axis=0).astype(complex)
    before = np.full(len(z), np.inf)
    for count in range(_STEPS):
        smallest, step = hautus.newton_step(z, thetas, complex_theta)
        moved = np.abs(step[:, 1:]).max(axis=1)
        found = (smallest <= _RANK_LOSS) & (np.abs(z) >= radius * (1 - 1e-9))
        if complex_theta:  # a rank that is only lost as q goes to 0 or infinity does not count
            found &= (moved <= 1e-3) | (smallest <= 1e-15)
        if found.any():
            thetas -= 2 * np.pi * np.round(thetas.real / (2 * np.pi))
            best = np.flatnonzero(found)[np.abs(thetas[found]).sum(axis=1).argmin()]
            return complex(z[best]), tuple(
                (thetas if complex_theta else thetas.real)[best].tolist()
            )
        step /= np.maximum(moved, 1)[:, None]
        z, thetas = z + step[:, 0], thetas + step[:, 1:]
        near = np.abs(thetas.imag @ hautus.offsets.T).max(axis=1, initial=0.0) <= _FARTHEST
        keep = near & (np.abs(step).max(axis=1) > 1e-15)
        if count >= (_GRACE if complex_theta else 1):  # give up what is not closing in on a zero
            keep &= (smallest <= 0.9 * before) & (np.abs(z) >= 0.8 * radius)
        z, thetas, before = z[keep], thetas[keep], smallest[keep]
        if not len(z):
            break
    return None


@attrs.frozen(eq=False)
class _Hautus:
    """``[zI - A, B]``, equilibrated, as ``(z - center) lead + sum_k taps[k] exp(-i k.theta)``."""

    center: float
    lead: Array
    offsets: Array
    taps: Array

    @classmethod
    def of(cls, A: SpatialTF, B: SpatialTF, dimension: int) -> "_Hautus":
        n = A.shape[0]
        center = float(np.trace(symbol(A, np.zeros((1, dimension)))[0]).real / n)
        offsets, taps = taps_of(SpatialTF.block([[center - A, B]]), dimension)
        lead = np.eye(n, n + B.shape[1])
        (_, speed), rows, columns = equilibrate(np.stack([lead, np.abs(taps).sum(axis=0)]))
        scale = speed * np.outer(rows, columns)
        return cls(center, scale * lead, offsets, scale * taps)

    def newton_step(self, z: Array, thetas: Array, complex_theta: bool) -> tuple[Array, Array]:
        """The smallest singular value at each point, and a step in [z, theta] towards its zero."""
        phases, w = np.exp(-1j * thetas @ self.offsets.T), (z - self.center)[:, None, None]
        terms = np.abs(w) * self.lead + np.tensordot(np.abs(phases), np.abs(self.taps), 1)
        weights = 1 / (terms.max(axis=1, keepdims=True) + 1e-3)
        U, s, Vh = np.linalg.svd((w * self.lead + np.tensordot(phases, self.taps, 1)) * weights)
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
        inverse = np.linalg.pinv(np.concatenate([J.real, J.imag], axis=1), rcond=1e-12)
        return s[:, -1], -s[:, -1:] * inverse[..., 0] @ directions.T


def _scattered_starts(A: SpatialTF, B: SpatialTF, dimension: int) -> Array:
    """Complex frequencies, with ``|exp(-i theta)|`` over several orders of magnitude."""
    rng, extent = np.random.default_rng(0), max(A.extent, B.extent)
    shape = (min(60 + 20 * A.shape[0] * extent, 400) if extent else 0, dimension)
    depth = rng.laplace(0, 2, shape).clip(-10, 10) / max(1, extent / 2)
    return rng.uniform(-np.pi, np.pi, shape) + 1j * depth


def _suspect_frequencies(A: SpatialTF, B: SpatialTF, dimension: int) -> Array:
    """The real frequencies near which the controllability matrix may lose rank."""
    n = A.shape[0]
    points = min(8 * (n * max(A.extent, B.extent) + 1), round(20_000 ** (1 / dimension)) // 2 * 2)
    thetas = 2 * np.pi / points * box([0] * dimension, [points - 1] * dimension)
    drift, blocks = symbol(A, thetas), [symbol(B, thetas)]
    drift -= np.trace(drift, axis1=1, axis2=2)[:, None, None] / n * np.eye(n)
    for _ in range(n - 1):
        blocks.append(drift @ blocks[-1])
    W = np.concatenate(blocks, axis=2)
    W /= nonzero(np.abs(W).max(axis=(0, 2)))[:, None]
    # A zero of this trigonometric polynomial shows as a deep dip on so fine a grid.
    volume = np.linalg.det(W @ adjoint(W)).real.reshape((points,) * dimension)
    neighbours = [np.roll(volume, step, axis) for axis in range(dimension) for step in (1, -1)]
    dips = volume <= np.minimum(0.5 * volume.max(), np.min(neighbours, axis=0)) + 1e-12
    return thetas[dips.ravel()][:200]
