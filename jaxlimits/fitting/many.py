"""Many fits of one likelihood. Only this module knows which solver makes them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics import poisson
from jaxlimits.numerics.batches import Batching, map_wanted
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, no_minima, no_minimum
from jaxlimits.numerics.objective import Box, Penalty
from jaxlimits.numerics.poisson_form import PoissonForm
from jaxlimits.numerics.search.minimise import lowest_minimum
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.solver.lanes import Metric, descend_in_lanes
from jaxlimits.numerics.solver.poisson_newton import Ends, poisson_newton
from jaxlimits.tracing.backend import select
from jaxlimits.tracing.trees import Array, Value

# In −ln L: how far a fit may end above its minimum because a form's rates are approximate.
_LARGEST_ERROR = 1e-6
# The slope of the error of such rates, in units of that error and of a constraint's width.
_ROUGHNESS = 3.0


class Requests(NamedTuple):
    """A row for each fit."""

    observation: Any
    box: Box
    starts: Array  # [rows, m, n]: the first `tries` are used, and the others if those fail
    tries: Array  # 0 for a row that is not wanted
    is_exact: Array  # whether it needs the exact Hessian, as a fit that is reported does

    @classmethod
    def of(
        cls, observation: Any, box: Box, starts: Array, tries: Array, is_exact: Value = False
    ) -> "Requests":
        """The `box`, the `starts` and `is_exact` may be the same for all rows."""
        size = len(tries)
        box = Box(*(jnp.broadcast_to(end, (size, end.shape[-1])) for end in box))
        starts = jnp.broadcast_to(starts, (size, *starts.shape[-2:]))
        return cls(observation, box, starts, tries, jnp.broadcast_to(is_exact, size))


class _Found(NamedTuple):
    x: Array  # after a failure, NaN or a start for Newton's method
    value: Array  # NaN after a failure
    is_rough: Array  # whether x is only near the minimum
    elsewhere: Array  # a start that may lead to a deeper minimum, or else x


# From the requests, a start for each, and which are wanted.
_Descent = Callable[[Requests, Array, Array], _Found]


class Plan(NamedTuple):
    """What the calls of `fit_many` on one likelihood share."""

    probe: Value  # the coordinate along which each result tells how the minimum moves
    terrain: Terrain
    batching: Batching
    descent: _Descent | None = None  # a quicker solver than Newton's method on the exact Hessian
    metric: Metric | None = None

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        probe: Value,
        terrain: Terrain,
        batching: Batching,
        typical: Array,
        box: Box,
    ) -> "Plan":
        """For fits within `box` that end near `typical`."""
        if not batching.lanes or terrain.grid is not None:
            return cls(probe, terrain, batching)
        metric = _metric(likelihood, probe, typical, box)
        if hasattr(likelihood, "poisson_form"):
            descent = partial(_by_poisson_newton, likelihood, likelihood.poisson_form(), batching.lanes)
        else:
            descent = partial(_by_lbfgs, likelihood, metric, batching.lanes)
        return cls(probe, terrain, batching, descent, metric)


def _metric(likelihood: Likelihood, probe: Value, x: Array, box: Box) -> Metric:
    """From the Fisher information at x, if the model has expected data."""
    if likelihood.has_expectation:
        likelihood = given(likelihood, likelihood.expectation(x))
    none = jnp.zeros(likelihood.wall_count)
    local = likelihood.expand(x, Penalty(none, none, 1.0))
    hessian = local.hessian if local.convex is None else local.convex
    is_free = (box.lower < box.upper) | (np.arange(len(x)) == probe)
    # A bin that expects ν ≪ 1 has the curvature 1/ν here, and about 1 or none in a toy.
    least = jnp.min(jnp.where(local.walls.is_open, local.walls.height, 1.0), initial=1.0)
    return Metric.of(hessian.dense(), is_free, probe, jnp.minimum(10 * least, 1.0))


def _by_poisson_newton(
    likelihood: Likelihood, form: PoissonForm, lanes: int, requests: Requests, starts: Array, wanted: Array
) -> _Found:
    def checked(row: tuple[Any, Ends]) -> _Found:
        """With the value from the true rates."""
        observation, end = row
        value, walls = given(likelihood, observation).evaluate(end.x)
        # A rate that is held at zero is so only within the error of the form.
        value -= jnp.sum(jnp.where(walls.is_open, 0.0, end.ratios * walls.height))
        weight = 1 - end.ratios
        error = walls.height - end.rates
        curvature = jnp.where(walls.is_open, end.ratios / end.rates, 0.0)
        excess = curvature @ error**2 + (_ROUGHNESS * weight @ error) ** 2
        return _Found(end.x, value, ~(excess < _LARGEST_ERROR), form.elsewhere(end.x, observation, weight))

    ends = poisson_newton(
        form, likelihood.wall_count, requests.observation, requests.box, starts, wanted, lanes
    )
    failed = _Found(ends.x, jnp.full(len(wanted), np.nan), ends.has_converged, ends.x)
    found = map_wanted(checked, (requests.observation, ends), ends.has_converged, lanes, failed)
    return found._replace(elsewhere=requests.box.clip(found.elsewhere))


def _by_lbfgs(
    likelihood: Likelihood, metric: Metric, lanes: int, requests: Requests, starts: Array, wanted: Array
) -> _Found:
    def height(x: Array, observation: Any) -> tuple[Array, Array]:
        value, walls = given(likelihood, observation).evaluate(x)
        return value, jnp.all(walls.height >= jnp.where(walls.is_open, poisson.VANISHING_RATE, 0.0))

    def slopes(x: Array, observation: Any) -> tuple[Array, Array]:
        (value, is_inside), gradient = jax.vmap(jax.value_and_grad(height, has_aux=True), (1, 0), (0, 1))(
            x, observation
        )
        return jnp.where(is_inside, value, np.inf), gradient

    ends = descend_in_lanes(
        slopes, metric, requests.box, starts, requests.observation, wanted, lanes, likelihood.has_flat_spots
    )
    return _Found(ends.x, ends.value, jnp.zeros(len(wanted), bool), ends.x)


def _quickly(descent: _Descent, requests: Requests, wanted: Array) -> _Found:
    """The lowest minimum from each row's starts, and from the other valley that it may show."""
    count = requests.starts.shape[1]

    def attempt(turn: Value, best: _Found) -> _Found:
        is_given = turn < count
        starts = jnp.where(is_given, jnp.asarray(requests.starts)[:, turn], best.elsewhere)
        now = jnp.where(is_given, turn < requests.tries, jnp.any(best.elsewhere != best.x, axis=1))
        now &= wanted & ~jnp.isnan(best.value)

        def improved() -> _Found:
            found = descent(requests, starts, now)
            # Only a start that the caller gave can make a row fail.
            has_failed = is_given & now & jnp.isnan(found.value)
            kept = best._replace(value=jnp.where(has_failed, np.nan, best.value))
            is_lower = found.value < best.value - SAME_DEPTH
            return jax.vmap(select)(is_lower | (has_failed & (turn == 0)), found, kept)

        return jax.lax.cond(jnp.any(now), improved, lambda: best)

    first = requests.starts[:, 0]
    nothing = _Found(first, jnp.full(len(first), np.inf), jnp.zeros(len(first), bool), first)
    return jax.lax.fori_loop(0, count + 1, attempt, nothing)


