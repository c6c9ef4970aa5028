"""The derivative of the mean limit, Σ P(n) · limit(n), from a sum or from toys.

P(n) is smooth in the model; for a toy it is a weight. The limit of the data set n is where ln CLs(n) = ln α,
and with the order of the data sets held that is smooth too. The jumps where two of them swap are left out.
In the mean they nearly cancel: what one of the two gains the other loses, and for a statistic close to the
likelihood ratio the two count alike.

The search for the bands has already fitted all data sets at signals close to each band. Those tallies, the
*nodes*, are kept, and each data set's derivative is interpolated between them. So no fit is added.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import Criterion, Limits
from jaxlimits.calculators.sampling.source import DataSource, Weighed
from jaxlimits.calculators.sampling.tally import count_at_least, running_sums
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit, jackknife
from jaxlimits.tracing.backend import compiled, take, xp
from jaxlimits.tracing.rules import Along, refusing, refusing_on_use, with_derivative
from jaxlimits.tracing.trees import Array, Value, is_traced, namespace, put

# The power threshold is a quantile, and moves in steps. Its slope is that of the quantiles within this.
_QUANTILE_WINDOW = 0.03
# If data sets with more probability than this have no derivative, the mean has none.
_MOST_LOST = 0.01


def _padded(array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape == shape:
        return array
    return namespace(array).pad(array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)])


class Nodes(NamedTuple):
    """For each band, the tally that came closest to its crossing."""

    signals: Array  # NaN while there is none
    misses: Array
    kept: Any  # the fit of the observed data, and the rows of the tally

    @classmethod
    def empty(cls, count: int, blank: Any) -> "Nodes":
        kept = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *leaf.shape)), blank)
        return cls(np.full(count, np.nan), np.full(count, np.inf), kept)

    def updated(self, mu: Array, heights: Array, node: Any) -> "Nodes":
        misses = xp.where(xp.abs(heights) < self.misses, xp.abs(heights), np.inf)
        slot = xp.where(xp.min(misses) < np.inf, xp.argmin(misses), len(misses))

        def insert(old: Any, new: Array) -> Array:
            if is_traced(old):
                return old.at[slot].set(new, mode="drop")
            # A plain sum has as many rows as it needs. Few sizes are used, so that few programs are compiled.
            if new.shape > old.shape[1:]:
                old = _padded(old, (len(old), max(1 << (len(new) - 1).bit_length(), 4096), *new.shape[1:]))
            old = np.array(old)
            old[slot : slot + 1] = _padded(new, old.shape[1:])
            return old

        signals, misses = put(self.signals, slot, mu), put(self.misses, slot, xp.min(misses))
        return Nodes(signals, misses, jax.tree.map(insert, self.kept, node))


class Evidence(NamedTuple):
    """What a search leaves for the derivative of its mean."""

    signals: Array  # of the nodes, ascending
    kept: Any
    limits: Array  # of the members, without the power constraint
    is_stuck: Array  # whether a member's limit is where the model ends
    threshold: Value
    null_fit: Any = None
    best: Value = None

    @classmethod
    def of(cls, nodes: Nodes, limits: Array, is_stuck: Array, threshold: Value) -> "Evidence":
        # A slot that stayed empty repeats the last node.
        last = xp.maximum(xp.sum(~xp.isnan(nodes.signals)) - 1, 0)
        order = xp.argsort(nodes.signals)[xp.minimum(np.arange(len(nodes.signals)), last)]
        return cls(nodes.signals[order], take(nodes.kept, order), limits, is_stuck, threshold)


def _weighed(source: DataSource, problem: Problem, evidence: Evidence) -> Weighed:
    """The rows of all nodes. Their chances follow the model, also through its fits to the observed data."""
    (fits, rows), poi = evidence.kept, problem.poi
    both = jax.tree.map(lambda nodes, null: jnp.concatenate([nodes, null[None]]), fits, evidence.null_fit)

    def truth(mu: Array, found: Any) -> Array:
        return implicit.location(problem.likelihood, problem.box.fix(poi, mu), found)

    truths = jax.vmap(truth)(jnp.append(evidence.signals, problem.null), both)

    def node(item: tuple[Array, Any, Any]) -> Weighed:
        signal, found, rows = item
        at = jnp.where(source.averaged, problem.start, jnp.stack([signal, truths[-1], evidence.best]))
        direction = jnp.where(source.averaged, 0.0, put(found.tangent, poi, 1.0))
        return source.weighed(problem, at, direction, rows)

    return lax.map(node, (truths[:-1], fits, rows))


def _interpolation(signals: Array, limits: Array, null: Value) -> Array:
    """[nodes, members]: linear between the nodes, and beyond them in proportion to the signal."""
    inside = jnp.clip(limits, signals[0], signals[-1])
    upper = jnp.clip(jnp.sum(signals[:, None] < inside, axis=0), 1, len(signals) - 1)
    low, high, node = signals[upper - 1], signals[upper], np.arange(len(signals))[:, None]
    # Neither share is quite zero, so that one node can stand in for the other.
    share = jnp.clip((inside - low) / jnp.where(high > low, high - low, 1.0), 1e-9, 1 - 1e-9)
    ratio = jnp.where(inside > null, jnp.clip((limits - null) / (inside - null), 0.5, 2.0), 1.0)
    return ((node == upper) * share + (node == upper - 1) * (1 - share)) * ratio


def _smooth_quantile(limits: Array, chances: Array, order: Array, level: Array) -> Array:
    window = lax.stop_gradient(jnp.minimum(_QUANTILE_WINDOW, jnp.minimum(level, 1 - level) / 2))
    below = jnp.clip(jnp.cumsum(chances[order]) - level, -window, window)
    return jnp.sum(limits[order] * jnp.diff(below, prepend=-window)) / (2 * window)


@compiled
def _means(
    source: DataSource, problem: Problem, criterion: Criterion, evidence: Evidence, groups: Array
) -> Array:
    """Numbers with the derivatives of the mean and, if there are `groups`, of `Limits.mean_scatter`."""
    weighed, own = _weighed(source, problem, evidence), source.member_rows
    is_member = jnp.isfinite(evidence.limits)
    limits = jnp.where(is_member, evidence.limits, 0.0)
    chances = jnp.where(is_member, weighed.members[0], 0.0)
    order = jnp.argsort(-weighed.values, axis=1)
    keys = jnp.take_along_axis(-weighed.values, order, axis=1)
    reached = jax.vmap(count_at_least)(keys, weighed.values[:, own])
    columns = jnp.concatenate([weighed.chances, weighed.slopes[..., None]], axis=-1)
    columns = jax.vmap(take)(jnp.where(jnp.isnan(weighed.values)[..., None], 0.0, columns), order)
    shares = _interpolation(evidence.signals, limits, lax.stop_gradient(problem.null))
    by_limit = None if criterion.min_power is None else jnp.argsort(limits)

    def levels(columns: Array) -> tuple[Array, Array]:
        """For each node and member, ln (p/α), and its slope by the signal: NaN where it is of no use."""
        sums = jax.vmap(running_sums)(columns)
        tails, totals = jax.vmap(take)(sums, reached), sums[:, -1:]
        is_seen = (tails[..., 0] > 1e-100) & ((tails[..., 1] > 1e-100) | ~criterion.ratio)
        logs = jnp.log(jnp.where(tails[..., :2] > 1e-100, tails[..., :2], 1.0) / totals[..., :2])
        slope = lax.stop_gradient(tails[..., 2] / tails[..., 0] - totals[..., 2] / totals[..., 0])
        level = logs[..., 0] - jnp.where(criterion.ratio, logs[..., 1], 0.0) - jnp.log(criterion.alpha)
        return level, jnp.where(is_seen & (slope < 0), slope, jnp.nan)

    found, slopes = levels(lax.stop_gradient(columns) if len(groups) else columns)
    origin = lax.stop_gradient(found)

    def mean(level: Array, slope: Array, chances: Array) -> Array:
        usable = jnp.where(jnp.isnan(slope + slopes) | evidence.is_stuck, 0.0, shares)
        total, chances = jnp.sum(usable, axis=0), chances / jnp.sum(chances)
        usable *= jnp.sum(shares, axis=0) / jnp.where(total > 0, total, 1.0)
        moved = limits - jnp.sum(usable / jnp.where(usable > 0, slope, 1.0) * (level - origin), axis=0)
        is_lost = total == 0
        if by_limit is not None:
            quantile = _smooth_quantile(moved, chances, by_limit, criterion.threshold_power)
            is_raised = limits < criterion.floor(evidence.threshold)
            floor = evidence.threshold + (quantile - lax.stop_gradient(quantile))
            moved, is_lost = jnp.where(is_raised, floor, moved), is_lost & ~is_raised
        return jnp.sum(chances * moved) * jnp.where(jnp.sum(chances * is_lost) > _MOST_LOST, jnp.nan, 1.0)

    if not len(groups):
        return mean(found, slopes, chances)[None]
    member_groups = np.arange(order.shape[1])[own] % len(groups)

    @jax.checkpoint
    def without(group: Array) -> Array:
        is_kept = order % len(groups) != group
        return mean(*levels(columns * is_kept[..., None]), chances * (member_groups != group))

    means = lax.map(without, jnp.append(-1, groups))
    return jnp.append(means[0], jackknife.scatter(means[1:]))


def _change(along: Along, values: Array, *inputs: Any) -> Array:
    only_once = refusing(np.ones(()), "the mean limit of a sum or of toys has no second derivative.", inputs)
    # An infinite limit has the derivative zero.
    return jnp.where(jnp.isinf(values[0]), 0.0, only_once * along(_means))


def with_mean_gradient(
    limits: Limits, evidence: Evidence, source: DataSource, problem: Problem, criterion: Criterion
) -> Limits:
    """`limits` with a mean that has a derivative. The other numbers refuse theirs when it is asked for."""
    # The members of a plain sum are padded like its rows.
    size = jax.tree.leaves(evidence.kept[1])[0][0, source.member_rows].shape
    padded = (_padded(column, size) for column in (evidence.limits, evidence.is_stuck))
    evidence = evidence._replace(**dict(zip(("limits", "is_stuck"), padded, strict=True)))
    groups = np.arange(jackknife.GROUPS if source.is_random and jackknife.is_requested() else 0)
    values = namespace(limits.mean).append(limits.mean, np.zeros(len(groups)))
    values = with_derivative(values, _change, source, problem, criterion, evidence, groups)
    message = (
        f"{source.what} moves in steps, so it has no derivative. That of a limit's expected_mean exists. "
        "Use that, or jl.Asymptotic(), or pass the inputs through jax.lax.stop_gradient."
    )
    mean, scatter = values[0], values[1:] if len(groups) else None
    return refusing_on_use(limits._replace(mean=None), message, mean)._replace(
        mean=mean, mean_scatter=scatter
    )
