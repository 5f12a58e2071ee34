"""The paper's route: all closed loops as ``start + direction * f``, from a deadbeat controller."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import MANY_ROWS
from lsi._numerics.modes import NO_MODES
from lsi.analysis.plant.hidden_modes import NOT_DEADBEAT, find_hidden_mode
from lsi.errors import NumericalError
from lsi.plants.plant import LTSIPlant
from lsi.spatial import offsets as lattice
from lsi.spatial.offsets import ball, ball_size, reaches
from lsi.spatial.operations import is_monomial, offsets_in, resolvent_factors, tap_energies
from lsi.spatial.spatial_tf import SpatialTF, as_tf, with_sampling_time
from lsi.spatial.storage.state_space import finite_response
from lsi.spatial.taps import Taps, taps_of
from lsi.synthesis.engine.declaration import Declaration, Layout, Stencil, problem_symmetries, trace
from lsi.synthesis.engine.problem import Pin, Region, require_fits
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.maps import Responses
from lsi.synthesis.model_matching import ModelMatchingProblem, compact_minimizer
from lsi.synthesis.recursions.pencil import polynomial_solution
from lsi.synthesis.recursions.stochastic import Stochastic, UnsolvableError

_SURE_RATIO = 1e8  # of a real tap's energy to that of its change under a disturbance


@attrs.frozen(eq=False, slots=False)
class PlantFactors:
    """``det = det(zI - A) / z^n`` and ``adj = adj(zI - A) / z^n``, and what follows from them.

    ``C2 (zI - A)^-1 B2 = numerator / det``. Each part is computed once, on first use.
    """

    plant: LTSIPlant

    @cached_property
    def _resolvent(self) -> tuple[SpatialTF, SpatialTF]:
        return resolvent_factors(self.plant.A)

    @property
    def det(self) -> SpatialTF:
        return self._resolvent[0]

    @property
    def adj(self) -> SpatialTF:
        return self._resolvent[1]

    @cached_property
    def adj_B2(self) -> SpatialTF:
        return self.adj @ self.plant.B2

    @cached_property
    def C2_adj(self) -> SpatialTF:
        return self.plant.C2 @ self.adj

    @cached_property
    def numerator(self) -> SpatialTF:
        return self.plant.C2 @ self.adj_B2

    @cached_property
    def state_map_reach(self) -> int:
        """How many hops beyond L and the origin the maps R, N and M can reach.

        In any direction, the reach of a product is the sum of its factors' reaches. That bounds
        them, since ``det N = adj B2 L``, ``det M = L C2 adj`` and
        ``det^2 R = det adj + adj B2 L C2 adj``.
        """
        dimension = self.plant.dimension
        # A tap of det that is only rounding would make the bound too tight, so it must be sure.
        A = taps_of(self.plant.A, dimension)
        other, _ = resolvent_factors(
            Taps(A.offsets, Stochastic.disturbed(A.matrices).copies[1]).block()
        )
        offsets = offsets_in(self.det, dimension)
        energy, noise = (tap_energies(G, offsets) for G in (self.det, other - self.det))
        sure = reaches(offsets[energy > _SURE_RATIO * noise])
        adj, left, right = (
            reaches(offsets_in(G, dimension)) for G in (self.adj, self.adj_B2, self.C2_adj)
        )
        return int(
            np.max([0 * sure, adj - sure, left - sure, right - sure, left + right - 2 * sure])
        )

    @cached_property
    def fixed_poles(self) -> Array | None:
        """The poles, if they do not depend on theta."""
        if self.det.extent:
            return None
        return np.linalg.eigvals(taps_of(self.plant.A, self.plant.dimension).matrices.sum(axis=0))

    @cached_property
    def bezout_pair(self) -> tuple[SpatialTF, SpatialTF] | None:
        """Any FIR solution of ``Y0 det - X0 numerator = 1``, causal or not, for one input."""
        if is_monomial(self.numerator):
            return SpatialTF(0), -1 / self.numerator  # small, so that nothing has to cancel
        try:
            return self._deadbeat
        except NumericalError:
            return None

    def deadbeat_pair(self) -> tuple[SpatialTF, SpatialTF]:
        """Return the causal (Y0, X0), from which a scalar free parameter f generates every loop."""
        shape = (self.plant.ninputs, self.plant.nmeasurements)
        if shape != (1, 1):
            raise ValueError(
                "the free parameter f needs one input and one measurement per site, but the plant "
                f"has {shape[0]} and {shape[1]}; use extent= in place of parameter_extent="
            )
        if self._deadbeat is None:
            raise ValueError(
                "the free parameter f needs a local deadbeat controller, and a bounded search "
                "found none for this plant; use extent= in place of parameter_extent="
            )
        return self._deadbeat

    @cached_property
    def _deadbeat(self) -> tuple[SpatialTF, SpatialTF] | None:
        return deadbeat_factors(self.det, self.numerator, self.plant)


_MOST_UNKNOWNS = 1500  # the search then takes about a second
_FEW_UNKNOWNS = 100  # beyond them, it is faster to look for a mode that rules out every solution


def deadbeat_factors(
    det: SpatialTF, numerator: SpatialTF, plant: LTSIPlant
) -> tuple[SpatialTF, SpatialTF] | None:
    """Return the shortest FIR solution (Y, X) of ``Y det - X numerator = 1``.

    The plant must have one input. ``u = (X / Y) y`` then makes every closed-loop map FIR. Returns
    None if the search, which is bounded in length and extent, finds no solution.
    """
    dimension = plant.dimension
    shapes = {"Y": (1, 1), "X": (1, plant.nmeasurements)}
    stencil = trace(lambda m: [m["Y"] * det - m["X"] @ numerator - 1], shapes, dimension, "Bezout")
    n = plant.nstates
    reach = max(det.extent, numerator.extent)
    # Up to this length the solution is unique, so it is also the shortest.
    degree = max(1, int(stencil.lags.max()))
    is_blocked = cache(lambda: find_hidden_mode(plant, radius=NOT_DEADBEAT) is not None)
    for length in sorted({*range(degree, n + 2), 2 * n}):
        for radius in sorted({n * reach, 2 * n * reach}):
            unknowns = ball_size(radius, dimension) * length * (1 + plant.nmeasurements)
            if unknowns > _MOST_UNKNOWNS:
                break
            supports = dict.fromkeys(shapes, ball(radius, dimension))
            layout = Layout.of(shapes, supports)
            equations, labels = layout.lift(stencil)
            try:
                solution = polynomial_solution(equations, length, labels[:, 0], layout.entries())
            except UnsolvableError:
                if unknowns > _FEW_UNKNOWNS and is_blocked():
                    return None
                continue
            maps = layout.unpack(solution, NO_MODES)
            return maps["Y"], maps["X"]
    return None


_SHAPES = {"f": (1, 1)}


@attrs.frozen(eq=False, slots=False)
class FreeParameter:
    """The FIR maps `start` and `direction` of one parameterization."""

    declaration: Declaration
    start: Mapping[str, SpatialTF]
    direction: Mapping[str, SpatialTF]

    def responses(self, f: SpatialTF) -> Responses:
        return self.declaration.responses(
            {n: G + self.direction[n] * f for n, G in self.start.items()}
        )

    def checked(self, f: Any) -> SpatialTF:
        """Return a user's f as a `SpatialTF`."""
        G = with_sampling_time(as_tf(f, "f"), self.declaration.dt, "f")
        if G.shape != (1, 1):
            raise ValueError(f"f has shape {G.shape}, but must be a scalar")
        if G.dimension not in (0, self.declaration.dimension):
            raise ValueError(
                f"f has dimension {G.dimension}, but the plant has {self.declaration.dimension}"
            )
        if not G.is_causal():
            raise ValueError("f is improper, but must be causal; divide it by a power of z")
        if not G.is_stable():
            raise ValueError("f is unstable: it has a pole on or outside the unit circle")
        return G

    def problem(
        self, request: SynthesisRequest, *, symmetric: bool
    ) -> tuple[ModelMatchingProblem, Layout]:
        """Return the problem ``min |V f + h|``.

        It is over the taps of f, or if `symmetric`, over one tap per orbit.
        """
        extent = self._extent(request)
        dimension = self.declaration.dimension
        stencil = self._performance
        group = problem_symmetries([], stencil) if symmetric else []
        orbit = max(len(group), 1)
        require_fits(
            request,
            lattice.ball_size(extent, dimension) * (int(stencil.lags.max(initial=0)) + 1) // orbit,
        )
        layout = Layout.of(_SHAPES, {"f": lattice.ball(extent, dimension)}, group)
        taps = layout.lift(stencil)[0].dense()
        V, h = (finite_response(part, self.declaration.dt) for part in np.split(taps, [-1], axis=2))
        return ModelMatchingProblem(V, h), layout

    def optimum(self, request: SynthesisRequest) -> tuple[Responses, float]:
        """Return the best responses and their cost, for a request without `horizon` and `speed`."""
        problem, layout = self.problem(request, symmetric=True)
        solution = problem.solve()
        taps = layout.unpack(*compact_minimizer(solution))
        return self.responses(taps["f"]), solution.cost

    def is_large(self, request: SynthesisRequest) -> bool:
        """Return whether the Riccati equation gains from threads."""
        taps = lattice.ball_size(self._extent(request), self.declaration.dimension)
        return taps * int(self._performance.lags.max(initial=0)) > MANY_ROWS

    def region(self, request: SynthesisRequest) -> Region:
        """Describe this family of responses to the engine, which needs no deadbeat basis.

        The convex hull of the offsets of a product is the sum of the factors' hulls. So f has
        extent E exactly if any one map differs from its start only within E hops of the hull of
        its direction.
        """
        extent = self._extent(request)
        dimension = self.declaration.dimension
        require_fits(
            request, lattice.ball_size(extent, dimension) // len(self.declaration.symmetries)
        )
        supports = {}
        pins = []
        for name, start in self.start.items():
            moving = offsets_in(self.direction[name], dimension)
            fixed = offsets_in(start, dimension)
            if len(moving):
                moving = lattice.envelope(moving, extent)
                if name in self.declaration.names:
                    pins.append(Pin(name, start, fixed[lattice.locate(fixed, moving) < 0]))
            origin = np.zeros((0 if len(moving) + len(fixed) else 1, dimension), dtype=np.int64)
            supports[name], _ = lattice.unique(np.vstack([moving, fixed, origin]))
        pin = min(pins, key=lambda pin: len(pin.offsets) * np.prod(pin.value.shape))
        return Region(
            {n: supports[n] for n in self.declaration.maps}, pin if len(pin.offsets) else None
        )

    @cached_property
    def _performance(self) -> Stencil:
        def performance(maps: dict[str, SpatialTF]) -> list[SpatialTF]:
            return [self.declaration.performance(self.responses(maps["f"]))]

        return trace(performance, _SHAPES, self.declaration.dimension, "performance()")

    @staticmethod
    def _extent(request: SynthesisRequest) -> int:
        assert request.parameter_extent is not None
        return request.parameter_extent
