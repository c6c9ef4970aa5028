"""Credible limits and intervals, observed and expected."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.bayes.integration import Estimate, Integration, integrate
from jaxlimits.bayes.posterior import Posterior
from jaxlimits.calculators.asymptotic.calculator import Asymptotic, asimov_profiles, observed_profile
from jaxlimits.calculators.base import Criterion, Edges, Report
from jaxlimits.calculators.exact.count import Count
from jaxlimits.fitting.profile import free_profile
from jaxlimits.model.failure import warning_if
from jaxlimits.model.problem import Problem, with_data
from jaxlimits.numerics import tails
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import STATISTICS
from jaxlimits.tracing.backend import compiled, detached, each, with_searches, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array, Value

# A larger error, relative to the width of the posterior, is worth a warning.
_IMPRECISE = 0.02


class Shape(enum.Enum):
    CENTRAL = "central"
    SHORTEST = "shortest"
    UPPER = "upper"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    cl: Array
    shape: Shape = field(metadata={"static": True})

    def ends(self, posterior: Posterior) -> Value:
        if self.shape is Shape.UPPER:
            return jnp.stack([posterior.axis.bounds[0], posterior.quantile(self.cl)])
        share = posterior.shortest(self.cl) if self.shape is Shape.SHORTEST else (1 - self.cl) / 2
        return jax.vmap(posterior.quantile)(
            jnp.stack([share, jnp.where(share == 1 - self.cl, 1.0, share + self.cl)])
        )


@compiled
def credible(estimate: Estimate, request: Request) -> tuple[Edges, Array]:
    """Also the warning codes."""
    posterior = estimate.posterior
    ends = request.ends(posterior)
    fixed, replicas, request, at = jax.lax.stop_gradient((posterior, estimate.replicas, request, ends))
    others = jax.vmap(lambda shares: request.ends(fixed._replace(shares=shares.reshape(fixed.shares.shape))))(
        replicas
    )
    densities = jax.vmap(lambda mu: fixed.density(fixed.axis.place(mu)))(at)
    scatter = jnp.mean(jnp.where(others == at, 0.0, others - at) ** 2, axis=0)
    misplaced = jnp.where(at == fixed.axis.bounds, 0.0, (estimate.left_out + fixed.unresolved) / densities)
    errors = jnp.sqrt(scatter + misplaced**2)
    width = jnp.diff(jax.vmap(fixed.quantile)(np.array([0.05, 0.95])))[0]
    return Edges(ends, posterior.mode, errors), warning_if(
        ~(jnp.max(errors) < _IMPRECISE * width), WarningCode.IMPRECISE
    )


@compiled
def _shifted(estimate: Estimate, shift: Array, request: Request) -> tuple[Array, Array]:
    """The upper edge if Asimov data moved by `shift` σ, and its error. It is inf if a tail then runs away."""
    posterior = estimate.posterior

    def tilted(shares: Array) -> Array:
        shares *= jnp.exp(shift * jnp.minimum(estimate.roots, 30.0))
        return shares / jnp.sum(shares)

    posterior = posterior._replace(shares=tilted(posterior.shares.ravel()).reshape(posterior.shares.shape))
    found = credible(
        estimate._replace(posterior=posterior, replicas=jax.vmap(tilted)(estimate.replicas)), request
    )[0]
    return jnp.where(posterior.tails[0][1] > 1e-3, jnp.inf, found.ends[1]), found.errors[1]


@compiled
def _quantile_of(count: Count, chance: Array) -> tuple[Array, Array]:
    """The count, and its error in units of its spread."""
    (n,), (rough,) = count.quantiles(chance[None], count.null)
    return n, jnp.where(n == rough, 0.0, jnp.abs(n - rough) / jnp.sqrt(count.variance(count.null)))


class BayesianConstruction(NamedTuple):
    request: Request
    integration: Integration
    # For expected results: the one count, if the data are that, and else the source of Asimov data.
    counted: Count | None
    settings: Asymptotic
    min_power: Value = None

    @property
    def test(self) -> Criterion:
        """A credible edge has no size α, so any power above zero constrains it."""
        return Criterion(np.float64(0), np.False_, self.min_power)

    def estimate(self, problem: Problem) -> tuple[Estimate, Report]:
        return self._run(_estimate, problem)

    def edges(self, problem: Problem) -> tuple[Edges, Report]:
        estimate, report = self.estimate(problem)
        edges, warning_codes = credible(estimate, self.request)
        if (count := self.integration.prior.count) is not None and count.panels is not None:
            # The reference prior is summed over fixed nodes, and is only a rough guess if they are too few.
            ends = detached(edges.ends)
            is_rough = ~count.is_resolved(ends[1])
            edges = edges._replace(errors=edges.errors + xp.where(is_rough, (ends[1] - ends[0]) / 2, 0.0))
            warning_codes |= warning_if(is_rough, WarningCode.IMPRECISE)
        return edges._replace(r_hat=estimate.r_hat), report._replace(
            warning_codes=report.warning_codes | warning_codes
        )

    def expected(self, problem: Problem, shifts: Value) -> tuple[Value, Value, Report]:
        """The quantiles of the upper edge without signal at `shifts` σ, and their errors."""
        return self._run(_expected, problem, shifts)

    def threshold(self, problem: Problem) -> tuple[Array, Array, Report]:
        found, errors, report = self.expected(problem, tails.quantile(xp.maximum(self.min_power, 1e-9))[None])
        return found[0], errors[0], report

    def _run(self, function: Callable[..., Any], *inputs: Any) -> Any:
        if self.integration.sampler is None:
            return function(self, *inputs)
        return without_derivative(function, "a posterior from Markov chains", self, *inputs)


@with_searches
def _estimate(construction: BayesianConstruction, problem: Problem) -> tuple[Estimate, Report]:
    return integrate(construction.integration, free_profile(problem, problem.box))


@with_searches
def _expected(
    construction: BayesianConstruction, problem: Problem, shifts: Array
) -> tuple[Array, Array, Report]:
    request, integration, count = construction[:3]
    if count is None:
        observed = observed_profile(problem, STATISTICS["qtilde"])
        spread = asimov_profiles(construction.settings, problem, observed)[1]
        if sampler := integration.sampler:
            # The bands are approximate anyway.
            integration = integration._replace(sampler=sampler._replace(draws=2 * (sampler.draws // 8 + 20)))
        estimate, report = integrate(integration, spread.profile)
        values, errors = each(lambda shift: _shifted(estimate, shift, request), shifts)
        is_improper = report.failure.status == Status.IMPROPER
        failure = spread.report.failure.then(
            report.failure._replace(status=report.failure.status * ~is_improper)
        )
        return (
            xp.where(is_improper, np.inf, values),
            errors,
            Report(failure, report.warning_codes | spread.report.warning_codes),
        )

    def at(shift: Value) -> tuple[Value, Value, Report]:
        n, misplaced = _quantile_of(detached(count), xp.exp(tails.log_cdf(shift)))
        data = jax.tree.map(lambda leaf: xp.full(leaf.shape, n), problem.data)
        edges, report = construction.edges(with_data(problem, data))
        is_improper = report.failure.status == Status.IMPROPER
        failure = report.failure._replace(status=report.failure.status * ~is_improper)
        # A limit moves by less than itself when the count moves by its spread.
        error = edges.errors[1] + misplaced * detached(xp.abs(edges.ends[1] - count.null))
        warning_codes = (report.warning_codes & np.int32(WarningCode.IMPRECISE)) | warning_if(
            misplaced > _IMPRECISE, WarningCode.IMPRECISE
        )
        return (
            xp.where(is_improper, np.inf, edges.ends[1]),
            error,
            Report(failure, warning_codes * ~is_improper),
        )

    values, errors, reports = each(at, shifts)
    return values, errors, Report.among(reports)
