"""Edits of an analysis. Each gives the description of one that was written that way."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.building import by_channel_name, observed_counts, place_name
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Correlation, Declaration
from jaxlimits.binned.description import Description
from jaxlimits.binned.modifiers import Formula, parameters_of, renamed
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted
from jaxlimits.likelihood import inputs, role_edits
from jaxlimits.likelihood.layouts import bordered_layout
from jaxlimits.likelihood.model import Poi, poi_names
from jaxlimits.likelihood.parameter import Layout, Roles
from jaxlimits.likelihood.selection import (
    matching,
    matching_parameters,
    new_names,
    renamed_poi,
    require_distinct,
)
from jaxlimits.likelihood.sharing import differ
from jaxlimits.numerics.trees import known, namespace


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


def _stem(label: str, names: Collection[str]) -> str:
    return label if label in names else label.rpartition("[")[0] or label


def interest_of(description: Description) -> list[str]:
    """The whole parameters that are of interest."""
    return [_stem(name, description.used_parameters) for name in poi_names(description.poi)]


def kept_elements(resolved: Resolved, channels: Collection[Channel]) -> np.ndarray:
    """Those of a parameter's elements that these channels still use."""
    if not resolved.shape:
        return np.zeros(1, int)
    users = [c for c in channels if any(resolved.name in sample.parameters for sample in c.samples)]
    if resolved.first_element:
        return np.concatenate([resolved.first_element[c.name] + np.arange(c.bins) for c in users])
    return np.arange(max(channel.bins for channel in users))


def _with_channels(description: Description, channels: tuple[Channel, ...]) -> Description:
    """What is stated for each bin of a parameter goes with its bins."""
    if not channels:
        raise InputError("no channel would be left.")
    for channel in (channel for channel in channels if not channel.samples):
        raise InputError(f"channel {quoted(channel.name)} would have no sample left. Drop the channel too.")
    made, resolved = changed(description, channels=channels), description.resolved

    def cut(declared: Declaration) -> Declaration:
        if not any(np.size(value) > 1 for value in (*declared[4:], *(declared.constraint or ()))):
            return declared
        index = kept_elements(resolved[declared.name], channels)

        def kept(values: Any) -> list[Any]:
            return [value[index] if np.size(value) > 1 else value for value in values]

        constraint = declared.constraint and type(declared.constraint)(*kept(declared.constraint))
        return Declaration(declared.name, declared.role, constraint, declared.groups, *kept(declared[4:]))

    poi = description.poi
    if isinstance(poi, tuple):
        left = tuple(name for name in poi if _stem(name, made.used_parameters) in made.used_parameters)
        poi = left[0] if len(left) == 1 else left or None
    return changed(made, parameters=tuple(map(cut, made.used_parameters.values())), poi=poi)


def _without_systematics(description: Description, names: set[str]) -> Description:
    """Where taking one out would change the nominal yields, it is held at its start instead."""
    resolved = description.resolved
    samples = [sample for channel in description.channels for sample in channel.samples]
    held = {name for s in samples for m in s.modifiers if isinstance(m, Formula) for name in m.parameters}
    for name in names:
        if description.used_parameters[name].role not in ("systematic", "statistical"):
            is_one = known(resolved[name].init == 1)
            held.update([name] if is_one is None or not is_one.all() else [])

    def without(sample: Sample) -> Sample:
        kept = (m for m in sample.modifiers if gone.isdisjoint(parameters_of(m)))
        return sample if gone.isdisjoint(sample.parameters) else replace(sample, modifiers=tuple(kept))

    gone, held = names - held, names & held
    parameters = tuple(
        Declaration(d.name, d.role, None, d.groups, resolved[d.name].init, fixed=True)
        if d.name in held
        else d
        for d in description.parameters
    )
    correlations = correlations_among(description, description.used_parameters.keys() - names)
    channels = with_samples(description, without)
    return changed(description, channels=channels, parameters=parameters, correlations=correlations)


def correlations_among(description: Description, names: Collection[str]) -> tuple[Correlation, ...]:
    found = []
    for members, matrix in description.correlations:
        at = np.flatnonzero([name in names for name in members])
        if len(at) > 1:
            found.append(
                Correlation(tuple(members[i] for i in at), namespace(matrix).asarray(matrix)[at][:, at])
            )
    return tuple(found)


def _systematics(description: Description, patterns: Any) -> tuple[list[str], list[str]]:
    """All that are constrained and not of interest, and those of them that the patterns stand for."""
    interest = interest_of(description)
    names = [
        n for n, d in description.used_parameters.items() if d.constraint is not None and n not in interest
    ]
    among, groups = dict.fromkeys(names), groups_of(description)
    groups = {key: own for key, group in groups.items() if (own := [name for name in group if name in among])}
    if isinstance(patterns, str) and patterns in description.used_parameters and patterns not in among:
        raise InputError(f"{quoted(patterns)} is no systematic, since it is free. To hold it, use fix.")
    return names, matching(patterns, among, "systematic", groups)


