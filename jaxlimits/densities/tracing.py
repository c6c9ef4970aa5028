"""Follow a calculator's confidence levels over the whole range of the signal, and on the user's points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.densities.levels import Domain, Level, Levels
from jaxlimits.densities.table import Table, peak, tabulate
from jaxlimits.model.failure import Failure
from jaxlimits.numerics.interpolation import STENCIL, Nodes, lagrange
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import (
    compiled,
    detached,
    each,
    scan,
    search,
    select,
    take,
    with_searches,
    xp,
)
from jaxlimits.tracing.shortcuts import each_but_last, skippable
from jaxlimits.tracing.trees import Array, Value

# The table goes up and down from the best fit in at most this many steps of about `_STEP` σ,
# until a tail is below exp(−`_DEPTH`) or too few toys are in it.
_LEG, _STEP, _DEPTH = 64, 0.2, 28.0
ENOUGH_TOYS = 30.0
# In units of σ: the half-width of the gap about a 0/0, and the spacing of the points about a peak.
_GAP, _ZOOM = 0.02, 0.015
DEFAULT_POINTS = 101


class _Walk(NamedTuple):
    s: Value  # the last good point
    step: Value  # signed
    fits: Any
    running: Value


class _Nodes(NamedTuple):
    s: Value
    used: Array
    fits: Any
    level: Level


def _next_step(level: Level, step: Array, scale: Array) -> Array:
    """One that moves the significance of CL_s+b by `_STEP`."""
    log_tail = xp.minimum(level.log_clsb, xp.log(level.rest))
    wanted = _STEP * xp.sqrt(-2 * log_tail - 0.7) * xp.exp(log_tail - level.log_clsb) / -level.clsb_slope
    size = xp.abs(step)
    return xp.sign(step) * xp.maximum(
        xp.clip(xp.where(wanted > 0, wanted, np.inf), 0.7 * size, 1.5 * size), 0.1 * scale
    )


@search
def _walk(levels: Levels) -> _Nodes:
    """Ascending nodes: the downward leg reversed, then the upward one, which begins at the best fit."""
    domain = levels.domain
    origin, first = xp.maximum(domain.best, domain.lowest), _STEP * domain.scale

    @skippable
    def visit(s: Array, *hints: Any) -> tuple[Any, Failure, Level]:
        fits, failure = levels.locate(s, *hints)
        return fits, failure, levels.at(s, fits)

    def advance(state: tuple[_Walk, _Walk], turn: Value) -> tuple[tuple[_Walk, _Walk], _Nodes]:
        walk, other = state
        upward, room = walk.step > 0, walk.s - domain.lowest
        # Near the end of the model a density can go as a power, so the steps shrink with the room.
        s = xp.where(
            upward,
            xp.minimum(walk.s + walk.step * (turn > 0), domain.highest),
            walk.s + xp.maximum(walk.step, -xp.where(room > 0.05 * domain.scale, 0.18, 0.4) * room),
        )
        running = walk.running & xp.where(upward, (s > walk.s) | (turn == 0), room > 1e-5 * domain.scale)
        fits, failure, level = visit(running, s, walk.fits, turn % 6 < 2, running)
        good = running & (failure.status == Status.OK) & (level.effective_toys >= ENOUGH_TOYS)
        depth = xp.where(upward, -level.log_cls, -xp.log(level.rest))
        onward = _Walk(
            s, _next_step(level, walk.step, domain.scale), fits, ~(depth > _DEPTH) | (turn < 2 * STENCIL)
        )
        retry = walk._replace(step=0.4 * walk.step, running=running & (xp.abs(walk.step) > 0.2 * first))
        return (other, select(good, onward, retry)), _Nodes(s, good, select(good, fits, walk.fits), level)

    up, down = (_Walk(origin, sign * first, levels.start, np.True_) for sign in (1, -1))
    nodes = scan(advance, (up, down), np.arange(2 * _LEG))[1]
    return take(nodes, np.concatenate([np.arange(2 * _LEG - 1, 0, -2), np.arange(0, 2 * _LEG, 2)]))


def _log_densities(level: Level) -> tuple[Array, Array]:
    """Of δ and φ; −inf where they are not positive."""
    return tuple(  # type: ignore[return-value]
        xp.where(slope < 0, log + xp.log(xp.where(slope < 0, -slope, 1.0)), -np.inf)
        for log, slope in ((level.log_clsb, level.clsb_slope), (level.log_cls, level.cls_slope))
    )


def _tables(s: Array, level: Level, used: Array, domain: Domain) -> tuple[Table, Table]:
    delta, phi = _log_densities(level)
    return tabulate(s, level.log_clsb, delta, used, domain.lowest), tabulate(
        s, level.log_cls, phi, used, domain.null
    )


def _gaps(singular: Array, scale: Array) -> Array:
    """[2, 4]: about each singular point, or about both if they are close, two good points a side."""
    width = _GAP * scale
    together = xp.abs(singular[0] - singular[1]) < 3 * width
    low, high = (xp.where(together, end(singular), singular)[:, None] for end in (xp.min, xp.max))
    return xp.hstack([low - width * np.array([2, 1]), high + width * np.array([1, 2])])


@compiled
def _mended(s: Array, level: Level, gaps: Array, beside: Level, sound: Array) -> Level:
    """Where the formulae are nearly 0/0, their values come from the exact ones on both sides."""
    for k in range(len(gaps)):
        inside = (gaps[k, 1] < s) & (s < gaps[k, 2]) & jnp.all(sound[k])
        weights = jax.vmap(lambda s, k=k: lagrange(gaps[k], s))(jnp.where(inside, s, gaps[k, 1]))
        fields = (
            jnp.where(inside, weights @ jnp.where(sound[k], b[k], 0.0), a)
            for a, b in zip(level[:5], beside[:5], strict=True)
        )
        level = Level(*fields, *level[5:])  # type: ignore[call-arg]
    return level


@compiled
def _sharpened(table: Table, s: Array, log_density: Array) -> Table:
    """With the peak from points close about it."""
    finite = jnp.all(jnp.isfinite(log_density))
    mode, log_peak = peak(Nodes(s, len(s)), jnp.where(finite, log_density, 0.0), s[0])
    return table._replace(
        mode=jnp.where(finite, mode, table.mode), log_peak=jnp.where(finite, log_peak, table.log_peak)
    )


def _about(table: Table, domain: Domain) -> Array:
    low = xp.maximum(table.floor, domain.lowest)
    spacing = xp.minimum(_ZOOM * domain.scale, (table.stop - low) / STENCIL)
    return xp.clip(table.mode - 2 * spacing, low, table.stop - 4 * spacing) + spacing * np.arange(STENCIL)


def _default_points(nodes: _Nodes, domain: Domain) -> Array:
    """From where CL_s+b leaves 1, or from no signal, to where CLs is 10⁻⁴."""
    level = nodes.level
    shown = nodes.used & (level.rest > 1e-4) & (level.log_cls > np.log(1e-4))
    low, high = (
        xp.min(xp.where(shown, nodes.s, domain.null)),
        xp.max(xp.where(shown, nodes.s, domain.best + domain.scale)),
    )
    return xp.linspace(
        low, xp.minimum(high, xp.minimum(domain.best + 100 * domain.scale, domain.highest)), DEFAULT_POINTS
    )


class Trace(NamedTuple):
    s: Value
    level: Level
    defined: Value
    rest_at_null: Array
    delta: Table
    phi: Table
    failure: Failure


@with_searches
def trace(levels: Levels, s: Array | None) -> Trace:
    fixed = detached(levels)
    domain, nodes = fixed.domain, _walk(fixed)
    points = _default_points(nodes, domain) if s is None else s
    gaps = None if fixed.singular is None else _gaps(fixed.singular, domain.scale)
    plain = (
        nodes.used
        if gaps is None
        else nodes.used & ~xp.any((gaps[:, 1:2] < nodes.s) & (nodes.s < gaps[:, 2:3]), axis=0)
    )
    zooms = [xp.nan_to_num(_about(table, domain)) for table in _tables(nodes.s, nodes.level, plain, domain)]
    groups = [points, domain.null[None], *zooms, np.zeros(0) if gaps is None else gaps.ravel()]
    asked = xp.concatenate(groups)
    inside = xp.where(asked < domain.lowest, domain.lowest, asked)

    def locate(s: Array) -> tuple[Any, Failure]:
        near = take(nodes.fits, xp.argmin(xp.where(nodes.used, xp.abs(nodes.s - s), np.inf)))
        fits, failure = fixed.locate(s, near, np.False_, np.True_)
        return select(failure.status == Status.OK, fits, near), failure

    fits, failures = each(locate, detached(inside))
    # A point that is on the rim only by rounding counts as inside.
    sound = (failures.status == Status.OK) & (asked > domain.lowest - 1e-8 * domain.scale)
    everywhere, fits = jax.tree.map(lambda *pair: xp.concatenate(pair), (inside, fits), (nodes.s, nodes.fits))
    level = each_but_last(lambda item: levels.at(*item), (everywhere, fits), nodes.level)
    cuts = np.cumsum([0, *map(len, groups)]).tolist()
    parts = [slice(*pair) for pair in zip(cuts, [*cuts[1:], None], strict=True)]
    if gaps is not None:
        beside = jax.tree.map(lambda leaf: leaf[parts[4]].reshape(*gaps.shape, *leaf.shape[1:]), level)
        level = _mended(everywhere, level, gaps, beside, sound[parts[4]].reshape(gaps.shape))

    delta, phi = (
        _sharpened(
            table,
            zooms[k],
            xp.where(sound[parts[2 + k]], _log_densities(take(level, parts[2 + k]))[k], np.nan),
        )
        for k, table in enumerate(_tables(nodes.s, take(level, parts[5]), nodes.used, domain))
    )
    # Below zero signal the likelihood may end for any reason.
    failures = take(failures, parts[0])
    failure = Failure.among(failures._replace(status=failures.status * (points >= domain.null)))
    rest = xp.where(sound[cuts[1]], level.rest[cuts[1]], np.nan)
    return Trace(points, take(level, parts[0]), sound[parts[0]], rest, delta, phi, failure)
