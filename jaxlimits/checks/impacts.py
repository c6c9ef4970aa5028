"""What each nuisance parameter does to the best fit or to the limit."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.arguments import criterion_from
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.checks.fitted import Fitted, labels_of, prefit, pulls_at
from jaxlimits.checks.refits import refitted_limits, refitted_signals
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.methods import CLs
from jaxlimits.model.binding import bind, free_coordinates, with_signal_checked
from jaxlimits.model.failure import conclude, warning_if
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Likelihood, Problem, given
from jaxlimits.numerics.covariance import Covariance
from jaxlimits.numerics.objective import Expansion, Penalty, Walls
from jaxlimits.results.display import Row, columns, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, Value

_QUANTITIES = {"best_fit": "best fit", "limit": "observed CLs limit"}
_METHODS = ("linear", "refit")
_SIDES = ("up", "down", "prefit_up", "prefit_down")
_OPPOSITE = np.array([1, 0, 3, 2])


@result_class
class ImpactResult(Result):
    """The result of `jl.impacts`. What needs a constraint is NaN for a free parameter.

    Attributes:
        value: The best fit of the parameter of interest, or its observed limit.
        impact: The linear change of `value` as each of `names` moves up by its fitted error.
        prefit_impact: The same for its pre-fit error.
        up: From refits: the change of `value` with each of `names` held at its fitted value plus its error.
        down: The same for minus its error.
        prefit_up: The same for plus its pre-fit error.
        prefit_down: The same for minus its pre-fit error.
        fitted: The best fit of each of `names`.
        error: Its fitted error, which is one-sided if a bound or a rate of zero holds it.
        pull: Its pull, as from `jl.pulls`.
        constraint: Its fitted error over the pre-fit one.
        names: The free nuisance parameters, element by element.
        on: "best_fit" or "limit".
        method: "linear" or "refit".
        parameter: The name of the parameter of interest.
    """

    value: Array
    impact: Array
    prefit_impact: Array
    up: Value = None
    down: Value = None
    prefit_up: Value = None
    prefit_down: Value = None
    fitted: Array
    error: Array
    pull: Array
    constraint: Array
    names: tuple[str, ...] = static()
    on: str = static()
    method: str = static()
    parameter: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Impacts on the {_QUANTITIES[self.on]} of {self.parameter}, which is {text(self.value)}"

    def _ranking(self) -> np.ndarray:
        """By the larger side. Where a bound makes refits tie, the linear impact decides."""

        def sizes(*impacts: Array) -> np.ndarray:
            return np.nan_to_num(np.abs(impacts), nan=np.inf).reshape(-1, len(self.names)).max(axis=0)

        refitted = [] if self.up is None else [-sizes(self.up, self.down)]
        return np.lexsort([-sizes(self.impact), *refitted])

    def _rows(self) -> list[Row]:
        shown = {"impact": self.impact, "pre-fit": self.prefit_impact}
        if self.up is not None:
            shown = {"up": self.up, "down": self.down, "pre-fit up": self.prefit_up}
            shown |= {"pre-fit down": self.prefit_down}
        head, *rows = columns(("parameter", *shown), self.names, *shown.values(), spec="+.3g")
        if self.up is not None:
            more, *pulls = columns(
                ("", "pull", "constraint"), self.names, self.pull, self.constraint, spec="z.2f"
            )
            head, rows = head + more[1:], [row + own[1:] for row, own in zip(rows, pulls, strict=True)]
        return [head, *(rows[index] for index in self._ranking())]


class _Pull(NamedTuple):
    data: Any
    force: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pulled:
    """`base`, with a force on each parameter. For a normal constraint that is a shift of its datum."""

    observation: _Pull
    base: Likelihood
    poor_value = np.inf

    @property
    def _inner(self) -> Likelihood:
        return given(self.base, self.observation.data)

    wall_count = property(attrgetter("base.wall_count"))
    floor_count = property(attrgetter("base.floor_count"))
    has_flat_spots = property(attrgetter("base.has_flat_spots"))
    has_expectation = property(attrgetter("base.has_expectation"))

    def evaluate(self, x: Array) -> tuple[Array, Walls]:
        value, walls = self._inner.evaluate(x)
        return value - self.observation.force @ x, walls

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        local, force = self._inner.expand(x, penalty), self.observation.force
        return local._replace(value=local.value - force @ x, gradient=local.gradient - force)

    def counts(self, x: Value) -> tuple[Value, Value]:
        return self._inner.counts(x)

    def expectation(self, x: Array) -> _Pull:
        return _Pull(self._inner.expectation(x), jnp.zeros_like(x))


@compiled
def _limit_and_response(problem: Problem, criterion: Any) -> Any:
    def limit(force: Value) -> Any:
        pulled: Any = _Pulled(_Pull(problem.likelihood.observation, force), problem.likelihood)
        # The asymptotic calculator needs only the problem, not its model.
        calculator: Any = Asymptotic()
        limits, report = calculator._distribution(None, problem._replace(likelihood=pulled)).limits(criterion)
        return limits.observed, report

    return jax.value_and_grad(limit, has_aux=True)(jnp.zeros(len(problem.start)))


def _covariance_with_signal(covariance: Covariance, poi: Array) -> Array:
    """A parameter that is held on a bound is released, and a signal that is not held follows it."""
    is_released = covariance.is_one_sided & ~covariance.is_one_sided[poi] & ~covariance.undetermined[poi]
    return xp.where(is_released, covariance.released[poi], covariance.matrix[poi])


def impacts(
    model: Model, data: Any, *, on: str = "best_fit", cl: Any = 0.95, method: str = "linear"
) -> ImpactResult:
    """The effect of each free nuisance parameter on the best fit or on the limit.

    The parameter is moved by one standard deviation, and all others follow.

    Args:
        model: A model with one parameter of interest.
        data: The observed data.
        on: "best_fit", or "limit" for the observed asymptotic CLs limit.
        cl: The confidence level of that limit.
        method: "linear" takes derivatives alone. "refit" also holds each parameter at its fitted value ± its
            error, after the fit and before, or at its bound if that is nearer, and fits the rest again.

    Returns:
        An `ImpactResult`.

    Example:
        >>> result = jl.impacts(jl.models.on_off(tau=1.0), {"n": 25, "m": 16}, method="refit")
        >>> print(result.names, result.impact.round(3), result.up.round(3), result.down.round(3))
        ('b',) [-4.] [-4.] [4.]
    """
    if not isinstance(on, str) or on not in _QUANTITIES:
        raise InputError(f"impacts cannot be on {quoted(on)}. {suggestion(on, _QUANTITIES)}")
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"impacts have no method {quoted(method)}. {suggestion(method, _METHODS)}")
    problem, names = bind(model, data)
    chosen, box = free_coordinates(model, problem), problem.box
    if not len(chosen := chosen[chosen != problem.poi]):
        raise InputError("the model has no free nuisance parameter.")
    fitted = Fitted.of(model, problem)
    (covariance, warning_codes), failure = fitted.covariance(), fitted.failure
    # A force of 1/σ moves a parameter by σ, and the best fit by its covariance with it over σ.
    value = fitted.x[problem.poi]
    response = _covariance_with_signal(covariance, problem.poi)
    if on == "limit":
        criterion, problem = criterion_from(cl, CLs(), problem)
        (value, report), response = _limit_and_response(with_signal_checked(model, problem), criterion)
        failure, warning_codes = failure.then(report.failure), warning_codes | report.warning_codes
    errors, before = covariance.errors[chosen], prefit(model, fitted.x, problem.data)
    errors = xp.where((errors < np.inf) & (value < np.inf), xp.where(errors == 0, 1.0, errors), np.nan)
    widths, refits = before.width[chosen], {}
    if method == "refit":
        steps = xp.stack([errors, -errors, widths, -widths])
        is_wanted, coordinates = ~xp.isnan(steps), np.tile(chosen, len(_SIDES))
        held = fitted.x[chosen] + xp.where(is_wanted, steps, 0.0)
        held = xp.where(is_wanted, xp.clip(held, box.lower[chosen], box.upper[chosen]), np.nan).ravel()
        if on == "limit":
            found = refitted_limits(model, data, cl, coordinates, held)
        else:
            found, codes = refitted_signals(fitted, covariance.matrix, coordinates, held)
            warning_codes |= codes | warning_if(fitted.found.pinned[problem.poi], WarningCode.POI_AT_BOUND)
        changes = found.reshape(steps.shape) - value
        # A rate of zero stops a parameter as a bound does: it can only go the opposite way.
        can_go_back = covariance.is_one_sided[chosen] & ~xp.isnan(changes[_OPPOSITE])
        changes = xp.where(xp.isnan(changes) & can_go_back, 0.0, changes)
        warning_codes |= warning_if(xp.any(is_wanted & xp.isnan(changes)), WarningCode.FAILED_REFITS)
        refits = dict(zip(_SIDES, changes, strict=True))
    pull, constraint = pulls_at(model, fitted.x, covariance.errors, before)
    result = ImpactResult(
        value=value,
        impact=response[chosen] / errors,
        prefit_impact=response[chosen] / errors**2 * widths,
        **refits,
        fitted=fitted.x[chosen],
        error=covariance.errors[chosen],
        pull=pull[chosen],
        constraint=constraint[chosen],
        names=labels_of(model, chosen),
        on=on,
        method=method,
        parameter=names.layout.label(int(problem.poi)),
        status=fitted.found.status,
        _warning_codes=warning_codes,
    )
    return conclude(result, failure, problem, names)
