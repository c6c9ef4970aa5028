"""From the top XML file to the description of a workspace."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.channels import Channel
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.text import is_path
from jaxlimits.formats.histfactory_xml.channels import ChannelReader
from jaxlimits.formats.histfactory_xml.elements import Element, Parser
from jaxlimits.formats.histfactory_xml.histograms import Folders, Histograms
from jaxlimits.formats.histfactory_xml.parameters import Parameters
from jaxlimits.formats.root_files import RootFiles
from jaxlimits.model.failure import warn
from jaxlimits.model.model import Poi, poi_names


def _top(source: Any, parser: Parser) -> Element:
    if not is_path(source):
        raise InputError("HistFactory XML is read from the path of its top file.")
    top = parser.parse(source)
    if top.tag != "Combination":
        top.fail("this file holds one channel. Give the top file, whose Combination names it as an Input.")
    if not top.all("Input") or not top.all("Measurement"):
        top.fail("needs at least one Input and one Measurement.")
    return top


def _measurements(top: Element) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in top.all("Measurement"):
        if found.setdefault(element.word("Name"), element) is not element:
            element.fail("appears twice.")
    return found


def measurement_names(source: Any) -> list[str]:
    return list(_measurements(_top(source, Parser())))


def _with_expected_counts(description: Description, names: list[str]) -> Description:
    """These channels get ROOT's Asimov data: the yields at the start of the parameters."""
    model, _ = description.model()
    ends = np.cumsum([channel.bins for channel in description.channels])[:-1]
    counts = np.split(np.maximum(model.expected(model.init)["counts"], 0.0), ends)
    pairs = zip(description.channels, counts, strict=True)
    channels = (replace(c, observed=n, is_blinded=True) if c.name in names else c for c, n in pairs)
    return changed(description, channels=tuple(channels))


def read(source: Any, *, measurement: str | None = None, poi: Poi = None) -> Description:
    """`poi` is left free, for the caller to make it the parameter of interest."""
    top = _top(source, parser := Parser())
    offered, folders = _measurements(top), Folders(source)
    name = next(iter(offered)) if measurement is None else measurement
    if not isinstance(name, str) or name not in offered:
        top.fail(f"has no measurement {quoted(name)}. {suggestion(name, offered)}")
    parameters, channels, without_data = (
        Parameters(offered[name], top.all("Function"), poi_names(poi)),
        dict[str, Channel](),
        [],
    )
    with RootFiles() as files, np.errstate(over="ignore", invalid="ignore"):
        for listed in top.all("Input"):
            element = parser.parse(folders.find(listed.text.strip(), listed))
            if element.tag != "Channel":
                listed.fail("must name the file of a Channel, and not another Combination.")
            if element.word("Name") in channels:
                listed.fail(f"the channel {quoted(element.word('Name'))} appears twice.")
            channel, has_data = ChannelReader(element, Histograms(files, folders), parameters).read()
            channels[channel.name] = channel
            without_data += [] if has_data else [channel.name]
    parameters.settle()
    poi = parameters.poi[0] if len(parameters.poi) == 1 else parameters.poi or None
    description = Description(
        tuple(channels.values()), tuple(parameters.declared.values()), poi, measurement=name
    )
    for missing in (own for own in parameters.poi if own not in description.used_parameters):
        known = suggestion(missing, description.used_parameters)
        offered[name].fail(f"no sample uses its parameter of interest {quoted(missing)}. {known}")
    if not without_data:
        return description
    warn(
        f"{top.place}: the channel {quoted(without_data[0])} has no Data, so its counts are those expected "
        "at the start values, with the signal. Add a Data element, or blind the analysis for no signal."
    )
    return _with_expected_counts(description, without_data)
