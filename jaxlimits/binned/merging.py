"""Several analyses as one, whose likelihood is as quick as if it had been written so."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import numpy as np

from jaxlimits.binned.declarations import Declaration
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed, channel_names
from jaxlimits.binned.edits.renaming import with_parameter_names
from jaxlimits.binned.modifiers import BinFactor
from jaxlimits.model.combination import Merger
from jaxlimits.model.constraints import DataPath, part_at
from jaxlimits.model.model import Model, Poi
from jaxlimits.model.problem import Binding, given
from jaxlimits.model.sharing import shared_names
from jaxlimits.model.views.mapped import Wrapper
from jaxlimits.model.views.view import Origin, Renamed
from jaxlimits.tracing.trees import Array, Value, namespace


def _tightest(function: str, bounds: list[Value]) -> Value:
    stated = [bound for bound in bounds if bound is not None]
    return reduce(getattr(namespace(stated), function), stated) if stated else None


def _agreed(declarations: list[Declaration]) -> Declaration:
    """The first constraint and the first start count, and all stated bounds hold."""
    first = next((d for d in declarations if d.constraint is not None), declarations[0])
    lower, upper = (
        _tightest("maximum", [d.lower for d in declarations]),
        _tightest("minimum", [d.upper for d in declarations]),
    )
    init = next((d.init for d in declarations if d.init is not None), None)
    if init is not None and (lower is not None or upper is not None):
        xp = namespace(init, lower, upper, first.fixed)
        init = xp.where(False if first.fixed is None else first.fixed, init, xp.clip(init, lower, upper))
    groups = tuple(dict.fromkeys(group for declared in declarations for group in declared.groups))
    return first._replace(groups=groups, init=init, lower=lower, upper=upper)


def merged(parts: Sequence[tuple[Any, Description]], poi: Poi) -> Description:
    """Parameters of one name become one. Channels of one name get the keys of their parts in front."""
    counts, channels = Counter(name for _, part in parts for name in channel_names(part)), []
    declarations: dict[str, list[Declaration]] = {}
    for key, part in parts:
        channels += [replace(c, name=f"{key}.{c.name}") if counts[c.name] > 1 else c for c in part.channels]
        for name, declared in part.used_parameters.items():
            declarations.setdefault(name, []).append(declared)
    parameters = tuple(each[0] if len(each) == 1 else _agreed(each) for each in declarations.values())
    correlations = tuple(found for _, part in parts for found in part.correlations)
    return Description(tuple(channels), parameters, poi, correlations)


def bound_to_channels(part: Description) -> set[str]:
    """The parameters that stand for the statistics of some bins, and so are no others'."""
    modifiers = (m for channel in part.channels for sample in channel.samples for m in sample.bin_modifiers)
    names = {m.parameter for m in modifiers if isinstance(m, BinFactor) and m.errors is not None}
    return names.union(
        name for name, declared in part.used_parameters.items() if declared.role == "statistical"
    )


def _joined(paths: tuple[DataPath, ...], auxiliary: Array, data: Any) -> dict[str, Array]:
    each = [part_at(data, path) for path in paths]
    counts, values = (
        namespace(each).concatenate([own[key] for own in each]) for key in ("counts", "auxiliary")
    )
    return {"counts": counts, "auxiliary": namespace(values, auxiliary).asarray(values)[auxiliary]}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Regrouped(Wrapper):
    auxiliary: Array
    paths: tuple[DataPath, ...] = field(metadata={"static": True})

    def observe(self, data: Any) -> Any:
        return super().observe(_joined(self.paths, self.auxiliary, data))


class _Joint(Renamed):
    """The model of merged analyses, which takes the data of each at its own path."""

    def __init__(self, inner: Model, paths: tuple[DataPath, ...], auxiliary: np.ndarray) -> None:
        super().__init__(inner, {})
        self._paths, self._auxiliary, self._origin = paths, auxiliary, None

    def logpdf(self, params: Any, data: Any) -> Array:
        return super().logpdf(params, _joined(self._paths, self._auxiliary, data))

    def own_likelihood(self, data: Any) -> Binding:
        binding = self._inner.own_likelihood(_joined(self._paths, self._auxiliary, data))
        assert binding is not None
        own = binding.likelihood
        regrouped = _Regrouped(own.observation, given(own, None), self._auxiliary, self._paths)
        return binding._replace(likelihood=regrouped, data=data)


def _terms_alone(description: Description) -> Description:
    """Starts and bounds are the combination's to settle, and a fixed parameter has none that can clash."""
    bare = (Declaration(d.name, d.role, d.constraint, fixed=True) for d in description.parameters)
    return changed(description, parameters=tuple(bare))


def merger(origins: Mapping[DataPath, tuple[Origin, frozenset[str]]]) -> Merger | None:
    """Each origin comes with the constraints that an earlier summand has."""
    if len(origins) < 2:
        return None
    parts = {path: _terms_alone(with_parameter_names(*origin)) for path, (origin, _) in origins.items()}
    shared = shared_names({path: part.used_parameters for path, part in parts.items()})
    if any(not bound_to_channels(part).isdisjoint(shared) for part in parts.values()):
        return None
    places, elsewhere, templates, end = dict[str, np.ndarray](), set[str](), [], 0
    for path, part in parts.items():
        start = end
        for name, found in part.resolved.items():
            if found.auxiliary is not None:
                elsewhere.update([name] if name in origins[path][1] and name not in places else [])
                places.setdefault(name, np.arange(end, end := end + found.size))
        sizes = {"counts": sum(channel.bins for channel in part.channels), "auxiliary": end - start}
        templates.append({key: jax.ShapeDtypeStruct((size,), float) for key, size in sizes.items()})
    description = merged([(".".join(map(str, path)), part) for path, part in parts.items()], None)
    model = description.model()[0]
    model = model.without_constraints(frozenset(elsewhere)) if elsewhere else model
    auxiliary = np.concatenate(
        [np.zeros(0, int), *(places[n] for n in description.used_parameters if n in places)]
    )
    return Merger(tuple(parts), tuple(templates), _Joint(model, tuple(parts), auxiliary))
