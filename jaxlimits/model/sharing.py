"""What the parts of a combination share, and whether they agree on it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.model.layouts import bordered_layout, firm_bounds, shapes_of
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Layout, Roles
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.trees import Array, flatten, known, namespace

_MOST_LISTED = 40


def shared_names(names: Mapping[Any, Iterable[str]]) -> dict[str, tuple[Any, ...]]:
    """For each name that several parts have, their keys."""
    keys = defaultdict(list)
    for key, own in names.items():
        for name in own:
            keys[name].append(key)
    return {name: tuple(keys[name]) for name in sorted(keys) if len(keys[name]) > 1}


def differ(first: Any, second: Any) -> bool:
    """Whether two pytrees are known to differ."""
    (left, structure), (right, other) = flatten(first), flatten(second)
    if structure != other:
        return True
    pairs = [(known(a), known(b)) for a, b in zip(left, right, strict=True)]
    return any(a is not None and b is not None and not np.all(a == b) for a, b in pairs)


def _plainly(function: str, *arrays: Array) -> Array:
    """A traced start must not hide the bounds."""
    return getattr(namespace(arrays), function)(*arrays)


_where, _most, _least = (partial(_plainly, function) for function in ("where", "maximum", "minimum"))


class _Statement(NamedTuple):
    """What one part says, on the coordinates of the whole."""

    has: np.ndarray
    roles: Roles
    firm: Box
    null_follows_bounds: Array

    @classmethod
    def of(cls, part: Model, layout: Layout) -> "_Statement":
        own, source = part.parameter_layout, np.zeros(layout.size, int)
        names = [name for name in own.names if name in layout.places]
        source[layout.coordinates(names)] = own.coordinates(names)
        has, follows = layout.mask(layout.coordinates(names)), own.mask([]) | part._null_follows_bounds
        roles, firm = (
            [column[source] for column in group] for group in (part.parameter_roles, firm_bounds(part))
        )
        return cls(has, Roles(*roles), Box(*firm), follows[source])

    def then(self, later: "_Statement") -> "_Statement":
        """All stated bounds hold. At an end that no part states, the widest default bound does."""
        a, b = self.roles, later.roles

        def chosen(own: Array, other: Array, joint: Array) -> Array:
            return _where(self.has & later.has, joint, _where(later.has, other, own))

        lower, upper = _most(self.firm.lower, later.firm.lower), _least(self.firm.upper, later.firm.upper)
        joint = Roles(
            _where(a.fixed, a.init, _least(_most(a.init, lower), upper)),
            _where(lower > -np.inf, lower, _least(a.lower, b.lower)),
            _where(upper < np.inf, upper, _most(a.upper, b.upper)),
            a.fixed,
            # Each part judges by its own bounds: a workspace has no signal at zero, whatever they are.
            _most(a.null, b.null),
        )
        return _Statement(
            self.has | later.has,
            Roles(*map(chosen, a, b, joint)),
            Box(*map(chosen, self.firm, later.firm, (lower, upper))),
            self.has & self.null_follows_bounds | later.has & later.null_follows_bounds,
        )


def settle(whole: Model, parts: Sequence[Model]) -> None:
    """Give the shared parameters of `whole` the start and the bounds that the parts agree on."""
    layout = whole.parameter_layout
    padded = _Statement(layout.mask([]), whole.parameter_roles, firm_bounds(whole), layout.mask([]))
    found = reduce(_Statement.then, (_Statement.of(part, layout) for part in parts), padded)
    _, whole.parameter_roles, whole.parameter_firm_bounds, whole._null_follows_bounds = found


def _in_roles(parts: Sequence[Model], layout: Layout) -> Iterable[tuple[str, str]]:
    so_far, *others = (_Statement.of(part, layout) for part in parts)
    owners = np.repeat(layout.names, [place.size for place in layout.places.values()])
    for later in others:
        a, b, both, joint = so_far.roles, later.roles, so_far.has & later.has, so_far.then(later)
        for fails, reason in (
            (a.fixed != b.fixed, "only one of them fixes it"),
            (a.fixed & (a.init != b.init), "fix it at different values"),
            (joint.firm.lower > joint.firm.upper, "their bounds on it do not overlap"),
        ):
            if (seen := known(fails & both)) is not None:
                yield from ((str(name), reason) for name in owners[seen[layout.order]])
        so_far = joint


def _in_constraints(parts: Sequence[Model], names: Collection[str]) -> Iterable[tuple[str, str]]:
    priors: dict[str, Any] = {}
    for name, prior in (item for part in parts for item in part.parameter_priors.by_name().items()):
        if name in names and differ(priors.setdefault(name, prior), prior):
            yield name, "give it different priors"
    terms: dict[str, Any] = {}
    for row in (row for part in parts for row in part.auxiliary_constraints()):
        above = row.precision if row.precision_above is None else row.precision_above
        is_logarithmic = np.zeros(len(row.tau), bool) if row.is_logarithmic is None else row.is_logarithmic
        columns = list(map(known, (row.precision, above, row.tau, row.nominal, is_logarithmic)))
        ends = np.cumsum([0, *(row.layout.places[name].size for name in row.names)])
        for name, start, end in zip(row.names, ends, ends[1:], strict=False):
            if name not in names:
                continue
            term = [None if column is None else column[start:end] for column in columns]
            is_correlated = row.mixing is not None and differ(row.mixing[start:end], 0.0)
            first, was_correlated = terms.setdefault(name, (term, is_correlated))
            if any(
                a is not None and b is not None and (a != b).any() for a, b in zip(first, term, strict=True)
            ):
                yield name, "constrain it differently"
            if first is not term and (is_correlated or was_correlated):
                yield name, "one of them correlates it with others"
            if name in priors:
                yield name, "a workspace already constrains it, and another model gives it a prior"


def conflicts(parts: Sequence[Model]) -> dict[str, str]:
    """For each shared name that the parts disagree on, how they do."""
    each, found = [shapes_of(part.parameter_layout) for part in parts], dict[str, str]()
    shapes = {}
    for name, keys in shared_names(dict(enumerate(each))).items():
        first, *others = dict.fromkeys(each[key][name] for key in keys)
        if others:
            found[name] = f"give it the shapes {first} and {others[0]}"
        elif len({dict(parts[key].parameter_layout.choices).get(name) for key in keys}) > 1:
            found[name] = "give it different choices"
        else:
            shapes[name] = first
    if shapes:
        for name, reason in (
            *_in_roles(parts, bordered_layout(shapes, None)),
            *_in_constraints(parts, shapes),
        ):
            found.setdefault(name, reason)
    return found


def listed(names: Iterable[str]) -> str:
    """As a user would type them."""
    return f"[{', '.join(map(quoted, names))}]"


def require_agreement(found: Mapping[str, str], interest: Collection[str]) -> None:
    if not found:
        return
    name = next((name for name in found if name in interest), next(iter(found)))
    if name in interest:
        advice = "Make them agree, with model.fix or model.with_bounds."
    elif len(found) == 1:
        advice = f"Pass separate={listed(found)} to keep it apart, or rename it in one of them."
    elif len(found) <= _MOST_LISTED:
        advice = f"They disagree on {len(found)} in all. Pass separate={listed(found)} to keep those apart."
    else:
        advice = (
            f"They disagree on {len(found)} in all. Pass correlate=[...] with only those that they share."
        )
    raise InputError(f"the models share the parameter {quoted(name)}, but {found[name]}. {advice}")
