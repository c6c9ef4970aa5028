"""p-values and limits from pseudo-experiments."""

import numbers
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlimits.calculators.sampling.calculator import Sampling
from jaxlimits.calculators.toys.draws import Draws, Generator
from jaxlimits.errors import InputError, quoted
from jaxlimits.model import inputs, priors
from jaxlimits.model.constraints import with_auxiliary
from jaxlimits.model.inputs import whole_number
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.model.unbinned.panel_edges import Edges, using
from jaxlimits.numerics.batches import Batching
from jaxlimits.tracing.pytrees import Pytree
from jaxlimits.tracing.staging import stage
from jaxlimits.tracing.trees import Array, Value, is_traced

MAX_TOYS = 10**9
# Toys are numbered in 32 bits.
_LAST_NUMBER = 2**32


class _Default(int):
    """A number that the caller did not give."""


_USUAL_TOYS = _Default(10_000)


def _key_from(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    elif shape == () and is_traced(key) and np.issubdtype(key.dtype, np.integer):
        return jax.random.key(key)
    elif isinstance(key, numbers.Integral) or shape == ():
        return jax.random.key(whole_number(key, "a seed", 0, 2**63 - 1024))
    raise InputError("key must be one JAX random key, such as jax.random.key(0), or a whole number.")


def _precision_from(given: Any) -> float:
    value = given.item() if getattr(given, "shape", None) == () and not is_traced(given) else given
    if not isinstance(value, numbers.Real) or not 0.001 <= float(value) <= 0.2:
        raise InputError(
            f"precision must lie between 0.001 and 0.2, such as 0.01 for 1%, not {quoted(given)}."
        )
    return float(value)


def _toy(edges: Edges | None, holds_auxiliary: bool, model: Model, key: Value, x: Value, data: Any) -> Any:
    with using(edges, data):
        drawn = model.sample(key, model.parameter_layout.unpack(x))
    toy = inputs.data_like(data, drawn, "what the model's sample() gives")
    return with_auxiliary(model.auxiliary_constraints(), toy, data) if holds_auxiliary else toy


class Toys(Sampling, Pytree):
    """The distribution of a statistic from pseudo-experiments.

    Toy i depends only on `key` and on `first` + i. A parameter with a `prior` is always drawn from it:
    Cousins and Highland, Nucl. Instrum. Meth. A 320 (1992) 331.

    Args:
        n: The number of toys for each hypothesis.
        key: A JAX random key, or a whole number as its seed.
        nuisance: "fitted": each hypothesis is drawn at its fit to the data, auxiliary data included. "prior":
            constrained parameters are drawn from their constraints, and auxiliary data stay as observed.
        importance: Draw `n` more toys at the best fit and reweight all, which reaches p-values far below 1/n.
        first: The number of the first toy, to go on from an earlier run.
        precision: In place of `n`, the relative error that a limit and each of its bands may have, such as
            0.01. `jl.upper_limit` then draws as many toys as each needs. Other calls, and a limit under
            `jit`, `vmap` or `grad`, draw 1/precision² toys, and at least 1000.

    Example:
        >>> result = jl.significance(jl.models.counting(0.5), 5, calculator=jl.Toys(20_000, importance=True))
        >>> print(f"{result.z:.1f}")
        3.6
        >>> limit = jl.upper_limit(jl.models.gaussian(1.0), 0.0, calculator=jl.Toys(precision=0.02))
        >>> print(limit.calculator, limit.observed_error < 0.02 * limit.observed)
        toys to 2% True
    """

    _children = ("key",)
    # Set only where it is given, since a stored scan knows its calculator by its attributes.
    precision: float | None = None

    def __init__(
        self,
        n: int = _USUAL_TOYS,
        key: Any = 0,
        *,
        nuisance: str = "fitted",
        importance: bool = False,
        first: int = 0,
        precision: float | None = None,
    ) -> None:
        if precision is not None:
            if not isinstance(n, _Default):
                raise InputError("give a number of toys or a precision, not both.")
            self.precision = _precision_from(precision)
            n = max(round(self.precision**-2), 1000)
        self.n = whole_number(n, "the number of toys", 1, MAX_TOYS)
        last = _LAST_NUMBER - (self.n if precision is None else MAX_TOYS)
        self.first = whole_number(first, "first", 0, last)
        if not isinstance(nuisance, str) or nuisance not in ("fitted", "prior"):
            raise InputError(f'for toys, nuisance must be "fitted" or "prior", not {quoted(nuisance)}.')
        self.key, self.nuisance, self.importance = _key_from(key), nuisance, bool(importance)

    def __repr__(self) -> str:
        size = self.n if self.precision is None else f"precision={self.precision}"
        return f"Toys({size}, nuisance={self.nuisance!r}, importance={self.importance}, first={self.first})"

    def _describe(self, model: Model, problem: Problem) -> str:
        averaging = ", Cousins-Highland" * (self.nuisance == "prior")
        return f"{self.n} toys{', importance sampling' * self.importance}{averaging}"

    def _averaged(self, model: Model) -> np.ndarray:
        return priors.drawn_coordinates(model, self.nuisance == "prior")

    def _source(self, model: Model, problem: Problem, searching: bool = False) -> tuple[Draws, Problem]:
        if not model.own_capabilities().sample:
            raise InputError("toys need a model with sample=..., or one made by Model.from_distributions.")
        from_constraints, box = self.nuisance == "prior", problem.box
        if from_constraints and not len(self._averaged(model)):
            raise InputError(
                'nuisance="prior" needs a parameter with a prior, or a workspace with constraints.'
            )
        averaged = self._is_averaged(model, problem)
        draw = partial(priors.draw_parameters, from_constraints=from_constraints)
        # Unbinned toys share the problem's rule of integration, in place of each choosing its own.
        edges = problem.integrals.by_domain if problem.integrals else {}
        generator = Generator(
            key=self.key,
            first=np.int64(self.first),
            parameters=stage(draw, model, self.key, box, problem.data)[0],
            data=stage(partial(_toy, edges, from_constraints), model, self.key, problem.start, problem.data)[
                0
            ],
            averaged=averaged,
        )
        sizes = [self.n, self.n]
        if self.importance:
            sizes.append(self.n)
        elif searching and model.own_capabilities().is_generative:
            # These make sure that the observed data are within reach, however unlikely they are.
            sizes.append(-(-self.n // 8))
        batching = Batching.for_fits(len(problem.start), problem.data_size)
        if not problem.integrals:
            batching = batching.in_lanes(problem.likelihood, len(problem.start))
        return Draws(averaged, self.n, batching, generator, tuple(sizes), from_constraints), problem
