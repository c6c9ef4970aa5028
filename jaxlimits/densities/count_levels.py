"""The confidence levels of one count."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import Report
from jaxlimits.calculators.exact.count import Count, check, whole
from jaxlimits.densities.levels import Domain, Level, domain_of
from jaxlimits.fitting.profile import signal_profile
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import compiled, detached, take, with_searches
from jaxlimits.tracing.trees import Array, put


class CountLevels(NamedTuple):
    domain: Domain
    single: Count
    start: tuple[()] = ()
    singular: None = None

    def locate(self, s: Array, near: tuple[()], careful: Array, wanted: Array) -> tuple[tuple[()], Failure]:
        return (), Failure.when(np.False_, Status.OK, self.single.start)

    def at(self, s: Array, fits: tuple[()]) -> Level:
        return _level(self.single, s)


@compiled
def _level(count: Count, s: Array) -> Level:
    def of(count: Count, s: Array) -> Level:
        n = whole(count.observed)

        def logs(s: Array) -> tuple[Array, Array, Array]:
            (below, above), (log_clb, _) = jax.lax.map(
                partial(count.log_tails, n), jnp.stack([s, count.null])
            )
            return below, log_clb, jnp.exp(above)

        return Level.of(logs, s)

    level, rough = take(count.both(of, jnp.atleast_1d(s), jnp.atleast_1d(s)), 0)
    ratios = jnp.exp(jnp.stack([rough.log_clsb - level.log_clsb, rough.log_cls - level.log_cls]))
    errors = jnp.append(ratios - 1, ratios * rough.clsb_slope - level.clsb_slope)
    return level._replace(errors=jax.lax.stop_gradient(jnp.abs(errors)))


@with_searches
def count_levels(count: Count, problem: Problem) -> tuple[CountLevels, Report]:
    observed = signal_profile(detached(problem))
    domain = domain_of(problem, observed, put(problem.start, problem.poi, problem.null))
    report = check(count, domain.best + domain.scale)
    return CountLevels(domain, count), report._replace(failure=report.failure.then(Failure.of(observed.best)))
