"""The text of the header and of the source, from the templates beside this file."""

import math
import re
import textwrap
from collections.abc import Sequence
from importlib import resources
from string import Template
from typing import Any

import attrs
import numpy as np

from lsi.controllers.law import layouts_of
from lsi.controllers.links import Links
from lsi.controllers.stepping import RAMP
from lsi.errors import NumericalError
from lsi.export.c import self_test as vectors
from lsi.export.c.tables import Tables
from lsi.spatial.offsets import public
from lsi.spatial.taps import counted

_MOST_ON_THE_STACK = 4096  # bytes, for the self-test of the whole machine
_CALL_BYTES = 640  # of stack, for the scalars and the registers of nested calls
_SPILL_BYTES = 48  # of stack for each term, which a compiler that vectorizes may keep there
_LINE_WIDTH = 100
_WIDTH_AFTER_A_NAME = 20  # what a declaration leaves of a line
_NUMBERED = """ One that is up to 256 steps older is ignored; one
 * that seems older still is taken to come from a site that has restarted."""
_IN_ORDER = """ These messages carry no step, so the last one that is
 * received counts as the newest. If they can overtake each other, export with numbered=True."""
_LATE = """
 *
 * This law was made to wait: a message that is no later than its link allows has the effect of one
 * that came at once. For that, reset all sites in the same step, and deliver the messages of
 * earlier steps before you send."""


