"""From a likelihood and a prior to the posterior of the parameter of interest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.bayes.axis import (
    COARSE,
    FINE,
    Axis,
    Resolution,
    fine_points,
    panel_edges,
    panel_nodes,
    pilot_points,
)
from jaxlimits.bayes.chains import Sampler, sample_shares
from jaxlimits.bayes.nuisance import Frame, Integrand, frame_at, log_marginals
from jaxlimits.bayes.posterior import Posterior
from jaxlimits.bayes.priors import Prior
from jaxlimits.calculators.base import Report
from jaxlimits.densities.levels import rate_edge
from jaxlimits.fitting.bands import signals_at
from jaxlimits.fitting.profile import Profile
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, detached, each, scan, select, staged, take, xp
from jaxlimits.tracing.trees import Array, Value, put, safe_sqrt

# Of √t: where the pilot stops, where a failed fit no longer matters, and a plateau that is worth a warning.
_LAST_ROOT, _HARMLESS_ROOT, _PLATEAU_ROOT = 60.0, 7.0, 14.0
# A rise of √t from below the first of these, to more than the second times as much, is a cliff.
_CLIFF_ROOT, _CLIFF_RATIO = 8.0, 6.0
# More probability than this past the ends of the axis, and the posterior counts as improper.
_MOST_LEFT_OUT = 1e-3
# A tail that falls more slowly than this, in a unit of v, is level.
_LEVEL = 1 / 16
_MOST_R_HAT = 1.05


class Integration(NamedTuple):
    prior: Prior
    coordinates: Value  # of the nuisance parameters
    sampler: Sampler | None  # None for quadrature


class Estimate(NamedTuple):
    posterior: Posterior
    # Other estimates of the shares. Their root mean square difference from it is its error.
    replicas: Array
    left_out: Array  # a bound on the probability outside the panels, or misplaced within them
    roots: Array  # √t at the nodes
    r_hat: Array | None


def _axis(profile: Profile, has_nuisance: bool) -> Axis:
    best, poi = profile.best_value, profile.poi
    lower, upper = profile.box.lower[poi], profile.box.upper[poi]
    fixed = detached(profile)
    reached = signals_at(fixed, best, np.ones(1))[0][0] - best
    guess = xp.where((fixed.reach(1.0) > 0) & (fixed.reach(1.0) < np.inf), fixed.reach(1.0), fixed.best.unit)
    scale = xp.minimum(xp.where((reached > 0) & (reached < np.inf), reached, guess), detached(upper - lower))
    if not has_nuisance and profile.likelihood.wall_count:
        lowest = xp.maximum(detached(lower), best - 1e3 * scale)
        edge = rate_edge(profile.likelihood, fixed.best.x, poi, lowest)
        lower = xp.where(edge > lowest, edge, lower)
    return Axis(best, scale, xp.stack([lower, upper]))


_signal_at = compiled(Axis.at)


@staged
def _pilot(profile: Profile, axis: Axis) -> tuple[Value, Value, Minimum, Failure]:
    """v, √t and the fits, on two rows of signals that lead away from the best fit.

    The likelihood falls off a cliff where a wide prior meets its bound. The rest of a row looks for that.
    """

    def advance(state: tuple[Value, Minimum, Value, Value], planned: Value) -> tuple[tuple, tuple]:
        last, near, before, past = state
        is_planned = xp.isnan(past)
        v = xp.where(is_planned, planned, (before + past) / 2)
        mu = _signal_at(axis, v)
        found = profile.fit_at(mu, near, np.False_, last < _LAST_ROOT)
        # Past a failure the density is taken to die out.
        root = xp.where(found.ok, safe_sqrt(profile.t(mu, found)), last + 9.0)
        failure = Failure.of(found, (last > _HARMLESS_ROOT) | (found.status == Status.ZERO_LIKELIHOOD))
        near = select(found.ok, found, near)
        is_cliff = (last < _CLIFF_ROOT) & (root > xp.maximum(_PLATEAU_ROOT, _CLIFF_RATIO * last))
        is_past = xp.where(is_planned, is_cliff, root > _CLIFF_ROOT)
        return select(is_past, (*state[:3], v), (root, near, v, past)), (v, root, near, failure)

    planned, start = pilot_points(axis), (np.float64(0), profile.best, np.float64(0), np.float64(np.nan))
    v, roots, *rest = each(lambda row: scan(advance, start, row)[1], planned)
    fits, failures = jax.tree.map(lambda leaf: leaf.reshape(v.size, *leaf.shape[2:]), rest)
    order = np.arange(2)[:, None], xp.argsort(xp.abs(v), axis=1)
    return v[order], roots[order], fits, Failure.among(failures)


@compiled
def _panels(axis: Axis, prior: Prior, v: Array, roots: Array, resolution: Resolution) -> tuple[Array, ...]:
    """The edges; and at the nodes the signal and the rough √t; and whether the prior is a density."""
    known = jnp.sinh(jnp.concatenate([v[0, ::-1], v[1]])), jnp.concatenate([roots[0, ::-1], roots[1]])
    known = (jnp.insert(known[0], len(v[0]), 0.0), jnp.insert(known[1], len(v[0]), 0.0))
    fine = fine_points(axis)
    log_prior = jax.vmap(prior.log_given)(axis.at(fine))
    is_density = ~jnp.any(jnp.isnan(log_prior)) & jnp.any(jnp.isfinite(log_prior))
    rough = axis.log_slope(fine) - jnp.interp(jnp.sinh(fine), *known) ** 2 / 2
    rough += jnp.where(is_density, jnp.nan_to_num(log_prior, posinf=-jnp.inf, neginf=-jnp.inf), 0.0)
    edges = panel_edges(fine, rough, resolution)
    nodes = panel_nodes(edges, resolution.nodes)[0].ravel()
    is_level = (rough[-1] > rough[-2]) & (roots[1, -1] < _PLATEAU_ROOT) & (not prior.is_from_model)
    return edges, axis.at(nodes), jnp.interp(jnp.sinh(nodes), *known), is_density, is_level


@compiled
def _weighted(axis: Axis, prior: Prior, edges: Array, resolution: Resolution) -> tuple[Array, Array]:
    """The signals at the nodes, and all of their log-weights but the likelihood."""
    v, weights = (a.ravel() for a in panel_nodes(edges, resolution.nodes))
    mu = axis.at(v)
    log_prior = jax.lax.map(prior.log_at_signal, mu)
    return mu, jnp.log(weights) + axis.log_slope(v) + jnp.where(log_prior < jnp.inf, log_prior, -jnp.inf)


@compiled
def _estimate(
    axis: Axis, edges: Array, logs: Array, replicas: Array
) -> tuple[Posterior, Array, Array, Array]:
    posterior = Posterior.of(axis, edges, logs)
    heights, falls = jax.lax.stop_gradient(posterior).tails
    beyond = jnp.sum(heights / jnp.maximum(falls, _LEVEL))
    return posterior, jax.nn.softmax(replicas), beyond, jnp.any((falls < _LEVEL) & (heights > 1e-11))


@staged
def integrate(integration: Integration, profile: Profile) -> tuple[Estimate, Report]:
    prior, coordinates, sampler = integration
    axis, resolution = _axis(profile, len(coordinates) > 0), FINE if sampler is None else COARSE
    integrand = Integrand(profile.likelihood, prior, profile.box, profile.poi, coordinates)
    fixed, fixed_axis, fixed_integrand = detached((profile, axis, integrand))
    v, roots, fits, failure = _pilot(fixed, fixed_axis)
    edges, mu, rough, is_density, is_level = _panels(fixed_axis, fixed_integrand.prior, v, roots, resolution)

    def fit(item: tuple[Value, Value]) -> tuple[Frame, Value, Failure]:
        near = take(fits, xp.argmin(xp.abs(fits.x[:, profile.poi] - item[0])))
        found = fixed.fit_at(item[0], near, np.False_, np.True_)
        failure = Failure.of(found, (item[1] > _HARMLESS_ROOT) | (found.status == Status.ZERO_LIKELIHOOD))
        frame = frame_at(fixed_integrand, xp.where(found.ok, found.x, near.x))
        root = xp.where(found.ok, safe_sqrt(fixed.t(item[0], found)), item[1])
        return frame._replace(origin=put(frame.origin, profile.poi, item[0])), root, failure

    frames, node_roots, failures = each(fit, (mu, rough))
    mu, log_weights = _weighted(axis, prior, edges, resolution)
    if sampler is None:
        (logs, other), r_hat = log_marginals(integrand, mu, frames) + log_weights, None
        replicas = other[None]
    else:
        shares, r_hat = sample_shares(integrand, frames, log_weights, sampler)
        mean = xp.mean(shares, axis=0)
        logs, replicas = xp.log(mean), xp.log(mean + (shares - mean) / np.sqrt(len(shares) - 1))
    posterior, replicas, beyond, has_level_tail = _estimate(axis, edges, logs, detached(replicas))

    x = fixed.best.x
    failure = (
        Failure.of(fixed.best)
        .then(
            Failure.when(~is_density, Status.BAD_PRIOR, x),
            failure,
            Failure.among(failures),
            Failure.when(~(beyond < _MOST_LEFT_OUT) | xp.any(xp.isnan(posterior.shares)), Status.IMPROPER, x),
        )
        .at(x)
    )
    warning_codes = warning_if(has_level_tail | is_level, WarningCode.LEVEL_TAIL)
    if r_hat is not None:
        failure = failure.then(Failure.when(~(r_hat < _MOST_R_HAT), Status.CHAINS_DISAGREE, x))
    return Estimate(posterior, replicas, beyond, node_roots, r_hat), Report(failure, warning_codes)
