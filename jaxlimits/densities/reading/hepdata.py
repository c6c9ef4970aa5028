"""A table of HEPData as YAML or JSON, as it is submitted or as it is downloaded."""

import json
from typing import Any

from jaxlimits.densities.reading.columns import Columns, columns_from, joined
from jaxlimits.densities.reading.text_table import MAX_ROWS
from jaxlimits.errors import InputError

_MAX_DEPTH = 32


def _document(text: str, label: str) -> Any:
    """JSON or YAML, with all numbers left as text."""
    import yaml

    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except (ValueError, RecursionError):
        pass
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH or (isinstance(event, yaml.ScalarEvent) and event.value == "<<"):
                raise InputError(
                    f"{label}: nested deeper than {_MAX_DEPTH} levels, or uses YAML's merge keys."
                )
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{label}{f', line {mark.line + 1}' if mark else ''}: broken YAML or JSON."
        ) from None


def _as_submitted(download: dict[str, Any]) -> dict[str, Any]:
    """HEPData's JSON download goes by rows, and merges equal neighbours among headers and qualifiers."""
    rows, count = download["values"][: MAX_ROWS + 1], int(download["x_count"])
    names = [h["name"] for h in download["headers"][:100] for _ in range(min(int(h.get("colspan", 1)), 100))]
    qualifiers = [entry for entries in download.get("qualifiers", {}).values() for entry in entries]

    def curve(group: int) -> dict[str, Any]:
        found = [[y for k, y in enumerate(row["y"]) if int(y.get("group", k)) == group] for row in rows]
        return {
            "header": {"name": names[count + group]},
            "qualifiers": [q for q in qualifiers if 0 <= group - int(q["group"]) < int(q.get("colspan", 1))],
            "values": [entries[0] if entries else {"value": "-"} for entries in found],
        }

    return {
        "independent_variables": [
            {"header": {"name": name}, "values": [row["x"][k] for row in rows]}
            for k, name in enumerate(names[:count])
        ],
        "dependent_variables": [curve(group) for group in range(min(len(names) - count, 100))],
    }


def from_hepdata(text: str, column: str | int | None, label: str) -> Columns:
    document = _document(text, label)

    def heading(variable: dict[str, Any]) -> str:
        words = [variable["header"].get(key, "") for key in ("name", "units")]
        words += [qualifier["value"] for qualifier in variable.get("qualifiers", [])[:20]]
        return joined(*words)

    try:
        if "x_count" in document:
            document = _as_submitted(document)
        (signal,), levels = document["independent_variables"], document["dependent_variables"][:100]
        variables = [signal, *levels]
        values = [[entry["value"] for entry in variable["values"][: MAX_ROWS + 1]] for variable in variables]
        headings = [heading(signal) or "signal", *map(heading, levels)]
        rows = [(f"{label}, row {k + 1}", list(cells)) for k, cells in enumerate(zip(*values, strict=True))]
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            f'{label}: a HEPData table needs one independent variable and the levels, each with a "header" '
            'and equally many "values" that are points and not bins.'
        ) from None
    return columns_from(headings, rows, column, label)
