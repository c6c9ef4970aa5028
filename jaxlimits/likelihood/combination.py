"""One model from several independent ones."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import jax
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.likelihood.constraints import Constraints, DataPath, constrained_names, edit_auxiliary, part_at
from jaxlimits.likelihood.model import Capabilities, Model, Poi, params_of, poi_names
from jaxlimits.likelihood.parameter import Parameter
from jaxlimits.numerics.pytrees import Held
from jaxlimits.numerics.trees import Value, flatten, known, namespace


def _differ(first: Any, second: Any) -> bool:
    """Whether two pytrees are known to differ."""
    (left, structure), (right, other) = flatten(first), flatten(second)
    if structure != other:
        return True
    pairs = [(known(a), known(b)) for a, b in zip(left, right, strict=True)]
    return any(a is not None and b is not None and not np.all(a == b) for a, b in pairs)


def _merge(name: str, first: Parameter, second: Parameter) -> Parameter:
    def conflict(what: str) -> InputError:
        return InputError(
            f"the models share the parameter {quoted(name)}, but {what}. Rename one, or make them agree."
        )

    if first.init.shape != second.init.shape:
        raise conflict(f"give it the shapes {first.init.shape} and {second.init.shape}")
    if _differ(first.fixed, second.fixed):
        raise conflict("only one of them fixes it")
    if _differ(first.init * first.fixed, second.init * second.fixed):
        raise conflict("fix it at different values")
    if first.prior is not None and second.prior is not None and _differ(first.prior, second.prior):
        raise conflict("give it different priors")
    xp = namespace(first, second)
    lower, upper = xp.maximum(first.lower, second.lower), xp.minimum(first.upper, second.upper)
    if _differ(lower <= upper, True):
        raise conflict("their bounds on it do not overlap")
    init = xp.where(first.fixed, first.init, xp.clip(first.init, lower, upper))
    return Parameter(init, lower, upper, first.fixed, second.prior if first.prior is None else first.prior)


def _about_its_own(model: Model, poi: Any) -> Model:
    """`model` with those of these parameters of interest that it has, and so no default bounds on them."""
    known_names = {*model.parameter_layout.names, *model.parameter_layout.labels}
    own = tuple(name for name in poi_names(poi) if isinstance(name, str) and name in known_names)
    return model.with_poi(own) if own else model


def _merged_parameters(members: list[Model]) -> dict[str, Parameter]:
    """All stated bounds hold. At an end that no model states, the widest default bound does."""
    uses = Counter(name for member in members for name in member.parameter_layout.names)
    shared = [name for name, count in uses.items() if count > 1]
    given = [member.parameter_layout.by_name(member.parameters) for member in members]
    firm = [member.parameter_layout.by_name(_about_its_own(member, shared).parameters) for member in members]
    parameters = {name: parameter for own in given for name, parameter in own.items()}
    for name in shared:
        merged = reduce(partial(_merge, name), (own[name] for own in firm if name in own))
        each = [own[name] for own in given if name in own]
        xp = namespace(each)
        lower, upper = (
            reduce(xp.minimum, [p.lower for p in each]),
            reduce(xp.maximum, [p.upper for p in each]),
        )
        parameters[name] = replace(
            merged,
            lower=xp.where(merged.lower > -np.inf, merged.lower, lower),
            upper=xp.where(merged.upper < np.inf, merged.upper, upper),
        )
    return parameters


def _require_same_constraints(rows: list[Constraints], parameters: dict[str, Parameter]) -> None:
    seen: dict[str, Any] = {}
    for row in rows:
        ends = np.cumsum([0, *(parameters[name].init.size for name in row.names)])
        for name, start, end in zip(row.names, ends, ends[1:], strict=False):
            term = [column[start:end] for column in (row.precision, row.tau, row.nominal)]
            if _differ(seen.setdefault(name, term), term):
                raise InputError(
                    f"the models constrain {quoted(name)} differently. Rename it in one of them."
                )
            if parameters[name].prior is not None:
                raise InputError(
                    f"a workspace already constrains {quoted(name)}. Remove its prior from the other model."
                )


class _Combination(Model):
    """Its content is a dict or a tuple of models, which is also the structure of its data."""

    def __init__(self, parts: Any, poi: Poi) -> None:
        parts = jax.tree.map(partial(_about_its_own, poi=poi), parts, is_leaf=lambda node: node is not parts)
        self._held = Held.of(parts)
        members = [member for _, member in self._members()]
        parameters = _merged_parameters(members)
        _require_same_constraints(self.auxiliary_constraints(), parameters)
        self._set_up(parameters, poi, parts)
        # Each model judges by its own bounds: a workspace has no signal at zero, whatever they are.
        null = np.zeros(self.parameter_layout.size)
        for layout, roles in ((member.parameter_layout, member.parameter_roles) for member in members):
            own = layout.by_name(layout.unpack(roles.null))
            own = self.parameter_layout.assign(np.zeros(len(null)), own, "no signal", finite=False)[0]
            null = namespace(null, own).maximum(null, own)
        self.parameter_roles = self.parameter_roles._replace(null=null)

    def with_poi(self, poi: Poi) -> Self:
        return type(self)(self._content, poi)

    def _parts(self) -> list[tuple[Any, Model]]:
        parts = self._content
        return list(parts.items() if isinstance(parts, dict) else enumerate(parts))

    def _members(self) -> Iterator[tuple[DataPath, Model]]:
        """Also those of the combinations among its parts, each with all of its constraints."""
        for key, part in self._parts():
            inner = part._members() if isinstance(part, _Combination) else part.summands()
            yield from (((key, *path), member) for path, member in inner)

    def _parts_at(self, params: Any) -> list[tuple[Any, Model, Any]]:
        return [(key, part, params_of(part, self, params)) for key, part in self._parts()]

    def _like_data(self, values: Any) -> Any:
        parts = self._content
        return dict(zip(parts, values, strict=True)) if isinstance(parts, dict) else tuple(values)

    def summands(self) -> list[tuple[DataPath, Model]]:
        found, seen = [], set[str]()
        for path, member in self._members():
            names = frozenset(constrained_names(member.auxiliary_constraints()))
            found.append((path, member.without_constraints(names & seen) if names & seen else member))
            seen |= names
        return found

    def logpdf(self, params: Any, data: Any) -> Value:
        parts = self.summands()
        return sum(part.logpdf(params_of(part, self, params), part_at(data, path)) for path, part in parts)

    def expected(self, params: Any) -> Any:
        return self._like_data([part.expected(own) for _, part, own in self._parts_at(params)])

    def sample(self, key: jax.Array, params: Any) -> Any:
        parts, rows = enumerate(self._parts_at(params)), self.auxiliary_constraints()
        toy = self._like_data([part.sample(jax.random.fold_in(key, i), own) for i, (_, part, own) in parts])
        return edit_auxiliary(rows, self.parameter_layout, toy, lambda draws, _, first: draws[first])

    def poisson_rates(self, params: Any, data: Any) -> tuple[Any, Any]:
        pairs = [part.poisson_rates(own, data[key]) for key, part, own in self._parts_at(params)]
        rates, is_count = map(self._like_data, zip(*pairs, strict=True))
        return rates, is_count

    def own_capabilities(self) -> Capabilities:
        each = [part.own_capabilities() for _, part in self._parts()]
        return Capabilities(*map(all, zip(*each, strict=True)))

    def auxiliary_constraints(self) -> list[Constraints]:
        return [
            row._replace(path=(key, *row.path), folds=(index, *row.folds))
            for index, (key, part) in enumerate(self._parts())
            for row in part.auxiliary_constraints()
        ]

    def datum_names(self, data: Any) -> list[str]:
        return [f"{key}.{name}" for key, part in self._parts() for name in part.datum_names(data[key])]


def combine(*models: Any, poi: Poi = None) -> Model:
    """The product of independent models, with parameters of one name shared.

    A shared parameter's prior or constraint counts once, with the auxiliary datum of the first workspace
    that has it. Its bounds all hold, but a workspace's default bounds give way to those of another model,
    and never cut `poi`. Each model keeps its own Hessian and its own value for no signal.

    Args:
        *models: The models, one by one, or in one list or dict.
        poi: The parameter of interest. By default, the one that the models name.

    Returns:
        A model. Its data are a tuple in the order of the models, or a dict with their keys.

    Example:
        >>> both = jl.combine(jl.models.gaussian(3.0), jl.models.gaussian(4.0))
        >>> print(f"{jl.fit(both, (5.0, 5.0)).errors['mu']:.3f}")
        2.400
    """
    given: Any = models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    parts: Any = dict(given) if isinstance(given, Mapping) else tuple(given)
    members = list(parts.values() if isinstance(parts, dict) else parts)
    if not members or not all(isinstance(member, Model) for member in members):
        raise InputError("combine takes models: one by one, in a list, or in a dict.")
    if poi is None:
        named = list(dict.fromkeys(m.poi for m in members if m.poi))
        if len(named) > 1:
            raise InputError(
                f"the models have different parameters of interest, {' and '.join(map(quoted, named))}. "
                "Give them one name to share it, or choose with poi=..."
            )
        poi = named[0] if named else None
    return _Combination(parts, poi)
