"""What the files of toy studies and of toy limits share."""

import base64
from typing import Any

import numpy as np

from jaxlimits.batch.fingerprints import first_difference, is_same
from jaxlimits.batch.storage import Record
from jaxlimits.errors import InputError, printable


def encoded(values: Any) -> str:
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()


def decoded(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(float)


def missing(records: list[Record], wanted: range, size: int) -> list[range]:
    batches, start = [], wanted.start
    for first, count in [*sorted((r["first"], r["count"]) for r in records), (wanted.stop, 0)]:
        stop = min(first, wanted.stop)
        batches += [range(at, min(at + size, stop)) for at in range(start, stop, size)]
        start = max(start, first + count)
    return batches


def require_same(records: list[Record], head: Record, label: str, advice: str = "") -> None:
    for record in records:
        if not is_same(record["inputs"], head["inputs"]):
            raise InputError(f"{label}: holds toys of another model or other data.{advice}")
        if difference := first_difference(record["settings"], head["settings"]):
            raise InputError(f"{label}: was made with other settings: {printable(difference[:300])}.{advice}")
