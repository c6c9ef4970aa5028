"""Distributions of single numbers: constraints, and counts or measurements without a shape."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.declarations import (
    Constraint,
    Correlation,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.formulas import Expression
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope, formula
from jaxlimits.model.distributions.elementary import Normal, Poisson
from jaxlimits.model.distributions.log_normal import LogNormal
from jaxlimits.model.distributions.multivariate_normal import MultivariateNormal, checked_covariance
from jaxlimits.tracing.trees import Value

NORMAL = ("gaussian_dist", "normal_dist")
TYPES = (*NORMAL, "poisson_dist", "lognormal_dist", "gamma_dist", "multivariate_normal_dist")


class Measurement(NamedTuple):
    datum: Value
    distribution: Callable[[Mapping[str, Value]], Any]  # of the parameters
    names: tuple[str, ...]
    # The same as constraints of the binned core, if it measures parameters directly.
    constraints: Mapping[str, Constraint] = {}
    correlation: Correlation | None = None


def _bare(expression: Expression) -> str | None:
    return expression.names[0] if expression.function.steps == (("name", 0),) else None


def _names(*expressions: Expression) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expression in expressions for name in expression.names))


class Measurements:
    """`used` are the parameters of the rest of the model: a constant among them is held, and is no datum."""

    def __init__(self, scope: Scope, used: Collection[str]) -> None:
        self.scope, self.used = scope, used

    def _is_datum(self, *expressions: Expression) -> bool:
        names = _names(*expressions)
        return self.scope.is_constant(names) and not any(name in self.used for name in names)

    def _folded(self, expression: Expression, node: Node) -> Expression:
        """With numbers for the constants that only measurements use."""
        hidden = [
            name for name in expression.names if self.scope.is_constant([name]) and name not in self.used
        ]
        values: dict[str, Any] = {name: self.scope.setting(name, node).value for name in hidden}
        return expression.substituted(values, node.place)

    def _sides(self, node: Node, x: Expression, mean: Expression) -> tuple[float, Expression]:
        """The datum and its mean. A normal density is symmetric in them, and files have either order."""
        for datum, other in ((x, mean), (mean, x)):
            if self._is_datum(datum):
                return self.scope.constant(datum, node), other
        return 0.0, formula("mean - x", node, mean=mean, x=x)

    def _width(self, node: Node, key: str, stated: Expression) -> tuple[Expression, float | None]:
        """Also its value, if it is constant."""
        width = self._folded(stated, node)
        if not (value := self.scope.constant(width, node)) > 1e-100:
            node.fail(f"{quoted(key)} must be positive.")
        return width, None if width.names else value

    def _normal(self, node: Node) -> Measurement:
        datum, mean = self._sides(node, self.scope.at(node, "x"), self.scope.at(node, "mean"))
        sigma, width = self._width(node, "sigma", self.scope.at(node, "sigma"))
        name = _bare(mean)
        direct = {name: NormalConstraint(datum, width)} if name and width else {}
        return Measurement(
            datum, lambda p: Normal(mean.evaluate(p), sigma.evaluate(p)), _names(mean, sigma), direct
        )

    def _count(self, node: Node, count: float, mean: Expression) -> Measurement:
        if count < 0:
            node.fail("its count must not be negative.")
        steps, direct = self._folded(mean, node).steps(), dict[str, Constraint]()
        names = [content for kind, content in steps if kind == "name"]
        if len(names) == 1 and all(content == "*" for kind, content in steps if kind == "apply"):
            tau = math.prod(content for kind, content in steps if kind == "number")
            direct = {names[0]: PoissonConstraint(count, tau)} if tau > 0 else {}
        return Measurement(count, lambda p: Poisson(mean.evaluate(p)), mean.names, direct)

    def _poisson(self, node: Node) -> Measurement:
        if not self.scope.is_constant((x := self.scope.at(node, "x")).names):
            node.fail('its "x" must be a datum or a constant.')
        count = self.scope.constant(x, node)
        return self._count(
            node, count // 1 if node.flag("integer", False) else count, self.scope.at(node, "mean")
        )

    def _gamma(self, node: Node) -> Measurement:
        """As a function of x, it is the chance of γ − 1 counts from a mean of (x − μ)/β."""
        shape, scale, shift = (self.scope.at(node, key) for key in ("gamma", "beta", "mu"))
        if not self._is_datum(shape, scale, shift):
            node.fail('as a constraint, it needs a constant "gamma", "beta" and "mu".')
        x, offset, beta = (
            self.scope.at(node, "x"),
            self.scope.constant(shift, node),
            self._width(node, "beta", scale)[1],
        )
        assert beta is not None
        mean = formula("(x - mu) * tau" if offset else "x * tau", node, x=x, mu=offset, tau=1 / beta)
        return self._count(node, self.scope.constant(shape, node) - 1, mean)

    def _log_normal(self, node: Node) -> Measurement:
        x = self.scope.at(node, "x")
        mu, stated = self.scope.log_normal_arguments(node)
        sigma, width = self._width(node, "sigma", stated)
        if self._is_datum(x):
            datum, steps = self.scope.constant(x, node), mu.function.steps
            is_logarithm = steps == (("name", 0), ("apply", "log"))
            median = formula("exp(mu)", node, mu=mu)
            name = mu.names[0] if is_logarithm else None
        elif self._is_datum(mu) and width:
            # The factor 1/x of the density moves its peak.
            datum, median = math.exp(min(self.scope.constant(mu, node) - width**2, 700.0)), x
            name = _bare(x)
        else:
            node.fail('as a constraint, it needs a constant "x", or a constant "mu" and "sigma".')
        if not datum > 0 or (width or 0) > 100:
            node.fail('it needs a positive datum, and a "sigma" of at most 100.')
        direct = {name: LogNormalConstraint(datum, math.exp(width))} if name and width else {}
        return Measurement(
            datum,
            lambda p: LogNormal(jnp.exp(sigma.evaluate(p)), median.evaluate(p)),
            _names(median, sigma),
            direct,
        )

    def _multivariate(self, node: Node) -> Measurement:
        xs, centres, rows = (
            self.scope.each(node, "x"),
            self.scope.each(node, "mean"),
            node.listed("covariances"),
        )
        size = len(xs)
        if not 0 < size == len(centres) == len(rows) or not all(
            isinstance(r, list) and len(r) == size for r in rows
        ):
            node.fail('"x" and "mean" need one length, and "covariances" as many rows and columns.')
        cells = [self.scope.expression(cell, node) for row in rows for cell in row]
        if not self.scope.is_constant(_names(*cells)):
            node.fail("covariances that depend on free parameters are not supported.")
        try:
            matrix = np.reshape([self.scope.constant(cell, node) for cell in cells], (size, size))
            covariance = np.asarray(checked_covariance(matrix))
        except InputError as error:
            node.fail(str(error))
        data, means = zip(*(self._sides(node, *pair) for pair in zip(xs, centres, strict=True)), strict=True)
        made = Measurement(
            np.array(data),
            lambda p: MultivariateNormal(jnp.array([mean.evaluate(p) for mean in means]), covariance),
            _names(*means),
        )
        if len(made.names) != size or not all(map(_bare, means)):
            return made
        widths = np.sqrt(np.diag(covariance))
        direct = dict(zip(made.names, map(NormalConstraint, data, widths.tolist()), strict=True))
        correlation = Correlation(made.names, covariance / np.outer(widths, widths))
        return made._replace(constraints=direct, correlation=correlation if size > 1 else None)

    def of(self, node: Node) -> Measurement:
        self.scope.document.leaves(node)
        if node.type not in TYPES:
            node.fail(
                f"the type {quoted(node.type)} is not supported as a constraint, or without data in its "
                f"observable. Use one of {', '.join(TYPES)}."
            )
        readers = (
            self._normal,
            self._normal,
            self._poisson,
            self._log_normal,
            self._gamma,
            self._multivariate,
        )
        return readers[TYPES.index(node.type)](node)
