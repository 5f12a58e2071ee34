"""Units in which a plant looks the same however it was written."""

from collections.abc import Sequence

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi.analysis.plant.drift import Drifts
from lsi.plants.finite import FinitePlant
from lsi.plants.parts import SIGNALS
from lsi.plants.plant import LTSIPlant, names_of
from lsi.spatial.taps import Taps, taps_of

_REWEIGHTINGS = 8  # by then the weights hardly move


@attrs.frozen(eq=False)
class Units:
    """One unit for each entry of x, u and y, one for all of w, and one for all of zeta."""

    of_signal: dict[str, Array]

    @classmethod
    def of(cls, plants: Sequence[LTSIPlant]) -> "Units":
        """Find the units that bring the plants' nonzero entries nearest to 1.

        This is a least-squares problem in the logarithms. Unlike `equilibrate`, it is not rounded
        to powers of two, and keeps the poles.
        """
        P = plants[0]
        counts = {"x": P.nstates, "u": P.ninputs, "y": P.nmeasurements}
        labels = dict(zip(counts, _ranges(list(counts.values())), strict=True))
        total = sum(counts.values())
        labels |= {"w": np.full(P.ndisturbances, total), "zeta": np.full(P.nregulated, total + 1)}
        rows = []
        logs = []
        identity = np.eye(total + 2)
        for name, (to, source) in SIGNALS.items():
            taps = [taps_of(getattr(plant, name), P.dimension).matrices for plant in plants]
            sizes = np.abs(np.concatenate(taps)).max(axis=0, initial=0.0)
            i, j = np.nonzero(sizes)
            rows.append(identity[labels[to][i]] - identity[labels[source][j]])
            logs.append(np.log(sizes[i, j]))
        matrix = np.vstack(rows)
        target = np.concatenate(logs)
        weights = np.ones(len(target))
        for _ in range(_REWEIGHTINGS):  # an entry that stays tiny is weak, not a matter of units
            exponents = np.linalg.lstsq(weights[:, None] * matrix, weights * target)[0]
            weights = 1 / np.hypot(1, np.minimum(target - matrix @ exponents, 0) / 2)
        return cls({signal: np.exp(exponents[entries]) for signal, entries in labels.items()})

    @property
    def cost(self) -> float:
        """The unit of the H2 norm."""
        return float(self.of_signal["zeta"][0] / self.of_signal["w"][0])

    def plant(self, plant: LTSIPlant) -> LTSIPlant:
        """Return the plant in these units. It may have other disturbances and regulated outputs."""
        units = self.of_signal | {
            "w": np.full(plant.ndisturbances, self.of_signal["w"][0]),
            "zeta": np.full(plant.nregulated, self.of_signal["zeta"][0]),
        }
        return LTSIPlant(
            **{
                name: np.diag(1 / units[to]) @ getattr(plant, name) @ np.diag(units[source])
                for name, (to, source) in SIGNALS.items()
            },
            dt=plant.dt,
            names=names_of(plant),
        )

    def of_whole(self, plant: FinitePlant) -> "Units":
        """Return the units of a machine's `plant`, when it is seen as one site."""
        units = {signal: self.of_signal[signal][plant.entries(signal).roles] for signal in "xuy"}
        for signal in ("w", "zeta"):
            units[signal] = np.full(len(plant.entries(signal).roles), self.of_signal[signal][0])
        return Units(units)

    def drifts(self, drifts: Drifts) -> Drifts:
        """Return the plant's drifts in these units."""
        x = self.of_signal["x"]
        return attrs.evolve(drifts, corrections=drifts.corrections * x / x[:, None])

    def gain(self, taps: Taps, *, back: bool = False) -> Taps:
        """Return the gain ``[D C; B A]`` in these units, or `back` in the user's."""
        u = self.of_signal["u"]
        y = self.of_signal["y"]
        states = np.ones(taps.matrices.shape[1] - len(u))
        factors = np.outer(np.append(u, states), 1 / np.append(y, states))
        return Taps(taps.offsets, taps.matrices * factors if back else taps.matrices / factors)


def _ranges(counts: list[int]) -> list[Array]:
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
