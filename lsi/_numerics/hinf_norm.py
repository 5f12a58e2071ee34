"""The frequency responses of a stack of stable systems, and their H-infinity norms.

The responses are evaluated by the method of Laub, IEEE Trans. Autom. Control 26, 1981, with a
triangular form in place of the Hessenberg one.

A system is held by ``A - I``, the delta operator of Middleton and Goodwin, so that a pole near
z = 1 keeps its distance from the unit circle to full precision. A *delta* is a pole less 1.

A norm is certified by the level-set test of Boyd and Balakrishnan (Systems & Control Letters 15,
1990), and of Bruinsma and Steinbuch (the same journal, 14, 1990): the frequencies at which a
singular value crosses a level are the imaginary eigenvalues of a Hamiltonian matrix. They only say
where to look. Each gain comes from the frequency response, so a misplaced eigenvalue cannot raise a
result.

slycot's ``ab13dd`` takes one real system per call, and errs on finely sampled ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import MANY_ENTRIES_AT_ONCE, batches
from lsi._numerics.matrices import adjoint, schur, triangular_resolvent
from lsi._numerics.maxima import local_maxima, maximize
from lsi._numerics.scaling import balancing
from lsi.errors import NumericalError

_EVEN_STEPS = 48  # from 0 to pi, and two more for each state, since a delay turns the phase
_PEAK_WIDTHS = np.array([-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0])  # in units of a pole's damping
_FREQUENCIES_PER_OCTAVE = 2  # below the even steps, down to the slowest pole
_SMALLEST_DELTA = 1e-30  # a pole nearer to 1 than this is at 1


@attrs.frozen(eq=False)
class Systems:
    """The systems ``(I + T, B, C, D)`` with triangular T. `real` ones are even in frequency."""

    T: Array
    B: Array
    C: Array
    D: Array
    real: bool

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array) -> "Systems":
        return cls.of_delta(A - np.eye(A.shape[1]), B, C, D)

    @classmethod
    def of_delta(cls, delta: Array, B: Array, C: Array, D: Array) -> "Systems":
        """Make the systems from ``A - I``, which keeps the digits of poles near 1."""
        units = balancing(np.abs(delta).max(axis=0))
        T, U = map(np.array, zip(*map(schur, delta * units / units[:, None]), strict=True))
        real = not any(map(np.iscomplexobj, (delta, B, C, D)))
        return cls(T, adjoint(U) @ (B / units[:, None]), C * units @ U, D, real)

    def __len__(self) -> int:
        return len(self.T)

    def __getitem__(self, chosen: Array) -> "Systems":
        return Systems(self.T[chosen], self.B[chosen], self.C[chosen], self.D[chosen], self.real)

    @property
    def deltas(self) -> Array:
        return self.T.diagonal(axis1=1, axis2=2)

    def responses(self, omegas: Array) -> Array:
        """Return the matrices (system, frequency, row, column) at each system's own `omegas`."""
        x = triangular_resolvent(np.expm1(1j * omegas), self.T, self.B)
        seen = self.C @ x.reshape(*x.shape[:2], -1)
        return seen.reshape(len(x), -1, *x.shape[2:]).swapaxes(1, 2) + self.D[:, None]

    def gains(self, omegas: Array) -> Array:
        """Return the largest singular values of `responses`."""
        size = max(self.B.size, self.D.size)
        parts = (part.T for part in batches(omegas.T, size, MANY_ENTRIES_AT_ONCE / 2))
        return np.hstack([largest_singular_values(self.responses(part)) for part in parts])


def largest_singular_values(matrices: Array) -> Array:
    """Return the largest singular value of each matrix in a stack.

    The square of the largest keeps all its digits.
    """
    if min(matrices.shape[-2:]) == 1:
        return np.linalg.norm(matrices, axis=(-2, -1))
    wide = matrices if matrices.shape[-2] <= matrices.shape[-1] else adjoint(matrices)
    return np.sqrt(np.linalg.eigvalsh(wide @ adjoint(wide))[..., -1])


