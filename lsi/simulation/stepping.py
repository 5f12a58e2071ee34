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


def or_zero(signal: Array) -> Array:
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
        if limits:
            named = {"u_limits": limits.u, "rate_limits": limits.change}
            self._bounds = [on_sites(own, sites, name) for name, own in named.items()]
            self.track_with(limits.anti_windup)

    @property
    def is_linear(self) -> bool:
        """And time-invariant: it has neither limits nor links."""
        return self._bounds is None and not self.traffic

    def track_with(self, gains: PerSite[Array]) -> None:
        """From now on, the state follows the u that is applied."""
        gains = PerSite.alike(gains[0], self._sites.count) if gains.is_uniform else gains
        self._anti_windup = Convolution(gains.map(SpatialTF), self._sites)

    def begin(self, arrivals: Array | None = None) -> None:
        if self.traffic:
            self.traffic.begin(arrivals)

    def command(self, y: Array, *, is_guarded: bool = False) -> Array:
        """u. A second call within a step replaces the first.

        If it `is_guarded`, a site whose results overflow gets zeros.
        """
        known = side_by_side(y, self.state)
        if self.traffic:
            known = side_by_side(known, self.traffic.send(known))
        self._result = or_zero(self._gain(known)) if is_guarded else self._gain(known)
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
