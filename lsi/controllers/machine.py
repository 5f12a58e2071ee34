"""The controller of a machine: a law for each site."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse, as_list, as_sparse, common_sampling_time, require
from lsi._base.names import Names
from lsi.controllers.controller import Controller, for_plant, system_of_sites
from lsi.controllers.law import (
    ControllerLike,
    OpenController,
    Provenance,
    delays_of,
    laws_of_gain,
    layouts_of,
    open_controller,
    pattern_of,
)
from lsi.controllers.links import Links
from lsi.controllers.runner import Runner
from lsi.controllers.wiring import stacked_gains
from lsi.plants.faults import Faults, silenced
from lsi.plants.integral_action import averaging_by_link, split
from lsi.plants.machine import Machine, faults_of, plants_of, sites_of
from lsi.plants.plant import LTSIPlant, measuring_state, parts_of
from lsi.spatial import offsets as lattice
from lsi.spatial.folding import extent_on, has_even_taps
from lsi.spatial.local_system import LocalSystem, gain_block, system_of
from lsi.spatial.offsets import Offset
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import Taps, counted

if TYPE_CHECKING:
    import control


@attrs.frozen(eq=False, repr=False, init=False)
class MachineController(ControllerLike):
    """A law for each site of a machine. Get one from `tune`, or make one by hand.

    Each site runs its own taps as a `Controller` does. It fits every machine with the same sites
    and ends, whatever its plants and faults. It remembers the one that it was made for, whose dead
    measurements its runner and its C code see as zero.

    On a graph, one controller for all sites must be even, and acts through the Laplacian as the
    plant does. In a sequence, the tap at the offset k is for the k-th of `Machine.neighbours`. On a
    machine from matrices, each law has room for the most inputs and measurements of any site, and
    `from_matrices` is the easier way.

    Parameters
    ----------
    machine : Machine
    controllers : Controller, or a sequence of them
        One for all sites, or one for each present site in row-major order. They have one shape,
        order and sampling time.

    Examples
    --------
    >>> rod = lsi.Machine(lsi.plants.HeatRod(), sites=5)
    >>> inner, outer = lsi.Controller(D=-0.5), lsi.Controller(D=-0.3)
    >>> lsi.MachineController(rod, [outer, inner, inner, inner, outer])
    <MachineController 1x1 on the open string of 5 sites: 2 laws, 0 states per site, ... 0>
    """

    _laws: PerSite[Controller]
    _sites: Sites
    _made_for: Provenance

    def __init__(
        self,
        machine: Machine | Sites | Provenance,
        controllers: Controller | Sequence[Controller] | Any,
    ) -> None:
        made_for = Provenance()
        if isinstance(controllers, ControllerLike):
            controllers = _as_law(controllers)
            made_for = controllers.provenance or made_for
        if isinstance(machine, Sites):
            sites = machine
            made_for = made_for.moved_to(())
        elif isinstance(machine, Provenance):
            sites = sites_of(machine.machines[0])
            made_for = machine
        else:
            require(machine, Machine, "machine")
            sites = sites_of(machine)
            made_for = made_for.moved_to((machine,))
        if isinstance(controllers, Controller):
            controllers = open_controller(controllers).laws_on(sites, "the controller")
        elif not isinstance(controllers, PerSite):
            listed = as_list(controllers, "controllers", "[K, K, K]")
            if len(listed) != sites.count:
                raise ValueError(f"controllers has {len(listed)} entries, but is for {sites}")
            controllers = PerSite.of([_as_law(entry) for entry in listed])
        if sites.offsets_add or has_even_taps(controllers.map(gain_block), sites):
            for law in controllers.kinds:
                open_controller(law).laws_on(sites, "a controller")
        if len({(K.shape, K.order, K.state_feedback) for K in controllers.kinds}) > 1:
            raise ValueError("controllers must have one shape and order, and read the same signal")
        common_sampling_time(*(("a controller", K.dt) for K in controllers.kinds))
        self.__attrs_init__(controllers, sites, made_for)

    @staticmethod
    def from_matrices(
        machine: Machine,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        state_feedback: bool = False,
    ) -> "MachineController":
        """Make the controller whose `to_control` has these dense or sparse matrices.

        u and y are in the machine's order. Each site has the same number of states, stacked site by
        site. A static law gives only D. A site listens as far as its entries that are not zero.

        Examples
        --------
        >>> rod = lsi.Machine(lsi.plants.HeatRod(), graph=[(0, 1), (1, 2)])
        >>> lsi.MachineController.from_matrices(rod, D=-0.4 * np.eye(3) - 0.1 * rod.graph)
        <MachineController 1x1 on the graph of 3 sites and 2 edges: 3 laws, ... extent 1>
        """
        require(machine, Machine, "machine")
        sites = sites_of(machine)
        plant = plants_of(machine)[0]
        seen = split(parts_of(measuring_state(plant) if state_feedback else plant))[0]
        given = {"A": A, "B": B, "C": C, "D": D}
        blocks = {name: as_sparse(M, name) for name, M in given.items() if M is not None}
        if set(blocks) - {"D"} not in ({"A", "B", "C"}, set()) or not blocks:
            raise ValueError("give A, B and C, or only D for a static law")
        order, rest = divmod(blocks["A"].shape[0] if "A" in blocks else 0, sites.count)
        if rest:
            raise ValueError(
                f"A has {blocks['A'].shape[0]} states, which {sites} cannot share evenly"
            )
        m = seen.size("u")
        p = seen.size("y")
        idle = system_of(
            Taps(np.zeros((1, 0), dtype=int), np.zeros((1, m + order, p + order))), order
        )
        like = for_plant(LTSIPlant(seen), idle, state_feedback, machine.dt)
        return MachineController(machine, laws_of_gain(_by_sites(blocks, like, sites), sites, like))

    def _opened(self) -> OpenController:
        return OpenController(self, self._laws, self._made_for, self._sites)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs per site."""
        return self._laws.kinds[0].shape

    @property
    def order(self) -> int:
        """The number of states per site."""
        return self._laws.kinds[0].order

    @property
    def dt(self) -> float | None:
        """The sampling time. None fits any."""
        return common_sampling_time(*(("a law", law.dt) for law in self._laws.kinds))

    def at(self, site: Offset) -> Controller:
        """Return the controller that runs at this `site`.

        Sites that share a law return the same object.
        """
        return self._laws[self._sites.number(site, "site")]

    @property
    def mask(self) -> Array:
        """True where a site is present."""
        return self._sites.mask

    @property
    def boundary(self) -> Any:
        """The rules at the machine's ends."""
        return self._sites.boundary

    @property
    def state_feedback(self) -> bool:
        """Whether it reads the plant's state x in place of y."""
        return self._laws.kinds[0].state_feedback

    @property
    def names(self) -> Mapping[str, tuple[str, ...]]:
        """The names of the entries of u and y, by signal, where the plant has names."""
        if self._sites.owners:
            signals = "xu" if self.state_feedback else "yu"
            return Names({signal: self._sites.names.get(signal) for signal in signals})
        return self._laws.kinds[0].names

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """The offsets that any site reads; on a graph, the numbers of its links."""
        return tuple(map(lattice.public, stacked_gains(self._laws, self._sites.dimension)[0]))

    @property
    def communication_extent(self) -> int:
        """The most hops that a site listens."""
        return extent_on(self._laws.map(gain_block), self._sites)

    @property
    def link_delays(self) -> Mapping[Offset, int]:
        """The steps that values from each neighbour's offset may take, at all sites."""
        if self._laws.is_uniform and self._sites.offsets_add:
            return self._laws.kinds[0].link_delays
        return delays_of(pattern_of(self._laws, self._sites.dimension), self._sites)

    def to_control(self) -> "control.StateSpace":
        """Return the python-control system from y to u, which goes with `Machine.to_control`."""
        return system_of_sites(self._laws, self._sites)

    def runner(
        self, machine: Machine | None = None, *, links: Links | None = None, seed: Any = None
    ) -> Runner:
        """Return the controller at rest, as from `Controller.runner`.

        By default it runs on the machine that it was made for. Another one may have other faults.
        """
        return Runner(self, machine, links=links, seed=seed)

    def reduce(
        self,
        max_loss: float | None = None,
        *,
        order: int | None = None,
        plant: Machine | Sequence[Machine] | None = None,
        polish: bool = False,
    ) -> "MachineController":
        """Return a verified controller with fewer states, as `Controller.reduce` does.

        All sites get the same change of states, so those that share a law still do. By
        default, the `plant` is the machine that it was made for.
        """
        from lsi.tuning.reduction import reduce_controller  # it imports this module

        return reduce_controller(self, max_loss, order, plant, polish)

    def __repr__(self) -> str:
        return (
            f"<MachineController {self.shape[0]}x{self.shape[1]} on {self._sites}: "
            f"{counted(len(self._laws.kinds), 'law')}, {counted(self.order, 'state')} per site, "
            f"communication extent {self.communication_extent}>"
        )


