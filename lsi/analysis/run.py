"""Run a loop in time: step by step, or where it is linear, as one matrix.

With integral action, a design sees the integrators as the plant's last states. Under a reference,
limits or links, the controller has to keep them itself, and the plant's last states then only show
them.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array, Sparse
from lsi.analysis.lattice.loop import lft
from lsi.analysis.machine.loop import FiniteLoop
from lsi.controllers.law import OpenController, laws_by_link, wire
from lsi.controllers.limited import as_bounds_on
from lsi.controllers.links import Links
from lsi.controllers.stepping import Stepper, as_reference, on_sites, subtract_reference
from lsi.controllers.wiring import as_arrivals
from lsi.errors import NumericalError
from lsi.plants.integral_action import (
    beside_their_plants,
    controller_for,
    has_integrals,
    integrals_in,
)
from lsi.plants.machine import Machine, faults_of, plants_of
from lsi.plants.parts import Parts
from lsi.plants.plant import measuring_state, names_of, parts_of
from lsi.spatial.folding import Convolution, fold_onto_sites, is_stencil_faster
from lsi.spatial.layout import SignalLayout
from lsi.spatial.local_system import LocalSystem
from lsi.spatial.sites import PerSite
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import is_diagonal, taps_of


class Integrals(NamedTuple):
    """The `laws` with their integrators, and each site's map from its state to the integrals.

    Those have their `places` in x.
    """

    laws: PerSite[LocalSystem]
    reading: Array
    places: Array

    @classmethod
    def of(cls, plant: Parts, loop: FiniteLoop, controller: OpenController) -> "Integrals":
        def with_integrators(law: LocalSystem, plant: Parts) -> tuple[LocalSystem, Array]:
            law = law if has_integrals(plant, law) else controller_for(plant, law)
            sums, mixing = integrals_in(plant, law, "controller")
            return law, np.linalg.solve(mixing, np.eye(law.order)[sums])

        given = beside_their_plants(controller.laws_on(loop.sites), plant, loop.sites)
        found = given.map(lambda pair: with_integrators(*pair))
        readings = np.array([reading for _, reading in found.kinds])[found.which]
        return cls(found.map(lambda pair: pair[0]), readings, loop.plant.integrals)

    def state_for(self, x: Array) -> Array:
        """Return the controller's state, which is at rest but for the integrals of this x."""
        return np.einsum("sij,sj->si", np.linalg.pinv(self.reading), x.flat[self.places])

    def show(self, state: Array, x: Array) -> None:
        x.flat[self.places] = np.einsum("sij,sj->si", self.reading, state)


Batch = dict[str, Array]
"""The signals of some steps, each (step, count, size)."""

_DENSE_SPEEDUP = 5  # per entry
_SPARSE_OVERHEAD = 20_000  # dense entries that take as long as SciPy's call does


def linear_batches(
    loop: FiniteLoop, x: Array, loads: Iterable[Array], keep: Collection[str], is_live: Array
) -> Iterator[Batch]:
    """Yield the linear loop's signals for each batch of `loads`.

    It has "x", "xi", "u" and "w", and what else is to `keep`.
    """
    P = loop.plant.matrices
    shapes = {name: loop.plant.layout(name).inner for name in ("x", "w", "u", "y", "zeta")}
    shapes["xi"] = loop.sites.count, loop.laws[0].order
    A, B, maps = _close_loop(loop)
    maps = {name: maps[name] for name in maps if name == "u" or name in keep}
    state = np.zeros(A.shape[0])
    state[: x.size] = x.ravel()
    for w in loads:
        flat = w.reshape(len(w), P["B1"].shape[1])
        states = np.empty((len(w) + 1, len(state)))
        states[0] = state
        states[1:] = (B @ flat.T).T
        for before, after in itertools.pairwise(states):
            after += A @ before
        state = states[-1]
        states = states[:-1]
        signals = {name: (C @ states.T + D @ flat.T).T for name, (C, D) in maps.items()}
        signals["u"] *= is_live.ravel()
        signals |= {"x": states[:, : x.size], "xi": states[:, x.size :], "w": flat}
        yield {name: samples.reshape(len(w), *shapes[name]) for name, samples in signals.items()}


def _close_loop(loop: FiniteLoop) -> tuple[Any, Any, dict[str, tuple[Any, Any]]]:
    """Return A and B, with the plant's states first, and (C, D) for each output."""
    P = loop.plant.matrices
    stack = partial(scipy.sparse.block_array, format="csr")
    inputs = scipy.sparse.eye_array(P["B2"].shape[1], format="csr")
    outputs = {
        "C1": stack([[P["C1"]], [P["C2"]], [0 * P["B2"].T]]),
        "D11": stack([[P["D11"]], [P["D21"]], [0 * P["D22"].T @ P["D21"]]]),
        "D12": stack([[P["D12"]], [P["D22"]], [inputs]]),
    }
    A, B, C, D = lft(
        P | outputs, loop.law_matrices, fold_onto_sites(loop.feedthrough, loop.sites), stack
    )
    ends = np.cumsum([0, P["C1"].shape[0], P["C2"].shape[0], inputs.shape[0]])
    rows = dict(zip(("zeta", "y", "u"), map(slice, ends, ends[1:]), strict=True))
    maps = {name: (_fastest(C[selected]), _fastest(D[selected])) for name, selected in rows.items()}
    return _fastest(A), _fastest(B), maps


