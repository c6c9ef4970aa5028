"""A `histfactory_dist` as a channel of the binned core."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import (
    DEFAULTS,
    Constraint,
    Declaration,
    NormalConstraint,
    PoissonConstraint,
    Role,
)
from jaxlimits.binned.modifiers import BinFactor, Factor, Modifier, Shift
from jaxlimits.errors import quoted, suggestion
from jaxlimits.formats.hs3.data import counts_of, edges_of, shape_of
from jaxlimits.formats.hs3.interpolation import law_of
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.root_conventions import SYSTEMATIC_BOUND, bin_parameters, clipping, relative_errors

_TYPES = ("normfactor", "normsys", "histosys", "shapesys", "shapefactor", "staterror", "custom")
_KINDS = ("Gauss", "Poisson", "LogNormal", "Lognormal", "Const", "None", "unknown")
_ADDITIVE_LAWS = (laws.LINEAR_FACTOR, laws.PARABOLIC_FACTOR)


class Channels:
    """Reads channels one by one, and gathers what they say of their parameters."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.channels = scope, list[Channel]()
        self.declared: dict[str, Declaration] = {}
        self.named: list[Node] = []  # the distributions that modifiers name as their constraints
        # The constraints that modifiers give by their kind, and those that they have if nothing says more.
        self.stated: dict[str, Constraint] = {}
        self.implied: dict[str, Constraint] = {}

    def _declare(self, name: str, role: Role, owner: Node) -> None:
        if name in self.scope.document.functions or name in self.scope.document.distributions:
            owner.fail(f"{quoted(name)} must be a parameter here, and not a function.")
        if name not in self.declared or self.declared[name].role == "coefficient":
            found = self.scope.setting(name, owner, None if role == "coefficient" else DEFAULTS[role][0])
            numbers = found.value, found.lower, found.upper
            self.declared[name] = Declaration(name, role, None, (), *numbers, found.is_constant or None)

    def _kind(self, modifier: Node, size: int) -> str | None:
        """Of its constraints: "named" for distributions, which are noted, and None if nothing is said."""
        document, key = (
            self.scope.document,
            modifier.key_among("constraint_name", "constraint", "constraint_type"),
        )
        if "constraints" in modifier:
            if len(names := modifier.listed("constraints")) != size:
                modifier.fail(f'"constraints" must have {size} entries, one for each parameter.')
            self.named += [document.distribution(name, modifier) for name in names if name is not None]
            return "named"
        if key not in modifier:
            return None
        if key == "constraint_name" or modifier.text(key) not in _KINDS:
            self.named.append(document.distribution(modifier.text(key), modifier))
            return "named"
        if modifier.text(key).lower() == "lognormal":
            modifier.fail('"LogNormal" states no width. Name a lognormal_dist as its constraint.')
        return modifier.text(key)

    def _state(self, name: str, constraint: Constraint, modifier: Node) -> None:
        first = self.stated.setdefault(name, constraint)
        if type(first) is not type(constraint) or first != constraint:
            modifier.fail(f"gives {quoted(name)} another constraint than a modifier before it.")

    def _parameter(self, modifier: Node, default: str) -> str:
        names = modifier.names(modifier.key_among("parameter", "parameters")) or [default + modifier.name]
        return names[0] if len(names) == 1 else modifier.fail("takes one parameter.")

    def _systematic(self, modifier: Node) -> str:
        name, kind = self._parameter(modifier, "alpha_"), self._kind(modifier, 1)
        self._declare(name, "systematic", modifier)
        if kind == "Poisson":
            modifier.fail('"Poisson" states no count. Name a poisson_dist as its constraint.')
        if kind == "Gauss":
            self._state(name, NormalConstraint(), modifier)
        # Where "parameters" lists even a single one, the standard has no default constraint.
        elif kind is None and "parameters" not in modifier:
            self.implied[name] = NormalConstraint()
        return name

    def _factor(self, modifier: Node, observables: Mapping[str, Any]) -> Modifier:
        name = self._parameter(modifier, "")
        if self._kind(modifier, 1) in ("Gauss", "Poisson"):
            modifier.fail("its constraint states no width. Name a distribution as its constraint.")
        if modifier.type == "normfactor" and name not in self.scope.document.functions:
            self._declare(name, "normalisation", modifier)
            return Factor(name)
        formula = self.scope.expression(name, modifier)
        for own in formula.names:
            if own in observables:
                modifier.fail("a function of the observable is not supported. Put its shape into the sample.")
            self._declare(own, "coefficient", modifier)
        if formula.names:
            return formula.modifier(name)
        self.declared[name] = Declaration(
            name, "coefficient", init=self.scope.constant(formula, modifier), fixed=True
        )
        return Factor(name)

    def _bins(self, modifier: Node, stem: str, shape: tuple[int, ...]) -> tuple[list[str], list[int]]:
        """The parameters, and the bin of each. ROOT lists them with the first axis running fastest."""
        size = math.prod(shape)
        names = modifier.names("parameters") or bin_parameters(stem or modifier.name, [size])
        if len(set(names)) != size or len(names) != size:
            modifier.fail(f'"parameters" must have {size} different names, one for each bin.')
        bins = np.arange(size).reshape(shape)
        is_transposed = self.scope.document.is_from_root
        if all(found := [re.search(r"_bin" + r"_(\d{1,9})" * len(shape) + "$", name) for name in names]):
            places = [tuple(map(int, match.groups())) for match in found if match]
            is_transposed = is_transposed and places != list(np.ndindex(*shape))
        return names, bins.ravel("F" if is_transposed else "C").tolist()

    def _gammas(self, modifier: Node, names: list[str], kind: str | None, errors: np.ndarray | None) -> None:
        """`errors` are relative. Where they are given but zero, the parameter is held."""
        is_from_root = self.scope.document.is_from_root
        for index, name in enumerate(names):
            self._declare(
                name, "normalisation" if errors is None and kind != "named" else "statistical", modifier
            )
            is_empty = errors is not None and not errors[index] > 1e-100
            is_held = is_empty or (kind == "Const" and is_from_root)
            # ROOT writes a ShapeFactor as a shapesys without errors, whose parameters it lists as free.
            if is_held and is_from_root and modifier.type != "staterror" and name in self.scope.settings:
                if not self.declared[name].fixed:
                    continue
            elif is_held:
                self.declared[name] = self.declared[name]._replace(fixed=True)
            if errors is not None:
                width = 1.0 if is_empty else float(errors[index])
                poisson, normal = PoissonConstraint(tau=width**-2), NormalConstraint(width=width)
                self._state(name, normal if kind == "Gauss" else poisson, modifier)

    def _shape_factors(self, modifier: Node, shape: tuple[int, ...]) -> list[Modifier]:
        names, bins = self._bins(modifier, "", shape)
        kind, errors = self._kind(modifier, len(names)), None
        has_errors = modifier.type == "shapesys" and bool(modifier.peek("data", "vals"))
        if kind in ("Gauss", "Poisson") or (kind in (None, "unknown") and has_errors):
            kind, errors = (
                "Poisson" if kind == "Poisson" else "Gauss",
                modifier.child("data").numbers("vals", len(bins)),
            )
        self._gammas(modifier, names, kind, errors)
        return [BinFactor(name, bin=index) for name, index in zip(names, bins, strict=True)]

    def _statistical(self, node: Node, name: str, shape: tuple[int, ...]) -> dict[int, list[Modifier]]:
        """By the place of each sample with a staterror. Those with the same parameters pool their errors."""
        size, pools = math.prod(shape), dict[Any, list[Any]]()
        settings = node.child("staterror") if "staterror" in node else Node({}, node.place)
        for place, sample in enumerate(node.children("samples", "sample")):
            for modifier in (m for m in sample.children("modifiers", "modifier") if m.type == "staterror"):
                data, (names, bins) = sample.child("data"), self._bins(modifier, f"stat_{name}", shape)
                errors = np.zeros(size)
                if modifier.peek("data", "uncertainties") is not None:
                    errors = modifier.child("data").numbers("uncertainties", size)
                elif "errors" in data:
                    errors = data.numbers("errors", size)
                entry = place, modifier, data.numbers("contents", size), abs(errors)
                pools.setdefault((tuple(names), tuple(bins)), []).append(entry)
        found: dict[int, list[Modifier]] = {}
        for (names, bins), entries in pools.items():
            places, modifiers, yields, absolute = zip(*entries, strict=True)
            default = settings.text(settings.key_among("constraint", "constraint_type"), "Poisson")
            kinds = {self._kind(modifier, size) or default for modifier in modifiers}
            if len(kinds) > 1 or not kinds <= {"Gauss", "Poisson", "Const", "named"}:
                modifiers[0].fail('its samples need one constraint: "Gauss", "Poisson", or distributions.')
            kind, relative = kinds.pop(), relative_errors(np.array(yields), np.array(absolute))
            self._gammas(modifiers[0], list(names), kind, relative if kind in ("Gauss", "Poisson") else None)
            threshold = settings.number("relThreshold") if "relThreshold" in settings else 0.0
            # Where the errors lie in their own bins, the core takes the widths from them, and follows edits.
            is_open = kind in ("Gauss", "Poisson") and bins == tuple(range(size))
            for own, error in zip(names, relative, strict=True):
                is_held = error < threshold
                self.declared[own] = self.declared[own]._replace(fixed=is_held or self.declared[own].fixed)
                if is_open:
                    self.stated[own] = type(self.stated[own])()
            for place, own in zip(places, absolute, strict=True):
                pairs = zip(names, own.tolist() if is_open else [None] * size, bins, strict=True)
                found.setdefault(place, []).extend(BinFactor(*parts) for parts in pairs)
        return found

    def _sample(self, sample: Node, channel: Node, name: str, statistical: list[Modifier]) -> Sample:
        edges = edges_of(channel)
        size, modifiers = math.prod(shape := shape_of(edges)), list(statistical)
        nominal = sample.child("data").numbers("contents", size)
        for modifier in sample.children("modifiers", "modifier"):
            if modifier.type not in _TYPES:
                modifier.fail(
                    f"there is no type {quoted(modifier.type)}. {suggestion(modifier.type, _TYPES)}"
                )
            if modifier.type == "normsys":
                law, data = law_of(modifier, channel), modifier.child("data")
                if min(up := data.number("hi"), down := data.number("lo")) <= 0 and law not in _ADDITIVE_LAWS:
                    modifier.fail('"hi" and "lo" must be positive, since their logarithms are interpolated.')
                modifiers.append(Factor(self._systematic(modifier), law, up, down))
            elif modifier.type == "histosys":
                sides = (modifier.child("data").child(key).numbers("contents", size) for key in ("hi", "lo"))
                modifiers.append(
                    Shift(self._systematic(modifier), next(sides), next(sides), law_of(modifier, channel))
                )
            elif modifier.type in ("shapesys", "shapefactor"):
                modifiers += self._shape_factors(modifier, shape)
            elif modifier.type != "staterror":
                modifiers.append(self._factor(modifier, edges))
        laws_used = [m.law for m in modifiers if isinstance(m, Factor) and m.law is not laws.IDENTITY]
        if len(laws_used) > 1 and not set(laws_used).isdisjoint(_ADDITIVE_LAWS):
            sample.fail("the sum of several additive normsys is not supported. Make each one a histosys.")
        noted = self.scope.document.root.peek("misc", "jaxlimits", "clipped_at_zero", channel.name)
        is_clipped = self.scope.document.is_from_root or (isinstance(noted, list) and name in noted)
        return Sample(
            name, nominal, tuple(modifiers), clipping(nominal, modifiers, self._reach) if is_clipped else None
        )

    def _reach(self, name: str) -> float:
        declared = self.declared[name]
        return SYSTEMATIC_BOUND if declared.lower is None else max(-declared.lower, declared.upper)

    def add(self, node: Node, data: Node) -> None:
        edges, name = edges_of(node), node.name.removeprefix("model_") or node.name
        statistical = self._statistical(node, name, shape_of(edges))
        samples = tuple(
            self._sample(sample, node, sample.text("name", f"sample_{place}"), statistical.get(place, []))
            for place, sample in enumerate(node.children("samples", "sample"))
        )
        self.channels.append(Channel(name, samples, counts_of(data, edges).ravel(), tuple(edges.values())))