def damping(deltas: Array) -> Array:
    """Return one less the modulus of each pole."""
    return -(2 * deltas.real + np.abs(deltas) ** 2) / (1 + np.abs(1 + deltas))


def resolving_frequencies(deltas: Array, real: bool, most_states: int = _EVEN_STEPS) -> Array:
    """Return, for each row of `deltas`, ascending frequencies that follow each pole's peak.

    A peak is no narrower than its pole is near to the unit circle.
    """
    steps = _EVEN_STEPS + 2 * min(deltas.shape[1], most_states)
    spacing = np.pi / steps
    widths = np.abs(damping(deltas))
    slowest = max(np.abs(deltas).min(), _SMALLEST_DELTA) / 8
    octaves = max(np.log2(2 * spacing / slowest), 0)
    low = 2 * spacing * 2.0 ** -np.arange(0.25, octaves, 1 / _FREQUENCIES_PER_OCTAVE)
    common = np.concatenate([spacing * np.arange(steps + 1), low])
    common = common if real else np.concatenate([common, -common[1:]])
    narrow = int((widths < 2 * spacing).sum(axis=1).max())
    sharp = np.take_along_axis(deltas, np.argsort(widths, axis=1)[:, :narrow], axis=1)
    near = np.angle(1 + sharp)[..., None] + np.abs(damping(sharp))[..., None] * _PEAK_WIDTHS
    near = np.angle(np.exp(1j * near.reshape(len(deltas), -1)))
    return np.sort(np.hstack([np.tile(common, (len(deltas), 1)), np.abs(near) if real else near]))


TOLERANCE = 2e-7
"""No gain exceeds a certified peak by more than this share."""

_MOST_STARTS = 4  # local maxima of each system; the level sets find any other
_RIVAL_SHARE = 0.97  # of the highest peak
_FEW_INPUTS = 8  # with more, the level sets are cheaper than a grid that follows a long delay
_MIRROR_RATIO = 100  # how much nearer than itself another eigenvalue must be to one's mirror image
_MANY_STATES = 24  # from here on, the grid is refined before level sets are tried
_SUBDIVIDED_STEPS = 16  # of the grid, which may hide the highest peaks
_PARTS_PER_STEP = 12  # into which each of those is cut
_MOST_LEVELS = 30  # each ends on a higher local maximum, so few are ever needed


class Peaks(NamedTuple):
    """Each system's largest gain that was found, its frequency, and a bound above all."""

    gains: Array
    omegas: Array
    ceilings: Array


def search_peaks(systems: Systems) -> Peaks:
    """Find each system's peak on a grid that follows the poles, and refine it locally."""
    return _search_with_quiet_points(systems)[0]


def certify_peaks(systems: Systems, floor: float = 0.0) -> Peaks:
    """Return peaks whose highest one no system's gain exceeds.

    Gains below `floor` need not be found.
    """
    (gains, omegas, ceilings), quiet = _search_with_quiet_points(systems)
    for _ in range(_MOST_LEVELS):
        level = (1 + TOLERANCE) * max(gains.max(), floor)
        rest = np.flatnonzero(ceilings > level)
        if not len(rest):
            return Peaks(gains, omegas, ceilings)
        some = systems[rest]
        points = _around_crossings(some, level, quiet[rest])
        found, at = find_maxima(_gains_of(some), points, some.gains(points))
        higher = found > gains[rest]
        gains[rest[higher]] = found[higher]
        omegas[rest[higher]] = at[higher]
        ceilings[rest[found <= level]] = level
    raise NumericalError("the H-infinity norm did not settle; the loop is too ill-conditioned")


def find_maxima(
    function: Callable[[Array, Array], Array], points: Array, values: Array
) -> tuple[Array, Array]:
    """Return the maximum of `function` and its place, for each row of ascending `points`.

    The function is known to have the `values` there. `function` takes frequencies, and the
    ascending numbers of their rows.
    """
    rows, places, heights = _local_peaks(function, points, values, _MOST_STARTS, each=False)
    best = np.lexsort((-heights, rows))[np.searchsorted(rows, np.arange(len(points)))]
    return heights[best], places[best]


