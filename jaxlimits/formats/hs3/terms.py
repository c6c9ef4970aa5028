"""A density as a sum of terms, each of which is a weight times a shape in each observable."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import jax

from jaxlimits import shapes
from jaxlimits.errors import InputError
from jaxlimits.formats.hs3.shapes import Curve, Params, ReadShape
from jaxlimits.shapes import folded
from jaxlimits.shapes.custom import Marked
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value


class Conditional(NamedTuple):
    """A shape that depends on other observables, as through a width for each event."""

    read: ReadShape
    params: Params

    def pdf_given(self, columns: Mapping[str, Value]) -> Value:
        def at(event: dict[str, Value]) -> Value:
            return self.read.make({**self.params, **event}).pdf(event[self.read.observable])

        return jax.vmap(at)(dict(columns))


class Term(NamedTuple):
    weight: Value
    shapes: dict[
        str, Any
    ]  # each a `Shape` or a `Conditional`. It is flat in an observable that it leaves out.


class Density(NamedTuple):
    terms: Callable[[Params], list[Term]]
    observables: frozenset[str]
    is_extended: bool = False  # the weights are yields, and else they add up to one
    size: int = 1  # a bound on the shapes that it makes
    factors: tuple["Density", ...] = ()  # whose product it is, if a larger product must see them

    def normalised(self, p: Params) -> list[Term]:
        terms = self.terms(p)
        total = sum(term.weight for term in terms) if self.is_extended else 1.0
        return [Term(term.weight / total, term.shapes) for term in terms] if self.is_extended else terms


def times(weight: Value, terms: list[Term]) -> list[Term]:
    return [Term(weight * term.weight, term.shapes) for term in terms]


def single(name: str, shape: Callable[[Params], Shape], size: int = 1) -> Density:
    return Density(lambda p: [Term(1.0, {name: shape(p)})], frozenset([name]), size=size)


def conditional(read: ReadShape) -> Density:
    return Density(
        lambda p: [Term(1.0, {read.observable: Conditional(read, p)})], frozenset([read.observable])
    )


def joint(read: ReadShape, window: Window) -> Density:
    """A curve that is normalised over its observable and the one that it is given, which has this window."""
    (other,) = read.given

    def marginal(p: Params) -> Shape:
        return shapes.Custom(jax.vmap(lambda value: 1 / read.make({**p, other: value})._scale), window)

    def terms(p: Params) -> list[Term]:
        return [Term(1.0, {read.observable: Conditional(read, p), other: marginal(p)})]

    factors = conditional(read), single(other, marginal)
    return Density(terms, frozenset([read.observable, other]), size=2, factors=factors)


def summed(terms: list[Term], name: str, window: Window) -> folded.Curve:
    """Of terms in one observable."""
    own = [term.shapes[name] for term in terms if term.shapes]
    if not all(isinstance(shape, Shape) for shape in own):
        raise InputError("a conditional distribution cannot be multiplied by another of its own observable.")

    def density(x: Value) -> Value:
        span = window[1] - window[0]
        return sum(weight * (found[name].pdf(x) if found else 1 / span) for weight, found in terms)

    return folded.Curve(density, window, [points for shape in own for points in shape._landmarks()])


def product_in(name: str, window: Window, parts: list[Density], efficiency: Curve | None = None) -> Density:
    """Of densities in one observable, which must be normalised again."""

    def factor(terms: list[Term]) -> folded.Curve:
        curve = summed(terms, name, window)
        if len(terms) > 1 or not terms[0].shapes:
            return curve
        # The scale of a single shape cancels. Only its flaws must show.
        shape = terms[0].shapes[name]
        scale = jax.lax.stop_gradient(shape._scale)
        return curve._replace(density=lambda x: scale * shape._curve(x)) if shape.window == window else curve

    def shape(p: Params) -> Shape:
        curves = [factor(part.normalised(p)) for part in parts]
        if efficiency is not None:
            curves.append(folded.Curve(lambda x: efficiency.values(p, x), window, efficiency.points(p)))
        marks = [points for curve in curves for points in curve.features]
        return Marked(lambda x: reduce(mul, (curve.density(x) for curve in curves)), window, marks)

    return single(name, shape, 1 + sum(part.size for part in parts))
