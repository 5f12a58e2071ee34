"""Network realization functions."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant
from lsi.spatial.spatial_tf import SpatialTF
from lsi.synthesis.machine.factors import deadbeat_factors
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.parameterization import Maps, Parameterization
from lsi.synthesis.realization import Recursion, coprime_factors
from lsi.synthesis.system_level import declare_state_maps, state_equations, state_maps_of_f


class NetworkResponses(Responses):
    """The factors Y and X, and from them the pair in ``u = Phi u + Gamma y``."""

    @property
    def _own(self) -> SpatialTF:
        if not isinstance(self.Y, SpatialTF):
            raise ValueError(
                "Phi and Gamma are for the lattice; on a machine, use the values of Y and X"
            )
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
    On a machine, det and ``adj B2`` become its right coprime factors with all poles at z = 0.

    Examples
    --------
    >>> design = lsi.NRFParameterization(lsi.plants.SecondOrderChain()).synthesize(extent=3)
    >>> round(design.cost, 6), design.responses.Phi.offsets
    (31.452621, (-2, -1, 1, 2))
    """

    _responses_type = NetworkResponses

    def __init__(self, plant: LTSIPlant | Machine) -> None:
        super().__init__(plant)
        counts = {plant.ninputs}
        if isinstance(plant, Machine):
            counts = set(np.bincount(plant.ninputs.owners, minlength=plant.mask.sum()).tolist())
        if counts != {1}:
            raise ValueError(
                "NRFParameterization needs one input per site, but the plant has "
                f"{max(counts - {1})}; use SLParameterization or IOParameterization"
            )

    def maps(self) -> dict[str, Map]:
        latent = declare_state_maps(self.plant, latent=True)
        m = self.plant.ninputs
        return {"Y": Map(m, m), "X": Map(m, self.plant.nmeasurements), **latent}

    def equations(self, maps: Responses) -> list[SpatialTF]:
        if isinstance(self.plant, Machine):
            return self._equations_on_machine(maps)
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

    def _equations_on_machine(self, maps: Responses) -> list[SpatialTF]:
        """Return the equations with the factors of the whole, in which dead inputs have a place.

        The controller stabilizes the machine without faults too, as it never uses those inputs.
        """
        R, N, M, L = self.state_maps(maps)
        healthy, to_x, to_u = self._machine_factors
        is_dead = scipy.sparse.diags_array(1.0 * (self.plant.B2 - healthy.B2)(1).any(axis=0))
        return [
            to_u @ maps.Y - M @ healthy.B2 - 1,
            to_u @ maps.X - L,
            to_x @ maps.Y - R @ healthy.B2,
            to_x @ maps.X - N,
            (M.T @ is_dead).T,
            (L.T @ is_dead).T,
            *state_equations(self.plant, R, N, M, L),
        ]

    @cached_property
    def _machine_factors(self) -> tuple[Machine, Any, Any]:
        healthy = self.plant.replace(dead_inputs=None)
        return healthy, *deadbeat_factors(healthy)

    def latent_reach(self) -> int:
        if isinstance(self.plant, Machine):
            return super().latent_reach()
        return self._plant_factors.det.extent + super().latent_reach()  # L = det X

    def K(self, responses: Responses, z: Any, theta: Any = None) -> Array:
        return np.linalg.solve(responses.Y(z, theta), responses.X(z, theta))

    def recursions(self, responses: Responses) -> Iterator[Recursion]:
        yield Recursion.left_coprime(responses.Y, responses.X, keep_states=True)
        if isinstance(self.plant, Machine):  # where sites differ, Y need not start with I
            yield from super().recursions(responses)

    def free_parameter(self) -> tuple[Maps, Maps]:
        factors = self._plant_factors
        Y0, X0 = self._plant_factors.deadbeat_pair()
        start, direction = state_maps_of_f(factors)
        return {"Y": Y0, "X": X0, **start}, {"Y": factors.numerator, "X": factors.det, **direction}
