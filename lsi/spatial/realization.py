"""Realize a `SpatialTF` as a `LocalSystem` with few states.

Each column first gets a copy of the poles, which B drives alike at every theta. Then the states go
that no tap of C sees. What is left may still hide a direction at every theta, if that direction
turns with theta.

To remove such a direction, the state becomes ``T(theta) x``, where the rows of T are the shortest
Laurent polynomials that are blind to the unseen directions. On a line that is a minimal polynomial
basis, which has full rank at every theta, so the new blocks have finitely many taps. On a grid it
may not, and then the result fails the caller's check.
"""

import itertools
import logging
import warnings
from collections.abc import Iterator

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import one_thread, require_memory
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.modes import (
    Modes,
    balanced_realization,
    echelon,
    observable_part,
    probing_points,
    views,
)
from lsi._numerics.scaling import equilibrate
from lsi._numerics.unit_circle import SPLIT_POLE
from lsi.errors import NumericalError
from lsi.spatial import offsets as lattice
from lsi.spatial.local_system import LocalSystem, static, transpose_system
from lsi.spatial.operations import direct_term, later_part
from lsi.spatial.spatial_tf import SpatialTF, series_of, wrap
from lsi.spatial.storage.products import causal_coefficients, delay_line, realize
from lsi.spatial.storage.series import Series, contract
from lsi.spatial.storage.state_space import StateSpace
from lsi.spatial.symmetry import Orbits, generic_frequencies
from lsi.spatial.taps import Taps, symbol, taps_of

SLOW_ORDER = 300
"""Beyond it, balancing or checking a filter takes longer than its design."""

_QUICK_ORDER = 150  # up to it, slycot balances all copies of the modes in a moment
_FADED_SHARE = 1e-16  # of the norm of its entry: a sample that is below rounding
_UNSTABLE = "the factors of the controller are not stable within rounding"


def as_filter(G: SpatialTF, *, compact: bool) -> LocalSystem:
    """Realize G with an A and a C that do not depend on theta.

    If `compact`, modes below rounding are left out.
    """
    series = causal_coefficients(series_of(G).canonical)
    later = series.holding(series.data * (np.arange(series.data.shape[3]) > 0))
    norms = np.sqrt(later.energy().sum(axis=0))
    if compact and not len(series.modes):  # a long horizon mostly holds what has long faded
        felt = (np.abs(series.data) > _FADED_SHARE * norms[..., None]).any(axis=(0, 1, 2))
        series = series.holding(series.data[..., : np.flatnonzero(felt).max(initial=0) + 1])
    elif compact:
        modes, basis = series.modes.compact()
        data = np.concatenate([series.head, contract(series.tail, basis)], axis=-1)
        series = Series(series.offsets, 0, data, modes)
    orbits = Orbits.of(series.offsets, series.data)
    data = orbits.merged(series.data)
    taps, rows, columns, width = data.shape
    # Where v is a copy of u, one set of states serves both.
    flat = data.swapaxes(0, 1).reshape(rows, taps * columns, width)
    firsts = [next(j for j in range(rows) if np.array_equal(flat[j], row)) for row in flat]
    distinct, copies = np.unique(firsts, return_inverse=True)
    small = _realize_balanced(flat[distinct], series.modes, norms[distinct]) if compact else None
    lifted = small or realize(flat[distinct], series.modes)
    lifted = attrs.evolve(lifted, C=lifted.C[copies], D=lifted.D[copies])
    system = _spread(lifted, orbits, columns)
    return truncate_filter(system, None, norms) if compact and not small else system


