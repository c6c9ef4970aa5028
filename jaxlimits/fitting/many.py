"""Many fits of one likelihood. Only this module knows which solver makes them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.fitting.choices import over_choices
from jaxlimits.fitting.starts import has_run_away
from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics.batches import Batching, map_wanted
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, no_minima, no_minimum, select_rows
from jaxlimits.numerics.objective import Penalty
from jaxlimits.numerics.poisson_form import PoissonForm
from jaxlimits.numerics.search.attempts import MOST_STEPS, Requests, exact_fits, of_row
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.solver.poisson_newton import Ends, poisson_newton
from jaxlimits.numerics.solver.step import natural_units, scaled_block
from jaxlimits.numerics.status import REJOINED
from jaxlimits.tracing.backend import compiled, is_eager, select, while_loop, xp
from jaxlimits.tracing.exports import exportable
from jaxlimits.tracing.trees import Array, Value

# In −ln L: how far a fit may end above its minimum because a form's rates are approximate.
_LARGEST_ERROR = 1e-6
# The slope of the error of such rates, in units of that error and of a constraint's width.
_ROUGHNESS = 3.0
# In −ln L: more than the error of a start of a search.
_SAME_VALLEY = 3e-3
# Keeps the typical fit finite along directions that the data cannot tell apart.
_RIDGE = 1e-8


class Plan(NamedTuple):
    """What the rows of a request share."""

    probe: Value  # the coordinate along which each result tells how the minimum moves
    terrain: Terrain
    batching: Batching
    typical: Array  # a point near which the fits end
    most_steps: Value = MOST_STEPS
    lowest: Value = None  # the value of the minimum that the requests know


class _Found(NamedTuple):
    x: Array  # after a failure, NaN or a start for Newton's method
    value: Array  # NaN after a failure, and inf for a row that has met its known minimum
    is_rough: Array  # whether x is only near the minimum
    elsewhere: Array  # a start that may lead to a deeper minimum, or else x


def _typical_fit(likelihood: Likelihood, requests: Requests, plan: Plan) -> dict[str, Array]:
    """How a minimum moves with the probe, from the Fisher information if the model has expected data."""
    if likelihood.has_expectation:
        likelihood = given(likelihood, likelihood.expectation(plan.typical))
    none = jnp.zeros(likelihood.wall_count)
    local = likelihood.expand(plan.typical, Penalty(none, none, 1.0))
    is_probe = np.arange(len(plan.typical)) == plan.probe
    is_free = (requests.box.lower[0] < requests.box.upper[0]) | is_probe
    unit = natural_units(local)
    matrix = scaled_block(local.convex or local.hessian, unit, is_free, _RIDGE)
    response = unit * matrix.solve_positive((unit * is_probe)[:, None])[:, 0]
    own = response[plan.probe]
    return {"tangent": jnp.nan_to_num(response / own), "curvature": 1 / own, "unit": unit[plan.probe]}


def _descended(
    likelihood: Likelihood, form: PoissonForm, requests: Requests, starts: Array, wanted: Array, lanes: int
) -> _Found:
    def checked(row: tuple[Any, Ends]) -> _Found:
        """With the value from the true rates."""
        observation, end = row
        own = of_row(likelihood, observation)
        value, walls = own.evaluate(end.x)
        weight = 1 - end.ratios
        error = walls.height - end.rates
        # A rate that is held at zero is so only within the error of the form.
        value -= jnp.sum(jnp.where(walls.is_open, 0.0, end.ratios * error))
        curvature = jnp.where(walls.is_open, end.ratios / end.rates, 0.0)
        excess = curvature @ error**2 + (_ROUGHNESS * weight @ error) ** 2
        # A search has better starts of its own.
        elsewhere = form.elsewhere(end.x, own.observation, weight) if requests.known is None else end.x
        return _Found(end.x, value, ~(excess < _LARGEST_ERROR), elsewhere)

    rows = requests.observation, requests.box, requests.known
    ends = poisson_newton(form, likelihood.observation, likelihood.wall_count, rows, starts, wanted, lanes)
    others = _Found(ends.x, jnp.where(ends.has_rejoined, np.inf, np.nan), ends.has_converged, ends.x)
    found = map_wanted(checked, (requests.observation, ends), ends.has_converged, lanes, others)
    return found._replace(elsewhere=requests.box.clip(found.elsewhere))


def _lowest(likelihood: Likelihood, requests: Requests, plan: Plan, wanted: Array) -> _Found:
    """The lowest minimum from each row's starts, and from the other valley that it may show."""
    form = likelihood.poisson_form(plan.typical)  # type: ignore[attr-defined]
    lanes = plan.batching.lanes
    first = requests.starts[:, 0]
    if requests.known is not None:
        return _descended(likelihood, form, requests, first, wanted, lanes)
    count = requests.starts.shape[1]

    def attempt(turn: Value, best: _Found) -> _Found:
        is_given = turn < count
        starts = jnp.where(is_given, jnp.asarray(requests.starts)[:, turn], best.elsewhere)
        now = jnp.where(is_given, turn < requests.tries, jnp.any(best.elsewhere != best.x, axis=1))
        now &= wanted & ~jnp.isnan(best.value)

        def improved() -> _Found:
            found = _descended(likelihood, form, requests, starts, now, lanes)
            # Only a start that the caller gave can make a row fail.
            has_failed = is_given & now & jnp.isnan(found.value)
            kept = best._replace(value=jnp.where(has_failed, np.nan, best.value))
            is_lower = found.value < best.value - SAME_DEPTH
            return jax.vmap(select)(is_lower | (has_failed & (turn == 0)), found, kept)

        return jax.lax.cond(jnp.any(now), improved, lambda: best)

    nothing = _Found(first, jnp.full(len(first), np.inf), jnp.zeros(len(first), bool), first)
    return jax.lax.fori_loop(0, count + 1, attempt, nothing)


