"""The controller of a lattice: one law that every site runs."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi._base.arguments import Array, Sparse, as_sampling_time
from lsi._base.names import Names
from lsi.controllers.law import (
    ControllerLike,
    OpenController,
    Provenance,
    layouts_of,
    match_to_plant,
)
from lsi.controllers.links import Links
from lsi.controllers.placement import Placement
from lsi.controllers.runner import Runner
from lsi.plants.integral_action import controller_for
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant, names_of, parts_of
from lsi.spatial import folding as export
from lsi.spatial.folding import fold_onto_sites, state_space
from lsi.spatial.layout import SignalLayout
from lsi.spatial.local_system import LocalSystem, delays_by_sparsity
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import as_block, as_state_matrix, counted, size_of

if TYPE_CHECKING:
    import control


@attrs.frozen(eq=False, repr=False, init=False)
class Controller(LocalSystem, ControllerLike):
    """The law ``xi+ = A xi + B y``, ``u = C xi + D y``, with static Laurent matrices.

    Site j computes ``xi_j+ = sum_k A_k xi_(j-k) + B_k y_(j-k)``, and u alike. Designs supply one as
    ``design.controller``. Call it to get ``K(z, theta)``.

    Parameters
    ----------
    A, B, C, D : array_like, mapping or SpatialTF
        Blocks, as for `LTSIPlant`. A static law gives only D.
    dt : float, optional
        The sampling time. With None or True, it fits any plant.
    state_feedback : bool
        Whether it reads the plant's state x in place of y.
    names : mapping, optional
        As for `LTSIPlant`, for "u" and for the input, "y" or "x". A controller that was made for
        a plant has the plant's.
    provenance : optional
        What it was made for, which `reduce` and `save` use. ``synthesize`` and `tune` supply it.

    Examples
    --------
    >>> law = lsi.Controller(D={-1: -1.2, 0: -1.5, 1: -1.2})
    >>> lsi.verify(lsi.plants.FirstOrderChain(), law).stable
    True
    """

    dt: float | None
    state_feedback: bool
    names: Names
    provenance: Provenance | None

    def __init__(
        self,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        dt: float | None = None,
        state_feedback: bool = False,
        names: Mapping[str, Sequence[str] | str] | None = None,
        provenance: Provenance | None = None,
    ) -> None:
        missing = [name for name, block in zip("ABC", (A, B, C), strict=True) if block is None]
        if len(missing) == 3 and D is not None:
            D = as_block(D, "D")
            A, B, C = (np.zeros(shape) for shape in ((0, 0), (0, D.shape[1]), (D.shape[0], 0)))
        elif missing:
            raise ValueError(
                f"{missing[0]} is missing; give A, B and C, or only D for a static law"
            )
        A, states = as_state_matrix(A)
        B = as_block(B, "B", rows=states)
        C = as_block(C, "C", columns=states)
        D = as_block(D, "D", size_of("C", C.shape[0], "row"), size_of("B", B.shape[1], "column"))
        known = Names.of(names, {"u": D.shape[0], "x" if state_feedback else "y": D.shape[1]})
        self.__attrs_init__(
            A, B, C, D, as_sampling_time(dt), bool(state_feedback), known, provenance
        )
        _ = self.dimension  # refuses blocks on different lattices

    @property
    def link_delays(self) -> Mapping[Offset, int]:
        """The steps that the values from each neighbour's offset may take to arrive.

        They count from the step in which the neighbour measures or computes a value to the first
        step that uses it here. 0 means within the same step.
        """
        factors = self.provenance and self.provenance.factors
        known = factors.link_delays if factors else delays_by_sparsity(self)
        return {offset: known.get(offset, 0) for offset in self.offsets if np.any(offset)}

    def holding(self, system: LocalSystem) -> "Controller":
        A, B, C, D = system.blocks.values()
        return Controller(
            A, B, C, D, dt=self.dt, state_feedback=self.state_feedback, names=self.names
        )

    def _opened(self) -> OpenController:
        return OpenController(self, PerSite.alike(self, 1), self.provenance or Provenance())

    def to_control(
        self,
        sites: Offset | Machine | None = None,
        *,
        boundary: Any = "periodic",
        theta: Any = None,
    ) -> "control.StateSpace":
        """Return the python-control system from y to u, for ``u = K y`` with no minus sign.

        With state feedback its input is x, and the plant that goes with it is
        ``plant.to_control(sites, state_feedback=True)``.

        Parameters
        ----------
        sites : int, tuple of int or Machine
            The size of the lattice. Signals are stacked site by site.
        boundary : str, or a sequence
            The ends, as for `Machine`. A machine has its own.
        theta : float or array_like
            In place of `sites`: one spatial frequency, at which the controller must be real.
        """
        if isinstance(sites, Machine) and theta is None:
            lattice = Placement.of(self._opened(), sites, boundary).sites
            return system_of_sites(self._opened().laws_on(lattice), lattice)
        return export.to_control(
            self.A,
            {"x" if self.state_feedback else "y": self.B},
            {"u": self.C},
            [[self.D]],
            state="xi",
            dt=self.dt or True,
            place=export.as_place(sites, boundary, theta, self.dimension),
            names=self.names,
        )

    def runner(
        self,
        sites: Offset | Machine,
        *,
        boundary: Any = "periodic",
        links: Links | None = None,
        seed: Any = None,
    ) -> Runner:
        """Return the controller at rest on `sites`, to be stepped with ``u = runner.step(y)``.

        `sites` and `boundary` are as for `to_control`. Under `links`, a `seed` loses the same
        messages as in `simulate`. The runner does not check stability; `verify` does.
        """
        return Runner(self, sites, boundary, links=links, seed=seed)

    def reduce(
        self,
        max_loss: float | None = None,
        *,
        order: int | None = None,
        plant: LTSIPlant | Sequence[LTSIPlant] | None = None,
        polish: bool = False,
    ) -> "Controller":
        """Return a verified controller with fewer states and no larger communication extent.

        It keeps the `constraints` that this one was made for, a tuned one's `link_delay` and
        `links`, and its integrators. A design's loop is then no longer exactly local, nor within a
        `horizon` or `speed`.

        Parameters
        ----------
        max_loss : float, optional
            The share by which the objective may rise, such as 0.01. Alone, it gives the candidate
            with the fewest states that stays within it, or else this controller itself.
        order : int, optional
            The most states per site. Alone, it gives the cheapest candidate that is stable, or this
            controller itself if it has no more.
        plant : LTSIPlant, or a sequence of them, optional
            By default, those that it was made for. A hand-made controller needs it.
        polish : bool
            Whether `tune` improves the truncations. It takes seconds for each order that is tried,
            and mostly ends with far fewer states.

        Raises
        ------
        InfeasibleError
            If no candidate within `order` is stable and within `max_loss`.
        """
        from lsi.tuning.reduction import reduce_controller  # it imports this module

        return reduce_controller(self, max_loss, order, plant, polish)

    def __repr__(self) -> str:
        return (
            f"<Controller {self.shape[0]}x{self.shape[1]}: {counted(self.order, 'state')} "
            f"per site, communication extent {self.communication_extent}>"
        )


def system_of_sites(laws: PerSite[Controller], sites: Sites) -> "control.StateSpace":
    """Return the python-control system of these `laws` on their `sites`."""
    K = laws.kinds[0]
    y, u = layouts_of(K, sites)
    xi = SignalLayout("xi", sites, K.order, K.names, (sites.count, K.order))

    def blocks() -> list[list[Sparse]]:
        rows = "AB", "CD"
        return [
            [fold_onto_sites(laws.map(attrgetter(name)), sites) for name in row] for row in rows
        ]

    return state_space(blocks, xi, [y], [u], K.dt or True)


def made_for(provenance: Provenance, law: LocalSystem, state_feedback: bool, dt: Any) -> Controller:
    """Return the `Controller` of a `law` that reads all that its plants measure."""
    return for_plant(provenance.plants[0], law, state_feedback, dt, provenance)


def for_plant(
    plant: LTSIPlant,
    law: LocalSystem,
    state_feedback: bool,
    dt: Any,
    provenance: Provenance | None = None,
    unfed: Array | None = None,
) -> Controller:
    """Make a `Controller` from a `law`, with the names and the integrators of this `plant`.

    The integrators that are `unfed` receive no error.
    """
    system = controller_for(parts_of(plant), law, unfed)
    names = names_of(plant)
    read = names.get("y", ())[: system.shape[1]]
    names = Names({"u": names.get("u"), "x" if state_feedback else "y": read})
    return Controller(
        **system.blocks, dt=dt, state_feedback=state_feedback, names=names, provenance=provenance
    )


def law_on(plant: LTSIPlant, controller: Controller) -> LocalSystem:
    """Return the law of a `controller` as the `plant` meets it, which undoes `made_for`."""
    A, B, C, D = controller.blocks.values()
    return match_to_plant(plant, Controller(A, B, C, D, dt=controller.dt))[1]
