"""What the files of toy studies and of toy limits share."""

import base64
from typing import Any

import numpy as np

from jaxlimits.batch.storage import Record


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
