"""A model bound to its data: flat, nameless, and all that the searches need."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.parameter import Layout
from jaxlimits.model.unbinned.integrals import Integrals
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value


class Likelihood(Objective, Protocol):
    """−ln L up to a constant, as a pytree dataclass. See `Model.own_likelihood`."""

    @property
    def observation(self) -> Any:
        """The data, in whatever form suits the likelihood."""

    @property
    def has_expectation(self) -> bool: ...

    @property
    def floor_count(self) -> int:
        """How many of the last walls are no Poisson terms, but the lowest values of intensities."""

    @property
    def poor_value(self) -> float:
        """A best fit above this value of `evaluate` plainly fails to describe the data. inf if unknown."""

    def constant(self) -> Array:
        """What `evaluate` leaves out of −ln L."""

    def counts(self, x: Value) -> tuple[Value, Value]:
        """The counts and rates of the Poisson terms, one for each wall."""

    def observe(self, data: Any) -> Any:
        """The observation for other data, which have been checked."""

    def expectation(self, x: Array) -> Any:
        """The observation for which `x` is the best fit: the Asimov data."""


L = TypeVar("L", bound=Likelihood)


def given(likelihood: L, observation: Any) -> L:
    return dataclasses.replace(likelihood, observation=observation)  # type: ignore[type-var]


def log_likelihood(likelihood: Likelihood, x: Array) -> Array:
    """Up to a constant. A negative rate counts as none, as it does in a draw."""
    value, walls = likelihood.evaluate(x)
    rates = walls.height[: len(walls.height) - likelihood.floor_count]
    below = jnp.sum(jnp.where(rates < 0, rates, 0.0))
    return jnp.where(jnp.any(walls.breached), -jnp.inf, below - value)


@compiled
def _expectation(likelihood: Likelihood, x: Array) -> Any:
    return likelihood.expectation(x)


def asimov_at(likelihood: L, x: Array) -> L:
    return given(likelihood, _expectation(likelihood, x))


@compiled
def counts_at(likelihood: Likelihood, x: Array) -> tuple[Array, Array]:
    return likelihood.counts(x)


@compiled
def constant_of(likelihood: Likelihood) -> Array:
    return likelihood.constant()


class Binding(NamedTuple):
    """What a model makes of its data."""

    likelihood: Likelihood
    data: Any
    term: Callable[[int], str]  # names a Poisson term
    valid: Value
    integrals: Integrals | None = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Signal:
    """Unless the expected data are linear in the signal, a larger one may fit them better than a smaller."""

    is_linear: bool
    is_linear_by_choice: bool = False  # once the discrete parameters are held


LINEAR = Signal(is_linear=True)


class Problem(NamedTuple):
    likelihood: Likelihood
    box: Box
    start: Value
    poi: Value  # the coordinate of the first parameter of interest
    null: Value  # its value for no signal
    valid: Value  # false for bad input that only shows under `jit`
    data: Any  # as the model takes them
    terrain: Terrain
    jointly: Value = None  # which coordinates are tested at once, if there are several
    integrals: Integrals | None = None  # of unbinned terms
    signal: Signal = LINEAR  # only a limit asks for it, and sets it

    @property
    def data_size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.data))

    @property
    def is_nuisance(self) -> Array:
        return (self.box.lower < self.box.upper) & (np.arange(len(self.start)) != self.poi)


def with_data(problem: Problem, data: Any) -> Problem:
    """For other data, which have been checked."""
    return problem._replace(likelihood=given(problem.likelihood, problem.likelihood.observe(data)), data=data)


class Names(NamedTuple):
    """What a message calls the coordinates, the Poisson terms and the data."""

    layout: Layout
    term: Callable[[int], str]
    is_blinded: bool
