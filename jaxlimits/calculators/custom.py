"""A calculator written outside the package: any object that gives the tails of the signed root.

The recipe is in docs/new-calculators.md.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import Calculator
from jaxlimits.calculators.sampling.calculator import Sampled
from jaxlimits.calculators.sampling.population import Weights
from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.sampling.tally import Tails, Tally
from jaxlimits.errors import InputError
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.bisection import bisect
from jaxlimits.numerics.status import Status, code
from jaxlimits.statistics.definitions import QTILDE, Form, Statistic
from jaxlimits.statistics.evaluation import BACKGROUND, SIGNAL, evaluate, trial_of
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.staging import Program, stage
from jaxlimits.tracing.trees import Array, Value, is_traced

TAILS, JOINT_TAIL = "tails(model, root, mu, truth, bounds)", "joint_tail(model, t, truth)"
# So many even quantiles stand for the data sets without signal, in a power or a mean limit.
_QUANTILES = 2048
# A value of t is known to about this, and an outcome that close ties with it.
_ROUNDING = 1e-9


class _Hypothesis(NamedTuple):
    tails: Program
    statistic: Statistic
    mu: Value
    truth: Array
    bounds: Value

    def chance(self, value: Array) -> Array:
        """Of a statistic that reaches `value`."""
        value, statistic = value - _ROUNDING, self.statistic
        root = jnp.sign(value) * jnp.sqrt(jnp.minimum(jnp.abs(value), 1e20))
        is_signed = statistic.form is Form.SIGNED
        deficit = self.tails(root, self.mu, self.truth, self.bounds)[1] if statistic.counts_deficit else 0.0
        if statistic.counts_excess and not is_signed:
            excess = self.tails(-root, self.mu, self.truth, self.bounds)[0]
            return jnp.where(value > 0, deficit + excess, 1.0)
        return jnp.where(value == -np.inf, 1.0, deficit)


@compiled
def _chances(hypothesis: _Hypothesis, values: Array) -> Array:
    return jnp.vectorize(hypothesis.chance)(values)


@compiled
def _quantiles(hypothesis: _Hypothesis, chances: Array) -> Array:
    far = jnp.full(jnp.shape(chances), 40.0)
    return jnp.sinh(bisect(lambda v: _chances(hypothesis, jnp.sinh(v)) >= chances, -far, far)[0])


class _FormulaTally(Tally):
    resolution, bound, failed = 1e-300, 1e-300, np.int64(0)
    weights = Weights(np.full(_QUANTILES, 1 / _QUANTILES), np.float64(np.inf), np.float64(1 / _QUANTILES))

    def __init__(self, hypotheses: list[_Hypothesis], observed: Array) -> None:
        self._hypotheses, self.observed = hypotheses, observed
        chances = xp.stack(self.tails(observed)[:2])
        is_sound = xp.all((chances >= 0) & (chances < 1 + 1e-9))
        self.status = code((xp.isnan(observed), Status.TOO_MANY_FAILURES), (~is_sound, Status.NOT_FINITE))

    @cached_property
    def members(self) -> Array:  # type: ignore[override]
        return self.quantile((np.arange(_QUANTILES) + 0.5) / _QUANTILES)

    def tails(self, value: Array) -> Tails:
        signal, background = (_chances(hypothesis, value) for hypothesis in self._hypotheses)
        return Tails(signal, background, *[xp.zeros_like(signal)] * 3)

    def quantile(self, chance: Value, hypothesis: int = BACKGROUND) -> Array:
        return _quantiles(self._hypotheses[hypothesis], xp.asarray(chance))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formula(Source):
    tails: Program  # (root, mu, truth, bounds) -> the chances of at most and of at least that root

    what = "a result of this calculator"

    def tally(self, problem: Problem, statistic: Statistic, truths: Array) -> Tally:
        trial = trial_of(problem, statistic, truths, Batching(1, 1))
        rows = jax.tree.map(lambda leaf: leaf[None], problem.data), np.ones(1, bool)
        both_sides = trial._replace(needs_deficit=np.True_, needs_excess=np.True_)
        observed = statistic.of_signed(evaluate(both_sides, rows, np.int64(1)).signed[0])
        mu, bounds = trial.numerator.lower[problem.poi], xp.stack(trial.denominator)[:, problem.poi]
        return _FormulaTally(
            [_Hypothesis(self.tails, statistic, mu, truths[h], bounds) for h in (SIGNAL, BACKGROUND)],
            observed,
        )


def _setting(value: Any) -> Any:
    is_plain = isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.dtype == float
    return value.tolist() if is_plain else repr(value)


class Custom(Calculator):
    __slots__ = ("calculator",)

    def __init__(self, calculator: Any) -> None:
        self.calculator, own = calculator, getattr(calculator, "__dict__", {})
        # A stored scan holds these, to tell whether it may go on.
        self.kind = type(calculator).__name__
        self.settings = {name: _setting(value) for name, value in own.items()}

    def _describe(self, model: Model, problem: Problem) -> str:
        return self.kind

    def _tails(self, is_joint: bool, model: Model, root: Array, mu: Array, x: Array, bounds: Array) -> Array:
        truth, name = model.parameter_layout.unpack(x), self.kind
        try:
            if is_joint:
                found = 0.0, self.calculator.joint_tail(model, root**2, truth)
            else:
                found = self.calculator.tails(model, root, mu, truth, tuple(bounds))
        except jax.errors.JAXTypeError as error:
            raise InputError(f"{name} must use jax.numpy and jax.scipy, and jnp.where for `if`.") from error
        if not isinstance(found, tuple | list) or [np.shape(chance) for chance in found] != [(), ()]:
            wanted = f"{JOINT_TAIL} must give one chance" if is_joint else f"{TAILS} must give two chances"
            raise InputError(f"{name}.{wanted}.")
        return jnp.array(found, float)

    def _distribution(
        self,
        model: Model,
        problem: Problem,
        statistic: Statistic = QTILDE,
        mu: Value = None,
        searching: bool = False,
    ) -> Sampled:
        name, is_joint = self.kind, problem.jointly is not None
        if is_joint and not hasattr(self.calculator, "joint_tail"):
            raise InputError(f"for a region, {name} needs the method {JOINT_TAIL}.")
        if statistic.form is not Form.PROFILE:
            raise InputError(
                f'{name} gives the tails of the profile statistics, but "{statistic.name}" needs data sets. '
                "Use jl.Exact() or jl.Toys(...)."
            )
        number, size = np.float64(0), len(problem.start)
        tails = stage(partial(self._tails, is_joint), model, number, number, problem.start, np.zeros(2))[0]
        source = Formula(np.zeros(size, bool), _QUANTILES, Batching.for_fits(size, problem.data_size), tails)
        return Sampled(source, problem, statistic)
