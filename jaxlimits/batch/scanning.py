"""The limit and the test of every point of a family."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax

from jaxlimits import __version__
from jaxlimits.arguments import calculator_from, criterion_from, signal_from
from jaxlimits.batch import executors
from jaxlimits.batch.fingerprints import described, fingerprint, is_same
from jaxlimits.batch.grid import ScanResult
from jaxlimits.batch.records import FORMAT, as_compared
from jaxlimits.batch.storage import ADVICE, Record, Store
from jaxlimits.batch.threaded import in_threads
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.auto import Auto, is_from_formulae, without_formulae
from jaxlimits.calculators.base import Calculator
from jaxlimits.errors import ComputationError, InputError, printable, quoted
from jaxlimits.files.text import FilePath
from jaxlimits.limits.hypotest import hypotest, with_pyhf_keys
from jaxlimits.limits.upper_limit import check_statistic, upper_limit
from jaxlimits.methods import Bayesian, CLs, CLsb, FeldmanCousins, PowerConstrained, unconstrained
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import issue_warnings, without_warnings
from jaxlimits.model.family import Family, Point, family_of
from jaxlimits.model.model import Model
from jaxlimits.model.provenance import is_blinded, provenance, with_reader_warnings
from jaxlimits.models.simple import gaussian
from jaxlimits.numerics.batches import cores
from jaxlimits.numerics.progress import counted
from jaxlimits.results.result import for_json
from jaxlimits.tracing.repeats import sharing_searches
from jaxlimits.tracing.shortcuts import refuse_tracing

if TYPE_CHECKING:
    from distributed import Client


def _cause(error: BaseException) -> str:
    is_ours = isinstance(error, InputError | ComputationError)
    return str(error) if is_ours else printable(f"{type(error).__name__}: {error}"[:1000])


def _no_results(error: str | None) -> Record:
    return {"limit": None, "hypotest": None, "error": error, "inputs": None, "warnings": []}


@dataclass(frozen=True)
class _Job:
    make: Callable[..., Any]
    cl: float
    mu: float
    method: Any
    statistic: str
    calculator: Calculator | None

    def settings(self) -> Record:
        options = {"method": described(self.method), "calculator": described(self.calculator or Auto())}
        return {"cl": self.cl, "mu": self.mu, "statistic": self.statistic, **options}

    def built(self, point: Point) -> tuple[Model, Any]:
        def checked() -> tuple[Model, Any]:
            match self.make(*point.arguments):
                case (Model() as model, data):
                    return model, data
            raise InputError("the function must return a model and its data.")

        return with_reader_warnings(checked)

    def inputs(self, point: Point, built: tuple[Model, Any] | None = None) -> Any:
        if hasattr(self.make, "digest"):
            return self.make.digest(*point.arguments)
        return fingerprint(*(built or self.built(point)))

    def _compute(self, built: tuple[Model, Any], found: Record) -> None:
        """By default, the formulae serve a point only if they hold for its limit and for its test."""
        calculator = self.calculator
        strict = without_formulae(calculator)
        is_open = strict is not calculator and not isinstance(unconstrained(self.method), Bayesian)

        def add_limit(calculator: Calculator | None) -> bool:
            """Tells whether it is from a sum or toys."""
            try:
                options: Any = {"method": self.method, "statistic": self.statistic, "calculator": calculator}
                found["limit"] = (limit := upper_limit(*built, self.cl, **options)).to_dict()
            except ComputationError as error:
                found["limit"], found["error"] = None, _cause(error)
                return False
            return not is_from_formulae(limit)

        is_sampled = add_limit(calculator)
        chosen = strict if is_open and is_sampled else calculator
        test = hypotest(*built, self.mu, statistic=self.statistic, calculator=chosen)
        found["hypotest"] = with_pyhf_keys(test)
        if is_open and not is_sampled and not is_from_formulae(test):
            found["error"] = None
            add_limit(strict)

    def __call__(self, point: Point, built: tuple[Model, Any] | None = None) -> Record:
        found = _no_results(None)
        try:
            built = built or self.built(point)
            found |= provenance(built[0])
            found["inputs"] = self.inputs(point, built)
            with sharing_searches():
                self._compute(built, found)
        except Exception as error:
            found["error"] = found["error"] or _cause(error)
        return for_json(found)


def _checked_job(make: Any, cl: Any, mu: Any, method: Any, statistic: str, calculator: Any) -> _Job:
    """A bad setting is one error, not one for each point."""
    refuse_tracing("a scan cannot be traced. Apply jax.vmap to jl.upper_limit instead.")
    method, problem = CLs() if method is None else method, bind(gaussian(), 0.0)[0]
    stand_in = PowerConstrained(method.min_power) if isinstance(method, PowerConstrained) else CLs()
    criterion_from(
        cl, stand_in if isinstance(unconstrained(method), Bayesian | FeldmanCousins) else method, problem
    )
    check_statistic(statistic, method)
    return _Job(
        make,
        float(cl),
        float(signal_from(mu, problem)[0]),
        method,
        statistic,
        calculator and calculator_from(calculator),
    )


def _resume(store: Store, family: Family, wanted: list[Point], job: _Job) -> None:
    """Leave in `store` only the points that need not be computed."""
    settings = job.settings()
    store.require_settings(settings, [as_compared(record, settings) for record in store.records])
    seen = set()
    for name in (record["name"] for record in store.records if record["error"] is None):
        if name not in family.points or name in seen:
            what = "twice" if name in seen else "of another scan"
            raise InputError(f"{store.label}: holds the point {quoted(name)} {what}. {ADVICE}")
        seen.add(name)

    def has_same_inputs(record: Record) -> bool:
        point = family.points[record["name"]]
        with without_warnings():
            # The same files need not be read into a model.
            if hasattr(job.make, "digest") and is_same(record["inputs"], job.inputs(point)):
                return is_same([record["values"], record["labels"]], [point.values, family.labels])
            model, data = job.built(point)
            inputs = job.inputs(point, (model, data))
        store.require_blinding(record, is_blinded(model))
        stored = [record[key] for key in ("values", "labels", "inputs")]
        return is_same(stored, [point.values, family.labels, inputs])

    spared = family.points.keys() - {point.name for point in wanted}
    store.replace([r for r in store.records if r["error"] is not None and r["name"] not in spared])
    # A spared point of another release stays readable. One of other inputs would spoil a contour.
    finished = [r for r in store.records if r["error"] is None]
    store.reuse(
        [r for r in finished if r["name"] not in spared or r["release"] == __version__], has_same_inputs
    )


def _outcomes(job: _Job, points: list[Point], executor: Executor | None) -> Any:
    if not isinstance(executor, ThreadPoolExecutor | None):
        return executors.finished(job, points, executor)
    places = max(cores(), jax.local_device_count())
    # A further thread keeps the cores busy while one waits for Python's lock.
    threads = places + (places > 1)
    # For a few points, sums and toys do better to use every core by themselves.
    is_few = len(points) < (2 if isinstance(job.calculator, Asymptotic | None) else 2 * places)
    return in_threads(job, points, executor, 1 if is_few else threads)


def scan(
    family: Callable[..., tuple[Model, Any]] | Family,
    points: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    cl: float = 0.95,
    mu: float = 1.0,
    method: CLs | CLsb | FeldmanCousins | Bayesian | PowerConstrained | None = None,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
    labels: Sequence[str] | None = None,
    output: FilePath | None = None,
    executor: "Executor | Client | None" = None,
) -> ScanResult:
    """The upper limit, and the test of one signal strength, at each point of a family of models.

    A point that fails is kept with its cause, and does not stop the others. A scan runs outside `jit`, `vmap`
    and `grad`.

    Args:
        family: A function that gives a model and its data, or the result of `jl.histfactory.family`.
        points: The function's arguments at each point: a list of numbers, texts or tuples of them, or a dict
            of those by the point's name. For a workspace, the names of the points to do; by default all.
        cl: The confidence level of the limits.
        mu: The signal strength that `jl.hypotest` tests, and that the contours exclude.
        method: As for `jl.upper_limit`; by default CLs.
        statistic: As for `jl.upper_limit`.
        calculator: By default `jl.Auto()`, which chooses for each point. With toys, all use the same seed.
        labels: A name for each value of a point. By default, those of the function's arguments.
        output: A file that gets each result as it finishes. The same call resumes from it, and computes
            again the points that failed, or are of other inputs or another release. A file with other
            settings is refused.
        executor: A `concurrent.futures.Executor` or a Dask client. By default, threads of this process,
            on all its cores.

    Returns:
        The results of all points, with their table, contours and exports.

    Example:
        >>> result = jl.scan(lambda sigma: (jl.models.gaussian(sigma), 0.0), [1, 2])
        >>> print(result.labels, result.table()["limit"].round(2))
        ['sigma'] [1.96 3.92]
    """
    if not isinstance(family, Family):
        family, points = family_of(family, points, labels), None
    elif labels is not None:
        raise InputError("the labels of a workspace's points come from its patch set.")
    wanted, executor = family.chosen(points), executors.executor_from(executor)
    job = _checked_job(family.make, cl, mu, method, statistic, calculator)
    settings = job.settings()
    with Store(output, FORMAT) as store:
        _resume(store, family, wanted, job)
        done = {record["name"] for record in store.records}
        missing = [point for point in wanted if point.name not in done]
        with closing(_outcomes(job, missing, executor)) as outcomes:
            for point, future in counted(outcomes, len(missing), "points"):
                if future.cancelled():
                    raise ComputationError("the executor stopped. The points that finished are kept.")
                error = future.exception()
                head = {"name": point.name, "values": point.values, "labels": family.labels}
                found = _no_results(_cause(error)) if error else future.result()
                store.append(head | found | {"settings": settings})
        by_name = {record["name"]: record for record in store.records}
    result = ScanResult([by_name[point.name] for point in wanted])
    issue_warnings(result.warnings)
    return result
