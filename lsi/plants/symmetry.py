"""The reflections and rotations of the lattice that keep a plant and its cost."""

from collections.abc import Sequence

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.matrices import adjoint
from lsi.plants.plant import LTSIPlant
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.symmetry import agree, generic_frequencies, lattice_symmetries, shared_with
from lsi.spatial.taps import symbol


def plant_symmetries(plants: Sequence[LTSIPlant]) -> list[Array]:
    """Return the group that keeps the dynamics and the cost of each plant, the identity first.

    The weights need not be even themselves: the gap ahead has the norm of the gap behind.
    """
    thetas = generic_frequencies(plants[0].dimension)
    return [
        symmetry
        for symmetry in lattice_symmetries(plants[0].dimension)
        if all(agree(_invariants(P, thetas), _invariants(P, thetas @ symmetry)) for P in plants)
    ]


def cost_symmetries(plant: LTSIPlant, law: LocalSystem | None = None) -> list[Array]:
    """Return the symmetries that keep the cost at each theta, under this `law` or the optimal one.

    A is compared without its identity, beside which a slow coupling would pass for rounding.
    """
    if plant.dimension not in (2, 3):  # a line's cost is even anyway; more axes are refused
        return []
    blocks = [plant.A - 1, *([law.A - 1, law.B, law.C, law.D] if law else [])]
    return shared_with(plant_symmetries([plant]), blocks)


def _invariants(plant: LTSIPlant, thetas: Array) -> list[Array]:
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (symbol(G, thetas) for G in plant.blocks.values())
    weight = np.block([C1, D12])
    noise = np.block([[B1], [D21]])
    direct = (np.abs(D11) ** 2).sum(axis=(1, 2), keepdims=True)
    products = adjoint(weight) @ weight, noise @ adjoint(noise), adjoint(D12) @ D11 @ adjoint(D21)
    return [A, B2, C2, D22, *products, direct]
