"""Maps in blocks of points, which an executor can share and a file can keep. See docs/formats.md."""

from concurrent.futures import Executor
from contextlib import closing
from typing import Annotated, Any

import msgspec
import numpy as np

from jaxlimits.batch import executors, storage
from jaxlimits.batch.fingerprints import is_same
from jaxlimits.batch.storage import ADVICE, Record, Store
from jaxlimits.errors import ComputationError, InputError
from jaxlimits.numerics.batches import cores
from jaxlimits.numerics.progress import counted
from jaxlimits.regions.maps import Chances, MapJob
from jaxlimits.results.result import for_json

_BLOCKS = 100
_Chance = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _Line(storage.Line):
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


FORMAT = storage.Format("jaxlimits-region", _Line, ("first",), "blocks")


def _rows(record: Record) -> slice:
    return slice(record["first"], record["first"] + len(record["t"]))


def _resume(store: Store, head: Record, points: np.ndarray, t: np.ndarray) -> None:
    store.require_settings(head["settings"])
    if not all(is_same(record["points"], points[_rows(record)].tolist()) for record in store.records):
        raise InputError(f"{store.label}: holds a map on another grid. {ADVICE}")

    def has_same_statistic(record: Record) -> bool:
        """The fingerprint moves only one of the grid's parameters far."""
        stored = np.nan_to_num(np.array(record["t"], float), nan=np.inf, posinf=np.inf)
        return np.allclose(stored, t[_rows(record)], rtol=1e-4, atol=1e-4)

    store.resume(head)
    store.reuse(store.records, has_same_statistic)


def run_map(
    make_job: Any, head: Record, points: np.ndarray, t: np.ndarray, output: Any, executor: Executor | None
) -> Chances:
    """`make_job()` gives the `MapJob`, if there is work left. A block with a failure ends the run."""
    size, count = -(-len(t) // _BLOCKS), len(t)
    p = np.zeros((count, 1 if head["settings"]["expected"] is None else 6))
    chances = Chances(p, np.zeros(count), np.zeros(count, int), np.zeros(count, np.int32))
    is_done = np.zeros(count, bool)
    with Store(output, FORMAT) as store:
        _resume(store, head, points, t)
        for record in store.records:
            rows = _rows(record)
            p[rows], is_done[rows] = np.column_stack([record["p_value"], record["expected"]]), True
            chances.error[rows], chances.failed[rows] = record["p_value_error"], record["failed_toys"]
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
                store.append(head | {"first": block.start} | found)
    return chances
