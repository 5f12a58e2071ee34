"""Find the modes that the inputs cannot move or the sensors cannot see."""

import attrs
import numpy as np

from lsi.algebra.gramian import adjoint
from lsi.algebra.offsets import distance
from lsi.algebra.ring import symbol, taps_of
from lsi.algebra.spatial_tf import SpatialTF
from lsi.arguments import Array
from lsi.errors import InfeasibleError
from lsi.plants.plant import LTSIPlant
from lsi.solvers.scaling import equilibrate, nonzero

_STEPS = 40
_FARTHEST = 16.0  # the largest |Im theta| that is searched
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
        way_out = "actuator" if self.kind == "uncontrollable" else "sensor"
        return InfeasibleError(
            f"{message}; add or move a{'n' * (way_out[0] == 'a')} {way_out}",
            mode=self.z,
            theta=self.theta,
        )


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
    n = A.shape[0]
    reach = n * max(A.extent, B.extent)
    thetas = _starts(A, B, dimension, reach, complex_theta)
    if not len(thetas):
        return None
    z = np.linalg.eigvals(symbol(A, thetas)).ravel()
    thetas = np.repeat(thetas, n, axis=0).astype(complex)

    center = np.trace(symbol(A, np.zeros((1, dimension)))[0]).real / n
    offsets, taps = taps_of(SpatialTF.block([[center - A, B]]), dimension)
    lead = np.eye(n, n + B.shape[1])
    (_, speed), rows, columns = equilibrate(np.stack([lead, np.abs(taps).sum(axis=0)]))
    lead, taps = rows[:, None] * lead * columns / speed, rows[:, None] * taps * columns
    lead, taps = lead * speed**2, taps * speed
    for _ in range(_STEPS):
        phases = np.exp(-1j * thetas @ offsets.T)
        w = (z - center)[:, None, None]
        terms = np.abs(w) * np.abs(lead) + np.tensordot(np.abs(phases), np.abs(taps), 1)
        weights = 1 / nonzero(terms.max(axis=1, keepdims=True) + (0 if complex_theta else 1e-3))
        U, s, Vh = np.linalg.svd((w * lead + np.tensordot(phases, taps, 1)) * weights)
        slopes = np.einsum("sk,kd,kij->sdij", -1j * phases, offsets, taps)
        slopes = np.concatenate([np.broadcast_to(lead, (len(z), 1, *lead.shape)), slopes], axis=1)
        J = np.einsum(
            "si,sdij,skj->skd", U[..., -1].conj(), slopes * weights[:, None], Vh[:, n - 1 :].conj()
        )
        # Real unknowns: Re z, Re theta, Im z, and Im theta where it may move.
        J = np.concatenate([J, 1j * J[..., : None if complex_theta else 1]], axis=2)
        step = (
            -np.linalg.pinv(np.concatenate([J.real, J.imag], axis=1), rcond=1e-12)[..., 0]
            * s[:, -1:]
        )
        step = step[:, : dimension + 1] + 1j * np.pad(
            step[:, dimension + 1 :], ((0, 0), (0, 0 if complex_theta else dimension))
        )
        moved = np.abs(step[:, 1:]).max(axis=1)
        found = (s[:, -1] <= _RANK_LOSS) & (np.abs(z) >= radius * (1 - 1e-9))
        if complex_theta:  # a loss of rank that only sets in as q goes to 0 or infinity is none
            found &= (moved <= 1e-3) | (s[:, -1] <= 1e-15)
        if found.any():
            best = np.flatnonzero(found)[np.abs(thetas[found]).sum(axis=1).argmin()]
            theta = thetas[best] - 2 * np.pi * np.round(thetas[best].real / (2 * np.pi))
            return complex(z[best]), tuple(theta.tolist() if complex_theta else theta.real.tolist())
        step /= np.maximum(moved, 1)[:, None]
        z, thetas = z + step[:, 0], thetas + step[:, 1:]
        keep = (
            distance(thetas.imag) <= _FARTHEST / max(1, distance(offsets).max(initial=0) / 2)
        ) & (np.abs(step).max(axis=1) > 1e-15)
        z, thetas = z[keep], thetas[keep]
        if not len(z):
            break
    return None


def _starts(A: SpatialTF, B: SpatialTF, dimension: int, reach: int, complex_theta: bool) -> Array:
    """Frequencies from which to search."""
    if complex_theta:
        rng = np.random.default_rng(0)
        shape = (min(60 + 20 * reach, 400) if reach else 0, dimension)
        return rng.uniform(-np.pi, np.pi, shape) + 1j * rng.laplace(0, 2, shape).clip(
            -10, 10
        ) / max(1, A.extent / 2)
    points = min(8 * (reach + 1), round(20_000 ** (1 / dimension)) // 2 * 2)
    thetas = 2 * np.pi * np.indices((points,) * dimension).reshape(dimension, -1).T / points
    A_theta, blocks = symbol(A, thetas), [symbol(B, thetas)]
    A_theta -= np.trace(A_theta, axis1=1, axis2=2)[:, None, None] / A.shape[0] * np.eye(A.shape[0])
    for _ in range(A.shape[0] - 1):
        blocks.append(A_theta @ blocks[-1])
    W = np.concatenate(blocks, axis=2)
    W /= nonzero(np.abs(W).max(axis=(0, 2)))[:, None]
    # A zero of this trigonometric polynomial shows as a deep dip on so fine a grid.
    volume = np.linalg.det(W @ adjoint(W)).real
    suspects = np.flatnonzero(volume <= 0.5 * volume.max() + 1e-12)
    grid = volume.reshape((points,) * dimension)
    lowest = np.all(
        [grid <= np.roll(grid, s, a) + 1e-12 for a in range(dimension) for s in (1, -1)], axis=0
    )
    dips = suspects[lowest.ravel()[suspects]]
    return thetas[dips[:200]]
