"""A workspace in HS3, where that has the very same likelihood.

It keeps to what the standard, ROOT and pyhs3 understand alike. Where there is no such spelling, it takes one
that the others refuse rather than misread.
"""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxlimits import __version__
from jaxlimits.binned import laws
from jaxlimits.binned.building import place_name
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.description import Description
from jaxlimits.binned.modifiers import BinFactor, Factor, Formula, Shift, parameters_of
from jaxlimits.errors import quoted
from jaxlimits.formats.formulas import Expression, Function
from jaxlimits.formats.hs3.written_parameters import Names, Parameters
from jaxlimits.formats.law_formulas import law_formula
from jaxlimits.formats.root_conventions import is_clipped, relative_errors, turns_negative_early
from jaxlimits.formats.saving import Misfit, numbers, require_fit, save, stem_of
from jaxlimits.model.failure import warn
from jaxlimits.model.model import poi_names

Json = dict[str, Any]
_NEGLIGIBLE = 1e-30
_NO_EFFECT = {"hi": 1.0, "lo": 1.0}
# ROOT 6.32 gives every normsys the interpolation 4. For a factor up to this that has the same size either
# way, that is the exponential to 3·10⁻⁶.
_LARGEST_PLAIN_FACTOR = 2.0


class _Row(NamedTuple):
    """A factor for each bin of a sample."""

    parameters: tuple[str, ...]
    places: tuple[tuple[str, int], ...]  # of each, the name in the workspace and the element
    kind: str | None  # of the constraints
    widths: tuple[float, ...]
    held: tuple[bool, ...]


class _Parts(NamedTuple):
    """The modifiers of a sample."""

    whole: list[Json]
    rows: dict[_Row, np.ndarray]  # each with the sample's errors in events


def _of_row(row: _Row, kind: str) -> Json:
    return {"name": stem_of(row.parameters[0]), "type": kind, "parameters": [*row.parameters]}


def _axis(channel: Channel) -> Json:
    """Several axes become one, since ROOT orders their parameters otherwise than their bins."""
    edges = numbers(channel.edges[0]) if len(channel.edges) == 1 else numbers(np.arange(channel.bins + 1.0))
    ends = {"min": edges[0], "max": edges[-1]}
    is_even = edges == np.linspace(edges[0], edges[-1], len(edges)).tolist()
    return ends | ({"nbins": channel.bins} if is_even else {"edges": edges})


