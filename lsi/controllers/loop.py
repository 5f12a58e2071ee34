"""How a plant and a controller are joined."""

import numpy as np

from lsi.algebra.determinant import local_inverse
from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import common_dimension
from lsi.algebra.spatial_tf import SpatialTF
from lsi.arguments import Array
from lsi.plants.plant import LTSIPlant


def measuring_state(plant: LTSIPlant) -> LTSIPlant:
    """The plant with ``y = x``."""
    sensors = {"C2": np.eye(plant.nstates), "D21": None, "D22": None}
    return LTSIPlant(**(plant.blocks | sensors), dt=plant.dt)


def loop_dimension(plant: LTSIPlant, controller: LocalSystem) -> int:
    """The number of lattice axes that the two share; 0 if neither names an offset."""
    blocks = [*plant.blocks.values(), *controller.blocks.values()]
    return common_dimension(block.dimension for block in blocks)


def close_loop(plant: dict[str, Array], controller: dict[str, Array]) -> tuple[Array, ...]:
    """(A, B, C, D) from w to zeta, from the blocks as matrices or as stacks of them."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.values()
    AK, BK, CK, DK = controller.values()
    try:
        algebraic = np.linalg.inv(np.eye(DK.shape[-2]) - DK @ D22)
    except np.linalg.LinAlgError:
        raise ValueError("the loop is not well posed: I - D D22 is singular") from None
    ux, uk, uw = algebraic @ DK @ C2, algebraic @ CK, algebraic @ DK @ D21
    return (
        np.block([[A + B2 @ ux, B2 @ uk], [BK @ (C2 + D22 @ ux), AK + BK @ D22 @ uk]]),
        np.block([[B1 + B2 @ uw], [BK @ (D21 + D22 @ uw)]]),
        np.block([[C1 + D12 @ ux, D12 @ uk]]),
        D11 + D12 @ uw,
    )


def algebraic_loop(D: SpatialTF, D22: SpatialTF) -> SpatialTF:
    """``(I - D D22)^-1``, where D is a controller's direct term, provided that it is local."""
    inverse = local_inverse(np.eye(D.shape[0]) - D @ D22)
    if inverse is None:
        raise ValueError(
            "D22 forms an algebraic loop with the controller's direct term that is either not "
            "well posed or spans the whole lattice, so no local controller can run it; subtract "
            "D22 u from the measurement, or delay the measurement by a step"
        )
    return inverse


def compensated(controller: LocalSystem, D22: SpatialTF) -> LocalSystem:
    """The system that runs `controller` on ``y - D22 u``."""
    if not D22.offsets:
        return controller
    A, B, C, D = controller.blocks.values()
    loop = algebraic_loop(D, -D22)
    C, D = loop @ C, loop @ D
    return LocalSystem(A - B @ D22 @ C, B - B @ D22 @ D, C, D)