@attrs.frozen(eq=False)
class Source:
    """The text of one controller's C files.

    `kind` is the NumPy type of the numbers. `links` are those that the law was made for.

    A message that `is_numbered` ends with its step.
    """

    tables: Tables
    name: str
    kind: type[np.floating[Any]]
    dt: float | None
    links: Links
    is_numbered: bool

    def files(self) -> dict[str, str]:
        """Return the header and the source, by their suffix."""
        fields = self._sizes() | self._memory() | self._constants() | self._remarks()
        fields |= {"name": self.name, "NAME": self.name.upper()}
        folder = resources.files("lsi.export.c") / "templates"
        return {
            suffix: Template((folder / f"law.{suffix}.in").read_text()).substitute(fields)
            for suffix in "hc"
        }

    def _sizes(self) -> dict[str, Any]:
        """Return the numbers that the templates need as macros and as sizes of arrays."""
        tables = self.tables
        m, p, order = tables.sizes
        cells = tables.box.strides[0]
        links = len(tables.wiring.offsets)
        terms = len(tables.terms)
        is_ahead = tables.wiring.ahead.any()
        return {
            "sites": tables.sites.count,
            "ny": p,
            "nu": m,
            "order": order,
            "link_count": links,
            "link_room": max(links, 1),
            "terms": terms,
            "values": 2 * terms if is_ahead else terms,
            "message": tables.wiring.message_size + int(self.is_numbered),
            "numbered": int(self.is_numbered),
            "axes": tables.sites.dimension,
            "width": tables.sites.shape[-1],
            "cells": cells,
            "lanes": tables.lanes,
            "planes": (p + order) * cells + tables.lanes,
            "next": order * cells + tables.lanes if order else 1,
            "limited": int(tables.is_limited),
            "blind": int(tables.blind.any()),
            "waits": int(tables.waits),
            "ahead": int(is_ahead),
            "ramp": RAMP,
            "graph": int(not tables.sites.offsets_add),
        }

    def _memory(self) -> dict[str, Any]:
        """Count the bytes and the work, for a processor whose int has four bytes."""
        sizes = self._sizes()
        m, p, order = self.tables.sizes
        count = self.tables.sites.count
        real = np.dtype(self.kind).itemsize

        def structure(reals: int, integers: int, actuators: int) -> int:
            return real * (reals + 4 * actuators + math.ceil(4 * integers / real))

        site = structure(sizes["values"] + p, 4 * sizes["link_room"] + p + 2, m)
        machine = structure(sizes["planes"] + sizes["next"] + count * p, count * p + 2, count * m)
        site_stack = _CALL_BYTES + real * (m + 3 * order) + site * sizes["ahead"]
        block = real * (m + order + 1) * (sizes["lanes"] + 1)
        machine_stack = _CALL_BYTES + block + _SPILL_BYTES * sizes["terms"]
        test_stack = _CALL_BYTES + site_stack + site + real * (p + m + 2 * sizes["message"])
        if machine <= _MOST_ON_THE_STACK:
            test_stack += machine_stack + machine + real * count * (p + m)
        products = (m + order) * sizes["terms"] + order * m
        return {
            "real_bytes": real,
            "site_bytes": site,
            "machine_bytes": machine,
            "site_stack": site_stack,
            "machine_stack": machine_stack,
            "test_stack": test_stack,
            "site_products": products,
            "machine_products": f"about {count * products}",
        }

    def _constants(self) -> dict[str, Any]:
        """Return the text of each table, and of the other constants of the templates."""
        tables = self.tables
        eps = float(np.finfo(self.kind).eps)
        is_small = self._memory()["machine_bytes"] <= _MOST_ON_THE_STACK
        sums = vectors.machine_sums(tables, eps) if is_small else np.zeros((1, 2))
        idle = np.zeros((1, tables.sizes[0]))
        kinds = [
            [
                kind.law,
                kind.blind.astype(int).tolist(),
                *(gain if len(gain) else idle for gain in (kind.tracking, kind.absorbing)),
                *(kind.bounds if tables.is_limited else ()),
            ]
            for kind in tables.kinds.kinds
        ]
        rows = {
            "axis_table": tables.box.axes,
            "run_table": tables.runs,
            "layer_table": tables.box.layers or [[0, 0, 0, tables.box.strides[0], 0.0]],
            "link_table": tables.links,
            "neighbour_table": tables.neighbours,
            "entry_table": tables.entries.tolist(),
            "gain_table": tables.gains,
            "kind_table": kinds,
            "vector_table": vectors.site_vectors(tables, eps),
            "sum_table": sums,
        }
        return {
            key: self._initializer(table, "    " if key == "sum_table" else "")
            for key, table in rows.items()
        } | {
            "real": "float" if self.kind is np.float32 else "double",
            "stencil": _stencil([place for _, place in tables.terms]),
            "largest": self._digits(np.finfo(self.kind).max),
            "trials": vectors.TRIALS,
            "first_size": vectors.FIRST_SIZE,
            "growth": vectors.GROWTH,
            "whole_steps": len(sums) if is_small else 0,
            "whole_tested": ", and for the whole machine" if is_small else "",
        }

    def _remarks(self) -> dict[str, Any]:
        """Return the texts that describe this law in the comments of the templates."""
        tables = self.tables
        sizes = self._sizes()
        law = self.tables.laws[0]
        m, p, order = tables.sizes
        reads = "x" if law.state_feedback else "y"
        parts = [
            (p, f"{reads} - reference"),
            (order, "xi"),
            (order * sizes["ahead"], "the next xi"),
        ]
        parts.append((sizes["numbered"], "the number of the step, modulo 65536"))
        firsts = np.cumsum([0, *(count for count, _ in parts)])
        layout = [
            f"from {i}: {text}" for i, (count, text) in zip(firsts, parts, strict=False) if count
        ]
        links = [
            (f"link {i}: offset {public(offset)}" if tables.sites.offsets_add else f"link {i}")
            + (f", may be {counted(delay, 'step')} late" if delay else "")
            for i, (offset, _, delay) in enumerate(tables.links[:-1])
        ]
        hearing = "On each link, site j hears the site at j minus the offset:"
        if not tables.sites.offsets_add:
            hearing = f"A site hears its neighbours, which {self.name}_neighbour lists, on:"
        return {
            "machine": str(tables.sites),
            "hearing": hearing,
            "entries": _entries_by_site(tables),
            "dt": "not specified" if self.dt is None else repr(self.dt),
            "inputs": _list_names([law.names.of_entry(reads, i) for i in range(p)]),
            "outputs": _list_names([law.names.of_entry("u", i) for i in range(m)]),
            "limits": "on u or its rate, with anti-windup" if tables.is_limited else "none",
            "assumed": _describe_links(self.links),
            "dead": _dead(tables, reads),
            "layout": "\n".join(f" *     {line}" for line in layout),
            "links": "\n".join(f" *     {line}" for line in links or ["there is no link"]),
            "ordering": _NUMBERED if self.is_numbered else _IN_ORDER,
            "late": _LATE * sizes["waits"],
        }

    def _literal(self, value: Any) -> str:
        """Return a number in the fewest digits that read back exactly."""
        if isinstance(value, str | int):
            return str(value)
        largest = float(np.finfo(self.kind).max)
        if np.isinf(value) or math.isclose(abs(value), largest, rel_tol=1e-7):
            return "-LARGEST" if value < 0 else "LARGEST"
        if abs(value) > largest:
            raise NumericalError(
                f'{value:.3g} does not fit single precision; use precision="double"'
            )
        if abs(value) < float(np.finfo(self.kind).tiny):
            return "0"
        return self._digits(value)

    def _digits(self, value: Any) -> str:
        suffix = "f" if self.kind is np.float32 else ""
        return str(self.kind(value)) + suffix

    def _initializer(self, value: Any, indent: str) -> str:
        """Write a C initializer on one line where that fits, and else over several."""
        if not isinstance(value, list | tuple | np.ndarray):
            return self._literal(value)
        items = [self._initializer(item, indent + "    ") for item in value]
        room = _LINE_WIDTH - len(indent) - 1 if indent else _WIDTH_AFTER_A_NAME
        line = "{" + ", ".join(items) + "}"
        if len(line) <= room and "\n" not in line:
            return line
        inner = indent + "    "
        if any("\n" in item for item in items):
            return "{\n" + ",\n".join(inner + item for item in items) + f"\n{indent}}}"
        joined = ", ".join(item.replace(" ", "~") for item in items)
        wrapped = textwrap.fill(
            joined,
            _LINE_WIDTH,
            initial_indent=inner,
            subsequent_indent=inner,
            break_on_hyphens=False,
            break_long_words=False,
        )
        return "{\n" + wrapped.replace("~", " ") + f"\n{indent}}}"


