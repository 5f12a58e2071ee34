"""The input-output parameterization."""

from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi.spatial.operations import finite_resolvent
from lsi.spatial.spatial_tf import SpatialTF
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.parameterization import Maps, Parameterization
from lsi.synthesis.system_level import declare_state_maps, state_equations


class IOParameterization(Parameterization):
    """The maps ``[y; u + w_u] = [Gamma Lambda; Psi Omega] [w_y; w_u]``, with ``K = Psi Gamma^-1``.

    With ``P = C2 (zI - A)^-1 B2``, they are the stable solutions of::

        [I, -P] [Gamma Lambda; Psi Omega] = [I 0],    [Gamma Lambda; Psi Omega] [-P; I] = [0; I]

    P has infinite extent, and clearing its denominator loses digits. So the products with
    ``(zI - A)^-1`` are the latent maps R, N and M, which may reach further than the named ones.
    """

    def maps(self) -> dict[str, Map]:
        m = self.plant.ninputs
        p = self.plant.nmeasurements
        latent = declare_state_maps(self.plant, latent=True)
        del latent["L"]
        return {
            "Gamma": Map(p, p),
            "Lambda": Map(p, m),
            "Psi": Map(m, p),
            "Omega": Map(m, m),
            **latent,
        }

    def equations(self, maps: Responses) -> list[SpatialTF]:
        B2 = self.plant.B2
        C2 = self.plant.C2
        return [
            maps.Gamma - C2 @ maps.N - 1,  # C2 N = P Psi
            maps.Omega - maps.M @ B2 - 1,  # M B2 = Psi P
            maps.Lambda - C2 @ maps.R @ B2,  # C2 R B2 = P Omega = Gamma P
            *state_equations(self.plant, *self.state_maps(maps)),
        ]

    def state_maps(self, maps: Responses) -> tuple[SpatialTF, SpatialTF, SpatialTF, SpatialTF]:
        return maps.R, maps.N, maps.M, maps.Psi

    def K(self, responses: Responses, z: Any, theta: Any = None) -> Array:
        return responses.Psi(z, theta) @ np.linalg.inv(responses.Gamma(z, theta))

    def free_parameter(self) -> tuple[Maps, Maps]:
        factors = self._plant_factors
        Y0, X0 = self._plant_factors.deadbeat_pair()
        A = self.plant.A
        B2 = self.plant.B2
        C2 = self.plant.C2
        det = factors.det
        numerator = factors.numerator

        def loop(Y: SpatialTF, X: SpatialTF, identity: int) -> Maps:
            """Return the maps of ``K = X / Y``, where ``Y det - X numerator = identity``."""
            Psi = X * det
            N = finite_resolvent(A, B2 * Psi)
            M = finite_resolvent(A.T, C2.T * Psi).T
            latent = {"R": finite_resolvent(A, identity + B2 @ M), "N": N, "M": M}
            return {
                "Gamma": Y * det,
                "Lambda": Y * numerator,
                "Psi": Psi,
                "Omega": Y * det,
                **latent,
            }

        return loop(Y0, X0, 1), loop(numerator, det, 0)
