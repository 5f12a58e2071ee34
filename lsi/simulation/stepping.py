"""A controller at work on its sites. Both `simulate` and `Runner` step it."""

from typing import Any

import numpy as np

from lsi.algebra.realization.local_system import LocalSystem
from lsi.algebra.sites.per_site import PerSite
from lsi.algebra.sites.sites import Sites
from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.base.arguments import Array
from lsi.lattices.folding import Convolution, side_by_side
from lsi.limits.bounds import on_sites
from lsi.limits.law import Limits
from lsi.links.traffic import Traffic
from lsi.links.wiring import Wiring, stacked_gains
from lsi.simulation.takeover import Takeover


def _or_zero(signal: Array) -> Array:
    """Zero at each site that has an entry which is not finite."""
    return np.where(np.isfinite(signal).all(axis=1, keepdims=True), signal, 0.0)


class Stepper:
    """A step is `begin`, `command`, `limited` and `end`. Without a `wiring`, links are perfect."""

    def __init__(
        self,
        laws: PerSite[LocalSystem],
        sites: Sites,
        wiring: Wiring | None,
        seed: Any,
        limits: Limits | None,
    ) -> None:
        self._inputs, self.state = laws[0].shape[0], np.zeros((sites.count, laws[0].order))
        self.traffic = Traffic(wiring, sites, seed) if wiring else None
        if wiring:
            on_site = wiring.gains_on_terms(*stacked_gains(laws, sites.dimension))
            gains = PerSite(tuple(map(SpatialTF, on_site)), laws.which)
        else:
            gains = laws.map(lambda K: SpatialTF.block([[K.D, K.C], [K.B, K.A]]))
        self._gain, self._sites = Convolution(gains, sites), sites
        self._last, self._bounds = np.zeros((sites.count, self._inputs)), None
        self._anti_windup: Convolution | None = None
        self._laws = laws
        self._result: Array = np.zeros((sites.count, self._inputs + laws[0].order))
        self._takeover: Takeover | None = None
        if limits:
            named = {"u_limits": limits.u, "rate_limits": limits.change}
            self._bounds = [on_sites(own, sites, name) for name, own in named.items()]
            self._track_with(limits.anti_windup)

    @property
    def is_linear(self) -> bool:
        """And time-invariant: it has neither limits nor links."""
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
        """From now on, the state follows the u that is applied."""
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
        commanded, self.state = self._result[:, : self._inputs], self._result[:, self._inputs :]
        if self._anti_windup:
            self.state = self.state + self._anti_windup(applied - commanded)
        self._last = applied
        if self.traffic:
            self.traffic.end(self.state)
