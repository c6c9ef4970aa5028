"""Follow the references of RooFit's objects, and gather each that is met as a part of an HS3 document."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, NoReturn

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.formulas import Expression, folded, parse
from jaxlimits.formats.hs3.conventions import OF_WORKSPACE
from jaxlimits.formats.hs3.document import MAX_REFERENCE_DEPTH, Document
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.rooworkspace.contents import ends_of, is_constant, items
from jaxlimits.formats.rooworkspace.streams import Streamed
from jaxlimits.model.failure import warn

# The name of a part of the document, or a number.
Reference = str | float
Part = dict[str, Any]


class Source(NamedTuple):
    """One object, as the function for its class sees it."""

    stored: Streamed
    name: str
    translation: "Translation"

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"the {self.stored.kind} {quoted(self.stored.name)} {cause}")

    def one(self, member: str) -> Reference:
        return self.translation.reference(self.stored[member]["_arg"])

    def each(self, member: str) -> list[Reference]:
        return [self.translation.reference(own) for own in items(self.stored[member])]

    def has(self, member: str) -> bool:
        """Whether an optional argument is given."""
        proxy = self.stored.get(member)
        return proxy is not None and proxy["_arg"] is not None

    def expression(self, text: str, **parts: Reference) -> Expression:
        """One of our formulas, with these parts in place of its names."""
        known = {key: folded("+", [part]) for key, part in parts.items()}
        return parse(text, quoted(self.name), names=parts).substituted(known, quoted(self.name))

    def distribution(self, suffix: str, part: Part) -> str:
        """A further part, which only this object uses."""
        name = f"{self.name} ({suffix})"
        self.translation.distributions[name] = {"name": name, **part}
        return name

    def function(self, suffix: str, text: str, **parts: Reference) -> str:
        name = f"{self.name} ({suffix})"
        expression = self.expression(text, **parts)
        self.translation.functions[name] = {
            "name": name,
            "type": "generic_function",
            "expression": expression,
        }
        return name


class Classes(NamedTuple):
    """For each class of RooFit, what makes its part."""

    distributions: Mapping[str, Callable[[Source], Part]]
    functions: Mapping[str, Callable[[Source], Part]]


class Translation:
    """Objects of one name are one, also across workspaces."""

    def __init__(self, classes: Classes, observables: Collection[str]) -> None:
        self.classes, self.observables = classes, observables
        self.distributions: dict[str, Part] = {}
        self.functions: dict[str, Part] = {}
        self.variables: dict[str, Part] = {}
        self.stored_variables: dict[str, Streamed] = {}
        self.domains: dict[str, Part] = {}  # the named ranges that are used
        self.clipped: dict[str, list[str]] = {}  # by channel, the samples that cannot turn negative
        self.names: dict[Streamed, str] = {}  # of the objects that do not keep their own
        self.leaves: dict[Reference, frozenset[str]] = {}  # the variables that each part depends on
        self._references: dict[Streamed, Reference] = {}
        self._open: list[set[str]] = []  # the leaves so far of each object on the way to the present one
        self._has_warned = False

    def value_of(self, name: str, variable: Streamed) -> float | None:
        """The number that stands for a variable. None if it stays a variable."""
        return None

    def name_of(self, stored: Streamed) -> str:
        return self.names.get(stored, stored.name)

    def _variable(self, stored: Streamed, name: str) -> Reference:
        if name not in self.observables and (value := self.value_of(name, stored)) is not None:
            return value
        entry: Part = {"name": name, "const": is_constant(stored)}
        if stored.kind == "RooCategory":
            states = sorted(items(stored["_stateNames"]).values())
            if name in self.observables or states != list(range(len(states))):
                raise InputError(f"the category {quoted(name)} can only be the index of a choice among pdfs.")
            entry |= {"value": stored["_currentIndex"], "choices": len(states)}
        else:
            lower, upper = ends_of(stored["_binning"])
            entry |= {"value": stored["_value"], "min": lower, "max": upper}
        self.variables.setdefault(name, entry)
        self.stored_variables.setdefault(name, stored)
        self.leaves[name] = frozenset([name])
        return name

    def _part(self, stored: Streamed, name: str) -> Reference:
        # A template's arguments are no part of its class here.
        kind = stored.kind.partition("<")[0]
        is_distribution = kind in self.classes.distributions
        make = (self.classes.distributions if is_distribution else self.classes.functions).get(kind)
        if make is None:
            raise InputError(
                f"{quoted(stored.name)} is a {quoted(stored.kind)}, and that class is not supported. Write "
                "it as a RooGenericPdf or a RooFormulaVar, or write the model with jl.shapes."
            )
        if len(self._open) >= MAX_REFERENCE_DEPTH:
            raise InputError(
                f"{quoted(stored.name)} refers to itself, or lies deeper than the limit of "
                f"{MAX_REFERENCE_DEPTH} levels."
            )
        self._open.append(set())
        part = {"name": name, **make(Source(stored, name, self))}
        leaves, table = self._open.pop(), self.distributions if is_distribution else self.functions
        if table.setdefault(name, part) != part and not self._has_warned:
            self._has_warned = True
            warn(
                f"two workspaces have different objects named {quoted(name)}. As in Combine, the first "
                "stands for both. If that is not meant, give them two names."
            )
        self.leaves.setdefault(name, frozenset(leaves))
        return name

    def reference(self, stored: Streamed) -> Reference:
        if stored.kind == "RooConstVar":
            return float(stored["_value"])
        if stored not in self._references:
            read = self._variable if stored.kind in ("RooRealVar", "RooCategory") else self._part
            self._references[stored] = read(stored, self.name_of(stored))
        found = self._references[stored]
        if self._open:
            self._open[-1] |= self.leaves.get(found, frozenset())
        return found

    def document(self, place: str, **sections: list[Part]) -> Document:
        content = {
            "distributions": list(self.distributions.values()),
            "functions": list(self.functions.values()),
            "parameter_points": [{"name": "default_values", "parameters": list(self.variables.values())}],
            "domains": [{"name": "default_domain"}, *self.domains.values()],
            "misc": {"jaxlimits": {"clipped_at_zero": self.clipped}},
        }
        return Document(Node(content | sections, place), OF_WORKSPACE)
