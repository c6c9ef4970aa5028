"""An analysis without some of its channels, samples or systematics."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Declaration
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import (
    changed,
    channel_names,
    correlations_among,
    groups_of,
    interest_of,
    sample_names,
    whole_name,
    with_samples,
)
from jaxlimits.binned.modifiers import Formula, parameters_of
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.selection import (
    matching,
)
from jaxlimits.tracing.trees import known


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
        left = tuple(name for name in poi if whole_name(name, made.used_parameters) in made.used_parameters)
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
