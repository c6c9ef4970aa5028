"""Unbinned data, as arrays of a fixed size."""

import enum
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats, is_histogram, require
from jaxlimits.model.recording import current_record
from jaxlimits.tracing.trees import Array, Value, known, namespace

# Asimov data get room for toys only up to so many events, since the padding slows their own fits.
_MOST_FOR_ASIMOV = 20_000


class Room(enum.Enum):
    STATED = enum.auto()  # by the model
    FROM_DATA = enum.auto()
    SPARE = enum.auto()  # of a toy, which is cut to the size of the data


def room_for(events: float) -> int:
    """For toys of so many events with a strong signal. Few sizes occur, so that programs are shared."""
    needed = events + 14 * np.sqrt(events) + min(events, 1000) + 64
    step = 2 ** max(6, int(np.log2(needed)) - (2 if needed < 2**14 else 5))
    return step * int(np.ceil(needed / step))


def is_in_gap(x: Array, gaps: tuple[tuple[float, float], ...]) -> Array:
    return reduce(operator.or_, ((lower < x) & (x < upper) for lower, upper in gaps), np.zeros(x.shape, bool))


def is_unit(weight: Array) -> Array:
    """Whether each is that of a plain event or of padding."""
    return (weight == 0) | (weight == 1)


def _size_for(weight: Array, is_padded: bool) -> int:
    if not is_padded:
        return room_for(len(weight))
    seen = known(weight)
    events = 0.0 if seen is None or not np.isfinite(seen).all() else float(abs(seen).sum())
    has_room = events + 8 * np.sqrt(events) <= len(weight)
    return 0 if has_room or events > max(len(weight), _MOST_FOR_ASIMOV) else room_for(events)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """Arrays of a fixed size. A weight is 1 for a plain event, 0 for padding, and anything in Asimov data.

    In several observables, `x` has a column for each, and each of the two `ends` is a tuple.
    """

    x: Value
    weight: Value
    ends: tuple[Any, Any] = field(metadata={"static": True})
    room: Room = field(default=Room.STATED, metadata={"static": True})
    gaps: tuple[tuple[float, float], ...] = field(default=(), metadata={"static": True})  # hold no events

    def _columns(self, data: Any, name: str) -> tuple[Array, Array]:
        if is_histogram(data):
            raise InputError(f"{name} is a histogram, but the model takes events. Use a binned model.")
        if isinstance(data, Mapping) and set(data) != {"x", "weight"}:
            raise InputError(f'{name} must be an array of events, or a dict with the keys "x" and "weight".')
        x, row = floats(data["x"] if isinstance(data, Mapping) else data, name), np.shape(self.ends[0])
        if x.ndim == 1 and (row == (1,) or not len(x)):
            x = x.reshape(len(x), *row)
        if x.ndim != 1 + len(row) or x.shape[1:] != row:
            wanted = f"an array of the shape [events, {row[0]}]" if row else "one row of events"
            raise InputError(f"{name} must be {wanted}, but has shape {x.shape}.")
        weight = floats(data["weight"], name) if isinstance(data, Mapping) else np.ones(len(x))
        if weight.shape != (len(x),):
            raise InputError(f"{name} has {len(x)} events, but weights of shape {weight.shape}.")
        return x, weight

    def _inside(self, x: Array, weight: Array, name: str) -> Array:
        """`x`, with padding at the lower end. A traced event that is not allowed becomes NaN."""
        xp, (lower, upper) = namespace(x, weight), map(np.array, self.ends)
        weight = weight.reshape(-1, *(1,) * lower.ndim)
        x = xp.where(weight == 0, lower, x)
        inside = (lower <= x) & (x <= upper) & (weight == weight)
        if (seen := known(in_gap := is_in_gap(x, self.gaps))) is not None and seen.any():
            raise InputError(
                f"{name}: event {np.argmax(seen)} lies in a gap of the window. Select the events first."
            )
        inside &= ~in_gap
        if (seen := known(inside)) is not None and not seen.all():
            index, *axis = np.argwhere(~seen)[0]
            where = f" in observable {axis[0]}" if axis else ""
            raise InputError(
                f"{name}: every event must lie between {lower[*axis]:g} and {upper[*axis]:g}{where}, with a "
                f"finite weight. Event {index} does not: select the events first."
            )
        return xp.where(inside, x, np.nan)

    def conform(self, data: Any, name: str, pad: bool = True) -> "Events":
        """`data` in this form: an array of events, or a dict with "x" and "weight"."""
        made = data if isinstance(data, Events) else None
        data = data if made is None else {"x": made.x, "weight": made.weight}
        x, weight = self._columns(data, name)
        xp, size = namespace(x, weight), self.x.shape[0] if pad else len(x)
        if made is not None and made.room is Room.SPARE:
            x, weight = x[:size], xp.where(xp.any(weight[size:] != 0), np.nan, weight[:size])
        elif pad and self.room is Room.FROM_DATA:
            size = max(size, len(x), _size_for(weight, isinstance(data, Mapping)))
        elif isinstance(data, Mapping):
            # Asimov data have an entry for each node of the rule that made them.
            size = max(size, len(x))
        if len(x) > size:
            raise InputError(
                f"{name} has {len(x)} events, but the model has room for {size}. Raise its max_events."
            )
        return replace(self, x=self._inside(x, weight, name), weight=weight).padded(size)

    def of_term(self, data: Any) -> "Events":
        """For a term that is handed its data by a user's function, where a fit cannot see any weights."""
        events = self.conform(data, "the data", False)
        if not isinstance(data, Mapping) or current_record() is None:
            return events
        weight = events.weight
        is_plain = require(is_unit(weight), "weighted events need a model from jl.Model.from_distributions.")
        return replace(events, weight=namespace(weight).where(is_plain, weight, np.nan))

    def padded(self, size: int) -> "Events":
        """With at least this size."""
        xp, more, lower = namespace(self.x, self.weight), max(size - len(self.x), 0), np.array(self.ends[0])
        x = xp.concatenate([self.x, xp.broadcast_to(lower, (more, *lower.shape))])
        return replace(self, x=x, weight=xp.pad(self.weight, (0, more)))


def is_events(node: Any) -> bool:
    return isinstance(node, Events)


def are_unweighted(given: Any, conformed: Any) -> Value:
    """Whether no events have weights of the user's. Those of Asimov data stand for plain events."""

    def has_weights(node: Any) -> bool:
        return isinstance(node, Mapping) and set(node) == {"x", "weight"}

    found: Value = np.True_
    if any(map(is_events, jax.tree.leaves(conformed, is_events))):
        for node in filter(has_weights, jax.tree.leaves(given, has_weights)):
            found &= is_unit(floats(node["weight"], "the weights")).all()
    return found
