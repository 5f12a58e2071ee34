"""The finite system that a user owns."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lsi._base.arguments import (
    Array,
    Sparse,
    as_integer,
    as_sampling_time,
    common_sampling_time,
)
from lsi._base.names import Names
from lsi._base.reporting import waiting_clock
from lsi._base.resources import require_memory
from lsi.plants.collections import with_equal_states
from lsi.plants.faults import Faults, as_dead, without_dead
from lsi.plants.finite import FinitePlant, whole_blocks
from lsi.plants.integral_action import IntegralAction, split
from lsi.plants.matrix_input import (
    as_blocks,
    as_integral_action,
    as_sites_of,
    blocks_of_system,
    sample_blocks,
    sizes_of,
)
from lsi.plants.matrix_plant import Blocks, MatrixPlant, outline_of
from lsi.plants.misreading import warn_of_misreading
from lsi.plants.plant import BLOCKS, LTSIPlant, measuring_state, parts_of
from lsi.plants.site_input import as_plants_on, as_plants_on_graph
from lsi.spatial.folding import state_space
from lsi.spatial.graph import Graph
from lsi.spatial.graph_input import as_graph
from lsi.spatial.layout import SignalLayout
from lsi.spatial.matrix_tf import MatrixTF
from lsi.spatial.offsets import Offset, as_sites
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.taps import counted

if TYPE_CHECKING:
    import control


_SIZES = {
    "nstates": ("A", 0),
    "ninputs": ("B2", 1),
    "nmeasurements": ("C2", 0),
    "ndisturbances": ("B1", 1),
    "nregulated": ("C1", 0),
}
_FLOATS_PER_SITE = 8  # that even the least work on a machine holds


@attrs.frozen(eq=False, repr=False, init=False, slots=False)
class Machine:
    """Finitely many sites on a line, a grid or any graph, with their faults.

    `verify`, `simulate`, `centralized_cost`, `tune` and each `Parameterization` take it in place of
    a plant. A site that is absent reads as zero, in the plant and in the controller. Costs are per
    present site. For a model that you already have, see `from_matrices`, `from_continuous` and
    `from_control`.

    Parameters
    ----------
    plant : LTSIPlant, or one per site
        Sites that differ come as a list, nested on a grid, or from `spread`. With a `mask`, the
        list covers the whole box, or only the present sites in row-major order. Each site moves by
        its own plant's taps. A site with fewer states than others gets idle ones, which stay zero.
    sites : int or tuple of int, optional
        The size of the line or grid; by default, that of the `mask` or of the list of plants.
    mask : array_like of bool, optional
        True where a site is present.
    boundary : str, or a sequence
        What lies beyond the ends of the line or grid. With "open", missing neighbours count as
        zero. "fixed" and "free" mirror real sites, with and without a change of sign, and
        "periodic" closes a ring. A pair gives the first and the last end of a line. On a grid,
        give one rule, or a rule or a pair for each axis.
    graph : sequence, array_like or networkx graph, optional
        In place of `sites`, `mask` and `boundary`; see `from_matrices`. The plant must be even and
        for the line. Its ``shift(1) - 2 + shift(-1)`` becomes minus the graph's Laplacian, and an
        even controller for the line runs in the same way. A regulated output that is one difference
        between neighbours becomes that along each edge, times the root of the edge's weight.
    positions : array_like or mapping, optional
        Where plots draw the sites of a `graph`, with the shape ``(sites, 2)``.
    dead_inputs, dead_measurements : sequence or mapping, optional
        Sites, counted from 0. For only some entries of u or y, give ``{site: entries}`` or pairs
        ``(site, entry)``, by index or name. A map of booleans, or of zeros and ones, serves too. A
        dead input has no effect and no cost. At a dead measurement the controller sees zero,
        whatever the set-point is. The site's controller keeps running.

    Attributes
    ----------
    A, B1, B2, C1, C2, D11, D12, D21, D22 : MatrixTF
        The blocks of the whole, with which a `Parameterization` writes its equations.
    nstates, ninputs, nmeasurements, ndisturbances, nregulated : int
        The sizes of the whole's signals. A `Map` of these sizes knows the sites of its entries.

    Warns
    -----
    UserWarning
        If the sites' taps do not give the machine that their model means: where "zoh" has sampled
        each site as if its neighbours were like it, or where an end mirrors a grouped cell.

    Examples
    --------
    >>> lsi.Machine(lsi.plants.Wave(), sites=21, dead_inputs=[8])
    <Machine on the open string of 21 sites, with 1 dead input>
    """

    _plants: PerSite[LTSIPlant]
    _sites: Sites
    _dead_inputs: Array
    _dead_measurements: Array
    _blocks: Blocks | None
    _unintegrated: Array

    def __init__(
        self,
        plant: Any,
        sites: Offset | None = None,
        *,
        mask: Any = None,
        boundary: Any = "open",
        graph: Any = None,
        positions: Any = None,
        dead_inputs: Any = None,
        dead_measurements: Any = None,
    ) -> None:
        lattice: Sites
        if graph is None:
            if positions is not None:
                raise ValueError("positions are for a graph; a line or grid has its own")
            plants, lattice = as_plants_on(plant, sites, mask, boundary)
        else:
            if sites is not None or mask is not None or str(boundary) != "open":
                raise ValueError("a graph has its own sites and no ends; give graph alone")
            lattice = graph if isinstance(graph, Graph) else as_graph(graph, positions)
            plants = as_plants_on_graph(plant, lattice)
        require_memory(_FLOATS_PER_SITE * lattice.count, str(lattice), "ask for fewer sites")
        self._assemble(plants, lattice, dead_inputs, dead_measurements)
        warn_of_misreading(plants, lattice)

    def _assemble(
        self,
        plants: PerSite[LTSIPlant],
        sites: Sites,
        dead_inputs: Any,
        dead_measurements: Any,
        blocks: Blocks | None = None,
        unintegrated: Array | None = None,
    ) -> None:
        """Set the fields. With a user's `blocks`, the `plants` are only their outline."""
        parts = parts_of(plants.kinds[0])
        u, y = (SignalLayout.of(sites, key, parts.size(key), parts.notes.names) for key in "uy")
        if unintegrated is None:
            unintegrated = np.broadcast_to(False, (sites.count, parts.notes.integrals))
        self.__attrs_init__(
            plants,
            sites,
            as_dead(dead_inputs, "dead_inputs", sites, u),
            as_dead(dead_measurements, "dead_measurements", sites, y),
            blocks,
            unintegrated,
        )

    @staticmethod
    def from_matrices(
        A: Any,
        B1: Any = None,
        B2: Any = None,
        C1: Any = None,
        C2: Any = None,
        D12: Any = None,
        D21: Any = None,
        D11: Any = None,
        D22: Any = None,
        dt: float | None = 1.0,
        *,
        owners: Mapping[str, Any],
        graph: Any = None,
        positions: Any = None,
        names: Mapping[str, Sequence[str]] | None = None,
        dead_inputs: Any = None,
        dead_measurements: Any = None,
    ) -> "Machine":
        """Make a machine from the matrices of the whole, on any graph.

        Each signal keeps your order and length, in `to_control`, `simulate` and the runner. Goals,
        limits and set-points name its entries by that order too. The plant may couple sites that
        cannot talk.

        Parameters
        ----------
        A, B1, B2, C1, C2, D12, D21, D11, D22 : array_like or sparse matrix
            The blocks, named as for `LTSIPlant`. Those with D are zero if left out.
        dt : float
            The sampling time, as for `LTSIPlant`.
        owners : mapping
            For "u" and "y", the site of each entry, counted from 0. A site may own any number.
            Those of "x" are needed for state feedback and ``synthesize``, and those of "zeta" for
            ``site_costs``.
        graph : sequence, array_like or networkx graph, optional
            Who may talk: a list of edges ``(i, j)`` or ``(i, j, weight)``, which go both ways, or a
            dense or sparse matrix of weights. As in networkx and SciPy, the entry ``[i, j]`` is the
            link from i to j, on which j hears i. By default, edges join the sites that A, B2, C2 or
            D22 couples.
        positions, dead_inputs, dead_measurements : optional
            As for `Machine`. A pair ``(site, entry)`` counts the entries of that site alone.
            Booleans may also mark the entries of the whole signal.
        names : mapping, optional
            For any signal, one name for each of its entries.

        Examples
        --------
        >>> A = [[0.9, 0.2, 0], [0.1, 1.1, 0.1], [0, 0.3, 0.8]]
        >>> blocks = lsi.standard_channels(A, B2=[0, 1, 0], C2=np.eye(3))
        >>> lsi.Machine.from_matrices(**blocks, owners=dict(x=[0, 1, 2], u=[1], y=[0, 1, 2]))
        <Machine on the graph of 3 sites and 2 edges, with 3 states, 1 input and 3 measurements>
        """
        blocks = as_blocks([A, B1, B2, C1, C2, D11, D12, D21, D22])
        sites = as_sites_of(blocks, owners, graph, positions, names)
        return machine_of_blocks(blocks, sites, dt, dead_inputs, dead_measurements)

    @staticmethod
    @waiting_clock("from_continuous")
    def from_continuous(
        *blocks: Any, dt: float, method: str = "zoh", **arguments: Any
    ) -> "Machine":
        """Sample the machine ``dx/dt = A x + B1 w + B2 u``, where w is white of unit intensity.

        The `blocks` and the other `arguments` are those of `from_matrices`. The default graph is
        that of the continuous couplings, and w is scaled as by `LTSIPlant.from_continuous`.

        Parameters
        ----------
        dt : float
            The sampling time.
        method : {"zoh", "euler", "on_site"}
            "zoh" is exact for held inputs, but couples all sites, and so is for `tune`. "euler"
            keeps the model's couplings, and so does "on_site", which is exact within a site.

        Warns
        -----
        UserWarning
            If the method makes a mode grow that does not grow in continuous time. This is checked
            for up to 1,500 states.
        """
        model = Machine.from_matrices(*blocks, **arguments)
        assert model._blocks is not None
        sampled = sample_blocks(model._blocks, model._sites.owners.get("x"), dt, method)
        return model.replace(**sampled, dt=dt)

    @staticmethod
    def from_control(
        system: "control.StateSpace",
        *,
        dt: float | None = None,
        method: str = "zoh",
        **arguments: Any,
    ) -> "Machine":
        """Make a machine from a python-control system from [w; u] to [zeta; y].

        The `arguments` are `owners`, `graph` and the others of `from_matrices`. The owners tell how
        many of the last inputs are u, and how many of the last outputs are y. A continuous system
        is sampled with `dt` and `method`, as by `from_continuous`.
        """
        arguments |= blocks_of_system(system, arguments.get("owners"), arguments.get("graph"))
        if system.dt != 0:
            periods = ("system", system.dt), ("the call", as_sampling_time(dt))
            return Machine.from_matrices(**arguments, dt=common_sampling_time(*periods))
        if dt is None:
            raise ValueError("system is continuous; give the sampling time dt")
        return Machine.from_continuous(**arguments, dt=dt, method=method)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the line or grid, absent sites included."""
        return self._sites.shape

    @property
    def mask(self) -> Array:
        """True where a site is present."""
        return self._sites.mask

    @property
    def boundary(self) -> Any:
        """The rules at the machine's ends."""
        return self._sites.boundary

    @property
    def graph(self) -> Sparse | None:
        """The sparse weights of its graph, as `from_matrices` takes them; None on a lattice."""
        return self._sites.weights.T.tocsr(copy=True) if isinstance(self._sites, Graph) else None

    @property
    def owners(self) -> dict[str, Array]:
        """For a machine from matrices, the site of each entry of each signal; else empty."""
        return {signal: sites.copy() for signal, sites in self._sites.owners.items()}

    @property
    def dead_inputs(self) -> Array:
        """True where an input is dead, in the shape of u."""
        return layout_of(self, "u").shown(self._dead_inputs.copy())

    @property
    def dead_measurements(self) -> Array:
        """True where a measurement is dead, in the shape of y."""
        return layout_of(self, "y").shown(self._dead_measurements.copy())

    @property
    def dt(self) -> float:
        """The sampling time; True if it is unspecified."""
        return common_sampling_time(*(("a plant", P.dt) for P in self._plants.kinds)) or True

    def __getattr__(self, name: str) -> Any:
        if name not in BLOCKS and name not in _SIZES:
            raise AttributeError(f"'Machine' object has no attribute {name!r}")
        if name in BLOCKS:
            return self._whole[name]
        block, axis = _SIZES[name]
        return self._whole[block].shape[axis]

    @cached_property
    def _whole(self) -> dict[str, MatrixTF]:
        return whole_blocks(finite_plant(self, unfed=faults_of([self]).unfed), self.dt)

    def at(self, site: Offset) -> LTSIPlant:
        """Return the plant at this `site`."""
        if self._blocks:
            raise ValueError("the sites of a machine from matrices have no plants; see to_control")
        return self._plants[self._sites.number(site, "site")]

    def neighbours(self, site: int, hops: int = 1) -> list[int]:
        """Return the sites of a graph that this `site` hears within so many `hops`, nearest first.

        This is the order of its links: its law has the taps for the k-th of them at the offset k.
        """
        sites = self._sites
        if sites.offsets_add:
            raise ValueError("on a line or grid, a site has its neighbours at fixed offsets")
        number = sites.number(site, "site")
        links = sites.offsets_within(as_integer(hops, "hops", minimum=0))
        distances = sites.hops(links)[:, number]
        return sites.sources(links)[0][(distances > 0) & (distances <= hops), number].tolist()

    def replace(self, **changes: Any) -> "Machine":
        """Return this machine with another `plant` or `boundary`, or other dead sites.

        On a graph it takes no boundary. A machine from matrices takes blocks and `dt` for a plant.

        Examples
        --------
        >>> rod = lsi.Machine(lsi.plants.HeatRod(), sites=9, boundary="free")
        >>> rod.replace(dead_measurements=[2, 3])
        <Machine on the free string of 9 sites, with 2 dead measurements>
        """
        kept: dict[str, Any] = {}
        kept["dead_inputs"], kept["dead_measurements"] = dead_entries_of(self)
        if self._blocks:
            kept |= {**self._blocks, "dt": self.dt}
        else:
            kept["plant"] = self._plants[0] if self._plants.is_uniform else list(self._plants)
        if self._sites.offsets_add:
            kept["boundary"] = self.boundary
        unknown = set(changes) - set(kept)
        if unknown:
            raise TypeError(f"replace takes {', '.join(kept)}, but not {min(unknown)}")
        arguments = kept | changes
        if self._sites.offsets_add:
            return Machine(mask=self.mask, **arguments)
        if not self._blocks:
            return Machine(graph=self._sites, **arguments)
        blocks = as_blocks([arguments.pop(name) for name in BLOCKS])
        sites = self._sites
        assert isinstance(sites, Graph)
        sites = as_sites_of(blocks, sites.owners, self.graph, sites.positions, sites.names)
        action = split(parts_of(self._plants[0]))[1]
        return machine_of_blocks(
            blocks, sites, action=action, unintegrated=self._unintegrated, **arguments
        )

    def with_integral_action(
        self, measurements: Any = None, weight: Any = 1.0, *, leak: Any = 0.0
    ) -> "Machine":
        """Return the machine for which `tune` returns controllers with integrators.

        The arguments are those of `LTSIPlant.with_integral_action`. On a machine from matrices,
        `measurements` count in the whole y, and are by default those of the sites that have an
        input. Every site then has the same number of integrals, which follow the other entries of
        x, y and zeta, site by site; those that integrate nothing stay zero, or only average. An
        array as `weight` or `leak` has one entry for each of these.
        """
        if not self._blocks:
            plants = self._plants.map(
                lambda P: P.with_integral_action(measurements, weight, leak=leak)
            )
            return self.replace(plant=list(plants))
        if parts_of(self._plants[0]).notes.integrals:
            raise ValueError("the machine already has integral action; give all of it in one call")
        action, unintegrated = as_integral_action(
            layout_of(self, "y"), self._sites, measurements, weight, leak
        )
        dead = dead_entries_of(self)
        return machine_of_blocks(
            self._blocks, self._sites, self.dt, *dead, action=action, unintegrated=unintegrated
        )

    def to_control(self, *, state_feedback: bool = False) -> "control.StateSpace":
        """Return the python-control system from [w; u] to [zeta; y], as for `LTSIPlant.to_control`.

        Each signal is stacked over the present sites, in row-major order. On a machine from
        matrices, it is in the order in which it was given.
        """
        whole = finite_plant(self, state_feedback)
        x, w, u, zeta, y = map(whole.layout, ("x", "w", "u", "zeta", "y"))
        if state_feedback:
            y = y._replace(signal="x", names=x.names)
        rows = ("A", "B1", "B2"), ("C1", "D11", "D12"), ("C2", "D21", "D22")

        def blocks() -> list[list[Sparse]]:
            return [[whole.matrices[name] for name in row] for row in rows]

        return state_space(blocks, x, [w, u], [zeta, y], self.dt)

    def __repr__(self) -> str:
        dead = {"dead input": self._dead_inputs, "dead measurement": self._dead_measurements}
        faults = " and ".join(
            counted(int(is_dead.sum()), noun) for noun, is_dead in dead.items() if is_dead.any()
        )
        differ = "" if self._plants.is_uniform else " that differ"
        if self._blocks:
            sizes = sizes_of(self._blocks)
            differ = f", with {counted(sizes['x'], 'state')}, {counted(sizes['u'], 'input')} and "
            differ += counted(sizes["y"], "measurement")
        with_faults = f", with {faults}" if faults else ""
        return f"<Machine on {self._sites}{differ}{with_faults}>"


