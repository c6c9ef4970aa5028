"""The parts of a likelihood that are no HistFactory channels, as one model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxlimits.binned.declarations import Constraint
from jaxlimits.formats.hs3.constrained import AUXILIARY, ConstrainedModel
from jaxlimits.formats.hs3.densities import DensityReader
from jaxlimits.formats.hs3.measurements import Measurement
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.observed import Observed, events_in
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.hs3.shapes import Params
from jaxlimits.formats.hs3.terms import times
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.tracing.trees import Value


def _each(distributions: Mapping[str, Callable[[Params], Any]], p: Params) -> dict[str, Any]:
    return {key: own(p) for key, own in distributions.items()}


class Parametric:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.names = scope, dict[str, Node]()  # each parameter, with the first that uses it
        self.data: dict[str, Any] = {}
        self.without_yield: list[str] = []  # the data whose total is not predicted
        # Each of the number of events that it must hold, and of the parameters.
        self._distributions: dict[str, Callable[[float, Params], Any]] = {}
        self._constraints: dict[str, Constraint] = {}
        self._penalties: list[Callable[[Params], Value]] = []
        self._is_generative = True

    def _add(self, owner: Node, datum: Any, distribution: Callable[[float, Params], Any]) -> None:
        key = owner.name
        while key in self.data or key == AUXILIARY:
            key += "'"
        self.data[key] = datum if isinstance(datum, dict) else np.asarray(datum, float)
        self._distributions[key] = distribution

    def add_events(self, node: Node, data: Node) -> list[Node]:
        """A distribution with its events or its histogram. It gives the constraints that it holds."""
        observed = Observed.of(data, self.scope, node)
        reader = DensityReader(self.scope, observed.windows, self.names)
        density = reader.read(node)
        # Without a yield of its own, a shape has the observed one, which adds only a constant to ln L.
        scale = 1.0 if density.is_extended else observed.total
        if not density.is_extended:
            self.without_yield.append(data.name)
        self._add(
            data, observed.values, lambda room, p: observed.distribution(times(scale, density.terms(p)), room)
        )
        self._penalties += reader.penalties.values()
        self._is_generative &= not observed.is_at_centres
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
            parameters[name] = Parameter(
                found.value, found.lower, found.upper, found.is_constant, choices=found.choices
            )
        if not parameters:
            self.scope.document.root.fail("a part of its likelihood has no parameters.")
        sized = {key: partial(own, events_in(held.get(key, ()))) for key, own in self._distributions.items()}
        model = ConstrainedModel(
            partial(_each, sized), parameters, self._constraints, self._penalties, self._is_generative
        )
        return model, self.data | model.auxiliary_data()
