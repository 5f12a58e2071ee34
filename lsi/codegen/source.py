"""The text of the header and of the source, from the templates beside this file."""

import re
import textwrap
from collections.abc import Sequence
from importlib import resources
from string import Template
from typing import Any

import attrs
import numpy as np

from lsi.algebra.offsets import public
from lsi.algebra.transfer.blocks import counted
from lsi.codegen import vectors
from lsi.codegen.tables import Tables
from lsi.errors import NumericalError

_MOST_ON_THE_STACK = 4096  # bytes, for the self-test of the whole machine
_WIDTH, _AFTER_A_NAME = 100, 20  # of a line, and of what a declaration leaves of it
_LATE = """
 *
 * This law was made to wait: a message that is no later than its link allows has the effect of one
 * that came at once. For that, reset all sites in the same step, and deliver the messages of
 * earlier steps before you send."""


@attrs.frozen(eq=False)
class Source:
    """`kind` is the NumPy type of the numbers."""

    tables: Tables
    name: str
    kind: type[np.floating[Any]]
    dt: float | None

    def files(self) -> dict[str, str]:
        """The header and the source, by their suffix."""
        fields = self._sizes() | self._constants() | self._remarks()
        fields |= {"name": self.name, "NAME": self.name.upper()}
        folder = resources.files("lsi.codegen") / "templates"
        return {
            suffix: Template((folder / f"law.{suffix}.in").read_text()).substitute(fields)
            for suffix in "hc"
        }

    def _sizes(self) -> dict[str, Any]:
        tables, (m, p, order) = self.tables, self.tables.sizes
        count, cells, links = tables.sites.count, tables.strides[0], len(tables.wiring.offsets)
        waits, ahead = bool(order and tables.wiring.free.any()), bool(tables.wiring.ahead.any())
        terms, size = len(tables.terms), np.dtype(self.kind).itemsize
        arrays = {
            "planes": (p + order) * cells + tables.lanes,
            "next": order * cells or 1,
            "last": count * m if tables.is_limited else 1,
        }
        products = (m + order) * terms + order * m * tables.is_limited
        site_bytes = size * (terms + p + m) + 8 + max(links, 1)
        return arrays | {
            **{"sites": count, "ny": p, "nu": m, "order": order, "link_count": links},
            **{"terms": terms, "cells": cells, "link_room": max(links, 1), "lanes": tables.lanes},
            **{"axes": tables.sites.dimension, "width": tables.sites.shape[-1]},
            **{"limited": int(tables.is_limited), "waits": int(waits), "ahead": int(ahead)},
            "message": p + order + ahead * order + waits,
            "site_bytes": -(-site_bytes // size) * size,
            "machine_bytes": size * (sum(arrays.values()) + count * p),
            "site_products": products,
            "machine_products": f"{count * products}, or more where a row does not fill its lanes",
        }

    def _constants(self) -> dict[str, Any]:
        tables, eps = self.tables, float(np.finfo(self.kind).eps)
        is_small = self._sizes()["machine_bytes"] <= _MOST_ON_THE_STACK
        sums = vectors.machine_sums(tables, eps) if is_small else np.zeros((1, 2))
        kinds = [
            [
                law,
                tracking if len(tracking) else np.zeros((1, tables.sizes[0])),
                *bounds[: 4 * tables.is_limited],
            ]
            for _, law, tracking, bounds in tables.kinds.kinds
        ]
        rows = {
            "axis_table": tables.axes,
            "run_table": tables.runs,
            "layer_table": tables.layers or [[0, 0, 0, tables.strides[0], 0.0]],
            "link_table": tables.links,
            "entry_table": [entry for entry, _ in tables.terms],
            "gain_table": tables.gains,
            "kind_table": kinds,
            "vector_table": vectors.site_vectors(tables, eps),
            "sum_table": sums,
        }
        return {
            key: self._initializer(own, "    " * (key == "sum_table")) for key, own in rows.items()
        } | {
            "real": "float" if self.kind is np.float32 else "double",
            "stencil": _stencil([place for _, place in tables.terms]),
            "largest": self._literal(np.finfo(self.kind).max),
            **{
                "trials": vectors.TRIALS,
                "first_size": vectors.FIRST_SIZE,
                "growth": vectors.GROWTH,
            },
            "whole_steps": len(sums) * is_small,
            "whole_tested": ", and for the whole machine" * is_small,
        }

    def _remarks(self) -> dict[str, Any]:
        tables, sizes, law = self.tables, self._sizes(), self.tables.laws[0]
        (m, p, order), reads = tables.sizes, "x" if law.state_feedback else "y"
        parts = [
            (p, f"{reads} - reference"),
            (order, "xi"),
            (order * sizes["ahead"], "the next xi"),
        ]
        parts.append((sizes["waits"], "the number of the step, modulo 65536"))
        firsts = np.cumsum([0, *(count for count, _ in parts)])
        layout = [
            f"from {i}: {text}" for i, (count, text) in zip(firsts, parts, strict=False) if count
        ]
        links = [
            f"link {i}: offset {public(offset)}"
            + f", may be {counted(delay, 'step')} late" * bool(delay)
            for i, (offset, _, delay, _) in enumerate(tables.links[:-1])
        ]
        return {
            "machine": str(tables.sites),
            "dt": "not specified" if self.dt is None else repr(self.dt),
            "inputs": _listed([law.names.of_entry(reads, i) for i in range(p)]),
            "outputs": _listed([law.names.of_entry("u", i) for i in range(m)]),
            "limits": "on u or its rate, with anti-windup" if tables.is_limited else "none",
            "layout": "\n".join(f" *     {line}" for line in layout),
            "links": "\n".join(f" *     {line}" for line in links or ["there is no link"]),
            "late": _LATE * sizes["waits"],
        }

    def _literal(self, value: Any) -> str:
        """A number in the fewest digits that read back exactly."""
        if isinstance(value, str | int):
            return str(value)
        if np.isinf(value):
            return "-" * bool(value < 0) + "LARGEST"
        if abs(value) > float(np.finfo(self.kind).max):
            raise NumericalError(
                f'{value:.3g} does not fit single precision; use precision="double"'
            )
        if abs(value) < float(np.finfo(self.kind).tiny):
            return "0"
        return str(self.kind(value)) + "f" * (self.kind is np.float32)

    def _initializer(self, value: Any, indent: str) -> str:
        """On one line where that fits, and else with one item, or as many as fit, on each."""
        if not isinstance(value, list | tuple | np.ndarray):
            return self._literal(value)
        items = [self._initializer(own, indent + "    ") for own in value]
        room = _WIDTH - len(indent) - 1 if indent else _AFTER_A_NAME
        if len(line := "{" + ", ".join(items) + "}") <= room and "\n" not in line:
            return line
        inner = indent + "    "
        if any("\n" in item for item in items):
            return "{\n" + ",\n".join(inner + item for item in items) + f"\n{indent}}}"
        joined = ", ".join(item.replace(" ", "~") for item in items)
        wrapped = textwrap.fill(
            joined,
            _WIDTH,
            initial_indent=inner,
            subsequent_indent=inner,
            break_on_hyphens=False,
            break_long_words=False,
        )
        return "{\n" + wrapped.replace("~", " ") + f"\n{indent}}}"


def _stencil(places: Sequence[int]) -> str:
    products = [f"g[{term}]~*~x[{place}]" for term, place in enumerate(places)]
    lines = textwrap.wrap(" +~".join(products), _WIDTH - 30, break_on_hyphens=False)
    return ("\n" + 16 * " ").join(lines).replace("~", " ")


def _listed(names: Sequence[str]) -> str:
    """A character that could end the comment, or splice its lines, appears as its code point."""
    escaped = (
        re.sub(r"[^\w ()\[\]<>.,:;=+/%^'-]", lambda c: f"<U+{ord(c[0]):04X}>", name, flags=re.ASCII)
        for name in names
    )
    return "\n *                 ".join(f'{i}: "{name}"' for i, name in enumerate(escaped))
