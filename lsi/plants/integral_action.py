"""Integrators that a design sees as a part of the plant, and a site runs in its controller."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.names import Names
from lsi._numerics.matrices import spectral_radius
from lsi._numerics.scaling import equilibrate
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.plants.parts import SIGNALS, Parts
from lsi.spatial.folding import by_link, has_even_taps, stacked_taps
from lsi.spatial.local_system import LocalSystem, gain_block, static
from lsi.spatial.offsets import box
from lsi.spatial.sites import PerSite, Sites
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.symmetry import generic_frequencies
from lsi.spatial.taps import (
    Taps,
    as_block,
    as_weight,
    counted,
    entry_sizes,
    size_of,
    symbol,
    taps_of,
)

LEAK_REMEDY = "let the integrals leak, with with_integral_action(leak=...)"

Law = TypeVar("Law", bound=LocalSystem)

_FREQUENCIES_PER_HOP = 8  # from 0 to pi, at which a leak is scanned
_BESIDE_ONE = 1e-7, 1e-8  # of z; a response with a zero at z = 1 falls tenfold between them
_RANK_LOSS = 1e-11  # a singular value of an equilibrated matrix, well above its rounding


class IntegralAction(NamedTuple):
    """The measurements that are `held` at zero, the weight W on their integrals, and their leak."""

    held: list[int]
    W: SpatialTF
    leak: SpatialTF


def retention(plant: Parts) -> SpatialTF:
    """Return ``1 - dt leak``: what the next step keeps of the integrals."""
    return plant.blocks["A"][plant.own_states :, plant.own_states :]


def leaking_integrals(plant: Parts) -> Array:
    """Mark the integrals that leak or average."""
    kept = retention(plant)
    return entry_sizes(kept - np.eye(kept.shape[0])).sum(axis=1) > 0


def split(plant: Parts) -> tuple[Parts, IntegralAction | None]:
    """Return the plant without integral action, and that action. Builders change only the first."""
    integrator = plant.notes.integrator
    if integrator is None:
        return plant, None
    n = plant.own_states
    C1 = plant.blocks["C1"]
    rows = int(entry_sizes(C1)[:, n:].any(axis=1).argmax())
    sizes = {"x": n, "y": integrator.shape[1], "zeta": rows}
    blocks = {
        name: plant.blocks[name][: sizes.get(to), : sizes.get(source)]
        for name, (to, source) in SIGNALS.items()
    }
    names = Names(
        {signal: labels[: sizes.get(signal)] for signal, labels in plant.notes.names.items()}
    )
    notes = attrs.evolve(plant.notes, names=names, integrator=None)
    leak = (np.eye(len(integrator)) - retention(plant)) / (plant.dt or 1.0)
    action = IntegralAction(integrator.argmax(axis=1).tolist(), C1[rows:, n:], leak)
    return Parts(blocks, plant.dt, notes), action


def add_integrators(plant: Parts, measurements: Any, weight: Any, leak: Any) -> Parts:
    """Add integrators to a plant, as `LTSIPlant.with_integral_action` describes."""
    plant, earlier = split(plant)
    held = plant.notes.names.indices("y", plant.size("y"), measurements, "measurements")
    _, W, leak = as_action(held, weight, leak)
    if earlier:
        if set(held) & set(earlier.held):
            raise ValueError("the plant already integrates one of these measurements")
        held = earlier.held + held
        W = SpatialTF.block([[earlier.W, 0], [0, W]])
        leak = SpatialTF.block([[earlier.leak, 0], [0, leak]])
    return rejoin(plant, IntegralAction(held, W, leak))


def as_action(held: list[int], weight: Any, leak: Any) -> IntegralAction:
    """Read a user's `weight` and `leak` for the integrals of the measurements that are `held`."""
    size = size_of("measurements", len(held), "item")
    W = as_block(as_weight(weight, "weight", size), "weight", columns=size)
    if not entry_sizes(W).any(axis=0).all():
        raise ValueError("weight is zero on an integral, which then has no reason to settle")
    return IntegralAction(held, W, as_block(as_weight(leak, "leak", size), "leak", size, size))


