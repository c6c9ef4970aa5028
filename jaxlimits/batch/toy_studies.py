"""Toys in batches that can be stored, resumed and merged."""

import dataclasses
from concurrent.futures import Executor
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any, Literal

import jax
import msgspec
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.arguments import signal_from
from jaxlimits.batch import executors, storage
from jaxlimits.batch.fingerprints import fingerprint, first_difference, is_same
from jaxlimits.batch.storage import ADVICE, Record, Store
from jaxlimits.batch.toy_records import decoded, encoded, missing
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.errors import ComputationError, InputError, printable
from jaxlimits.files.text import FilePath
from jaxlimits.limits.toy_statistics import ToyStatistics, require_plain_toys, toy_statistics
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import warn, warn_of
from jaxlimits.model.inputs import whole_number
from jaxlimits.model.model import Model
from jaxlimits.model.provenance import provenance
from jaxlimits.numerics.progress import counted
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import STATISTICS, statistic_named
from jaxlimits.tracing.shortcuts import refuse_tracing

if TYPE_CHECKING:
    from distributed import Client

_Word = Annotated[int, msgspec.Meta(ge=0, le=2**32)]


class _Settings(msgspec.Struct):
    statistic: str
    mu: float
    nuisance: Literal["fitted", "prior"]


class _Line(storage.Line):
    settings: _Settings
    inputs: list[float | None]
    key: Annotated[list[_Word], msgspec.Meta(min_length=2, max_length=4)]
    first: _Word
    count: Annotated[int, msgspec.Meta(ge=1, le=2**32)]
    doubts: list[str]
    observed: bytes
    truths: bytes
    signal: bytes
    background: bytes
    parameter: str

    def __post_init__(self) -> None:
        sizes = len(self.observed), len(self.signal), len(self.background), len(self.truths) % 8
        if sizes != (8, 8 * self.count, 8 * self.count, 0) or not self.truths:
            raise ValueError("its arrays have the wrong length")
        if self.settings.statistic not in STATISTICS or not {d.upper() for d in self.doubts} <= {
            *WarningCode.__members__
        }:
            raise ValueError("its statistic or a warning is unknown")


FORMAT = storage.Format("jaxlimits-toys", _Line, ("key", "first"), "batches")


def _statistics(record: Record, first: int = 0, stop: int = 2**32) -> ToyStatistics:
    """The toys of a batch that are numbered from `first` up to `stop`."""
    start, settings = record["first"], record["settings"]
    first, stop = max(first, start), min(stop, start + record["count"])
    signal, background = (
        decoded(record[key])[first - start : stop - start] for key in ("signal", "background")
    )
    return ToyStatistics(
        observed=decoded(record["observed"])[0],
        signal=signal,
        background=background,
        mu=np.float64(settings["mu"]),
        failed_toys=np.isnan(signal).sum() + np.isnan(background).sum(),
        statistic=settings["statistic"],
        parameter=record["parameter"],
        blinded=record.get("blinded", False),
        status=np.int32(Status.OK),
        _warning_codes=np.int32(sum({WarningCode[name.upper()] for name in record["doubts"]})),
        _truths=decoded(record["truths"]),
        _nuisance=settings["nuisance"],
        _runs=np.array([[*record["key"], first, stop]]),
    )


@dataclasses.dataclass(frozen=True)
class _Job:
    model: Model
    data: Any
    key: Any
    settings: Record

    def __call__(self, numbers: range) -> Record:
        statistic, mu, nuisance = (self.settings[name] for name in ("statistic", "mu", "nuisance"))
        calculator = Toys(len(numbers), self.key, nuisance=nuisance, first=numbers.start)
        found = toy_statistics(self.model, self.data, mu, statistic=statistic, calculator=calculator)
        arrays = {name: getattr(found, name) for name in ("observed", "signal", "background")}
        return {
            "first": numbers.start,
            "count": len(numbers),
            "parameter": found.parameter,
            "doubts": [str(code.name).lower() for code in WarningCode if int(found._warning_codes) & code],
            **{name: encoded(values) for name, values in ({"truths": found._truths} | arrays).items()},
        }


def _merged(parts: list[ToyStatistics]) -> ToyStatistics:
    if len({part._runs.shape for part in parts}) > 1:
        raise InputError("these toys come from different kinds of random keys.")
    parts = sorted(parts, key=lambda part: part._runs.tolist())
    return parts[0].merge(*parts[1:])


