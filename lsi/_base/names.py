"""Optional names for the entries of signals."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from lsi._base.arguments import as_integer, as_list, require_ordered, unbox


class Names(Mapping[str, tuple[str, ...]]):
    """For each signal that has them, the names of its entries at one site."""

    def __init__(self, names: Mapping[str, Iterable[str] | None] | None = None) -> None:
        self._names = {signal: tuple(labels) for signal, labels in (names or {}).items() if labels}

    @classmethod
    def of(cls, value: Any, sizes: Mapping[str, int]) -> "Names":
        """Read a user's `names`, for signals of the given `sizes`."""
        if value is None:
            return cls()
        if not isinstance(value, Mapping):
            raise TypeError(
                f"names must map signals to names, as in {{'u': ['force']}}, not {value!r}"
            )
        for signal in value:
            if signal not in sizes:
                raise ValueError(f"names has the key {signal!r}; use {', '.join(map(repr, sizes))}")
        return cls(
            {key: _check_names(value[key], key, sizes[key]) for key in sizes if key in value}
        )

    def __getitem__(self, signal: str) -> tuple[str, ...]:
        return self._names[signal]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(self._names)

    def replaced(self, **signals: Iterable[str] | None) -> "Names":
        """Return a copy in which some signals have other names, or none."""
        return Names({**self, **signals})

    def extended(self, signal: str, more: Iterable[str]) -> "Names":
        """Return a copy with names for further entries of the `signal`, if it has names at all.

        Repeats get a number.
        """
        if signal not in self:
            return self
        names = list(self[signal])
        taken = set(map(_word, self[signal]))
        for stem in more:
            name = stem
            count = 1
            while _word(name) in taken:
                count += 1
                name = f"{stem} {count}"
            names.append(name)
            taken.add(_word(name))
        return self.replaced(**{signal: names})

    def of_entry(self, signal: str, index: int) -> str:
        """Return the entry's name, or else ``signal[index]``."""
        return self[signal][index] if signal in self else f"{signal}[{index}]"

    def labels(self, signal: str, size: int, sites: int) -> list[str]:
        """Return the labels of a signal for python-control, which joins signals of equal labels.

        Each label therefore starts with the name of the signal.
        """
        if signal not in self:
            return [f"{signal}[{i}]" for i in range(sites * size)]
        return [f"{signal}_{_word(name)}[{j}]" for j in range(sites) for name in self[signal]]

    def index(self, signal: str, size: int, entry: Any, argument: str) -> int:
        """Return the place in `signal` of an `entry` that is given by its name or its index."""
        entry = unbox(entry)
        if not isinstance(entry, str):
            index = as_integer(entry, argument, minimum=0)
            if index >= size:
                raise ValueError(
                    f"{argument} is {index}, but there are only {size} in {signal}, counted from 0"
                )
            return index
        if entry not in self.get(signal, ()):
            known = "no names; give an index, or give the plant names="
            if signal in self:
                known = f"only {', '.join(map(repr, self[signal]))}"
            raise ValueError(f"{argument} is {entry!r}, but {signal} has {known}")
        return self[signal].index(entry)

    def indices(self, signal: str, size: int, entries: Any, argument: str) -> list[int]:
        """Return the places of one entry or of several distinct ones; None stands for all."""
        if entries is None:
            return list(range(size))
        listed = as_entries(entries, argument)
        places = [self.index(signal, size, entry, f"an entry of {argument}") for entry in listed]
        if not places or len(set(places)) < len(places):
            raise ValueError(f"{argument} must list at least one entry of {signal}, and each once")
        return sorted(places) if isinstance(entries, set | frozenset) else places


def as_entries(value: Any, argument: str) -> list[Any]:
    """Return one name or index, or a collection of them, as a list."""
    value = unbox(value)
    if isinstance(value, str) or not np.iterable(value):
        return [value]
    return as_list(value, argument, "[0, 1]")


def _check_names(value: Any, signal: str, size: int) -> tuple[str, ...]:
    """Return a user's names for one signal, once they are distinct and as many as its entries."""
    where = f"names[{signal!r}]"
    require_ordered(value, where)
    names = as_entries(value, where)
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"{where} must hold strings that are not empty, not {value!r}")
    if len(names) != size:
        raise ValueError(f"{where} has {len(names)} names, but {signal} has {size} per site")
    if len(set(map(_word, names))) < size:
        raise ValueError(f"{where} has a name twice; make them differ in a letter or a digit")
    return tuple(map(str, names))


def _word(name: str) -> str:
    return re.sub(r"\W", "_", name)
