"""What a user asks of a synthesis, checked and in one form."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lsi._base.arguments import Array, as_integer, as_positive
from lsi._base.reporting import format_arguments
from lsi.goals.specification import Specification
from lsi.spatial.offsets import Support, as_support

DEFAULT_MEMORY = 4e9  # bytes; half of a small laptop's
DEFAULT_TOLERANCE = 1e-3
_FINEST_TOLERANCE = 1e-5  # that the search for peaks still supports
_SPEED_SLACK = 1e-12  # lets speed=1/3 mean one third, although the float is a little less
_LATEST_TIME = 1e15  # that still fits an integer


@attrs.frozen
class SynthesisRequest:
    """The constraints of a design. Exactly one of the two extents is set."""

    extent: Support | dict[str, Support] | None = None
    parameter_extent: int | None = None
    horizon: int | None = None
    speed: float | None = None
    max_memory: float = DEFAULT_MEMORY
    specification: Specification = attrs.field(factory=Specification)
    tolerance: float = DEFAULT_TOLERANCE

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        dimension: int,
        extent: Any = None,
        parameter_extent: Any = None,
        horizon: Any = None,
        speed: Any = None,
        max_memory: Any = DEFAULT_MEMORY,
        objective: Any = None,
        constraints: Any = None,
        tolerance: Any = DEFAULT_TOLERANCE,
    ) -> "SynthesisRequest":
        """Check the arguments for the maps `names` on a lattice of `dimension` axes."""
        if (extent is None) == (parameter_extent is None):
            raise ValueError(
                "give exactly one of extent, which bounds the closed-loop maps, and "
                f"parameter_extent, which bounds f; got {'neither' if extent is None else 'both'}"
            )
        if parameter_extent is not None:
            parameter_extent = as_integer(parameter_extent, "parameter_extent", minimum=0)
        elif isinstance(extent, Mapping):
            if set(extent) != set(names):
                raise ValueError(
                    f"extent names the maps {', '.join(map(str, extent)) or 'none'}, "
                    f"but must name exactly {', '.join(names)}"
                )
            extent = {
                name: as_support(extent[name], f"extent[{name!r}]", dimension) for name in names
            }
        else:
            extent = as_support(extent, "extent", dimension)
        tolerance = as_positive(tolerance, "tolerance")
        if not _FINEST_TOLERANCE <= tolerance < 1:
            raise ValueError(
                f"tolerance must be between {_FINEST_TOLERANCE:g} and 1, not {tolerance:g}"
            )
        return cls(
            extent,
            parameter_extent,
            None if horizon is None else as_integer(horizon, "horizon", minimum=0),
            None if speed is None else as_positive(speed, "speed"),
            as_positive(max_memory, "max_memory"),
            Specification.of(objective, constraints),
            tolerance,
        )

    @property
    def is_timed(self) -> bool:
        """Whether it limits when a tap may be nonzero."""
        return self.horizon is not None or self.speed is not None

    def support(self, name: str) -> Support:
        """Return the support of one named map."""
        assert self.extent is not None
        return self.extent[name] if isinstance(self.extent, dict) else self.extent

    def first_times(self, distances: Array) -> Array:
        """Return the earliest time at which a tap at each distance may be nonzero."""
        if self.speed is None:
            return np.zeros(distances.shape, dtype=np.int64)
        return np.ceil(
            np.clip(distances / self.speed * (1 - _SPEED_SLACK), 0, _LATEST_TIME)
        ).astype(np.int64)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of ``synthesize`` that shape the design."""
        given = attrs.asdict(self, filter=lambda _, value: value is not None, recurse=False)
        del given["max_memory"], given["specification"]
        if not self.specification or self.tolerance == DEFAULT_TOLERANCE:
            del given["tolerance"]
        return given | self.specification.arguments()

    def __str__(self) -> str:
        return format_arguments(self.arguments())
