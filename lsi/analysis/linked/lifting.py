"""The mean loop under links: one step of it, and its lifting over the links' period.

See Bittanti and Colaneri, Periodic Systems, Springer 2009. The same algebra serves `SpatialTF`s on
the lattice, and matrices on a machine. The whole lifted system grows with the square of the period,
so only the gains use it. Stability and variances come from the periodic recursion.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.gramians import Powers
from lsi._numerics.matrices import adjoint, compress_rows
from lsi._numerics.mean_square import MultiplicativeNoise
from lsi.controllers.links import Links
from lsi.controllers.wiring import Phase, Slots
from lsi.errors import TooLargeError
from lsi.spatial.sites import PerSite

_MOST_ENTRIES = 3e7  # of what is held over a whole period


class Lifted(NamedTuple):
    """From w and the links' errors e, to zeta and their surprises s: in a step, or in a period."""

    A: Any
    B_w: Any
    B_e: Any
    C_zeta: Any
    C_s: Any
    D_zeta_w: Any
    D_zeta_e: Any
    D_s_w: Any
    D_s_e: Any

    def noise(self, weights: Array, variances: Array) -> MultiplicativeNoise | None:
        """Return the system from the errors to the surprises, for stacks over theta.

        Return None if the mean loop is unstable at one of them.
        """
        powers = Powers.of(self.A)
        if powers is None:
            return None
        return MultiplicativeNoise(powers, self.B_e, self.C_s, self.D_s_e, weights, variances)

    def surprises(self, noise: MultiplicativeNoise) -> Array:
        """Return the covariance of the surprises at each theta that is due to w alone."""
        B = self.B_w
        D = self.D_s_w
        return noise.covariances(B @ adjoint(B), D @ adjoint(D))

    def driven(self, E: Array, block: Callable[[Any], Any]) -> tuple[Any, ...]:
        """Return (A, B, C, D) from unit noise to zeta, if the errors have the covariance E."""
        if not E.any():
            return self.A, self.B_w, self.C_zeta, self.D_zeta_w
        sizes = np.sqrt(np.abs(E.diagonal()) + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(E / np.outer(sizes, sizes))
        root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        B = block([[self.B_w, self.B_e @ root]])
        D = block([[self.D_zeta_w, self.D_zeta_e @ root]])
        return self.A, B, self.C_zeta, D


def steps_of(
    plant: Mapping[str, Any],
    on_message: Any,
    on_slots: Array,
    through: Any,
    slots: Slots,
    block: Callable[[Any], Any],
) -> PerSite[Lifted]:
    """Return each step of the period. The state is ``[x; xi; in flight; held]``.

    The gain ``[D C; B A]`` is `on_message` on a site's own y and xi, and `on_slots` on what it
    holds. `through` is ``(I - D D22)^-1`` for its own D.
    """
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.values()
    n, m = B2.shape
    count = len(slots.link)
    sizes = [n, on_message.shape[0] - m, slots.nstates - count, count, count, B1.shape[1]]
    phases = slots.phases()
    # Each signal is kept as its map from the state, the errors and w.
    x, xi, flying, held, error, w = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    y = C2 @ x + D21 @ w
    sends_next_state = len(slots.sent) > on_message.shape[1]

    def known(y: Any, next_xi: Any) -> Any:
        message = [[y], [xi], [next_xi]] if sends_next_state else [[y], [xi]]
        return block([[flying], [held], *message, [error]])

    def step(phase: Phase) -> Lifted:
        def in_use(y: Any) -> Any:
            values = phase.held @ known(y, 0 * xi)
            if not slots.ahead.any():
                return values
            return np.diag(1.0 * ~slots.ahead) @ values + slots.ahead[:, None] * held

        u = through @ (on_message[:m] @ block([[y], [xi]]) + on_slots[:m] @ in_use(y))
        measured = y + D22 @ u
        next_xi = on_message[m:] @ block([[measured], [xi]]) + on_slots[m:] @ in_use(measured)
        at_last = known(measured, next_xi)
        next_x = A @ x + B1 @ w + B2 @ u
        if slots.feeds.any():
            next_x = next_x + phase.lag @ at_last
        state = block([[next_x], [next_xi], [phase.in_flight @ at_last], [phase.held @ at_last]])
        return _split(state, C1 @ x + D11 @ w + D12 @ u, phase.surprise @ at_last)

    return phases.map(step)


def require_short_period(entries: float, links: Links, purpose: str) -> None:
    """Raise `TooLargeError` if `purpose` holds more `entries` over a period than the limit."""
    if links.every > 1 and entries > _MOST_ENTRIES:
        raise TooLargeError(
            f"with every={links.every}, {purpose} needs {entries:.2g} numbers at once, above the "
            f"limit of {_MOST_ENTRIES:.0g}; send more often, or sample the plant more slowly"
        )


def lift_period(steps: Sequence[Lifted], block: Callable[[Any], Any]) -> Lifted:
    """Return the system from the w of all `steps` to their zeta."""
    if len(steps) == 1:
        return steps[0]
    sizes = [*steps[0].B_e.shape, *[steps[0].B_w.shape[1]] * len(steps)]
    state, error, *loads = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    outputs = []
    surprises = 0 * error
    for step, w in zip(steps, loads, strict=True):
        outputs.append([step.C_zeta @ state + step.D_zeta_w @ w + step.D_zeta_e @ error])
        surprises = surprises + step.C_s @ state + step.D_s_w @ w + step.D_s_e @ error
        state = step.A @ state + step.B_w @ w + step.B_e @ error
    return _split(state, block(outputs), surprises)


def condense_period(steps: Iterable[Lifted], *, with_zeta: bool = True) -> Lifted:
    """Return a system with the lifted one's covariances, from stacks of each step's matrices.

    In place of the period's w, it has as few unit noises as give the state and the surprises their
    covariance, and one that gives each entry of zeta its variance.
    """
    first, *later = steps
    if not later:
        return first
    n = first.A.shape[1]
    # These map [state; errors] at the start, and the noises so far, to [state; surprises].
    reach = np.block([[first.A, first.B_e], [first.C_s, first.D_s_e]])
    noise = np.block([[first.B_w], [first.D_s_w]])
    outputs = [np.block([first.C_zeta, first.D_zeta_e])]
    deviations = [np.linalg.norm(first.D_zeta_w, axis=2, keepdims=True)]
    for step in later:
        if with_zeta:
            seen = step.C_zeta @ reach[:, :n]
            outputs.append(np.block([seen[..., :n], seen[..., n:] + step.D_zeta_e]))
            direct = np.block([step.C_zeta @ noise[:, :n], step.D_zeta_w])
            deviations.append(np.linalg.norm(direct, axis=2, keepdims=True))
        reach = _advance(step, reach)
        reach[..., n:] += np.block([[step.B_e], [step.D_s_e]])
        noise = np.block([_advance(step, noise), np.block([[step.B_w], [step.D_s_w]])])
        if noise.shape[2] > 2 * noise.shape[1]:
            noise = adjoint(compress_rows(adjoint(noise)))
    output = np.concatenate(outputs, axis=1)
    return Lifted(
        A=reach[:, :n, :n],
        B_w=noise[:, :n],
        B_e=reach[:, :n, n:],
        C_zeta=output[..., :n],
        C_s=reach[:, n:, :n],
        D_zeta_w=np.concatenate(deviations, axis=1),
        D_zeta_e=output[..., n:],
        D_s_w=noise[:, n:],
        D_s_e=reach[:, n:, n:],
    )


def _advance(step: Lifted, maps: Array) -> Array:
    """Carry `maps` to [state; sum of the surprises] through a `step`."""
    state, surprises = np.split(maps, [step.A.shape[1]], axis=1)
    return np.concatenate([step.A @ state, surprises + step.C_s @ state], axis=1)


def _split(state: Any, zeta: Any, surprises: Any) -> Lifted:
    """Cut up these maps from [state; errors; w]."""
    n = state.shape[0]
    x = slice(n)
    e = slice(n, n + surprises.shape[0])
    w = slice(e.stop, None)
    return Lifted(
        A=state[:, x],
        B_w=state[:, w],
        B_e=state[:, e],
        C_zeta=zeta[:, x],
        C_s=surprises[:, x],
        D_zeta_w=zeta[:, w],
        D_zeta_e=zeta[:, e],
        D_s_w=surprises[:, w],
        D_s_e=surprises[:, e],
    )
