"""Network realization functions."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi.plants.plant import LTSIPlant
from lsi.spatial.spatial_tf import SpatialTF
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.parameterization import Maps, Parameterization
from lsi.synthesis.realization import Recursion, coprime_factors
from lsi.synthesis.system_level import declare_state_maps, state_equations, state_maps_of_f


class NetworkResponses(Responses):
    """The factors Y and X, and from them the pair in ``u = Phi u + Gamma y``."""

    @property
    def _own(self) -> SpatialTF:
        return self.Y.tap((0,) * max(self.Y.dimension, 1))

    @cached_property
    def Phi(self) -> SpatialTF:
        """``1 - Y / Y0``, where Y0 is the tap of Y at offset 0. It has no self-loop."""
        return (self._own - self.Y) / self._own

    @cached_property
    def Gamma(self) -> SpatialTF:
        """``X / Y0``."""
        return self.X / self._own


class NRFParameterization(Parameterization):
    """The left coprime factors of ``K = X / Y``, for a plant with one input per site.

    With ``det = det(zI - A) / z^n`` and ``adj = adj(zI - A) / z^n``, they are the stable solutions
    of ``Y det - X (C2 adj B2) = 1``. The responses also offer the network realization functions
    ``Phi`` and ``Gamma``, which need not be stable. The controller's sites exchange only u and y.

    Examples
    --------
    >>> design = lsi.NRFParameterization(lsi.plants.SecondOrderChain()).synthesize(extent=3)
    >>> round(design.cost, 6), design.responses.Phi.offsets
    (31.452621, (-2, -1, 1, 2))
    """

    _responses_type = NetworkResponses

    def __init__(self, plant: LTSIPlant) -> None:
        super().__init__(plant)
        if plant.ninputs != 1:
            raise ValueError(
                f"NRFParameterization needs one input per site, but the plant has {plant.ninputs}; "
                "use SLParameterization or IOParameterization"
            )

    def maps(self) -> dict[str, Map]:
        latent = declare_state_maps(self.plant, latent=True)
        return {"Y": Map(1, 1), "X": Map(1, self.plant.nmeasurements), **latent}

    def equations(self, maps: Responses) -> list[SpatialTF]:
        R, N, M, L = self.state_maps(maps)
        bezout = self._plant_factors.bezout_pair
        if bezout:
            Y, X = coprime_factors(self.plant, bezout, (R, N, M, L))
            factors = [maps.Y - Y, maps.X - X]
        else:  # a division by det, which costs digits, since the plant's poles must cancel
            factors = [
                self._plant_factors.det * maps.Y - M @ self.plant.B2 - 1,
                self._plant_factors.det * maps.X - L,
            ]
        return [*factors, *state_equations(self.plant, R, N, M, L)]

    def latent_reach(self) -> int:
        return self._plant_factors.det.extent + super().latent_reach()  # L = det X

    def K(self, responses: Responses, z: Any, theta: Any) -> Array:
        return np.linalg.solve(responses.Y(z, theta), responses.X(z, theta))

    def recursions(self, responses: Responses) -> Iterator[Recursion]:
        yield Recursion.left_coprime(responses.Y, responses.X, keep_states=True)

    def free_parameter(self) -> tuple[Maps, Maps]:
        factors = self._plant_factors
        Y0, X0 = self._plant_factors.deadbeat_pair()
        start, direction = state_maps_of_f(factors)
        return {"Y": Y0, "X": X0, **start}, {"Y": factors.numerator, "X": factors.det, **direction}
