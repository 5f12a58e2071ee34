"""The plant's transfer function in coprime factors, and its shortest deadbeat controller."""

import attrs
import numpy as np

from lsi.algebra.determinant import resolvent_factors
from lsi.algebra.lifting import Layout, trace
from lsi.algebra.modes import NO_MODES
from lsi.algebra.offsets import ball, ball_size, embed, locate, reaches
from lsi.algebra.reading import as_series
from lsi.algebra.spatial_tf import SpatialTF, offsets_in, wrap
from lsi.plants.plant import LTSIPlant
from lsi.solvers.elimination import UnsolvableError, twin
from lsi.solvers.polynomial import polynomial_solution

_MOST_UNKNOWNS = 1500


@attrs.frozen(eq=False)
class PlantFactors:
    """``det = det(zI - A) / z^n`` and ``adj = adj(zI - A) / z^n``, with the products in use.

    ``C2 (zI - A)^-1 B2 = numerator / det``.
    """

    det: SpatialTF
    adj: SpatialTF
    adj_B2: SpatialTF
    C2_adj: SpatialTF
    numerator: SpatialTF

    @classmethod
    def of(cls, plant: LTSIPlant) -> "PlantFactors":
        det, adj = resolvent_factors(plant.A)
        adj_B2 = adj @ plant.B2
        return cls(det, adj, adj_B2, plant.C2 @ adj, plant.C2 @ adj_B2)


def state_map_reach(plant: LTSIPlant) -> int:
    """How many hops beyond L and the origin the maps R, N and M can reach.

    In any direction, the reach of a product is the sum of its factors' reaches. That bounds them,
    since ``det N = adj B2 L``, ``det M = L C2 adj`` and ``det^2 R = det adj + adj B2 L C2 adj``.
    """
    factors, dimension = PlantFactors.of(plant), plant.dimension
    # A tap of det that is only rounding would make the bound too tight, so it must survive a twin.
    A = as_series(plant.A, "A")
    other, _ = resolvent_factors(wrap(A.holding(twin(A.data)[1])))
    det, change = (as_series(G, "det") for G in (factors.det, other - factors.det))
    noise = np.append(change.energy(), 0.0)[locate(det.offsets, change.offsets)]
    sure = reaches(embed(det.offsets, dimension)[det.energy().ravel() > 1e8 * noise])
    adj, left, right = (
        reaches(offsets_in(G, dimension)) for G in (factors.adj, factors.adj_B2, factors.C2_adj)
    )
    return int(np.max([0 * sure, adj - sure, left - sure, right - sure, left + right - 2 * sure]))


def deadbeat_factors(plant: LTSIPlant, factors: PlantFactors) -> tuple[SpatialTF, SpatialTF] | None:
    """The shortest FIR solution (Y, X) of ``Y det - X numerator = 1``, for a plant with one input.

    ``u = (X / Y) y`` then makes every closed-loop map FIR. Returns None if the search, which is
    bounded in length and extent, finds no solution.
    """
    det, numerator, dimension = factors.det, factors.numerator, plant.dimension
    shapes = {"Y": (1, 1), "X": (1, plant.nmeasurements)}
    stencil = trace(lambda m: [m["Y"] * det - m["X"] @ numerator - 1], shapes, dimension, "Bezout")
    n, reach = plant.nstates, max(det.extent, numerator.extent)
    # Up to this length the solution is unique, so it is also the shortest.
    degree = max(1, int(stencil.lags.max()))
    for length in sorted({*range(degree, n + 2), 2 * n}):
        for radius in sorted({n * reach, 2 * n * reach}):
            if ball_size(radius, dimension) * length * (1 + plant.nmeasurements) > _MOST_UNKNOWNS:
                break
            supports = dict.fromkeys(shapes, ball(radius, dimension))
            layout = Layout.of(shapes, supports)
            equations, labels = layout.lift(stencil)
            try:
                solution = polynomial_solution(equations, length, labels[:, 0], layout.entries())
            except UnsolvableError:
                continue
            maps = layout.unpack(solution, NO_MODES)
            return maps["Y"], maps["X"]
    return None