class _Writer:
    def __init__(self, description: Description) -> None:
        self.description, self.misfits, self.names = description, dict[str, str](), Names()
        self.parameters, self.clipped = Parameters(description, self.names), dict[str, list[str]]()
        self._functions: dict[Expression, str] = {}
        self._parts = {
            channel.name: [self._sample(channel, sample) for sample in channel.samples]
            for channel in description.channels
        }
        # How many samples use each factor of a bin.
        self._sample_counts = Counter(
            name
            for parts in self._parts.values()
            for own in parts
            for row in own.rows
            for name in row.parameters
        )

    def _constrained(self, name: str, is_systematic: bool) -> Json:
        if self.description.resolved[name].auxiliary is None:
            if is_systematic:
                raise Misfit("shifts a histogram and has no constraint, which ROOT would add")
            return {}
        if is_systematic and self.parameters.is_standard(name):
            return {"constraint": "Gauss"}
        # The standard takes it from the likelihood's list, and ROOT from this key.
        named = {"constraint_name": self.parameters.constraint(name)}
        # pyhs3 would add a normal constraint if the kind were missing. It refuses this instead.
        return named | {"constraint": None} if is_systematic else named

    def _systematic(self, name: str, kind: str, data: Json) -> Json:
        own = self.parameters.elements[name][0]
        return {"name": own, "type": kind, "parameter": own, "data": data} | self._constrained(name, True)

    def _formula(self, name: str, formula: Expression) -> list[Json]:
        if formula not in self._functions:
            text = formula.function.text([self.parameters.elements[own][0] for own in formula.names])
            self._functions[formula] = self.parameters.formula(f"{name}_factor", text)
        # A function has no constraints. A normsys without any effect brings in those of its parameters.
        constrained = [own for own in formula.names if self.description.resolved[own].auxiliary is not None]
        carriers = [self._systematic(own, "normsys", dict(_NO_EFFECT)) for own in constrained]
        return [{"name": self._functions[formula], "type": "custom"}, *carriers]

    def _factor(self, factor: Factor) -> list[Json]:
        name, law, up, down = factor.parameter, factor.law, numbers(factor.up), numbers(factor.down)
        if law is laws.IDENTITY:
            own = self.parameters.elements[name][0]
            return [{"name": own, "type": "normfactor", "parameter": own} | self._constrained(name, False)]
        if self.description.resolved[name].auxiliary is not None:
            if law is laws.POLYNOMIAL_EXPONENTIAL:
                return [self._systematic(name, "normsys", {"hi": up, "lo": down})]
            is_exponential = law in (laws.SMOOTH_EXPONENTIAL, laws.PIECEWISE_EXPONENTIAL)
            is_even = math.isclose(up * down, 1, rel_tol=1e-15)
            if is_exponential and is_even and max(up, down) <= _LARGEST_PLAIN_FACTOR:
                # pyhs3 reads the first of these keys, and ROOT the second.
                data = {"hi": up, "lo": down, "interpolation": "code1"}
                return [self._systematic(name, "normsys", data) | {"interpolation": 1}]
        if (formula := law_formula(factor)) is None:
            raise Misfit(f"is interpolated by the law {quoted(law.name)}")
        return self._formula(name, formula)

    def _whole(self, modifier: Factor | Formula | Shift) -> list[Json]:
        if isinstance(modifier, Factor):
            return self._factor(modifier)
        if isinstance(modifier, Formula):
            if not isinstance(modifier.function, Function):
                raise Misfit(f"acts through the Python function {quoted(modifier.name)}, which has no text")
            return self._formula(modifier.name, Expression(modifier.parameters, modifier.function))
        if modifier.law is not laws.SMOOTH_SHIFT:
            raise Misfit(f"is interpolated by the law {quoted(modifier.law.name)}")
        sides = {"hi": {"contents": numbers(modifier.up)}, "lo": {"contents": numbers(modifier.down)}}
        return [self._systematic(modifier.parameter, "histosys", sides)]

    def _row(self, factors: list[BinFactor], channel: Channel) -> _Row:
        resolved, places = self.description.resolved, [(factor.parameter, 0) for factor in factors]
        if factors[0].bin is None:
            first = resolved[name := factors[0].parameter].first_element.get(channel.name, 0)
            places = [(name, first + index) for index in range(channel.bins)]
        elif [factor.bin for factor in factors] != list(range(channel.bins)):
            raise Misfit("scales a single bin, and has no like parameters in all the others")
        kinds, widths, held = set[str | None](), [], []
        for name, index in places:
            found = resolved[name]
            kinds.add(None if found.auxiliary is None else "Gauss" if found.tau is None else "Poisson")
            held.append(bool(found.fixed[index]))
            if found.auxiliary is not None:
                scale = numbers((found.width if found.tau is None else found.tau)[index])
                centre = numbers(found.auxiliary[index]) / (1.0 if found.tau is None else scale)
                if (
                    found.is_logarithmic
                    or found.width_above is not None
                    or not math.isclose(centre, 1, rel_tol=1e-14)
                ):
                    raise Misfit("scales bins, with a constraint that is not normal or Poisson about 1")
                widths.append(scale if found.tau is None else scale**-0.5)
        if len(kinds) > 1 or any(factor.unit != 1 for factor in factors):
            raise Misfit("scales a single bin, in another way than the parameters of the others")
        names = tuple(self.parameters.elements[name][index] for name, index in places)
        return _Row(names, tuple(places), kinds.pop(), tuple(widths), tuple(held))

    def _sample(self, channel: Channel, sample: Sample) -> _Parts:
        modifiers, groups, rows = [], defaultdict[Any, list[BinFactor]](list), {}
        for modifier in sample.modifiers:
            try:
                if isinstance(modifier, Factor | Formula | Shift):
                    modifiers += self._whole(modifier)
                elif isinstance(modifier, BinFactor):
                    is_single = modifier.bin is not None
                    groups[
                        is_single, stem_of(modifier.parameter) if is_single else modifier.parameter
                    ].append(modifier)
                else:
                    raise Misfit("adds to a bin, as Combine's autoMCStats do")
            except Misfit as misfit:
                self.misfits.setdefault(f"parameter {quoted(parameters_of(modifier)[0])}", str(misfit))
        for factors in (sorted(group, key=lambda factor: factor.bin or 0) for group in groups.values()):
            errors = np.ravel(
                [numbers(0.0 if factor.errors is None else factor.errors) for factor in factors]
            )
            try:
                rows[self._row(factors, channel)] = np.broadcast_to(errors, channel.bins)
            except Misfit as misfit:
                self.misfits.setdefault(f"parameter {quoted(factors[0].parameter)}", str(misfit))
        return _Parts(self._distinct(modifiers, place_name(channel.name, sample.name)), rows)

    def _distinct(self, modifiers: list[Json], place: str) -> list[Json]:
        """ROOT takes each modifier of a sample once."""
        found: dict[tuple[str, str], Json] = {}
        for modifier in sorted(modifiers, key=lambda own: own.get("data") == _NO_EFFECT):
            first = found.setdefault((modifier["name"], modifier["type"]), modifier)
            if first is not modifier and modifier["type"] in ("custom", "normfactor"):
                again = self.parameters.function(modifier["name"], type="product", factors=[modifier["name"]])
                found[again, "custom"] = {"name": again, "type": "custom"}
            elif first is not modifier and modifier["data"] != _NO_EFFECT:
                self.misfits[place] = f"has the {modifier['type']} {quoted(modifier['name'])} twice"
        return list(found.values())

    def _statistical(self, channel: Channel) -> tuple[_Row | None, dict[int, np.ndarray]]:
        """The row that can be the channel's one staterror, and by their places the errors of its samples.

        Every program reads a staterror alike, so a row that many samples share comes first, but any will do.
        """
        parts = self._parts[channel.name]
        rows = Counter(row for own in parts for row in own.rows if row.kind)
        for row in sorted(rows, key=lambda row: (-rows[row], "stat" not in row.parameters[0], row.kind)):
            # pyhs3 would count the constraints once for each channel.
            if any(self._sample_counts[name] > rows[row] for name in row.parameters):
                continue
            errors = {place: own.rows[row] for place, own in enumerate(parts) if row in own.rows}
            yields = np.array([numbers(channel.samples[place].nominal) for place in errors])
            if len(errors) == 1:
                errors = dict.fromkeys(errors, np.array(row.widths) * abs(yields[0]))
            widths = relative_errors(yields, np.array([*errors.values()]))
            if np.where(widths > 0, np.isclose(widths, row.widths, rtol=1e-14, atol=0), row.held).all():
                return row, errors
        return None, {}

    def _staterror(self, row: _Row, errors: list[float], is_alone: bool) -> Json:
        made = _of_row(row, "staterror") | {"constraint": row.kind}
        # pyhs3 0.4 builds a model only with these, and would count them again for a second sample.
        return made | {"data": {"uncertainties": errors}} if is_alone else made

    def _bin_factors(self, row: _Row, sample: Sample) -> Json:
        """A row that is not the staterror of its channel."""
        if row.kind is None:
            return _of_row(row, "shapefactor")
        relative = {"constraint_type": row.kind, "data": {"vals": list(row.widths)}}
        if row.kind == "Gauss":
            return _of_row(row, "shapesys") | {"constraint": row.kind} | relative
        # The programs mean different things by the "vals" of a Poisson constraint, so it is spelled out.
        constraints = [self.parameters.bin_constraint(*place) for place in row.places]
        in_events = np.array(row.widths) * np.abs(numbers(sample.nominal))
        is_alone = all(self._sample_counts[name] == 1 for name in row.parameters)
        if is_alone and np.all((in_events > 0) | row.held):
            # ROOT knows a shapefactor only from 6.40 on. Only pyhs3 uses these numbers.
            for_pyhs3 = {"constraint": row.kind, "data": {"vals": in_events.tolist()}}
            return _of_row(row, "shapesys") | for_pyhs3 | {"constraints": constraints}
        listed = [self.parameters.listed(name) for name in constraints]
        return _of_row(row, "shapefactor") | relative | {"constraints": listed}

    def channel(self, channel: Channel, label: str) -> Json:
        if channel.floor is not None:
            self.misfits[f"channel {quoted(channel.name)}"] = "has a floor under its rates"
        names = Names()
        statistical, errors = self._statistical(channel)
        samples = []
        for place, (sample, parts) in enumerate(zip(channel.samples, self._parts[channel.name], strict=True)):
            name, data = names.new(sample.name), {"contents": numbers(sample.nominal)}
            if is_clipped(sample):
                self.clipped.setdefault(f"model_{label}", []).append(name)
            elif sample.morphing is not None:
                self.misfits[place_name(channel.name, sample.name)] = (
                    "has a floor above zero, or is morphed in logarithms or at a fixed sum"
                )
            modifiers = list(parts.whole)
            if statistical is not None and place in errors:
                # ROOT takes an error of zero for none, and puts one of its own there.
                is_needed = (errors[place] == 0) & ~np.array(statistical.held)
                data["errors"] = np.where(
                    is_needed, _NEGLIGIBLE * np.abs(sample.nominal), errors[place]
                ).tolist()
                modifiers.append(self._staterror(statistical, data["errors"], len(errors) == 1))
            modifiers += [self._bin_factors(row, sample) for row in parts.rows if row != statistical]
            samples.append({"name": name, "data": data, "modifiers": modifiers})
        made = {"name": f"model_{label}", "type": "histfactory_dist", "samples": samples}
        made["axes"] = [{"name": self.names.new(f"obs_x_{label}"), **_axis(channel)}]
        if len(errors) == 1:
            made["barlow_beeston_method"] = "full"
        # ROOT reads the kind only here, under a key that changed between its releases.
        kind = statistical and statistical.kind
        return made | ({"staterror": {"constraint": kind, "constraint_type": kind}} if kind else {})


