"""Write a small series as a formula, in plain text or LaTeX."""

import numpy as np

from lsi._base.arguments import Array
from lsi.spatial.offsets import public
from lsi.spatial.storage.series import Series

_CANCELLED = 1e-12  # a coefficient of a numerator, beside its terms, that would print as noise
_NO_POLE = 1e-14  # the same in a monic denominator
_UNSEEN = 1e-11  # the share of a mode that only rounding has put into an entry
_MOST_TERMS = 40  # with this and the next two, a formula still fits a few lines
_MOST_ENTRIES = 16
_HIGHEST_ORDER = 4


def formula(series: Series, *, latex: bool = False) -> str | None:
    """Return the formula, or None if it would be too long to read."""
    rows, columns = series.shape
    if (
        np.count_nonzero(series.data) > _MOST_TERMS
        or not 0 < rows * columns <= _MOST_ENTRIES
        or len(series.modes) > _HIGHEST_ORDER
    ):
        return None
    cells = [[_entry(series, i, j, latex) for j in range(columns)] for i in range(rows)]
    if series.shape == (1, 1):
        return cells[0][0]
    if latex:
        body = r" \\ ".join(" & ".join(row) for row in cells)
        return rf"\begin{{bmatrix}} {body} \end{{bmatrix}}"
    return "[" + ",\n ".join("[" + ", ".join(row) + "]" for row in cells) + "]"


def _entry(series: Series, row: int, column: int, latex: bool) -> str:
    """Write one entry of the matrix as a sum over its taps."""
    terms = []
    for offset, coefficients in zip(series.offsets, series.data[:, row, column], strict=True):
        if not coefficients.any():
            continue
        text, is_sum = _tap(series, coefficients, latex)
        if offset.any():
            name = (
                rf"\operatorname{{shift}}({public(offset)})"
                if latex
                else f"shift({public(offset)})"
            )
            text = _times(f"({text})" if is_sum else text, name, latex)
        terms.append(text)
    return _sum(terms)


def _tap(series: Series, coefficients: Array, latex: bool) -> tuple[str, bool]:
    """Return one sequence as a function of z, and whether the text is a sum."""
    head = coefficients[: series.length]
    tail = coefficients[series.length :]
    if not tail.any():
        terms = _powers(head, -series.start, latex)
        return _sum(terms), len(terms) > 1
    denominator = _minimal_polynomial(series.modes.A, tail)
    order = len(denominator) - 1
    values = np.concatenate([head, tail @ series.modes.samples(order)])
    numerator = np.convolve(values, denominator)[: len(values)]
    terms_size = np.convolve(np.abs(values), np.abs(denominator))[: len(values)]
    numerator[np.abs(numerator) < _CANCELLED * terms_size] = 0
    denominator[np.abs(denominator) < _NO_POLE] = 0
    above = _sum(_powers(numerator, order - series.start, latex))
    below = _sum(_powers(denominator, order, latex))
    return (rf"\frac{{{above}}}{{{below}}}" if latex else f"({above})/({below})"), False


def _minimal_polynomial(A: Array, row: Array) -> Array:
    """Return the minimal polynomial of the modes that the `row` sees.

    All entries of a matrix share their modes.
    """
    basis = row[None] / np.linalg.norm(row)
    while len(basis) < len(A):
        new = basis[-1] @ A
        for _ in range(2):  # Arnoldi's method, with a second pass against rounding
            new = new - basis @ new @ basis
        if np.linalg.norm(new) < _UNSEEN * np.linalg.norm(A):
            return np.poly(basis @ A @ basis.T).real
        basis = np.vstack([basis, new / np.linalg.norm(new)])
    return np.poly(A).real


def _powers(coefficients: Array, highest: int, latex: bool) -> list[str]:
    """Write the terms of a polynomial in z, from the `highest` power down."""
    terms = []
    for lag in np.flatnonzero(coefficients):
        number = f"{coefficients[lag]:.6g}"
        power = highest - lag
        if latex and "e" in number:
            mantissa, exponent = number.split("e")
            number = rf"{mantissa} \cdot 10^{{{int(exponent)}}}"
        name = "z" if power == 1 else f"z^{{{power}}}" if latex else f"z**{power}"
        terms.append(_times(number, name, latex) if power else number)
    return terms


def _times(factor: str, name: str, latex: bool) -> str:
    if factor in ("1", "-1"):
        return factor[:-1] + name
    return factor + (r"\," if latex else "*") + name


def _sum(terms: list[str]) -> str:
    return " + ".join(terms).replace("+ -", "- ") or "0"
