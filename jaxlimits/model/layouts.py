"""The flat vector of a model that is made from others."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Layout, Parameter, Roles
from jaxlimits.model.role_edits import joined_starts
from jaxlimits.model.stacked_priors import Priors
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.trees import Array, namespace

# Of a coordinate that no name covers.
_PADDING = Roles(np.zeros(1), np.zeros(1), np.zeros(1), np.ones(1, bool), np.zeros(1))


def _layout(shapes: Mapping[str, tuple[int, ...]], offsets: Mapping[str, int], size: int) -> Layout:
    names = tuple(sorted(shapes))
    structure = jax.tree.structure(dict.fromkeys(names, 0))
    return Layout(structure, names, tuple(shapes[n] for n in names), tuple(offsets[n] for n in names), size)


def shapes_of(layout: Layout) -> dict[str, tuple[int, ...]]:
    return dict(zip(layout.names, layout.shapes, strict=True))


def renamed_layout(layout: Layout, names: Mapping[str, str]) -> Layout:
    """Every coordinate keeps its place."""
    new = [names.get(name, name) for name in layout.names]
    shapes, offsets = dict(zip(new, layout.shapes, strict=True)), dict(zip(new, layout.offsets, strict=True))
    choices = {names.get(name, name): count for name, count in layout.choices}
    return _layout(shapes, offsets, layout.size).with_choices(choices)


def bordered_layout(
    shapes: Mapping[str, tuple[int, ...]], inner: Layout | None, moved: frozenset[str] = frozenset()
) -> Layout:
    """The vector ends with all of `inner`, whose Hessian so keeps its structure.

    In front of it lie the names that `inner` lacks, and those that are `moved`.
    """
    within = dict(zip(inner.names, inner.offsets, strict=True)) if inner else {}
    offsets, border = {}, 0
    for name in sorted(name for name in shapes if name not in within or name in moved):
        offsets[name], border = border, border + math.prod(shapes[name])
    shifted = {name: border + offset for name, offset in within.items()}
    return _layout(shapes, shifted | offsets, border + (inner.size if inner else 0))


def firm_bounds(model: Model) -> Box:
    return model.parameter_firm_bounds or Box(model.parameter_roles.lower, model.parameter_roles.upper)


def inherit(heir: Model, donors: Sequence[tuple[Model, Collection[str]]]) -> None:
    """Give the parameters in the layout of `heir` all that is said of them.

    Each donor gives these names. Of several that say something of one name, the first counts.
    """
    layout, models = heir.parameter_layout, [donor for donor, _ in donors]
    source = np.full(layout.size, start := sum(model.parameter_layout.size for model in models))
    for donor, names in reversed(donors):
        start -= donor.parameter_layout.size
        source[layout.coordinates(names)] = start + donor.parameter_layout.coordinates(names)

    def gathered(each: list[Any], padding: Any) -> list[Array]:
        return [namespace(parts).concatenate(parts)[source] for parts in zip(*each, padding, strict=True)]

    def given(said: Callable[[Model], Mapping[str, Any]]) -> list[dict[str, Any]]:
        pairs = ((said(donor), names) for donor, names in donors)
        return [{name: values[name] for name in names if name in values} for values, names in pairs]

    heir.parameter_roles = Roles(*gathered([model.parameter_roles for model in models], _PADDING))
    heir.parameter_firm_bounds = Box(*gathered(list(map(firm_bounds, models)), _PADDING[1:3]))
    follows = [[model.parameter_layout.mask([]) | model._null_follows_bounds] for model in models]
    (heir._null_follows_bounds,) = gathered(follows, [_PADDING.fixed])
    priors = ChainMap(*given(lambda donor: donor.parameter_priors.by_name()))
    heir.parameter_priors = Priors.of(
        {n: Parameter(np.zeros(at.shape), prior=priors[n]) for n, at in layout.places.items() if n in priors}
    )
    choices = ChainMap(*given(lambda donor: dict(donor.parameter_layout.choices)))
    heir.parameter_layout = layout.with_choices(choices)
    heir._subclassed = dict(ChainMap(*given(attrgetter("_subclassed"))))
    heir._signals = dict(ChainMap(*given(attrgetter("_signals"))))
    heir.parameter_scans = dict(ChainMap(*given(attrgetter("parameter_scans"))))
    heir.parameter_starts = joined_starts(given(attrgetter("parameter_starts")))
    heir.parameter_groups = _joined_groups(models, layout)


def _joined_groups(models: Sequence[Model], layout: Layout) -> dict[str, tuple[str, ...]]:
    groups: dict[str, dict[str, None]] = defaultdict(dict)
    for key, names in (item for model in models for item in model.parameter_groups.items()):
        groups[key] |= {name: None for name in names if name in layout.places}
    return {key: tuple(names) for key, names in groups.items() if names}