def _describe_links(links: Links) -> str:
    if links == Links():
        return "links on which each message arrives within its step"
    return (
        f"links with a message every {counted(links.every, 'step')}, a delay of "
        f"{counted(links.delay, 'step')}, and {100 * links.loss:g}% loss.\n"
        " *                 The caller keeps to that timing, site by site."
    )


def _entries_by_site(tables: Tables) -> str:
    """List which entries of the whole y and u each site of a machine from matrices uses."""
    if not tables.sites.owners:
        return ""
    lines = [
        "",
        "Each site uses its first entries of y and u, for those of the whole machine that follow.",
        "Any further entry of y is ignored, and any further entry of u is not to be used.",
    ]
    listed: list[list[str]] = [[] for _ in range(tables.sites.count)]
    for layout in layouts_of(tables.laws[0], tables.sites):
        for index, site in enumerate(tables.sites.owners[layout.signal]):
            name = f' "{_escaped(layout.names[layout.signal][index])}"' if layout.names else ""
            listed[site].append(f"{layout.signal}[{index}]{name}")
    lines += [f"    site {j}: {', '.join(names) or 'none'}" for j, names in enumerate(listed)]
    return "".join(f"\n * {line}".rstrip(" ") for line in lines)


def _dead(tables: Tables, signal: str) -> str:
    is_dead = tables.blind & ~layouts_of(tables.laws[0], tables.sites)[0].is_absent
    if not is_dead.any():
        return ""
    sites = tables.sites.named(np.flatnonzero(is_dead.any(axis=1)))
    return f"\n * Dead entries of {signal} count as zero, whatever the reference is: at {sites}."


def _stencil(places: Sequence[int]) -> str:
    products = [f"g[{term}]~*~x[{place}]" for term, place in enumerate(places)]
    lines = textwrap.wrap(" +~".join(products), _LINE_WIDTH - 30, break_on_hyphens=False)
    return ("\n" + 16 * " ").join(lines).replace("~", " ")


def _list_names(names: Sequence[str]) -> str:
    return "\n *                 ".join(f'{i}: "{_escaped(name)}"' for i, name in enumerate(names))


def _escaped(name: str) -> str:
    """Return a name for a C comment.

    A character that could end the comment, or splice its lines, appears as its code point.
    """
    return re.sub(
        r"[^\w ()\[\]<>.,:;=+/%^'-]", lambda c: f"<U+{ord(c[0]):04X}>", name, flags=re.ASCII
    )
