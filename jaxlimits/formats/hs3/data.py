"""Axes, histograms and events."""

import math
from typing import Any

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.errors import quoted
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope

# docs/other-formats.md states this.
MAX_EVENTS = 10**7

Edges = dict[str, np.ndarray]


def axes_of(node: Node) -> dict[str, Node]:
    axes = node.by_name("axes", "axis")
    if len(axes) != len(node.listed("axes")):
        node.fail("has an axis twice.")
    for axis in (axis for axis in axes.values() if "categories" in axis):
        axis.fail("an axis of categories is not supported. Give each category its own data and distribution.")
    # A range or bins count only where they are needed. ROOT adds the observable's last value.
    for axis in axes.values():
        axis.pass_over("min", "max", "nbins", "edges", "value")
    return axes


def _edges(axis: Node) -> np.ndarray:
    if "edges" in axis:
        edges = axis.numbers("edges")
    elif (bins := axis.number("nbins")).is_integer() and 1 <= bins <= limits.MAX_BINS:
        edges = np.linspace(axis.number("min"), axis.number("max"), int(bins) + 1)
    else:
        axis.fail(f'"nbins" must be a whole number from 1 to the limit of {limits.MAX_BINS:,}.')
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        axis.fail("the edges of its bins must rise.")
    implied = {"min": edges[0], "max": edges[-1], "nbins": len(edges) - 1}
    for key, value in implied.items():
        if key in axis and abs(axis.number(key) - value) > 1e-3 * min(np.diff(edges).min(), 1.0):
            axis.fail(
                f'its {quoted(key)} contradicts its "edges", by which it is {value:g}. Correct one of them.'
            )
    return edges


def shape_of(edges: Edges) -> tuple[int, ...]:
    return tuple(len(own) - 1 for own in edges.values())


def edges_of(node: Node) -> Edges:
    axes = axes_of(node)
    if not 1 <= len(axes) <= 8:
        node.fail('needs 1 to 8 "axes".')
    edges = {name: _edges(axis) for name, axis in axes.items()}
    if math.prod(shape_of(edges)) > limits.MAX_BINS:
        node.fail(f"has more bins than the limit of {limits.MAX_BINS:,}.")
    return edges


def range_of(axis: Node, scope: Scope) -> tuple[float, float]:
    """That of an axis of data. ROOT states it only in the domain."""
    setting = scope.settings.get(axis.name)
    if "edges" in axis:
        return float(_edges(axis)[0]), float(_edges(axis)[-1])
    stated = (None, None) if setting is None else (setting.lower, setting.upper)
    lower, upper = (
        end if own is None else own for own, end in zip(stated, (-math.inf, math.inf), strict=True)
    )
    return axis.bound("min", lower), axis.bound("max", upper)


def entries_of(data: Node) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The column of each axis, and the weights."""
    axes = axes_of(data)
    if data.type == "point":
        return {name: np.array([data.number("value")]) for name in axes}, np.ones(1)
    if data.type != "unbinned":
        data.fail(f'the type {quoted(data.type)} is not supported here. Use "binned", "unbinned" or "point".')
    if "entries" not in data:
        data.fail('needs "entries".')
    if (count := len(data.listed("entries"))) > MAX_EVENTS:
        data.fail(f"has more events than the limit of {MAX_EVENTS:,}.")
    entries = data.numbers("entries", count, len(axes))
    weights = data.numbers("weights", count) if "weights" in data else np.ones(count)
    return dict(zip(axes, entries.T, strict=True)), weights


def _require_inside(data: Node, name: str, column: np.ndarray, ends: tuple[float, float]) -> None:
    if (outside := (column < ends[0]) | (column > ends[1])).any():
        index = int(np.argmax(outside))
        data.fail(
            f"entry {index} has {quoted(name)} = {column[index]:g}, outside {ends[0]:g} to {ends[1]:g}."
        )


def events_of(data: Node, windows: dict[str, tuple[float, float]]) -> Any:
    """A row of events, or a column for each of several windows. A whole weight is that many events.

    With other weights, they are a dict with "x" and "weight".
    """
    columns, weights = entries_of(data)
    for name, window in windows.items():
        _require_inside(data, name, columns[name], window)
    events = np.stack([columns[name] for name in windows], axis=1)
    events = events[:, 0] if len(windows) == 1 else events
    if (weights % 1 != 0).any() or (weights < 0).any():
        return {"x": events, "weight": weights}
    if weights.sum() > MAX_EVENTS:
        data.fail(f"has more events than the limit of {MAX_EVENTS:,}.")
    return np.repeat(events, weights.astype(int), axis=0)


def counts_of(data: Node, edges: Edges) -> np.ndarray:
    """In the shape of these bins. ROOT writes some histograms as weighted events at the bins' centres."""
    names = list(axes_of(data)) if "axes" in data else list(edges)
    # Some writers name the one axis of a channel and that of its data differently.
    names = list(edges) if len(names) == len(edges) == 1 else names
    if sorted(names) != sorted(edges):
        data.fail(f"its axes must be {', '.join(map(quoted, edges))}, as those of its distribution.")
    ordered = {name: edges[name] for name in names}
    if data.type == "binned":
        for own, wanted in (
            zip(edges_of(data).values(), ordered.values(), strict=True) if "axes" in data else ()
        ):
            if len(own) != len(wanted) or (abs(own - wanted) > 1e-3 * np.diff(wanted).min()).any():
                data.fail("has other bins than its distribution.")
        counts = data.numbers("contents", math.prod(shape_of(ordered))).reshape(shape_of(ordered))
    else:
        columns, weights = entries_of(data)
        if len(columns) != len(ordered):
            data.fail('needs "axes".')
        for (name, column), own in zip(columns.items(), ordered.values(), strict=True):
            _require_inside(data, name, column, (own[0], own[-1]))
        counts = np.histogramdd(np.stack([*columns.values()], axis=1), [*ordered.values()], weights=weights)[
            0
        ]
    if (counts < 0).any():
        data.fail(f"bin {np.argmax(counts < 0)} has a negative count.")
    return counts.transpose([names.index(name) for name in edges])
