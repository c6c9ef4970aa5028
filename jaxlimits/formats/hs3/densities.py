"""Mixtures and products of shapes. Each becomes a sum of weight × a shape in each observable."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits import shapes
from jaxlimits.errors import quoted, suggestion
from jaxlimits.formats.hs3.conventions import settled
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.hs3.shapes import TYPES, Params, ShapeReader, even_points, flat
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value

# docs/other-formats.md states this.
MAX_SHAPES = 500

_EXTENDED = ("rate_extended_dist", "bincounts_extended_dist", "extend_pdf")
_COMPOSITE = ("mixture_dist", "product_dist", "efficiency_product_pdf_dist", *_EXTENDED)


class Term(NamedTuple):
    weight: Value
    shapes: dict[str, Shape]  # it is flat in an observable that it leaves out


class Density(NamedTuple):
    terms: Callable[[Params], list[Term]]
    observables: frozenset[str]
    is_extended: bool = False  # the weights are yields, and else they add up to one
    size: int = 1  # a bound on the shapes that it makes

    def normalised(self, p: Params) -> list[Term]:
        terms = self.terms(p)
        total = sum(term.weight for term in terms) if self.is_extended else 1.0
        return [Term(term.weight / total, term.shapes) for term in terms] if self.is_extended else terms


def _times(weight: Value, terms: list[Term]) -> list[Term]:
    return [Term(weight * term.weight, term.shapes) for term in terms]


def _product_in(
    name: str,
    window: Window,
    parts: list[Density],
    efficiency: Callable[[Params, Value], Value] | None = None,
) -> Density:
    """Of densities in one observable, which must be normalised again."""

    def terms(p: Params) -> list[Term]:
        sums, span = [part.normalised(p) for part in parts], window[1] - window[0]

        def curve(x: Value) -> Value:
            heights = (sum(w * (own[name].pdf(x) if own else 1 / span) for w, own in part) for part in sums)
            return math.prod(heights) * (1.0 if efficiency is None else efficiency(p, x))

        features = [f for part in sums for term in part for s in term.shapes.values() for f in s._features()]
        points = jnp.concatenate([even_points(window), *features])
        return [Term(1.0, {name: shapes.Custom(curve, window, points=points)})]

    return Density(terms, frozenset([name]), size=1 + sum(part.size for part in parts))


class DensityReader:
    """It gathers the parameters' names, and the factors that have no observable, which are constraints."""

    def __init__(self, scope: Scope, windows: Mapping[str, Window], names: dict[str, Node]) -> None:
        self.scope, self.windows, self.constraints = scope, windows, list[Node]()
        self._shapes, self._read = ShapeReader(scope, windows, names), dict[Node, Density]()

    def _inner(self, name: object, owner: Node) -> Density:
        return self.read(self.scope.document.distribution(name, owner))

    def _mixture(self, node: Node) -> Density:
        parts = [self._inner(name, node) for name in node.names("summands")]
        weights = [self._shapes.of_parameters(own, node) for own in self.scope.each(node, "coefficients")]
        are_yields = bool(parts) and not weights and all(part.is_extended for part in parts)
        if not are_yields and (not parts or len(parts) - len(weights) not in (0, 1)):
            node.fail('needs "summands", and as many "coefficients" or one fewer.')
        is_complete = are_yields or len(weights) == len(parts)
        if node.flag("extended", False) and not is_complete:
            node.fail("an extended mixture needs a coefficient for each summand.")

        def terms(p: Params) -> list[Term]:
            if are_yields:
                return [term for part in parts for term in part.terms(p)]
            values = [weight.evaluate(p) for weight in weights]
            values += [] if is_complete else [1.0 - sum(values)]
            return [
                term for c, part in zip(values, parts, strict=True) for term in _times(c, part.normalised(p))
            ]

        observables = frozenset[str]().union(*(part.observables for part in parts))
        made = Density(terms, observables, is_complete, sum(part.size for part in parts))
        self._check_mixed_variables(node)
        if is_complete and not self._is_extended(node):
            return made._replace(terms=made.normalised, is_extended=False)
        return made

    def _is_extended(self, mixture: Node) -> bool:
        if "extended" in mixture:
            return mixture.flag("extended", True)
        doubt = 'ROOT takes its coefficients as yields, and pyhs3 as shares. State "extended".'
        return settled(self.scope.document.conventions.extends_mixtures, mixture, doubt)

    def _check_mixed_variables(self, mixture: Node) -> None:
        """Accept the keys that only repeat what the summands and the coefficients say."""
        mixture.pass_over("x")
        # RooFit lists the observables over which the coefficients hold, and pyhs3 those that it adds up.
        stated = {name for names in mixture.names("ref_coef_norm") for name in names.split(",")}
        if stated and stated not in (set(self.windows), set(map(str, mixture.listed("coefficients")))):
            mixture.fail('its "ref_coef_norm" must list all its observables or all its coefficients.')

    def _product(self, node: Node) -> Density:
        document, groups = self.scope.document, dict[frozenset[str], list[Density]]()
        for factor in document.factors(node):
            if document.leaves(factor).isdisjoint(self.windows):
                self.constraints.append(factor)
            else:
                groups.setdefault((part := self.read(factor)).observables, []).append(part)
        observables = frozenset[str]().union(*groups)
        if sum(map(len, groups)) > len(observables) or any(
            len(own) > 1 < len(g) for own, g in groups.items()
        ):
            node.fail("its factors share some of several observables, which is not supported.")
        extended = [part for group in groups.values() for part in group if part.is_extended]
        if len(extended) > 1:
            node.fail("only one of its factors may be extended.")
        parts = []
        for own, group in groups.items():
            is_repeated = len(group) > 1 and own
            parts += [_product_in(min(own), self.windows[min(own)], group)] if is_repeated else group
        is_lost = bool(extended) and not any(part is extended[0] for part in parts)

        def terms(p: Params) -> list[Term]:
            scale = sum(term.weight for term in extended[0].terms(p)) if is_lost else 1.0
            return [
                Term(
                    scale * math.prod(t.weight for t in row), {k: s for t in row for k, s in t.shapes.items()}
                )
                for row in itertools.product(*(part.terms(p) for part in parts))
            ]

        return Density(terms, observables, bool(extended), math.prod(part.size for part in parts))

    def _extended(self, node: Node) -> Density:
        part = self._inner(node[node.key_among("dist", "distribution", "pdf")], node)
        rate = self._shapes.of_parameters(self.scope.at(node, node.key_among("rate", "norm")), node)
        inner = self._range(node) if "range" in node else {}

        def terms(p: Params) -> list[Term]:
            normalised = part.normalised(p)
            share = sum(self._share(term, inner) for term in normalised) if inner else 1.0
            return _times(rate.evaluate(p) / share, normalised)

        return part._replace(terms=terms, is_extended=True)

    def _range(self, node: Node) -> dict[str, Window]:
        """The part of each observable's range in which RooFit's `RooExtendPdf` counts its yield."""
        document = self.scope.document
        name = node.text("range")
        if name not in document.domains:
            node.fail(
                f'its yield is that within the "range" {quoted(name)}, which the file does not define. Add '
                "a product_domain of that name with the observable's ends, as ROOT 6.38 does."
            )
        domain = document.domains[name]
        if domain.text("type", "product_domain") != "product_domain":
            domain.fail(f"the type {quoted(domain.type)} is not supported. Use a product_domain.")
        found = {}
        for axis in document.use(domain).children("axes", "axis"):
            lower, upper = self.windows.get(axis.name, (-math.inf, math.inf))
            ends = axis.bound("min", lower), axis.bound("max", upper)
            if not lower <= ends[0] < ends[1] <= upper:
                axis.fail(f"as the range of a yield, it must lie within the data's {lower:g} to {upper:g}.")
            if axis.name in self.windows:
                found[axis.name] = ends
        if not found:
            domain.fail("as the range of a yield, it needs an axis that is an observable of the data.")
        return found

    def _share(self, term: Term, inner: Mapping[str, Window]) -> Value:
        """The integral of a term within these ends."""
        share = term.weight
        for name, ends in inner.items():
            shape = term.shapes.get(name) or flat(self.windows[name])
            share = share * shape.integrate(np.array(ends))[0]
        return share

    def _with_efficiency(self, node: Node) -> Density:
        part, (name, efficiency) = (
            self._inner(node["pdf"], node),
            self._shapes.curve(self.scope.at(node, "eff"), node),
        )
        if not part.observables <= {name} or part.is_extended:
            node.fail('its "pdf" must have only the observable of its efficiency, and not be extended.')
        return _product_in(name, self.windows[name], [part], efficiency)

    def _density(self, node: Node) -> Density:
        if node.type in _COMPOSITE:
            readers = dict(
                zip(_COMPOSITE, (self._mixture, self._product, self._with_efficiency), strict=False)
            )
            return readers.get(node.type, self._extended)(node)
        if node.type == "uniform_dist":
            node.pass_over("x")
            return Density(lambda _: [Term(1.0, {})], frozenset())
        if node.type not in TYPES:
            known = suggestion(node.type, (*TYPES, *_COMPOSITE))
            node.fail(
                f"the type {quoted(node.type)} is not supported here. Write it as a generic_dist. {known}"
            )
        name, shape = self._shapes.read(node)
        return Density(lambda p: [Term(1.0, {name: shape(p)})], frozenset([name]))

    def read(self, node: Node) -> Density:
        if node not in self._read:
            self.scope.document.leaves(node)
            self._read[node] = self._density(node)
            if self._read[node].size > MAX_SHAPES:
                node.fail(f"multiplied out, it has more terms than the limit of {MAX_SHAPES}.")
        return self._read[node]
