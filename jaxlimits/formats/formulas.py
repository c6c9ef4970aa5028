"""Formulas in files, in the syntax of ROOT's TFormula. They are parsed here, and never run as code."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from jaxlimits.binned.modifiers import Formula
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.operations import CONSTANT_CALLS, CONSTANTS, OPERATIONS, SPELLINGS, operation_of
from jaxlimits.tracing.trees import Value

# docs/other-formats.md states these.
MAX_LENGTH, MAX_DEPTH, MAX_STEPS = 20_000, 64, 20_000

_TOKEN = re.compile(
    r"""\s*(?:
    (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<position>@\d+|x\[\d+\])
    | (?P<name>[A-Za-z_]\w*(?:::[A-Za-z_]\w*)*)
    | (?P<sign>\*\*|[=!]==?|[<>]=|&&|\|\||\S)
    )""",
    re.VERBOSE | re.ASCII,
)
_PRECEDENCE = {"||": 1, "&&": 2, "==": 3, "!=": 3, "<": 4, "<=": 4, ">": 4, ">=": 4}
_PRECEDENCE |= {"===": 3, "!==": 3, "+": 5, "-": 5, "*": 6, "/": 6}

_SWITCHES = ("<", "<=", ">", ">=", "min", "max", "abs", "sign")

# In postfix order: ("number", its value), ("name", a parameter), or ("apply", a key for `operation_of`).
Step = tuple[str, Any]


@dataclass(frozen=True)
class Function:
    """A formula apart from the names of its parameters, which its steps hold as positions."""

    steps: tuple[Step, ...]

    def __call__(self, *values: Value) -> Value:
        stack: list[Value] = []
        for kind, content in self.steps:
            if kind == "apply":
                operation = operation_of(content)
                stack[-operation.operands :] = [operation.function(*stack[-operation.operands :])]
            else:
                stack.append(values[content] if kind == "name" else content)
        return stack[0]

    def text(self, names: Sequence[str]) -> str:
        """In ROOT's syntax, with brackets around each operation."""
        stack: list[str] = []
        for kind, content in self.steps:
            if kind == "apply":
                operation = operation_of(content)
                stack[-operation.operands :] = [operation.spelling.format(*stack[-operation.operands :])]
            elif kind == "name":
                stack.append(names[content])
            else:
                stack.append(f"({content!r})" if math.copysign(1, content) < 0 else repr(content))
        return stack[0]


@lru_cache(4096)
def _function(steps: tuple[Step, ...]) -> Function:
    """One object for equal steps, so that the binned core evaluates such formulas together."""
    return Function(steps)


class Expression(NamedTuple):
    """A parsed formula, whose value is `function(*values of names)`, element by element."""

    names: tuple[str, ...]  # those that it uses, in the order of their first use
    function: Function

    def evaluate(self, values: Mapping[str, Value]) -> Value:
        return self.function(*(values[name] for name in self.names))

    def modifier(self, name: str) -> Formula:
        """As a factor of a binned sample. It needs at least one parameter."""
        return Formula(name, self.names, self.function)

    def substituted(self, known: Mapping[str, "Expression | float"], place: str) -> "Expression":
        """With other formulas, or numbers, in place of some names."""
        steps: list[Step] = []
        for kind, content in self.steps():
            other = known.get(content) if kind == "name" else None
            if isinstance(other, Expression):
                steps += other.steps()
            else:
                steps.append((kind, content) if other is None else ("number", float(other)))
            if len(steps) > MAX_STEPS:
                raise InputError(
                    f"{place}: with the formulas that it uses, it is longer than the limit of "
                    f"{MAX_STEPS:,} numbers, names and operations."
                )
        return _expression(steps)

    def applied(self, key: Any) -> "Expression":
        """An operation of one operand on its value."""
        return _expression([*self.steps(), ("apply", key)])

    def operations(self) -> Iterator[tuple[Any, list["Expression"]]]:
        """Each operation that bends or breaks a curve, with its operands."""
        steps, starts = self.steps(), list[int]()
        for at, (kind, content) in enumerate(steps):
            if kind != "apply":
                starts.append(at)
                continue
            count = operation_of(content).operands
            ends = [*starts[-count:], at]
            del starts[len(starts) - count + 1 :]
            if content in _SWITCHES or not isinstance(content, str):
                yield content, [_expression(steps[start:end]) for start, end in itertools.pairwise(ends)]

    def steps(self) -> list[Step]:
        return [(kind, self.names[at] if kind == "name" else at) for kind, at in self.function.steps]


def _expression(steps: Iterable[Step]) -> Expression:
    positions: dict[str, int] = {}
    placed = tuple(
        (kind, positions.setdefault(content, len(positions)) if kind == "name" else content)
        for kind, content in steps
    )
    return Expression(tuple(positions), _function(placed))


def folded(sign: str, terms: Sequence[str | float]) -> Expression:
    """The sum ("+") or the product ("*") of names and numbers."""
    steps: list[Step] = []
    for index, term in enumerate(terms or [float(sign == "*")]):
        steps.append(("name", term) if isinstance(term, str) else ("number", float(term)))
        steps += [("apply", sign)] * (index > 0)
    return _expression(steps)


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


