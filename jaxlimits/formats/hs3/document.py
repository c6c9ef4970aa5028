"""The named objects of an HS3 file, and the references among them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jaxlimits.errors import quoted, suggestion
from jaxlimits.files import json_text
from jaxlimits.files.text import describe
from jaxlimits.formats.formulas import Expression, parse
from jaxlimits.formats.hs3.conventions import Conventions, conventions_of
from jaxlimits.formats.hs3.nodes import Node

# docs/other-formats.md states this.
MAX_REFERENCE_DEPTH = 64
NORMALISATIONS = ("CMS::process_normalization", "process_normalization", "CMS::ProcessNormalization")


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(item, float | int):
                yield from _strings(item)


class Document:
    @classmethod
    def read(cls, source: Any) -> "Document":
        root = Node.of(json_text.read_json(source, "HS3 file"), describe(source, "HS3 file"))
        if not root.listed("distributions"):
            root.fail('HS3 needs a list of "distributions".')
        return cls(root, conventions_of(root))

    def __init__(self, root: Node, conventions: Conventions) -> None:
        self.root, self.conventions = root, conventions
        self.distributions = root.by_name("distributions", "distribution")
        self.functions, self.data = root.by_name("functions", "function"), root.by_name("data", "data")
        self.domains, self.points = (
            root.by_name("domains", "domain"),
            root.by_name("parameter_points", "point"),
        )
        for name in self.functions.keys() & self.distributions.keys():
            self.functions[name].fail("has the name of a distribution.")
        self._used: dict[Node, None] = {}
        self._arrays: dict[Node, list[Node]] = {}
        entries = [point.children("parameters", "parameter") for point in self.points.values()]
        entries += [node.children("axes", "axis") for node in (*self.domains.values(), *self.data.values())]
        self.variables = {entry.name: None for own in entries for entry in own}
        self._names = self.variables | dict.fromkeys([*self.functions, *self.distributions])
        self._leaves, self._path = dict[Node, frozenset[str]](), list[Node]()
        self._depths, self._parsed = dict[Node, int](), dict[Node, Expression]()

    def named(self, table: Mapping[str, Node], name: Any, kind: str, owner: Node) -> Node:
        if not isinstance(name, str) or name not in table:
            owner.fail(f"there is no {kind} {quoted(name)}. {suggestion(name, table)}")
        return table[name]

    def use(self, node: Node) -> Node:
        """Note that a node is part of the likelihood, so that all its keys must be read."""
        self._used[node] = None
        return node

    def require_all_read(self) -> None:
        """Refuse the file if a part of the likelihood has a key that was skipped."""
        self.root.pass_over("metadata", "misc")
        self.root.require_own_keys_read()
        for node in self._used:
            node.require_all_read()

    def distribution(self, name: Any, owner: Node) -> Node:
        return self.use(self.named(self.distributions, name, "distribution", owner))

    def parsed(self, node: Node) -> Expression:
        """The `expression` of a generic function or distribution."""
        if isinstance(node["expression"], Expression):
            return node["expression"]
        if node not in self._parsed:
            text = node.text("expression")
            # Where it is open whether 1/2 is zero, it is refused as well.
            has_integers = self.conventions.rounds_quotients is not False
            self._parsed[node] = parse(text, node.place, names=self._names, has_integers=has_integers)
        return self._parsed[node]

    def references(self, node: Node) -> set[str]:
        """The names that a function or a distribution mentions."""
        # Combine gives a normalisation its own name as its "expression".
        if "expression" in node and node.peek("type") not in NORMALISATIONS:
            return set(self.parsed(node).names)
        if node.type != "histfactory_dist":
            own = [value for key, value in node.content.items() if key not in ("name", "type", "expression")]
            return {name for name in _strings(own) if name in self._names}
        # The name of a sample or of a modifier is mostly only a label.
        found = {axis.name for axis in node.children("axes", "axis")}
        for sample in node.children("samples", "sample"):
            for modifier in sample.children("modifiers", "modifier"):
                skipped = (
                    ("type", "data")
                    if modifier.type in ("custom", "normfactor")
                    else ("type", "data", "name")
                )
                own = [value for key, value in modifier.content.items() if key not in skipped]
                found.update(name for name in _strings(own) if name in self._names)
        return found

    @contextmanager
    def _within(self, node: Node) -> Iterator[None]:
        if node in self._path:
            circle = [*self._path[self._path.index(node) :], node]
            node.fail(f"refers to itself: {' → '.join(quoted(step.name) for step in circle[:8])}.")
        self._require_shallow(len(self._path) + 1, node)
        self._path.append(node)
        yield
        self._path.pop()

    def _require_shallow(self, depth: int, node: Node) -> None:
        if depth > MAX_REFERENCE_DEPTH:
            node.fail(f"the references are nested deeper than the limit of {MAX_REFERENCE_DEPTH} levels.")

    def leaves(self, node: Node) -> frozenset[str]:
        """The variables that a node depends on. After this, its references are safe to follow."""
        if node not in self._leaves:
            found, depth = set[str](), 0
            with self._within(node):
                for name in sorted(self.references(node)):
                    inner = self.functions.get(name) or self.distributions.get(name)
                    found.update([name] if inner is None else self.leaves(inner))
                    depth = max(depth, 0 if inner is None else self._depths[inner])
            self._require_shallow(depth + 1, node)
            self._leaves[node], self._depths[node] = frozenset(found), depth + 1
        return self._leaves[node]

    def factors(self, node: Node) -> list[Node]:
        """Those of a product, however nested; or else the distribution itself."""
        self.leaves(node)
        found, seen, waiting = list[Node](), set[Node](), [node]
        while waiting:
            if (node := waiting.pop()) in seen:
                continue
            seen.add(node)
            if node.type == "product_dist":
                # The factors say what the observables are.
                node.pass_over("x")
                waiting += [self.distribution(name, node) for name in reversed(node.names("factors"))]
            elif node.type == "array_dist":
                found += self._components(node)
            else:
                found.append(node)
        return found

    def _components(self, array: Node) -> list[Node]:
        """Each as a distribution of its own, which takes over the duty that its keys be read."""
        if array not in self._arrays:
            defaults = array.optional_child("default_parameters")
            defaults.pass_over(*defaults.content)
            self._arrays[array] = []
            for index, own in enumerate(array.children("components", "component")):
                own.pass_over(*own.content)
                labels = {"name": f"{array.name}[{index}]", "type": array.text("component_type")}
                component = Node({**defaults.content, **own.content, **labels}, own.place)
                self._arrays[array].append(self.use(component))
        return self._arrays[array]