def machine_of_blocks(
    blocks: Blocks,
    sites: Sites,
    dt: Any,
    dead_inputs: Any = None,
    dead_measurements: Any = None,
    *,
    action: IntegralAction | None = None,
    unintegrated: Array | None = None,
) -> Machine:
    """Return the machine of a user's checked `blocks`, on `sites` that have their owners.

    Of the integrals that the `action` gives to every site, those that are `unintegrated` idle.
    """
    outline = PerSite.alike(outline_of(blocks, sites, as_sampling_time(dt), action), sites.count)
    machine = Machine.__new__(Machine)
    machine._assemble(outline, sites, dead_inputs, dead_measurements, blocks, unintegrated)
    return machine


def without_integral_action(machine: Machine) -> Machine:
    """Return the machine that a controller meets, if that holds the integrators itself."""
    bare = machine._plants.map(lambda P: LTSIPlant(split(parts_of(P))[0]))
    dead = machine._dead_inputs, machine._dead_measurements[:, : bare[0].nmeasurements]
    dead_inputs, dead_measurements = (_list_dead_entries(mask, machine._sites) for mask in dead)
    if machine._blocks:
        return machine_of_blocks(
            machine._blocks, machine._sites, machine.dt, dead_inputs, dead_measurements
        )
    return machine.replace(plant=list(bare), dead_measurements=dead_measurements)


