"""An analysis with a signal strength for each channel, or each group of channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed, channel_names
from jaxlimits.binned.modifiers import renamed
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.model import poi_names
from jaxlimits.model.selection import as_names, matching
from jaxlimits.tracing.trees import namespace


def _new_names(description: Description, poi: str, groups: Any) -> dict[str, str]:
    """For each channel that has the signal."""
    users = [c.name for c in description.channels if any(poi in sample.parameters for sample in c.samples)]
    if not isinstance(groups, Mapping):
        groups = {name: name for name in (users if groups is None else as_names(groups, "groups"))}
    names: dict[str, str] = {}
    for key, patterns in groups.items():
        if (new := f"{poi}_{key}") in description.used_parameters:
            raise InputError(f"the parameter {quoted(new)} exists already. Give the group another name.")
        own = [name for name in matching(patterns, channel_names(description), "channel") if name in users]
        if not own:
            raise InputError(f"{quoted(poi)} acts on no channel of the group {quoted(key)}.")
        for name in own:
            if names.setdefault(name, new) != new:
                raise InputError(f"the channel {quoted(name)} is in two groups.")
    return names | {name: poi for name in users if name not in names}


def with_split_poi(description: Description, groups: Any) -> Description:
    interest, used = poi_names(description.poi), description.used_parameters
    if len(interest) != 1 or (poi := interest[0]) not in used or description.resolved[poi].shape:
        raise InputError("this needs one parameter of interest, a single number that some sample uses.")
    if used[poi].constraint is not None:
        raise InputError(f"{quoted(poi)} has a constraint, so it cannot be split.")
    names, lower = _new_names(description, poi, groups), description.resolved[poi].lower

    def of_channel(channel: Channel) -> Channel:
        def of_sample(sample: Sample) -> Sample:
            new = {poi: names.get(channel.name, poi)}
            return replace(sample, modifiers=tuple(renamed(modifier, new) for modifier in sample.modifiers))

        return replace(channel, samples=tuple(map(of_sample, channel.samples)))

    if len(new := tuple(dict.fromkeys(names.values()))) < 2:
        raise InputError(f"{quoted(poi)} acts in only one channel or group, so there is nothing to split.")
    # The χ² of a comparison holds only if a deficit can be fitted.
    signed = used[poi]._replace(lower=namespace(lower).where(lower == 0, -np.inf, lower))
    return changed(
        description,
        channels=tuple(map(of_channel, description.channels)),
        parameters=(*(d for d in used.values() if d.name != poi), *(signed._replace(name=n) for n in new)),
        poi=new,
    )