def rejoin(plant: Parts, action: IntegralAction | None) -> Parts:
    """Undo `split`, if the plant still allows that integral action."""
    if action is None:
        return plant
    p = plant.size("y")
    if max(action.held) >= p:
        raise ValueError(
            f"y[{max(action.held)}] has integral action, but y now has only {p} per site"
        )
    joined = with_integrals(plant, action)
    _require_steady_state(plant, action.held, action.leak)
    return joined


def with_integrals(plant: Parts, action: IntegralAction) -> Parts:
    """Append the integrals to the plant's states, measurements and regulated outputs."""
    names = plant.notes.names
    p = plant.size("y")
    held, W, leak = action
    kept = np.eye(len(held)) - (plant.dt or 1.0) * leak
    _require_fading(kept)
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.blocks.values()
    S = (plant.dt or 1.0) * np.eye(p)[held]
    one = np.eye(len(held))
    block = SpatialTF.block

    def above_zeros(G: SpatialTF, rows: int) -> SpatialTF:
        return block([[G], [np.zeros((rows, G.shape[1]))]])

    blocks = {
        "A": block([[A, 0], [S @ C2, kept]]),
        "B1": block([[B1], [S @ D21]]),
        "B2": block([[B2], [S @ D22]]),
        "C1": block([[C1, 0], [0, W]]),
        "C2": block([[C2, 0], [0, one]]),
        "D11": above_zeros(D11, W.shape[0]),
        "D12": above_zeros(D12, W.shape[0]),
        "D21": above_zeros(D21, len(held)),
        "D22": above_zeros(D22, len(held)),
    }
    integrals = [f"{names.of_entry('y', i)} integral" for i in held]
    names = names.extended("x", integrals).extended("y", integrals)
    names = names.extended("zeta", integrals if W.shape == one.shape else ["integral"] * W.shape[0])
    return Parts(blocks, plant.dt, attrs.evolve(plant.notes, names=names, integrator=S))


def _require_fading(kept: SpatialTF) -> None:
    """Refuse a leak under which the integrals, of which so much is `kept` per step, grow."""
    dimension = max(kept.dimension, 1)
    count = _FREQUENCIES_PER_HOP * kept.extent
    thetas = np.pi / max(count, 1) * box([-count] * dimension, [count] * dimension)
    radii = spectral_radius(symbol(kept, thetas))
    if radii.max() > 1 + STABILITY_MARGIN:
        raise ValueError(
            f"with this leak, the integrals grow {radii.max():.6g} times per step at theta = "
            f"{np.abs(thetas[radii.argmax()]).round(4).tolist()}; it must lie between 0 and 2 / dt "
            "at every theta, and so average with minus a laplacian"
        )


def _require_steady_state(plant: Parts, held: list[int], leak: SpatialTF) -> None:
    """Raise unless constant inputs can set the `held` measurements at will, where nothing leaks."""
    listed = ", ".join(plant.notes.names.of_entry("y", i) for i in held)
    if len(held) > plant.size("u") and not leak.offsets:
        raise ValueError(
            f"{counted(plant.size('u'), 'input')} per site cannot hold all of {listed} at zero; "
            "choose as many with measurements="
        )
    A, _, B2, _, C2, *_, D22 = plant.blocks.values()
    steady = SpatialTF.block([[A - 1, B2, 0], [C2[held], D22[held], leak]])
    _, rows, columns = equilibrate(entry_sizes(steady)[None])
    dimension = max(steady.dimension, 1)
    corners = np.pi * box([0] * dimension, [1] * dimension)
    thetas = np.vstack([generic_frequencies(dimension, 1), corners])
    values = symbol(steady, thetas) * np.outer(rows, columns)
    whole = np.linalg.matrix_rank(values, _RANK_LOSS)
    motion = np.linalg.matrix_rank(values[:, : A.shape[0]], _RANK_LOSS)
    lacking = whole < motion + len(held)
    way_out = LEAK_REMEDY
    if leak.offsets and lacking[1] and _has_steady_gain(plant, held):
        lacking[1] = False  # what is hidden at theta = 0 is then a drift
    if not lacking.any():
        return
    if lacking[0] and not _has_steady_gain(plant, held):
        problem = f"no constant input can set {listed}"
    elif lacking[0]:
        way_out = "let the integrals leak and average, as with leak=0.002 - 0.1 * laplacian"
        problem = (
            f"constant inputs can set {listed} at theta = 0, where all sites move together, but "
            "not differently from site to site"
        )
    else:
        where = thetas[lacking.argmax()].round(4).tolist()
        problem = f"no constant input can set {listed} at theta = {where}"
    raise ValueError(
        f"{problem}, so an integrator would wind up; {way_out}, or choose other measurements"
    )


