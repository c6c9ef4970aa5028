"""The likelihood of a model that is given as a function. JAX gives the derivatives that it lacks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.model.autodiff_form import form_by_autodiff
from jaxlimits.model.inputs import require_counts
from jaxlimits.model.problem import Binding, counts_at
from jaxlimits.model.recording import Namer, name_among, recording
from jaxlimits.model.unbinned.events import is_events
from jaxlimits.numerics import poisson
from jaxlimits.numerics.matrices import Dense
from jaxlimits.numerics.objective import Expansion, Penalty, Walls, expand_by_autodiff, penalised_with_walls
from jaxlimits.tracing.backend import detached
from jaxlimits.tracing.staging import Program, stage
from jaxlimits.tracing.trees import Array, Value, known
from jaxlimits.tracing.vectorising import MANY, only_used, vectorised


class _Terms(NamedTuple):
    value: Value
    counts: Value
    rates: Value
    sigmas: Array
    floors: Array
    covariances: Array
    precisions: Array

    @property
    def scatter(self) -> Array:
        return jnp.append(self.sigmas**2, self.covariances) if self.covariances.size else self.sigmas**2

    def chi2_of(self, scatter: Array) -> Array:
        """What data with this `scatter` about their means add to χ² on average."""
        independent = jnp.sum(scatter[: self.sigmas.size] / self.sigmas**2)
        return (
            independent + scatter[self.sigmas.size :] @ self.precisions
            if self.precisions.size
            else independent
        )


class _Observation(NamedTuple):
    """Data, and what Asimov data need besides to stand for the average over all data sets.

    A prior, or a constraint written into the function, has no datum that could move with the fit.
    The term −tilt·(x − truth) moves it instead, exactly so for a normal one; for a log-normal prior it is
    linear in ln x. `variances` are the scatter of normal measurements, which tells about a σ that depends
    on the parameters.
    """

    data: Any
    tilt: Value
    truth: Value
    variances: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FunctionLikelihood:
    observation: _Observation
    terms: Program
    expected: Program | None
    hessian: Program | None  # of `terms.value`, if the model has its own
    is_nuisance: Array | None  # None if Asimov data need no tilt
    wall_count: int = field(metadata={"static": True})
    floor_count: int = field(metadata={"static": True})
    is_logarithmic: Array | None = None  # None if no prior is log-normal
    poor_value, has_flat_spots = np.inf, True

    @property
    def has_poisson_form(self) -> bool:
        """That form would be found by JAX, and so do without a Hessian of the model's own."""
        return self.hessian is None

    @property
    def has_expectation(self) -> bool:
        return self.expected is not None

    def evaluate(self, x: Array) -> tuple[Array, Walls]:
        data, tilt, truth, variances = self.observation
        terms = self.terms(x, data)
        value = terms.value + 0.5 * terms.chi2_of(variances)
        if tilt is not None:
            shift = x - truth
            if self.is_logarithmic is not None:
                in_log = self.is_logarithmic & (truth > 0) & (x > 0)
                ratio = jnp.where(in_log, x, 1.0) / jnp.where(in_log, truth, 1.0)
                shift = jnp.where(in_log, truth * jnp.log(ratio), shift)
            value -= jnp.sum(tilt * shift)
        return value, poisson.walls(*_with_floors(terms, terms.floors))

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        if self.hessian is None:
            return expand_by_autodiff(self, x, penalty)
        hessian = self.hessian(x, self.observation.data)
        (value, walls), gradient = jax.value_and_grad(penalised_with_walls, 1, has_aux=True)(self, x, penalty)
        if self.wall_count:
            of_walls = jax.hessian(lambda x: jnp.sum(penalty.terms(self.evaluate(x)[1])[0]))
            is_touched = jnp.any(penalty.terms(walls)[2] != 0)
            hessian += jax.lax.cond(is_touched, of_walls, lambda _: jnp.zeros_like(hessian), x)
        return Expansion(value, gradient, Dense(hessian), None, walls)

    poisson_form = form_by_autodiff

    def constant(self) -> Array:
        return jnp.zeros(())

    def counts(self, x: Value) -> tuple[Value, Value]:
        terms = self.terms(x, self.observation.data)
        return _with_floors(terms, jnp.minimum(terms.floors, 0.0))

    def observe(self, data: Any) -> _Observation:
        return self.observation._replace(data=data, variances=np.zeros(self.observation.variances.shape))

    def expectation(self, x: Array) -> _Observation:
        assert self.expected is not None
        data = self.expected(x)
        level = _Observation(data, None, None, self.terms(x, data).scatter)
        if self.is_nuisance is None:
            return level

        def balanced(x: Array) -> Array:
            # An empty bin rightly pulls its rate against the wall at zero.
            value, walls = replace(self, observation=level).evaluate(x)
            rates = walls.height[: self.wall_count - self.floor_count]
            return value - jnp.sum(jnp.where(rates > poisson.EMPTY, 0.0, rates))

        tilt, truth = (jnp.where(self.is_nuisance, part, 0.0) for part in (jax.grad(balanced)(x), x))
        return level._replace(tilt=tilt, truth=truth)


