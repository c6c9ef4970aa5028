"""What a measurement and the functions say of the parameters, which keep ROOT's names."""

import re
from typing import Any

from jaxlimits.binned import laws
from jaxlimits.binned.declarations import Declaration, NormalConstraint, PoissonConstraint
from jaxlimits.binned.modifiers import Factor, Modifier
from jaxlimits.errors import quoted, suggestion
from jaxlimits.formats.formulas import Expression, parse
from jaxlimits.formats.histfactory_xml.elements import Element
from jaxlimits.formats.law_formulas import law_formula
from jaxlimits.formats.root_conventions import SYSTEMATIC_BOUND, interest_among
from jaxlimits.model.failure import warn

_CONSTRAINT_TYPES = ("Gaussian", "Gamma", "LogNormal", "Uniform", "NoConstraint")
# ROOT's uniform constraint is a normal one of this width, within the bounds.
_UNIFORM_WIDTH = 100.0
# It stands for a factor of zero. ROOT's interpolation at zero is the limit of that at small factors.
_VANISHING_FACTOR = 1e-30
_DEPENDENT = re.compile(r"([^\s,\[\]]+)\s*(?:\[([^\[\]]*)\])?\s*(?:,\s*|\Z)")


def _ranged(element: Element, name: str, start: float, lower: float, upper: float) -> Declaration:
    if not (lower <= start <= upper and lower < upper):
        element.fail(
            f"{quoted(name)} starts at {start:g}, which must lie in its range {lower:g} to {upper:g}."
        )
    return Declaration(name, "normalisation", init=start, lower=lower, upper=upper)


def _holds(setting: Element) -> bool:
    """ROOT takes "true" for True in every attribute but this one."""
    if not setting.flag("Const", False):
        return False
    if setting.word("Const") != "True":
        warn(
            f"{setting.place}: Const={quoted(setting.word('Const'))} holds nothing, since ROOT knows only "
            'Const="True" in a ParamSetting. Write that to hold its parameters.'
        )
    return setting.word("Const") == "True"


