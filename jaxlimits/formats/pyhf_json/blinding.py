"""The mark of blinded channels in pyhf's JSON.

Its schema allows no further key, so the mark is the name of a further measurement.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from jaxlimits.binned.channels import Channel

_PREFIX = "blinded, with expected counts in "


def marks(channels: Iterable[Channel], measurement: dict[str, Any]) -> list[dict[str, Any]]:
    """The measurements to add to `measurement`."""
    names = [channel.name for channel in channels if channel.is_blinded]
    return [measurement | {"name": _PREFIX + json.dumps(names)}] if names else []


def with_marks(channels: Sequence[Channel], measurement_names: Iterable[str]) -> tuple[Channel, ...]:
    """The channels, with those that a mark names as blinded."""
    found = [name for name in measurement_names if name.startswith(_PREFIX)]
    named = {c.name for c in channels if any(json.dumps(c.name) in mark for mark in found)}
    # If none is named, they have been renamed since.
    return tuple(
        replace(c, is_blinded=True) if found and (c.name in named or not named) else c for c in channels
    )
