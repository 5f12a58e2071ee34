"""A loop on finitely many sites, which may differ in their plants and in their laws."""

from functools import cached_property
from operator import attrgetter
from typing import Any

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi.analysis.lattice.loop import ClosedLoop, lft
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.plant.drift import Drifts
from lsi.controllers.law import algebraic_loop, match_to_plant, match_to_sites, open_controller
from lsi.plants.finite import FinitePlant, are_even, have_modes, offsets_in
from lsi.plants.machine import Machine, finite_plant, plants_of, sites_of
from lsi.plants.plant import BLOCKS, parts_of
from lsi.plants.views import View
from lsi.spatial.folding import fold_onto_sites, has_even_taps, stacked_taps
from lsi.spatial.local_system import LocalSystem, gain_block, static
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import entry_sizes

_FEEDBACK = ("A", "B2", "C2", "D22")  # the blocks that decide stability


@attrs.frozen(eq=False, slots=False)
class FiniteLoop:
    """The closed loop of a machine's plants and laws.

    An `earlier` loop differs from this one only in w and zeta.
    """

    plant: FinitePlant
    laws: PerSite[LocalSystem]
    earlier: "FiniteLoop | None" = None

    @classmethod
    def of(cls, machine: Machine, controller: Any, name: str = "controller") -> "FiniteLoop":
        """Close the loop, once it is clear that the machine and the controller fit."""
        laws = open_controller(controller, name).laws_on(sites_of(machine), name)
        first, *others = plants_of(machine).kinds
        for plant in others:
            match_to_plant(plant, laws.kinds[0], name)
        matched, unfed = match_to_sites(first, laws, sites_of(machine), name)
        has_integrators = matched[0].shape != laws[0].shape
        seen = finite_plant(machine, laws[0].state_feedback, unfed if has_integrators else None)
        return cls(seen, matched)

    @property
    def sites(self) -> Sites:
        return self.plant.sites

    @property
    def is_uniform(self) -> bool:
        """Whether the taps of one plant and one law serve every site, as on a lattice."""
        if not (self.plant.is_uniform and self.laws.is_uniform):
            return False
        has_no_links = not self.laws[0].communication_extent
        return self.sites.offsets_add or has_no_links or self._has_even_law

    @cached_property
    def _has_even_law(self) -> bool:
        return has_even_taps(self.laws.map(gain_block), self.sites)

    @property
    def has_lattice(self) -> bool:
        """Whether `on_lattice` is the loop of at least most sites."""
        return self.sites.offsets_add or self.is_uniform

    def require_uniform(self) -> None:
        if not self.is_uniform:
            raise ValueError(
                "sites or laws that differ have no spatial frequency; verify one of them"
            )

    def __str__(self) -> str:
        if not self.has_lattice:
            return str(self.sites)
        if not self.plant.is_uniform:
            return f"{self.sites} that differ"
        return str(self.sites) if self.is_uniform else f"{self.sites}, whose laws differ"

    @property
    def order(self) -> int:
        """The number of states per site."""
        return self.plant.typical.nstates + self.laws.kinds[0].order

    @property
    def nstates(self) -> int:
        return self.plant.nstates + self.sites.count * self.laws[0].order

    @property
    def owners(self) -> Array:
        """The site of each state: first of the plant's, and then of the controller's."""
        of_laws = np.arange(self.sites.count).repeat(self.laws[0].order)
        return np.append(self.plant.entries("x").owners, of_laws)

    @property
    def law_states(self) -> Array:
        """The places (site, state) of the controller's states among those of `matrices`."""
        places = np.argsort(self._site_by_site)[self.plant.nstates :]
        return places.reshape(self.sites.count, self.laws[0].order)

    def by_site(self, rows: Array) -> Array:
        """Add up a value for each row of zeta, site by site."""
        return np.bincount(self.plant.entries("zeta").owners, rows, self.sites.count)

    @cached_property
    def reach(self) -> int:
        """The most hops of a plant and of a law together."""
        plants = max(plant.extent for plant in self.plant.plants.kinds)
        return plants + max(law.communication_extent for law in self.laws.kinds)

    @cached_property
    def on_lattice(self) -> ClosedLoop:
        """The infinite lattice of the plant, and of the law, that most sites have."""
        law = self.laws.kinds[self.laws.commonest]
        return ClosedLoop(self.plant.typical, law, self.sites.dimension)

    @cached_property
    def scan(self) -> Scan:
        """The scan over theta of the loop `on_lattice`."""
        if self.earlier:
            return self.earlier.scan.seen_as(self.plant.typical)
        return Scan(self.on_lattice, Drifts.of(self.plant.typical, self.sites.dimension))

    @property
    def has_stable_bulk(self) -> bool:
        """Whether `on_lattice` is stable, without which no effect of an end or a fault fades."""
        return not self.scan.drifts and self.scan.stability.is_sound

    @property
    def is_typical(self) -> Array:
        """Which sites have the plant and the law of `on_lattice`."""
        return self.plant.plants.is_commonest & self.laws.is_commonest

    def seen_through(self, view: View) -> "FiniteLoop":
        """Return this loop with other disturbances and regulated outputs."""
        return FiniteLoop(self.plant.seen_through(view), self.laws, self)

    @property
    def as_read(self) -> "FiniteLoop":
        """This loop with plants that hide what all its laws leave unread on purpose."""
        if not parts_of(self.plant.typical).notes.unread:
            return self
        return FiniteLoop(self.plant.as_read_by(self.laws.kinds), self.laws)

    @property
    def on_site(self) -> "FiniteLoop":
        """This loop with only the direct terms that need no link, which decide the algebraic loop.

        Behind a mirrored end, or round a short ring, a tap may lead back to the site itself.
        """
        offsets, taps = stacked_taps(self.laws.map(attrgetter("D")), self.sites.dimension)
        touched = sum(entry_sizes(D22).sum(axis=1) for D22 in self.plant.leaks.kinds) > 0
        sources, signs = self.sites.sources(offsets)
        factors = signs * (sources == np.arange(self.sites.count))
        direct = np.einsum("kj,jkmp->jmp", factors, taps[self.laws.which]) * touched
        kinds, which = np.unique(direct, axis=0, return_inverse=True)
        laws = PerSite(tuple(static(SpatialTF(D)) for D in kinds), which.ravel())
        return FiniteLoop(self.plant, laws)

    def only(self, kept: Array) -> "FiniteLoop":
        """Return the loop on the shorter line that is left of the `kept` sites."""
        return FiniteLoop(self.plant.only(kept), self.laws.only(kept))

    def offsets(self, *, whole: bool) -> Array:
        """Return the offsets of the blocks that decide stability, or with `whole` of all blocks."""
        return offsets_in(self._blocks(whole), self.sites.dimension)

    def is_even(self, axis: int, *, whole: bool) -> bool:
        """Return whether these blocks stay as they are when `axis` is reversed."""
        return are_even(self._blocks(whole), axis, self.sites.dimension)

    def has_modes(self, *, whole: bool) -> bool:
        """Return whether these blocks act on each of `Sites.modes` as on the lattice.

        A single site is simply taken whole. A mode that it hides is then a drift of the machine,
        whereas its lattice would hide that mode at every theta.
        """
        is_lattice = self.is_uniform and self.sites.count > 1
        return is_lattice and have_modes(self._blocks(whole), self.sites)

    def _blocks(self, whole: bool) -> list[SpatialTF]:
        plant_blocks = [
            getattr(self.plant.typical, name) for name in (BLOCKS if whole else _FEEDBACK)
        ]
        return [*plant_blocks, *self.on_lattice.controller.blocks.values()]

    @cached_property
    def feedthrough(self) -> PerSite[SpatialTF]:
        """``(I - D D22)^-1``."""
        direct = self.laws.map(lambda law: law.D)
        leaks = self.plant.leaks
        if any(leak.offsets for leak in leaks.kinds):
            pairs = direct.beside(leaks)
            if any((D @ leak).offsets for D in direct.kinds for leak in leaks.kinds):
                inverses = pairs.map(lambda pair: algebraic_loop(*pair))
                is_wide = any(D.extent or leak.extent for D, leak in pairs.kinds)
                if is_wide and not self.has_modes(whole=False) and not self._loops_on_site():
                    raise ValueError(
                        f"on {self.sites}, D22 and the direct term must both be on-site, unless "
                        "all sites are alike, and the loop is even and its ends are mirrored"
                    )
                return inverses
        return PerSite.alike(SpatialTF(np.eye(direct.kinds[0].shape[0])), self.sites.count)

    def _loops_on_site(self) -> bool:
        """Return whether every algebraic loop stays within a site.

        D22 must be on-site, and no direct term may read what it touches at another site.
        """
        leaks = self.plant.leaks.kinds
        origin = (0,) * self.sites.dimension
        remote = [law.D - law.D.tap(origin) for law in self.laws.kinds]
        return not any(leak.extent or (D @ leak).offsets for D in remote for leak in leaks)

    @cached_property
    def law_matrices(self) -> dict[str, Sparse]:
        """A, B, C and D of the whole controller."""
        return {
            name: fold_onto_sites(self.laws.map(attrgetter(name)), self.sites) for name in "ABCD"
        }

    @cached_property
    def matrices(self) -> tuple[Sparse, ...]:
        """(A, B, C, D) from w to zeta, site by site: each site's plant, and then its controller."""
        A, B, C, D = lft(
            self.plant.matrices,
            self.law_matrices,
            fold_onto_sites(self.feedthrough, self.sites),
            lambda rows: scipy.sparse.block_array(rows).tocsr(),
        )
        order = self._site_by_site
        A = A[order][:, order]
        A.eliminate_zeros()
        return A, B[order], C[:, order], D

    @property
    def control_channels(self) -> tuple[Sparse, Sparse]:
        """How another controller could drive and see the states of `matrices`: by u, y and xi.

        A state of the controller that only ever reads itself, at a blind site, counts as hidden.
        """
        plant = self.plant.matrices
        law = self.law_matrices
        seen = abs(scipy.sparse.hstack([plant[name] for name in ("C2", "D21", "D22")])).sum(axis=1)
        others = abs(law["A"]).sum(axis=1) - abs(law["A"].diagonal())
        is_blind = (abs(law["B"]).sum(axis=1) > 0) & (abs(law["B"]) @ seen + others == 0)
        seeing = scipy.sparse.diags_array(1.0 - is_blind)
        B, C = (scipy.sparse.block_diag([plant[name], seeing]) for name in ("B2", "C2"))
        order = self._site_by_site
        return scipy.sparse.csr_array(B)[order], scipy.sparse.csr_array(C)[:, order]

    @property
    def _site_by_site(self) -> Array:
        """The places of the states, among all of the plant's and then all of the controller's."""
        return np.argsort(self.owners, kind="stable")
