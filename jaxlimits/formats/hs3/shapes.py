"""The distributions of one observable, as those of `jl.shapes`."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits import shapes
from jaxlimits.errors import quoted
from jaxlimits.formats.formulas import Expression
from jaxlimits.formats.hs3.breaks import breaks_of
from jaxlimits.formats.hs3.conventions import settled
from jaxlimits.formats.hs3.data import edges_of, shape_of
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.numerics.landau import landau
from jaxlimits.numerics.splines import Spline
from jaxlimits.shapes.custom import Marked
from jaxlimits.shapes.folded import Decay
from jaxlimits.shapes.shape import Shape
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value

Params = Mapping[str, Value]
# In σ: where the panels of a peak end.
_ACROSS_A_PEAK = np.arange(-8.0, 9.0, 2.0)
_ACROSS_LANDAU = np.array([-4.0, -3.0, -2.0, -1.0, 0.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 512.0])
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


def _landau(peak: Value, width: Value, window: Window) -> Shape:
    return shapes.Custom(lambda x: landau((x - peak) / width), window, points=peak + width * _ACROSS_LANDAU)


def _gamma(gamma: Value, beta: Value, mu: Value, window: Window) -> Shape:
    mean = gamma * beta

    def curve(x: Value) -> Value:
        u = jnp.where(x > mu, (x - mu) / mean, 1.0)
        return jnp.where(x > mu, jnp.exp((gamma - 1) * jnp.log(u) - gamma * (u - 1)), 0.0)

    # Its start is no smoother than a power.
    start = mean * np.append(0.0, 4.0 ** -np.arange(1.0, 9.0))
    return shapes.Custom(
        curve, window, points=mu + jnp.append(start, mean + beta * jnp.sqrt(gamma) * _ACROSS_A_PEAK)
    )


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
    "landau_dist": (("x", "mean", "sigma"), _landau),
    "gamma_dist": (("x", "gamma", "beta", "mu"), _gamma),
    "chebychev_dist": (("x", "coefficients"), shapes.Chebyshev),
    "bernstein_poly_dist": (("x", "coefficients"), shapes.Bernstein),
}
_FORMULAS: tuple[str, ...] = (
    "generic_dist",
    "polynomial_dist",
    "density_function_dist",
    "log_density_function_dist",
)
_FORMULAS += ("power_sum_dist", "legacy_exp_poly_dist", "weighted_sum_dist")
TYPES = (*_SHAPES, *_FORMULAS, "histogram_dist", "CMS::parametric_hist", "decay_dist", "uniform_dist")
# Their curves have RooFit's height before they are normalised.
AS_HIGH_AS_ROOFITS: tuple[str, ...] = (
    *_FORMULAS,
    "gaussian_dist",
    "bifurkated_gaussian_dist",
    "crystalball_dist",
)
AS_HIGH_AS_ROOFITS += ("crystalball_doublesided_dist",)


def flat(window: Window) -> Shape:
    return shapes.Chebyshev([], window)


def even_points(window: Window) -> np.ndarray:
    return np.linspace(*window, _FORMULA_PANELS + 1)


class ReadShape(NamedTuple):
    observable: str
    make: Callable[[Params], Shape]  # of the parameters, and of one value of each observable that is `given`
    given: tuple[str, ...] = ()


class Curve(NamedTuple):
    """A formula of an observable. Both functions take the parameters first."""

    observable: str
    values: Callable[[Params, Value], Value]
    points: Callable[[Params], list[Value]]  # where panels must end


class ShapeReader:
    """Each shape is a function of the parameters, whose names are gathered in `names`."""

    def __init__(self, scope: Scope, windows: Mapping[str, Window], names: dict[str, Node]) -> None:
        self.scope, self.windows, self.names = scope, windows, names
        # Within a convolution, a window is wider than the range of its observable.
        self.is_widened = False

    def _observables_in(self, expressions: list[Expression], node: Node) -> tuple[str, ...]:
        """Their other names are noted as parameters."""
        names = dict.fromkeys(name for expression in expressions for name in expression.names)
        self.names.update(
            {name: node for name in names if name not in self.windows and name not in self.names}
        )
        return tuple(name for name in names if name in self.windows)

    def of_parameters(self, expression: Expression, node: Node) -> Expression:
        for name in self._observables_in([expression], node):
            node.fail(f"its arguments depend on the observable {quoted(name)}, which is not supported.")
        return expression

    def _curve(self, expression: Expression, name: str, node: Node, is_smooth: bool) -> Curve:
        window = self.windows[name]
        breaks = breaks_of(expression, name, window, node)
        even = [] if is_smooth else [even_points(window)]
        return Curve(name, lambda p, x: expression.evaluate({**p, name: x}), lambda p: even + breaks(p))

    def efficiency(self, node: Node) -> Curve:
        expression = self.scope.at(node, "eff")
        if len(observables := self._observables_in([expression], node)) != 1:
            node.fail("its efficiency must have one observable.")
        return self._curve(expression, observables[0], node, is_smooth=False)

    def _formula_of(self, node: Node) -> Expression:
        scope = self.scope
        match node.type:
            case "generic_dist":
                return scope.resolved(scope.document.parsed(node), node)
            case "polynomial_dist":
                return scope.polynomial(node)
            case "legacy_exp_poly_dist":
                return scope.polynomial(node).applied("exp")
            case "power_sum_dist":
                return scope.power_sum(node)
            case "weighted_sum_dist":
                return scope.weighted_sum(node)
            case "log_density_function_dist":
                return scope.at(node, "function").applied("exp")
        return scope.at(node, "function")

    def _formula(self, node: Node, given: frozenset[str]) -> ReadShape:
        expression = self._formula_of(node)
        observables = self._observables_in([expression], node)
        name = next((name for name in observables if name not in given), None)
        if name is None:
            node.fail("its formula has no observable. For a flat shape, use a uniform_dist.")
        # A spline alone has no peak but those that its knots show.
        is_spline = len(steps := expression.steps()) == 2 and isinstance(steps[1][1], Spline)
        is_smooth = node.type in ("polynomial_dist", "power_sum_dist") or node.flag("is_smooth", is_spline)
        curve, window = self._curve(expression, name, node, is_smooth), self.windows[name]
        others = tuple(other for other in observables if other != name)
        return ReadShape(name, lambda p: Marked(partial(curve.values, p), window, curve.points(p)), others)

    def _observable(self, node: Node, key: str) -> str:
        if not isinstance(name := node[key], str) or name not in self.windows:
            node.fail(f"its {quoted(key)} must be an axis of its data, not {quoted(name)}.")
        return name

    def _histogram(self, node: Node) -> ReadShape:
        data = node.child("data")
        if len(axes := edges_of(data)) != 1:
            node.fail("only a histogram of one observable is supported.")
        (name, edges), contents = *axes.items(), data.numbers("contents", *shape_of(axes))
        if name not in self.windows:
            node.fail(f"its axis {quoted(name)} is no observable of its data.")
        window = None if self.is_widened else self.windows[name]
        return ReadShape(name, lambda _: shapes.Template(contents, edges, window=window))

    def _free_histogram(self, node: Node) -> ReadShape:
        name, edges = self._observable(node, "x"), node.numbers("edges")
        contents = [self.of_parameters(own, node) for own in self.scope.each(node, "contents")]
        if len(contents) != len(edges) - 1:
            node.fail("needs a function or a parameter for each bin.")

        def shape(p: Params) -> Shape:
            values = jnp.array([own.evaluate(p) for own in contents], float)
            return shapes.Template(jnp.where(values < 0, 0.0, values), edges, window=self.windows[name])

        return ReadShape(name, shape)

    def _decay(self, node: Node) -> tuple[str, list[Expression], Callable[..., Shape]]:
        resolution = self.scope.document.distribution(node["resolutionModel"], node)
        if resolution.type != "gauss_model_function" or resolution["x"] != node["t"]:
            resolution.fail("only a Gaussian resolution of the decay time is supported.")
        if (kind := node.number("decayType")) not in (0, 1, 2):
            node.fail('its "decayType" must be 0, 1 or 2.')
        arguments = [
            self.scope.at(node, "tau"),
            *(self.scope.at(resolution, key) for key in ("mean", "sigma")),
        ]
        return self._observable(node, "t"), arguments, partial(Decay, sides=((1,), (1, -1), (-1,))[int(kind)])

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

    def _usual(self, node: Node) -> tuple[str, list[Expression], Callable[..., Shape]]:
        """The observable, the arguments, and the shape of those and the window."""
        (first, *keys), make = self._keys(node)
        name = self._observable(node, first)
        if keys == ["coefficients"]:
            if self.is_widened:
                node.fail("a polynomial on the range of its observable is not supported in a convolution.")
            return (
                name,
                self.scope.each(node, "coefficients"),
                lambda *own: make(jnp.array(own[:-1], float), own[-1]),
            )
        if node.type == "lognormal_dist":
            return name, list(self.scope.log_normal_arguments(node)), make
        return name, [self.scope.at(node, key) for key in keys], make

    def read(self, node: Node, given: frozenset[str] = frozenset()) -> ReadShape:
        """A formula of several observables is a shape in one that is not `given`."""
        if node.type in _FORMULAS:
            return self._formula(node, given)
        if node.type == "histogram_dist":
            return self._histogram(node)
        if node.type == "CMS::parametric_hist":
            return self._free_histogram(node)
        name, arguments, make = self._decay(node) if node.type == "decay_dist" else self._usual(node)
        others, window = self._observables_in(arguments, node), self.windows[name]
        if name in others:
            node.fail(f"its arguments depend on the observable {quoted(name)}, which is not supported.")
        return ReadShape(name, lambda p: make(*(own.evaluate(p) for own in arguments), window), others)
