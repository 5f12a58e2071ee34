"""The system-level parameterization."""

from lsi.plants.plant import LTSIPlant
from lsi.spatial.operations import finite_resolvent
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.spatial_tf import float_z as z
from lsi.synthesis.engine.free_parameter import PlantFactors
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.parameterization import Maps, Parameterization


class SLParameterization(Parameterization):
    """The maps ``[x; u] = [R N; M L] [w_x; w_y]``, with ``K = L - M R^-1 N``.

    They are the stable solutions of::

        [zI - A, -B2] [R N; M L] = [I 0],    [R N; M L] [zI - A; -C2] = [I; 0]

    Examples
    --------
    >>> sl = lsi.SLParameterization(lsi.plants.SecondOrderChain())
    >>> sl.responses(f=0).R[0, 1]
    1.2*z**-3*shift(-1) + z**-2 + 2.5*z**-3 + 1.2*z**-3*shift(1)
    >>> sl.minimal_extent()
    3
    """

    def maps(self) -> dict[str, Map]:
        return declare_state_maps(self.plant, latent=False)

    def equations(self, maps: Responses) -> list[SpatialTF]:
        return state_equations(self.plant, *self.state_maps(maps))

    def free_parameter(self) -> tuple[Maps, Maps]:
        return state_maps_of_f(self._plant_factors)


def declare_state_maps(plant: LTSIPlant, *, latent: bool) -> dict[str, Map]:
    """Return R, N, M and L."""
    n = plant.nstates
    m = plant.ninputs
    p = plant.nmeasurements
    shapes = {"R": (n, n), "N": (n, p), "M": (m, n), "L": (m, p)}
    return {name: Map(*shape, latent=latent) for name, shape in shapes.items()}


def state_equations(
    plant: LTSIPlant, R: SpatialTF, N: SpatialTF, M: SpatialTF, L: SpatialTF
) -> list[SpatialTF]:
    """Return the system-level equations. They imply that R, N and M are strictly causal."""
    pencil = z - plant.A
    B2 = plant.B2
    C2 = plant.C2
    return [
        pencil @ R - B2 @ M - 1,
        pencil @ N - B2 @ L,
        R @ pencil - N @ C2 - 1,
        M @ pencil - L @ C2,
    ]


def state_maps_of_f(factors: PlantFactors) -> tuple[Maps, Maps]:
    """Return the state maps as an affine function of the free parameter f.

    They are ``[R N; M L] = start + [adj B2; det] f [C2 adj, det]``, where the start is deadbeat.
    """
    plant = factors.plant
    _, X0 = factors.deadbeat_pair()
    det = factors.det
    left = factors.adj_B2
    right = factors.C2_adj
    N = left * X0
    R = finite_resolvent(plant.A.T, (1 + N @ plant.C2).T).T
    start = {"R": R, "N": N, "M": X0 * right, "L": X0 * det}
    return start, {"R": left @ right, "N": left * det, "M": det * right, "L": det * det}
