"""The distributions of one observable, as those of `jl.shapes`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlimits import shapes
from jaxlimits.errors import quoted
from jaxlimits.formats.formulas import Expression
from jaxlimits.formats.hs3.conventions import settled
from jaxlimits.formats.hs3.data import edges_of, shape_of
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value

Params = Mapping[str, Value]
# In σ: where the panels of a peak end.
_ACROSS_A_PEAK = np.arange(-8.0, 9.0, 2.0)
# A formula does not say where its peaks are, so it is integrated over this many even panels.
_FORMULA_PANELS = 128


def _split_normal(mean: Value, below: Value, above: Value, window: Window) -> Shape:
    def curve(x: Value) -> Value:
        return jnp.exp(-0.5 * ((x - mean) / jnp.where(x < mean, below, above)) ** 2)

    return shapes.Custom(
        curve, window, points=mean + _ACROSS_A_PEAK * jnp.where(_ACROSS_A_PEAK < 0, below, above)
    )


def _log_normal(mu: Value, sigma: Value, window: Window) -> Shape:
    def curve(x: Value) -> Value:
        positive = jnp.where(x > 0, x, 1.0)
        return jnp.where(x > 0, jnp.exp(-0.5 * ((jnp.log(positive) - mu) / sigma) ** 2) / positive, 0.0)

    return shapes.Custom(curve, window, points=jnp.exp(mu + sigma * np.arange(-8.0, 8.5, 0.5)))


def _double_ball(m0: Value, low: Value, high: Value, *rest: Any) -> Shape:
    alpha_low, n_low, alpha_high, n_high, window = rest
    return shapes.DoubleCrystalBall(
        m0, low, abs(alpha_low), n_low, abs(alpha_high), n_high, window, sigma_high=high
    )


def _argus(end: Value, slope: Value, power: Value, window: Window) -> Shape:
    return shapes.Argus(end, slope, window, power=power)


def _unscaled_bernstein(coefficients: Value, window: Window) -> Shape:
    """Bernstein's polynomials of the observable itself, whatever its range."""
    degree = len(coefficients) - 1

    def curve(x: Value) -> Value:
        return sum(
            coefficients[k] * float(math.comb(degree, k)) * x**k * (1 - x) ** (degree - k)
            for k in range(degree + 1)
        )

    return shapes.Custom(curve, window)


_DOUBLE_BALL = ("m", "m0", "sigma_L", "sigma_R", "alpha_L", "n_L", "alpha_R", "n_R")
# For each type: the key of its observable, those of its arguments, and the shape of them and the window.
_SHAPES: dict[str, tuple[tuple[str, ...], Callable[..., Shape]]] = {
    "gaussian_dist": (("x", "mean", "sigma"), shapes.Gaussian),
    "normal_dist": (("x", "mean", "sigma"), shapes.Gaussian),
    "bifurkated_gaussian_dist": (("x", "mean", "sigmaL", "sigmaR"), _split_normal),
    "lognormal_dist": (("x", "mu", "sigma"), _log_normal),
    "crystalball_dist": (("m", "m0", "sigma", "alpha", "n"), shapes.CrystalBall),
    "crystalball_doublesided_dist": (_DOUBLE_BALL, _double_ball),
    "breit_wigner_dist": (("x", "mean", "width"), shapes.BreitWigner),
    "voigtian_dist": (("x", "mean", "width", "sigma"), shapes.Voigt),
    "exponential_dist": (("x", "c"), lambda c, window: shapes.Exponential(-c, window)),
    "argus_dist": (("mass", "resonance", "slope", "power"), _argus),
    "ARGUS_dist": (("mass", "resonance", "slope", "power"), _argus),
    "chebychev_dist": (("x", "coefficients"), shapes.Chebyshev),
    "bernstein_poly_dist": (("x", "coefficients"), shapes.Bernstein),
}
_FORMULAS = ("generic_dist", "polynomial_dist", "density_function_dist", "log_density_function_dist")
TYPES = (*_SHAPES, *_FORMULAS, "histogram_dist", "uniform_dist")


def flat(window: Window) -> Shape:
    return shapes.Chebyshev([], window)


def even_points(window: Window) -> np.ndarray:
    return np.linspace(*window, _FORMULA_PANELS + 1)