def machine_on(sites: Sites, plant: Any, **faults: Any) -> Machine:
    """Return the machine that has this plant, or this list of plants, on these `sites`."""
    if sites.owners:
        raise TypeError(
            f"the controller is for a machine from matrices, on {sites}; give such a machine"
        )
    if sites.offsets_add:
        return Machine(plant, mask=sites.mask, boundary=sites.boundary, **faults)
    return Machine(plant, graph=sites, **faults)


def _list_dead_entries(dead: Array, sites: Sites) -> list[list[int]]:
    """List dead entries, by whole sites where possible, since those fit other plants too."""
    dead = sites.scattered(dead)
    whole = np.asarray(dead.all(axis=-1))
    return np.argwhere(whole).tolist() + np.argwhere(dead & ~whole[..., None]).tolist()


def dead_entries_of(machine: Machine) -> list[list[list[int]]]:
    """List the dead inputs and the dead measurements, as `Machine` takes them."""
    masks = machine._dead_inputs, machine._dead_measurements
    return [_list_dead_entries(mask, machine._sites) for mask in masks]


def blocks_of_machine(machine: Machine) -> Blocks | None:
    """Return the blocks that a machine from matrices was given, without any integrals."""
    return machine._blocks


def integrated_measurements(machine: Machine) -> list[int]:
    """Return the entries of y that a machine from matrices integrates."""
    integrator = parts_of(machine._plants[0]).notes.integrator
    assert integrator is not None
    is_held = np.zeros(machine._dead_measurements.shape, dtype=bool)
    is_held[:, integrator.argmax(axis=1)] = ~machine._unintegrated
    return np.flatnonzero(layout_of(machine, "y").shown(is_held)).tolist()


