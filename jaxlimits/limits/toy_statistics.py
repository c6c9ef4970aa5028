"""The statistics of the toys themselves, to look at or to merge."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlimits.arguments import signal_from
from jaxlimits.calculators.base import Report
from jaxlimits.calculators.sampling.calculator import few_toys, report_of, run, test_from, test_warnings
from jaxlimits.calculators.sampling.hypotheses import Hypotheses, failure_of
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.calculators.toys.draws import Draws, ToyTally
from jaxlimits.errors import InputError
from jaxlimits.limits.hypotest import HypotestResult, hypotest_result
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import conclude, warn_of
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.results.display import Row, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.statistics.definitions import STATISTICS, Statistic, statistic_named
from jaxlimits.tracing.backend import staged, xp
from jaxlimits.tracing.trees import Array, Value


@result_class
class ToyStatistics(Result):
    """A statistic of the data and of toys. A toy whose fit failed is NaN.

    Attributes:
        observed: That of the data.
        signal: That of each toy with the signal `mu`.
        background: That of each toy without signal.
        mu: The tested signal.
        failed_toys: How many are NaN.
        statistic: The name of the statistic.
        parameter: The name of the tested parameter.
    """

    observed: Value
    signal: Value
    background: Value
    mu: Value
    failed_toys: Value
    statistic: str = static()
    # What tells toys of one study: the parameters that they were drawn at, and how.
    _truths: Value
    _nuisance: str = static()
    # For each run: its key, its first toy, and the one after its last.
    _runs: Value
    parameter: str = static(default="mu")

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Toys of {self.statistic}"

    def _rows(self) -> list[Row]:
        size = str(self.signal.shape[-1])
        return [
            ("mu", text(self.mu)),
            (self._observed_label, text(self.observed)),
            ("toys of each hypothesis", size),
            ("failed toys", text(self.failed_toys)),
        ]

    def merge(self, *others: "ToyStatistics") -> "ToyStatistics":
        """All the toys of several runs of one test.

        Args:
            *others: Further runs. Those of another test, or that share a toy, are refused.

        Returns:
            A `ToyStatistics` with the toys of this run first.
        """
        parts = [self, *others]
        if not all(
            isinstance(part, ToyStatistics) and part._is_plain() and part.status.ndim == 0 for part in parts
        ):
            raise InputError("merge takes single results of jl.toy_statistics, outside jit and vmap.")
        for part in others:
            same = (part.statistic, part.blinded, part._nuisance, part._truths.shape) == (
                self.statistic,
                self.blinded,
                self._nuisance,
                self._truths.shape,
            )
            ours, theirs = (np.append(p._truths, p.observed) for p in (self, part))
            if not same or not np.allclose(ours, theirs, rtol=1e-6, atol=1e-9 * np.abs(self._truths).max()):
                raise InputError(
                    "these toys belong to different tests: the model, data, mu or settings differ."
                )
        runs = np.concatenate([part._runs for part in parts])
        ordered = runs[np.lexsort(runs.T[::-1])]
        if np.any(
            np.all(ordered[1:, :-2] == ordered[:-1, :-2], axis=1) & (ordered[1:, -2] < ordered[:-1, -1])
        ):
            raise InputError("some toys would count twice. Give each run its own seed, or its own first toy.")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(p, name) for p in parts]) for name in ("signal", "background")
        }
        failed = np.sum([part.failed_toys for part in parts])
        warning_codes = np.bitwise_or.reduce([part._warning_codes for part in parts])
        return jax.device_put(
            dataclasses.replace(self, **joined, failed_toys=failed, _runs=runs, _warning_codes=warning_codes)
        )

    def hypotest(self) -> HypotestResult:
        """What `jl.hypotest` gives for these toys.

        Returns:
            A `HypotestResult`. For q0, `clb` is the p-value of no signal.
        """
        values = [xp.asarray(self.signal), xp.asarray(self.background)]
        with np.errstate(all="ignore"):
            test = test_from(ToyTally(xp.asarray(self.observed), values), STATISTICS[self.statistic])
        fields = {
            "status": self.status,
            "_warning_codes": self._warning_codes | test_warnings(True, test) | few_toys(len(self.signal)),
            "failed_toys": self.failed_toys,
            "parameter": self.parameter,
            "blinded": self.blinded,
        }
        result = hypotest_result(test, self.mu, self.statistic, f"{len(self.signal)} toys", fields)
        return warn_of(jax.device_put(result))


@staged
def _statistics(source: Draws, problem: Problem, statistic: Statistic, mu: Array) -> tuple[Any, Report]:
    fits = Hypotheses.of(problem, source)
    truths, failure = fits.at(mu)
    tally = source.tally(fits.problem, statistic, truths)
    values = [statistic.reported(values) for values in (tally.observed, *tally.values)]
    failure = fits.deciding(fits.failure.then(failure, failure_of(tally, truths)), truths[0])
    return (*values, truths), report_of(True, failure, tally.failed)


def require_plain_toys(calculator: Any) -> None:
    if not isinstance(calculator, Toys) or calculator.importance:
        raise InputError("calculator must be jl.Toys(...), without importance sampling.")


def toy_statistics(
    model: Model, data: Any, mu: Any = 1.0, *, statistic: str = "qtilde", calculator: Toys
) -> ToyStatistics:
    """The statistics of the toys behind a test, in the order of their numbers.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        mu: The tested signal, at which the signal toys are drawn.
        statistic: As in `hypotest`, or "q0" for the toys of `significance`.
        calculator: `jl.Toys(...)`, without importance sampling.

    Returns:
        A `ToyStatistics`, which can be plotted, merged with others, and turned into a test.

    Example:
        >>> toys = jl.toy_statistics(jl.models.counting(3.0), 2, mu=4.0, calculator=jl.Toys(1000))
        >>> more = jl.toy_statistics(jl.models.counting(3.0), 2, mu=4.0, calculator=jl.Toys(500, first=1000))
        >>> toys.merge(more).background.shape
        (1500,)
    """
    chosen = statistic_named(statistic)
    require_plain_toys(calculator)
    problem, names = bind(model, data)
    mu, problem = signal_from(mu, problem)
    (observed, signal, background, truths), report = run(
        _statistics, *calculator._source(model, problem), chosen, mu
    )
    numbers = np.array([calculator.first, calculator.first + calculator.n])
    result = ToyStatistics(
        observed=observed,
        signal=signal,
        background=background,
        mu=mu,
        statistic=statistic,
        _truths=truths[:, names.layout.order].ravel(),
        parameter=names.layout.label(int(model.poi_coordinates()[0])),
        _nuisance=calculator.nuisance,
        _runs=xp.append(jax.random.key_data(calculator.key), numbers)[None],
        **report.fields(),
    )
    return conclude(result, report.failure, problem, names)
