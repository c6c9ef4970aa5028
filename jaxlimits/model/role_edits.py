"""Fix parameters and move their bounds. Only arrays change, so nothing is compiled again."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.model.inputs import floats
from jaxlimits.model.parameter import Layout, Roles
from jaxlimits.model.selection import Groups, as_names, matching_parameters
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.trees import Array, known, namespace


def _entries(given: Mapping[Any, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    """A nested dict, by dotted names."""
    for key, value in given.items():
        yield from (
            _entries(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]
        )


def fixed(
    layout: Layout, groups: Groups, roles: Roles, is_of_interest: np.ndarray, given: Iterable[Any]
) -> Roles:
    """Each of `given` is a dict of values, or names."""

    def chosen(pattern: str) -> list[str]:
        names = matching_parameters(layout, groups, pattern)
        return [name for name in names if not is_of_interest[layout.locate(name)].any()] or names

    init, is_held = roles.init, layout.mask([])
    for item in given:
        if isinstance(item, Mapping):
            values: dict[str, Any] = {}
            for pattern, value in _entries(item):
                is_listed = isinstance(value, list | tuple) and f"{pattern}.0" in layout.places
                values |= dict.fromkeys([pattern] if is_listed else chosen(pattern), value)
            init, is_given = layout.assign(init, values, "fix")
            is_held |= is_given
        else:
            for name in (name for pattern in as_names(item, "fix") for name in chosen(pattern)):
                is_held[layout.locate(name)] = True
    return roles._replace(init=init, fixed=roles.fixed | is_held)


def stated_bounds(layout: Layout, groups: Groups, given: Any) -> tuple[Box, np.ndarray]:
    """By coordinate, and which of them are given."""
    if not isinstance(given, Mapping):
        raise InputError('with_bounds takes a dict such as {"mu": (0, 10)}.')
    lower, upper = {}, {}
    for pattern, pair in _entries(given):
        if not (isinstance(pair, list | tuple) or getattr(pair, "shape", ()) != ()) or len(pair) != 2:
            raise InputError(
                f"the bounds of {quoted(pattern)} must be a pair (lower, upper). None is no bound."
            )
        for name in matching_parameters(layout, groups, pattern):
            lower[name] = floats(
                -np.inf if pair[0] is None else pair[0], f"the lower bound of {quoted(name)}"
            )
            upper[name] = floats(np.inf if pair[1] is None else pair[1], f"the upper bound of {quoted(name)}")
    (low, is_given), (high, _) = (
        layout.assign(np.zeros(layout.size), ends, "bounds", finite=False) for ends in (lower, upper)
    )
    has_room = known((low <= high) & (low < np.inf) & (high > -np.inf))
    if has_room is not None and not has_room.all():
        name = quoted(layout.label(int(np.argmin(has_room))))
        raise InputError(f"the bounds of {name} leave it no value. Give them as (lower, upper).")
    return Box(low, high), is_given


def overruled(box: Box, stated: Box, is_given: np.ndarray) -> Box:
    where = namespace(box, stated).where
    return Box(where(is_given, stated.lower, box.lower), where(is_given, stated.upper, box.upper))


def bounded(roles: Roles, stated: Box, is_given: np.ndarray, null_follows: Any) -> Roles:
    xp, (lower, upper) = namespace(roles, stated, null_follows), overruled(Box(*roles[1:3]), stated, is_given)
    init = xp.where(is_given & ~roles.fixed, xp.clip(roles.init, lower, upper), roles.init)
    null = xp.where(is_given & null_follows, xp.maximum(lower, 0.0), roles.null)
    return roles._replace(init=init, lower=lower, upper=upper, null=null)


def further_starts(layout: Layout, groups: Groups, roles: Roles, starts: Sequence[Any]) -> dict[str, Array]:
    """By name, a row for each start. NaN where one does not say."""
    rows, is_named = [], layout.mask([])
    for start in starts:
        if not isinstance(start, Mapping) or not start:
            raise InputError('with_starts takes dicts of values by name, such as {"phase": 3.0}.')
        values = {
            n: value for key, value in _entries(start) for n in matching_parameters(layout, groups, key)
        }
        row, is_given = layout.assign(np.full(layout.size, np.nan), values, "with_starts")
        is_outside = known((row < roles.lower) | (row > roles.upper))
        if is_outside is not None and is_outside.any():
            name = quoted(layout.label(int(np.argmax(is_outside))))
            raise InputError(f"with_starts: the value of {name} lies outside its bounds.")
        rows.append(row)
        is_named |= is_given
    table = namespace(rows).stack(rows) if rows else None
    return {name: table[:, at] for name, at in layout.places.items() if is_named[at].any()}  # type: ignore[index]


def joined_starts(each: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """The rows of one after those of the other."""
    each = [starts for starts in each if starts]
    counts, joined = [len(next(iter(starts.values()))) for starts in each], {}
    for name, shape in {name: rows.shape[1:] for starts in each for name, rows in starts.items()}.items():
        blocks = [
            s.get(name, np.full((count, *shape), np.nan)) for s, count in zip(each, counts, strict=True)
        ]
        joined[name] = namespace(blocks).concatenate(blocks)
    return joined