def toy_study(
    model: Model,
    data: Any,
    mu: ArrayLike = 1.0,
    *,
    statistic: str = "qtilde",
    calculator: Toys,
    output: FilePath | None = None,
    executor: "Executor | Client | None" = None,
    batch_size: int | None = None,
) -> ToyStatistics:
    """The toys of `jl.toy_statistics`, in batches that can be stored, resumed and shared among machines.

    The toys depend only on the seed and on their numbers, not on the batches or the executor. A study runs
    outside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        data: The observed data.
        mu: The signal strength that is tested, and that the toys with signal are drawn at.
        statistic: The name of the test statistic, as for `jl.toy_statistics`.
        calculator: A `jl.Toys` without importance sampling. It sets the seed and the number of toys.
        output: A file that gets each batch as it finishes. The same call resumes from it, and one with more
            toys adds to it. Toys of other inputs or another release are drawn again. A file with other
            settings or another seed is refused.
        executor: A `concurrent.futures.Executor` or a Dask client. By default, this process.
        batch_size: The toys of each hypothesis in a batch. By default there are 100 batches, of 200 to
            100,000 toys.

    Returns:
        The statistic of the data, and of each toy with and without signal.

    Example:
        >>> jl.toy_study(jl.models.counting(3.0), 2, mu=4.0, calculator=jl.Toys(1000)).signal.shape
        (1000,)
    """
    refuse_tracing("a toy study cannot be traced. Use jl.toy_statistics instead.")
    require_plain_toys(calculator)
    statistic_named(statistic)
    problem, names = bind(model, data)
    mu, executor = signal_from(mu, problem)[0], executors.executor_from(executor)
    size = np.clip(-(-calculator.n // 100), 200, 100_000) if batch_size is None else batch_size
    size, wanted = (
        whole_number(size, "batch_size", 1, 10**7),
        range(calculator.first, calculator.first + calculator.n),
    )
    if len(wanted) > 10**6 * size:
        raise InputError("that would be more than a million batches. Raise batch_size.")
    settings = {"statistic": statistic, "mu": float(mu), "nuisance": calculator.nuisance}
    head = {
        "settings": settings,
        "inputs": fingerprint(model, data),
        "key": jax.random.key_data(calculator.key).tolist(),
        **provenance(model),
    }
    with Store(output, FORMAT) as store:
        if any(record["key"] != head["key"] for record in store.records):
            raise InputError(
                f"{store.label}: holds toys of another seed. {ADVICE} The two can then be merged."
            )
        store.resume(head)
        batches = missing(store.records, wanted, size)
        with closing(
            executors.finished(_Job(model, data, calculator.key, settings), batches, executor)
        ) as outcomes:
            for _, future in counted(outcomes, len(batches), "batches"):
                if future.cancelled():
                    raise ComputationError("the executor stopped. The batches that finished are kept.")
                store.append(head | future.result())
    used = (r for r in store.records if r["first"] < wanted.stop and wanted.start < r["first"] + r["count"])
    merged = _merged([_statistics(record, wanted.start, wanted.stop) for record in used])
    return warn_of(dataclasses.replace(merged, parameter=names.layout.label(int(problem.poi))))


def _require_same_test(record: Record, first: Record, label: str) -> None:
    if record["release"] != first["release"]:
        raise InputError(
            f"{label}: holds toys of another release, whose fits may differ. Run that study again."
        )
    if not is_same(record["inputs"], first["inputs"]):
        raise InputError(f"{label}: holds toys of another model or other data.")
    if difference := first_difference(record["settings"], first["settings"]):
        raise InputError(f"{label}: was made with other settings: {printable(difference[:300])}.")


def merge_toys(*paths: FilePath, output: FilePath | None = None, overwrite: bool = False) -> ToyStatistics:
    """Read the files of toy studies as one. Toys of another test, or that would count twice, are refused.

    It runs outside `jit`, `vmap` and `grad`.

    Args:
        *paths: One or more files, each the `output` of `jl.toy_study` or of the command `jaxlimits toys`.
        output: A file that gets all the toys.
        overwrite: Whether that may replace a file that exists.

    Returns:
        The statistic of the data, and of each toy with and without signal.

    Example:
        >>> import tempfile
        >>> model = jl.models.counting(3.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     paths = [f"{folder}/{seed}.jsonl" for seed in (0, 1)]
        ...     for seed, path in enumerate(paths):
        ...         _ = jl.toy_study(model, 2, mu=4.0, calculator=jl.Toys(1000, seed), output=path)
        ...     jl.merge_toys(*paths).signal.shape
        (2000,)
    """
    if not paths:
        raise InputError("name at least one file of toys.")
    records: list[Record] = []
    for path in paths:
        found = storage.read(path, FORMAT)
        records += found
        for record in found:
            _require_same_test(record, records[0], printable(str(path)))
    result = _merged([_statistics(record) for record in records])
    if output is not None:
        storage.write(output, records, overwrite)
    for message in dict.fromkeys(message for record in records for message in record["warnings"]):
        warn(message)
    return warn_of(result)
