"""One model from several independent ones."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxlimits.errors import printable
from jaxlimits.model import inputs
from jaxlimits.model.constraints import Constraints, DataPath, constrained_names, edit_auxiliary, part_at
from jaxlimits.model.data import read_by_path
from jaxlimits.model.layouts import bordered_layout, inherit, shapes_of
from jaxlimits.model.model import Capabilities, Model, Poi, overrides, params_of
from jaxlimits.model.problem import Binding
from jaxlimits.model.sharing import settle, shared_names
from jaxlimits.model.views.view import Origin, origins
from jaxlimits.tracing.pytrees import Held
from jaxlimits.tracing.trees import Value

Summands = list[tuple[DataPath, Model]]


class Merger(NamedTuple):
    """Several summands as one model, which takes the data of the whole combination."""

    paths: tuple[DataPath, ...]
    templates: tuple[Any, ...]  # of the data at each
    model: Model


def keyed(parts: Any) -> list[tuple[Any, Any]]:
    return list(parts.items() if isinstance(parts, dict) else enumerate(parts))


def _members(parts: Any) -> Iterator[tuple[DataPath, Model]]:
    """Also those of the combinations among the parts, each with all of its constraints."""
    for key, part in keyed(parts):
        inner = _members(part._content) if isinstance(part, Combination) else part.summands()
        yield from (((key, *path), member) for path, member in inner)


def _repeated_constraints(members: Summands) -> Iterator[frozenset[str]]:
    """For each member, those that an earlier one has."""
    seen = set[str]()
    for _, member in members:
        names = frozenset(constrained_names(member.auxiliary_constraints()))
        yield names & seen
        seen |= names


class Combination(Model):
    """Its content is a dict or a tuple of models that agree, which is also the structure of its data.

    `merge` may make one model of the summands that have an origin, which it gets by path, each with the
    constraints that an earlier summand has.
    """

    def __init__(
        self,
        parts: Any,
        poi: Poi,
        merge: Callable[[dict[DataPath, tuple[Origin, frozenset[str]]]], Merger | None],
    ) -> None:
        self._held = Held.of(parts)
        # JAX sorts the keys of a dict, and the first part gives a shared parameter its start.
        models = [part for _, part in keyed(self._content)]
        self._origin = {
            (key, *at): found for key, part in keyed(parts) for at, found in origins(part).items()
        }
        self._channels = tuple(
            channel._replace(path=(key, *channel.path))
            for key, part in keyed(parts)
            for channel in part.channel_outlines()
        )
        members = list(_members(self._content))
        self._repeated = tuple(_repeated_constraints(members))
        repeated = zip((path for path, _ in members), self._repeated, strict=True)
        self._merger = merge(
            {path: (self._origin[path], names) for path, names in repeated if path in self._origin}
        )
        own = [
            part.parameter_layout for _, part in self.fitted_summands() if overrides(part, "own_likelihood")
        ]
        shapes = {name: shape for part in models for name, shape in shapes_of(part.parameter_layout).items()}
        self.parameter_layout = bordered_layout(shapes, max(own, key=lambda at: at.size, default=None))
        inherit(self, [(part, part.parameter_layout.names) for part in models])
        settle(self, models)
        self._poi = None
        if poi is not None:
            vars(self).update(vars(self.with_poi(poi)))
            self.poi_coordinates()

    @property
    def shared(self) -> dict[str, tuple[Any, ...]]:
        """For each parameter that several parts have, their keys."""
        return shared_names({key: part.parameter_layout.names for key, part in keyed(self._content)})

    def __repr__(self) -> str:
        names = list(self.shared)
        more = f", ... ({len(names)} in all)" if len(names) > 8 else ""
        return f"{super().__repr__()[:-1]}; shared: {', '.join(map(printable, names[:8])) or 'none'}{more})"

    def _parts_at(self, params: Any) -> list[tuple[Any, Model, Any]]:
        return [(key, part, params_of(part, self, params)) for key, part in keyed(self._content)]

    def _like_data(self, values: Any) -> Any:
        parts = self._content
        return dict(zip(parts, values, strict=True)) if isinstance(parts, dict) else tuple(values)

    def _summands_but(self, paths: tuple[DataPath, ...]) -> Summands:
        return [
            (path, member.without_constraints(names) if names else member)
            for (path, member), names in zip(_members(self._content), self._repeated, strict=True)
            if path not in paths
        ]

    def summands(self) -> Summands:
        return self._summands_but(())

    def fitted_summands(self) -> Summands:
        if self._merger is None:
            return self.summands()
        return [((), self._merger.model), *self._summands_but(self._merger.paths)]

    def _has_own(self, method: str) -> bool:
        if method == "own_likelihood":
            return self._merger is not None and len(self._merger.paths) == len(self._repeated)
        return super()._has_own(method)

    def own_likelihood(self, data: Any) -> Binding | None:
        if self._merger is None or not self._has_own("own_likelihood"):
            return None
        paths, templates, model = self._merger
        data = read_by_path(
            {p: partial(inputs.data_like, t) for p, t in zip(paths, templates, strict=True)}, data
        )
        valid, binding = inputs.require_finite(data), model.own_likelihood(data)
        return binding and binding._replace(valid=valid & binding.valid)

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
        each = [part.own_capabilities() for _, part in keyed(self._content)]
        return Capabilities(*map(all, zip(*each, strict=True)))

    def auxiliary_constraints(self) -> list[Constraints]:
        return [
            row._replace(path=(key, *row.path), folds=(index, *row.folds))
            for index, (key, part) in enumerate(keyed(self._content))
            for row in part.auxiliary_constraints()
        ]

    def datum_names(self, data: Any) -> list[str]:
        parts = keyed(self._content)
        return [f"{key}.{name}" for key, part in parts for name in part.datum_names(data[key])]