def _has_steady_gain(plant: Parts, held: list[int]) -> bool:
    """Return whether inputs set those measurements at theta = 0, even if an unseen state drifts."""
    A, _, B2, _, C2, *_, D22 = plant.blocks.values()
    G = LocalSystem(A, B2, C2[held], D22[held])
    theta = np.zeros(G.dimension) if G.dimension > 1 else 0
    near, nearer = (np.linalg.svd(G(1 + step, theta))[1][-1] for step in _BESIDE_ONE)
    return bool(nearer > near / 2)


def on_the_state(plant: Parts) -> Array | None:
    """Return the plant's integrator for a controller that reads x."""
    count = plant.notes.integrals
    if not count:
        return None
    if plant.notes.whole:
        raise ValueError(
            "on a machine from matrices, a controller that reads x cannot integrate y; make the "
            "states measurements, and use output feedback"
        )
    A, B1, B2 = (plant.blocks[name][-count:] for name in ("A", "B1", "B2"))
    if B1.offsets or B2.offsets or A[:, :-count].extent:
        raise ValueError(
            "a controller that reads x can integrate only measurements of its own site's state; "
            "give those no noise, no D22 and no offsets, or use output feedback"
        )
    return symbol(A, np.zeros((1, max(A.dimension, 1))))[0, :, :-count].real


def controller_for(plant: Parts, law: LocalSystem, unfed: Array | None = None) -> LocalSystem:
    """Return the controller that forms any integrals itself, given the `law` that reads them as y.

    An integral that is `unfed` takes in no measurement. Unless it leaks, it is left out: its state
    stays zero.
    """
    integrator = plant.notes.integrator
    if integrator is None:
        return law
    kept = retention(plant)
    if unfed is not None:
        integrator = integrator * ~unfed[:, None]
        kept = np.diag(1.0 * (leaking_integrals(plant) | ~unfed)) @ kept
    count, p = integrator.shape
    block = SpatialTF.block
    A, B, C, D = law.blocks.values()
    return LocalSystem(
        block([[A, B[:, p:]], [np.zeros((count, law.order)), kept]]),
        block([[B[:, :p]], [integrator]]),
        block([[C, D[:, p:]]]),
        D[:, :p],
    )


def averaging_by_link(plant: Parts, sites: Sites) -> PerSite[Parts]:
    """Return the plant for each site, whose integrals average at the offsets of its links."""
    kept = PerSite.alike(retention(plant), sites.count)
    if not has_even_taps(kept, sites):
        return PerSite.alike(plant, sites.count)
    return by_link(kept, sites).map(partial(with_retention, plant))


def with_retention(plant: Parts, kept: SpatialTF) -> Parts:
    """Return the plant whose next step keeps this much of the integrals."""
    n = plant.own_states
    A = plant.blocks["A"]
    blocks = {"A": SpatialTF.block([[A[:n, :n], 0], [A[n:, :n], kept]])}
    return plant._replace(blocks=plant.blocks | blocks)


def beside_their_plants(
    laws: PerSite[Law], plant: Parts, sites: Sites
) -> PerSite[tuple[Law, Parts]]:
    """Pair each law with the `plant`, in the form whose averaging has the same kind of offsets."""
    is_shared = laws.is_uniform and not laws[0].communication_extent
    if sites.offsets_add or is_shared or has_even_taps(laws.map(gain_block), sites):
        return laws.map(lambda law: (law, plant))
    return laws.beside(averaging_by_link(plant, sites))


def averaging_taps(plant: Parts, dimension: int) -> Taps:
    """Return the taps from the neighbours' y to x+ by which the integrals average.

    They need links.
    """
    offsets, taps = taps_of(retention(plant), dimension)
    remote = offsets.any(axis=1)
    count = plant.notes.integrals
    before = (0, 0), (plant.own_states, 0), (plant.size("y") - count, 0)
    return Taps(offsets[remote], np.pad(taps[remote], before))


