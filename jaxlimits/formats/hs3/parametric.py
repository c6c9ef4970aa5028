"""The parts of a likelihood that are no HistFactory channels, as one model."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.declarations import Constraint
from jaxlimits.errors import quoted
from jaxlimits.formats.hs3.constrained import AUXILIARY, ConstrainedModel
from jaxlimits.formats.hs3.data import Edges, axes_of, counts_of, edges_of, events_of, range_of
from jaxlimits.formats.hs3.densities import DensityReader, Term
from jaxlimits.formats.hs3.measurements import Measurement
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.hs3.shapes import Params, flat
from jaxlimits.model.distributions.elementary import Poisson
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.model.unbinned.distribution import Unbinned
from jaxlimits.model.unbinned.events import is_events, room_for
from jaxlimits.shapes import Spectrum
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value


def _binned(terms: list[Term], edges: Edges) -> Poisson:
    def rates(term: Term) -> Value:
        shares = (term.shapes[name].integrate(own) for name, own in edges.items())
        return reduce(lambda rate, share: rate[..., None] * share, shares, jnp.asarray(term.weight, float))

    return Poisson(sum(map(rates, terms)))


def _unbinned(terms: list[Term], windows: Mapping[str, Window], events: float) -> Any:
    if len(windows) == 1:
        return Spectrum([shape * term.weight for term in terms for shape in term.shapes.values()])

    def intensity(x: Value) -> Value:
        return sum(
            term.weight * math.prod(term.shapes[name].pdf(x[..., axis]) for axis, name in enumerate(windows))
            for term in terms
        )

    lower, upper = zip(*windows.values(), strict=True)
    return Unbinned(intensity, lower, upper, room_for(events))


def _events_in(datum: Any) -> float:
    return float(np.sum(datum.weight)) if is_events(datum) else len(np.atleast_1d(datum))


class Parametric:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.names = scope, dict[str, Node]()  # each parameter, with the first that uses it
        self.data: dict[str, Any] = {}
        self.without_yield: list[str] = []  # the data whose total is not predicted
        # Each of the number of events that it must hold, and of the parameters.
        self._distributions: dict[str, Callable[[float, Params], Any]] = {}
        self._constraints: dict[str, Constraint] = {}

    def _add(self, owner: Node, datum: Any, distribution: Callable[[float, Params], Any]) -> None:
        key = owner.name
        while key in self.data or key == AUXILIARY:
            key += "'"
        self.data[key], self._distributions[key] = np.asarray(datum, float), distribution

    def add_events(self, node: Node, data: Node) -> list[Node]:
        """A distribution with its events or its histogram. It gives the constraints that it holds."""
        leaves = self.scope.document.leaves(node)
        windows = {name: range_of(axis, self.scope) for name, axis in axes_of(data).items() if name in leaves}
        if not windows:
            node.fail(f"depends on no axis of the data {quoted(data.name)}.")
        for name in (
            name for name, (lower, upper) in windows.items() if not -math.inf < lower < upper < math.inf
        ):
            data.fail(f'the observable {quoted(name)} needs a finite "min" and "max", here or in a domain.')
        reader = DensityReader(self.scope, windows, self.names)
        density, edges = reader.read(node), None
        if data.type == "binned" or node.type == "bincounts_extended_dist":
            every = edges_of(node if node.type == "bincounts_extended_dist" and "axes" in node else data)
            edges = {name: own for name, own in every.items() if name in windows}
            observed = counts_of(data, every).sum(
                tuple(i for i, name in enumerate(every) if name not in edges)
            )
        else:
            observed = events_of(data, windows)
        # Without a yield of its own, a shape has the observed one, which adds only a constant to ln L.
        scale = 1.0 if density.is_extended else float(len(observed) if edges is None else observed.sum())
        if not density.is_extended:
            self.without_yield.append(data.name)

        def distribution(events: float, p: Params) -> Any:
            terms = [
                Term(
                    scale * weight, {name: own.get(name) or flat(window) for name, window in windows.items()}
                )
                for weight, own in density.terms(p)
            ]
            return _unbinned(terms, windows, events) if edges is None else _binned(terms, edges)

        self._add(data, observed[:, 0] if edges is None and len(windows) == 1 else observed, distribution)
        return reader.constraints

    def take_constraint(self, constraints: Mapping[str, Constraint]) -> bool:
        """Known as a constraint, it gives its parameter a pull and an impact. False if it cannot be one."""
        is_taken = (
            len(constraints) == 1 and constraints.keys() <= self.names.keys() - self._constraints.keys()
        )
        self._constraints |= constraints if is_taken else {}
        return is_taken

    def add_measurement(self, node: Node, measurement: Measurement) -> None:
        self.names |= {name: node for name in measurement.names if name not in self.names}
        self._add(node, measurement.datum, lambda _, p: measurement.distribution(p))

    def model(self, nominal: Mapping[str, float], held: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
        """With its data, and with room for the events in `held`.

        `nominal` has the starts of parameters that the file gives no value.
        """
        parameters = {}
        for name, owner in self.names.items():
            found = self.scope.setting(name, owner, nominal.get(name))
            parameters[name] = Parameter(found.value, found.lower, found.upper, found.is_constant)
        if not parameters:
            self.scope.document.root.fail("a part of its likelihood has no parameters.")
        sized = {key: partial(own, _events_in(held.get(key, ()))) for key, own in self._distributions.items()}
        model = ConstrainedModel(sized, parameters, self._constraints)
        return model, self.data | model.auxiliary_data()
