"""Tables as CSV and as LaTeX. A user's names stay text in both."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from jaxlimits.errors import printable

_SPECIAL = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # At the start of a row, the line break before it would take these for its own.
    "[": "{[}",
    "*": "{*}",
}
# pdfLaTeX stops at these signs.
_SYMBOLS = {
    sign: unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
    for sign in "αβγδεζηθικλμνξπρστυφχψω"
}
_SYMBOLS |= {sign: _SYMBOLS[sign.lower()].title() for sign in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_SYMBOLS |= {"ℓ": "ell", "→": "to", "≥": "geq", "≤": "leq", "±": "pm", "µ": "mu"}
_ESCAPES = str.maketrans(_SPECIAL | {sign: rf"\ensuremath{{\{name}}}" for sign, name in _SYMBOLS.items()})


def csv_cell(cell: Any) -> Any:
    """Keeps text from acting as a formula in a spreadsheet, or as an escape code in a terminal."""
    if not isinstance(cell, str):
        return "" if cell != cell else cell
    text = "\n".join(map(printable, cell.split("\n")))
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(csv_cell, row) for row in rows)
    return text.getvalue()


def latex_text(name: str) -> str:
    """LaTeX that prints `name` as it is."""
    return re.sub("-(?=-)", "-{}", printable(name).translate(_ESCAPES))


def with_decimals(value: float, *errors: float) -> list[str]:
    """A value and its errors without exponents, to two digits of the smallest error or to whole numbers."""
    sizes = [error for error in errors if 1e-9 * abs(value) < error < math.inf]
    scale = min(sizes) if sizes else abs(value) / 100 if 0 < abs(value) < math.inf else 10.0
    decimals = min(max(1 - math.floor(math.log10(float(f"{scale:.1e}"))), 0), 6)
    return [f"{number:z.{decimals}f}" for number in (value, *errors)]


def latex_number(value: float, error: float = 0.0) -> str:
    """With its error, unless that is zero. A dash for NaN."""
    if not math.isfinite(value):
        return "--"
    centre, width = with_decimals(value, error)
    if not math.isfinite(error):
        return rf"${centre} \pm \infty$"
    return rf"${centre} \pm {width}$" if error > 0 else f"${centre}$"


def latex_table(*blocks: Sequence[Sequence[str]]) -> str:
    """A `tabular` that needs no package, with a rule around each block of rows. The cells are LaTeX."""
    lines = [rf"\begin{{tabular}}{{l{'c' * (len(blocks[0][0]) - 1)}}}", r"\hline"]
    for block in filter(None, blocks):
        lines += [*(" & ".join(row) + r" \\" for row in block), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])
