"""What the writers share."""

import gzip
import json
import re
from collections.abc import Mapping
from typing import Any

from jaxlimits.errors import InputError
from jaxlimits.files.text import FilePath
from jaxlimits.files.writing import as_path, write_bytes
from jaxlimits.tracing.trees import known

_MOST_LISTED = 10


class Misfit(Exception):
    """What a format has no way to say."""


def numbers(values: Any) -> Any:
    if (seen := known(values)) is None:
        raise InputError("a workspace of traced values cannot be written. Do that outside jit and vmap.")
    return seen.astype(float).tolist()


def stem_of(name: str) -> str:
    """What the parameters of single bins have in common, as "gamma_x" for "gamma_x_bin_3"."""
    return re.sub(r"_bin(_\d+){1,3}$", "", name)


def require_fit(misfits: Mapping[str, str], title: str) -> None:
    """`misfits` says of each place what does not fit."""
    if misfits:
        lines = [f"{place} {what}" for place, what in misfits.items()]
        more = [f"and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
        raise InputError(f"{title} cannot express this workspace: {'; '.join(lines[:_MOST_LISTED] + more)}.")


def as_text(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=1, allow_nan=False)


def save(document: dict[str, Any], path: FilePath, overwrite: bool) -> None:
    content = (as_text(document) + "\n").encode()
    if as_path(path).suffix == ".gz":
        content = gzip.compress(content, mtime=0)
    write_bytes(path, content, overwrite)