def layout_of(machine: Machine, signal: str) -> SignalLayout:
    """Return how users see the machine's u or y."""
    parts = parts_of(machine._plants.kinds[0])
    return SignalLayout.of(machine._sites, signal, parts.size(signal), parts.notes.names)


def sites_of(machine: Machine) -> Sites:
    return machine._sites


def plants_of(machine: Machine) -> PerSite[LTSIPlant]:
    """Return the plants of the machine's sites as the user gave them, or else their outline."""
    return machine._plants


def dead_sites(machine: Machine) -> Array:
    """Return which sites have a dead input or measurement."""
    return np.hstack([machine._dead_inputs, machine._dead_measurements]).sum(axis=1) > 0


def faults_of(machines: Sequence[Machine], state_feedback: bool = False) -> Faults:
    """Return the faults that all the `machines` have, among the signals that a controller reads."""
    return reduce(Faults.shared_with, (_faults(machine, state_feedback) for machine in machines))


def _faults(machine: Machine, state_feedback: bool) -> Faults:
    """Return the faults of one machine, among which its absent entries count."""
    sites = machine._sites
    plant = machine._plants.kinds[0]
    dead = machine._dead_measurements
    blind = dead | layout_of(machine, "y").is_absent
    if state_feedback:
        is_partly_dead = dead.any(axis=1) & ~blind.all(axis=1)
        if is_partly_dead.any():
            raise ValueError(
                f"a controller that reads x has no y, of which only a part is dead at "
                f"{sites.named(np.flatnonzero(is_partly_dead))}; make the whole site's "
                "measurement dead, or use output feedback"
            )
        plant = measuring_state(plant)
        blind = dead[:, :1] | SignalLayout.of(sites, "x", plant.nstates, Names()).is_absent
    for entry, offset in parts_of(plant).notes.needs:
        _, (signs,) = sites.sources(np.array([offset]))
        blind = blind | np.outer(signs == 0, np.arange(blind.shape[1]) == entry)
    # A site that never had an input may still be served by its neighbours.
    inputs = machine._dead_inputs | layout_of(machine, "u").is_absent
    has_lost_one = machine._dead_inputs.any(axis=1, keepdims=True)
    unfed = Faults.of(parts_of(plant), inputs & has_lost_one, blind).unfed
    return Faults(inputs, blind, unfed | machine._unintegrated)


