"""Numbers and tables as text and as HTML."""

import html
import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import printable
from jaxlimits.tracing.trees import Array, Value, is_traced

Row = tuple[str, ...]
# What a blinded result has in place of "observed", and what its files say.
PSEUDO_DATA = "pseudo-data"
BLINDED_NOTE = "The analysis is blinded: expected counts stand in for the data."


def marked(title: str, is_blinded: bool) -> str:
    return f"{title} (blinded)" if is_blinded else title


def text(value: Value) -> str:
    if is_traced(value) or not hasattr(value, "dtype"):
        return str(value)
    array = np.asarray(value)
    if array.dtype == bool and array.ndim == 0:
        return "yes" if array else "no"
    return np.array2string(
        array, threshold=8, max_line_width=10_000, formatter={"float_kind": "{:.6g}".format}
    )


def percent(cl: ArrayLike, digits: int = 6) -> str:
    """A confidence level as "95%". Near 1 it gets more digits, to keep three of 1 − cl."""

    def number(level: float) -> str:
        needed = 2 - math.floor(math.log10(1 - level)) if 0 < level < 1 else 0
        return f"{100 * level:.{min(max(digits, needed), 16)}g}"

    options: dict[str, Any] = {"threshold": 8, "max_line_width": 10_000, "formatter": {"float_kind": number}}
    return f"{np.array2string(np.asarray(cl, float), **options)}%"


def with_error(value: Value, error: Value | None, is_bound: Value | None = None) -> str:
    """A value with its error, if that shows in its digits, or as an upper bound."""
    if np.ndim(value) == 0 and is_bound:
        return f"< {float(value):.2g}"
    if error is None or not np.any(error > 1e-6 * np.abs(value)):
        return text(value)
    if np.ndim(value) or not np.isfinite(error):
        return f"{text(value)} +- {text(error)}"
    digits = 2 + max(0, math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)))
    return f"{float(value):#.{digits}g} +- {float(error):#.2g}"


def rounded(value: Array, *errors: Value) -> list[str]:
    """A value and its errors, to two digits of the smallest of those."""
    numbers = [value, *errors]
    sizes = [float(error) for error in errors if np.ndim(error) == 0 and 0 < error < np.inf]
    if np.ndim(value) or not sizes or not np.isfinite(value):
        return list(map(text, numbers))
    last = math.floor(math.log10(min(sizes))) - 1
    if -7 < last <= 0:
        return [f"{float(number):z.{-last}f}" for number in numbers]
    return [
        f"{n:.{max(math.floor(math.log10(abs(n))) - last, 0)}e}" if 0 < abs(n) < np.inf else f"{n:g}"
        for n in map(float, numbers)
    ]


def columns(head: Row, names: tuple[str, ...], *values: Value, spec: str) -> list[Row]:
    """A row for each name, from arrays whose last axis follows the names."""

    def cell(value: Array) -> str:
        return text(value) if np.ndim(value) else "" if np.isnan(value) else format(value, spec)

    rows = zip(names, *(np.asarray(column).T for column in values), strict=True)
    return [head, *((name, *map(cell, rest)) for name, *rest in rows)]


def table(rows: list[Row]) -> str:
    """Aligned columns. A row's last cell may run over."""
    cells = [[printable(cell) for cell in row] for row in rows]
    columns = range(max(map(len, cells), default=0))
    widths = [max((len(row[i]) for row in cells if i < len(row) - 1), default=0) for i in columns]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(title: str, rows: list[Row], notes: list[str]) -> str:
    def escape(cell: str) -> str:
        # Notebooks typeset what stands between dollar signs.
        return html.escape(printable(cell)).replace("$", "<span>$</span>")

    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><caption>{escape(title)}</caption>{body}</table>" + "".join(
        f"<p>{escape(note)}</p>" for note in notes
    )
