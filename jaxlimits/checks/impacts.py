"""What each nuisance parameter does to the best fit or to the limit, from derivatives alone."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.arguments import criterion_from
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.checks.fitted import Fitted, labels_of, prefit
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.likelihood.binding import bind, free_coordinates
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.model import Model
from jaxlimits.likelihood.problem import Likelihood, Problem, given
from jaxlimits.methods import CLs
from jaxlimits.numerics.backend import compiled, xp
from jaxlimits.numerics.solver.objective import Expansion, Penalty, Walls
from jaxlimits.numerics.trees import Array, Value
from jaxlimits.results.display import Row, columns, text
from jaxlimits.results.result import Result, result_class, static

_QUANTITIES = {"best_fit": "best fit", "limit": "observed CLs limit"}


@result_class
class ImpactResult(Result):
    """The result of `jl.impacts`.

    Attributes:
        value: The best fit of the parameter of interest, or its observed limit.
        impact: The change of `value` as each of `names` moves up by its fitted error.
        prefit_impact: The same for its pre-fit error. NaN without a constraint.
        names: The free nuisance parameters, element by element.
        on: "best_fit" or "limit".
        parameter: The name of the parameter of interest.
    """

    value: Array
    impact: Array
    prefit_impact: Array
    names: tuple[str, ...] = static()
    on: str = static()
    parameter: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Impacts on the {_QUANTITIES[self.on]} of {self.parameter}, which is {text(self.value)}"

    def _ranking(self) -> np.ndarray:
        sizes = np.nan_to_num(np.abs(self.impact), nan=np.inf).reshape(-1, len(self.names))
        return np.argsort(-sizes.max(axis=0), kind="stable")

    def _rows(self) -> list[Row]:
        head, *rows = columns(
            ("parameter", "impact", "pre-fit"), self.names, self.impact, self.prefit_impact, spec="+.3g"
        )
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


def impacts(model: Model, data: Any, *, on: str = "best_fit", cl: Any = 0.95) -> ImpactResult:
    """The linear effect of each free nuisance parameter on the best fit or on the limit.

    The parameter is pulled by one standard deviation, and all others follow. Nothing is fitted again.

    Args:
        model: A model with one parameter of interest.
        data: The observed data.
        on: "best_fit", or "limit" for the observed asymptotic CLs limit.
        cl: The confidence level of that limit.

    Returns:
        An `ImpactResult`.

    Example:
        >>> result = jl.impacts(jl.models.on_off(tau=1.0), {"n": 25, "m": 16})
        >>> print(result.names, result.impact.round(3))
        ('b',) [-4.]
    """
    if not isinstance(on, str) or on not in _QUANTITIES:
        raise InputError(f"impacts cannot be on {quoted(on)}. {suggestion(on, _QUANTITIES)}")
    problem, names = bind(model, data)
    chosen = free_coordinates(model, problem)
    if not len(chosen := chosen[chosen != problem.poi]):
        raise InputError("the model has no free nuisance parameter.")
    fitted = Fitted.of(model, problem)
    (covariance, warning_codes), failure = fitted.covariance(), fitted.failure
    # A force of 1/σ moves a parameter by σ, and the best fit by its covariance with it over σ.
    value, response = fitted.x[problem.poi], covariance.matrix[problem.poi]
    if on == "limit":
        criterion, problem = criterion_from(cl, CLs(), problem)
        (value, report), response = _limit_and_response(problem, criterion)
        failure, warning_codes = failure.then(report.failure), warning_codes | report.warning_codes
    errors = covariance.errors[chosen]
    errors = xp.where((errors < np.inf) & (value < np.inf), xp.where(errors == 0, 1.0, errors), np.nan)
    result = ImpactResult(
        value=value,
        impact=response[chosen] / errors,
        prefit_impact=response[chosen] / errors**2 * prefit(model, fitted.x, problem.data).width[chosen],
        names=labels_of(model, chosen),
        on=on,
        parameter=names.layout.label(int(problem.poi)),
        status=fitted.found.status,
        _warning_codes=warning_codes,
    )
    return conclude(result, failure, problem, names)
