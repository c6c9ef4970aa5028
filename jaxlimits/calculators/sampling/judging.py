"""Which data sets of a population exclude a signal, if each is analysed with toys or an exact sum."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlimits.calculators.base import Verdicts
from jaxlimits.calculators.sampling.hypotheses import Hypotheses, failure_of
from jaxlimits.calculators.sampling.population import Population
from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.model.problem import with_data
from jaxlimits.numerics.batches import each_wanted
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import STATISTICS, Statistic
from jaxlimits.statistics.evaluation import Evaluated, Trial, evaluate, trial_of
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, known


def fit_rows(trial: Trial, data: Any, used: Array) -> Evaluated:
    return evaluate(trial, (data, np.zeros(len(jax.tree.leaves(data)[0]), bool)), used)


def judge(
    source: Source,
    fits: Hypotheses,
    statistic: Statistic,
    decide: Callable[[Tally, Array], tuple[Array, Array]],
    mu: Array,
    population: Population,
) -> Verdicts:
    """`decide` gives the margin of a statistic, and its error."""
    problem = fits.problem
    truths, failure = fits.at(mu)
    trial = trial_of(problem, statistic, truths, source.batching)
    values = statistic.of_signed(population.map(lambda *rows: fit_rows(*rows).signed, trial))
    fitted = known(problem.is_nuisance & ~source.averaged)
    if fitted is not None and not fitted.any():
        tally = source.tally(problem, statistic, truths)
        return Verdicts(*decide(tally, values), fits.failure.then(failure, failure_of(tally, truths)))

    # Each data set has its own fits, and so its own distributions of the statistic.
    signal, background = (
        population.map(fit_rows, trial_of(problem, STATISTICS[name], truths, source.batching)).held
        for name in ("ttilde", "best_fit")
    )
    own = xp.where(source.averaged, problem.start, xp.stack([signal, background, background], axis=1))
    matters = (population.weights.each > population.weights.slack / population.size) & ~xp.isnan(values)
    tally_of = source.retally(
        problem, statistic, truths, own[:, :2].reshape(-1, own.shape[-1]), xp.repeat(matters, 2)
    )

    def verdict(member: tuple[Any, Array, Array]) -> Array:
        data, truths, value = member
        tally = tally_of(with_data(problem, data), truths, value)
        return xp.where(tally.status == Status.OK, xp.stack(decide(tally, tally.observed)), np.nan)

    members = population.map(lambda _, data, used: data, None), own, values
    found = each_wanted(verdict, members, matters, population.size, np.full(2, np.nan))
    return Verdicts(found[:, 0], found[:, 1], fits.failure.then(failure))
