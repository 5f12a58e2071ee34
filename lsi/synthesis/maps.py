"""The unknown maps of a parameterization, and their values."""

from collections.abc import Iterable, Iterator, Mapping

import attrs

from lsi._base.arguments import as_integer
from lsi.spatial.matrix_tf import Count
from lsi.spatial.spatial_tf import SpatialTF


def _as_size(value: int) -> int:
    if isinstance(value, Count):
        return value
    return as_integer(value, "the number of rows or columns of a Map", minimum=1)


@attrs.frozen
class Map:
    """The declaration of one unknown map, which is stable and causal.

    Parameters
    ----------
    rows, columns : int
        Its shape. On a machine, give its `nstates`, `ninputs` or `nmeasurements`, or sums of them,
        which know the site of each entry. Any other number is a size per site.
    strictly_causal : bool
        Whether it must be zero at t = 0. Not needed where the equations imply it.
    latent : bool
        Whether it only serves to keep the equations of first order. `extent`, `horizon` and
        `speed` do not constrain a latent map.
    """

    rows: int = attrs.field(converter=_as_size)
    columns: int = attrs.field(converter=_as_size)
    strictly_causal: bool = attrs.field(default=False, kw_only=True)
    latent: bool = attrs.field(default=False, kw_only=True)


class Responses(Mapping[str, SpatialTF]):
    """Closed-loop maps by name, as ``responses.R`` or ``responses["R"]``.

    Iteration gives the maps that the parameterization names. Its latent maps are there too, as
    attributes and in `latent`.
    """

    _maps: dict[str, SpatialTF]
    _names: tuple[str, ...]

    def __init__(self, maps: Mapping[str, SpatialTF], latent: Iterable[str] = ()) -> None:
        hidden = set(latent)
        self.__dict__.update(_maps=dict(maps), _names=tuple(n for n in maps if n not in hidden))

    @property
    def latent(self) -> dict[str, SpatialTF]:
        """The latent maps by name."""
        return {name: G for name, G in self._maps.items() if name not in self._names}

    def __getitem__(self, name: str) -> SpatialTF:
        return self._maps[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getattr__(self, name: str) -> SpatialTF:
        maps = self.__dict__.get("_maps", {})
        if name not in maps:
            raise AttributeError(f"there is no map {name}; the maps are {', '.join(maps)}")
        return maps[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("responses are immutable")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._maps]

    def __repr__(self) -> str:
        maps = (
            f"{name} {G.shape[0]}x{G.shape[1]} of extent {G.extent}" for name, G in self.items()
        )
        return f"<Responses: {', '.join(maps)}>"
