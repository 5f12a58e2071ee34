"""The bound that no controller beats, on the infinite lattice or on a machine."""

import numpy as np

from lsi._base.arguments import as_positive, require
from lsi._base.reporting import Check, go_on, waiting_clock
from lsi.analysis.norms.h2 import MOST_GRAMIAN
from lsi.analysis.plant.drift import Drifts
from lsi.analysis.plant.lqg import lower_bound, lqg_costs, squared_costs
from lsi.analysis.plant.machine_modes import Hidden, deflate_quiet_modes, without_quiet_modes
from lsi.errors import InfeasibleError, TooLargeError
from lsi.plants.finite import FinitePlant, have_modes
from lsi.plants.machine import Machine, faults_of, finite_plant
from lsi.plants.parts import SIGNALS
from lsi.plants.plant import LTSIPlant, measuring_state
from lsi.spatial.taps import cleared_symbol

_FINEST_RTOL = 1e-12  # a tolerance that the Riccati solutions still support


@waiting_clock("centralized_cost")
def centralized_cost(
    plant: LTSIPlant | Machine, *, state_feedback: bool = False, rtol: float = 1e-9
) -> float:
    """Return J_inf, the smallest H2 norm per site without any locality.

    It is a lower bound for every design. It is the root of the mean over theta of the squared LQG
    cost, for a controller that may have a direct term. On a plant with a drift, it bounds the
    marginal loops. On a machine, it is the LQG cost of the whole, per present site.

    Parameters
    ----------
    plant : LTSIPlant or Machine
    state_feedback : bool
        Whether the controller sees x itself. C2 and D21 are then ignored.
    rtol : float
        The relative tolerance, from 1e-12 up. The part nearest to a drift is extrapolated; where
        rounding cuts that short, the result holds to 1e-5, and the logger ``lsi`` says so.

    Raises
    ------
    InfeasibleError
        If the plant is not stabilizable or not detectable at some real theta, up to drift, or if
        the cost diverges at a drift. It names the mode, and on a machine the sites.
    NumericalError
        If no optimum exists, or the tolerance cannot be reached.

    Examples
    --------
    >>> round(lsi.centralized_cost(lsi.plants.SecondOrderChain()), 7)
    31.4108043
    """
    if not isinstance(plant, Machine):
        require(plant, LTSIPlant, "plant")
    rtol = as_positive(rtol, "rtol")
    if not _FINEST_RTOL <= rtol < 1:
        raise ValueError(f"rtol must be between {_FINEST_RTOL:g} and 1, not {rtol:g}")
    if isinstance(plant, Machine):
        whole = finite_plant(plant, state_feedback, faults_of([plant], state_feedback).unfed)
        return finite_bound(whole, state_feedback, rtol, go_on)
    drifts = Drifts.of(measuring_state(plant) if state_feedback else plant)
    return lower_bound(plant, drifts, state_feedback, rtol)


_QUICK_STATES = 400  # whose Riccati equations take a second
_FIRST_LENGTH = 16  # of each stretch of a stand-in; it grows until the cost has settled


def finite_bound(plant: FinitePlant, state_feedback: bool, rtol: float, check: Check) -> float:
    """Return the centralized cost per site of a machine.

    With `state_feedback`, the `plant` measures its state, where it is not blind.
    """
    state_feedback = state_feedback and plant.matrices["C2"].count_nonzero() == plant.nstates
    total = None
    if plant.is_uniform and have_modes(list(plant.typical.blocks.values()), plant.sites):
        total = _by_modes(plant, state_feedback, check)
    if total is None and plant.nstates > _QUICK_STATES:
        total = _by_stand_in(plant, state_feedback, rtol, check)
    if total is None:
        total = _at_once(plant, state_feedback, check)
    return float(np.sqrt(max(total, 0.0) / plant.sites.count))


def _by_modes(plant: FinitePlant, state_feedback: bool, check: Check) -> float | None:
    """Return the centralized cost from the machine's modes.

    Return None if a hidden mode is in the way, which the whole machine then has to explain.
    """
    drifts = Drifts.of(plant.typical, plant.sites.dimension)
    thetas = plant.sites.modes()
    if drifts.obstacle:
        return None
    drifting = drifts.is_at(thetas)
    total = squared_costs(plant.typical, thetas[~drifting], state_feedback, check).sum()
    for theta in thetas[drifting, None]:
        blocks = {name: cleared_symbol(G, theta) for name, G in plant.typical.blocks.items()}
        A = deflate_quiet_modes(blocks)
        if isinstance(A, Hidden):
            raise drifts.divergence("the cost of every controller")
        total += lqg_costs([M[None] for M in (blocks | {"A": A}).values()], state_feedback, check)[
            0
        ]
    return float(total)


def _by_stand_in(
    plant: FinitePlant, state_feedback: bool, rtol: float, check: Check
) -> float | None:
    """Return the centralized cost of a long line from that of a shorter one.

    Each further site adds the cost of the infinite lattice.
    """
    before = np.inf
    each = None
    for cut in plant.sites.cuts(plant.plants.is_commonest, _FIRST_LENGTH):
        short = plant.only(cut.kept)
        if short.nstates > min(MOST_GRAMIAN, plant.nstates / 2):
            break
        try:
            if each is None:
                each = lower_bound(plant.typical, Drifts.of(plant.typical), state_feedback, rtol)
            total = (
                _at_once(short, state_feedback, check)
                + (plant.sites.count - len(cut.kept)) * each**2
            )
        except InfeasibleError:
            if each is not None:  # the mode is at an end or a fault, and so in the long line too
                raise
            break
        if abs(total - before) <= rtol * total:
            return total
        before = total
    return None


def _at_once(plant: FinitePlant, state_feedback: bool, check: Check) -> float:
    """Return the squared LQG cost of the whole machine, from its dense matrices."""
    if plant.nstates > MOST_GRAMIAN:
        raise TooLargeError(
            f"the centralized cost of {plant.sites} needs its {plant.nstates} states at once, "
            f"above the limit of {MOST_GRAMIAN}; use fewer sites, or the infinite lattice"
        )
    check()
    blocks = without_quiet_modes(plant)
    # What is dead would make the Riccati equations singular, and far slower to solve.
    kept = {
        "u": blocks["B2"].any(axis=0) | blocks["D12"].any(axis=0),
        "y": blocks["C2"].any(axis=1) | blocks["D21"].any(axis=1),
    }
    for name, signals in SIGNALS.items():
        for axis, signal in enumerate(signals):
            if signal in kept and kept[signal].any():
                blocks[name] = blocks[name].compress(kept[signal], axis)
    return float(lqg_costs([M[None] for M in blocks.values()], state_feedback, check)[0])
