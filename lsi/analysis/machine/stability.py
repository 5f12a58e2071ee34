"""Whether a loop on a machine is stable.

- If it is periodic, or even with mirrored ends, its poles are the lattice's at `Sites.modes`.
- So they are for equal sites on a graph that the line covers. A large one takes the line's verdict.
- If it is one-sided, they are those of the blocks on the diagonal.
- If it is a long line, a short one proves it stable, or leads to a pole that proves it unstable.
- Any other needs the eigenvalues of the whole matrix, and only that is not linear in the sites.
"""

import logging

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._base.resources import require_memory
from lsi._numerics.poles import irreducible_blocks, nearest_pole, spectrum
from lsi._numerics.time_scales import hidden_subspaces
from lsi._numerics.unit_circle import STABILITY_MARGIN, Clusters, poles_on_the_circle
from lsi.analysis.lattice.stability import Scan
from lsi.analysis.loop import Verdict
from lsi.analysis.machine.loop import FiniteLoop
from lsi.analysis.machine.stand_in import stand_ins
from lsi.analysis.plant.drift import Drifts
from lsi.errors import TooLargeError
from lsi.spatial.box import box_of
from lsi.spatial.graph import Graph

MOST_DENSE = 4000
"""The states of one irreducible block, whose eigenvalues then take about a minute."""

_LONG_LINE_STATES = 600  # up to here, the whole string is as quick as finding a shorter one
_MANY_MODES = 1000  # of a graph, from which the proof for the line is quicker than finding them
_SAME_RADIUS = 1e-4  # of a short line's pole and of the long line's pole that it leads to


def verdict_on(loop: FiniteLoop) -> Verdict:
    if loop.has_modes(whole=False):
        is_large_graph = not loop.sites.offsets_add and loop.sites.count > _MANY_MODES
        if is_large_graph and loop.scan.stability.is_sound:
            return _by_the_line(loop)
        return _by_modes(loop.scan, loop.sites.modes())
    if loop.sites.is_line and loop.nstates > _LONG_LINE_STATES and (verdict := _by_stand_in(loop)):
        return verdict
    return _by_blocks(loop)


def _by_the_line(loop: FiniteLoop) -> Verdict:
    """Judge a graph by the line, whose modes include its own. The radius is then an upper bound."""
    line = loop.scan.stability
    is_at_zero = loop.scan.drifts.is_at(np.zeros((1, 1)))
    if (
        len(loop.scan.drifts.thetas) > is_at_zero.sum()
    ):  # whether the graph has these, its modes tell
        return _by_modes(loop.scan, loop.sites.modes())
    assert isinstance(loop.sites, Graph)
    drifts = loop.scan.drifts.of_modes(np.zeros((loop.sites.parts, 1)))
    return attrs.evolve(line, theta=(), drifts=drifts)


def _by_stand_in(loop: FiniteLoop) -> Verdict | None:
    """Return a verdict that is proved for the whole line, or None.

    The radius of a stable line is the larger of the short line's and that of the longest stretch's
    modes. The poles of a lopsided stretch lie within those modes, so it is cut only if it must be.
    """
    is_even = loop.is_even(0, whole=False)
    if not is_even and np.bincount(irreducible_blocks(loop.matrices[0])).max() <= MOST_DENSE:
        return None
    if not is_even and not loop.has_stable_bulk:
        return None
    bulk = None
    for stand_in in stand_ins(loop, MOST_DENSE / loop.order):
        if bulk is None:
            modes = box_of(loop.sites).modes_of_a_stretch(stand_in.cut, loop.is_uniform)
            bulk = _by_modes(loop.scan, modes)
        short = _by_blocks(stand_in.short)
        pole = max(short.pole, bulk.pole, key=abs)
        logging.getLogger("lsi").info("%s is tried on %s", loop.sites, stand_in.short.sites)
        if abs(pole) > 1 + STABILITY_MARGIN and not short.drifts:
            unstable_pole = _unstable_pole_near(loop, pole)
            if unstable_pole:
                return Verdict(False, False, unstable_pole, short.rounding)
        elif not (short.is_stable and bulk.is_stable and loop.has_stable_bulk):
            return None
        elif np.isfinite(stand_in.error()):
            return Verdict(True, False, pole, short.rounding)
    return None


