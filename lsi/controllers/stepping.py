"""A controller at work on its sites. Both `simulate` and `Runner` step it.

The return from manual control is bumpless. Under manual control the state follows the applied u
through the anti-windup gain. That alone leaves a bump: beside the set-point, or after a short time,
the command still differs from the applied u. So the first automatic step adds that difference to
its command, and repeats the last manual u. The offset is then ramped out, and each share of it
moves into the state, where an integrator keeps it. See Hanus, Kinnaert and Henrotte, Automatica 23,
1987, for conditioning the state.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lsi._base.arguments import Array, as_array
from lsi._numerics.scaling import nonzero
from lsi.controllers.law import Limits
from lsi.controllers.wiring import Traffic, Wiring, stacked_gains
from lsi.spatial.folding import Convolution, side_by_side
from lsi.spatial.layout import SignalLayout
from lsi.spatial.local_system import LocalSystem, gain_block
from lsi.spatial.offsets import box
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import symbol


def as_reference(
    value: Any, layout: SignalLayout, steps: int | None = None
) -> list[tuple[Any, Array]]:
    """Read a user's set-points as pairs of some entries of a signal and (step, count, entry).

    Each axis has the length 1 where they are all alike.
    """
    signal, sites, size, names, *_ = layout
    if value is None:
        return []
    pairs: list[tuple[Any, Array]] = []
    if isinstance(value, Mapping):
        for key, values in value.items():
            place = names.index(signal, size, key, "a key of reference")
            pairs.append(([place], _spread(values, sites, 1, steps)))
    else:
        pairs.append((slice(size), _spread(value, sites, size, steps)))
    if layout.places is None:
        return pairs
    whole = np.zeros((max((len(values) for _, values in pairs), default=1), 1, size))
    for entries, values in pairs:
        whole[..., entries] = values
    return [(slice(None), layout.by_site(whole))]


def subtract_reference(
    y: Array, reference: list[tuple[Any, Array]], step: int = 0, blind: Array | None = None
) -> Array:
    """Return what the controller sees: y less the `reference`, and zero where it is `blind`."""
    error = y.copy() if reference else y
    for entries, values in reference:
        error[:, entries] -= values[step % len(values)]
    return error if blind is None else np.where(blind, 0.0, error)


def _spread(value: Any, sites: Sites, size: int, steps: int | None) -> Array:
    """Read a user's set-points as (step, count, entry), with length 1 where all are alike."""
    array = as_array(value, "reference", finite=steps is not None)  # a runner holds a NaN
    shape = sites.shape
    alike = (1,) * sites.dimension
    readings = {(*shape, size): (1, *shape, size), shape: (1, *shape, 1)}
    readings.setdefault((size,), (1, *alike, size))
    if steps:
        for form in ((*shape, size), shape, (size,), ()):
            readings.setdefault((steps, *form), (steps, *readings.get(form, (1, *alike, 1))[1:]))
    if array.size == 1:
        return array.reshape(1, 1, 1)
    flat = sites.count * size
    if array.shape not in readings and array.shape in ((flat,), (steps, flat)):
        return array.reshape(-1, sites.count, size)
    if array.shape not in readings:
        raise ValueError(
            f"reference has shape {array.shape}, but must be a number, or have one of the shapes "
            f"{', '.join(map(str, readings))}, or be stacked over the present sites"
        )
    array = array.reshape(readings[array.shape])
    return sites.gathered(array) if array.shape[1:-1] == shape else array.reshape(len(array), 1, -1)


def on_sites(bounds: Array, sites: Sites, name: str) -> Array:
    """Return `bounds` in the shape (2, count, size), or as they are if all sites have the same."""
    if bounds.ndim == 2:
        return bounds
    if bounds.shape[1:-1] != sites.shape:
        given_shape = "x".join(map(str, bounds.shape[1:-1]))
        raise ValueError(
            f"{name} was given for each of {given_shape} sites, and so does not fit {sites}"
        )
    return sites.gathered(bounds)


RAMP = 20
"""The steps over which the offset is ramped out."""

_MANUAL = RAMP + 1  # in place of the steps that are left
_HORIZON = 2 * RAMP  # steps, over which a share in the state should stand for that in u
_DIVERGED_GROWTH = 1e6  # of the state, which ends that horizon early
_FAINT_SHARE = 1e-6  # a singular value, beside the largest, of a direction that u hardly sees


