"""A parameterization's equations in the form that the engine reads."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from lsi.algebra.transfer.operations import entry_norms
from lsi.algebra.transfer.spatial_tf import SpatialTF, sampled
from lsi.base.arguments import Array
from lsi.solvers.linear.scaling import equilibrate, nonzero
from lsi.synthesis.lifting import Stencil, problem_symmetries, trace
from lsi.synthesis.maps import Map, Responses

_SPILL = 1e-6  # an entry counts as at least this share of the largest, in natural units
_HUGE = 1e7  # in natural units, beside the impulse
_FEW_ENTRIES, _MOST_GROWTH = 50, 100  # with more entries, rounding grows, and that share with it


@attrs.frozen(eq=False, slots=False)
class Declaration:
    """The unknown `maps`, the `equations` that must vanish, and the `performance` map."""

    maps: Mapping[str, Map]
    equations: Callable[[Responses], Sequence[SpatialTF]]
    performance: Callable[[Responses], SpatialTF]
    find_latent_reach: Callable[[], int]
    responses_type: type[Responses]
    dimension: int
    dt: float | None

    @property
    def names(self) -> list[str]:
        """The maps that are not latent."""
        return [name for name, declared in self.maps.items() if not declared.latent]

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        return {name: (declared.rows, declared.columns) for name, declared in self.maps.items()}

    @property
    def entries(self) -> int:
        """The number of entries of all maps."""
        return sum(rows * columns for rows, columns in self.shapes.values())

    @cached_property
    def latent_reach(self) -> int:
        return self.find_latent_reach()

    def responses(self, values: Mapping[str, SpatialTF]) -> Responses:
        """The values of all maps, in their declared order."""
        latent = set(self.maps) - set(self.names)
        return self.responses_type(
            {name: sampled(values[name], self.dt) for name in self.maps}, latent
        )

    @cached_property
    def equation_stencil(self) -> Stencil:
        return trace(
            lambda m: self._equations(self.responses(m)), self.shapes, self.dimension, "equations()"
        )

    @cached_property
    def performance_stencil(self) -> Stencil:
        return trace(
            lambda m: [self.performance(self.responses(m))],
            self.shapes,
            self.dimension,
            "performance()",
        )

    @cached_property
    def symmetries(self) -> list[Array]:
        return problem_symmetries([self.equation_stencil], self.performance_stencil)

    @cached_property
    def _term_sizes(self) -> tuple[Array, Array]:
        """The moduli of the equations' coefficients, and a natural unit for each unknown entry."""
        moduli = self.equation_stencil.moduli()
        return moduli, equilibrate(moduli[None])[2]

    def is_huge(self, responses: Responses) -> bool:
        """Whether a map is so large that rounding may have drowned the others."""
        sizes = stacked_norms([responses[name] for name in self.maps])
        _, units = self._term_sizes
        return bool((sizes / units[:-1]).max() * units[-1] > _HUGE)

    def residual(self, responses: Responses) -> float:
        """The largest norm of an equation's entry, relative to the norms of its terms."""
        moduli, units = self._term_sizes
        sizes = np.append(stacked_norms([responses[name] for name in self.maps]), 1.0)
        # An entry that should be zero holds noise from the others, in whatever units they have.
        sizes += (
            _SPILL
            * np.clip(self.entries / _FEW_ENTRIES, 1, _MOST_GROWTH) ** 2
            * units
            * (sizes / units).max()
        )
        return float((stacked_norms(self._equations(responses)) / nonzero(moduli @ sizes)).max())

    def _equations(self, responses: Responses) -> Sequence[SpatialTF]:
        """Free maps, such as Youla's parameter, have none. They then get the equation 0 = 0."""
        equations = self.equations(responses)
        is_empty = isinstance(equations, Sequence) and not equations
        return [SpatialTF(0.0)] if is_empty else equations


def stacked_norms(maps: Sequence[SpatialTF]) -> Array:
    """The norm of every entry, numbered as in a stencil."""
    return np.concatenate([entry_norms(G).ravel() for G in maps])
