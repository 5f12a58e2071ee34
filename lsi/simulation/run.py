"""A plant and its controller, step by step."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from lsi.algebra.transfer.spatial_tf import SpatialTF
from lsi.algebra.transfer.taps import is_diagonal, taps_of
from lsi.analysis.finite.loop import FiniteLoop
from lsi.base.arguments import Array
from lsi.errors import NumericalError
from lsi.lattices.folding import Convolution, is_stencil_faster, side_by_side
from lsi.limits.bounds import as_bounds, on_sites
from lsi.limits.law import unwrapped
from lsi.links.links import Links
from lsi.links.traffic import as_arrivals
from lsi.links.wiring import Wiring
from lsi.plants.machine import Machine, faults_of, plants_of
from lsi.plants.plant import measuring_state, names_of, parts_of
from lsi.simulation.integrals import Integrals
from lsi.simulation.linear import Batch, linear_batches
from lsi.simulation.reference import as_reference, less
from lsi.simulation.stepping import Stepper


@attrs.frozen(eq=False)
class Run:
    """The plant receives u within `bounds`, and only where it `is_live`. The `law` `reads` so many
    entries of y, and sees zero where it is `blind`."""

    loop: FiniteLoop
    law: Stepper
    reads: int
    integrals: Integrals | None
    reference: list[tuple[Any, Array]]
    arrivals: Array | None
    bounds: Array | None
    is_live: Array
    blind: Array | None

    @classmethod
    def of(
        cls,
        machine: Machine,
        loop: FiniteLoop,
        controller: Any,
        steps: int,
        seed: Any,
        u_limits: Any,
        reference: Any,
        links: Links,
        arrivals: Any,
    ) -> "Run":
        """From the arguments of `simulate`."""
        (linear, limits), sites, plant = unwrapped(controller), loop.sites, plants_of(machine)[0]
        plant = measuring_state(plant) if linear.state_feedback else plant
        laws, integrals, has_links = loop.laws, None, links != Links() or arrivals is not None
        if parts_of(plant).notes.integrals and (limits or has_links or reference is not None):
            laws = (integrals := Integrals.of(parts_of(plant), loop, linear)).laws
        wiring, reads, names = None, laws[0].shape[1], names_of(plant)
        if has_links:
            wiring = Wiring.of(links, laws, sites.dimension, linear.link_delays)
            wiring = None if wiring.is_perfect and arrivals is None else wiring
        if wiring:
            for D22 in loop.plant.block("D22").kinds:
                wiring.require_no_algebraic_loop(D22[:reads])
            loop = loop.on_site
            if arrivals is not None:
                arrivals = as_arrivals(arrivals, sites, len(wiring.offsets), (steps,))
        bounds = None
        if u_limits is not None:
            bounds = as_bounds(u_limits, "u_limits", names, plant.ninputs, sites.shape)
            bounds = on_sites(bounds, sites, "u_limits")
        if limits or u_limits is not None:
            _require_simple(loop.feedthrough.kinds)
        limits = limits and limits.sampled_at(machine.dt)
        faults = faults_of([machine], linear.state_feedback)
        return cls(
            loop,
            Stepper(laws, sites, wiring, seed, limits),
            reads,
            integrals,
            as_reference(
                reference, sites, names.replaced(y=names.get("y", ())[:reads]), "y", reads, steps
            ),
            arrivals,
            bounds,
            ~faults.inputs,
            faults.measurements[:, :reads] if faults.measurements.any() else None,
        )

    def batches(
        self, x: Array, loads: Iterable[Array], keep: Collection[str]
    ) -> Iterator[tuple[range, Batch]]:
        """The steps of each, and its signals to `keep`. The `loads` come in batches too."""
        is_linear = self.law.is_linear and self.bounds is None and not self.reference
        has_stencil = self.loop.is_uniform and is_stencil_faster(self.loop.sites, self.loop.order)
        if is_linear and not self.integrals and not has_stencil:
            batches = linear_batches(self.loop, x, loads, keep, self.is_live)
        else:
            batches = self._steps(x, itertools.chain.from_iterable(loads), "zeta" in keep)
        start = 0
        for batch in batches:
            watched = [batch["x"], batch["xi"], batch["u"]]
            if not all(np.isfinite(signal).all() for signal in watched):
                is_finite = np.isfinite(np.concatenate(watched, axis=2)).all(axis=(1, 2))
                step = start + is_finite.argmin()
                raise NumericalError(
                    f"the simulation overflowed at step {step}: the loop is unstable"
                )
            yield (steps := range(start, start + len(batch["x"]))), batch
            start = steps.stop

    def _steps(self, x: Array, loads: Iterable[Array], with_zeta: bool) -> Iterator[Batch]:
        """Batches of one step."""
        law, plant, acting = self.law, self.loop.plant, self._acting
        sense, move, weigh = (
            acting("C2", "D21"),
            acting("A", "B1", "B2"),
            acting("C1", "D11", "D12"),
        )
        leak = acting("D22") if any(P.D22.offsets for P in plant.plants.kinds) else None
        resolve = Convolution(self.loop.feedthrough, plant.sites)
        if self.integrals:
            law.state = self.integrals.state_for(x)
        for t, w in enumerate(loads):
            law.begin(None if self.arrivals is None else self.arrivals[t])
            y = sense(side_by_side(x, w))
            u = law.command(less(y[:, : self.reads], self.reference, t, self.blind))
            u = sent = law.limited(resolve(u) if leak else u)
            u = self.is_live * (u if self.bounds is None else np.clip(u, *self.bounds))
            if leak:
                y = y + leak(u)
                sent = law.limited(
                    law.command(less(y[:, : self.reads], self.reference, t, self.blind))
                )
            law.end(sent)
            known = side_by_side(x, w, u)
            signals = {"x": x, "xi": law.state, "u": u, "y": y, "w": w}
            signals |= {"zeta": weigh(known)} if with_zeta else {}
            yield {name: signal[None] for name, signal in signals.items()}
            x = move(known)
            if self.integrals:
                self.integrals.show(law.state, x)

    def _acting(self, *names: str) -> Convolution:
        plant = self.loop.plant
        rows = plant.plants.map(lambda P: SpatialTF.block([[P.blocks[name] for name in names]]))
        return Convolution(rows, plant.sites)


def _require_simple(inverses: Iterable[SpatialTF]) -> None:
    """Only then is the cut solution of the linear loop also that of the loop with the cut."""
    for inverse in inverses:
        if inverse.extent or not is_diagonal(inverse) or taps_of(inverse, 0).matrices.min() < 0:
            raise ValueError(
                "u_limits would cut an algebraic loop through D22 that has no simple solution; "
                "delay the measurement by a step"
            )
