"""p-values and limits from a sum over all the outcomes of a few counts."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlimits.calculators.base import Distribution
from jaxlimits.calculators.exact.count import Count
from jaxlimits.calculators.exact.one_count import OneCount
from jaxlimits.calculators.exact.outcomes import NODE_BLOCK, Outcomes, require_few_outcomes
from jaxlimits.calculators.exact.panels import Panels
from jaxlimits.calculators.sampling.calculator import Sampling
from jaxlimits.errors import InputError, quoted
from jaxlimits.model import priors
from jaxlimits.model.data import Datum, count_means
from jaxlimits.model.inputs import require, whole_number
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.poisson_tails import window
from jaxlimits.statistics.definitions import QTILDE, Statistic
from jaxlimits.tracing.backend import detached, plainly, xp
from jaxlimits.tracing.internals import untransformed
from jaxlimits.tracing.pytrees import Static
from jaxlimits.tracing.shortcuts import is_seen_to_hold
from jaxlimits.tracing.staging import Program, called, stage
from jaxlimits.tracing.trees import Array, is_traced, known

# Quadrature nodes in each coordinate, by the number of coordinates with a prior.
_NODES = (1, 256, 64, 32)
_MAX_NODES = 2**20
# The same in each of the five panels for one count with wide priors.
_PANEL_NODES = (1, 32, 16, 10)
_OUTCOMES, _TRACED_OUTCOMES = 2_000_000, 2**16
# More data than this, counts or not, are refused before anything is traced.
_MAX_DATA = 1000
MAX_COUNT = 1e9
_NOT_COUNTS = (
    "an exact sum needs data that are all Poisson counts (jl.Poisson, or a workspace with no "
    "normal constraint), but these are not. Use jl.Toys(...)."
)


def _require_some_count(model: Model, problem: Problem) -> None:
    """This much is known without compiling, unless the model names its counts itself."""
    if type(model).poisson_rates is Model.poisson_rates and not problem.likelihood.wall_count:
        raise InputError(_NOT_COUNTS)


def _kinds(rates: Program, problem: Problem) -> Array:
    """They do not depend on the data, so under `jit` too they are known unless the model is traced."""
    if is_traced((rates, problem.start)):
        return called(*detached((rates, problem.start, problem.data)))[1]
    with untransformed():
        return called(
            rates, problem.start, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), problem.data)
        )[1]


@dataclass(frozen=True, kw_only=True)
class Exact(Sampling, Static):
    """A sum over the outcomes of one or a few Poisson counts.

    Parameters with a prior are averaged over: Cousins and Highland, Nucl. Instrum. Meth. A 320 (1992) 331.

    Args:
        tolerance: The most probability that the outcomes left out may hold.
        max_outcomes: More outcomes are an error. The default is 2,000,000, and 65,536 under `jit`, where it
            sets the size of the arrays.
        nodes: The size of the quadrature in each parameter with a prior. For one count with wide priors, each
            of five panels about the Poisson step gets a third of that.

    Example:
        >>> print(f"{jl.upper_limit(jl.models.counting(0.0), 0, calculator=jl.Exact()).observed:.5f}")
        2.99573
    """

    tolerance: float = 1e-12
    max_outcomes: int | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, numbers.Real) or not 1e-250 <= self.tolerance <= 1e-3:
            raise InputError(f"tolerance must lie between 1e-250 and 1e-3, not {quoted(self.tolerance)}.")
        for name, least, most in (("max_outcomes", 2, 10**8), ("nodes", 8, 4096)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(getattr(self, name), name, least, most))

    def _describe(self, model: Model, problem: Problem) -> str:
        return "exact" + ", averaged over priors" * bool(len(priors.drawn_coordinates(model)))

    def _rules(self, model: Model, problem: Problem) -> tuple[priors.Rule, ...]:
        """A quadrature, and if there are priors a coarser one that tells its error."""
        dimensions = len(priors.drawn_coordinates(model))
        if not dimensions:
            return (priors.Rule(np.zeros(0, int), np.zeros((1, 0)), np.zeros(1), np.zeros(1), np.float64(0)),)
        size = self.nodes or (_NODES[dimensions] if dimensions < len(_NODES) else _MAX_NODES)
        if size**dimensions > _MAX_NODES:
            raise InputError(
                f"{dimensions} parameters with a prior are too many for quadrature. Use jl.Toys(...)."
            )
        sizes = [NODE_BLOCK * -(-size // NODE_BLOCK), NODE_BLOCK * (3 * size // (4 * NODE_BLOCK))]
        program = stage(
            lambda model, box: tuple(priors.rule(model, n, box) for n in sizes), model, problem.box
        )[0]
        return called(program, problem.box)

    def _least_outcomes(self, data: Any, kinds: Array) -> Array:
        """Every box of outcomes reaches this far around the observed counts."""
        observed = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(data)])
        low, high = window(observed, 0.25 * self.tolerance / len(observed))
        return xp.prod(xp.where(kinds == Datum.COUNT, high - low + 1, 1.0))

    def _source(self, model: Model, problem: Problem, searching: bool = False) -> tuple[Outcomes, Problem]:
        if not 0 < problem.data_size <= _MAX_DATA:
            raise InputError(
                f"an exact sum is for a few counts, not {problem.data_size} data. Use jl.Toys(...)."
            )
        _require_some_count(model, problem)
        most, capacity = self.max_outcomes or _OUTCOMES, self.max_outcomes or _TRACED_OUTCOMES
        rates = stage(count_means, model, problem.start, problem.data)[0]
        kinds = _kinds(rates, problem)
        valid, rules = require(kinds != Datum.OTHER, _NOT_COUNTS), self._rules(model, problem)
        valid &= require(
            ~xp.isnan(rules[0].log_weights), "a prior cannot be normalised. Give its parameter finite bounds."
        )
        if problem.data_size > 1:
            require_few_outcomes(plainly(self._least_outcomes, problem.data, kinds), most)
        fields = (
            self._is_averaged(model, problem),
            capacity,
            Batching.for_fits(len(problem.start), problem.data_size),
        )
        source = Outcomes(*fields, rates, kinds == Datum.COUNT, rules, float(self.tolerance), most)
        return source, problem._replace(valid=problem.valid & valid)

    def _count(self, model: Model, problem: Problem, mu: Array | None = None) -> Count:
        """For data that are one number. `mu` is the highest signal."""
        _require_some_count(model, problem)
        is_free = problem.is_nuisance & ~self._is_averaged(model, problem)
        name = quoted(
            model.parameter_layout.label(0 if (free := known(is_free)) is None else int(np.argmax(free)))
        )
        valid = require(~is_free, f"one count cannot also measure {name}. Give it a prior, or fix it.")
        small = sum(xp.sum(d) for d in jax.tree.leaves(problem.data)) <= MAX_COUNT
        valid &= require(small, f"an exact sum takes a count of up to {MAX_COUNT:g}. Use jl.Asymptotic().")
        source, problem = self._source(model, problem)
        rules, end = source.rules, problem.box.upper[problem.poi]
        fields = problem.data, problem.start, problem.poi, problem.null, end, problem.valid & valid
        count = Count(source.rates, rules[0], rules[-1], *fields, signal=problem.signal)
        dimensions = len(count.rule.coordinates)
        # Panels take longer to compile, so they are left out where that is known to do no harm.
        if not 0 < dimensions < len(_PANEL_NODES) or is_seen_to_hold(lambda: count.is_resolved(mu)):
            return count
        size = max(self.nodes // 3, 3) if self.nodes else _PANEL_NODES[dimensions]
        return count._replace(panels=Panels.of(model, problem.box, size))

    def _distribution(
        self,
        model: Model,
        problem: Problem,
        statistic: Statistic = QTILDE,
        mu: Array | None = None,
        searching: bool = False,
    ) -> Distribution:
        if problem.data_size != 1 or statistic.counts_excess or problem.jointly is not None:
            return super()._distribution(model, problem, statistic)
        return OneCount(self._count(model, problem, mu), problem)
