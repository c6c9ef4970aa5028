"""Replace observed counts by what the model expects there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed, channel_names
from jaxlimits.binned.edits.pruning import kept_elements, pruned
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError
from jaxlimits.fitting.fit import fit
from jaxlimits.model.binding import bind
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.problem import counts_at
from jaxlimits.model.selection import matching
from jaxlimits.tracing.trees import Array, namespace


def open_channels(description: Description, unblind: Any) -> list[str]:
    return [] if unblind is None else matching(unblind, channel_names(description), "channel")


def _prefit(found: Resolved) -> Array:
    """Where its constraint alone would put a parameter."""
    if found.auxiliary is None:
        return found.init
    centre = found.auxiliary if found.tau is None else found.auxiliary / found.tau
    xp = namespace(centre, found.init, found.fixed, found.lower, found.upper)
    return xp.where(found.fixed, found.init, xp.clip(centre, found.lower, found.upper))


def _with_signal(model: Model, x: Array, inject: Any) -> tuple[Array, np.ndarray]:
    """Also which coordinates hold the signal."""
    layout, roles, is_signal = model.parameter_layout, model.parameter_roles, is_of_interest(model)
    x = namespace(x, roles.fixed).where(is_signal & ~roles.fixed, 0.0, x)
    if inject is None:
        return x, is_signal
    if not isinstance(inject, Mapping):
        inject = dict.fromkeys(map(layout.label, model.poi_coordinates().tolist()), inject)
    x, is_given = layout.assign(x, inject, "inject")
    return x, is_signal | is_given


def _fitted(description: Description, names: list[str], model: Model, x: Array, is_held: np.ndarray) -> Array:
    """`x`, with all that these channels measure fitted to them."""
    part, layout = pruned(description, True, names, None, None), model.parameter_layout
    if not part.used_parameters:
        return x
    own, data = part.model()
    labels, resolved = own.parameter_layout.labels, description.resolved
    at = np.concatenate(
        [
            layout.places[name].ravel()[kept_elements(resolved[name], part.channels)]
            for name in own.parameter_layout.names
        ]
    )
    held = {label: x[index] for label, index in zip(labels, at, strict=True) if is_held[index]}
    best = own.parameter_layout.by_name(fit(own, data, fixed=held).params).values()
    source = np.arange(layout.size)
    source[at] = layout.size + np.arange(len(at))
    xp = namespace(x, list(best))
    return xp.concatenate([x, *(xp.asarray(value).ravel() for value in best)])[source]


def blinded(description: Description, unblind: Any, inject: Any, *, marks: bool = True) -> Description:
    """Without `marks`, the expected counts pass for data."""
    names = open_channels(description, unblind)
    if len(names) == len(description.channels):
        raise InputError("every channel is left open, so there is nothing to blind.")
    # From here on, nothing can depend on the blinded counts.
    hidden = (c if c.name in names else replace(c, observed=np.zeros(c.bins)) for c in description.channels)
    description = changed(description, channels=tuple(hidden))
    model, data = description.model()
    starts = {name: _prefit(found).reshape(found.shape) for name, found in description.resolved.items()}
    x, is_held = _with_signal(
        model, model.parameter_layout.assign(model.parameter_roles.init, starts, "")[0], inject
    )
    if names:
        x = _fitted(description, names, model, x, is_held)
    rates, channels = counts_at(bind(model, data, needs_poi=0)[0].likelihood, x)[1], []
    for channel in description.channels:
        own, rates = namespace(rates).maximum(rates[: channel.bins], 0.0), rates[channel.bins :]
        is_open = channel.name in names
        channels.append(channel if is_open else replace(channel, observed=own, is_blinded=marks))
    return changed(description, channels=tuple(channels))
