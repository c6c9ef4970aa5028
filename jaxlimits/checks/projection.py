"""The fitted intensity of unbinned data along one observable, with the others integrated out."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.fitting.fit import FitResult
from jaxlimits.fitting.fit import fit as best_fit
from jaxlimits.model import inputs
from jaxlimits.model.binding import bind
from jaxlimits.model.constraints import part_at
from jaxlimits.model.distribution_model import DistributionModel
from jaxlimits.model.model import Model, is_of_interest, params_of
from jaxlimits.model.unbinned.distribution import Unbinned
from jaxlimits.model.unbinned.events import Events
from jaxlimits.model.views.view import View
from jaxlimits.numerics import panels
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.spectrum import Spectrum

_MOST_AT_ONCE = 2**20


class Term(NamedTuple):
    whole: Spectrum | Unbinned
    components: dict[str, Spectrum | Unbinned]
    events: Events


class Projection(NamedTuple):
    x: np.ndarray
    total: np.ndarray  # events for a unit of x
    curves: list[np.ndarray]  # the same for each of `components`
    components: list[str]
    counts: np.ndarray  # by bin
    expected: np.ndarray


def _distributions(model: Model, params: Any, data: Any) -> dict[str, tuple[Any, Any]]:
    """The unbinned ones with their data, by the keys that lead to those."""
    found = {}
    for path, part in model.summands():
        own = params if part is model else params_of(part, model, params)
        while isinstance(part, View):
            own, part = part._inward(own), part._inner
        if isinstance(part, DistributionModel):
            terms, structure = part._distributions(own)
            for (keys, term), datum in zip(terms, structure.flatten_up_to(part_at(data, path)), strict=True):
                if isinstance(term, Spectrum | Unbinned):
                    found[".".join(filter(None, [*map(str, path), inputs.dotted(keys)]))] = term, datum
    return found


def _term(whole: Any, data: Any, background: Any = None) -> Term:
    ends = whole._ends if isinstance(whole, Unbinned) else whole.window
    events = jax.device_get(Events(None, None, ends).conform(data, "the data", False))
    if isinstance(whole, Shape):
        whole = float(np.sum(events.weight)) * whole
    if isinstance(whole, Spectrum):
        parts = whole.components if len(whole.components) > 1 else {}
        # The place of an unnamed component is needed only to tell it from another of its shape.
        short = {re.sub(r"^\d+: ", "", name): part for name, part in parts.items()}
        return Term(whole, dict(short if len(short) == len(parts) else parts), events)
    return Term(whole, {} if background is None else {"without signal": background}, events)


def unbinned_terms(model: Any, data: Any, fit: FitResult | None) -> dict[str, Term]:
    if isinstance(model, Spectrum | Shape | Unbinned):
        if fit is not None:
            raise InputError("fit goes with a model. A spectrum or a shape is drawn as it is.")
        return {"": _term(model, data)}
    data = bind(model, data, needs_poi=0)[0].data
    if not _distributions(model, model.init, data):
        raise InputError(
            "this needs a model from distributions, with a spectrum or jl.Unbinned among them. For a binned "
            "one, use jl.plot.yields. With a logpdf of your own, pass its fitted spectrum as the model."
        )
    if fit is not None and not isinstance(fit, FitResult):
        raise InputError(f"fit must be a result of jl.fit, not a {type(fit).__name__}.")
    params, layout = (best_fit(model, data) if fit is None else fit).params, model.parameter_layout
    x, is_given = layout.assign(model.parameter_roles.init, params, "fit")
    if not is_given[layout.order].all():
        raise InputError("fit lacks some parameters of this model.")
    found, null = _distributions(model, layout.unpack(x), data), {}
    # Only a parameter that is bounded at its value for no signal is sure to be a signal, and not a mass.
    roles = model.parameter_roles
    is_signal = is_of_interest(model) & (roles.lower == roles.null) & (roles.null == 0)
    if is_signal.any() and any(isinstance(term, Unbinned) for term, _ in found.values()):
        null = _distributions(model, layout.unpack(np.where(is_signal, 0.0, x)), data)
    return {name: _term(term, datum, null.get(name, [None])[0]) for name, (term, datum) in found.items()}


def _rule_edges(whole: Spectrum | Unbinned) -> list[np.ndarray]:
    """For each observable, the ends of panels that resolve the intensity."""
    if isinstance(whole, Spectrum):
        return [np.unique(whole._edges())]
    if whole._is_product:
        return [np.unique(edges) for edges in whole._own_product()[0]]
    return [np.unique(whole._own_edges(0)[0])]


def _along(part: Spectrum | Unbinned, rules: list[Any], axis: int) -> np.ndarray:
    """At the nodes of one observable's rule, integrated by the rules of the others."""
    intensity: Callable[..., Any] = part.intensity if isinstance(part, Spectrum) else part._intensity
    if not getattr(part, "_is_product", False):
        return np.asarray(intensity(rules[0][0]))
    weights = np.ones(())
    for _, own in rules[:axis] + rules[axis + 1 :]:
        weights = np.multiply.outer(weights, own)
    sums, size = [], max(_MOST_AT_ONCE // weights.size, 1)
    for start in range(0, len(rules[axis][0]), size):
        nodes = [own[start : start + size] if i == axis else own for i, (own, _) in enumerate(rules)]
        grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        values = np.reshape(intensity(grid.reshape(-1, len(nodes))), grid.shape[:-1])
        sums.append(np.moveaxis(values, axis, 0).reshape(-1, weights.size) @ weights.ravel())
    return np.concatenate(sums)


def projected(term: Term, axis: int, bins: np.ndarray) -> Projection:
    edges = _rule_edges(term.whole)
    inner = edges[axis][(bins[0] < edges[axis]) & (edges[axis] < bins[-1])]
    edges[axis] = np.unique(np.concatenate([inner, bins, np.linspace(bins[0], bins[-1], 33)]))
    rules = [tuple(map(np.asarray, panels.nodes_and_weights(own))) for own in edges]
    (x, weights), total = rules[axis], _along(term.whole, rules, axis)
    curves = [_along(part, rules, axis) for part in term.components.values()]
    shown = [
        not np.allclose(curve, total, rtol=1e-9, atol=0) or isinstance(term.whole, Spectrum)
        for curve in curves
    ]
    column = np.reshape(term.events.x, (len(term.events.x), len(edges)))[:, axis]
    return Projection(
        x,
        total,
        [curve for curve, is_shown in zip(curves, shown, strict=True) if is_shown],
        [name for name, is_shown in zip(term.components, shown, strict=True) if is_shown],
        np.histogram(column, bins, weights=term.events.weight)[0],
        np.histogram(x, bins, weights=weights * total)[0],
    )