def rival_peaks(system: Systems, count: int) -> Array:
    """Return the frequencies of one system's local maxima that are nearly the highest."""
    points = _grid_of(system)
    found = _local_peaks(_gains_of(system), points, system.gains(points), 4 * count, each=True)
    _, places, heights = (column[np.argsort(-found[2], kind="stable")[:count]] for column in found)
    return places[heights >= _RIVAL_SHARE * heights[0]]


def _local_peaks(
    function: Callable[[Array, Array], Array],
    points: Array,
    values: Array,
    most: int,
    *,
    each: bool,
) -> tuple[Array, Array, Array]:
    """Return the rows, places and heights of the local maxima of `function`.

    With `each`, all of them are refined. Otherwise only the highest of each row is.
    """
    # Points that nearly coincide, as those of two conjugate poles, must not count as neighbours.
    gaps = np.pad(np.diff(points, axis=1), ((0, 0), (2, 2)))
    widths = np.max([gaps[:, k : k + points.shape[1]] for k in range(4)], axis=0)
    is_top = local_maxima(values, [1]) & (values > np.pad(values, ((0, 0), (1, 0)))[:, :-1])
    is_top[np.arange(len(values)), values.argmax(axis=1)] = True
    ranked = np.argsort(np.where(is_top, -values, np.inf), axis=1, kind="stable")[:, :most]
    rows, ranks = np.nonzero(np.take_along_axis(is_top, ranked, axis=1))
    starts = rows, ranked[rows, ranks]
    places, heights = maximize(
        lambda omegas, owners: function(omegas[:, 0], rows[owners] if each else owners),
        points[starts][:, None],
        widths[starts],
        None if each else rows,
    )
    return rows, places[:, 0], heights


def _grid_of(systems: Systems) -> Array:
    _, n, m = systems.B.shape
    return resolving_frequencies(systems.deltas, systems.real, n if m <= _FEW_INPUTS else 0)


def _search_with_quiet_points(systems: Systems) -> tuple[Peaks, Array]:
    """Search each system's peak, and also return a frequency with a low gain and no pole nearby."""
    points = _grid_of(systems)
    each = np.arange(len(systems))
    values = systems.gains(points)
    gains, omegas = find_maxima(_gains_of(systems), points, values)
    ceilings, clearance = _ceilings(systems, points, values)
    if systems.T.shape[1] >= _MANY_STATES:
        # A tighter bound is far cheaper than the level sets that it saves.
        first = np.argsort(-ceilings[:, : points.shape[1] - 1], axis=1)[:, :_SUBDIVIDED_STEPS]
        low, high = (np.take_along_axis(points, first + k, 1)[..., None] for k in (0, 1))
        more = (low + (high - low) * np.arange(1, _PARTS_PER_STEP) / _PARTS_PER_STEP).reshape(
            len(points), -1
        )
        points = np.hstack([points, more])
        values = np.hstack([values, systems.gains(more)])
        points, values = (
            np.take_along_axis(M, points.argsort(axis=1), 1) for M in (points, values)
        )
        ceilings, clearance = _ceilings(systems, points, values)
    quiet = points[each, (clearance * ((1 + TOLERANCE) * gains[:, None] - values)).argmax(axis=1)]
    return Peaks(gains, omegas, ceilings.max(axis=1)), quiet


def _gains_of(systems: Systems) -> Callable[[Array, Array], Array]:
    """Return the gains at some frequencies, given the ascending numbers of their systems."""

    def gains(omegas: Array, owners: Array) -> Array:
        chosen, first, rows = np.unique(owners, return_index=True, return_inverse=True)
        columns = np.arange(len(owners)) - first[rows]
        table = np.tile(omegas[first, None], columns.max() + 1)
        table[rows, columns] = omegas
        return systems[chosen].gains(table)[rows, columns]

    return gains


