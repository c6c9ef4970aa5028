"""The goodness of fit against the saturated model, which predicts each datum exactly."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaincc

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.calculators.toys.reweighting import MOST_FAILED
from jaxlimits.checks.fitted import Fitted, log_priors, prefit
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError
from jaxlimits.fitting.choices import without_errors
from jaxlimits.fitting.many import Plan, Requests, fit_many
from jaxlimits.fitting.toy_starts import for_toys
from jaxlimits.model.binding import bind
from jaxlimits.model.constraints import with_auxiliary
from jaxlimits.model.data import Datum, count_means, expected_data, flat
from jaxlimits.model.failure import Failure, conclude, warning_if
from jaxlimits.model.function import stage_model
from jaxlimits.model.inputs import require
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.problem import Likelihood, Problem, given, with_data
from jaxlimits.model.unbinned.events import is_events
from jaxlimits.numerics import poisson
from jaxlimits.numerics.batches import Batching, map_used
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.status import Status
from jaxlimits.results.display import Row, text, with_error
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, detached, xp
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value, known

_NOT_SUPPORTED = "the saturated model is known only for jl.Poisson counts and normal measurements."
# Toys that equal the data count as being as bad, whatever the rounding of their fits.
_TIE = 1e-6


@result_class
class GoodnessResult(Result):
    """The result of `jl.goodness_of_fit`.

    Attributes:
        deviance: −2 ln λ against the saturated model.
        dof: The data, constraints and priors, less the parameters that are free and not on a bound.
        p_value: The χ² tail of the deviance, which is NaN with no degree of freedom; or the share of the toys
            whose deviance is as large.
        p_value_error: Its error from the number of toys.
        is_bound: Whether no toy was as large, so that `p_value` is an upper bound at 95% confidence.
        toys: The deviance of each toy, or NaN if its fit failed.
        failed_toys: How many did.
        observed: Each datum of `names`.
        fitted: Its mean at the best fit.
        background: That mean with the signal taken out.
        names: The data, without the auxiliary ones.
    """

    deviance: Array
    dof: Array
    p_value: Array
    p_value_error: Value = None
    is_bound: Value = None
    toys: Value = None
    failed_toys: Value = None
    observed: Array
    fitted: Array
    background: Array
    names: tuple[str, ...] = static()
    _is_count: Array
    _title = "Goodness of fit against the saturated model"

    def _rows(self) -> list[Row]:
        return [
            ("deviance", text(self.deviance)),
            ("degrees of freedom", text(self.dof)),
            ("p-value", with_error(self.p_value, self.p_value_error, self.is_bound)),
            *([] if self.toys is None else [("toys", str(self.toys.shape[-1]))]),
        ]


def _predictions(model: Model, x: Value, data: Any) -> tuple[Value, ...]:
    """The means of all data, the rates of counts, the `Datum` of each, and the log-density of the priors."""
    return flat(expected_data(model, x)), *count_means(model, x, data), log_priors(model, x)


@compiled
def _compare(
    predictions: Program, likelihood: Likelihood, points: Value, data: Any, masks: tuple[Value, ...]
) -> dict[str, Value]:
    """`points` are the best fit, the same with no signal, and the same with the priors at their peaks."""
    (observed, unravel), (has_peak, pinned, is_shown) = ravel_pytree(data), masks
    means, rates, kinds, priors = jax.vmap(predictions, (0, None))(points, data)
    is_count, is_other = kinds[0] == Datum.COUNT.value, kinds[0] == Datum.OTHER.value
    fitted = jnp.where(is_count, rates[0], means[0])
    counts, rates = jnp.where(is_count, observed, 1.0), jnp.where(is_count, rates[0], 1.0)

    def height(share: Value) -> Value:
        """−ln L, as the data that are no counts move from their means to where they are."""
        moved = unravel(jnp.where(is_other, fitted + share * (observed - fitted), observed))
        there = given(likelihood, likelihood.observe(moved))
        return there.evaluate(points[0])[0] + there.constant()

    heights = jax.vmap(height)(np.array([0.0, 0.5, 1.0]))
    half, whole = heights[1:] - heights[0]
    # A rate that the fit holds at zero is so only up to rounding, and the bin has no say.
    is_live = is_count & (rates > poisson.EMPTY)
    from_counts = jnp.sum(jnp.where(is_live, poisson.relaxed_deviance(counts, rates), 0.0))
    from_others = jnp.where(jnp.any(is_other), whole, 0.0)
    is_bin = is_live & is_shown
    dof = jnp.sum(is_live | is_other) + jnp.sum(has_peak & ~pinned) - jnp.sum(~pinned)
    deviance = jnp.maximum(2 * (from_counts + from_others + priors[2] - priors[0]), 0.0)
    return {
        "deviance": deviance,
        "dof": dof,
        "p_value": jnp.where(dof > 0, gammaincc(jnp.maximum(dof, 1) / 2, deviance / 2), np.nan),
        "is_normal": ~jnp.any(is_other) | (jnp.abs(4 * half - whole) < 1e-6 * (1 + whole)),
        "is_sparse": jnp.sum(is_bin & (rates < 5)) > 0.2 * jnp.sum(is_bin),
        "observed": observed,
        "fitted": fitted,
        "background": means[1],
        "is_count": is_count,
    }


class _Trial(NamedTuple):
    """What the toys share."""

    problem: Problem
    predictions: Program
    starts: Value
    centre: Value  # of the priors
    masks: tuple[Value, ...]
    batching: Batching


@compiled
def _toy_deviances(trial: _Trial, rows: Any, used: Array) -> Array:
    problem = trial.problem

    def deviance(row: tuple[Any, Minimum]) -> Array:
        data, found = row
        points = jnp.stack([found.x, found.x, jnp.where(trial.masks[0], trial.centre, found.x)])
        likelihood = with_data(problem, data).likelihood
        value = _compare(trial.predictions, likelihood, points, data, trial.masks)["deviance"]
        return jnp.where(found.ok, value, np.nan)

    is_used = np.arange(len(jax.tree.leaves(rows)[0])) < used
    observations = jax.vmap(problem.likelihood.observe)(rows)
    requests = Requests.of(observations, problem.box, trial.starts, 1 * is_used, is_exact=False)
    plan = Plan(problem.poi, problem.terrain, trial.batching, trial.starts[0])
    fits = fit_many(problem.likelihood, requests, plan)
    return map_used(deviance, (rows, fits), used, trial.batching.width)


def _from_toys(
    model: Model, calculator: Toys, fitted: Fitted, predictions: Program, centre: Array, masks: Any
) -> Array:
    """Drawn at the best fit, and each fitted again."""
    problem, best = detached((fitted.problem, fitted.found))
    source, problem = calculator._source(model, problem)
    starts = xp.stack([best.x, problem.start])
    trial = _Trial(for_toys(problem, best, best), predictions, starts, centre, masks, source.batching)
    with progress():
        return detached(source).population(problem, best.x).map(_toy_deviances, detached(trial))


def _counted(result: GoodnessResult, toys: Array) -> GoodnessResult:
    size = xp.sum(~xp.isnan(toys))
    worse, divisor = xp.sum(toys >= detached(result.deviance) - _TIE), xp.maximum(size, 1)
    return dataclasses.replace(
        result,
        p_value=xp.where(worse > 0, worse / divisor, xp.minimum(3 / divisor, 1.0)),
        p_value_error=xp.sqrt(xp.maximum(worse * (1 - worse / divisor), 1.0)) / divisor,
        is_bound=worse == 0,
        toys=toys,
        failed_toys=len(toys) - size,
        _warning_codes=warning_if(worse == 0, WarningCode.NO_WORSE_TOY)
        | warning_if(size < len(toys), WarningCode.FAILED_TOYS),
    )


def _toys_of(calculator: Any) -> Toys | None:
    if calculator is None or isinstance(calculator, Asymptotic):
        return None
    if not isinstance(calculator, Toys) or calculator.importance:
        raise InputError(
            "the goodness of fit takes jl.Asymptotic(), or jl.Toys(...) without importance sampling."
        )
    return calculator


@automatic(sums=False)
def goodness_of_fit(model: Model, data: Any, *, calculator: Any = None) -> GoodnessResult:
    """How well the best fit describes the data. A constraint or a prior counts as one more datum.

    Args:
        model: A model of Poisson counts and normal measurements, which knows its expected data.
        data: The observed data.
        calculator: With `jl.Asymptotic()` the deviance follows χ². With `jl.Toys(...)`, toys are drawn at the
            best fit, and each is fitted. The default takes those if many bins have few events.

    Returns:
        A `GoodnessResult`.

    Example:
        >>> model = jl.models.counting(background=100.0, background_error=10.0)
        >>> result = jl.goodness_of_fit(model, 80)
        >>> print(f"{result.deviance:.2f} for {result.dof}: p = {result.p_value:.2f}")
        2.15 for 1: p = 0.14
    """
    toys, (problem, names) = _toys_of(calculator), bind(model, data, needs_poi=0)
    data = problem.data
    if not problem.likelihood.has_expectation:
        raise InputError("this needs a model with expected=..., or one made by Model.from_distributions.")
    if any(map(is_events, jax.tree.leaves(data, is_events))):
        raise InputError(f"{_NOT_SUPPORTED} Bin the events.")
    fitted = Fitted.of(model, problem)
    x, layout, centre = fitted.x, model.parameter_layout, prefit(model, fitted.x, data).centre
    has_peak = ~xp.isnan(centre) & layout.mask(layout.coordinates(model.parameter_priors.names))
    # As for a constraint, the prior of a fixed parameter has no say.
    has_peak &= problem.box.lower < problem.box.upper
    null = xp.where(is_of_interest(model), model.parameter_roles.null, x)
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), data)
    marked = with_auxiliary(model.auxiliary_constraints(), ones, jax.tree.map(np.zeros_like, ones))
    is_shown = np.concatenate(jax.tree.leaves(marked), axis=None)
    points = xp.stack([x, null, xp.where(has_peak, centre, x)])
    masks = has_peak, fitted.found.pinned | without_errors(problem, x), is_shown
    predictions = stage_model(_predictions, model, x, data)[0]
    found = _compare(predictions, problem.likelihood, points, data, masks)
    problem = problem._replace(
        valid=problem.valid & require(found["is_normal"] | ~fitted.found.ok, _NOT_SUPPORTED)
    )
    labels, dof, shown = model.datum_names(data), found["dof"], np.flatnonzero(is_shown)
    result = GoodnessResult(
        **{name: found[name] for name in ("deviance", "dof", "p_value")},
        **{name: found[name][shown] for name in ("observed", "fitted", "background")},
        names=tuple(labels[index] for index in shown),
        _is_count=found["is_count"][shown],
        status=fitted.found.status,
        _warning_codes=warning_if(found["is_sparse"] & (dof > 0), WarningCode.SPARSE_BINS)
        | warning_if(dof < 1, WarningCode.NO_FREEDOM),
    )
    failure = fitted.failure
    if toys is not None and known(fitted.found.ok) in (None, True):
        result = _counted(result, _from_toys(model, toys, fitted, predictions, centre, masks))
        is_lost = result.failed_toys > MOST_FAILED * toys.n
        failure = failure.then(Failure.when(is_lost, Status.TOO_MANY_FAILURES, fitted.found.x))
    return conclude(result, failure, problem._replace(poi=np.int32(-1)), names)
