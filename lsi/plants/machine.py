"""The finite system that a user owns, and warnings where its taps are not what its model means."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, as_array, common_sampling_time, require_ordered
from lsi._base.reporting import warn
from lsi._base.resources import require_memory
from lsi._numerics.scaling import balancing, nonzero
from lsi.plants.collections import as_plants, with_equal_states
from lsi.plants.faults import Faults, as_dead, without_dead
from lsi.plants.finite import FinitePlant
from lsi.plants.plant import LTSIPlant, measuring_state, names_of, parts_of
from lsi.spatial import folding as export
from lsi.spatial.folding import Sparse, fold_onto_sites
from lsi.spatial.offsets import Offset, as_sites, common_dimension
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import counted, entry_sizes

if TYPE_CHECKING:
    import control


_FLOATS_PER_SITE = 8  # that even the least work on a machine holds


@attrs.frozen(eq=False, repr=False, init=False)
class Machine:
    """Finitely many sites, with their ends, holes and faults.

    `verify`, `simulate`, `centralized_cost` and `tune` take it in place of a plant. A site that is
    absent reads as zero, in the plant and in the controller. Costs are per present site.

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
    dead_inputs, dead_measurements : sequence or mapping, optional
        Sites, counted from 0. For only some entries of u or y, give ``{site: entries}`` or pairs
        ``(site, entry)``, by index or name. A map of booleans, or of zeros and ones, serves too. A
        dead input has no effect and no cost. At a dead measurement the controller sees zero,
        whatever the set-point is. The site's controller keeps running.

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

    def __init__(
        self,
        plant: Any,
        sites: Offset | None = None,
        *,
        mask: Any = None,
        boundary: Any = "open",
        dead_inputs: Any = None,
        dead_measurements: Any = None,
    ) -> None:
        plants, lattice = _as_plants_on(plant, sites, mask, boundary)
        P = plants.kinds[0]
        require_memory(_FLOATS_PER_SITE * lattice.count, str(lattice), "ask for fewer sites")
        names = names_of(P)
        p = P.nmeasurements
        self.__attrs_init__(
            plants,
            lattice,
            as_dead(dead_inputs, "dead_inputs", lattice, names, "u", P.ninputs),
            as_dead(dead_measurements, "dead_measurements", lattice, names, "y", p),
        )
        warn_of_misreading(plants, lattice)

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
    def dead_inputs(self) -> Array:
        """True where an input is dead, with the shape ``(*shape, inputs)``."""
        return self._sites.scattered(self._dead_inputs.copy())

    @property
    def dead_measurements(self) -> Array:
        """True where a measurement is dead, with the shape ``(*shape, measurements)``."""
        return self._sites.scattered(self._dead_measurements.copy())

    @property
    def dt(self) -> float:
        """The sampling time; True if it is unspecified."""
        return common_sampling_time(*(("a plant", P.dt) for P in self._plants.kinds)) or True

    def at(self, site: Offset) -> LTSIPlant:
        """Return the plant at this `site`."""
        return self._plants[self._sites.number(site, "site")]

    def replace(self, **changes: Any) -> "Machine":
        """Return this machine with another `plant` or `boundary`, or other dead sites.

        Examples
        --------
        >>> rod = lsi.Machine(lsi.plants.HeatRod(), sites=9, boundary="free")
        >>> rod.replace(dead_measurements=[2, 3])
        <Machine on the free string of 9 sites, with 2 dead measurements>
        """
        kept = {
            "plant": [self._plants[j] for j in range(self._sites.count)],
            "boundary": self.boundary,
            "dead_inputs": _list_dead_entries(self.dead_inputs),
            "dead_measurements": _list_dead_entries(self.dead_measurements),
        }
        unknown = set(changes) - set(kept)
        if unknown:
            raise TypeError(f"replace takes {', '.join(kept)}, but not {min(unknown)}")
        arguments: dict[str, Any] = kept | changes
        return Machine(mask=self.mask, **arguments)

    def to_control(self, *, state_feedback: bool = False) -> "control.StateSpace":
        """Return the python-control system from [w; u] to [zeta; y], as for `LTSIPlant.to_control`.

        Each signal is stacked over the present sites, in row-major order.
        """
        whole = finite_plant(self, state_feedback)
        seen = "x" if state_feedback else "y"
        return export.to_control(
            whole.block("A"),
            {"w": whole.block("B1"), "u": whole.block("B2")},
            {"zeta": whole.block("C1"), seen: whole.block("C2")},
            [[whole.block(f"D{i}{j}") for j in (1, 2)] for i in (1, 2)],
            state="x",
            dt=self.dt,
            place=self._sites,
            names=names_of(whole.typical),
        )

    def __repr__(self) -> str:
        dead = {"dead input": self._dead_inputs, "dead measurement": self._dead_measurements}
        faults = " and ".join(
            counted(int(is_dead.sum()), noun) for noun, is_dead in dead.items() if is_dead.any()
        )
        differ = "" if self._plants.is_uniform else " that differ"
        with_faults = f", with {faults}" if faults else ""
        return f"<Machine on {self._sites}{differ}{with_faults}>"


