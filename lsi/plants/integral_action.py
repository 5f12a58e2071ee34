"""Integrators that a design sees as a part of the plant, and a site runs in its controller."""

from typing import Any

import attrs
import numpy as np

from lsi.algebra.blocks import as_block, as_weight, counted, size_of
from lsi.algebra.local_system import LocalSystem
from lsi.algebra.offsets import box
from lsi.algebra.spatial_tf import SpatialTF
from lsi.algebra.symmetry import generic_frequencies
from lsi.algebra.taps import entry_sizes, symbol
from lsi.arguments import Array
from lsi.plants.parts import Parts
from lsi.solvers.scaling import equilibrate

_RANK_LOSS = 1e-11  # a singular value of an equilibrated matrix, well above its rounding


def integrating(plant: Parts, measurements: Any, weight: Any) -> Parts:
    """What `LTSIPlant.with_integral_action` describes."""
    names, p = plant.notes.names, plant.size("y")
    held = names.indices("y", p, measurements, "measurements")
    _require_steady_state(plant, held)
    size = size_of("measurements", len(held), "item")
    W = as_block(as_weight(weight, "weight", size), "weight", columns=size)
    if not entry_sizes(W).any(axis=0).all():
        raise ValueError("weight is zero on an integral, which then has no reason to settle")
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.blocks.values()
    S, one, block = (plant.dt or 1.0) * np.eye(p)[held], np.eye(len(held)), SpatialTF.block

    def above_zeros(G: SpatialTF, rows: int) -> SpatialTF:
        return block([[G], [np.zeros((rows, G.shape[1]))]])

    blocks = {
        "A": block([[A, 0], [S @ C2, one]]),
        "B1": block([[B1], [S @ D21]]),
        "B2": block([[B2], [S @ D22]]),
        "C1": block([[C1, 0], [0, W]]),
        "C2": block([[C2, 0], [0, one]]),
        "D11": above_zeros(D11, W.shape[0]),
        "D12": above_zeros(D12, W.shape[0]),
        "D21": above_zeros(D21, len(held)),
        "D22": above_zeros(D22, len(held)),
    }
    integrals = [f"{names.of_entry('y', i)} integral" for i in held]
    names = names.extended("x", integrals).extended("y", integrals)
    names = names.extended("zeta", integrals if W.shape == one.shape else ["integral"] * W.shape[0])
    return Parts(blocks, plant.dt, attrs.evolve(plant.notes, names=names, integrator=S))


def _require_steady_state(plant: Parts, held: list[int]) -> None:
    """Raise unless constant inputs can set the `held` measurements at will, at each theta."""
    listed = ", ".join(plant.notes.names.of_entry("y", i) for i in held)
    if len(held) > plant.size("u"):
        raise ValueError(
            f"{counted(plant.size('u'), 'input')} per site cannot hold all of {listed} at zero; "
            "choose as many with measurements="
        )
    A, _, B2, _, C2, *_, D22 = plant.blocks.values()
    steady = SpatialTF.block([[A - 1, B2], [C2[held], D22[held]]])
    _, rows, columns = equilibrate(entry_sizes(steady)[None])
    dimension = max(steady.dimension, 1)
    corners = np.pi * box([0] * dimension, [1] * dimension)
    thetas = np.vstack([generic_frequencies(dimension, 1), corners])
    values = symbol(steady, thetas) * np.outer(rows, columns)
    whole = np.linalg.matrix_rank(values, _RANK_LOSS)
    motion = np.linalg.matrix_rank(values[:, : A.shape[0]], _RANK_LOSS)
    if (lacking := np.flatnonzero(whole < motion + len(held))).size:
        where = f" at theta = {thetas[lacking[0]].round(4).tolist()}" * bool(lacking[0])
        raise ValueError(
            f"no constant input can set {listed}{where}, so an integrator "
            "would wind up; choose other measurements, or in place of integral action weigh low "
            "frequencies with plant.weighted"
        )


def on_the_state(plant: Parts) -> Array | None:
    """The plant's integrator for a controller that reads x."""
    if not (count := plant.notes.integrals):
        return None
    A, B1, B2 = (plant.blocks[name][-count:] for name in ("A", "B1", "B2"))
    if B1.offsets or B2.offsets or A.extent:
        raise ValueError(
            "a controller that reads x can integrate only measurements of its own site's state; "
            "give those no noise, no D22 and no offsets, or use output feedback"
        )
    return symbol(A, np.zeros((1, max(A.dimension, 1))))[0, :, :-count].real


def with_integrators(law: LocalSystem, integrator: Array | None) -> LocalSystem:
    """The controller that forms the integrals itself, given the `law` that reads them as y."""
    if integrator is None:
        return law
    (count, p), block = integrator.shape, SpatialTF.block
    A, B, C, D = law.blocks.values()
    return LocalSystem(
        block([[A, B[:, p:]], [np.zeros((count, law.order)), np.eye(count)]]),
        block([[B[:, :p]], [integrator]]),
        block([[C, D[:, p:]]]),
        D[:, :p],
    )


def without_integrators(controller: LocalSystem, integrator: Array) -> LocalSystem | None:
    """The inverse of `with_integrators`; None unless the last states are these integrals."""
    if (n := controller.order - len(integrator)) < 0:
        return None
    (A, B, C, D), block = controller.blocks.values(), SpatialTF.block
    law = LocalSystem(A[:n, :n], block([[B[:n], A[:n, n:]]]), C[:, :n], block([[D, C[:, n:]]]))
    rebuilt = with_integrators(law, integrator)
    return law if A[n:].is_close(rebuilt.A[n:]) and B[n:].is_close(rebuilt.B[n:]) else None