def _fastest(matrix: Sparse) -> Any:
    is_small = np.prod(matrix.shape) <= _SPARSE_OVERHEAD + _DENSE_SPEEDUP * matrix.nnz
    return matrix.toarray() if is_small else matrix


@attrs.frozen(eq=False)
class Run:
    """One simulation of a loop on its sites.

    The plant receives u within `bounds`, and only where it `is_live`. The `law` `reads` so many
    entries of y, and sees zero where it is `blind`.
    """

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
        controller: OpenController,
        steps: int,
        seed: Any,
        u_limits: Any,
        reference: Any,
        links: Links,
        arrivals: Any,
    ) -> "Run":
        """Set up a run from the arguments of `simulate`."""
        linear = controller.linear
        limits = controller.limits
        sites = loop.sites
        plant = plants_of(machine)[0]
        plant = measuring_state(plant) if linear.state_feedback else plant
        laws = loop.laws
        integrals = None
        has_links = links != Links() or arrivals is not None
        if parts_of(plant).notes.integrals and (limits or has_links or reference is not None):
            integrals = Integrals.of(parts_of(plant), loop, controller)
            laws = integrals.laws
        wiring = None
        reads = laws[0].shape[1]
        if has_links:
            laws, wiring = wire(controller, laws, sites, links)
            wiring = None if wiring.is_perfect and arrivals is None else wiring
        if wiring:
            for D22 in loop.plant.leaks.kinds:
                wiring.require_no_algebraic_loop(D22[:reads])
            loop = attrs.evolve(loop, laws=laws_by_link(loop.laws, sites)).on_site
            if arrivals is not None:
                arrivals = as_arrivals(arrivals, sites, len(wiring.offsets), (steps,))
        bounds = None
        if u_limits is not None:
            bounds = as_bounds_on(u_limits, "u_limits", loop.plant.layout("u"))
            bounds = on_sites(bounds, sites, "u_limits")
        if limits or u_limits is not None:
            _require_simple(loop.feedthrough.kinds)
        limits = limits and limits.sampled_at(machine.dt)
        faults = faults_of([machine], linear.state_feedback)
        stepper = Stepper(laws, sites, wiring, seed, limits)
        names = names_of(plant)
        names = names.replaced(y=names.get("y", ())[:reads])
        read = SignalLayout.of(sites, loop.plant.layout("y").signal, reads, names)
        return cls(
            loop,
            stepper,
            reads,
            integrals,
            as_reference(reference, read, steps),
            arrivals,
            bounds,
            ~faults.inputs,
            faults.measurements[:, :reads] if faults.measurements.any() else None,
        )

    def batches(
        self, x: Array, loads: Iterable[Array], keep: Collection[str]
    ) -> Iterator[tuple[range, Batch]]:
        """Yield the steps of each batch, and its signals to `keep`.

        The `loads` come in batches too.
        """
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
                is_finite = np.all(
                    [np.isfinite(signal).all(axis=(1, 2)) for signal in watched], axis=0
                )
                step = start + is_finite.argmin()
                raise NumericalError(
                    f"the simulation overflowed at step {step}: the loop is unstable"
                )
            steps = range(start, start + len(batch["x"]))
            yield steps, batch
            start = steps.stop

    def _steps(self, x: Array, loads: Iterable[Array], with_zeta: bool) -> Iterator[Batch]:
        """Yield the signals step by step, as batches of one step."""
        law = self.law
        plant = self.loop.plant
        acting = plant.acting
        sense = acting("C2", "D21")
        move = acting("A", "B1", "B2")
        weigh = acting("C1", "D11", "D12")
        leak = acting("D22") if any(D22.offsets for D22 in plant.leaks.kinds) else None
        resolve = Convolution(self.loop.feedthrough, plant.sites)
        if self.integrals:
            law.state = self.integrals.state_for(x)
        for t, w in enumerate(loads):
            law.begin(None if self.arrivals is None else self.arrivals[t])
            y = sense(x, w)
            u = law.command(subtract_reference(y[:, : self.reads], self.reference, t, self.blind))
            u = sent = law.limited(resolve(u) if leak else u)
            u = self.is_live * (u if self.bounds is None else np.clip(u, *self.bounds))
            if leak:
                y = y + leak(u)
                sent = law.limited(
                    law.command(
                        subtract_reference(y[:, : self.reads], self.reference, t, self.blind)
                    )
                )
            law.end(sent)
            signals = {"x": x, "xi": law.state, "u": u, "y": y, "w": w}
            signals |= {"zeta": weigh(x, w, u)} if with_zeta else {}
            yield {name: signal[None] for name, signal in signals.items()}
            x = move(x, w, u)
            if self.integrals:
                self.integrals.show(law.state, x)


def _require_simple(inverses: Iterable[SpatialTF]) -> None:
    """Refuse a loop for which clipping the linear solution does not solve the clipped loop."""
    for inverse in inverses:
        if inverse.extent or not is_diagonal(inverse) or taps_of(inverse, 0).matrices.min() < 0:
            raise ValueError(
                "u_limits would cut an algebraic loop through D22 that has no simple solution; "
                "delay the measurement by a step"
            )
