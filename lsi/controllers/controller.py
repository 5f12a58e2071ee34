"""The controller that users hold."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi.algebra.blocks import as_block, as_state_matrix, counted, size_of
from lsi.algebra.local_system import LocalSystem, delays_by_sparsity
from lsi.algebra.offsets import Offset
from lsi.analysis.loop import Law
from lsi.controllers.reduction import Origin, reduce
from lsi.controllers.runner import Runner
from lsi.lattices import export
from lsi.names import Names
from lsi.plants.integral_action import with_integrators
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.sampling import as_sampling_time

if TYPE_CHECKING:
    import control


@attrs.frozen(eq=False, repr=False, init=False)
class Controller(Law):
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

    Examples
    --------
    >>> law = lsi.Controller(D={-1: -1.2, 0: -1.5, 1: -1.2})
    >>> lsi.verify(lsi.plants.FirstOrderChain(), law).stable
    True
    """

    _origin: Origin | None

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
        B, C = as_block(B, "B", rows=states), as_block(C, "C", columns=states)
        D = as_block(D, "D", size_of("C", C.shape[0], "row"), size_of("B", B.shape[1], "column"))
        known = Names.of(names, {"u": D.shape[0], "x" if state_feedback else "y": D.shape[1]})
        self.__attrs_init__(A, B, C, D, as_sampling_time(dt), bool(state_feedback), known, None)
        _ = self.dimension  # refuses blocks on different lattices

    @property
    def link_delays(self) -> Mapping[Offset, int]:
        """For each neighbour's offset, the steps that its values may take to arrive.

        They count from the step in which the neighbour measures or computes a value to the first
        step that uses it here. 0 means within the same step.
        """
        known = self._origin.link_delays if self._origin else delays_by_sparsity(self)
        return {offset: known.get(offset, 0) for offset in self.offsets if np.any(offset)}

    def to_control(
        self, sites: Offset | None = None, *, boundary: Any = "periodic", theta: Any = None
    ) -> "control.StateSpace":
        """The python-control system from y to u, for ``u = K y`` with no minus sign.

        With state feedback its input is x, and the plant that goes with it is
        ``plant.to_control(sites, state_feedback=True)``.

        Parameters
        ----------
        sites : int or tuple of int
            The size of the lattice. Signals are stacked site by site.
        boundary : str, or a sequence
            The ends, as for `simulate`.
        theta : float or array_like
            In place of `sites`: one spatial frequency, at which the controller must be real.
        """
        return export.to_control(
            self.A,
            {"x" if self.state_feedback else "y": self.B},
            {"u": self.C},
            [[self.D]],
            state="xi",
            dt=self.dt or True,
            dimension=self.dimension,
            sites=sites,
            boundary=boundary,
            theta=theta,
            names=self.names,
        )

    def runner(self, sites: Offset, *, boundary: Any = "periodic") -> Runner:
        """The controller at rest on `sites`, to be stepped with ``u = runner.step(y)``.

        `boundary` is as for `simulate`. The runner knows no plant, so it cannot check that a string
        is stable; `verify` does.
        """
        return Runner(self, sites, boundary)

    def reduce(self, max_loss: float | None = None, *, order: int | None = None) -> "Controller":
        """A verified controller with fewer states and no larger communication extent.

        The candidates are the direct term alone, and the balanced truncations of the stable
        factors. The loop is then no longer exactly local, nor within a `horizon` or `speed`. It
        keeps the design's `constraints`.

        Parameters
        ----------
        max_loss : float, optional
            The share by which the objective may rise, such as 0.01. Alone, it gives the one with
            the fewest states that stays within it, or else this controller itself.
        order : int, optional
            The most states per site. Alone, it gives the cheapest candidate that is stable.

        Raises
        ------
        InfeasibleError
            If no candidate within `order` is stable and within `max_loss`.
        """
        if self._origin is None:
            raise ValueError(
                "only a design's controller has stable factors to reduce; use lsi.tune with a "
                "smaller order"
            )
        origin = reduce(self._origin, self.order, max_loss, order)
        return self if origin is None else from_origin(origin.system(), origin, self.state_feedback)

    def __repr__(self) -> str:
        return (
            f"<Controller {self.shape[0]}x{self.shape[1]}: {counted(self.order, 'state')} "
            f"per site, communication extent {self.communication_extent}>"
        )


def made_for(plant: LTSIPlant, law: LocalSystem, state_feedback: bool, dt: Any) -> Controller:
    """The `Controller` of a `law` that reads all that `plant` measures, its integrals too."""
    notes = parts_of(plant).notes
    system = with_integrators(law, notes.integrator)
    read = notes.names.get("y", ())[: system.shape[1]]
    names = Names({"u": notes.names.get("u"), "x" if state_feedback else "y": read})
    return Controller(**system.blocks, dt=dt, state_feedback=state_feedback, names=names)


def from_origin(law: LocalSystem, origin: Origin, state_feedback: bool) -> Controller:
    """The `Controller` of `law`, which remembers where that came from."""
    return with_origin(made_for(origin.plant, law, state_feedback, origin.plant.dt), origin)


def with_origin(controller: Controller, origin: Origin) -> Controller:
    """A new `controller`, told where it came from."""
    object.__setattr__(controller, "_origin", origin)
    return controller


def origin_of(controller: Controller) -> Origin | None:
    """What `with_origin` was given."""
    return controller._origin
