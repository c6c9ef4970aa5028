"""The same analysis with other nominal yields for some samples."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from jaxlimits.binned.building import place_name
from jaxlimits.binned.channels import Sample
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed
from jaxlimits.binned.histograms import in_binning, read_histogram
from jaxlimits.binned.modifiers import Factor, Formula, Modifier, Shift
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.tracing.trees import Array, namespace

# A bin with less than this share of its sample counts as empty, and so has no relative errors to keep.
_EMPTY_SHARE = 1e-8


def _reweighted(sample: Sample, nominal: Array) -> Sample:
    old, xp = sample.nominal, namespace(sample.nominal, nominal)
    is_filled = old > _EMPTY_SHARE * xp.sum(abs(old))
    ratio = xp.where(is_filled, nominal / xp.where(is_filled, old, 1.0), 1.0)

    def moved(modifier: Modifier) -> Modifier:
        if isinstance(modifier, Shift):
            up, down = (nominal + ratio * (side - old) for side in (modifier.up, modifier.down))
            return modifier._replace(up=up, down=down)
        if isinstance(modifier, Factor | Formula) or modifier.errors is None:
            return modifier
        own = ratio if modifier.bin is None else ratio[modifier.bin]
        return modifier._replace(errors=abs(own) * modifier.errors)

    return replace(sample, nominal=nominal, modifiers=tuple(map(moved, sample.modifiers)))


def _places(description: Description, yields: Any) -> Iterator[tuple[tuple[str, str], Any]]:
    samples = {channel.name: [sample.name for sample in channel.samples] for channel in description.channels}
    if (
        isinstance(yields, Mapping)
        and len(samples) == 1
        and not any(isinstance(y, Mapping) for y in yields.values())
    ):
        yields = dict.fromkeys(samples, yields)
    if not isinstance(yields, Mapping) or not all(isinstance(own, Mapping) for own in yields.values()):
        raise InputError('yields must be a dict by channel and sample, such as {"SR": {"top": [9.0, 5.0]}}.')
    for channel, own in yields.items():
        if channel not in samples:
            raise InputError(f"there is no channel {quoted(channel)}. {suggestion(channel, samples)}")
        for name, given in own.items():
            if name not in samples[channel]:
                nearest = suggestion(name, samples[channel])
                raise InputError(f"the channel {quoted(channel)} has no sample {quoted(name)}. {nearest}")
            yield (channel, name), given


def with_yields(description: Description, yields: Any) -> Description:
    given, channels = dict(_places(description, yields)), []
    for channel in description.channels:
        samples = list(channel.samples)
        for index, sample in enumerate(samples):
            if (key := (channel.name, sample.name)) in given:
                found = read_histogram(given[key], place := place_name(*key))
                samples[index] = _reweighted(
                    sample, in_binning(found, channel.bins, channel.edges, place).values
                )
        channels.append(replace(channel, samples=tuple(samples)))
    return changed(description, channels=tuple(channels))