def pruned(
    description: Description, keeps: bool, channels: Any, samples: Any, systematics: Any
) -> Description:
    """With only what is named, or without it. All names are those of the analysis as it was."""

    def kept(patterns: Any, names: Collection[str], kind: str) -> set[str]:
        named = set() if patterns is None else set(matching(patterns, names, kind))
        return named if keeps and patterns is not None else set(names) - named

    kept_channels = kept(channels, channel_names(description), "channel")
    kept_samples = kept(samples, sample_names(description), "sample")
    if systematics is not None:
        every, named = _systematics(description, systematics)
        description = _without_systematics(description, set(every) - set(named) if keeps else set(named))
    left = (
        replace(channel, samples=tuple(sample for sample in channel.samples if sample.name in kept_samples))
        for channel in description.channels
        if channel.name in kept_channels
    )
    return _with_channels(description, tuple(left))


def _one_of_each_name(declarations: list[tuple[str, Declaration]]) -> tuple[Declaration, ...]:
    """Each comes with its old name."""
    found: dict[str, tuple[str, Declaration]] = {}
    for old, declared in declarations:
        other, first = found.setdefault(declared.name, (old, declared))
        if first is declared:
            continue
        if first.role != declared.role or differ((first[2], first[4:]), (declared[2], declared[4:])):
            raise InputError(
                f"{quoted(other)} and {quoted(old)} would both be named {quoted(declared.name)}, which makes "
                "them one parameter, but they differ in their role, constraint, start or bounds."
            )
        found[first.name] = other, first._replace(groups=tuple(dict.fromkeys(first.groups + declared.groups)))
    return tuple(declared for _, declared in found.values())


def with_parameter_names(description: Description, names: Mapping[str, str]) -> Description:
    """Parameters that get one name become one. Those that no sample uses go."""

    def new(name: str) -> str:
        return names.get(name, name)

    def of_sample(sample: Sample) -> Sample:
        if names.keys().isdisjoint(sample.parameters):
            return sample
        return replace(sample, modifiers=tuple(renamed(modifier, names) for modifier in sample.modifiers))

    used = description.used_parameters
    correlations = correlations_among(description, used)
    return changed(
        description,
        channels=with_samples(description, of_sample) if names else description.channels,
        parameters=_one_of_each_name([(name, d._replace(name=new(name))) for name, d in used.items()]),
        poi=renamed_poi(description.poi, names),
        correlations=tuple(c._replace(parameters=tuple(map(new, c.parameters))) for c in correlations),
    )


def _require_single_uses(description: Description, names: Collection[str]) -> None:
    for channel in description.channels:
        for sample in channel.samples:
            uses = Counter((m.parameter, type(m)) for m in sample.modifiers if not isinstance(m, Formula))
            for name in (name for (name, _), count in uses.items() if count > 1 and name in names):
                raise InputError(
                    f"{place_name(channel.name, sample.name)}: {quoted(name)} would act on it twice."
                )


def with_names(
    description: Description, channels: Any, samples: Any, parameters: Any
) -> tuple[Description, dict[str, str]]:
    """Also the new names of the parameters."""
    of_channels = new_names(channels or {}, channel_names(description), "channel")
    of_samples = new_names(samples or {}, sample_names(description), "sample")
    names = new_names(parameters or {}, description.used_parameters, "parameter", groups_of(description))
    require_distinct(channel_names(description), of_channels, "channel")
    for channel in description.channels:
        require_distinct((sample.name for sample in channel.samples), of_samples, "sample")
    require_distinct(
        (n for c in description.correlations for n in c.parameters), names, "correlated parameter"
    )
    made = with_parameter_names(description, names)
    counts = Counter(names.get(name, name) for name in description.used_parameters)
    _require_single_uses(made, {name for name, count in counts.items() if count > 1})
    named = with_samples(made, lambda s: replace(s, name=of_samples[s.name]) if s.name in of_samples else s)
    poi = tuple(dict.fromkeys(made.poi)) if isinstance(made.poi, tuple) else made.poi
    return changed(
        made, channels=tuple(replace(c, name=of_channels.get(c.name, c.name)) for c in named), poi=poi
    ), names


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
        replace(c, observed=observed_counts(given[c.name], c.bins, c.edges, c.name)) if c.name in given else c
        for c in description.channels
    )
    return changed(description, channels=tuple(channels))
