"""What every design must pass before it is returned."""

import numpy as np

from lsi.algebra import offsets as lattice
from lsi.algebra.reading import as_series
from lsi.algebra.spatial_tf import SpatialTF, offsets_in
from lsi.errors import NumericalError
from lsi.parameterizations.declaration import Declaration, entry_norms
from lsi.parameterizations.maps import Responses
from lsi.parameterizations.request import Request

_RESIDUAL = 1e-10
_COST = 1e-8


def checked_performance(
    declaration: Declaration, request: Request, responses: Responses, cost: float
) -> SpatialTF:
    """The performance map of `responses`, if they meet the request and have the stated `cost`."""
    for name, declared in declaration.maps.items():
        G = responses[name]
        _require(G.is_stable(), f"{name} is unstable")
        _require(G.is_causal(strictly=declared.strictly_causal), f"{name} begins too early")
        if not declared.latent:
            check_constraints(name, G, request, declaration.dimension)
    residual = declaration.residual(responses)
    _require(residual <= _RESIDUAL, f"the affine equations hold only to {residual:.1e}")
    performance = declaration.performance(responses)
    _require(performance.is_causal(), "the performance map is improper")
    rebuilt = performance.h2_norm()
    if abs(rebuilt - cost) > _COST * cost:
        sizes = np.append(entry_norms([responses[name] for name in declaration.maps]), 1.0)
        terms = np.linalg.norm(declaration.performance_stencil.moduli() @ sizes)
        vanishes = max(cost, rebuilt) <= 1e-12 * terms
        _require(vanishes, f"the responses cost {rebuilt:.10g}, but the solver found {cost:.10g}")
    return performance


def check_constraints(name: str, G: SpatialTF, request: Request, dimension: int) -> None:
    """Raise `NumericalError` unless the map keeps to the support, the horizon and the speed."""
    series = as_series(G, name)
    if request.extent is not None:
        allowed = lattice.support_offsets(request.support(name), dimension)
        inside = lattice.locate(lattice.embed(series.offsets, dimension), allowed) >= 0
        _require(bool(inside.all()), f"{name} has a tap outside its support")
    if request.horizon is not None:
        finite = not G.order and series.canonical.end <= request.horizon + 1
        _require(finite, f"{name} outlasts the horizon")
    if request.speed is not None:
        first = request.first_times(lattice.distance(offsets_in(G, dimension)))
        stop = int(first.max(initial=0))
        active = np.abs(series.canonical.window(0, stop)).sum(axis=(1, 2))
        _require(not active[np.arange(stop) < first[:, None]].any(), f"{name} outruns the speed")


def _require(condition: bool, failure: str) -> None:
    if not condition:
        raise NumericalError(
            f"the design failed its check: {failure}; the problem is too ill-conditioned"
        )
