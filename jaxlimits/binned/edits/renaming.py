"""An analysis with other names. Parameters that get one name become one."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from jaxlimits.binned.building import place_name
from jaxlimits.binned.channels import Sample
from jaxlimits.binned.declarations import Declaration
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import (
    changed,
    channel_names,
    correlations_among,
    groups_of,
    sample_names,
    with_samples,
)
from jaxlimits.binned.modifiers import Formula, renamed
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.selection import (
    new_names,
    renamed_poi,
    require_distinct,
)
from jaxlimits.model.sharing import differ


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