def _unstable_pole_near(loop: FiniteLoop, guess: complex) -> complex | None:
    """Return a pole of the whole line that is surely unstable, if one has the `guess`'s radius."""
    band = loop.order * (2 * loop.reach + 1)
    require_memory(6 * loop.nstates * band, f"the check of {loop.sites}", "ask for fewer sites")
    pole, error = nearest_pole(loop.matrices[0], guess)
    is_outermost = abs(pole) > abs(guess) - _SAME_RADIUS
    return pole if is_outermost and error < _SAME_RADIUS * (abs(pole) - 1) else None


def _by_modes(scan: Scan, thetas: Array) -> Verdict:
    """Judge a machine whose poles are those of the lattice at the frequencies `thetas`."""
    radii = scan.loop.radii(thetas)
    drifting = scan.drifts.is_at(thetas)
    sound = not (scan.excess(thetas[~drifting], radii[~drifting]) >= 0).any()
    if drifting.any():
        present = scan.drifts.among(thetas[drifting])
        sound = sound and bool(scan.radii_at_drifts()[present].max() < 1 - STABILITY_MARGIN)
        radii = np.where(drifting, 1.0, np.minimum(radii, 1)) if sound else radii
    drifts = scan.drifts.of_modes(thetas[drifting]) if sound else ()
    theta = thetas[radii.argmax()]
    rounding = scan.rounding_at(scan.probes(thetas, theta))
    (poles,) = scan.loop.poles(theta[None])
    outermost = poles[np.abs(poles).argmax()]
    pole = radii.max() * np.exp(1j * np.angle(outermost))
    return Verdict(
        sound, bool(drifts), complex(pole), rounding, tuple(theta.tolist()), drifts=drifts
    )


def _by_blocks(loop: FiniteLoop) -> Verdict:
    """Judge a machine from the eigenvalues of each irreducible block of its loop."""
    A = loop.matrices[0]
    largest = np.bincount(irreducible_blocks(A)).max()
    if largest > MOST_DENSE:
        raise TooLargeError(
            f"the stability check of {loop.sites} needs the eigenvalues of {largest} states at "
            f"once, above its limit of {MOST_DENSE}; check fewer sites, and simulate the rest "
            f"with check_stability=False{scaling_advice(loop, '. For a proof at any size: ')}"
        )
    poles, rounding = spectrum(A, np.sort(loop.owners))
    pole = complex(poles[np.abs(poles).argmax()])
    clusters = poles_on_the_circle(poles)
    if clusters and _are_drifts(loop, poles, clusters):
        return Verdict(True, True, pole, rounding, drifts=clusters)
    return Verdict(clusters == [], False, pole, rounding)


def _are_drifts(loop: FiniteLoop, poles: Array, clusters: Clusters) -> bool:
    """Return whether no controller can move these `poles`.

    That is so if the whole plant hides them from u or from y. A mode that each of several sites
    hides by itself, such as a random-walk load, is no drift.
    """
    if max(count for _, count in clusters) >= loop.sites.count > 1:
        plants = loop.plant.plants.kinds
        dimension = loop.sites.dimension
        if not loop.plant.has_lattices or all(
            Drifts.of(plant, dimension).obstacle for plant in plants
        ):
            return False
    return hidden_subspaces(loop.matrices[0], *loop.control_channels, poles, clusters) is not None


def scaling_advice(loop: FiniteLoop, opening: str) -> str:
    """Say after an `opening` why the line's verdict does not hold on this graph, if that is so."""
    if not (isinstance(loop.sites, Graph) and loop.is_uniform and loop.sites.scaling_advice):
        return ""
    return opening + loop.sites.scaling_advice
