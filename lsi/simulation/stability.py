"""What `simulate` checks before it runs a lattice that no design covers."""

import contextlib

import attrs

from lsi.analysis.finite.loop import FiniteLoop
from lsi.analysis.verification import verify_finite
from lsi.base.warning import warn
from lsi.errors import TooLargeError, UnstableError


def require_stable(loop: FiniteLoop) -> None:
    """Raise `UnstableError` unless the loop is stable or marginal, and warn if it amplifies."""
    loop = loop.as_read
    report = verify_finite(loop)
    if not (report.stable or report.marginal):
        mirrors = " or ".join(
            f"boundary={rule!r}" for rule in ("fixed", "free") if _works(loop, rule)
        )
        raise UnstableError(
            f"{loop.sites} is unstable, with spectral radius {report.spectral_radius:.4g}; "
            + f"it is stable with mirrored ends, {mirrors}; " * bool(mirrors)
            + "pass check_stability=False to run it as it is"
        )
    if loop.is_uniform and (peak := report.string_peak) and peak.value > 1:
        warn(
            f"{loop.sites} is stable, but amplifies: at the frequency {peak.frequency:.3g}, a "
            f"sinusoid grows {peak.value:.6g} times from each site to the next",
        )


def _works(loop: FiniteLoop, rule: str) -> bool:
    """Whether this mirror in place of the open ends is known to be stable, at little cost."""
    with contextlib.suppress(TooLargeError):
        if loop.laws.is_uniform and not (sites := loop.sites.mirrored(rule)).same_as(loop.sites):
            return verify_finite(
                FiniteLoop(attrs.evolve(loop.plant, sites=sites), loop.laws)
            ).stable
    return False
