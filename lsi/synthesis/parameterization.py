"""The base class of all parameterizations."""

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import attrs
import numpy as np

from lsi._base.arguments import Array, as_integer, as_positive, as_sampling_time, require
from lsi._base.reporting import format_arguments, progress_bar, waiting_clock
from lsi._base.resources import MANY_ROWS, one_thread
from lsi.controllers.controller import Controller
from lsi.controllers.law import algebraic_loop
from lsi.controllers.machine import MachineController
from lsi.errors import NumericalError
from lsi.goals.goal import Constraint, Goal
from lsi.goals.specification import Specification
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant, measuring_state
from lsi.spatial.operations import direct_term
from lsi.spatial.spatial_tf import SpatialTF
from lsi.synthesis.affine_family import AffineFamily
from lsi.synthesis.convex.exchange import ConvexProblem
from lsi.synthesis.design import Design
from lsi.synthesis.engine.declaration import Declaration
from lsi.synthesis.engine.diagnosis import Diagnosis
from lsi.synthesis.engine.free_parameter import FreeParameter, PlantFactors
from lsi.synthesis.engine.problem import (
    LiftedProblem,
    checked_performance,
    extent_region,
    require_traceable,
)
from lsi.synthesis.engine.request import DEFAULT_MEMORY, DEFAULT_TOLERANCE, SynthesisRequest
from lsi.synthesis.machine.diagnosis import MachineDiagnosis
from lsi.synthesis.machine.problem import MachineSynthesis, residual_of
from lsi.synthesis.machine.realization import realize_on_machine
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.model_matching import ModelMatchingProblem
from lsi.synthesis.realization import Recursion, coprime_recursion, realize
from lsi.synthesis.recursions.routes import confirmed_answer
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.stochastic import UnsolvableError
from lsi.synthesis.recursions.windows import Plan

Maps = Mapping[str, SpatialTF]

_SPARE_REACH = 2  # times the plant's extent, beyond the reach that is tested

_Optimum = tuple[Design, SolutionSet, Plan | None]


