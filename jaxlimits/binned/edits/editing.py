"""What all edits of an analysis share, and those of its data and its parameters."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.building import by_channel_name, observed_counts
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Correlation, Declaration
from jaxlimits.binned.description import Description
from jaxlimits.model import inputs, role_edits
from jaxlimits.model.layouts import bordered_layout
from jaxlimits.model.model import Poi, poi_names
from jaxlimits.model.parameter import Layout, Roles
from jaxlimits.model.selection import (
    matching_parameters,
)
from jaxlimits.tracing.trees import namespace


def changed(description: Description, **changes: Any) -> Description:
    fields = {field.name: getattr(description, field.name) for field in dataclasses.fields(Description)}
    return Description(**fields | changes)


def with_samples(description: Description, edit: Callable[[Sample], Sample]) -> tuple[Channel, ...]:
    return tuple(
        replace(channel, samples=tuple(map(edit, channel.samples))) for channel in description.channels
    )


def channel_names(description: Description) -> list[str]:
    return [channel.name for channel in description.channels]


def sample_names(description: Description) -> dict[str, None]:
    return dict.fromkeys(sample.name for channel in description.channels for sample in channel.samples)


def groups_of(description: Description) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name, declared in description.used_parameters.items():
        for group in dict.fromkeys((declared.role, *declared.groups)):
            groups[group].append(name)
    return dict(groups)


def whole_name(label: str, names: Collection[str]) -> str:
    return label if label in names else label.rpartition("[")[0] or label


def interest_of(description: Description) -> list[str]:
    """The whole parameters that are of interest."""
    return [whole_name(name, description.used_parameters) for name in poi_names(description.poi)]


def correlations_among(description: Description, names: Collection[str]) -> tuple[Correlation, ...]:
    found = []
    for members, matrix in description.correlations:
        at = np.flatnonzero([name in names for name in members])
        if len(at) > 1:
            found.append(
                Correlation(tuple(members[i] for i in at), namespace(matrix).asarray(matrix)[at][:, at])
            )
    return tuple(found)


def _layout(description: Description) -> Layout:
    return bordered_layout({name: found.shape for name, found in description.resolved.items()}, None)


def with_interest(description: Description, poi: Poi) -> Description:
    layout, groups = _layout(description), groups_of(description)
    names = tuple(name for given in poi_names(poi) for name in matching_parameters(layout, groups, given))
    return changed(description, poi=names[0] if len(names) == 1 else names or None)


def with_fixed(description: Description, given: tuple[Any, ...]) -> Description:
    layout, resolved = _layout(description), description.resolved
    starts = [np.zeros(0), *(resolved[name].init for name in layout.names)]
    free = layout.mask([])
    roles = Roles(namespace(starts).concatenate(starts), free, free, free, free)
    interest = [name for name in poi_names(description.poi) if name in layout.places or name in layout.labels]
    is_of_interest = layout.mask([index for name in interest for index in layout.locate(name).flat])
    roles = role_edits.fixed(layout, groups_of(description), roles, is_of_interest, given)

    def held(declared: Declaration) -> Declaration:
        if not roles.fixed[at := layout.places[declared.name].ravel()].any():
            return declared
        return declared._replace(init=roles.init[at], fixed=roles.fixed[at] | resolved[declared.name].fixed)

    return changed(description, parameters=tuple(map(held, description.used_parameters.values())))


def _with_auxiliary(description: Description, values: Any) -> tuple[Declaration, ...]:
    found = []
    for declared, resolved in zip(
        description.used_parameters.values(), description.resolved.values(), strict=True
    ):
        if resolved.auxiliary is not None:
            own, values = values[: resolved.size], values[resolved.size :]
            # A parameter without an error is held at its datum, so that must not move.
            own = namespace(own, resolved.fixed).where(resolved.fixed, resolved.auxiliary, own)
            constraint: Any = declared.constraint
            declared = declared._replace(constraint=type(constraint)(own, *constraint[1:]))
        found.append(declared)
    return tuple(found)


def with_observed(description: Description, observed: Any) -> Description:
    names, sizes = channel_names(description), [channel.bins for channel in description.channels]
    if isinstance(observed, Mapping) and set(observed) == {"counts", "auxiliary"} != set(names):
        size = sum(found.size for found in description.resolved.values() if found.auxiliary is not None)
        data = inputs.data_like({"counts": np.zeros(sum(sizes)), "auxiliary": np.zeros(size)}, observed)
        inputs.require_finite(data)
        description = changed(description, parameters=_with_auxiliary(description, data["auxiliary"]))
        ends = np.cumsum(sizes)
        observed = {
            name: data["counts"][end - n : end] for name, n, end in zip(names, sizes, ends, strict=True)
        }
    given = by_channel_name(observed, names)
    channels = (
        replace(c, observed=observed_counts(given[c.name], c.bins, c.edges, c.name), is_blinded=False)
        if c.name in given
        else c
        for c in description.channels
    )
    return changed(description, channels=tuple(channels))