def absorbing_gain(law: LocalSystem) -> Array:
    """Return the on-site G for which ``xi += G share`` comes nearest to a lasting ``u += share``.

    It is the least-squares fit over theta and over the following steps.
    """
    m = law.shape[0]
    if not law.order:
        return np.zeros((0, m))
    axes = max(law.dimension, 1)
    thetas = np.pi / 2 * box([0] + [-1] * (axes - 1), [2] * axes)
    A = symbol(law.A, thetas)
    responses = [symbol(law.C, thetas)]
    while len(responses) < _HORIZON:
        responses.append(responses[-1] @ A)
        if np.abs(responses[-1]).max() > _DIVERGED_GROWTH * np.abs(responses[: law.order]).max():
            break
    rows = np.concatenate([np.real(responses), np.imag(responses)]).reshape(-1, law.order)
    targets = np.tile(np.eye(m), (len(rows) // m, 1))
    targets[len(rows) // 2 :] = 0
    units = nonzero(np.linalg.norm(rows, axis=0))
    return np.linalg.lstsq(rows / units, targets, rcond=_FAINT_SHARE)[0] / units[:, None]


class Takeover:
    """The offset of each input of each site, and the steps that are left of its ramp."""

    def __init__(self, laws: PerSite[LocalSystem]) -> None:
        self._gains = np.array([absorbing_gain(law) for law in laws.kinds])[laws.which]
        self._offsets = np.zeros((len(laws.which), laws[0].shape[0]))
        self._left = np.zeros(self._offsets.shape, dtype=int)

    def step(self, commanded: Array, last: Array, is_manual: Array) -> Array:
        """Return what this step adds to ``[u; xi+]``, given the `last` u that was applied."""
        difference = np.nan_to_num(last - commanded, nan=0, posinf=0, neginf=0)
        offsets = np.where(self._left == _MANUAL, difference, self._offsets)
        offsets = np.where(is_manual, 0.0, offsets)
        left = np.minimum(self._left, RAMP)
        shares = offsets / np.maximum(left, 1)
        self._offsets = offsets - shares
        self._left = np.where(is_manual, _MANUAL, np.maximum(left - 1, 0))
        return np.hstack([offsets, np.einsum("sij,sj->si", self._gains, shares)])


def _or_zero(signal: Array) -> Array:
    """Put zero at each site that has an entry which is not finite."""
    return np.where(np.isfinite(signal).all(axis=1, keepdims=True), signal, 0.0)


class Stepper:
    """The laws of all sites with their states, limits and links.

    A step is `begin`, `command`, `limited` and `end`. Without a `wiring`, links are perfect.
    """

    def __init__(
        self,
        laws: PerSite[LocalSystem],
        sites: Sites,
        wiring: Wiring | None,
        seed: Any,
        limits: Limits | None,
    ) -> None:
        self._inputs = laws[0].shape[0]
        self.state = np.zeros((sites.count, laws[0].order))
        self.traffic = Traffic(wiring, sites, seed) if wiring else None
        if wiring:
            on_site = wiring.gains_on_terms(*stacked_gains(laws, sites.dimension))
            gains = PerSite(tuple(map(SpatialTF, on_site)), laws.which)
        else:
            gains = laws.map(gain_block)
        self._gain = Convolution(gains, sites)
        self._sites = sites
        self._last = np.zeros((sites.count, self._inputs))
        self._bounds = None
        self._anti_windup: Convolution | None = None
        self._laws = laws
        self._result: Array = np.zeros((sites.count, self._inputs + laws[0].order))
        self._takeover: Takeover | None = None
        if limits:
            named = {"u_limits": limits.u, "rate_limits": limits.change}
            self._bounds = [on_sites(bounds, sites, name) for name, bounds in named.items()]
            self._track_with(limits.anti_windup)

    @property
    def is_linear(self) -> bool:
        """Whether the law is linear and time-invariant, so that it has neither limits nor links."""
        return self._bounds is None and not self.traffic

    def prepare_to_follow(self, gains: PerSite[Array]) -> None:
        """Make ready for a manual u, which the state follows through these anti-windup `gains`."""
        if not self._takeover:
            self._takeover = Takeover(self._laws)
            self._track_with(gains)

    def guarded_step(self, y: Array, manual: Array | None, arrivals: Array | None) -> Array:
        """Take a whole step as the C code does, and return the u that is applied.

        That is `manual` wherever it is finite. A site that overflows starts again from rest.
        """
        manual = np.full(self._last.shape, np.nan) if manual is None else manual
        is_manual = np.isfinite(manual)
        with np.errstate(over="ignore", invalid="ignore"):
            self.begin(arrivals)
            self.command(y)
            self._result = _or_zero(self._result)
            if self._takeover:
                added = self._takeover.step(self._result[:, : self._inputs], self._last, is_manual)
                self._result = _or_zero(self._result + added)
            u = np.where(is_manual, manual, self.limited(self._result[:, : self._inputs]))
            self.end(u)
        self.state = _or_zero(self.state)
        return u

    def _track_with(self, gains: PerSite[Array]) -> None:
        """Make the state follow the applied u from now on, by these anti-windup `gains`."""
        gains = PerSite.alike(gains[0], self._sites.count) if gains.is_uniform else gains
        self._anti_windup = Convolution(gains.map(SpatialTF), self._sites)

    def begin(self, arrivals: Array | None = None) -> None:
        if self.traffic:
            self.traffic.begin(arrivals)

    def command(self, y: Array) -> Array:
        """Return u. A second call within a step replaces the first."""
        known = side_by_side(y, self.state)
        if self.traffic:
            known = side_by_side(known, self.traffic.send(known))
        self._result = self._gain(known)
        return self._result[:, : self._inputs]

    def limited(self, u: Array) -> Array:
        if self._bounds is None:
            return u
        (low, high), (down, up) = self._bounds
        return np.clip(np.clip(u, self._last + down, self._last + up), low, high)

    def end(self, applied: Array) -> None:
        commanded = self._result[:, : self._inputs]
        self.state = self._result[:, self._inputs :]
        if self._anti_windup:
            self.state = self.state + self._anti_windup(applied - commanded)
        self._last = applied
        if self.traffic:
            self.traffic.end(self.state)
