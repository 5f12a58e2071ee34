"""How much a sinusoid in time grows from one site to the next, in a one-sided loop.

With q for one hop downstream, the loop's matrix is a polynomial A(q). A wave ``z^t q^-j`` runs
along the string where ``det(zI - A(q)) = 0``. The gain is the largest ``1 / |q|`` for ``|z| = 1``.
"""

import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.hinf_norm import find_maxima, resolving_frequencies
from lsi._numerics.matrices import resolvent
from lsi._numerics.scaling import balancing
from lsi._numerics.unit_circle import STABILITY_MARGIN
from lsi.analysis.lattice.loop import ClosedLoop, lft
from lsi.analysis.norms.peaks import Peak
from lsi.controllers.law import algebraic_loop
from lsi.spatial.spatial_tf import SpatialTF
from lsi.spatial.taps import taps_of

_CONSTANT_DETERMINANT = 1e-7  # a smaller change with q is none; a realization is no better
_ROUNDING = 1e-12  # of a coefficient of that polynomial, whose first is 1
_RADIUS_OF_Z = 1 + 1e-13  # so that it misses a pole on the circle
_BELOW_THE_POLES = 30  # how much lower in frequency than any pole a slight rise may peak


def string_peak(loop: ClosedLoop) -> Peak | None:
    """Return the string gain and its frequency, or None unless the loop is one-sided on a line.

    `theta` is the phase lag per site.
    """
    plant = loop.plant
    law = loop.controller
    if loop.dimension > 1:
        return None
    A = lft(plant.blocks, law.blocks, algebraic_loop(law.D, plant.D22), SpatialTF.block)[0]
    offsets, taps = taps_of(A, 1)
    if offsets.min(initial=0) < 0 < offsets.max(initial=0):
        return None
    hops = np.abs(offsets[:, 0])
    units = balancing(np.abs(taps).sum(axis=0))
    taps = taps * units / units[:, None]
    on_site = taps[hops == 0].sum(axis=0)
    links = taps[hops > 0]
    sent = np.flatnonzero(links.any(axis=(0, 1)))
    degree = min(len(sent), int(links.any(axis=(0, 2)).sum())) * int(hops.max(initial=0))
    turns = np.exp(2j * np.pi * np.outer(np.arange(degree + 1), hops[hops > 0]) / (degree + 1))

    def coefficients(omegas: Array) -> Array:
        """Return the coefficients in q of ``det(zI - A(q)) / det(zI - A(0))`` at each frequency."""
        passed = resolvent(_RADIUS_OF_Z * np.exp(1j * omegas)[:, None], on_site, links[:, :, sent])[
            :, :, sent
        ]
        values = np.linalg.det(np.eye(len(sent)) - np.einsum("qk,wkij->wqij", turns, passed))
        return np.fft.fft(values, axis=1) / (degree + 1)

    deltas = np.linalg.eigvals(on_site) - 1
    slow = -max(np.abs(deltas).min(), _ROUNDING) / _BELOW_THE_POLES
    omegas = resolving_frequencies(np.append(deltas, slow)[None], True, len(on_site))
    sizes = np.abs(coefficients(omegas[0]))
    if sizes[:, 1:].max(initial=0.0) <= _CONSTANT_DETERMINANT:
        return Peak(0.0, 0.0, (0.0,))
    count = np.flatnonzero((sizes > _ROUNDING * sizes.max(axis=1, keepdims=True)).any(axis=0))[-1]

    def factors(omegas: Array) -> Array:
        """Return the largest 1 / q at each frequency."""
        companions = np.tile(np.eye(count, k=-1, dtype=complex), (len(omegas), 1, 1))
        companions[:, 0] = -coefficients(omegas)[:, 1 : count + 1]
        roots = np.linalg.eigvals(companions)
        return roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)]

    gains = np.abs(factors(omegas[0]))[None]
    (gain,), omega = find_maxima(lambda points, _: np.abs(factors(points)), omegas, gains)
    if abs(gain - 1) <= STABILITY_MARGIN:  # that of a drift
        gain = 1.0
    theta = np.angle(factors(omega)) * (1 if offsets.max() > 0 else -1)
    return Peak.at(gain, omega[0], theta, plant.dt)