def living_entries(
    plant: LTSIPlant, sites: Sites, faults: Faults, offsets: Array, order: int
) -> Array:
    """Mark the entries (site, offset, row, column) of a gain that touch no dead signal."""
    _, blind = silenced(parts_of(plant), faults)
    sources, signs = sites.sources(offsets)
    states = (0, 0), (0, order)
    is_unread = np.pad(blind, states)[sources] & (signs != 0)[..., None]
    is_idle = np.pad(faults.inputs, states)
    return ~(is_idle[:, None, :, None] | is_unread.swapaxes(0, 1)[:, :, None])


def without_dead_taps(
    laws: PerSite[LocalSystem],
    made_for: Provenance,
    plant: LTSIPlant,
    state_feedback: bool,
    dt: Any,
) -> MachineController:
    """Return the controller of `laws` that read all that a site's `plant` measures.

    The taps that touch a signal which is dead on all its machines are left out. They do nothing
    there, but they would act if an actuator came free, or a sensor sent noise.
    """
    sites = sites_of(made_for.machines[0])
    faults = faults_of(made_for.machines, state_feedback)
    plants = averaging_by_link(parts_of(plant), sites).map(LTSIPlant)
    offsets, taps = stacked_gains(laws, sites.dimension)
    is_alive = living_entries(plant, sites, faults, offsets, laws[0].order)

    def controller_at(site: int) -> Controller:
        law = system_of(Taps(offsets, taps[laws.which[site]] * is_alive[site]), laws[0].order)
        return for_plant(plants[site], law, state_feedback, dt, unfed=faults.unfed[site])

    masks = np.packbits(np.hstack([faults.unfed, is_alive.reshape(sites.count, -1)]), axis=1)
    keys = np.column_stack([laws.which, plants.which, masks])
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return MachineController(made_for, PerSite(tuple(map(controller_at, firsts)), which.ravel()))