def _realize_balanced(coefficients: Array, modes: Modes, norms: Array) -> StateSpace | None:
    """Find a balanced realization directly, where `realize` would start with hundreds of states."""
    rows, columns, width = coefficients.shape
    if min(rows, columns) * (width - 1) <= (_QUICK_ORDER if min(rows, columns) > 1 else SLOW_ORDER):
        return None
    _, left, right = equilibrate(norms[None])
    left = left[:, None]
    right = np.tile(right, columns // len(right))
    A, b = delay_line(width - len(modes) - 1, modes)
    shared = Modes(A, b) if len(modes) else Modes.with_factor(A, b, np.eye(len(b)))
    found = balanced_realization((left * right)[..., None] * coefficients[..., 1:], shared)
    return found and StateSpace(found[0], found[1] / right, found[2] / left, coefficients[..., 0])


def truncate_filter(
    filter: LocalSystem, order: int | None, norms: Array | None = None
) -> LocalSystem:
    """Return the balanced truncation to `order` states, or with None, to all that exceed rounding.

    Each orbit of taps counts as inputs of its own, so no offset or asymmetry is added. Signals come
    in any units, so they are weighed by the `norms` of the filter's entries, found if not given.
    """
    import slycot

    offsets, taps = taps_of(filter.B, filter.dimension)
    A, C = (taps_of(block, filter.dimension)[1].sum(axis=0) for block in (filter.A, filter.C))
    outputs, inputs = filter.shape
    if not (len(taps) and C.any() and order != 0):
        return LocalSystem(filter.A[:0, :0], filter.B[:0], filter.C[:, :0], filter.D)
    if norms is None:
        factors = [gramian_factor(A, column) for column in taps.T]
        norms = np.transpose([np.linalg.norm(C @ Z, axis=1) for Z in factors if Z is not None])
        if norms.size < outputs * inputs:
            raise NumericalError(_UNSTABLE)
    _, rows, columns = equilibrate(norms[None])
    orbits = Orbits.of(offsets, taps)
    B = np.hstack(list(orbits.merged(taps) * columns))
    C = rows[:, None] * C
    with warnings.catch_warnings():
        # slycot warns when `order` exceeds the minimal order, and then returns that one.
        warnings.simplefilter("ignore", slycot.exceptions.SlycotResultWarning)
        try:
            _, A, B, C, _ = slycot.ab09ad(
                "D", "B", "S", len(A), B.shape[1], outputs, A, B, C, nr=order
            )
        except slycot.exceptions.SlycotArithmeticError:
            raise NumericalError(_UNSTABLE) from None
    B = B / np.tile(columns, len(orbits))
    C = C / rows[:, None]
    lifted = StateSpace(A, B, C, np.zeros((outputs, B.shape[1])))
    return attrs.evolve(_spread(lifted, orbits, inputs), D=filter.D)


def _spread(lifted: StateSpace, orbits: Orbits, inputs: int) -> LocalSystem:
    """Return the system in which the k-th group of `inputs` inputs comes from the k-th orbit."""

    def block(matrix: Array) -> SpatialTF:
        return orbits.block(matrix.reshape(len(matrix), len(orbits), inputs).swapaxes(0, 1))

    return LocalSystem(SpatialTF(lifted.A), block(lifted.B), SpatialTF(lifted.C), block(lifted.D))


_MOST_UNKNOWNS = 600  # in one row of T; the search then takes a few seconds
_MOST_WORK = 3e8  # frequencies to sample, times the cube of the states
_BLIND_LEVEL = 1e-9  # a singular value of orthonormal directions, which came from a rank decision
_RESIDUE = 1e-11  # a tap of a quotient by T, beside the largest in its row


def seen_at_each_theta(system: LocalSystem, points: Array, tolerance: float) -> LocalSystem | None:
    """Return a smaller `system`, whose A and B do not depend on theta; None if none is found."""
    if not system.C.extent:
        return None
    (theta,) = generic_frequencies(system.dimension, 1)
    n = system.order
    rank = int(np.count_nonzero(_directions(system, points, theta)[0] > tolerance))
    if rank == n or (T := _basis(system, points, rank)) is None:
        return None
    A, C = (_quotient(G, T) for G in (T @ system.A, system.C))
    return LocalSystem(A, T @ system.B, C, system.D)


def _directions(system: LocalSystem, points: Array, theta: Array) -> tuple[Array, Array]:
    """Return how well each direction of the state is seen at `theta`.

    Also return the directions, as columns.
    """
    A, C = (symbol(block, theta[None])[0] for block in (system.A, system.C))
    rows = views(A, C, np.append(points, points.conj()))
    _, s, Vh = np.linalg.svd(np.vstack([rows, 0 * A]), full_matrices=False)
    return s, Vh.conj().T


def _basis(system: LocalSystem, points: Array, rank: int) -> SpatialTF | None:
    """Find so many short rows of Laurent polynomials that are blind to the unseen directions.

    Return None if the search, which is bounded, finds too few.
    """
    n = system.order
    dimension = system.dimension
    spans = np.ptp(taps_of(system.C, dimension).offsets, axis=0) * rank
    widths = sorted(itertools.product(*(range(span + 1) for span in spans)), key=sum)
    rng = np.random.default_rng(0)
    probe = generic_frequencies(dimension, 1)
    thetas: list[Array] = []
    unseen: list[Array] = []
    rows: list[list[SpatialTF]] = []
    for width in map(np.array, widths):
        offsets = lattice.box((-(width // 2)).tolist(), (width - width // 2).tolist())
        if len(offsets) * n > _MOST_UNKNOWNS or len(offsets) * n**4 > _MOST_WORK * (n - rank):
            continue
        while len(thetas) * (n - rank) < 2 * len(offsets) * n:
            thetas.append(rng.uniform(-np.pi, np.pi, dimension))
            unseen.append(_directions(system, points, thetas[-1])[1][:, rank:])
        phases = np.exp(-1j * np.array(thetas) @ offsets.T)
        equations = np.einsum("tk,tid->tdki", phases, unseen).reshape(-1, len(offsets) * n)
        _, s, Vh = np.linalg.svd(np.vstack([equations.real, equations.imag]), full_matrices=False)
        for row in echelon(Vh[s <= _BLIND_LEVEL], _BLIND_LEVEL)[0] if s[-1] <= _BLIND_LEVEL else ():
            new = [Taps(offsets, (row * (np.abs(row) > _RESIDUE)).reshape(-1, 1, n)).block()]
            values = symbol(SpatialTF.block([*rows, new]), probe)[0]
            if np.linalg.matrix_rank(values, np.sqrt(_BLIND_LEVEL)) > len(rows):
                rows.append(new)
            if len(rows) == rank:
                return SpatialTF.block(rows)
    return None


def _quotient(G: SpatialTF, T: SpatialTF) -> SpatialTF:
    """Return X with ``X T = G``, from its values on a grid of frequencies."""
    reach = G.extent + T.shape[0] * T.extent
    offsets = lattice.box([-reach] * T.dimension, [reach] * T.dimension)
    thetas = 2 * np.pi / (2 * reach + 1) * offsets + generic_frequencies(T.dimension, 1)
    values = symbol(G, thetas) @ np.linalg.pinv(symbol(T, thetas))
    taps = np.tensordot(np.exp(1j * offsets @ thetas.T), values, 1).real / len(thetas)
    taps[np.abs(taps) <= _RESIDUE * np.abs(taps).max(axis=(0, 2), keepdims=True)] = 0
    return Taps(offsets, taps).block()


# The distance within which poles count as one, and the share below which a state counts as unseen.
# The second pair is for distinct poles that crowd together.
_RESOLUTIONS = ((SPLIT_POLE, 1e-10), (1e-7, 1e-13))
_ACCURACY = 1e-8  # of each entry's frequency response
_ROUNDING = 1e-13  # of A, in states of size 1; near a multiple pole it moves the response further
_CHECK_DISTANCES = 10.0 ** -np.arange(5)  # from the unit circle, at which the result is checked
_MANY_POLES = 64  # so many are mostly a dead time, none of whose states can go
_RESOLVENTS = 8  # that the check holds, in those copies
_COPIES = 8  # of the sampled outputs, in complex numbers and their QR factors


@one_thread()
def minimal_system(G: SpatialTF) -> LocalSystem:
    """Return a realization of the causal G, checked against it."""
    G = wrap(series_of(G).canonical)  # without a sampling time, which blocks do not carry
    if not later_part(G).offsets:
        return static(direct_term(G))
    _require_room(series_of(G))
    series = causal_coefficients(series_of(G)).balanced()
    for same, tolerance in _RESOLUTIONS:
        poles = np.append(series.modes.poles, np.zeros(series.length - 1))
        points = probing_points(poles, same)
        for system in _smallest_first(series, points, tolerance):
            if _agrees(system, series, poles):
                return system
            logging.getLogger("lsi").info("a realization of order %d is inaccurate", system.order)
    raise NumericalError(
        "the transfer function has no accurate realization, since its poles nearly cancel or "
        "coincide; give its states and blocks instead"
    )


def _require_room(series: Series) -> None:
    rows, columns = series.shape
    width = max(series.end, 1) + len(series.modes)
    size = (len(series.offsets) * rows * columns + max(rows, columns) ** 2 + _RESOLVENTS) * width**2
    work = f"a realization of up to {width * min(rows, columns):,} states"
    require_memory(_COPIES * size, work, "shorten the response, or use a longer dt or fewer taps")


def _smallest_first(series: Series, points: Array, tolerance: float) -> Iterator[LocalSystem]:
    """Realize G by columns and by rows, and put the smaller realization first.

    One state for each pole is the least, and needs no rival.
    """
    fewest = series.data.shape[-1] - 1
    others = []
    by_rows = map(transpose_system, _realizations(series.transposed(), points, tolerance))
    for system in itertools.chain(_realizations(series, points, tolerance), by_rows):
        if fewest >= _MANY_POLES and system.order <= fewest:
            yield system
        else:
            others.append(system)
    yield from sorted(others, key=lambda system: system.order)


def _realizations(series: Series, points: Array, tolerance: float) -> Iterator[LocalSystem]:
    """Yield a realization with a constant A and B, and then a smaller one if there is any."""
    taps, rows, columns, _ = series.data.shape
    later = series.data[..., 1:]
    units = equilibrate(np.abs(later).max(axis=(0, 3))[None])[2]
    A, b = delay_line(series.length - 1, series.modes)
    C = (later * units[:, None]).reshape(-1, len(b))
    A, C, B = (M.T for M in observable_part(A.T, C.T, b[None], points, tolerance))
    A = np.kron(np.eye(columns), A)
    B = np.kron(np.diag(1 / units), B)
    A, B, C = observable_part(A, B, C.reshape(taps * rows, -1), points, tolerance)
    outputs = Taps(series.offsets, C.reshape(taps, rows, len(A))).block()
    system = LocalSystem(SpatialTF(A), SpatialTF(B), outputs, wrap(series.sample(0)))
    yield system
    smaller = seen_at_each_theta(system, points, tolerance)
    if smaller:
        yield smaller


def _agrees(system: LocalSystem, series: Series, poles: Array) -> bool:
    """Return whether the responses agree just outside the unit circle, beside each pole."""
    angles = np.append(np.abs(np.angle(poles)), [1.0, 2.0])  # the last two are generic
    directions = np.exp(1j * np.unique(angles.round(6)))
    z = np.outer(1 + _CHECK_DISTANCES * np.exp(1j), directions).ravel()
    thetas = generic_frequencies(max(series.dimension, 1), 2)
    phases = np.exp(-1j * thetas[:, : series.dimension] @ series.offsets.T)
    taps = series.taps_at(z)
    wanted = np.einsum("tk,zkij->ztij", phases, taps)
    sizes = np.abs(taps).sum(axis=1)[:, None]
    A, B, C, D = (symbol(block, thetas) for block in system.blocks.values())
    resolvent = np.linalg.inv(z[:, None, None, None] * np.eye(system.order) - A)
    left = C @ resolvent
    right = resolvent @ B
    noise = np.linalg.norm(left, axis=-1)[..., None] * np.linalg.norm(right, axis=-2)[..., None, :]
    errors = np.abs(left @ B + D - wanted)
    return bool((errors <= _ACCURACY * sizes + _ROUNDING * noise).all())
