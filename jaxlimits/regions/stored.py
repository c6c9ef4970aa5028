"""Maps in blocks of points, which an executor can share and a file can keep. See docs/formats.md."""

from concurrent.futures import Executor
from contextlib import closing
from typing import Annotated, Any

import msgspec
import numpy as np

from jaxlimits.batch import executors, storage
from jaxlimits.batch.fingerprints import first_difference, is_same
from jaxlimits.batch.storage import Record, Store
from jaxlimits.errors import ComputationError, InputError, printable
from jaxlimits.numerics.batches import cores
from jaxlimits.numerics.progress import counted
from jaxlimits.regions.maps import Chances, MapJob
from jaxlimits.results.result import for_json

_BLOCKS = 100
_ADVICE = "Choose another output file."
_Chance = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _Line(msgspec.Struct):
    settings: dict[str, Any]
    inputs: list[float | None]
    first: _Count
    points: list[list[float]]
    t: list[float | None]
    p_value: Annotated[list[_Chance], msgspec.Meta(min_length=1)]
    p_value_error: list[Annotated[float, msgspec.Meta(ge=0)]]
    expected: list[list[_Chance]]
    failed_toys: list[_Count]

    def __post_init__(self) -> None:
        columns = self.points, self.t, self.p_value, self.p_value_error, self.expected, self.failed_toys
        bands = 0 if self.settings.get("expected") is None else 5
        if len({len(column) for column in columns}) > 1 or any(len(row) != bands for row in self.expected):
            raise ValueError("its arrays have the wrong length")


FORMAT = storage.Format("jaxlimits-region", 1, _Line)


def _require_same(record: Record, head: Record, points: np.ndarray, t: np.ndarray, label: str) -> None:
    rows = slice(record["first"], record["first"] + len(record["t"]))
    if difference := first_difference(record["settings"], head["settings"]):
        raise InputError(f"{label}: was made with other settings: {printable(difference[:300])}. {_ADVICE}")
    if not is_same(record["points"], points[rows].tolist()):
        raise InputError(f"{label}: holds a map on another grid. {_ADVICE}")
    stored = np.nan_to_num(np.array(record["t"], float), nan=np.inf, posinf=np.inf)
    if not (is_same(record["inputs"], head["inputs"]) and np.allclose(stored, t[rows], rtol=1e-4, atol=1e-4)):
        raise InputError(f"{label}: holds a map of another model or other data. {_ADVICE}")


def run_map(
    make_job: Any, head: Record, points: np.ndarray, t: np.ndarray, output: Any, executor: Executor | None
) -> Chances:
    """`make_job()` gives the `MapJob`, if there is work left. A block with a failure ends the run."""
    size, count = -(-len(t) // _BLOCKS), len(t)
    p = np.zeros((count, 1 if head["settings"]["expected"] is None else 6))
    chances = Chances(p, np.zeros(count), np.zeros(count, int), np.zeros(count, np.int32))
    is_done = np.zeros(count, bool)
    with Store(output, FORMAT) as store:
        for record in store.records:
            _require_same(record, head, points, t, store.label)
            rows = slice(record["first"], record["first"] + len(record["t"]))
            p[rows], is_done[rows] = np.column_stack([record["p_value"], record["expected"]]), True
            chances.error[rows], chances.failed[rows] = record["p_value_error"], record["failed_toys"]
        store.keep(store.records)
        blocks = [range(at, min(at + size, count)) for at in range(0, count, size)]
        if not (blocks := [block for block in blocks if not is_done[block].all()]):
            return chances
        job: MapJob = make_job()
        # The fits of toys use all cores by themselves.
        threads = 1 if job.tabled is None else cores()
        with closing(executors.finished(job, blocks, executor, threads)) as outcomes:
            for block, future in counted(outcomes, len(blocks), "blocks"):
                if future.cancelled():
                    raise ComputationError("the executor stopped. The points that finished are kept.")
                for column, values in zip(chances, future.result(), strict=True):
                    column[block] = values
                if chances.status.any():
                    break
                columns = {
                    "points": points,
                    "t": t,
                    "p_value": p[:, 0],
                    "p_value_error": chances.error,
                    "expected": p[:, 1:],
                    "failed_toys": chances.failed,
                }
                found = for_json({key: column[block].tolist() for key, column in columns.items()})
                store.append(FORMAT.stamped(head | {"first": block.start} | found))
    return chances