def _by_sites(blocks: Mapping[str, Sparse], like: Controller, sites: Sites) -> Sparse:
    """Return ``[D C; B A]`` of a user's `blocks`, with each site's rows and columns together."""
    y, u = layouts_of(like, sites)
    order = like.order
    places: dict[str, Array] = {}
    for outer, state, layout in (("u", "xi+", u), ("y", "xi", y)):
        width = layout.inner[1]
        room = np.arange(sites.count * (width + order)).reshape(sites.count, -1)
        places |= {outer: room[:, :width].ravel()[layout.stacked], state: room[:, width:].ravel()}
    sides = {"A": ("xi+", "xi"), "B": ("xi+", "y"), "C": ("u", "xi"), "D": ("u", "y")}
    gain = scipy.sparse.csr_array(tuple(sites.count * (size + order) for size in like.shape))
    for name, block in blocks.items():
        rows, columns = (places[signal] for signal in sides[name])
        if block.shape != (len(rows), len(columns)):
            raise ValueError(
                f"{name} has the shape {block.shape}, but must have {len(rows), len(columns)}"
            )
        entries = block.tocoo()
        where = rows[entries.row], columns[entries.col]
        gain += scipy.sparse.csr_array((entries.data, where), gain.shape)
    return gain


def _as_law(value: Any) -> Controller:
    """Return the lattice's controller in `value`, which must lose nothing on the way."""
    opened = open_controller(value, "an entry of controllers")
    if opened.sites or opened.limits:
        raise TypeError(
            "controllers must be of type Controller, with one law and no limits; take a site's law "
            "with the method at, and add limits to the whole with with_limits"
        )
    return opened.laws[0]
