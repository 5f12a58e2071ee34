"""The checks that every parameterization must pass, for use in your own tests."""

import contextlib

import numpy as np

from lsi._base.arguments import require
from lsi._base.reporting import waiting_clock
from lsi._numerics.matrices import resolvent
from lsi.analysis.centralized import centralized_cost
from lsi.errors import InfeasibleError, NumericalError
from lsi.plants.machine import Machine, plants_of
from lsi.plants.plant import BLOCKS, LTSIPlant
from lsi.spatial.spatial_tf import SpatialTF, z
from lsi.synthesis.design import Design
from lsi.synthesis.maps import Responses
from lsi.synthesis.parameterization import Parameterization, reads_state, with_wider_latent_maps

__all__ = ["check_parameterization"]

_RTOL = 1e-6  # the accuracy that a realized controller promises


@waiting_clock("check")
def check_parameterization(
    parameterization: Parameterization, *, extent: int | None = None, seed: int = 0
) -> None:
    """Raise `AssertionError` unless a parameterization behaves as one must, on its plant.

    - A random feasible response solves the equations, and its performance map is the closed loop of
      the plant with its K. Equations that are too weak fail here.
    - That response costs no less than the optimum, and the optimum no less than J_inf.
    - A larger extent costs no more, and a horizon or a speed, where feasible, costs no less.
    - Latent maps that may reach further than `latent_reach` allow no other designs.
    - The controller of each design stabilizes the plant, at the design's cost.

    A machine has no family of responses, so there the optimum takes the place of the random one.

    Equations that are too strong only lose designs. Compare with `SLParameterization` to see that.

    Parameters
    ----------
    parameterization : Parameterization
    extent : int, optional
        A feasible extent. By default, the smallest.
    seed : int
        For the random response.

    Examples
    --------
    >>> lsi.testing.check_parameterization(lsi.IOParameterization(lsi.plants.Wave()))
    """
    require(parameterization, Parameterization, "parameterization")
    try:
        extent = parameterization.minimal_extent() if extent is None else extent
        _check(parameterization, extent, np.random.default_rng(seed))
    except (InfeasibleError, NumericalError, np.linalg.LinAlgError) as error:
        raise AssertionError(f"{parameterization.name}: {error}") from error
    except ValueError as error:
        if "latent_reach" not in str(error):
            raise
        raise AssertionError(f"{parameterization.name}: {error}") from error


def _check(method: Parameterization, extent: int, rng: np.random.Generator) -> None:
    """Run all checks of `check_parameterization` at this `extent`."""
    design = method.synthesize(extent=extent)
    member = design.responses
    if isinstance(method.plant, LTSIPlant):
        family = method.family(extent=extent)
        f = SpatialTF(rng.standard_normal((family.nparameters, 1)))
        member = family.responses(f + rng.standard_normal(f.shape) / (z - 0.5))
    _expect(method.residual(member) <= _RTOL, "a member of the family misses the equations")
    _check_closed_loop(method, member, rng)

    bound = centralized_cost(method.plant, state_feedback=reads_state(method))
    _expect_order(bound, design.cost, "the optimum costs less than J_inf")
    _expect_order(design.cost, method.performance(member).h2_norm(), "a member beats the optimum")
    wider = method.synthesize(extent=extent + 1)
    _expect_order(wider.cost, design.cost, "a larger extent costs more")
    roomier = with_wider_latent_maps(method)
    if roomier:
        for found in (design, wider):
            with contextlib.suppress(NumericalError):
                best = roomier.synthesize(**found.request).cost
                _expect_order(found.cost, best, "latent_reach() is too small, and loses designs")
    _check_controller(design)
    _check_controller(wider)
    site = plants_of(method.plant)[0] if isinstance(method.plant, Machine) else method.plant
    for horizon, speed in ((6 * site.nstates, None), (None, max(extent, 1))):
        with contextlib.suppress(InfeasibleError):
            limited = method.synthesize(extent=extent + 1, horizon=horizon, speed=speed)
            _expect_order(wider.cost, limited.cost, f"{limited.request} costs less than no limit")
            _check_controller(limited)


def _check_closed_loop(method: Parameterization, maps: Responses, rng: np.random.Generator) -> None:
    """Check at one generic point that the `maps` are the loop of the plant with their K."""
    plant = method.plant
    z0 = 1.3 * np.exp(0.7j)
    theta = (
        None
        if isinstance(plant, Machine)
        else rng.uniform(-np.pi, np.pi, plant.dimension).squeeze()
    )
    A, B1, B2, C1, C2, D11, D12, D21, _ = (getattr(plant, name)(z0, theta) for name in BLOCKS)
    if reads_state(method):
        C2 = np.eye(len(A))
        D21 = 0 * B1
    K = method.K(maps, z0, theta)
    x = resolvent(z0, A + B2 @ K @ C2, B1 + B2 @ K @ D21)
    loop = C1 @ x + D12 @ K @ (C2 @ x + D21) + D11
    error = np.linalg.norm(method.performance(maps)(z0, theta) - loop)
    _expect(error <= _RTOL * np.linalg.norm(loop), "performance() is not the closed loop with K")


def _check_controller(design: Design) -> None:
    report = design.verify()
    _expect(report.stable, f"the controller for {design.request} does not stabilize the plant")
    matches = abs(report.h2_norm - design.cost) <= _RTOL * design.cost
    _expect(matches, f"the controller for {design.request} does not have the design's cost")


def _expect_order(low: float, high: float, failure: str) -> None:
    _expect(low <= high * (1 + _RTOL), f"{failure}: {low:.10g} against {high:.10g}")


def _expect(condition: bool | np.bool_, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)
