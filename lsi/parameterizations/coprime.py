"""The left coprime factors (Y, X) of a loop around a plant with one input."""

import numpy as np

from lsi.algebra.offsets import locate
from lsi.algebra.reading import as_series
from lsi.algebra.spatial_tf import SpatialTF, offsets_in, wrap
from lsi.controllers.recursion import Recursion
from lsi.errors import NumericalError
from lsi.parameterizations.maps import Responses
from lsi.plants.plant import LTSIPlant
from lsi.plants.transfer import PlantFactors, deadbeat_factors


def coprime_recursion(
    plant: LTSIPlant, state_maps: tuple[SpatialTF, ...], responses: Responses
) -> Recursion | None:
    """``u = (1 - Y) u + X y`` for the loop of `state_maps`, or None if the plant has no such form.

    It has one copy of the loop's modes, where the system-level recursion has one per row. It is
    cut to the offsets of `responses`, so it is wrong if the true factors reach further.
    """
    bezout = bezout_pair(plant) if plant.ninputs == 1 else None
    if bezout is None:
        return None
    Y, X = coprime_factors(plant, bezout, state_maps)
    allowed = np.vstack([offsets_in(G, plant.dimension) for G in responses.values()])

    def cut(G: SpatialTF) -> SpatialTF:
        inside = locate(offsets_in(G, plant.dimension), allowed) >= 0
        return wrap(as_series(G, "a factor").canonical.only(inside))

    return Recursion.left_coprime(cut(Y), cut(X))


def coprime_factors(
    plant: LTSIPlant, bezout: tuple[SpatialTF, SpatialTF], state_maps: tuple[SpatialTF, ...]
) -> tuple[SpatialTF, SpatialTF]:
    """(Y, X) of a loop. Its maps are Y and X times det or the numerator, which `bezout` undoes."""
    (Y0, X0), (R, N, M, L), B2, C2 = bezout, state_maps, plant.B2, plant.C2
    return Y0 * (1 + M @ B2) - X0 @ C2 @ R @ B2, Y0 * L - X0 @ C2 @ N


def bezout_pair(plant: LTSIPlant) -> tuple[SpatialTF, SpatialTF] | None:
    """Any FIR solution of ``Y0 det - X0 numerator = 1``, causal or not."""
    factors = PlantFactors.of(plant)
    if as_series(factors.numerator, "numerator").data.size == 1:
        return SpatialTF(0), -1 / factors.numerator  # small, so that nothing has to cancel
    try:
        return deadbeat_factors(plant, factors)
    except NumericalError:
        return None


def youla_factors(plant: LTSIPlant) -> tuple[PlantFactors, SpatialTF, SpatialTF]:
    """The plant's factors and the deadbeat (Y0, X0), from which f generates every loop."""
    if (plant.ninputs, plant.nmeasurements) != (1, 1):
        raise ValueError(
            "the free parameter f needs one input and one measurement per site, but the plant has "
            f"{plant.ninputs} and {plant.nmeasurements}; use extent= in place of parameter_extent="
        )
    factors = PlantFactors.of(plant)
    deadbeat = deadbeat_factors(plant, factors)
    if deadbeat is None:
        raise ValueError(
            "the free parameter f needs a local deadbeat controller, and a bounded search found "
            "none for this plant; use extent= in place of parameter_extent="
        )
    return factors, *deadbeat
