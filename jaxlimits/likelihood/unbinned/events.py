"""Unbinned data, as arrays of a fixed size."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.likelihood.inputs import floats, require
from jaxlimits.numerics.trees import Value, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """Arrays of a fixed size. A weight is 1 for an event, 0 for padding, and anything in Asimov data."""

    x: Value
    weight: Value
    ends: tuple[float, float] = field(metadata={"static": True})

    def conform(self, data: Any, name: str, pad: bool = True) -> "Events":
        """`data` in this form: an array of events, or a dict with "x" and "weight"."""
        if isinstance(data, Events):
            data = {"x": data.x, "weight": data.weight}
        if isinstance(data, Mapping) and set(data) != {"x", "weight"}:
            raise InputError(f'{name} must be an array of events, or a dict with the keys "x" and "weight".')
        x = floats(data["x"] if isinstance(data, Mapping) else data, name)
        weight = floats(data["weight"], name) if isinstance(data, Mapping) else np.ones(x.shape)
        if x.ndim != 1 or weight.shape != x.shape:
            raise InputError(f"{name} must be one row of events, but has shape {x.shape}.")
        (lower, upper), size = self.ends, self.x.shape[0] if pad else len(x)
        if isinstance(data, Mapping):
            # Asimov data have an entry for each node of the rule that made them.
            size = max(size, len(x))
        if len(x) > size:
            raise InputError(
                f"{name} has {len(x)} events, but the model has room for {size}. Raise its max_events."
            )
        xp, padding = namespace(x, weight), (0, size - len(x))
        x = xp.where(weight == 0, lower, x)
        inside = (lower <= x) & (x <= upper) & (weight >= 0)
        require(
            inside, f"{name}: every event must lie between {lower:g} and {upper:g}, with no negative weight."
        )
        return replace(
            self,
            x=xp.pad(xp.where(inside, x, np.nan), padding, constant_values=lower),
            weight=xp.pad(weight, padding),
        )


def is_events(node: Any) -> bool:
    return isinstance(node, Events)