@compiled
@exportable
def _quickly(
    likelihood: Likelihood, requests: Requests, plan: Plan, wanted: Array
) -> tuple[Array, Array, Array]:
    """The fits by the interior-point step, and the starts and the tries that it leaves to Newton's method."""
    nothing = no_minimum(likelihood, plan.typical)

    def fitted() -> tuple[Minimum, Array, Array]:
        found = _lowest(likelihood, requests, plan, wanted)
        is_near = wanted & jnp.isfinite(found.value) & found.is_rough
        typical: dict[str, Value] = {"tangent": nothing.tangent}
        if requests.known is None:
            typical = _typical_fit(likelihood, requests, plan)
        else:
            # Only a row that may be the lowest is worth its last digits.
            is_near = wanted & (found.value < plan.lowest - SAME_DEPTH)
            # Along a flat direction, a row reaches the known minimum at another place.
            found = found._replace(
                value=jnp.where(found.value < plan.lowest + _SAME_VALLEY, np.inf, found.value)
            )

        def as_minimum(x: Array, value: Array) -> Minimum:
            rest: dict[str, Value] = {
                "pinned": nothing.pinned,
                "penalty": nothing.penalty,
                "value": value,
                "relaxed": value,
            }
            unknown = nothing.marked(status=jnp.where(value == np.inf, REJOINED, nothing.status))
            return select(jnp.isfinite(value), Minimum.of(x, **rest, **typical), unknown)

        is_settled = wanted & ~is_near & ~jnp.isnan(found.value)
        # Newton's method goes on from where the steps stopped, unless curved rates may have misled them.
        goes_on = (
            wanted & jnp.isfinite(found.x).all(axis=1) & (is_near | ~np.bool_(likelihood.has_flat_spots))
        )
        first = jnp.where(goes_on[:, None], found.x, requests.starts[:, 0])
        tries = jnp.where(is_settled, 0, jnp.where(is_near, 1, requests.tries))
        return jax.vmap(as_minimum)(found.x, found.value), first, tries

    skipped = no_minima(likelihood, plan.typical, len(wanted)), requests.starts[:, 0], requests.tries
    fits, first, tries = jax.lax.cond(jnp.any(wanted), fitted, lambda: skipped)
    return fits.numbers, jnp.asarray(requests.starts).at[:, 0].set(first), tries


def _nearest_minima(likelihood: Likelihood, requests: Requests, plan: Plan) -> Minimum:
    """The minimum that each row's starts lead to.

    With lanes, an interior-point step comes first. What that leaves open goes to Newton's method on the exact
    Hessian, and so do all rows with a scan.
    """
    wanted = (requests.tries > 0) & ~requests.is_exact
    scans = plan.terrain if plan.terrain.may_scan else None
    if scans is not None:
        wanted &= ~scans.has_scans
    settings = plan.probe, scans, plan.most_steps, plan.batching
    if not plan.batching.lanes or (is_eager() and not wanted.any()):
        return exact_fits(likelihood, requests, *settings)
    quick, starts, tries = _quickly(likelihood, requests, plan, wanted)
    exact = exact_fits(likelihood, requests._replace(starts=starts, tries=tries), *settings)
    return select_rows(tries > 0, exact, Minimum(quick, exact.size))


def _best_choices(likelihood: Likelihood, requests: Requests, plan: Plan) -> Minimum:
    if not plan.terrain.choices:
        return _nearest_minima(likelihood, requests, plan)
    return over_choices(partial(_nearest_minima, likelihood, plan=plan), likelihood, requests, plan.terrain)


def fit_many(likelihood: Likelihood, requests: Requests, plan: Plan) -> Minimum:
    """The minimum of each row, over its discrete choices too. No row depends on another.

    The terrain's starts for toys follow the row's own. They can lower a fit, but not make it fail.
    The result has no derivatives.
    """
    terrain = plan.terrain
    if terrain.toy_starts is None:
        return _best_choices(likelihood, requests, plan)
    further = xp.asarray(terrain.toy_starts)

    def attempt(state: tuple[Value, Minimum]) -> tuple[Value, Minimum]:
        number, best = state
        is_own = number < 0
        starts = xp.where(is_own, requests.starts, further[number])
        tries = xp.where(is_own, requests.tries, (requests.tries > 0) & best.ok)
        scans = terrain.scanning(is_own, terrain.rough, terrain.rough_points * is_own)
        found = _best_choices(
            likelihood, requests._replace(starts=starts, tries=tries), plan._replace(terrain=scans)
        )
        is_lower = found.ok & (found.value < best.value - SAME_DEPTH)
        is_lower &= ~has_run_away(terrain, requests.box, best.x, found.x)
        return number + 1, select_rows(is_own | is_lower, found, best)

    count = xp.sum(~xp.isnan(further[:, 0]))
    first = np.int32(-1), no_minima(likelihood, plan.typical, len(requests.tries))
    return while_loop(lambda state: state[0] < count, attempt, first)[1]