def finite_plant(
    machine: Machine, state_feedback: bool = False, unfed: Array | None = None
) -> FinitePlant:
    """Return the machine as a controller meets it, which reads y, or with `state_feedback`, x.

    That controller may leave integrals `unfed`, by site. Those of dead measurements always are.
    """
    plants = machine._plants
    sites = machine._sites
    if state_feedback:
        if len({P.nstates for P in plants.kinds}) > 1:
            raise ValueError("with state_feedback, the plants must have one number of states")
        plants = plants.map(measuring_state)
    plants = PerSite(with_equal_states(plants.kinds), plants.which)
    faults = _faults(machine, state_feedback)
    faults = faults._replace(unfed=machine._unintegrated if unfed is None else unfed)
    if machine._blocks:
        reads = "x" if state_feedback else "y"
        return MatrixPlant.of(machine._blocks, sites, plants[0], reads).without_dead(faults)
    if not sites.offsets_add and any(mask.any() for mask in faults):
        return MatrixPlant.of_taps(FinitePlant(plants, sites)).without_dead(faults)
    return FinitePlant(without_dead(plants, sites, faults), sites)


def as_machine(plant: Any, sites: Any, boundary: Any, default: Sites | None = None) -> Machine:
    """Return the machine that the arguments of `verify` or `simulate` stand for.

    Its sites close a ring, unless there are `default` ones.
    """
    if isinstance(plant, Machine):
        if sites is not None or boundary is not None:
            raise ValueError("a machine has its own sites and boundary; leave these arguments out")
        return plant
    if default is None:
        return Machine(plant, sites, boundary="periodic" if boundary is None else boundary)
    if sites is None and boundary is None:
        return machine_on(default, plant)
    boundary = default.boundary if boundary is None else boundary
    if sites is None or as_sites(sites, 0) == default.shape:
        return Machine(plant, mask=default.mask, boundary=boundary)
    return Machine(plant, sites, boundary=boundary)
