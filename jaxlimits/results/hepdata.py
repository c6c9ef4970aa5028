"""Tables as a HEPData submission."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.files.text import FilePath, read_plain_text
from jaxlimits.files.writing import as_path, write_files, writing
from jaxlimits.results.display import BLINDED_NOTE


class Table(NamedTuple):
    """A cell is a number or a text, or a dict in HEPData's terms: a bin, or a value with its errors."""

    name: str
    description: str
    independent: dict[str, Iterable[Any]]
    dependent: dict[str, Iterable[Any]]
    phrase: str = "Limits"


def _variables(columns: dict[str, Iterable[Any]]) -> list[dict[str, Any]]:
    def cell(value: Any) -> dict[str, Any]:
        if isinstance(value, dict):
            return value
        value = value.item() if isinstance(value, np.generic) else value
        return {"value": "-" if isinstance(value, float) and not math.isfinite(value) else value}

    return [{"header": {"name": name}, "values": list(map(cell, column))} for name, column in columns.items()]


def _file_of(table_name: str) -> str:
    return f"{table_name.lower().replace(' ', '_')}.yaml"


def _earlier_tables(submission: Path, names: re.Pattern[str]) -> set[str]:
    """The files that an earlier export lists under such names. Any other file may be the user's."""
    import yaml

    try:
        text = read_plain_text(submission, "", 16 << 20) if submission.is_file() else ""
        entries = [entry for entry in yaml.load_all(text, yaml.BaseLoader) if isinstance(entry, dict)]
    except (InputError, yaml.YAMLError, RecursionError):
        return set()
    return {
        _file_of(name)
        for entry in entries
        if isinstance(name := entry.get("name"), str)
        and names.fullmatch(name)
        and entry.get("data_file") == _file_of(name)
    }


def _documents(tables: list[Table], is_blinded: bool) -> dict[str, list[dict[str, Any]]]:
    """The YAML documents of each file. The list of the tables comes last."""
    mark = f"{BLINDED_NOTE} " if is_blinded else ""
    files: dict[str, list[dict[str, Any]]] = {}
    listing: list[dict[str, Any]] = [{"comment": f"{mark}Made with jaxlimits; format version 1."}]
    for table in tables:
        file = _file_of(table.name)
        dependent = _variables(table.dependent)
        # A table may be downloaded without its description.
        for variable in dependent if is_blinded else ():
            variable["qualifiers"] = [{"name": "data", "value": "blinded"}]
        files[file] = [
            {"independent_variables": _variables(table.independent), "dependent_variables": dependent}
        ]
        listing.append(
            {
                "name": table.name,
                "description": mark + table.description,
                "keywords": [{"name": "phrases", "values": [table.phrase]}],
                "data_file": file,
            }
        )
    return files | {"submission.yaml": listing}


def write_submission(
    folder: FilePath, tables: list[Table], overwrite: bool, numbered: re.Pattern[str], is_blinded: bool
) -> None:
    """`numbered` matches the names of tables of which an earlier export may have left more."""
    import yaml

    folder = as_path(folder)
    contents: dict[FilePath, bytes] = {
        folder / file: yaml.safe_dump_all(documents, sort_keys=False).encode()
        for file, documents in _documents(tables, is_blinded).items()
    }
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if not overwrite and any(folder.iterdir()):
            raise FileExistsError
        earlier = {folder / file for file in _earlier_tables(folder / "submission.yaml", numbered)}
        write_files(contents, overwrite)
        # HEPData rejects a folder with a file that its submission does not list.
        for path in earlier - contents.keys():
            path.unlink(missing_ok=True)