def has_integrals(plant: Parts, controller: LocalSystem) -> bool:
    """Return whether both the plant and the controller have integrators."""
    integrator = plant.notes.integrator
    return integrator is not None and controller.shape == (plant.size("u"), integrator.shape[1])


def unfed_in(plant: Parts, controller: LocalSystem) -> Array:
    """Mark the integrals that the `controller` leaves unfed, in the way of `controller_for`."""
    count = plant.notes.integrals
    nothing = np.zeros(count, dtype=bool)
    if not has_integrals(plant, controller) or controller.order < count:
        return nothing
    unfed = entry_sizes(controller.B[-count:]).sum(axis=1) == 0
    if not unfed.any():
        return nothing
    idle = static(SpatialTF(np.zeros((plant.size("u"), plant.size("y")))))
    wanted = controller_for(plant, idle, unfed)
    last = np.eye(controller.order)[-count:]
    fits = controller.A[-count:].is_close(wanted.A @ last) and controller.B[-count:].is_close(
        wanted.B
    )
    return unfed if fits and _search_integrals(plant, controller) is None else nothing


def integrals_in(plant: Parts, controller: LocalSystem, name: str) -> tuple[list[int], Array]:
    """Return the controller's states that hold the plant's integrals, and their factors on those.

    They may stand anywhere, and be scaled or mixed, unless their leaks differ.
    """
    found = _search_integrals(plant, controller)
    if found:
        return found
    unfed = unfed_in(plant, controller)
    if unfed.any():
        return list(range(controller.order - len(unfed), controller.order)), np.eye(len(unfed))
    raise ValueError(
        f"the plant has integral action, but the states of {name} are not its integrals; use "
        "the original plant, or a law that reads the integrals after y"
    )


def _search_integrals(plant: Parts, controller: LocalSystem) -> tuple[list[int], Array] | None:
    """Find the states of the `controller` that hold the plant's integrals, and their factors."""
    integrator = plant.notes.integrator
    kept = retention(plant)
    A, B, *_ = controller.blocks.values()
    assert integrator is not None
    one = np.eye(controller.order)
    origin = np.zeros((1, max(B.dimension, 1)))
    mixing = symbol(B.tap(origin[0]), origin)[0].real @ np.linalg.pinv(integrator)
    wanted = kept[0, 0] * one
    if controller.order >= len(integrator) and not kept.is_close(kept[0, 0]):
        last = one[:, -len(integrator) :]
        wanted = last @ kept @ last.T
    sums: list[int] = []
    for i in reversed(range(controller.order)):
        is_sum = A[i].is_close(wanted[i]) and B[i].is_close(mixing[[i]] @ integrator)
        if is_sum and np.linalg.matrix_rank(mixing[[i, *sums]]) > len(sums):
            sums.insert(0, i)
    M = mixing[sums]
    if len(sums) < len(integrator) or not (M @ kept).is_close(A[sums, sums] @ M):
        return None
    return sums, M


def law_for(plant: Parts, controller: LocalSystem, name: str) -> LocalSystem:
    """Return the law that reads the integrals as measurements, which undoes `controller_for`."""
    if not has_integrals(plant, controller):
        return controller
    A, B, C, D = controller.blocks.values()
    block = SpatialTF.block
    sums, mixing = integrals_in(plant, controller, name)
    one = np.eye(controller.order)
    others = np.delete(one, sums, axis=1)
    read = one[:, sums] @ mixing
    if not others.size:
        return static(block([[D, C @ read]]))
    A = others.T @ A
    B = others.T @ B
    return LocalSystem(A @ others, block([[B, A @ read]]), C @ others, block([[D, C @ read]]))


def averaging_pattern(plant: Parts, sites: Sites) -> Parts:
    """Return the plant whose integrals average over each link on which those of any site do."""
    each = averaging_by_link(plant, sites)
    if each.is_uniform:
        return each[0]
    offsets, taps = stacked_taps(each.map(retention), sites.dimension)
    return with_retention(plant, Taps(offsets, np.abs(taps).max(axis=0)).block())