def _list_dead_entries(dead: Array) -> list[list[int]]:
    """List dead entries, by whole sites where possible, since those fit other plants too."""
    whole = np.asarray(dead.all(axis=-1))
    return np.argwhere(whole).tolist() + np.argwhere(dead & ~whole[..., None]).tolist()


def sites_of(machine: Machine) -> Sites:
    return machine._sites


def plants_of(machine: Machine) -> PerSite[LTSIPlant]:
    """Return the plants of the machine's sites, as the user gave them."""
    return machine._plants


def dead_sites(machine: Machine) -> Array:
    """Return which sites have a dead input or measurement."""
    return np.hstack([machine._dead_inputs, machine._dead_measurements]).sum(axis=1) > 0


def faults_of(machines: Sequence[Machine], state_feedback: bool = False) -> Faults:
    """Return the faults that all the `machines` have, among the signals that a controller reads."""
    found = []
    for machine in machines:
        plant = machine._plants.kinds[0]
        blind = machine._dead_measurements
        if state_feedback:
            partly = blind.any(axis=1) & ~blind.all(axis=1)
            if partly.any():
                raise ValueError(
                    f"a controller that reads x has no y, of which only a part is dead at "
                    f"{machine._sites.named(np.flatnonzero(partly))}; make the whole site's "
                    "measurement dead, or use output feedback"
                )
            plant = measuring_state(plant)
            blind = np.broadcast_to(blind[:, :1], (len(blind), plant.nstates))
        for entry, offset in parts_of(plant).notes.needs:
            _, (signs,) = machine._sites.sources(np.array([offset]))
            blind = blind | np.outer(signs == 0, np.arange(blind.shape[1]) == entry)
        found.append(Faults.of(parts_of(plant), machine._dead_inputs, blind))
    return reduce(Faults.shared_with, found)


def finite_plant(
    machine: Machine, state_feedback: bool = False, unfed: Array | None = None
) -> FinitePlant:
    """Return the machine as a controller meets it, which reads y, or with `state_feedback`, x.

    That controller may leave integrals `unfed`, by site. Those of dead measurements always are.
    """
    plants = machine._plants
    if state_feedback:
        if len({P.nstates for P in plants.kinds}) > 1:
            raise ValueError("with state_feedback, the plants must have one number of states")
        plants = plants.map(measuring_state)
    plants = PerSite(with_equal_states(plants.kinds), plants.which)
    faults = faults_of([machine], state_feedback)
    faults = faults._replace(unfed=np.zeros_like(faults.unfed) if unfed is None else unfed)
    return FinitePlant(without_dead(plants, machine._sites, faults), machine._sites)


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
    boundary = default.boundary if boundary is None else boundary
    if sites is None or as_sites(sites, 0) == default.shape:
        return Machine(plant, mask=default.mask, boundary=boundary)
    return Machine(plant, sites, boundary=boundary)


