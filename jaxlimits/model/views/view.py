"""A model that is seen through other parameters, and the simplest such view: other names."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxlimits.model.constraints import Constraints, DataPath
from jaxlimits.model.layouts import renamed_layout
from jaxlimits.model.model import Capabilities, Model
from jaxlimits.model.problem import Binding
from jaxlimits.model.selection import new_names, renamed_poi, require_distinct
from jaxlimits.tracing.pytrees import Held
from jaxlimits.tracing.trees import Array


class Origin(NamedTuple):
    """What a summand was made from, and the names that its parameters have been given since."""

    source: Any
    names: dict[str, str]


def origins(model: Model) -> dict[DataPath, Origin]:
    """By the path of each summand that has one."""
    found = model._origin
    return {} if found is None else found if isinstance(found, dict) else {(): Origin(found, {})}


class View(Model):
    """Its content is the inner model, and whatever leads to that one's parameters."""

    @property
    def _inner(self) -> Model:
        return self._content[0]

    def _inner_values(self, values: dict[str, Any]) -> dict[str, Any]:
        """From this model's parameters to those of the inner one, both by name."""
        raise NotImplementedError

    def _of_part(self, part: Model) -> Model:
        """The same view of a summand of the inner model."""
        raise NotImplementedError

    def _inward(self, params: Any) -> Any:
        layout = self._inner.parameter_layout
        values = self._inner_values(self.parameter_layout.by_name(params))
        return layout.tree_of(layout.with_integers(values))

    def _around(self, inner: Model) -> Self:
        other = copy.copy(self)
        other._held = Held.of((inner, *self._content[1:]))
        return other

    def _has_own(self, method: str) -> bool:
        return self._inner._has_own(method)

    def logpdf(self, params: Any, data: Any) -> Array:
        return self._inner.logpdf(self._inward(params), data)

    def expected(self, params: Any) -> Any:
        return self._inner.expected(self._inward(params))

    def sample(self, key: jax.Array, params: Any) -> Any:
        return self._inner.sample(key, self._inward(params))

    def poisson_rates(self, params: Any, data: Any) -> tuple[Any, Any]:
        return self._inner.poisson_rates(self._inward(params), data)

    def sample_yields(self, params: Any) -> Array | None:
        return self._inner.sample_yields(self._inward(params))

    def own_capabilities(self) -> Capabilities:
        return self._inner.own_capabilities()

    def datum_names(self, data: Any) -> list[str]:
        return self._inner.datum_names(data)

    def logpdf_hessian(self, params: Any, data: Any) -> Array:
        """The chain rule, on the Hessian of the inner model."""
        inner, layout = self._inner, self.parameter_layout

        def flat(params: Any) -> Array:
            return jnp.concatenate(
                [jnp.ravel(leaf) for leaf in inner.parameter_layout.by_name(params).values()]
            )

        def with_integers(params: Any) -> Any:
            own = inner.parameter_layout
            return own.tree_of(own.with_integers(own.by_name(params)))

        def inward(x: Array) -> Array:
            return flat(self._inward(layout.unpack(x))).astype(float)

        x = jnp.asarray(layout.assign(self.parameter_roles.init, params, "params")[0])
        at = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self._inward(layout.unpack(x)))
        slope = flat(jax.grad(lambda at: inner.logpdf(with_integers(at), data))(at))
        jacobian = jax.jacfwd(inward)(x)[:, layout.order]
        curvature = jax.hessian(lambda x: slope @ inward(x))(x)[layout.order][:, layout.order]
        return jacobian.T @ inner.logpdf_hessian(with_integers(at), data) @ jacobian + curvature

    def _seen(self, parts: list[tuple[DataPath, Model]], inner: Model) -> list[tuple[DataPath, Model]]:
        return [(path, self if part is inner else self._of_part(part)) for path, part in parts]

    def summands(self) -> list[tuple[DataPath, Model]]:
        return self._seen((inner := self._inner).summands(), inner)

    def fitted_summands(self) -> list[tuple[DataPath, Model]]:
        return self._seen((inner := self._inner).fitted_summands(), inner)


class Renamed(View):
    """It has the flat vector of the inner model, and so its compiled programs."""

    def __init__(self, inner: Model, names: Mapping[str, str]) -> None:
        def new(name: str) -> str:
            return names.get(name, name)

        self._held, self._pairs = Held.of((inner,)), frozenset(names.items())
        self._poi = renamed_poi(inner.poi, names)
        self.parameter_layout = renamed_layout(inner.parameter_layout, names)
        self.parameter_roles, self.parameter_firm_bounds = inner.parameter_roles, inner.parameter_firm_bounds
        self._null_follows_bounds, priors = inner._null_follows_bounds, inner.parameter_priors
        self.parameter_priors = replace(priors, names=tuple(map(new, priors.names)))
        self.parameter_groups = {key: tuple(map(new, group)) for key, group in inner.parameter_groups.items()}
        for attribute in ("_subclassed", "_signals", "parameter_scans", "parameter_starts"):
            setattr(self, attribute, {new(name): value for name, value in getattr(inner, attribute).items()})
        self._channels = tuple(c.with_parameters(lambda name: [new(name)]) for c in inner.channel_outlines())
        self._origin = {
            path: Origin(source, {**names, **{first: new(last) for first, last in earlier.items()}})
            for path, (source, earlier) in origins(inner).items()
        }

    def _inner_values(self, values: dict[str, Any]) -> dict[str, Any]:
        old = {new: name for name, new in self._pairs}
        return {old.get(name, name): value for name, value in values.items()}

    def _of_part(self, part: Model) -> Model:
        names = {name: new for name, new in self._pairs if name in part.parameter_layout.places}
        return Renamed(part, names) if names else part

    def own_likelihood(self, data: Any) -> Binding | None:
        return self._inner.own_likelihood(data)

    def auxiliary_constraints(self) -> list[Constraints]:
        names = dict(self._pairs)
        return [
            row._replace(
                names=tuple(names.get(n, n) for n in row.names), layout=renamed_layout(row.layout, names)
            )
            for row in self._inner.auxiliary_constraints()
        ]

    def without_constraints(self, names: frozenset[str]) -> Self:
        return self._around(
            self._inner.without_constraints(frozenset(self._inner_values(dict.fromkeys(names))))
        )


def renamed(model: Model, *renamings: Any) -> Model:
    layout, names = model.parameter_layout, dict[str, str]()
    for renaming in renamings:
        names |= new_names(renaming, layout.places, "parameter", model.parameter_groups)
    require_distinct(layout.names, names, "parameter")
    return Renamed(model, names) if names else model