def _ceilings(systems: Systems, points: Array, values: Array) -> tuple[Array, Array]:
    """Return how high a peak can be between each two `points`, and their gaps to the poles.

    That spares most systems their eigenvalue problem.
    """
    offsets = np.expm1(1j * points)
    clearance = np.full(points.shape, np.inf)
    for delta in systems.deltas.T:
        clearance = np.minimum(clearance, np.abs(offsets - delta[:, None]))
    if not systems.real:
        values = np.hstack([values, values[:, :1]])
    shares = least_shares(systems.deltas, points, real=systems.real)
    return np.maximum(values[:, :-1], values[:, 1:]) / shares, clearance


def least_shares(deltas: Array, points: Array, *, real: bool) -> Array:
    """Return the least share of a peak between two `points` that the nearer of them shows.

    Let phi be the phase of the all-pass with the poles ``1 + deltas``. By Bernstein's inequality
    for rational functions (Borwein and Erdelyi, Mathematika 43, 1996), a gain with these poles
    falls from its peak no faster than ``cos(phi / 2)``. The points of a `real` system end at 0 and
    pi; those of any other go around the circle.
    """
    offsets = np.expm1(1j * points)
    back = np.exp(-1j * points)
    phases = np.zeros(points.shape)
    for delta in deltas.T:
        phases += points + 2 * np.angle((offsets - delta[:, None]) * back)
    if not real:
        phases = np.hstack([phases, phases[:, :1] + 2 * np.pi * deltas.shape[1]])
    return np.cos(np.minimum(np.abs(np.diff(phases, axis=1)) / 4, np.pi / 2))


def _around_crossings(systems: Systems, level: float, quiet: Array) -> Array:
    """Return, for each system, ascending frequencies that hit every band of gains above `level`."""
    crossings = np.sort(_crossings(systems, level, quiet), axis=1)
    around = np.hstack([crossings, crossings[:, :1] + 2 * np.pi])
    return np.sort(np.hstack([crossings, (around[:, :-1] + around[:, 1:]) / 2]), axis=1)


def _crossings(systems: Systems, level: float, quiet: Array) -> Array:
    """Return all frequencies where a singular value equals `level`, among a few others.

    The Cayley transform ``z = z0 (s - 1) / (s + 1)`` moves the frequency `quiet` to infinity.
    """
    T = systems.T
    z0 = np.exp(1j * quiet)[:, None, None]
    identity = np.eye(T.shape[1])
    R = np.linalg.inv((z0 - 1) * identity - T)
    A = R @ ((z0 + 1) * identity + T)
    B = R @ systems.B
    C = 2 * z0 * systems.C @ R / level
    D = (systems.D + systems.C @ B) / level
    scaled = np.linalg.solve(
        np.eye(D.shape[2]) - adjoint(D) @ D, np.dstack([adjoint(D) @ C, adjoint(B)])
    )
    feedback, drive = np.split(scaled, 2, axis=2)
    closed = A + B @ feedback
    view = adjoint(C) @ (C + D @ feedback)
    s = np.linalg.eigvals(np.block([[closed, B @ drive], [-view, -adjoint(closed)]]))
    # Off the imaginary axis they come in mirrored pairs. On it, each is its own mirror image.
    gaps = np.abs(s[:, :, None] + s.conj()[:, None])
    own_gaps = gaps.diagonal(axis1=1, axis2=2)
    remoteness = own_gaps / np.maximum(gaps.min(axis=2), np.finfo(float).tiny ** 0.5)
    count = max(int((remoteness < _MIRROR_RATIO).sum(axis=1).max()), 1)
    s = np.take_along_axis(s, np.argsort(remoteness, axis=1)[:, :count], axis=1)
    return np.angle(z0[:, 0] * (1j * s.imag - 1) / (1j * s.imag + 1))
