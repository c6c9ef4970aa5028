"""A model some of whose parameters are functions of others."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.constraints import Constraints, constrained_names
from jaxlimits.model.function import stage_model
from jaxlimits.model.inputs import dotted
from jaxlimits.model.layouts import bordered_layout, inherit, shapes_of
from jaxlimits.model.model import Model, Poi, overrides, poi_names, traceable
from jaxlimits.model.parameter import Layout
from jaxlimits.model.problem import Binding, given
from jaxlimits.model.views.mapped import Mapped
from jaxlimits.model.views.view import View
from jaxlimits.tracing.pytrees import Held
from jaxlimits.tracing.staging import stage
from jaxlimits.tracing.trees import Array
from jaxlimits.tracing.vectorising import only_used


@dataclass(frozen=True)
class _Plan:
    offered: Layout  # the parameters that the function is shown, old and new
    read: tuple[str, ...]  # those of them that it uses
    replaced: tuple[str, ...]
    new: frozenset[str]


def _called(function: Any, values: dict[str, Any]) -> dict[str, Any]:
    """By dotted name."""
    if isinstance(function, Mapping):
        found = {name: each(dict(values)) if callable(each) else each for name, each in function.items()}
    elif not isinstance(found := function(dict(values)), Mapping):
        raise InputError('the function must give a dict by parameter name, such as {"mu": p["g"] ** 2}.')
    leaves = jax.tree.leaves_with_path(dict(found), is_leaf=lambda node: not isinstance(node, dict))
    return {dotted(path): value for path, value in leaves}


def _planned(model: Model, function: Any, new: Layout) -> _Plan:
    old, replaced = shapes_of(model.parameter_layout), list[str]()
    kept = {name: count for name, count in model.parameter_layout.choices if name not in new.places}
    offered = bordered_layout(old | shapes_of(new), None).with_choices(kept | dict(new.choices))

    def probe(_: Any, values: dict[str, Any]) -> list[Any]:
        found = _called(function, values)
        # What is only handed on stays as it is.
        replaced.extend(
            name for name in found if found[name] is not values.get(name) or name in old.keys() & new.places
        )
        return [jnp.asarray(found[name], float) for name in replaced]

    owner = copy.copy(model)
    owner.parameter_layout = offered
    program, values = stage(probe, owner, offered.unpack(np.ones(offered.size)))
    used = only_used(program.code.jaxpr, [*program.constants, *offered.names])[len(program.constants) :]
    read = tuple(name for name in used if name is not None)
    for name, value in zip(replaced, values, strict=True):
        if name not in old:
            raise InputError(
                f"the function gives {quoted(name)}, which the model lacks. {suggestion(name, old)}"
            )
        if value.shape != old[name] and value.size != 1:
            raise InputError(f"the function gives {quoted(name)} the shape {value.shape}, not {old[name]}.")
        if name in read and name not in new.places:
            raise InputError(
                f"the function both reads and replaces {quoted(name)}. Add it to the new parameters."
            )
    for name in new.names:
        if name in old and name not in replaced:
            raise InputError(f"the model already has a parameter {quoted(name)}. Choose another name.")
        if name not in read:
            raise InputError(f"the function does not use the new parameter {quoted(name)}.")
    if not replaced:
        raise InputError("the function replaces no parameter.")
    return _Plan(offered, read, tuple(replaced), frozenset(new.names))


def _without(row: Constraints, names: tuple[str, ...]) -> Constraints:
    is_kept = [name not in names for name in row.names]
    if all(is_kept):
        return row
    index = np.flatnonzero(np.repeat(is_kept, [row.layout.places[name].size for name in row.names]))
    columns: dict[str, Any] = {
        key: value[index] for key, value in row._asdict().items() if isinstance(value, Array)
    }
    # An index at the end of a path picks among the data there.
    *keys, last = row.path
    path = (*keys, last[index]) if isinstance(last, np.ndarray) else (*keys, last, index)
    return row._replace(names=tuple(compress(row.names, is_kept)), path=path, **columns)


class Reparameterised(View):
    def __init__(self, inner: Model, function: Any, plan: _Plan) -> None:
        """What it says of its parameters is left to `inherit`."""
        self._held, self._plan, self._poi = Held.of((inner, function)), plan, None
        names = [*(name for name in inner.parameter_layout.names if name not in plan.replaced), *plan.read]
        shapes = {name: plan.offered.places[name].shape for name in names}
        within = inner.parameter_layout if overrides(inner, "own_likelihood") else None
        self.parameter_layout = bordered_layout(shapes, within, plan.new)
        self._channels = tuple(
            channel.with_parameters(lambda name: plan.read if name in plan.replaced else [name])
            for channel in inner.channel_outlines()
        )

    def _replacements(self, values: Mapping[str, Any]) -> dict[str, Array]:
        (inner, function), offered = self._content, self._plan.offered
        shown = offered.unpack(np.ones(offered.size)) | {name: values[name] for name in self._plan.read}
        found, places = _called(function, offered.with_integers(shown)), inner.parameter_layout.places
        return {
            name: jnp.resize(jnp.asarray(found[name], float), places[name].shape)
            for name in self._plan.replaced
            if name in places
        }

    def _inner_values(self, values: dict[str, Any]) -> dict[str, Any]:
        return values | self._replacements(values)

    def _of_part(self, part: Model) -> Model:
        if part.parameter_layout.places.keys().isdisjoint(self._plan.replaced):
            return part
        made = Reparameterised(part, self._content[1], self._plan)
        inherit(made, [(self, made.parameter_layout.names)])
        return made

    def _flat_replacements(self, read: Array) -> Array:
        places, values = self.parameter_layout.places, {}
        for name in self._plan.read:
            values[name], read = (
                read[: places[name].size].reshape(places[name].shape),
                read[places[name].size :],
            )
        return jnp.concatenate([value.ravel() for value in self._replacements(values).values()])

    def own_likelihood(self, data: Any) -> Binding | None:
        inner = self._inner
        if (binding := inner.own_likelihood(data)) is None:
            return None
        layout, within, base = self.parameter_layout, inner.parameter_layout, binding.likelihood
        border, read = layout.size - within.size, layout.coordinates(self._plan.read)
        replaced = border + within.coordinates(name for name in self._plan.replaced if name in within.places)
        function = stage_model(Reparameterised._flat_replacements, self, np.zeros(len(read)))[0]
        reach = int(np.append(read, replaced).max()) + 1
        mapped = Mapped(base.observation, given(base, None), function, read, replaced, border, reach)
        return binding._replace(likelihood=mapped)

    def auxiliary_constraints(self) -> list[Constraints]:
        """The datum that measured a replaced parameter is now a datum like any other."""
        rows = (_without(row, self._plan.replaced) for row in self._inner.auxiliary_constraints())
        return [row for row in rows if row.names]

    def without_constraints(self, names: frozenset[str]) -> Self:
        return self._around(self._inner.without_constraints(names))


def _inherited_poi(poi: Poi, plan: _Plan) -> Poi:
    gone = {name for name in poi_names(poi) if {name, name.rpartition("[")[0]} & {*plan.replaced} - plan.new}
    if not gone:
        return poi
    heirs = [name for name in plan.new if plan.offered.places[name].size == 1] if len(plan.new) == 1 else []
    names = tuple(
        dict.fromkeys(new for name in poi_names(poi) for new in (heirs if name in gone else [name]))
    )
    return names[0] if len(names) == 1 else names or None


def _require_priors_kept(model: Model, plan: _Plan, added: list[Model]) -> None:
    constrained = constrained_names(model.auxiliary_constraints())
    for name in plan.replaced:
        if name in model.parameter_priors.names and not any(part.parameter_priors.names for part in added):
            raise InputError(
                f"{quoted(name)} has a prior, which would be lost. Give a new parameter the prior that takes "
                "its place, as in jl.Parameter(..., prior=...)."
            )
        if constrained.count(name) > 1:
            raise InputError(
                f"the parts of a combination share the constraint on {quoted(name)}. "
                "Keep it separate, or reparameterise the model of a merged jl.Workspace."
            )


def reparameterised(model: Model, function: Any, parameters: Any, poi: Poi) -> Model:
    if not isinstance(function, Mapping) and not callable(function):
        raise InputError(f"reparameterise takes a function, or a dict of them, not {quoted(function)}.")
    function = function if isinstance(function, Mapping) else traceable(function, "function")
    has_none = parameters is None or (isinstance(parameters, Mapping) and not parameters)
    added = [] if has_none else [Model(_nothing, parameters)]
    plan = _planned(model, function, added[0].parameter_layout if added else bordered_layout({}, None))
    _require_priors_kept(model, plan, added)
    made = Reparameterised(model, function, plan)
    kept = [name for name in model.parameter_layout.names if name not in plan.replaced]
    if not kept and not added:
        raise InputError("no parameter would be left. To hold them at values, use model.fix.")
    inherit(made, [(model, kept), *((part, part.parameter_layout.names) for part in added)])
    return made.with_poi(_inherited_poi(model.poi, plan) if poi is None else poi)


def _nothing(params: Any, data: Any) -> Array:
    return np.zeros(())