def _as_plants_on(
    value: Any, sites: Any, mask: Any, boundary: Any
) -> tuple[PerSite[LTSIPlant], Sites]:
    """Return one plant for all sites, or one for each, in nested lists or in row-major order."""
    if isinstance(value, LTSIPlant | str) or not isinstance(value, Iterable):
        (plant,) = as_plants(value)
        if sites is None and mask is None:
            raise TypeError("sites is missing; give the size of the lattice, or a plant per site")
        lattice = Sites.of(sites, boundary, _dimension([plant]), mask)
        return PerSite.alike(plant, lattice.count), lattice
    require_ordered(value, "plant")
    nested = np.array(list(value), dtype=object)
    if mask is not None and nested.size == (marks := as_array(mask, "mask")).size and marks.any():
        listed = nested.ravel()[marks.ravel() != 0]
    else:
        listed = nested.ravel()
    plants = PerSite.of(as_plants(listed))
    sites = nested.shape if sites is None and mask is None else sites
    lattice = Sites.of(sites, boundary, _dimension(plants.kinds), mask)
    if nested.shape not in (lattice.shape, (math.prod(lattice.shape),), (lattice.count,)):
        wanted = f"sites is {sites}" if mask is None else f"mask has {lattice.count} sites"
        raise ValueError(
            f"plant holds {'x'.join(map(str, nested.shape))} plants, but {wanted}; give one plant "
            "for all sites, or one for each"
        )
    return plants, lattice


def _dimension(plants: Iterable[LTSIPlant]) -> int:
    return common_dimension(G.dimension for P in plants for G in parts_of(P).blocks.values())


# Errors of sampling, beside the change of a state in one step. An end's is local. That of sites
# which differ is everywhere, and breaks what the model conserves.
_AT_THE_ENDS = 1e-3
_BETWEEN_SITES = 1e-6
_LONGEST_AXIS = 24  # sites, which show the ends of any larger box of equal ones


def warn_of_misreading(plants: PerSite[LTSIPlant], sites: Sites) -> None:
    """Warn if the taps of these plants on these sites are not the machine that the model means."""
    if any(_mirrors_a_cell(plant, sites) for plant in plants.kinds):
        warn(
            f"the ends of {sites} mirror whole cells without turning them round, so this is not "
            "the grouped plant with mirrored ends; use open ends, and give the first and last "
            "cells plants of their own"
        )
    error, tolerance = _sampling_error(plants, sites)
    if error > tolerance:
        warn(
            f"'zoh' has sampled each site as if all its neighbours were there and like it, so on "
            f"{sites} a step is off by {error:.2g} of its size; use a shorter dt, or "
            "method='on_site', or for equal sites, ends that are mirrored"
        )


def _mirrors_a_cell(plant: LTSIPlant, sites: Sites) -> bool:
    """Return whether an end mirrors a whole cell of grouped sites.

    The first site beyond a fixed end is zero, in a cell or not.
    """
    for ends, reach in zip(sites.ends, parts_of(plant).notes.cell_reach, strict=False):
        if ("free" in ends and reach > 0) or ("fixed" in ends and reach > 1):
            return True
    return False


def _sampling_error(plants: PerSite[LTSIPlant], sites: Sites) -> tuple[float, float]:
    """Compare a step from a random state with that of the whole machine's own exponential.

    Return the relative error, and how much of it is tolerated.
    """
    rates = [rate for P in plants.kinds if (rate := parts_of(P).notes.rates) is not None]
    if len(rates) < len(plants.kinds) or not any(rate.extent for rate in rates):
        return 0.0, 0.0
    n = max(rate.shape[0] for rate in rates)
    paddings = [np.eye(n, rate.shape[0]) for rate in rates]
    continuous = [E @ rate @ E.T for E, rate in zip(paddings, rates, strict=True)]
    changes = [
        E @ (P.A[: E.shape[1], : E.shape[1]] - 1) @ E.T
        for E, P in zip(paddings, plants.kinds, strict=True)
    ]
    are_alike = all(rate.is_close(continuous[0]) for rate in continuous)
    which = plants.which
    if are_alike:
        sites = sites.with_short_axes(_LONGEST_AXIS)
        which = which[: sites.count]

    def whole(blocks: list[SpatialTF]) -> Sparse:
        return fold_onto_sites(PerSite(tuple(blocks), which), sites)

    units = balancing(entry_sizes(continuous[0]))
    state = (np.random.default_rng(0).standard_normal((sites.count, n)) * units).ravel()
    exact = scipy.sparse.linalg.expm_multiply(whole(continuous), state) - state
    errors = np.abs(whole(changes) @ state - exact).reshape(-1, n).max(axis=0)
    sizes = nonzero(np.abs(exact).reshape(-1, n).max(axis=0))
    cut = max(parts_of(P).notes.cut_error for P in plants.kinds)
    tolerance = _AT_THE_ENDS if are_alike else _BETWEEN_SITES
    return float((errors / sizes).max()), max(tolerance, 10 * cut)
