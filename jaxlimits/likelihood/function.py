"""The likelihood of a model that is given as a function. Its derivatives come from autodiff."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.likelihood.recording import Namer, recording
from jaxlimits.likelihood.staging import Program, stage
from jaxlimits.numerics import poisson
from jaxlimits.numerics.solver.objective import Expansion, Penalty, Walls, expand_by_autodiff
from jaxlimits.numerics.trees import Value


class _Terms(NamedTuple):
    value: Value
    counts: Value
    rates: Value
    sigmas: Value
    floors: Value


class _Observation(NamedTuple):
    """Data, and what Asimov data need besides to stand for the average over all data sets.

    A prior, or a constraint written into the function, has no datum that could move with the fit.
    The term −tilt·(x − anchor) moves it instead, exactly so for a normal one. `variances` are
    the scatter of normal measurements, which tells about a σ that depends on the parameters.
    """

    data: Any
    tilt: Value
    anchor: Value
    variances: Value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FunctionLikelihood:
    observation: _Observation
    terms: Program
    expected: Program | None
    is_nuisance: Value
    wall_count: int = field(metadata={"static": True})
    floor_count: int = field(metadata={"static": True})  # the last walls, which are no Poisson terms
    poor_value = np.inf

    @property
    def has_expectation(self) -> bool:
        return self.expected is not None

    def evaluate(self, x: Value) -> tuple[Value, Walls]:
        data, tilt, anchor, variances = self.observation
        terms = self.terms(x, data)
        value = terms.value - jnp.sum(tilt * (x - anchor)) + 0.5 * jnp.sum(variances / terms.sigmas**2)
        return value, poisson.walls(*_with_floors(terms, terms.floors))

    def expand(self, x: Value, penalty: Penalty) -> Expansion:
        return expand_by_autodiff(self, x, penalty)

    def constant(self) -> Value:
        return jnp.zeros(())

    def counts(self, x: Value) -> tuple[Value, Value]:
        terms = self.terms(x, self.observation.data)
        return _with_floors(terms, jnp.minimum(terms.floors, 0.0))

    def observe(self, data: Any) -> _Observation:
        return self.observation._replace(data=data, variances=np.zeros(self.observation.variances.shape))

    def expectation(self, x: Value) -> _Observation:
        assert self.expected is not None
        data = self.expected(x)
        level = _Observation(data, jnp.zeros_like(x), x, self.terms(x, data).sigmas ** 2)

        def balanced(x: Value) -> Value:
            # An empty bin rightly pulls its rate against the wall at zero.
            value, walls = replace(self, observation=level).evaluate(x)
            rates = walls.height[: self.wall_count - self.floor_count]
            return value - jnp.sum(jnp.where(rates > poisson.EMPTY, 0.0, rates))

        return level._replace(tilt=jnp.where(self.is_nuisance, jax.grad(balanced)(x), 0.0))


def _with_floors(terms: _Terms, floors: Value) -> tuple[Value, Value]:
    """The counts and the rates, with `floors` as further empty bins."""
    if not floors.size:
        return terms.counts, terms.rates
    return jnp.pad(terms.counts, (0, floors.size)), jnp.append(terms.rates, floors)


def _joined(parts: list[Value]) -> Value:
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def stage_likelihood(
    log_density: Callable[[Any, Value, Any], Value],
    owner: Any,
    data: Any,
    expected: Program | None,
    is_nuisance: Value,
) -> tuple[FunctionLikelihood, Namer]:
    """The likelihood of `log_density(owner, x, data)`, and the names of its Poisson terms."""
    namers: list[tuple[int, Namer]] = []

    def terms(owner: Any, x: Value, data: Any) -> _Terms:
        with recording() as record:
            value = log_density(owner, x, data)
        if value.size != 1:
            raise InputError(
                f"the log-likelihood must be one number, but has shape {value.shape}. Sum its terms."
            )
        if value.dtype != float:
            raise InputError(f"the log-likelihood must be a 64-bit float, but is {value.dtype}.")
        namers.extend(zip(map(len, record.counts), record.namers, strict=True))
        parts = record.counts, record.rates, record.sigmas, record.floors
        return _Terms(-value.reshape(()), *map(_joined, parts))

    def name(index: int) -> str:
        for size, namer in namers:
            if index < size:
                return namer(index)
            index -= size
        return "the intensity where it is lowest"

    zeros = np.zeros(len(is_nuisance))
    program, shapes = stage(terms, owner, zeros, data)
    observation = _Observation(data, zeros, zeros, np.zeros(shapes.sigmas.shape))
    walls, floors = shapes.counts.size + shapes.floors.size, shapes.floors.size
    return FunctionLikelihood(observation, program, expected, is_nuisance, walls, floors), name