class ShapeReader:
    """Each shape is a function of the parameters, whose names are gathered in `names`."""

    def __init__(self, scope: Scope, windows: Mapping[str, Window], names: dict[str, Node]) -> None:
        self.scope, self.windows, self.names = scope, windows, names

    def of_parameters(self, expression: Expression, node: Node) -> Expression:
        for name in expression.names:
            if name in self.windows:
                node.fail(f"its arguments depend on the observable {quoted(name)}, which is not supported.")
            self.names.setdefault(name, node)
        return expression

    def curve(self, formula: Expression, node: Node) -> tuple[str, Callable[[Params, Value], Value]]:
        """The observable of a formula, and the formula as a function of the parameters and of that."""
        if len(observables := [name for name in formula.names if name in self.windows]) != 1:
            node.fail("a formula must have one observable. Write one of several as a sum of products.")
        self.names.update({name: node for name in formula.names if name not in (*self.windows, *self.names)})
        return observables[0], lambda p, x: formula.evaluate({**p, observables[0]: x})

    def _formula(self, node: Node) -> tuple[str, Callable[[Params], Shape]]:
        scope, is_logarithm = self.scope, node.type == "log_density_function_dist"
        if node.type == "generic_dist":
            formula = scope.resolved(scope.document.parsed(node), node)
        else:
            formula = scope.polynomial(node) if node.type == "polynomial_dist" else scope.at(node, "function")
        name, curve = self.curve(formula, node)
        window = self.windows[name]
        points = () if node.type == "polynomial_dist" else even_points(window)
        outer: Callable[[Value], Value] = jnp.exp if is_logarithm else jnp.asarray
        return name, lambda p: shapes.Custom(lambda x: outer(curve(p, x)), window, points=points)

    def _histogram(self, node: Node) -> tuple[str, Callable[[Params], Shape]]:
        data = node.child("data")
        if len(axes := edges_of(data)) != 1:
            node.fail("only a histogram of one observable is supported.")
        (name, edges), contents = *axes.items(), data.numbers("contents", *shape_of(axes))
        if name not in self.windows:
            node.fail(f"its axis {quoted(name)} is no observable of its data.")
        window = self.windows[name]
        return name, lambda _: shapes.Template(contents, edges, window=window)

    def _keys(self, node: Node) -> tuple[list[str], Callable[..., Shape]]:
        keys, make = _SHAPES[node.type]
        conventions = self.scope.document.conventions
        if node.type == "exponential_dist":
            doubt = "it is exp(cx) for ROOT 6.28, and exp(-cx) for later releases, pyhs3 and the standard."
            if settled(conventions.slope_sign, node, doubt) > 0:
                make = shapes.Exponential
        if node.type == "bernstein_poly_dist":
            doubt = "ROOT maps the range of its observable onto 0 to 1, and pyhs3 does not."
            if not settled(conventions.scales_bernstein, node, doubt):
                make = _unscaled_bernstein
        if node.type == "crystalball_dist":
            doubt = "it has one tail for ROOT and pyhs3, and two for the standard."
            if "alpha" not in node or not settled(conventions.has_one_tail, node, doubt):
                keys = _DOUBLE_BALL
                make = _double_ball
        if make is _double_ball:
            return [node.key_among(key, key.partition("_")[0]) for key in keys], make
        if make is shapes.Gaussian and self.scope.at(node, "x").names[:1] not in [(n,) for n in self.windows]:
            return ["mean", "x", "sigma"], make
        return list(keys), make

    def read(self, node: Node) -> tuple[str, Callable[[Params], Shape]]:
        """The observable, and the shape as a function of the parameters."""
        if node.type in _FORMULAS:
            return self._formula(node)
        if node.type == "histogram_dist":
            return self._histogram(node)
        (first, *keys), make = self._keys(node)
        if not isinstance(name := node[first], str) or name not in self.windows:
            node.fail(f"its {quoted(first)} must be an axis of its data, not {quoted(name)}.")
        window, is_series = self.windows[name], keys == ["coefficients"]
        if is_series:
            given = self.scope.each(node, "coefficients")
        elif node.type == "lognormal_dist":
            given = list(self.scope.log_normal_arguments(node))
        else:
            given = [self.scope.at(node, key) for key in keys]
        arguments = [self.of_parameters(expression, node) for expression in given]

        def shape(p: Params) -> Shape:
            values = [argument.evaluate(p) for argument in arguments]
            return make(jnp.array(values, float), window) if is_series else make(*values, window)

        return name, shape
