"""From an HS3 file to a workspace, if it is HistFactory's, and else to a model and its data."""

from functools import partial
from typing import Any

import numpy as np

from jaxlimits.binned.declarations import Constraint, Correlation, Declaration, NormalConstraint
from jaxlimits.binned.description import Description
from jaxlimits.binned.edits.editing import changed
from jaxlimits.errors import quoted, suggestion
from jaxlimits.formats.hs3 import analyses, measurements
from jaxlimits.formats.hs3.conventions import settled
from jaxlimits.formats.hs3.data import axes_of, entries_of, range_of
from jaxlimits.formats.hs3.document import Document
from jaxlimits.formats.hs3.histfactory import Channels
from jaxlimits.formats.hs3.measurements import Measurement, Measurements
from jaxlimits.formats.hs3.nodes import Node, is_number
from jaxlimits.formats.hs3.parametric import Parametric
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.loaded import Loaded
from jaxlimits.model.failure import warn
from jaxlimits.model.model import Poi, poi_names

# A range that reaches this many σ from the mean does not cut a normal distribution.
_UNCUT = 5.0
_LEAST_POSITIVE = 1e-10


def _completed(declared: Declaration, constraint: Constraint | None) -> Declaration:
    is_on_bins = declared.role == "statistical"
    if constraint is None:
        return declared._replace(role="normalisation") if is_on_bins else declared
    if declared.role == "normalisation" and declared.name.lower() == "lumi":
        declared = declared._replace(role="luminosity")
    # The logarithm of the parameter is taken.
    if not isinstance(constraint, NormalConstraint) and declared.lower is not None and declared.init > 0:
        declared = declared._replace(lower=max(declared.lower, min(_LEAST_POSITIVE, declared.init)))
    return declared._replace(constraint=constraint)


