"""What `verify` returns."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property, partial

import attrs

from lsi._base.arguments import Array, read_only
from lsi._base.reporting import Summarized, waiting_clock
from lsi.analysis.linked.margin import is_sound_at, loss_margin
from lsi.analysis.loop import AnyLoop
from lsi.analysis.norms.peaks import Peak
from lsi.analysis.norms.string_gain import string_peak
from lsi.controllers.links import Links
from lsi.errors import NumericalError, UnstableError
from lsi.plants.views import View

_QUICK_RADIUS = 0.995  # up to which the response is summed within a second


@attrs.frozen(eq=False, repr=False, slots=False)
class Verification(Summarized):
    """What closing the loop shows. Norms and margins are computed on first use.

    On an unstable loop, the norms are infinite and the margin is zero. On a marginal one, each may
    be finite or not. On a machine, all but `string_gain` are those of that finite system.

    Attributes
    ----------
    stable : bool
        Whether the loop is internally stable.
    proved : bool
        Whether that verdict is proved. On the infinite lattice, theta is only scanned near a drift,
        under loss, and where the proof would take too many cells.
    spectral_radius : float
        The largest spectral radius that a search over theta found. For more than 1,000 equal sites
        on a graph that the line covers, it is that of the line.
    theta : tuple of float
        Where that radius is reached; empty on a finite lattice that has no modes.
    marginal : bool
        Whether the only poles that are not strictly stable are the plant's drifts, which no
        controller moves. `stable` is then False.
    links : Links
        Under links that lose messages, `stable` and `marginal` hold in the mean square, while
        `spectral_radius` and `string_gain` are those of the mean loop. The other norms and the
        disk margin then raise `ValueError`, since the loop is random.
    ignores_limits : bool
        Whether the controller has limits. The report is then on its linear loop alone.
    """

    stable: bool
    spectral_radius: float
    theta: tuple[float, ...]
    _h2_norm: float | None
    marginal: bool = False
    proved: bool = attrs.field(default=False, kw_only=True)
    _loop: AnyLoop | None = attrs.field(default=None, kw_only=True)
    links: Links = attrs.field(factory=Links, kw_only=True)
    ignores_limits: bool = attrs.field(default=False, kw_only=True)

    @cached_property
    @waiting_clock("h2_norm")
    def h2_norm(self) -> float:
        """The H2 norm per site from w to zeta."""
        return loop_of(self).h2() if self._h2_norm is None else self._h2_norm

    @cached_property
    @waiting_clock("site_costs")
    def site_costs(self) -> Array:
        """On a machine, the variance of each site's zeta, in the machine's shape.

        Their mean over the present sites is the square of `h2_norm`. Absent sites have zero.
        """
        owners = loop_of(self).on_machine.sites.owners if self._is_sound else {}
        if owners and "zeta" not in owners:
            raise ValueError("no site owns the regulated outputs; give the machine owners['zeta']")
        if not math.isfinite(self.h2_norm):
            raise UnstableError("the cost of this loop is infinite, so no site has a share of it")
        return read_only(loop_of(self).site_costs())

    @cached_property
    @waiting_clock("hinf_norm")
    def hinf_peak(self) -> Peak:
        """`hinf_norm`, with its frequency and theta."""
        _require_no_loss(self.links, "the H-infinity norm")
        return loop_of(self).peak() if self._is_sound else Peak(math.inf, math.nan, self.theta)

    @property
    def hinf_norm(self) -> float:
        """The largest gain from w to zeta, to 1e-6; 1e-4 at a drift.

        The value is attained. ``hinf_peak.bound`` is a proved bound from above, over all theta.
        """
        return self.hinf_peak.value

    @cached_property
    @waiting_clock("l1_norm")
    def l1_norm(self) -> float:
        """The largest entry of zeta while no entry of w exceeds 1, to 1e-6.

        The sum ends on a bound of its tail. With a drift, the tail is extrapolated, to 1e-3.
        """
        _require_no_loss(self.links, "the peak-to-peak gain")
        return loop_of(self).l1() if self._is_sound else math.inf

    @cached_property
    @waiting_clock("disk_margin")
    def disk_peak(self) -> Peak:
        """The largest gain of ``Omega - I/2``, where Omega is the sensitivity at the input."""
        _require_no_loss(self.links, "the disk margin")
        if not self._is_sound:
            return self.hinf_peak
        return seen_through(self, View(is_sensitivity=True)).hinf_peak

    @property
    def disk_margin(self) -> float:
        """``1 / disk_peak.value``, as accurate as `hinf_norm`.

        The loop survives each actuator's gain being ``(2 + d) / (2 - d)``, with any complex d of
        smaller modulus, even one that differs from site to site. With several inputs, the disk lets
        them mix, so the margin depends on their relative units; give them comparable ones.
        """
        return 1 / self.disk_peak.value if self.disk_peak.value else math.inf

    @property
    def gain_margin(self) -> tuple[float, float]:
        """The lowest and the highest factor on the actuators within the disk."""
        margin = min(self.disk_margin, 2)
        lowest = (2 - margin) / (2 + margin)
        return lowest, 1 / lowest if lowest else math.inf

    @property
    def phase_margin(self) -> float:
        """The shift of the actuators' phase within the disk, either way, in degrees."""
        return math.degrees(2 * math.atan(self.disk_margin / 2))

    @cached_property
    @waiting_clock("loss_margin")
    def loss_margin(self) -> float:
        """The loss at which stability in the mean square first ends, to 0.2%.

        The links keep their delay and their period. It is 0 if the loop is unstable even without
        loss, and 1 if it is still stable at 99%. The loss is scanned in steps of at most 0.1.
        """
        return loss_margin(partial(is_sound_at, loop_of(self)))

    @cached_property
    @waiting_clock("string_gain")
    def string_peak(self) -> Peak | None:
        """`string_gain`, with its frequency, and the phase from site to site as its theta."""
        return string_peak(loop_of(self).on_lattice)

    @property
    def string_gain(self) -> float | None:
        """The most that a sinusoid in time grows from one site to the next, to 1e-6.

        Above 1, a long string amplifies, even if it is stable. It is None unless all offsets of
        the loop have one sign, and then 0 if the loop has finite extent. The frequency is scanned.
        """
        return None if self.string_peak is None else self.string_peak.value

    @property
    def _is_sound(self) -> bool:
        return self.stable or self.marginal

    def _key(self) -> tuple[object, ...]:
        return self.stable, self.spectral_radius, self.theta, self.h2_norm, self.marginal

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Verification) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _title(self) -> str:
        return f"Verification on {self._loop.place}" if self._loop else "Verification"

    def _summary(self) -> dict[str, str]:
        """Return the printed rows: the verdict, and the norms that are known or quick to find."""
        verdict = "stable" if self.stable else "marginal" if self.marginal else "unstable"
        where = " in the mean square, the mean with" if self.links.loss else ","
        basis = "proved" if self.proved else "only scanned"
        rows = {"loop": f"{verdict}{where} spectral radius {self.spectral_radius:.6g}; {basis}"}
        if self._loop and self._loop.remark:
            rows["graph"] = self._loop.remark
        if self._is_sound:
            rows["H2"] = self._row("h2_norm", "h2_norm", lambda: f"{self.h2_norm:.6g}")
        if self._is_sound and not self.links.loss:
            rows["H-infinity"] = self._row("hinf_peak", "hinf_norm", self._hinf_row)
            rows["L1"] = self._row("l1_norm", "l1_norm", lambda: f"{self.l1_norm:.4g}")
            rows["margin"] = self._row("disk_peak", "disk_margin", self._margin_row)
        if self._loop and (self._loop.is_quick or "string_peak" in vars(self)):
            with contextlib.suppress(ValueError):  # an algebraic loop that is not local has none
                gain = self.string_gain
                if gain is not None:
                    remark = ", so it amplifies" if gain > 1 else ""
                    rows["string"] = f"gain {gain:.6g} per site{remark}"
        if self.ignores_limits:
            rows["limits"] = "not checked; this is the linear loop"
        return rows

    def _row(self, cached: str, name: str, text: Callable[[], str]) -> str:
        """Return one row of the printed report, without starting a long computation."""
        known = cached in vars(self) or (name == "h2_norm" and self._h2_norm is not None)
        slow_sum = name == "l1_norm" and self.spectral_radius > _QUICK_RADIUS
        if not known and (slow_sum or not (self._loop and self._loop.is_quick)):
            return f"ask for .{name}"
        try:
            return text()
        except (NumericalError, ValueError) as error:
            return str(error)

    def _hinf_row(self) -> str:
        peak = self.hinf_peak
        angles = ", ".join(f"{angle:z.3g}" for angle in peak.theta)
        where = f" and theta {angles}" if angles else ""
        basis = "; only scanned" if math.isinf(peak.bound) and math.isfinite(peak.value) else ""
        return f"{peak.value:.4g} at frequency {peak.frequency:.3g}{where}{basis}"

    def _margin_row(self) -> str:
        low, high = self.gain_margin
        phase = f"phase {self.phase_margin:.3g} degrees"
        units = "; it depends on the units of u" if loop_of(self).plant.ninputs > 1 else ""
        return f"disk {self.disk_margin:.4g}: gain {low:.3g} to {high:.3g}, {phase}{units}"


def report_on(loop: AnyLoop) -> Verification:
    """Return the report on any loop. Its norms wait for their first use, unless they are quick."""
    verdict = loop.verdict
    cost = None if verdict.is_sound else math.inf
    if verdict.is_sound and loop.has_quick_cost:
        cost = loop.h2()
    return Verification(
        stable=verdict.is_stable,
        spectral_radius=verdict.radius,
        theta=verdict.theta,
        h2_norm=cost,
        marginal=verdict.is_marginal,
        proved=verdict.is_proved,
        loop=loop,
        links=loop.links,
    )


def _require_no_loss(links: Links, measure: str) -> None:
    if links.loss:
        raise ValueError(
            f"{measure} has no meaning under loss, since the loop is random; use h2_norm and "
            "loss_margin, or links with loss=0"
        )


def loop_of(report: Verification) -> AnyLoop:
    if report._loop is None:
        raise ValueError("this report was not made by verify, so it has no loop to measure")
    return report._loop


def seen_through(report: Verification, view: View) -> Verification:
    """Return the report on a stable or marginal loop with the w and zeta of the `view`."""
    return attrs.evolve(report, h2_norm=None, loop=loop_of(report).seen_through(view))
