"""One or several datacards as an analysis."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxlimits.binned.description import Description
from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import describe, is_path, read_plain_text
from jaxlimits.formats.datacard import card as limits
from jaxlimits.formats.datacard.card import Card, InWorkspace, number
from jaxlimits.formats.datacard.channels import Builder
from jaxlimits.formats.datacard.edits import apply_edit
from jaxlimits.formats.datacard.parameters import Parameters
from jaxlimits.formats.datacard.parsing import parse
from jaxlimits.formats.datacard.signals import signals_of
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.root_files import RootFiles
from jaxlimits.formats.rooworkspace.contents import Workspaces
from jaxlimits.model.model import Poi, poi_names
from jaxlimits.model.selection import matching

MEASUREMENT = "datacard"
_OWN_KEYWORDS = ("PROCESS", "CHANNEL", "SYSTEMATIC", "MASS")


def mass_of(given: Any) -> float:
    return number(str(given), "it", "the mass")


def mass_text(mass: float) -> str:
    """What stands for $MASS."""
    return str(int(mass)) if mass.is_integer() else str(mass)


def _keywords(given: Any, mass: float | None) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise InputError('keywords must be a dict such as {"YEAR": "2018"}.')
    found = {str(word).removeprefix("$"): str(value) for word, value in (given or {}).items()}
    for word in found:
        if word in _OWN_KEYWORDS or not re.fullmatch(r"\w+", word):
            raise InputError(
                f"{quoted(word)} cannot be set as a keyword.{' Give the mass.' * (word == 'MASS')}"
            )
    return found if mass is None else found | {"MASS": mass_text(mass)}


def require_small(size: int, label: str) -> None:
    if size > limits.MAX_BYTES:
        raise InputError(f"{label}: the cards are larger than the limit of {limits.MAX_BYTES >> 20} MiB.")


def _cards(paths: Sequence[Any]) -> list[Card]:
    cards = []
    for path in paths:
        if not is_path(path):
            raise InputError("a datacard is read from a file. Give its path.")
        content = read_plain_text(path, label := describe(path, "datacard"), limits.MAX_BYTES)
        require_small(len(content), label)
        cards.append(parse(content, label, Path(os.fsdecode(path)).expanduser().parent))
    edits = [(card, edit) for card in cards for edit in card.global_edits]
    for card in cards if len(cards) > 1 else ():
        others = {tuple(words): place for owner, (words, place) in edits if owner is not card}
        for words, place in others.items():
            apply_edit(card, list(words), place, is_own=False)
    return cards


def _channel_names(card: Card, label: str | None) -> dict[str, str]:
    """As combineCards.py gives them. None keeps those of the card."""
    if label is None:
        return {channel: channel for channel in card.observed}
    return {channel: label if len(card.observed) == 1 else f"{label}_{channel}" for channel in card.observed}


def _labelled(source: Any) -> list[tuple[str | None, Any]]:
    if is_path(source):
        return [(None, source)]
    if isinstance(source, Mapping):
        return [(str(label), path) for label, path in source.items()]
    if isinstance(source, list | tuple) and len(source) > 1:
        return [(f"ch{index}", path) for index, path in enumerate(source, 1)]
    return [(None, source[0] if isinstance(source, list | tuple) and source else source)]


def _names_workspace(card: Card) -> bool:
    has_shape = any(line.is_in_workspace for line in card.shapes.values())
    return has_shape or any(isinstance(variable.value, InWorkspace) for variable in card.variables)


def read(
    source: Any,
    mass: Any = None,
    keywords: Any = None,
    mask: Any = None,
    signal_map: Any = None,
    poi: Poi = None,
) -> Description | Loaded:
    """`source` is a path, a list of them, or a dict of them by label. A workspace's `poi` is left free."""
    mass, labelled = None if mass is None else mass_of(mass), _labelled(source)
    keywords, cards = _keywords(keywords, mass), _cards([path for _, path in labelled])
    for card, (label, _) in zip(cards, labelled, strict=True):
        card.is_combined = label is not None
    names = [_channel_names(card, label) for card, (label, _) in zip(cards, labelled, strict=True)]
    counts = Counter(name for own in names for name in own.values())
    for name in (name for name, count in counts.items() if count > 1):
        raise InputError(f"two cards would have a channel {quoted(name)}. Give them other labels.")
    masked = set() if mask is None else set(matching(mask, counts, "channel"))
    if len(masked) == len(counts):
        raise InputError("every channel is masked, so none is left.")
    columns = [
        c._replace(channel=own[c.channel])
        for card, own in zip(cards, names, strict=True)
        for c in card.columns
    ]
    signals = signals_of(columns, signal_map)
    channels, statistical, shapes = [], [], None
    with RootFiles() as files:
        workspaces = Workspaces(files)
        if any(map(_names_workspace, cards)):
            # Imported late, which spares a card of histograms the start of the shapes.
            from jaxlimits.formats.datacard.parametric import Shapes

            shapes = Shapes(cards, signals, workspaces, mass, poi_names(poi))
        parameters = Parameters(cards, signals.parameters, mass)
        builder = Builder(parameters, signals, keywords, workspaces)
        for card, own in zip(cards, names, strict=True):
            for channel, declared in builder.channels(
                card, {c: n for c, n in own.items() if n not in masked}
            ):
                channels.append(channel)
                statistical += declared
        binned = Description(
            tuple(channels), (*parameters.declared.values(), *statistical), None, (), MEASUREMENT
        )
        loaded = (
            shapes.loaded(builder.parametric, parameters, binned) if shapes and builder.parametric else None
        )
    used = binned.used_parameters if loaded is None else loaded.likelihood.parameters
    parameters.warn_of_slips(cards, used)
    for card in cards if not masked else ():
        for name in card.discrete.keys() - used:
            raise InputError(
                f"{card.discrete[name]}: no RooMultiPdf of the card has the index {quoted(name)}."
            )
    free = [declared.name for declared in signals.parameters if not declared.fixed]
    interest = tuple(name for name in free if name in used) or tuple(free[:1])
    chosen = interest[0] if len(interest) == 1 else interest or None
    if loaded is not None:
        return loaded.with_poi(chosen if used.keys() >= set(interest) else None)
    return Description(binned.channels, binned.parameters, chosen, (), MEASUREMENT)
