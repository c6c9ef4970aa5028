"""Read a table of confidence levels as people save it: delimited text, or a table of HEPData."""

from typing import Any

from jaxlimits.densities.reading.columns import Columns
from jaxlimits.densities.reading.delimited import from_text
from jaxlimits.densities.reading.hepdata import from_hepdata
from jaxlimits.files.text import describe, read_plain_text

MAX_BYTES = 2 << 20


def read_curve(path: Any, column: str | int | None) -> Columns:
    label = describe(path, "curve")
    text = read_plain_text(path, label, MAX_BYTES)
    is_structured = "independent_variables" in text or '"x_count"' in text
    return (from_hepdata if is_structured else from_text)(text, column, label)
