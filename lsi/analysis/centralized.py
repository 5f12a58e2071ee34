"""The bound that no controller beats, on the infinite lattice or on a machine."""

from lsi.analysis.finite.centralized import finite_bound
from lsi.analysis.plant.centralized import lower_bound
from lsi.analysis.plant.drift import Drifts
from lsi.base.arguments import as_positive, require
from lsi.base.progress import go_on, waiting
from lsi.plants.machine import Machine, faults_of, finite_plant
from lsi.plants.plant import LTSIPlant, measuring_state

_FINEST = 1e-12  # a tolerance that the Riccati solutions still support


@waiting("centralized_cost")
def centralized_cost(
    plant: LTSIPlant | Machine, *, state_feedback: bool = False, rtol: float = 1e-9
) -> float:
    """J_inf, the smallest H2 norm per site without any locality: a lower bound for every design.

    It is the root of the mean over theta of the squared LQG cost, for a controller that may have a
    direct term. On a plant with a drift, it bounds the marginal loops. On a machine, it is the LQG
    cost of the whole, per present site.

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
    if not _FINEST <= rtol < 1:
        raise ValueError(f"rtol must be between {_FINEST:g} and 1, not {rtol:g}")
    if isinstance(plant, Machine):
        whole = finite_plant(plant, state_feedback, faults_of([plant], state_feedback).unfed)
        return finite_bound(whole, state_feedback, rtol, go_on)
    drifts = Drifts.of(measuring_state(plant) if state_feedback else plant)
    return lower_bound(plant, drifts, state_feedback, rtol)
