"""What a model remembers of where it came from, so that its results and their files can say so."""

import copy
from collections.abc import Callable
from typing import Any

from jaxlimits.model.failure import warnings_sent_to
from jaxlimits.model.model import Model


def is_blinded(model: Model) -> bool:
    """Whether expected counts stand in for any of the data that came with the model."""
    return model._is_blinded or any(channel.is_blinded for channel in model.channel_outlines())


def marked_as_blinded(model: Model) -> Model:
    other = copy.copy(model)
    other._is_blinded = True
    other._channels = tuple(channel._replace(is_blinded=True) for channel in model.channel_outlines())
    return other


def with_reader_warnings(read: Callable[[], tuple[Model, Any]]) -> tuple[Model, Any]:
    """Call `read`, and let its model remember the warnings that this gives."""
    messages: list[str] = []
    with warnings_sent_to(messages.append):
        model, data = read()
    if messages:
        model = copy.copy(model)
        model._reader_warnings = tuple(dict.fromkeys([*model._reader_warnings, *messages]))
    return model, data


def provenance(model: Model) -> dict[str, Any]:
    """The keys of a stored line that say this."""
    mark = {"blinded": True} if is_blinded(model) else {}
    return {"warnings": list(model._reader_warnings), **mark}
