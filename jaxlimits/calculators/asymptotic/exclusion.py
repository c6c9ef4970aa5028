"""The observed asymptotic limit: where the profiles of the data and of the Asimov data exclude a signal."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.formulae import beyond_null, deficit_root, log_levels
from jaxlimits.calculators.base import Criterion
from jaxlimits.fitting.crossings import Path, signed_root
from jaxlimits.fitting.edges import Crossings, last_edge
from jaxlimits.fitting.profile import THOROUGH, Profile
from jaxlimits.fitting.valleys import Leads
from jaxlimits.fitting.walk import Fits
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Signal
from jaxlimits.numerics import tails
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.statistics.definitions import Statistic
from jaxlimits.tracing.backend import search, xp
from jaxlimits.tracing.trees import Array, Scalar, Value, safe_sqrt


def _exclusion(
    statistic: Statistic, criterion: Criterion, t: Array, sqrt_q: Array
) -> tuple[Array, Array, Array]:
    """About how many standard deviations μ lies beyond the limit, with the slopes by t and by √q_A."""
    r = deficit_root(t, sqrt_q, statistic)
    r = xp.where(r < np.inf, r, 0.0)
    beyond = beyond_null(t, sqrt_q, statistic)
    r_by_t, r_by_root = 0.5 / xp.where(beyond, sqrt_q, r), xp.where(beyond, 1 - r / sqrt_q, 0.0)

    log_clsb, log_clb, log_cls = log_levels(r, sqrt_q)
    depth = safe_sqrt(-2 * log_cls)
    upper, lower = xp.exp(tails.log_pdf(r) - log_clsb), xp.exp(tails.log_pdf(sqrt_q - r) - log_clb)
    by_r, by_root = (xp.where(criterion.ratio, a / depth, b) for a, b in ((upper - lower, 1.0), (lower, 0.0)))
    height = xp.where(criterion.ratio, depth - criterion.depth, r + tails.quantile(criterion.alpha))
    return height, by_r * r_by_t, by_r * r_by_root + by_root


def _path(
    statistic: Statistic,
    criterion: Criterion,
    observed: Profile,
    asimov: Profile,
    null: Scalar,
    median: Array,
) -> Path:
    best, z, scale = observed.best_value, -tails.quantile(criterion.alpha), asimov.first_scale
    # At the null value r is the slope of the profile times σ, unless σ is zero there.
    is_regular = statistic.bounded & (xp.abs(asimov.best.slope) * scale < 1e-6) & (best <= null)
    deficit = observed.best.slope * asimov.reach(1.0)
    deficit = xp.where(is_regular & xp.isfinite(deficit), deficit, 0.0)
    is_below = ~criterion.ratio & (deficit > z)
    typical = xp.where((median > null) & (median < np.inf), median - null, 2 * scale)
    classical = scale * xp.clip(xp.abs(z - deficit), 1e-3, 5.0)
    return Path(
        origin=xp.where(criterion.ratio, xp.maximum(best, null), best),
        direction=xp.where(is_below, -1.0, 1.0),
        end=xp.where(is_below, -np.inf, observed.box.upper[observed.poi]),
        guess=xp.where(criterion.ratio, typical / (1 + 0.3 * deficit), classical),
        scale=scale,
        wanted=observed.best.ok & asimov.best.ok,
        # A rate in g² or in √μ cannot be continued below no signal, where a classical limit may lie.
        least=xp.where(~criterion.ratio & (asimov.best.power > 0), asimov.resolution, 0.0),
    )


@search
def _search(
    statistic: Statistic,
    criterion: Criterion,
    observed: Profile,
    asimov: Profile,
    null: Scalar,
    median: Array,
    signal: Signal,
) -> Crossings:
    path = _path(statistic, criterion, observed, asimov, null, median)

    def judge(mu: Array, fits: Fits) -> Sample:
        found, second = fits
        assert second is not None
        sqrt_q = signed_root(asimov.t(mu, second), mu, null)
        height, by_t, by_root = _exclusion(statistic, criterion, observed.t(mu, found), sqrt_q)
        slope = 2 * by_t * found.slope + xp.where(by_root == 0, 0.0, by_root * second.slope / sqrt_q)
        # An unfinished fit bounds t from above, which can be enough to say "not excluded".
        is_allowed = (path.direction > 0) & (height < -0.01) & (found.value + second.value < np.inf)
        height = xp.where((found.ok & second.ok) | is_allowed, path.direction * height, np.nan)
        return Sample(height, slope, xp.abs(sqrt_q) > 1e-3)

    # The fit at the limit is searched as hard as that of a test, so that the two agree.
    return last_edge(
        signal,
        observed,
        path,
        judge,
        asimov,
        keeps_all=True,
        needs_asimov=criterion.ratio | statistic.bounded,
        may_end=path.direction < 0,
        draws=THOROUGH,
    )


def _residual(statistic: Statistic, mu: Array, inputs: Any) -> Array:
    (found, second), observed, asimov, null, criterion = inputs
    sqrt_q = signed_root(asimov.t(mu, second), mu, null)
    return _exclusion(statistic, criterion, observed.t(mu, found), sqrt_q)[0]


def _gaps(crossings: Crossings, residual: Any, inputs: Any, stand_in: Array) -> Value:
    """The stretches between the edges below the last one."""
    edges = crossings.table
    if edges is None or len(edges.mu) < 3:
        return None
    # Rows without an edge borrow the fits of the last, which keep the derivatives finite.
    fits = jax.tree.map(
        lambda rows, last: xp.where(edges.crossed[:, None], rows, last), edges.fits, crossings.last.fits
    )

    def residuals(mu: Array, at: Any) -> Array:
        return jax.vmap(lambda mu, fits: residual(mu, (fits, *at[1:])))(mu, at[0])

    return edges._replace(fits=fits).tied(residuals, inputs, stand_in)[:-1].reshape(-1, 2)


class Exclusion(NamedTuple):
    limit: Array
    gaps: Value
    fit: Minimum  # of the data, at the limit
    failure: Failure
    leads: Leads


def observed_limit(
    statistic: Statistic,
    criterion: Criterion,
    observed: Profile,
    asimov: Profile,
    null: Scalar,
    median: Array,
    signal: Signal,
) -> Exclusion:
    """`median` is the expected limit, which serves as a guess."""
    crossings = _search(statistic, criterion, observed, asimov, null, median, signal)
    last = crossings.last
    tie = partial(_residual, statistic), (observed, asimov, null, criterion), last.fits[0].x[observed.poi]
    failure = last.failure.at(observed.best.x).at(*(fit.x for fit in last.fits), held=observed.poi)
    return Exclusion(
        last.tied(*tie), _gaps(crossings, *tie), last.fits[0], failure, Leads.of(observed, crossings.lead)
    )
