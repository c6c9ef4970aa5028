"""The toys of a limit in batches, which an executor can share and a file can keep. See docs/formats.md.

The search is not stored. It is run again, asks for the same toys, and finds them in the file.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import jax
import msgspec

from jaxlimits.batch import executors, storage
from jaxlimits.batch.fingerprints import fingerprint
from jaxlimits.batch.storage import Record, Store
from jaxlimits.batch.toy_records import decoded, encoded, missing
from jaxlimits.calculators.sampling.calculator import Sampled
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.calculators.toys.draws import Draws
from jaxlimits.calculators.toys.stock import Batch, Fitter, Rows, Supplier, in_pools
from jaxlimits.errors import ComputationError, InputError
from jaxlimits.model.binding import bind
from jaxlimits.model.model import Model
from jaxlimits.model.provenance import provenance
from jaxlimits.numerics import progress
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.statistics.definitions import Statistic

# Another machine finds the same signals only to the tolerance of its fits.
_SAME_SIGNAL = 1e-5
# The least toys of a batch, and the most batches of a round: in this process, and on an executor.
_HERE, _SHARED = (4000, 20), (100, 200)
_Number = Annotated[int, msgspec.Meta(ge=0, le=2**32)]


class _Line(storage.Line):
    settings: dict[str, Any]
    inputs: list[float | None]
    mu: float
    first: _Number
    count: Annotated[int, msgspec.Meta(ge=1, le=2**32)]
    observed: bytes
    pools: Annotated[list[bytes], msgspec.Meta(min_length=2, max_length=3)]

    def __post_init__(self) -> None:
        row = 8 if len(self.pools) == 2 else 24
        sizes = len(self.observed), len(self.pools[0]), len(self.pools[1]), len(self.pools[-1]) % row
        if sizes != (8, row * self.count, row * self.count, 0):
            raise ValueError("its arrays have the wrong length")


FORMAT = storage.Format("jaxlimits-toy-limit", _Line, ("mu", "first"), "batches")


@dataclass(frozen=True)
class _Job:
    """A traced model cannot be sent to another process, so a worker traces its own."""

    model: Model
    data: Any
    calculator: Toys
    statistic: Statistic
    sizes: tuple[int, ...]
    box: Box
    terrain: Terrain

    @cached_property
    def fitter(self) -> Fitter:
        problem = bind(self.model, self.data)[0]._replace(box=self.box, terrain=self.terrain)
        draws, problem = self.calculator._source(self.model, problem)
        return Fitter(replace(draws, sizes=self.sizes), problem, self.statistic)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "fitter"}

    def __call__(self, batch: Batch) -> Record:
        observed, pools = self.fitter(batch)
        numbers = {"first": batch.numbers.start, "count": len(batch.numbers)}
        return {"mu": batch.mu, **numbers, "observed": encoded(observed), "pools": list(map(encoded, pools))}


def _rows(records: list[Record], wanted: range, sizes: tuple[int, ...], label: str) -> Rows:
    """The toys with the `wanted` numbers, which the records of one signal hold between them."""
    parts, start = [], wanted.start
    for record in sorted(records, key=lambda record: record["first"]):
        own = range(record["first"], record["first"] + record["count"])
        if not (used := range(start, min(own.stop, wanted.stop))):
            continue
        pools = [decoded(pool).reshape(-1, 1 if len(record["pools"]) == 2 else 3) for pool in record["pools"]]
        if list(map(len, pools)) != list(map(len, in_pools(own, sizes))):
            raise InputError(f"{label}: a line with mu = {record['mu']!r} is damaged. Remove it.")
        parts.append(Rows(decoded(record["observed"])[0], pools).cut(own, used, sizes))
        start = used.stop
    return Rows.joined(parts)


@dataclass
class _Keeper:
    model: Model
    data: Any
    calculator: Toys
    executor: Executor | None
    store: Store
    head: Record
    job: _Job | None = None

    def __post_init__(self) -> None:
        self._earlier = sorted({record["mu"] for record in self.store.records})

    def _as_stored(self, mu: float, null: float) -> float:
        nearest = min(self._earlier, key=lambda other: abs(other - mu), default=mu)
        return nearest if abs(nearest - mu) <= _SAME_SIGNAL * abs(mu - null) else mu

    def _at(self, mu: float) -> list[Record]:
        return [record for record in self.store.records if record["mu"] == mu]

    def __call__(self, fitter: Fitter, batches: list[Batch]) -> list[Rows]:
        draws, problem, statistic = fitter
        if self.job is None:
            box, terrain = jax.device_get((problem.box, problem.terrain))
            self.job = _Job(self.model, self.data, self.calculator, statistic, draws.sizes, box, terrain)
            vars(self.job)["fitter"] = fitter
        batches = [batch._replace(mu=self._as_stored(batch.mu, float(problem.null))) for batch in batches]
        least, most = _HERE if self.executor is None else _SHARED
        size = max(least, sum(len(batch.numbers) for batch in batches) // most)
        work = [
            batch._replace(numbers=numbers)
            for batch in batches
            for numbers in missing(self._at(batch.mu), batch.numbers, size)
        ]
        # In this process the fits count themselves.
        rows = 0 if self.executor is None else sum(draws.sizes) / draws.sizes[0]
        progress.announce(sum(int(rows * len(batch.numbers)) for batch in work))
        with closing(executors.finished(self.job, work, self.executor)) as outcomes:
            for batch, future in outcomes:
                if future.cancelled():
                    raise ComputationError("the executor stopped. The batches that finished are kept.")
                self.store.append(self.head | future.result())
                progress.advance(int(rows * len(batch.numbers)))
        return [_rows(self._at(batch.mu), batch.numbers, draws.sizes, self.store.label) for batch in batches]


@contextmanager
def stored_toys(
    model: Model, data: Any, calculator: Toys, output: Any, executor: Any, sampled: Sampled
) -> Iterator[Supplier]:
    executor, draws = executors.executor_from(executor), sampled.source
    assert isinstance(draws, Draws)
    settings = {
        "statistic": sampled.statistic.name,
        "toys": calculator.n if calculator.precision is None else None,
        "nuisance": calculator.nuisance,
        "importance": calculator.importance,
        "reweighted": draws.wants_best_fit,
        "key": jax.random.key_data(calculator.key).tolist(),
        "first": calculator.first,
    }
    head = {"settings": settings, "inputs": fingerprint(model, data), **provenance(model)}
    with Store(output, FORMAT) as store:
        store.resume(head)
        yield _Keeper(model, data, calculator, executor, store, head)
