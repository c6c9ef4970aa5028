"""The parameters of one or several cards, with Combine's names, starts, bounds and constraints."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from jaxlimits.binned.declarations import Declaration, NormalConstraint, PoissonConstraint, Role
from jaxlimits.binned.modifiers import Factor, Formula
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import Card, Nuisance, Param, Variable
from jaxlimits.formats.formulas import MAX_DEPTH, Expression
from jaxlimits.model.failure import warn

_STANDARD_NORMAL = NormalConstraint(0.0, 1.0)
# The lower bound of a count of events, whose logarithm is taken.
LEAST_COUNT = 1e-10


def _gamma(line: Nuisance) -> Declaration:
    """gmM: the density x^(1/e² − 1) exp(−x/e²) is a Poisson term in x."""
    error, *others = set(line.entries.values())
    assert isinstance(error, float)
    if others or not 1e-8 <= error <= 1:
        raise InputError(f"{line.place}: the entries of gmM must all be equal, and between 1e-8 and 1.")
    constraint = PoissonConstraint(error**-2 - 1, error**-2)
    return Declaration(line.name, "systematic", constraint, (), 1.0, max(0.01, 1 - 5 * error), 1 + 5 * error)


def _of_line(line: Nuisance) -> Declaration:
    name, kind = line.name, line.kind
    if kind == "gmM":
        return _gamma(line)
    if kind == "gmN":
        (count,) = line.arguments
        return Declaration(
            name, "systematic", PoissonConstraint(count, 1.0), (), count + 1, LEAST_COUNT, math.inf
        )
    if kind in ("lnU", "shapeU", "unif"):
        lower, upper = line.arguments or (-1.0, 1.0)
        return Declaration(name, "systematic", None, (), (lower + upper) / 2, lower, upper)
    lower, upper = (-4.0, 4.0) if kind == "shape" else (-7.0, 7.0)
    if kind == "trG":
        zeros = [-1 / slope for slope in line.entries.values() if isinstance(slope, float)]
        lower, upper = max([lower, *(z for z in zeros if z < 0)]), min([upper, *(z for z in zeros if z > 0)])
    return Declaration(name, "systematic", _STANDARD_NORMAL, (), 0.0, lower, upper)


def _of_param(param: Param) -> Declaration:
    name, mean, below, above, bounds, *_ = param
    constraint = NormalConstraint(mean, below, None if above == below else above)
    return Declaration(
        name, "systematic", constraint, (), mean, *bounds or (mean - 4 * below, mean + 4 * above)
    )


def _disagreement(name: str, place: str, first_place: str) -> InputError:
    return InputError(
        f"{place}: {quoted(name)} has another constraint at {first_place}. Make them agree, or give them two "
        "names."
    )


def _require_shallow(depth: int, place: str) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{place}: formulas use each other deeper than the limit of {MAX_DEPTH} levels.")


def _first_of_each_name(variables: Iterable[Variable]) -> dict[str, Variable]:
    found, warned = dict[str, Variable](), set[str]()
    for variable in variables:
        first = found.setdefault(name := variable.name, variable)
        if isinstance(first.value, Expression) or isinstance(variable.value, Expression):
            if first.value != variable.value:
                raise InputError(f"{variable.place}: {quoted(name)} has another formula at {first.place}.")
        elif first.value != variable.value or variable.bounds not in (None, first.bounds):
            if name not in warned:
                warn(
                    f"{variable.place}: {quoted(name)} has another start or range at {first.place}, which "
                    "is the one that counts. Make them agree, or give them two names."
                )
            warned.add(name)
    return found


class Parameters:
    """`declared` has all that the cards name, whether or not a sample uses it."""

    def __init__(self, cards: Sequence[Card], interest: Iterable[Declaration], mass: float | None) -> None:
        self.declared = {declared.name: declared for declared in interest}
        self._places, self._interest = dict[str, str](), set(self.declared)
        self._formulas, self._mass = dict[str, Expression](), mass
        self._depths = dict[str, int]()  # of each formula, the longest chain of formulas that ends in it
        for card in cards:
            for line in card.nuisances:
                if line.name in self._interest:
                    raise InputError(f"{line.place}: {quoted(line.name)} is the name of a signal strength.")
                if line.entries:
                    self._add(_of_line(line), line.place, line.kind == "trG")
        self._add_params(cards)
        self._variables = _first_of_each_name(v for card in cards for v in card.variables)
        self._add_variables({name for card in cards for names in card.rate_params.values() for name in names})
        idle = {
            line.name: line for card in cards for line in card.nuisances if line.name not in self.declared
        }
        self.declared |= {name: _of_line(line) for name, line in idle.items() if line.kind != "gmM"}
        for name, variable in self._variables.items():
            if isinstance(variable.value, Expression):
                self._expand(name, ())
        self._add_groups(cards)

    def _add(self, new: Declaration, place: str, sets_bounds: bool) -> None:
        old = self.declared.setdefault(name := new.name, new)
        is_first = name not in self._places
        first_place = self._places.setdefault(name, place)
        if name in self._interest and is_first:
            self.declared[name] = new._replace(role=old.role)
        elif old.constraint != new.constraint or (new.constraint is None and old != new):
            raise _disagreement(name, place, first_place)
        elif sets_bounds:
            self.declared[name] = new._replace(role=old.role)
        else:
            self.declared[name] = old._replace(
                lower=min(old.lower, new.lower), upper=max(old.upper, new.upper)
            )

    def _add_params(self, cards: Sequence[Card]) -> None:
        """Beside lines with entries of its name, a param gives the range, and the first line the constraint.

        The last line gives the start. combineCards.py writes each param below all lines with entries.
        """
        standard = {name for name, own in self.declared.items() if own.constraint == _STANDARD_NORMAL}
        firsts = dict[str, Param]()
        for card in cards:
            for param in card.params:
                new = _of_param(param)
                first = firsts.setdefault(param.name, param)
                if new.constraint != _of_param(first).constraint:
                    raise _disagreement(param.name, param.place, first.place)
                if param.name not in standard or new.constraint == _STANDARD_NORMAL:
                    self._add(new, param.place, True)
                elif param is first:
                    self._add_beside_entries(card, param)

    def _add_beside_entries(self, card: Card, param: Param) -> None:
        own = [at for at, line in enumerate(card.nuisances) if line.name == param.name and line.entries]
        card.count(len(card.nuisances), param.place)
        declared = _of_param(param)
        is_first = not card.is_combined and param.lines_above <= own[0]
        is_last = card.is_combined or param.lines_above > own[-1]
        if not is_first:
            declared = declared._replace(constraint=_STANDARD_NORMAL)
        if not is_last:
            declared = declared._replace(init=float(np.clip(0.0, declared.lower, declared.upper)))
        self.declared[param.name] = declared
        outcome = "gives its constraint" if is_first else "gives only its range and its start"
        warn(
            f"{param.place}: {quoted(param.name)} has a standard normal constraint at "
            f"{self._places[param.name]}. As in Combine, the first line counts, so this param {outcome}. "
            "If that is not meant, give them two names."
        )

    def _add_variables(self, factors: set[str]) -> None:
        """As in Combine, a parameter that exists keeps its start and its bounds."""
        for name, (_, value, bounds, place, is_constant) in self._variables.items():
            role: Role = "normalisation" if name in factors else "coefficient"
            if isinstance(value, Expression):
                if name in self.declared:
                    raise InputError(f"{place}: {quoted(name)} is a formula, but also a parameter.")
            elif name not in self.declared:
                lower, upper = bounds or (-math.inf, math.inf)
                self.declared[name] = Declaration(
                    name, role, None, (), value, lower, upper, is_constant or None
                )  # type: ignore[arg-type]
            elif name in factors:
                self.declared[name] = self.declared[name]._replace(role="normalisation")

    def _expand(self, name: str, users: tuple[str, ...]) -> Expression:
        """The formula in terms of parameters alone. `users` are the formulas that led to it."""
        if name in self._formulas:
            return self._formulas[name]
        _, formula, _, place, _ = self._variables[name]
        assert isinstance(formula, Expression)
        if name in users:
            raise InputError(f"{place}: the formula of {quoted(name)} depends on itself.")
        _require_shallow(len(users) + 1, place)
        known: dict[str, Expression | float] = {}
        for argument in (argument for argument in formula.names if argument not in self.declared):
            if argument in self._variables:
                known[argument] = self._expand(argument, (*users, name))
            elif argument == "MH" and self._mass is not None:
                known[argument] = self._mass
            else:
                nearest = suggestion(argument, [*self.declared, *self._variables])
                advice = "Pass mass=M, such as 125." if argument == "MH" else nearest
                raise InputError(f"{place}: the argument {quoted(argument)} is not defined. {advice}")
        self._depths[name] = 1 + max((self._depths.get(argument, 0) for argument in known), default=0)
        _require_shallow(self._depths[name], place)
        self._formulas[name] = found = formula.substituted(known, place)
        if not found.names:
            self.declared[name] = Declaration(name, "coefficient", init=self.start_of(name), fixed=True)
        return found

    def _add_groups(self, cards: Sequence[Card]) -> None:
        named = {*self.declared, *self._variables}
        for card in cards:
            named.update(card.flat, card.discrete, (line.name for line in card.nuisances))
        for card in cards:
            for group, members in card.groups.items():
                for name, place in members.items():
                    if name not in named:
                        raise InputError(
                            f"{place}: there is no {quoted(name)}. {suggestion(name, sorted(named))}"
                        )
                    if (declared := self.declared.get(name)) and group not in declared.groups:
                        self.declared[name] = declared._replace(groups=(*declared.groups, group))
            for name in card.frozen.intersection(self.declared):
                self.declared[name] = self.declared[name]._replace(fixed=True)

    def warn_of_slips(self, cards: Sequence[Card], in_shapes: Iterable[str]) -> None:
        """Combine takes these in silence, but they are seldom meant."""
        used = {*self._interest, *self._variables, *in_shapes}
        used.update(*(formula.names for formula in self._formulas.values()))
        used.update(line.name for card in cards for line in card.nuisances)
        for param in [param for card in cards for param in card.params if param.name not in used][:1]:
            warn(
                f"{param.place}: no rateParam or shape uses {quoted(param.name)}. Check its "
                "name, or remove it."
            )
        for card in cards:
            twice = (
                (i, n) for i, names in card.rate_params.items() for n, k in Counter(names).items() if k > 1
            )
            if found := next(twice, None):
                (channel, process, *_), name = card.columns[found[0]], found[1]
                warn(
                    f"{card.label}: the rateParam {quoted(name)} scales {quoted(process)} in "
                    f"{quoted(channel)} more than once. Remove a line, unless its power is meant."
                )

    def formula_of(self, name: str) -> Expression | None:
        return self._formulas.get(name)

    def factor(self, name: str) -> Factor | Formula:
        formula = self._formulas.get(name)
        return formula.modifier(name) if formula and formula.names else Factor(name)

    def start_of(self, name: str) -> float:
        if (formula := self._formulas.get(name)) is None:
            start = self.declared[name].init
            return 1.0 if start is None else start
        value = float(formula.function(*map(self.start_of, formula.names)))
        if not math.isfinite(value):
            raise InputError(
                f"{self._variables[name].place}: the formula of {quoted(name)} is {value} where its "
                "arguments start. Give them other starts."
            )
        return value
