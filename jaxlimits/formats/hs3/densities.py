"""Mixtures and products of shapes. Each becomes a sum of weight × a shape in each observable."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping

import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.hs3.conventions import settled
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.hs3.shapes import AS_HIGH_AS_ROOFITS, TYPES, Params, ShapeReader, flat
from jaxlimits.formats.hs3.terms import Density, Term, conditional, joint, product_in, single, summed, times
from jaxlimits.shapes.folded import convolution
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value

# docs/other-formats.md states this.
MAX_SHAPES = 500

_EXTENDED = ("rate_extended_dist", "bincounts_extended_dist", "extend_pdf")
_COMPOSITE = ("mixture_dist", "product_dist", "efficiency_product_pdf_dist", "fft_conv_pdf", "CMS::multi_pdf")
# The share of its range by which RooFit widens the observable of a convolution.
_BUFFER = 0.1


class DensityReader:
    """It gathers the parameters' names, and the factors that have no observable, which are constraints."""

    def __init__(self, scope: Scope, windows: Mapping[str, Window], names: dict[str, Node]) -> None:
        self.scope, self.windows, self.constraints = scope, windows, list[Node]()
        self.penalties: dict[Node, Callable[[Params], Value]] = {}  # of each choice among distributions
        self._shapes = ShapeReader(scope, windows, names)
        self.of_parameters = self._shapes.of_parameters
        self._read: dict[tuple[Node, frozenset[str]], Density] = {}
        self._given = frozenset[str]()  # the observables that the present factor is conditional on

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
                term for c, part in zip(values, parts, strict=True) for term in times(c, part.normalised(p))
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
        factors = {
            factor: document.leaves(factor).intersection(self.windows) for factor in document.factors(node)
        }
        for factor, own in factors.items():
            if not own:
                self.constraints.append(factor)
                continue
            given = [name for other in factors.values() if other < own for name in other]
            whole = self._read_given(factor, given if document.conventions.conditions_factors else ())
            for part in whole.factors or [whole]:
                groups.setdefault(part.observables, []).append(part)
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
            parts += [product_in(min(own), self.windows[min(own)], group)] if is_repeated else group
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
            return times(rate.evaluate(p) / share, normalised)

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
            if not isinstance(shape, Shape):
                raise InputError("a yield within a range is not supported for a conditional distribution.")
            share = share * shape.integrate(np.array(ends))[0]
        return share

    def _with_efficiency(self, node: Node) -> Density:
        part, efficiency = self._inner(node["pdf"], node), self._shapes.efficiency(node)
        name = efficiency.observable
        if not part.observables <= {name} or part.is_extended:
            node.fail('its "pdf" must have only the observable of its efficiency, and not be extended.')
        return product_in(name, self.windows[name], [part], efficiency)

    def _read_given(self, node: Node, observables: Iterable[str]) -> Density:
        outer, self._given = self._given, self._given.union(observables)
        found = self.read(node)
        self._given = outer
        return found

    def _convolution(self, node: Node) -> Density:
        """As RooFit's, it is cyclic on a widened range, and the second distribution lies about zero."""
        if (name := node.text("conv_var")) not in self.windows:
            node.fail('its "conv_var" must be an axis of its data.')
        node.pass_over("ipOrder")
        lower, upper = window = self.windows[name]
        margin = (upper - lower) / 2 * (node.number("buffer") if "buffer" in node else _BUFFER)
        half = (upper - lower) / 2 + margin
        wide, parts = ((lower - margin, upper + margin), (-half, half)), []
        for key, own in zip(("pdf1", "pdf2"), wide, strict=True):
            factor = self.scope.document.distribution(node[key], node)
            if self.scope.document.leaves(factor) & self.windows.keys() != {name} or self._shapes.is_widened:
                node.fail("only two distributions of one observable can be convolved, and only once.")
            reader = DensityReader(self.scope, {name: own}, self._shapes.names)
            reader._shapes.is_widened = True
            parts.append(reader.read(factor))

        def shape(p: Params) -> Shape:
            curves = [summed(part.normalised(p), name, own) for part, own in zip(parts, wide, strict=True)]
            return convolution(curves[0], curves[1], window)

        return single(name, shape, 1 + sum(part.size for part in parts))

    def choices(self, node: Node) -> list[tuple[Callable[[Params], Value], Node]]:
        """The distributions among which a node chooses, each with a weight of 1 or 0; or else the node."""
        if node.type != "CMS::multi_pdf":
            return [(lambda _: 1.0, node)]
        index, names = self._shapes.of_parameters(self.scope.at(node, "index"), node), node.names("pdfs")
        penalties = node.numbers("penalties", len(names))
        self.penalties[node] = lambda p: (index.evaluate(p) == np.arange(len(names))) @ jnp.asarray(penalties)

        def weight_of(choice: int) -> Callable[[Params], Value]:
            return lambda p: jnp.where(index.evaluate(p) == choice, 1.0, 0.0)

        return [(weight_of(k), self.scope.document.distribution(name, node)) for k, name in enumerate(names)]

    def _choice(self, node: Node) -> Density:
        parts = [(weight, self.read(own)) for weight, own in self.choices(node)]
        if not parts or any(part.is_extended for _, part in parts):
            node.fail("needs distributions that are not extended.")

        def terms(p: Params) -> list[Term]:
            return [term for weight, part in parts for term in times(weight(p), part.terms(p))]

        observables = frozenset[str]().union(*(part.observables for _, part in parts))
        return Density(terms, observables, size=sum(part.size for _, part in parts))

    def _shape(self, node: Node) -> Density:
        read = self._shapes.read(node, self._given)
        name, shape, given = read
        others = [other for other in given if other not in self._given]
        if node.type == "weighted_sum_dist" and node.flag("extended", False):
            if given:
                node.fail("an extended sum of functions must have one observable.")
            return Density(
                lambda p: [Term(1 / (own := shape(p))._scale, {name: own})], frozenset([name]), True
            )
        if not others:
            return conditional(read) if given else single(name, shape)
        if len(given) > 1 or node.type not in AS_HIGH_AS_ROOFITS:
            node.fail(
                f"its arguments depend on the observable {quoted(others[0])}. For this type that is "
                "supported only in a product that makes it conditional."
            )
        return joint(read, self.windows[others[0]])

    def _density(self, node: Node) -> Density:
        readers = self._mixture, self._product, self._with_efficiency, self._convolution, self._choice
        if node.type in _COMPOSITE:
            return readers[_COMPOSITE.index(node.type)](node)
        if node.type in _EXTENDED:
            return self._extended(node)
        if node.type == "conditional_dist":
            return self._read_given(self.scope.document.distribution(node["pdf"], node), node.names("given"))
        if node.type == "uniform_dist":
            node.pass_over("x")
            return Density(lambda _: [Term(1.0, {})], frozenset())
        if node.type not in TYPES:
            known = suggestion(node.type, (*TYPES, *_COMPOSITE, *_EXTENDED))
            node.fail(
                f"the type {quoted(node.type)} is not supported here. Write it as a generic_dist. {known}"
            )
        return self._shape(node)

    def read(self, node: Node) -> Density:
        if (key := (node, self._given)) not in self._read:
            self.scope.document.leaves(node)
            self._read[key] = self._density(node)
            if self._read[key].size > MAX_SHAPES:
                node.fail(f"multiplied out, it has more terms than the limit of {MAX_SHAPES}.")
        return self._read[key]