class Parameters:
    """The first to declare a parameter gives its start and its range, as in ROOT."""

    def __init__(self, measurement: Element, functions: list[Element], poi: tuple[Any, ...]) -> None:
        """`poi` takes the place of the measurement's parameters of interest."""
        self.measurement, self.declared = measurement, dict[str, Declaration]()
        settings = filter(_holds, measurement.all("ParamSetting"))
        held = {name for setting in settings for name in setting.names()}
        self._stated_poi = list(dict.fromkeys(name for own in measurement.all("POI") for name in own.names()))
        self.poi = () if poi else interest_among(self._stated_poi, held.__contains__)
        self._held = {name for name in held if name not in (poi or self.poi)}
        self._terms = {name: term for term in measurement.all("ConstraintTerm") for name in term.names()}
        self._unused_terms, self._said_constant = dict(self._terms), dict[str, Element]()
        self.luminosity, error = measurement.number("Lumi", 1.0), measurement.number("LumiRelErr", 0.1)
        if not (self.luminosity > 0 and error >= 0):
            measurement.fail("Lumi must be positive, and LumiRelErr must not be negative.")
        constraint = NormalConstraint(self.luminosity, self.luminosity * error)
        self.declared["Lumi"] = Declaration("Lumi", "luminosity", constraint)
        self._functions: dict[str, Expression] = {}
        for function in functions:
            self._define(function)

    def declare(self, declaration: Declaration, element: Element) -> None:
        first = self.declared.setdefault(declaration.name, declaration)
        if declaration.name in self._functions or first.role != declaration.role:
            element.fail(f"{quoted(declaration.name)} is also another kind of parameter. Rename one of them.")

    def _dependents(self, function: Element) -> list[str]:
        """In the syntax of ROOT's factory: name, name[value], name[low,high] or name[start,low,high]."""
        text, at, names = function.word("Dependents").strip("{} "), 0, []
        while at < len(text):
            if not (found := _DEPENDENT.match(text, at)):
                function.fail(f"Dependents must be like mu[1,0,10],k[0,2], not {quoted(text)}.")
            name, at = found[1], found.end()
            names.append(name)
            if name in self.declared or name in self._functions:
                continue
            if found[2] is None:
                function.fail(f"{quoted(name)} is not defined before it. Give its range, as in k[1,0,10].")
            numbers = [
                function.as_number(part.strip(), f"each of {quoted(name)}") for part in found[2].split(",")
            ]
            if len(numbers) > 3:
                function.fail(f"{quoted(name)} takes a value, a range, or a start and a range.")
            if len(numbers) == 1:
                self.declared[name] = Declaration(name, "coefficient", init=numbers[0], fixed=True)
            else:
                start = numbers[0] if len(numbers) == 3 else numbers[0] / 2 + numbers[1] / 2
                self.declared[name] = _ranged(function, name, start, *numbers[-2:])
        return names

    def _define(self, function: Element) -> None:
        name, arguments = function.word("Name"), self._dependents(function)
        if name in self._functions or name in self.declared:
            function.fail("its name is taken by another function or a parameter.")
        formula = parse(function.word("Expression"), function.place, arguments)
        self._functions[name] = formula.substituted(self._functions, function.place)
        if not self._functions[name].names:
            function.fail("its Expression uses none of its Dependents.")

    def norm_factor(self, element: Element) -> Modifier:
        name = element.word("Name")
        if name in self._functions:
            return self._functions[name].modifier(name)
        numbers = element.number("Val", 1.0), element.number("Low"), element.number("High")
        self.declared.setdefault(name, _ranged(element, name, *numbers))
        if element.flag("Const", False):
            self._said_constant.setdefault(name, element)
        return Factor(name)

    def _term(self, name: str) -> tuple[str, float]:
        """The type of a systematic's constraint, and its relative uncertainty if it needs one."""
        if (term := self._terms.get(name)) is None:
            return "Gaussian", 0.0
        self._unused_terms.pop(name, None)
        if (kind := term.word("Type")) not in _CONSTRAINT_TYPES:
            term.fail(f"there is no Type {quoted(kind)}. {suggestion(kind, _CONSTRAINT_TYPES)}")
        if kind == "NoConstraint" and term.number("RelativeUncertainty", 0.0):
            term.fail("with a RelativeUncertainty, ROOT ignores NoConstraint. Remove one of the two.")
        if kind not in ("Gamma", "LogNormal"):
            return kind, 0.0
        if not 1e-100 < (error := term.number("RelativeUncertainty")) < 1e100:
            term.fail("RelativeUncertainty must be positive.")
        return kind, error

    def systematic(self, element: Element) -> str:
        """The name of its parameter."""
        name, is_uniform = f"alpha_{element.word('Name')}", self._term(element.word("Name"))[0] == "Uniform"
        declaration = Declaration(name, "systematic", NormalConstraint())
        if is_uniform:
            wide = NormalConstraint(width=_UNIFORM_WIDTH)
            declaration = declaration._replace(
                constraint=wide, lower=-SYSTEMATIC_BOUND, upper=SYSTEMATIC_BOUND
            )
        if self.declared.get(name, declaration).constraint is None:
            # A function has named it first, and so gives its start and its range.
            self.declared[name] = Declaration(*declaration[:4], *self.declared[name][4:])
        self.declare(declaration, element)
        return name

    def overall(self, element: Element) -> list[Modifier]:
        name, up, down = element.word("Name"), element.number("High"), element.number("Low")
        if min(up, down) < 0:
            element.fail("High and Low cannot be negative, since their logarithms are interpolated.")
        up = up or _VANISHING_FACTOR
        down = down or _VANISHING_FACTOR
        factor, (kind, error) = Factor("alpha", laws.POLYNOMIAL_EXPONENTIAL, up, down), self._term(name)
        if kind == "NoConstraint":
            return []
        if kind == "Gamma":
            text, parameter = "(@0 - 1) / error", f"beta_{name}"
            constraint = PoissonConstraint(tau=error**-2)
            self.declare(Declaration(parameter, "normalisation", constraint, ("systematic",)), element)
        elif kind == "LogNormal":
            text, parameter = "(pow(1 + error, @0) - 1) / error", self.systematic(element)
        else:
            return [factor._replace(parameter=self.systematic(element))]
        alpha = parse(text, element.place, ["parameter"], ["error"]).substituted(
            {"error": error}, element.place
        )
        law = law_formula(factor)
        assert law is not None
        return [law.substituted({"alpha": alpha._replace(names=(parameter,))}, element.place).modifier(name)]

    def _set(self, setting: Element, name: str) -> None:
        declared = self.declared[name]
        if "Val" in setting.attributes:
            declared = declared._replace(init=setting.number("Val"))
            if declared.lower is not None and not declared.lower <= declared.init <= declared.upper:
                setting.fail(f"Val lies outside the range of {quoted(name)}.")
        if name in self._held:
            declared = declared._replace(fixed=True)
        self.declared[name] = declared

    def settle(self) -> None:
        """Apply the measurement's settings, once all parameters are declared."""
        for setting in self.measurement.all("ParamSetting"):
            for name in setting.names():
                if name in self.declared:
                    self._set(setting, name)
                else:
                    warn(
                        f"{setting.place}: the ParamSetting for {quoted(name)} has no effect, since there is "
                        f"no such parameter. Remove it, or correct it. {suggestion(name, self.declared)}"
                    )
        for name, term in self._unused_terms.items():
            warn(
                f"{term.place}: the ConstraintTerm for {quoted(name)} has no effect, since no OverallSys or "
                "HistoSys has that name. Remove it, or correct the name."
            )
        for name, element in self._said_constant.items():
            if name not in self._stated_poi and not self.declared[name].fixed:
                warn(
                    f"{element.place}: {quoted(name)} is free, since ROOT ignores Const on a NormFactor. "
                    "To hold it, name it in a ParamSetting of the measurement."
                )
