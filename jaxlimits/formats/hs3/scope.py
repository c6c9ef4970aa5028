"""The parameters of one analysis, and the functions of them."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.modifiers import Factor
from jaxlimits.errors import quoted, suggestion
from jaxlimits.formats.formulas import MAX_STEPS, Expression, folded, parse
from jaxlimits.formats.hs3.document import NORMALISATIONS, Document
from jaxlimits.formats.hs3.nodes import Node, is_number
from jaxlimits.formats.law_formulas import law_formula
from jaxlimits.formats.root_conventions import interest_among
from jaxlimits.numerics.splines import Spline

_FUNCTIONS: tuple[str, ...] = (
    "generic_function",
    "product",
    "sum",
    "polynomial",
    "interpolation0d",
    "spline",
)
_FUNCTIONS += (*NORMALISATIONS, "CMS::asympow")
_SPLINES = {"poly3": 3, "lin": 1}


@dataclass(frozen=True)
class Setting:
    """None stands for what the file does not state."""

    value: float | None = None
    lower: float | None = None
    upper: float | None = None
    is_constant: bool = False
    choices: int | None = None  # of a category that picks a distribution


def _is_numeral(text: str) -> bool:
    try:
        return is_number(float(text))
    except ValueError:
        return False


def formula(text: str, node: Node, **parts: Expression | float) -> Expression:
    """One of ours, with these parts in place of its names."""
    return parse(text, node.place, names=parts).substituted(parts, node.place)


class Scope:
    def __init__(self, document: Document, analysis: Node, poi: tuple[Any, ...]) -> None:
        """`poi` takes the place of the analysis's parameters of interest."""
        self.document, self.settings = document, dict[str, Setting]()
        self._expressions: dict[Node, Expression] = {}
        own = analysis.names(analysis.key_among("domains", "domain"))
        domains = self._chosen(document.domains, "default_domain", own, "domain", analysis)
        points = self._chosen(document.points, "default_values", analysis.names("init"), "point", analysis)
        for entry in (entry for point in points for entry in point.children("parameters", "parameter")):
            self._take_value(entry)
        for domain in domains:
            self._take_domain(domain)
        stated = analysis.names(analysis.key_among("parameters_of_interest", "parameter_of_interest"))
        self.poi = () if poi else interest_among(stated, lambda name: self.is_constant([name]))
        for name in (name for name in self.settings if name in (poi or self.poi)):
            self._update(name, is_constant=False)

    def _chosen(
        self, table: dict[str, Node], default: str, own: list[str], kind: str, owner: Node
    ) -> list[Node]:
        """ROOT's default, and then the analysis's own."""
        names = [default] * (default in table) + own or list(table)
        if len(names) > 1 and not own:
            owner.fail(f"the file has several of the kind {quoted(kind)}, so an analysis must name one.")
        return [self.document.use(self.document.named(table, name, kind, owner)) for name in names]

    def _update(self, name: str, **changes: Any) -> None:
        self.settings[name] = replace(self.settings.get(name, Setting()), **changes)

    def _take_value(self, entry: Node) -> None:
        self._update(entry.name, value=entry.number("value"), is_constant=entry.flag("const", False))
        if "choices" in entry:
            self._update(entry.name, choices=int(entry.number("choices")))
        # ROOT 6.40 repeats the range here. A domain overrides it.
        if "min" in entry or "max" in entry:
            self._update(entry.name, lower=entry.bound("min", -math.inf), upper=entry.bound("max", math.inf))
        # These are the first step of ROOT's fit, and the bins of its plots.
        entry.pass_over("err", "error", "relErr", "nbins")

    def _take_domain(self, domain: Node) -> None:
        if domain.text("type", "product_domain") != "product_domain":
            domain.fail(f"the type {quoted(domain.type)} is not supported. Use a product_domain.")
        for axis in domain.children("axes", "axis"):
            lower, upper = axis.bound("min", -math.inf), axis.bound("max", math.inf)
            if "edges" in axis and len(edges := axis.numbers("edges")):
                lower, upper = float(edges[0]), float(edges[-1])
            # Only data and channels have bins, and categories are refused where they are used.
            axis.pass_over("nbins", "categories")
            if lower > upper:
                axis.fail('its "min" lies above its "max".')
            if "value" in axis and "min" not in axis and "max" not in axis:
                self._update(axis.name, value=axis.number("value"), is_constant=True)
            elif "categories" not in axis:
                self._update(axis.name, lower=lower, upper=upper)
            if axis.flag("const", False) or domain.name.endswith("_global_observables"):
                self._update(axis.name, is_constant=True)

    def observe(self, name: str, value: float, owner: Node) -> None:
        """A datum gives this variable its value."""
        if name in self.poi:
            owner.fail(f"{quoted(name)} is both a datum and the parameter of interest.")
        self.settings[name] = Setting(value, is_constant=True)

    def share_setting(self, name: str, elements: Collection[str]) -> None:
        """What the file says of a vector holds for those of its elements that it does not mention."""
        if name in self.settings:
            for element in elements:
                self.settings.setdefault(element, self.settings[name])

    def setting(self, name: str, owner: Node, nominal: float | None = None) -> Setting:
        """With a value: by default the `nominal` one of its use, or else the middle of its range."""
        found = self.settings.get(name, Setting())
        is_open = found.value is not None and found.lower is None and not found.is_constant
        if is_open and not self.document.conventions.frees_without_domain:
            owner.fail(
                f"{quoted(name)} has a value but no domain, which from HS3 0.3 on can mean a constant. "
                'Give it a range in a domain, or "const": true.'
            )
        lower, upper = (-math.inf, math.inf) if found.lower is None else (found.lower, found.upper)
        assert upper is not None
        if found.value is None and nominal is not None:
            found = replace(found, value=min(max(nominal, lower), upper))
        elif found.value is None and not found.is_constant and upper - lower < math.inf:
            found = replace(found, value=(lower + upper) / 2)
        if found.value is None:
            hint = (
                "Give it one in parameter_points."
                if name in self.settings
                else suggestion(name, self.settings)
            )
            owner.fail(f"the parameter {quoted(name)} has no value. {hint}")
        if not found.is_constant and not lower <= found.value <= upper:
            owner.fail(
                f"{quoted(name)} has the value {found.value:g}, outside its range {lower:g} to {upper:g}."
            )
        return replace(found, is_constant=True) if lower == upper else found

    def is_constant(self, names: Collection[str]) -> bool:
        return all(name in self.settings and self.settings[name].is_constant for name in names)

    def constant(self, expression: Expression, owner: Node) -> float:
        """Its value at the start."""
        value = float(
            expression.evaluate({name: self.setting(name, owner).value for name in expression.names})
        )
        return value if is_number(value) else owner.fail(f"one of its numbers comes out as {value:g}.")

    def at(self, node: Node, key: str) -> Expression:
        return self.expression(node[key], node)

    def each(self, node: Node, key: str) -> list[Expression]:
        return [self.expression(reference, node) for reference in node.listed(key)]

    def expression(self, reference: Any, owner: Node) -> Expression:
        """A number, a variable or a function, as a formula of variables alone."""
        document = self.document
        if is_number(reference):
            return folded("+", [float(reference)])
        if not isinstance(reference, str) or not reference:
            owner.fail(f"needs a name or a number, not {quoted(reference)}.")
        if reference in document.distributions:
            owner.fail(f"uses the distribution {quoted(reference)} as a function, which is not supported.")
        if (node := document.functions.get(reference)) is None:
            is_numeral = reference not in self.settings and _is_numeral(reference)
            return folded("+", [float(reference) if is_numeral else reference])
        if node not in self._expressions:
            document.leaves(document.use(node))
            found = self._function(node)
            self._expressions[node] = found if found.names else folded("+", [self.constant(found, node)])
        return self._expressions[node]

    def log_normal_arguments(self, node: Node) -> tuple[Expression, Expression]:
        """The mean and the width of the logarithm. ROOT 6.28 states their exponentials, "m0" and "k"."""
        if "m0" not in node:
            return self.at(node, "mu"), self.at(node, "sigma")
        stated = {key: self.at(node, key) for key in ("m0", "k")}
        mu, sigma = (parse(text, node.place, names=None) for text in ("log(m0)", "abs(log(k))"))
        return mu.substituted(stated, node.place), sigma.substituted(stated, node.place)

    def resolved(self, formula: Expression, owner: Node) -> Expression:
        inner = {name: self.expression(name, owner) for name in formula.names}
        return formula.substituted(inner, owner.place)

    def _folded(self, sign: str, terms: list[Expression], owner: Node) -> Expression:
        if len(terms) > MAX_STEPS:
            owner.fail(f"has more terms than the limit of {MAX_STEPS:,}.")
        names = [str(index) for index in range(len(terms))]
        return folded(sign, names).substituted(dict(zip(names, terms, strict=True)), owner.place)

    def polynomial(self, node: Node) -> Expression:
        x, total, step = self.at(node, "x"), folded("+", []), parse("c + x * rest", node.place, names=None)
        for coefficient in reversed(self.each(node, "coefficients")):
            total = step.substituted({"c": coefficient, "x": x, "rest": total}, node.place)
        return total

    def _interpolation(self, node: Node) -> Expression:
        variables, nominal = self.each(node, "vars"), node.number("nom")
        ups, downs = (node.numbers(key, len(variables)) for key in ("high", "low"))
        codes = node.numbers("interpolationCodes", len(variables)) if "interpolationCodes" in node else [0]
        if not set(codes) <= {1, 4, 5} or min([nominal, *ups, *downs]) <= 0:
            node.fail('only positive values with the "interpolationCodes" 1 and 4 are supported.')
        terms = [folded("+", [nominal])]
        for variable, code, up, down in zip(variables, codes, ups, downs, strict=True):
            kind = laws.PIECEWISE_EXPONENTIAL if code == 1 else laws.POLYNOMIAL_EXPONENTIAL
            law = law_formula(Factor("alpha", kind, up / nominal, down / nominal))
            assert law is not None
            terms.append(law.substituted({"alpha": variable}, node.place))
        return self._folded("*", terms, node)

    def power_sum(self, node: Node) -> Expression:
        x, coefficients, exponents = (
            self.at(node, "x"),
            self.each(node, "coefficients"),
            self.each(node, "exponents"),
        )
        if not 0 < len(coefficients) == len(exponents):
            node.fail('needs "coefficients", and as many "exponents".')
        terms = (
            formula("c * pow(x, e)", node, c=c, x=x, e=e)
            for c, e in zip(coefficients, exponents, strict=True)
        )
        return self._folded("+", list(terms), node)

    def weighted_sum(self, node: Node) -> Expression:
        samples, weights = self.each(node, "samples"), self.each(node, "coefficients")
        if not samples or len(samples) - len(weights) not in (0, 1):
            node.fail('needs "samples", and as many "coefficients" or one fewer.')
        rest = formula("1 - sum", node, sum=self._folded("+", weights, node))
        terms = (formula("c * f", node, c=c, f=f) for c, f in zip([*weights, rest], samples, strict=False))
        return self._folded("+", list(terms), node)

    def _spline(self, node: Node) -> Expression:
        knots, kind = node.numbers("x0"), node.text("interpolation", "poly3")
        if kind not in _SPLINES:
            node.fail(f"only cubic and linear splines are supported, and not {quoted(kind)}.")
        if not 2 <= len(knots) <= MAX_STEPS or not (np.diff(knots) > 0).all():
            node.fail(f"needs 2 to {MAX_STEPS:,} knots that rise.")
        x, spline = self.at(node, "x"), Spline.through(knots, node.numbers("y0", len(knots)), _SPLINES[kind])
        if not x.names and not knots[0] <= (value := self.constant(x, node)) <= knots[-1]:
            node.fail(f"is wanted at {value:g}, but its knots reach from {knots[0]:g} to {knots[-1]:g}.")
        return x.applied(spline)

    def _power_of(self, theta: Expression, down: float, up: float, node: Node) -> Expression:
        """Combine's κ^θ, from the logarithms of the two κ."""
        if max(abs(down), abs(up)) > 100:
            node.fail("a factor lies beyond e^±100.")
        law = law_formula(Factor("theta", laws.SMOOTH_EXPONENTIAL, math.exp(up), math.exp(down)))
        assert law is not None
        return law.substituted({"theta": theta}, node.place)

    def _asymmetric_power(self, node: Node) -> Expression:
        kappas = [self.at(node, key) for key in ("kappaLow", "kappaHigh")]
        down, up = (self.constant(kappa, node) for kappa in kappas)
        if min(down, up) <= 0 or not all(self.is_constant(kappa.names) for kappa in kappas):
            node.fail("its two factors must be constant and positive.")
        return self._power_of(self.at(node, "theta"), math.log(down), math.log(up), node)

    def _normalisation(self, node: Node) -> Expression:
        node.pass_over("expression")
        plain, uneven = self.each(node, "thetaList"), self.each(node, "asymmThetaList")
        terms = [folded("+", [node.number("nominalValue")]), *self.each(node, "otherFactorList")]
        for theta, logarithm in zip(plain, node.numbers("logKappa", len(plain)), strict=True):
            terms.append(formula("exp(k * theta)", node, k=logarithm, theta=theta))
        for theta, (down, up) in zip(uneven, node.numbers("logAsymmKappa", len(uneven), 2), strict=True):
            terms.append(self._power_of(theta, down, up, node))
        return self._folded("*", terms, node)

    def _function(self, node: Node) -> Expression:
        if node.type not in _FUNCTIONS:
            node.fail(f"the type {quoted(node.type)} is not supported. Write it as a generic_function.")
        if node.type == "generic_function":
            return self.resolved(self.document.parsed(node), node)
        if node.type in ("product", "sum"):
            sign, key = ("*", "factors") if node.type == "product" else ("+", "summands")
            return self._folded(sign, self.each(node, key) or node.fail(f"needs {quoted(key)}."), node)
        readers = {
            "polynomial": self.polynomial,
            "interpolation0d": self._interpolation,
            "spline": self._spline,
            "CMS::asympow": self._asymmetric_power,
        }
        return readers.get(node.type, self._normalisation)(node)