def _document(writer: _Writer) -> Json:
    description, parameters = writer.description, writer.parameters
    labels = [writer.names.new(f"model_{c.name}").removeprefix("model_") for c in description.channels]
    channels = [writer.channel(*pair) for pair in zip(description.channels, labels, strict=True)]
    # ROOT takes the parts of one data set by a common prefix.
    data_set = "blindedData" if any(channel.is_blinded for channel in description.channels) else "obsData"
    data = [
        {
            "name": f"{data_set}_{label}",
            "type": "binned",
            "axes": own["axes"],
            "contents": numbers(channel.observed),
        }
        for label, own, channel in zip(labels, channels, description.channels, strict=True)
    ]
    blinded = [
        own["name"] for own, channel in zip(data, description.channels, strict=True) if channel.is_blinded
    ]
    name, parts = Names().new(description.measurement), [channel["name"] for channel in channels]
    categories = {
        "index_cat": writer.names.new("channelCat"),
        "indices": list(range(len(labels))),
        "labels": labels,
    }
    combined = writer.names.new("simPdf")
    analysis = {"name": name, "likelihood": name, "parameters_of_interest": parameters.poi}
    likelihood = {"name": name, "distributions": parts, "data": [own["name"] for own in data]}
    if parameters.auxiliary:
        likelihood["aux_distributions"] = [*parameters.auxiliary]
    return {
        "metadata": {"hs3_version": "0.2", "packages": [{"name": "jaxlimits", "version": __version__}]},
        # ROOT reads them in this order, and must know a constraint before the channel that uses it.
        "distributions": parameters.distributions + channels,
        **({"functions": parameters.functions} if parameters.functions else {}),
        "data": data,
        "likelihoods": [likelihood],
        "domains": [{"name": "default_domain", "type": "product_domain", "axes": parameters.ranges}],
        "parameter_points": [{"name": "default_values", "parameters": parameters.values}],
        "analyses": [analysis | {"domains": ["default_domain"], "init": "default_values"}],
        "misc": {
            "jaxlimits": {"clipped_at_zero": writer.clipped} | ({"blinded": blinded} if blinded else {}),
            # With these, ROOT joins the channels and their data, and makes a ModelConfig.
            "ROOT_internal": {
                "ModelConfigs": {name: {"mcName": "ModelConfig", "pdfName": combined}},
                "combined_distributions": {combined: categories | {"distributions": parts}},
                "combined_datasets": {data_set: categories},
            },
        },
    }


def _warn_of_negative_samples(description: Description) -> None:
    for channel in description.channels:
        for sample in channel.samples:
            if sample.morphing is None and turns_negative_early(sample):
                return warn(
                    f"{place_name(channel.name, sample.name)}: a histosys can make a bin negative within "
                    "about 1σ. The file keeps that, as the standard does, but ROOT raises such a bin to "
                    "zero. Compare a result in ROOT with the one here."
                )


def write(description: Description, path: Any, overwrite: bool) -> Json:
    document = _document(writer := _Writer(description))
    if len(writer.parameters.poi) < len(poi_names(description.poi)):
        writer.misfits["the parameter of interest"] = (
            "must be a single number that a sample uses; add the signal"
        )
    require_fit(writer.misfits, "HS3")
    _warn_of_negative_samples(description)
    if path is not None:
        save(document, path, overwrite)
    return document