def fit_many(likelihood: Likelihood, requests: Requests, plan: Plan) -> Minimum:
    """The minimum of each row, for compiled code. It has no derivatives, and no row depends on another.

    What the quick solver of the plan leaves open goes to Newton's method on the exact Hessian.
    """
    nothing = no_minimum(likelihood, requests.starts[0, 0])
    fits = no_minima(likelihood, requests.starts[0, 0], len(requests.tries))
    is_open = requests.tries > 0
    if plan.descent is not None and plan.metric is not None:
        found = _quickly(
            plan.descent, requests, is_open & ~requests.is_exact & (plan.terrain.rough_points == 0)
        )
        response = plan.metric.response
        typical = {"curvature": response[plan.probe] ** -2, "unit": plan.metric.unit[plan.probe]}

        def as_minimum(x: Array, value: Array) -> Minimum:
            tangent = response / response[plan.probe]
            made = Minimum.of(
                x, tangent, nothing.pinned, nothing.penalty, value=value, relaxed=value, **typical
            )
            return select(jnp.isfinite(value), made, nothing)

        fits = jax.vmap(as_minimum)(found.x, found.value)
        is_near = jnp.isfinite(found.value) & found.is_rough
        is_open &= is_near | ~jnp.isfinite(found.value)
        # Newton's method goes on from where the quick solver stopped.
        first = jnp.where(jnp.isfinite(found.x).all(axis=1, keepdims=True), found.x, requests.starts[:, 0])
        starts = jnp.asarray(requests.starts).at[:, 0].set(first)
        requests = requests._replace(starts=starts, tries=jnp.where(is_near, 1, requests.tries))

    def exactly(row: Requests) -> Minimum:
        own = given(likelihood, row.observation)
        return lowest_minimum(own, row.box, row.starts, len(row.starts), row.tries, plan.probe, plan.terrain)

    return map_wanted(exactly, requests, is_open, plan.batching.width, fits)