class _Likelihood:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.document = scope, scope.document
        self.channels, self.parametric = Channels(scope), Parametric(scope)
        self.single: list[Node] = []  # the distributions of single numbers
        self.constraints: dict[str, Constraint] = {}
        self.correlations: list[Correlation] = []

    def _is_uncut(self, node: Node, axes: dict[str, Node]) -> bool:
        if node.type not in measurements.NORMAL or str(node.peek("x")) not in axes:
            return node.type in measurements.TYPES
        mean, sigma = (self.scope.constant(self.scope.at(node, key), node) for key in ("mean", "sigma"))
        lower, upper = range_of(axes[node.text("x")], self.scope)
        return lower <= mean - _UNCUT * sigma and mean + _UNCUT * sigma <= upper

    def _add_pair(self, node: Node, reference: Any, likelihood: Node) -> None:
        document, factors = self.document, self.document.factors(node)
        data = None if is_number(reference) else document.named(document.data, reference, "data", likelihood)
        if data is not None:
            document.use(data)
        if data is None or (data.type == "point" and "axes" not in data):
            if node.type not in measurements.TYPES or not isinstance(node.peek("x"), str):
                likelihood.fail(f"has no data with axes for the distribution {quoted(node.name)}. Add them.")
            self.scope.observe(
                node.text("x"), float(reference) if data is None else data.number("value"), node
            )
            self.single.append(node)
            return
        observables = axes_of(data)
        main = [
            f
            for f in factors
            if f.type == "histfactory_dist" or not document.leaves(f).isdisjoint(observables)
        ]
        if [factor.type for factor in main] == ["histfactory_dist"]:
            self.channels.add(main[0], data)
            self.single += [factor for factor in factors if factor is not main[0]]
            return
        is_one_entry = data.type == "point" or (data.type == "unbinned" and len(data.listed("entries")) == 1)
        if is_one_entry and main and all(self._is_uncut(factor, observables) for factor in main):
            columns, weights = entries_of(data)
            if weights[0] != 1:
                data.fail("a single measurement must have no weight.")
            for name, column in columns.items():
                self.scope.observe(name, float(column[0]), data)
            self.single += factors
            return
        self.single += self.parametric.add_events(node, data)

    def add(self, analysis: analyses.Analysis) -> None:
        settings, likelihood = analysis
        names, data = likelihood.names("distributions"), likelihood.listed("data")
        if not names or len(names) != len(data):
            likelihood.fail('needs "distributions", and an entry in "data" for each.')
        for name, reference in zip(names, data, strict=True):
            self._add_pair(self.document.distribution(name, likelihood), reference, likelihood)
        for owner, key in ((likelihood, "aux_distributions"), (settings, "aux_likelihood_terms")):
            self.single += [self.document.distribution(name, owner) for name in owner.names(key)]
        for name in list(self.channels.stated):
            self._replace_by_usual_name(name)

    def _replace_by_usual_name(self, name: str) -> None:
        """ROOT takes a distribution of the usual name in place of the one that a modifier would make."""
        document = self.document
        doubt = (
            f"ROOT takes it in place of the constraint that a modifier gives {quoted(name)}, and others do "
            'not. Rename it, or name it in the modifier\'s "constraints".'
        )
        for usual in (f"{name}Constraint", f"{name}_constraint"):
            node = document.distributions.get(usual)
            if node is not None and settled(document.conventions.finds_constraints_by_name, node, doubt):
                self.single.append(document.use(node))
                self.channels.stated.pop(name, None)

    def _take_constraints(self, measurement: Measurement) -> bool:
        """False if the binned core cannot hold them."""
        declared, names = self.channels.declared, measurement.constraints
        if not names or any(name not in declared or name in self.constraints for name in names):
            return False
        if measurement.correlation is not None:
            if any(declared[name].role == "statistical" for name in names):
                return False
            self.correlations.append(measurement.correlation)
        self.constraints |= names
        return True

    def constrain(self) -> None:
        """Each distribution counts once, however many channels name it."""
        outer = dict.fromkeys([*self.single, *self.channels.named])
        nodes = {factor.name: factor for node in outer for factor in self.document.factors(node)}
        reader = Measurements(self.scope, self.channels.declared.keys() | self.parametric.names.keys())
        self.constraints, measured = dict(self.channels.stated), set[str]()
        for node in nodes.values():
            if node.type == "uniform_dist":
                node.pass_over("x")
                continue
            measurement = reader.of(node)
            measured.update(measurement.names)
            if self._take_constraints(measurement) or self.parametric.take_constraint(
                measurement.constraints
            ):
                continue
            # ROOT keeps the constraint of a held parameter that nothing else uses. It is a constant.
            if not self.scope.is_constant(measurement.names) or any(
                n in reader.used for n in measurement.names
            ):
                self.parametric.add_measurement(node, measurement)
        doubt = (
            "states no constraint. ROOT up to 6.40 and pyhs3 add a normal one, and the standard none. Add "
            '"constraint": "Gauss", or "constraints": [null] to leave it free.'
        )
        for name, modifier in self.channels.unstated.items():
            is_open = name not in measured and name not in self.constraints
            if is_open and settled(self.document.conventions.constrains_systematics, modifier, doubt):
                self.constraints[name] = NormalConstraint()

    def description(self, name: str) -> Description:
        declared = (_completed(own, self.constraints.get(key)) for key, own in self.channels.declared.items())
        return Description(
            tuple(self.channels.channels), tuple(declared), None, tuple(self.correlations), name
        )


def measurement_names(source: Any) -> list[str]:
    return list(analyses.offered(Document.read(source)))


def read(source: Any, *, measurement: str | None = None, poi: Poi = None) -> Description | Loaded:
    """`poi` is left free, for the caller to make it the parameter of interest."""
    return built_from(Document.read(source), measurement, poi)


def built_from(document: Document, measurement: str | None, poi: Poi) -> Description | Loaded:
    name, analysis = analyses.chosen(document, measurement)
    document.use(analysis.settings).pass_over("prior")
    document.use(analysis.likelihood)
    if "prior" in analysis.settings:
        warn(
            f"{analysis.settings.place}: its prior is no part of the likelihood, and is not read. "
            "For a Bayesian result, pass the prior to jl.Bayesian."
        )
    parts = _Likelihood(scope := Scope(document, analysis.settings, poi_names(poi)))
    with np.errstate(over="ignore", invalid="ignore"):
        parts.add(analysis)
        parts.constrain()
    document.require_all_read()
    known = parts.channels.declared | parts.parametric.names
    for missing in (own for own in scope.poi if own not in known):
        analysis.settings.fail(
            f"its likelihood has no parameter {quoted(missing)}. {suggestion(missing, known)}"
        )
    poi, binned = scope.poi[0] if len(scope.poi) == 1 else scope.poi or None, parts.description(name)
    if binned.channels and not parts.parametric.data:
        return changed(binned, poi=poi)
    parametric = parts.parametric
    make = partial(parametric.model, {own.name: own.init for own in binned.parameters})
    return Loaded.of(make, parametric.data, binned, tuple(parametric.without_yield)).with_poi(poi)
