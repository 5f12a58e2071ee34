"""The optimal cost of a machine when every site may use every measurement."""

import numpy as np

from lsi.algebra.transfer.taps import cleared_symbol
from lsi.analysis.finite.cost import MOST_GRAMIAN
from lsi.analysis.finite.hidden_modes import Hidden, deflated, without_quiet_modes
from lsi.analysis.finite.stand_in import Cut
from lsi.analysis.plant.centralized import lower_bound, lqg_costs, squared_costs
from lsi.analysis.plant.drift import Drifts
from lsi.base.progress import Check
from lsi.errors import InfeasibleError, TooLargeError
from lsi.plants.finite import FinitePlant, have_modes
from lsi.plants.parts import SIGNALS

_QUICK = 400  # states, whose Riccati equations take a second
_FIRST_LENGTH = 16  # of each stretch of a stand-in; it doubles until the cost has settled


def finite_bound(plant: FinitePlant, state_feedback: bool, rtol: float, check: Check) -> float:
    """Per site. With `state_feedback`, the `plant` measures its state, where it is not blind."""
    state_feedback = state_feedback and plant.matrices["C2"].nnz == plant.nstates
    total = None
    if plant.plants.is_uniform and have_modes(list(plant.typical.blocks.values()), plant.sites):
        total = _by_modes(plant, state_feedback, check)
    if total is None and plant.nstates > _QUICK:
        total = _by_stand_in(plant, state_feedback, rtol, check)
    if total is None:
        total = _at_once(plant, state_feedback, check)
    return float(np.sqrt(max(total, 0.0) / plant.sites.count))


def _by_modes(plant: FinitePlant, state_feedback: bool, check: Check) -> float | None:
    """None if a hidden mode is in the way, which the whole machine then has to explain."""
    drifts, thetas = Drifts.of(plant.typical, plant.sites.dimension), plant.sites.modes()
    if drifts.obstacle:
        return None
    drifting = drifts.is_at(thetas)
    total = squared_costs(plant.typical, thetas[~drifting], state_feedback, check).sum()
    for theta in thetas[drifting, None]:
        blocks = {name: cleared_symbol(G, theta) for name, G in plant.typical.blocks.items()}
        if isinstance(A := deflated(blocks), Hidden):
            raise drifts.divergence("the cost of every controller")
        total += lqg_costs([M[None] for M in (blocks | {"A": A}).values()], state_feedback, check)[
            0
        ]
    return float(total)


def _by_stand_in(
    plant: FinitePlant, state_feedback: bool, rtol: float, check: Check
) -> float | None:
    """On a long line, each further site adds the cost of the infinite lattice."""
    length, before, each = _FIRST_LENGTH, np.inf, None
    while cut := Cut.of(plant.sites, plant.plants.is_commonest, length):
        if (short := plant.only(cut.kept)).nstates > min(MOST_GRAMIAN, plant.nstates / 2):
            break
        try:
            if each is None:
                each = lower_bound(plant.typical, Drifts.of(plant.typical), state_feedback, rtol)
            total = _at_once(short, state_feedback, check) + cut.left_out * each**2
        except InfeasibleError:
            if each is not None:  # the mode is at an end or a fault, and so in the long line too
                raise
            break
        if abs(total - before) <= rtol * total:
            return total
        length, before = 2 * length, total
    return None


def _at_once(plant: FinitePlant, state_feedback: bool, check: Check) -> float:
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