def _with_floors(terms: _Terms, floors: Array) -> tuple[Array, Array]:
    """The counts and the rates, with `floors` as further empty bins."""
    if not floors.size:
        return terms.counts, terms.rates
    return jnp.pad(terms.counts, (0, floors.size)), jnp.append(terms.rates, floors)


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def stage_model(
    function: Callable[..., Any], model: Any, *args: Any, like: Any = None
) -> tuple[Program, Any]:
    """`stage`, with only the arrays of the model that are used.

    Many named parameters are treated at once, and so are many categories, if the data are `like` that.
    """
    categories = jax.tree.leaves(like, lambda node: is_events(node) or isinstance(node, list))
    has_many = len(model.parameter_layout.names) >= 2 * MANY or len(categories) >= MANY
    program, shapes = stage(partial(vectorised, function) if has_many else function, model, *args)
    return replace(program, constants=only_used(program.code.jaxpr, program.constants)), shapes


def stage_likelihood(
    log_density: Callable[[Any, Value, Any], Value],
    owner: Any,
    data: Any,
    expected: Program | None,
    is_nuisance: Value,
    hessian: Program | None,
    models: int | None,
) -> Binding:
    """The likelihood of `log_density(owner, x, data)`, with its counts checked.

    `models` is the number of models of distributions whose sum that is, or None if it holds other terms.
    """
    is_unbiased: list[bool] = []
    namers: list[tuple[int, Namer]] = []
    counts: list[Value] = []  # None for those that the model computes
    leaves = jax.tree.leaves(data)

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
        given = dict(zip(map(id, jax.tree.leaves(data)), leaves, strict=True))
        counts.extend(known(given.get(id(count), count)) for count in record.given)
        is_unbiased.extend(record.is_unbiased)
        parts = (
            record.counts,
            record.rates,
            record.sigmas,
            record.floors,
            record.covariances,
            record.precisions,
        )
        return _Terms(-value.reshape(()), *map(_joined, parts))

    zeros = np.zeros(len(is_nuisance))
    program, shapes = stage_model(terms, owner, zeros, data, like=data)
    tilt, tilted = (None, None) if len(is_unbiased) == models and all(is_unbiased) else (zeros, is_nuisance)
    observation = _Observation(data, tilt, tilt, np.zeros(shapes.sigmas.size + shapes.covariances.size))
    walls, floors = shapes.counts.size + shapes.floors.size, shapes.floors.size
    in_log = owner.parameter_priors.logarithmic(owner.parameter_layout)
    likelihood = FunctionLikelihood(
        observation, program, expected, hessian, tilted, walls, floors, in_log if in_log.any() else None
    )
    name, valid = partial(name_among, namers), np.True_
    # Counts are mostly the data themselves, and then need no program to be seen.
    if not all(count is not None and np.all(count >= 0) for count in counts):
        valid = require_counts(counts_at(*detached((likelihood, owner.parameter_roles.init)))[0], name)
    return Binding(likelihood, data, name, valid)
