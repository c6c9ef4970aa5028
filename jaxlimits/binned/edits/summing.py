"""A channel counted as one bin. Each bin of each sample becomes a sample, and so keeps its own modifiers."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.channels import Channel, Floor, Sample
from jaxlimits.binned.declarations import (
    Constraint,
    Declaration,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed
from jaxlimits.binned.modifiers import BinFactor, BinModifier, Modifier, PooledShift, Shift
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted


def _element_name(name: str, index: int) -> str:
    return f"{name}, element {index}"


def _element(declared: Declaration, found: Resolved, index: int) -> Declaration:
    """With its constraint stated, since the bins that gave its width are gone."""

    def own(value: Any) -> Any:
        return None if value is None else np.broadcast_to(value, found.size)[index]

    centre = own(found.auxiliary)
    constraint: Constraint | None
    if centre is None:
        constraint = None
    elif found.tau is not None:
        constraint = PoissonConstraint(centre, own(found.tau))
    elif found.is_logarithmic:
        constraint = LogNormalConstraint(centre, np.exp(own(found.width)))
    else:
        constraint = NormalConstraint(centre, own(found.width), own(found.width_above))
    start = own(found.init), own(declared.lower), own(declared.upper), own(found.fixed)
    return Declaration(
        _element_name(declared.name, index), declared.role, constraint, declared.groups, *start
    )


def _by_element(channel: Channel, split: dict[str, Resolved]) -> Channel:
    """With a modifier for each bin in place of those of the parameters in `split`."""

    def parts(modifier: Any) -> list[Modifier]:
        if not isinstance(modifier, BinModifier) or modifier.parameter not in split:
            return [modifier]
        name, errors = modifier.parameter, modifier.errors
        if modifier.bin is not None:
            return [modifier._replace(parameter=_element_name(name, 0))]
        first = split[name].first_element.get(channel.name, 0)
        return [
            modifier._replace(
                parameter=_element_name(name, first + i), errors=None if errors is None else errors[i], bin=i
            )
            for i in range(channel.bins)
        ]

    samples = (
        replace(s, modifiers=tuple(part for m in s.modifiers for part in parts(m))) for s in channel.samples
    )
    return replace(channel, samples=tuple(samples))


def _sample_of_bin(sample: Sample, index: int, pooled: str, declared: dict[str, Declaration]) -> Sample:
    # Shifts that are scaled back to the nominal sum leave that as it is.
    is_normalised = sample.morphing is not None and sample.morphing.normalised
    at, modifiers = slice(index, index + 1), list[Modifier]()
    for modifier in sample.modifiers:
        if isinstance(modifier, Shift):
            modifiers += (
                [] if is_normalised else [modifier._replace(up=modifier.up[at], down=modifier.down[at])]
            )
        elif not isinstance(modifier, BinModifier):
            modifiers.append(modifier)
        elif modifier.bin == index and not isinstance(modifier, PooledShift):
            modifiers.append(modifier._replace(bin=0))
        elif modifier.bin == index and not declared[modifier.parameter].fixed:
            # Standard normal errors of the bins add in quadrature, as those of the samples do.
            modifiers.append(modifier._replace(parameter=pooled, bin=0))
    morphing = None if is_normalised else sample.morphing
    if morphing and morphing.floor:
        morphing = morphing._replace(
            floor=Floor(*(value[at] if np.ndim(value) else value for value in morphing.floor))
        )
    return Sample(f"{sample.name}, bin {index}", sample.nominal[at], tuple(modifiers), morphing)


def _require_summable(channel: Channel, declared: dict[str, Declaration]) -> None:
    for sample in channel.samples:
        is_morphed = sample.morphing and sample.morphing.normalised and Shift in map(type, sample.modifiers)
        for modifier in sample.bin_modifiers:
            own = declared[modifier.parameter]
            is_standard = own.init == 0 if own.fixed else own.constraint == (0, 1, None)
            if (is_morphed and isinstance(modifier, BinFactor)) or (
                isinstance(modifier, PooledShift) and not is_standard
            ):
                raise InputError(
                    f"channel {quoted(channel.name)}, sample {quoted(sample.name)}: the bins cannot be "
                    f"summed, because of {quoted(modifier.parameter)}. Give the region as one bin."
                )


def with_channel_summed(description: Description, name: str) -> Description:
    (channel,) = (channel for channel in description.channels if channel.name == name)
    if channel.bins == 1:
        return description
    split = {m.parameter: description.resolved[m.parameter] for s in channel.samples for m in s.bin_modifiers}
    declared = {key: own for key, own in description.used_parameters.items() if key not in split}
    for key, found in split.items():
        elements = (_element(description.used_parameters[key], found, i) for i in range(found.size))
        declared |= {element.name: element for element in elements}
    channels = {each.name: _by_element(each, split) for each in description.channels}
    _require_summable(channels[name], declared)
    pooled = f"{name}, pooled error"
    samples = (
        _sample_of_bin(s, i, pooled, declared) for s in channels[name].samples for i in range(channel.bins)
    )
    total, floor = (
        np.sum(channel.observed, keepdims=True),
        channel.floor and Floor(*map(np.min, channel.floor)),
    )
    channels[name] = Channel(name, tuple(samples), total, floor=floor, is_blinded=channel.is_blinded)
    parameters = (*declared.values(), Declaration(pooled, "systematic", NormalConstraint()))
    return changed(description, channels=tuple(channels.values()), parameters=parameters)
