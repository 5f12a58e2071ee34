"""The base of the goals that are one norm of a part of the map from w to zeta."""

from typing import Any, ClassVar

import attrs

from lsi._base.arguments import as_integer
from lsi._base.names import as_entries
from lsi._base.reporting import format_arguments
from lsi.goals.goal import Goal
from lsi.goals.loop import Loop, Response
from lsi.goals.quantity import MapNorm

Entries = tuple[int | str, ...] | None


def _as_entries(value: Any, name: str) -> Entries:
    if value is None:
        return None
    listed = as_entries(value, name)
    where = f"an entry of {name}"
    return tuple(
        entry if isinstance(entry, str) else as_integer(entry, where, minimum=0) for entry in listed
    )


@attrs.frozen(repr=False, order=False, init=False)
class Norm(Goal):
    """A norm of a part of the map from w to zeta."""

    outputs: Entries
    inputs: Entries

    quantity: ClassVar[type[MapNorm]]

    def __init__(self, outputs: Any = None, inputs: Any = None) -> None:
        self.__attrs_init__(_as_entries(outputs, "outputs"), _as_entries(inputs, "inputs"))

    def _part(self, loop: Loop) -> Response:
        return loop.performance[self.outputs, self.inputs]

    def __repr__(self) -> str:
        chosen = {"outputs": self.outputs, "inputs": self.inputs}
        listed = {key: list(entries) for key, entries in chosen.items() if entries is not None}
        return f"{type(self).__name__}({format_arguments(listed)})"
