"""A user's named numbers as the parameters of a search."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, as_list, as_real
from lsi._base.reporting import format_arguments
from lsi.analysis.gradients.structure import Structure, TapMap

_DIFFERENCE_STEP = 1e-6  # of a parameter's size, for central differences
_PROBE_SHARE = 1e-2  # of that size, by which a probe lies beside the start
_PROBE_COUNT = 2  # points beside the start show the taps that vanish at it
_RESCALING_FACTORS = (0.01, 0.1, 0.3, 10.0)  # on a start that has failed
_RESCALED_ALONE = 6  # parameters


class StructureFailed(Exception):
    """Carries the `error` of a user's function past the search, which catches some as its own."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@attrs.frozen(eq=False)
class Parameters:
    """The `function` from these `names` to a controller. `bounds` has two rows."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    start: Array
    bounds: Array

    @classmethod
    def of(cls, function: Any, start: Any, bounds: Any) -> "Parameters":
        """Read and check a user's `structure`, `start` and `bounds`."""
        if not callable(function):
            raise TypeError(
                f"structure must be a function that returns a controller, not {function!r}"
            )
        if (
            not isinstance(start, Mapping)
            or not start
            or not all(isinstance(k, str) for k in start)
        ):
            raise TypeError("with structure, start must name its parameters, as in dict(kp=0.2)")
        bounds = {} if bounds is None else bounds
        if not isinstance(bounds, Mapping):
            raise TypeError("bounds must name parameters, as in dict(kp=(0, None))")
        unknown = set(bounds) - set(start)
        if unknown:
            raise ValueError(f"bounds has {min(unknown)}, but start has only {', '.join(start)}")
        values = np.array([as_real(value, f"start[{name!r}]") for name, value in start.items()])
        ends = np.transpose(
            [
                _as_ends(bounds.get(name), name, value)
                for name, value in zip(start, values, strict=True)
            ]
        )
        return cls(function, tuple(start), values, ends)

    @property
    def sizes(self) -> Array:
        spans = np.minimum(self.bounds[1] - self.bounds[0], 1.0)
        return np.where(self.start != 0, np.abs(self.start), np.where(spans > 0, spans, 1.0))

    def named(self, x: Array) -> dict[str, float]:
        """Return the parameters at x by name. Beyond a bound, a parameter stays at it."""
        return dict(zip(self.names, np.clip(x, *self.bounds).tolist(), strict=True))

    def controller(self, x: Array, read: Callable[[Any], Any]) -> Any:
        """Return what `read` makes of the function's result."""
        try:
            return read(self.function(**self.named(x)))
        except Exception as error:
            remark = f"in structure({format_arguments(self.named(x))})"
            if len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (f"{error.args[0]} ({remark})",)
            else:
                error.add_note(remark)
            raise StructureFailed(error) from None

    def probes(self) -> list[Array]:
        """Return the start, and points on both sides of it."""
        shares = np.random.default_rng(0).uniform(0.5, 1, (_PROBE_COUNT, len(self.start)))
        return [
            self.start,
            *(
                self.start + sign * _PROBE_SHARE * self.sizes * share
                for sign, share in zip((1, -1), shares, strict=True)
            ),
        ]

    def rescaled_starts(self) -> list[Array]:
        """Return other starts within the bounds: with all parameters rescaled, or only one."""
        chosen = [np.ones(len(self.start)), *np.eye(len(self.start))[:_RESCALED_ALONE]]
        starts = [self.start * factor**which for factor in _RESCALING_FACTORS for which in chosen]
        low, high = self.bounds
        is_closed = np.isfinite(low) & np.isfinite(high)
        for share in (0.05, 0.5) if is_closed.any() else ():
            starts.append(self.start.copy())
            starts[-1][is_closed] = (1 - share) * low[is_closed] + share * high[is_closed]
        return list(np.unique(np.clip(starts, low, high), axis=0))

    def held(self, x: Array) -> Array:
        """Push each parameter that is at a bound far beyond it, where no step moves it."""
        return x + self.sizes * ((x >= self.bounds[1]) * 1.0 - (x <= self.bounds[0]))


def _as_ends(value: Any, name: str, start: float) -> list[float]:
    """Read a user's bounds on one parameter, which must hold its `start`."""
    ends = [None, None] if value is None else as_list(value, f"bounds[{name!r}]", "(0, None)")
    if len(ends) != 2:
        raise ValueError(f"bounds[{name!r}] must be a pair (low, high), not {value!r}")
    low, high = (
        side if end is None or end == side else as_real(end, f"bounds[{name!r}]")
        for end, side in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if not low <= start <= high:
        raise ValueError(f"start has {name}={start:g}, outside its bounds ({low:g}, {high:g})")
    return [low, high]


@attrs.frozen(eq=False, slots=False)
class Composed(TapMap):
    """The `inner` structure, at the x that `translated` gives for a user's `parameters`."""

    inner: Structure
    parameters: Parameters
    translated: Callable[[bytes], Array]

    @classmethod
    def of(
        cls, inner: Structure, parameters: Parameters, read: Callable[[Any], Array]
    ) -> "Composed":
        @lru_cache(maxsize=4 * len(parameters.names) + 2)
        def translated(key: bytes) -> Array:
            return parameters.controller(np.frombuffer(key), read)

        shared = {field.name: getattr(inner, field.name) for field in attrs.fields(TapMap)}
        return cls(**shared, inner=inner, parameters=parameters, translated=translated)

    def linear(self, x: Array) -> Array:
        return self.translated(np.clip(x, *self.parameters.bounds).tobytes())

    def values(self, x: Array) -> Array:
        return self.inner.values(self.linear(x))

    def jacobian(self, x: Array) -> Array:
        """Return the free entries' derivatives, by central differences within the bounds."""
        low, high = self.parameters.bounds
        columns = []
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(x), _PROBE_SHARE * self.parameters.sizes)
        for i, step in enumerate(np.diag(steps)):
            ahead, behind = (np.clip(x + change, low, high) for change in (step, -step))
            width = (ahead - behind)[i] if low[i] <= x[i] <= high[i] else 0.0
            change = self.linear(ahead) - self.linear(behind) if width else 0 * self.linear(x)
            columns.append(change / (width or 1.0))
        return self.inner.basis @ np.transpose(columns)
