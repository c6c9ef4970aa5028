"""A `histfactory_dist` as a channel of the binned core."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.channels import Channel, Morphing, Sample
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
from jaxlimits.formats.hs3.conventions import settled
from jaxlimits.formats.hs3.data import counts_of, edges_of, shape_of
from jaxlimits.formats.hs3.interpolation import law_of
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.hs3.stated_errors import sample_errors, shapesys_errors, shifted_histograms
from jaxlimits.formats.root_conventions import SYSTEMATIC_BOUND, bin_parameters, clipping, relative_errors

_TYPES = ("normfactor", "normsys", "histosys", "shapesys", "shapefactor", "staterror", "custom")
_KINDS = ("Gauss", "Poisson", "LogNormal", "Lognormal", "Const", "None")
_NO_CONSTRAINT = 'states no constraint, whose default differs. Add "constraint": "Poisson" or "Gauss".'
_ADDITIVE_LAWS = (laws.LINEAR_FACTOR, laws.PARABOLIC_FACTOR)


class _Share(NamedTuple):
    """What one sample adds to the statistical errors of a channel."""

    place: int
    modifier: Node
    yields: np.ndarray
    errors: np.ndarray


def _channel_name(channel: Node) -> str:
    return channel.name.removeprefix("model_") or channel.name


def _require_one_meaning(channel: Node, shares: list[_Share], pools: int) -> None:
    """Either all samples of a channel share one staterror, or each has its own errors and parameters."""
    modifier = shares[0].modifier
    is_per_sample = channel.peek("barlow_beeston_method") == "full" or any(
        share.modifier.peek("data", "uncertainties") is not None for share in shares
    )
    if is_per_sample and len(shares) > 1:
        modifier.fail(
            "has errors of its own but shares its parameters, which pyhs3 then constrains once for each "
            'sample. Give each sample its own "parameters". Or, to pool the errors, make them the samples\' '
            '"errors", with the "barlow_beeston_method" "lite".'
        )
    if not is_per_sample and pools > 1:
        modifier.fail(
            'its "parameters" differ from those of another staterror in its channel, though HS3 pools their '
            'errors. Give all the same "parameters", or give each its own "uncertainties" in its "data".'
        )


class Channels:
    """Reads channels one by one, and gathers what they say of their parameters."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.channels = scope, list[Channel]()
        self.conventions = scope.document.conventions
        self.declared: dict[str, Declaration] = {}
        self.named: list[Node] = []  # the distributions that modifiers name as their constraints
        self.stated: dict[str, Constraint] = {}  # the constraints that modifiers give by their kind
        self.unstated: dict[str, Node] = {}  # the systematics whose modifier says nothing of a constraint

    def _declare(self, name: str, role: Role, owner: Node) -> None:
        if name in self.scope.document.functions or name in self.scope.document.distributions:
            owner.fail(f"{quoted(name)} must be a parameter here, and not a function.")
        if name not in self.declared or self.declared[name].role == "coefficient":
            found = self.scope.setting(name, owner, None if role == "coefficient" else DEFAULTS[role][0])
            numbers = found.value, found.lower, found.upper
            self.declared[name] = Declaration(name, role, None, (), *numbers, found.is_constant or None)

    def _kind(self, modifier: Node, size: int) -> str | None:
        """Of its constraints: "named" for distributions, which are noted, and None if nothing is said."""
        document = self.scope.document
        key = modifier.key_among("constraint_name", "constraint", "constraint_type")
        # Beside the name of a distribution, a kind only describes that.
        if "constraints" in modifier or key == "constraint_name":
            modifier.pass_over(
                *(own for own in ("constraint", "constraint_type") if modifier.peek(own) in _KINDS)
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
            self.unstated.setdefault(name, modifier)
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

    def _bin_names(self, modifier: Node, channel: Node, size: int) -> list[str]:
        """The standard lists a parameter for each bin, or gives one name to them all."""
        if names := modifier.names("parameters"):
            return names
        if "parameter" in modifier:
            names = bin_parameters(stem := modifier.text("parameter"), [size])
            self.scope.share_setting(stem, names)
            return names
        if modifier.type != "staterror":
            return bin_parameters(modifier.name, [size])
        doubt = 'ROOT and pyhs3 give its parameters different names. State its "parameters".'
        if settled(self.conventions.names_staterror_as_pyhs3, modifier, doubt):
            return [f"staterror_{channel.name}_bin{index}" for index in range(size)]
        return bin_parameters(f"stat_{_channel_name(channel)}", [size])

    def _bins(self, modifier: Node, channel: Node, shape: tuple[int, ...]) -> tuple[list[str], list[int]]:
        """The parameters, and the bin of each."""
        size = math.prod(shape)
        names = self._bin_names(modifier, channel, size)
        if len(set(names)) != size or len(names) != size:
            modifier.fail(f'"parameters" must have {size} different names, one for each bin.')
        bins = np.arange(size).reshape(shape)
        doubt = "ROOT lists its parameters with the first axis running fastest, and others with the last."
        is_transposed = len(shape) > 1 and settled(self.conventions.runs_first_axis_fastest, modifier, doubt)
        if all(found := [re.search(r"_bin" + r"_(\d{1,9})" * len(shape) + "$", name) for name in names]):
            places = [tuple(map(int, match.groups())) for match in found if match]
            is_transposed = is_transposed and places != list(np.ndindex(*shape))
        return names, bins.ravel("F" if is_transposed else "C").tolist()

    def _gammas(self, modifier: Node, names: list[str], kind: str | None, errors: np.ndarray | None) -> None:
        """`errors` are relative. Where they are given but zero, the parameter is held."""
        for index, name in enumerate(names):
            self._declare(
                name, "normalisation" if errors is None and kind != "named" else "statistical", modifier
            )
            is_empty = errors is not None and not errors[index] > 1e-100
            is_held = is_empty or kind == "Const"
            # ROOT writes a ShapeFactor as a shapesys without errors, whose parameters it lists as free.
            may_be_free = kind == "Const" or self.conventions.frees_bins_without_error
            if is_held and may_be_free and modifier.type != "staterror" and name in self.scope.settings:
                if not self.declared[name].fixed:
                    continue
            elif is_held:
                self.declared[name] = self.declared[name]._replace(fixed=True)
            if errors is not None:
                width = 1.0 if is_empty else float(errors[index])
                poisson, normal = PoissonConstraint(tau=width**-2), NormalConstraint(width=width)
                self._state(name, normal if kind == "Gauss" else poisson, modifier)

    def _shape_factors(self, modifier: Node, channel: Node, nominal: np.ndarray) -> list[Modifier]:
        names, bins = self._bins(modifier, channel, shape_of(edges_of(channel)))
        kind = self._kind(modifier, len(names))
        data = modifier.optional_child("data")
        if kind is None and modifier.type == "shapesys" and data.listed("vals"):
            kind = settled(self.conventions.shapesys_constraint, modifier, _NO_CONSTRAINT)
        errors = None
        if kind in ("Gauss", "Poisson"):
            errors = shapesys_errors(modifier, kind, nominal[bins], self.conventions)
        elif kind is not None:
            # Its distributions have widths of their own, or it states that there are none.
            data.pass_over("vals")
        self._gammas(modifier, names, kind, errors)
        return [BinFactor(name, bin=index) for name, index in zip(names, bins, strict=True)]

    def _pooled_kind(self, shares: list[_Share], settings: Node) -> str:
        """The constraint of the staterror that these samples share."""
        common = settings.text(settings.key_among("constraint", "constraint_type"), "")
        kinds = {
            self._kind(share.modifier, len(share.yields))
            or common
            or settled(self.conventions.staterror_constraint, share.modifier, _NO_CONSTRAINT)
            for share in shares
        }
        if len(kinds) > 1 or not kinds <= {"Gauss", "Poisson", "Const", "named"}:
            shares[0].modifier.fail('its samples need one constraint: "Gauss", "Poisson", or distributions.')
        return kinds.pop()

    def _statistical(self, node: Node, shape: tuple[int, ...]) -> dict[int, list[Modifier]]:
        """By the place of each sample with a staterror. Those with the same parameters pool their errors."""
        size = math.prod(shape)
        pools: dict[tuple[tuple[str, ...], tuple[int, ...]], list[_Share]] = {}
        for place, sample in enumerate(node.children("samples", "sample")):
            for modifier in (m for m in sample.children("modifiers", "modifier") if m.type == "staterror"):
                parameters, order = self._bins(modifier, node, shape)
                contents = sample.child("data").numbers("contents", size)
                share = _Share(
                    place, modifier, contents, sample_errors(sample, modifier, size, self.conventions)
                )
                pools.setdefault((tuple(parameters), tuple(order)), []).append(share)
        settings = node.optional_child("staterror")
        if not pools:
            settings.pass_over("constraint", "constraint_type", "relThreshold")
        found: dict[int, list[Modifier]] = {}
        for (names, bins), shares in pools.items():
            places, modifiers, yields, absolute = zip(*shares, strict=True)
            kind = self._pooled_kind(shares, settings)
            if kind in ("Gauss", "Poisson"):
                _require_one_meaning(node, shares, len(pools))
            relative = relative_errors(np.array(yields), np.array(absolute))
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
        size = math.prod(shape_of(edges))
        modifiers = list(statistical)
        nominal = sample.child("data").numbers("contents", size)
        # The errors act only through a staterror.
        sample.child("data").pass_over("errors")
        for modifier in sample.children("modifiers", "modifier"):
            if modifier.type not in _TYPES:
                modifier.fail(
                    f"there is no type {quoted(modifier.type)}. {suggestion(modifier.type, _TYPES)}"
                )
            if modifier.type == "normsys":
                law = law_of(modifier, channel, self.conventions)
                data = modifier.child("data")
                if min(up := data.number("hi"), down := data.number("lo")) <= 0 and law not in _ADDITIVE_LAWS:
                    modifier.fail('"hi" and "lo" must be positive, since their logarithms are interpolated.')
                modifiers.append(Factor(self._systematic(modifier), law, up, down))
            elif modifier.type == "histosys":
                high, low = shifted_histograms(modifier, nominal, self.conventions)
                law = law_of(modifier, channel, self.conventions)
                modifiers.append(Shift(self._systematic(modifier), high, low, law))
            elif modifier.type in ("shapesys", "shapefactor"):
                modifiers += self._shape_factors(modifier, channel, nominal)
            elif modifier.type != "staterror":
                modifiers.append(self._factor(modifier, edges))
        laws_used = [m.law for m in modifiers if isinstance(m, Factor) and m.law is not laws.IDENTITY]
        if len(laws_used) > 1 and not set(laws_used).isdisjoint(_ADDITIVE_LAWS):
            sample.fail("the sum of several additive normsys is not supported. Make each one a histosys.")
        floor = clipping(nominal, modifiers, self._reach)
        return Sample(name, nominal, tuple(modifiers), floor and self._kept(floor, sample, channel, name))

    def _kept(self, floor: Morphing, sample: Node, channel: Node, name: str) -> Morphing | None:
        """The floor of a sample that can turn negative, if the writer has one."""
        noted = self.scope.document.root.peek("misc", "jaxlimits", "clipped_at_zero", channel.name)
        if isinstance(noted, list) and name in noted:
            return floor
        doubt = "a histosys can make a bin negative, which only ROOT raises to zero."
        return floor if settled(self.conventions.raises_bins_to_zero, sample, doubt) else None

    def _reach(self, name: str) -> float:
        declared = self.declared[name]
        return SYSTEMATIC_BOUND if declared.lower is None else max(-declared.lower, declared.upper)

    def add(self, node: Node, data: Node) -> None:
        edges = edges_of(node)
        name = _channel_name(node)
        if node.text("barlow_beeston_method", "lite") not in ("lite", "full"):
            node.fail('its "barlow_beeston_method" must be "lite" or "full".')
        # It is read by each modifier that needs it.
        node.pass_over("default_interpolation")
        statistical = self._statistical(node, shape_of(edges))
        samples = tuple(
            self._sample(sample, node, sample.text("name", f"sample_{place}"), statistical.get(place, []))
            for place, sample in enumerate(node.children("samples", "sample"))
        )
        blinded = self.scope.document.root.peek("misc", "jaxlimits", "blinded")
        is_blinded = isinstance(blinded, list) and data.name in blinded
        counts = counts_of(data, edges).ravel()
        self.channels.append(Channel(name, samples, counts, tuple(edges.values()), is_blinded=is_blinded))