class Parameterization(ABC):
    """The stabilizing controllers of a plant, as the stable solutions of affine equations.

    A subclass supplies `maps` and `equations`. If its maps, latent ones included, are not called
    R, N, M and L, it also supplies `state_maps`. Synthesis, its checks and the controller then
    follow. The other methods under "hooks" in the manual have defaults that it may replace.

    Parameters
    ----------
    plant : LTSIPlant or Machine
        On a machine, the plant's blocks and the maps are the `MatrixTF`s of the whole, and the same
        equations serve. `synthesize` then takes `extent`, `horizon` and `speed`, for the H2 cost.
    """

    _reads_state: ClassVar[bool] = False
    _responses_type: ClassVar[type[Responses]] = Responses

    def __init__(self, plant: LTSIPlant | Machine) -> None:
        if not isinstance(plant, Machine):
            require(plant, LTSIPlant, "plant")
        elif reads_state(self) and plant.dead_measurements.any():
            raise ValueError(
                "state feedback needs every state, but the machine has dead measurements; use "
                "SLParameterization, or lsi.tune"
            )
        self._plant = plant

    @property
    def plant(self) -> Any:
        """The plant or the machine."""
        return self._plant

    @property
    def name(self) -> str:
        """The name in designs and tables: that of the class, less "Parameterization"."""
        return type(self).__name__.removesuffix("Parameterization")

    # What a subclass declares

    @abstractmethod
    def maps(self) -> Mapping[str, Map]:
        """Return the unknown maps by name."""

    @abstractmethod
    def equations(self, maps: Responses) -> Sequence[SpatialTF]:
        """Return expressions that must be zero: affine in `maps`, and polynomial in z and 1/z.

        Maps that are free, such as Youla's parameter, need none.
        """

    def state_maps(self, maps: Responses) -> tuple[SpatialTF, SpatialTF, SpatialTF, SpatialTF]:
        """Return (R, N, M, L) as affine functions of `maps`.

        They are defined by ``[x; u] = [R N; M L] [w_x; w_y]``.
        """
        return maps.R, maps.N, maps.M, maps.L

    def performance(self, maps: Responses) -> SpatialTF:
        """Return the closed loop from w to zeta."""
        P = self.plant
        R, N, M, L = self.state_maps(maps)
        return P.C1 @ (R @ P.B1 + N @ P.D21) + P.D12 @ (M @ P.B1 + L @ P.D21) + P.D11

    def sensitivity(self, maps: Responses) -> SpatialTF:
        """Return Omega: the closed loop from a disturbance at the plant's input to that input."""
        _, _, M, L = self.state_maps(maps)
        return 1 + M @ self.plant.B2 + L @ self.plant.D22

    def latent_reach(self) -> int:
        """Return how many hops further than the named maps a latent map can reach.

        The default holds for the state maps, whenever the map from w_y to u is a named one. On a
        machine, it lets them reach every site.
        """
        if isinstance(self.plant, Machine):
            return sum(self.plant.shape)
        return self._plant_factors.state_map_reach

    def recursions(self, responses: Responses) -> Iterator[Recursion]:
        """Yield ways to run the controller, best first. The first that passes its check is used."""
        state_maps = self.state_maps(responses)
        if isinstance(self.plant, LTSIPlant):
            recursion = coprime_recursion(self._plant_factors, state_maps, responses)
            if recursion:
                yield recursion
        yield Recursion.system_level(*state_maps)

    def free_parameter(self) -> tuple[Maps, Maps]:
        """Return FIR maps (start, direction), where ``start + direction * f`` is every loop."""
        raise ValueError(
            f"{self.name} has no free parameter f; use extent= in place of parameter_extent="
        )

    # What follows from it

    def responses(self, f: Any) -> Responses:
        """Return the maps for the free parameter `f`, a stable and causal scalar `SpatialTF`."""
        self._require_lattice("responses(f)")
        return self._free.responses(self._free.checked(f))

    def residual(self, responses: Responses) -> float:
        """Return how far `responses` are from solving `equations`, relative to the terms."""
        if isinstance(self.plant, Machine):
            return residual_of(self._declaration, self.plant, responses)
        return self._declaration.residual(responses)

    def K(self, responses: Responses, z: Any, theta: Any = None) -> Array:
        """Return the controller of `responses` at (z, theta); it reads ``y - D22 u``."""
        R, N, M, L = (G(z, theta) for G in self.state_maps(responses))
        return L - M @ np.linalg.solve(R, N)

    def synthesize(
        self,
        *,
        extent: Any = None,
        parameter_extent: int | None = None,
        horizon: int | None = None,
        speed: float | None = None,
        max_memory: float = DEFAULT_MEMORY,
        objective: Goal | None = None,
        constraints: Sequence[Constraint] | Constraint | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        progress: bool | None = None,
    ) -> Design:
        """Design the optimal controller under a locality constraint.

        By default it has the least H2 cost.

        Parameters
        ----------
        extent : int, collection of offsets, or mapping
            Where the named maps may be nonzero: within a radius, or at exactly these offsets. A
            mapping gives one of the two for each map. On a graph, radii count hops along it.
        parameter_extent : int
            In place of `extent`: the paper's E, the extent of the free parameter f.
        horizon : int, optional
            Every named map is zero after this time. By default the horizon is infinite.
        speed : float, optional
            The tap at offset k and time t is zero unless ``|k| <= speed * t``.
        max_memory : float
            The limit, in bytes, on the estimated memory.
        objective : Goal, optional
            Such as ``lsi.Hinf()``, or a weighted sum. By default ``lsi.H2()``, which is exact.
        constraints : sequence, optional
            Goals with bounds, such as ``lsi.DiskMargin() >= 0.8``. The controller meets them.
        tolerance : float
            With goals: the share by which the value may exceed the best in its basis, and by which
            doubling the basis may still improve it.
        progress : bool, optional
            Whether to show a progress bar. By default, in a terminal after the first second.

        Raises
        ------
        InfeasibleError
            If no stabilizing controller meets the request. It says why, and what would work.
        NumericalError
            If no optimum exists, or the result fails its checks.
        TooLargeError
            If the request exceeds `max_memory`.

        Examples
        --------
        >>> sl = lsi.SLParameterization(lsi.plants.SecondOrderChain())
        >>> round(sl.synthesize(extent=4).cost, 8)
        31.45262102
        """
        limits = extent, parameter_extent, horizon, speed, max_memory
        request = self._request(*limits, objective, constraints, tolerance)
        with progress_bar(None, progress, "synthesize") as advance:
            if isinstance(self.plant, Machine):
                return self._on_machine(request, advance)
            request.specification.require_fit(self.plant)
            return (
                self._for_goals(request, advance)
                if request.specification
                else self._for_cost(request)
            )

    @waiting_clock("model_matching")
    def model_matching(
        self,
        *,
        extent: Any = None,
        parameter_extent: int | None = None,
        max_memory: float = DEFAULT_MEMORY,
    ) -> ModelMatchingProblem:
        """Return the problem ``min |V f + h|`` behind `synthesize`.

        It has no horizon and no speed.

        With `parameter_extent`, f is the column of the free parameter's taps. Otherwise it
        is the f of `family`. The rows of V and h are the taps of the performance map that can be
        nonzero, entry by entry.
        """
        self._require_lattice("model_matching")
        request = self._request(extent, parameter_extent, None, None, max_memory)
        if request.extent is None:
            return self._free.problem(request, symmetric=False)[0]
        return self._family(request).model_matching()

    @waiting_clock("family")
    def family(
        self,
        *,
        extent: Any = None,
        parameter_extent: int | None = None,
        max_memory: float = DEFAULT_MEMORY,
    ) -> AffineFamily:
        """Return all feasible responses, with arguments as for `synthesize`."""
        self._require_lattice("family")
        return self._family(self._request(extent, parameter_extent, None, None, max_memory))

    @waiting_clock("minimal_extent")
    def minimal_extent(
        self, *, up_to: int | None = None, max_memory: float = DEFAULT_MEMORY
    ) -> int:
        """Return the smallest radius for which ``synthesize(extent=...)`` is feasible.

        The search stops at `up_to`, by default (2 n + 2) times the extent of A, B2 and C2 for n
        states. On a machine it goes on until the extent spans all sites. If it finds none, an
        `InfeasibleError` says why.
        """
        up_to = None if up_to is None else as_integer(up_to, "up_to", minimum=0)
        diagnosis = self._machine_diagnosis if isinstance(self.plant, Machine) else self._diagnosis
        return diagnosis.minimal_extent(up_to, as_positive(max_memory, "max_memory"))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.plant}>"

    @cached_property
    def _declaration(self) -> Declaration:
        """What the engine needs of a subclass: its checked maps, and its hooks."""
        maps = dict(self.maps())
        for name, declared in maps.items():
            require(declared, Map, f"maps()[{name!r}]")
        if all(declared.latent for declared in maps.values()):
            raise ValueError("maps() must declare at least one map that is not latent")
        hooks = self.equations, self.performance, self.latent_reach
        return Declaration(
            maps,
            *hooks,
            self._responses_type,
            len(self.plant.shape) if isinstance(self.plant, Machine) else self.plant.dimension,
            as_sampling_time(self.plant.dt),
        )

    @cached_property
    def _plant_factors(self) -> PlantFactors:
        return PlantFactors(self.plant)

    @cached_property
    def _free(self) -> FreeParameter:
        return FreeParameter(self._declaration, *self.free_parameter())

    @property
    def _diagnosis(self) -> Diagnosis:
        latent = len(self._declaration.names) < len(self._declaration.maps)
        wider = with_wider_latent_maps(self)
        lift_wider = wider._lift if wider else None
        return Diagnosis(self.plant, reads_state(self), latent, self._lift, lift_wider)

    @property
    def _machine_diagnosis(self) -> MachineDiagnosis:
        wider = with_wider_latent_maps(self)
        lift_wider = wider._lift_on_machine if wider else None
        return MachineDiagnosis(self.plant, reads_state(self), self._lift_on_machine, lift_wider)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_declaration", "_free")}

    def _request(self, *arguments: Any) -> SynthesisRequest:
        declaration = self._declaration
        request = SynthesisRequest.of(declaration.names, declaration.dimension, *arguments)
        return request if isinstance(self.plant, Machine) else self._admitted(request)

    def _require_lattice(self, feature: str, way_out: str = "synthesize(extent=...)") -> None:
        if isinstance(self.plant, Machine):
            raise ValueError(f"{feature} is for the infinite lattice; on a machine, use {way_out}")

    def _lift_on_machine(self, request: SynthesisRequest) -> MachineSynthesis:
        return MachineSynthesis.of(self._declaration, self.plant, request, self._objective)

    def _objective(self, maps: Responses) -> SpatialTF:
        """Return the performance map of a machine, or one that has its optimum and is easier."""
        return self.performance(maps)

    def _on_machine(self, request: SynthesisRequest, advance: Callable[[str], None]) -> Design:
        if request.extent is None:
            self._require_lattice("parameter_extent")
        if request.specification:
            goals = format_arguments(request.specification.arguments())
            self._require_lattice(f"synthesis for {goals}", "the H2 cost, or lsi.tune for goals")
        problem = self._lift_on_machine(request)
        try:
            responses, performance, cost = problem.optimum(advance)
        except UnsolvableError:
            raise self._machine_diagnosis.explain(problem) from None
        except NumericalError as error:
            error.args = (f"{error}{self._machine_diagnosis.far_coupling()}",)
            raise
        controller = partial(self._realize, responses, performance, request.specification)
        return Design(
            self.plant, self.name, request.arguments(), cost, responses, performance, controller
        )

    def _admitted(self, request: SynthesisRequest) -> SynthesisRequest:
        """Return `request`, unless it is too large already before its equations are traced."""
        taps = max(len(block.offsets) for block in self.plant.blocks.values())
        require_traceable(request, self._declaration, taps)
        return request

    def _for_cost(self, request: SynthesisRequest) -> Design:
        try:
            if not request.is_timed and (design := self._directly(request)):
                return design
        except NumericalError as error:
            # Deadbeat factors, say, are a bad basis for some plants; the engine needs none.
            logging.getLogger("lsi").info("the direct method failed, since %s", error)
        return self._optimum(self._lift(request), request)[0]

    def _directly(self, request: SynthesisRequest) -> Design | None:
        """Solve by a method that is faster than the engine, if there is one."""
        if request.extent is not None:
            return None
        with one_thread(unless=self._free.is_large(request)):
            return self._design(request, *self._free.optimum(request))

    def _for_goals(self, request: SynthesisRequest, advance: Callable[[str], None]) -> Design:
        convex = ConvexProblem(
            self._declaration, request, self.plant, self.sensitivity, self._design
        )
        problem = self._lift(request, convex.symmetries)
        optimum = self._optimum(problem, request)
        with one_thread():
            return convex.solve(problem, *optimum, advance)

    def _optimum(self, problem: LiftedProblem, request: SynthesisRequest) -> _Optimum:
        """Return the design of least cost, and all others."""

        def best(solutions: SolutionSet) -> tuple[_Optimum, float]:
            plan = problem.plan(solutions, request)
            design = self._design(request, *problem.optimum(solutions, plan))
            # Rounding fills a direction that the cost cannot see, as between two exact sensors.
            if self._declaration.is_huge(design.responses) and not _has_a_controller(design):
                raise NumericalError("the maps are huge, and no controller has their cost")
            return (design, solutions, plan), design.cost

        try:
            with one_thread(unless=problem.pencil.P.shape[1] > MANY_ROWS):
                return confirmed_answer(
                    problem.pencil, best, lambda optimum: _has_a_controller(optimum[0])
                )
        except UnsolvableError:
            raise self._diagnosis.explain(
                attrs.evolve(request, specification=Specification())
            ) from None

    def _lift(
        self, request: SynthesisRequest, symmetries: list[Array] | None = None
    ) -> LiftedProblem:
        """State the request for the engine.

        By default it has all symmetries of the problem, as some optimum of the cost does.
        """
        if self._admitted(request).extent is None:
            region = self._free.region(request)
        else:
            region = extent_region(self._declaration, request)
        group = symmetries or self._declaration.symmetries
        return LiftedProblem.of(self._declaration, request, region, group)

    def _family(self, request: SynthesisRequest) -> AffineFamily:
        try:
            return AffineFamily(self._lift(request, self._declaration.symmetries[:1]))
        except UnsolvableError:
            raise self._diagnosis.explain(request) from None

    def _design(self, request: SynthesisRequest, responses: Responses, cost: float) -> Design:
        performance = checked_performance(self._declaration, request, responses, cost)
        if self.plant.D22.offsets and not reads_state(self):
            direct = direct_term(self.state_maps(responses)[3])
            algebraic_loop(direct, -self.plant.D22)  # refuses a loop that is not local
        controller = partial(self._realize, responses, performance, request.specification)
        return Design(
            self.plant, self.name, request.arguments(), cost, responses, performance, controller
        )

    def _realize(
        self, responses: Responses, performance: Any, specification: Specification
    ) -> Controller | MachineController:
        if isinstance(self.plant, Machine):
            recursions = self.recursions(responses)
            return realize_on_machine(self.plant, recursions, performance, reads_state(self))
        plant = measuring_state(self.plant) if reads_state(self) else self.plant
        return realize(
            plant, self.recursions(responses), performance, reads_state(self), specification
        )


def reads_state(parameterization: Parameterization | type[Parameterization]) -> bool:
    """Return whether its controllers read x in place of y."""
    return parameterization._reads_state


def _has_a_controller(design: Design) -> bool:
    """Return whether a controller has the design's cost, which does not rest on the equations."""
    try:
        return design.controller is not None
    except NumericalError:
        return False


def with_wider_latent_maps(method: Parameterization) -> Parameterization | None:
    """Return a copy whose latent maps reach further, to test a user's `latent_reach` against.

    There is none without latent maps, or for the package's own classes, whose reach is proved.
    """
    declaration = method._declaration
    is_ours = type(method).__module__.startswith("lsi.")
    if is_ours or len(declaration.names) == len(declaration.maps):
        return None
    reach = max(declaration.latent_reach, Parameterization.latent_reach(method))
    if isinstance(method.plant, LTSIPlant):
        reach += _SPARE_REACH * max(method.plant.extent, 1)
    elif reach == declaration.latent_reach:
        return None
    wider = copy.copy(method)
    vars(wider)["_declaration"] = attrs.evolve(declaration, find_latent_reach=lambda: reach)
    return wider