class _Parser:
    """By recursive descent. Each rule adds its steps, and says whether C++ takes its value for an integer."""

    def __init__(
        self, text: str, place: str, arguments: Sequence[str], names: Collection[str] | None
    ) -> None:
        self.place, self.arguments, self.names = f"{place}: the formula {quoted(text)}", arguments, names
        found = ((match, str(match.lastgroup)) for match in _TOKEN.finditer(text.rstrip()))
        tokens = [_Token(kind, match[kind], match.start(kind) + 1) for match, kind in found]
        self.ahead = [_Token("end", "", len(text) + 1), *reversed(tokens)]
        self.steps: list[Step] = []
        self.depth, self.has_integers = 0, True

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place} {cause}")

    def take(self, *signs: str) -> str | None:
        return self.ahead.pop().text if self.ahead[-1].text in signs else None

    def unexpected(self, wanted: str) -> NoReturn:
        kind, text, column = self.ahead[-1]
        found = "ends" if kind == "end" else f"has {quoted(text)} at character {column},"
        self.fail(f"{found} where {wanted} should follow.")

    def expect(self, sign: str) -> None:
        if self.take(sign) is None:
            self.unexpected(quoted(sign) if sign else "an operator")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"is nested deeper than the limit of {MAX_DEPTH} levels.")

    def choice(self) -> bool:
        is_integer = self.chain(1)
        if self.take("?"):
            self.descend()
            is_integer = self.choice()
            self.expect(":")
            is_integer &= self.choice()
            self.steps.append(("apply", "?"))
            self.depth -= 1
        return is_integer

    def chain(self, least: int) -> bool:
        is_integer = self.signed()
        while (precedence := _PRECEDENCE.get(self.ahead[-1].text, 0)) >= least:
            _, sign, column = self.ahead.pop()
            is_integer &= self.chain(precedence + 1)
            if is_integer and sign == "/" and self.has_integers:
                self.fail(
                    f"divides two integers at character {column}, which ROOT rounds to an integer. "
                    "Write 1./2 for a half, or else the rounded number."
                )
            is_integer |= precedence < _PRECEDENCE["+"]
            self.steps.append(("apply", sign[:2]))
        return is_integer

    def signed(self) -> bool:
        self.descend()
        if sign := self.take("-", "+", "!"):
            is_integer = self.signed() or sign == "!"
            if sign == "-" and self.steps[-1][0] == "number":
                self.steps[-1] = ("number", -self.steps[-1][1])
            elif sign != "+":
                self.steps.append(("apply", "negative" if sign == "-" else sign))
        else:
            is_integer = self.operand()
            if self.take("^", "**"):
                self.signed()
                self.steps.append(("apply", "pow"))
                is_integer = False
        self.depth -= 1
        return is_integer

    def operand(self) -> bool:
        if self.take("("):
            is_integer = self.choice()
            self.expect(")")
            return is_integer
        if self.ahead[-1].kind in ("sign", "end"):
            self.unexpected("a number, a name or a bracket")
        kind, text, _ = self.ahead.pop()
        if kind == "number":
            if not math.isfinite(float(text)):
                self.fail(f"has the number {quoted(text)}, which is too large.")
            self.steps.append(("number", float(text)))
        elif kind == "position":
            digits = text.strip("@x[]")
            if len(digits) > 9 or int(digits) >= len(self.arguments):
                self.fail(
                    f"uses {quoted(text)}, but has {len(self.arguments)} arguments, which count from 0."
                )
            self.steps.append(("name", self.arguments[int(digits)]))
        elif self.take("("):
            return self.call(text)
        else:
            self.name(text)
        return text.isdigit()

    def name(self, text: str) -> None:
        if text in self.arguments or text in (self.names or ()):
            self.steps.append(("name", text))
        elif text in CONSTANTS:
            self.steps.append(("number", CONSTANTS[text]))
        elif self.names is None:
            self.steps.append(("name", text))
        else:
            known = dict.fromkeys([*self.arguments, *self.names])
            self.fail(f"uses {quoted(text)}, which is none of its parameters. {suggestion(text, known)}")

    def call(self, text: str) -> bool:
        if text in CONSTANT_CALLS:
            self.steps.append(("number", CONSTANT_CALLS[text]))
            self.expect(")")
            return False
        if text not in SPELLINGS:
            self.fail(f"calls {quoted(text)}, which is not supported. {suggestion(text, SPELLINGS)}")
        given, needed = 1, OPERATIONS[SPELLINGS[text]].operands
        starts_with_integer = self.choice()
        while self.take(","):
            self.choice()
            given += 1
        self.expect(")")
        if given != needed:
            self.fail(f"gives {text} {given} argument{'s' * (given > 1)}, but it takes {needed}.")
        self.steps.append(("apply", SPELLINGS[text]))
        # TMath::Sign(1, x) has the type of its first argument.
        return starts_with_integer and text in ("TMath::Sign", "sign")


def parse(
    text: str,
    place: str,
    arguments: Sequence[str] = (),
    names: Collection[str] | None = (),
    *,
    has_integers: bool = True,
) -> Expression:
    """The formula in `text`. Errors begin with `place`.

    `@0` and `x[0]` stand for the first of the `arguments`. A formula may also use those and the `names` by
    name, or any name if `names` is None. Without `has_integers`, 1/2 is a half, as the HS3 standard has it.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"{place}: the formula is longer than the limit of {MAX_LENGTH:,} characters.")
    parser = _Parser(text, place, arguments, names)
    parser.has_integers = has_integers
    parser.choice()
    parser.expect("")
    return _expression(parser.steps)
