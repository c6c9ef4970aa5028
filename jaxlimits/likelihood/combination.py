"""One model from several independent ones."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.likelihood import inputs
from jaxlimits.likelihood.model import Model, Poi
from jaxlimits.likelihood.parameter import Parameter
from jaxlimits.likelihood.problem import Bound
from jaxlimits.likelihood.recording import Datum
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


def _keys_of(parts: Any) -> list[Any]:
    return list(parts if isinstance(parts, dict) else range(len(parts)))


def _members(parts: Any, data: Any = None) -> Iterator[tuple[Model, Any]]:
    """The models in `parts` and in the combinations among them, each with its share of `data`."""
    for key in _keys_of(parts):
        part, own = parts[key], None if data is None else data[key]
        yield from _members(part._content, own) if isinstance(part, _Combination) else [(part, own)]


def _about_its_own(model: Model, poi: Any) -> Model:
    """`model` with those of these parameters of interest that it has, and so no default bounds on them."""
    layout, names = model._layout, poi if isinstance(poi, tuple | list) else [poi]
    own = tuple(n for n in names if isinstance(n, str) and (n in layout.places or n in layout.labels))
    return model._about(own) if own else model


def _merged_parameters(parts: Any) -> dict[str, Parameter]:
    """All stated bounds hold. At an end that no model states, the widest default bound does."""
    members = [member for member, _ in _members(parts)]
    uses = Counter(name for member in members for name in member._layout.names)
    shared = [name for name, count in uses.items() if count > 1]
    given = [member._layout.by_name(member.parameters) for member in members]
    firm = [member._layout.by_name(_about_its_own(member, shared).parameters) for member in members]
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


class _Combination(Model):
    """Its content is a dict or a tuple of models, which is also the structure of its data."""

    def _keys(self) -> list[Any]:
        return _keys_of(self._content)

    def _about(self, poi: Poi) -> Self:
        model, parts = super()._about(poi), self._content
        parts = self._gather([_about_its_own(parts[key], poi) for key in self._keys()])
        model._held = Held.of((_merged_parameters(parts), parts))
        return model

    def _null(self, lower: Value) -> Value:
        """Each model judges by its own bounds: a workspace has no signal at zero, whatever they are.

        `lower` is by coordinate, or that of the first parameter of interest.
        """
        nulls: Value = np.zeros(self._layout.size)
        for member, _ in _members(self._content):
            layout, own = member._layout, member._ranges()[1].lower
            own = layout.by_name(layout.unpack(member._null(own) + np.zeros(layout.size)))
            own = self._layout.assign(np.zeros(len(nulls)), own, "no signal", finite=False)[0]
            nulls = namespace(nulls, own).maximum(nulls, own)
        return nulls if np.ndim(lower) else nulls[np.append(self._interest_if_any(), 0)[0]]

    def _edit_auxiliary(self, data: Any, edit: Callable[[Value, np.ndarray, np.ndarray], Value]) -> Any:
        """Replace the auxiliary data of all workspaces, joined, by `edit(them, coordinates, first)`.

        A shared constraint has a datum in each workspace, but only the first counts. `first` is its place.
        """
        pairs = [(list(m._constraints()), own) for m, own in _members(self._content, data)]
        places = [self._layout.places[name].ravel() for names, _ in pairs for name in names]
        if places:
            coordinates, owners = np.concatenate(places), [own for names, own in pairs if names]
            _, first, inverse = np.unique(coordinates, return_index=True, return_inverse=True)
            pieces = [own["auxiliary"] for own in owners]
            joined = edit(jnp.concatenate(pieces), coordinates, first[inverse])
            ends = np.cumsum([len(piece) for piece in pieces])
            for own, piece in zip(owners, jnp.split(joined, ends[:-1]), strict=True):
                own["auxiliary"] = piece
        return data

    def _parts(self, params: Any) -> list[tuple[Any, Model, Any]]:
        parts = self._content
        return [
            (
                key,
                parts[key],
                parts[key]._layout.structure.unflatten(params[n] for n in parts[key]._layout.names),
            )
            for key in self._keys()
        ]

    def _gather(self, values: list[Any]) -> Any:
        return (
            dict(zip(self._keys(), values, strict=True)) if isinstance(self._content, dict) else tuple(values)
        )

    def logpdf(self, params: Any, data: Any) -> Value:
        return self._logpdf_without(frozenset(), params, data)

    def _logpdf_without(self, constraints: frozenset[str], params: Any, data: Any) -> Value:
        total: Value = 0.0
        for key, part, own in self._parts(params):
            total = total + part._logpdf_without(constraints, own, data[key])
            constraints |= part._constraints().keys()
        return total

    def expected(self, params: Any) -> Any:
        return self._gather([part.expected(own) for _, part, own in self._parts(params)])

    def sample(self, key: Value, params: Any) -> Any:
        parts = enumerate(self._parts(params))
        toy = self._gather([part.sample(jax.random.fold_in(key, i), own) for i, (_, part, own) in parts])
        return self._edit_auxiliary(toy, lambda draws, _, first: draws[first])

    def _offers(self, role: str) -> bool:
        return all(self._content[key]._offers(role) for key in self._keys())

    def _constraints(self) -> dict[str, Any]:
        return {
            name: term for key in self._keys() for name, term in self._content[key]._constraints().items()
        }

    def _from_constraints(self, key: Value, data: Any) -> dict[str, Value]:
        draws: dict[str, Value] = {}
        for i, name in enumerate(self._keys()):
            draws = self._content[name]._from_constraints(jax.random.fold_in(key, i), data[name]) | draws
        return draws

    def _with_auxiliary(self, toy: Any, data: Any) -> Any:
        return self._gather([self._content[key]._with_auxiliary(toy[key], data[key]) for key in self._keys()])

    def _is_generative(self) -> bool:
        return all(self._content[key]._is_generative() for key in self._keys())

    def _count_means(self, params: Any, data: Any) -> tuple[Any, Any]:
        def once(kinds: Value, coordinates: np.ndarray, first: np.ndarray) -> Value:
            lower, upper = self._ranges()[1]
            counts = (first == np.arange(len(first))) & (lower < upper)[coordinates]
            return jnp.where(counts, kinds, Datum.IDLE.value)

        pairs = [part._count_means(own, data[key]) for key, part, own in self._parts(params)]
        means, kinds = (self._gather(list(column)) for column in zip(*pairs, strict=True))
        return means, self._edit_auxiliary(kinds, once)

    def _datum_names(self, data: Any) -> list[str | None]:
        parts = ((key, self._content[key]._datum_names(data[key])) for key in sorted(self._keys()))
        return [name and f"{key}.{name}" for key, names in parts for name in names]

    def _likelihood(self, data: Any, start: Value, is_nuisance: Value) -> Bound:
        keys = self._keys()
        if isinstance(self._content, dict):
            if not isinstance(data, Mapping) or set(data) != set(keys):
                raise InputError(f"the data of this combination must be a dict with the keys {keys}.")
        elif isinstance(data, Mapping) or not hasattr(data, "__len__") or len(data) != len(keys):
            raise InputError(f"the data of this combination must be a tuple of {len(keys)} data sets.")
        return super()._likelihood(data, start, is_nuisance)

    def _data_without_template(self, data: Any) -> Any:
        def read(key: Any, part: Model, own: Any) -> Any:
            if not part._offers("expected"):
                return part._data_without_template(data[key])
            template = jax.eval_shape(lambda own: inputs.data_as_given(part.expected(own)), own)
            return inputs.data_like(template, data[key], f"data[{key!r}]")

        return self._gather([read(*item) for item in self._parts(self.init)])


def combine(*models: Any, poi: Poi = None) -> Model:
    """The product of independent models, with parameters of one name shared.

    Pass the models one by one or in a list, and their data as a tuple in that order; or pass both
    as dicts. A shared parameter's prior or constraint counts once, with the auxiliary datum of the first
    workspace that has it. Its bounds all hold, but a workspace's default bounds give way to those of
    another model, and never cut `poi`.

    >>> both = jl.combine(jl.models.gaussian(3.0), jl.models.gaussian(4.0))
    >>> round(float(jl.fit(both, (5.0, 5.0)).errors["mu"]), 6)
    2.4
    """
    given: Any = models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    parts: Any = dict(given) if isinstance(given, Mapping) else tuple(given)
    members = list(parts.values() if isinstance(parts, dict) else parts)
    if not members or not all(isinstance(member, Model) for member in members):
        raise InputError("combine takes models: one by one, in a list, or in a dict.")
    parameters = _merged_parameters(parts)
    constraints: dict[str, Any] = {}
    for member in members:
        for name, term in member._constraints().items():
            if _differ(constraints.setdefault(name, term), term):
                raise InputError(
                    f"the models constrain {quoted(name)} differently. Rename it in one of them."
                )
    for name in constraints:
        if parameters[name].prior is not None:
            raise InputError(
                f"a workspace already constrains {quoted(name)}. Remove its prior from the other model."
            )
    if poi is None:
        named = list(dict.fromkeys(m.poi for m in members if m.poi))
        if len(named) > 1:
            raise InputError(
                f"the models have different parameters of interest, {' and '.join(map(quoted, named))}. "
                "Give them one name to share it, or choose with poi=..."
            )
        poi = named[0] if named else None
    combination = object.__new__(_Combination)
    combination._set_up(parameters, poi, parts)
    return combination._about(poi) if poi else combination
